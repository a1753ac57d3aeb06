"""The routed rule's iteration. docs/research/routed.md has its equations, under the same symbols.

Flows are in m³/s and heads in m. Tensors are [links or nodes, samples], in float64.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import count

import torch
from torch import Tensor, nn

from pignn_lightning.hydraulics.constants import FREE
from pignn_lightning.hydraulics.problem import Point, Problem
from pignn_lightning.model.binding import bound
from pignn_lightning.model.estimate import FlowEstimate
from pignn_lightning.model.projection import flow_scale, ratio_of_sums
from pignn_lightning.model.routed.features import OUTPUTS, Coefficients, edge_features, node_features
from pignn_lightning.model.routed.graph import BatchGraph
from pignn_lightning.model.routed.pools import Pools
from pignn_lightning.model.routed.settings import ROUTING
from pignn_lightning.model.routed.sweeps import Order, Routes


@dataclass(frozen=True)
class RoutedIteration:
    """This is a learned, preconditioned conjugate-gradient descent on the network's energy, among flows that balance
    mass.

    Each iteration sweeps down for heads, turns each pipe's misfit into a correction, evens out the correction's surplus
    by hops, sweeps the rest up, and takes the best step in the plane of the result and the last step.
    """

    hops: int
    pooled: bool
    conjugate: bool

    def steps(self, f1: nn.Module, problem: Problem) -> Iterator[FlowEstimate]:
        """Yield the estimate after each iteration.

        A junction that closed pipes have cut off gets no water, or the sweep up would draw it through them.
        """
        graph = BatchGraph.of(problem.graph, problem.start.shape[1])
        modes = problem.initial().modes
        served = problem if modes is None else replace(problem, demands=problem.demands * graph.reached(modes == FREE))
        return (replace(estimate, problem=problem) for estimate in self._iterates(f1, served, graph))

    def _iterates(self, f1: nn.Module, problem: Problem, graph: BatchGraph) -> Iterator[FlowEstimate]:
        """Yield the iterates of a problem in which every demand can be reached.

        No gradient passes from one iteration to the one before, so each learns to lower its own loss.
        """
        samples = problem.start.shape[1]
        on_graph = bound(f1, problem.graph.edge_index, OUTPUTS)
        nodes = node_features(problem.graph, samples)
        estimate = self._first_estimate(problem, graph)
        step = torch.zeros_like(estimate.flows)
        for k in count(1):
            with torch.no_grad():
                flows = estimate.flows.detach()
                losses, _ = problem.linearise(flows, estimate.modes)
                gap = (estimate.flows_f2 - flows).abs()
                size = flows.abs() + ROUTING.softening * gap + ROUTING.least_flow * estimate.scale
                _, slopes = problem.linearise(size, estimate.modes)
                conductances = 1 / slopes
                if k.bit_count() == 1:  # at k = 1, 2, 4, 8 and so on, since the conductances change less and less
                    order = Order.of(graph, conductances)
                    pools = Pools.of(graph, conductances, self.pooled)
                routes = Routes.of(order, conductances)
                last = step.detach() if self.conjugate else torch.zeros_like(step)
                edges = edge_features(estimate, last, size, conductances, routes, pools, k)
            learned = Coefficients.of(on_graph(nodes, edges))
            step = self._step(problem, order, pools, losses, slopes, last, learned)
            estimate = _estimate(problem, routes, flows + step, estimate.modes, estimate.scale)
            yield estimate

    @torch.no_grad()
    def _first_estimate(self, problem: Problem, graph: BatchGraph) -> FlowEstimate:
        """Return the first flows. The hops draw the demands through conductances that come from geometry alone."""
        modes = problem.initial().modes
        weights = problem.weights(modes)
        routes = Routes.of(Order.of(graph, weights), weights)
        supply = routes.up(problem.demands)
        plain = Coefficients.of(weights.new_zeros(2 * len(weights), weights.shape[1], OUTPUTS))
        flows = supply - self._hops(Pools.of(graph, weights, self.pooled), supply, weights, plain)
        return _estimate(problem, routes, flows, modes, flow_scale(problem, supply))

    def _step(
        self,
        problem: Problem,
        order: Order,
        pools: Pools,
        losses: Tensor,
        slopes: Tensor,
        last: Tensor,
        learned: Coefficients,
    ) -> Tensor:
        conductances = learned.conductance.exp() / slopes  # g
        routes = Routes.of(order, conductances * learned.share.exp())  # p
        misfits = problem.graph.drops(routes.down(losses, problem.fixed_heads)) - losses  # e
        correction = conductances * misfits + learned.last_step * last  # z
        direction = _balanced(problem, routes, self._hops(pools, correction, conductances, learned), 0.0)
        return _step_in_plane(direction, last, misfits, slopes * learned.curvature.exp())

    def _hops(self, pools: Pools, flows: Tensor, conductances: Tensor, learned: Coefficients) -> Tensor:
        junction_parts = ROUTING.part * torch.exp(ROUTING.part_power * learned.junction_part)
        pool_parts = ROUTING.part * torch.exp(ROUTING.part_power * learned.pool_part)
        progress = torch.linspace(0, 1, self.hops, dtype=flows.dtype)[:, None]
        shifts = torch.lerp(learned.first_momentum.mean(dim=0), learned.last_momentum.mean(dim=0), progress)
        momenta = torch.sigmoid(math.log(ROUTING.momentum / (1 - ROUTING.momentum)) + shifts)
        return pools.hops(flows, conductances, junction_parts, pool_parts, momenta)


def _step_in_plane(direction: Tensor, last: Tensor, misfits: Tensor, slopes: Tensor) -> Tensor:
    """Return the step in the plane of a direction and the last step that minimises the quadratic model of the energy.

    `conjugate_move` takes the same step, but restarts if the two are parallel. Here the step shrinks smoothly then,
    since training differentiates it.
    """
    last_curvatures = slopes * last * last
    conjugate = direction - last * ratio_of_sums(slopes * last * direction, last_curvatures)
    curvatures = slopes * (conjugate.square() + ROUTING.least_sine_squared * direction.square())
    along_conjugate = conjugate * ratio_of_sums(misfits * conjugate, curvatures)
    along_last = last * ratio_of_sums(misfits * last, last_curvatures)
    return along_conjugate + along_last


def _estimate(problem: Problem, routes: Routes, flows: Tensor, modes: Tensor | None, scale: Tensor) -> FlowEstimate:
    """Return flows that meet the demands to rounding error, with the heads that the sweep down gives them."""
    flows = _balanced(problem, routes, flows, problem.demands)
    losses, _ = problem.losses(flows, modes)
    return FlowEstimate.at(problem, Point(flows, routes.down(losses, problem.fixed_heads), modes), scale)


def _balanced(problem: Problem, routes: Routes, flows: Tensor, demands: Tensor | float) -> Tensor:
    """Return the flows, with whatever the junctions still lack swept up to the sources."""
    inflows = problem.graph.inflows(flows)[: problem.graph.junctions]
    return flows + routes.up(demands - inflows)
