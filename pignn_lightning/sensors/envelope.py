"""The range of the samples that a model was trained on, and what lies outside it."""

from typing import NamedTuple

import torch
from scipy.stats import binom
from torch import Tensor, nn

from pignn_lightning.hydraulics.conditions import column_names
from pignn_lightning.network.elements import CLOSED
from pignn_lightning.sensors.layout import Layout, Observations
from pignn_lightning.sensors.linear import filled
from pignn_lightning.sensors.scenarios import Samples

#: The inputs that a user may give. Tank levels are missing, since training covers each tank's whole range.
INPUTS = ("demands", "reservoir_heads", "statuses", "pump_speeds", "valve_settings")

_MARGIN = 0.05  # of a range, on either side of it
_ROUNDING = 1e-3  # of a value, so that a table typed with few digits still passes
_USUAL = 0.999  # the share of training samples whose readings count as agreeing with each other
_RARE = 1e-4  # a number of gaps that fewer training samples than this share have is unfamiliar


class Outside(NamedTuple):
    """Marks, with samples on the first axis."""

    readings: Tensor  # [samples, sensors]: further from the file's value than any in training
    combination: Tensor  # [samples]: each reading is within its range, but together they are unlike those in training
    inputs: dict[str, Tensor]  # [samples, columns] for each of `INPUTS`
    gaps: Tensor  # [samples]: more readings are missing than training would have dropped
    states: Tensor  # [samples]: a tank's level or a pump's state is missing, and none ever was in training

    @property
    def anything(self) -> Tensor:
        """[samples]"""
        marks = [self.readings, *self.inputs.values(), torch.stack([self.combination, self.gaps, self.states], dim=1)]
        return torch.cat(marks, dim=1).any(dim=1)


class Range(nn.Module):
    low: Tensor
    high: Tensor

    def __init__(self, columns: int) -> None:
        super().__init__()
        self.register_buffer("low", torch.zeros(columns))
        self.register_buffer("high", torch.zeros(columns))

    def fit(self, values: Tensor) -> None:
        low, high = values.amin(dim=0), values.amax(dim=0)
        margin = _MARGIN * (high - low) + _ROUNDING * torch.maximum(low.abs(), high.abs())
        self.low.copy_(low - margin)
        self.high.copy_(high + margin)

    def forward(self, values: Tensor) -> Tensor:
        """Marks the values outside it. NaN is not."""
        return (values < self.low) | (values > self.high)


class Envelope(nn.Module):
    """Readings are judged by their residuals, alone and by the Mahalanobis distance of all together."""

    centre: Tensor
    deviations: Tensor
    precision: Tensor
    furthest: Tensor
    most_gaps: Tensor
    lacked_states: Tensor

    def __init__(self, layout: Layout) -> None:
        super().__init__()
        sensors, self.pump_links = len(layout.sensors), [pump.link for pump in layout.network.pumps]
        self.residuals = Range(sensors)
        self.inputs = nn.ModuleDict({name: Range(len(column_names(layout.network, name))) for name in INPUTS})
        self.register_buffer("centre", torch.zeros(sensors))
        self.register_buffer("deviations", torch.ones(sensors))
        self.register_buffer("precision", torch.eye(sensors, dtype=torch.float64))
        self.register_buffer("furthest", torch.zeros(()))
        self.register_buffer("most_gaps", torch.tensor(0))
        self.register_buffer("lacked_states", torch.tensor(False))

    def fit(self, samples: Samples, dropout: float) -> None:
        """The samples must have every reading. In training, each is missing with the chance `dropout`."""
        seen, residuals = samples.seen, samples.seen.residuals
        self.residuals.fit(residuals)
        for name, span in self.inputs.items():
            span.fit(getattr(seen.known, name))
        self.centre.copy_(residuals.mean(dim=0))
        self.deviations.copy_(residuals.std(dim=0).clamp(min=1e-9))
        scaled = ((residuals - self.centre) / self.deviations).double()
        self.precision.copy_(torch.linalg.inv(scaled.T @ scaled / len(scaled) + 1e-9 * torch.eye(len(self.centre))))
        self.furthest.copy_(self._distances(residuals).quantile(_USUAL))
        self.most_gaps.fill_(min(int(binom.isf(_RARE, len(self.centre), dropout)), len(self.centre) - 1))
        self.lacked_states.copy_(seen.states.isnan().any())

    def _distances(self, residuals: Tensor) -> Tensor:
        scaled = filled((residuals - self.centre) / self.deviations, self.precision).double()
        return (scaled @ self.precision * scaled).sum(dim=1).sqrt()

    def forward(self, seen: Observations) -> Outside:
        readings, known = self.residuals(seen.residuals), seen.known
        inputs = {name: span(getattr(known, name)).expand(len(seen), -1) for name, span in self.inputs.items()}
        running = (known.statuses[:, self.pump_links] != CLOSED) & (known.pump_speeds > 0)
        inputs["pump_speeds"] = inputs["pump_speeds"] & running  # training stops each pump too
        return Outside(
            readings=readings,
            combination=(self._distances(seen.residuals) > self.furthest) & ~readings.any(dim=1),
            inputs=inputs,
            gaps=seen.readings.isnan().sum(dim=1) > self.most_gaps,
            states=seen.states.isnan().any(dim=1) & ~self.lacked_states,
        )
