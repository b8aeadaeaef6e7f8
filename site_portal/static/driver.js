// The driver's page: shows one device, and sends the driver's choices. The signed URL is the only credential.
import { toast } from "./dialogs.js";
import { byId, html, setChildren } from "./dom.js";
import { drawGuess, drawMove, drawPlan, drawStatus } from "./driver-status.js";
import { TEXTS } from "./texts.js";
import { clock, kilo, language, say } from "./words.js";

const POLL_MS = 1500;
const AMOUNTS_KWH = [10, 20, 40, 60];
const DEVICE_AMOUNTS_KWH = [2, 5, 10, 20];
const KM_PER_KWH = 5.5;
const TIMES = [{ in_minutes: 120 }, { in_minutes: 240 }, { by: "17:00" }, { by: "07:00" }];
const zone = Intl.DateTimeFormat().resolvedOptions().timeZone;
const FAILURES = { 404: "invalid", 409: "outdated", 429: "tooFast" };

let view = null;
let chosen = {};
let timer;
let isOptingOut = false;

async function call(path, body) {
  const options = body ? { method: "POST", body: JSON.stringify(body) } : {};
  const response = await fetch(`${location.pathname}/${path}`, { ...options, signal: AbortSignal.timeout(15_000) });
  if (!response.ok) throw Object.assign(new Error(), { text: FAILURES[response.status] });
  return response;
}

async function act(path, body) {
  try {
    await call(path, { request: view.request, ...body });
    toast(say("saved"));
  } catch (failure) {
    toast(say(failure.text ?? "failed"));
    chosen = {};
  }
  await poll();
}

function send() {
  const wish = { energy_wh: chosen.energy_wh ?? view.energy_wh ?? undefined, ...chosen.time, zone: chosen.time?.by && zone };
  const remember = view.can_remember ? byId("remember").checked : undefined;
  return act("wish", { wish, remember });
}

// With no request yet, an amount is sent only once a time is chosen, or the device's default deadline would apply.
function choose(change) {
  Object.assign(chosen, change);
  drawChoices();
  if (chosen.time || view.request) send();
}

function msUntil({ in_minutes: minutes, by }) {
  if (minutes) return minutes * 60_000;
  const date = new Date();
  date.setHours(...by.split(":"), 0, 0);
  if (date <= Date.now()) date.setDate(date.getDate() + 1);
  return date - Date.now();
}

function choices(parent, options) {
  while (parent.children.length < options.length) parent.append(html("button"));
  options.forEach(({ label, hint, isChosen, disabled = false, change }, index) => {
    const button = Object.assign(parent.children[index], { disabled, onclick: () => choose(change) });
    button.setAttribute("aria-pressed", isChosen);
    setChildren(button, html("b", {}, label), html("small", {}, hint));
  });
}

function drawChoices() {
  byId("wish").hidden = !(view.request || (view.state === "idle" && !view.is_charger));
  choices(byId("amounts"), (view.is_charger ? AMOUNTS_KWH : DEVICE_AMOUNTS_KWH).map((kwh) => ({
    label: `${kilo(kwh * 1000)} kWh`,
    hint: view.is_charger ? say("km", { km: Math.round((kwh * KM_PER_KWH) / 10) * 10 }) : "",
    isChosen: kwh * 1000 === (chosen.energy_wh ?? view.energy_wh),
    disabled: kwh * 1000 <= view.delivered_wh,
    change: { energy_wh: kwh * 1000 },
  })));
  choices(byId("times"), TIMES.toSorted((a, b) => !b.by - !a.by || msUntil(a) - msUntil(b)).map((time) => ({
    label: time.by ? clock(msUntil(time)) : say("inHours", { hours: time.in_minutes / 60 }),
    hint: time.by ? say("inHours", { hours: Math.round(msUntil(time) / 3_600_000) }) : clock(msUntil(time)),
    isChosen: time === chosen.time,
    change: { time },
  })));
  byId("now").setAttribute("aria-pressed", chosen.time ? Boolean(chosen.time.now) : view.now);
  byId("remember-label").hidden = !view.can_remember;
  byId("opt").hidden = view.opted_out === null;
  if (!isOptingOut) byId("opt-out").checked = Boolean(view.opted_out);
}

async function poll() {
  clearTimeout(timer);
  let problem = "";
  try {
    const before = view;
    view = await (await call("state")).json();
    if (view.request !== before?.request) {
      if (before?.request) chosen = {};
      byId("remember").checked = Boolean(view.remembered);
    }
    setChildren(byId("name"), (document.title = view.name));
    for (const draw of [drawStatus, drawGuess, drawMove, drawPlan, drawChoices]) draw(view);
  } catch (failure) {
    problem = failure.text ?? "offline";
  }
  Object.assign(byId("problem"), { hidden: !problem, textContent: problem && say(problem) });
  if (problem === "invalid") return document.querySelectorAll("section").forEach((section) => section.remove());
  clearTimeout(timer);
  timer = setTimeout(poll, document.hidden ? 20 * POLL_MS : POLL_MS);
}

document.documentElement.lang = language;
document.querySelectorAll("[data-text]").forEach((node) => (node.textContent = say(node.dataset.text)));
setChildren(byId("status"), say("loading"));
setChildren(byId("languages"), ...Object.keys(TEXTS).filter((code) => code !== language).map((code) =>
  html("a", { href: `?lang=${code}`, lang: code }, TEXTS[code].language)));
for (const id of ["now", "guess-now"]) byId(id).addEventListener("click", () => choose({ time: { now: true } }));
byId("opt-out").addEventListener("change", async ({ target }) => {
  isOptingOut = true;
  await act("opt-out", { opted_out: target.checked });
  isOptingOut = false;
  drawChoices();
});
byId("remember").addEventListener("change", () => (chosen.time || !byId("remember").checked) && send());
byId("accept").addEventListener("click", () => act("move", { to: view.offer.to }));
byId("other").addEventListener("submit", (event) => {
  event.preventDefault();
  const { kwh, by } = Object.fromEntries(new FormData(event.target));
  Object.assign(chosen, kwh && { energy_wh: Math.round(kwh * 1000) }, by && { time: { by } });
  if (kwh || by) send();
});
document.addEventListener("visibilitychange", () => document.hidden || !byId("status") || poll());
poll();
