"""Linear regression on simulated samples: a baseline, and the start of the default model."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from pignn_lightning.sensors.layout import Observations, SensorLayout
from pignn_lightning.sensors.scenarios import SensorSamples

MODES = 16  # principal components of the file's heads, which stand for the time of day and the states' effects
_MODE_SAMPLES = 1024
_IDLE = 0.01  # m; a mode that varies by less is left out
_RIDGE = 1e-7  # of a feature's variance
_REWEIGHTINGS = 3


class Features(NamedTuple):
    context: Tensor  # [samples, columns]: the states, marks of those not given, and the modes of the file's heads
    surprises: Tensor  # [samples, sensors]: the residuals less what the context leads one to expect, in deviations
    missing: Tensor  # [samples, sensors]


class Regression(nn.Module):
    """The file's heads, plus a linear function of the context and the residuals.

    A missing residual gets its expected value given the others. The answer is then exactly that of a regression fitted
    without that sensor.
    """

    centre: Tensor
    modes: Tensor
    expected: Tensor
    deviations: Tensor
    precision: Tensor
    gains: Tensor

    def __init__(self, layout: SensorLayout) -> None:
        super().__init__()
        sensors = len(layout.sensors)
        junctions = layout.network.junction_count
        self.context_width = 1 + 2 * layout.state_count + min(MODES, junctions)
        self.register_buffer("centre", torch.zeros(junctions))
        self.register_buffer("modes", torch.zeros(junctions, min(MODES, junctions)))
        self.register_buffer("expected", torch.zeros(self.context_width, sensors))
        self.register_buffer("deviations", torch.ones(sensors))
        self.register_buffer("precision", torch.eye(sensors, dtype=torch.float64))
        self.register_buffer("gains", torch.zeros(self.context_width + sensors, junctions))

    def fit(self, samples: SensorSamples) -> None:
        """The samples must have every reading.

        The errors have heavy tails and are judged by their mean size. So least squares is repeated, with each sample
        weighted by the inverse of its last error.
        """
        seen = samples.seen
        heads = samples.seen.file_heads.double()
        self.centre.copy_(heads.mean(dim=0))
        self.modes.copy_(_modes(heads - heads.mean(dim=0), self.modes.shape[1]))
        context = self._context(seen).double()
        residuals = seen.residuals.double()
        targets = samples.junction_heads - heads
        weights = heads.new_ones(len(heads), 1)
        inputs = torch.cat([context, residuals / residuals.abs().mean(dim=0).clamp(min=1e-9)], dim=1)
        for _ in range(_REWEIGHTINGS):
            errors = (inputs @ _least_squares(inputs, targets, weights) - targets).abs().mean(dim=1, keepdim=True)
            weights = 1 / (errors + 1e-4)
            weights /= weights.mean()

        self.expected.copy_(_least_squares(context, residuals, weights))
        left = residuals - context @ self.expected.double()
        self.deviations.copy_((weights * left.square()).mean(dim=0).sqrt().clamp(min=1e-9))
        surprises = left / self.deviations
        self.precision.copy_(torch.linalg.inv(_moments(surprises, weights)))
        self.gains.copy_(_least_squares(torch.cat([context, surprises], dim=1), targets, weights))

    def _context(self, seen: Observations) -> Tensor:
        modes = (seen.file_heads - self.centre) @ self.modes
        return torch.cat([modes.new_ones(len(seen), 1), seen.states.nan_to_num(), seen.states.isnan(), modes], dim=1)

    def features(self, seen: Observations) -> Features:
        context = self._context(seen)
        missing = seen.readings.isnan()
        surprises = (seen.residuals - context @ self.expected) / self.deviations
        return Features(context, filled(surprises, self.precision), missing)

    def heads(self, seen: Observations, features: Features) -> Tensor:
        return torch.addmm(seen.file_heads, torch.cat([features.context, features.surprises], dim=1), self.gains)

    def forward(self, seen: Observations) -> Tensor:
        return self.heads(seen, self.features(seen))


def filled(values: Tensor, precision: Tensor) -> Tensor:
    """Replace each NaN by its mean given the rest of its row, for a normal vector with a mean of zero."""
    missing = values.isnan()
    result = values.nan_to_num()
    counts = missing.sum(dim=1)
    for count in counts[counts > 0].unique().tolist():
        rows = (counts == count).nonzero()
        columns = missing[rows[:, 0]].nonzero()[:, 1].view(-1, count)
        pull = (result[rows[:, 0]].double() @ precision).gather(1, columns)
        block = precision[columns[:, :, None], columns[:, None, :]]
        result[rows, columns] = -torch.linalg.solve(block, pull).to(result.dtype)
    return result


def _modes(centred: Tensor, count: int) -> Tensor:
    """[junctions, count]: the leading principal components, scaled to give a variance of 1, or 0 if they are idle."""
    if not centred.any():
        return centred.new_zeros(centred.shape[1], count)
    _, sizes, directions = torch.linalg.svd(centred[:_MODE_SAMPLES], full_matrices=False)
    deviations = sizes[:count] / min(len(centred), _MODE_SAMPLES) ** 0.5
    modes = torch.where(deviations > _IDLE, directions[:count].T / deviations.clamp(min=_IDLE), 0.0)
    return nn.functional.pad(modes, (0, count - modes.shape[1]))


def _least_squares(inputs: Tensor, targets: Tensor, weights: Tensor) -> Tensor:
    return torch.linalg.solve(_moments(inputs, weights), (weights * inputs).T @ targets / len(inputs))


def _moments(values: Tensor, weights: Tensor) -> Tensor:
    ridge = _RIDGE * torch.eye(values.shape[1], dtype=values.dtype, device=values.device)
    return (weights * values).T @ values / len(values) + ridge
