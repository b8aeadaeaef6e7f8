// One site's page: its figures for a month, its timeline, its circuits and meters, and its devices.
import { drawConnection, drawFailure } from "./alarms.js";
import { call, download, read } from "./api.js";
import { connectorFilters, drawStateFilter, refreshDevices } from "./devices.js";
import { toast } from "./dialogs.js";
import { bar, byId, html, kilo, pill, setChildren } from "./dom.js";
import { drawTimeline } from "./timeline.js";

const POLL_MS = 1000;
const id = new URLSearchParams(location.search).get("id") ?? "";
const path = `sites/${encodeURIComponent(id)}`;
let [samples, month, chosenMonth, refreshAt] = [[], null, "", 0];

const money = (amount, currency) => amount.toLocaleString("en", currency ? { style: "currency", currency } : { minimumFractionDigits: 2, maximumFractionDigits: 2 });
const amps = (ma) => (ma / 1000).toFixed(1);

const counted = (count, word) => `${count.toLocaleString("en")} ${word}${count === 1 ? "" : "s"}`;
const dated = (day, parts) => new Date(day).toLocaleDateString("en-GB", { timeZone: "UTC", year: "numeric", ...parts });
// Rounded, so that a loss of less than a cent is not called an extra cost.
const saved = ({ energy_cost: energy, demand_charge: demand }) => Math.round(100 * (energy + demand)) / 100;

function monthFigures(currency) {
  const { total, saving } = month;
  return [
    [`Energy, ${counted(total.charges, "charge")}`, `${kilo(total.energy_wh)} kWh`],
    total.cost !== null && ["Energy cost", money(total.cost, currency)],
    month.peak_w && ["The month's peak", `${kilo(month.peak_w)} kW`],
    month.demand_charge && ["Demand charge", money(month.demand_charge, currency)],
    saving && [`${saved(saving) < 0 ? "Extra cost" : "Saved"}, compared with equal sharing`, money(Math.abs(saved(saving)), currency)],
  ];
}

function savingNotes(currency) {
  const { total, saving } = month;
  if (!saving && month.is_saving_pending) return ["The saving is being worked out."];
  if (!saving) return [total.cost !== null && "Too few charges can be compared to show a saving."];
  return [
    "Equal sharing is what ordinary chargers do: every car charges at once, and they share the supply evenly.",
    saving.energy_cost !== null && saving.demand_charge !== null && `Saved on energy: ${money(saving.energy_cost, currency)}; on the demand charge: ${money(saving.demand_charge, currency)}.`,
    saving.charges < total.charges && `The comparison covers ${saving.charges} of the ${total.charges} charges.`,
  ];
}

function monthNotes(currency) {
  const [from, to] = [month.first_day, month.last_day].map((day) => dated(day, { day: "numeric", month: "long" }));
  const gaps = month.unmetered_quarters;
  return [
    `Charges that ended from ${from} to ${to}.`,
    month.total.cost !== null && month.total.unpriced_wh && `The cost leaves out ${kilo(month.total.unpriced_wh)} kWh whose price is not known.`,
    gaps && `The meter was silent or the site was down for ${counted(gaps, "quarter-hour")}, so the true peak may be higher.`,
    month.demand_charge && month.billed_peak_w > month.peak_w && `The demand charge is for the tariff's least peak, ${kilo(month.billed_peak_w)} kW.`,
    ...savingNotes(currency),
  ];
}

function drawFigures({ site, plan, currency }) {
  const figures = [
    ["Power in use", site.state === "online" ? `${kilo(site.load_w + site.base_w)} of ${kilo(site.cap_w)} kW` : "unknown"],
    plan?.price_per_kwh.length && ["Price now", `${money(plan.price_per_kwh[0], currency)}/kWh`],
    ...(month ? monthFigures(month.currency) : []),
  ];
  setChildren(byId("figures"), ...figures.filter(Boolean).map(([name, value]) => html("div", {}, html("dt", {}, name), html("dd", {}, value))));
  setChildren(byId("month-notes"), month ? monthNotes(month.currency).filter(Boolean).join(" ") : "");
}

// The first choice follows the present billing period, also when a new one begins.
function drawMonths({ month: present, months }) {
  const earlier = months.filter((name) => name !== present).map((name) => html("option", { value: name }, dated(name, { month: "long" })));
  setChildren(byId("months"), html("option", { value: "" }, "This month"), ...earlier);
}

async function refreshMonth() {
  const asked = chosenMonth;
  const answer = await (await call("GET", `${path}/month?month=${asked}`)).json();
  if (asked !== chosenMonth) return;
  month = answer;
  if (!asked) drawMonths(answer);
  if (answer.is_saving_pending && !answer.saving) refreshAt = Math.min(refreshAt, performance.now() + 10 * POLL_MS);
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

function drawSupply({ site, unheard: all, device_alarms: alarms }) {
  const unheard = all.filter((device) => !alarms.some((alarm) => alarm.device === device));
  for (const [name, draw] of Object.entries({ circuits: circuit, meters: meter })) {
    byId(`${name}-card`).hidden = !site[name].length || site.state !== "online";
    setChildren(byId(name), ...site[name].map(draw));
  }
  const advice = "Set each one up with the settings that gridhop bridge list shows, and check that the bridge is running.";
  Object.assign(byId("unheard"), { hidden: !unheard.length, textContent: `No contact with: ${unheard.join(", ")}. ${advice}` });
}

// Fetches the stored load and the month's totals about as often as the site stores a new load sample.
function refreshStored({ site }) {
  if (site.state !== "online" || performance.now() < refreshAt) return;
  refreshAt = performance.now() + Math.max(3000, 60_000 / site.speed);
  Promise.all([read(`${path}/load`).then((answer) => (samples = answer)), refreshMonth()]).catch((failure) => toast(failure.message));
}

async function poll() {
  try {
    const timeline = await read(`${path}/timeline`);
    for (const draw of [refreshStored, drawFigures, drawSupply]) draw(timeline);
    drawTimeline(timeline, samples);
    await refreshDevices();
    drawConnection("Live", "", [timeline.site], timeline.device_alarms);
  } catch (failure) {
    drawFailure(failure);
  }
  setTimeout(poll, POLL_MS);
}

byId("name").textContent = document.title = id;
byId("sheet").href = `sheet?${new URLSearchParams({ site: id })}`;
byId("site-filter").append(html("option", { value: id }));
byId("months").addEventListener("change", ({ target }) => ([chosenMonth, month, refreshAt] = [target.value, null, 0]));
const exports = {
  tags: () => download("tags.csv", id),
  quarters: () => download(`quarters-${id}-${chosenMonth || month?.month || "present"}.csv`, "", `${path}/quarters.csv?month=${chosenMonth}`),
  dimmings: () => download(`dimmings-${id}.csv`, "", `${path}/dimmings.csv`),
};
for (const [button, save] of Object.entries(exports)) byId(button).addEventListener("click", () => save().catch((failure) => toast(failure.message)));
drawStateFilter([...["charging", "waiting", "late", "idle", "silent"].map((state) => ({ id: state, label: state })), ...connectorFilters()]);
poll();
