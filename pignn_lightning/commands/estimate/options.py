"""The options of `pignn estimate`."""

from argparse import ArgumentParser
from pathlib import Path

from pignn_lightning.commands.arguments import add_quantities
from pignn_lightning.commands.measured_options import add_measurements, add_spreads


def add_options(parser: ArgumentParser) -> None:
    """Add the options. The help repeats the defaults, to need no heavy import, and a test compares them."""
    add_measurements(parser, noise="0.1 m")
    spreads = add_spreads(parser, total=0.3, demand=0.3, roughness=0.1)
    spreads.description = f"{spreads.description} Under Darcy-Weisbach, the default for roughness is 0.8."
    parser.set_defaults(total_spread=None, demand_spread=None, roughness_spread=None)  # None shows that none is given.
    spreads.add_argument(
        "--level-spread",
        type=float,
        metavar="L",
        help="A tank's level that was not measured may be this far from the file's, as a standard deviation in the "
        "file's unit of length. With 0 it is taken as right (default: a quarter of the tank's range).",
    )
    add_quantities(parser)
    faults = parser.add_argument_group("hidden faults")
    faults.add_argument(
        "--faults",
        action="store_true",
        help="Allow for one hidden leak and one closed pipe by Bayes' rule, and list the likeliest with their "
        "chances. It takes several times as long.",
    )
    faults.add_argument(
        "--fault-chance",
        type=float,
        metavar="P",
        help="Before any reading, some pipe leaks with this chance, and some pipe is closed with the same "
        "(default: 0.5).",
    )
    faults.add_argument(
        "--leak-share",
        type=float,
        metavar="S",
        help="A leak is expected to draw this share of the total demand, or from nothing to about twice that "
        "(default: 0.05).",
    )
    learned = parser.add_argument_group("a trained model")
    learned.add_argument(
        "--weights",
        type=Path,
        metavar="FILE",
        help="Estimate the heads with this model, which task=sensors trained for the same network and sensors.",
    )
    learned.add_argument(
        "--model-class",
        action="append",
        default=[],
        metavar="MODULE.CLASS",
        help="Import this class of your own, which the weights were trained with. Repeat the option for several.",
    )
