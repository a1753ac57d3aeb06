"""What an iteration of any update rule gives."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from torch import Tensor
from torch.nn.functional import pad

from pignn_lightning.hydraulics.problem import Point, Problem
from pignn_lightning.hydraulics.state import reported_flows
from pignn_lightning.model.settings import RULES


@dataclass(frozen=True)
class FlowEstimate:
    """This is the state after one iteration.

    Flows are in m³/s, and heads in m relative to the problem's datum. Samples are on the last axis.
    """

    problem: Problem
    flows: Tensor  # q̂, [links, samples]
    heads: Tensor  # h̃, [nodes, samples]
    flows_f2: Tensor  # q̃, [links, samples]
    modes: Tensor | None  # which links are closed or regulating; None if there are only open pipes
    scale: Tensor  # [1, samples]: the size of flow that the rule works in

    @classmethod
    def at(cls, problem: Problem, point: Point, scale: Tensor) -> "FlowEstimate":
        """Return the estimate of a rule that has heads of its own. q̃ follows from them by eq. 8."""
        return cls(problem, point.flows, point.heads, problem.flows_from(point), point.modes, scale)

    @property
    def point(self) -> Point:
        return Point(self.flows, self.heads, self.modes)

    @cached_property
    def demands(self) -> Tensor:
        """Return d̂, [junctions, samples], by eq. 3."""
        return self.problem.graph.inflows(self.flows)[: self.problem.graph.junctions]

    @cached_property
    def demands_f2(self) -> Tensor:
        """Return d̃, [junctions, samples], by eq. 8."""
        return self.problem.graph.inflows(self.flows_f2)[: self.problem.graph.junctions]


class Prediction(NamedTuple):
    """This is what `Trainer.predict` gives for a batch: the model's own answers in SI units, with samples first."""

    heads: Tensor  # [samples, nodes], in m
    flows: Tensor  # [samples, links], in m³/s
    demands: Tensor  # [samples, junctions], in m³/s: what those flows deliver, with any emitters, as in a `State`
    requested_demands: Tensor  # [samples, junctions], in m³/s: the samples' inputs
    residual: Tensor  # [samples]: the relative error in the equations, as in a `State`
    converged: Tensor  # [samples]: whether that is within 1e-6, with every link in its proper status
    network: str  # the network's name in the DataModule

    @classmethod
    def of(cls, name: str, estimate: FlowEstimate) -> "Prediction":
        problem = estimate.problem
        heads = (estimate.heads + problem.datum)[: len(problem.network.node_names)]
        flows = reported_flows(problem, estimate.flows, estimate.modes)[: len(problem.network.link_names)]
        residual, converged = problem.assess(estimate.point, RULES.tolerance)
        return cls(heads.T, flows.T, delivered(problem, estimate.flows), problem.requested.T, residual, converged, name)


def delivered(problem: Problem, flows: Tensor) -> Tensor:
    """Return, as [samples, junctions], what the network's own links bring to each junction, so that outlets count as
    demand.
    """
    graph = problem.graph
    links = len(problem.network.link_names)
    return graph.inflows(pad(flows[:links], (0, 0, 0, graph.links - links)))[: graph.junctions].T
