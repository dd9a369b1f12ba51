// What is wrong, each thing with its reason.

import { $, make, mention, show } from "./dom.js";
import { open, title } from "./reroutes.js";
import { covers, fullest, isFaulty, measured, network, stated } from "./network.js";
import { list, select } from "./view.js";
import { count, drainText, number, percent, sharesText, time } from "./words.js";

const NAMED = 3;
const FULL = 1 + 1e-9;
const NEARLY_FULL = 0.9;
const NOISE = 1.02; // A measured rate may be this far above the real one.
const FAR_ABOVE = 1.1; // As for the planner's warning.

const both = (concern) => [["flows", "flow", ...concern], ["circuits", "circuit", ...concern]];
const CONCERNS = [
  ...both(["down", "bad", (f) => f.state === "down", (f) => f.reason]),
  ...["down", "silent", "miswired"].map((state) => ["links", "link", state, "bad", (l) => l.state === state && !l.drained, (l) => l.fault]),
  ["reroutes", "reroute", "stalled", "bad", (r) => r.state === "stalled", (r) => r.reason],
  ["switches", "switch", "disconnected", "bad", (s) => !s.connected && !s.drained, (s) => s.fault],
  ["switches", "switch", "faulty", "bad", (s) => s.state === "faulty" && !s.drained, (s) => s.fault],
  ["links", "link", "over capacity", "bad", (l) => overload(l) > FULL, (l) => `at ${percent(overload(l))}`],
  ["links", "link", "losing packets", "bad", (l) => l.loss > 0 && !l.drained, (l) => l.reason],
  ...both(["losing packets", "bad", (f) => f.state !== "down" && f.loss > 0, (f) => f.reason]),
  ["hosts", "host", "with a stale address", "bad", (h) => h.fault, (h) => h.fault],
  ...both(["not apart", "warn", (f) => f.shares.length > 0, sharesText]),
  ["windows", "window", "at risk", "warn", (w) => w.warning, (w) => w.warning],
  ["reroutes", "reroute", "paused", "warn", (r) => r.state === "paused", (r) => `after round ${r.round}`],
  ["reroutes", "reroute", "held up", "warn", (r) => r.state === "queued" && r.reason, (r) => r.reason],
  ["reroutes", "reroute", "being undone", "warn", (r) => r.state === "rolling_back", (r) => r.reason],
  ...both(["not yet installed", "warn", (f) => f.state === "pending", (f) => f.reason]),
  ...both(["on a bypass", "warn", (f) => f.state !== "down" && f.state !== "pending" && isBypassed(f), (f) => f.reason]),
  ...both(["not fully protected", "warn", (f) => f.state === "installed" && !isBypassed(f) && f.protection_reason, (f) => f.protection_reason]),
  ...both(["not policed", "warn", (f) => f.state === "installed" && f.policed === false, (f) => f.reason]),
  ["links", "link", "nearly full", "warn", (l) => overload(l) > NEARLY_FULL && overload(l) <= FULL, (l) => `at ${percent(overload(l))}`],
  ["links", "link", "held down", "warn", (l) => l.held_down_until && !isFaulty(l), (l) => `new paths avoid it until ${time(l.held_down_until)}`],
  ["links", "link", "drained and faulty", "warn", (l) => isFaulty(l) && l.drained && !isUnderWork(l), (l) => l.fault],
  ...both(["above the stated rate", "warn", (f) => f.measured > f.demand * FAR_ABOVE,
    (f) => `sends ${number(f.measured)} Mbit/s, and states ${number(f.demand)} Mbit/s`]),
];

const isBypassed = (flow) => flow.reason?.startsWith("it is on a bypass");
const beyondNoise = (share) => (share > NOISE ? share : Math.min(share, 1));
const overload = (link) => Math.max(fullest(link, stated), beyondNoise(fullest(link, measured)));
const isUnderWork = (link) => network.windows.some((window) => window.may_begin && covers(window, link));

function name(table, item) {
  if (table === "reroutes") return mention(title(item), () => open(item));
  if (table === "windows") return mention(drainText(item), () => $("windows").focus());
  return mention(item.label, () => select(item));
}

export function drawAttention() {
  let serious = 0;
  const groups = CONCERNS.map(([table, noun, words, level, applies, why]) => {
    const items = network[table].filter(applies);
    if (!items.length) return null;
    if (level === "bad") serious += items.length;
    const hasTable = !["reroutes", "windows"].includes(table);
    const byReason = new Map();
    for (const item of items) {
      const reason = why(item) ?? "";
      (byReason.get(reason) ?? byReason.set(reason, []).get(reason)).push(item);
    }
    const line = ([reason, alike]) => {
      const named = hasTable && alike.length > NAMED + 1 ? NAMED : alike.length;
      const isAlike = (item) => applies(item) && (why(item) ?? "") === reason;
      return make("li", { key: alike[0].id },
        alike.slice(0, named).map((item, i) => [i > 0 && ", ", name(table, item)]),
        named < alike.length && [" and ", mention(`${number(alike.length - named)} more`, () => list(table, `${words}: ${reason}`, isAlike))],
        reason && `: ${reason.replace(/^is /, "")}`);
    };
    const lines = hasTable && byReason.size > NAMED + 1 ? NAMED : byReason.size;
    return make(`div.concern.${level}`, { key: table + words },
      make("div.row.spread", {},
        make("h2", {}, `${count(items.length, noun)} ${words}`),
        hasTable && items.length > 1 && mention("List all", () => list(table, words, applies))),
      make("ul", {}, [...byReason].slice(0, lines).map(line), lines < byReason.size && make("li.dim", {}, "and others, for other reasons")));
  }).filter(Boolean);
  // What switches and flows lack is listed already. Any other reason comes before all else.
  const mild = /^(waiting for|not every switch|flows are still|bypasses are still)/.test(network.unready);
  if (network.unready && !(mild && groups.length)) {
    serious += !mild;
    groups.unshift(make(`div.concern.${mild ? "warn" : "bad"}`, { key: "unready" }, make("h2", {}, "The controller is not ready"), network.unready));
  }
  if (!network.flowsAt) groups.push(make("div.concern", {}, "Reading the flows…"));
  else if (!network.flows.length && !network.circuits.length) {
    groups.push(make("div.concern.warn", {}, make("h2", {}, "Nothing is forwarded"), "There are no flows or circuits. Add one in the table."));
  }
  show($("attention"), groups.length ? groups : make("div.concern.good", {}, make("h2", {}, "Nothing is wrong")));
  document.title = serious ? `(${serious}) Hitless` : "Hitless";
}
