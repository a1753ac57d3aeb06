"""Ways to shape the gradient of the paper's rule. None changes a value that the rule computes."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from pignn_lightning.hydraulics.laws import Law
from pignn_lightning.hydraulics.problem import Problem


@dataclass(frozen=True)
class GradientRecipe:
    """These settings shape the gradient. The defaults leave the gradient as it is, as in the paper.

    Attributes:
        truncate: no gradient passes from one group of this many iterations to the one before.
        f2_gradient: whether a gradient passes through q̃ as an input of f1.
        initial_scale: multiplies the first weights of λ's last matrix.
        unit_slopes: differentiate f2 as if every pipe's loss rose by 1 per unit flow. The gradient of a loop's misfit
            is then the same all round the loop, so it neither disturbs the mass balance nor explodes in a still pipe.
    """

    truncate: int | None = None
    f2_gradient: bool = True
    initial_scale: float = 1.0
    unit_slopes: bool = False

    def for_f2(self, problem: Problem) -> Problem:
        """Return the problem as f2 should differentiate it."""
        return replace(problem, law=_UnitSlopes(problem.law)) if self.unit_slopes else problem

    def carried(self, iteration: int, flows: Tensor, flows_f2: Tensor) -> tuple[Tensor, Tensor]:
        """Return q̂ and q̃ as the next iteration gets them."""
        if self.truncate and iteration % self.truncate == 0:
            return flows.detach(), flows_f2.detach()
        return flows, flows_f2 if self.f2_gradient else flows_f2.detach()


@dataclass(frozen=True)
class _UnitSlopes(Law):
    law: Law

    def evaluate(self, flows: Tensor) -> tuple[Tensor, Tensor]:
        return self.law.evaluate(flows)[0], torch.ones_like(flows)

    def invert(self, drops: Tensor, flows: Tensor) -> Tensor:
        return self.law.invert(drops.detach(), flows.detach()) + (drops - drops.detach())
