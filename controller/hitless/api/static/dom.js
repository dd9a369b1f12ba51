// Making and updating elements. Nothing here parses markup, so names always stay text.

export const $ = (id) => document.getElementById(id);

const present = (children) => children.flat(Infinity).filter((child) => child || child === 0);

// `name` may end in classes, as in "p.dim". A `key` tells an element from its siblings in `show`.
export function make(name, properties = {}, ...children) {
  const [tag, ...classes] = name.split(".");
  const element = Object.assign(document.createElement(tag), properties);
  element.classList.add(...classes.filter(Boolean));
  element.append(...present(children));
  return element;
}

export const button = (label, onclick, properties = {}) =>
  make("button", { key: label, onclick, ...properties }, label);

export const mention = (label, onclick) => button(label, onclick, { className: "mention" });

export const badge = (state) => make(`span.badge.${state}`, {}, state.replace("_", " "));

export function say(id, text) {
  if ($(id).textContent !== text) $(id).textContent = text;
  $(id).hidden = !text;
}

// Give a part these children. Elements that it has already are edited and not replaced, so that
// a refresh takes away neither the focus, nor selected text, nor a click that has begun.
export function show(part, ...children) {
  const focused = document.activeElement;
  reconcile(part, [...make("div", {}, children).childNodes]);
  if (document.activeElement === focused) return;
  (focused.isConnected ? focused : part.closest("[tabindex]"))?.focus({ preventScroll: true });
}

function reconcile(parent, fresh) {
  const old = [...parent.childNodes];
  const keyed = new Map(old.map((node) => [node.key, node]));
  const others = old.filter((node) => node.key === undefined);
  const wanted = fresh.map((node) => {
    const twin = node.key === undefined ? others.shift() : keyed.get(node.key);
    keyed.delete(node.key);
    return twin?.nodeName === node.nodeName ? edit(twin, node) : node;
  });
  const kept = new Set(wanted);
  for (const node of old) if (!kept.has(node)) node.remove();
  let next = parent.firstChild;
  for (const node of wanted) {
    if (node === next) next = next.nextSibling;
    else parent.insertBefore(node, next);
  }
}

function edit(node, like) {
  if (node.nodeType === Node.TEXT_NODE) {
    if (node.data !== like.data) node.data = like.data;
    return node;
  }
  for (const name of node.getAttributeNames()) if (!like.hasAttribute(name)) node.removeAttribute(name);
  for (const { name, value } of like.attributes) {
    if (node.getAttribute(name) === value) continue;
    if (name === "style") node.style.cssText = value; // The page's policy forbids the attribute.
    else node.setAttribute(name, value);
  }
  node.onclick = like.onclick;
  reconcile(node, [...like.childNodes]);
  return node;
}
