"""A record, averaged over periods of a few hours in which no pump or valve switches."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import torch

from pignn_lightning.hydraulics.conditions import Conditions, array_of
from pignn_lightning.hydraulics.solver import solve_conditions
from pignn_lightning.network.network import Network
from pignn_lightning.simulation.compiled import volume_at
from pignn_lightning.studies.leakage.gauges import Gauges
from pignn_lightning.studies.measurements.inputs import RowInputs
from pignn_lightning.studies.measurements.operation import observed_course
from pignn_lightning.studies.measurements.record import Floats, Indices, Record, Sensor
from pignn_lightning.studies.measurements.sensing import LEVEL_NOISE, modelled
from pignn_lightning.studies.measurements.tank_limits import surely_open_range

TOLERANCE = 1e-7  # of the solver
_REFILLED = 0.1  # m more; a gauge's noise alone does not lift an empty tank so far
_BLOCK_VALUES = 1_000_000  # rows times links, solved at once
_HOUR = 3600


@dataclass(frozen=True)
class Period:
    """The part of one interval in which the links' statuses stay the same. Times are in seconds."""

    interval: int  # it runs from just after (interval − 1) · length to interval · length
    first: int  # the time of its first row
    last: int
    known_at: int | None  # the first row that shows it to be over; None if the record ends before that
    normal: bool
    rows: int
    share: float  # of the interval
    inputs: dict[str, Floats]  # the means of those of `Conditions`, each [1, columns]
    free: Floats  # [junctions]: the part of the demand that is only the file's guess
    pressures: Floats  # [junctions], by the file
    readings: Floats  # [gauges], NaN where there is none
    noise: Floats  # [gauges]: the standard deviation of those means
    level_std: Floats  # [tanks]: the standard deviation of each level
    uncertain_links: Indices  # the links whose status was not measured and may not be the file's


class PeriodAverager:
    """Makes periods. None of them depends on a row after its `known_at`."""

    def __init__(
        self, network: Network, record: Record, gauges: Gauges, noise: Floats, normal_until: int, length: int
    ) -> None:
        """`noise` is that of one reading of each of the record's sensors."""
        assert record.times is not None
        self.network = network
        self.record = record
        self.gauges = gauges
        self.length = length
        self.times = record.times
        self.normal = record.times <= normal_until
        self.noise = noise[gauges.positions]
        self.inputs = _inputs(network, record, self.normal)
        self.lowest, self.highest = surely_open_range(network)
        levels = self.inputs.course.levels
        measured = self.inputs.measured_levels
        empty = measured & (levels < self.lowest)
        # What an empty tank's customers get is beyond the model, unless the tank is usually empty.
        refilled = levels > self.lowest + np.minimum(_REFILLED, (self.highest - self.lowest) / 4)
        self.dry = (_until(empty, refilled) & (empty[self.normal].mean(axis=0) < 0.5)).any(axis=1)
        self.links, self.uncertain = _uncertain_statuses(network, record, empty | (measured & (levels > self.highest)))
        self.unsolved = 0

    def periods(self) -> Iterator[Period]:
        course = self.inputs.course
        intervals = -(-self.times // self.length)
        hours = np.where(self.uncertain.any(axis=1), -(-self.times // _HOUR), 0)  # doubtful links are chosen hourly
        keys = np.column_stack([intervals, hours, self.normal, self.dry, course.statuses, self.uncertain])
        edges = np.concatenate([[0], 1 + np.flatnonzero(np.diff(keys, axis=0).any(axis=1)), [len(keys)]])
        blocks = edges[:-1] // max(_BLOCK_VALUES // len(self.network.link_names), 1)
        for block in np.split(np.arange(len(blocks)), 1 + np.flatnonzero(np.diff(blocks))):
            yield from self._block(edges[block[0] : block[-1] + 2], intervals)

    def _block(self, edges: Indices, intervals: Indices) -> Iterator[Period]:
        """A mean reading is the file's at the mean inputs, plus the mean of what the rows read beyond the file's.

        So neither a gap nor the curvature of the head-loss law biases it.
        """
        rows = slice(edges[0], edges[-1])
        firsts = edges[:-1] - edges[0]
        counts = np.diff(edges)

        def means(values: Floats) -> Floats:
            return values if len(values) == 1 else np.add.reduceat(values, firsts) / counts[:, None]

        inputs = {name: array_of(values) for name, values in self.inputs.conditions(rows).items()}
        inputs["tank_levels"] = inputs["tank_levels"].clip(self.lowest, self.highest)
        averaged = {name: means(values) for name, values in inputs.items()}
        by_row, _ = self._file(inputs)
        by_period, pressures = self._file(averaged)
        free = means(self.inputs.free_demands(rows))
        for number, (first, end) in enumerate(pairwise(edges.tolist())):
            own = slice(first, end)
            if self.dry[first]:
                continue
            if np.isnan(by_period[number]).any():
                self.unsolved += end - first
                continue
            excess, noise = self._excess(own, by_row[first - edges[0] : end - edges[0]])
            if np.isnan(excess).all():
                continue
            last = int(self.times[end - 1])
            interval = int(intervals[first])
            following = int(self.times[end]) if end < len(self.times) else None
            step = (last - self.times[first]) / (end - first - 1) if end - first > 1 else self._step_before(first)
            unread = 1 - self.inputs.measured_levels[own].mean(axis=0)
            yield Period(
                interval=interval,
                first=int(self.times[first]),
                last=last,
                known_at=last if last == interval * self.length else following,
                normal=bool(self.normal[first]),
                rows=end - first,
                share=min(float(step) * (end - first) / self.length, 1.0),
                inputs={name: values[None, min(number, len(values) - 1)] for name, values in averaged.items()},
                free=free[number],
                pressures=pressures[number],
                readings=by_period[number] + excess,
                noise=noise,
                level_std=LEVEL_NOISE / np.sqrt(end - first) + unread * (self.highest - self.lowest) / 2,
                uncertain_links=self.links[self.uncertain[first]],
            )

    def _step_before(self, row: int) -> int:
        return int(self.times[row] - self.times[row - 1]) if row else self.length

    def _file(self, inputs: dict[str, Floats]) -> tuple[Floats, Floats]:
        """The gauges' readings by the file, with NaN where it has no solution, and the junctions' pressures."""
        state = solve_conditions(self.network, conditions_of(inputs), TOLERANCE)
        readings = modelled(self.gauges.probes, state) @ self.gauges.sums.T
        readings[~array_of(state.converged)] = np.nan
        return readings, array_of(state.pressures)[:, : self.network.junction_count].astype(np.float32)

    def _excess(self, rows: slice, by_file: Floats) -> tuple[Floats, Floats]:
        """The mean of each gauge's readings less the file's, and its standard deviation."""
        sensors = len(self.gauges.positions)
        excess = np.full(len(self.gauges), np.nan)
        noise = np.ones(len(self.gauges))
        differences = self.record.readings[rows, self.gauges.positions] - by_file[:, :sensors]
        counts = np.isfinite(differences).sum(axis=0)
        np.divide(np.nansum(differences, axis=0), counts, out=excess[:sensors], where=counts > 0)
        noise[:sensors] = self.noise / np.sqrt(counts.clip(min=1))
        for gauge, number in enumerate(self.gauges.tanks, start=sensors):
            if len(read := np.flatnonzero(self.inputs.measured_levels[rows, number])) < 2:
                continue
            tank = self.network.tanks[number]
            span = slice(read[0], read[-1] + 1)
            times = self.times[rows][span]
            levels = self.inputs.course.levels[rows, number][span]
            if levels.max() > self.highest[number]:  # it may overflow
                continue
            before, after = (volume_at(self.network, tank, level) for level in levels[[0, -1]])
            inflows = by_file[span, gauge]
            expected = np.diff(times) @ (inflows[1:] + inflows[:-1]) / 2
            volume_std = volume_at(self.network, tank, levels[0] + LEVEL_NOISE) - before
            excess[gauge], noise[gauge] = np.array([after - before - expected, volume_std]) / np.ptp(times)
        return excess, noise


def conditions_of(inputs: dict[str, Floats]) -> Conditions:
    return Conditions(**{name: torch.from_numpy(values) for name, values in inputs.items()})


def _until(begins: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """[rows, columns]: true from each row that `begins` marks until the next one that `ends` does."""
    rows = 1 + np.arange(len(begins))[:, None]
    return np.maximum.accumulate(rows * begins) > np.maximum.accumulate(rows * ends)


def _inputs(network: Network, record: Record, normal: np.ndarray) -> RowInputs:
    """If every switch was measured, a tank that was not is taken to be half full, which saves a run through time."""
    observed = observed_course(network, record)
    unread = np.isnan(observed.levels).all(axis=0)
    switches = observed.statuses[normal][:, np.isin(observed.links, network.operation.links)]
    if not unread.any() or np.isnan(switches).all(axis=0).any():
        return RowInputs.of(network, record)
    gauges = [Sensor.at(network, "level", network.tank_names[number]) for number in np.flatnonzero(unread)]
    halves = np.tile(np.mean(surely_open_range(network), axis=0)[unread], (len(record), 1))
    record = replace(record, sensors=(*record.sensors, *gauges), readings=np.hstack([record.readings, halves]))
    return replace(RowInputs.of(network, record), measured_levels=np.isfinite(observed.levels))


def _uncertain_statuses(network: Network, record: Record, at_limit: np.ndarray) -> tuple[Indices, np.ndarray]:
    """Some links, and [rows, links]: whether the status is in doubt.

    It is for a pump or a controlled link that nothing measures, and for the links of a tank that is at a limit.
    """
    observed = observed_course(network, record)
    uncertain = dict[int, np.ndarray]()
    switched = {*network.operation.links, *(pump.link for pump in network.pumps)}
    for link, statuses in zip(observed.links.tolist(), observed.statuses.T, strict=True):
        if link in switched:
            uncertain[link] = np.isnan(statuses)
    for tank, rows in zip(network.tanks, at_limit.T, strict=True):
        for link in np.flatnonzero((network.starts == tank.node) | (network.ends == tank.node)).tolist():
            uncertain[link] = uncertain.get(link, False) | rows
    return np.array(list(uncertain), dtype=np.int64), np.array(list(uncertain.values()), bool).reshape(
        -1, len(record)
    ).T
