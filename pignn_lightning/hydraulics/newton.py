"""Newton's method with an outer loop on the modes of links, for every element and every device."""

from dataclasses import replace

import torch
from torch import Tensor

from pignn_lightning.hydraulics import constants as c
from pignn_lightning.hydraulics.constants import AT_UPPER, CYCLING_STEPS, FREE, NEWTON_STEPS
from pignn_lightning.hydraulics.problem import Point, Problem
from pignn_lightning.hydraulics.settings import STATUS_CHECKS
from pignn_lightning.hydraulics.supply import relieved


def newton_step(problem: Problem, point: Point, losses: Tensor, slopes: Tensor) -> Point:
    """Take one step, solved for the change in heads so that rounding errors shrink with the step."""
    conductances = 1 / slopes.detach()
    trial = point.flows + conductances * problem.errors(point, losses)
    linear = problem.linear_network(conductances, point.modes)
    flows, change = linear.route(trial, problem.demands, problem.pin_errors(point))
    return Point(flows, point.heads + change, point.modes)


@torch.no_grad()
def newton(problem: Problem, tolerance: float) -> tuple[Point, Tensor, Tensor]:
    """Return the answer, its residual and whether it converged. A starved zone draws nothing from the rest."""
    point = _iterate(problem, problem.initial(), tolerance)
    solved = problem
    for _ in range(c.RELIEF_ROUNDS):
        if point.modes is None:
            break
        rest = relieved(problem, point, problem.starved(point.modes))
        if not ((rest.demands - solved.demands).abs() > c.FLOW_FLOOR).any():
            break
        point = _iterate(rest, point, tolerance)
        solved = rest
    return point, *solved.assess(point, tolerance)


def _iterate(problem: Problem, point: Point, tolerance: float) -> Point:
    """Iterate until every sample is within `tolerance` with no link left to switch, or the steps run out."""
    switches = problem.switches
    general = [valve.link for valve in problem.network.valves if valve.kind == "GPV"]
    for step in range(NEWTON_STEPS):
        losses, slopes = problem.linearise(point.flows, point.modes)
        residual = problem.residual(point, losses, slopes)
        converged = residual <= tolerance
        if switches is not None and point.modes is not None and step > 0:
            revised = switches.revise(point.modes, point.flows, point.heads, losses)
            interval = c.EARLY_CHECK_INTERVAL if step < c.EARLY_CHECK_STEPS else c.LATE_CHECK_INTERVAL
            due = (residual <= max(STATUS_CHECKS.residual, tolerance)) | (step % interval == 0)
            changes = (revised != point.modes) & due
            if step > CYCLING_STEPS:
                changes = _some_of(changes, step)
            if changes.any():
                modes = torch.where(changes, revised, point.modes)
                point = entered(problem, point, modes)
                losses, slopes = problem.linearise(point.flows, modes)
                converged &= ~changes.any(dim=0)
        if converged.all():
            break
        new = newton_step(problem, point, losses, slopes)
        flows = new.flows
        if step > CYCLING_STEPS and step % c.DAMPING_INTERVAL == 0:  # A half step breaks a cycle on a curve.
            flows = (flows + point.flows) / 2
        if switches is not None:  # a constant-power pump's law is concave: a full step could pass zero
            running = switches.stall.isfinite() & (point.modes == FREE)
            flows = torch.where(running, torch.maximum(flows, (1 - c.PUMP_FALL) * point.flows), flows)
        if general:  # A step may not pass over the jump that a GPV's curve can have at zero flow.
            before, after = (each[general] + c.JUMP_MIDDLE for each in (point.flows, flows))
            has_jump = problem.law.evaluate(0 * flows)[0][general] > 0
            jumps = (before * after < 0) & (before.abs() > c.JUMP_WIDTH) & has_jump
            flows[general] = torch.where(jumps, -c.JUMP_MIDDLE, flows[general])
        point = point.where(converged, Point(flows, new.heads, point.modes))
    return point


def entered(problem: Problem, point: Point, modes: Tensor) -> Point:
    """Return the point in its new modes. An outlet that comes free begins with the flow that its pressure drives."""
    switches = problem.switches
    assert switches is not None and point.modes is not None
    flows = switches.enter(point.modes, modes, point.flows)
    freed = ~switches.is_real & (modes == FREE) & (point.modes != FREE)
    if freed.any():
        least = torch.where(point.modes == AT_UPPER, c.LEAST_SHARE * switches.upper, 0.0)
        flows = torch.where(
            freed, problem.flows_from(Point(flows, point.heads, modes)).clamp(least, switches.upper), flows
        )
    return Point(flows, point.heads, modes)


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
    if problem.switches is not None and point.modes is not None:
        starved = problem.starved(point.modes)[: problem.graph.junctions]
        problem = replace(problem, demands=torch.where(starved, problem.demands.detach(), problem.demands))
    fixed = Point(point.flows, problem.with_fixed_heads(point.heads[: problem.graph.junctions]), point.modes)
    new = newton_step(problem, fixed, *problem.linearise(point.flows, point.modes))
    return Point(
        point.flows + (new.flows - new.flows.detach()),
        point.heads + (new.heads - new.heads.detach()),
        point.modes,
    )
