"""The fitted values: as changes to the file, and as a table with their intervals."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pignn_lightning.formats.inp.changes import Changes, throttling
from pignn_lightning.network.units import HOUR
from pignn_lightning.studies.calibration.gauss_newton import GaussNewtonStep
from pignn_lightning.studies.calibration.groups import Partition
from pignn_lightning.studies.calibration.means import SETS, Means
from pignn_lightning.studies.calibration.problem import CalibrationProblem, Iterate
from pignn_lightning.studies.calibration.settings import PRIOR, REPORTING
from pignn_lightning.studies.calibration.typical_day import (
    rounded,
    unused_names,
    with_typical_demands,
    with_typical_heads,
    with_typical_operation,
)
from pignn_lightning.studies.measurements.record import Floats

COLUMNS = ["parameter", "element", "group", "file", "value", "low", "high", "determined", "at_limit"]
_AT_ONCE = 1000  # One triangular solve finds at most this many variances.
#: For each kind of value, and of mean, these families of terms tell one element from its fellows.
_OWN = {"pattern": ("hour", "pattern"), "group roughness": ("group", "roughness"), "zone demand": ("zone", "demand")}


def _values(problem: CalibrationProblem, fit: Iterate) -> dict[str, Floats]:
    """Return the values, rounded as for a file.

    One that no fitted term moves is the file's, if the limits allow that.
    """
    prior = problem.prior
    values = {}
    moved = abs(prior.sums) @ fit.spreads > 0
    for kind, found in prior.values(fit.terms).items():
        bounds = prior.ranges[kind]
        values[kind] = np.where(moved[prior.places[kind]], rounded(found), bounds.file).clip(bounds.low, bounds.high)
    return values


def boundary_shifts(problem: CalibrationProblem, fit: Iterate) -> Floats:
    """Return, as [boundaries], the constants that the fit adds to heads and set points, in m."""
    return problem.rows.boundaries.shifts(_values(problem, fit))


def changes_of(problem: CalibrationProblem, fit: Iterate) -> Changes:
    """Return all that the file gets: the fitted values, and a typical day of the known inputs."""
    rows = problem.rows
    network = rows.network
    values = _values(problem, fit)

    def changed(names: list[str], new: Floats, old: Floats | float) -> dict[str, float]:
        return {names[each]: float(new[each]) for each in np.flatnonzero(new != old)}

    losses = {link: float(values["loss"][link]) for link in sorted(fit.throttled)}
    losses |= {link: float(problem.prior.ranges["loss"].low[link]) for link in sorted(fit.opened)}
    emitters = np.append(values["emitter"], 1.0)[rows.emitter_zones.of]
    patterns, demand_patterns = _patterns(problem, values["pattern"])
    changes = replace(
        throttling(network, losses | dict.fromkeys(sorted(fit.closed), math.inf)),
        roughness=changed(network.link_names, values["roughness"], network.roughness),
        tank_levels=changed(network.tank_names, _first_levels(problem, values["level"]), network.tank_levels),
        demand_factors=changed(network.junction_names, values["demand"], 1.0),
        patterns=patterns,
        demand_patterns=demand_patterns,
        emitter_factors=changed(network.junction_names, emitters, 1.0),
    )
    schedules = rows.boundaries.schedules(values)
    changes = with_typical_heads(changes, rows, schedules)
    changes = with_typical_operation(changes, rows, schedules)
    return with_typical_demands(changes, rows)


def _first_levels(problem: CalibrationProblem, fitted: Floats) -> Floats:
    """Return the levels at time zero, from those of the first row.

    Readings that start over an hour later change none.
    """
    inputs = problem.rows.inputs
    bounds = problem.level_range
    times = inputs.record.times
    levels = bounds.file
    if times is not None and abs(times[0]) <= HOUR:
        shifted = bounds.file + (fitted - problem.prior.ranges["level"].file)
        found = np.where(inputs.measured_levels[0], fitted, shifted)
        levels = np.where(np.abs(found - levels) > PRIOR.level_change_in_spreads * PRIOR.level, found, levels)
    return levels.clip(bounds.low, bounds.high)


def _patterns(
    problem: CalibrationProblem, factors: Floats
) -> tuple[dict[str, tuple[float, ...]], dict[str, dict[str | None, str]]]:
    """Multiply each pattern of a zone's customers by the zone's hourly factors, and say who uses each product."""
    rows = problem.rows
    patterns = dict[str, tuple[float, ...]]()
    users = dict[str, dict[str | None, str]]()
    network = rows.network
    free = problem.prior.ranges["demand"].free
    daily = np.repeat(factors.reshape(-1, rows.periods.count), rows.periods.steps, axis=1)
    names = dict[tuple[int, str | None], str]()
    unused = unused_names(network, "fitted")
    for demand in network.categories:
        zone = rows.zones.of[demand.junction]
        if not (demand.base and free[demand.junction]) or (daily[zone] == 1).all():
            continue
        if (zone, demand.pattern) not in names:
            own = np.array((1.0,) if demand.pattern is None else network.patterns[demand.pattern])
            length = math.lcm(len(own), daily.shape[1])
            name = next(unused)
            product = np.resize(own, length) * np.resize(daily[zone], length)
            names[zone, demand.pattern] = name
            patterns[name] = rounded(product)
        users.setdefault(network.node_names[demand.junction], {})[demand.pattern] = names[zone, demand.pattern]
    return patterns, users


def parameter_table(problem: CalibrationProblem, step: GaussNewtonStep, changes: Changes) -> pd.DataFrame:
    """Return a row for each value that was fitted or that a limit changed, and for the mean of each group and zone."""
    rows = problem.rows
    prior = problem.prior
    fit = step.fit
    network = rows.network
    zones = rows.zones
    values = _values(problem, fit)
    coordinates = prior.coordinates(fit.terms)
    clock = rows.periods.clock_times(network)
    boundaries = rows.boundaries.names
    in_file = np.split(rows.boundaries.in_file, [len(network.reservoirs)])
    labels = {
        "roughness": (network.link_names, _set_names(problem.groups)),
        "demand": (network.junction_names, _set_names(zones)),
        "pattern": ([zone for zone in zones.names for _ in clock], clock * len(zones.names)),
        "offset": ([sensor.name for sensor in rows.record.sensors], None),
        "loss": (network.link_names, None),
        "level": (network.tank_names, None),
        "head": (network.reservoir_names, None),
        "setting": (boundaries[len(network.reservoirs) :], None),
        "schedule": ([name for name in boundaries for _ in clock], clock * len(boundaries)),
        "emitter": (rows.emitter_zones.names, None),
    }
    deviations = np.sqrt(_variances(step, prior.sums))
    lows, highs = (prior.values_at(coordinates + side * REPORTING.interval * deviations) for side in (-1, 1))
    parts = [_set_table(problem, step, name, each(problem, values)) for name, each in SETS.items()]
    for kind, (elements, sets) in labels.items():
        place = prior.places[kind]
        bounds = prior.ranges[kind]
        value = values[kind]
        fitted = deviations[place] > 0
        file = bounds.file
        shift = np.zeros(len(value))
        if kind == "loss":
            value[list(fit.closed)] = np.inf
            value[list(fit.opened)] = bounds.low[list(fit.opened)]
        elif kind in ("head", "setting"):
            file = in_file[kind == "setting"]
        elif kind == "level":
            file = problem.level_range.file
            shift = np.array([changes.tank_levels.get(*each) for each in zip(elements, file, strict=True)]) - value
            fitted = fitted & (value + shift != file)
            value = np.where(shift == 0, value, (value + shift).round(12))
        own = _own_variances(problem, fit, kind, prior.sums[place])
        table = {
            "parameter": kind,
            "element": elements,
            "group": sets or "",
            "file": file,
            "value": value,
            "low": np.where(fitted, np.minimum(lows[place] + shift, value), np.nan),
            "high": np.where(fitted, np.maximum(highs[place] + shift, value), np.nan),
            "determined": np.where(fitted, deviations[place] ** 2 < own * REPORTING.determined, bounds.free),
            "at_limit": fitted & (_near(value, bounds.low) | _near(value, bounds.high)),
        }
        parts.append(pd.DataFrame(table)[fitted | ~np.isclose(value, file, rtol=1e-9, atol=0)])
    found = [part for part in parts if len(part)]
    return pd.concat(found, ignore_index=True) if found else pd.DataFrame(columns=COLUMNS)


def _near(values: Floats, bounds: Floats) -> Any:
    return np.isclose(values, bounds, rtol=REPORTING.near_bound, atol=0)


def _set_names(sets: Partition) -> list[str]:
    return [sets.names[number] if number >= 0 else "" for number in sets.of]


def _set_table(problem: CalibrationProblem, step: GaussNewtonStep, name: str, means: Means) -> pd.DataFrame:
    prior = problem.prior
    sums = (means.slopes @ sparse.diags_array(prior.slopes(step.fit.terms)) @ prior.sums).tocsr()
    variances = _variances(step, sums)
    widths = np.exp(REPORTING.interval * np.sqrt(variances))
    table = {
        "parameter": name,
        "element": means.names,
        "group": "",
        "file": means.file,
        "value": means.value,
        "low": np.maximum(means.value / widths, means.least),
        "high": np.minimum(means.value * widths, means.most),
        "determined": variances < _own_variances(problem, step.fit, name, sums) * REPORTING.determined,
        "at_limit": _near(means.value, means.least) | _near(means.value, means.most),
    }
    return pd.DataFrame(table)[variances > 0]


def _variances(step: GaussNewtonStep, sums: sparse.csr_array) -> Floats:
    """Return the posterior variance of each sum of terms."""
    weights = (sums[:, step.fitted] @ sparse.diags_array(step.fit.spreads[step.fitted])).tocsr()
    variances = np.zeros(sums.shape[0])
    used = np.flatnonzero(np.diff(weights.indptr))
    for first in range(0, len(used), _AT_ONCE):
        chosen = used[first : first + _AT_ONCE]
        variances[chosen] = step.gaussian.variances(weights[chosen].toarray().T)
    return variances


def _own_variances(problem: CalibrationProblem, fit: Iterate, kind: str, sums: sparse.csr_array) -> Floats:
    """Return the prior variance of the part of each sum that it does not share with others of its kind."""
    variances = np.zeros(len(fit.spreads))
    for name, family in problem.prior.families.items():
        if family.probability or name in _OWN.get(kind, (kind,)):
            variances[family.terms] = fit.spreads[family.terms] ** 2
    return sums.power(2) @ variances
