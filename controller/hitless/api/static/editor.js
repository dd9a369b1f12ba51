// The form that adds, changes or deletes one flow or circuit. Each of those has a dry run first.

import { $, make, say, show } from "./dom.js";
import { network, spelled, switchAt } from "./network.js";
import { call, getUnless } from "./rest.js";
import { select, view } from "./view.js";
import { capital, count, pathText, plainly } from "./words.js";

const form = $("service");
const field = (name) => form.elements.namedItem(name);
const typed = (name) => field(name).value.trim();
const orNothing = (text) => text || undefined;
const CHOICES = { "": undefined, yes: true, no: false };

let kind = null;
let isNew = true;
let opened = null; // the flow or circuit as it was when the form was opened
let atFirst = {}; // what `described` gave when the form was opened
let checked = null; // the request that has passed its dry run, until the form is edited
let edits = 0;

function endIn(side) {
  const [place, port, vlan] = ["place", "port", "vlan"].map((part) => typed(`${part}${side}`));
  return { ...(port ? { switch: place, port } : { host: place }), vlan: orNothing(vlan) };
}

// The form's fields as a request's keys. An empty field is undefined.
function described() {
  const words = (name) => typed(name).split(",").map((word) => word.trim()).filter(Boolean);
  const pair = (text) => [text.split("=")[0].trim(), text.split("=").slice(1).join("=").trim()];
  const traffic = kind === "circuit"
    ? { ends: [endIn(0), endIn(1)] }
    : { from: orNothing(typed("from")), to: orNothing(typed("to")), match: typed("match") ? Object.fromEntries(words("match").map(pair)) : undefined };
  return {
    ...traffic,
    demand: orNothing(typed("demand")),
    path: typed("path") ? words("path") : undefined,
    apart_from: words("apart_from"),
    max_delay: orNothing(typed("max_delay")),
    prefer: orNothing(typed("prefer")),
    priority: orNothing(typed("priority")),
    protect: CHOICES[typed("protect")],
    police: CHOICES[typed("police")],
    description: field("description").value,
  };
}

function fill(item) {
  const choice = (value) => Object.keys(CHOICES).find((key) => CHOICES[key] === (value ?? undefined));
  const values = {
    ...item,
    path: spelled(item.path).join(", "),
    match: Object.entries(item.match ?? {}).map((pair) => pair.join("=")).join(", "),
    apart_from: item.apart_from?.join(", "),
    priority: item.priority || "",
    protect: choice(item.protect),
    police: choice(item.police),
  };
  (item.ends ?? []).forEach((end, side) => {
    values[`place${side}`] = typeof end === "string" ? end : (end.host ?? end.switch);
    values[`port${side}`] = end.port;
    values[`vlan${side}`] = end.vlan;
  });
  for (const { name } of form.elements) if (name) field(name).value = values[name] ?? "";
}

export function edit(itemKind, item) {
  [kind, isNew, opened] = [itemKind, !item, item];
  form.reset();
  if (item) fill(item);
  atFirst = described();
  field("name").readOnly = !isNew;
  for (const part of form.querySelectorAll("[data-kind]")) part.hidden = part.dataset.kind !== kind;
  $("service-delete").hidden = isNew;
  say("service-title", `${isNew ? "Add a" : "Edit the"} ${kind}`);
  const options = (items) => items.map(({ name }) => make("option", { value: name }));
  $("host-names").replaceChildren(...options(network.hosts));
  $("place-names").replaceChildren(...options([...network.switches, ...network.hosts]));
  edited();
  $("editor").showModal();
}

function edited() {
  edits += 1;
  checked = null;
  show($("service-plan"));
  say("service-message", "");
  $("service-save").textContent = "Save";
  $("service-save").ariaDisabled = true;
}

function route() {
  if (!typed("name")) throw new Error(`Give the ${kind} a name.`);
  return `v1/${kind}s/${encodeURIComponent(isNew ? typed("name") : field("name").value)}`;
}

const differ = (one, other) => JSON.stringify(one) !== JSON.stringify(other);

// Only what the operator has edited is laid over the present state, which may be newer than the form.
function bodyToPut(present) {
  const now = described();
  if (now.demand === undefined) throw new Error("Give a demand, in Mbit/s. It may be 0.");
  if (isNew) return now;
  const merged = (what, mine, wasShown, was, theirs) => {
    if (!differ(mine, wasShown)) return theirs;
    if (differ(was, theirs)) throw new Error(`Someone else has changed its ${what} since you opened this form. Close it, and look again.`);
    return mine;
  };
  const body = { ...present, path: differ(now.path, atFirst.path) ? now.path : undefined };
  for (const key of Object.keys(now).filter((key) => !["path", "ends"].includes(key))) {
    body[key] = merged(key.replace("_", " "), now[key], atFirst[key], opened[key], present[key]);
  }
  body.ends = now.ends?.map((end, side) => merged(`${side ? "second" : "first"} end`, end, atFirst.ends[side], opened.ends[side], present.ends[side]));
  return body;
}

// The request is tied to the version that it was made from, so it can undo nobody's later change.
async function requestFor(method) {
  if (isNew) {
    const existing = await getUnless(404, route());
    if (!existing.refusal) throw new Error(`${existing.name} exists already. Choose another name, or edit that one.`);
    return { body: bodyToPut() };
  }
  const [present, version] = await call("GET", route(), null, { withVersion: true });
  const body = method === "PUT" ? bodyToPut(present) : undefined;
  const movesAnEnd = body?.ends?.some((end, side) => switchAt(end) !== switchAt(present.ends[side]));
  return { body, movesAnEnd, more: { "If-Match": version } };
}

function outcome(method, { rounds, paths, warnings = [] }, movesAnEnd) {
  const path = paths[typed("name")];
  const way = path?.length ? ` Its path would be ${pathText(spelled(path), kind === "circuit")}.` : "";
  const text = method === "DELETE"
    ? "Deleting it stops its traffic. Its history stays."
    : `It fits.${way} ${rounds.length ? `The change takes ${count(rounds.length, "round")}.` : ""}`;
  const outage = movesAnEnd ? ["Moving an end to another switch causes an outage, as the circuit is taken off and installed again."] : [];
  return [make("p", {}, make("b", {}, text), " Nothing has been sent."), [...outage, ...warnings].map((warning) => make("p.notice", {}, capital(warning)))];
}

async function dryRun(method) {
  edited();
  const asked = edits;
  try {
    const { body, more, movesAnEnd } = await requestFor(method);
    const send = (query) => call(method, route() + query, body, { more });
    const plan = await send("?dry_run=true");
    if (asked !== edits) return;
    if (!["optimal", "feasible"].includes(plan.status)) throw new Error(plainly(plan.conflict?.message ?? "No safe schedule was found."));
    checked = network.rights.may_write && (() => send(""));
    show($("service-plan"), outcome(method, plan, movesAnEnd));
    $("service-save").textContent = method === "DELETE" ? `Delete the ${kind}` : movesAnEnd ? "Save, with an outage" : "Save";
    $("service-save").ariaDisabled = !checked;
  } catch (error) {
    if (asked === edits) say("service-message", error.message);
  }
}

async function save() {
  const send = checked;
  if (!send) return;
  edited();
  $("service-save").textContent = "Sending…";
  try {
    const answer = await send();
    $("editor").close();
    if (!answer) select(null);
  } catch (error) {
    edited();
    say("service-message", error.status === 412 ? "Someone else has changed it since the dry run. Do another dry run." : error.status ? error.message : `${error.message} It may have been done: see What changed.`);
  }
  view.refresh();
}

form.oninput = edited;
form.onsubmit = (event) => {
  event.preventDefault();
  dryRun("PUT");
};
$("service-delete").onclick = () => dryRun("DELETE");
$("service-save").onclick = save;
$("service-close").onclick = () => $("editor").close();
