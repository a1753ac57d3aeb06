"""The options of the commands that read measurements."""

import math
from argparse import Action, ArgumentError, ArgumentParser, ArgumentTypeError, Namespace, _ArgumentGroup
from pathlib import Path
from typing import Any

from pignn_lightning.commands.arguments import PRESSURE_UNIT, add_date_options, positive

_READINGS = {
    "--measured-pressures": f"Loggers read these pressures at nodes, {PRESSURE_UNIT}.",
    "--measured-heads": "Loggers read these heads at nodes, in the file's unit of length.",
    "--measured-flows": "Meters read these flows in links, in the file's unit of flow. A flow is positive from the "
    "link's first node to its second.",
    "--measured-levels": "Gauges read these water levels above the bottoms of tanks, in the file's unit of length.",
    "--measurements": "Read this telemetry export, which has a column for each tag or a row for each reading. It needs "
    "--sensors.",
    "--sensors": "This table says what each tag means. It has the columns 'tag', 'element' and 'quantity', and may "
    "have 'unit', 'elevation', 'accuracy' and 'factor'. The sensors.csv that `pignn calibrate` writes gives the "
    "sensors' offsets.",
    "--offsets": "Allow for the sensors' offsets in this sensors.csv from `pignn calibrate`, where --sensors is "
    "already the table of tags.",
}
_INPUTS = {
    "--demands": "These junctions are known to draw these demands, in the file's unit of flow.",
    "--extra-demands": "These flows are drawn at junctions on top of their demands, as in a hydrant test, in the "
    "file's unit of flow.",
    "--reservoir-heads": "Reservoirs are known to have these heads, in the file's unit of length.",
    "--statuses": "Links are known to be open or closed, or valves to be active.",
    "--pump-speeds": "Pumps are known to run at these relative speeds, where 1 is full speed and 0 is off.",
    "--valve-settings": "Valves are known to have these settings, in the file's units.",
}
_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".xlsx", ".xls", ".ods", ".parquet")
_SPREADS = {"total": "the total demand", "demand": "each junction's demand", "roughness": "each pipe's roughness"}


class _OneTable(Action):
    """By itself, argparse would drop the first of two tables without a word."""

    def __call__(self, parser: ArgumentParser, options: Namespace, path: Any, option: str | None = None) -> None:
        if (earlier := getattr(options, self.dest)) not in (None, path):
            raise ArgumentError(self, f"it takes one table, but was given {earlier} and {path}. Join them into one.")
        setattr(options, self.dest, path)


class _SeveralFiles(Action):
    """Collect the files of one table. A folder stands for the tables in it."""

    def __call__(self, parser: ArgumentParser, options: Namespace, path: Any, option: str | None = None) -> None:
        paths = [path]
        if path.is_dir():
            tables = (each for each in path.iterdir() if each.suffix.lower() in _SUFFIXES and each.is_file())
            paths = sorted(each for each in tables if not each.name.startswith((".", "~$")))
            if not paths:
                raise ArgumentError(self, f"the folder {path} has no file that ends in {', '.join(_SUFFIXES)}.")
        setattr(options, self.dest, list(dict.fromkeys([*(getattr(options, self.dest) or []), *paths])))


def add_measurements(parser: ArgumentParser, noise: str = "0.3 m") -> None:
    """Add the tables of readings and of known inputs, and their dates. `noise` describes --pressure-noise's default."""
    readings = parser.add_argument_group(
        "measurements",
        "Give at least one table of readings. It has a column for each ID and a row for each time or sample, and may "
        "have gaps. A header such as 'J1 (bar)' names another unit. EPANET's calibration files work too. For a "
        "file for each logger or each month, repeat the option or name their folder.",
    )
    for option, meaning in _READINGS.items():
        action = _OneTable if option in ("--sensors", "--offsets") else _SeveralFiles
        readings.add_argument(option, action=action, type=Path, metavar="TABLE", help=meaning)
    readings.add_argument(
        "--pressure-noise",
        type=positive,
        metavar="P",
        help=f"A reading of pressure has this standard deviation, {PRESSURE_UNIT}, unless --sensors gives its accuracy "
        f"(default: {noise}).",
    )
    inputs = parser.add_argument_group(
        "known inputs",
        "These tables have the same form. A value holds until the next one, but a reservoir's head is interpolated. "
        "Whatever is left out follows the file.",
    )
    for option, meaning in _INPUTS.items():
        inputs.add_argument(option, action=_SeveralFiles, type=Path, metavar="TABLE", help=meaning)
    add_date_options(parser)


def add_spreads(
    parser: ArgumentParser, total: float | None, demand: float | None, roughness: float | None
) -> _ArgumentGroup:
    """Add the prior standard deviations, with these defaults. An option whose default is None is left out."""
    group = parser.add_argument_group(
        "how far the file may be from the truth",
        "Each spread is the standard deviation of a logarithm, so 0.2 means about 20 percent, and 0 that the file is "
        "right.",
    )
    for (name, what), default in zip(_SPREADS.items(), (total, demand, roughness), strict=True):
        if default is not None:
            meaning = f"This is the spread of {what} (default: {default:g})."
            group.add_argument(f"--{name}-spread", type=_spread, default=default, metavar="X", help=meaning)
    return group


def _spread(text: str) -> float:
    try:
        number = float(text)
    except ValueError:
        number = math.nan
    if not 0 <= number <= 3:
        raise ArgumentTypeError(f"{text!r} is not a spread between 0 and 3. For 20 percent, write 0.2.")
    return number
