"""The estimates that need no learning. Each sees what a model sees, and is tuned on validation samples."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from functools import cache
from typing import Any

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from pignn_lightning.estimation.baselines import interpolated
from pignn_lightning.estimation.posterior import most_likely
from pignn_lightning.estimation.prior import Spreads
from pignn_lightning.hydraulics.solver import solve_conditions
from pignn_lightning.sensors.layout import TOLERANCE, Layout, Observations
from pignn_lightning.sensors.linear import Regression
from pignn_lightning.sensors.scenarios import Samples, Variation, fitting_samples, noise_levels

NAMES = ("file", "interpolation", "regression", "gaussian")

_TUNING_HEADS = 100_000  # samples times junctions, which bounds the time that the search takes
_FEWEST_SAMPLES = 128
_FACTORS = (2.0, 2**0.5)  # by which the search changes a setting, first coarsely
_GAIN = 0.998  # a change must bring the error below this share of what it was
_LEAST, _MOST = 0.004, 3.0  # of each setting
_LEAST_NOISE = 1e-5  # m or m³/s


@dataclass(frozen=True)
class Gaussian:
    """The settings of `estimate`: its three spreads, the noise of a logger in m, and whether it sets readings aside.

    Sensors with an accuracy of their own, and meters, have their noise scaled as that of a logger is.
    """

    total_spread: float
    demand_spread: float
    roughness_spread: float
    pressure_noise: float
    reject: bool = False

    def heads(self, layout: Layout, variation: Variation, seen: Observations) -> Tensor:
        """Tank levels count as exact if all are given. A row that the solver cannot finish keeps the file's heads."""
        network, readings = layout.network, seen.readings.double().numpy()
        exact = not seen.states[:, : len(network.tanks)].isnan().any()
        spreads = Spreads(self.total_spread, self.demand_spread, self.roughness_spread, 0.0 if exact else None)
        logger = max(variation.pressure_noise, _LEAST)
        usual = seen.file_readings.abs().mean(dim=0, keepdim=True).double().numpy()
        noise = noise_levels(layout, replace(variation, pressure_noise=logger), usual)[0] * self.pressure_noise / logger
        noise = noise.clip(min=_LEAST_NOISE)
        state = most_likely(network, seen.known, layout.sensors, readings, noise, spreads, reject=self.reject).state
        return torch.where(state.converged[:, None], state.heads[:, : network.junction_count].float(), seen.file_heads)


@dataclass(frozen=True)
class Baselines:
    layout: Layout
    variation: Variation
    of_differences: bool  # whether the readings' differences from the file are interpolated, or the heads themselves
    regression: Regression
    gaussian: Gaussian

    @classmethod
    def tuned(cls, layout: Layout, variation: Variation, rng: Generator, validation: Samples) -> Baselines:
        """The regression is fitted to samples that have every state, as those of validation and test do."""
        few = validation.take(slice(max(_TUNING_HEADS // layout.network.junction_count, _FEWEST_SAMPLES)))
        regression = Regression(layout)
        regression.fit(fitting_samples(layout, replace(variation, unknown_states=0.0), rng))

        def error(heads: Tensor) -> float:
            return float((heads - few.junction_heads).abs().mean())

        of_differences = min((False, True), key=lambda choice: error(_interpolated(layout, few.seen, choice)))
        true = variation.total_spread, variation.demand_spread, variation.roughness_spread, variation.pressure_noise
        total, demand, roughness, noise = np.clip(true, _LEAST, _MOST).tolist()
        start = Gaussian(total, demand, roughness, noise)
        gaussian = best_settings(start, lambda settings: error(settings.heads(layout, variation, few.seen)))
        return cls(layout, variation, of_differences, regression, gaussian)

    @property
    def settings(self) -> dict[str, Any]:
        return {"interpolation": {"of_differences": self.of_differences}, "gaussian": asdict(self.gaussian)}

    def heads(self, name: str, seen: Observations) -> Tensor:
        """[samples, junctions], by one of `NAMES`."""
        methods: dict[str, Callable[[], Tensor]] = {
            "file": lambda: seen.file_heads,
            "interpolation": lambda: _interpolated(self.layout, seen, self.of_differences),
            "regression": lambda: self.regression(seen),
            "gaussian": lambda: self.gaussian.heads(self.layout, self.variation, seen),
        }
        return methods[name]()


def best_settings(start: Gaussian, error: Callable[[Gaussian], float]) -> Gaussian:
    """Scale one setting after another for as long as the error falls, and last try setting readings aside."""
    best, error = start, cache(error)
    for factor in _FACTORS:
        before = None
        while best != before:
            before = best
            for name in ("roughness_spread", "demand_spread", "pressure_noise", "total_spread"):
                for step in (factor, 1 / factor):
                    while _LEAST <= (value := round(getattr(best, name) * step, 10)) <= _MOST:
                        if error(trial := replace(best, **{name: value})) >= _GAIN * error(best):
                            break
                        best = trial
    return min(best, replace(best, reject=True), key=error)


def _interpolated(layout: Layout, seen: Observations, of_differences: bool) -> Tensor:
    network = layout.network
    file = solve_conditions(network, seen.known, TOLERANCE).heads.numpy()
    heads = interpolated(network, layout.sensors, seen.readings.double().numpy(), file, of_differences)
    return torch.from_numpy(heads[:, : network.junction_count]).float()
