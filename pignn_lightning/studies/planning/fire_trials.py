"""Solving the network with a fire at each of a block of hydrants."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pignn_lightning.hydraulics.conditions import Conditions
from pignn_lightning.hydraulics.constants import FLOW_MARGIN
from pignn_lightning.hydraulics.curves import last_flow
from pignn_lightning.hydraulics.kernel_solver import solve_blocks, solve_unknowns
from pignn_lightning.hydraulics.kernels.block import Start
from pignn_lightning.hydraulics.kernels.steady import SOLVED, UNFINISHED, PackedStates
from pignn_lightning.hydraulics.pressure_controls import solve_controlled
from pignn_lightning.hydraulics.problem import source_heads
from pignn_lightning.hydraulics.state import State
from pignn_lightning.studies.planning.fire_search import just_above
from pignn_lightning.studies.planning.load_case import LoadCase
from pignn_lightning.studies.planning.settings import (
    FIRE_FLOW,
    LOAD_CASES,
)

_LEAST_SPEED = 1e-9  # it stands for a stopped pump's speed, so that a curve with no end stays without one


class TrialRecord(NamedTuple):
    """What is remembered of one batch of fires."""

    rows: np.ndarray
    flows: np.ndarray
    past_curve: np.ndarray  # [rows, pumps]: whether each pump runs past the end of its curve
    #: This marks the fires in which the solver did not converge, or the controls kept switching.
    unconverged: np.ndarray


class Fires:
    """A `Trial` for a network with no controls on pressure. Each fire starts from its own last answer."""

    def __init__(self, case: LoadCase, start: Start, hydrants: np.ndarray) -> None:
        self.network = case.network
        self.conditions = case.conditions
        self.start = start
        self.hydrants = hydrants
        # This array is kept between trials, since fresh memory is slow.
        self.demands = self.conditions.demands.numpy().repeat(len(hydrants), axis=0)
        self.last: tuple[np.ndarray, PackedStates] | None = None
        self.records: list[TrialRecord] = []
        network = self.network
        datum = float(source_heads(self.network, self.conditions).max())
        # Adding this turns the solver's heads, which count from `datum`, into pressures.
        self.to_pressures = datum - network.elevations[: network.junction_count]
        speeds = self.conditions.pump_speeds.numpy().clip(min=_LEAST_SPEED)
        self.curve_ends = np.array([last_flow(pump) for pump in network.pumps]) * speeds + FLOW_MARGIN

    def __call__(self, rows: np.ndarray, flows: np.ndarray) -> np.ndarray:
        network = self.network
        start = self.start
        junctions = self.network.junction_count
        demands = self.demands[: len(rows)]
        fires = (np.arange(len(rows)), self.hydrants[rows])
        usual = demands[fires]
        demands[fires] = usual + flows
        if self.last is not None and np.isin(rows, self.last[0]).all():
            kept = np.searchsorted(self.last[0], rows)
            answers = self.last[1]
            parts = answers.flows, answers.modes, answers.heads
            if len(rows) < len(self.last[0]):
                parts = answers.flows[kept], answers.modes[kept], answers.heads[kept]
            start = Start(*parts, demand=0.0)
        conditions = replace(self.conditions, demands=torch.from_numpy(demands))
        answers = solve_unknowns(network, conditions, FIRE_FLOW.trial_tolerance, start)
        demands[fires] = usual
        past_curve = answers.flows[:, [pump.link for pump in network.pumps]] > self.curve_ends
        self.records.append(TrialRecord(rows, flows, past_curve, answers.outcome == UNFINISHED))
        self.last = (rows, answers)
        pressures = answers.heads[:, :junctions] + self.to_pressures
        pressures[answers.outcome != SOLVED] = np.nan
        return pressures

    def flags(self, found: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return which pumps are past their curves at the flows found, and where the next larger flow has no answer."""
        past_curve = np.zeros((len(found), len(self.network.pumps)), dtype=bool)
        unconverged = np.zeros(len(found), dtype=bool)
        for tried in self.records:
            flows = np.minimum(found[tried.rows], FIRE_FLOW.max_flow)
            same = (tried.flows == flows) & (flows > 0)
            past_curve[tried.rows[same]] = tried.past_curve[same]
            unconverged[tried.rows] |= tried.unconverged & (tried.flows > flows) & (tried.flows <= just_above(flows))
        return past_curve, unconverged


class ControlledFires(Fires):
    """Fires in which the controls on pressure act. `switching` is a `SwitchingTrial`."""

    def __init__(self, case: LoadCase, start: Start, hydrants: np.ndarray) -> None:
        super().__init__(case, start, hydrants)
        # A fire's switching history is the statuses and settings of each of its solves. Each history gets a number.
        self.history_numbers: dict[bytes, int] = {}

    def __call__(self, rows: np.ndarray, flows: np.ndarray) -> np.ndarray:
        return self.switching(rows, flows)[0]

    def switching(self, rows: np.ndarray, flows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        network = self.network
        demands = self.demands[: len(rows)].copy()
        links = list(self.network.operation.links)
        demands[np.arange(len(rows)), self.hydrants[rows]] += flows
        histories = [b""] * len(rows)
        solved = np.zeros(len(rows), dtype=bool)

        def solver(conditions: Conditions, samples: Tensor) -> State:
            parts = conditions.statuses[:, links], conditions.pump_speeds, conditions.valve_settings
            commands = torch.cat([part.expand(len(samples), -1) for part in parts], dim=1).numpy()
            for sample, command in zip(samples.tolist(), commands, strict=True):
                histories[sample] += command.tobytes()
            state = solve_blocks(network, conditions, LOAD_CASES.tolerance, self.start)
            solved[samples.numpy()] = state.converged.numpy()
            return state

        state, _ = solve_controlled(network, replace(self.conditions, demands=torch.from_numpy(demands)), solver)
        converged = state.converged.numpy()
        unconverged = ~converged & (solved | ~(state.residual.numpy() <= LOAD_CASES.tolerance))
        self.records.append(TrialRecord(rows, flows, state.past_curve.numpy(), unconverged))
        pressures = np.where(converged[:, None], state.pressures[:, : network.junction_count].numpy(), np.nan)
        for history in histories:
            self.history_numbers.setdefault(history, len(self.history_numbers))
        return pressures, np.array([self.history_numbers[history] for history in histories])
