// Polls the server and draws the page. Each answer is whole, so there is nothing to catch up on after a gap.
import { read } from "./api.js";
import { drawFilters, refreshDevices } from "./devices.js";
import { bar, byId, duration, html, kilo, setChildren } from "./dom.js";
import { drawMap } from "./map.js";
import { drawSites } from "./sites.js";

const POLL_MS = 500;
const MAX_ALARMS = 8;
const ALARMS = {
  offline: "is offline. Its devices go to their safe mode when their leases end.",
  stale: "has fallen silent. Its figures are out of date.",
  starting: "is waiting out old leases before it gives power.",
  meter_silent: "hears nothing from its meter, and assumes the worst case.",
  prices: "gets no usable prices from its feed, and guesses them. Its log has the cause.",
  signal_silent: "hears nothing from the signal that sets its cap, and uses the cap for that case.",
  over_fuse: "is drawing more than one of its fuses takes.",
  over_cap: "is drawing more than its cap.",
  safe_modes_over_cap: "has more in safe modes than its cap allows.",
  overdraw: "has a device that draws more than it was granted.",
  uncontrolled: "has a charger or relay that does not obey, and counts it at its full power.",
  device_fault: "has a device that reports a fault. Its row below says what to do.",
  flood: "is being flooded with messages by a device.",
};

function drawConnection(word, problem, sites = []) {
  Object.assign(byId("connection"), { textContent: word, className: `pill ${problem ? "bad" : "good"}` });
  document.body.classList.toggle("lost", Boolean(problem));
  const alarms = sites.flatMap((site) =>
    (site.state === "online" ? site.alarms : [site.state]).map((alarm) => `${site.id} ${ALARMS[alarm] ?? alarm}`));
  if (alarms.length > MAX_ALARMS) alarms.splice(MAX_ALARMS, Infinity, `And ${alarms.length - MAX_ALARMS} more alarms.`);
  setChildren(byId("alarms"), ...(problem ? [problem] : alarms).map((text) => html("li", { class: "bad" }, text)));
}

function drawFigures({ sites, counts }) {
  const total = (key) => sites.reduce((sum, site) => sum + (site.state === "online" ? site[key] : 0), 0);
  const figures = [
    ["Power in use", `${kilo(total("load_w") + total("base_w"))} of ${kilo(total("cap_w"))} kW`, ""],
    ["Charging", counts.charging, "charging"],
    ["Waiting", counts.waiting, "waiting"],
    ["Moving", counts.moving, "moving"],
    ["Late", counts.late, counts.late ? "bad" : "plain"],
    ...(counts.silent ? [["Silent", counts.silent, "bad"]] : []),
  ];
  setChildren(byId("figures"), ...figures.map(([name, value, tone]) => html("div", { class: tone }, html("dt", {}, name), html("dd", {}, value))));
}

function drawMoves({ moves, demo }) {
  const ago = (ms) => (ms < 60_000 ? `${Math.round(ms / 1000)} s` : duration(ms));
  const rows = moves.slice(0, demo ? 5 : 11).map((move) =>
    html("li", {}, html("b", {}, move.device), html("span", {}, `${move.origin} → ${move.to}`), html("span", { class: "muted" }, `${ago(move.age_ms)} ago`)));
  setChildren(byId("moves"), ...(rows.length ? rows : [html("li", { class: "muted" }, "Nobody has needed to move yet.")]));
}

function drawComparison({ demo }) {
  byId("comparison").hidden = !demo;
  if (!demo) return;
  const most = Math.max(demo.late_wh, demo.paper_late_wh, 1000);
  const line = (name, wh, tone) => html("div", {}, html("span", {}, name), html("b", {}, `${kilo(wh)} kWh`), bar(wh / most, tone));
  setChildren(byId("comparison-bars"), line(`Gridhop (${demo.policy}), live`, demo.late_wh, "good"), line("The paper's policy, replayed", demo.paper_late_wh, "bad"));
  setChildren(byId("comparison-note"), `The same ${demo.requests} cars and caps, over ${duration(demo.elapsed_ms)} of fast time.`);
}

async function poll() {
  try {
    const overview = await read("overview");
    for (const draw of [drawFigures, drawMoves, drawComparison, drawSites, drawFilters]) draw(overview);
    drawMap(overview.sites, overview.moves);
    await refreshDevices();
    if (!overview.connected) drawConnection("No broker", "The dashboard cannot reach the broker. What is shown is out of date.");
    else if (!overview.sites.length) drawConnection("No sites", "No site has been heard yet. Start one with gridhop serve.");
    else drawConnection("Live", "", overview.sites);
  } catch (failure) {
    drawConnection("Reconnecting", `No answer from the dashboard (${failure.message}). What is shown is out of date; the sites are not affected.`);
  }
  setTimeout(poll, POLL_MS);
}
poll();
