"""`gridhop import`: turns a file of charging records, and optionally a site's prices and load, into a scenario."""

import argparse
from dataclasses import replace
from functools import partial
from pathlib import Path

from aggregator_service.errors import InputError
from aggregator_service.settings.files import check_writable
from aggregator_service.settings.timetable import zone_named
from gridhop.terminal import Given, err, out, print_json, within
from sim_devices.scenarios.scenario import MAX_SITES, save_scenario
from site_studies.importers.amounts import KWH_IN
from site_studies.importers.build import BuildOptions, build_scenario, start_of
from site_studies.importers.columns import FIELDS
from site_studies.importers.read import read_records
from site_studies.importers.records import ReadOptions
from site_studies.importers.series import KINDS
from site_studies.importers.surroundings import Surroundings, surround


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", type=Path, metavar="FILE", help="CSV, TSV, xlsx or JSON (such as ACN-Data's), perhaps gzipped")
    add("-o", "--output", type=Path, metavar="SCENARIO", required=True)
    add("--cap-kw", type=within(float, 0, 1e6), metavar="N", help="each site's cap")
    add("--fold", action="store_true", help="put all arrivals on one day, by time of day")
    add(
        "--sites",
        type=within(int, 1, MAX_SITES),
        metavar="N",
        help="split the spaces or sites into N sites with routes",
    )
    add("--timezone", metavar="Z", help="the sites' time zone, such as Europe/Oslo")
    add(
        "--map",
        type=partial(_pair, (*FIELDS, *KINDS)),
        action="append",
        default=[],
        metavar="FIELD=COLUMN",
        help=f"for {', '.join((*FIELDS, *KINDS))}; "
        "DATE+TIME joins two columns, and energy=AFTER-BEFORE subtracts two meter readings",
    )
    add("--date-order", choices=("dmy", "mdy", "ymd"), help="the order of day, month and year in dates like 01/02/03")
    add(
        "--swapped-dates",
        choices=("yes", "no"),
        help="whether day and month are swapped wherever the day is 12 or less",
    )
    add("--energy-unit", type=str.lower, choices=KWH_IN, help="the energy column's unit")
    add("--encoding", help="the file's encoding, such as cp1250; default: detected from the file")
    add(
        "--unit",
        type=partial(_pair, ("duration", *KINDS)),
        action="append",
        default=[],
        metavar="FIELD=UNIT",
        help="a unit that the column's name does not give, such as duration=minutes, prices=MWh, prices=ct or solar=W",
    )
    parser.set_defaults(given=())
    slots = "default: %(default)s, or finer if the records need it"
    add("--slot-minutes", action=Given, type=within(float, 1, 1440), default=30, metavar="N", help=slots)
    add("--modes-kw", type=_modes, metavar="A,B,...", help="the modes of every car")
    add("--mobile-share", type=within(float, 0, 1), default=1.0, metavar="X", help="default: %(default)s")
    add("--leave", action="store_true", help="cars leave at their departure, served or not")
    add = parser.add_mutually_exclusive_group().add_argument
    add("--stated", action="store_true", help="requests are what the drivers typed, where the file has that")
    add("--silent", action="store_true", help="drivers state nothing: no policy sees a car's departure or energy")
    add = parser.add_argument_group("the site").add_argument
    add("--tariff", type=Path, metavar="FILE", help="TOML with the keys of [sites.tariff], or a gridhop.toml")
    add("--price-per-kwh", type=within(float, -1e6, 1e6), metavar="X", help="a fixed price; with --prices, the fees")
    add("--prices", type=Path, metavar="FILE", help="prices over time, such as day-ahead ones")
    add("--other-load", type=Path, metavar="FILE", help="what else the site draws, over time")
    add("--solar", type=Path, metavar="FILE", help="the site's solar generation, over time")
    add("--fuse-a", type=within(float, 1, 100_000), metavar="A", help="the main fuse, on each of three phases")
    parser.add_argument("--json", action="store_true", help="print the result as one JSON object")


def run(options: argparse.Namespace) -> None:
    check_writable(options.output)
    around = Surroundings(**{name: getattr(options, name) for name in Surroundings.__dataclass_fields__})
    files = (options.file, around.tariff, around.prices, around.other_load, around.solar)
    if options.output.resolve() in [path.resolve() for path in files if path]:
        raise InputError(f"{options.output}: the scenario would overwrite the records, or another input file")
    if options.fold and (around.prices or around.other_load or around.solar):
        raise InputError("--fold: folding drops the dates, which --prices, --other-load and --solar need")
    zone = zone_named(options.timezone, "--timezone") if options.timezone else None
    swapped = None if options.swapped_dates is None else options.swapped_dates == "yes"
    choices = ReadOptions(
        columns=dict(options.map),
        zone=zone,
        encoding=options.encoding,
        date_order=options.date_order,
        swapped_dates=swapped,
        energy_unit=options.energy_unit,
        sites=options.sites,
        stated=options.stated,
        units={field: unit.lower() for field, unit in options.unit},
    )
    with err.status("reading the records"):
        reading = read_records(options.file, choices)
    skipped = dict((+reading.skipped).most_common())
    build = BuildOptions(
        **{name: getattr(options, name) for name in BuildOptions.__dataclass_fields__.keys() & vars(options)}
    )
    scenario = build_scenario(reading, build if "slot_minutes" in options.given else replace(build, slot_minutes=None))
    if around != Surroundings():
        start, has_cap = start_of(reading.records), options.cap_kw is not None
        scenario = surround(scenario, start, around, choices, reading.notices.append, has_cap=has_cap)
    save_scenario(scenario, options.output)
    imported, energy_kwh = len(scenario.requests), round(sum(record.energy_kwh for record in reading.records), 3)
    read = imported + sum(skipped.values())
    console = err if options.json else out
    console.print(f"Read {read:,} records and imported {imported:,}, {energy_kwh:,.1f} kWh, into {options.output}.")
    for reason, count in skipped.items():
        console.print(f"  skipped {count:,}: {reason}")
    console.print("Columns: " + ", ".join(f"{field} = {column}" for field, column in reading.columns.items()))
    console.print("\n  ".join(["Assumed:", *reading.notices]))
    if not options.fold:
        console.print(f"To teach a running site these charges: gridhop site learn SITE {options.output}")
    if options.json:
        counts = {"read": read, "imported": imported, "skipped": skipped, "energy_kwh": energy_kwh}
        shape = {"sites": len(scenario.sites), "slots": scenario.slots}
        print_json({**counts, **shape, "columns": reading.columns, "notices": reading.notices})


def _pair(fields: tuple[str, ...], text: str) -> tuple[str, str]:
    field, _, column = (part.strip() for part in text.partition("="))
    if field.lower() not in fields or not column:
        raise argparse.ArgumentTypeError(f"expected FIELD=... with one of {', '.join(fields)}, got {text!r}")
    return field.lower(), column


def _modes(text: str) -> tuple[float, ...]:
    modes_kw = tuple(map(within(float, 0.001, 1e6), text.split(",")))
    if len(modes_kw) > 64:
        raise argparse.ArgumentTypeError("expected at most 64 modes")
    return modes_kw
