"""Adapts a researcher's own f1, rule or loss to training. docs/research/own-model.md describes them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from pignn_lightning.errors import InputError
from pignn_lightning.hydraulics.problem import Problem
from pignn_lightning.model.copies import materialise, on_copies
from pignn_lightning.model.estimate import FlowEstimate
from pignn_lightning.model.loss import Loss, Objective
from pignn_lightning.model.physics import Samples
from pignn_lightning.model.supervised import SupervisedLoss

#: A module, or what makes one from the keywords `node_features`, `edge_features` and `outputs`.
OwnF1 = nn.Module | Callable[..., nn.Module]


def built_f1(own: OwnF1, node_features: int, edge_features: int, outputs: int) -> nn.Module:
    if callable(own) and not isinstance(own, nn.Module):
        own = own(node_features=node_features, edge_features=edge_features, outputs=outputs)
    if not isinstance(own, nn.Module):
        raise InputError(f"model.rule.f1 must be a torch.nn.Module, or make one; got {type(own).__name__}.")
    pair = torch.tensor([[0, 1], [1, 0]])  # the smallest graph
    materialise(own, lambda: on_copies(own, torch.zeros(1, 2, node_features), pair, torch.zeros(1, 2, edge_features)))
    return own


def steps_from_iterate(rule: Any, problem: Problem) -> Iterator[FlowEstimate]:
    """Yield the estimates of a rule that yields flows from `iterate(samples)`. f2 supplies its heads."""
    rule.check(problem.network)
    if not hasattr(rule, "iterate"):
        raise InputError(f"{rule.title} must define iterate(samples).")
    samples = Samples(problem)
    for flows in rule.iterate(samples):
        yield samples._estimate(flows)
    raise InputError(
        f"{rule.title}.iterate stopped. It must yield flows without end, since the framework decides when to stop."
    )


def objective(loss: Any) -> Objective:
    """Return a stock loss as it is, or a function `loss(samples, flows)` adapted."""
    if isinstance(loss, Loss) or (isinstance(loss, SupervisedLoss) and not callable(loss)):
        return loss
    if not callable(loss):
        raise InputError(f"Setting loss: {type(loss).__name__} must be callable as loss(samples, flows).")
    return _OwnLoss(loss)


@dataclass(frozen=True)
class _OwnLoss:
    loss: Callable[[Samples, Tensor], Any]

    def of(self, estimate: FlowEstimate, progress: float, labels: Tensor | None) -> Any:
        return self.loss(Samples(estimate.problem, estimate.modes), estimate.flows.T)
