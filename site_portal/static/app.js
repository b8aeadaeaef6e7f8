// The overview page: polls the server and draws all sites. Each answer is complete, so there is nothing to catch up on after a gap.
import { drawConnection, drawFailure } from "./alarms.js";
import { read } from "./api.js";
import { drawFilters, refreshDevices } from "./devices.js";
import { bar, byId, duration, html, kilo, setChildren } from "./dom.js";
import { drawMap } from "./map.js";
import { drawSites } from "./sites.js";

const POLL_MS = 500;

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
  setChildren(byId("comparison-note"), `The same ${demo.requests} cars and caps, over ${duration(demo.elapsed_ms)} of simulated time.`);
}

async function poll() {
  try {
    const overview = await read("overview");
    for (const draw of [drawFigures, drawMoves, drawComparison, drawSites, drawFilters]) draw(overview);
    drawMap(overview.sites, overview.moves);
    await refreshDevices();
    if (!overview.connected) drawConnection("No broker", "The dashboard cannot reach the broker. What is shown is out of date.");
    else if (!overview.sites.length) drawConnection("No sites", "No site has reported yet. Start one with gridhop run.");
    else drawConnection("Live", "", overview.sites, overview.device_alarms);
  } catch (failure) {
    drawFailure(failure);
  }
  setTimeout(poll, POLL_MS);
}
poll();
