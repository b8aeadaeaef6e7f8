"""A board from power-on: main.py, then the raw REPL that mpremote speaks to, on standard input and output.

As on the ESP32, a soft reset from the raw REPL does not run main.py, and stops every PWM at level 0.
A hard reset ends the process.
"""

import io
import os
import sys

import machine

BANNER = "raw REPL; CTRL-B to exit\r\n>"
say = sys.stdout.write


def serve():
    code, names = b"", {}
    while byte := sys.stdin.buffer.read(1):
        if byte == b"\x01":
            say("R\x00" if code.endswith(b"\x05A") else BANNER)  # "R\x00" declines raw-paste mode
        elif byte == b"\x03" and "ctrl-c" in os.listdir(machine.RIG):
            os.remove(machine.RIG + "/ctrl-c")
        elif byte == b"\x04" and code:
            say("OK")
            error = io.StringIO()
            try:
                exec(code, names)
            except Exception as caught:
                sys.print_exception(caught, error)
            say("\x04" + error.getvalue() + "\x04>")
        elif byte == b"\x04":
            names = {}
            while machine.dimmed:
                machine.note("pin", machine.dimmed.pop(), 0)
            say("OK\r\nMPY: soft reboot\r\n" + BANNER)
        code = code + byte if byte > b"\x04" else b""


try:
    if "main.py" in os.listdir():
        __import__("main")
    serve()
except machine.Reset:
    pass
