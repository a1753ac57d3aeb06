"""What a network gives at the sensors, after the states that a record only implies have been filled in."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pignn_lightning.hydraulics.conditions import Conditions, array_of
from pignn_lightning.hydraulics.solver import solve_conditions
from pignn_lightning.network.elements import CLOSED
from pignn_lightning.network.network import Network
from pignn_lightning.studies.calibration.settings import TANKS
from pignn_lightning.studies.calibration.switches import level_controls, triggered_links
from pignn_lightning.studies.measurements.inputs import RowInputs
from pignn_lightning.studies.measurements.operation import observed_course
from pignn_lightning.studies.measurements.record import Floats, Indices, Known, Record
from pignn_lightning.studies.measurements.sensing import modelled, noise_of
from pignn_lightning.studies.measurements.tank_limits import surely_open_range

_AT_ONCE = 500_000  # One solve takes at most this many rows times links.


def scored_inputs(network: Network, record: Record) -> RowInputs:
    """Return the inputs of each row, with the states that the record implies."""
    return at_limits(RowInputs.of(network, with_companions(network, record)))


def scored_readings(network: Network, record: Record) -> Floats:
    """Return, as [rows, sensors], what the network gives under the record's inputs, with NaN in a row that is not
    solved.
    """
    return readings_under(scored_inputs(network, record))


def readings_alone(network: Network, record: Record) -> Floats:
    """Return the readings [rows, sensors] of a run of the network by itself, at the times of the record.

    Hydrant tests are still drawn, since they are what was tested. A run gives no tank a level before time zero.
    """
    assert record.times is not None
    found = scored_readings(network, replace(record, readings=np.full_like(record.readings, np.nan), known={}))
    found[(record.times < 0) & bool(network.tanks)] = np.nan
    return found


def is_steered(network: Network, record: Record) -> bool:
    """Tell whether a run under the record's inputs can differ from a run of the network alone.

    Samples have no run, and their inputs are what defines them.
    """
    observed = observed_course(network, record)
    is_observed = any(np.isfinite(each).any() for each in (observed.levels, observed.statuses, observed.settings))
    return record.times is not None and (bool(record.known) or is_observed)


def row_parts(inputs: RowInputs, rows: Indices | None = None) -> Iterator[Indices]:
    """Return the rows, a few at a time."""
    rows = np.arange(len(inputs.record)) if rows is None else rows
    size = max(_AT_ONCE // len(inputs.network.link_names), 1)
    return (rows[first : first + size] for first in range(0, len(rows), size))


def solved_readings(inputs: RowInputs, conditions: Conditions) -> Floats:
    state = solve_conditions(inputs.network, conditions)
    return np.where(array_of(state.converged)[:, None], modelled(inputs.record.sensors, state), np.nan)


def readings_under(inputs: RowInputs, rows: Indices | None = None) -> Floats:
    return np.concatenate([solved_readings(inputs, inputs.conditions(part)) for part in row_parts(inputs, rows)])


def at_limits(given: RowInputs) -> RowInputs:
    """Return the inputs with each gauge that reads near a limit moved to that limit, or just off it.

    A tank that is full or empty shuts its links, which moves pressures by metres, but its gauge may read a little
    short of that. Where it matters, a level that stands still near a limit is taken to be at it, unless the other
    sensors plainly say otherwise.
    """
    network = given.network
    record = given.record
    tanks = {tank.node: number for number, tank in enumerate(network.tanks)}
    ambiguous = []
    is_gauge = np.array([each.reads_head and each.index in tanks for each in record.sensors])
    for column in np.flatnonzero(is_gauge).tolist():
        sensor = record.sensors[column]
        tank = network.tanks[tanks[sensor.index]]
        bottom = network.elevations[sensor.index] - sensor.datum
        least, most = (each[tanks[sensor.index]] for each in surely_open_range(network))
        levels = record.readings[:, column] - bottom
        both = np.stack([levels, _without_noise(record, levels)])
        for side in (1, -1):  # The top comes first, and then the bottom.
            limit = tank.maximum if side > 0 else tank.minimum
            is_near = both > most if side > 0 else both < least
            rows = np.flatnonzero(is_near.any(axis=0) & np.isfinite(levels))
            if len(rows):
                ambiguous.append((column, tanks[sensor.index], rows, side, limit, bottom))
    if not ambiguous:
        return given
    inputs = replace(given, course=given.course._replace(levels=given.course.levels.copy()))
    readings = record.readings.copy()
    noise = noise_of(record)
    for column, number, rows, side, limit, bottom in ambiguous:
        room = side * (limit + bottom - readings[rows, column])
        off = limit - side * room.clip(min=TANKS.off_limit)
        states = []
        for levels in (limit, off):
            inputs.course.levels[rows, number] = levels
            states.append(readings_under(inputs, rows)[:, ~is_gauge] / noise[~is_gauge])
        affected = np.abs(states[0] - states[1]) > TANKS.least_effect
        others = np.where(affected, record.readings[rows][:, ~is_gauge] / noise[~is_gauge], np.nan)
        at, apart = (np.nansum(np.log1p(np.abs(others - each)), axis=1) for each in states)
        preference = (apart - at) / np.isfinite(others).sum(axis=1).clip(min=1)
        preference += TANKS.overruling * np.where((room <= 0) | _is_still(record, column, noise[column])[rows], 1, -1)
        is_harmless = (preference > 0) & (room < TANKS.harmless_move * noise[column])
        matters = affected.any(axis=1) | is_harmless
        levels = np.where(matters, np.where(preference > 0, limit, off), limit - side * room.clip(min=0))
        inputs.course.levels[rows, number] = levels
        readings[rows[matters], column] = bottom + levels[matters]
    return RowInputs.of(network, replace(record, readings=readings))


def _without_noise(record: Record, levels: Floats) -> Floats:
    """Return a gauge's running median, so that noise does not carry single readings out of the margin."""
    if record.times is None:
        return levels
    series = pd.Series(levels, pd.to_timedelta(record.times, unit="s"))
    return series.rolling(pd.Timedelta(seconds=TANKS.median_window), center=True).median().to_numpy()


def _is_still(record: Record, column: int, noise: float) -> NDArray[np.bool_]:
    """Mark the rows at which a gauge reads the same, within its noise, for some time before or for some time after."""
    values = record.readings[:, column]
    if record.times is None:
        return np.zeros(len(values), dtype=bool)
    read = record.times[np.isfinite(values)], values[np.isfinite(values)]
    shifts = np.outer([-1.0, 1.0], TANKS.still_lags)
    nearby = np.interp(record.times + shifts[..., None], *read, left=np.inf, right=np.inf)
    return np.abs(nearby - values).max(axis=1).min(axis=0) < TANKS.still * noise


def with_companions(network: Network, record: Record) -> Record:
    """Return the record with the states of the links that follow a measured one.

    A link that the same levels switch as one whose state is measured, such as a pump's bypass, follows that one.
    """
    observed = observed_course(network, record)
    triggered = triggered_links(network)
    states = dict(zip(observed.links.tolist(), observed.statuses.T, strict=True))
    closes = {each.action.link: each.trigger for each in level_controls(network) if each.action.status == CLOSED}
    measured = {triggered[link][0]: link for link in triggered if link in closes and np.isfinite(states[link]).any()}
    given = record.known.get("statuses", Known(np.zeros(0, np.int64), np.zeros((len(record), 0))))
    columns = dict(zip(given.columns.tolist(), given.values.T, strict=True))
    for link, (triggers, opening) in triggered.items():
        if link in closes and triggers in measured and np.isnan(states[link]).all():
            leader = measured[triggers]
            is_closed = (states[leader] == CLOSED) == (closes[leader] == closes[link])
            columns[link] = np.where(np.isnan(states[leader]), np.nan, np.where(is_closed, CLOSED, opening.status))
    if not columns:
        return record
    statuses = Known(np.array(list(columns)), np.column_stack(list(columns.values())))
    return replace(record, known={**record.known, "statuses": statuses})
