// The reroutes, each with a timeline of its rounds.

import { $, badge, button, make, mention, show } from "./dom.js";
import { network } from "./network.js";
import { call, get, getUnless } from "./rest.js";
import { act, listServices, view } from "./view.js";
import { capital, count, duration, linkText, time } from "./words.js";

const STAGES = { planning: "planning", checking: "checking", seconds: "barriers", effect: "taking effect", emptying: "emptying" };

const opened = new Map(); // by id, where the operator has opened or closed one
const trouble = new Map(); // by id, why the last click on it failed
let plans = new Map(); // by id, the rounds of those under way

export const title = ({ kind, id }) => `${capital(kind)} ${id}`;
export const isUnderWay = (reroute) => Boolean(reroute.started && !reroute.ended);
export const updatesLanding = () => network.reroutes.filter(isUnderWay).flatMap((r) => plans.get(r.id)?.rounds?.[r.round - 1] ?? []);

// Lists leave out the plans, which can be large. Each is fetched once.
export async function learnPlans(reroutes) {
  const learn = async ({ id, started }) => {
    const known = plans.get(id);
    return [id, known?.started === started ? known : { started, rounds: (await getUnless(404, `v1/reroutes/${id}`)).plan?.rounds }];
  };
  plans = new Map(await Promise.all(reroutes.filter(isUnderWay).map(learn)));
}

export function open({ id }) {
  opened.set(id, true);
  view.draw();
  [...$("history").children].find((entry) => entry.key === id)?.querySelector("button").focus();
}

function progress(reroute) {
  const { id, round, rounds, state, created, ended } = reroute;
  if (ended) return `${rounds.length ? `${count(rounds.filter((r) => !r.undo).length, "round")}, ` : ""}${duration(seconds(ended) - seconds(created))}`;
  if (!isUnderWay(reroute)) return "";
  const total = plans.get(id)?.rounds?.length;
  return round ? `${state === "rolling_back" ? "undoing " : ""}round ${round}${total ? ` of ${total}` : ""}` : "before round 1";
}

// Date would drop the microseconds.
const seconds = (stamp) => Math.floor(Date.parse(stamp) / 1000) + Number(/\.\d+/.exec(stamp)?.[0] ?? 0);

function lanes({ created, started, ended, planning_seconds: planning, rounds }) {
  const since = (stamp) => seconds(stamp) - seconds(created);
  const planned = started ?? ended;
  const lane = (label, start, stages, notes = []) =>
    ({ label, start: Math.max(0, start), stages, notes: notes.filter(Boolean), took: stages.reduce((sum, [, s]) => sum + s, 0) });
  return [
    ...(planning && planned ? [lane("Plan", since(planned) - planning, [["planning", planning]])] : []),
    ...rounds.map((r) => lane(
      `${r.undo ? "Undo" : "Round"} ${r.round}`,
      since(r.started) - r.checking,
      ["checking", "seconds", "effect", "emptying"].map((stage) => [stage, r[stage]]),
      [r.slowest_switch && `slowest switch: ${r.slowest_switch}`, r.timer && "a timer stood in for some of the proof",
        r.unflushed.length && `no marker crossed ${r.unflushed.map(linkText).join(", ")}`],
    )),
  ];
}

function timeline(reroute) {
  const all = lanes(reroute);
  if (!all.length) return null;
  const span = Math.max(...all.map(({ start, took }) => start + took)) || 1;
  const width = (s) => `width: ${((100 * s) / span).toFixed(2)}%`;
  const totals = Object.entries(STAGES).map(([stage, words]) =>
    [stage, words, all.flatMap((lane) => lane.stages).reduce((sum, [each, s]) => sum + (each === stage ? s : 0), 0)]);
  const between = span - all.reduce((sum, { took }) => sum + took, 0);
  const row = ({ label, start, stages, notes, took }) => {
    const story = [...stages.map(([stage, s]) => `${STAGES[stage]} ${duration(s)}`), ...notes].join(", ");
    return make("div.lane", { title: story },
      make("span", {}, label),
      make("span.track", { role: "img", ariaLabel: story },
        make("i", { style: width(start) }), stages.map(([stage, s]) => make(`i.${stage}`, { style: width(s) }))),
      make("span.numeric", {}, duration(took)));
  };
  const longest = all.filter((lane) => lane.notes.length).sort((a, b) => b.took - a.took)[0];
  return [
    make("div.timeline", {}, all.map(row)),
    make("p.stages", {}, [...totals, ["between", "queued or between rounds", between]].map(([stage, words, s]) =>
      s >= 5e-5 && make("span", {}, make(`i.${stage}`), `${words} ${duration(s)}`))),
    longest && make("p.dim", {}, `${longest.label} took longest; ${longest.notes.join("; ")}.`),
  ];
}

const attempt = (id, work) => async () => {
  trouble.delete(id);
  await work().catch((error) => trouble.set(id, error.message));
  view.draw();
  view.refresh();
};

function entry(reroute, index) {
  const { id, state, reason, created, ended, stranded, deferred } = reroute;
  const isOpen = opened.get(id) ?? (index === 0 || !ended);
  const listMoved = attempt(id, async () => {
    listServices(`in ${title(reroute)}`, Object.keys((await get(`v1/reroutes/${id}`)).paths));
  });
  return make("article", { key: id },
    make("button.summary", { ariaExpanded: isOpen, onclick: act(() => opened.set(id, !isOpen)) },
      make("span.dim", {}, time(created)), " ", make("b", {}, capital(reroute.kind)), " ", badge(state), " ", make("span.how-far", {}, progress(reroute))),
    isOpen && make("div", {},
      reason && make("p.notice", {}, reason),
      stranded.length > 0 && make("p.notice", {}, `No path was found for ${stranded.join(", ")}.`),
      deferred.length > 0 && make("p.notice", {}, `Old rules may remain on ${deferred.join(", ")}.`),
      timeline(reroute),
      make("div.row", { key: "actions" },
        state === "paused" && button("Send the next round", attempt(id, () => call("POST", `v1/reroutes/${id}/next`))),
        !ended && button("Cancel reroute", attempt(id, () => call("POST", `v1/reroutes/${id}/cancel`))),
        reroute.started && mention("List its flows", listMoved),
        make("span.dim.how-far", {}, id)),
      trouble.has(id) && make("p.notice", { role: "alert" }, trouble.get(id))));
}

// One line on how a reroute is going, for the panel in which it was started.
export function brief(reroute) {
  return [mention(title(reroute), () => open(reroute)), " ", badge(reroute.state), " ", progress(reroute), reroute.reason && make("div", {}, reroute.reason)];
}

export function drawReroutes() {
  const [newest] = network.reroutes;
  show($("history"), newest ? network.reroutes.map(entry) : make("p.dim", {}, network.noHistory ?? "None yet."));
  show($("progress"), newest && `${title(newest)} is ${newest.state.replace("_", " ")}`);
}
