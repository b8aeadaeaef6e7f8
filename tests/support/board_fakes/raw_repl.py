"""The raw REPL that mpremote speaks to, on standard input and output. A reset runs main.py."""

import io
import sys

import machine

BANNER = "raw REPL; CTRL-B to exit\r\n>"
say = sys.stdout.write
code, names = b"", {}
while byte := sys.stdin.buffer.read(1):
    if byte == b"\x01":
        say("R\x00" if code.endswith(b"\x05A") else BANNER)  # the former declines raw paste
        code = b""
    elif byte in (b"\x02", b"\x03"):
        code = b""
    elif byte != b"\x04":
        code += byte
    elif not code:
        names = {}
        say("OK\r\nMPY: soft reboot\r\n" + BANNER)
    else:
        say("OK")
        error = io.StringIO()
        try:
            exec(code, names)
        except machine.Reset:
            __import__("main")
        except Exception as caught:
            sys.print_exception(caught, error)
        code = b""
        say("\x04" + error.getvalue() + "\x04>")
