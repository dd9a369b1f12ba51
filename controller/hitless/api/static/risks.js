// What any one failure would do, over the whole network.

import { $, make, mention, show } from "./dom.js";
import { find, network, service, services } from "./network.js";
import { getSlowly } from "./rest.js";
import { list, select, view } from "./view.js";
import { capital, count, number, time } from "./words.js";

const NAMED = 3;
const CHEAP = 5000; // links times flows, up to which the page asks without being told to

let known = null; // {basis, at} with {answer} or {trouble}
let isAsking = false;

async function check(basis) {
  isAsking = true;
  const found = await getSlowly("v1/failures").then((answer) => ({ answer }), (error) => ({ trouble: error.message }));
  known = { ...found, basis, at: Date.now() };
  isAsking = false;
  view.draw();
}

// What the answer rests on. When this changes, the answer is out of date.
const presentBasis = () => JSON.stringify([
  network.links.map((link) => [link.load, link.capacity, link.state, link.drained]),
  network.switches.map((item) => [item.connected, item.drained]),
  services().reduce((sum, item) => sum + item.exposed.length + (item.protection === "full" ? 0.5 : 0), services().length),
]);

function protectionText() {
  const all = services();
  const full = all.filter((item) => item.protection === "full").length;
  if (full === all.length) return "Every flow rides out the failure of any one link, on a bypass.";
  if (!all.some((item) => item.protection)) return "No flow is protected. One on a failed link is down until it is moved.";
  return `${number(full)} of ${count(all.length, "flow")} would ride out the failure of any one link.`;
}

// `failures` are pairs of a link or switch, and the number of flows that its failure would strand.
function worst(noun, failures) {
  const bad = failures.filter(([item, stranded]) => item && stranded).sort((a, b) => b[1] - a[1]);
  if (!bad.length) return null;
  const named = (item, stranded) => make("span.unbroken", {}, mention(item.label, () => select(item)), ` (${number(stranded)})`);
  const ids = new Set(bad.map(([item]) => item.id));
  const listAll = () => list(noun === "link" ? "links" : "switches", "would leave flows with no path", ({ id }) => ids.has(id));
  return make("li", {}, `${count(bad.length, noun)} would leave flows with no path: `,
    bad.slice(0, NAMED).map(([item, stranded], i) => [i > 0 && ", ", named(item, stranded)]),
    bad.length > NAMED && [" and ", mention(`${number(bad.length - NAMED)} more`, listAll)], ".");
}

function findings({ links, switches }) {
  const linkOf = ({ link, name }) => network.byId.get(`link ${JSON.stringify(name ?? link)}`);
  // A flow that starts or ends at a failed switch is lost whatever is done, so it is not counted.
  const passing = (failure) => failure.stranded.filter((name) => service(name)?.path.slice(1, -1).includes(failure.switch));
  const lines = [
    worst("link", links.map((failure) => [linkOf(failure), failure.stranded.length])),
    worst("switch", switches.map((failure) => [find("switch", failure.switch), passing(failure).length])),
  ];
  return lines.some(Boolean) ? make("ul", {}, lines) : make("p", {}, "Whichever link or switch fails, the flows through it have other paths with room.");
}

export function drawRisks() {
  $("risks").hidden = !services().length;
  if (!services().length) return;
  const basis = presentBasis();
  const isCheap = network.links.length * services().length <= CHEAP;
  const isStale = known?.basis !== basis;
  const isMoving = network.reroutes.some((reroute) => reroute.state === "running");
  if (isCheap && isStale && !isAsking && !isMoving) check(basis);
  const byHand = () => {
    check(basis);
    view.draw();
  };
  const offer = isAsking ? make("span.dim", {}, "Checking…") : mention(known ? "Check again" : "Check every link and switch", byHand);
  show($("risks"),
    make("h2", {}, "If something fails"),
    make("p", {}, protectionText()),
    known?.answer && findings(known.answer),
    known?.trouble && make("p.notice", {}, capital(known.trouble)),
    (known?.trouble || (isStale && !isCheap)) && make("p", {}, known?.answer && make("span.dim", {}, `The network has changed since ${time(known.at)}. `), offer));
}
