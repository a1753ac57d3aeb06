"""What the studies share."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, Self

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
from pignn_lightning.network.units import PSI
from pignn_lightning.simulation.moment import Moment, peak_time
from pignn_lightning.simulation.scenarios import numbers_of
from pignn_lightning.simulation.time_values import in_seconds
from pignn_lightning.wording import agreeing, moment, named

SERVICE_PRESSURE = 20 * PSI
TOLERANCE = 1e-6
BLOCK_VALUES = 600_000  # links times samples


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

    def settled(
        self, start: Start | None = None, tolerance: float = TOLERANCE, out_of_service: Tensor | None = None
    ) -> tuple[State, Conditions]:
        """The steady states once the controls on pressure have acted, and the conditions that they leave."""

        def solver(conditions: Conditions, _: Tensor) -> State:
            return solve_blocks(self.network, conditions, tolerance, start)

        return solve_controlled(self.network, self.conditions, solver, out_of_service)

    def solve(self, start: Start | None = None, tolerance: float = TOLERANCE) -> State:
        return self.settled(start, tolerance)[0]

    def usual(self) -> tuple[Start, State]:
        """The state with nothing amiss, which must exist, and a start for solving others like it."""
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
    """Why a state is not converged."""
    if unsupplied.any():
        names = [network.node_names[i] for i in np.flatnonzero(unsupplied)]
        return f"{named('junction', names)} {agreeing(len(names), 'is', 'are')} cut off from every source"
    if network.pressure_controls:
        return "the controls on pressure keep switching, or the solver does not converge"
    return "the solver does not converge"


def checked_number(name: str, value: Any, least: float = -math.inf) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float | np.number) or not least <= value < math.inf:
        bound = f" of at least {least:g}" if least > -math.inf else ""
        raise InputError(f"The {name} must be a finite number{bound}; got {value!r}.")
    return float(value)


def time_of(network: Network, time: float | None) -> int:
    """In whole seconds, by default that of peak demand."""
    return peak_time(network) if time is None else round(checked_number("time", in_seconds("The time", time), 0))


def notes_on_rules(network: Network, event: str) -> list[str]:
    """For a study at one moment, in which a rule that watches a junction has no step at which to act."""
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


def chosen(network: Network, given: Iterable[str] | None, kind: str) -> np.ndarray:
    """The numbers of the listed junctions, pipes or links, or of all."""
    if not isinstance(network, Network):
        raise InputError(f"Expected a Network, as from Network.from_inp; got {type(network).__name__}.")
    if not network.junction_count:
        raise InputError(f"{network.name} has no junctions, so there is nothing to study.")
    allowed = network.is_pipe if kind == "pipe" else np.ones(len(getattr(network, f"{kind}_names")), dtype=bool)
    if given is None:
        numbers = np.flatnonzero(allowed).tolist()
    else:
        numbers = list(dict.fromkeys(numbers_of(network, given, "link" if kind == "pipe" else kind, f"{kind}s")))
    if others := [network.link_names[number] for number in numbers if not allowed[number]]:
        raise InputError(f"Link {listing(others)} is a pump or a valve, not a pipe.")
    if not numbers:
        raise InputError(f"There is no {kind} to study.")
    return np.array(numbers)


def blocks(network: Network, count: int) -> Iterable[slice]:
    size = 32 * max(1, BLOCK_VALUES // (32 * len(network.link_names)))
    return (slice(first, min(first + size, count)) for first in range(0, count, size))
