"""The load case: the network at one time of its run, whose variants a study solves."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from torch import Tensor

from pignn_lightning.errors import InputError, listing
from pignn_lightning.hydraulics.conditions import Conditions
from pignn_lightning.hydraulics.kernel_solver import solve_blocks, start_at
from pignn_lightning.hydraulics.kernels.block import Start
from pignn_lightning.hydraulics.pressure_controls import solve_controlled
from pignn_lightning.hydraulics.state import State
from pignn_lightning.network.checks import cut_off
from pignn_lightning.network.elements import CLOSED
from pignn_lightning.network.network import Network
from pignn_lightning.simulation.moment import Moment
from pignn_lightning.studies.planning.settings import LOAD_CASES
from pignn_lightning.wording import agreeing, moment, named


@dataclass(frozen=True)
class LoadCase:
    """The network at one time of its run, before the controls on pressure have acted on what the study changes."""

    time: int
    network: Network
    conditions: Conditions

    @classmethod
    def at(cls, network: Network, time: int) -> Self:
        then = Moment.at(network, time)
        return cls(time, then.network, then.conditions)

    def changed(self, **inputs: Tensor) -> Self:
        return replace(self, conditions=replace(self.conditions, **inputs))

    def solve_with_controls(
        self, start: Start | None = None, tolerance: float = LOAD_CASES.tolerance, out_of_service: Tensor | None = None
    ) -> tuple[State, Conditions]:
        """Return the steady states once the controls on pressure have acted, and the conditions that they leave."""

        def solver(conditions: Conditions, _: Tensor) -> State:
            return solve_blocks(self.network, conditions, tolerance, start)

        return solve_controlled(self.network, self.conditions, solver, out_of_service)

    def solve(self, start: Start | None = None, tolerance: float = LOAD_CASES.tolerance) -> State:
        return self.solve_with_controls(start, tolerance)[0]

    def base_state(self) -> tuple[Start, State]:
        """Return the state with nothing amiss, which must exist, and a start for solving others like it."""
        network = self.network
        start = start_at(self.network, self.conditions)
        state = self.solve(start)
        if not state.converged.all():
            raise InputError(
                f"{network.name} has no steady state to start from {moment(self.time, network.times.clock_start)}: "
                f"{_cause_and_remedy(network, state)}."
            )
        return start, state


def _cause_and_remedy(network: Network, state: State) -> str:
    unsupplied = state.unsupplied[0].numpy()
    shut_off = np.flatnonzero(unsupplied & cut_off(network, state.statuses[0].numpy() != CLOSED, []))
    if not len(shut_off):
        return f"{cause_of(network, unsupplied)}. Choose another time"
    junctions = named("junction", (network.node_names[junction] for junction in shut_off))
    remedy = "Open a link that leads there" + (", or choose another time" if network.times.duration else "")
    return f"{junctions} {agreeing(len(shut_off), 'has', 'have')} no open path to a source. {remedy}"


def with_fixed_demands(network: Network) -> Network:
    return replace(network, pressure_driven=False) if network.pressure_driven else network


def cause_of(network: Network, unsupplied: np.ndarray) -> str:
    """Say why a state is not converged."""
    if unsupplied.any():
        names = [network.node_names[i] for i in np.flatnonzero(unsupplied)]
        return f"{named('junction', names)} {agreeing(len(names), 'is', 'are')} cut off from every source"
    if network.pressure_controls:
        return "the controls on pressure keep switching, or the solver does not converge"
    return "the solver does not converge"


def notes_on_rules(network: Network, event: str) -> list[str]:
    """Return a note if a rule watches a junction, since a study at one moment has no step at which it could act."""
    names = [
        rule.name
        for rule in network.operation.rules
        if any(each.quantity in ("pressure", "head") and each.index < network.junction_count for each in rule.clauses)
    ]
    if not names:
        return []
    return [
        f"The file has rules that test a junction's pressure or head ({listing(names)}). Rules act between steps, so "
        f"they do not respond to the {event} here. A simple control on that pressure, in [CONTROLS], would."
    ]


def blocks(network: Network, count: int) -> Iterable[slice]:
    """Cut `count` variants of the network into batches of a bounded size."""
    multiple = LOAD_CASES.batch_multiple
    size = multiple * max(1, LOAD_CASES.batch_values // (multiple * len(network.link_names)))
    return (slice(first, min(first + size, count)) for first in range(0, count, size))
