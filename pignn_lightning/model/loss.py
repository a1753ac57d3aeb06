"""The paper's three-term L1 loss. It sees the true demands and the model's own estimate, nothing else."""

from dataclasses import dataclass

import torch
from torch import Tensor

from pignn_lightning.hydraulics.problem import Problem
from pignn_lightning.model.rule import Estimate

_LOG_FLOOR = 1e-10  # below this a sample's loss is mostly rounding, and should not steer training


def loss_terms(problem: Problem, estimate: Estimate) -> dict[str, Tensor]:
    """L(d*, d̂), L(d*, d̃) and L(q̂, q̃) for each sample, in units of the rule's flow scale."""
    errors = {
        "demands": estimate.demands - problem.demands,
        "demands_f2": estimate.demands_f2 - problem.demands,
        "flows": estimate.flows_f2 - estimate.point.flows,
    }
    return {name: error.abs().mean(dim=0) / estimate.scale[0] for name, error in errors.items()}


@dataclass(frozen=True)
class Loss:
    """demands · L(d*, d̂) + ρ · L(d*, d̃) + δ · L(q̂, q̃).

    With `logarithmic`, each sample counts by the logarithm of its loss, so that the hardest sample or network
    does not take all the gradient.
    """

    demands: float = 1.0
    rho: float = 0.1
    delta: float = 0.1
    logarithmic: bool = False

    def __call__(self, terms: dict[str, Tensor]) -> Tensor:
        """[samples]"""
        total = self.demands * terms["demands"] + self.rho * terms["demands_f2"] + self.delta * terms["flows"]
        return torch.log10(total + _LOG_FLOOR) if self.logarithmic else total
