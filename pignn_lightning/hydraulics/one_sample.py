"""The short way through `solve` for one sample given as arrays, which is how optimisers and control loops call it.

Such a call is mostly Python's overhead. So all that depends on the network alone is prepared once, the narrow kernel
is called without Numba's look at its arguments, and a result becomes a tensor only when it is read.
"""

import numpy as np

from pignn_lightning.hydraulics.batch import closable_pipes, new_answers, samples_of
from pignn_lightning.hydraulics.compiled import layout_of, new_work
from pignn_lightning.hydraulics.conditions import Inputs, checked_inputs, differ_only_in_demands
from pignn_lightning.hydraulics.kernel_solver import NO_FIRST_STEP, own_first_step, own_start
from pignn_lightning.hydraulics.kernels.compiler import entry_point
from pignn_lightning.hydraulics.kernels.steady import SOLVED, UNFINISHED, PackedConditions, solve_samples_singly
from pignn_lightning.hydraulics.memo import per_network
from pignn_lightning.hydraulics.state import Screen, State, deferred_state
from pignn_lightning.network.network import Network


class _Solver:
    """Space for one call at a time on one network. It holds no reference to the network, which would keep it alive."""

    def __init__(self, network: Network) -> None:
        start = own_start(network, 1)
        own = checked_inputs(network, {})
        example = samples_of(own)
        self.own = PackedConditions(**own)
        self.space = layout_of(network), new_work(network, 1), start
        self.chosen = np.arange(1)
        self.closable = closable_pipes(network, example, start)
        self.answers = new_answers(network, 1, raw=False)
        self.screen = Screen(network, 1)
        self.run = entry_point(
            solve_samples_singly,
            *self.space,
            NO_FIRST_STEP,
            example,
            self.chosen,
            self.closable,
            1.0,
            False,
            self.answers,
        )

    def solve(self, network: Network, inputs: Inputs, tolerance: float) -> tuple[State, bool] | None:
        layout, work, start = self.space
        packed = PackedConditions._make(inputs.values())
        own = self.own
        closable = self.closable if packed.statuses is own.statuses else closable_pipes(network, packed, start)
        answers = self.answers
        first_step = own_first_step(network, 1) if differ_only_in_demands(network, packed) else NO_FIRST_STEP
        self.run(layout, work, start, first_step, packed, self.chosen, closable, tolerance, False, answers)
        outcome = answers.outcome.item()
        if outcome == UNFINISHED:
            return None
        shown = answers.shown
        speeds = packed.pump_speeds.copy()
        arrays = {
            "heads": shown.heads.copy(),
            "flows": shown.flows.copy(),
            "demands": shown.demands.copy(),
            "residual": answers.residual.copy(),
            "converged": np.array([outcome == SOLVED]),
            "statuses": shown.statuses.copy(),
            "unsupplied": shown.unsupplied.copy(),
            "diameters": own.diameters if packed.diameters is own.diameters else packed.diameters.copy(),
            "pump_speeds": speeds,
        }
        screen = self.screen
        is_sound = (
            outcome == SOLVED
            and not screen.negative_pressures(shown.heads, shown.demands)
            and not screen.past_curve(shown.flows, speeds)
        )
        return deferred_state(network, arrays), is_sound


@per_network
def _idle_solvers(network: Network) -> list[_Solver]:
    return []


def solve_one(network: Network, inputs: Inputs, tolerance: float) -> tuple[State, bool] | None:
    """Return the state, and whether it calls for no warning. Return None if the sample needs a second, cold start.

    The inputs must come from `checked_inputs`, and each must be an array of one row.
    """
    idle = _idle_solvers(network)
    try:
        solver = idle.pop()
    except IndexError:  # None is left, perhaps because of another thread.
        solver = _Solver(network)
    found = solver.solve(network, inputs, tolerance)
    idle.append(solver)
    return found
