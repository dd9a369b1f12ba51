// The history: who changed what, and what failed. It can be narrowed to one flow or circuit.

import { $, button, make, mention, show } from "./dom.js";
import { countText, network } from "./network.js";
import { getUnless } from "./rest.js";
import { listServices, view } from "./view.js";
import { capital, count, duration, time } from "./words.js";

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
  // A controller with a new state counts its events afresh, and dates its switches afresh too.
  const dates = network.switches.map(({ since }) => since).join();
  const record = asked.flow !== null && (await getUnless(404, `v1/availability?${new URLSearchParams({ flow: asked.flow })}`).catch(() => []))[0];
  known.record = record;
  const fetchEvents = (query) => getUnless(503, `v1/events?${new URLSearchParams({ ...query, ...(asked.flow !== null && { flow: asked.flow }) })}`);
  if (known.wanted === asked && known.dates === dates && known.events.length) {
    const newer = await fetchEvents({ limit: 1, after: known.events[0].id });
    if (newer.length === 0) return known.events[0].id;
  }
  const events = await fetchEvents({ limit: asked.limit + 1 });
  known = { wanted: asked, dates, record, events: events.refusal ? [] : events, refusal: events.refusal };
  return known.events[0]?.id;
}

function outagesIn({ availability, down_seconds: down, unknown_seconds: unknown, outages }) {
  const line = ({ start, end, cause }) =>
    make("div", {}, `${time(start)}, ${end ? `for ${duration((Date.parse(end) - Date.parse(start)) / 1000)}` : "and still down"}: ${cause}`);
  return make("div.outages", { key: "outages" },
    make("p", {}, make("b", {}, `${count(outages.length, "outage")} in 30 days. `),
      availability !== null && `Available ${(Math.floor(availability * 1e5) / 1e3).toFixed(3)}%; down ${duration(down)}; not watched ${duration(unknown)}.`),
    outages.toReversed().slice(0, wanted.limit).map(line));
}

function entry({ id, time: when, actor, address, text, kind, flows }) {
  const who = address ? `${actor} from ${address}` : actor;
  return make("li", { key: id },
    make("div.dim", {}, time(when), actor !== "hitless" && ` · ${who}`),
    make("div.note", {}, text),
    ["link", "switch", "down"].includes(kind) && flows.length > 1 && mention(`List ${countText(flows)}`, () => listServices(`hit at ${time(when)}`, flows)));
}

export function drawEvents() {
  const { flow, limit } = wanted;
  const isCurrent = known.wanted?.flow === flow;
  const events = isCurrent ? known.events : [];
  const nothing = !isCurrent ? "Reading…" : capital(known.refusal ?? "nothing yet.");
  show($("events"),
    flow !== null && button(`${flow} ✕`, () => showEventsOf(null), { className: "chip", ariaLabel: `Show all events, not only those of ${flow}` }),
    isCurrent && known.record && outagesIn(known.record),
    events.length ? make("ul", {}, events.slice(0, limit).map(entry)) : make("p.dim", {}, nothing),
    events.length > limit && limit < MOST && mention("Show older events", () => want({ flow, limit: limit + MORE })));
}
