"""Gathering values through time for a chart, in memory that does not grow with the number of times."""

import math

import numpy as np

from pignn_lightning.reports.content import Line

MOST_SPANS = 1000


class Traces:
    """Traces hold the least and the most of each column in each span of time, as [scenarios, spans, columns].

    A span is one of `times`, unless those are many. NaN stands for no value.
    """

    def __init__(self, times: np.ndarray, scenarios: int, columns: int, most_spans: int = MOST_SPANS) -> None:
        self.times = times
        self.size = math.ceil(len(times) / most_spans)  # the number of times in a span
        shape = scenarios, math.ceil(len(times) / self.size), columns
        self.least = np.full(shape, np.nan, np.float32)
        self.most = np.full(shape, np.nan, np.float32)

    def add(self, scenarios: slice, seconds: np.ndarray, values: np.ndarray) -> None:
        """`values` is [scenarios, seconds, columns]. Seconds that are not among the times are passed over."""
        places = np.searchsorted(self.times, seconds).clip(max=len(self.times) - 1)
        known = self.times[places] == seconds
        spans, firsts = np.unique(places[known] // self.size, return_index=True)
        if not len(spans):
            return
        for kept, extreme in ((self.least, np.fmin), (self.most, np.fmax)):
            kept[scenarios, spans] = extreme(kept[scenarios, spans], extreme.reduceat(values[:, known], firsts, axis=1))

    def widen(self, scenario: int, other: "Traces", scenarios: slice) -> None:
        """Make one scenario enclose some of another's."""
        self.least[scenario] = np.fmin(self.least[scenario], np.fmin.reduce(other.least[scenarios]))
        self.most[scenario] = np.fmax(self.most[scenario], np.fmax.reduce(other.most[scenarios]))

    def copy(self, scenario: int, other: "Traces", source: int) -> None:
        self.least[scenario] = other.least[source]
        self.most[scenario] = other.most[source]

    @property
    def seconds(self) -> np.ndarray:
        """The points of a line are at the first and the last time of each span."""
        if self.size == 1:
            return self.times
        firsts = np.arange(0, len(self.times), self.size)
        return self.times[np.stack([firsts, (firsts + self.size).clip(max=len(self.times)) - 1], axis=1).ravel()]

    def line(self, scenario: int, column: int) -> Line:
        """The line goes through both extremes of each span, in the order of its trend, so that no peak is lost."""
        least = self.least[scenario, :, column]
        most = self.most[scenario, :, column]
        if self.size == 1:
            return Line(least)
        rising = np.gradient(least + most) > 0
        return Line(np.stack([np.where(rising, least, most), np.where(rising, most, least)], axis=1).ravel())

    def band(self, scenario: int, column: int) -> Line:
        points = min(self.size, 2)
        return Line(self.least[scenario, :, column].repeat(points), self.most[scenario, :, column].repeat(points))
