"""What the board runs at power-on. `gridhop board provision` copies this file to the root of its flash."""

import gc

# Collecting often while the modules load packs them together, and leaves the free heap in one piece.
gc.threshold(1024)

from device_firmware.board.startup import run  # noqa: E402

run()
