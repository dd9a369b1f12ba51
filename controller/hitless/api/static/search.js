// What the search field means. Switches, ports and VLANs are values, and other words are text.
import { find, network, routeOf } from "./network.js";

const VLAN_BITS = 0xfff;
const lower = (text) => text.normalize("NFC").toLowerCase();

// It reads "switch s1", "port 7", "vlan 100", "s1 port 7" and "s1:7/100".
export function parse(text) {
  const switches = new Set(network.switches.map(({ name }) => lower(name)));
  const words = lower(text).replace(/\b(switch|port|vlan)\s*[:=]/g, "$1 ").split(/\s+/).filter(Boolean);
  const query = { words: [], switches };
  while (words.length) {
    const word = words.shift();
    const length = word === "switch" && 1 + words.findLastIndex((_, i) => switches.has(words.slice(0, i + 1).join(" ")));
    const end = /^(.+):(\d+)(?:\/(\d+|untagged))?$/.exec(word);
    if (length) query.switch = words.splice(0, length).join(" ");
    else if (word === "port" && /^\d+$/.test(words[0])) query.port = words.shift();
    else if (word === "vlan" && /^(\d+|untagged)$/.test(words[0])) query.vlan = words.shift();
    else if (switches.has(end?.[1])) [, query.switch, query.port, query.vlan] = end;
    else query.words.push(word);
  }
  const named = query.words.findIndex((word) => switches.has(word));
  if ((query.port || query.vlan) && !query.switch && named >= 0) [query.switch] = query.words.splice(named, 1);
  return query;
}

// Each is {switch, port, vlan}. Only a circuit's end can take a whole port, with all its VLANs.
function portsOf(row) {
  const at = (host, more) => ({ ...find("host", host), vlan: null, ...more });
  if (row.kind === "circuit") return row.ends.map((end) => at(end.host ?? end, { vlan: "0-4095", ...(typeof end === "string" ? {} : end) }));
  if (row.kind === "flow") return [row.from, row.to].map((host) => at(host, { vlan: Number(row.match.vlan_vid) & VLAN_BITS || null }));
  if (row.kind === "link") return row.ends.map((name, way) => ({ switch: name, port: row.ports[way] }));
  return row.kind === "host" ? [row] : [];
}

const switchesOf = (row) => (row.path ? [...row.path, ...routeOf(row)] : row.kind === "link" ? row.ends : [row.switch ?? row.name]);

function takes(vlans, wanted) {
  const [first, last = first] = String(vlans).split("-").map((vlan) => (vlan === "untagged" ? 0 : Number(vlan)));
  const vlan = wanted === "untagged" ? 0 : Number(wanted);
  return first <= vlan && vlan <= last;
}

// A port and a VLAN must be those of one end, on the switch if one is given.
export function matches(query, row, textOf) {
  const passes = (name) => switchesOf(row).some((hop) => lower(hop) === name);
  const isThePort = (end) =>
    (!query.switch || lower(end.switch ?? "") === query.switch) && (!query.port || end.port === Number(query.port)) && (!query.vlan || takes(end.vlan, query.vlan));
  const has = (word) => (query.switches.has(word) ? passes(word) || lower(row.label).includes(word) : textOf(row).includes(word));
  const hasValues = query.port || query.vlan ? portsOf(row).some(isThePort) : !query.switch || passes(query.switch);
  return hasValues && query.words.every(has);
}
