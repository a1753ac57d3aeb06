"""Our update rule: mass balance holds by construction, and f1 learns how far to move each flow.

docs/research/method.md derives it. Hydraulics run in float64, and f1 in float32.
"""

from collections.abc import Iterator
from typing import Any

import torch
from torch import nn

from pignn_lightning.hydraulics.problem import Problem
from pignn_lightning.model.cold import ColdStart
from pignn_lightning.model.estimate import FlowEstimate
from pignn_lightning.model.f1 import GCN
from pignn_lightning.model.kernels.runner import Effort, WarmKernel
from pignn_lightning.model.kernels.stock import unaltered
from pignn_lightning.model.own import OwnF1, built_f1
from pignn_lightning.model.projection import flow_scale
from pignn_lightning.model.rule import UpdateRule, checked_flags, checked_sizes
from pignn_lightning.model.settings import EDGE_FEATURES, NODE_FEATURES
from pignn_lightning.model.warm import WarmStart
from pignn_lightning.network.network import Network


class ProjectedRule(UpdateRule):
    """In the default update rule, a linear solve keeps the mass balance, and f1 learns how far to move each flow.

    It is `model=projected` with a `ColdStart`, and `model=warm` with a `WarmStart`; see docs/research/method.md.

    Args:
        width, layers: f1's latent dimension and its number of GCN layers, which may be 0 for an ablation.
        use_f2: whether f1 sees q̃, the flows that f2 finds. The warm start has no f2.
        f1: a neural network of your own, in place of the paper's: a class or function that takes `node_features`,
            `edge_features` and `outputs`, and returns the module.
        warm: start every sample from the network's own steady state.
    """

    name = "projected"
    _f1_settings = ("width", "layers")

    def __init__(
        self, width: int = 16, layers: int = 1, use_f2: bool = True, f1: OwnF1 | None = None, warm: bool = False
    ) -> None:
        super().__init__(**checked_sizes(width, layers), **checked_flags(use_f2=use_f2))
        self.method: ColdStart | WarmStart = ColdStart(use_f2)
        if checked_flags(warm=warm)["warm"]:
            self.method = WarmStart()
            self.name = "warm" if type(self) is ProjectedRule else self.name
            self.settings |= {"use_f2": False, "warm": True}
        if f1 is None:
            self.f1: Any = GCN(NODE_FEATURES, EDGE_FEATURES, outputs=3, width=width, layers=layers)
            nn.init.zeros_(self.f1.lambda_out.weight)  # so that the untrained rule takes its plain step
        else:
            self._use_own(built_f1(f1, NODE_FEATURES, EDGE_FEATURES, outputs=3))

    def steps(self, problem: Problem) -> Iterator[FlowEstimate]:
        return self.method.steps(self.f1, problem)

    def forward(self, problem: Problem, iterations: int) -> FlowEstimate:
        kernel = None if torch.is_grad_enabled() else kernel_for(self, problem.network)
        if kernel is None:
            return super().forward(problem, iterations)
        point = kernel.points(problem, Effort(iterations))[0]
        return FlowEstimate.at(problem, point, flow_scale(problem, point.flows))

    def check(self, network: Network) -> None:
        """Accept any network, since this rule takes every element."""


def kernel_for(rule: UpdateRule, network: Network) -> WarmKernel | None:
    """Return the kernel that takes all K steps at once, if there is one for exactly this model."""
    if type(rule) is ProjectedRule and unaltered(rule) and isinstance(rule.method, WarmStart):
        return rule.method.kernel(rule.f1, network)
    return None
