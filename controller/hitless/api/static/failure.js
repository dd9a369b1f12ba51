// What would happen if the selected link failed. It is asked for again while the link is selected.

import { get } from "./rest.js";
import { view } from "./view.js";

const FRESH = 2000; // ms
let known = {}; // {id, at, answer}

export function failureOf(link) {
  if (known.id !== link.id) known = { id: link.id, at: -Infinity };
  const asked = known;
  if (performance.now() > asked.at + FRESH) {
    asked.at = Infinity;
    get(`v1/failures?link=${link.index}`)
      .then(({ links }) => links[0], () => null)
      .then((answer) => {
        Object.assign(asked, { answer, at: performance.now() });
        view.draw();
      });
  }
  return asked.answer;
}
