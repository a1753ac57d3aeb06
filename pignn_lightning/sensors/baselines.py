"""The estimates that need no learning. Each sees what a model sees.

Bayes' rule is told how the scenarios are drawn, and the others are tuned on validation samples.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from functools import cache
from typing import Any

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor
from tqdm import tqdm

from pignn_lightning.hydraulics.solver import solve_conditions
from pignn_lightning.sensors.layout import Observations, SensorLayout
from pignn_lightning.sensors.regression import Regression
from pignn_lightning.sensors.scenarios import SensorSamples, Variation, fitting_samples, noise_levels
from pignn_lightning.sensors.settings import BASELINES, SAMPLING
from pignn_lightning.studies.estimation.baselines import interpolated
from pignn_lightning.studies.estimation.faults import FaultSettings
from pignn_lightning.studies.estimation.posterior import Posterior, most_likely
from pignn_lightning.studies.estimation.prior import PriorDeviations

NAMES = ("file", "interpolation", "regression", "gaussian")


@dataclass(frozen=True)
class GaussianPrior:
    """These are the settings of `estimate`: its three spreads, the noise of a logger in m, and whether it sets readings
    aside.

    Sensors with an accuracy of their own, and meters, have their noise scaled as that of a logger is.
    """

    total_spread: float
    demand_spread: float
    roughness_spread: float
    pressure_noise: float
    reject: bool = False

    @classmethod
    def of(cls, variation: Variation) -> GaussianPrior:
        """Return the prior that has the scenarios' own spreads and noise."""
        true = variation.total_spread, variation.demand_spread, variation.roughness_spread, variation.pressure_noise
        total, demand, roughness, noise = np.clip(true, BASELINES.least_setting, BASELINES.most_setting).tolist()
        return cls(total, demand, roughness, noise)

    def heads(self, layout: SensorLayout, variation: Variation, seen: Observations) -> Tensor:
        return heads_in(self.posterior(layout, variation, seen), seen)

    def posterior(
        self, layout: SensorLayout, variation: Variation, seen: Observations, faults: FaultSettings | None = None
    ) -> Posterior:
        """Return the most likely state of each sample. Tank levels count as exact if all are given."""
        network = layout.network
        readings = seen.readings.double().numpy()
        exact = not seen.states[:, : len(network.tanks)].isnan().any()
        spreads = PriorDeviations(self.total_spread, self.demand_spread, self.roughness_spread, 0.0 if exact else None)
        logger = max(variation.pressure_noise, BASELINES.least_setting)
        usual = seen.file_readings.abs().mean(dim=0, keepdim=True).double().numpy()
        noise = noise_levels(layout, replace(variation, pressure_noise=logger), usual)[0] * self.pressure_noise / logger
        noise = noise.clip(min=BASELINES.least_noise)
        given = network, seen.known, layout.sensors, readings, noise, spreads
        return most_likely(*given, reject=self.reject, faults=faults)


def heads_in(found: Posterior, seen: Observations) -> Tensor:
    """Return the heads [samples, junctions]. A row that the solver cannot finish keeps the file's heads."""
    heads = found.state.heads[:, : seen.file_heads.shape[1]].float()
    return torch.where(found.state.converged[:, None], heads, seen.file_heads)


def bayes(layout: SensorLayout, variation: Variation, seen: Observations) -> Posterior:
    """Run `estimate --faults`, with the scenarios' own spreads, noise, chances of faults and sizes of leaks."""
    return GaussianPrior.of(variation).posterior(layout, variation, seen, _faults_of(variation))


def bayes_sample_count(layout: SensorLayout, variation: Variation, available: int) -> int:
    """Return on how many of the test samples Bayes' rule is measured. It is slow only if there are faults to weigh."""
    if _faults_of(variation) is None:
        return available
    if layout.network.junction_count > BASELINES.most_bayes_junctions:
        return 0
    affordable = BASELINES.bayes_heads // layout.network.junction_count
    return min(available, max(affordable, BASELINES.least_bayes_samples), BASELINES.most_bayes_samples)


def _faults_of(variation: Variation) -> FaultSettings | None:
    """Return the prior of faults that matches the scenarios.

    A leak's size has the mean and the standard deviation of the scenarios', in which no state is implausible.
    """
    share = (variation.smallest_leak + variation.largest_leak) / 2
    leak_chance = variation.leak_chance if share else 0.0
    if not (leak_chance or variation.closure_chance):
        return None
    settings = FaultSettings(leak_chance, variation.closure_chance, negative_pressure_odds=1.0, max_lift=np.inf)
    if not leak_chance:
        return settings
    deviation = (variation.largest_leak - variation.smallest_leak) / 12**0.5
    return replace(settings, leak_share=share, leak_spread=max(deviation / share, BASELINES.least_setting))


@dataclass(frozen=True)
class Baselines:
    layout: SensorLayout
    variation: Variation
    of_differences: bool  # whether the readings' differences from the file are interpolated, or the heads themselves
    regression: Regression
    gaussian: GaussianPrior

    @classmethod
    def tuned(cls, layout: SensorLayout, variation: Variation, rng: Generator, validation: SensorSamples) -> Baselines:
        count = _tuning_sample_count(layout.network.junction_count)
        few = validation.take(slice(count))
        regression = fitted_regression(layout, variation, rng)

        def error(heads: Tensor) -> float:
            return float((heads - few.junction_heads).abs().mean())

        of_differences = min((False, True), key=lambda choice: error(_interpolated(layout, few.seen, choice)))
        if count < BASELINES.least_tuning_samples:
            print("The network is too large to tune estimate on, so it takes the scenarios' own spreads.", flush=True)
            return cls(layout, variation, of_differences, regression, GaussianPrior.of(variation))
        with tqdm(desc="Tuning estimate", unit="trial", delay=2, disable=None, leave=False) as bar:

            def trial(prior: GaussianPrior) -> float:
                bar.update()
                return error(prior.heads(layout, variation, few.seen))

            gaussian = best_settings(GaussianPrior.of(variation), trial)
        return cls(layout, variation, of_differences, regression, gaussian)

    @property
    def settings(self) -> dict[str, Any]:
        return {"interpolation": {"of_differences": self.of_differences}, "gaussian": asdict(self.gaussian)}

    def heads(self, name: str, seen: Observations) -> Tensor:
        """Return the heads [samples, junctions], by one of `NAMES`."""
        methods: dict[str, Callable[[], Tensor]] = {
            "file": lambda: seen.file_heads,
            "interpolation": lambda: _interpolated(self.layout, seen, self.of_differences),
            "regression": lambda: self.regression(seen),
            "gaussian": lambda: self.gaussian.heads(self.layout, self.variation, seen),
        }
        return methods[name]()


def _tuning_sample_count(junctions: int) -> int:
    wanted = max(BASELINES.tuning_heads // junctions, BASELINES.usual_tuning_samples)
    affordable = max(BASELINES.most_tuning_heads // junctions, 1)
    return min(wanted, affordable)


def fitted_regression(layout: SensorLayout, variation: Variation, rng: Generator) -> Regression:
    """Return the regression, fitted to samples that have every state, as those of validation and test do."""
    regression = Regression(layout)
    regression.fit(fitting_samples(layout, replace(variation, unknown_states=0.0), rng))
    return regression


def best_settings(start: GaussianPrior, error: Callable[[GaussianPrior], float]) -> GaussianPrior:
    """Search one coordinate after another for the least error. Last, try setting readings aside."""
    best = start
    error = cache(error)
    for factor in BASELINES.search_factors:
        before = None
        while best != before:
            before = best
            for name in ("roughness_spread", "demand_spread", "pressure_noise", "total_spread"):
                best = _line_search(best, name, factor, error)
                best = _line_search(best, name, 1 / factor, error)
    return min(best, replace(best, reject=True), key=error)


def _line_search(
    best: GaussianPrior, name: str, factor: float, error: Callable[[GaussianPrior], float]
) -> GaussianPrior:
    """Multiply one setting by a factor, for as long as it stays within its limits and the error falls."""
    while True:
        value = round(getattr(best, name) * factor, 10)  # so that a step there and back finds the cached error
        if not BASELINES.least_setting <= value <= BASELINES.most_setting:
            return best
        trial = replace(best, **{name: value})
        if error(trial) >= BASELINES.required_ratio * error(best):
            return best
        best = trial


def _interpolated(layout: SensorLayout, seen: Observations, of_differences: bool) -> Tensor:
    network = layout.network
    file = solve_conditions(network, seen.known, SAMPLING.tolerance).heads.numpy()
    heads = interpolated(network, layout.sensors, seen.readings.double().numpy(), file, of_differences)
    return torch.from_numpy(heads[:, : network.junction_count]).float()
