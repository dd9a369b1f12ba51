// The live page. It knows the controller only through the public REST API.
"use strict";

const $ = (id) => document.getElementById(id);
const make = Viewer.make;
const ENDED = ["done", "rolled_back", "failed", "superseded"];
const MOST_ROWS = 500;

const page = {
  viewer: null,
  links: [],
  paths: new Map(), // flow name to its finished new path
  drawing: null, // {name, path, last} while a path is being clicked out
  drain: new Map(), // link number to its ends
  live: null, // the picture of the network as it is, and the state it was drawn from
  plan: null, // the preview on show in place of the live picture
  sending: false, // whether Run awaits its answer
  running: null, // the id of the reroute being watched
  shown: {}, // what each part was last drawn from
  poke: null, // makes the next refresh start as soon as it can
};
const busy = () => page.sending || page.running !== null;

async function api(method, path, body) {
  const token = sessionStorage.getItem("token");
  const headers = {
    ...(token && { Authorization: `Bearer ${token}` }),
    ...(body && { "Content-Type": "application/json" }),
  };
  const options = { method, headers, body: body && JSON.stringify(body) };
  const response = await fetch(`v1/${path}`, options).catch(() => {
    throw new Error("The controller does not answer.");
  });
  const data = response.status === 204 ? null : await response.json();
  if (!response.ok) throw Object.assign(new Error(data.detail), { status: response.status });
  return data;
}

// Each notice has one subject, so that news of one never wipes another: `contact` is about
// reaching the controller, `progress` about the watched reroute, `message` about the last click.
function say(notice, text) {
  if ($(notice).textContent !== text) $(notice).textContent = text;
  $(notice).hidden = !text;
}

const action = (work) => async (event) => {
  event?.preventDefault();
  say("message", "");
  try {
    await work();
  } catch (error) {
    say("message", error.message);
  }
  drawDraft();
  page.poke();
};

// Redraw a part only when its data has changed, so that it keeps its focus and scroll position.
function render(part, data, draw) {
  const key = JSON.stringify(data);
  if (page.shown[part] === key) return;
  page.shown[part] = key;
  draw(data);
}

function drawPicture(html) {
  const focused = page.viewer?.focused;
  $("picture").innerHTML = html; // The controller escapes every name in it.
  const viewer = (page.viewer = $("picture").querySelector(".stage") && new Viewer($("picture").firstElementChild));
  if (!viewer) return; // The network is too large to draw.
  if (focused) viewer.focus(...focused);
  const focusLink = viewer.onLink;
  viewer.onLink = (link, { a, b }) => (page.plan ? focusLink(link) : chooseLink(link, [a, b]));
}

function chooseLink(link, ends) {
  if (busy() || page.drawing || page.paths.size) return;
  if (!page.drain.delete(link)) page.drain.set(link, ends);
  drawDraft();
}

function chooseSwitch(name) {
  const { path, last } = page.drawing;
  const tip = path.at(-1);
  if (path.includes(name)) path.length = path.indexOf(name) + 1;
  else if (page.links.some(({ ends }) => ends.includes(tip) && ends.includes(name))) path.push(name);
  else return say("message", `${name} is not linked to ${tip}.`);
  say("message", "");
  if (path.at(-1) === last) {
    page.paths.set(page.drawing.name, path);
    page.drawing = null;
  }
  drawDraft();
}

function drawDraft() {
  const { drawing, paths, drain, plan, live, running } = page;
  if (live) render("picture", (plan ?? live).picture, drawPicture);
  const lines = [...paths].map(([name, path]) => `${name}: ${path.join(" → ")}`);
  if (drawing) lines.push(`${drawing.name}: ${drawing.path.join(" → ")} → …`);
  for (const ends of drain.values()) lines.push(`drain ${ends.join(" – ")}`);
  render("draft", lines, () => $("draft").replaceChildren(...lines.map((line) => make("li", {}, line))));
  $("hint").textContent = running ? "The rounds are landing."
    : drawing ? `Click the switches of the new path, up to ${drawing.last}.`
    : plan ? "Step through the rounds, then run the plan."
    : "Give a flow a new path, or click a link to drain it.";
  $("preview").disabled = busy() || drawing !== null || !lines.length;
  $("run").disabled = busy() || !["optimal", "feasible"].includes(plan?.status);
  $("clear").disabled = busy() || !lines.length;
  $("detours").disabled = busy();
  $("cancel").hidden = !running;
  for (const part of $("picture").querySelectorAll(".link, .switch")) {
    const chosen = drain.has(part.dataset.link) || drawing?.path.includes(part.dataset.switch);
    part.classList.toggle("chosen", Boolean(chosen));
  }
}

function drawFlows(flows) {
  const rows = flows.slice(0, MOST_ROWS).map(({ name, demand, path, state, reason }) => {
    const begin = action(() => {
      if (busy()) return;
      page.drain.clear();
      page.paths.delete(name);
      page.plan = null;
      page.drawing = { name, path: [path[0]], last: path.at(-1) };
    });
    const button = make("button", { onclick: begin, ariaLabel: `New path for ${name}` }, "New path");
    const last = state === "down" ? make("span", {}, `down: ${reason} `, button) : state;
    const cells = [name, String(demand), path.join(" → "), state === "installed" ? button : last];
    return make("tr", {}, ...cells.map((cell) => make("td", {}, cell)));
  });
  const more = flows.length - rows.length;
  if (more) rows.push(make("tr", {}, make("td", { colSpan: 4 }, `and ${more} more`)));
  $("flows").replaceChildren(...rows);
}

function drawDrains(drains) {
  const rows = drains.map(({ id, links, switches }) => {
    const lift = (label, restore) =>
      make("button", { onclick: action(() => api("DELETE", `drains/${id}?restore=${restore}`)) }, label);
    const what = [...links.map((ends) => ends.join(" – ")), ...switches].join(", ");
    return make("p", { className: "controls" }, what, lift("Lift", false), lift("Lift and restore", true));
  });
  $("drains").replaceChildren(...(rows.length ? [make("h2", {}, "Drained"), ...rows] : []));
}

function drawHistory(reroutes) {
  const closed = new Set([...$("history").children].filter((d) => !d.open).map((d) => d.dataset.id));
  const open = new Set([...$("history").children].filter((d) => d.open).map((d) => d.dataset.id));
  const row = (kind, cells) => make("tr", {}, ...cells.map((cell) => make(kind, {}, cell)));
  const entries = reroutes.map(({ id, kind, state, reason, created, rounds }, i) => {
    const timings = rounds.map((r) =>
      row("td", [`${r.undo ? "undo " : ""}${r.round}`, `${((r.seconds + r.settle) * 1000).toFixed(1)} ms`, r.slowest_switch ?? ""]),
    );
    const when = new Date(created).toLocaleTimeString();
    const entry = make("details", { open: open.has(id) || (i === 0 && !closed.has(id)) });
    entry.dataset.id = id;
    entry.append(make("summary", {}, `${when} ${kind} ${id} `, make("b", {}, state)), reason ?? "");
    if (rounds.length) entry.append(make("table", {}, row("th", ["Round", "Took", "Slowest switch"]), ...timings));
    if (!ENDED.includes(state)) entry.append(make("button", { onclick: cancel(() => id) }, "Cancel"));
    return entry;
  });
  $("history").replaceChildren(...entries);
}

function request() {
  const detours = $("detours").checked;
  if (page.drain.size) return ["drains", { links: [...page.drain.values()], detours }];
  return ["reroutes", { paths: Object.fromEntries(page.paths), detours }];
}

function clear() {
  Object.assign(page, { paths: new Map(), drain: new Map(), drawing: null, plan: null, running: null });
}

async function watched() {
  const id = page.running;
  try {
    return id && (await api("GET", `reroutes/${id}`));
  } catch (error) {
    if (error.status === 404) return { id, state: "unknown to the controller", forgotten: true };
    throw error;
  }
}

async function livePicture() {
  try {
    return (await api("GET", "picture")).picture;
  } catch (error) {
    if (error.status === 409) return make("p", { className: "notice" }, error.message).outerHTML;
    throw error;
  }
}

// Everything is fetched before anything is drawn, so an outcome appears together with its paths.
async function refresh() {
  const reroute = await watched();
  const over = reroute?.forgotten || ENDED.includes(reroute?.state);
  const names = ["switches", "links", "flows", "drains", "reroutes?limit=20&plans=false"];
  const [switches, links, flows, drains, reroutes] = await Promise.all(names.map((n) => api("GET", n)));
  const state = JSON.stringify([switches, links, flows], (key, value) => (key === "measured" ? null : value));
  if ((over || !page.plan) && page.live?.state !== state) page.live = { state, picture: await livePicture() };

  page.links = links;
  const connected = switches.filter((s) => s.connected).length;
  const faults = links.filter((link) => link.fault).map((l) => `${l.ends.join(" – ")} ${l.fault}`);
  $("summary").textContent = [`${connected} of ${switches.length} switches connected`, ...faults].join("; ");
  render("flows", flows, drawFlows);
  render("drains", drains, drawDrains);
  render("history", reroutes, drawHistory);
  if (reroute) say("progress", `Reroute ${reroute.id} is ${reroute.state}${reroute.reason ? `: ${reroute.reason}` : ""}`);
  if (over) clear();
  drawDraft();
  if (reroute && !over) page.viewer?.show(reroute.round);
}

const cancel = (id) => action(() => api("POST", `reroutes/${id()}/cancel`));

$("cancel").onclick = cancel(() => page.running);
$("clear").onclick = action(clear);
$("detours").onchange = action(() => (page.plan = null));
$("login").onsubmit = action(() => sessionStorage.setItem("token", $("token").value.trim()));
$("picture").onclick = (event) => {
  const name = event.target.closest(".stage .switch")?.dataset.switch;
  if (name !== undefined && page.drawing) chooseSwitch(name);
};
$("preview").onclick = action(async () => {
  const [kind, body] = request();
  const plan = await api("POST", kind === "drains" ? "drains?dry_run=true&picture=true" : "plans?picture=true", body);
  if (busy()) return;
  if (page.drawing || JSON.stringify(request()) !== JSON.stringify([kind, body])) {
    throw new Error("The change was edited while it was being planned. Preview it again.");
  }
  page.plan = plan;
});
$("run").onclick = action(async () => {
  page.sending = true;
  say("progress", "");
  drawDraft();
  try {
    page.running = (await api("POST", ...request())).id;
  } finally {
    page.sending = false;
  }
});

// Only this loop refreshes, so an older answer is never drawn over a newer one.
(async function poll() {
  for (;;) {
    const poked = new Promise((resolve) => (page.poke = resolve));
    const began = performance.now();
    const error = await refresh().catch((error) => error);
    const locked = error?.status === 401;
    const cure = sessionStorage.getItem("token") ? "That token is wrong." : "Enter the controller's token.";
    say("contact", locked ? cure : (error?.message ?? ""));
    $("login").hidden = !locked;
    // A large network is asked less often, so that an open page never keeps the controller busy.
    const pause = Math.max(page.running ? 150 : 1000, 10 * (performance.now() - began));
    await Promise.race([poked, new Promise((resolve) => setTimeout(resolve, pause))]);
  }
})();
