// The operator's page: keeps asking the controller, and draws each part from its answers.

import { drawAttention } from "./attention.js";
import { drawChange, pick } from "./change.js";
import { drawDetails } from "./details.js";
import { $, badge, make, mention, say, show } from "./dom.js";
import { drawDrains } from "./drains.js";
import { drawEvents, learnEvents } from "./events.js";
import { layOut, onPick, reveal } from "./map.js";
import { fullest, network, stated, update } from "./network.js";
import { drawReroutes, isUnderWay, learnPlans } from "./reroutes.js";
import { get, getSlowly, getUnless } from "./rest.js";
import { drawRisks } from "./risks.js";
import { drawScale } from "./scale.js";
import { drawScene } from "./scene.js";
import { drawTable } from "./table.js";
import { select, view } from "./view.js";
import { capital, count, number, percent, time } from "./words.js";

const IDLE = 10; // The page waits this many times as long as an answer took, to spare the controller.
const PATIENCE = 3000; // After so many ms with no answer, what is shown is marked as old.
const BRIEF = 700; // How long a refresh waits for the flows, in ms, before it goes on without them.

// Flows are by far the largest answer, so they are asked for less often and never hold up the rest.
const flowFetch = { under: null, answer: null, rested: 0, due: 0, news: null };
let laidOut = null; // the wiring that the map has
let heard = null;

function draw() {
  const { switches, links, flows, circuits } = network;
  const most = links.reduce((most, link) => Math.max(most, fullest(link, stated)), 0);
  say("summary", [
    `${number(switches.filter((s) => s.connected).length)} of ${count(switches.length, "switch")} connected`,
    count(links.length, "link"),
    network.flowsAt && count(flows.length, "flow"),
    circuits.length && count(circuits.length, "circuit"),
    `fullest link ${percent(most)}`,
  ].filter(Boolean).join(" · "));
  const { name, may_write: mayWrite } = network.rights;
  show($("account"), sessionStorage.getItem("token") && [name, " ", !mayWrite && badge("read-only"), mention("Sign out", signOut)]);
  for (const part of view.parts) part();
}

// The page then asks for a token, which may be another.
function signOut() {
  sessionStorage.removeItem("token");
  location.reload();
}

const sleep = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

async function timed(...requests) {
  const began = performance.now();
  return [await Promise.all(requests), performance.now() - began];
}

// `news` is whatever may move or cut flows. When it changes, they are asked for sooner.
async function freshFlows(news) {
  if (!flowFetch.under && !flowFetch.answer && performance.now() >= (news === flowFetch.news ? flowFetch.due : flowFetch.rested)) {
    const flowsAt = Date.now();
    flowFetch.under = timed(getSlowly("v1/flows"), getSlowly("v1/circuits"), getSlowly("v1/hosts")).then(
      ([[flows, circuits, hosts], took]) => Object.assign(flowFetch, { answer: { flows, circuits, hosts, flowsAt }, news, rested: performance.now() + took - BRIEF, due: performance.now() + Math.min(IDLE * took, 20000) }),
      (error) => (flowFetch.answer = error),
    ).then(() => (flowFetch.under = null));
    if (await Promise.race([flowFetch.under, sleep(BRIEF).then(() => "late")])) flowFetch.under?.then(() => view.refresh());
  }
  const { answer } = flowFetch;
  flowFetch.answer = null;
  if (answer instanceof Error) throw answer;
  return answer;
}

// Reroutes are asked for first, so that what follows is never older than an outcome.
// Returns how long the answers took.
async function refresh() {
  const [lists, first] = await timed(...["ended=false&plans=false&limit=200", "plans=false&limit=20"].map((query) => getUnless(503, `v1/reroutes?${query}`)));
  // A controller that has lost its database has no history, and still shows the network.
  const [unended, latest] = lists.map((list) => (list.refusal ? [] : list));
  const reroutes = [...latest, ...unended.filter(({ id }) => !latest.some((r) => r.id === id))];
  const [[switches, links, drains, allWindows, ready, lastEvent, rights], second] =
    await timed(get("v1/switches"), get("v1/links"), get("v1/drains"), get("v1/windows"), getUnless(503, "readyz"), learnEvents(), get("v1/rights"));
  const windows = allWindows.filter(({ state }) => !["ended", "cancelled"].includes(state));
  await learnPlans(reroutes);
  const news = [reroutes.map((r) => [r.id, r.ended]), switches.map((s) => [s.name, s.connected, s.fault]), links.map((l) => l.state), !ready.refusal, lastEvent];
  update({ switches, links, drains, windows, reroutes, rights, noHistory: lists[1].refusal, unready: ready.refusal ?? "", ...(await freshFlows(JSON.stringify(news))) });
  document.querySelector("main").hidden = false;
  if (laidOut !== network.wiring) fetchLayout(network.wiring);
  draw();
  return first + second;
}

async function fetchLayout(wiring) {
  [laidOut, network.undrawn] = [wiring, "Drawing the map…"];
  layOut({});
  const layout = await getSlowly("v1/layout").catch((error) => error);
  if (laidOut !== wiring) return;
  if (layout instanceof Error && layout.status !== 409) laidOut = null;
  network.undrawn = layout.message;
  layOut(layout.switches ?? {});
  draw();
}

function report(error) {
  const locked = error?.status === 401;
  const cure = sessionStorage.getItem("token") ? "That token is wrong." : "Enter the controller's token.";
  if (!error) heard = Date.now();
  const since = heard ? ` What is shown is from ${time(heard)}.` : "";
  const leader = /^https?:\/\//.test(error?.leader) && make("a", { href: error.leader }, "Open the leader's page");
  show($("contact"), error && [locked ? cure : capital(error.message.replace(/\.?$/, ".")), since, " ", leader]);
  $("contact").hidden = !error;
  const older = network.flowsAt && heard - network.flowsAt > 2000 ? `, flows ${time(network.flowsAt)}` : "";
  say("updated", error ? "" : `Updated ${time(heard)}${older}`);
  if (error && !heard) say("summary", "");
  $("login").hidden = !locked;
  document.body.classList.toggle("stale", Boolean(error));
  if (error) document.title = "(no contact) Hitless";
}

// Only this loop refreshes, so an older answer is never drawn over a newer one.
async function poll() {
  for (;;) {
    const poked = new Promise((resolve) => (view.refresh = resolve));
    const late = setTimeout(() => report(new Error("The controller does not answer.")), PATIENCE);
    const took = await refresh().then((took) => (report(), took), (error) => (report(error), 0));
    clearTimeout(late);
    const moving = took && network.reroutes.some((r) => isUnderWay(r) && !["stalled", "paused"].includes(r.state));
    const pause = Math.max(document.hidden ? 5000 : moving ? 150 : 1000, Math.min(IDLE * took / (moving ? 2 : 1), 5000));
    await Promise.race([poked, sleep(pause)]);
  }
}

Object.assign(view, { draw, reveal });
view.parts.push(drawAttention, drawRisks, drawChange, drawDrains, drawEvents, drawReroutes, drawDetails, drawTable, drawScene);
drawScale($("scale"));
onPick((item) => (item && pick(item)) || select(item, false));
$("login").onsubmit = (event) => {
  event.preventDefault();
  sessionStorage.setItem("token", $("token").value.trim());
  view.refresh();
};
document.onvisibilitychange = () => document.hidden || view.refresh();
document.onkeydown = (event) => {
  if ($("editor").open) return;
  if (event.key === "Escape" && view.selected) select(null);
  if (event.key !== "/" || event.ctrlKey || event.metaKey || event.target.matches("input:not([type=checkbox])")) return;
  event.preventDefault();
  $("search").focus();
  $("search").select();
};
poll();
