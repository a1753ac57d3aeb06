"""What the file gets wrong about a network that has no new leak, as one vector, and how that changes with time."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pignn_lightning.errors import InputError
from pignn_lightning.hydraulics.conditions import array_of
from pignn_lightning.hydraulics.solver import solve_conditions
from pignn_lightning.network.elements import ACTIVE, CLOSED, OPEN
from pignn_lightning.network.network import Network
from pignn_lightning.network.operation import DAY
from pignn_lightning.studies.leakage.gauges import Gauges
from pignn_lightning.studies.leakage.periods import TOLERANCE, Period, conditions_of
from pignn_lightning.studies.measurements.covariance import whitening_matrix
from pignn_lightning.studies.measurements.record import Floats, Indices
from pignn_lightning.studies.measurements.sensing import linearised, modelled
from pignn_lightning.studies.measurements.tank_limits import surely_open_range

Singles = NDArray[np.floating[Any]]  # mostly in single precision, which halves the memory of the past

# Standard deviations: at first, and of the change in a day. All but those in m are of logarithms.
_TOTAL = 0.3, 0.1
_GROUP = 0.15, 0.03  # the demand of a zone, or of the customers who share a pattern
_PROFILE = 0.3, 0.01  # the total demand at one time of day
_JUNCTION = 0.3, 0.02
_DIAMETER = 0.08, 0.0003
_OFFSET = 1.0, 0.001  # m
_GAIN = 0.02, 0.0005  # of a meter
_HEAD = 0.5, 0.002  # m, of a reservoir or a pressure valve
_SPEED = 0.05, 0.0005
_MOST_PATTERNS, _MOST_PIPE_TERMS, _MOST_DEMAND_TERMS, _SAMPLES = 5, 100, 50, 24
NO_SOLUTION = "The file has no steady state in the normal part of the record. `pignn simulate` shows what is wrong."
_INPUTS = "demands", "diameters", "reservoir_heads", "tank_levels", "pump_speeds", "valve_settings"


@dataclass(frozen=True)
class PeriodLinearisation:
    """A period's steady state at one guess of the unknowns and of the leaks, with its derivatives."""

    values: Floats  # [unknowns]
    outflows: Floats  # [junctions]: of the leaks, at their usual pressures
    statuses: Floats  # [1, links]
    readings: Floats  # [gauges]
    by_values: Floats  # [gauges, unknowns]
    by_outflows: Floats  # [gauges, junctions]
    demand_scale: Floats  # [junctions]: from a change of an outflow to one of the logarithm of that demand
    switches: Floats  # [gauges, choices]: what each choice of `ModelErrors.switched` would change


class ModelErrors:
    """Of the diameters and the junctions' demands, only the combinations that the gauges feel most are kept."""

    def __init__(self, network: Network, gauges: Gauges, normal: Sequence[Period], zones: Indices, length: int) -> None:
        self.network = network
        self.gauges = gauges
        self.length = length
        self.usual_pressures = np.mean([period.pressures for period in normal], axis=0)
        self.usual_demand = max(float(np.mean([abs(period.inputs["demands"]).sum() for period in normal])), 1e-3)
        self.limits = surely_open_range(network)
        self.groups = _groups(network, zones)
        self.valves = [i for i, valve in enumerate(network.valves) if valve.kind in ("PRV", "PSV", "PBV")]
        usual = np.where(network.is_pipe | network.is_pump, OPEN, ACTIVE)
        self.running = np.where(network.statuses == CLOSED, usual, network.statuses)
        self.together = _together(network)
        self.pipe_terms, self.demand_terms, self.signatures = self._survey(normal)
        offsets = np.where(gauges.is_flow[:, None], _GAIN, _OFFSET)
        parts = {
            "passing": [(0.0, 0.0)],  # the total demand in this period alone
            "levels": [(0.0, 0.0)] * len(network.tanks),
            "groups": [_TOTAL, *[_GROUP] * (self.groups.shape[1] - 1)],
            "profile": [_PROFILE] * max(DAY // length, 1),
            "demands": [_JUNCTION] * self.demand_terms.shape[1],
            "pipes": [_DIAMETER] * self.pipe_terms.shape[1],
            "offsets": list(offsets),
            "reservoirs": [_HEAD] * len(network.reservoirs),
            "valves": [_HEAD] * len(self.valves),
            "pumps": [_SPEED] * len(network.pumps),
        }
        ends = np.cumsum([len(part) for part in parts.values()]).tolist()
        self.at = {name: slice(end - len(part), end) for (name, part), end in zip(parts.items(), ends, strict=True)}
        self.prior_std, self.process_std = np.array([each for part in parts.values() for each in part]).T
        #: Those that may jump or drift by themselves, which is no leak.
        self.shifting = np.arange(self.at["offsets"].start, len(self))

    def __len__(self) -> int:
        return len(self.prior_std)

    def name_of(self, index: int) -> tuple[str, str]:
        """For one that is `shifting`: the kind of thing that it belongs to, and that thing's name."""
        network = self.network
        names = [("sensor", name) for name in self.gauges.names]
        names += [("reservoir", name) for name in network.reservoir_names]
        names += [("valve", network.valve_names[number]) for number in self.valves]
        names += [("pump", name) for name in network.pump_names]
        return names[index - self.at["offsets"].start]

    def linearise(
        self, period: Period, values: Floats, outflows: Floats, statuses: Floats
    ) -> PeriodLinearisation | None:
        """Solve and linearise one period. Returns None if that state has no solution."""
        at = self.at
        values = values.copy()
        lift = self._lift(period)
        inputs, free = self._inputs(period, values, outflows, statuses)
        values[at["levels"]] = (inputs["tank_levels"] - period.inputs["tank_levels"])[0]
        if (solved := self._solve(inputs)) is None:
            return None
        readings, by = solved
        by_logs = by["demands"] * free
        by_values = np.zeros((len(readings), len(self)))
        by_values[:, 0] = by_values[:, self._hour(period)] = by_logs.sum(axis=1)
        by_values[:, at["levels"]] = by["tank_levels"]
        by_values[:, at["groups"]] = by_logs @ self.groups
        by_values[:, at["demands"]] = by_logs @ self.demand_terms
        by_values[:, at["pipes"]] = (by["diameters"] * inputs["diameters"]) @ self.pipe_terms
        by_values[:, at["offsets"]] = np.diag(np.where(self.gauges.is_flow, readings, 1.0))
        by_values[:, at["reservoirs"]] = by["reservoir_heads"]
        by_values[:, at["valves"]] = by["valve_settings"][:, self.valves]
        by_values[:, at["pumps"]] = by["pump_speeds"] * inputs["pump_speeds"]
        return PeriodLinearisation(
            values,
            outflows,
            statuses,
            readings + by_values[:, at["offsets"]] @ values[at["offsets"]],
            by_values,
            (by["demands"] * lift).astype(np.float32),
            (free / lift).astype(np.float32),
            self._switches(period, inputs, readings),
        )

    def secants(
        self, period: Period, state: PeriodLinearisation, gone: Floats, junctions: Indices, flows: Floats
    ) -> Floats:
        """`by_outflows` for leaks of these flows at these junctions, each in place of the outflows `gone`.

        Head loss is far from linear in a flow that is large beside those of the pipes, as a burst's is at night.
        """
        outflows = np.vstack([state.outflows, np.tile(state.outflows - gone, (len(junctions), 1))])
        outflows[1 + np.arange(len(junctions)), junctions] += flows
        readings, converged = self._readings(self._inputs(period, state.values, outflows, state.statuses)[0])
        changes = readings[1:] - readings[0] + state.by_outflows @ gone
        secants = state.by_outflows.copy()
        usable = converged[1:] & converged[0] & (abs(flows) > 1e-4 * self.usual_demand)
        secants[:, junctions[usable]] = changes[usable].T / flows[usable]
        return secants

    def _hour(self, period: Period) -> int:
        """The place of the total demand at that period's time of day."""
        profile = self.at["profile"]
        return profile.start + period.interval % (profile.stop - profile.start)

    def _inputs(
        self, period: Period, values: Floats, outflows: Floats, statuses: Floats
    ) -> tuple[dict[str, Floats], Floats]:
        """The inputs of the solver, and the part of each demand that is not known."""
        at = self.at
        given = period.inputs
        logs = self.groups @ values[at["groups"]] + self.demand_terms @ values[at["demands"]]
        free = period.free * np.exp((logs + values[0] + values[self._hour(period)]).clip(-5, 5))
        settings = given["valve_settings"].copy()
        speeds = np.where(given["pump_speeds"] > 0, given["pump_speeds"], 1)
        settings[0, self.valves] += values[at["valves"]]
        inputs = {
            "demands": given["demands"] + (free - period.free) + outflows * self._lift(period),
            "diameters": given["diameters"] * np.exp((self.pipe_terms @ values[at["pipes"]]).clip(-2, 2)),
            "roughness": given["roughness"],
            "reservoir_heads": given["reservoir_heads"] + values[at["reservoirs"]],
            "tank_levels": (given["tank_levels"] + values[at["levels"]]).clip(*self.limits),
            "statuses": statuses,
            "pump_speeds": speeds * np.exp(values[at["pumps"]].clip(-1, 1)),
            "valve_settings": settings,
        }
        return inputs, free

    def _readings(self, inputs: dict[str, Floats]) -> tuple[Floats, np.ndarray]:
        """[samples, gauges] without the offsets, and whether each sample converged."""
        state = solve_conditions(self.network, conditions_of(inputs), TOLERANCE)
        return modelled(self.gauges.probes, state) @ self.gauges.sums.T, array_of(state.converged)

    def switched(self, period: Period, statuses: Floats) -> Floats:
        """[choices, links]: with each doubtful link switched, and with each set that the controls switch together."""
        uncertain_links = set(period.uncertain_links.tolist())
        sets = [[link] for link in sorted(uncertain_links)] + [
            sorted(each) for each in self.together if each <= uncertain_links
        ]
        choices = np.tile(statuses, (len(sets), 1))
        for choice, links in zip(choices, sets, strict=True):
            choice[links] = np.where(choice[links] == CLOSED, self.running[links], CLOSED)
        return choices

    def _switches(self, period: Period, inputs: dict[str, Floats], readings: Floats) -> Floats:
        if not len(period.uncertain_links):
            return np.zeros((len(readings), 0))
        switched, converged = self._readings(inputs | {"statuses": self.switched(period, inputs["statuses"])})
        return np.where(converged[:, None], switched - readings, 0.0).T

    def _lift(self, period: Period) -> Floats:
        """A leak's flow goes with the square root of the pressure."""
        return np.sqrt((period.pressures.clip(min=5) / self.usual_pressures.clip(min=5)).clip(0.25, 4))

    def _solve(self, inputs: dict[str, Floats]) -> tuple[Floats, dict[str, Floats]] | None:
        state, readings, by = linearised(self.network, conditions_of(inputs), self.gauges.probes, _INPUTS, TOLERANCE)
        if not array_of(state.converged)[0]:
            return None
        return self.gauges.sums @ readings[0], {name: self.gauges.sums @ values[0] for name, values in by.items()}

    def _survey(self, normal: Sequence[Period]) -> tuple[Floats, Floats, Floats]:
        """The terms of the diameters and of the demands, and the junctions' signatures [readings, junctions].

        They come from some normal periods, to which leaks are added, since those bring other pipes into play.
        """
        rng = np.random.default_rng(0)
        pipes = []
        demands = []
        signatures = []
        for number in range(_SAMPLES):
            period = normal[int(rng.integers(len(normal)))]
            inputs = period.inputs | {"demands": period.inputs["demands"].copy()}
            if number % 2:
                inputs["demands"][0, rng.integers(len(period.free), size=3)] += 0.07 * self.usual_demand
            _, by = self._solve(inputs) or self._solve(period.inputs) or (None, {})
            if by:
                by_logs = by["demands"] * period.free
                ordinary = np.column_stack([0.1 * by_logs, 0.1 * by_logs.sum(axis=1)])
                floor = np.where(self.gauges.is_flow, 1e-3 * self.usual_demand, 5e-3)
                whitener = whitening_matrix(ordinary @ ordinary.T + np.diag(floor**2))
                pipes.append(whitener @ (by["diameters"] * inputs["diameters"]))
                demands.append(whitener @ by_logs)
                signatures.append(whitener @ by["demands"])
        if not pipes:
            raise InputError(NO_SOLUTION)
        count = len(self.gauges)
        everywhere = np.where(self.network.is_pump, 0.0, 0.7)  # all pipes may be rougher than the file says
        pipe_terms = np.column_stack([everywhere, leading(np.vstack(pipes), min(4 * count, _MOST_PIPE_TERMS))])
        return pipe_terms, leading(np.vstack(demands), min(2 * count, _MOST_DEMAND_TERMS)), np.vstack(signatures)


def leading(matrix: Floats, count: int) -> Floats:
    """[columns, count]: the directions that a matrix stretches most. There may be fewer."""
    if len(matrix) > matrix.shape[1]:
        return np.linalg.eigh(matrix.T @ matrix)[1][:, ::-1][:, :count].copy()
    strengths, axes = np.linalg.eigh(matrix @ matrix.T)
    kept = np.flatnonzero(strengths > 1e-12 * strengths[-1])[::-1][:count]
    return matrix.T @ axes[:, kept] / np.sqrt(strengths[kept])


def _together(network: Network) -> set[frozenset[int]]:
    """The sets of several links that one condition switches."""
    by_condition = defaultdict(set)
    for control in network.operation.controls:
        by_condition[control.trigger, control.node, control.value].add(control.action.link)
    ruled = [{action.link for action in rule.then} for rule in network.operation.rules]
    return {frozenset(links) for links in (*by_condition.values(), *ruled) if len(links) > 1}


def _groups(network: Network, zones: Indices) -> Floats:
    """[junctions, groups]: the share of each demand in the total, in each zone, and in each of the main patterns."""
    columns = [np.ones((network.junction_count, 1))]
    if zones.max() > 0:
        columns.append(zones[:, None] == np.arange(zones.max() + 1))
    bases = abs(network.base_demands[1])
    totals = bases.sum(axis=0)
    if len(main := np.argsort(-totals)[: min(np.count_nonzero(totals), _MOST_PATTERNS)]) > 1:
        columns.append(bases[:, main].toarray() / bases.sum(axis=1).clip(min=1e-12)[:, None])
    return np.hstack(columns)
