"""The range of the samples that a model was trained on, and what lies outside it."""

from typing import NamedTuple

import torch
from scipy.stats import binom
from torch import Tensor, nn

from pignn_lightning.hydraulics.conditions import column_names
from pignn_lightning.network.elements import CLOSED
from pignn_lightning.sensors.layout import Observations, SensorLayout
from pignn_lightning.sensors.regression import imputed
from pignn_lightning.sensors.scenarios import SensorSamples
from pignn_lightning.sensors.settings import ENVELOPE

#: The inputs that a user may give. Tank levels are missing, since training covers each tank's whole range.
INPUTS = ("demands", "reservoir_heads", "statuses", "pump_speeds", "valve_settings")


class Outside(NamedTuple):
    """This is what lies outside a model's training, as marks with samples on the first axis."""

    readings: Tensor  # [samples, sensors]: further from the file's value than any in training
    zeros: Tensor  # [samples, sensors]: a logger reads exactly 0, as a dead one does, where the file has pressure
    combination: Tensor  # [samples]: each reading is within its range, but together they are unlike those in training
    inputs: dict[str, Tensor]  # [samples, columns] for each of `INPUTS`
    gaps: Tensor  # [samples]: more readings are missing than training would have dropped
    states: Tensor  # [samples]: a tank's level or a pump's state is missing, and none ever was in training

    @property
    def by_cause(self) -> dict[str, Tensor]:
        """Return the marks [samples, columns] of each cause, with one column if it marks a sample as a whole."""
        whole = {"combination": self.combination, "gaps": self.gaps, "states": self.states}
        columns = {"readings": self.readings, "zeros": self.zeros, **self.inputs}
        return columns | {cause: marks[:, None] for cause, marks in whole.items()}

    @property
    def anything(self) -> Tensor:
        """Return, as [samples], whether a sample has any mark."""
        return torch.cat(list(self.by_cause.values()), dim=1).any(dim=1)


class TrainingRange(nn.Module):
    low: Tensor
    high: Tensor

    def __init__(self, columns: int) -> None:
        super().__init__()
        self.register_buffer("low", torch.zeros(columns))
        self.register_buffer("high", torch.zeros(columns))

    def fit(self, values: Tensor) -> None:
        low = values.amin(dim=0)
        high = values.amax(dim=0)
        middle = values.median(dim=0).values
        self.low.copy_(low - ENVELOPE.range_margin * (middle - low) - ENVELOPE.rounding * low.abs())
        self.high.copy_(high + ENVELOPE.range_margin * (high - middle) + ENVELOPE.rounding * high.abs())

    def forward(self, values: Tensor) -> Tensor:
        """Mark the values that lie outside the range. NaN gets no mark."""
        return (values < self.low) | (values > self.high)


class NearestNeighbour(nn.Module):
    """This detects novelty by the nearest neighbour: it marks residuals that are far from every kept training sample.

    Closed pipes give residuals such heavy tails that no distance from their centre tells a fault from pressures that
    were typed in bar. So they are whitened as a Cauchy distribution, compressed by asinh, and compared with examples.
    """

    centre: Tensor
    whitening: Tensor
    examples: Tensor
    furthest: Tensor

    def __init__(self, sensors: int) -> None:
        super().__init__()
        self.register_buffer("centre", torch.zeros(sensors))
        self.register_buffer("whitening", torch.eye(sensors, dtype=torch.float64))
        self.register_buffer("examples", torch.zeros(ENVELOPE.examples, sensors))
        self.register_buffer("furthest", torch.zeros(()))

    def fit(self, residuals: Tensor) -> None:
        """Fit the whitening, and keep the examples.

        The samples that are not kept as examples set the distance that counts as far.
        """
        self.centre.copy_(residuals.median(dim=0).values)
        centred = (residuals - self.centre).double()
        weights = torch.ones_like(centred[:, :1])
        ridge = torch.diag(ENVELOPE.ridge * centred.abs().mean(dim=0) ** 2 + ENVELOPE.least_variance)
        for _ in range(ENVELOPE.reweightings):
            factor = torch.linalg.cholesky((weights * centred).T @ centred / len(centred) + ridge)
            self.whitening.copy_(torch.linalg.inv(factor).T)
            squared_distances = (centred @ self.whitening).square().sum(dim=1, keepdim=True)
            weights = (1 + len(self.centre)) / (1 + squared_distances)  # This is the EM step of a Cauchy distribution.
        self.examples.copy_(self._whitened(residuals[: ENVELOPE.examples]))
        self.furthest.copy_(self._distances(residuals[ENVELOPE.examples :]).quantile(1 - ENVELOPE.unusual_share))

    def _whitened(self, residuals: Tensor) -> Tensor:
        whole = imputed((residuals - self.centre).double(), self.whitening @ self.whitening.T)
        return (whole @ self.whitening).asinh().float()

    def _distances(self, residuals: Tensor) -> Tensor:
        return torch.cdist(self._whitened(residuals), self.examples).amin(dim=1)

    def forward(self, residuals: Tensor) -> Tensor:
        return self._distances(residuals) > self.furthest


class Envelope(nn.Module):
    """These are the limits of a model's training.

    Readings are judged by their residuals: their differences from the file's.
    """

    is_logger: Tensor
    most_gaps: Tensor
    lacked_states: Tensor

    def __init__(self, layout: SensorLayout) -> None:
        super().__init__()
        sensors = len(layout.sensors)
        self.pump_links = [pump.link for pump in layout.network.pumps]
        self.residuals = TrainingRange(sensors)
        self.neighbourhood = NearestNeighbour(sensors)
        self.inputs = nn.ModuleDict({name: TrainingRange(len(column_names(layout.network, name))) for name in INPUTS})
        loggers = torch.tensor([sensor.is_logger for sensor in layout.sensors], device="cpu")
        self.register_buffer("is_logger", loggers, persistent=False)
        self.register_buffer("most_gaps", torch.tensor(0))
        self.register_buffer("lacked_states", torch.tensor(False))

    def fit(self, samples: SensorSamples, dropout: float) -> None:
        """Fit the limits to training samples.

        The samples must have every reading. In training, each is missing with the chance `dropout`.
        """
        seen = samples.seen
        residuals = samples.seen.residuals
        self.residuals.fit(residuals)
        for name, span in self.inputs.items():
            assert isinstance(span, TrainingRange)
            span.fit(getattr(seen.known, name))
        self.neighbourhood.fit(residuals)
        sensors = residuals.shape[1]
        usual_gaps = max(int(binom.isf(ENVELOPE.rare_gaps, sensors, dropout)), 0)
        self.most_gaps.fill_(min(usual_gaps, sensors - 1))
        self.lacked_states.copy_(seen.states.isnan().any())

    def forward(self, seen: Observations) -> Outside:
        zeros = self.is_logger & (seen.readings == 0) & (seen.file_readings > ENVELOPE.least_pressure)
        readings = self.residuals(seen.residuals) & ~zeros
        known = seen.known
        inputs = {name: span(getattr(known, name)).expand(len(seen), -1) for name, span in self.inputs.items()}
        running = (known.statuses[:, self.pump_links] != CLOSED) & (known.pump_speeds > 0)
        inputs["pump_speeds"] = inputs["pump_speeds"] & running  # training stops each pump too
        return Outside(
            readings=readings,
            zeros=zeros,
            combination=self.neighbourhood(seen.residuals) & ~(readings | zeros).any(dim=1),
            inputs=inputs,
            gaps=seen.readings.isnan().sum(dim=1) > self.most_gaps,
            states=seen.states.isnan().any(dim=1) & ~self.lacked_states,
        )
