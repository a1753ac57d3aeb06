"""The steady state of each row under trial values, and its derivatives. Rows are solved a few at a time."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
import torch

from pignn_lightning.hydraulics.conditions import Conditions, array_of
from pignn_lightning.hydraulics.constants import FORMULAS
from pignn_lightning.hydraulics.links import minor_coefficient
from pignn_lightning.hydraulics.solver import solve_conditions
from pignn_lightning.hydraulics.state import State
from pignn_lightning.network.elements import ACTIVE, CLOSED, OPEN
from pignn_lightning.network.network import Network
from pignn_lightning.studies.calibration.boundaries import Boundaries
from pignn_lightning.studies.calibration.bounds import file_losses
from pignn_lightning.studies.calibration.groups import Partition, Periods, emitter_zones
from pignn_lightning.studies.calibration.settings import ITERATION, RANGES, TANKS, TINY
from pignn_lightning.studies.calibration.switches import Mask, flip, switches_of
from pignn_lightning.studies.measurements.inputs import RowInputs
from pignn_lightning.studies.measurements.record import Floats, Indices, Sensor
from pignn_lightning.studies.measurements.sensing import linearised, modelled
from pignn_lightning.studies.measurements.tank_limits import level_range

_AT_ONCE = 500_000  # The largest array of one solve usually holds at most this many numbers.
_MOST_AT_ONCE = 4_000_000  # It may hold this many, where that is what it takes to fill the solver's lanes.
_LANES = 16  # The solver takes this many rows at the price of one.
_INPUTS = ("roughness", "diameters", "demands", "tank_levels", "reservoir_heads", "valve_settings")


@dataclass(frozen=True)
class TrialNetwork:
    """The network as a fit has it for the moment."""

    values: Mapping[str, Floats]  # The values are keyed by their kind, and "loss" is not used.
    #: These are the loss coefficients of the links that are throttled or opened, and infinity for the closed ones.
    losses: Mapping[int, float]
    levels: Floats  # [rows, tanks]
    flipped: Mask  # [rows, switches]: whether each switch has the other state than in the file's run


class Derivatives(NamedTuple):
    """The derivatives of one row's outputs, which are on the first axis."""

    by_values: dict[str, Floats]  # These are keyed by the kind of value, and lack offsets and levels.
    by_levels: Floats
    by_zones: Floats  # These are by the logarithm of each zone's whole demand, known or not.
    by_junctions: Floats  # These are by the logarithm of each junction's demand.
    by_boundaries: Floats  # These are by each source's head and each set point.


class ForwardModel:
    """The model that gives each row's outputs, and their derivatives, under trial values.

    A row's *outputs* are what the sensors read without their offsets, and then each tank's inflow.
    """

    def __init__(self, inputs: RowInputs, zones: Partition, boundaries: Boundaries, periods: Periods) -> None:
        network = inputs.network
        record = inputs.record
        self.inputs = inputs
        self.network = network
        self.record = record
        self.zones = zones
        self.boundaries = boundaries
        self.emitter_zones = emitter_zones(network, record)
        self.periods = periods
        self.tanks = network.tanks if record.times is not None else ()  # The levels of these tanks are unknowns.
        self.level_limits = np.array(level_range(network))[:, : len(self.tanks)]
        self.switches = switches_of(network, record)
        nodes = np.array([tank.node for tank in self.tanks], dtype=np.int64)[:, None]
        signs = (network.ends == nodes).astype(float) - (network.starts == nodes)
        feeds = np.flatnonzero(signs.any(axis=0))
        self._signs = signs[:, feeds]
        self._sensors = (*record.sensors, *(Sensor("", "", "flow", link) for link in feeds.tolist()))
        self._file_losses = np.where(network.statuses == CLOSED, network.minor_losses, file_losses(network))
        #: By link, the column of each TCV whose loss is its setting.
        self._throttles = {
            valve.link: column
            for column, valve in enumerate(network.valves)
            if valve.kind == "TCV" and network.statuses[valve.link] == ACTIVE
        }
        self._in_zone = (zones.of[:, None] == np.arange(len(zones.names))).astype(float)
        self._fitted_in_zone = self._in_zone.copy()
        self._with_losses = lru_cache(maxsize=2)(partial(_with_losses, network, self.emitter_zones))

    def hold_demands(self, junctions: Mask) -> None:
        """Leave these junctions out of their zones' hourly factors."""
        self._fitted_in_zone[junctions] = 0.0

    def hourly(self, values: Mapping[str, Floats], periods: Indices) -> Floats:
        """Return, as [periods, junctions], the factors on demand that the fitted patterns give."""
        factors = values["pattern"].reshape(-1, self.periods.count)[:, periods]
        return 1 + (factors.T - 1) @ self._fitted_in_zone.T

    def outputs(self, trial: TrialNetwork, rows: Indices, reversing: Indices | None = None) -> Floats:
        """Solve these rows, and return their outputs [rows, outputs], with NaN where a row is not solved.

        `reversing` has a link for each row, which is closed there or, if the file has it closed, opened.
        """
        found = np.empty((len(rows), len(self.record.sensors) + len(self.tanks)))
        for part in self._parts(len(rows), 1):
            network, inputs, _ = self._inputs(trial, rows[part])
            if reversing is not None:
                statuses = np.where(self.network.statuses[reversing[part]] == CLOSED, OPEN, CLOSED)
                inputs["statuses"][np.arange(len(statuses)), reversing[part]] = statuses
            found[part] = self._solved(network, inputs)
        return found

    def inflows_in(self, trial: TrialNetwork, rows: Indices) -> Callable[[Floats], Floats]:
        """Return the tanks' inflows in a few rows, as a function of their levels."""
        network, inputs, _ = self._inputs(trial, rows)

        def inflows(levels: Floats) -> Floats:
            inputs["tank_levels"] = self._snapped(levels)
            for switch, flipped in zip(self.switches, trial.flipped[rows].T, strict=True):
                if switch.tank is not None:
                    flip(self.network, switch, flipped, inputs)
            return self._solved(network, inputs)[:, len(self.record.sensors) :]

        return inflows

    def derivatives(self, trial: TrialNetwork, rows: Indices) -> Iterator[Derivatives]:
        """Return the derivatives of each row in turn. They are zero if it is not solved.

        For a link that is closed as in the file, "loss" has those of `_by_openings`.
        """
        shut = np.setdiff1d(np.flatnonzero(self.network.statuses == CLOSED), list(trial.losses)).astype(np.int64)
        for part in self._parts(len(rows), len(self._sensors)):
            network, inputs, free = self._inputs(trial, rows[part])
            state, _, found = linearised(network, conditions_of(inputs), self._sensors, _INPUTS, ITERATION.tolerance)
            if self._refill(state, inputs):
                state, _, found = linearised(
                    network, conditions_of(inputs), self._sensors, _INPUTS, ITERATION.tolerance
                )
            per_diameter = self._loss_per_diameter(trial, state)
            heads = np.nan_to_num(array_of(state.heads))
            shares = self._delivered_shares(heads)
            hourly = self.hourly(trial.values, self.periods.of_row[rows[part]])
            for number, solved in enumerate(array_of(state.converged)):
                own = {name: self._as_outputs(values[number]) for name, values in found.items()}
                if not solved:
                    own = {name: np.zeros_like(values) for name, values in own.items()}
                by_factors = own["demands"] * (free[number] * hourly[number])
                by_patterns = np.zeros((len(by_factors), len(self.zones.names), self.periods.count))
                by_period = (own["demands"] * (free[number] * trial.values["demand"])) @ self._fitted_in_zone
                period = self.periods.of_row[rows[part][number]]
                by_patterns[:, :, period] = by_period
                by_settings = own["valve_settings"][:, self.boundaries.valves]
                by_boundaries = np.hstack([own["reservoir_heads"], by_settings])
                by_schedules = np.zeros((*by_boundaries.shape, self.periods.count))
                by_schedules[:, :, period] = by_boundaries
                by_losses = own["diameters"] * per_diameter[number]
                by_outflows = own["demands"] / shares[number] if network.pressure_driven else own["demands"]
                by_losses[:, shut] = self._by_openings(shut, by_outflows, heads[number])
                by_values = {
                    "roughness": own["roughness"],
                    "demand": by_factors,
                    "pattern": by_patterns.reshape(len(by_factors), -1),
                    "loss": by_losses,
                    "head": own["reservoir_heads"],
                    "setting": by_settings,
                    "emitter": self._by_emitters(by_outflows, heads[number]),
                    "schedule": by_schedules.reshape(len(by_factors), -1),
                }
                by_junctions = own["demands"] * inputs["demands"][number]
                by_levels = own["tank_levels"][:, : len(self.tanks)]
                yield Derivatives(
                    by_values,
                    by_levels,
                    by_junctions @ self._in_zone,
                    by_junctions,
                    by_boundaries,
                )

    def _delivered_shares(self, heads: Floats) -> Floats:
        """Return the share [rows, junctions] of a further demand that would be delivered, or 1 where that is none."""
        network = self.network
        junctions = np.arange(network.junction_count)
        pressures = (heads - network.elevations)[:, junctions]
        shares = network.delivered_share(pressures, junctions) if network.pressure_driven else np.ones_like(pressures)
        return np.where(shares > 0, shares, 1.0)

    def _by_openings(self, links: Indices, by_demands: Floats, heads: Floats) -> Floats:
        """Return, as [outputs, links], the derivatives by 1 / √K, where K is the loss coefficient of a link that is
        just opening.

        The flow that it lets through acts as a demand at one end, and as a supply at the other.
        """
        network = self.network
        starts = network.starts[links]
        ends = network.ends[links]
        falls = np.nan_to_num(heads[starts] - heads[ends])
        flows = np.sign(falls) * np.sqrt(np.abs(falls) / minor_coefficient(network)) * network.diameters[links] ** 2
        last = network.junction_count - 1  # A demand at a source changes nothing.
        by_starts, by_ends = (by_demands[:, nodes.clip(max=last)] * (nodes <= last) for nodes in (starts, ends))
        return (by_starts - by_ends) * flows

    def _by_emitters(self, by_demands: Floats, heads: Floats) -> Floats:
        """Return, as [outputs, zones], the derivatives by the factor on each zone's emitters, whose flows act as
        demands.
        """
        network = self.network
        junctions = np.array(list(network.emitters), dtype=np.int64)
        pressures = heads[junctions] - network.elevations[junctions]
        if not network.emitter_backflow:
            pressures = pressures.clip(min=0)
        flows = list(network.emitters.values()) * np.sign(pressures) * np.abs(pressures) ** network.emitter_exponent
        in_zone = self.emitter_zones.of[junctions, None] == np.arange(len(self.emitter_zones.names))
        return (by_demands[:, junctions] * flows) @ in_zone

    def _solved(self, network: Network, inputs: dict[str, Floats]) -> Floats:
        state = solve_conditions(network, conditions_of(inputs), ITERATION.tolerance)
        if self._refill(state, inputs):
            state = solve_conditions(network, conditions_of(inputs), ITERATION.tolerance)
        readings = np.where(array_of(state.converged)[:, None], modelled(self._sensors, state), np.nan)
        return self._as_outputs(readings.T).T

    def at_limits(self, levels: Floats) -> tuple[Mask, Mask]:
        """Mark the fitted levels that count as empty, and those that count as full. A gauge's margin is wider."""
        least, most = self.level_limits
        return levels < least + TANKS.near_limit, levels > most - TANKS.near_limit

    def _snapped(self, levels: Floats) -> Floats:
        least, most = self.level_limits
        empty, full = self.at_limits(levels)
        return np.select([full, empty], [most, least], levels)

    def _parts(self, count: int, depth: int) -> Iterator[slice]:
        numbers = len(self.network.link_names) * depth
        size = max(_AT_ONCE // numbers // _LANES * _LANES, min(_MOST_AT_ONCE // numbers, _LANES), 1)
        return (slice(first, first + size) for first in range(0, count, size))

    def _as_outputs(self, values: Floats) -> Floats:
        """Sum the flows of each tank's links into its inflow. The sensors and those links are on the first axis."""
        count = len(self.record.sensors)
        return np.concatenate([values[:count], self._signs @ values[count:]]) if self.tanks else values

    def _inputs(self, trial: TrialNetwork, rows: Indices) -> tuple[Network, dict[str, Floats], Floats]:
        """Return the network to solve, its inputs, and the file's guess at the demands that are not known."""
        inputs = {name: array_of(values) for name, values in self.inputs.conditions(rows).items()}
        free = self.inputs.free_demands(rows)
        inputs["demands"] += free * (self.hourly(trial.values, self.periods.of_row[rows]) * trial.values["demand"] - 1)
        inputs["roughness"] = trial.values["roughness"][None].copy()
        if self.tanks:
            inputs["tank_levels"] = self._snapped(trial.levels[rows])
        for switch, flipped in zip(self.switches, trial.flipped[rows].T, strict=True):
            flip(self.network, switch, flipped, inputs)
        minor = {link: loss for link, loss in trial.losses.items() if np.isfinite(loss)}
        inputs["statuses"][:, [link for link in trial.losses if link not in minor]] = CLOSED
        inputs["statuses"][:, [link for link in minor if self.network.statuses[link] == CLOSED]] = OPEN
        self.boundaries.move(inputs, self.boundaries.schedules(trial.values).T[self.periods.of_row[rows]])
        settings = inputs["valve_settings"]
        for link in minor.keys() & self._throttles.keys():
            settings[:, self._throttles[link]] = minor.pop(link)
        columns = list(self._throttles.values())
        settings[:, columns] = settings[:, columns].clip(min=RANGES.least_loss)
        return self._with_losses(tuple(minor.items()), tuple(trial.values["emitter"])), inputs, free

    def _refill(self, state: State, inputs: dict[str, Floats]) -> bool:
        """Put a little water into the empty tanks of rows that failed, which may be the customers' only source."""
        levels = inputs["tank_levels"][:, : len(self.tanks)]
        empty = (levels == self.level_limits[0]) & ~array_of(state.converged)[:, None]
        levels[empty] += TANKS.refill
        return bool(empty.any())

    def _loss_per_diameter(self, trial: TrialNetwork, state: State) -> Floats:
        """Return, as [rows, links], the change of diameter that adds as much head loss as a unit of loss coefficient.

        A link loses h = (K + F) c q² / D⁴, where K is its loss coefficient and F = f L / D is its friction. If the
        friction loss falls as D to the power −n, the change is (∂h/∂K) / (∂h/∂D) = −D / (4 K + n F).
        """
        network = self.network
        losses = self._file_losses.clip(min=RANGES.least_loss)
        for link, loss in trial.losses.items():
            losses[link] = max(loss, RANGES.least_loss)
        heads = array_of(state.heads)
        diameters = np.where(network.is_pump, 1.0, network.diameters)
        per_unit = minor_coefficient(network) * array_of(state.flows) ** 2 / diameters**4
        whole = np.abs(heads[:, network.starts] - heads[:, network.ends]) / per_unit.clip(min=TINY)
        slenderness = np.where(network.is_pipe, network.lengths / diameters, 0.0)
        # In still water F is a quotient of rounding errors, so it is held to a plausible range.
        friction = (whole - losses).clip(RANGES.least_friction * slenderness, slenderness)
        return -diameters / (4 * losses - FORMULAS[network.headloss].diameter_power * friction)


def conditions_of(inputs: dict[str, Floats]) -> Conditions:
    return Conditions(**{name: torch.from_numpy(values) for name, values in inputs.items()})


def _with_losses(
    network: Network, zones: Partition, losses: tuple[tuple[int, float], ...], emitter_factors: tuple[float, ...]
) -> Network:
    """Return the network with the values that are no input of the solver: minor losses and emitters."""
    if emitter_factors:
        emitters = {junction: each * emitter_factors[zones.of[junction]] for junction, each in network.emitters.items()}
        network = replace(network, emitters=emitters)
    minor = network.minor_losses.copy()
    for link, loss in losses:
        minor[link] = loss
    valves = [valve.link for valve in network.valves if valve.kind != "PCV"]
    minor[valves] = minor[valves].clip(min=RANGES.least_loss)
    return network if (minor == network.minor_losses).all() else replace(network, minor_losses=minor)
