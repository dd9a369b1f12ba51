// The table of flows, circuits, links, switches or hosts: searched, sorted, and shown a page at a time.

import { actionOn } from "./change.js";
import { COLUMNS, MIXED } from "./columns.js";
import { $, button, make, show } from "./dom.js";
import { edit } from "./editor.js";
import { network, services } from "./network.js";
import { matches, parse } from "./search.js";
import { act, list, select, view } from "./view.js";
import { capital, number } from "./words.js";

const PAGE = 50;
const collator = new Intl.Collator(undefined, { numeric: true });
const texts = new WeakMap();

let tab = "flows";
let listing = null; // the `view.listing` that the table shows
let filter = null; // {label, applies}
let page = 0;
let current = null; // the id of the one row that Tab stops at
let found = { rows: [] };
const sorts = Object.fromEntries(Object.keys(COLUMNS).map((name) => [name, { by: "State", sign: 1 }]));

function followView() {
  if (!view.listing) tab = !network.flows.length && network.circuits.length ? "circuits" : "flows";
  if (view.listing === listing) return;
  listing = view.listing;
  [tab, filter] = [listing.table, listing.filter];
  if (filter) $("search").value = "";
  turnTo(0);
  if (filter) requestAnimationFrame(() => $("tables").scrollIntoView({ block: "nearest" }));
}

function turnTo(number) {
  page = number;
  $("rows").closest(".scroll").scrollTop = 0;
}

const tableOf = ({ kind }) => (kind === "switch" ? "switches" : `${kind}s`);

function textOf(row) {
  // Links are updated in place. The others are new at each refresh.
  if (row.kind === "link" || !texts.has(row)) {
    texts.set(row, COLUMNS[tableOf(row)].map((column) => column.text?.(row) ?? "").join("\n").toLowerCase());
  }
  return texts.get(row);
}

function matching() {
  const search = $("search").value;
  const inputs = [network[tab], filter, search, sorts[tab]];
  if (found.inputs?.every((input, i) => input === inputs[i])) return found;
  const query = search.trim() && parse(search);
  const hits = Object.fromEntries(Object.keys(COLUMNS).map((name) => [name, query ? network[name].filter((row) => matches(query, row, textOf)) : network[name]]));
  // Whoever looks for a customer need not know whether that has a flow or a circuit.
  const isAcross = ["flows", "circuits"].includes(tab) && (filter ? filter.isAcross : query);
  const listed = (isAcross ? [...hits.flows, ...hits.circuits] : hits[tab]).filter((row) => filter?.applies(row) ?? true);
  const all = listed.some((row) => tableOf(row) !== tab) ? MIXED : COLUMNS[tab];
  const { by, sign } = sorts[tab];
  const { value } = all.find((column) => column.title === by) ?? all[0];
  const compare = (a, b) =>
    a === null || b === null ? (a === null) - (b === null) : sign * (typeof a === "string" ? collator.compare(a, b) : a - b || 0);
  const rows = listed.map((row) => [value(row), row]).sort(([a], [b]) => compare(a, b)).map(([, row]) => row);
  const columns = all.filter((column) => !column.unseen && (!column.optional || column.title === by || rows.some(column.text)));
  return (found = { inputs, rows, columns, hits, total: all === MIXED ? services().length : network[tab].length });
}

function heading({ title, unit, numeric, wide }, _, columns) {
  const { by, sign } = sorts[tab];
  const sort = act(() => {
    sorts[tab] = { by: title, sign: by === title ? -sign : numeric ? -1 : 1 };
    turnTo(0);
  });
  const ariaSort = by === title ? (sign > 0 ? "ascending" : "descending") : null;
  const style = wide ? `width: ${100 / columns.filter((column) => column.wide).length}%` : "";
  return make(numeric ? "th.numeric" : "th", { key: title, ariaSort, style },
    make("button", { onclick: sort }, title, unit && [" ", make("small", {}, unit)]));
}

function line(row, columns) {
  const tabIndex = row.id === current ? 0 : -1;
  const [label, onclick, ariaLabel] = actionOn(row) ?? [];
  const choose = (event) => {
    current = row.id;
    if (!event.target.closest(".action")) select(row);
  };
  return make(row.id === view.selected ? "tr.selected" : "tr", { key: row.id, onclick: choose },
    make("td", { title: row.label }, button(row.label, null, { className: "mention", tabIndex })),
    columns.slice(1).map(({ title, cell, text, numeric, wide }) =>
      make(numeric ? "td.numeric" : wide ? "td.wide" : "td", { abbr: title }, (cell ?? text)(row))),
    make("td.action", {}, label && button(label, onclick, { ariaLabel, tabIndex })));
}

export function drawTable() {
  followView();
  const { rows, columns, hits, total } = matching();
  const last = Math.max(0, Math.ceil(rows.length / PAGE) - 1);
  page = Math.min(page, last);
  const shown = rows.slice(page * PAGE, (page + 1) * PAGE);
  if (!shown.some((row) => row.id === current)) current = shown[0]?.id;

  show($("tabs"), Object.keys(COLUMNS).map((name) =>
    make("button", { key: name, ariaPressed: name === tab, onclick: () => list(name) },
      capital(name), " ", make("small", {}, number(hits[name].length || (network.flowsAt && 0))))));
  const kind = { flows: "flow", circuits: "circuit" }[tab];
  show($("add"), kind && button(`Add a ${kind}…`, () => edit(kind)));
  show($("filter"), filter && button(`${filter.label} ✕`, () => list(tab), { className: "chip", ariaLabel: `Remove the filter: ${filter.label}` }));
  const turn = (label, ariaLabel, to) => button(label, act(() => turnTo(Math.max(0, Math.min(to, last)))), { ariaLabel, ariaDisabled: to < 0 || to > last });
  show($("pager"),
    make("span.dim", {}, `${last ? `${number(page * PAGE + 1)}–${number(page * PAGE + shown.length)}` : number(rows.length)} of ${number(last ? rows.length : total)}`),
    last > 0 && [turn("‹", "Previous page", page - 1), turn("›", "Next page", page + 1)]);
  show($("head"), make("tr", {}, columns.map(heading), make("th.action", { ariaLabel: "Action" })));
  const nothing = network[tab].length ? "Nothing matches." : !network.flowsAt ? "Reading…" : `There are no ${tab}.`;
  show($("rows"), shown.length ? shown.map((row) => line(row, columns)) : make("tr", {}, make("td.dim", { colSpan: columns.length + 1 }, nothing)));
}

function focusRow(row) {
  if (row?.key === undefined) return;
  current = row.key;
  row.querySelector("button").focus();
  drawTable();
}

$("search").oninput = () => {
  turnTo(0);
  drawTable();
};
$("search").onkeydown = (event) => {
  if (!["ArrowDown", "Enter"].includes(event.key)) return;
  event.preventDefault();
  focusRow($("rows").firstChild);
};
$("rows").onkeydown = (event) => {
  const row = event.target.closest("tr");
  const to = { ArrowDown: row.nextSibling, ArrowUp: row.previousSibling, Home: $("rows").firstChild, End: $("rows").lastChild }[event.key];
  if (to === undefined) return;
  event.preventDefault();
  focusRow(to);
};
$("tall").onclick = () => ($("tall").ariaPressed = document.body.classList.toggle("no-map"));
