"""The loss of the sensors task."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import cross_entropy

from pignn_lightning.errors import InputError
from pignn_lightning.hydraulics.constants import FORMULAS
from pignn_lightning.network.network import Network
from pignn_lightning.sensors.belief import INTERVAL, Belief
from pignn_lightning.sensors.layout import SensorLayout
from pignn_lightning.sensors.scenarios import SensorSamples
from pignn_lightning.sensors.settings import CORRECTION

_COVERAGE = 0.95  # the share of true heads that `INTERVAL` stands for


@dataclass(frozen=True)
class SensorLoss:
    """These are the weights of the terms beside that of the heads, whose weight is 1."""

    spreads: float = 0.3
    leaks: float = 0.05
    physics: float = 0.0

    def __post_init__(self) -> None:
        for name, weight in vars(self).items():
            if type(weight) not in (int, float) or not 0 <= weight < math.inf:
                raise InputError(f"loss.{name} must be a number, and not negative.")

    def __call__(self, belief: Belief, samples: SensorSamples, layout: SensorLayout) -> dict[str, Tensor]:
        """Return the weighted terms, which are to be summed.

        That of the heads is the logarithm of their mean absolute error, so that the same weights suit every network.
        """
        errors = (belief.heads - samples.junction_heads).abs()
        terms = {
            "heads": (errors.mean() + CORRECTION.small_head).log(),
            "spreads": self.spreads * interval_loss(errors.detach(), belief.spreads),
            "leaks": self.leaks * cross_entropy(belief.leak_logits, samples.leak),
        }
        if self.physics:
            terms["physics"] = self.physics * imbalance(layout.network, belief.heads, samples)
        return terms


def interval_loss(errors: Tensor, spreads: Tensor) -> Tensor:
    """Return the quantile loss of the errors' logarithms, which is least when 95 % of them lie within
    their intervals.
    """
    excess = ((errors + CORRECTION.small_head) / (INTERVAL * spreads)).log()
    return excess.relu().mean() - (1 - _COVERAGE) * excess.mean()


def imbalance(network: Network, heads: Tensor, samples: SensorSamples) -> Tensor:
    """Return the water that the estimated heads fail to balance at the junctions, as a share of the flow in all links.

    A pipe's flow follows from its estimated head loss by the power law that passes through its true state. Pumps and
    valves keep their true flows.
    """
    starts, ends = (torch.tensor(nodes, device=heads.device) for nodes in (network.starts, network.ends))
    exponent = 1 / FORMULAS[network.headloss].exponent

    def law(at_nodes: Tensor) -> Tensor:
        losses = at_nodes[:, starts] - at_nodes[:, ends]
        return losses * (losses.square() + CORRECTION.small_head**2) ** ((exponent - 1) / 2)

    true = law(samples.heads)
    estimated = law(torch.cat([heads, samples.heads[:, heads.shape[1] :]], dim=1))
    is_pipe = torch.tensor(network.is_pipe, device=heads.device)
    conductances = torch.where(
        is_pipe, samples.flows.abs() / true.abs().clamp(min=CORRECTION.small_head**exponent), 0.0
    )
    excess = conductances * (estimated - true)
    inflows = torch.zeros_like(samples.heads).index_add(1, ends, excess).index_add(1, starts, -excess)
    return inflows[:, : heads.shape[1]].abs().sum() / samples.flows.abs().sum()
