"""The paper's loss (section 3.5): three L1 terms, none of which sees a simulator's answer."""

from dataclasses import dataclass
from typing import Any, Protocol

import torch
from torch import Tensor

from pignn_lightning.errors import InputError
from pignn_lightning.model.estimate import FlowEstimate
from pignn_lightning.model.settings import RULES


def loss_terms(estimate: FlowEstimate) -> dict[str, Tensor]:
    """Return L(d*, d̂), L(d*, d̃) and L(q̂, q̃) for each sample, in units of the rule's flow scale."""
    errors = {
        "demands": estimate.demands - estimate.problem.demands,
        "demands_f2": estimate.demands_f2 - estimate.problem.demands,
        "flows": estimate.flows_f2 - estimate.flows,
    }
    return {name: error.abs().mean(dim=0) / estimate.scale[0] for name, error in errors.items()}


@dataclass(frozen=True)
class Loss:
    """This is the paper's loss, demands · L(d*, d̂) + ρ · L(d*, d̃) + δ · L(q̂, q̃), where L is the mean absolute
    difference.

    d* are the true demands, q̂ the model's flows, q̃ the flows that f2 finds from them, and d̂ and d̃ the demands that
    those two imply. The defaults are the paper's.

    Args:
        demands: the weight of the first term, the mass balance of the model's flows.
        rho: the weight ρ of the second, the mass balance of f2's flows.
        delta: the weight δ of the third, the disagreement between the two sets of flows.
        logarithmic: count each sample by the base-10 logarithm of its loss, so that the hardest sample or network does
            not take all the gradient.
        ramp: the share of the training run over which ρ and δ rise quadratically from zero.
    """

    demands: float = 1.0
    rho: float = 0.1
    delta: float = 0.1
    logarithmic: bool = False
    ramp: float = 0.0

    def of(self, estimate: FlowEstimate, progress: float = 1.0, labels: Tensor | None = None) -> Tensor:
        """Return the loss of each sample."""
        return self(loss_terms(estimate), progress)

    def __call__(self, terms: dict[str, Tensor], progress: float = 1.0) -> Tensor:
        """Return the weighted sum of the three terms."""
        share = (progress / self.ramp) ** 2 if progress < self.ramp else 1.0
        total = self.demands * terms["demands"] + share * self.rho * terms["demands_f2"]
        total = total + share * self.delta * terms["flows"]
        return logarithm(total) if self.logarithmic else total


class Objective(Protocol):
    """This is what training asks of any loss."""

    def of(self, estimate: FlowEstimate, progress: float, labels: Tensor | None) -> Tensor | dict[str, Tensor]:
        """Return the loss [samples], or such terms by their names.

        `progress` is the share of the run that is done. Only the supervised baseline gets `labels`.
        """


def batch_loss(
    objective: Objective, estimates: list[FlowEstimate], first: int | None, progress: float, labels: Tensor | None
) -> dict[str, Tensor]:
    """Return each term's mean at the last iteration, as in the paper; or at each from the `first` on, with weight k."""
    last = len(estimates)
    counted = range(min(first or last, last), last + 1)
    weighted: dict[str, list[Tensor]] = {}
    for k in counted:
        for name, term in named_terms(objective.of(estimates[k - 1], progress, labels)).items():
            weighted.setdefault(name, []).append(term * (k / sum(counted)))
    return {name: torch.stack(terms).sum() for name, terms in weighted.items()}


def named_terms(result: Any) -> dict[str, Tensor]:
    """Return the mean of each term that a loss returned. A loss that returns one tensor has the single term "loss"."""
    if isinstance(result, Tensor):
        return {"loss": result.mean()}
    terms = result if isinstance(result, dict) else {}
    if not terms or "loss" in terms or not all(isinstance(term, Tensor) for term in terms.values()):
        raise InputError("Setting loss: it must return a tensor, or a dict of tensors with none named 'loss'.")
    return {name: term.mean() for name, term in terms.items()}


def logarithm(loss: Tensor) -> Tensor:
    return torch.log10(loss + RULES.least_loss)
