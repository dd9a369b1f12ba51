// The history: who changed what, and what failed. It can be narrowed to one flow or circuit.

import { $, button, make, mention, show } from "./dom.js";
import { getUnless } from "./rest.js";
import { view } from "./view.js";
import { capital, time } from "./words.js";

const AT_FIRST = 4;
const MORE = 25;
const MOST = 500;

let wanted = { flow: null, limit: AT_FIRST };
let known = { events: [] }; // with the `wanted` that they were fetched for

function want(next) {
  wanted = next;
  view.draw();
  view.refresh();
}

export function showEventsOf(flow) {
  want({ flow, limit: flow === null ? AT_FIRST : MORE });
  $("changed").focus();
}

// An event can name thousands of flows, so the list is fetched again only when it has grown.
// Returns the id of the newest.
export async function learnEvents() {
  const asked = wanted;
  const fetchEvents = (query) => getUnless(503, `v1/events?${new URLSearchParams({ ...query, ...(asked.flow !== null && { flow: asked.flow }) })}`);
  if (known.wanted === asked && known.events.length) {
    const newer = await fetchEvents({ limit: 1, after: known.events[0].id });
    if (newer.length === 0) return known.events[0].id;
  }
  const events = await fetchEvents({ limit: asked.limit + 1 });
  known = { wanted: asked, events: events.refusal ? [] : events, refusal: events.refusal };
  return known.events[0]?.id;
}

function entry({ id, time: when, actor, address, text }) {
  const who = address ? `${actor} from ${address}` : actor;
  return make("li", { key: id },
    make("div.dim", {}, time(when), actor !== "hitless" && ` · ${who}`),
    make("div.note", {}, text));
}

export function drawEvents() {
  const { flow, limit } = wanted;
  const isCurrent = known.wanted?.flow === flow;
  const events = isCurrent ? known.events : [];
  const nothing = !isCurrent ? "Reading…" : capital(known.refusal ?? "nothing yet.");
  show($("events"),
    flow !== null && button(`${flow} ✕`, () => showEventsOf(null), { className: "chip", ariaLabel: `Show all events, not only those of ${flow}` }),
    events.length ? make("ul", {}, events.slice(0, limit).map(entry)) : make("p.dim", {}, nothing),
    events.length > limit && limit < MOST && mention("Show older events", () => want({ flow, limit: limit + MORE })));
}
