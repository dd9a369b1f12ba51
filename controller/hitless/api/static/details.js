// The card for the selected flow, circuit, link, switch or host.

import { actionOn } from "./change.js";
import { $, badge, button, make, mention, show } from "./dom.js";
import { edit } from "./editor.js";
import { showEventsOf } from "./events.js";
import { failureOf } from "./failure.js";
import { countText, find, isAway, isBypassed, measured, network, routeOf, share, spelled, stated, switchAt, uses } from "./network.js";
import { list, listServices, select, selection } from "./view.js";
import { count, endText, endsText, linkText, number, pathText, percent, rulesText, time } from "./words.js";

const NAMED = 8;

const rate = (value) => (value === null ? "not known" : `${number(value)} Mbit/s`);

const lossText = (loss) => `${(loss * 100).toFixed(1)}%`;

function ofService(item) {
  const match = Object.entries(item.match ?? {}).map((pair) => pair.join("="));
  return [
    ["Description", item.description],
    ["Ends", endsText(item)],
    ["Path", pathText(spelled(item.path), item.kind === "circuit")],
    ["Carried on", isBypassed(item) && pathText(spelled(item.carried_on), item.kind === "circuit")],
    ["Home", isAway(item) && pathText(spelled(item.home), item.kind === "circuit")],
    ["Constraints", rulesText(item)],
    ["Shares", item.shares.map(linkText).join(", ")],
    ["Protection", item.protection],
    ["Exposed on", item.exposed.length > 0 && `${item.exposed.map(linkText).join(", ")}: ${item.protection_reason}`],
    ["Its bypass", item.exposed.length === 0 && item.protection_reason],
    ["Stated", rate(item.demand)],
    ["Measured", rate(item.measured)],
    ["Delivered", rate(item.delivered)],
    ["Loss", item.loss > 0 && lossText(item.loss)],
    ["Policed", item.policed !== null && (item.policed ? "yes" : "no")],
    ["Match", match.join(", ")],
    ["Tags", item.tags?.join(", ")],
  ];
}

function ofLink({ index, ends, ports, capacity, mtu }) {
  const both = (term, value) => [term, value(0), value(1)];
  const used = (loadOn) => (way) => {
    const load = loadOn(2 * index + way);
    return load === null ? "not known" : `${number(load)} (${percent(share(load, capacity[way]))})`;
  };
  return [
    both("From", (way) => ends[way]),
    both("Port", (way) => String(ports[way])),
    both("Capacity", (way) => rate(capacity[way])),
    both("Stated", used(stated)),
    both("Measured", used(measured)),
    both("MTU", () => (mtu ? String(mtu) : "not known")),
  ];
}

// One line for each of the first few. The table has the rest.
function few(items, line) {
  const more = items.length - NAMED;
  return items.length > 0 && [items.slice(0, NAMED).map((item) => make("div", {}, line(item))), more > 0 && `and ${number(more)} more`];
}

const pointer = (item) => mention(item.label, () => select(item));

function ofSwitch({ name, confirmation, confirmation_reason }) {
  const hosts = network.hosts.filter((host) => host.switch === name);
  const ends = network.circuits.flatMap((circuit) => circuit.ends.filter((end) => switchAt(end) === name).map((end) => [circuit, end]));
  return [
    ["Links", String(network.steps.get(name).size)],
    ["Confirmed by", [confirmation, confirmation_reason].filter(Boolean).join(": ")],
    ["Hosts", few(hosts, (host) => [pointer(host), ` on port ${host.port}`])],
    ["Circuit ends", few(ends, ([circuit, end]) => [pointer(circuit), `: ${endText(end)}`])],
  ];
}

function ofHost(host) {
  const itsSwitch = find("switch", host.switch);
  return [["Switch", itsSwitch && pointer(itsSwitch)], ["Port", String(host.port)], ["IP", host.ip], ["MAC", host.mac]];
}

function users(item) {
  const applies = {
    link: (flow) => uses(flow, item),
    switch: (flow) => routeOf(flow).includes(item.name),
    host: (flow) => [flow.from, flow.to, ...(flow.ends ?? []).map((end) => end.host ?? end)].includes(item.name),
  }[item.kind];
  return applies && ["flow", "circuit"].map((noun) => {
    const many = network[`${noun}s`].filter(applies).length;
    return many > 0 && mention(`List ${count(many, noun)}`, () => list(`${noun}s`, `on ${item.label}`, applies));
  });
}

// Each line leads to a list of exactly those flows and circuits.
function ifItFails(item) {
  const failure = failureOf(item);
  if (!failure || !(failure.exposed.length || failure.bypasses.length)) return null;
  const { bypasses, exposed, stranded, both, fullest } = failure;
  const listing = (names, text) => names.length > 0 && mention(text, () => listServices(`if ${item.label} fails: ${text}`, names));
  const lines = [
    ...bypasses.map(({ path, flows }) => listing(flows, `${countText(flows)} by ${pathText(spelled(path))}`)),
    listing(exposed, `${countText(exposed)} down until moved`),
    listing(stranded, `${number(stranded.length)} of those with no other path`),
    listing(both.flat(), `${count(both.length, "pair")} that should be apart`),
    fullest && `Fullest link: ${percent(fullest.share)}`,
  ];
  return make("div.failure", {}, make("h3", {}, "If it fails"), make("ul", {}, lines.filter(Boolean).map((line) => make("li", {}, line))));
}

export function drawDetails() {
  const item = selection();
  $("details").hidden = !item;
  if (!item) return show($("details"));
  const facts = ({ link: ofLink, switch: ofSwitch, host: ofHost }[item.kind] ?? ofService)(item);
  const [label, onclick] = actionOn(item) ?? [];
  const why = item.reason ?? item.fault;
  show($("details"), make("div", { key: item.id },
    make("div.row.spread", {},
      make("h2", {}, item.label),
      button("✕", () => select(null), { className: "plain", ariaLabel: "Close", title: "Close (Esc)" })),
    make("p", {}, make("span.dim", {}, `${item.kind} `), item.state && badge(item.state), item.drained && badge("drained"),
      item.since && make("span.dim", {}, `since ${time(item.since)}`)),
    why && make("p.notice", {}, why.replace(/^is /, "It is ")),
    make("div.row", { key: "actions" },
      label && button(label, onclick),
      item.path && [button("Edit…", () => edit(item.kind, item)), mention("History", () => showEventsOf(item.name))],
      users(item)),
    make(item.kind === "link" ? "dl.ways" : "dl", {},
      facts.filter(([, value]) => value).map(([term, ...values]) => [make("dt", {}, term), values.map((value) => make("dd", {}, value))])),
    ["link", "switch"].includes(item.kind) && ifItFails(item)));
}
