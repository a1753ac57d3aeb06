"""Running the whole-solve kernel on a batch."""

import numpy as np
from torch import Tensor

from pignn_lightning.hydraulics import constants as c
from pignn_lightning.hydraulics.batch import (
    closable_pipes,
    new_answers,
    on_threads,
    points_from,
    samples_of,
    served_demand,
    shown_state,
)
from pignn_lightning.hydraulics.compiled import borrowed_work, cold_start, layout_of
from pignn_lightning.hydraulics.conditions import Conditions
from pignn_lightning.hydraulics.kernels.block import Start
from pignn_lightning.hydraulics.kernels.lanes import WIDTH, Array
from pignn_lightning.hydraulics.kernels.steady import UNFINISHED, PackedConditions, PackedStates, solve_samples
from pignn_lightning.hydraulics.memo import per_network
from pignn_lightning.hydraulics.problem import Point
from pignn_lightning.hydraulics.settings import START
from pignn_lightning.hydraulics.state import Sizes, State
from pignn_lightning.network.network import Network


def solve_blocks(network: Network, conditions: Conditions, tolerance: float, start: Start | None = None) -> State:
    return solve_arrays(network, samples_of(conditions), tolerance, start)


def solve_arrays(network: Network, inputs: PackedConditions, tolerance: float, start: Start | None = None) -> State:
    count = max(map(len, inputs))
    answers = new_answers(network, count, raw=False)
    fill_answers(network, inputs, tolerance, start or own_start(network), answers)
    return shown_state(answers, network, Sizes.of_arrays(inputs.diameters, inputs.pump_speeds, count), by_solver=True)


def solve_points(network: Network, conditions: Conditions, tolerance: float) -> tuple[Point, Tensor, Tensor]:
    return points_from(solve_unknowns(network, conditions, tolerance, own_start(network)))


def solve_unknowns(network: Network, conditions: Conditions, tolerance: float, start: Start) -> PackedStates:
    """Heads are relative to the highest source. The answers may serve as the next start."""
    answers = new_answers(network, len(conditions), raw=True)
    fill_answers(network, samples_of(conditions), tolerance, start, answers)
    return answers


@per_network
def own_start(network: Network) -> Start:
    """The network's own state at time zero."""
    return start_at(network, Conditions.of(network))


def is_own_state(network: Network, start: Start) -> bool:
    """Whether the solver agrees with this state. Idle valves and check valves can allow more than one."""
    if not (network.pumps or network.valves or network.check_valves):
        return True
    own = own_start(network)
    flows_agree = np.abs(start.flows - own.flows).sum() <= START.same_flows * np.abs(own.flows).sum()
    return bool(flows_agree and np.abs(start.heads - own.heads).max() <= START.same_heads)


def start_at(network: Network, sample: Conditions) -> Start:
    """The state of one sample, as the start for others like it."""
    cold = cold_start(network)
    solved = solve_unknowns(network, sample, START.tolerance, cold)
    if solved.outcome[0] == UNFINISHED:
        return cold
    flows = without_stagnation(network, solved.flows, solved.modes)
    return Start(flows, solved.modes, solved.heads, served_demand(network, sample))


def without_stagnation(network: Network, flows: Array, modes: Array) -> Array:
    """Give a trickle to each free link that has no flow, since it would seem to conduct without limit."""
    trickle = START.trickle * cold_start(network).flows
    return np.where((np.abs(flows) > trickle) | (modes != c.FREE), flows, trickle)


def fill_answers(
    network: Network, inputs: PackedConditions, tolerance: float, start: Start, answers: PackedStates
) -> None:
    """Slow samples are set aside and solved together. Those that fail even then get a cold start."""
    layout = layout_of(network)
    closable = closable_pipes(network, inputs, start)

    def unfinished_of(chosen: Array, begin: Start, may_leave: bool) -> Array:
        def run(some: Array) -> None:
            with borrowed_work(network) as work:
                solve_samples(layout, work, begin, inputs, some, closable, tolerance, may_leave, answers)

        on_threads(run, network, chosen)
        return (answers.outcome == UNFINISHED).nonzero()[0]

    left = np.arange(len(answers.outcome))
    if len(left) > 2 * WIDTH:
        left = unfinished_of(left, start, may_leave=True)
    if len(left):
        left = unfinished_of(left, start, may_leave=False)
    if len(left) and start.heads.any():
        unfinished_of(left, cold_start(network), may_leave=False)
