// Steps through the panels of a picture that Hitless drew, and focuses on a flow or a link.
"use strict";

class Viewer {
  constructor(root) {
    this.root = root;
    this.step = 0;
    const all = (selector) => [...root.querySelectorAll(selector)];
    this.all = all;

    const controls = Viewer.make("div", { className: "controls" });
    this.buttons = all(".caption").map((caption, step) =>
      Viewer.make("button", { textContent: caption.dataset.title, onclick: () => this.show(step) }),
    );
    if (this.buttons.length > 1) controls.append(...this.buttons);
    const flows = [...new Set(all(".route").map((route) => route.dataset.flow))];
    const links = [...root.querySelector(".sheet").querySelectorAll(".link")];
    this.flowChoice = this.choice("flow", flows.map((name) => [name, name]));
    this.linkChoice = this.choice("link", links.map(({ dataset: d }) => [d.link, `${d.a} – ${d.b}${d.name ? ` (${d.name})` : ""}`]));
    controls.append(this.flowChoice, this.linkChoice);
    this.note = Viewer.make("p", { className: "focus-note" });
    root.prepend(controls);
    root.append(this.note);

    const stage = root.querySelector(".stage");
    stage.classList.toggle("small", links.length <= 12);
    stage.onclick = (event) => {
      const link = event.target.closest(".link")?.dataset.link;
      if (link) this.focus("link", this.linkChoice.value === link ? "" : link);
    };
    controls.onkeydown = (event) => {
      const move = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
      if (!move || event.target.tagName !== "BUTTON") return;
      this.show(this.step + move);
      this.buttons[this.step].focus();
    };
    this.show(0);
  }

  static make(name, properties, ...children) {
    const element = Object.assign(document.createElement(name), properties);
    element.append(...children);
    return element;
  }

  choice(kind, options) {
    const select = Viewer.make("select", { ariaLabel: `Focus on a ${kind}` });
    select.append(new Option(`Focus on a ${kind}…`, ""));
    for (const [value, label] of options) select.append(new Option(label, value));
    select.onchange = () => this.focus(kind, select.value);
    return select;
  }

  show(step) {
    this.step = Math.max(0, Math.min(step, this.buttons.length - 1));
    for (const selector of [".caption", ".sheet"]) {
      this.all(selector).forEach((part, i) => part.classList.toggle("current", i === this.step));
    }
    this.buttons.forEach((button, i) => (button.ariaPressed = String(i === this.step)));
    this.focus(...(this.focused ?? ["flow", ""]));
  }

  focus(kind, value) {
    this.focused = [kind, value];
    this.flowChoice.value = kind === "flow" ? value : "";
    this.linkChoice.value = kind === "link" ? value : "";
    const linksOf = (route) => route.dataset.links.split(" ");
    const routes = this.all(".route").filter(
      (route) => value && (kind === "flow" ? route.dataset.flow === value : linksOf(route).includes(value)),
    );
    const links = new Set(kind === "flow" ? routes.flatMap(linksOf) : [value]);
    const parts = this.all(".link, .load").filter(({ dataset: d }) => links.has(d.link ?? d.of));
    for (const part of this.all(".focus")) part.classList.remove("focus");
    for (const part of [...routes, ...parts]) part.classList.add("focus");
    this.root.classList.toggle("focused", Boolean(value));
    // Large networks carry no load labels, so the loads of the links in focus are listed here.
    const lines = this.all(".current .link.focus title").map((t) => t.textContent.replace("\n", "; "));
    const names = [...new Set(routes.map((route) => route.dataset.flow))].join(", ");
    if (kind === "link" && value) lines.push(`Flows: ${names || "none"}`);
    this.note.textContent = lines.join("\n");
  }
}
