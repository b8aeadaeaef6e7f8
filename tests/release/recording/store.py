"""A day and some minutes at a site, which leave every kind of record in its store."""

from tests.release.sites import command, configured_site, read_meter
from tests.support.builders import HOUR_MS, need, report

BEGAN_S = 1_800_000_000  # a Friday, 09:00 in Oslo
DAY_MS = 24 * HOUR_MS
STOPPED_MS = DAY_MS + 120_000
STOPPED_S = BEGAN_S + STOPPED_MS // 1000

CAR = need(id="open", energy_wh=30_000, remaining_wh=26_000, due_ms=8 * HOUR_MS, modes_w=[3700, 7400])
CAR |= {"criticality": 2.5, "mobile": True, "onboard_wh": 4000, "interruptible": False}
CAR_LATER = CAR | {"remaining_wh": 25_000}
TRUCK = need(id="hopeless", energy_wh=90_000, due_ms=HOUR_MS, modes_w=[11_000])
ASK = {"boot": "v", "seq": 4, "ms": 1_080_000, "wh": 1250, "bid_permille": 5000}
ASK |= {"request": need(id="guest", energy_wh=9000, due_ms=3 * HOUR_MS)}


def record_store(config, store):
    site = configured_site(config, store=store, date_s=BEGAN_S)
    read_meter(site, b'{"ENERGY": {"Power": 2.5}}')
    _close_requests(site)
    site.tick(DAY_MS + 60_000)
    command(site, DAY_MS + 60_000, do="set_cap", cap_w=70_000)
    site.say("car", report(request=CAR, name="Blå bil"), DAY_MS + 100_000)
    # After a power cut, in which its countdown stood still.
    site.say("car", report(request=CAR_LATER, name="Blå bil", boot="b2", settle_ms=5000), STOPPED_MS)
    site.say("truck", report(request=TRUCK), STOPPED_MS)
    site.say("heater", report(request=None, safe_w=2000), STOPPED_MS)
    assert site.say("van", ASK, STOPPED_MS, "reserve")["devices/van/reservation/x"]["accepted"]


def _close_requests(site):
    def state(device, seq, remaining_wh, now_ms, **more):
        request = need(id=f"{device}-1", remaining_wh=remaining_wh)
        site.say(device, report(seq, request=request, name=device.title()) | more, now_ms)

    for device in ("ant", "bee", "cat", "dog"):
        state(device, 1, 18_000, 1000)
    for device, remaining_wh in (("bee", 17_000), ("cat", 15_000), ("dog", 12_000)):
        state(device, 2, remaining_wh, 1000)
    state("ant", 2, 0, 2000)
    state("bee", 3, 17_000, 3000, request=None)
    state("cat", 3, 15_000, 4000, request=None, moving={"to": "y", "ms": 750_000})
    site.say("eel", report(request=None, draw_w=300), 31_000)
