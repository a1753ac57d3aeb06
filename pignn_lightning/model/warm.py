"""The projected rule with a warm start, in PyTorch: for training, for other devices and for an f1 of one's own.

It starts from the network's own state, renews w from the slopes now and then, and needs no f2: its heads are those
that best fit its head losses. docs/research/method.md describes it.
"""

from collections.abc import Callable, Iterator
from itertools import count, islice

import numpy as np
import torch
from torch import Tensor, nn

from pignn_lightning.hydraulics.conditions import Conditions
from pignn_lightning.hydraulics.constants import AT_UPPER, FREE, PINNING, PUMP_FALL
from pignn_lightning.hydraulics.kernels.block import Start
from pignn_lightning.hydraulics.kernels.lanes import Array
from pignn_lightning.hydraulics.kernels.layout import SHUT
from pignn_lightning.hydraulics.newton import entered
from pignn_lightning.hydraulics.problem import Point, Problem
from pignn_lightning.hydraulics.settings import START
from pignn_lightning.hydraulics.supply import relieved
from pignn_lightning.model.estimate import FlowEstimate
from pignn_lightning.model.kernels.fused import pack
from pignn_lightning.model.kernels.runner import WarmKernel, own_state
from pignn_lightning.model.kernels.stock import is_fusable
from pignn_lightning.model.kernels.twins import WARM_FILES, unedited
from pignn_lightning.model.projection import Mover, Projection, flow_scale, learned, restrained
from pignn_lightning.model.settings import WARM
from pignn_lightning.network.network import Network


class WarmStart:
    def steps(self, f1: nn.Module, problem: Problem) -> Iterator[FlowEstimate]:
        return steps_from(learned(f1), problem, self._own_state(f1, problem))

    def kernel(self, f1: nn.Module, network: Network) -> WarmKernel | None:
        fits = is_fusable(f1) and all(map(unedited, WARM_FILES))
        return WarmKernel(pack(f1.state_dict()), network) if fits else None

    def _own_state(self, f1: nn.Module, problem: Problem) -> Start:
        if kernel := self.kernel(f1, problem.network):
            return kernel.start
        weights = b"".join(weight.detach().float().cpu().numpy().tobytes() for weight in f1.parameters())
        return own_state(type(f1).__name__.encode() + weights, problem.network, lambda: _search_with(f1, problem))


def _search_with(f1: nn.Module, problem: Problem) -> tuple[Array, Array, Array]:
    """Search for the network's own state with this f1.

    f1 is in evaluation mode meanwhile. The result is cached, so its dropout would make a resumed run differ.
    """
    modes = {part: part.training for part in f1.modules()}
    f1.eval()
    try:
        return search(learned(f1), problem)
    finally:
        for part, training in modes.items():
            part.training = training


def steps_from(mover: Mover, problem: Problem, start: Start) -> Iterator[FlowEstimate]:
    """Yield the estimate after each iteration from the network's own state."""
    return islice(_iterates(mover, problem, resumed(problem, start)), 1, None)


def _iterates(mover: Mover, problem: Problem, point: Point) -> Iterator[FlowEstimate]:
    """Yield the start once it meets the demands, and then the state after each iteration."""
    flows = point.flows
    heads = point.heads
    modes = point.modes
    scale = flow_scale(problem, flows)
    next_move = mover(problem, scale)
    floored = _floored_slopes(problem, scale)
    previous = torch.zeros_like(flows)
    projection = Projection.of(problem, 1 / floored(flows, modes), modes)
    starved = None if modes is None else problem.starved(modes)
    switched = torch.zeros_like(scale[0], dtype=torch.bool)
    flows = _balanced(problem, projection, Point(flows, heads, modes), starved)

    for step in count():
        losses, slopes = problem.losses(flows, modes)
        slopes = floored(flows, modes, slopes)
        if step and step % WARM.renew_every == 0:
            projection = Projection.of(problem, torch.where(switched, projection.weights, 1 / slopes), modes)
        residual, change = projection.fit(problem, Point(flows, heads, modes), losses)
        yield FlowEstimate.at(problem, Point(flows, heads + change, modes), scale)

        heads = heads + change.detach()
        move = next_move(projection, flows, flows, residual, previous, slopes)
        if problem.switches is None or modes is None:
            flows = flows + move
            previous = move
            continue
        move = restrained(problem, Point(flows, heads, modes), move)
        flows = flows + torch.where((modes == FREE) | (modes == PINNING), move, residual)  # a held link is linear
        with torch.no_grad():
            is_small = move.abs().sum(dim=0) < WARM.small_step * flows.abs().sum(dim=0)
            revised = problem.switches.revise(modes, flows, heads, problem.linearise(flows, modes)[0])
            revised = torch.where(is_small | ((step + 1) % WARM.revise_every == 0), revised, modes)
        switched = (revised != modes).any(dim=0)
        previous = projection.only_free(move) * ~switched
        if switched.any():
            flows = entered(problem, Point(flows, heads, modes), revised).flows
            modes = revised
            starved = problem.starved(modes)
            weights = torch.where(switched, 1 / floored(flows, modes), projection.weights)
            projection = Projection.of(problem, weights, modes)
        flows = _balanced(problem, projection, Point(flows, heads, modes), starved)


def _floored_slopes(problem: Problem, scale: Tensor) -> Callable[..., Tensor]:
    """Return φ′ as a function of flows and modes, at no less than the least flow. It takes any known plain slopes."""
    least_flow = WARM.least_flow * scale
    least = problem.law.evaluate(least_flow.expand_as(problem.start))[1].detach()

    @torch.no_grad()
    def floored(flows: Tensor, modes: Tensor | None, slopes: Tensor | None = None) -> Tensor:
        slopes = problem.linearise(flows, modes)[1] if slopes is None else slopes
        slow = flows.abs() < least_flow
        if modes is not None:
            slow = slow & (modes == FREE)
        return torch.where(slow, torch.maximum(slopes, least), slopes)

    return floored


def _balanced(problem: Problem, projection: Projection, point: Point, starved: Tensor | None) -> Tensor:
    """Return flows that meet the demands, as far as constant-power pumps can follow.

    A starved zone draws on no other.
    """
    flows = point.flows
    rest = relieved(problem, point, starved) if starved is not None and starved.any() else problem
    routed, _ = projection.linear.route(flows, rest.demands)
    if problem.switches is None or projection.free is None:
        return routed
    powered = problem.switches.stall.isfinite() & projection.free
    return torch.where(powered, torch.maximum(routed, (1 - PUMP_FALL) * flows), routed)


@torch.no_grad()
def resumed(problem: Problem, start: Start) -> Point:
    """Return the start in every sample, as far as that sample's inputs allow. The twin is `steady.load_block`."""
    cold = problem.initial()
    switches = problem.switches
    like = problem.start
    flows = like.new_tensor(start.flows.T)
    former = torch.tensor(start.modes.T, device=like.device).long()
    if start.demand > 0:
        flows = flows * (problem.requested.sum(dim=0) / start.demand).clamp(START.min_scale, START.max_scale)
    flows = torch.where(former == SHUT, cold.flows, flows)
    heads = problem.with_fixed_heads(
        like.new_tensor(start.heads.T)[: problem.graph.junctions].expand_as(problem.demands)
    )
    if switches is None or cold.modes is None:
        return Point(flows, heads, None)
    former = torch.where(former == SHUT, cold.modes, former)
    modes = switches.allowed(former)
    flows = switches.enter(former, modes, torch.where(switches.is_real, flows, flows.minimum(switches.upper)))
    return Point(torch.where(modes == AT_UPPER, switches.upper, flows), heads, modes)


@torch.no_grad()
def search(mover: Mover, like: Problem) -> tuple[Array, Array, Array]:
    """Return the flows, modes and heads of a problem's network as it is, from a cold start."""
    problem = Problem.of(like.network, Conditions.of(like.network).map(lambda value: value.to(like.start.device)))
    for step in islice(_iterates(mover, problem, problem.initial()), WARM.own_iterations + 1):
        point = step.point
        _, converged = problem.assess(point, WARM.own_tolerance)
        if converged.all():
            break
    modes = torch.zeros_like(point.flows)
    if problem.switches is not None and point.modes is not None:
        modes = point.modes.masked_fill(problem.switches.shut, SHUT)
    flows, kinds, heads = (part.T.contiguous().cpu().numpy() for part in (point.flows, modes, point.heads))
    return flows, kinds.astype(np.int8), heads
