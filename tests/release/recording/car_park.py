"""Records `car-park/`: four days at a site with a tariff, then a Friday morning with the bridge and the portal."""

import json
import shutil
import subprocess
import time
from contextlib import ExitStack
from datetime import UTC, datetime
from pathlib import Path

from gridhop import installation
from gridhop.processes import gridhop_command
from tests.release.car_park import DAY_S, HOUR_S, MONDAY_S, PLUGGED_IN_S, CarPark, page_of
from tests.release.places import load_config, store_move
from tests.release.sites import configured_site, publish
from tests.support.builders import report
from tests.support.tools import wait_for

EVENING_KW = (12, 21, 15, 18)  # the other load from 17:00 to 18:00, Monday to Thursday; otherwise it is 3 kW
ANNAS_WH = (10_000, 14_000, 12_000, 11_000)


def record_car_park(target):
    folder = target / "car-park"
    config = Path(shutil.copy(folder / "gridhop.toml", ".")).resolve()
    _gridhop("init")
    _gridhop("user", "add", "home-assistant", "--role", "home")
    _gridhop("user", "add", "meters", "--role", "meter", "--site", "x")
    Path("bridge-list.txt").write_text(_gridhop("bridge", "list"))
    with installation.open_store(load_config(config), "x") as store:
        _record_four_days(configured_site(config, store=store, date_s=MONDAY_S))
    move = {"request": "c1", "to": "x", "energy_wh": 7500, "trip_wh": 500, "at_once": False}
    store_move(load_config(config), "EVA", until_s=PLUGGED_IN_S + 2 * HOUR_S, due_s=PLUGGED_IN_S + 5 * HOUR_S, **move)
    with ExitStack() as stack:
        printed = _record_friday(CarPark(config.parent, stack, PLUGGED_IN_S))
    (folder / "printed.json").write_text(json.dumps(printed, indent=2) + "\n")
    shutil.copy("bridge-list.txt", folder)
    made_afresh = shutil.ignore_patterns("mosquitto", "nats*", "broker*", "*.lock")
    shutil.copytree("state", folder / "state", ignore=made_afresh, dirs_exist_ok=True)


def _gridhop(*arguments):
    return subprocess.check_output(gridhop_command(*arguments), text=True)


def _record_four_days(site):
    publish(site, "prices/spot", [_price(hour) for hour in range(6 * 24)])
    for minute in range(0, (PLUGGED_IN_S - MONDAY_S) // 60, 5):
        (day, of_day), now_ms = divmod(minute, 1440), minute * 60_000
        # A site measures a peak only between looks that are five minutes apart. Fewer looks keep the store small.
        if minute % 15 == 0 or 17 * 60 <= of_day < 18 * 60:
            _read_meters(site, EVENING_KW[day] if of_day // 60 == 17 else 3, now_ms)
        if day < len(ANNAS_WH):
            _annas_visit(site, day, of_day, now_ms)
        if day == 2:
            _bos_visit(site, of_day, now_ms)
    now_ms = (PLUGGED_IN_S - MONDAY_S - 10) * 1000
    december = {"id": "old", "delivered_wh": 5000, "asked_s": MONDAY_S - 12 * DAY_S, "tag": "BO"}
    closed = december | {"ended_s": december["asked_s"] + HOUR_S}  # handed in late, so the site knows no cost
    site.say("left", report(9000, request=None, keeps_records=True, closed=closed), now_ms)
    _read_meters(site, 3, now_ms)
    site.tick(now_ms + 6000)


def _price(hour):
    """With the feed's factor: 0.50 at midnight on Monday, 0.02 more for each hour and 0.10 more for each day."""
    start, end = (datetime.fromtimestamp(MONDAY_S + at * HOUR_S, UTC).isoformat() for at in (hour, hour + 1))
    return {"start": start, "end": end, "value": round(0.05 + 0.002 * (hour % 24) + 0.01 * (hour // 24), 3)}


def _read_meters(site, other_kw, now_ms):
    site.now_ms = now_ms
    main = {f"{phase}_act_power": other_kw * 1000 / 3 for phase in "abc"}
    garage = {"first": {"kw": 0.48}, "second": {"kw": -0.24}}
    for topic, message in {"main-meter/status/em:0": main, "garage/meter": garage}.items():
        site.site.receive(topic, json.dumps(message).encode(), now_ms)
    publish(site, "grid/limit", {"limit": {"kw": 55}}, now_ms)


def _annas_visit(site, day, of_day, now_ms):
    """She states nothing, stays from 08:00 to 16:00, and takes all her energy between 12:00 and 13:00."""
    request = {"id": f"anna-{day}", "modes_w": [5760, 11_520], "tag": "ANNA", "delivered_wh": 0}
    charged = request | {"delivered_wh": ANNAS_WH[day]}
    steps = {8 * 60: request, 12 * 60 + 30: charged, 16 * 60: None}
    if of_day in steps:
        site.say("left", report(now_ms // 60_000, request=steps[of_day], name="Venstre plass"), now_ms)


def _bos_visit(site, of_day, now_ms):
    """He asks for 10 kWh within 4 hours at 20:00, and leaves after 3 hours with 4 kWh."""
    request = {"id": "bo", "modes_w": [4000], "tag": "BO", "energy_wh": 10_000}
    steps = {
        20 * 60: request | {"remaining_wh": 10_000, "due_ms": 4 * HOUR_S * 1000},
        22 * 60 + 30: request | {"remaining_wh": 6000, "due_ms": 90 * 60_000},
        23 * 60: None,
    }
    if of_day in steps:
        site.say("right", report(now_ms // 60_000, request=steps[of_day], name="Høyre plass"), now_ms)


def _record_friday(park):
    """Leaves an open charge, an ended charge that the site lacks, a relay's request and a cancelled standing request.

    Returns what drivers and chargers hold afterwards: the printed links, and the open charge's ids.
    """
    park.start("broker", "serve", "bridge", "dashboard")
    probe = park.probe("operator", "#")
    left = park.charger("ACE0123.B", abilities={"NumberOfConnectors": "2"})
    right = park.charger("right", abilities={"ChargingScheduleAllowedChargingRateUnit": "Power"})
    for charger in (left, right):
        charger.boot()
        charger.status("Available")
        wait_for(lambda charger=charger: len(charger.received("ChangeConfiguration")) == 2)

    revoked = _link(park, "right")
    assert park.call("DELETE", "/api/devices/right/link")[0] == 204
    links = {device: _link(park, device) for device in ("left", "right", "boiler")}
    ended = right.start("CLEO", 500)
    _wish(park, links["right"], {"energy_wh": 9000, "by": "15:30", "zone": "Europe/Oslo"}, remember=True)

    open_ = left.start("DAG", 100_000)
    park.wait_get(f"{page_of(links['left'])}/state", lambda state: state["request"])
    probe.wait("devices/left/grant/x", lambda grant: grant["mode_w"])
    left.read(open_, 103_000)
    _wish(park, links["left"], {"energy_wh": 30_000, "by": "11:00", "zone": "Europe/Oslo"})
    request = probe.wait("sites/x/report/left", lambda said: (said.get("request") or {}).get("remaining_wh") == 27_000)
    park.wait_get("/api/devices?q=boiler", lambda page: page["total"])
    assert park.call("POST", "/api/devices/boiler/request", {"energy_wh": 5000, "due_ms": 6 * HOUR_S * 1000})[0] == 204
    probe.wait("sites/x/plan", lambda plan: "pump" in plan["charging"])  # by its standing request
    time.sleep(1.5)  # the site looks at standing requests once a second
    assert park.call("DELETE", "/api/devices/pump/request")[0] == 204
    park.wait_get(
        "/api/sites/x/timeline", lambda page: not any(b["ahead_s"] for b in page["bars"] if b["id"] == "pump")
    )
    probe.wait("sites/x/plan", lambda plan: "boiler" in plan["charging"] and plan["cost_so_far"].get("left"))

    park.stop("serve")
    right.stop(ended, 2500)
    park.stop("bridge", "dashboard")
    assert park.date_s() < PLUGGED_IN_S + 60
    charge = {"transaction": open_, "request": request["request"]["id"], "boot": request["boot"]}
    charge["seq"] = max(said["seq"] for said in probe.seen("sites/x/report/left"))
    return {"links": links, "revoked_link": revoked, "open_charge": charge}


def _link(park, device):
    return park.get(f"/api/links?device={device}")["links"][0]["url"]


def _wish(park, url, wish, **more):
    request = park.wait_get(f"{page_of(url)}/state", lambda state: state["request"])["request"]
    assert park.call("POST", f"{page_of(url)}/wish", {"request": request, "wish": wish, **more})[0] == 204
