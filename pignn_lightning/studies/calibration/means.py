"""One figure for each set of values: a group's mean roughness, and the factor on a zone's whole demand."""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pignn_lightning.studies.calibration.forward_model import ForwardModel
from pignn_lightning.studies.calibration.groups import Partition
from pignn_lightning.studies.calibration.problem import CalibrationProblem
from pignn_lightning.studies.calibration.settings import TINY
from pignn_lightning.studies.measurements.record import Floats

Values = Mapping[str, Floats]  # by kind


class Means(NamedTuple):
    """The means of one kind of set, with an entry for each set."""

    names: list[str]
    file: Floats
    value: Floats
    least: Floats  # This and `most` are the means that the limits allow.
    most: Floats
    slopes: sparse.csr_array  # [sets, values]: the derivatives of the logarithm of `value`


def _of_groups(problem: CalibrationProblem, values: Values) -> Means:
    """Return the geometric mean of each group's roughness."""
    shares = _shares(problem.groups, np.ones(len(values["roughness"])))
    slopes = {"roughness": shares @ sparse.diags_array(1 / values["roughness"].clip(min=TINY))}

    def mean(each: Values) -> Floats:
        return np.exp(shares @ np.log(each["roughness"].clip(min=TINY)))

    return _means(problem, problem.groups, mean, values, slopes)


def _of_zones(problem: CalibrationProblem, values: Values) -> Means:
    """Return the volume that each zone draws, with its fitted pattern, over the volume in the file."""
    rows = problem.rows
    drawn = _demands_by_period(problem.rows)
    totals = drawn.sum(axis=0).clip(min=TINY)
    periods = np.arange(len(drawn))
    shares = _shares(rows.zones, totals)
    drawn = drawn / totals

    def by_junctions(each: Values) -> sparse.csr_array:
        return shares @ sparse.diags_array((drawn * rows.hourly(each, periods)).sum(axis=0))

    def mean(each: Values) -> Floats:
        return by_junctions(each) @ each["demand"]

    by_hours = shares @ (drawn * values["demand"] * problem.prior.ranges["demand"].free).T
    relative = sparse.diags_array(1 / mean(values).clip(min=TINY))
    slopes = {"demand": relative @ by_junctions(values)}
    if len(by_hours):
        slopes["pattern"] = relative @ sparse.block_diag([sparse.csr_array(each[None]) for each in by_hours])
    return _means(problem, rows.zones, mean, values, slopes)


SETS = {"group roughness": _of_groups, "zone demand": _of_zones}


def _demands_by_period(rows: ForwardModel) -> Floats:
    """Return, as [periods, junctions], the file's mean demand in each period of the day."""
    names, bases = rows.network.base_demands
    count = rows.periods.count
    steps = rows.periods.steps
    patterns = [rows.network.patterns[name] if name else (1.0,) for name in names]
    days = [np.resize(each, math.lcm(len(each), count * steps)).reshape(-1, count, steps) for each in patterns]
    return (bases @ np.array([each.mean(axis=(0, 2)) for each in days]).reshape(-1, count)).T


def _shares(sets: Partition, sizes: Floats) -> sparse.csr_array:
    """Return, as [sets, elements], each element's share of the size of its set."""
    members = np.flatnonzero(sets.of >= 0)
    shares = sizes[members] / np.bincount(sets.of[members], sizes[members])[sets.of[members]]
    return sparse.csr_array((shares, (sets.of[members], members)), (len(sets.names), len(sizes)))


def _means(
    problem: CalibrationProblem,
    sets: Partition,
    mean: Callable[[Values], Floats],
    values: Values,
    slopes: Mapping[str, sparse.csr_array],
) -> Means:
    ranges = problem.prior.ranges
    file, least, most = (
        mean({kind: getattr(each, part) for kind, each in ranges.items()}) for part in ("file", "low", "high")
    )
    columns = [slopes.get(kind, sparse.csr_array((len(sets.names), len(each.file)))) for kind, each in ranges.items()]
    return Means(sets.names, file, mean(values), least, most, sparse.hstack(columns, format="csr"))
