"""A seeded fault trial of a few sites and devices, which must never exceed a cap or a fuse.

A period of random faults (the storm) is followed by a period without (the calm), in which service must resume.
"""

import heapq
import itertools
import json
import random
from collections import Counter
from collections.abc import Callable
from functools import partial

from msgspec.structs import replace

from aggregator_service.protocol import topics
from aggregator_service.protocol.messages import Route
from aggregator_service.protocol.units import MS_PER_HOUR
from aggregator_service.safety.ledger import margin_ms
from aggregator_service.scheduling.policies import STUDIED_POLICIES
from aggregator_service.settings.site_settings import SiteSettings
from device_firmware.profile import Profile
from device_firmware.request import Request
from sim_devices.faults.machines import DeviceMachine, SiteMachine, ViolationError
from sim_devices.faults.network import Network, Weather
from sim_devices.physics.wires import VOLTS, Outlet, Wires

STEP_MS = 100
LEASE_MS = 3000
STORM_MS = 10 * LEASE_MS
CALM_MS = 40 * LEASE_MS  # at most
MAX_SETTLE_MS = 1200
SPEED = 600  # so that a request takes a few leases
SLOT_MS = 1_800_000
MODES_W = (2000, 4000, 7000, 11_000)
SAFE_W = 2000
GRACE_MS = LEASE_MS + margin_ms(LEASE_MS) + MAX_SETTLE_MS + STEP_MS  # time allowed to meet a lowered cap


def run_trial(seed: int) -> Counter[str]:
    """Returns a count of what happened; raises `ViolationError` if a guarantee was broken."""
    trial = _Trial(random.Random(seed))
    try:
        trial.run()
    except ViolationError as error:
        raise ViolationError(f"seed {seed}, at {trial.network.now_ms} ms: {error}") from None
    finally:
        for site in trial.sites:
            site.store.close()
    return trial.counts


class _Trial:
    def __init__(self, rng: random.Random) -> None:
        self.rng, self.network = rng, Network(rng)
        self.counts: Counter[str] = Counter()
        names = ["a", "b", "c"][: rng.choice((2, 2, 3))]
        self.devices = [self._device(f"d{number}", names) for number in range(rng.randint(4, 7))]
        policy = rng.choice(["lookahead", "paper", *STUDIED_POLICIES])
        self.outlets: dict[str, tuple[Wires, dict[str, Outlet]]] = {}  # of each site that has circuits
        self.sites = [self._site(name, names, policy) for name in names]
        self.machines: dict[str, SiteMachine | DeviceMachine] = {m.name: m for m in self.sites}
        self.machines |= {m.name: m for m in self.devices}
        self.caps: dict[str, dict[int, int]] = {name: {} for name in names}  # each cap, and when it was last in force
        self.unfinished: dict[str, str] = {}
        self._repairs: list[tuple[int, int, Callable[[], object]]] = []
        self._numbers = itertools.count()

    def run(self) -> None:
        rng, network = self.rng, self.network
        for machine in self.machines.values():
            machine.start()
        while network.now_ms < STORM_MS:
            if network.now_ms % (3 * LEASE_MS) == 0:
                delays = rng.choice((0, 200, 600)), rng.choice((0, 0.05, 0.2)), 3 * LEASE_MS
                network.weather = Weather(rng.choice((0, 0.1, 0.4)), rng.choice((0, 0.3)), *delays)
            if rng.random() < 0.06:
                self._inject_fault()
            self._maybe_start_request()
            self._step()
        network.weather = Weather()
        while self.unfinished or self._repairs:
            if network.now_ms > STORM_MS + CALM_MS:
                raise ViolationError(f"service did not resume for {sorted(self.unfinished)}")
            self._step()

    def _device(self, name: str, sites: list[str]) -> DeviceMachine:
        rng = self.rng
        traits = {"speed": SPEED, "settle_ms": rng.choice((0, 0, 400, MAX_SETTLE_MS)), "defaults": {"modes_w": MODES_W}}
        safe_w = SAFE_W if name in ("d0", "d1") and rng.random() < 0.5 else 0
        site = rng.choice([sites[0], sites[0], *sites])
        return DeviceMachine(Profile({"device": name, "site": site, "safe_w": safe_w, **traits}), self.network, rng)

    def _site(self, name: str, names: list[str], policy: str) -> SiteMachine:
        safe = {d.name: SAFE_W for d in self.devices if d.profile.safe_w and d.site == name}
        settings = SiteSettings(
            id=name,
            cap_w=self.rng.choice((15_000, 18_000)),
            policy=policy,
            slot_ms=SLOT_MS,
            lease_ms=LEASE_MS,
            speed=SPEED,
            routes=tuple(Route(other, SLOT_MS // 2, 50) for other in names if other != name),
            safe_modes_w=safe if self.rng.random() < 0.5 else {},
            settle_ms=MAX_SETTLE_MS,
        )
        if self.rng.random() < 0.5:  # every fuse is large enough for the top mode plus both safe modes
            wires = Wires.random_tree(self.rng, (66, 80), (66, 70))
            places = {device.name: wires.random_outlet(self.rng) for device in self.devices}
            self.outlets[name] = wires, {device: outlet for device, (outlet, _) in places.items()}
            wiring = {device: told for device, (_, told) in places.items() if told}
            settings = replace(settings, cap_w=30_000, circuits=wires.circuits, wiring=wiring)
        return SiteMachine(settings, self.network, self.rng)

    def _maybe_start_request(self) -> None:
        rng = self.rng
        device = rng.choice(self.devices)
        if device.agent and not (device.name in self.unfinished or device.on_road) and rng.random() < 0.5:
            energy_wh, modes_w = rng.randint(2000, 12_000), rng.sample(MODES_W[1:], rng.randint(1, 2))
            wish = {
                "id": f"r{next(self._numbers)}",
                "energy_wh": energy_wh,
                "due_ms": round(energy_wh / max(modes_w) * MS_PER_HOUR * rng.uniform(0.9, 3)),
                "modes_w": modes_w + [SAFE_W] * bool(device.profile.safe_w),
                "mobile": not device.profile.safe_w and rng.random() < 0.7,
                "onboard_wh": 1000,
                "interruptible": rng.random() < 0.9,
            }
            device.agent.start(request := Request(wish), device.now_ms())
            device.save()
            self.unfinished[device.name] = request.id

    def _inject_fault(self) -> None:
        rng, network = self.rng, self.network
        site, victim = rng.choice(self.sites), rng.choice(list(self.machines.values()))
        travellers = [device for device in self.devices if device.on_road]
        self.counts["faults during a move"] += bool(travellers)
        if travellers and rng.random() < 0.5:
            victim = rng.choice(travellers)
        fault = rng.choice(("crash", "crash", "site crash", "partition", "partition", "broker", "store", "cap", "date"))
        if fault in ("crash", "site crash"):
            self._crash(site if fault == "site crash" else victim)
        elif fault == "partition":
            for side in rng.choice(([network.deaf], [network.mute], [network.deaf, network.mute])):
                side.add(victim.name)
                self._schedule_repair(partial(side.discard, victim.name))
        elif fault == "broker" and network.running:
            network.stop()
            self._schedule_repair(self._restart_broker)
        elif fault == "store" and site.site and site.settings.safe_modes_w.keys() >= self._safe_mode_devices(site.name):
            site.lose_store()
            self._schedule_repair(site.start)
        elif fault == "cap":
            order = {"do": "set_cap", "cap_w": rng.choice((5000, 11_000, 15_000))}
            network.publish("operator", topics.to_site(site.name, "command", "operator"), json.dumps(order).encode())
            self._schedule_repair(partial(self._clear_cap, site), STORM_MS + 4 * LEASE_MS - network.now_ms)
        elif fault == "date":
            site.date_s += rng.choice((-3600, 3600))
        else:
            return
        self.counts[fault] += 1

    def _safe_mode_devices(self, site: str) -> set[str]:
        return {device.name for device in self.devices if device.profile.safe_w and device.site == site}

    def _crash(self, machine: SiteMachine | DeviceMachine) -> None:
        if machine.site if isinstance(machine, SiteMachine) else machine.agent:
            machine.crash()
            self._schedule_repair(machine.start)

    def _restart_broker(self) -> None:
        self.network.running = True
        for machine in self.machines.values():
            machine.connect()

    def _clear_cap(self, site: SiteMachine) -> None:
        self.network.publish("operator", topics.to_site(site.name, "command", "operator"), b'{"do":"clear_cap"}')

    def _schedule_repair(self, repair: Callable[[], object], after_ms: int | None = None) -> None:
        after_ms = after_ms or self.rng.choice((STEP_MS, LEASE_MS // 3, LEASE_MS, 2 * LEASE_MS))
        heapq.heappush(self._repairs, (self.network.now_ms + after_ms, next(self._numbers), repair))

    def _step(self) -> None:
        network = self.network
        network.now_ms += STEP_MS
        while self._repairs and self._repairs[0][0] <= network.now_ms:
            heapq.heappop(self._repairs)[2]()
        for client, topic, payload, retained in network.arrivals():
            self.machines[client].receive(topic, payload, retained)
        for site in self.sites:
            site.step()
            if site.site:
                self.caps[site.name][site.site.supply.cap_w] = network.now_ms
        for device in self.devices:  # a draw changes only here, so checking after each one covers every instant
            before_w, before_site = device.draw_w(), device.site
            device.step()
            self.counts["moves"] += device.site != before_site
            if device.draw_w() > before_w:
                self._check_cap(device.site)
            request = device.agent and device.agent.request
            if request and not request.remaining_wh and self.unfinished.get(device.name) == request.id:
                del self.unfinished[device.name]
                self.counts["requests"] += 1
        for site in self.sites:
            self._check_cap(site.name)

    def _check_cap(self, site: str) -> None:
        caps = self.caps[site]
        since_ms = min(self.network.now_ms - GRACE_MS, max(caps.values(), default=0))
        cap_w = max((cap_w for cap_w, seen_ms in caps.items() if seen_ms >= since_ms), default=0)
        if (draw_w := sum(device.draw_w() for device in self.devices if device.site == site)) > cap_w:
            raise ViolationError(f"the devices at {site} draw {draw_w} W, over the cap of {cap_w} W")
        if site in self.outlets:
            wires, outlets = self.outlets[site]
            loads = ((outlets[device.name], device.draw_w()) for device in self.devices if device.site == site)
            for fuse, flow_w in wires.flows_w(loads).items():
                if flow_w > wires.max_w[fuse] + 0.1:
                    raise ViolationError(f"the devices at {site} draw {flow_w / VOLTS:.1f} A, over the fuse {fuse}")
