"""Linear regression on simulated samples: a baseline, and the start of the default model."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from pignn_lightning.sensors.layout import Observations, SensorLayout
from pignn_lightning.sensors.scenarios import SensorSamples
from pignn_lightning.sensors.settings import LEAST_DIVISOR, REGRESSION


class Features(NamedTuple):
    context: Tensor  # [samples, columns]: the states, marks of those not given, and the file's heads' components
    innovations: Tensor  # [samples, sensors]: the residuals less their expectation, in standard deviations
    missing: Tensor  # [samples, sensors]


class Regression(nn.Module):
    """This gives the file's heads, plus a linear function of the context and the residuals.

    A missing residual gets its expected value given the others. The answer is then exactly that of a regression fitted
    without that sensor.
    """

    centre: Tensor
    modes: Tensor  # [junctions, components]: the principal components of the file's heads
    expected: Tensor
    deviations: Tensor
    precision: Tensor
    gains: Tensor

    def __init__(self, layout: SensorLayout) -> None:
        super().__init__()
        sensors = len(layout.sensors)
        junctions = layout.network.junction_count
        components = min(REGRESSION.components, junctions)
        self.context_width = 1 + 2 * layout.state_count + components
        self.register_buffer("centre", torch.zeros(junctions))
        self.register_buffer("modes", torch.zeros(junctions, components))
        self.register_buffer("expected", torch.zeros(self.context_width, sensors))
        self.register_buffer("deviations", torch.ones(sensors))
        self.register_buffer("precision", torch.eye(sensors, dtype=torch.float64))
        self.register_buffer("gains", torch.zeros(self.context_width + sensors, junctions))

    def fit(self, samples: SensorSamples) -> None:
        """Fit by iteratively reweighted least squares, to samples that have every reading.

        The errors have heavy tails and are judged by their mean size, so each sample is weighted by the inverse of its
        last error.
        """
        seen = samples.seen
        centre = seen.file_heads.double().mean(dim=0)
        self.centre.copy_(centre)
        first_heads = seen.file_heads[: REGRESSION.component_samples]
        self.modes.copy_(_principal_components(first_heads - centre, self.modes.shape[1]))
        context = self._context(seen).double()
        residuals = seen.residuals.double()
        targets = samples.junction_heads.to(torch.float64, copy=True).sub_(seen.file_heads)
        weights = targets.new_ones(len(targets), 1)
        inputs = torch.cat([context, residuals / residuals.abs().mean(dim=0).clamp(min=LEAST_DIVISOR)], dim=1)
        for _ in range(REGRESSION.reweightings):
            gains = _least_squares(inputs, targets, weights)
            errors = (inputs @ gains).sub_(targets).abs_().mean(dim=1, keepdim=True)  # In place, to save memory.
            weights = 1 / (errors + REGRESSION.least_error)
            weights /= weights.mean()

        self.expected.copy_(_least_squares(context, residuals, weights))
        left = residuals - context @ self.expected.double()
        self.deviations.copy_((weights * left.square()).mean(dim=0).sqrt().clamp(min=LEAST_DIVISOR))
        innovations = left / self.deviations
        self.precision.copy_(torch.linalg.inv(_moments(innovations, weights)))
        self.gains.copy_(_least_squares(torch.cat([context, innovations], dim=1), targets, weights))

    def _context(self, seen: Observations) -> Tensor:
        scores = (seen.file_heads - self.centre) @ self.modes
        return torch.cat([scores.new_ones(len(seen), 1), seen.states.nan_to_num(), seen.states.isnan(), scores], dim=1)

    def features(self, seen: Observations) -> Features:
        context = self._context(seen)
        missing = seen.readings.isnan()
        innovations = (seen.residuals - context @ self.expected) / self.deviations
        return Features(context, imputed(innovations, self.precision), missing)

    def heads(self, seen: Observations, features: Features) -> Tensor:
        return torch.addmm(seen.file_heads, torch.cat([features.context, features.innovations], dim=1), self.gains)

    def forward(self, seen: Observations) -> Tensor:
        return self.heads(seen, self.features(seen))


def imputed(values: Tensor, precision: Tensor) -> Tensor:
    """Replace each NaN by its mean given the rest of its row, for a normal vector with a mean of zero."""
    missing = values.isnan()
    result = values.nan_to_num()
    counts = missing.sum(dim=1)
    for count in counts[counts > 0].unique().tolist():
        rows = (counts == count).nonzero()
        columns = missing[rows[:, 0]].nonzero()[:, 1].view(-1, count)
        gradient = (result[rows[:, 0]].double() @ precision).gather(1, columns)
        block = precision[columns[:, :, None], columns[:, None, :]]
        result[rows, columns] = -torch.linalg.solve(block, gradient).to(result.dtype)
    return result


def _principal_components(centred: Tensor, count: int) -> Tensor:
    """Return, as [junctions, count], the leading components, scaled to a variance of 1, or 0 if they barely vary."""
    if not centred.any():
        return centred.new_zeros(centred.shape[1], count)
    _, sizes, directions = torch.linalg.svd(centred, full_matrices=False)
    deviations = sizes[:count] / len(centred) ** 0.5
    least = REGRESSION.least_component_deviation
    components = torch.where(deviations > least, directions[:count].T / deviations.clamp(min=least), 0.0)
    return nn.functional.pad(components, (0, count - components.shape[1]))


def _least_squares(inputs: Tensor, targets: Tensor, weights: Tensor) -> Tensor:
    return torch.linalg.solve(_moments(inputs, weights), (weights * inputs).T @ targets / len(inputs))


def _moments(values: Tensor, weights: Tensor) -> Tensor:
    ridge = REGRESSION.ridge * torch.eye(values.shape[1], dtype=values.dtype, device=values.device)
    return (weights * values).T @ values / len(values) + ridge
