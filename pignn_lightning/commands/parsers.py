"""Each command's own options and help. Nothing here imports PyTorch or Numba, so that help appears at once."""

from argparse import ArgumentParser
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from pignn_lightning.commands.arguments import (
    PRESSURE_UNIT,
    add_date_options,
    add_quantities,
    add_study_options,
    positive,
    seconds,
)
from pignn_lightning.commands.calibrate import options as calibrate_options
from pignn_lightning.commands.estimate import options as estimate_options
from pignn_lightning.commands.leaks import options as leaks_options

_ID_FILE = "@FILE stands for the IDs in a file"

_STEADY_TABLES = {
    "--demands": "Give junctions these demands, in the file's unit of flow. Patterns are not applied to them.",
    "--diameters": "Give pipes and valves these diameters, in the file's unit of diameter.",
    "--roughness": "Give pipes these roughness coefficients, for the file's head-loss formula.",
    "--reservoir-heads": "Give reservoirs these heads, in the file's unit of length.",
    "--tank-levels": "Give tanks these water levels above their bottoms, in the file's unit of length.",
    "--statuses": "Set links to open or closed, or valves to active, so that they follow their settings.",
    "--pump-speeds": "Run pumps at these relative speeds, where 1 is full speed and 0 is off.",
    "--valve-settings": "Give valves these settings: by the kind of valve, a pressure or a flow in the file's unit, a "
    "loss coefficient, or the percentage open.",
}

_SCENARIO_TABLES = {
    "--demand-factors": "Multiply the file's demands by these factors. The table has a column for each junction, or "
    "one column 'factor' for all of them. With a column of times, the factors change during the run.",
    "--diameters": _STEADY_TABLES["--diameters"],
    "--roughness": _STEADY_TABLES["--roughness"],
    "--tank-levels": "Start tanks at these water levels above their bottoms, in the file's unit of length.",
    "--closures": "Take links out of service. Each row is an outage, with the columns 'link', 'start' and, if it ends, "
    "'end' or 'duration'. Times are in hours unless the table says otherwise.",
    "--patterns": "Replace the factors of the file's patterns. The table has a column for each pattern, and a row for "
    "each time or pattern period.",
    "--pump-schedules": "Run pumps at these relative speeds, where 0 is off, in place of their controls. The table has "
    "a column for each pump, and a row for each time or pattern period.",
}


def _predict(parser: ArgumentParser) -> None:
    add_quantities(parser)
    parser.add_argument(
        "--plot", action="store_true", help="Also draw a map of the case with the lowest pressure, as network.png."
    )
    tables = parser.add_argument_group(
        "what-if tables",
        "A table has a row for each case to solve (a sample), and a column for each ID that it changes. Whatever is "
        "left out keeps the file's value. With no table, the file's own patterns give the cases.",
    )
    for option, meaning in _STEADY_TABLES.items():
        tables.add_argument(option, type=Path, metavar="TABLE", help=meaning)
    method = parser.add_argument_group("method")
    method.add_argument(
        "--method",
        choices=("model", "exact"),
        default="model",
        help="With model, the learned model answers, and the exact solver finishes any case that it has not converged. "
        "With exact, Newton's method alone answers, which is faster on a CPU (default: model).",
    )
    method.add_argument(
        "--weights",
        type=Path,
        metavar="FILE",
        help="Use the model in this .safetensors file or checkpoint, or with the word routed the shipped weights of "
        "the routed rule (default: the model that comes with pignn).",
    )
    method.add_argument(
        "--model-class",
        action="append",
        default=[],
        metavar="MODULE.CLASS",
        help="Import this class of your own, which the weights were trained with. Repeat the option for several.",
    )
    method.add_argument(
        "--iterations", type=int, metavar="K", help="Run the model for at most this many iterations (default: 20)."
    )
    method.add_argument(
        "--no-refine",
        dest="refine",
        action="store_false",
        help="Keep the model's own answers after its last iteration, even where they have not converged.",
    )
    method.add_argument(
        "--tolerance",
        type=float,
        metavar="X",
        help="A case has converged once its residual, the relative error in the hydraulic equations, is below this "
        "(default: 1e-6 for the model, and 1e-10 for the exact solver).",
    )


def _simulate(parser: ArgumentParser) -> None:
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
    kept = parser.add_argument_group("what to write", f"{_ID_FILE}.")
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


def _fireflow(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--junctions",
        nargs="+",
        metavar="ID",
        help=f"Try a fire at each of these junctions; {_ID_FILE} (default: all junctions).",
    )
    parser.add_argument(
        "--required-flow",
        type=positive,
        metavar="Q",
        help="Pass or fail each junction against this fire flow, in the file's unit of flow (default: find the "
        "available flow only).",
    )
    add_study_options(parser, "During a fire, the hydrant and every customer must keep this pressure,")


def _criticality(parser: ArgumentParser) -> None:
    failing = parser.add_mutually_exclusive_group()
    failing.add_argument(
        "--pipes", nargs="+", metavar="ID", help=f"Close each of these pipes in turn; {_ID_FILE} (default: all pipes)."
    )
    failing.add_argument(
        "--links",
        nargs="*",
        metavar="ID",
        help=f"Close each of these pipes, pumps and valves in turn, or every link if no ID follows; {_ID_FILE}.",
    )
    parser.add_argument(
        "--isolation-valves",
        type=Path,
        metavar="TABLE",
        help="Close whole segments between these isolation valves, in place of single pipes. Each row is a valve, with "
        "the 'pipe' that it is on and the 'node' that it stands beside.",
    )
    add_study_options(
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


def _design(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--catalogue",
        type=Path,
        required=True,
        metavar="TABLE",
        help="Choose from these pipe sizes (required). Each row has a diameter and its cost per length, in the file's "
        "units unless a header names others.",
    )
    parser.add_argument(
        "--pipes", nargs="+", metavar="ID", help=f"Size only these pipes; {_ID_FILE} (default: all pipes)."
    )
    add_study_options(parser, "Keep the junctions at or above this pressure,", "every time step of the file's run")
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


@dataclass(frozen=True)
class Command:
    purpose: str
    example: str  # what follows the command's name
    add_options: Callable[[ArgumentParser], None]
    module: str  # under `commands`; its `run` takes the options and returns the exit status


COMMANDS = {
    "predict": Command(
        "Find the heads, pressures and flows of steady states, such as a table of what-if cases.",
        "Net3 --output steady",
        _predict,
        "predict.command",
    ),
    "simulate": Command(
        "Run a network through time, with its tanks, pumps, controls and rules.",
        "Net3 --output day --duration 24",
        _simulate,
        "simulate.command",
    ),
    "fireflow": Command(
        "Find the fire flow that each junction can give before a pressure falls too low.",
        "Net3 --output fire --required-flow 1500",
        _fireflow,
        "fireflow",
    ),
    "criticality": Command(
        "Close each pipe in turn, and rank the pipes by the demand that is then not delivered.",
        "Net3 --output critical",
        _criticality,
        "criticality",
    ),
    "design": Command(
        "Choose the cheapest pipe diameters from a catalogue that keep the limits on pressure and velocity.",
        "town.inp --output sized --catalogue prices.csv",
        _design,
        "design",
    ),
    "calibrate": Command(
        "Fit the file's roughness, demands and valves to measurements, and say how far the fit can be trusted.",
        "town.inp --output fitted --measured-pressures loggers.csv",
        calibrate_options.add_options,
        "calibrate.command",
    ),
    "estimate": Command(
        "Estimate the heads, flows and demands everywhere from a few sensors, each with a standard deviation.",
        "town.inp --output state --measured-pressures loggers.csv",
        estimate_options.add_options,
        "estimate.command",
    ),
    "leaks": Command(
        "Find when new leaks began in a record of measurements, how large they are, and where to dig.",
        "town.inp --output found --measured-pressures loggers.csv --measured-flows meters.csv --normal-until 7d",
        leaks_options.add_options,
        "leaks.command",
    ),
}
