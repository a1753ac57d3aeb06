"""Where a fit starts, chosen by multistart.

Rough pipes with a pump that runs can look much like smooth pipes with one that does not, and no small step leads from
the one to the other. So if the record leaves switches unknown, a few runs through time choose the start.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pignn_lightning.network.elements import CLOSED
from pignn_lightning.network.units import DAY
from pignn_lightning.studies.calibration.balances import from_balances, with_hourly_spread
from pignn_lightning.studies.calibration.blocks import closed_links
from pignn_lightning.studies.calibration.empirical_bayes import FitOutcome, warm_up
from pignn_lightning.studies.calibration.parameters import changes_of
from pignn_lightning.studies.calibration.problem import CalibrationProblem, Iterate
from pignn_lightning.studies.calibration.settings import ITERATION, MULTISTART, PRIOR
from pignn_lightning.studies.measurements.inputs import RowInputs
from pignn_lightning.studies.measurements.record import Record


def initial_fit(problem: CalibrationProblem) -> FitOutcome:
    """Warm up. While that leaves large residuals, try other starts, and then widen the prior of the daily pattern."""
    tried = list[FitOutcome]()
    file = problem.first_fit()
    first = from_balances(problem, file)
    for start in _starts(problem, first):
        tried.append(warm_up(problem, start))
        if _roughly_fits(problem, tried[-1]):
            return tried[-1]
    best = min(tried, key=lambda each: _noise_ratio(problem, each))
    if first is not file:
        return best
    start = with_hourly_spread(problem, best.fit, PRIOR.hourly_without_pattern)
    if (start.spreads == best.fit.spreads).all():
        return best
    looser = warm_up(problem, start)
    return replace(looser, iterations=best.iterations + looser.iterations)


def _noise_ratio(problem: CalibrationProblem, outcome: FitOutcome) -> float:
    """Return how many times the usual noise the sensors' residuals are."""
    ratios = (outcome.fit.noise.own / problem.noise_prior.usual)[: len(problem.reading_noise)]
    return float(np.sqrt(ratios.mean()))


def _roughly_fits(problem: CalibrationProblem, outcome: FitOutcome) -> bool:
    return _noise_ratio(problem, outcome) < MULTISTART.poor_fit


def _starts(problem: CalibrationProblem, first: Iterate) -> Iterator[Iterate]:
    """Return the starts, the best first. A long record gets only one."""
    rows = problem.rows
    record = rows.record
    if not rows.switches or record.times is None:
        yield first
        return
    count = int(np.searchsorted(record.times, record.times[0] + DAY))
    day = record.take(slice(count))
    judged = np.arange(0, count, max(count // MULTISTART.rows, 1))
    terms = [problem.prior.families[name].terms for name in ("all pipes", "all demands")]
    sign = -1.0 if rows.network.headloss == "H-W" else 1.0

    def misfit(fit: Iterate) -> float:
        modelled = rows.outputs(problem.trial(fit), judged)[:, : len(record.sensors)]
        errors = np.nan_to_num(
            np.abs(record.readings[judged] - modelled) / problem.reading_noise, nan=ITERATION.unsolved_error
        )
        return float(np.log1p(errors).sum())

    starts = [first]
    for resistance, demand in MULTISTART.starts:
        moved = first.terms.copy()
        for family, size in zip(terms, (sign * resistance, demand), strict=True):
            moved[family] = size * first.spreads[family]
        starts.append(as_run(problem, replace(first, terms=moved), day))
    is_short = record.times[-1] - record.times[0] <= MULTISTART.short_record
    attempts = MULTISTART.attempts if is_short else 1
    for start in sorted(starts, key=misfit)[:attempts]:
        yield start if start is first or count == len(record) else as_run(problem, start, record)


def as_run(problem: CalibrationProblem, fit: Iterate, record: Record) -> Iterate:
    """Return the fit with the levels and the switching of its own run through the first rows, which are `record`."""
    rows = problem.rows
    count = len(record)
    course = RowInputs.of(changes_of(problem, fit).applied_to(rows.network), record).course
    levels = fit.levels.copy()
    flipped = np.zeros_like(fit.flipped)
    levels[:count] = course.levels
    levels[count:] = course.levels[-1]
    differs = closed_links(rows, flipped)[:count] != (course.statuses == CLOSED)
    for number, switch in enumerate(rows.switches):
        if switch.openings:
            column = np.searchsorted(course.links, switch.openings[0].link)
            flipped[:count, number] = differs[:, column] & switch.unknown[:count]
    return replace(fit, levels=levels, flipped=flipped)
