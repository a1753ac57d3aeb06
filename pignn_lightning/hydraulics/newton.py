"""Newton's method with an outer loop on the modes of links, for every element and every device."""

import torch
from torch import Tensor

from pignn_lightning.hydraulics.constants import NEWTON_STEPS
from pignn_lightning.hydraulics.problem import Point, Problem
from pignn_lightning.hydraulics.status import FREE

_EARLY_CHECKS = (2, 4, 6, 8, 10)  # steps at which modes are revised however large the residual, as in EPANET
_NEAR = 1e-4  # after those, the residual below which they are
_PATIENCE = 50  # steps after which a sample is taken to be cycling


def newton_step(problem: Problem, point: Point, losses: Tensor, slopes: Tensor) -> Point:
    """One step, solved for the change in heads so that rounding errors shrink with the step."""
    conductances = 1 / slopes.detach()
    trial = point.flows + conductances * problem.errors(point, losses)
    linear = problem.linear_network(conductances, point.modes)
    flows, change = linear.route(trial, problem.demands, problem.pin_errors(point))
    return Point(flows, point.heads + change, point.modes)


@torch.no_grad()
def newton(problem: Problem, tolerance: float) -> Point:
    """Iterate until every sample is within `tolerance` with no link left to switch, or the steps run out."""
    point, switches = problem.initial(), problem.switches
    for step in range(NEWTON_STEPS):
        losses, slopes = problem.linearise(point.flows, point.modes)
        residual = problem.residual(point, losses, slopes)
        settled = residual <= tolerance
        if switches is not None and point.modes is not None and step > 0:
            revised = switches.revise(point.modes, point.flows, point.heads, losses)
            due = (residual <= max(_NEAR, tolerance)) | (step in _EARLY_CHECKS) | (step % 10 == 0)
            changes = (revised != point.modes) & due
            if step > _PATIENCE:
                changes = _some_of(changes, step)
            if changes.any():
                modes = torch.where(changes, revised, point.modes)
                point = Point(switches.enter(point.modes, modes, point.flows), point.heads, modes)
                losses, slopes = problem.linearise(point.flows, modes)
                settled &= ~changes.any(dim=0)
        if settled.all():
            break
        new = newton_step(problem, point, losses, slopes)
        flows = new.flows
        if step > _PATIENCE and step % 3 == 0:  # a half step breaks a cycle between the segments of a curve
            flows = (flows + point.flows) / 2
        if switches is not None:  # a constant-power pump's law is concave: a full step could pass zero
            running = switches.stall.isfinite() & (point.modes == FREE)
            flows = torch.where(running, torch.maximum(flows, point.flows / 4), flows)
        point = point.where(settled, Point(flows, new.heads, point.modes))
    return point


def _some_of(changes: Tensor, step: int) -> Tensor:
    """Keep about half of each sample's changes, and at least one: links that switch together can cycle."""
    draws = torch.rand(len(changes), 1, generator=torch.Generator().manual_seed(step)).to(changes.device)
    ranked = torch.where(changes, draws, -1.0)
    return changes & ((ranked > 0.5) | (ranked == ranked.amax(dim=0)))


def with_gradient(problem: Problem, point: Point) -> Point:
    """Attach to a solution its derivative with respect to the problem's inputs.

    At a solution, the derivative of one Newton step with a frozen matrix is that of the solution itself.
    Autograd then makes one transposed solve: the adjoint. The values do not change.
    """
    fixed = Point(point.flows, problem.with_fixed_heads(point.heads[: problem.graph.junctions]), point.modes)
    new = newton_step(problem, fixed, *problem.linearise(point.flows, point.modes))
    return Point(
        point.flows + (new.flows - new.flows.detach()),
        point.heads + (new.heads - new.heads.detach()),
        point.modes,
    )
