"""The firmware's entry point at power-on. `gridhop board provision` writes it to the root of the board's flash."""

import gc

# Frequent garbage collection while the modules load packs them together, and leaves the free heap unfragmented.
gc.threshold(1024)

from device_firmware.board.startup import run  # noqa: E402

run()
