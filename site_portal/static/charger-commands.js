// The operator's commands to a charger: which of them fit a connector's state, and the dialogs that give them.
import { call, download } from "./api.js";
import { ask, toast } from "./dialogs.js";

export const CONNECTOR_STATES = new Map([
  ["wrong_password", ["wrong password", "bad"]],
  ["faulted", ["faulted", "bad"]],
  ["offline", ["offline", "bad"]],
  ["card_refused", ["card refused", "warn"]],
  ["out_of_service", ["out of service", "warn"]],
  ["stopped", ["stopped", "warn"]],
  ["awaits_card", ["waiting for a card", "warn"]],
  ["waiting", ["waiting", "waiting"]],
  ["charging", ["charging", "charging"]],
  ["full", ["full", "plain"]],
  ["free", ["free", "plain"]],
  ["unknown", ["not heard yet", "plain"]],
]);

// For each command, its button and, if it is disruptive, what the operator has to confirm.
const COMMANDS = {
  stop: ["Stop", "The car gets no power until you resume the charge or the car leaves. Its driver cannot undo this."],
  resume: ["Resume"],
  priority: ["Give priority"],
  unlock: ["Unlock cable", "This stops the charge, and anybody can then pull the cable out."],
  reboot: ["Reboot", "This interrupts the charges on all of the charger's connectors. Drivers may have to show their card again."],
  "out-of-service": ["Take out of service", "No car gets power here until you put the connector back in service. That includes a car that is charging now."],
  "in-service": ["Put in service"],
};

const pathOf = (device, name) => `chargers/${encodeURIComponent(device.id)}/${name}`;

async function send(device, name, method = "POST") {
  const { message } = await (await call(method, pathOf(device, name))).json();
  toast(`${device.name}: ${message}`);
}

function action(device, name) {
  const [label, warning] = COMMANDS[name];
  const run = () => send(device, name);
  return [label, warning ? () => void ask(`${label}: ${device.name}?`, warning, [], [[label, run]]) : run];
}

// The command that the operator most likely wants, as [label, run], for a button in the connector's row.
export function nearestCommand(device) {
  if (device.kind === "relay" && device.alarm && device.state !== "silent") return action(device, "resume");
  const name = { stopped: "resume", out_of_service: "in-service", charging: "stop", waiting: "stop" }[device.connector_state];
  return name && action(device, name);
}

// A fault hides whether a connector is stopped or out of service, so a faulted connector is offered both ways.
export function allCommands(device) {
  const is = (...states) => states.includes(device.connector_state);
  const names = [
    is("stopped", "faulted") && "resume",
    (device.open || is("waiting", "charging", "full")) && "stop",
    device.open && !device.at_once && is("waiting", "charging") && "priority",
    "unlock",
    "reboot",
    !is("out_of_service") && "out-of-service",
    is("out_of_service", "faulted", "offline") && "in-service",
  ];
  return [
    ...(device.at_once ? [["End priority", () => send(device, "priority", "DELETE")]] : []),
    ...names.filter(Boolean).map((name) => action(device, name)),
    ["Save log", () => download(`${device.id}-frames.json`, "", pathOf(device, "frames"))],
  ];
}
