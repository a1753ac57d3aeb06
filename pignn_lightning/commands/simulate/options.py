"""The options of `pignn simulate`."""

from argparse import ArgumentParser
from pathlib import Path

from pignn_lightning.commands.arguments import (
    ID_FILE,
    add_date_options,
    add_quantities,
    seconds,
)
from pignn_lightning.commands.predict.options import STEADY_TABLES

_SCENARIO_TABLES = {
    "--demand-factors": "Multiply the file's demands by these factors. The table has a column for each junction, or "
    "one column 'factor' for all of them. With a column of times, the factors change during the run.",
    "--diameters": STEADY_TABLES["--diameters"],
    "--roughness": STEADY_TABLES["--roughness"],
    "--tank-levels": "Start tanks at these water levels above their bottoms, in the file's unit of length.",
    "--closures": "Take links out of service. Each row is an outage, with the columns 'link', 'start' and, if it ends, "
    "'end' or 'duration'. Times are in hours unless the table says otherwise.",
    "--patterns": "Replace the factors of the file's patterns. The table has a column for each pattern, and a row for "
    "each time or pattern period.",
    "--pump-schedules": "Run pumps at these relative speeds, where 0 is off, in place of their controls. The table has "
    "a column for each pump, and a row for each time or pattern period.",
}


def add_options(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--duration",
        type=seconds,
        metavar="TIME",
        help="Simulate for this long, in hours, or written as 6:30, 90min or 7d (default: the file's duration).",
    )
    parser.add_argument(
        "--tolerance",
        type=float,
        default=1e-8,
        metavar="X",
        help="A time step has converged once its residual, the relative error in the hydraulic equations, is below "
        "this (default: 1e-8).",
    )
    parser.add_argument(
        "--plot",
        action="store_true",
        help="Also draw the tank levels, the pump flows and the lowest pressure, as simulation.png.",
    )
    tables = parser.add_argument_group(
        "scenario tables",
        "A table has a column for each ID that it changes, and a column 'scenario' if there are several scenarios. "
        "Whatever is left out keeps the file's value.",
    )
    for option, meaning in _SCENARIO_TABLES.items():
        tables.add_argument(option, type=Path, metavar="TABLE", help=meaning)
    kept = parser.add_argument_group("what to write", f"{ID_FILE}.")
    for kind in ("nodes", "links"):
        kept.add_argument(
            f"--{kind}",
            nargs="*",
            metavar="ID",
            help=f"Write results for these {kind} only, or for none if no ID follows (default: all {kind}).",
        )
    add_quantities(kept)
    kept.add_argument(
        "--every-step",
        action="store_true",
        help="Write results at every hydraulic time step, and not only at the file's report times.",
    )
    add_date_options(parser)
