// The table of devices. The server filters and pages it, so its cost does not grow with the fleet.
import { call, download, read } from "./api.js";
import { ask, toast } from "./dialogs.js";
import { bar, byId, duration, html, kilo, pill, setChildren, syncList } from "./dom.js";

const PAGE = 25;
const HOUR_MS = 3_600_000;
const WEAK_DBM = -75;
const RESET_CAUSES = new Map([["power", "power-on"], ["reset", "a reset"], ["watchdog", "the watchdog"], ["console", "a soft reset"]]);
let offset = 0;
let latestQuery = 0;

const isOpen = (device) => device.open;

function editRequest(device) {
  const path = `devices/${encodeURIComponent(device.id)}/request`;
  const number = { type: "number", step: "any", min: 0.001, placeholder: isOpen(device) ? "unchanged" : "the device's default" };
  const fields = [
    { label: "Total energy, kWh", name: "kwh", ...number, value: isOpen(device) && device.energy_wh ? device.energy_wh / 1000 : "" },
    { label: "Due in, hours", name: "hours", ...number },
  ];
  const send = (method) => ({ kwh, hours }) =>
    call(method, path, { energy_wh: kwh ? Math.round(kwh * 1000) : undefined, due_ms: hours ? Math.round(hours * HOUR_MS) : undefined });
  const actions = isOpen(device) ? [["Save", send("PATCH")], ["Cancel request", () => call("DELETE", path)]] : [["Start", send("POST")]];
  const sheet = () => location.assign(`sheet?${new URLSearchParams({ device: device.id })}`);
  ask(device.name, `At ${device.site}. ${device.reason}.`, fields, [...actions, ["QR code", sheet]]);
}

function finish(device) {
  if (!isOpen(device)) return [];
  const when = device.finish_ms !== null ? `within ${duration(device.finish_ms)}` : "unknown";
  const short = device.shortfall_wh >= 50 && !device.late;
  return short ? [when, html("div", { class: "toned warn muted" }, `${kilo(device.shortfall_wh)} kWh short`)] : [when];
}

function progress({ delivered_wh: doneWh, energy_wh: energyWh }) {
  if (doneWh === null) return [];
  if (energyWh === null) return [html("span", { class: "muted" }, `${kilo(doneWh)} kWh`)];
  return [html("span", { class: "muted" }, `${kilo(doneWh)} of ${kilo(energyWh)} kWh`), bar(doneWh / energyWh, "good")];
}

function health(board) {
  if (!board) return [];
  const cause = RESET_CAUSES.get(board.reset) ?? "a restart";
  const facts = [`up ${duration(board.uptime_s * 1000)} since ${cause}`, `${board.rssi} dBm`, `${Math.round(board.free_bytes / 1024)} kB free`, `firmware ${board.firmware}`];
  return [html("div", { class: board.reset === "watchdog" || board.rssi < WEAK_DBM ? "toned warn muted" : "muted" }, facts.join(" · "))];
}

function cells(device) {
  const deadline = device.late ? html("b", { class: "toned bad" }, `${duration(device.due_ms)} late`) : `in ${duration(device.due_ms)}`;
  return [
    [html("b", { title: device.id }, device.name), ...(device.kind === "board" ? [pill("real board", "board")] : []), ...health(device.board)],
    [device.site],
    [pill(device.mode_w ? `${kilo(device.mode_w)} kW` : device.state, device.state)],
    progress(device),
    device.due_ms !== null ? [deadline] : [],
    finish(device),
    [device.reason],
  ];
}

function row() {
  let latest;
  const columns = [{}, {}, {}, {}, { "data-label": "Due" }, { "data-label": "Done" }, {}].map((attributes) => html("td", attributes));
  const button = html("button", { onclick: () => editRequest(latest) });
  const node = html("tr", {}, ...columns, html("td", {}, button));
  node.update = (device) => {
    latest = device;
    cells(device).forEach((content, index) => setChildren(columns[index], ...content));
    setChildren(button, isOpen(device) ? "Change" : "Start");
  };
  return node;
}

function option() {
  const node = html("option");
  node.update = ({ id, label }) => {
    node.value = id;
    setChildren(node, label);
  };
  return node;
}

export function drawFilters({ sites, counts }) {
  const states = Object.entries(counts).map(([id, count]) => ({ id, label: `${id === "board" ? "real boards" : id} (${count})` }));
  syncList(byId("site-filter"), [{ id: "", label: "All sites" }, ...sites.map(({ id }) => ({ id, label: id }))], option);
  drawStateFilter(states);
}

export const drawStateFilter = (states) => syncList(byId("state-filter"), [{ id: "", label: "All states" }, ...states], option);

export async function refreshDevices() {
  const number = ++latestQuery;
  const query = { q: byId("search").value, site: byId("site-filter").value, state: byId("state-filter").value, offset, limit: PAGE };
  const { total, devices } = await read(`devices?${new URLSearchParams(query)}`);
  if (number !== latestQuery) return;
  if (offset && !devices.length) return turnTo(0);
  syncList(byId("devices"), devices, row);
  setChildren(byId("page"), total ? `${offset + 1} to ${offset + devices.length} of ${total.toLocaleString("en")}` : "No devices");
  byId("previous").disabled = !offset;
  byId("next").disabled = offset + PAGE >= total;
}

function turnTo(first) {
  offset = Math.max(0, first);
  refreshDevices().catch((failure) => toast(failure.message));
}

for (const id of ["search", "site-filter", "state-filter"]) byId(id).addEventListener("input", () => turnTo(0));
byId("previous").addEventListener("click", () => turnTo(offset - PAGE));
byId("next").addEventListener("click", () => turnTo(offset + PAGE));
byId("export").addEventListener("click", () => download("finished.csv", byId("site-filter").value).catch((failure) => toast(failure.message)));
