"""Finds a device without a sensor that takes more than its grant, which only the site's meter can show.

The sign is other load that comes when the device starts, and that goes when it is stopped or grows when it is lowered.
Where several devices show that sign, the last one to start before the excess came is suspected first.
"""

import logging
import math
from collections.abc import Mapping
from dataclasses import dataclass

from aggregator_service.loads.load import Load
from aggregator_service.supply.metering import Meter, Metering
from aggregator_service.supply.meters.reader import TOTAL
from aggregator_service.supply.other_load import RAMP_MS, USUAL_NOISE_W, OtherLoad

log = logging.getLogger(__name__)

LEAST_CUT_W = 500  # a smaller lowering is no test of obedience
FAIR_READINGS = 3  # this many readings in which the excess outlasts a suspect's stop clear the suspect
WATCH_MS = 600_000  # how long a suspect that keeps running is watched
FIRST_MEMORY_MS = 300_000  # how long a finding is remembered; doubles each time that the device is caught again
LONGEST_MEMORY_MS = 86_400_000
STAGGER_MS = 90_000  # so that devices that were caught together are tried apart


@dataclass(slots=True)
class _Watch:
    meter: Meter
    channel: OtherLoad  # the device's own phase if the meter has it: unused grants on other phases hide an excess
    started_ms: int
    other_w: float  # the other load before it started
    reading_w: float
    read_ms: float
    takes_w: int = 0  # what the device seems to draw
    mode_w: int = 0  # its mode when it seemed to draw that
    fair_readings: int = 0  # readings that still showed the excess after the device had stopped
    stopped_ms: int | None = None
    excess_ms: float = math.inf  # since when the meter has shown an excess

    def yields_to(self, other: "_Watch") -> bool:
        """Whether the other device started later than this one, and the excess came only after that."""
        total = self.meter.channels[TOTAL]
        is_same_wire = self.channel is other.channel or total in (self.channel, other.channel)
        is_same_wire &= self.meter is other.meter
        return is_same_wire and other.takes_w > 0 and self.started_ms < other.started_ms <= self.excess_ms


class HiddenOverdraw:
    def __init__(self, metering: Metering) -> None:
        self.caught: dict[str, tuple[int, int]] = {}  # for each device: its draw, and until when that is remembered
        self._metering = metering
        self._watches: dict[str, _Watch] = {}
        self._memory_ms: dict[str, int] = {}

    def switched(self, device: Load, now_ms: int) -> None:
        watch = self._watches.get(device.id)
        if not device.granted_w:
            if watch:
                watch.stopped_ms = now_ms
                watch.mode_w = watch.mode_w or device.most_w(device.report.mode_w)
        elif device.report.draw_w is None and not device.report.mode_w:
            meter = self._metering.above(device.wiring.circuits if device.wiring else (0,))
            if meter is None or meter.is_silent(now_ms):
                return
            phases = device.wiring.phases if device.wiring and device.wiring.known else ()
            channel = meter.channels.get(phases[0] if len(phases) == 1 else TOTAL) or meter.channels[TOTAL]
            if channel.reading_w is not None:
                other_w = min(channel.steady_w, channel.most_w + (meter.traits.noise_w or 0))
                self._watches[device.id] = _Watch(meter, channel, now_ms, other_w, channel.reading_w, channel.read_ms)

    def review(self, devices: Mapping[str, Load], now_ms: int) -> bool:
        """Judge the suspects by the latest readings. Returns whether a device's estimate has changed."""
        for id, watch in sorted(self._watches.items(), key=lambda item: -item[1].started_ms):
            device = devices.get(id)
            if id in self._watches and not (
                device and device.report.draw_w is None and self._keep_watching(device, watch, now_ms)
            ):
                del self._watches[id]
        changed = False
        for id, (takes_w, until_ms) in list(self.caught.items()):
            device = devices.get(id)
            if now_ms >= until_ms and not (device and device.granted_w):
                takes_w = 0
                del self.caught[id]
            if device and device.overdraw.on_any_grant_w != takes_w:
                device.overdraw.on_any_grant_w, changed = takes_w, True
        return changed

    def _keep_watching(self, device: Load, watch: _Watch, now_ms: int) -> bool:
        channel, traits = watch.channel, watch.meter.traits
        if channel.read_ms != watch.read_ms:
            watch.read_ms, least_w = channel.read_ms, max(USUAL_NOISE_W, 3 * (traits.noise_w or 0))
            is_on = watch.stopped_ms is None
            is_guilty = (
                _ignores_a_cut(device, watch, channel, least_w)
                if is_on
                else _excess_left_with_it(watch, channel, least_w)
            )
            watch.excess_ms = min(watch.excess_ms, now_ms) if watch.takes_w else math.inf
            if is_guilty and not any(map(watch.yields_to, self._watches.values())):
                self._catch(device.id, watch.takes_w, now_ms)
                self._watches = {id: other for id, other in self._watches.items() if not other.yields_to(watch)}
                return False
        blind_ms = traits.lag_ms + traits.period_ms
        if watch.stopped_ms is None:
            watched_ms = WATCH_MS if watch.takes_w else max(2 * RAMP_MS, device.report.ramp_ms) + blind_ms
            return now_ms - watch.started_ms <= watched_ms
        is_suspect = watch.fair_readings < FAIR_READINGS
        return is_suspect and now_ms - watch.stopped_ms <= device.report.settle_ms + blind_ms

    def _catch(self, device: str, takes_w: int, now_ms: int) -> None:
        memory_ms = self._memory_ms.get(device, FIRST_MEMORY_MS)
        self._memory_ms[device] = min(LONGEST_MEMORY_MS, 2 * memory_ms)
        self.caught[device] = (takes_w, now_ms + memory_ms + STAGGER_MS * len(self.caught))
        log.warning("%s takes about %d W whatever it is granted, by the site's meter", device, takes_w)


def _excess_w(watch: _Watch, channel: OtherLoad, least_w: float) -> float:
    """By how much the other load has risen since the device started.

    Other devices' unused grants hide part of a rise. Once some rise is certain, its first estimate sees through them.
    """
    certain_w = channel.least_w - watch.other_w
    return channel.likely_w - watch.other_w if certain_w > least_w / 2 and not watch.takes_w else certain_w


def _ignores_a_cut(device: Load, watch: _Watch, channel: OtherLoad, least_w: float) -> bool:
    mode_w, excess_w = device.most_w(device.granted_w), _excess_w(watch, channel, least_w)
    if excess_w <= least_w:
        if channel.most_w < watch.other_w + least_w:  # the excess has gone while the device runs, so it was other load
            watch.takes_w = watch.mode_w = 0
        return False
    cut_w, takes_w = watch.mode_w - mode_w, round(mode_w + excess_w)
    if takes_w > watch.takes_w + max(cut_w, least_w, LEAST_CUT_W) / 4:
        watch.takes_w, watch.mode_w = takes_w, mode_w
        return False
    return cut_w >= max(least_w, LEAST_CUT_W) and takes_w >= watch.takes_w - cut_w / 4


def _excess_left_with_it(watch: _Watch, channel: OtherLoad, least_w: float) -> bool:
    if not watch.takes_w:  # another meter's reading may have stopped the device before this meter showed the excess
        if watch.mode_w and (excess_w := _excess_w(watch, channel, least_w)) > least_w:
            watch.takes_w = round(watch.mode_w + excess_w)
        return False
    fair_w = watch.reading_w + watch.takes_w - watch.mode_w
    watch.fair_readings += abs((channel.reading_w or 0) - fair_w) <= watch.mode_w / 10
    # Devices that were stopped along with the suspect may still show in the reading, so not all of the excess must go.
    return channel.most_w < watch.other_w + (watch.takes_w - watch.mode_w) / 2
