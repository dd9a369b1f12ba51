// A plan that has not been run: what it would do, and its rounds to step through.

import { $, button, make, mention, show } from "./dom.js";
import { countText, network, service, share, spelled, stated, stepsOn } from "./network.js";
import { act, listServices, select } from "./view.js";
import { count, number, pathText, percent, plainly, updateText } from "./words.js";

const NAMED = 6;
const NEARLY_FULL = 0.9;

export const stepTitle = ({ step, rounds }) => (step === 0 ? "Before" : step > rounds.length ? "After" : `Round ${step}`);
export const updatesOf = ({ step, rounds }) => rounds[step - 1] ?? [];

// The flows and circuits that it moves, or that stand in each other's way.
export function involved(plan) {
  const names = plan.conflict?.flows ?? plan.rounds.flat().map((update) => update.flow);
  return [...new Set([...new Set(names)].map(service))].filter(Boolean);
}

// The load of each arc at the step on show.
export function loadsOf({ step, loads }, atFirst = stated) {
  const changed = new Map((loads[step - 1] ?? []).map(({ link, load }) => [stepsOn(link)[0]?.arc, load]));
  return (arc) => changed.get(arc) ?? atFirst(arc);
}

// The arc with the highest share of its capacity, among those that `counts` accepts.
function fullestArc(load, counts = () => true) {
  const arcs = network.links.flatMap(({ index, ends, capacity }) => [0, 1].map((way) => {
    const arc = 2 * index + way;
    return { arc, link: way ? ends.toReversed() : ends, share: share(load(arc), capacity[way]) };
  }));
  return arcs.filter(counts).reduce((most, each) => (most?.share >= each.share ? most : each), null);
}

// What the plan does to the fullest link, and a warning if it leaves a link nearly full.
function fullness(plan) {
  if (!plan.rounds.length || !plan.loads?.length) return [plan.fullest];
  const after = loadsOf({ ...plan, step: plan.rounds.length + 1 });
  const filled = fullestArc(after, ({ arc }) => after(arc) > stated(arc));
  const warning = filled?.share > NEARLY_FULL && `It fills ${pathText(filled.link)} to ${percent(filled.share)}.`;
  return [plan.fullest ?? { before: fullestArc(stated), after: fullestArc(after), bound: null }, warning];
}

function summary(plan, items) {
  if (plan.status === "unknown") return "Time ran out before any schedule was found.";
  if (plan.status === "infeasible") return "There is no safe schedule.";
  if (!plan.rounds.length) return "No flow needs to move.";
  return `${countText(items.map(({ name }) => name))} to move in ${count(plan.rounds.length, "round")}${plan.status === "optimal" ? ", the fewest possible" : ""}.`;
}

function some(items, line, rest) {
  const more = items.length - NAMED;
  return make("ul", {}, items.slice(0, NAMED).map((item) => make("li", {}, line(item))), more > 0 && make("li.dim", {}, rest(`and ${number(more)} more`)));
}

export function drawPlan(plan) {
  if (!plan) return show($("plan"));
  const { conflict, rounds, paths } = plan;
  const [fullest, nearlyFull] = fullness(plan);
  const items = involved(plan);
  const names = new Set(items.map((item) => item.name));
  const loaded = ({ link, share }) => `${percent(share)} (${pathText(link)})`;
  const notices = [
    conflict && plainly(conflict.message),
    conflict?.links.length && !$("detours").checked && "Temporary paths may free it: tick “Allow detours”, and preview it again.",
    nearlyFull,
    conflict?.extra.length && `Extra capacity would free it: ${conflict.extra.map((e) => `${number(e.capacity)} Mbit/s on ${pathText(e.link)}`).join(", ")}.`,
    ...Object.entries(plan.detours ?? {}).map(([name, path]) => `${name} takes a detour: ${pathText(path)}.`),
    ...(plan.warnings ?? []),
  ];
  const steps = Array.from({ length: rounds.length + 2 }, (_, step) => {
    const title = stepTitle({ step, rounds });
    return button(title.replace("Round ", ""), act(() => (plan.step = step)), { ariaLabel: title, ariaPressed: step === plan.step });
  });
  const updates = updatesOf(plan);
  show($("plan"),
    make("p", { role: "status" }, make("b", {}, summary(plan, items))),
    fullest?.before && make("p", {}, `Fullest link: ${loaded(fullest.before)} now, ${loaded(fullest.after)} after.`,
      fullest.bound !== null && ` No paths go below ${percent(fullest.bound)}.`),
    notices.filter(Boolean).map((text) => make("p.notice", {}, text)),
    rounds.length > 0 && make("div.segments", { key: "steps", role: "group", ariaLabel: "Step to show" }, steps),
    updates.length
      ? some(updates, updateText, String)
      : some(items,
        (item) => [mention(item.name, () => select(item)), " ", pathText(spelled((plan.step && paths[item.name]) || item.path), item.kind === "circuit")],
        (words) => mention(words, () => listServices("in the preview", names))));
}
