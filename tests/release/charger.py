"""An OCPP 1.6 charger that sends what a test tells it to and accepts every call. It shares no code with Gridhop."""

import asyncio
import base64
import itertools
import json
import threading
from datetime import UTC, datetime

import aiohttp

from tests.support.tools import PATIENCE_S, wait_for


class Charger:
    def __init__(self, url, user, password, date_s, abilities=None):
        """`abilities` are its answers to GetConfiguration. Entering raises if the bridge refuses the login."""
        self._url, self._date_s, self._abilities = url, date_s, abilities or {}
        self._headers = {"Authorization": f"Basic {base64.b64encode(f'{user}:{password}'.encode()).decode()}"}
        self._calls, self._answers, self._ids = [], {}, itertools.count(1)
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)

    def call(self, action, **payload):
        id = str(next(self._ids))
        self._run(self._socket.send_json([2, id, action, payload]))
        kind, *answer = wait_for(lambda: self._answers.get(id), what=lambda: f"an answer to {action}")
        assert kind == 3, answer
        return answer[0]

    def boot(self):
        return self.call("BootNotification", chargePointVendor="Acme", chargePointModel="Wallbox")

    def status(self, status, connector=1):
        self.call("StatusNotification", connectorId=connector, status=status, errorCode="NoError")

    def start(self, tag, register_wh, connector=1):
        """Returns the transaction's id."""
        self.status("Preparing", connector)
        terms = {"connectorId": connector, "idTag": tag, "meterStart": register_wh, "timestamp": self._timestamp()}
        answer = self.call("StartTransaction", **terms)
        assert answer["idTagInfo"]["status"] == "Accepted"
        return answer["transactionId"]

    def read(self, transaction, register_wh, connector=1):
        values = [{"value": str(register_wh), "measurand": "Energy.Active.Import.Register", "unit": "Wh"}]
        reading = {"timestamp": self._timestamp(), "sampledValue": values}
        self.call("MeterValues", connectorId=connector, transactionId=transaction, meterValue=[reading])

    def stop(self, transaction, register_wh, connector=1):
        self.call("StopTransaction", transactionId=transaction, meterStop=register_wh, timestamp=self._timestamp())
        self.status("Available", connector)

    def received(self, action):
        """The payload of each such call from the bridge so far."""
        return [payload for name, payload in list(self._calls) if name == action]

    def wait_profile(self, purpose, condition=lambda _profile: True):
        def matches():
            profiles = (call["csChargingProfiles"] for call in self.received("SetChargingProfile"))
            return [each for each in profiles if each["chargingProfilePurpose"] == purpose and condition(each)]

        return wait_for(matches, what=lambda: f"a {purpose}; the last calls were {self._calls[-3:]}")[-1]

    def __enter__(self):
        self._thread.start()
        try:
            self._run(self._connect())
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        self._run(self._close())
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    def _timestamp(self):
        return f"{datetime.fromtimestamp(self._date_s(), UTC):%Y-%m-%dT%H:%M:%SZ}"

    def _run(self, work):
        return asyncio.run_coroutine_threadsafe(work, self._loop).result(PATIENCE_S)

    async def _connect(self):
        self._session, self._listening = aiohttp.ClientSession(), None
        self._socket = await self._session.ws_connect(self._url, protocols=["ocpp1.6"], headers=self._headers)
        self._listening = asyncio.create_task(self._listen())

    async def _close(self):
        if self._listening:
            self._listening.cancel()
            await asyncio.gather(self._listening, return_exceptions=True)
        await self._session.close()

    async def _listen(self):
        async for message in self._socket:
            kind, id, *rest = json.loads(message.data)
            if kind != 2:
                self._answers[id] = (kind, *rest)
                continue
            self._calls.append(rest)
            keys = [{"key": key, "readonly": True, "value": value} for key, value in self._abilities.items()]
            answer = {"configurationKey": keys} if rest[0] == "GetConfiguration" else {"status": "Accepted"}
            await self._socket.send_json([3, id, answer])
