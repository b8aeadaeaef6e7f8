"""How a meter is configured."""

import re
from typing import Annotated, Literal

from msgspec import Meta, Struct

from aggregator_service.errors import InputError

_TOPIC = re.compile(r'(?!gridhop/v1/)[^\s+#*>$"\\/\x00-\x1f]+(/[^\s+#*>"\\/\x00-\x1f]+)*\Z')


class MeterSettings(Struct, frozen=True):
    topic: Annotated[str, Meta(max_length=256)]
    worst_case_kw: Annotated[float, Meta(gt=0, le=1e6)]  # what the other load is taken to be when the meter is silent
    field: str = ""  # a dotted path into JSON; none for a plain number
    unit: Literal["W", "kW"] = "W"
    includes_devices: bool = False
    max_age_seconds: Annotated[float, Meta(ge=1, le=86_400)] = 60

    def __post_init__(self) -> None:
        if not _TOPIC.match(self.topic):
            raise InputError("topic: expected one topic outside gridhop/v1/, without wildcards, spaces or empty levels")
