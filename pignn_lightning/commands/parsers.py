"""The list of commands, each with its help and its options. Nothing here imports PyTorch or Numba."""

from argparse import ArgumentParser
from collections.abc import Callable
from dataclasses import dataclass

from pignn_lightning.commands import planning_options
from pignn_lightning.commands.calibrate import options as calibrate_options
from pignn_lightning.commands.estimate import options as estimate_options
from pignn_lightning.commands.leaks import options as leaks_options
from pignn_lightning.commands.predict import options as predict_options
from pignn_lightning.commands.simulate import options as simulate_options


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
        predict_options.add_options,
        "predict.command",
    ),
    "simulate": Command(
        "Run a network through time, with its tanks, pumps, controls and rules.",
        "Net3 --output day --duration 24",
        simulate_options.add_options,
        "simulate.command",
    ),
    "fireflow": Command(
        "Find the fire flow that each junction can give before a pressure falls too low.",
        "Net3 --output fire --required-flow 1500",
        planning_options.add_fireflow_options,
        "fireflow",
    ),
    "criticality": Command(
        "Close each pipe in turn, and rank the pipes by the demand that is then not delivered.",
        "Net3 --output critical",
        planning_options.add_criticality_options,
        "criticality",
    ),
    "design": Command(
        "Choose the cheapest pipe diameters from a catalogue that keep the limits on pressure and velocity.",
        "town.inp --output sized --catalogue prices.csv",
        planning_options.add_design_options,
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
