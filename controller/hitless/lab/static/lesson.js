// The lesson that `demo --web` adds to the live page: the file's reroute, a round at a time.
import { $, button, make, show } from "../static/dom.js";
import { huesOf } from "../static/hues.js";
import { network, service, spelled } from "../static/network.js";
import { stepTitle, updatesOf } from "../static/preview.js";
import { call, get } from "../static/rest.js";
import { view } from "../static/view.js";
import { capital, count, pathText, updateText } from "../static/words.js";

const NAMED = 6;
const REPLAY = 1500; // ms for each round

let lab = await get("lab");
let step = lab.messages.length; // the one on show
let doing = null; // "sending" or "replaying"
let trouble = "";
let story = null; // of the last "all at once"
let dumped = null; // {name, rules} of the switch whose table is on show
const reasons = new Map(); // by round

const rounds = () => lab.plan.rounds;
const sleep = (ms) => new Promise((resolve) => setTimeout(resolve, ms));
const isOver = () => lab.messages.length === rounds().length;

function goTo(number) {
  step = number;
  if (rounds()[step - 1] && !reasons.has(step)) {
    get(`lab/rounds/${step}`).then((found) => (reasons.set(number, found), view.draw()), () => {});
  }
  view.draw();
}

// Only one thing is done at a time.
const action = (work, kind = "sending") => async () => {
  if (doing === "sending") return;
  [doing, trouble] = [kind, ""];
  view.draw();
  await work().catch((error) => (trouble = capital(error.message)));
  if (doing === kind) doing = null;
  if (dumped) await dump(dumped.name);
  view.draw();
  view.refresh();
};

async function nextRound() {
  goTo(lab.messages.length + 1);
  try {
    lab = await call("POST", "lab/next");
  } catch (error) {
    lab = await get("lab");
    goTo(lab.messages.length);
    throw new Error(`${error.message.replace(/\.$/, "")}. Repair any link that is cut, and press “Start again”.`);
  }
  goTo(lab.messages.length);
}

async function run() {
  while (!isOver()) await nextRound();
  goTo(rounds().length + 1);
}

async function startAgain() {
  lab = await call("POST", "lab/start-again");
  goTo(0);
}

async function replay() {
  for (let number = 0; number <= lab.messages.length + isOver() && doing === "replaying"; number++) {
    goTo(number);
    await sleep(REPLAY);
  }
}

async function dump(name) {
  dumped = { name, rules: await get(`lab/tables/${encodeURIComponent(name)}`).catch(() => []) };
  view.draw();
}

function advice() {
  const sent = lab.messages.length;
  if (!rounds().length) return lab.plan.conflict?.message ?? "The file has no reroute. Choose New path for a flow in the table.";
  if (isOver()) return `All ${count(sent, "round")} have landed. Press “Replay” to watch them again, or “Start again”.`;
  if (sent) return `Round ${sent} of ${rounds().length} has landed, and the reroute is paused. Press “Next round”.`;
  return `The flows are to leave the solid paths for the dashed ones, in ${count(rounds().length, "round")}. Press “Next round” to send the first, or “Run the reroute” for all.`;
}

function moves() {
  const names = Object.keys(lab.old).filter((name) => service(name)?.name === name);
  const hues = huesOf(names);
  const line = (name) => make("li", {}, make(`b.flow.${hues.get(name)}`, {}, name), ` from ${pathText(spelled(lab.old[name]))} to ${pathText(spelled(lab.plan.paths[name]))}`);
  return make("ul", {}, names.slice(0, NAMED).map(line), names.length > NAMED && make("li.dim", {}, `and ${names.length - NAMED} more`));
}

function round() {
  const updates = updatesOf({ step, rounds: rounds() });
  const messages = lab.messages[step - 1];
  const waits = reasons.get(step) ?? [];
  return updates.length > 0 && make("div", { id: "round" },
    make("h3", {}, `Round ${step}, and why each update waited`),
    make("ul", {}, waits.map((why, i) => make("li", {}, make("b", {}, updateText(updates[i])), ". ", make("span.dim", {}, why)))),
    make("h3", {}, "Its messages"),
    messages
      ? make("ul", {}, messages.map(({ at, switch: name, text }) =>
        make("li", {}, make("span.dim", {}, `${at} ms `), make("b", {}, text.startsWith("FlowMod") ? `to ${name} ` : `from ${name} `), make("code", {}, text))))
      : make("p.dim", {}, "It has not been sent yet."));
}

function allAtOnce() {
  const tryIt = action(async () => (story = await call("POST", "lab/all-at-once")));
  return [
    make("h3", {}, "Without rounds"),
    make("p.dim", {}, "Every update is sent at once to a copy of the switches' tables, and lands in a random order."),
    button(story ? "Try another order" : "Try all at once", tryIt),
    story && make("ol", { id: "story" }, story.slice(0, 40).map(({ update, faults }) =>
      make("li", {}, update, faults.map((fault) => make("div.broken", {}, fault))))),
    story?.every(({ faults }) => !faults.length) && make("p", {}, "This order was lucky, and nothing broke."),
  ];
}

function tables() {
  return [
    make("h3", {}, "A switch's table, as it is now"),
    make("div.segments", { key: "switches", role: "group", ariaLabel: "Switch" },
      network.switches.map(({ name }) => button(name, () => dump(name), { ariaPressed: name === dumped?.name, ariaLabel: `Table of ${name}` }))),
    dumped && make("ul", { id: "dump" }, dumped.rules.length ? dumped.rules.map((rule) => make("li", {}, make("code", {}, rule))) : make("li.dim", {}, "It has no rule for any flow.")),
  ];
}

function links() {
  const toggle = ({ index, label }) => {
    const verb = lab.cut.includes(index) ? "repair" : "cut";
    return button(`${capital(verb)} ${label}`, action(async () => (lab = await call("POST", `lab/links/${index}/${verb}`))), { key: index, ariaPressed: verb === "repair" });
  };
  return [
    make("h3", {}, "Cut a link"),
    make("p.dim", {}, "The controller heals the flows that were on it, if another path has room."),
    make("div.segments", { key: "links", role: "group", ariaLabel: "Link" }, network.links.map(toggle)),
  ];
}

function drawLesson() {
  const isBusy = doing === "sending";
  const control = (label, work, isPossible, more = {}) => button(label, isPossible ? work : null, { ariaDisabled: isBusy || !isPossible, ...more });
  const choose = (number) => () => {
    if (doing === "replaying") doing = null;
    goTo(number);
  };
  const steps = Array.from({ length: rounds().length + 2 }, (_, number) => {
    const title = stepTitle({ step: number, rounds: rounds() });
    return button(title.replace("Round ", ""), choose(number), { ariaLabel: `Show ${title.toLowerCase()}`, ariaPressed: number === step });
  });
  const hasRounds = rounds().length > 0;
  view.lesson = hasRounds ? { ...lab.plan, old: lab.old, step } : null;
  show($("lesson"),
    make("h2", {}, "A reroute, round by round"),
    moves(),
    make("p", { role: "status" }, advice()),
    hasRounds && make("div.row", { key: "controls" },
      control("Next round", action(nextRound), !isOver(), { className: "primary" }),
      control("Run the reroute", action(run), !isOver()),
      control("Replay", action(replay, "replaying"), lab.messages.length > 0 && !doing),
      control("Start again", action(startAgain), true)),
    trouble && make("p.notice", { role: "alert" }, trouble),
    hasRounds && make("div.segments", { key: "steps", role: "group", ariaLabel: "Round to show" }, steps),
    lab.messages.length > 0 && make("p", { id: "verdict" }, lab.violations.join("; ") || "The switches have seen no drop, loop or overload."),
    round(),
    tables(),
    hasRounds && allAtOnce(),
    links());
}

$("side").prepend(make("section", { id: "lesson", ariaLabel: "Lesson", tabIndex: -1 }));
view.parts.unshift(drawLesson);
if (network.wiring) goTo(step);
