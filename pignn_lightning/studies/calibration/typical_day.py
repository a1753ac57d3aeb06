"""Turning known inputs and fitted schedules into a typical day, which an .inp file can hold.

Sources' heads and demands become patterns. Set points, valve settings, pump speeds and statuses become controls by the
clock. A typical value is the median over the days at that time of day, so that one odd day does not count; for a demand
it is the mean, which keeps the volume.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import count

import numpy as np
import pandas as pd

from pignn_lightning.formats.inp.changes import Changes, Schedule
from pignn_lightning.network.elements import ACTIVE, CLOSED, OPEN
from pignn_lightning.network.network import Network
from pignn_lightning.network.operation import Action
from pignn_lightning.network.pump_speeds import speeds_when_opened
from pignn_lightning.network.units import DAY
from pignn_lightning.studies.calibration.boundaries import fixed_by_controls
from pignn_lightning.studies.calibration.forward_model import ForwardModel
from pignn_lightning.studies.calibration.settings import TYPICAL
from pignn_lightning.studies.measurements.record import Floats, Indices, Known, Record


def rounded(values: Floats) -> tuple[float, ...]:
    """Round to the digits that the file gets."""
    return tuple(float(f"{each:.{TYPICAL.digits}g}") for each in values)


def unused_names(network: Network, stem: str) -> Iterator[str]:
    """Yield IDs for new patterns."""
    taken = {name.upper() for name in network.patterns}
    return (f"{stem}{number}" for number in count(1) if f"{stem}{number}".upper() not in taken)


def with_shifts(rows: ForwardModel, shifts: Floats, record: Record) -> Record:
    """Return the record with the constants `shifts` [boundaries] added to the heads and set points that it gives."""
    boundaries = rows.boundaries
    by_valves = np.zeros(len(rows.network.valves))
    by_valves[boundaries.valves] = shifts[boundaries.reservoirs :]
    known = dict(record.known)
    for name, added in (("reservoir_heads", shifts), ("valve_settings", by_valves)):
        if name in known:
            known[name] = Known(known[name].columns, known[name].values + added[known[name].columns])
    return replace(record, known=known)


def with_typical_heads(changes: Changes, rows: ForwardModel, schedules: Floats) -> Changes:
    """Add the sources' heads. `schedules` [boundaries, periods] are what the fit adds to them."""
    network = rows.network
    given = _given(rows.record, "reservoir_heads")
    names = unused_names(network, "head")
    reservoirs = dict[str, tuple[float, str | None]]()
    patterns = dict(changes.patterns)
    for number, reservoir in enumerate(network.reservoirs):
        if number in given:
            heads = _filled(_by_pattern_step(rows, given[number][:, None], "median")[:, 0])
        elif schedules[number].any():
            heads = reservoir.head * np.array(network.patterns[reservoir.pattern] if reservoir.pattern else [1.0])
        else:
            continue
        added = np.repeat(schedules[number], rows.periods.steps)
        length = math.lcm(len(heads), len(added))
        heads = np.resize(heads, length) + np.resize(added, length)
        (mean,) = rounded(np.array([heads.mean()]))
        if np.ptp(heads) == 0:
            reservoirs[network.reservoir_names[number]] = (mean, None)
            continue
        name = next(names)
        base = mean if abs(mean) > TYPICAL.least_base_head else 1.0  # A pattern cannot scale a head of zero.
        reservoirs[network.reservoir_names[number]] = (base, name)
        patterns[name] = rounded(heads / base)
    return replace(changes, reservoirs=reservoirs, patterns=patterns)


def with_typical_demands(changes: Changes, rows: ForwardModel) -> Changes:
    """Add the known demands. Junctions whose days have the same shape share a pattern."""
    network = rows.network
    given = _given(rows.record, "demands")
    if not given or rows.record.times is None or not network.demand_multiplier:
        return changes
    junctions = list(given)
    days = _by_pattern_step(rows, np.column_stack(list(given.values())), "mean")
    times = np.arange(len(days)) * network.times.pattern_step - network.times.pattern_start
    days = np.where(np.isnan(days), changes.applied_to(network).demands_at(times)[:, junctions], days)
    names = unused_names(network, "demand")
    shapes = dict[tuple[float, ...], str]()
    demands = dict[str, tuple[float, str | None]]()
    in_file = abs(network.base_demands[1]).sum(axis=1)
    for junction, day in zip(junctions, days.T, strict=True):
        size = np.abs(day).mean() * (-1 if day.sum() < 0 else 1)
        if size:
            shape = tuple((day / size).round(TYPICAL.shape_decimals).tolist())
            if shape not in shapes:
                shapes[shape] = next(names)
            (base,) = rounded(np.array([size / network.demand_multiplier]))
            demands[network.node_names[junction]] = (base, shapes[shape])
        elif in_file[junction]:
            demands[network.node_names[junction]] = (0.0, None)
    return replace(changes, demands=demands, patterns={**changes.patterns, **{n: s for s, n in shapes.items()}})


def with_typical_operation(changes: Changes, rows: ForwardModel, schedules: Floats) -> Changes:
    """Add the set points that were fitted, and the settings, speeds and statuses that the record gives.

    A link that the file's own controls or rules operate keeps those, with any fitted shift in their set points.
    """
    network = rows.network
    record = rows.record
    boundaries = rows.boundaries
    links = [network.valves[column].link for column in boundaries.valves]
    added = dict(zip(links, schedules[boundaries.reservoirs :], strict=True))
    settings = {network.valves[column].link: each for column, each in _given(record, "valve_settings").items()}
    settings |= {network.pumps[column].link: each for column, each in _given(record, "pump_speeds").items()}
    statuses = _given(record, "statuses")
    moved = {link for link in links if added[link].any()}
    found = dict[str, Schedule]()
    for link in sorted({*moved, *settings, *statuses} - fixed_by_controls(network)):
        is_given = link in settings or link in statuses
        if is_given and record.times is None:  # samples are cases of their own, with no typical one
            continue
        clock = _clock_times(rows, link, is_given)
        actions = _as_in_file(network, link, clock)
        if link in settings:
            values = _by_clock(rows, settings[link], clock)
            if link in added and values.std() < TYPICAL.steady_head:
                values[:] = values.mean()
            actions = [network.setting_action(link, value) for value in values.tolist()]
        if link in added:
            periods = (clock - network.times.clock_start + network.times.pattern_start) % DAY * len(added[link]) // DAY
            shifts = added[link] if link in settings else added[link] + _first_day_differences(rows, link)
            pairs = zip(actions, shifts[periods].tolist(), strict=True)
            actions = [replace(action, setting=action.setting + shift) for action, shift in pairs]
        if link in statuses:
            usual = _by_clock(rows, statuses[link], clock).round().astype(int).tolist()
            actions = [_with_status(network, each, status) for each, status in zip(actions, usual, strict=True)]
        schedule = _thinned(network, clock, actions)
        if schedule != _thinned(network, clock, _as_in_file(network, link, clock)):
            found[network.link_names[link]] = schedule
    kept = np.flatnonzero(boundaries.controlled & schedules.any(axis=1))
    shifted = dict(zip([boundaries.names[each] for each in kept], rounded(schedules[kept, 0]), strict=True))
    return replace(changes, schedules=found, setting_shifts=shifted)


def _given(record: Record, name: str) -> dict[int, Floats]:
    """Return the known values of each column that has any."""
    known = record.known.get(name)
    if known is None or (record.times is None and name == "reservoir_heads"):
        return {}
    pairs = zip(known.columns.tolist(), known.values.T, strict=True)
    return {column: values for column, values in pairs if np.isfinite(values).any()}


def _by_pattern_step(rows: ForwardModel, values: Floats, average: str) -> Floats:
    """Return the average of `values` over the days, as [the pattern steps of a day, columns].

    A row's values hold until the next row, but not through a gap.
    """
    times = rows.network.times
    assert rows.record.times is not None
    step = times.pattern_step if rows.periods.count > 1 else DAY
    return _by_slot(rows.record.times + times.pattern_start, values, step, average)


def _by_slot(times: Indices, values: Floats, step: int, average: str) -> Floats:
    """Return, as [slots of `step` seconds in a day, columns], the average over the days, and NaN
    where there is none.
    """
    slots = np.arange(DAY // step)
    found = pd.DataFrame(values).groupby(times % DAY // step).agg(average).reindex(slots)
    held = math.ceil(np.median(np.diff(times)) / step) - 1 if len(times) > 1 else 0
    return np.array(pd.concat([found, found]).ffill(limit=held)[len(slots) :] if held else found, dtype=float)


def _filled(day: Floats) -> Floats:
    """Interpolate the times of day that have no value, around midnight too."""
    known = np.flatnonzero(np.isfinite(day))
    return np.interp(np.arange(len(day)), known, day[known], period=len(day))


def _by_clock(rows: ForwardModel, values: Floats, clock: Indices) -> Floats:
    assert rows.record.times is not None
    times = rows.record.times + rows.network.times.clock_start
    day = pd.Series(_by_slot(times, values[:, None], TYPICAL.control_step, "median")[:, 0])
    return pd.concat([day, day]).ffill().to_numpy(copy=True)[len(day) + clock // TYPICAL.control_step]


def _clock_times(rows: ForwardModel, link: int, is_given: bool) -> Indices:
    """Return the seconds after midnight at which the link may change."""
    times = rows.network.times
    if is_given:
        return np.arange(0, DAY, TYPICAL.control_step)
    periods = np.arange(0, DAY, DAY // rows.periods.count) - times.pattern_start + times.clock_start
    own = [int(control.value) for control in rows.network.operation.controls if control.action.link == link]
    return np.unique([*periods % DAY, *own])


def _as_in_file(network: Network, link: int, clock: Indices) -> list[Action]:
    """Return the link's state at each of those times, under the file's controls by the clock."""
    controls = sorted((c for c in network.operation.controls if c.action.link == link), key=lambda each: each.value)
    if not controls:
        return [network.state_of(link)] * len(clock)
    latest = np.searchsorted([control.value for control in controls], clock, side="right") - 1
    return [controls[number].action for number in latest]


def _first_day_differences(rows: ForwardModel, link: int) -> Floats:
    """Return by how much a valve's settings in the fitted rows exceed those of its controls, in each period.

    They differ where a run starts with the valve's own setting, and a schedule is fitted on top of that.
    """
    network = rows.network
    if rows.record.times is None or link not in network.operation.links:
        return np.zeros(rows.periods.count)
    by_controls = _as_in_file(network, link, (rows.record.times + network.times.clock_start) % DAY)
    differences = rows.inputs.course.settings[:, network.adjustable_links.index(link)] - [
        a.setting for a in by_controls
    ]
    counts = np.bincount(rows.periods.of_row, minlength=rows.periods.count)
    return np.bincount(rows.periods.of_row, differences, rows.periods.count) / counts.clip(min=1)


def _with_status(network: Network, action: Action, status: int) -> Action:
    if status == CLOSED or (status == OPEN and not network.is_pump[action.link]):
        return Action(action.link, status)
    if network.is_pump[action.link]:
        return Action(action.link, OPEN, float(speeds_when_opened(action.setting or 0.0)))
    return replace(action, status=ACTIVE)


def _thinned(network: Network, clock: Indices, actions: list[Action]) -> Schedule:
    """Drop the actions that hardly change the one before. A link that is shut or wide open has no setting."""
    link = actions[0].link
    kind = next((valve.kind for valve in network.valves if valve.link == link), "")
    kept = list[tuple[int, Action]]()
    for time, action in zip(clock.tolist(), actions, strict=True):
        has_setting = action.status == ACTIVE or (action.status == OPEN and network.is_pump[link])
        setting = rounded(np.array([action.setting]))[0] if has_setting else None
        if kept and kept[-1][1].status == action.status:
            former = kept[-1][1].setting or 0.0
            least = TYPICAL.head_step if kind in ("PRV", "PSV", "PBV") else TYPICAL.relative_step * former
            if abs((setting or 0.0) - former) <= least:
                continue
        kept.append((time, Action(link, action.status, setting)))
    return tuple(kept)
