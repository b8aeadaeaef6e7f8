"""Maps a scenario's ids, which may be any text, to names that are valid in MQTT topics."""

import re
from collections.abc import Iterable

from aggregator_service.protocol.ids import ID_PATTERN


def wire_names(ids: Iterable[str]) -> dict[str, str]:
    """A topic-safe name for each id. The names sort as the ids do, so ties are broken the same way."""
    ordered = sorted(ids)
    if all(re.match(ID_PATTERN, id) for id in ordered):
        return {id: id for id in ordered}
    return {id: f"{rank:07}-{re.sub(r'[^A-Za-z0-9-]', '_', id)[:40]}" for rank, id in enumerate(ordered)}
