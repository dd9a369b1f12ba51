// What would happen if the selected link or switch failed. It is asked for again while that is selected.

import { get } from "./rest.js";
import { view } from "./view.js";

const FRESH = 2000; // ms
let known = {}; // {id, at, answer}

export function failureOf(item) {
  if (known.id !== item.id) known = { id: item.id, at: -Infinity };
  const asked = known;
  if (performance.now() > asked.at + FRESH) {
    asked.at = Infinity;
    get(`v1/failures?${new URLSearchParams(item.kind === "link" ? { link: item.index } : { switch: item.name })}`)
      .then(({ links, switches }) => links[0] ?? switches[0], () => null)
      .then((answer) => {
        Object.assign(asked, { answer, at: performance.now() });
        view.draw();
      });
  }
  return asked.answer;
}
