"""Measures how soon `gridhop demo` prints its address, charges a car and moves a car."""

import subprocess
import time

from gridhop.processes import gridhop_command


def main() -> None:
    began, seen = time.monotonic(), dict[str, float]()
    with subprocess.Popen(gridhop_command("demo", "--seconds", 60), stdout=subprocess.PIPE, text=True) as demo:
        for line in demo.stdout or ():
            signs = {
                "address": "http://" in line,
                "charging": "kW" in line and not line.endswith(" 0\n"),
                "move": " moves " in line,
            }
            seen = {name: time.monotonic() - began for name, shown in signs.items() if shown} | seen
            if len(seen) == len(signs):
                demo.terminate()
    print(", ".join(f"{name} after {seconds:.1f} s" for name, seconds in sorted(seen.items())))


if __name__ == "__main__":
    main()
