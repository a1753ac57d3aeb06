"""Where a fit starts.

Rough pipes with a pump that runs can look much like smooth pipes with one that does not, and no small step leads from
the one to the other. So if the record leaves switches unknown, a few runs through time choose the start.
"""

from dataclasses import replace

import numpy as np

from pignn_lightning.calibration.blocks import closed_links
from pignn_lightning.calibration.parameters import changes_of
from pignn_lightning.calibration.problem import Fit, Problem
from pignn_lightning.measurements.inputs import RowInputs
from pignn_lightning.measurements.record import Record
from pignn_lightning.network.elements import CLOSED
from pignn_lightning.network.operation import DAY

#: In spreads: how much more resistance all pipes have, and how much more all customers draw.
_STARTS = ((1.0, 0.0), (2.0, 0.0), (3.0, 0.0), (-1.0, 0.0), (1.0, 1.0), (1.0, -1.0))
_ROWS = 48  # of the first day, by which the runs are judged


def best_start(problem: Problem) -> Fit:
    first, rows = problem.first_fit(), problem.rows
    record = rows.record
    if not rows.switches or record.times is None:
        return first
    count = int(np.searchsorted(record.times, record.times[0] + DAY))
    day, judged = record.take(slice(count)), np.arange(0, count, max(count // _ROWS, 1))
    terms = [problem.unknowns.families[name].terms for name in ("all pipes", "all demands")]
    sign = -1.0 if rows.network.headloss == "H-W" else 1.0

    def misfit(fit: Fit) -> float:
        modelled = rows.outputs(problem.trial(fit), judged)[:, : len(record.sensors)]
        errors = np.nan_to_num(np.abs(record.readings[judged] - modelled) / problem.reading_noise, nan=1e3)
        return float(np.log1p(errors).sum())

    starts = [first]
    for resistance, demand in _STARTS:
        moved = first.terms.copy()
        for family, size in zip(terms, (sign * resistance, demand), strict=True):
            moved[family] = size * first.spreads[family]
        starts.append(_as_run(problem, replace(first, terms=moved), day))
    best = min(starts, key=misfit)
    return best if best is first or count == len(record) else _as_run(problem, best, record)


def _as_run(problem: Problem, fit: Fit, record: Record) -> Fit:
    """With the levels and the switching of its own run through the first rows, which are `record`."""
    rows, count = problem.rows, len(record)
    course = RowInputs.of(changes_of(problem, fit).applied_to(rows.network), record).course
    levels, flipped = fit.levels.copy(), np.zeros_like(fit.flipped)
    levels[:count], levels[count:] = course.levels, course.levels[-1]
    differs = closed_links(rows, flipped)[:count] != (course.statuses == CLOSED)
    for number, switch in enumerate(rows.switches):
        column = np.searchsorted(course.links, switch.openings[0].link)
        flipped[:count, number] = differs[:, column] & switch.unknown[:count]
    return replace(fit, levels=levels, flipped=flipped)
