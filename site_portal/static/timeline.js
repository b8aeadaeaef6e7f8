// The past and the plan on one time axis: power, the price below it, and a bar for each device.
import { byId, kilo, setChildren, svg } from "./dom.js";

const [PAST_HOURS, AHEAD_HOURS] = [12, 24];
const [POWER_LINES, PRICE_LINES] = [11, 3];

// Steps are { from, to, cap, other, load, sun, price }, with times in seconds.
function pastSteps(samples, nowS, stepS) {
  return samples.map((s, index) => ({
    from: s.at_s, to: Math.min(samples[index + 1]?.at_s ?? nowS, s.at_s + stepS),
    cap: s.cap_w, other: s.base_w, load: s.load_w, sun: s.surplus_w ?? 0, price: s.price_per_kwh,
  }));
}

function plannedSteps(plan, nowS) {
  return (plan?.load_w ?? []).map((load, slot) => ({
    from: Math.max(nowS, plan.from_s + slot * plan.slot_s), to: plan.from_s + (slot + 1) * plan.slot_s,
    cap: plan.cap_w[slot], other: Math.max(0, plan.other_w[slot]), load, sun: Math.max(0, -plan.other_w[slot]), price: plan.price_per_kwh[slot],
  }));
}

function roundUp(value) {
  const unit = 10 ** Math.floor(Math.log10(value));
  return [1, 1.2, 1.5, 2, 3, 4, 5, 6, 8, 10].find((factor) => factor * unit >= value) * unit;
}

// The SVG path of a stepped line, with gaps where data is missing. With `floor`, the area below the line.
function stepped(steps, x, y, floor) {
  const runs = [];
  steps.forEach((step, index) => (step.from - steps[index - 1]?.to < 0.01 ? runs.at(-1).push(step) : runs.push([step])));
  return runs.map((run) =>
    `M${x(run[0].from)} ${floor ?? y(run[0])}${run.map((step) => `V${y(step).toFixed(1)}H${x(step.to)}`).join("")}${floor ? `V${floor}Z` : ""}`).join("");
}

// When the site runs faster than real time, as in the demo, the axis counts hours from now.
function ticks(nowS, hourS, every) {
  const midnightS = hourS === 3600 ? new Date(nowS * 1000).setHours(0, 0, 0, 0) / 1000 : nowS;
  return Array.from({ length: 72 / every + 1 }, (_, index) => index * every - 24).map((hour) => {
    const atS = midnightS + hour * hourS;
    const clock = new Date(atS * 1000).toLocaleTimeString("en-GB", { hour: "2-digit", minute: "2-digit" });
    return [atS, hourS === 3600 ? clock : hour ? `${hour > 0 ? "+" : "−"}${Math.abs(hour)} h` : ""];
  });
}

export function drawTimeline({ now_s: nowS, site, plan, bars, more_bars: moreBars }, samples) {
  const chart = byId("timeline");
  const { width } = chart.getBoundingClientRect();
  const line = parseFloat(getComputedStyle(chart).fontSize) * 1.45;
  const [left, hourS] = [Math.min(8 * line, width / 4.2), 3600 / site.speed];
  const [fromS, toS] = [nowS - PAST_HOURS * hourS, nowS + AHEAD_HOURS * hourS];
  const x = (atS) => +(left + ((width - left) * (Math.min(toS, Math.max(fromS, atS)) - fromS)) / (toS - fromS)).toFixed(1);
  const shown = (steps) => steps.filter((step) => step.to > Math.max(step.from, fromS) && step.from < toS);
  const [past, ahead] = [shown(pastSteps(samples, nowS, Math.max(5, 150 / site.speed))), shown(plannedSteps(plan, nowS))];
  const steps = [...past, ...ahead];
  const priced = steps.filter((step) => typeof step.price === "number");

  const topW = roundUp(1.02 * Math.max(1000, site.cap_w, ...steps.map((step) => Math.max(step.cap, step.other + step.load, step.sun))));
  const floor = (1.5 + POWER_LINES) * line;
  const yOfWatts = (watts) => floor - (POWER_LINES * line * watts) / topW;
  const [low, high] = [Math.min(0, ...priced.map((step) => step.price)), Math.max(0.01, ...priced.map((step) => step.price))];
  const priceFloor = floor + (priced.length ? 1.2 + PRICE_LINES : 0) * line;
  const yOfPrice = (price) => priceFloor - (PRICE_LINES * line * (price - low)) / (high - low);
  const bottom = priceFloor + (0.6 + bars.length) * line;

  const label = (text, y, attributes = {}) => svg("text", { x: left - 6, y: y + line / 4, "text-anchor": "end", ...attributes }, text);
  const level = (text, y) => [svg("line", { class: "grid", x1: left, x2: width, y1: y, y2: y }), label(text, y)];
  const upright = (atS, text, name) => [
    svg("line", { class: name, x1: x(atS), x2: x(atS), y1: 1.1 * line, y2: bottom }),
    svg("text", { x: x(atS), y: 0.8 * line, "text-anchor": "middle", class: name === "now" ? "name" : "" }, text),
  ];
  const areas = (some, name) => svg("g", { class: name }, ...Object.entries({ sun: (s) => s.sun, load: (s) => s.other + s.load, base: (s) => s.other })
    .map(([part, watts]) => svg("path", { class: part, d: stepped(some, x, (step) => yOfWatts(watts(step)), floor) })));
  const letters = Math.floor((left - 6) / (line * 0.42));
  const device = ({ name, past_s: pastS, ahead_s: aheadS }, index) => {
    const y = priceFloor + (1.1 + index) * line;
    const blocks = (spans, least) => spans.filter(([from, to]) => to > least && from < toS).map(([from, to]) =>
      svg("rect", { class: "load", x: x(Math.max(least, from)), width: Math.max(1, x(to) - x(Math.max(least, from))), y: y - 0.3 * line, height: 0.6 * line, rx: 2 }));
    return [label(name.length > letters ? `${name.slice(0, letters - 1)}…` : name, y, { class: "name" }), ...blocks(pastS, fromS), svg("g", { class: "ahead" }, ...blocks(aheadS, nowS))];
  };
  const isClear = (atS) => Math.abs(x(atS) - x(nowS)) > 1.9 * line && x(atS) < width - line;
  chart.setAttribute("height", Math.ceil(bottom));
  setChildren(chart,
    ...[0, 0.5, 1].flatMap((share) => level(`${kilo(share * topW)} kW`, yOfWatts(share * topW))),
    ...(priced.length ? [low, high] : []).flatMap((price) => level(`${price.toFixed(2)}/kWh`, yOfPrice(price))),
    ...ticks(nowS, hourS, width < 450 ? 12 : width < 800 ? 6 : 3).filter(([atS]) => fromS < atS && atS < toS).flatMap(([atS, text]) => upright(atS, isClear(atS) ? text : "", "grid")),
    areas(past, "past"), areas(ahead, "ahead"),
    svg("path", { class: "cap", d: stepped(steps, x, (step) => yOfWatts(step.cap)) }),
    svg("path", { class: "price", d: stepped(priced, x, (step) => yOfPrice(step.price)) }),
    ...bars.flatMap(device), ...upright(nowS, "now", "now"));
  setChildren(byId("more"), moreBars ? `And ${moreBars} more devices.` : "");
}
