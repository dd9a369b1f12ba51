// The change that the operator is putting together: drafted, previewed, then run.

import { $, button, make, mention, say, show } from "./dom.js";
import { drawPlan } from "./preview.js";
import { find, isFaulty, network, service, servicesOf, spelled, waysTo } from "./network.js";
import { brief } from "./reroutes.js";
import { call } from "./rest.js";
import { moment, zone } from "./times.js";
import { list, select, view } from "./view.js";
import { capital, count, drainText, number, pathText, rulesText } from "./words.js";

const KINDS = ["reroute", "drain", "rebalance", "revert"];

const blank = (kind) => ({
  kind,
  paths: new Map(), // by flow: its finished new path
  drawing: null, // {name, path, last} while a path is being chosen
  elements: new Set(), // the ids of the links and switches to drain
  lifting: null, // the drain to restore
  plan: null, // the preview of exactly this draft, with the `step` on show
});
export let draft = blank("reroute");
let planning = null; // the draft whose preview is awaited
let sending = false;
let started = null; // the id of the reroute that Run last started

// Any edit makes a new draft, so that no preview outlives what it was made for.
const editing = (kind, work) => () => {
  if (sending) return;
  draft = draft.kind === kind ? { ...draft, plan: null } : blank(kind);
  started = null;
  say("message", "");
  work?.();
  view.draw();
};

// What can be done with an item: the button's text, its handler, and its full name.
export function actionOn(item) {
  if (item.kind === "link" || item.kind === "switch") {
    const label = draft.elements.has(item.id) ? "Keep" : "Drain";
    return item.drained ? null : [label, editing("drain", () => toggle(item)), `${label} ${item.label}`];
  }
  if (!item.path?.length || item.state === "pending") return null;
  const begin = () => {
    if (sending) return;
    editing("reroute", () => {
      draft.paths.delete(item.name);
      draft.drawing = { name: item.name, path: item.path.slice(0, 1), last: item.path.at(-1) };
    })();
    select(null);
    view.reveal(item);
    focusNext();
  };
  return ["New path", begin, `New path for ${item.name}`];
}

// A click on the map. Returns whether it was taken for a part of the change.
export function pick(item) {
  if (draft.drawing) {
    editing("reroute", () => (item.kind === "switch" ? goTo(item.name) : goOver(item)))();
  } else if (draft.kind === "drain" && !draft.plan && !item.drained) {
    editing("drain", () => toggle(item))();
  } else return false;
  return true;
}

function toggle(item) {
  const chosen = draft.elements.has(item.id);
  // A link with no name is given by its ends, which mean every link between them.
  const first = item.bundle?.[0];
  const together = first && !first.name && (item === first || draft.elements.has(first.id)) ? item.bundle : [item];
  for (const { id } of together) draft.elements[chosen ? "delete" : "add"](id);
}

function isUsable({ link, to }) {
  const { name, path } = draft.drawing;
  const barred = (rule) => (typeof rule === "string" ? rule === to || rule === link.name : rule.every((end) => link.ends.includes(end)));
  return !isFaulty(link) && !link.drained && !find("switch", to).drained && !path.includes(to) && !service(name)?.avoid?.some(barred);
}

function take({ hop, to }) {
  const { name, path, last } = draft.drawing;
  path.push(...new Set([hop, to]));
  if (to !== last) return;
  draft.paths.set(name, path);
  draft.drawing = null;
}

function goTo(target) {
  const { path, last } = draft.drawing;
  if (path.includes(target)) return void (path.length = path.indexOf(target) + 1);
  const ways = waysTo(target, (step) => isUsable(step) && (step.to !== last || target === last));
  if (!ways.has(path.at(-1))) return say("message", `No usable links lead on from ${path.at(-1)} to ${target}.`);
  while (path.at(-1) !== target) take(ways.get(path.at(-1)).step);
}

// By way of the nearest switch of each waypoint that is still to be passed.
function finish() {
  const { name, path, last } = draft.drawing;
  let from = 0;
  for (const waypoint of (service(name)?.via ?? []).map((each) => [each].flat())) {
    const reached = () => path.findIndex((hop, i) => i >= from && waypoint.includes(hop));
    if (reached() < 0) {
      const hopsTo = (target) => (path.includes(target) ? null : waysTo(target, isUsable).get(path.at(-1))?.hops) ?? Infinity;
      const [nearest] = waypoint.filter((each) => hopsTo(each) < Infinity).sort((a, b) => hopsTo(a) - hopsTo(b));
      if (nearest !== undefined) goTo(nearest);
      if (!draft.drawing) return;
      if (reached() < 0) return say("message", `No usable links lead on from ${path.at(-1)} to ${waypoint.join(" or ")}.`);
    }
    from = reached();
  }
  goTo(last);
}

function goOver(link) {
  const tip = draft.drawing.path.at(-1);
  const step = [...network.steps.get(tip).values()].find((step) => step.link === link);
  if (step && isUsable(step)) take(step);
  else say("message", `The path cannot go on from ${tip} over ${link.label}.`);
}

const focusNext = () => ($("draft").querySelector(".hops button") ?? $("preview")).focus();

function hops() {
  const { name, path, last } = draft.drawing;
  const item = service(name);
  const then = (work) => () => {
    editing("reroute", work)();
    focusNext();
  };
  const ways = waysTo(last, isUsable);
  const steps = [...network.steps.get(path.at(-1)).values()].filter((step) => isUsable(step) && ways.has(step.to));
  const hop = (step) => {
    const { link, arc, to } = step;
    const own = item?.steps.some((step) => step.arc === arc) ? item.demand : 0;
    const free = number(Math.max(0, link.capacity[arc & 1] - link.load[arc & 1] + own));
    const label = link.bundle.length > 1 && link.name ? `${to} by ${link.name}` : to;
    return make("button", { key: step.hop, onclick: then(() => take(step)) }, label, " ", make("small", {}, `${free} free`));
  };
  const back = path.slice(0, -1).findLast((hop) => network.steps.has(hop));
  return [
    make("p", {}, make("b", {}, name), `: ${pathText(spelled(path))} → …`),
    make("p.dim", {}, `Choose the next hop towards ${last}, here or on the map. It needs ${number(item?.demand ?? null)} Mbit/s.`,
      item && rulesText(item) && ` Its constraints: ${rulesText(item)}.`),
    make("div.row.hops", { role: "group", ariaLabel: "Next hop" },
      steps.sort((a, b) => ways.get(a.to).hops - ways.get(b.to).hops).map(hop),
      steps.length > 0 && mention("Finish by the shortest way", then(finish)),
      back !== undefined && mention("Back", then(() => goTo(back)))),
  ];
}

const chosen = () => [...draft.elements].map((id) => network.byId.get(id)).filter(Boolean);
const isBooking = () => draft.kind === "drain" && $("later").checked;

function request() {
  const options = { detours: $("detours").checked, rates: $("rates").checked ? "measured" : "stated" };
  const of = (kind) => chosen().filter((item) => item.kind === kind);
  const drained = () => ({
    links: of("link").map((link) => link.name ?? link.ends),
    switches: of("switch").map((s) => s.name),
    transit: $("transit").checked && of("switch").length > 0,
  });
  return {
    reroute: () => ["POST", "v1/reroutes?", { paths: Object.fromEntries(draft.paths), ...options }],
    drain: () => ["POST", "v1/drains?", { ...drained(), ...options }],
    rebalance: () => ["POST", "v1/rebalances?", { max_moves: $("moves").value ? Number($("moves").value) : null, ...options }],
    revert: () => ["POST", "v1/reverts?", options],
    restore: () => ["DELETE", `v1/drains/${draft.lifting.id}?${new URLSearchParams({ restore: true, ...options })}&`],
  }[draft.kind]();
}

const booking = (drain) => ({ ...drain, start: moment($("start").value, "start"), end: moment($("end").value, "end"), note: $("note").value });

async function preview() {
  const [method, path, body] = request();
  const asked = (planning = draft);
  say("message", "");
  view.draw();
  try {
    if (isBooking()) await call("POST", "v1/windows?dry_run=true", booking(body));
    const plan = await call(method, asked.kind === "reroute" ? "v1/plans?loads=true" : `${path}dry_run=true&loads=true`, body);
    if (draft !== asked) throw new Error("The change was edited while it was being planned. Preview it again.");
    // With the key, pressing Run again after a lost answer starts nothing new.
    draft.plan = { ...plan, step: plan.rounds.length + 1, key: crypto.getRandomValues(new Uint32Array(4)).join("-") };
  } catch (error) {
    say("message", error.message);
  }
  if (planning === asked) planning = null;
  view.draw();
}

async function run() {
  const [method, path, body] = request();
  sending = true;
  say("message", "");
  view.draw();
  try {
    if (isBooking()) await call("POST", "v1/windows", booking(body));
    else started = (await call(method, path.slice(0, -1), body, { more: { "Idempotency-Key": draft.plan.key } }))?.id;
    draft = blank("reroute");
    $("booking").reset();
  } catch (error) {
    // A booking has no key, so sending it again could book it twice.
    const advice = isBooking() ? "It may have been booked: see Maintenance windows." : "It may have begun: see Reroutes, or press Run again.";
    if (error.status || isBooking()) draft = { ...draft, plan: null };
    say("message", error.status ? error.message : `${error.message} ${advice}`);
  }
  sending = false;
  view.draw();
  view.refresh();
}

export function restore(drain) {
  if (sending) return;
  editing("restore", () => (draft.lifting = drain))();
  $("preview").focus();
  preview();
}

export function drawChange() {
  // A reload of the scenario file may have taken a switch away.
  if (draft.drawing && !network.steps.has(draft.drawing.path.at(-1))) draft = blank("reroute");
  const { kind, paths, drawing, lifting, plan } = draft;
  const line = (key, text, remove) =>
    make("li.row", { key }, make("span.grow", {}, text), button("✕", editing(kind, remove), { className: "plain", ariaLabel: `Remove ${text}` }));
  const lines = [
    ...[...paths].map(([name, path]) => line(name, `${name}: ${pathText(spelled(path))}`, () => paths.delete(name))),
    ...chosen().map((item) => line(item.id, `${item.kind} ${item.label}`, () => toggle(item))),
  ];
  const hint = {
    reroute: ["Choose New path for a flow or circuit in the table."],
    drain: ["Click links or switches on the map, or choose them among the ", mention("links", () => list("links")), " or ", mention("switches", () => list("switches")), "."],
    rebalance: ["Lowers the fullest link's load, with few moves."],
    revert: ["Sends flows home, to the paths that they were given on purpose."],
    restore: lifting && [`Lift the drain of ${drainText(lifting)}, and send back its ${count(servicesOf(lifting.moved).size, "flow")}.`],
  }[kind];
  show($("kinds"), KINDS.map((each) => button(capital(each), editing(each), { ariaPressed: each === kind })));
  show($("draft"), lines.length > 0 && make("ul", {}, lines), drawing ? hops() : !lines.length && make("p.dim", {}, hint));
  const ready = !drawing && (lines.length > 0 || ["rebalance", "revert", "restore"].includes(kind));
  const runnable = ["optimal", "feasible"].includes(plan?.status) && (plan.rounds.length > 0 || kind === "drain" || kind === "restore");
  // A button that is really disabled would drop the focus.
  $("preview").ariaDisabled = sending || !ready || planning === draft;
  $("preview").textContent = planning === draft ? "Planning…" : "Preview";
  $("run").textContent = sending ? "Starting…" : isBooking() ? "Book" : "Run";
  $("run").ariaDisabled = sending || !runnable || !network.rights.may_write;
  $("clear").ariaDisabled = sending || !(ready || drawing || kind !== "reroute");
  $("detours").disabled = $("rates").disabled = $("moves").disabled = sending;
  $("limit").hidden = kind !== "rebalance";
  $("booking").hidden = kind !== "drain";
  $("booking").inert = sending;
  $("only-transit").hidden = !chosen().some((item) => item.kind === "switch");
  $("times").hidden = !isBooking();
  drawPlan(plan);
  const outcome = network.reroutes.find(({ id }) => id === started);
  show($("outcome"), outcome && make("p", {}, brief(outcome)));
}

const clear = editing("reroute", () => (draft = blank("reroute")));
for (const [id, work] of Object.entries({ preview, run, clear })) {
  $(id).onclick = () => $(id).ariaDisabled === "true" || work();
}
for (const id of ["detours", "rates", "moves", "booking"]) $(id).oninput = () => editing(draft.kind)();
$("booking").onsubmit = (event) => event.preventDefault();
say("zone", `Times are in ${zone()}.`);
