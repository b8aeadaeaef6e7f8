// Draws the driver's page: the state of the charge, the site's guess, the planned times, and any offer of another site.
import { bar, byId, html, pill, setChildren, svg } from "./dom.js";
import { clock, kilo, length, money, roughClock, say, texts } from "./words.js";

const LEAST_POWER_W = 100;
const LEAST_SHORT_WH = 200;
const LEAST_CHART_MS = 12 * 3_600_000;
const UNUSABLE = ["stopped", "faulted", "out_of_service", "offline"];

const line = (text, tone = "") => html("p", { class: tone }, text);
const row = (...cells) => html("p", { class: "row" }, ...cells.map((cell) => html("span", {}, cell)));

function reason(view) {
  const why = view.why === "price" && view.expects_sun ? "sun" : view.why;
  return (view.state === "charging" && texts.whySlow[why]) || texts.why[why];
}

// For a device without a request: what its charger is doing, and what the driver can do about it.
function stateAndHint(view) {
  const hasAlarm = view.why === "fault" && !["faulted", "offline"].includes(view.connector_state);
  if (hasAlarm) return [view.power_w < LEAST_POWER_W ? say("unavailable") : say("charging", { kw: kilo(view.power_w) }), texts.why.fault];
  const isTrue = view.state !== "unavailable" || UNUSABLE.includes(view.connector_state);
  if (isTrue && texts.connector[view.connector_state]) return [texts.connector[view.connector_state], texts.connectorHint[view.connector_state]];
  return [say(view.state), view.state === "idle" && say(view.needs_card ? "idleCardHint" : view.is_charger ? "idleHint" : "idleDeviceHint")];
}

function stateWords(view) {
  if (view.state === "finished") return say("finished");
  if (view.connector_state === "full") return texts.connector.full;
  if (view.power_w >= LEAST_POWER_W || view.state !== "charging") return say(view.state, { kw: kilo(view.power_w) });
  return say(view.why === "fault" ? "notCharging" : "offered");
}

export function drawStatus(view) {
  if (!view.request) {
    const [state, hint] = stateAndHint(view);
    const parts = [html("h2", {}, state), hint && line(hint, "muted"), view.error && line(say("chargerError", { error: view.error }))];
    return setChildren(byId("status"), ...parts.filter(Boolean));
  }
  const [isOpen, state, isFull] = [view.state !== "finished", stateWords(view), view.connector_state === "full"];
  const isKnown = isOpen && !isFull && view.ready_ms !== null;
  const isShort = view.shortfall_wh >= LEAST_SHORT_WH && view.due_ms > 0;
  const why = view.why === "fault" ? texts.why.fault : isOpen && (isFull ? texts.connectorHint.full : reason(view));
  const amounts = { done: kilo(view.delivered_wh ?? 0), wanted: kilo(view.energy_wh) };
  const cost = view.cost ?? view.cost_so_far;
  const sum = cost === null ? "" : money(cost, view.currency);
  const parts = [
    isKnown && html("p", {}, pill(state, view.state)),
    html("h2", {}, isKnown ? say(isShort ? "readyLate" : "readyBy", { time: clock(view.ready_ms) }) : state),
    why && line(why),
    isOpen && !isKnown && !isFull && view.why !== "fault" && line(say(view.energy_wh ? "readyNotInSight" : "readyUnknown"), "muted"),
    view.energy_wh && bar(view.delivered_wh / view.energy_wh, "good"),
    row(say(view.energy_wh ? "progress" : "delivered", amounts), view.due_ms === null ? "" : say("due", { time: clock(view.due_ms) })),
    isShort && line(say("short", { kwh: kilo(view.shortfall_wh) }), "toned warn"),
    cost !== null && row(say(view.cost === null ? "costSoFar" : isOpen ? "cost" : "finalCost"), html("b", { id: "cost" }, view.cost_at_most === null ? sum : say("about", { cost: sum }))),
    view.cost_at_most !== null && line(say("atMost", { cost: money(view.cost_at_most, view.currency) }), "muted"),
    cost !== null && view.shares_demand_charge && line(say("demandShare"), "muted"),
  ];
  setChildren(byId("status"), ...parts.filter(Boolean));
}

export function drawGuess({ guess }) {
  byId("guess").hidden = !guess;
  if (!guess) return;
  const values = { time: roughClock(guess.leaves_ms), kwh: Math.max(1, Math.round(guess.energy_wh / 1000)) };
  const assumption = say(`${guess.is_habit ? "habit" : "usual"}${guess.energy_wh === null ? "Time" : ""}`, values);
  setChildren(byId("guess-words"), html("p", {}, html("b", {}, assumption)), line(texts.effect[guess.effect]));
  byId("guess-now").hidden = guess.effect === "none";
}

export function drawMove({ offer, moving_to: movingTo }) {
  byId("move").hidden = !(offer || movingTo);
  byId("accept").hidden = !offer;
  if (movingTo) setChildren(byId("move-words"), html("h2", {}, say("moving", { site: movingTo })), line(say("movingHint")));
  if (!offer) return;
  const values = { site: offer.to, gain: length(offer.gain_ms), travel: length(offer.travel_ms), free: offer.free_chargers };
  setChildren(byId("move-words"), html("h2", {}, say("offer", values)), line(say("offerHint", values), "muted"));
  setChildren(byId("accept"), say("accept", values));
}

function priceChart(view) {
  const endMs = Math.max(LEAST_CHART_MS, view.due_ms, view.charging_ms.at(-1)[1]);
  const prices = view.price_per_kwh.slice(0, Math.ceil((endMs - view.first_ms) / view.slot_ms));
  const [low, high] = [Math.min(0, ...prices), Math.max(...prices)];
  if (!prices.some((price) => price !== prices[0])) return [];
  const bars = prices.map((price, slot) => {
    const [height, lateMs] = [4 + (96 * (price - low)) / (high - low), view.first_ms + (slot + 0.999) * view.slot_ms];
    const isCharging = view.charging_ms.some(([from, to]) => from <= lateMs && lateMs < to);
    return svg("rect", { class: isCharging ? "charging" : "idle", x: slot, width: 0.8, y: 100 - height, height });
  });
  const frame = { viewBox: `0 0 ${prices.length} 100`, preserveAspectRatio: "none", role: "img", "aria-label": say("priceChart") };
  const ends = row(clock(0), clock(view.first_ms + prices.length * view.slot_ms));
  ends.classList.add("muted");
  return [svg("svg", frame, ...bars), ends, line(say("priceLegend"), "muted")];
}

// Without a stated amount or time, the end of the charge is a guess. The plan is then shown only if it has a wait.
export function drawPlan(view) {
  const isStated = view.energy_wh || view.due_ms !== null;
  byId("plan").hidden = !view.charging_ms.some(([from]) => isStated || from > 0);
  if (byId("plan").hidden) return;
  const spans = view.charging_ms.map(([from, to], index, all) => {
    const endsTheCharge = index === all.length - 1 && from < view.ready_ms && Math.abs(to - view.ready_ms) < view.slot_ms;
    return html("li", {}, say(from ? "span" : "spanFromNow", { from: clock(from), to: clock(endsTheCharge ? view.ready_ms : to) }));
  });
  setChildren(byId("plan"), html("h2", {}, say("plan")), html("ul", {}, ...spans), ...priceChart(view));
}
