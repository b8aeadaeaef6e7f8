// What each alarm means, and what to do about it.
import { byId, html, setChildren, withCommands } from "./dom.js";

const MAX_ALARMS = 8;
const MAX_NAMES = 12;
const ALARMS = {
  offline: ["is offline. Its devices go to their safe mode when their leases end.", "Start it with gridhop run; if it runs, read its log."],
  stale: ["has stopped reporting. Its figures are out of date.", "Check its machine and its network."],
  starting: ["has no record of the limits it gave before, and waits for them to expire.", "Charging starts by itself in {seconds} s."],
  meter_silent: ["gets no readings that it can trust from its meter, and assumes the worst case.", "Check the meter's power and network; gridhop check names the cause."],
  prices: ["gets no usable prices from its feed, and guesses them. Deadlines still hold.", "Run gridhop check for the cause."],
  signal_silent: ["no longer receives the signal that sets its cap, and uses its fallback cap.", "Check the signal's sender."],
  over_fuse: ["is drawing more than one of its fuses is rated for.", "If this lasts, switch off other load on that phase, and check the wiring in the configuration."],
  over_cap: ["is drawing more than its cap.", "If this lasts, switch off other load, or a device that does not obey."],
  safe_modes_over_cap: ["has safe modes that add up to more than its cap.", "Lower a safe mode, or release a removed device's safe mode with gridhop site forget."],
  overdraw: ["has a device that draws more than its limit.", "Check that device's load against its modes; for a charger, run gridhop bridge test."],
  uncontrolled: ["has a charger or relay that does not follow its limits, so its full power is reserved.", "Run gridhop bridge test on that device."],
  device_fault: ["has a device that reports a fault.", "The device's row below says what to do."],
  flood: ["is being flooded with messages by a device.", "The site's log names the device; remove its login with gridhop user remove."],
};

function alarm(site, name) {
  const [meaning, remedy] = ALARMS[name] ?? [name, "See the site's log."];
  return [html("b", {}, `${site.id} ${meaning} `), remedy.replace("{seconds}", Math.ceil(site.starts_in_ms / 1000))];
}

// A site's alarm about a device is left out once an alarm names that device.
function siteAlarms(site, named) {
  const own = named.filter((each) => each.site === site.id);
  const isNamed = (name) => own.some((each) => each.alarm === name || name === "device_fault" || (each.alarm === "uncontrolled" && name === "overdraw"));
  return (site.state === "online" ? site.alarms.filter((name) => !isNamed(name)) : [site.state]).map((name) => alarm(site, name));
}

// Devices with the same trouble share one alarm.
function deviceAlarms(named) {
  const byText = new Map();
  for (const each of named) {
    const text = each.text.replace(`The charger ${each.device} `, "The charger ");
    byText.set(text, [...(byText.get(text) ?? []), each]);
  }
  return [...byText].map(([text, all]) => {
    const names = all.map(({ device, name }) => (name === device ? name : `${name} (${device})`));
    const more = names.length > MAX_NAMES ? " and more" : "";
    return [html("b", {}, `${names.slice(0, MAX_NAMES).join(", ")}${more}: `), ...withCommands(`${text}.`)];
  });
}

export function drawConnection(word, problem, sites = [], named = []) {
  Object.assign(byId("connection"), { textContent: word, className: `pill ${problem ? "bad" : "good"}` });
  document.body.classList.toggle("lost", Boolean(problem));
  const alarms = [...sites.flatMap((site) => siteAlarms(site, named)), ...deviceAlarms(named)];
  if (alarms.length > MAX_ALARMS) alarms.splice(MAX_ALARMS, Infinity, [`And ${alarms.length - MAX_ALARMS} more alarms.`]);
  setChildren(byId("alarms"), ...(problem ? [[problem]] : alarms).map((words) => html("p", { class: "notice bad" }, ...words)));
}

export const drawFailure = (failure) =>
  drawConnection("Reconnecting", `No answer from the dashboard (${failure.message}). What is shown is out of date; the sites are not affected.`);
