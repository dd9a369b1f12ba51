// The map. Zooming spreads the switches out, while lines and names keep their size.

import { Camera } from "./camera.js";
import { $ } from "./dom.js";
import { isFaulty, network, share } from "./network.js";
import { HOT, level } from "./scale.js";
import { number, percent } from "./words.js";

const LONGEST_NAME = 24;
const MANY_LINKS = 300;
const WIDEST = 1.8; // the most that a layout is stretched, to fill a wide map
const CELL = 64; // of the grid in which labels look for their neighbours

const svg = $("map");
const world = shape("g", svg);
const layers = Object.fromEntries(["links", "routes", "switches", "labels"].map((name) => [name, shape("g", world, { class: name })]));
const camera = new Camera(svg, () => (frame ??= requestAnimationFrame(follow)));
const ruler = Object.assign(document.createElement("canvas").getContext("2d"), { font: "12px system-ui, sans-serif" });
const widths = new Map();

let points = new Map(); // by switch, in the layout's units
let [linkShapes, switchShapes] = [[], []];
let scene = null;
let frame = null;
let settling = null;
let placed = {}; // the zoom and scene that are drawn
let spacing = 100; // the length of a typical link, in the layout's units

function shape(name, parent, attributes = {}) {
  return set(parent.appendChild(document.createElementNS(svg.namespaceURI, name)), attributes);
}

function set(element, attributes) {
  for (const [name, value] of Object.entries(attributes)) {
    if (element.getAttribute(name) !== value) element.setAttribute(name, value);
  }
  return element;
}

export function layOut(layout) {
  const extent = (axis) => Math.max(1, ...Object.values(layout).map((point) => point[axis]));
  const stretch = Math.max(1, Math.min(WIDEST, (0.9 * camera.size[0] * extent(1)) / (camera.size[1] * extent(0)) || 1));
  points = new Map(Object.entries(layout).map(([name, [x, y]]) => [name, [x * stretch, y]]));
  for (const layer of Object.values(layers)) layer.replaceChildren();
  const group = (layer, { id }) => Object.assign(shape("g", layer), { item: id });
  const drawn = network.switches.every(({ name }) => points.has(name));
  linkShapes = (drawn ? network.links : []).map((link) => {
    const g = set(group(layers.links, link), { "data-link": link.label });
    return { g, target: shape("path", g, { class: "target" }), halves: [shape("path", g), shape("path", g)] };
  });
  switchShapes = (drawn ? network.switches : []).map((item) => {
    const g = set(group(layers.switches, item), { "data-switch": item.name });
    shape("circle", g);
    return g;
  });
  const lengths = linkShapes.map((_, i) => distance(...network.links[i].ends.map((end) => points.get(end))));
  spacing = Math.min(lengths.sort((a, b) => a - b)[lengths.length >> 1] ?? 100, network.switches.length > 16 ? 130 : 300);
  placed = {};
  camera.fit([...points.values()]);
}

// `load` gives each arc's, `routes` are paths to trace, and `marks` are classes by item.
// `ends` are captions by switch. While `tracing`, what is off the routes fades.
export function paint(next) {
  scene = next;
  svg.classList.toggle("tracing", scene.tracing);
  linkShapes.forEach(({ g, halves }, i) => {
    const link = network.links[i];
    const trouble = isFaulty(link) ? "faulty" : scene.isDrained(link) ? "drained" : link.state === "unknown" ? "unwatched" : "";
    set(g, { class: `link ${trouble}${scene.marks.get(link.id) ?? ""}` });
    halves.forEach((half, way) => {
      const used = shareOf(link, way);
      set(half, { class: used === null ? "half unknown" : `half level${level(used)}` });
    });
  });
  switchShapes.forEach((g, i) => {
    const { id, connected, fault } = network.switches[i];
    const drained = scene.isDrained(network.switches[i]);
    set(g, { class: `switch${!connected || fault ? " absent" : ""}${drained ? " drained" : ""}${scene.marks.get(id) ?? ""}` });
  });
  place();
}

export function reveal(item) {
  const names = item.path ?? (item.kind === "link" ? item.ends : [item.switch ?? item.name]);
  camera.reveal(names.map((name) => points.get(name)).filter(Boolean));
}

export function onPick(picked) {
  svg.onclick = (event) => camera.wasDragged || picked(itemAt(event));
}

const itemAt = (event) => network.byId.get(event.target.closest(".link, .switch")?.item);
const shareOf = (link, way) => share(scene.load(2 * link.index + way), link.capacity[way]);
const distance = (a, b) => Math.hypot(a[0] - b[0], a[1] - b[1]);
const at = (name) => points.get(name).map((value) => value * camera.zoom);
const between = (a, b, part) => [a[0] + (b[0] - a[0]) * part, a[1] + (b[1] - a[1]) * part];
const line = (...corners) => `M${corners.map(([x, y]) => `${x.toFixed(1)} ${y.toFixed(1)}`).join("L")}`;
const radius = () => Math.max(2.5, Math.min(9, (spacing * camera.zoom) / 11));

function aside(point, from, to, pixels) {
  const part = pixels / (distance(from, to) || 1);
  return [point[0] - (to[1] - from[1]) * part, point[1] + (to[0] - from[0]) * part];
}

// A link's corners, from its first end. Parallel links fan out, then run side by side.
function course(link) {
  const [a, b] = link.ends.map(at);
  const { bundle } = link;
  const gap = Math.max(5, Math.min(38, distance(a, b) / 6, 140 / bundle.length));
  const pixels = (bundle.indexOf(link) - (bundle.length - 1) / 2) * gap * (link.ends[0] === bundle[0].ends[0] ? 1 : -1);
  return [a, ...[0.2, 0.5, 0.8].map((part) => aside(between(a, b, part), a, b, pixels)), b];
}

// While a large map is being zoomed it is only scaled, and drawn properly once that pauses.
function follow() {
  frame = null;
  if (linkShapes.length < MANY_LINKS || !placed.zoom || placed.zoom === camera.zoom) return place();
  set(world, { transform: `translate(${camera.x} ${camera.y}) scale(${camera.zoom / placed.zoom})` });
  clearTimeout(settling);
  settling = setTimeout(place, 150);
}

function place() {
  if (!scene) return;
  set(world, { transform: `translate(${camera.x.toFixed(1)} ${camera.y.toFixed(1)})` });
  if (placed.zoom !== camera.zoom) {
    svg.style.setProperty("--weight", Math.max(0.55, radius() / 7).toFixed(1));
    linkShapes.forEach((shapes, i) => {
      const corners = (shapes.corners = course(network.links[i]));
      set(shapes.target, { d: line(...corners) });
      set(shapes.halves[0], { d: line(...corners.slice(0, 3)) });
      set(shapes.halves[1], { d: line(...corners.slice(2)) });
    });
    switchShapes.forEach((g, i) => {
      const [x, y] = at(network.switches[i].name);
      set(g, { transform: `translate(${x.toFixed(1)} ${y.toFixed(1)})` });
      set(g.firstChild, { r: radius().toFixed(1) });
    });
  }
  if (linkShapes.length && (placed.zoom !== camera.zoom || placed.scene !== scene)) trace();
  placed = { zoom: camera.zoom, scene };
  label();
}

// A route runs on the right of its links, with an arrow on each. A circuit has one each way.
function trace() {
  layers.routes.replaceChildren();
  const beside = new Map();
  for (const { age, hue = "", steps, twoWay } of scene.routes) {
    const [lines, arrows] = [[], []];
    for (const { link, arc } of steps) {
      const forward = linkShapes[link.index].corners;
      const corners = arc & 1 ? forward.toReversed() : forward;
      const [a, b] = [corners[0], corners[4]];
      const lane = beside.get(arc) ?? 0;
      beside.set(arc, lane + 1);
      const shifted = corners.map((corner) => aside(corner, a, b, radius() / 2 + 3.5 + 5 * lane));
      lines.push(line(...shifted));
      for (const [tip, tail] of twoWay ? [[3, 2], [1, 2]] : [[3, 2]]) {
        const [from, to] = [shifted[tail], shifted[tip]];
        const base = between(to, from, 9 / (distance(from, to) || 1));
        if (distance(a, b) > 30) arrows.push(`${line(aside(base, from, to, 4.5), to, aside(base, from, to, -4.5))}Z`);
      }
    }
    const g = shape("g", layers.routes, { class: `route ${age} ${hue}` });
    shape("path", g, { d: lines.join("") });
    shape("path", g, { d: arrows.join(""), class: "arrows" });
  }
  switchShapes.forEach((g, i) => {
    if (!g.classList.contains("waypoint")) return;
    const [[x, y], r] = [at(network.switches[i].name), radius() * 1.4 + 6];
    shape("path", layers.routes, { class: "diamond", d: `${line([x - r, y], [x, y - r], [x + r, y], [x, y + r])}Z` });
  });
}

// Everything that might be written, the most needed first: {text, kind, spots, rank}.
function captions() {
  const room = spacing * camera.zoom;
  const fewFaults = network.links.filter(isFaulty).length <= 10;
  const found = [];
  linkShapes.forEach(({ corners }, i) => {
    const link = network.links[i];
    const [length, marked] = [distance(corners[0], corners[4]), scene.marks.has(link.id)];
    const add = (rank, kind, text, ...spots) => found.push({ rank, kind, text, spots: () => spots });
    if (isFaulty(link)) return add(0, "pill alarm", room > 45 || fewFaults ? `✕ ${link.state}` : "✕", corners[2]);
    if (link.loss > 0 && !scene.isDrained(link)) add(0, "pill alarm", `loses ${percent(link.loss)}`, corners[2]);
    if (scene.isDrained(link)) return add(2, "pill", "drained", corners[2]);
    if (link.name && length > 130) add(5, "link-name", shorten(link.name), corners[2]);
    for (const way of [0, 1]) {
      const used = shareOf(link, way);
      const hot = level(used) >= HOT;
      if (!used || !(marked || (hot ? room > 45 : length > 110 && room > 100))) continue;
      const along = (part) => between(corners[1 + 2 * way], corners[2], part);
      add(hot ? 3 - Math.min(used, 2) / 2 : 6, `pill level${level(used)}`, percent(used), along(0.25), along(-0.1), along(0.6));
    }
  });
  switchShapes.forEach((g, i) => {
    const { name, id, connected } = network.switches[i];
    const rank = scene.marks.has(id) ? 1 : !connected ? 3.5 : 4 + 1 / (2 + network.steps.get(name).size);
    if (rank > 1 && room < 30) return;
    const [x, y] = at(name);
    const gap = radius() + (g.classList.contains("waypoint") ? 9 : 3);
    const spots = (width) => [[x, y - gap - 8], [x, y + gap + 8], [x + gap + width / 2, y], [x - gap - width / 2, y],
      ...[-1, 1].flatMap((up) => [-1, 1].map((side) => [x + (side * width) / 2, y + up * (gap + 6)]))];
    found.push({ rank, kind: rank === 1 ? "name strong" : "name", text: shorten(name), spots });
    if (scene.ends.has(name)) found.push({ rank: 1.5, kind: "pill end", text: shorten(scene.ends.get(name)), spots });
  });
  return found.sort((a, b) => a.rank - b.rank);
}

const shorten = (name) => ([...name].length > LONGEST_NAME ? `${[...name].slice(0, LONGEST_NAME - 1).join("")}…` : name);

// Each caption in view takes the first of its spots that is free, or is left out.
function label() {
  placed.captions ??= captions();
  const [width, height] = camera.size;
  const grid = new Map();
  const cells = ([x, y], across, down) => {
    const found = [];
    for (let i = Math.floor((x - across / 2) / CELL); i <= (x + across / 2) / CELL; i++) {
      for (let j = Math.floor((y - down / 2) / CELL); j <= (y + down / 2) / CELL; j++) {
        found.push(grid.get(i * 65536 + j) ?? grid.set(i * 65536 + j, []).get(i * 65536 + j));
      }
    }
    return found;
  };
  const take = (spot, across, down) => cells(spot, across, down).forEach((cell) => cell.push([...spot, across, down]));
  const isFree = ([x, y], across, down) => !cells([x, y], across, down).some((cell) =>
    cell.some((box) => 2 * Math.abs(x - box[0]) < across + box[2] && 2 * Math.abs(y - box[1]) < down + box[3]));
  const inView = ([x, y]) => x + camera.x > -60 && x + camera.x < width + 60 && y + camera.y > -20 && y + camera.y < height + 20;
  const old = [...layers.labels.children];
  const switches = [...points.keys()].map(at).filter(inView);
  for (const { text, kind, spots, rank } of placed.captions) {
    // Only what is marked, failed or hot may cover a switch.
    if (rank > 3) for (const spot of switches.splice(0)) take(spot, 2 * radius(), 2 * radius());
    if (!widths.has(text)) widths.set(text, ruler.measureText(text).width + 8);
    const across = widths.get(text);
    const usable = spots(across).filter((spot) => inView(spot) && (rank === 0 || isFree(spot, across, 15)));
    const spot = usable.find(([x]) => x + camera.x > across / 2 && x + camera.x < width - across / 2) ?? usable[0];
    if (!spot) continue;
    take(spot, across, 15);
    const g = old.shift() ?? shape("g", layers.labels);
    const [box, words] = g.firstChild ? g.children : [shape("rect", g, { y: "-8", height: "16", rx: "8" }), shape("text", g)];
    set(g, { class: kind, transform: `translate(${spot[0].toFixed(1)} ${spot[1].toFixed(1)})` });
    set(box, { x: (-across / 2).toFixed(1), width: across.toFixed(1) });
    if (words.textContent !== text) words.textContent = text;
  }
  for (const g of old) g.remove();
}

// A tooltip is written when it is needed, so that a refresh does not rewrite a thousand of them.
svg.onpointerover = (event) => {
  const item = itemAt(event);
  if (!item) return;
  const g = event.target.closest("g");
  const ways = item.kind === "link" ? [0, 1] : [];
  const loads = ways.map((way) => `from ${item.ends[way]}: ${number(scene.load(2 * item.index + way))} of ${number(item.capacity[way])} Mbit/s`);
  (g.querySelector("title") ?? shape("title", g)).textContent = [`${item.label}: ${item.state}`, ...loads].join("\n");
};
$("closer").onclick = () => camera.scale(1.5);
$("farther").onclick = () => camera.scale(1 / 1.5);
$("fit").onclick = () => camera.fit();
