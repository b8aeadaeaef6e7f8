"""The parts of `surface.json`. Each reader takes an empty folder."""

from tests.release.surface.exports import read_exports
from tests.release.surface.flags import read_flags
from tests.release.surface.outputs import read_outputs
from tests.release.surface.protocol import read_access, read_configuration, read_messages
from tests.release.surface.running import read_running
from tests.release.surface.words import read_words

PARTS = {
    "configuration": read_configuration,
    "exports": read_exports,
    "flags": read_flags,
    "json-outputs": read_outputs,
    "messages": read_messages,
    "reasons-and-alarms": read_words,
    "topics-by-role": read_access,
    "routes-metrics-and-topics": read_running,
}
