"""The filter and the GLR tests on their way through the record, with enough of the past to run them again."""

from collections.abc import Sequence

import numpy as np

from pignn_lightning.network.operation import DAY
from pignn_lightning.studies.leakage.causes import Causes
from pignn_lightning.studies.leakage.glr import GlrBank
from pignn_lightning.studies.leakage.kalman import FilterState, KalmanFilter
from pignn_lightning.studies.leakage.periods import Period
from pignn_lightning.studies.leakage.updates import Update
from pignn_lightning.studies.measurements.record import Floats

_SAVE_EVERY = 24  # Periods between checkpoints. It changes only the time and the memory.


class FilterHistory:
    """It holds the periods after the normal part, which are given by their numbers.

    A *tick* counts the intervals that have readings, so that the two sides of a gap are neighbours.
    """

    def __init__(self, kalman: KalmanFilter, estimate: FilterState, causes: Causes, periods: Sequence[Period]) -> None:
        self.kalman = kalman
        self.errors = kalman.errors
        self.settings = kalman.settings
        self.causes = causes
        self.periods = periods
        self.estimate = estimate
        self.glr = GlrBank(causes, self.settings)
        self.times = np.array([period.last for period in periods], dtype=np.int64)
        self.ticks = np.unique([period.interval for period in periods], return_inverse=True)[1]
        self.updates = dict[int, Update]()
        self.checkpoints = dict[int, tuple[FilterState, GlrBank]]()
        #: The mean square of each period's innovations. It is NaN where the model had no solution.
        self.misfits = np.ones(len(periods))
        self.now = -1

    @property
    def earliest(self) -> int:
        """The first period that can be passed again."""
        return min(self.checkpoints)

    def advance(self) -> None:
        self.now += 1
        self._take(self.now, relinearise=True)
        second = self.earliest + _SAVE_EVERY
        if second < self.now and self.ticks[self.now] - self.ticks[second] > self.settings.effort.remembered:
            for number in range(self.earliest, second):
                self.checkpoints.pop(number, None)
                self.updates.pop(number, None)

    def checkpoint_before(self, number: int) -> int:
        return number - number % _SAVE_EVERY

    def pass_again(self, since: int) -> None:
        first = self.checkpoint_before(since)
        self.estimate, self.glr = self.checkpoints[first]
        for number in range(first, self.now + 1):
            self._take(number, relinearise=number >= since)

    def since(self, first: int) -> list[int]:
        """Return the periods from this one on that have an update."""
        return [number for number in range(max(first, self.earliest), self.now + 1) if number in self.updates]

    def around(self, onset: int) -> list[int]:
        """Return the periods in which a step may have come: from the interval before its onset to the one after."""
        near = np.flatnonzero(abs(self.ticks - self.ticks[onset]) <= 1)
        return near[near >= self.earliest].tolist()

    def last_day_misfits(self) -> Floats:
        return self.misfits[self.times > self.times[-1] - DAY]

    def _take(self, number: int, relinearise: bool) -> None:
        kalman = self.kalman
        period = self.periods[number]
        if number % _SAVE_EVERY == 0:
            self.checkpoints[number] = self.estimate, self.glr.copy()
        update = self.updates.pop(number, None)
        if relinearise or update is None:
            self.estimate, update = kalman.step(self.estimate, period, number, update or self.updates.get(number - 1))
        else:
            self.estimate, update = kalman.correct(*kalman.predict(self.estimate, period, number), update.model, number)
        self.misfits[number] = np.nan
        if update is not None:
            self.updates[number] = update
            self.misfits[number] = update.innovations @ update.innovations / max(len(update.innovations), 1)
            self.glr.add(update, number, update.innovations[None])
        for outflow in kalman.outflows:
            if outflow.runs(number):
                outflow.flows[number] = float(self.estimate.mean[outflow.part.start])
