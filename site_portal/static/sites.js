// A card for each site: its load against its cap over time, and the operator's controls.
import { call, read } from "./api.js";
import { ask, toast } from "./dialogs.js";
import { byId, duration, html, kilo, pill, setChildren, svg, syncList } from "./dom.js";

const STORED_REFRESH_MS = 20_000;
const LEAST_POINTS = 30;
const stored = new Map();

function storedHistory(id) {
  const known = stored.get(id) ?? { points: [], at: -Infinity };
  stored.set(id, known);
  if (performance.now() - known.at > STORED_REFRESH_MS) {
    known.at = performance.now();
    read(`sites/${encodeURIComponent(id)}/load`)
      .then((samples) => (known.points = samples.map((s) => [s.at_s, s.cap_w, s.base_w, s.load_w])))
      .catch((failure) => toast(failure.message));
  }
  return known.points;
}

// Points are [time, cap, other load, load], or null where nothing is known.
function chart(points) {
  const top = 1.08 * Math.max(1, ...points.map((p) => (p ? Math.max(p[1], p[2] + p[3]) : 0)));
  const step = 100 / Math.max(LEAST_POINTS, points.length);
  const y = (watts) => (100 - (100 * watts) / top).toFixed(1);
  const x = (index) => (100 - (points.length - index) * step).toFixed(2);
  const area = (height) => `M${x(0)} 100${points.map((p, i) => `V${y(p ? height(p) : 0)}H${x(i + 1)}`).join("")}V100Z`;
  const cap = points.map((p, i) => (p ? `${points[i - 1] ? "L" : "M"}${x(i)} ${y(p[1])}H${x(i + 1)}` : "")).join("");
  const paths = { load: area((p) => p[2] + p[3]), base: area((p) => p[2]), cap };
  return Object.entries(paths).map(([name, d]) => svg("path", { class: name, d }));
}

function changeCap(site) {
  const path = `sites/${encodeURIComponent(site.id)}/cap`;
  const field = { label: "Cap in kW", name: "kw", type: "number", required: "", min: 0, step: "any", max: site.max_cap_w / 1000, value: site.cap_w / 1000 };
  ask(`Cap of ${site.id}`, `At most ${kilo(site.max_cap_w)} kW. The new cap applies until you reset it.`, [field], [
    ["Set cap", ({ kw }) => call("PUT", path, { cap_w: Math.round(kw * 1000) })],
    ["Reset", () => call("DELETE", path)],
  ]);
}

function card({ id }) {
  let latest;
  const demo = (action, label, done) => html("button", {
    onclick: () => call("POST", `demo/${action}/${encodeURIComponent(id)}`).then(() => toast(done), (failure) => toast(failure.message)),
  }, label);
  const demoButtons = [demo("rush", "Add a rush", `A rush of cars arrives at ${id}`), demo("cut", "Cut off", `${id} is cut off for a while`)];
  const [title, power, counts, weather] = [html("div", { class: "title" }), html("p", { class: "power" }), html("p", { class: "muted" }), html("p", { class: "muted" })];
  const plot = svg("svg", { viewBox: "0 0 100 100", preserveAspectRatio: "none", role: "img" });
  const actions = html("div", { class: "actions" }, html("button", { onclick: () => changeCap(latest) }, "Change cap"), ...demoButtons);
  const node = html("section", { class: "card site" }, title, power, plot, counts, weather, actions);
  node.update = ({ site, points, isDemo }) => {
    latest = site;
    const known = site.state === "online";
    const [word, tone] = !known ? [site.state, site.state] : site.alarms.length ? ["alarm", "bad"] : site.full ? ["full", "warn"] : site.crowded ? ["crowded", "warn"] : ["has room", "good"];
    const source = ["operator", "timetable", "signal"].includes(site.cap_source) ? `, by ${site.cap_source}` : "";
    setChildren(title, html("h3", {}, html("a", { href: `site?${new URLSearchParams({ id })}` }, id)), pill(word, tone));
    setChildren(power, html("b", {}, known ? kilo(site.load_w + site.base_w) : "?"), ` of ${kilo(site.cap_w)} kW${source}`);
    const extras = [site.price_per_kwh !== null && `Price ${site.price_per_kwh.toFixed(2)}`, site.export_w && `${kilo(site.export_w)} kW of spare solar power`];
    setChildren(weather, known ? extras.filter(Boolean).join(" · ") : "");
    setChildren(plot, ...chart(points));
    const times = points.filter(Boolean).map((point) => point[0]);
    plot.setAttribute("aria-label", `Load against cap over ${duration(1000 * (times.at(-1) - times[0] || 0))}`);
    const tallies = [[site.drawing, "charging"], [site.waiting, "waiting"], [site.late, "late"], [site.reserved, "coming"]];
    setChildren(counts, known ? tallies.filter(([n], i) => n || i < 2).map((tally) => tally.join(" ")).join(" · ") : "No recent figures");
    demoButtons.forEach((button) => (button.hidden = !isDemo));
  };
  return node;
}

export function drawSites({ sites, history, demo }) {
  const live = byId("span").value === "live";
  const points = (site) => (!Object.hasOwn(history, site.id) ? [] : live || site.state !== "online" ? history[site.id] : storedHistory(site.id));
  syncList(byId("sites"), sites.map((site) => ({ id: site.id, site, points: points(site), isDemo: Boolean(demo) })), card);
}
