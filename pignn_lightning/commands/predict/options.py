"""The options of `pignn predict`."""

from argparse import ArgumentParser
from pathlib import Path

from pignn_lightning.commands.arguments import (
    add_quantities,
)

STEADY_TABLES = {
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


def add_options(parser: ArgumentParser) -> None:
    add_quantities(parser)
    parser.add_argument(
        "--plot", action="store_true", help="Also draw a map of the case with the lowest pressure, as network.png."
    )
    tables = parser.add_argument_group(
        "what-if tables",
        "A table has a row for each case to solve (a sample), and a column for each ID that it changes. Whatever is "
        "left out keeps the file's value. With no table, the file's own patterns give the cases.",
    )
    for option, meaning in STEADY_TABLES.items():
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
