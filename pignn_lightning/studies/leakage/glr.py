"""A bank of generalised likelihood ratio (GLR) tests, which looks in the innovations for steps and ramps.

The size of a change is integrated over its prior, and not maximised, so each test gives odds that can be added.
"""

from __future__ import annotations

from copy import copy

import numpy as np

from pignn_lightning.network.operation import DAY
from pignn_lightning.studies.leakage.causes import Causes, log_bayes_factor, log_sum, residual_variance
from pignn_lightning.studies.leakage.settings import LeakSettings
from pignn_lightning.studies.leakage.signatures import TINY, Singles
from pignn_lightning.studies.leakage.updates import Update
from pignn_lightning.studies.measurements.record import Floats

NEVER = -1e9  # The log odds of what is ruled out. They are finite, so that sums of them are too.


class GlrBank:
    """Each test has one onset and one shape, and a column for each cause. Several records may share the gains.

    A test of a step begins in every interval, in place of the weakest of those that have had their time. The tests of
    ramps begin afresh at regular times, so that whatever the age of a ramp, one of them is of about that age.
    """

    def __init__(self, causes: Causes, settings: LeakSettings, records: int = 1, leaks_only: bool = False) -> None:
        self.causes = causes
        self.settings = settings
        self.lives = np.array([0] * settings.effort.step_tests + [*settings.effort.ramp_lives])
        self.is_ramp = self.lives > 0
        tests = len(self.lives)
        columns = causes.sites if leaks_only else len(causes)
        self.std = np.outer(np.where(self.is_ramp, 1 / causes.growth_days, 1.0), causes.std[:columns])
        self.log_rates = causes.log_rates[:columns]
        self.absorbed: Singles | None = None
        self.matches = np.zeros((records, tests, columns), np.float32)
        self.weights = np.zeros((tests, columns), np.float32)
        self.squares = np.zeros((records, tests), np.float32)
        self.ages, self.counts = np.zeros((2, tests), np.float32)
        self.onsets = np.full(tests, -1)  # the numbers of periods; −1 for a test that has not begun
        self.interval: int | None = None
        self.intervals = 0

    def copy(self) -> GlrBank:
        other = copy(self)
        vars(other).update({name: each.copy() for name, each in vars(self).items() if isinstance(each, np.ndarray)})
        return other

    def add(self, update: Update, number: int, innovations: Singles) -> None:
        """Take in one period's `innovations` [records, innovations]."""
        period = update.model.period
        if period.interval != self.interval:
            self._restart(number)
            self.interval = period.interval
        begun = self.onsets >= 0
        self.ages += begun * period.duration
        shapes = np.where(self.is_ramp, self.ages / DAY, begun)
        effects = self.causes.effects(update)[:, None, : self.weights.shape[1]] * shapes[:, None]
        columns, self.absorbed = update.follow(effects.reshape(len(effects), -1), self.absorbed)
        self.matches += (innovations.astype(np.float32) @ columns).reshape(self.matches.shape)
        self.weights += np.einsum("ij,ij->j", columns, columns).reshape(self.weights.shape)
        self.squares += np.square(innovations).sum(axis=1)[:, None]
        self.counts += len(columns)

    def _restart(self, number: int) -> None:
        steps = ~self.is_ramp
        gains = (self.matches[:, steps] ** 2).max(axis=0) / self.weights[steps].clip(min=TINY)
        merits = gains.max(axis=1)
        ages = self.ages[steps]
        merits[ages < min(2 * self.settings.least_age, ages.max())] = np.inf
        merits[(self.onsets[steps] < 0) | (ages > self.settings.effort.reviewed_time)] = -1
        due = self.is_ramp & ((self.intervals % self.lives.clip(min=1) == self.lives // 2) | (self.intervals == 0))
        for test in (merits.argmin(), *np.flatnonzero(due)):
            if self.absorbed is not None:
                self.absorbed.reshape(len(self.absorbed), len(self.lives), -1)[:, test] = 0
            self.matches[:, test] = self.weights[test] = self.squares[:, test] = 0
            self.ages[test] = self.counts[test] = 0
            self.onsets[test] = number
        self.intervals += 1

    def log_odds(self, least_age: float, widening: float = 1.0) -> Floats:
        """Return [records, tests, causes]: the log odds against no change, for the tests that are old enough.

        A site's column is a leak if its outflow has risen, and otherwise a fall. `widening` multiplies its prior size.
        """
        gains = (self.matches**2 / self.weights.clip(min=TINY)).max(axis=2)
        variance = residual_variance(self.squares, gains, self.counts)[:, :, None]
        std = self.std * self.causes.widths(widening)[: self.std.shape[1]]
        factors = log_bayes_factor(self.matches / variance, self.weights / variance, std.astype(np.float32))
        widths = np.minimum(self.lives * self.settings.interval / 2, self.ages).clip(min=self.settings.interval)
        log_widths = np.where(
            self.ages > least_age, np.log(widths), NEVER
        )  # A test stands for the onsets near its own.
        odds = factors + (log_widths[:, None] + self.log_rates).astype(np.float32)
        sites = self.causes.sites
        odds[..., :sites] += np.float32(self.causes.log_fall) * (self.matches[..., :sites] < 0)
        return odds

    def strongest(self, odds: Floats) -> float:
        """Return the first record's log odds of an outflow's change anywhere, or of one fault if that is higher."""
        by_cause = log_sum(odds[0], axis=0)
        return max(float(log_sum(by_cause[: self.causes.sites])), by_cause[self.causes.sites :].max())

    def leak_log_odds(self, odds: Floats) -> Floats:
        """Return [records]: the log odds of a new leak anywhere and from any onset, given those of `log_odds`."""
        sites = self.causes.sites
        return log_sum(np.where(self.matches[..., :sites] > 0, odds[..., :sites], np.float32(NEVER)), axis=(1, 2))
