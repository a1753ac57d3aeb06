"""The options of `pignn calibrate`."""

from argparse import ArgumentParser
from pathlib import Path

from pignn_lightning.commands.arguments import PRESSURE_UNIT
from pignn_lightning.commands.measured_options import add_measurements, add_spreads


def add_options(parser: ArgumentParser) -> None:
    add_measurements(parser, noise="what the fit's own errors show")
    fitted = parser.add_argument_group("what to fit")
    fitted.add_argument(
        "--groups",
        type=Path,
        metavar="TABLE",
        help="Pipes of one group are likely to be alike in roughness. The table has the columns 'pipe' and 'group' "
        "(default: groups by the file's tags, roughness and diameters).",
    )
    fitted.add_argument(
        "--zones",
        type=Path,
        metavar="TABLE",
        help="Junctions of one zone share a change of demand. The table has the columns 'junction' and 'zone' "
        "(default: the areas between meters, pumps and control valves).",
    )
    fitted.add_argument(
        "--limits",
        type=Path,
        metavar="TABLE",
        help="Bound or fix values. The table has the columns 'parameter' (roughness, demand, pattern, offset, loss, "
        "level, head, setting or emitter), 'element' (an ID, a group, a zone, or * for all), 'low' and 'high'. "
        "Equal bounds fix a value, and blank ones keep the file's.",
    )
    fitted.add_argument(
        "--throttles",
        type=int,
        default=3,
        metavar="N",
        help="Let at most this many valves and pipes be found throttled, closed or open against the file (default: 3).",
    )
    spreads = add_spreads(parser, total=0.2, demand=0.2, roughness=0.15)
    spreads.description = (
        f"{spreads.description} A spread that is not given starts at its default, and the readings adjust it. With "
        "Darcy-Weisbach, that of roughness starts at 1."
    )
    parser.set_defaults(total_spread=None, demand_spread=None, roughness_spread=None)
    spreads.add_argument(
        "--offset-spread",
        type=float,
        metavar="P",
        help=f"This is the standard deviation of a logger's constant error, {PRESSURE_UNIT}. With 0, no offset is "
        "fitted (default: 0.2 m).",
    )
    tests = parser.add_argument_group("testing the fit")
    tests.add_argument(
        "--fit-until",
        metavar="TIME",
        help="Fit only the readings before this date, or this time from the start such as 24h, and test on the rest "
        "(default: fit them all, and test a second fit on the last quarter of the days).",
    )
    tests.add_argument(
        "--no-test-days", dest="test_days", action="store_false", help="Save time by not making that second fit."
    )
    tests.add_argument(
        "--folds",
        type=int,
        default=5,
        metavar="N",
        help="Split the loggers into this many parts, and test each part on a fit that did not see it. With 0, this "
        "test is not made (default: 5).",
    )
