"""The update rule as published: Algorithm 1's inner loop, which applies f1 and f2 K times (section 3.5)."""

from collections.abc import Iterator
from dataclasses import asdict
from itertools import count
from typing import Any

import torch
from torch import Tensor

from pignn_lightning.hydraulics.constants import FREE
from pignn_lightning.hydraulics.problem import Point, Problem
from pignn_lightning.model.binding import bound
from pignn_lightning.model.estimate import FlowEstimate
from pignn_lightning.model.f1 import GCN
from pignn_lightning.model.f2 import f2
from pignn_lightning.model.gradients import GradientRecipe
from pignn_lightning.model.own import OwnF1, built_f1
from pignn_lightning.model.rule import UpdateRule, checked_flags, checked_number, checked_sizes, checked_whole_number
from pignn_lightning.model.settings import LEAST_SCALE


class PaperRule(UpdateRule):
    """The paper's rule sets q̂ ← q̂ + f1(D, Q), where D holds the true demands d* and d̂, and Q holds q̂ and q̃.

    The defaults are the paper's.

    Args:
        width, layers: f1's latent dimension and its number of GCN layers.
        normalise: divide flows and demands by the sample's mean demand. Otherwise f1 sees them in m³/s.
        zero_start: begin with no flow, rather than with the flows that zero heads imply.
        authors: as in the authors' code, floor the max aggregation at zero, take the first d̂ from the first flows, and
            let the edge into a node carry the flow towards it.
        truncate: in training, pass no gradient from one group of this many iterations to the one before.
        f2_gradient: whether a gradient passes through q̃ as an input of f1.
        initial_scale: multiplies the initial weights of f1's last layer.
        unit_slopes: differentiate f2 as if every pipe's head loss rose by 1 per unit of flow, which keeps the gradient
            from exploding in a pipe with no flow.
        f1: a neural network of your own, in place of the paper's: a class or function that takes `node_features`,
            `edge_features` and `outputs`, and returns the module.
    """

    name = "paper"
    _f1_settings = ("width", "layers", "initial_scale")

    def __init__(
        self,
        width: int = 128,
        layers: int = 5,
        normalise: bool = False,
        zero_start: bool = False,
        authors: bool = False,
        truncate: int | None = None,
        f2_gradient: bool = True,
        initial_scale: float = 1.0,
        unit_slopes: bool = False,
        f1: OwnF1 | None = None,
    ) -> None:
        recipe = GradientRecipe(
            truncate=None if truncate is None else checked_whole_number("truncate", truncate, 1, 1000),
            initial_scale=checked_number("initial_scale", initial_scale, 0, 1000),
            **checked_flags(f2_gradient=f2_gradient, unit_slopes=unit_slopes),
        )
        forward = checked_flags(normalise=normalise, zero_start=zero_start, authors=authors)
        super().__init__(**checked_sizes(width, layers), **forward, **asdict(recipe))
        self.recipe = recipe
        if f1 is None:
            self.f1: Any = GCN(node_features=2, edge_features=2, outputs=1, width=width, layers=layers, floored=authors)
            self.f1.lambda_out.weight.data *= recipe.initial_scale
        else:
            self._use_own(built_f1(f1, node_features=2, edge_features=2, outputs=1))

    def steps(self, problem: Problem) -> Iterator[FlowEstimate]:
        """Run Algorithm 1 for k = 1, 2, and so on. Flows and demands are in m³/s, [links or nodes, samples]."""
        self.check(problem.network)
        graph = problem.graph
        modes = problem.initial().modes
        scale = self._scale(problem)
        f1 = self._f1_on(problem)
        physics = self.recipe.for_f2(problem)
        is_open = 1 if modes is None else modes == FREE
        signed = (problem.demands < 0).any(dim=0, keepdim=True)  # such a junction may have no inflow

        true_demands, demands, flows = self._first_features(problem, modes)  # d*, d̂ and q̂
        flows_f2 = flows  # q̃
        for k in count(1):
            nodes = torch.stack([true_demands, demands], dim=-1) / scale[..., None]  # D
            edges = torch.stack([flows, flows_f2], dim=-1) / scale[..., None]  # Q
            change = f1(nodes, torch.cat([edges, -edges]))[: graph.links, :, 0]  # the reverse edges mirror these
            flows = flows + change * (scale * is_open)
            heads, flows_f2 = f2(physics, flows, modes, signed)
            yield FlowEstimate(problem, flows, heads, flows_f2, modes, scale)

            flows, flows_f2 = self.recipe.carried(k, flows, flows_f2)
            demands = graph.inflows(flows)  # eq. 3

    def _first_features(self, problem: Problem, modes: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
        """Return d*, and d̂ and q̂ for k = 0, when every junction's head is zero."""
        true_demands = torch.cat([problem.demands, torch.zeros_like(problem.fixed_heads)])
        flows = torch.zeros_like(problem.start)
        if not self.settings["zero_start"]:
            zero_heads = problem.with_fixed_heads(-problem.datum.expand_as(problem.demands))
            flows = problem.flows_from(Point(flows, zero_heads, modes))
        demands = problem.graph.inflows(flows) if self.settings["authors"] else true_demands
        return true_demands, demands, flows

    def _scale(self, problem: Problem) -> Tensor:
        if not self.settings["normalise"]:
            return torch.ones_like(problem.datum)
        return problem.demands.abs().mean(dim=0, keepdim=True).clamp(min=LEAST_SCALE)

    def _f1_on(self, problem: Problem) -> Any:
        edge_index = problem.graph.edge_index
        return bound(self.f1, edge_index.flip(0) if self.settings["authors"] else edge_index, outputs=1)
