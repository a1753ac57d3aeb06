"""The filter and the GLR tests on their way through the record, with enough of the past to run them again."""

from collections.abc import Sequence

import numpy as np

from pignn_lightning.network.operation import DAY
from pignn_lightning.studies.leakage.glr import GlrBank
from pignn_lightning.studies.leakage.kalman import WIDTH, FilterState, KalmanFilter, Outflow, Update

_MEMORY, _MOST_DAYS = 9e8, 128  # the bytes and the days of the past that are kept
_SAVE_EVERY = 24  # periods


class FilterHistory:
    """Periods are given by their numbers. A tick counts the intervals that have readings, from the first watched."""

    def __init__(self, kalman: KalmanFilter) -> None:
        self.kalman = kalman
        self.unknowns = kalman.unknowns
        self.periods = kalman.periods
        self.estimate = kalman.start()
        self.glr = GlrBank(self.unknowns)
        self.first = sum(period.normal for period in self.periods)  # the first that is watched
        self.times = np.array([period.last for period in self.periods])
        _, ticks = np.unique([period.interval for period in self.periods], return_inverse=True)
        self.ticks = ticks - ticks[self.first]
        self.updates = dict[int, Update]()
        self.saved = dict[int, tuple[FilterState, GlrBank]]()
        self.unsolved = set[int]()
        self.now = -1
        self.forgotten = 0
        gauges = len(self.unknowns.gauges)
        junctions = self.unknowns.network.junction_count
        size = 16 * gauges * (junctions + 2 * len(self.unknowns)) + 2e5  # of a period, with a review's columns
        self.reach = max(int(_MEMORY / size), 4 * _SAVE_EVERY)  # in periods

    @property
    def earliest(self) -> int:
        """The first period that can be passed again."""
        return min(self.saved)

    def advance(self) -> None:
        self.now += 1
        self._take(self.now)
        by_days = np.searchsorted(self.times, self.times[self.now] - _MOST_DAYS * DAY)
        oldest = min(max(self.now - self.reach, by_days), self.now - 2 * _SAVE_EVERY)
        while self.forgotten < (oldest if self.now >= self.first else self.now):
            for kept in (self.saved, self.updates, self.kalman.states):
                kept.pop(self.forgotten, None)
            self.forgotten += 1

    def pass_again(self, since: int) -> None:
        first = max(number for number in self.saved if number <= since)
        self.estimate, self.glr = self.saved[first]
        for number in range(first, self.now + 1):
            self._take(number)

    def since(self, first: int) -> list[int]:
        """The periods from this one on that have an update."""
        return [number for number in range(max(first, self.earliest), self.now + 1) if number in self.updates]

    def around(self, onset: int) -> Sequence[int]:
        """The periods in which a step may have come, wholly or in part: from the interval before to the one after."""
        numbers = np.arange(self.earliest, self.now + 1)
        return numbers[abs(self.ticks[numbers] - self.ticks[onset]) <= 1].tolist()

    def flow(self, outflow: Outflow) -> float:
        return float(self.estimate.mean[self.kalman.place(outflow)])

    def flow_std(self, outflow: Outflow) -> float:
        """The standard deviation of its flow."""
        at = self.kalman.place(outflow)
        return float(np.sqrt(self.estimate.covariance[at, at]))

    def _take(self, number: int) -> None:
        watched = number >= self.first
        if watched and (number - self.first) % _SAVE_EVERY == 0:
            self.saved[number] = self.estimate, self.glr.copy()
        if watched and (number == self.first or self.ticks[number] > self.ticks[number - 1]):
            self.glr.restart(number, self.ticks[number])
        self.estimate, update = self.kalman.step(self.estimate, number)
        if update is None:
            self.unsolved.add(number)
            self.updates.pop(number, None)
        elif watched:
            self.unsolved.discard(number)
            self.updates[number] = update
            self.glr.add(update)
        for outflow in self.kalman.outflows:
            if outflow.runs(number):
                at = self.kalman.place(outflow)
                outflow.flows[number] = self.flow(outflow)
                outflow.moves[number] = self.estimate.mean[at + 2 : at + WIDTH].copy()
