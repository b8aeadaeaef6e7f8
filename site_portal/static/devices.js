// The table of devices. The server filters and pages it, so its cost does not grow with the fleet.
import { call, download, read } from "./api.js";
import { allCommands, CONNECTOR_STATES, nearestCommand } from "./charger-commands.js";
import { ask, choose, toast } from "./dialogs.js";
import { bar, byId, duration, html, kilo, pill, setChildren, syncList, withCommands } from "./dom.js";

const PAGE = 25;
const HOUR_MS = 3_600_000;
const WEAK_DBM = -75;
const RESET_CAUSES = new Map([["power", "power-on"], ["reset", "a reset"], ["watchdog", "the watchdog"], ["console", "a soft reset"]]);
let offset = 0;
let latestQuery = 0;

const isOpen = (device) => device.open;

const openSheet = (device) => location.assign(`sheet?${new URLSearchParams({ device: device.id })}`);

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
  const all = device.connector_state ? [["Save", send("PATCH")]] : [...actions, ["QR code", () => openSheet(device)]];
  ask(device.name, `At ${device.site}. ${device.reason}.`, fields, all);
}

function showMenu(device) {
  const edit = device.request ? [["Change amount or time", () => editRequest(device)]] : [];
  choose(device.name, `At ${device.site}. ${device.alarm || device.reason}.`, [...edit, ...allCommands(device), ["QR code", () => openSheet(device)]]);
}

function statePills(device) {
  if (!device.connector_state) return [pill(device.mode_w ? `${kilo(device.mode_w)} kW` : device.state, device.alarm ? "bad" : device.state)];
  const [words, tone] = CONNECTOR_STATES.get(device.connector_state);
  const powerW = device.connector_state === "charging" && (device.mode_w || device.draw_w);
  return [pill(powerW ? `${words}, ${kilo(powerW)} kW` : words, device.alarm ? "bad" : tone), ...(device.at_once ? [" ", pill("priority", "board")] : [])];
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
    statePills(device),
    progress(device),
    device.due_ms !== null ? [deadline] : [],
    finish(device),
    withCommands(device.alarm || device.reason),
  ];
}

function row() {
  let latest;
  const columns = [{}, {}, {}, {}, { "data-label": "Due" }, { "data-label": "Done" }, {}].map((attributes) => html("td", attributes));
  const button = html("button", { onclick: () => (latest.connector_state ? showMenu : editRequest)(latest) });
  const command = html("button", { onclick: () => Promise.resolve(nearestCommand(latest)[1]()).catch((failure) => toast(failure.message)) });
  const node = html("tr", {}, ...columns, html("td", {}, command, button));
  node.update = (device) => {
    latest = device;
    cells(device).forEach((content, index) => setChildren(columns[index], ...content));
    setChildren(button, device.connector_state ? "More" : isOpen(device) ? "Change" : "Start");
    const [label] = nearestCommand(device) ?? [""];
    command.hidden = !label;
    setChildren(command, label);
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

export const connectorFilters = (counts) =>
  [...CONNECTOR_STATES].map(([id, [words]]) => ({ id: `:${id}`, label: `chargers: ${words}${counts ? ` (${counts[id]})` : ""}` }));

export function drawFilters({ sites, counts, connector_counts: connectorCounts }) {
  const states = Object.entries(counts).map(([id, count]) => ({ id, label: `${id === "board" ? "real boards" : id} (${count})` }));
  if (Object.values(connectorCounts).some(Boolean)) states.push(...connectorFilters(connectorCounts));
  syncList(byId("site-filter"), [{ id: "", label: "All sites" }, ...sites.map(({ id }) => ({ id, label: id }))], option);
  drawStateFilter(states);
}

export const drawStateFilter = (states) => syncList(byId("state-filter"), [{ id: "", label: "All states" }, ...states], option);

export async function refreshDevices() {
  const number = ++latestQuery;
  const [state, connectorState = ""] = byId("state-filter").value.split(":");
  const query = { q: byId("search").value, site: byId("site-filter").value, state, connector_state: connectorState, unheard: true, offset, limit: PAGE };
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
