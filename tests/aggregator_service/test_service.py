import asyncio
import time

from aggregator_service.mqtt.broker_address import parse_url
from aggregator_service.mqtt.link import READ_BATCH
from aggregator_service.protocol.messages import encode
from aggregator_service.safety.stored_holds import vouch
from aggregator_service.service import serve
from aggregator_service.storage.store import Store
from tests.support.builders import report, site_settings
from tests.support.probe import Probe

DEVICES = 12 * READ_BATCH


class SlowStore(Store):
    commits = 0

    def commit(self, now_ms):
        self.commits += 1
        time.sleep(1)
        super().commit(now_ms)


def test_on_a_slow_disk_a_backlog_is_answered_in_a_few_writes(mosquitto):
    store, grants = vouch(SlowStore(None)), set()

    async def scene(probe):
        brokers = [parse_url(mosquitto.url, "url")]
        site = asyncio.create_task(serve(site_settings(), store, brokers))
        await asyncio.to_thread(probe.wait, "sites/x/status")
        for number in range(DEVICES):
            probe.client.publish(f"gridhop/v1/sites/x/report/d{number}", encode(report()))
        probe.sync()  # the site shares this thread, so the whole backlog is there before it reads any
        before = store.commits
        while len(grants) < DEVICES:
            await asyncio.sleep(0.01)
            grants.update(topic for topic, _ in list(probe.messages) if "/grant/" in topic)
        site.cancel()
        await asyncio.gather(site, return_exceptions=True)
        return store.commits - before

    with Probe(mosquitto.port, "sites/x/status", "devices/#") as probe:
        assert asyncio.run(scene(probe)) < DEVICES / READ_BATCH
