// What the controller last said, indexed. Every item has a `kind` and an `id`.
// An arc is a number: twice its link's index, plus 1 for the direction from the second end.
import { count } from "./words.js";

export const network = {
  switches: [],
  links: [],
  flows: [],
  circuits: [],
  flowsAt: null, // when flows and circuits were asked for, once they are known
  hosts: [],
  drains: [],
  windows: [], // those that are not over
  reroutes: [],
  unready: "",
  rights: { may_write: true }, // those of the page's token
  measured: [], // by arc; null where it is not known
  steps: new Map(), // from a switch, by the next hop of a path: {link, arc, hop, to}
  byId: new Map(),
};

export const services = () => [...network.flows, ...network.circuits];
export const find = (kind, name) => network.byId.get(`${kind} ${name}`);
export const service = (name) => find("flow", name) ?? find("circuit", name) ?? find("circuit", name.replace(/:back$/, ""));
export const isFaulty = (link) => !["up", "unknown"].includes(link.state);
export const isAway = ({ home, path }) => Boolean(home?.length && path.length) && JSON.stringify(home) !== JSON.stringify(path);
// Where its packets run, or for one that is not delivered where they should.
export const routeOf = (item) => item.carried_on ?? item.path;
export const isBypassed = (item) => JSON.stringify(routeOf(item)) !== JSON.stringify(item.path);
export const servicesOf = (names) => new Set(names.map((name) => service(name)?.name ?? name));

// Such as "2 flows and 1 circuit". One that has been deleted counts as a flow.
export function countText(names) {
  const circuits = names.filter((name) => find("circuit", name)).length;
  return [[names.length - circuits, "flow"], [circuits, "circuit"]].filter(([n]) => n).map(([n, kind]) => count(n, kind)).join(" and ");
}

export const share = (load, capacity) => (load === null ? null : load && load / capacity);
export const stated = (arc) => network.links[arc >> 1].load[arc & 1];
export const measured = (arc) => network.measured[arc];

export function fullest(link, load) {
  const shares = [0, 1].map((way) => share(load(2 * link.index + way), link.capacity[way]));
  return shares.includes(null) ? null : Math.max(...shares);
}

export function stepsOn(path) {
  return path.map((hop, i) => network.steps.get(hop)?.get(path[i + 1])).filter(Boolean);
}

// A path with every parallel link named, the first of them too.
export function spelled(path) {
  const hops = stepsOn(path).flatMap(({ link, to }) => (link.name && link.bundle.length > 1 ? [link.name, to] : [to]));
  return hops.length > path.length - 1 ? [...path.slice(0, 1), ...hops] : path;
}

export const uses = (item, link) => item.steps.some((step) => step.link.index === link.index);

// Whether a drain or a window takes this link or switch out of use.
export function covers({ links, switches, transit }, item) {
  const closed = transit ? [] : switches;
  if (item.kind === "switch") return closed.includes(item.name);
  const isIt = (link) => (typeof link === "string" ? link === item.name : link.every((end) => item.ends.includes(end)));
  return links.some(isIt) || item.ends.some((end) => closed.includes(end));
}

// The switch at an end of a circuit.
export const switchAt = (end) => end.switch ?? find("host", end.host ?? end)?.switch;

export function update({ switches, links, flows, circuits, hosts, ...rest }) {
  Object.assign(network, rest);
  const wiring = JSON.stringify([switches.map((s) => [s.name, s.position]), links.map((l) => [l.ends, l.name])]);
  const rewired = wiring !== network.wiring;
  network.switches = switches.map((s) => Object.assign(s, { kind: "switch", label: s.name, state: switchState(s) }));
  // Steps point at links, so those are kept while the wiring stays.
  network.links = links.map((link, index) => Object.assign(rewired ? { kind: "link", index } : network.links[index], link));
  if (rewired) wire(wiring);
  if (flows) {
    network.flows = flows.map((flow) => Object.assign(flow, { kind: "flow", label: flow.name }));
    network.circuits = circuits.map((circuit) => Object.assign(circuit, { kind: "circuit", label: circuit.name }));
    network.hosts = hosts.map((host) => Object.assign(host, { kind: "host", label: host.name, state: host.fault ? "stale" : "" }));
  }
  if (flows || rewired) addUp();
  const items = [...network.switches, ...network.links, ...network.hosts, ...services()];
  network.byId = new Map(items.map((item) => [(item.id ??= `${item.kind} ${item.name}`), item]));
}

const switchState = ({ connected, fault, in_sync }) =>
  !connected ? "disconnected" : fault ? "faulty" : in_sync ? "connected" : "syncing";

function wire(wiring) {
  network.wiring = wiring;
  network.steps = new Map(network.switches.map(({ name }) => [name, new Map()]));
  for (const link of network.links) {
    const [a, b] = link.ends;
    const first = network.steps.get(a).get(b)?.link;
    link.bundle = first?.bundle ?? [];
    link.bundle.push(link);
    link.id = `link ${JSON.stringify(link.name ?? link.ends)}`;
    link.label = `${a} – ${b}${link.name ? ` (${link.name})` : ""}`;
    for (const way of [0, 1]) {
      const to = link.ends[1 - way];
      const hop = first ? link.name : to;
      network.steps.get(link.ends[way]).set(hop, { link, arc: 2 * link.index + way, hop, to });
    }
  }
}

// A link's measured rate is the sum of its flows' counters, so it is known only if all of those are.
function addUp() {
  const sums = (network.measured = network.links.flatMap(() => (network.flowsAt ? [0, 0] : [null, null])));
  for (const link of network.links) link.users = network.flowsAt && 0;
  for (const item of services()) {
    item.steps = stepsOn(routeOf(item));
    if (item.state === "pending") continue;
    // Of a flow that is down, it is not known how far its packets get.
    const rate = item.state === "down" && item.measured ? null : item.measured;
    for (const { link, arc } of item.steps) {
      link.users += 1;
      for (const each of item.kind === "circuit" ? [arc, arc ^ 1] : [arc]) {
        sums[each] = rate === null || sums[each] === null ? null : sums[each] + rate;
      }
    }
  }
}

// For each switch that can reach `target` by `usable` steps: how many hops, and the first step.
export function waysTo(target, usable) {
  const ways = new Map([[target, { hops: 0 }]]);
  for (const [here, { hops }] of ways) {
    for (const { to, link } of network.steps.get(here)?.values() ?? []) {
      if (ways.has(to)) continue;
      const step = network.steps.get(to).get(link === link.bundle[0] ? here : link.name);
      if (usable(step)) ways.set(to, { hops: hops + 1, step });
    }
  }
  return ways;
}
