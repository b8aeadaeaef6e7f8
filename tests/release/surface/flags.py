"""The commands and their arguments."""

import argparse
import contextlib
from pathlib import Path
from unittest import mock

from gridhop.cli import main
from tests.release.surface.compare import STEP

# Sample values. Those that an argument accepts show its type and range.
_TEXTS = ["0", "0.01", "0.5", "1", "6", "99", "1440", "20000", "65535", "100000", "1000000", "a", "3.7,11", "site=A"]
_COUNTS = {None: (1, 1), "?": (0, 1), "*": (0, None), "+": (1, None)}


def read_flags(_folder):
    entries = {}
    for name in _subcommands(_parser()):
        entries |= of_parser(f"gridhop{STEP}{name}", _subcommands(_parser(name))[name])
    return of_parser("gridhop", _parser()) | entries


def of_parser(path, parser):
    entries = {path: {}}
    for number, action in enumerate(action for action in parser._actions if not action.option_strings):
        entries[f"{path}{STEP}argument {number + 1}"] = _facts(action)
    for action in parser._actions:
        if not isinstance(action, argparse._HelpAction):
            entries |= {f"{path}{STEP}{flag}": _facts(action) for flag in action.option_strings}
    for name, command in _subcommands(parser).items():
        entries |= of_parser(f"{path}{STEP}{name}", command)
    return entries


def _parser(*arguments):
    """The parser as `main` builds it for these arguments."""
    stop = mock.patch.object(argparse.ArgumentParser, "parse_args", autospec=True, side_effect=SystemExit)
    with stop as parse, contextlib.suppress(SystemExit):
        main(arguments)
    return parse.call_args.args[0]


def _subcommands(parser):
    return next((action.choices for action in parser._actions if action.nargs == argparse.PARSER), {})


def _facts(action):
    default = str(action.default) if isinstance(action.default, Path) else action.default
    facts = {"required": True} if action.required else {"default": default}
    if action.option_strings:
        facts["nargs"] = action.nargs
    elif action.nargs in _COUNTS:
        facts["shortest"], longest = _COUNTS[action.nargs]
        facts |= {"name": action.metavar or action.dest} | ({"longest": longest} if longest else {})
    if isinstance(action, argparse._AppendAction):
        facts["repeats"] = True
    if action.choices is not None:
        facts["choices"] = list(action.choices)
    elif action.nargs != 0:
        facts["includes"] = [text for text in _TEXTS if _takes(action, text)]
    return facts


def _takes(action, text):
    try:
        (action.type or str)(text)
    except (argparse.ArgumentTypeError, ValueError):
        return False
    return True
