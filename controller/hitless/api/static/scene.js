// What the map shows: the network as it is or as a preview has it, and what stands out.

import { draft } from "./change.js";
import { $, button, make, say, show } from "./dom.js";
import { failureOf } from "./failure.js";
import { huesOf, isColour } from "./hues.js";
import { updatesLanding } from "./reroutes.js";
import { paint } from "./map.js";
import { covers, isBypassed, isFaulty, measured, network, routeOf, service, services, stated, stepsOn } from "./network.js";
import { involved, loadsOf, stepTitle, updatesOf } from "./preview.js";
import { act, selection, view } from "./view.js";
import { capital, endText } from "./words.js";

const MOST_ROUTES = 4;

// What enters and leaves at the selected flow, circuit or host, by switch.
function endsOf(item) {
  if (item?.kind === "host") return new Map([[item.switch, item.name]]);
  if (!item?.path?.length) return new Map();
  const texts = item.ends?.map((end) => endText(end).replace(`${end.switch} `, "")) ?? [item.from, item.to];
  return new Map([[item.path[0], texts[0]], [item.path.at(-1), texts[1]]].filter(([, text]) => text));
}

// From its first round on, a restore's preview shows the network without that drain.
function isDrained(item) {
  const { plan, lifting } = draft;
  const isLifted = lifting && plan && plan.step > 0;
  return item.drained && (!isLifted || network.drains.some((drain) => drain.id !== lifting.id && covers(drain, item)));
}

// The load of each arc, with some flows on these paths.
function loadsOn(paths) {
  const loads = new Map();
  for (const { name, kind, path, demand } of services()) {
    for (const { arc } of stepsOn(paths[name] ?? path)) {
      for (const each of kind === "circuit" ? [arc, arc ^ 1] : [arc]) loads.set(each, (loads.get(each) ?? 0) + demand);
    }
  }
  return (arc) => loads.get(arc) ?? 0;
}

export function drawScene() {
  const { plan, drawing } = draft;
  const item = selection();
  const lesson = plan || drawing || draft.paths.size || item?.path ? null : view.lesson;
  const shown = plan ?? lesson;
  const fresh = new Map(shown ? Object.entries(shown.paths) : draft.paths);
  if (drawing) fresh.set(drawing.name, drawing.path);
  const moving = shown ? involved(shown) : [...fresh.keys()].map(service).filter(Boolean);
  const featured = item?.path ? [item] : moving.length <= MOST_ROUTES ? moving : drawing ? [service(drawing.name)].filter(Boolean) : [];
  const hues = huesOf(featured.map(({ name }) => name));
  const hueOf = (name) => (featured.length > 1 || isColour(name) ? hues.get(name) : "");
  const routes = featured.flatMap((own) =>
    [["old", lesson?.old[own.name] ?? routeOf(own)], ["new", fresh.get(own.name)]].filter(([, hops]) => hops)
      .map(([age, hops]) => ({ name: own.name, age, hue: hueOf(own.name), steps: stepsOn(hops), twoWay: own.kind === "circuit" })));
  const bypasses = item?.kind === "link" && !plan ? (failureOf(item)?.bypasses ?? []) : [];
  routes.push(...bypasses.map(({ path }) => ({ age: "bypass", steps: stepsOn(path) })));

  const marks = new Map();
  const mark = (id, word) => marks.set(id, `${marks.get(id) ?? ""} ${word}`);
  const changing = new Set((shown ? updatesOf(shown) : updatesLanding()).map((update) => update.switch));
  const waypoints = new Set(featured.flatMap(({ via }) => via ?? []).flat());
  for (const name of changing) mark(`switch ${name}`, "changing");
  for (const name of waypoints) mark(`switch ${name}`, "waypoint");
  for (const name of new Set([...featured.flatMap(routeOf), ...featured.flatMap(({ name }) => fresh.get(name) ?? [])])) mark(`switch ${name}`, "on-route");
  if (item?.path) for (const { link } of routes.flatMap(({ steps }) => steps)) mark(link.id, "on-route");
  for (const id of draft.elements) mark(id, "chosen");
  for (const { link } of plan?.conflict?.links.flatMap(stepsOn) ?? []) mark(link.id, "blocked");
  if (item) mark(item.kind === "host" ? `switch ${item.switch}` : item.id, "selected");
  // A lesson's round is shown as it was planned. Before and after it, the map shows the present.
  const isLesson = lesson && updatesOf(lesson).length > 0;
  const load = plan ? loadsOf(plan) : isLesson ? loadsOf(lesson, loadsOn(lesson.old)) : view.basis === "stated" ? stated : measured;
  paint({ load, routes, marks, isDrained, ends: endsOf(item), tracing: Boolean(item?.path) });

  const step = plan?.rounds.length ? stepTitle(plan).toLowerCase() : plan?.loads.length ? "no flow moves" : "no schedule";
  say("banner", network.undrawn ?? (plan ? `Preview: ${step}${updatesOf(plan).length ? ", worst case" : ""}. Nothing has been sent.` : isLesson ? `${stepTitle(lesson)}, worst case` : ""));
  $("picture").classList.toggle("previewing", Boolean(plan));
  show($("basis"), ["stated", "measured"].map((basis) =>
    button(capital(basis), act(() => (view.basis = basis)), { ariaPressed: basis === (plan ? "stated" : view.basis), disabled: Boolean(plan) })));
  const keys = [
    ["unknown", "not measured", !plan && view.basis === "measured" && network.measured.includes(null)],
    ["faulty", "failed", network.links.some(isFaulty)],
    ["drained", "drained", network.links.some(isDrained) || network.switches.some(isDrained)],
    ["blocked", "in the conflict", plan?.conflict?.links.length],
    ...featured.map(({ name }) => [`old.${hueOf(name)}`, name, featured.length > 1]),
    ["old", lesson ? "old path" : featured.some(isBypassed) ? "present path, with its bypass" : "present path", routes.some(({ age }) => age === "old")],
    ["bypass", "bypass", bypasses.length],
    ["new", "new path", routes.some(({ age }) => age === "new")],
    ["waypoint", "waypoint", waypoints.size],
    ["changing", "rules changing", changing.size],
    ["absent", "switch unreachable", network.switches.some((s) => !s.connected || s.fault)],
  ];
  $("keys").classList.toggle("many", featured.length > 1);
  show($("keys"), keys.filter(([, , wanted]) => wanted).map(([kind, words]) => make("span", { key: kind }, make(`i.key.${kind}`), words)));
}
