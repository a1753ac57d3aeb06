"""The projected rule from a cold start. Its weights w come from geometry alone, never from the current flows."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, partial

import torch
from torch import Tensor, nn

from pignn_lightning.hydraulics.constants import FLOW_MARGIN, FREE, PINNING
from pignn_lightning.hydraulics.problem import Point, Problem
from pignn_lightning.model.estimate import FlowEstimate
from pignn_lightning.model.f2 import f2
from pignn_lightning.model.projection import Mover, Projection, flow_scale, learned, restrained
from pignn_lightning.model.settings import COLD, PROJECTED


@dataclass(frozen=True)
class ColdStart:
    use_f2: bool  # whether f1 sees q̃

    def steps(self, f1: nn.Module, problem: Problem) -> Iterator[FlowEstimate]:
        return (estimate() for estimate in self.iterates(learned(f1), problem))

    def iterates(self, mover: Mover, problem: Problem) -> Iterator[Callable[[], FlowEstimate]]:
        """Yield after each iteration a function that gives its estimate, so that f2 runs only where it is needed."""
        projection, point = _begin(problem)
        flows = point.flows
        potentials = point.heads
        modes = point.modes
        scale = flow_scale(problem, flows)
        least_slopes = _least_slopes(problem, PROJECTED.softening * scale)
        next_move = mover(problem, scale)
        previous = torch.zeros_like(flows)
        age = torch.ones_like(scale[0])
        losses, slopes = problem.losses(flows, modes)
        estimate: Callable[[], FlowEstimate] = partial(_estimate, problem, flows, modes, losses, scale)

        while True:
            # The potentials are Π's own least-squares heads. They only keep the numbers small, and set modes.
            residual, change = projection.fit(problem, Point(flows, potentials, modes), losses)
            potentials = potentials + change.detach()
            slopes = torch.maximum(slopes, least_slopes)
            seen = estimate().flows_f2 if self.use_f2 else flows
            move = next_move(projection, flows, seen, residual, previous, slopes)
            previous = projection.only_free(move)
            if modes is None:
                flows = flows + move
            else:
                overdue = age >= COLD.revise_after
                point = _advance(problem, Point(flows, potentials, modes), move, residual, losses, overdue)
                assert point.modes is not None
                switched = (point.modes != modes).any(dim=0)
                age = torch.where(switched, 1, age + 1)
                if switched.any():
                    projection = Projection.of(problem, problem.weights(point.modes), point.modes)
                    modes = point.modes
                    previous = projection.only_free(previous) * ~switched
                flows, _ = projection.linear.route(point.flows, problem.demands)
            losses, slopes = problem.losses(flows, modes)
            estimate = cache(partial(_estimate, problem, flows, modes, losses, scale))
            yield estimate


def _estimate(problem: Problem, flows: Tensor, modes: Tensor | None, losses: Tensor, scale: Tensor) -> FlowEstimate:
    heads, flows_f2 = f2(problem, flows, modes, losses=losses)
    return FlowEstimate(problem, flows, heads, flows_f2, modes, scale)


@torch.no_grad()
def _begin(problem: Problem) -> tuple[Projection, Point]:
    """Solve the network as if each link were linear with conductance w. Pumps and outlets start running."""
    point = problem.initial()
    projection = Projection.of(problem, problem.weights(point.modes), point.modes)
    flows = torch.zeros_like(point.flows)
    if problem.switches is not None:
        flows = torch.where(problem.switches.restart.isfinite() | (point.modes != FREE), point.flows, 0.0)
    losses = problem.linearise(flows, point.modes)[0] if problem.switches is not None else flows
    trial = flows + projection.weights * problem.errors(point, losses)
    flows, change = projection.linear.route(trial, problem.demands, problem.pin_errors(point))
    return projection, Point(flows, point.heads + change, point.modes)


@torch.no_grad()
def _least_slopes(problem: Problem, least_flow: Tensor) -> Tensor:
    """Return φ′ at the least flow, for the laws that flatten towards zero flow."""
    flows = least_flow.expand_as(problem.start)
    slopes = problem.law.evaluate(flows)[1]
    if not problem.network.pumps:
        return slopes
    return torch.where(problem.law.evaluate(2 * flows)[1] > slopes, slopes, 0.0)


def _advance(problem: Problem, point: Point, move: Tensor, residual: Tensor, losses: Tensor, overdue: Tensor) -> Point:
    """Move a network whose links can switch. The flows returned are not yet balanced."""
    switches = problem.switches
    modes = point.modes
    assert switches is not None and modes is not None
    powered = switches.stall.isfinite() & (modes == FREE)
    held = (modes != FREE) & (modes != PINNING)
    seepage = residual.clamp(-FLOW_MARGIN, FLOW_MARGIN)  # a held link is linear, so its residual is its whole step
    flows = point.flows + torch.where(held, seepage, restrained(problem, point, move))
    with torch.no_grad():
        # While flows still move a lot, the heads would switch links back and forth.
        due = overdue | (move.abs().sum(dim=0) < COLD.small_step * flows.abs().sum(dim=0))
        if not due.any():
            return Point(flows, point.heads, modes)
        # Only a converged solve can tell that a constant-power pump has stalled.
        revised = torch.where(due & ~powered, switches.revise(modes, flows, point.heads, losses), modes)
    return Point(switches.enter(modes, revised, flows), point.heads, revised)
