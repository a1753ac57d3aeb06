"""Further fits, each of which is tested on readings that it did not see: the last days, or some loggers."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pignn_lightning.studies.calibration import splits
from pignn_lightning.studies.calibration.complete_fit import CompleteFit
from pignn_lightning.studies.measurements.inputs import RowInputs
from pignn_lightning.studies.measurements.record import Floats, Record

Fitting = Callable[[RowInputs], CompleteFit]


class DayTest(NamedTuple):
    """What a fit predicts for the rows after its own. Arrays are [rows, sensors], and NaN in the rows that it saw."""

    fit: CompleteFit
    measured: Floats  # These are the readings with measured inputs, and without offsets.
    alone: Floats

    @classmethod
    def after_row(cls, seen: int, fit: CompleteFit, measured: Floats, alone: Floats) -> DayTest:
        is_unseen = (np.arange(len(measured)) >= seen)[:, None]
        return cls(fit, np.where(is_unseen, measured, np.nan), np.where(is_unseen, alone, np.nan))


class LoggerTest(NamedTuple):
    readings: Floats  # [rows, sensors], each from the fit that did not see that logger; NaN where there was none
    unconverged: int  # This counts the fits that did not converge.


def on_last_days(
    fit: Fitting, inputs: RowInputs, record: Record, before: Floats, tell: Callable[[str], object]
) -> DayTest | None:
    """Fit again without the last days, unless the record is too short to spare any."""
    seen = splits.rows_before_test(record, before)
    if not seen:
        return None
    tell("fitting again without the last days")
    fitted = fit(splits.first_rows(inputs, seen))
    predicted = fitted.predictions(record)
    return DayTest.after_row(seen, fitted, predicted.measured, fitted.alone(record, predicted.given))


def at_left_out_loggers(
    fit: Fitting, inputs: RowInputs, record: Record, count: int, folds: list[list[int]], tell: Callable[[str], object]
) -> LoggerTest:
    """Fit the first days of the `count` fitted rows afresh, without each fold of loggers in turn."""
    readings = np.full_like(record.readings, np.nan)
    rows = splits.fold_rows(record, count)
    first = splits.first_rows(inputs, rows)
    unconverged = 0
    for number, fold in enumerate(folds, start=1):
        tell(f"fitting again without some loggers, {number} of {len(folds)}")
        fitted = fit(replace(first, record=splits.without_loggers(first.record, fold)))
        predicted = fitted.predictions(splits.without_loggers(record.take(slice(rows)), fold))
        readings[:rows, fold] = predicted.measured[:, fold]
        unconverged += not fitted.outcome.converged
    return LoggerTest(readings, unconverged)
