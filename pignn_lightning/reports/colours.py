"""Sorting values into coloured classes.

No colour is green, and within each family they differ in lightness, so that colour-blind readers can tell them apart.
What fails is orange or red, and what does not is blue.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pignn_lightning.wording import figure

#: The lines of a chart take Okabe and Ito's palette. Each also has its own dashes, as pairs of lengths.
LINES = ("#0072b2", "#d55e00", "#000000", "#e69f00", "#cc79a7", "#56b4e9", "#009e73", "#777777")
DASHES = ((), (7, 3), (2, 2), (9, 3, 2, 3), (), (7, 3), (2, 2), (9, 3, 2, 3))
BAND = "#bcd8ec"
LIMIT = "#aab1bb"
NO_ANSWER = "#000000"

_BLUES = ("#a9e0f7", "#6ebbec", "#3d91de", "#2560c8", "#172c94")
_REDS = ("#b0190f", "#e8601c", "#fdb345")
_HARMS = ("#fdd35c", "#fb9a3c", "#e4492a", "#a50f3c", "#45062e")
_HARMLESS = "#8fb4d1"
_SIZES = ("#f7c531", "#f28a45", "#d6516f", "#9a219b", "#4b0ca0", "#0b0540")


class Classes(NamedTuple):
    """Class i holds the values from `breaks[i - 1]` up to, but not including, `breaks[i]`."""

    breaks: list[float]
    labels: list[str]
    colours: list[str]
    weights: list[float]  # from 0 to 1: a heavier class is drawn larger, and on top

    def of(self, values: np.ndarray) -> np.ndarray:
        """Return the class of each value, or -1 for NaN."""
        return np.where(np.isnan(values), -1, np.searchsorted(self.breaks, values, side="right"))


def more_is_better(values: np.ndarray, requirement: float | None = None, skewed: bool = False) -> Classes:
    """Classify pressures or capacities. `skewed` values may break at round ratios, in place of round steps."""
    if requirement is None:
        breaks = round_breaks(values, len(_BLUES), skewed)
        return Classes(breaks, _ranges(breaks), _ramp(_BLUES, len(breaks) + 1), _falling(len(breaks) + 1))
    below = round_breaks(values[values < requirement], len(_REDS), finer_at_top=True)
    above = round_breaks(values[values >= requirement], len(_BLUES), skewed)
    breaks = [*below, requirement, *above]
    failing = len(below) + 1
    passing = len(above) + 1
    colours = (_ramp(_REDS, failing) if below else [_REDS[1]]) + _ramp(_BLUES, passing)
    return Classes(breaks, _ranges(breaks), colours, [1.0] * failing + _falling(passing))


def capacity(values: np.ndarray, requirement: float | None) -> Classes:
    """Classify flows that can be drawn. With no requirement, only none at all counts as failing."""
    if requirement is not None:
        return more_is_better(values, requirement, skewed=True)
    breaks, labels, colours, weights = more_is_better(values, skewed=True)
    return Classes([math.ulp(0), *breaks], ["none", *labels], [_REDS[0], *colours], [1.0, *weights])


def harm(values: np.ndarray) -> Classes:
    """Classify losses, where none at all is a class of its own."""
    breaks = round_breaks(values[values > 0], len(_HARMS), skewed=True, finer_at_top=True)
    labels = ["none", *(_ranges(breaks) if breaks else ["some"])]
    weights = np.linspace(1, 0.3, len(breaks) + 1)[::-1].tolist()
    return Classes([math.ulp(0), *breaks], labels, [_HARMLESS, *_ramp(_HARMS, len(breaks) + 1)], [0.0, *weights])


def less_is_better(values: np.ndarray) -> Classes:
    """Classify standard deviations or probabilities as `harm` does, but with no class for zero."""
    breaks, labels, colours, weights = harm(values)
    return Classes(breaks[1:], labels[1:], colours[1:], weights[1:])


def each_its_own(values: np.ndarray) -> Classes:
    """Give each size of a catalogue a class of its own."""
    sizes = np.unique(values).tolist()
    weights = np.linspace(1, 0.1, len(sizes))[::-1].tolist()
    return Classes(sizes[1:], [figure(size, 5) for size in sizes], _ramp(_SIZES, len(sizes)), weights)


def round_breaks(values: np.ndarray, classes: int, skewed: bool = False, finer_at_top: bool = False) -> list[float]:
    """Find round numbers that split the values into at most so many classes. A few outliers do not move them.

    Where a step gives a few classes too many, those at the top are merged or, if `finer_at_top`, those at the bottom.
    """
    values = values[np.isfinite(values)]
    if skewed:
        values = values[values > 0]
    if not len(values):
        return []
    low, high = np.quantile(values, [0.02, 0.98], method="nearest").tolist()
    if high - low <= 1e-4 * max(abs(low), abs(high), 1e-6):
        return []
    if skewed and high > 10 * low:
        powers = range(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
        choices = [
            [first * 10.0**power for power in powers for first in firsts] for firsts in ((1, 2, 5), (1, 3), (1,))
        ]
    else:
        scale = 10.0 ** math.floor(math.log10((high - low) / classes))
        steps = [scale * factor for factor in (1, 2, 5, 10)]
        choices = [[step * i for i in range(math.floor(low / step), math.ceil(high / step) + 1)] for step in steps]
    rounded = [[float(f"{each:.9g}") for each in choice] for choice in choices]
    inside = [[value for value in choice if low < value <= high] for choice in rounded]
    breaks = next((breaks for breaks in inside if len(breaks) < classes + 3), inside[-1])
    return breaks[1 - classes :] if finer_at_top else breaks[: classes - 1]


def _falling(count: int) -> list[float]:
    """Return weights that put the lower classes on top."""
    return np.linspace(0.5, 0.3, count).tolist()


def _ranges(breaks: list[float]) -> list[str]:
    ends = [f"{each:,.6g}" if abs(each) < 1e6 else figure(each) for each in breaks]
    if not ends:
        return ["any"]
    return [f"under {ends[0]}", *(f"{low} to {high}" for low, high in pairwise(ends)), f"{ends[-1]} or more"]


def _ramp(anchors: tuple[str, ...], count: int) -> list[str]:
    """Mix `count` colours, evenly spaced from the first anchor to the last."""
    channels = np.array([list(bytes.fromhex(colour[1:])) for colour in anchors]).T
    places = np.linspace(0, len(anchors) - 1, count) if count > 1 else np.array([(len(anchors) - 1) / 2])
    mixed = np.array([np.interp(places, np.arange(len(anchors)), channel) for channel in channels])
    return ["#" + colour.tobytes().hex() for colour in mixed.T.round().astype(np.uint8)]
