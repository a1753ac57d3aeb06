"""Making a run of the calibrated network switch its pumps and fill its tanks when the real one did.

The fit takes those moments from the readings, so its equations do not feel them. A plain run has only its own levels
to go by, and a few centimetres can move a switch by an hour. Among the values that the fit finds about as likely, this
searches for those whose plain run follows the readings best. A run's errors jump with each switch, so the search draws
at random, with a fixed seed, in the few directions that move the levels.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pignn_lightning.network.operation import DAY
from pignn_lightning.studies.calibration.descent import Step, values_by_terms
from pignn_lightning.studies.calibration.fitting import Settled, first_approach, settle
from pignn_lightning.studies.calibration.plain_runs import PlainRuns
from pignn_lightning.studies.calibration.problem import CalibrationProblem, Iterate
from pignn_lightning.studies.calibration.starting import SHORT, as_run
from pignn_lightning.studies.calibration.tables import own_errors
from pignn_lightning.studies.measurements.operation import observed_course
from pignn_lightning.studies.measurements.record import Floats, Record

_DIRECTIONS, _DRAWS, _ROUNDS, _ELITE = 6, 32, 4, 5
_FIRST_WIDTH = 2.5  # standard deviations
_RESTARTS = 2
_LATEST = 30 * DAY  # of the first reading, since every run starts at time zero
_CLOSE = 1.1  # a run follows the readings if its cost is within this factor of that of the fit's usual row


class _Found(NamedTuple):
    fit: Iterate
    cost: float
    follows: bool


def kept_in_step(problem: CalibrationProblem, settled: Settled) -> tuple[Settled, Settled]:
    """The fit, which may have started again with better switching, and the same moved so that its run keeps step."""
    if (record := _judged(problem)) is None:
        return settled, settled
    best = _searched(problem, settled.step, record)
    for _ in range(_RESTARTS if len(record) == len(problem.rows.record) else 0):
        if best.follows:
            break
        again = settle(problem, first_approach(problem, as_run(problem, best.fit, record)))
        found = _searched(problem, again.step, record)
        if found.cost > best.cost or again.converged < settled.converged:
            break
        settled = replace(again, iterations=settled.iterations + again.iterations)
        best = found
    return settled, replace(settled, step=replace(settled.step, fit=best.fit))


def _judged(problem: CalibrationProblem) -> Record | None:
    """The first rows. None if nothing switches unseen, or if measured levels or states keep a run in step anyway."""
    rows = problem.rows
    record = problem.rows.record
    if record.times is None or record.times[0] > _LATEST or not (rows.switches and rows.tanks):
        return None
    observed = observed_course(rows.network, record)
    if any(np.isfinite(each).any() for each in (observed.levels, observed.statuses, observed.settings)):
        return None
    first = record.take(slice(int(np.searchsorted(record.times, max(record.times[0], 0) + SHORT))))
    return first if np.isfinite(first.readings).any() else None


def _row_costs(problem: CalibrationProblem, errors: Floats) -> Floats:
    """About a χ² for small errors, and only its logarithm for large ones. The sensors are on the last axis."""
    counts = (~np.isnan(errors)).sum(axis=-1)
    squares = np.nansum((errors / problem.reading_noise).clip(-1e4, 1e4) ** 2, axis=-1)
    return 2 * counts * np.log1p(squares / counts.clip(min=1)) / problem.whole_block


def _searched(problem: CalibrationProblem, step: Step, record: Record) -> _Found:
    fit = step.fit
    runs = PlainRuns(problem, step.fit, record)
    directions = _directions(problem, step)
    usual = _row_costs(problem, own_errors(problem, step)[: len(record)])
    enough = _CLOSE * float(np.median(usual[usual > 0]) * (usual > 0).sum()) if usual.any() else 0.0

    def costs_at(points: Floats) -> Floats:
        errors = runs.errors([problem.unknowns.values(fit.terms + directions @ point) for point in points])
        return _row_costs(problem, errors).sum(axis=1) + np.square(points).sum(axis=1)

    points = np.zeros((1, directions.shape[1]))
    widths = np.full(directions.shape[1], _FIRST_WIDTH)
    costs = costs_at(points)
    rng = np.random.default_rng(0)
    for _ in range(_ROUNDS if costs[0] > enough and len(widths) else 0):
        elite = points[np.argsort(costs)[:_ELITE]]
        widths = widths if len(elite) == 1 else 0.5 * widths + 0.3 * elite.std(axis=0)
        parents = elite[rng.integers(len(elite), size=_DRAWS) * (np.arange(_DRAWS) % 2)]
        drawn = parents + widths * rng.normal(size=parents.shape) * rng.choice([0.4, 1.0], size=(_DRAWS, 1))
        points = np.vstack([points, drawn])
        costs = np.append(costs, costs_at(drawn))
    best = int(costs.argmin())
    return _Found(replace(fit, terms=fit.terms + directions @ points[best]), float(costs[best]), costs[best] <= enough)


def _directions(problem: CalibrationProblem, step: Step) -> Floats:
    """[terms, directions]: the changes that the principal components of the levels' uncertainty stand for.

    Each is one standard deviation long, given the readings, and is the likeliest way to move the levels so.
    """
    fit = step.fit
    gaussian = step.gaussian
    if not step.equations.level_slopes:
        return np.zeros((len(fit.terms), 0))
    slopes = np.vstack(step.equations.level_slopes) @ values_by_terms(problem, fit)
    covariances = slopes.T - gaussian.mean(gaussian.matrix @ slopes.T)  # of the terms with the levels
    variances, components = np.linalg.eigh(slopes @ covariances)
    chosen = np.flatnonzero(variances > 1e-8)[-_DIRECTIONS:]
    directions = np.zeros((len(fit.terms), len(chosen)))
    directions[step.fitted] = covariances @ (components[:, chosen] / np.sqrt(variances[chosen]))
    for family in ("loss", "level"):  # which the runs do not vary
        directions[problem.unknowns.families[family].terms] = 0.0
    return directions * fit.spreads[:, None]
