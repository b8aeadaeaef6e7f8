"""One meter's messages, turned into samples."""

from typing import Any

from aggregator_service.settings.meter_layout import TOTAL, Slot
from aggregator_service.settings.meters import MeterSettings
from aggregator_service.supply.meters.battery import Battery
from aggregator_service.supply.meters.faults import BATTERY, SILENCE, UNMEASURED, Faults
from aggregator_service.supply.meters.parts import Parts, Sample
from aggregator_service.supply.meters.payloads import AbsentError, NoValueError, contents, find, number, parse

__all__ = ["TOTAL", "MeterReader", "Sample"]

Misses = dict[Slot, tuple[str, ValueError]]  # for each figure that could not be read, its path and the error

_NEVER = "nothing has been heard"
_UNMEASURED = "only 0 A has been read, as from a meter that does not measure there; the other phases give a bound"
_FEWER_PHASES = " (if the meter does not give this phase, set `phases` or `power`)"


class MeterReader:
    def __init__(self, settings: MeterSettings, volts: float, *, has_fuses: bool = True) -> None:
        """Without `has_fuses`, only the total is needed, and a missing phase is no fault."""
        self.settings, self.layout, traits = settings, settings.layout(), settings.traits()
        self.topics = self.layout.topics if settings.is_on_own_broker else []
        self._parts = Parts(settings, self.layout, traits, volts)
        self._paths: dict[str, dict[Slot, list[str]]] = {topic: {} for topic in self.layout.alive}
        for slot, places in self.layout.places.items():
            for place in places:
                self._paths.setdefault(place.topic, {}).setdefault(slot, []).append(place.path)
        self._unit, self._max_age_ms, self._has_fuses = settings.value("unit"), traits.max_age_ms, has_fuses
        self._needed = list(self._parts.sampled_ms) if has_fuses else [TOTAL]
        self._samples: dict[int, Sample] = {}
        self._serial = 0
        self.battery = Battery(settings.battery, self.layout.battery) if settings.battery else None
        self._battery_topics = {place.topic for place in self.layout.battery}
        self._listed_w: dict[int, float] = {}  # each phase's power, from a total that came as a list
        self.unmeasured: frozenset[int] = frozenset()  # phases for which the meter seems to send 0 in place of a value
        self._started_ms: int | None = None
        self._heard = _NEVER
        self.faults = Faults(settings.name, self._silence(TOTAL))

    @property
    def fault(self) -> str:
        """Why there is no reading, or only part of one."""
        return self.faults.first

    def battery_w(self, now_ms: int) -> float | None:
        """The battery's power, positive on discharge; None without a battery or a fresh value."""
        return self.battery.power_w(now_ms) if self.battery else None

    def powers_w(self, now_ms: int) -> dict[int, float]:
        """The signed power of each phase that the meter gives one for."""
        return self._parts.powers_w(now_ms) or self._listed_w

    def hear(self, topic: str, payload: bytes, now_ms: int, *, retained: bool = False) -> None:
        """Handle one MQTT message.

        A retained message may be of any age, so it is used only for a meter that reports changes only, and only once a
        live message has come.
        """
        if topic not in self._paths and (retained or topic not in self._battery_topics):
            return
        if retained and self._heard == _NEVER:
            self._heard = "only a retained message, of unknown age, has been heard"
            self.faults.expect(self._silence(TOTAL))
        if retained and not self._parts.changes_only:
            return
        try:
            document = parse(payload)
        except ValueError as error:
            self._parts.latest = {slot: part for slot, part in self._parts.latest.items() if part.topic != topic}
            self.faults.note(topic, f"cannot read {topic}: {error}", now_ms)
        else:
            self.read(topic, document, now_ms, retained=retained)

    def read(self, topic: str, document: Any, now_ms: int, *, retained: bool = False) -> None:
        """Take the figures from a parsed message or, if `topic` is empty, from the values of Modbus registers."""
        if self.battery and not retained:
            self.battery.read(topic, document, now_ms)
        if topic not in self._paths:
            return
        values, misses = self._look_up(topic, document)
        self._keep(values, misses, topic, now_ms, retained=retained)
        if not retained and (values or topic in self.layout.alive):
            self._heard = "there is no fresh reading"
            self._samples |= {sample.channel: sample for sample in self._parts.samples(self._serial, now_ms)}
            self.unmeasured = self._parts.unmeasured() if self._has_fuses else frozenset()
            if self._samples and self._silent_channel(now_ms) is None:
                self.faults.clear(SILENCE)
            else:
                self.faults.expect(self._silence(self._silent_channel(now_ms) or TOTAL))
        if cause := self._cause(misses, now_ms, is_blank=not values):
            place = topic or self.settings.source
            self.faults.note(topic, f"cannot read {place}: {cause}; {contents(document)}", now_ms)
        else:
            self.faults.clear(topic)

    def forget(self) -> None:
        """Discard the latest figures after a break in the connection, during which a change may have been missed."""
        self._parts.latest.clear()

    def review(self, now_ms: int) -> None:
        """Record a fault if the meter has been silent for too long, or else clear old faults."""
        if self._started_ms is None:
            self._started_ms = now_ms
        if (channel := self._silent_channel(now_ms)) is None:
            self.faults.clear_before(now_ms - self._max_age_ms)
        elif now_ms - self._started_ms >= self._max_age_ms:
            self.faults.note(SILENCE, self._silence(channel), now_ms)
        if self.unmeasured:
            phases = " and ".join(f"L{phase}" for phase in sorted(self.unmeasured))
            self.faults.note(UNMEASURED, f"{phases}: {_UNMEASURED}", now_ms)
        else:
            self.faults.clear(UNMEASURED)
        if self.battery and self.battery_w(now_ms) is None and now_ms - self._started_ms >= self._max_age_ms:
            self.faults.note(BATTERY, self.battery.fault, now_ms)
        else:
            self.faults.clear(BATTERY)

    def take(self) -> list[Sample]:
        """Return the samples that have come since the last call."""
        samples, self._samples = self._samples, {}
        return list(samples.values())

    def _keep(self, values: dict[Slot, float], misses: Misses, topic: str, now_ms: int, *, retained: bool) -> None:
        self._serial += 1
        latest = self._parts.latest
        kept = {slot: v for slot, v in values.items() if not retained or (slot[0] != "export" and slot not in latest)}
        self._parts.put(kept, self._serial, topic, now_ms)
        for slot, (_, error) in misses.items():
            # Some meters send each power in a message of its own on one topic, or leave the export out of short ones.
            may_follow = slot[0] != "current" and isinstance(error, AbsentError)
            if not (may_follow and (values or not self._parts.changes_only)):
                latest.pop(slot, None)

    def _look_up(self, topic: str, document: Any) -> tuple[dict[Slot, float], Misses]:
        values: dict[Slot, float] = {}
        misses: Misses = {}
        for slot, paths in self._paths[topic].items():
            for path in paths:
                try:
                    values[slot] = self._number(slot, find(document, path))
                except ValueError as error:
                    if slot not in misses or not isinstance(error, AbsentError):
                        misses[slot] = (path, error)
                else:
                    misses.pop(slot, None)
                    break
        return values, misses

    def _number(self, slot: Slot, value: Any) -> float:
        if slot != ("power", TOTAL) or not isinstance(value, list):
            return number(value, "A" if slot[0] == "current" else self._unit)
        if len(value) not in (1, len(self.settings.phases)):
            raise ValueError(f"a list of {len(value)} is not one for each of the phases {list(self.settings.phases)}")
        powers_w = [number(entry, self._unit) for entry in value]
        sign = -1 if TOTAL in self.layout.negated else 1
        if len(value) > 1:
            self._listed_w = {phase: sign * w for phase, w in zip(self.settings.phases, powers_w, strict=True)}
        if self._has_fuses and len(value) > 1 and not self.layout.per_phase:
            # The sum will stand for every phase, and export on one does not relieve the fuse of another.
            powers_w = [power_w for power_w in powers_w if sign * power_w > 0]
        return sum(powers_w)

    def _cause(self, misses: Misses, now_ms: int, *, is_blank: bool) -> str:
        """Return why a message is faulty, or "". A partial message, or a gap that other figures fill, is no fault."""
        for (quantity, channel), (path, error) in sorted(misses.items(), key=lambda miss: miss[0][1]):
            if isinstance(error, AbsentError):
                # A working meter may send other news on its topic, such as its own health or prices.
                is_fault = is_blank and (self._parts.changes_only or self._silent_channel(now_ms) is not None)
            elif isinstance(error, NoValueError):
                lacking = (c for c in self._needed if c in (TOTAL, channel) and not self._parts.figure(c, now_ms))
                is_fault = quantity == "power" and next(lacking, None) is not None
            else:
                is_fault = True
            if is_fault:
                hint = _FEWER_PHASES if channel and isinstance(error, NoValueError) else ""
                return f"{path}: {error}{hint}" if path else f"{error}{hint}"
        return ""

    def _silent_channel(self, now_ms: int) -> int | None:
        return next((c for c in self._needed if now_ms - self._parts.sampled_ms[c] >= self._max_age_ms), None)

    def _silence(self, channel: int) -> str:
        places, latest = self.layout.places, self._parts.latest
        slots = [slot for slot in places if slot[1] == channel] or [slot for slot in places if slot[0] != "export"]
        slot = next((slot for slot in slots if slot[0] == "power" and slot not in latest), slots[0])
        place = places[slot][0]
        where = f"{place.topic} at {self.settings.address()}" if self.settings.broker else place.topic
        if not latest:
            return f"{self._heard} on {where or self.settings.source}"
        what = f"phase {slot[1]}" if slot[1] else "the total"
        text = f"{what} has no fresh reading on {where or self.settings.source}" + f" ({place.path})" * bool(place.path)
        return text + _FEWER_PHASES if slot[1] and slot not in latest else text
