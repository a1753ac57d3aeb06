"""A model together with what its users must know: how it was built, and the range of what it was trained on."""

from typing import Any

import torch
from torch import nn

from pignn_lightning.errors import InputError
from pignn_lightning.model.arguments import targets_in
from pignn_lightning.model.copies import materialise
from pignn_lightning.sensors.belief import Belief, SensorModel
from pignn_lightning.sensors.envelope import Envelope
from pignn_lightning.sensors.layout import Observations, SensorLayout
from pignn_lightning.sensors.scenarios import SensorSamples
from pignn_lightning.sensors.settings import SAMPLING

TRAINED_ON = "simulated states"  # every result of this task says so


def samples_at_once(layout: SensorLayout) -> int:
    return max(1, SAMPLING.nodes_at_once // len(layout.network.node_names))


def title_of(config: dict[str, Any]) -> str:
    """Return a model's name, such as "Corrected", or "OnGraph with GATRes"."""
    return " with ".join(target.rpartition(".")[2] for target in targets_in(config))


class LearnedEstimator(nn.Module):
    """This is a model with its envelope, both of which the `state_dict` holds.

    `config` is what the model was built from.
    """

    def __init__(self, model: SensorModel, config: dict[str, Any]) -> None:
        super().__init__()
        self.model = model
        self.config = config
        self.envelope = Envelope(model.layout)
        self.fitted = False  # whether the model has taken from data what it needs before its first step

    @torch.no_grad()
    def fit(self, samples: SensorSamples, dropout: float) -> None:
        """Fit the envelope and the model.

        The envelope becomes that of these samples. The model is fitted only once, and keeps what it has learned.
        """
        if not self.fitted:
            self.model.fit(samples)
            materialise(self.model, lambda: self.model(samples.seen.take(slice(2))))
        self.envelope.fit(samples, dropout)
        self.fitted = True

    @property
    def layout(self) -> SensorLayout:
        return self.model.layout

    @property
    def title(self) -> str:
        return title_of(self.config)

    @property
    def parameter_count(self) -> int:
        return sum(weight.numel() for weight in self.parameters())

    def forward(self, seen: Observations) -> Belief:
        belief = self.model(seen)
        shape = seen.file_heads.shape
        if not isinstance(belief, Belief) or not belief.heads.shape == belief.spreads.shape == shape:
            raise InputError(
                f"{self.title}.forward must return self.belief(heads, log_spreads, leak_logits), with heads and "
                "spreads of the shape [samples, junctions]."
            )
        return belief

    @torch.no_grad()
    def answer(self, seen: Observations) -> Belief:
        """Return the belief for any number of samples, which are taken a batch at a time."""
        size = samples_at_once(self.layout)
        beliefs = [vars(self(seen.take(slice(first, first + size)))) for first in range(0, len(seen), size)]
        return Belief(**{name: torch.cat([belief[name] for belief in beliefs]) for name in beliefs[0]})
