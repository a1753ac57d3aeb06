"""What a model of the sensors task is, and what it returns."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from pignn_lightning.errors import InputError
from pignn_lightning.model.arguments import Described
from pignn_lightning.sensors.layout import Observations, SensorLayout
from pignn_lightning.sensors.scenarios import SensorSamples
from pignn_lightning.sensors.settings import CORRECTION
from pignn_lightning.studies.estimation.faults import leaky_pipes

INTERVAL = 1.96  # standard deviations either side of the mean, which hold 95 % of a normal distribution


@dataclass(frozen=True)
class Belief:
    """This is a model's answer, with samples on the first axis."""

    heads: Tensor  # [samples, junctions], in m
    spreads: Tensor  # [samples, junctions], in m: the deviation of a normal distribution with the same 95 % interval
    leak_logits: Tensor  # [samples, links + 1]; the last stands for no leak

    @property
    def leak_probabilities(self) -> Tensor:
        """Return each link's probability of a leak as [samples, links], which is 0 for pumps and valves.

        What a row lacks of 1 is the probability of no leak.
        """
        return self.leak_logits.softmax(dim=1)[:, :-1]


class SensorModel(Described):
    """This is the base class of the sensors task's models.

    `forward` takes a batch's `Observations`, and returns a `Belief`.

    The constructor fixes every shape, and `fit` sets the buffers that come from data. So the layout, the options and
    the `state_dict` are all that a trained model needs.

    Args:
        layout: the network and its sensors.
    """

    leak_mask: Tensor
    _undescribed = ("layout",)

    def __init__(self, layout: SensorLayout) -> None:
        super().__init__()
        self.layout = layout
        mask = torch.full((len(layout.network.link_names) + 1,), CORRECTION.ruled_out_logit)
        mask[leaky_pipes(layout.network)] = mask[-1] = 0.0
        self.register_buffer("leak_mask", mask, persistent=False)

    def fit(self, samples: SensorSamples) -> None:
        """Fit what the model takes from data. This is called once before training, and never after weights are loaded.

        Args:
            samples: a few thousand training samples, none of which lacks a reading.
        """

    def forward(self, seen: Observations) -> Belief:
        raise NotImplementedError

    def belief(self, heads: Tensor, log_spreads: Tensor, leak_logits: Tensor) -> Belief:
        """Make a `Belief` from a network's raw outputs. It rules out leaks in pumps and valves.

        Args:
            heads: [samples, junctions], in m.
            log_spreads: [samples, junctions]: the logarithms of the spreads in m.
            leak_logits: [samples, links + 1]: a score for a leak in each link, and last for none.
        """
        per_junction = len(heads), self.layout.network.junction_count
        for name, given, shape in (
            ("heads", heads, per_junction),
            ("log_spreads", log_spreads, per_junction),
            ("leak_logits", leak_logits, (len(heads), len(self.leak_mask))),
        ):
            if given.shape != shape:
                columns = "links + 1" if name == "leak_logits" else "junctions"
                raise InputError(
                    f"{type(self).__name__} gives self.belief {name} of the shape {list(given.shape)}, which must be "
                    f"[samples, {columns}], here {list(shape)}."
                )
        spreads = log_spreads.clamp(-CORRECTION.most_log_spread, CORRECTION.most_log_spread).exp()
        return Belief(heads, spreads, leak_logits + self.leak_mask)


def head_scales(start: Tensor, samples: SensorSamples) -> Tensor:
    """Return, as [junctions], the mean error of the heads that a model starts from, which is the unit of what it
    learns.
    """
    return (start - samples.junction_heads).abs().mean(dim=0) + CORRECTION.least_head_scale


def check_sizes(width: int, depth: int) -> None:
    for name, value, most in (("width", width, 4096), ("depth", depth, 64)):
        if type(value) is not int or not 1 <= value <= most:
            raise InputError(f"The model's {name} must be a whole number from 1 to {most}.")
