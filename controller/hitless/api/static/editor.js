// The form that adds, changes or deletes one flow or circuit. Each of those has a dry run first.

import { $, make, say, show } from "./dom.js";
import { network, spelled } from "./network.js";
import { call, get, getUnless } from "./rest.js";
import { select, view } from "./view.js";
import { capital, count, pathText } from "./words.js";

const form = $("service");
const field = (name) => form.elements.namedItem(name);
const typed = (name) => field(name).value.trim();
const orNothing = (text) => text || undefined;
const CHOICES = { "": undefined, yes: true, no: false };

let kind = null;
let isNew = true;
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
  [kind, isNew] = [itemKind, !item];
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

// Only what the operator has edited is laid over the present state, which may be newer than the form.
async function bodyToPut() {
  const now = described();
  if (isNew) {
    const existing = await getUnless(404, route());
    if (!existing.refusal) throw new Error(`${existing.name} exists already. Choose another name, or edit that one.`);
    return now;
  }
  const changes = Object.fromEntries(Object.entries(now).filter(([key, value]) => JSON.stringify(value) !== JSON.stringify(atFirst[key])));
  const hasNewEnds = ["ends", "from", "to"].some((key) => key in changes);
  return { ...(await get(route())), ...(hasNewEnds && { path: undefined }), ...changes };
}

function outcome(method, { rounds, paths, warnings }) {
  const path = paths[typed("name")];
  const way = path?.length ? ` Its path would be ${pathText(spelled(path), kind === "circuit")}.` : "";
  const text = method === "DELETE"
    ? "Deleting it stops its traffic. Its history stays."
    : `It fits.${way} ${rounds.length ? `The change takes ${count(rounds.length, "round")}.` : ""}`;
  return [make("p", {}, make("b", {}, text), " Nothing has been sent."), (warnings ?? []).map((warning) => make("p.notice", {}, capital(warning)))];
}

async function dryRun(method) {
  edited();
  const asked = edits;
  const send = async (query) => call(method, route() + query, method === "PUT" ? await bodyToPut() : undefined);
  try {
    const plan = await send("?dry_run=true");
    if (asked !== edits) return;
    if (!["optimal", "feasible"].includes(plan.status)) throw new Error(plan.conflict?.message ?? "No safe schedule was found.");
    checked = () => send("");
    show($("service-plan"), outcome(method, plan));
    $("service-save").textContent = method === "DELETE" ? `Delete the ${kind}` : "Save";
    $("service-save").ariaDisabled = false;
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
    say("service-message", error.status ? error.message : `${error.message} It may have been done: see What changed.`);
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
