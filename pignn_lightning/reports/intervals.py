"""A chart that shows any one of many elements through time, with its interval."""

from collections.abc import Sequence

import numpy as np

from pignn_lightning.reports.content import Chart, Line, View
from pignn_lightning.reports.traces import MOST_SPANS, Traces

_MOST_POINTS = 250_000  # of all elements together, which adds 4 MB to a page
_FEWEST_SPANS = 12
_LOWER = 0
_MIDDLE = 1
_UPPER = 2


class IntervalTraces:
    """This gathers the values and intervals of `count` elements, in memory that does not grow with the `times`.

    A time for which nothing is added, or NaN, is a gap.
    """

    def __init__(self, times: np.ndarray, count: int) -> None:
        points = int(np.clip(_MOST_POINTS // max(count, 1), 2 * _FEWEST_SPANS, 2 * MOST_SPANS))
        spans = points if len(times) <= points else points // 2  # A span of several times is drawn as two points.
        self.traces = Traces(times, 3, count, spans)

    def add(self, seconds: np.ndarray, values: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> None:
        """Add some of the times. Each array is [seconds, elements], in the job's units."""
        self.traces.add(slice(None), seconds, np.stack([lower, values, upper]))

    def chart(
        self, title: str, legend: tuple[str, str], names: Sequence[str], elements: Sequence[int], first: int = 0
    ) -> Chart:
        """`legend` names the interval and then the line. The chart opens on the element at position `first`."""
        views = [self._view(column, name, elements[column]) for column, name in enumerate(names)]
        views.insert(0, views.pop(first))
        key = "Click the map or a row, or use the search box, to choose what this chart shows."
        if self.traces.size > 1:
            key += f" Every {self.traces.size:,} times are merged, and their extremes are kept."
        return Chart(title, self.traces.seconds, legend, views, key=key)

    def _view(self, column: int, name: str, element: int) -> View:
        band = Line(self.traces.band(_LOWER, column).values, self.traces.band(_UPPER, column).upper)
        return View(name, [band, self.traces.line(_MIDDLE, column)], element)
