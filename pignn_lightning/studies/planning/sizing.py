"""The problem of least-cost design: what a choice of sizes costs, and how well it keeps the limits."""

import time
from abc import ABC, abstractmethod
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pignn_lightning.hydraulics.kernel_solver import start_at
from pignn_lightning.hydraulics.kernels.block import Start
from pignn_lightning.hydraulics.solver import TOLERANCE, solve_conditions
from pignn_lightning.hydraulics.state import State, joined
from pignn_lightning.network.network import Network
from pignn_lightning.simulation.run import Run
from pignn_lightning.simulation.scenarios import Scenarios
from pignn_lightning.simulation.settings import Selection, Stepping
from pignn_lightning.simulation.simulator import run_scenarios
from pignn_lightning.studies.planning.limits import Limits
from pignn_lightning.studies.planning.load_case import LoadCase, blocks, with_fixed_demands
from pignn_lightning.studies.planning.settings import (
    DESIGN,
    SIZING,
)
from pignn_lightning.wording import moment


class OutOfTimeError(Exception):
    """This is raised to end the search, wherever it is."""


def as_designed(network: Network) -> Network:
    """Return the network with fixed demands, which show best how far a design falls short.

    A design that keeps the limits delivers every demand, so the demand model changes nothing in it, unless a control
    on pressure acts on a state along the way in which some demand is not met. Such a network keeps its model.
    """
    return network if network.pressure_controls else with_fixed_demands(network)


class Incumbent(NamedTuple):
    """The best design so far: the one with the least shortfall, and among those the cheapest."""

    shortfall: float
    cost: float
    design: np.ndarray


class States(NamedTuple):
    """Every state in which one design is held to the limits."""

    times: np.ndarray
    pressures: np.ndarray  # [states, junctions]
    velocities: np.ndarray  # [states, sized pipes]
    converged: np.ndarray


class Sizing(ABC):
    """The base class of the problems of design.

    A design is a row of positions in the catalogue. Every design that is judged competes to be `best`.
    """

    def __init__(self, limits: Limits, catalogue: np.ndarray) -> None:
        self.limits = limits
        self.network = limits.network
        self.pipes = limits.pipes
        self.sizes = catalogue[:, 0].copy()
        self.prices = catalogue[:, 1].copy()
        self.lengths = self.network.lengths[self.pipes]
        self.own_diameters = torch.tensor(self.network.diameters)[None]
        self.best = Incumbent(np.inf, np.inf, self.largest)
        self.tried = 0
        self.deadline = np.inf
        self.last_large_gain = -np.inf  # when `best` last improved by much, on the clock of `deadline`
        self.descended = False  # whether the search has got as far as improving its first rounded design

    @property
    @abstractmethod
    def state_count(self) -> int:
        """Return about how many states one design is solved in."""

    @abstractmethod
    def margins(self, designs: np.ndarray) -> np.ndarray:
        """Return the margins [designs, limits]. A limit holds where its margin is not negative."""

    @abstractmethod
    def states(self, sizes: np.ndarray) -> States:
        """Solve every state with these diameters in the sized pipes."""

    @property
    def largest(self) -> np.ndarray:
        return np.full(len(self.pipes), len(self.sizes) - 1)

    @property
    def design_count(self) -> int:
        return int(len(self.sizes) ** len(self.pipes))

    @property
    def feasible(self) -> bool:
        return self.best.shortfall == 0

    def costs(self, designs: np.ndarray) -> np.ndarray:
        return self.prices[designs] @ self.lengths

    def diameters(self, sizes: Tensor) -> Tensor:
        """Return the diameters of all links, given those of the sized pipes."""
        if len(self.pipes) < self.own_diameters.shape[1] or (np.diff(self.pipes) < 0).any():
            return self.own_diameters.repeat(len(sizes), 1).index_copy(1, torch.from_numpy(self.pipes), sizes)
        return sizes

    def seconds_left(self) -> float:
        left = self.deadline - time.monotonic()
        if left <= 0:
            raise OutOfTimeError
        return left

    def judge(self, designs: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the designs' margins, shortfalls and costs. A shortfall is the sum of the negative margins."""
        margins = self.margins(designs)
        costs = self.costs(designs)
        shortfalls = 0.0 - np.minimum(margins, 0).sum(axis=1)
        first = np.lexsort((costs, shortfalls))[0]
        self.tried = self.tried + len(designs)
        if (shortfalls[first], costs[first]) < self.best[:2]:
            share = 1 - DESIGN.large_gain
            if shortfalls[first] < share * self.best.shortfall or costs[first] < share * self.best.cost:
                self.last_large_gain = time.monotonic()
            self.best = Incumbent(float(shortfalls[first]), float(costs[first]), designs[first].copy())
        return margins, shortfalls, costs

    def first_failure(self, sizes: np.ndarray) -> str:
        """Say when and how these diameters first miss a limit, or return "" if they never do."""
        for seconds, pressures, velocities, converged in zip(*self.states(sizes), strict=True):
            fault = self.limits.broken(pressures, velocities) if converged else "the network has no steady state"
            if fault:
                return f"{moment(seconds, self.network.times.clock_start)} {fault}"
        return ""


class SizingForCases(Sizing):
    """A problem that holds a design to the limits in some steady states."""

    def __init__(self, limits: Limits, catalogue: np.ndarray, cases: list[LoadCase]) -> None:
        super().__init__(limits, catalogue)
        self.cases = [replace(case, network=as_designed(case.network)) for case in cases]
        self.start_near(self.largest)

    @property
    def state_count(self) -> int:
        return len(self.cases)

    def start_near(self, design: np.ndarray) -> None:
        diameters = self.diameters(torch.from_numpy(self.sizes[design][None]))
        self.starts: list[Start] = [
            start_at(case.network, replace(case.conditions, diameters=diameters)) for case in self.cases
        ]

    def add_cases(self, cases: list[LoadCase]) -> None:
        """Hold designs to more load cases. The best so far is forgotten, since it has not been held to these."""
        self.cases = [*self.cases, *cases]
        self.best = Incumbent(np.inf, np.inf, self.largest)
        self.start_near(self.largest)

    def margins_of(self, state: State) -> Tensor:
        margins = self.limits.margins(state, SIZING.safety_margin)
        return (
            margins
            if state.converged.all()
            else margins.masked_fill(~state.converged[:, None], -SIZING.unsolved_shortfall)
        )

    def margins(self, designs: np.ndarray) -> np.ndarray:
        found = []
        for block in blocks(self.network, len(designs)):
            self.seconds_left()
            diameters = self.diameters(torch.from_numpy(self.sizes[designs[block]]))
            pairs = zip(self.cases, self.starts, strict=True)
            states = (case.changed(diameters=diameters).solve(start, SIZING.tolerance) for case, start in pairs)
            found.append(np.concatenate([self.margins_of(state).numpy() for state in states], axis=1))
        return found[0] if len(found) == 1 else np.concatenate(found)

    def smooth_margins(self, sizes: Tensor) -> Tensor:
        """Return differentiable margins for any diameters. The gradient ignores the switching of controls."""
        found = []
        diameters = self.diameters(sizes)
        for case in self.cases:
            conditions = case.conditions
            if case.network.pressure_controls:
                _, conditions = case.changed(diameters=diameters.detach()).solve_with_controls()
            state = solve_conditions(case.network, replace(conditions, diameters=diameters), SIZING.gradient_tolerance)
            found.append(self.margins_of(state))
        return torch.cat(found, dim=1)

    def states(self, sizes: np.ndarray) -> States:
        diameters = self.diameters(torch.from_numpy(sizes[None]))
        state = joined([case.changed(diameters=diameters).solve(tolerance=TOLERANCE) for case in self.cases])
        pressures = state.pressures[:, : self.network.junction_count]
        velocities = state.velocities[:, self.pipes]
        times = np.array([case.time for case in self.cases])
        return States(times, pressures.numpy(), velocities.numpy(), state.converged.numpy())


class SizingThroughTime(Sizing):
    """A problem that holds a design to the limits at every step of the file's own run, with all demands met."""

    def __init__(self, limits: Limits, catalogue: np.ndarray) -> None:
        super().__init__(limits, catalogue)
        self.network = as_designed(self.network)
        self.stepping = Stepping.of(self.network, every_step=True)
        self.needed = Selection.of(
            self.network, quantities=["heads", "velocities"] if limits.max_velocity < np.inf else "heads"
        )

    @property
    def state_count(self) -> int:
        return 1 + self.stepping.duration // self.network.times.step

    def _run(self, sizes: np.ndarray, selection: Selection) -> Run:
        scenarios = Scenarios.of(self.network, diameters=self.diameters(torch.from_numpy(sizes)))
        return run_scenarios(self.network, scenarios, self.stepping, selection, lambda _: self.seconds_left())

    def margins(self, designs: np.ndarray) -> np.ndarray:
        """Return the margins [designs, limits], each at its lowest over the run.

        The longer a design has no solution, the more is taken off all of them.
        """
        found = []
        size = 1 + SIZING.run_values // (self.state_count * len(self.network.link_names))
        for first in range(0, len(designs), size):
            run = self._run(self.sizes[designs[first : first + size]], self.needed)
            margins = self.limits.margins(run, SIZING.safety_margin_through_time).masked_fill_(
                ~run.converged[..., None], 0.0
            )
            unsolved = ~run.converged & (torch.arange(run.converged.shape[1]) < run.row_counts[:, None])
            penalties = SIZING.unsolved_shortfall * unsolved.sum(dim=1, keepdim=True) / self.state_count
            found.append((margins.amin(dim=1) - penalties).numpy())
        return np.concatenate(found)

    def states(self, sizes: np.ndarray) -> States:
        run = self._run(sizes[None], Selection.of(self.network, quantities=("pressures", "velocities")))
        pressures = run.pressures[0, :, : self.network.junction_count]
        velocities = run.velocities[0][:, self.pipes]
        return States(run.times[0].numpy(), pressures.numpy(), velocities.numpy(), run.converged[0].numpy())

    def case_at(self, design: np.ndarray, moment: int) -> LoadCase:
        """Return the network at that time, as this design's run leaves it."""
        diameters = self.diameters(torch.from_numpy(self.sizes[design][None]))[0].numpy()
        return LoadCase.at(replace(self.network, diameters=diameters), moment)

    def failing_cases(self, design: np.ndarray) -> list[LoadCase]:
        """Return the first moment at which this design misses a limit, and that at which it misses the
        limits by most.
        """
        run = self._run(self.sizes[design][None], self.needed)
        shortfalls = (-self.limits.margins(run, SIZING.safety_margin)[0]).relu().sum(dim=1).numpy()
        converged = run.converged[0].numpy()
        failing = np.flatnonzero((shortfalls > 0) & converged)
        rows = {failing[0], failing[shortfalls[failing].argmax()]} if len(failing) else set()
        return [self.case_at(design, round(float(run.times[0, row]))) for row in sorted(rows)]
