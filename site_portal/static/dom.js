// Building and updating elements. Text is only ever set as text, never parsed as markup.

export const byId = (id) => document.getElementById(id);

function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) node.addEventListener(name.slice(2), value);
    else node.setAttribute(name, value);
  }
  node.append(...children);
  return node;
}

export const html = (tag, attributes = {}, ...children) => fill(document.createElement(tag), attributes, children);

export const svg = (tag, attributes = {}, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

export const setAttributes = (node, attributes) => fill(node, attributes, []);

// The parts of a sentence, with each `gridhop ...` command in it set as code.
export const withCommands = (text) => text.split(/`(gridhop [^`]+)`/).map((part, index) => (index % 2 ? html("code", {}, part) : part));

export const pill = (text, tone) => html("span", { class: `pill ${tone}` }, text);

export function bar(share, tone) {
  const level = html("i");
  level.style.width = `${Math.max(0, Math.min(1, share)) * 100}%`;
  return html("div", { class: `bar ${tone}` }, level);
}

// Leaves unchanged content alone, so that selections survive and screen readers do not repeat it.
export function setChildren(parent, ...children) {
  const draft = parent.cloneNode(false);
  draft.append(...children);
  if (!draft.isEqualNode(parent)) parent.replaceChildren(...draft.childNodes);
}

// Keeps one element for each item's id, so that a button stays put while it is being pressed.
// `create` returns an element with an `update(item)` method.
export function syncList(parent, items, create) {
  const existing = new Map([...parent.children].map((node) => [node.dataset.id, node]));
  const wanted = new Set(items.map((item) => item.id));
  for (const [id, node] of existing) if (!wanted.has(id)) node.remove();
  items.forEach((item, index) => {
    const node = existing.get(item.id) ?? setAttributes(create(item), { "data-id": item.id });
    node.update(item);
    if (parent.children[index] !== node) parent.insertBefore(node, parent.children[index] ?? null);
  });
}

export const kilo = (value) =>
  (value / 1000).toLocaleString("en", { maximumFractionDigits: Math.abs(value) < 99_950 ? 1 : 0 });

export function duration(ms) {
  const minutes = Math.round(Math.abs(ms) / 60_000);
  if (minutes >= 48 * 60) return `${Math.round(minutes / 1440)} days`;
  return minutes >= 60 ? `${Math.floor(minutes / 60)} h ${String(minutes % 60).padStart(2, "0")}` : `${minutes} min`;
}
