"""The filter's measurement noise and process noise, as variance components that are learned from the normal part.

They are fitted by maximum likelihood, with the disturbance smoother and the score of Koopman and Shephard (1992).
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pignn_lightning.network.operation import DAY
from pignn_lightning.studies.leakage.model_errors import ModelErrors
from pignn_lightning.studies.leakage.updates import Linearisation, Update
from pignn_lightning.studies.measurements.record import Floats

LARGEST_SHARE_STD = 0.5  # No share between 0 and 1 has a larger standard deviation.


class NoiseModel:
    """The causes of measurement noise do not last from one period to the next.

    Two kinds have one variance for all their causes: the junctions' demands, and the shares of a period for which its
    uncertain links were switched. The other causes have a variance each: the total demand and each group's; each
    site's; the tanks' levels; the sources' heads and speeds; and the gauges.
    """

    def __init__(self, errors: ModelErrors, stated: np.ndarray) -> None:
        """`stated` marks the gauges whose noise the user gave, which is then the least that they are taken to have."""
        self.errors = errors
        settings = errors.settings
        at = errors.at
        self.sources = slice(at["reservoir"].start, len(errors))
        guesses = [
            [settings.demand_noise],
            [LARGEST_SHARE_STD],
            [settings.demand_noise],
            [settings.demand_noise] * (errors.groups.shape[1] - 1),
            [settings.demand_noise] * len(errors.sites),
            [1.0] * len(errors.network.tanks),
            settings.equipment_drift * errors.prior_std[self.sources],
            [1.0] * len(stated),
        ]
        self.variances = np.concatenate(guesses) ** 2
        self.least = settings.least_noise**2 * self.variances
        self.least[-len(stated) :][stated] = 1.0
        self.kinds = np.repeat(np.arange(len(guesses)), [len(guess) for guess in guesses])
        self.kinds[-len(stated) :] += errors.gauges.is_flow.astype(int) + errors.gauges.is_tank
        is_demand = np.arange(len(errors)) < at["pipes"].start
        #: The variance that each of the model's errors gains in a day.
        self.daily = np.where(is_demand, settings.demand_drift, settings.equipment_drift * errors.prior_std) ** 2
        self.daily_range = self.daily * settings.least_drift**2, self.daily / settings.least_drift**4
        self.daily_kinds = np.repeat(1 + np.arange(len(at)), [part.stop - part.start for part in at.values()])
        self.daily_kinds[0] = 0  # The total demand is a kind of its own.
        self.daily_kinds[at["sensor"]][errors.gauges.is_flow] = len(at) + 1

    def customer_std(self) -> Floats:
        """Return [sites]: the standard deviation of each one's demand in an interval."""
        first = 2 + self.errors.groups.shape[1]
        return np.sqrt(self.variances[0] + self.variances[first:][: len(self.errors.sites)]) * self.errors.site_demands

    def _effects(self, model: Linearisation) -> Floats:
        """Return [gauges, causes]: the effect of each cause that has a variance of its own."""
        at = self.errors.at
        period = model.period
        demands = np.hstack([model.slopes[:, at["groups"]], model.by_sites * model.site_demands])
        levels = model.slopes[:, at["tank"]] * period.level_std
        sources = model.slopes[:, self.sources]
        return np.hstack([np.sqrt(self._brevity(model)) * demands, levels, sources, np.diag(period.noise)])

    def _brevity(self, model: Linearisation) -> float:
        """Return the factor on the demands' variance in a short period. It lies between white and lasting noise's."""
        return np.sqrt(self.errors.settings.interval / model.period.duration)

    def _pooled(self, model: Linearisation) -> Floats:
        """Return [2, gauges, gauges]: the covariances for a unit variance of the two kinds that share one."""
        averages = self.errors.gauges.is_tank | (model.period.rows > 1)  # A single reading sees no part of a switch.
        partial = model.switches * averages[:, None]
        return np.stack([self._brevity(model) * model.customers, partial @ partial.T])

    def covariance(self, model: Linearisation) -> Floats:
        effects = self._effects(model)
        pooled = np.einsum("k,kij->ij", self.variances[:2], self._pooled(model))
        return (effects * self.variances[2:]) @ effects.T + pooled + np.diag(model.leak_variances)

    def learn(self, updates: Sequence[Update], with_drifts: bool) -> list[Floats]:
        """Take one step towards the likeliest variances, and return the smoothed state of each update.

        Each variance is multiplied by the ratio of its squared scores to their expectation.
        """
        score = np.zeros(len(self.errors))
        information = np.zeros((len(score), len(score)))
        seen, expected = np.zeros((2, len(self.variances)))
        seen_daily, expected_daily = np.zeros((2, len(score)))
        steps = []
        for update in reversed(updates):
            model = update.model
            slopes = update.slopes.astype(float)
            gain = update.gain.astype(float)
            residuals = update.innovations - score @ gain
            linked = information @ gain
            precision = np.eye(len(residuals)) + gain.T @ linked
            by_gauge = residuals @ update.whitener
            of_gauges = update.whitener.T @ precision @ update.whitener
            effects = self._effects(model)
            pooled = self._pooled(model)
            seen += np.append(pooled @ by_gauge @ by_gauge, (by_gauge @ effects) ** 2)
            expected += np.append((of_gauges * pooled).sum(axis=(1, 2)), (effects * (of_gauges @ effects)).sum(axis=0))
            score = score + residuals @ slopes
            half = (slopes.T @ precision / 2 - linked) @ slopes
            information += half + half.T
            days = model.period.elapsed / DAY
            seen_daily += days * score**2
            expected_daily += days * np.diag(information)
            steps.append(days * self.daily * score)
        smoothed = self.errors.prior_std**2 * score + np.cumsum(steps[::-1], axis=0)
        of_kind = _ratios_of_kinds(self.kinds, self.variances * seen, self.variances * expected)
        most = self.errors.settings.effort.largest_ratio
        prior = self.errors.settings.prior_periods
        ratios = (self.variances * seen + prior * of_kind) / (self.variances * expected + prior)
        self.variances = np.maximum(self.variances * ratios.clip(1 / most, most), self.least)
        ratios = _ratios_of_kinds(self.daily_kinds, self.daily * seen_daily, self.daily * expected_daily)
        if with_drifts:
            self.daily = (self.daily * ratios).clip(*self.daily_range)
        return list(smoothed)


def _ratios_of_kinds(kinds: np.ndarray, seen: Floats, expected: Floats) -> Floats:
    """Pool the causes of each kind. One added degree of freedom leaves a kind alone if the readings tell little."""
    return ((np.bincount(kinds, seen) + 1) / (np.bincount(kinds, expected) + 1))[kinds]
