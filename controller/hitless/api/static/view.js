// What the operator is looking at, which every part of the page shares.

import { network } from "./network.js";

export const view = {
  selected: null, // an item's id
  basis: "stated", // what links are coloured by
  listing: null, // {table, filter} once the operator has chosen a table
  parts: [], // what draws each part of the page, in order
  lesson: null, // the plan that `demo --web` is showing, with its `step` and the flows' `old` paths
  draw: null, // draws the page again; set by live.js, as are the next two
  refresh: null, // asks the controller again as soon as it can
  reveal: null, // brings an item into the map's view
};

export const selection = () => network.byId.get(view.selected);

export function select(item, reveal = true) {
  view.selected = item?.id ?? null;
  view.draw();
  if (item && reveal) view.reveal(item);
  if (item && reveal) document.getElementById("details").scrollIntoView({ block: "nearest" });
}

// Show a table. With a label, show only the rows that `applies` accepts.
export function list(table, label, applies) {
  view.listing = { table, filter: label ? { label, applies } : null };
  view.draw();
}

// Show exactly these flows and circuits, together.
export function listServices(label, names) {
  const wanted = new Set(names);
  const table = network.flows.some(({ name }) => wanted.has(name)) ? "flows" : "circuits";
  view.listing = { table, filter: { label, isAcross: true, applies: ({ name }) => wanted.has(name) } };
  view.draw();
}

export const act = (work) => (event) => {
  work(event);
  view.draw();
};
