// Numbers, paths and rules as text.

const whole = new Intl.NumberFormat("en", { maximumFractionDigits: 0 });
const small = new Intl.NumberFormat("en", { maximumSignificantDigits: 3 });
const clock = new Intl.DateTimeFormat("en-GB", { timeStyle: "medium" });
const zoned = new Intl.DateTimeFormat("en-GB", { weekday: "short", day: "numeric", month: "short", year: "numeric", hour: "2-digit", minute: "2-digit", timeZoneName: "short" });
const day = new Intl.DateTimeFormat("en-GB", { day: "numeric", month: "short", year: "numeric" });

export const number = (value) => (value === null ? "–" : (value >= 100 ? whole : small).format(value));

export const capital = (word) => word[0].toUpperCase() + word.slice(1);

export const count = (n, noun) => `${whole.format(n)} ${noun}${n === 1 ? "" : noun.endsWith("ch") ? "es" : "s"}`;

// Rounding never makes a link look full, empty or within its capacity when it is not.
export function percent(share) {
  if (share === null) return "–";
  if (share === Infinity) return "no capacity";
  const rounded = Math.round(share * 100);
  if (rounded === 0 && share > 0) return "<1%";
  if (rounded === 100 && Math.abs(share - 1) > 1e-9) return share < 1 ? ">99%" : ">100%";
  return `${whole.format(rounded)}%`;
}

export const duration = (s) => (s < 1 ? `${number(Math.round(s * 1e4) / 10)} ms` : `${number(s)} s`);

export function time(when) {
  const date = new Date(when);
  return (date.toDateString() === new Date().toDateString() ? "" : `${day.format(date)} `) + clock.format(date);
}

export const minute = (when) => zoned.format(new Date(when));

export const pathText = (path, twoWay) => path.join(twoWay ? " ↔ " : " → ");

export const updateText = (u) => `${u.action} ${u.flow.replace(/:back$/, " (reverse)")} at ${u.switch}${u.next ? ` → ${u.next}` : ""}`;
export const linkText = (nameOrEnds) => [nameOrEnds].flat().join(" – ");

export const drainText = ({ links, switches, transit }) =>
  [...links.map(linkText), ...switches.map((name) => (transit ? `transit through ${name}` : name))].join(", ");

export function endText(end) {
  if (typeof end === "string") return end;
  const place = end.host ?? `${end.switch} port ${end.port}`;
  if (end.vlan == null) return place;
  return end.vlan === "untagged" ? `${place} untagged` : `${place} VLAN ${end.vlan}`;
}

export const endsText = ({ ends, from, to }) => ends?.map(endText).join(" ↔ ") ?? (from && to ? pathText([from, to]) : "");

export function rulesText({ via, avoid, max_delay, pinned, apart_from, prefer }) {
  const rules = [
    via?.length && `via ${via.map((waypoint) => [waypoint].flat().join(" or ")).join(", ")}`,
    avoid?.length && `avoid ${avoid.map(linkText).join(", ")}`,
    max_delay != null && `within ${max_delay}`,
    pinned && "pinned",
    apart_from?.length && `apart from ${apart_from.join(", ")}`,
    prefer && "quickest path",
  ];
  return rules.filter(Boolean).join("; ");
}

export const sharesText = ({ shares }) => shares.length > 0 && `not apart: it shares ${shares.map(linkText).join(", ")}`;

const FIELDS = {
  max_delay: "Delay limit", apart_from: "Apart from", via: "Via", avoid: "Avoid", mtu: "MTU", pinned: "Pinned", demand: "Demand",
  path: "Path", match: "Match", from: "From", to: "To", priority: "Priority", vlan: "VLAN", port: "Port", switch: "Switch", name: "Name",
  "ends[0]": "First end", "ends[1]": "Second end", ends: "Ends", start: "Empty by", end: "Until", max_moves: "Move at most",
};
const MOMENT = /(\d{4}-\d\d-\d\d)[T ](\d\d:\d\d[\d:.]*)(?:\+00:00| UTC)/g;

// A message of the controller's, with the page's names for its fields and the browser's times.
export function plainly(message) {
  const field = (key) => (Object.hasOwn(FIELDS, key) ? FIELDS[key] : FIELDS[key.replace(/\[\d+\]$/, "")]);
  const place = (whole, keys) => (keys.split(".").every(field) ? `${keys.split(".").map(field).join(", ")}: ` : whole);
  return message
    .replace(/^([\w.[\]]+): /, place)
    .replace(/'(max_delay|apart_from|via|avoid|mtu|pinned|demand|path|match|from|to|ends)'/g, (_, key) => `“${FIELDS[key]}”`)
    .replace(MOMENT, (_, date, clock) => minute(`${date}T${clock}Z`));
}
