"""The parts into which a record is split for cross-validation: by time, and by logger."""

from dataclasses import replace

import numpy as np

from pignn_lightning.errors import InputError
from pignn_lightning.network.units import DAY
from pignn_lightning.studies.calibration.groups import is_logger
from pignn_lightning.studies.calibration.settings import REPORTING, CalibrationSettings
from pignn_lightning.studies.measurements.inputs import RowInputs
from pignn_lightning.studies.measurements.record import Floats, Record


def fitted_rows(record: Record, settings: CalibrationSettings) -> int:
    if settings.fit_until is None:
        return len(record)
    if record.times is None:
        raise InputError("The fit can end at a time only if the readings have times, but these rows are samples.")
    if not np.isfinite(record.readings[record.times < settings.fit_until]).any():
        raise InputError("No reading comes before the time at which the fit is to end.")
    return int(np.searchsorted(record.times, settings.fit_until))


def rows_before_test(record: Record, before: Floats) -> int:
    """Count the rows before the last quarter of the whole days or samples, or none if the record cannot spare any."""
    if record.times is None:
        rows = int(len(record) * REPORTING.fitted_share) if len(record) >= REPORTING.least_samples else 0
    else:
        days = round((record.times[-1] - record.times[0]) / DAY)
        rows = int(np.searchsorted(record.times, record.times[0] + int(days * REPORTING.fitted_share) * DAY))
    return rows if np.isfinite(record.readings - before)[:rows].any() else 0


def fold_rows(record: Record, count: int) -> int:
    """Return the number of rows in a fit that leaves loggers out: the first days, and enough for every hydrant test."""
    if record.times is None:
        return count
    rows = int(np.searchsorted(record.times, record.times[0] + REPORTING.fold_days * DAY))
    if record.extra_demands is not None:
        rows = max(rows, np.flatnonzero(np.nan_to_num(record.extra_demands.values).any(axis=1)).max(initial=0) + 1)
    return min(rows, count)


def logger_folds(inputs: RowInputs, before: Floats, rows: int, kept_in: list[int], count: int) -> list[list[int]]:
    """Deal the loggers into `count` folds, in the order of their nodes. Those at one node stay together.

    `rows` is the number of fitted rows, and the loggers `kept_in` are in no fold.
    """
    network = inputs.network
    record = without_loggers(inputs.record.take(slice(fold_rows(inputs.record, rows))), kept_in)
    before = before[: len(record)]
    read = np.isfinite(record.readings - before).any(axis=0)
    loggers = np.flatnonzero(is_logger(network, record) & read).tolist()
    nodes = sorted({record.sensors[logger].index for logger in loggers})
    folds = [[each for each in loggers if record.sensors[each].index in nodes[first::count]] for first in range(count)]
    return [fold for fold in folds if 0 < len(fold) < read.sum()]


def first_rows(inputs: RowInputs, count: int) -> RowInputs:
    """Return the inputs of the first rows, none of which depends on a later row."""
    rows = slice(count)
    course = inputs.course
    course = course._replace(levels=course.levels[rows], statuses=course.statuses[rows], settings=course.settings[rows])
    return replace(inputs, record=inputs.record.take(rows), course=course, measured_levels=inputs.measured_levels[rows])


def without_loggers(record: Record, loggers: list[int]) -> Record:
    readings = record.readings.copy()
    readings[:, loggers] = np.nan
    return replace(record, readings=readings)
