"""The reasons and limits that grants name, and the alarms that statuses raise, with a situation for each."""

from tests.release.releases import FIRST, SECOND
from tests.release.sites import configured_site, publish
from tests.release.surface.compare import STEP
from tests.support.builders import HOUR_MS, SiteDriver, need, report

LOW_OR_HIGH = need(modes_w=[2000, 10_000])
MOSTLY_DONE = need(remaining_wh=2000, due_ms=8 * HOUR_MS, modes_w=[2000])
DEAR_THEN_CHEAP = [
    {"start": "2027-01-15T08:00:00Z", "end": "2027-01-15T09:00:00Z", "value": 2},
    {"start": "2027-01-15T09:00:00Z", "end": "2027-01-17T09:00:00Z", "value": 0.01},
]


def _rival(watts):
    return 0, "b", report(request=need(energy_wh=5000, due_ms=HOUR_MS, modes_w=[watts]))


def _kept_on(**traits):
    mine = {"request": need(energy_wh=4000, modes_w=[2000])} | traits
    return [(0, "a", report(**mine)), _rival(10_000), (0, "a", report(2, 2000, **mine))]


# Each is a list of (time, device, report). The reason is that of the last grant to `a`.
REASONS = {
    "alone": [(0, "a", report())],
    "nearly done": [(0, "a", report(request=LOW_OR_HIGH | {"remaining_wh": 100}))],
    "a rival takes most": [_rival(8000), (0, "a", report(request=LOW_OR_HIGH))],
    "a rival takes all": [_rival(10_000), (0, "a", report())],
    "no mode fits": [(0, "a", report(request=need(modes_w=[11_000])))],
    "another has yet to let go": [(0, "b", report()), (0, "a", _rival(10_000)[2])],
    "it cannot be interrupted": _kept_on(request=need(energy_wh=4000, modes_w=[2000], interruptible=False)),
    "it has just started": _kept_on(min_on_ms=60_000),
    "it is speeding up": _kept_on(ramp_ms=60_000),
    "it has just stopped": [
        (0, "a", report(min_off_ms=60_000)),
        (0, "a", report(2, 10_000, min_off_ms=60_000)),
        (1000, "a", report(3, request=None, min_off_ms=60_000)),
        (2000, "a", report(4, request=need(id="next"), min_off_ms=60_000)),
    ],
    "it draws little": [
        (seq * 5000, "a", report(seq + 1, 10_000 if seq else 0, request=LOW_OR_HIGH, draw_w=1500 if seq else 0))
        for seq in range(10)
    ],
    "it asks too much": [(0, "a", report(request=need(energy_wh=90_000)))],
    "it cannot follow grants": [(0, "a", report(fixed_w=3000))],
    "it asks nothing": [(0, "a", report(request=None))],
    "it is complete": [(0, "a", report()), (0, "a", report(2, request=need(remaining_wh=0)))],
    "it is mobile and has a safe mode": [(0, "a", report(request=need(mobile=True), safe_w=1000))],
}
ALARMS = {
    "a device passes its mode": [(0, "a", report(request=None, draw_w=3000))],
    "the load passes the cap": [(0, "a", report(request=None, draw_w=12_000))],
    "a device cannot be limited": [(0, "a", report(fixed_w=3000, endless=True))],
    "a device has a fault": [(0, "a", report(fault="Check its display"))],
    "a device floods": [(0, "a", report(seq)) for seq in range(1, 100)] + [(0, "b", report())],
}


def read_words(_folder):
    lost_store = _after([(0, "a", report())], first_start=False)
    lowered = _after([(0, "a", report(request=None, safe_w=3000))])
    lowered.say("operator", {"do": "set_cap", "cap_w": 1000}, kind="command")
    unmetered = configured_site(FIRST / "installation" / "gridhop.toml")
    unmetered.tick(0)
    reasons = {name: _after(reports) for name, reports in REASONS.items()} | {"the store is lost": lost_store}
    alarms = {name: _after(reports) for name, reports in ALARMS.items()}
    alarms |= {"the store is lost": lost_store, "safe modes pass the cap": lowered, "no meter reading": unmetered}
    alarms |= {"no prices or cap signal": _car_park(), "the load passes a fuse": _car_park(draw_w=9000, request=None)}
    reasons["it is essential"] = _after(_kept_on(), essential=("a",))
    limits = {
        "a fuse binds": _car_park(cap_kw=60, request=need(modes_w=[9000])),
        "the cap binds": _car_park(cap_kw=1, request=need(modes_w=[2000])),
        "energy is cheaper later": _car_park(prices=DEAR_THEN_CHEAP, request=MOSTLY_DONE),
    }
    return {
        **{f"limit{STEP}{name}": {"word": site.grant("boiler")["limit"]} for name, site in limits.items()},
        **{f"reason{STEP}{name}": {"word": site.grant("a")["reason"]} for name, site in reasons.items()},
        **{f"alarms{STEP}{name}": {"includes": site.status["alarms"]} for name, site in alarms.items()},
    }


def _car_park(cap_kw=None, prices=None, **reported):
    """The recorded car park's site at 09:00, with an empty store, after a report of the relay `boiler`."""
    site = configured_site(SECOND / "car-park" / "gridhop.toml")
    if cap_kw:
        publish(site, "grid/limit", {"limit": {"kw": cap_kw}})
    if prices:
        publish(site, "prices/spot", prices)
    site.say("boiler", report(**reported))
    return site


def _after(reports, **options):
    site = SiteDriver(**options)
    for now_ms, device, message in reports:
        site.say(device, message, now_ms)
    return site
