"""The classical control: the projected rule with conjugate gradients in place of f1. It learns nothing."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from pignn_lightning.hydraulics.constants import AT_LOWER
from pignn_lightning.hydraulics.kernels.block import Start
from pignn_lightning.hydraulics.problem import Problem
from pignn_lightning.model import warm as warm_start
from pignn_lightning.model.cold import ColdStart
from pignn_lightning.model.estimate import FlowEstimate
from pignn_lightning.model.kernels.runner import own_state
from pignn_lightning.model.projection import Move, Projection, best_step
from pignn_lightning.model.rule import UpdateRule, checked_flags
from pignn_lightning.model.settings import PROJECTED
from pignn_lightning.network.network import Network

# These are kept apart from the learned rules' own states, since a control takes turns with them on one network.
_OWN_STATES: WeakKeyDictionary[Network, Start] = WeakKeyDictionary()


class ConjugateRule(UpdateRule):
    """This is nonlinear conjugate gradients on the network's energy, preconditioned by Π (Daniel, 1967).

    It has the projected rule's start, factorisations and changes of mode. Each iteration:

    1. takes the projected residual u, which is the direction of the untrained rule;
    2. makes it conjugate to the last step, in the inner product of the links' slopes φ′;
    3. moves along both, each by the length that minimises the local quadratic model of the energy.

    If the energy were quadratic, the length along the last step would be zero, and this would be the textbook's
    method. Here it mends the last step's inexact length, without which a warm start can fail on a network with pumps.

    Args:
        warm: start from the network's own state and renew the factorisation, as `model=warm` does.
    """

    name = "conjugate gradients"

    def __init__(self, warm: bool = False) -> None:
        super().__init__(**checked_flags(warm=warm))

    @classmethod
    def beside(cls, rule: UpdateRule) -> "ConjugateRule":
        """Return the control for a rule. It starts warm if that rule does, and otherwise cold."""
        return cls(warm=rule.settings.get("warm") is True)

    @property
    def title(self) -> str:
        return "warm" if self.settings["warm"] else "projected"

    def steps(self, problem: Problem) -> Iterator[FlowEstimate]:
        if self.settings["warm"]:
            start = _own_state(problem)
            return warm_start.steps_from(_mover, _without_idle_pumps(problem, start), start)
        return (estimate() for estimate in ColdStart(use_f2=False).iterates(_mover, problem))

    def forward(self, problem: Problem, iterations: int) -> FlowEstimate:
        if self.settings["warm"]:
            return super().forward(problem, iterations)
        estimates = ColdStart(use_f2=False).iterates(_mover, problem)
        return next(islice(estimates, iterations - 1, None))()

    def check(self, network: Network) -> None:
        """Accept any network, since this rule takes every element."""


def conjugate_move(
    projection: Projection, flows: Tensor, flows_f2: Tensor, residual: Tensor, previous: Tensor, slopes: Tensor
) -> Tensor:
    """Return the step in the plane of u and the last step that minimises the local quadratic model of the energy."""
    unheld = projection.only_free(residual)
    slopes = projection.only_free(slopes)
    misfit = unheld / projection.weights

    def inner(first: Tensor, second: Tensor) -> Tensor:
        return (slopes * first * second).sum(dim=0)

    curvature = inner(previous, previous)
    overlap = inner(unheld, previous)
    is_plane = overlap.square() < (1 - PROJECTED.least_sine_squared) * curvature * inner(unheld, unheld)
    direction = unheld - torch.where(is_plane, overlap / curvature, 0.0) * previous
    step = best_step(direction, misfit, slopes) + is_plane * best_step(previous, misfit, slopes)
    return projection.linear.route(step)[0]


def _mover(problem: Problem, scale: Tensor) -> Move:
    return conjugate_move


def _own_state(problem: Problem) -> Start:
    """Return the network's own state, as conjugate gradients find it from a cold start."""
    network = problem.network
    if network not in _OWN_STATES:
        _OWN_STATES[network] = own_state(b"conjugate", network, lambda: warm_start.search(_mover, problem))
    return _OWN_STATES[network]


def _without_idle_pumps(problem: Problem, start: Start) -> Problem:
    """Shut each constant-power pump that has stalled in the start, in the samples where it faces a dead end.

    The warm rule's kernel leaves those stalled. The plain warm start tries them again, which takes about six steps, so
    without this the control would begin behind the rule that it is compared with.
    """
    switches = problem.switches
    if switches is None:
        return problem
    was_closed = torch.tensor(start.modes.T == AT_LOWER, device=problem.start.device)
    stalled = was_closed & switches.stall.isfinite()
    if not stalled.any():
        return problem
    is_pump = switches.is_real & switches.restart.isfinite()
    forwards = switches.upper > 0
    backwards = (switches.lower < 0) & ~is_pump
    starts = problem.graph.starts
    ends = problem.graph.ends
    # Water may also circulate, so a pump's inlet can take it and its outlet can give it.
    drained = _reached(problem, problem.requested > 0, is_pump & forwards, (ends, starts), (forwards, backwards))
    fed = _reached(problem, problem.requested < 0, is_pump & forwards, (starts, ends), (forwards, backwards))
    idle = stalled & ~(fed[starts] & drained[ends])
    shut = replace(switches, lower=switches.lower.masked_fill(idle, 0.0), upper=switches.upper.masked_fill(idle, 0.0))
    return replace(problem, switches=shut)


def _reached(
    problem: Problem, seeds: Tensor, pumping: Tensor, nodes: tuple[Tensor, Tensor], passes: tuple[Tensor, Tensor]
) -> Tensor:
    """Mark the nodes [nodes, samples] reached from a fixed head, a junction in `seeds` or the head of a `pumping` link.

    `nodes` has each link's tail and head, and `passes` says whether it leads from its tail to its head, and back.
    """
    tails, heads = nodes
    along, against = passes
    reached = torch.cat([seeds, torch.ones_like(problem.fixed_heads, dtype=torch.bool)])
    while True:
        ways_in = reached.int()
        ways_in.index_add_(0, heads, (pumping | (along & reached[tails])).int())
        ways_in.index_add_(0, tails, (against & reached[heads]).int())
        if torch.equal(ways_in > 0, reached):
            return reached
        reached = ways_in > 0
