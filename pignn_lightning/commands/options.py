"""The options that commands share, and what they make of them."""

import math
import sys
import tempfile
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import tzinfo
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

from tqdm import tqdm

from pignn_lightning.commands import output
from pignn_lightning.errors import InputError
from pignn_lightning.network.network import Network
from pignn_lightning.network.units import Units
from pignn_lightning.planning.common import SERVICE_PRESSURE
from pignn_lightning.reading.reader import read_inp
from pignn_lightning.reading.shipped import file_or_named
from pignn_lightning.tables.layout import LAYOUTS, is_number
from pignn_lightning.tables.lists import read_ids, split_ids
from pignn_lightning.tables.reader import TableReader
from pignn_lightning.tables.stamps import DATE_ORDERS, stamp_of
from pignn_lightning.tables.times import Calendar
from pignn_lightning.tables.writer import FORMATS


def new_parser(command: str, description: str, **more: Any) -> ArgumentParser:
    parser = ArgumentParser(prog=f"pignn {command}".strip(), allow_abbrev=False, description=description, **more)
    parser.set_defaults(command=command or "predict")
    parser.add_argument(
        "file", type=lambda text: file_or_named(Path(text)), metavar="FILE.inp", help="or a name, such as Net3"
    )
    parser.add_argument("--output", type=Path, required=True, metavar="DIR", help="the folder for the results")
    parser.add_argument("--format", choices=FORMATS, default="csv", help="of the result tables (default: csv)")
    parser.add_argument("--units", choices=("file", "si"), default="file", help="of all values (default: file)")
    reading = parser.add_argument_group("reading", "Needed only where a file leaves it in doubt.")
    reading.add_argument("--encoding", help="the code page of files that are not Unicode (default: cp1252)")
    reading.add_argument("--decimal", choices=("point", "comma"))
    reading.add_argument("--layout", choices=LAYOUTS, help="a column per ID, a column per sample, or a row per value")
    reading.add_argument("--sheet", help="of a workbook")
    demand = parser.add_argument_group("pressure-dependent demand", "Defaults are the file's; any value implies pda.")
    demand.add_argument("--demand-model", choices=("dda", "pda"), help="fixed, or dependent on pressure")
    demand.add_argument("--minimum-pressure", type=float, metavar="P", help="below which nothing is delivered")
    demand.add_argument("--required-pressure", type=float, metavar="P", help="above which everything is")
    demand.add_argument("--pressure-exponent", type=float, metavar="X")
    return parser


def study_parser(command: str, description: str) -> ArgumentParser:
    parser = new_parser(command, description)
    parser.add_argument("--service-pressure", type=float, metavar="P", help="the least allowed (default: 20 psi)")
    parser.add_argument("--time", type=seconds, help="hours from the start, or 6:30 (default: at peak demand)")
    return parser


def add_time_options(parser: ArgumentParser) -> None:
    """For a command whose tables may have dates."""
    group = parser.add_argument_group("dates in tables")
    group.add_argument(
        "--start",
        metavar="DATETIME",
        help="the moment of the file's time zero (default: its start clock time on the day of the earliest row)",
    )
    group.add_argument("--date-order", choices=DATE_ORDERS, help="whether the day, the month or the year comes first")
    group.add_argument(
        "--time-zone",
        type=_time_zone,
        metavar="NAME",
        help="the zone of the network's clocks, such as Europe/London, which accounts for daylight saving",
    )


def _time_zone(name: str) -> tzinfo:
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        if (stamp := stamp_of(f"2000-01-01 00:00:00 {name}")) and stamp.zone:
            return stamp.zone
        raise ArgumentTypeError(f"{name!r} is not a time zone such as Europe/London, UTC or +05:30") from None


def seconds(text: str) -> int:
    """Hours as in EPANET, such as 6.5 or 6:30; or a number with s, min, h or d."""
    stamp = stamp_of(f"{text}h" if is_number(text) else text)
    if stamp is None or stamp.date or stamp.zone or stamp.form == "am/pm":
        raise ArgumentTypeError(f"{text!r} is not a time such as 6.5, 6:30, 90min or 7d")
    return round(stamp.seconds)


def positive(text: str) -> float:
    if not 0 < float(text) < math.inf:
        raise ArgumentTypeError(f"{text} is not a positive number")
    return float(text)


@dataclass(frozen=True)
class Job:
    """What every command starts from."""

    options: Namespace
    as_read: Network
    network: Network  # under the chosen demand model
    units: Units  # in force

    @classmethod
    def of(cls, options: Namespace) -> "Job":
        network = read_inp(options.file, options.encoding)
        units = network.units if options.units == "file" else Units.si()
        return cls(options, network, _with_demand_model(network, options, units), units)

    @property
    def service_pressure(self) -> float:
        return _service_pressure(self.options, self.units)

    def calendar(self, duration: int) -> Calendar:
        """From the options of `add_time_options`, for a run of so many seconds."""
        options = self.options
        times = replace(self.network.times, duration=duration)
        return Calendar(times, options.start, options.date_order, options.time_zone)

    def table_name(self, stem: str) -> str:
        return f"{stem}.{self.options.format}"

    def ids(self, given: list[str] | None, known: list[str]) -> list[str] | None:
        """IDs may be separated by commas, and @FILE stands for those in a file."""
        if given is None:
            return None
        names, whole = list[str](), set(known)
        kind = "link" if whole <= set(self.network.link_names) and known != self.network.node_names else "node"
        for each in given:
            if each in whole:
                names.append(each)
            elif each.startswith("@"):
                names += read_ids(Path(each[1:]), kind, known, self.options.encoding, self.options.sheet)
            else:
                names += split_ids(each)
        return names

    @contextmanager
    def drafting(self, tables: Iterable[str], others: Iterable[str] = ()) -> Iterator[tuple[Path, TableReader]]:
        """The folder to write in, and a reader whose tables wait in the system's temporary folder."""
        options = self.options
        inputs = [value for name, value in vars(options).items() if isinstance(value, Path) and name != "output"]
        names, decimal = [*map(self.table_name, tables), *others], {"point": ".", "comma": ","}.get(options.decimal)
        with tempfile.TemporaryDirectory() as scratch, output.drafting(options.output, names, inputs) as draft:
            yield draft, TableReader(Path(scratch), options.encoding, decimal, options.layout, options.sheet)

    def record(self, draft: Path, notes: list[str], **facts: Any) -> None:
        common = {"command": self.options.command, "network": self.network.name, "units": self.units.names()}
        output.write_manifest(draft, {**common, "notes": notes, **facts})


def progress_bar(total: float, unit: str) -> tqdm:
    return tqdm(total=total, unit=unit, delay=2, mininterval=0.2 if sys.stderr.isatty() else 5)


def _service_pressure(options: Namespace, units: Units) -> float:
    return SERVICE_PRESSURE if options.service_pressure is None else options.service_pressure * units.pressure


def _with_demand_model(network: Network, options: Namespace, units: Units) -> Network:
    minimum, required = (
        None if p is None else p * units.pressure for p in (options.minimum_pressure, options.required_pressure)
    )
    tuned = (minimum, required, options.pressure_exponent) != (None, None, None)
    if options.demand_model == "dda":
        if tuned:
            raise InputError("The pressure options belong to --demand-model pda.")
        return replace(network, pressure_driven=False)
    if options.command == "criticality" and not network.pressure_driven and required is None:
        required = max(_service_pressure(options, units), 0.1)
    if tuned or options.demand_model == "pda":
        return network.with_pressure_demand(minimum=minimum, required=required, exponent=options.pressure_exponent)
    return network
