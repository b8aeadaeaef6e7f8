// Modal dialogs and short notices (toasts).
import { byId, html } from "./dom.js";

// Shows a form. Each field is an input's attributes with a `label`. Each action is [label, run]; the first is the default.
// `run` gets the fields' values; if it throws, the dialog stays open with the message. Resolves to whether an action succeeded.
export const ask = (title, note, fields, actions) => show(title, note, fields, actions, "form");

// Shows a list of actions, as `ask` does, of which none is the default.
export const choose = (title, note, actions) => show(title, note, [], actions, "menu");

function show(title, note, fields, actions, kind) {
  const error = html("p", { class: "toned bad", role: "alert" });
  const inputs = fields.map(({ label, ...attributes }) => html("label", {}, label, html("input", attributes)));
  const buttons = actions.map(([label], index) =>
    html("button", index || kind === "menu" ? { value: index, formnovalidate: "" } : { value: 0, class: "primary" }, label));
  const close = html("button", { type: "button", onclick: () => dialog.close() }, "Close");
  const form = html("form", {}, html("h2", {}, title), html("p", { class: "muted" }, note), ...inputs, error,
    html("footer", {}, ...buttons, close));
  const dialog = html("dialog", { class: kind }, form);
  form.addEventListener("submit", async (event) => {
    event.preventDefault();
    buttons.forEach((button) => (button.disabled = true));
    try {
      await actions[event.submitter?.value ?? 0][1](Object.fromEntries(new FormData(form)));
      dialog.close("done");
    } catch (failure) {
      error.textContent = failure.message;
    }
    buttons.forEach((button) => (button.disabled = false));
  });
  document.body.append(dialog);
  dialog.showModal();
  return new Promise((resolve) =>
    dialog.addEventListener("close", () => {
      dialog.remove();
      resolve(dialog.returnValue === "done");
    }));
}

let toastTimer;

export function toast(text) {
  Object.assign(byId("toast"), { textContent: text, hidden: false });
  clearTimeout(toastTimer);
  toastTimer = setTimeout(() => (byId("toast").hidden = true), Math.max(5000, 80 * text.length));
}
