"""The projection Π, and the learned move within it, which the projected rule makes from a cold or a warm start."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor, nn

from pignn_lightning.hydraulics.constants import FREE, PUMP_FALL
from pignn_lightning.hydraulics.linear import LinearNetwork
from pignn_lightning.hydraulics.problem import Point, Problem
from pignn_lightning.model import features
from pignn_lightning.model.binding import bound
from pignn_lightning.model.kernels.fused import FusedGCN, pack
from pignn_lightning.model.kernels.stock import is_fusable
from pignn_lightning.model.settings import LEAST_SCALE, PROJECTED, TINY

#: f1 as a function of the edge features: a₀, a₁ and a₂ [3, links, samples], averaged over directions.
CoefficientFunction = Callable[[Tensor], Tensor]
#: The step t · s [links, samples], from Π, q̂, q̃, the residual u, the last step and the slopes φ′.
Move = Callable[["Projection", Tensor, Tensor, Tensor, Tensor, Tensor], Tensor]
#: What makes the `Move` for a problem and its d̄.
Mover = Callable[[Problem, Tensor], Move]


@dataclass(frozen=True)
class Projection:
    """This is Π for one choice of weights and modes."""

    linear: LinearNetwork
    weights: Tensor
    per_root_weight: Tensor
    free: Tensor | None  # the links that follow their law, if any might not

    @classmethod
    @torch.no_grad()
    def of(cls, problem: Problem, weights: Tensor, modes: Tensor | None) -> "Projection":
        free = None if modes is None else modes == FREE
        return cls(problem.linear_network(weights, modes), weights, weights.rsqrt(), free)

    def only_free(self, values: Tensor, otherwise: float = 0.0) -> Tensor:
        return values if self.free is None else torch.where(self.free, values, otherwise)

    def fit(self, problem: Problem, point: Point, losses: Tensor) -> tuple[Tensor, Tensor]:
        """Return the residual u, and the change that takes the point's heads to those that best fit the losses."""
        return self.linear.route(self.weights * problem.errors(point, losses), None, problem.pin_errors(point))


@torch.no_grad()
def flow_scale(problem: Problem, flows: Tensor) -> Tensor:
    """Return the size of flow d̄ [1, samples] that a rule works in, which is about the mean demand."""
    demand = problem.requested.abs().mean(dim=0, keepdim=True)
    return demand + PROJECTED.scale_flow_share * flows.abs().mean(dim=0) + LEAST_SCALE


def coefficients_of(f1: nn.Module, problem: Problem, scale: Tensor) -> CoefficientFunction:
    graph = problem.graph
    nodes = features.node_features(problem.requested, graph.nodes, scale)
    if not torch.is_grad_enabled() and is_fusable(f1):
        return FusedGCN(pack(f1.state_dict()), graph, nodes)
    on_graph = bound(f1, graph.edge_index, outputs=3)

    def coefficients(edges: Tensor) -> Tensor:
        outputs = on_graph(nodes.transpose(1, 2), edges.transpose(1, 2))
        outputs = outputs.to(torch.promote_types(outputs.dtype, torch.float32))
        return outputs.unflatten(0, (2, -1)).mean(dim=0).permute(2, 0, 1)

    return coefficients


def learned(f1: nn.Module) -> Mover:
    """Return the moves that f1 chooses."""
    return lambda problem, scale: partial(learned_move, coefficients_of(f1, problem, scale), scale)


def learned_move(
    coefficients: CoefficientFunction,
    scale: Tensor,
    projection: Projection,
    flows: Tensor,
    flows_f2: Tensor,
    residual: Tensor,
    previous: Tensor,
    slopes: Tensor,
) -> Tensor:
    """Return the step t · s that f1 shapes. The slopes carry no gradient."""
    unheld = projection.only_free(residual)
    slopes = projection.only_free(slopes)
    with torch.no_grad():
        stiffness = projection.only_free(projection.weights * slopes, 1.0)
        edges, centre = features.edge_features(
            flows, flows_f2, unheld, previous, stiffness, projection.per_root_weight, scale
        )
    offset, momentum, exponent = coefficients(edges)  # a₀, a₁ and a₂
    log_gain = torch.addcmul(offset, exponent, edges[:, 0]).clamp(-PROJECTED.gain_limit, PROJECTED.gain_limit)
    gain = torch.exp(log_gain + centre)
    direction, _ = projection.linear.route(torch.addcmul(gain * unheld, momentum.double(), previous))
    return best_step(direction, unheld / projection.weights, slopes)


def best_step(direction: Tensor, misfit: Tensor, slopes: Tensor) -> Tensor:
    """Return the multiple of a direction that minimises the local quadratic model of the network's energy.

    `misfit` is each link's head drop less its loss, in m, which is minus the gradient of that energy.
    """
    length = ratio_of_sums(misfit * direction, slopes * direction * direction)
    return direction * length.clamp(-PROJECTED.length_limit, PROJECTED.length_limit)


def ratio_of_sums(numerators: Tensor, denominators: Tensor) -> Tensor:
    """Return, as [samples], one sum over the links divided by another. It is zero for 0 / 0, as in a tree."""
    total = denominators.sum(dim=0)
    return numerators.sum(dim=0) / torch.where(total > TINY, total, torch.inf)


def restrained(problem: Problem, point: Point, move: Tensor) -> Tensor:
    """Return the move, shortened so that the flow of every constant-power pump stays positive."""
    assert problem.switches is not None
    running = problem.switches.stall.isfinite() & (point.modes == FREE) & (point.flows > 0)
    fall = torch.where(running, -move / point.flows, 0.0).detach().amax(dim=0)
    return move / (fall / PUMP_FALL).clamp(min=1)
