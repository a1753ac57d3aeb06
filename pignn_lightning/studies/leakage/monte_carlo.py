"""Simulated records of the user's own network and sensors, which set the threshold and say what would have shown.

The linearised filter's gains do not depend on the readings, so many records pass through it as one matrix.
"""

import math
from collections.abc import Sequence
from itertools import cycle

import numpy as np

from pignn_lightning.network.operation import DAY
from pignn_lightning.studies.leakage.causes import Causes, log_bayes_factor, log_sum, residual_variance
from pignn_lightning.studies.leakage.glr import GlrBank
from pignn_lightning.studies.leakage.history import FilterHistory
from pignn_lightning.studies.leakage.kalman import FilterState, KalmanFilter
from pignn_lightning.studies.leakage.noise import NoiseModel
from pignn_lightning.studies.leakage.settings import YEAR
from pignn_lightning.studies.leakage.signatures import TINY, Singles
from pignn_lightning.studies.leakage.updates import Linearisation, Update
from pignn_lightning.studies.measurements.covariance import cholesky_factor
from pignn_lightning.studies.measurements.record import Floats

CONFIDENCE = 0.9  # The share of leaks that a set of pipes must hold, and that must show at the stated size.
_TAIL = 0.25  # The share of the records to whose peaks an exponential tail is fitted.
_BISECTIONS = 9  # They find a size within 2 %, between a ten-thousandth of the demand and all of it.


class SimulatedRecords:
    """These records have no leak, and have the noise of the normal part.

    That part is short, so each record has its own process noise of each kind, drawn about the one that was learned.
    """

    def __init__(self, noise: NoiseModel, estimate: FilterState, count: int) -> None:
        self.noise = noise
        self.rng = np.random.default_rng(0)
        size = len(noise.daily)
        logs = self.rng.normal(0, noise.errors.settings.noise_uncertainty, (noise.daily_kinds.max() + 1, count))
        self.daily_std = np.sqrt(noise.daily)[:, None] * np.exp(logs)[noise.daily_kinds]
        root = cholesky_factor(estimate.covariance[:size, :size])
        #: [state, records]: the filter's estimate less the truth.
        self.misses: Singles = (root @ self.rng.standard_normal((size, count))).astype(np.float32)

    def innovations(self, update: Update, leaks: Floats | float = 0.0) -> Singles:
        """Return [innovations, records] of the next period. `leaks` [gauges, records] is added to the readings."""
        days = update.model.period.elapsed / DAY
        self.misses[: len(self.daily_std)] -= math.sqrt(days) * self.rng.normal(0, self.daily_std)
        root = cholesky_factor(self.noise.covariance(update.model))
        noise = root @ self.rng.standard_normal((len(root), self.misses.shape[1]))
        innovations, self.misses = update.follow(noise + leaks, self.misses)
        return innovations


def simulated_peaks(
    kalman: KalmanFilter, estimate: FilterState, causes: Causes, normal: Sequence[Linearisation]
) -> Floats:
    """Return the highest log odds of a leak in each of many records without one, which repeat the normal periods."""
    settings = kalman.settings
    count = settings.effort.simulated_records
    records = SimulatedRecords(kalman.noise, estimate, count)
    glr = GlrBank(causes, settings, count, leaks_only=True)
    peaks = np.full(count, -np.inf)
    time = 0.0
    for number, model in enumerate(cycle(normal)):
        if model.period.interval != glr.interval:
            peaks = np.maximum(peaks, glr.leak_log_odds(glr.log_odds(settings.least_age)))
        if time >= settings.effort.simulated_time:
            break
        estimate, update = kalman.correct(*kalman.predict(estimate, model.period, number), model, number)
        glr.add(update, number, records.innovations(update).T)
        time += model.period.duration
    return peaks


def threshold_for(peaks: Floats, duration: float, false_alarms: float) -> float:
    """Return the log odds that records of this duration pass so many times a year, by peaks over a threshold."""
    share = -math.expm1(-false_alarms * duration / YEAR)
    level = float(np.quantile(peaks, 1 - max(share, _TAIL)))
    excess = float(np.mean(peaks[peaks >= level] - level))
    return level + excess * math.log(max(_TAIL / share, 1.0))


def least_shown(history: FilterHistory, numbers: Sequence[int], threshold: float) -> Floats:
    """Return [junctions]: the least leak that, begun with these periods, raises an alarm in nine records of ten.

    Its odds must pass the threshold, and must beat those of all faults decisively. It is infinite where even the
    network's whole demand would not do.
    """
    errors = history.errors
    causes = history.causes
    settings = history.settings
    sites = causes.sites
    records = SimulatedRecords(history.kalman.noise, history.estimate, settings.effort.simulated_leaks)
    absorbed = None
    blocks = []
    for number in numbers:
        update = history.updates[number]
        columns, absorbed = update.follow(causes.effects(update), absorbed)
        blocks.append(np.column_stack([columns, records.innovations(update), update.innovations]))
    columns, noise, seen = np.split(np.vstack(blocks), [len(causes), -1], axis=1)
    variance = residual_variance(np.square(seen).sum(), 0.0, len(seen))  # The real readings may be noisier by now.
    products = (columns.T @ columns / variance).astype(np.float32)
    matches = (noise.T @ columns / np.sqrt(variance)).astype(np.float32)
    log_priors = (causes.log_rates + np.log(settings.interval)).astype(np.float32)

    def shows(sizes: Floats) -> np.ndarray:
        with_leak = matches + (sizes[:, None] * products[:sites]).astype(np.float32)[:, None]
        with_leak[..., :sites] = with_leak[..., :sites].clip(min=0)
        odds = log_priors + log_bayes_factor(with_leak, np.diag(products), causes.std.astype(np.float32))
        needed = np.maximum(log_sum(odds[..., sites:], axis=2) + math.log(settings.decisive_odds), threshold)
        return (log_sum(odds[..., :sites], axis=2) >= needed).mean(axis=1) >= CONFIDENCE

    low = np.full(sites, errors.usual_demand / 10_000)
    high = np.full(sites, errors.usual_demand)
    for _ in range(_BISECTIONS):
        middle = np.sqrt(low * high)
        shown = shows(middle)
        low = np.where(shown, low, middle)
        high = np.where(shown, middle, high)
    high[high == errors.usual_demand] = np.inf
    least = high[errors.sites.of_column] / errors.sites.ratios.clip(min=TINY)
    return np.where(least < errors.usual_demand, least, np.inf)
