"""A calibration from start to end: the maximum a posteriori fit, and the further fits that cross-validate it.

The folder's `__init__.py` describes the method, and names the file of each step.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pignn_lightning.errors import InputError
from pignn_lightning.formats.inp.changes import Changes
from pignn_lightning.network.network import Network
from pignn_lightning.network.operation import DAY
from pignn_lightning.studies.calibration import tables
from pignn_lightning.studies.calibration.bounds import is_logger
from pignn_lightning.studies.calibration.empirical_bayes import FitOutcome, fit_to_convergence
from pignn_lightning.studies.calibration.groups import Partition, demand_zones, pipe_groups
from pignn_lightning.studies.calibration.initialisation import initial_fit
from pignn_lightning.studies.calibration.notes import notes_on
from pignn_lightning.studies.calibration.parameters import changes_of, parameter_table
from pignn_lightning.studies.calibration.predictions import at_limits, readings_under, scored_readings, with_companions
from pignn_lightning.studies.calibration.problem import CalibrationProblem
from pignn_lightning.studies.calibration.random_search import synchronised
from pignn_lightning.studies.calibration.result import Calibration, Details
from pignn_lightning.studies.calibration.settings import REPORTING, TANKS, CalibrationSettings
from pignn_lightning.studies.calibration.suspects import Suspect, with_throttles
from pignn_lightning.studies.measurements.inputs import RowInputs
from pignn_lightning.studies.measurements.record import Floats, Record
from pignn_lightning.wording import counted


@dataclass(frozen=True)
class CompleteFit:
    problem: CalibrationProblem
    outcome: FitOutcome
    suspects: list[Suspect]
    changes: Changes

    @property
    def offsets(self) -> Floats:
        return self.problem.prior.values(self.outcome.fit.terms)["offset"]


def fitted_to(inputs: RowInputs, groups: Partition, zones: Partition, settings: CalibrationSettings) -> CompleteFit:
    problem = CalibrationProblem.of(inputs, groups, zones, settings)
    outcome = fit_to_convergence(problem, initial_fit(problem))
    outcome, in_step = synchronised(problem, outcome)
    faulty, suspects = with_throttles(problem, outcome)
    outcome = in_step if faulty is outcome else synchronised(problem, faulty)[1]
    return CompleteFit(problem, outcome, suspects, changes_of(problem, outcome.fit))


def calibrate_record(
    network: Network, record: Record, settings: CalibrationSettings, progress: Callable[[str], object] | None = None
) -> Calibration:
    """Fit and cross-validate. `progress` is told of each stage. Nothing warns: see `Calibration.converged`."""
    tell = progress or (lambda _: None)
    groups = pipe_groups(network, settings.groups)
    zones = demand_zones(network, record, settings.zones)
    count = _fitted_rows(record, settings)
    inputs = RowInputs.of(network, with_companions(network, record))
    scored, early = _scored(record, inputs)
    moved = at_limits(inputs)
    before = readings_under(moved)
    if not np.isfinite(before - record.readings)[:count].any():
        raise InputError(f"{network.name} cannot be solved in any row that has a reading, so there is nothing to fit.")

    tell("fitting")
    fit = partial(fitted_to, groups=groups, zones=zones, settings=settings)
    main, inputs = _main_fit(inputs, moved, count, fit)
    calibrated = main.changes.applied_to(network)
    after = scored_readings(calibrated, record)

    def predicted(other: CompleteFit, given: Record) -> Floats:
        return scored_readings(other.changes.applied_to(network), given)

    unseen = np.full_like(after, np.nan)
    unseen_offsets = main.offsets
    tests = []
    unseen[count:] = after[count:]
    seen = _rows_before_test(record, before)
    if settings.fit_until is None and settings.test_days and seen:
        tell("fitting again without the last days")
        tests.append(fit(_first_rows(inputs, seen)))
        unseen[seen:] = predicted(tests[-1], record)[seen:]
        unseen_offsets = tests[-1].offsets

    left_out = np.full_like(after, np.nan)
    rows = _fold_rows(record, count)
    folds = _folds(network, record.take(slice(rows)), before[:rows], settings.folds)
    for number, fold in enumerate(folds, start=1):
        tell(f"fitting again without some loggers, {number} of {len(folds)}")
        first = _first_rows(inputs, rows)
        tests.append(fit(replace(first, record=_without(first.record, fold))))
        left_out[:rows, fold] = predicted(tests[-1], _without(record.take(slice(rows)), fold))[:, fold]

    details = Details(
        changes=main.changes,
        before=before,
        after=after,
        left_out=left_out,
        unseen=unseen + unseen_offsets,
        fitted_rows=np.arange(count),
        groups=groups.by_id(network.link_names),
        zones=zones.by_id(network.junction_names),
        iterations=main.outcome.iterations,
    )
    parameters = parameter_table(main.problem, main.outcome.step, main.changes)
    unconverged = sum(not each.outcome.converged for each in tests)
    return Calibration(
        network=calibrated,
        parameters=parameters,
        sensors=tables.sensor_table(main.problem, main.outcome.step, scored, details, parameters),
        errors=tables.error_table(network, scored, details, main.offsets, unseen),
        suspects=tables.suspect_table(main.problem, main.outcome.fit, main.suspects),
        modelled=tables.reading_table(record, after),
        converged=main.outcome.converged and bool(np.isfinite(after).all()),
        notes=(*inputs.notes, *early, *notes_on(main.problem, main.outcome, details, unconverged)),
        _details=details,
    )


def _main_fit(
    inputs: RowInputs, moved: RowInputs, count: int, fit: Callable[[RowInputs], CompleteFit]
) -> tuple[CompleteFit, RowInputs]:
    """The fit and its inputs. If it is poor, a gauge may read short of a limit, so a second fit takes `moved`."""
    network = inputs.network
    first = _first_rows(inputs, count)
    main = fit(first)
    record = first.record

    def misfit(each: CompleteFit) -> float:
        errors = record.readings - scored_readings(each.changes.applied_to(network), record) - each.offsets
        return float(np.nanmean(np.log1p(np.abs(errors) / each.problem.reading_noise)))

    if np.array_equal(moved.record.readings[:count], record.readings, equal_nan=True):
        return main, inputs
    found = misfit(main)
    if found < TANKS.poor_fit and not any(each.score > 0 for each in main.suspects):
        return main, inputs
    other = fit(_first_rows(moved, count))
    return (other, moved) if misfit(other) < found else (main, inputs)


def _fitted_rows(record: Record, settings: CalibrationSettings) -> int:
    if settings.fit_until is None:
        return len(record)
    if record.times is None:
        raise InputError("The fit can end at a time only if the readings have times, but these rows are samples.")
    if not np.isfinite(record.readings[record.times < settings.fit_until]).any():
        raise InputError("No reading comes before the time at which the fit is to end.")
    return int(np.searchsorted(record.times, settings.fit_until))


def _rows_before_test(record: Record, before: Floats) -> int:
    """All but the last quarter of the whole days, or of the samples. Zero if the record is too short to spare any."""
    if record.times is None:
        rows = int(len(record) * REPORTING.fitted_share) if len(record) >= REPORTING.least_samples else 0
    else:
        days = round((record.times[-1] - record.times[0]) / DAY)
        rows = int(np.searchsorted(record.times, record.times[0] + int(days * REPORTING.fitted_share) * DAY))
    return rows if np.isfinite(record.readings - before)[:rows].any() else 0


def _fold_rows(record: Record, count: int) -> int:
    """The number of rows in a fit that leaves loggers out: the first days, and enough for every hydrant test."""
    if record.times is None:
        return count
    rows = int(np.searchsorted(record.times, record.times[0] + REPORTING.fold_days * DAY))
    if record.extra_demands is not None:
        rows = max(rows, np.flatnonzero(np.nan_to_num(record.extra_demands.values).any(axis=1)).max(initial=0) + 1)
    return min(rows, count)


def _folds(network: Network, record: Record, before: Floats, count: int) -> list[list[int]]:
    """The loggers are dealt out in the order of their nodes. Those at one node stay together."""
    read = np.isfinite(record.readings - before).any(axis=0)
    loggers = np.flatnonzero(is_logger(network, record) & read).tolist()
    nodes = sorted({record.sensors[logger].index for logger in loggers})
    folds = [[each for each in loggers if record.sensors[each].index in nodes[first::count]] for first in range(count)]
    return [fold for fold in folds if 0 < len(fold) < read.sum()]


def _first_rows(inputs: RowInputs, count: int) -> RowInputs:
    """The inputs of the first rows, none of which depends on a later row."""
    rows = slice(count)
    course = inputs.course
    course = course._replace(levels=course.levels[rows], statuses=course.statuses[rows], settings=course.settings[rows])
    return replace(inputs, record=inputs.record.take(rows), course=course, measured_levels=inputs.measured_levels[rows])


def _without(record: Record, loggers: list[int]) -> Record:
    readings = record.readings.copy()
    readings[:, loggers] = np.nan
    return replace(record, readings=readings)


def _scored(record: Record, inputs: RowInputs) -> tuple[Record, tuple[str, ...]]:
    """The record without the readings that no run reaches, and a note on those."""
    if record.times is None:
        return record, ()
    early = (record.times < 0) & ~inputs.measured_levels.all(axis=1)
    if not early.any():
        return record, ()
    if early.all():
        raise InputError("Every reading comes before time zero, when the tanks' levels are not known. Start earlier.")
    rows = counted(int(early.sum()), "row")
    note = f"The errors leave out {rows} before time zero, since no run gives the tanks' levels then."
    return replace(record, readings=np.where(early[:, None], np.nan, record.readings)), (note,)
