"""Tests of `surface/compare.py` on small made-up surfaces: additions pass, and removals and changes are caught."""

import argparse
from typing import Annotated, Literal

import pytest
from msgspec import Meta, defstruct

from gridhop.terminal import within
from tests.release.surface.compare import breaks
from tests.release.surface.exports import of_export
from tests.release.surface.flags import of_parser
from tests.release.surface.protocol import of_message
from tests.release.surface.shapes import of_samples

FLAGS = {"file": {}, "--size": {"choices": ["s", "m"], "default": "s"}, "--kw": {"type": within(float, 0, 100)}}
ID, WATTS, MOBILE = ("id", str), ("watts", int), ("mobile", bool, False)


def command(changes):
    parser = argparse.ArgumentParser()
    for name, options in (FLAGS | changes).items():
        if options is not None:
            parser.add_argument(name, **options)
    return of_parser("run", parser)


@pytest.mark.parametrize(
    ("changes", "found"),
    [
        ({"--new": {}, "more": {"nargs": "?"}, "file": {"nargs": "?"}}, []),
        ({"--size": {"choices": ["s", "m", "l"], "default": "s"}, "--kw": {"type": within(float, 0, 1e6)}}, []),
        ({"--kw": None, "--power": FLAGS["--kw"]}, ["run > --kw: is gone"]),
        ({"--size": {"choices": ["s", "m"], "default": "m"}}, ["run > --size: default was 's', is 'm'"]),
        ({"--size": {"choices": ["s"], "default": "s"}}, ["run > --size: choices was ['s', 'm'], is ['s']"]),
        ({"--kw": FLAGS["--kw"] | {"nargs": 2}}, ["run > --kw: nargs was None, is 2"]),
        ({"--new": {"required": True}}, ["run > --new: is new and required"]),
        ({"more": {}}, ["run > argument 2: is new and required"]),
    ],
)
def test_a_command_may_gain_only_what_is_optional(changes, found):
    assert breaks(command({}), command(changes)) == found


@pytest.mark.parametrize("narrower", [within(int, 0, 100), within(float, 1, 100), within(float, 0, 10)])
def test_a_flag_may_not_take_fewer_values(narrower):
    (found,) = breaks(command({}), command({"--kw": {"type": narrower}}))
    assert found.startswith("run > --kw: includes")


@pytest.mark.parametrize("read", [of_message, of_export])
@pytest.mark.parametrize(
    ("fields", "blamed"),
    [
        ([ID, WATTS, MOBILE, ("phases", int, 3)], []),
        ([ID, ("watts", float | None, None), MOBILE], []),
        ([ID, WATTS], ["mobile"]),
        ([ID, WATTS, ("moves", bool, False)], ["mobile"]),
        ([ID, WATTS, ("mobile", bool, True)], ["mobile"]),
        ([ID, WATTS, ("mobile", bool)], ["mobile"]),
        ([ID, ("watts", str), MOBILE], ["watts"]),
    ],
)
def test_a_record_may_grow_and_widen_but_not_change(read, fields, blamed):
    found = breaks(read("r", defstruct("Old", [ID, WATTS, MOBILE])), read("r", defstruct("New", fields)))
    assert {line.partition(":")[0] for line in found} == {f"r > {name}" for name in blamed}


@pytest.mark.parametrize("read", [of_message, of_export])
def test_a_record_within_another_may_not_gain_a_required_field(read):
    old, new = (defstruct("Outer", [("rows", list[defstruct("Row", fields)])]) for fields in ([ID], [ID, WATTS]))
    assert breaks(read("r", old), read("r", new)) == ["r > rows > each > watts: is new and required"]


def test_the_order_of_fields_matters_in_python_but_not_in_a_message():
    old, new = defstruct("Old", [ID, WATTS]), defstruct("New", [WATTS, ID])
    assert breaks(of_message("r", old), of_message("r", new)) == []
    assert breaks(of_export("r", old), of_export("r", new)) == [
        "r > id: position was 0, is 1",
        "r > watts: position was 1, is 0",
    ]


@pytest.mark.parametrize(
    ("wide", "narrow"),
    [
        (int, Annotated[int, Meta(ge=1)]),
        (Annotated[int, Meta(le=9)] | None, Annotated[int, Meta(le=5)] | None),
        (str, Annotated[str, Meta(max_length=8)]),
        (Literal["start", "stop"], Literal["start"]),
        (str, Literal["start"]),
    ],
)
def test_a_messages_field_may_take_more_values_but_not_fewer(wide, narrow):
    wide, narrow = (of_message("m", defstruct("Message", [("field", kind)])) for kind in (wide, narrow))
    assert breaks(narrow, wide) == []
    assert breaks(wide, narrow)


def test_an_output_may_gain_keys_but_not_lose_them():
    less, more = (of_samples("out", [{"rows": [row]}]) for row in ({"kw": 1}, {"kw": 1.5, "phase": "L1"}))
    assert breaks(less, more) == []
    assert breaks(more, less) == ["out > rows > each > phase: is gone"]
