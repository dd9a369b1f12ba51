// The drains in force and the maintenance windows, with what can be done about each.

import { restore } from "./change.js";
import { $, badge, button, make, show } from "./dom.js";
import { network, servicesOf } from "./network.js";
import { call } from "./rest.js";
import { moment, wallTime, zone } from "./times.js";
import { act, view } from "./view.js";
import { capital, count, drainText, minute } from "./words.js";

const SLACK = 5000; // ms by which the controller's clock may be ahead

let asking = null; // {id, question, trouble} while an action waits for its second click

function ask(id, label, question) {
  return button(`${label}…`, act(() => (asking = { id, question })));
}

// A question is {text, field, answer, send}. Nothing is sent before its `answer` is pressed.
// Its `doubt` may return another question, which is then asked instead.
function pending(id) {
  if (asking?.id !== id) return null;
  const asked = asking;
  const { text, field, answer, send } = asked.question;
  const go = async () => {
    try {
      const further = asked.question.doubt?.();
      if (!further) await send();
      if (asking === asked) asking = further ? { id, question: further } : null;
    } catch (error) {
      asked.trouble = error.message;
    }
    view.draw();
    view.refresh();
  };
  return make("div.notice", { key: answer },
    make("p", {}, text),
    make("div.row", {}, field?.(), button(answer, go, { className: "primary" }), button("Not now", act(() => (asking = null)))),
    asked.trouble && make("p", { role: "alert" }, capital(asked.trouble)));
}

function drainEntry(drain) {
  const lift = {
    text: `New flows may use it again. The ${count(servicesOf(drain.moved).size, "flow")} that it moved will not go back.`,
    answer: "Lift the drain",
    send: () => call("DELETE", `v1/drains/${drain.id}`),
  };
  return make("article", { key: drain.id },
    make("div.row", {},
      make("span.grow", {}, drainText(drain)),
      button("Restore…", () => restore(drain), { title: "Lift it, and send its flows back" }),
      ask(drain.id, "Lift", lift)),
    pending(drain.id));
}

function windowEntry(window) {
  const { id, state, start, end, note, warning } = window;
  const path = `v1/windows/${id}`;
  const extend = {
    text: `The new end, in ${zone()}:`,
    field: () => make("input", { id: "new-end", type: "datetime-local", value: wallTime(end), ariaLabel: "New end" }),
    answer: "Set the end",
    doubt: () => Date.parse(moment($("new-end").value, "end")) <= Date.now() + SLACK && state !== "booked" &&
      { ...finish, text: `That time is past, so the window would end now. ${finish.text}` },
    send: () => call("PATCH", path, { end: moment($("new-end").value, "end") }),
  };
  const finish = {
    text: "Its flows return once the links are healthy.",
    answer: "End the window",
    // The window's start is past by any clock, and an end in the past means now.
    send: () => call("PATCH", path, { end: new Date(Math.min(Date.parse(start), Date.now())).toISOString() }),
  };
  const cancel = { text: "Any flows that it has moved return.", answer: "Cancel the window", send: () => call("DELETE", path) };
  return make("article", { key: id },
    make("div", {}, make("b", {}, drainText(window)), " ", badge(state)),
    make("div.dim", {}, `${minute(start)} to ${minute(end)}, booked by ${window.actor}`),
    note && make("div.note", {}, note),
    window.may_begin && make("p.go", {}, "The work may begin."),
    warning && make("p.notice", {}, capital(warning)),
    state !== "returning" && make("div.row", { key: "actions" },
      ask(id, "Change the end", extend),
      state === "ready" ? ask(id, "End now", finish) : ask(id, "Cancel", cancel)),
    pending(id));
}

export function drawDrains() {
  const { windows } = network;
  const drains = network.drains.filter(({ id }) => !windows.some((window) => window.drain === id));
  $("drains").hidden = !drains.length;
  show($("drains"), make("h2", {}, "Drained"), drains.map(drainEntry));
  $("windows").hidden = !windows.length;
  show($("windows"), make("h2", {}, "Maintenance windows"), windows.map(windowEntry));
}
