"""What to tell an operator whose meter has reversed clamps, given the `invert` that is in force."""

from collections.abc import Collection

from aggregator_service.settings.meters import MeterSettings

TURN_SOME = "turn the reversed clamps; `invert` cannot mend a sum in which only some are reversed"


def advice(settings: MeterSettings, phases: Collection[int]) -> str:
    """How to mend `phases`, which read with the wrong sign. No phases means that only the total is known to."""
    every, invert, layout = set(settings.phases), settings.value("invert"), settings.layout()
    wanted = (every if invert is True else set(invert or ())) ^ (set(phases) or every)
    setting = "invert = " + ("true" if wanted == every else str(sorted(wanted)) if wanted else "false")
    if not phases and len(every) > 1:
        return f"turn it, or if all clamps are reversed, set {setting}"
    if wanted in (every, set()) or ("power", settings.phases[0]) in layout.places:
        return f"turn it, or set {setting}"
    return "turn it, or give `power` for each phase and set " + setting
