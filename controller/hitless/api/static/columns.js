// What each table shows. A column has a title, and a row's `value` to sort by. Its `text` is
// searched, and shown unless it has a `cell`. The `wide` ones share the room that the others leave.
// An `optional` column is left out while it is empty. An `unseen` one is only searched.

import { badge, make } from "./dom.js";
import { level } from "./scale.js";
import { fullest, isAway, measured, network, spelled, stated } from "./network.js";
import { endText, endsText, number, pathText, percent, rulesText, sharesText } from "./words.js";

const HEALTHY = ["installed", "up", "connected"];
const FAILED = ["down", "silent", "miswired", "disconnected", "faulty", "stale"];

const words = (title, text) => ({ title, text, value: text });
const figure = (title, unit, value) => ({ title, unit, value, numeric: true, cell: (row) => number(value(row)) });

const name = (title) => words(title, (row) => row.label);
const concern = (row) => (FAILED.includes(row.state) ? 0 : HEALTHY.includes(row.state) ? 3 - Boolean(row.drained) : 1);
const state = {
  ...words("State", (row) => row.state + (row.drained ? " drained" : "")),
  // What is wrong comes first, and then the fullest links.
  value: (row) => concern(row) - (row.kind === "link" ? Math.min(fullest(row, stated), 9) / 10 : 0),
  cell: (row) => [row.state && badge(row.state), row.drained && badge("drained"), row.no_transit && badge("no_transit")],
};
const rates = [figure("Stated", "Mbit/s", (flow) => flow.demand), figure("Measured", "Mbit/s", (flow) => flow.measured)];
const path = {
  ...words("Path", (flow) => pathText(spelled(flow.path), flow.kind === "circuit")),
  value: (flow) => flow.steps.length,
  wide: true,
};
const notes = (text) => ({ ...words("Notes", (row) => text(row).filter(Boolean).join("; ")), wide: true });
const LEVELS = ["none", "partial", "full"];
const protection = {
  ...words("Protection", (flow) => flow.protection ?? ""),
  value: (flow) => LEVELS.indexOf(flow.protection),
  optional: true,
};
const serviceNotes = { ...notes((flow) => [flow.reason, isAway(flow) && "away from home", sharesText(flow), rulesText(flow), flow.description]), optional: true };
const hosts = { ...words("Hosts", endsText), unseen: true };
// An end is never broken or cut short. If both do not fit, the second goes on a line of its own.
const ends = { ...words("Ends", endsText), wide: true, cell: ({ ends: [a, b] }) => [make("span", {}, `${endText(a)} ↔`), " ", make("span", {}, endText(b))] };

const load = (title, rate) => ({
  ...figure(title, "Mbit/s", (link) => fullest(link, rate)),
  cell(link) {
    const share = fullest(link, rate);
    const ways = [0, 1].map((way) => number(rate(2 * link.index + way))).join(" / ");
    return [make("span.dim", {}, ways), make(`span.share.level${level(share)}`, {}, percent(share))];
  },
});

// For a search that finds both flows and circuits.
export const MIXED = [name("Name"), state, protection, ...rates, { ...words("Ends", endsText), wide: true }, path, serviceNotes];

export const COLUMNS = {
  flows: [name("Flow"), state, protection, ...rates, hosts, path, serviceNotes],
  circuits: [name("Circuit"), state, protection, ...rates, ends, path, serviceNotes],
  links: [
    name("Link"),
    state,
    figure("Flows", "", (link) => link.users),
    { ...figure("Capacity", "Mbit/s", (link) => Math.min(...link.capacity)), cell: (link) => [...new Set(link.capacity)].map(number).join(" / ") },
    load("Stated", stated),
    load("Measured", measured),
    notes((link) => [link.fault?.replace(/^is /, ""), link.reason]),
  ],
  switches: [
    name("Switch"),
    state,
    figure("Links", "", (s) => network.steps.get(s.name).size),
    words("Confirmed by", (s) => s.confirmation),
    notes((s) => [s.fault, s.confirmation_reason, s.protection_fault]),
  ],
  hosts: [
    name("Host"),
    { ...state, optional: true },
    words("Switch", (host) => host.switch),
    figure("Port", "", (host) => host.port),
    words("IP", (host) => host.ip),
    words("MAC", (host) => host.mac),
    notes((host) => [host.fault]),
  ],
};
