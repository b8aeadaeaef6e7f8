// One site's page: its figures, its timeline, its circuits and meters, and its devices.
import { drawConnection, drawFailure } from "./alarms.js";
import { download, read } from "./api.js";
import { drawStateFilter, refreshDevices } from "./devices.js";
import { toast } from "./dialogs.js";
import { bar, byId, html, kilo, pill, setChildren } from "./dom.js";
import { drawTimeline } from "./timeline.js";

const POLL_MS = 1000;
const id = new URLSearchParams(location.search).get("id") ?? "";
const path = `sites/${encodeURIComponent(id)}`;
let [samples, month, storedAt] = [[], null, -Infinity];

const money = (amount, currency) => amount.toLocaleString("en", currency ? { style: "currency", currency } : { minimumFractionDigits: 2, maximumFractionDigits: 2 });
const amps = (ma) => (ma / 1000).toFixed(1);

function drawFigures({ site, plan, currency }) {
  const total = month?.total;
  const isPriced = typeof total?.cost === "number";
  const figures = [
    ["Power in use", site.state === "online" ? `${kilo(site.load_w + site.base_w)} of ${kilo(site.cap_w)} kW` : "unknown"],
    plan?.price_per_kwh.length && ["Price now", `${money(plan.price_per_kwh[0], currency)}/kWh`],
    total && [`This month, ${total.charges} charges`, `${kilo(total.energy_wh)} kWh`],
    isPriced && ["Energy cost this month", money(total.cost, currency)],
    isPriced && ["Saved, compared with charging at once", money(total.cost_at_once - total.cost, currency)],
    month?.peak_w && ["The month's peak", `${kilo(month.peak_w)} kW`],
    month?.demand_charge && ["Demand charge for the peak", money(month.demand_charge, currency)],
  ];
  setChildren(byId("figures"), ...figures.filter(Boolean).map(([name, value]) => html("div", {}, html("dt", {}, name), html("dd", {}, value))));
}

function circuit({ id: name, parent, max_ma: maxMa, other_ma: otherMa, load_ma: loadMa }) {
  const phases = loadMa.map((ma, index) => {
    const share = (ma + otherMa[index]) / maxMa;
    return html("div", {}, html("span", { class: "muted" }, `L${index + 1} `), `${amps(ma + otherMa[index])} A`, bar(share, share > 1.001 ? "bad" : "good"));
  });
  return html("div", {}, html("h3", {}, `${name}, ${maxMa / 1000} A`, html("span", { class: "muted" }, parent ? ` under ${parent}` : "")), ...phases);
}

function meter({ name, silent, fault, power_w: powerW, phases_ma: phasesMa }) {
  const phases = phasesMa.flatMap((ma, index) => (ma === null ? [] : [`L${index + 1} ${amps(ma)} A`]));
  const values = [...(powerW === null ? [] : [`${kilo(powerW)} kW`]), ...phases].join(" · ");
  return html("li", {}, html("b", {}, `${name} `), silent ? pill("silent", "bad") : pill("reading", "good"), html("p", {}, values), html("p", { class: "muted" }, fault));
}

function drawSupply({ site, unheard }) {
  for (const [name, draw] of Object.entries({ circuits: circuit, meters: meter })) {
    byId(`${name}-card`).hidden = !site[name].length || site.state !== "online";
    setChildren(byId(name), ...site[name].map(draw));
  }
  const advice = "Set each one up with the settings that gridhop bridge list shows, and check that the bridge is running.";
  Object.assign(byId("unheard"), { hidden: !unheard.length, textContent: `No contact with: ${unheard.join(", ")}. ${advice}` });
}

// Fetches the stored load and the month's totals about as often as the site stores a new load sample.
function refreshStored({ site }) {
  if (site.state !== "online" || performance.now() - storedAt < Math.max(3000, 60_000 / site.speed)) return;
  storedAt = performance.now();
  Promise.all([read(`${path}/load`), read(`${path}/month`)]).then((answers) => ([samples, month] = answers), (failure) => toast(failure.message));
}

async function poll() {
  try {
    const timeline = await read(`${path}/timeline`);
    for (const draw of [refreshStored, drawFigures, drawSupply]) draw(timeline);
    drawTimeline(timeline, samples);
    await refreshDevices();
    drawConnection("Live", "", [timeline.site]);
  } catch (failure) {
    drawFailure(failure);
  }
  setTimeout(poll, POLL_MS);
}

byId("name").textContent = document.title = id;
byId("sheet").href = `sheet?${new URLSearchParams({ site: id })}`;
byId("site-filter").append(html("option", { value: id }));
byId("tags").addEventListener("click", () => download("tags.csv", id).catch((failure) => toast(failure.message)));
drawStateFilter(["charging", "waiting", "late", "idle", "silent"].map((state) => ({ id: state, label: state })));
poll();
