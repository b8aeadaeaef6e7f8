// A whole charge through ocpp-rpc, whose strict mode checks both directions against its own schemas.
// Prints each limit that it is given, and ends with "done".
const { RPCClient } = require("ocpp-rpc");

const [endpoint, identity, password, version] = process.argv.slice(2);
const isOld = version === "1.6";
const client = new RPCClient({ endpoint, identity, password, protocols: [`ocpp${version}`], strictMode: true, reconnect: false });
const now = () => new Date().toISOString();
const accepted = () => ({ status: "Accepted" });
const expected = {};
const next = (name) => new Promise((resolve) => (expected[name] = resolve));
const [hasDefault, isStarted, isGranted] = ["TxDefaultProfile", "start", "TxProfile"].map(next);

function fail(error) {
  console.error(error);
  process.exit(1);
}

client.on("strictValidationFailure", fail);
client.on("badMessage", fail);
client.handle("GetConfiguration", ({ params }) => ({ unknownKey: params.key }));
client.handle("GetVariables", ({ params }) => ({
  getVariableResult: params.getVariableData.map((asked) => ({ ...asked, attributeStatus: "UnknownVariable" })),
}));
client.handle("SetVariables", ({ params }) => ({
  setVariableResult: params.setVariableData.map(({ component, variable }) => ({ component, variable, attributeStatus: "Accepted" })),
}));
client.handle("ClearChargingProfile", () => ({ status: "Unknown" }));
for (const action of ["ChangeConfiguration", "TriggerMessage"]) client.handle(action, accepted);
for (const action of ["RemoteStartTransaction", "RequestStartTransaction"]) {
  client.handle(action, () => (setImmediate(expected.start), accepted()));
}
client.handle("SetChargingProfile", ({ params }) => {
  const profile = params.csChargingProfiles ?? params.chargingProfile;
  const [schedule] = [profile.chargingSchedule].flat();
  console.log(profile.chargingProfilePurpose, ...schedule.chargingSchedulePeriod.map((period) => period.limit));
  setImmediate(expected[profile.chargingProfilePurpose]);
  return accepted();
});

const values = (wh) => [{ timestamp: now(), sampledValue: [{ value: isOld ? String(wh) : wh }] }];
const status = (old, recent) =>
  client.call("StatusNotification", isOld
    ? { connectorId: 1, errorCode: "NoError", status: old }
    : { evseId: 1, connectorId: 1, connectorStatus: recent, timestamp: now() });
const event = (eventType, seqNo, wh, more) =>
  client.call("TransactionEvent", {
    eventType, seqNo, timestamp: now(), triggerReason: "Trigger", transactionInfo: { transactionId: "t-1" }, meterValue: values(wh), ...more,
  });

async function charge() {
  await client.connect();
  await client.call("BootNotification", isOld
    ? { chargePointVendor: "Outside", chargePointModel: "One" }
    : { reason: "PowerUp", chargingStation: { vendorName: "Outside", model: "Two" } });
  await client.call("Heartbeat", {});
  await hasDefault;
  await status("Preparing", "Occupied");
  await isStarted;
  const idToken = { idToken: "04A1B2", type: "ISO14443" };
  await client.call("Authorize", isOld ? { idTag: idToken.idToken } : { idToken });
  if (isOld) {
    const start = { connectorId: 1, idTag: idToken.idToken, meterStart: 1000, timestamp: now() };
    const { transactionId } = await client.call("StartTransaction", start);
    await isGranted;
    await client.call("MeterValues", { connectorId: 1, transactionId, meterValue: values(3000) });
    await client.call("StopTransaction", { transactionId, meterStop: 8500, timestamp: now() });
  } else {
    await event("Started", 0, 1000, { evse: { id: 1, connectorId: 1 }, idToken });
    await isGranted;
    await event("Updated", 1, 3000);
    await event("Ended", 2, 8500);
  }
  await status("Available", "Available");
  await client.close();
  console.log("done");
}

charge().catch(fail);
