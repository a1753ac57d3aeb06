"""The options that the commands share. Like `parsers`, this imports nothing slow, so that help appears at once."""

import math
from argparse import ArgumentParser, ArgumentTypeError, _ArgumentGroup
from datetime import time, tzinfo
from pathlib import Path
from zoneinfo import ZoneInfo

from pignn_lightning.formats.inp.shipped import file_or_named
from pignn_lightning.formats.tables.stamps import DATE_ORDERS, Stamp, stamp_of

QUANTITIES = ("heads", "pressures", "flows", "velocities", "head_losses", "link_status", "delivered")

PRESSURE_UNIT = "in the file's unit of pressure"
ID_FILE = "@FILE stands for the IDs in a file"


def add_network_and_output(parser: ArgumentParser) -> None:
    parser.add_argument(
        "file",
        type=lambda text: file_or_named(Path(text)),
        metavar="FILE.inp",
        help="Read the network from this EPANET input file. The name of a published network, such as Net3, works too.",
    )
    parser.add_argument(
        "--output", type=Path, required=True, metavar="DIR", help="Write the results to this folder (required)."
    )


def add_shared_options(parser: ArgumentParser) -> None:
    """Call this last, so that a command's help begins with its own options."""
    writing = parser.add_argument_group("formats and units")
    writing.add_argument(
        "--format",
        choices=("csv", "parquet"),
        default="csv",
        help="Write the result tables in this format (default: csv).",
    )
    writing.add_argument(
        "--units",
        choices=("file", "si"),
        default="file",
        help="Choose the units of every option, table and result (default: file, those of the .inp file). With si, "
        'lengths and diameters are in m, flows in m3/s and pressures in m of head, wherever this help says "the '
        "file's unit\".",
    )
    _add_demand_model(parser)
    _add_reading(parser)


def _add_demand_model(parser: ArgumentParser) -> None:
    group = parser.add_argument_group(
        "pressure-dependent demand", "Giving either pressure or the exponent implies --demand-model pda."
    )
    group.add_argument(
        "--demand-model",
        choices=("dda", "pda"),
        help="With dda, every demand is drawn in full. With pda, customers get less where the pressure is low "
        "(default: the file's model).",
    )
    group.add_argument(
        "--minimum-pressure",
        type=float,
        metavar="P",
        help=f"Customers get no water below this pressure, {PRESSURE_UNIT} (default: the file's).",
    )
    group.add_argument(
        "--required-pressure",
        type=float,
        metavar="P",
        help=f"Customers get their whole demand above this pressure, {PRESSURE_UNIT} (default: the file's).",
    )
    group.add_argument(
        "--pressure-exponent",
        type=float,
        metavar="X",
        help="Between those two pressures, delivery rises with pressure to this power (default: the file's).",
    )


def _add_reading(parser: ArgumentParser) -> None:
    group = parser.add_argument_group(
        "reading files", "A table is a CSV, .xlsx or Parquet file. These are needed only where a file leaves a doubt."
    )
    group.add_argument(
        "--encoding", metavar="NAME", help="Read files that are not Unicode in this code page (default: cp1252)."
    )
    group.add_argument(
        "--decimal",
        choices=("point", "comma"),
        help="Read numbers such as 1,250 with this decimal mark (default: the mark that the table shows).",
    )
    group.add_argument(
        "--layout",
        choices=("wide", "transposed", "long"),
        help="A wide table has a column for each ID, a transposed one has a row for each ID, and a long one has a row "
        "for each value (default: the layout that the table shows).",
    )
    group.add_argument(
        "--sheet", metavar="NAME", help="Read this sheet of a workbook (default: the one that names the network's IDs)."
    )


def add_quantities(group: ArgumentParser | _ArgumentGroup) -> None:
    group.add_argument(
        "--quantities",
        nargs="+",
        choices=QUANTITIES,
        metavar="NAME",
        help=f"Write only these tables, chosen from {', '.join(QUANTITIES)} (default: all, but delivered only where it "
        "can differ from the demand).",
    )


def add_date_options(parser: ArgumentParser) -> None:
    """Add the options of a command whose tables may have dates."""
    group = parser.add_argument_group("dates in tables")
    group.add_argument(
        "--start",
        metavar="DATETIME",
        help="The simulation starts at this date and time, such as 2024-05-01T06:00 (default: the file's start clock "
        "time, on the day of the earliest row).",
    )
    group.add_argument(
        "--date-order",
        choices=DATE_ORDERS,
        help="Read a date such as 01/02/24 with the day, the month or the year first (default: the order that the "
        "table shows).",
    )
    group.add_argument(
        "--time-zone",
        type=_time_zone,
        metavar="NAME",
        help="The network's clocks keep this time zone, such as Europe/London, with its daylight saving (default: they "
        "never change).",
    )


def _time_zone(name: str) -> tzinfo:
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        stamp = stamp_of(f"2000-01-01 00:00:00 {name}")
        if stamp and stamp.zone:
            return stamp.zone
        raise ArgumentTypeError(f"{name!r} is not a time zone such as Europe/London, UTC or +05:30.") from None


def seconds(text: str) -> int:
    """Read hours as EPANET does, such as 6.5 or 6:30, or a number with s, min, h or d."""
    from pignn_lightning.formats.tables.layout import is_number  # The table readers are slow to import.

    stamp = stamp_of(f"{text}h" if is_number(text) else text)
    if stamp is None:
        raise ArgumentTypeError(f"{text!r} is not a time such as 6.5, 6:30, 90min or 7d.")
    if stamp not in (Stamp(stamp.seconds), Stamp(stamp.seconds, form="length")):
        raise ArgumentTypeError(
            f"{text!r} is not a time from the start of the run. Give the hours since the file's start clock time, such "
            "as 6.5, or write 6:30, 90min or 7d."
        )
    return round(stamp.seconds)


def moment_of(text: str) -> int | time:
    """Read seconds from the start, or a time of day, which `Invocation` converts once it has read the file."""
    stamp = stamp_of(text)
    if stamp and stamp == Stamp(stamp.seconds, form="am/pm"):
        minutes, second = divmod(int(stamp.seconds), 60)
        return time(*divmod(minutes, 60), second)
    return seconds(text)


def positive(text: str) -> float:
    try:
        number = float(text)
    except ValueError:
        number = math.nan
    if not 0 < number < math.inf:
        raise ArgumentTypeError(f"{text!r} is not a positive number.")
    return number
