"""The options of `pignn fireflow`, `pignn criticality` and `pignn design`."""

from argparse import ArgumentParser
from pathlib import Path

from pignn_lightning.commands.arguments import (
    ID_FILE,
    PRESSURE_UNIT,
    moment_of,
    positive,
    seconds,
)


def add_fireflow_options(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--junctions",
        nargs="+",
        metavar="ID",
        help=f"Try a fire at each of these junctions; {ID_FILE} (default: all junctions).",
    )
    parser.add_argument(
        "--required-flow",
        type=positive,
        metavar="Q",
        help="Pass or fail each junction against this fire flow, in the file's unit of flow (default: find the "
        "available flow only).",
    )
    _add_study_options(parser, "During a fire, the hydrant and every customer must keep this pressure,")


def add_criticality_options(parser: ArgumentParser) -> None:
    failing = parser.add_mutually_exclusive_group()
    failing.add_argument(
        "--pipes", nargs="+", metavar="ID", help=f"Close each of these pipes in turn; {ID_FILE} (default: all pipes)."
    )
    failing.add_argument(
        "--links",
        nargs="*",
        metavar="ID",
        help=f"Close each of these pipes, pumps and valves in turn, or every link if no ID follows; {ID_FILE}.",
    )
    parser.add_argument(
        "--isolation-valves",
        type=Path,
        metavar="TABLE",
        help="Close whole segments between these isolation valves, in place of single pipes. Each row is a valve, with "
        "the 'pipe' that it is on and the 'node' that it stands beside.",
    )
    _add_study_options(
        parser,
        "Count the customers who fall below this pressure. If the file's demands are fixed, it is also the default of "
        "--required-pressure. Give it",
    )
    outage = parser.add_argument_group(
        "outages through time", "Times are in hours from the start, or written as 6:30, 90min or 2d."
    )
    outage.add_argument(
        "--from-time",
        type=seconds,
        metavar="TIME",
        help="Close each pipe at this time, and simulate what follows (default: study the one moment of --time).",
    )
    outage.add_argument(
        "--to-time", type=seconds, metavar="TIME", help="Put the pipe back in service at this time (default: never)."
    )
    outage.add_argument(
        "--duration",
        type=seconds,
        metavar="TIME",
        help="End the simulation at this time (default: the file's duration).",
    )


def add_design_options(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--catalogue",
        type=Path,
        required=True,
        metavar="TABLE",
        help="Choose from these pipe sizes (required). Each row has a diameter and its cost per length, in the file's "
        "units unless a header names others.",
    )
    parser.add_argument(
        "--pipes", nargs="+", metavar="ID", help=f"Size only these pipes; {ID_FILE} (default: all pipes)."
    )
    _add_study_options(parser, "Keep the junctions at or above this pressure,", "every time step of the file's run")
    parser.add_argument(
        "--maximum-pressure",
        type=float,
        metavar="P",
        help=f"Keep every junction at or below this pressure, {PRESSURE_UNIT} (default: no limit).",
    )
    parser.add_argument(
        "--maximum-pressures",
        type=Path,
        metavar="TABLE",
        help=f"Keep each junction in this table at or below its own pressure, {PRESSURE_UNIT}.",
    )
    parser.add_argument(
        "--maximum-velocity",
        type=positive,
        metavar="V",
        help="Keep the velocity in the sized pipes at or below this, in m/s, or in ft/s if the file has US units "
        "(default: no limit).",
    )
    parser.add_argument(
        "--demands",
        type=Path,
        metavar="TABLE",
        help="Design for these demands, in the file's unit of flow, with a row for each case and a column for each "
        "junction (default: the file's demands).",
    )
    parser.add_argument(
        "--seconds",
        type=positive,
        default=60.0,
        metavar="N",
        help="Search for at most this many seconds (default: 60). Ctrl-C ends the search and keeps the best design.",
    )
    parser.add_argument(
        "--seed", type=int, default=0, metavar="N", help="Seed the search's random choices with this (default: 0)."
    )


def _add_study_options(parser: ArgumentParser, pressure: str, default_time: str = "the time of peak demand") -> None:
    """`pressure` begins the sentence that says what the service pressure does in this study."""
    parser.add_argument(
        "--service-pressure",
        type=float,
        metavar="P",
        help=f"{pressure} {PRESSURE_UNIT} (default: 20 psi, which is 14.07 m).",
    )
    parser.add_argument(
        "--time",
        type=moment_of,
        help="Study the network as it stands this long after the start, in hours, or written as 6:30, 90min or 2d. "
        f"A time with AM or PM is the first such time on the file's clock (default: {default_time}).",
    )
