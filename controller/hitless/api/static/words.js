// Numbers, paths and rules as text.

const whole = new Intl.NumberFormat("en", { maximumFractionDigits: 0 });
const small = new Intl.NumberFormat("en", { maximumSignificantDigits: 3 });
const clock = new Intl.DateTimeFormat("en-GB", { timeStyle: "medium" });
const day = new Intl.DateTimeFormat("en-GB", { day: "numeric", month: "short" });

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

export const pathText = (path, twoWay) => path.join(twoWay ? " ↔ " : " → ");

export const linkText = (nameOrEnds) => [nameOrEnds].flat().join(" – ");

export function endText(end) {
  if (typeof end === "string") return end;
  return (end.host ?? `${end.switch} port ${end.port}`) + (end.vlan == null ? "" : ` VLAN ${end.vlan}`);
}

export function rulesText({ via, avoid, max_delay, pinned }) {
  const rules = [
    via?.length && `via ${via.map((waypoint) => [waypoint].flat().join(" or ")).join(", ")}`,
    avoid?.length && `avoid ${avoid.map(linkText).join(", ")}`,
    max_delay != null && `within ${max_delay}`,
    pinned && "pinned",
  ];
  return rules.filter(Boolean).join("; ");
}
