"""What an iteration of any update rule gives."""

from dataclasses import dataclass
from functools import cached_property

from torch import Tensor

from pignn_lightning.hydraulics.problem import Point, Problem


@dataclass(frozen=True)
class Estimate:
    """Flows are in m³/s, and heads in m relative to the problem's datum. Samples are on the last axis."""

    problem: Problem
    flows: Tensor  # q̂, [links, samples]
    heads: Tensor  # h̃, [nodes, samples]
    flows_f2: Tensor  # q̃, [links, samples]
    modes: Tensor | None  # which links are closed or regulating; None if there are only open pipes
    scale: Tensor  # [1, samples]: the size of flow that the rule works in

    @classmethod
    def at(cls, problem: Problem, point: Point, scale: Tensor) -> "Estimate":
        """For a rule that has heads of its own. q̃ follows from them by eq. 8."""
        return cls(problem, point.flows, point.heads, problem.flows_from(point), point.modes, scale)

    @property
    def point(self) -> Point:
        return Point(self.flows, self.heads, self.modes)

    @cached_property
    def demands(self) -> Tensor:
        """d̂, [junctions, samples], by eq. 3."""
        return self.problem.graph.inflows(self.flows)[: self.problem.graph.junctions]

    @cached_property
    def demands_f2(self) -> Tensor:
        """d̃, [junctions, samples], by eq. 8."""
        return self.problem.graph.inflows(self.flows_f2)[: self.problem.graph.junctions]
