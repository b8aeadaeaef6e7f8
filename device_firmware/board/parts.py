"""Unloads parts of the firmware to free heap.

A part is a module that is imported inside a function, so that a board loads it only when needed.
`gridhop.board.linker` puts each part directly in the package, as `device_firmware.<part>`.
"""

import sys


def unload(part: str) -> None:
    """Remove a part from memory, if it is loaded. The next import reads it from the flash again."""
    if sys.modules.pop("device_firmware." + part, None):
        delattr(sys.modules["device_firmware"], part)
