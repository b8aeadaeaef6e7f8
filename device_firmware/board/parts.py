"""An import within a function makes a part, which only a board that needs it loads.

`gridhop.board.linker` puts each part directly in the package.
"""

import sys


def unload(part: str) -> None:
    """For code that is rarely needed."""
    if sys.modules.pop("device_firmware." + part, None):
        delattr(sys.modules["device_firmware"], part)
