"""The inputs of each row's steady state: what the record knows, and for the rest what the file says."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import torch
from numpy.typing import NDArray

from pignn_lightning.hydraulics.conditions import Conditions, array_of
from pignn_lightning.hydraulics.solver import solve_conditions
from pignn_lightning.network.elements import OPEN
from pignn_lightning.network.network import Network
from pignn_lightning.simulation.guided import Course, guided_course
from pignn_lightning.studies.measurements.operation import (
    ease_off_limits,
    idle_flows,
    keep_supplied,
    metered_statuses,
    observed_course,
    start_running_pumps,
    stopped_yet_metered,
    with_file_state,
)
from pignn_lightning.studies.measurements.record import Floats, Indices, Known, Record, Rows
from pignn_lightning.wording import agreeing, counted, named

_ALL = slice(None)
_BLOCK = 1024  # The demands of so many rows are made at once, which bounds the memory.
_SOLVED_VALUES = 500_000  # So many rows times links are solved at once, likewise.


@dataclass(frozen=True)
class RowInputs:
    """The inputs of every row of a record, in which the measured tank levels and pump states stand as they are.

    Where the rows are times, the others come from a run through time that takes on the measured ones as it goes.
    Samples have the file's state at time zero.
    """

    network: Network
    record: Record
    course: Course  # with no gaps
    measured_levels: NDArray[np.bool_]  # [rows, tanks]
    notes: tuple[str, ...]

    @classmethod
    def of(cls, network: Network, record: Record) -> RowInputs:
        observed = observed_course(network, record)
        course = observed
        if record.times is not None:
            demands, heads = given_series(network, record)
            course = guided_course(network, record.times, observed, demands, heads, idle_flows(network, record))
        course = with_file_state(network, course)
        measured = np.isfinite(observed.levels)
        notes = []
        unmeasured = [name for name, rows in zip(network.tank_names, measured.T, strict=True) if not rows.any()]
        if unmeasured:
            source = "the file's at time zero" if record.times is None else "taken from a run of the file through time"
            levels = agreeing(len(unmeasured), "level", "levels")
            are = agreeing(len(unmeasured), "it is", "they are")
            were = agreeing(len(unmeasured), "was", "were")
            notes.append(f"The {levels} of {named('tank', unmeasured)} {were} not measured, so {are} {source}.")
        refilled = keep_supplied(network, record, course)
        if refilled:
            notes.append(
                f"In {refilled:,} of the rows, the only tank of some customers was empty. It was taken to go on "
                "supplying them from its lowest level."
            )
        start_running_pumps(network, course)
        inputs = cls(network, record, course, measured, (*notes, *_on_contradictions(network, record)))
        inputs._let_metered_pumps_deliver()
        return inputs

    def _let_metered_pumps_deliver(self) -> None:
        """Where a full or empty tank would stop a pump whose meter runs, take the tank to be just off its limit."""
        network = self.network
        levels = self.course.levels
        eased = ease_off_limits(network, levels)
        runs = metered_statuses(network, self.record) == OPEN
        idle = idle_flows(network, self.record)
        links = [pump.link for pump in network.pumps]

        def stopped(conditions: Conditions, rows: Indices) -> Indices:
            flows = array_of(solve_conditions(network, conditions).flows)[:, links]
            return (runs[rows] & ~(flows > idle)).sum(axis=1)

        doubtful = np.flatnonzero((eased != levels).any(axis=1) & runs.any(axis=1))
        size = max(1, _SOLVED_VALUES // len(network.link_names))
        for first in range(0, len(doubtful), size):
            rows = doubtful[first : first + size]
            fewest = stopped(self.conditions(rows), rows)
            # Each tank is tried alone, since the others may really have shut, and then all together.
            tanks = len(network.tanks)
            for moved in (*np.eye(tanks, dtype=bool), np.ones(tanks, dtype=bool)):
                rows = rows[fewest > 0]
                fewest = fewest[fewest > 0]
                if not len(rows):
                    break
                trial = np.where(moved, eased[rows], levels[rows])
                found = stopped(replace(self.conditions(rows), tank_levels=torch.from_numpy(trial)), rows)
                better = found < fewest
                levels[rows[better]] = trial[better]
                fewest[better] = found[better]

    @property
    def unmeasured_tanks(self) -> NDArray[np.bool_]:
        """Return the tanks whose level no row has."""
        return self.measured_levels.sum(axis=0) == 0

    def conditions(self, rows: Rows = _ALL) -> Conditions:
        network = self.network
        course = self.course
        record = self.record.take(rows)
        statuses = np.tile(network.statuses.astype(float), (len(record), 1))
        statuses[:, course.links] = course.statuses[rows]
        speeds, settings = np.split(course.settings[rows].copy(), [len(network.pumps)], axis=1)
        return Conditions.of(
            network,
            demands=_demands(network, record),
            reservoir_heads=_reservoir_heads(network, record),
            tank_levels=course.levels[rows].copy(),
            statuses=statuses,
            pump_speeds=speeds,
            valve_settings=settings,
        )

    def free_demands(self, rows: Rows = _ALL) -> Floats:
        """Return the part [rows, junctions] of each demand that is only the file's guess."""
        record = self.record.take(rows)
        demands = self.network.demands_at(_times(record))
        if known := record.known.get("demands"):
            demands[:, known.columns] *= np.isnan(known.values)
        return demands


def _on_contradictions(network: Network, record: Record) -> list[str]:
    counts = stopped_yet_metered(network, record).sum(axis=0)
    return [
        f"The readings contradict each other in {counted(int(count), 'row')}: the meter of pump {name} runs, while the "
        "status or speed that was given has the pump off. Check both tags, and their clocks."
        for name, count in zip(network.pump_names, counts, strict=True)
        if count
    ]


def _times(record: Record) -> NDArray[np.int64]:
    return np.zeros(len(record), dtype=np.int64) if record.times is None else record.times


def _overlaid(values: Floats, known: Known | None) -> Floats:
    if known is not None:
        values[:, known.columns] = np.where(np.isnan(known.values), values[:, known.columns], known.values)
    return values


def _demands(network: Network, record: Record) -> Floats:
    demands = _overlaid(network.demands_at(_times(record)), record.known.get("demands"))
    if record.extra_demands is not None:
        demands[:, record.extra_demands.columns] += np.nan_to_num(record.extra_demands.values)
    return demands


def _reservoir_heads(network: Network, record: Record) -> Floats:
    return _overlaid(network.reservoir_heads_at(_times(record)), record.known.get("reservoir_heads"))


def given_series(network: Network, record: Record) -> tuple[dict[int, Floats], dict[int, Floats]]:
    """Return the demands by junction, and the heads by reservoir, that are not the file's own. Each is [rows]."""
    given = [each.columns for each in (record.known.get("demands"), record.extra_demands) if each is not None]
    demands = dict[int, Floats]()
    heads = dict[int, Floats]()
    if given:
        junctions = np.unique(np.concatenate(given))
        firsts = range(0, len(record), _BLOCK)
        blocks = [_demands(network, record.take(slice(first, first + _BLOCK)))[:, junctions] for first in firsts]
        demands = dict(zip(junctions.tolist(), np.concatenate(blocks).T, strict=True))
    if known := record.known.get("reservoir_heads"):
        heads = dict(zip(known.columns.tolist(), _reservoir_heads(network, record)[:, known.columns].T, strict=True))
    return demands, heads
