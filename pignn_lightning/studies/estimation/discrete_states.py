"""A greedy search of the discrete states: whether and how fast each pump runs, and whether each tank has shut.

No gradient can make those choices, so the other choices are tried. `switch_options` lists them. Each round narrows
them down in three steps of rising cost, and makes the best switch in each row:

1. `_shortlisted` solves each exactly, and ranks it with the Jacobian of the present fit.
2. `_best_options` ranks the best few again, each with a Jacobian of its own.
3. The best of those are fitted in full.

The present unknowns may have been bent to mimic a switch, so both rankings judge it at the prior's mean too.

A pump whose meter runs is running. Only when no other switch explains a row may the other readings overrule that.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch

from pignn_lightning.hydraulics.conditions import Conditions, array_of
from pignn_lightning.hydraulics.kernels.lanes import WIDTH
from pignn_lightning.studies.estimation.bad_data import Marks, capped_costs, matvec
from pignn_lightning.studies.estimation.evidence import Evidence, MapEstimate, is_plausible
from pignn_lightning.studies.estimation.gauss_newton import fitted, predicted_scores
from pignn_lightning.studies.estimation.switch_options import (
    Expectation,
    Option,
    UnknownStates,
    options_of,
    running_by_meter,
)
from pignn_lightning.studies.measurements.record import Floats, Indices

_SOLVED_VALUES = 500_000  # So many options times links are solved at once, which bounds the memory.


class _Candidate(NamedTuple):
    """An option on the shortlist."""

    option: Option
    #: The rows in which it moves a rejected reading much of the way. No linear model can judge so large a change.
    moves_rejected: Marks


def with_switches(
    evidence: Evidence, fit: MapEstimate, unknown: UnknownStates, reject: bool
) -> tuple[Evidence, Floats]:
    """Make the best switch in each row, while any helps.

    This changes `fit`. It returns the evidence with the conditions that the fit now belongs to, and what each row's
    switches have added to its cost.
    """
    count = len(fit.z)
    evidence = evidence.under(evidence.prior.conditions.map(lambda value: value.expand(count, -1).clone()))
    expectation = Expectation.of(evidence, unknown)
    penalties = np.zeros(count)

    def search(rows: Indices, may_overrule_meters: bool) -> None:
        for _ in range(evidence.settings.max_switch_rounds):
            if not len(rows):
                break
            paid = _make_best_switch(evidence, fit, rows, expectation, may_overrule_meters, reject)
            penalties[rows] += np.nan_to_num(paid)
            rows = rows[np.isfinite(paid)]

    search(np.flatnonzero(evidence.present.any(axis=1)), may_overrule_meters=False)
    doubtful = (running_by_meter(evidence) & unknown.statuses).any(axis=1) & _fits_poorly(evidence, fit)
    search(np.flatnonzero(doubtful), may_overrule_meters=True)
    return evidence, penalties


def _make_best_switch(
    evidence: Evidence,
    fit: MapEstimate,
    rows: Indices,
    expectation: Expectation,
    may_overrule_meters: bool,
    reject: bool,
) -> Floats:
    """Change `fit` and the conditions of `evidence` in these rows. Return each penalty, or NaN if no option helps."""
    settings = evidence.settings
    paid = np.full(len(rows), np.nan)
    part = evidence.take(rows)
    part = part.under(part.prior.conditions.map(torch.clone))  # A single row would share what is changed below.
    current = fit.take(rows)
    options = options_of(part, current.z, expectation.take(rows), _fits_poorly(part, current), may_overrule_meters)
    if not options:
        return paid
    scores = part.scores(current)
    shortlist = _shortlisted(part, current, options)
    for option in _best_options(part, current, shortlist, scores + settings.switch_cost_margin, reject):
        tried = np.flatnonzero(np.isfinite(option.penalties))
        if not len(tried):
            break
        trial = part.under(option.conditions).take(tried)
        found = fitted(trial, reject)
        reached = trial.scores(found) + option.penalties[tried]
        better = found.converged & (reached < scores[tried] - settings.step_tolerance)
        improved = tried[better]
        scores[improved] = reached[better]
        paid[improved] = option.penalties[improved]
        fit.put(rows[improved], found.take(better))
        _copy_rows(evidence.prior.conditions, rows[improved], option.conditions, improved)
    return paid


def _fits_kept_readings(evidence: Evidence, fit: MapEstimate) -> Marks:
    """Mark the rows that converged, and whose readings pass the χ² test, apart from any that were set aside."""
    settings = evidence.settings
    return fit.converged & is_plausible(fit.costs, fit.z, fit.used, settings.poor_fit_p_value, settings)


def _fits_poorly(evidence: Evidence, fit: MapEstimate) -> Marks:
    """Mark the rows that did not converge, that fail the χ² test, or in which a reading was set aside."""
    return ~_fits_kept_readings(evidence, fit) | (fit.used != evidence.present).any(axis=1)


def _copy_rows(target: Conditions, rows: Indices, source: Conditions, source_rows: Indices) -> None:
    for name, values in target.items():
        array_of(values)[rows] = array_of(getattr(source, name))[source_rows]


def _misfits_after(evidence: Evidence, options: list[Option], tried: Marks, z: Floats) -> Floats:
    """Return the misfits [rows, options, sensors] at `z`, where `tried` [rows, options] marks them, and else zero."""
    misfits = np.zeros((*tried.shape, len(evidence.sensors)))
    numbers, rows = np.nonzero(tried.T)
    size = max(WIDTH, _SOLVED_VALUES // len(evidence.prior.network.link_names) // WIDTH * WIDTH)
    for first in range(0, len(rows), size):
        own_rows = rows[first : first + size]
        own_numbers = numbers[first : first + size]
        parts = [
            options[number].conditions.take(torch.from_numpy(own_rows[own_numbers == number]))
            for number in np.unique(own_numbers)
        ]
        trial = evidence.take(own_rows).under(Conditions.joined(parts))
        misfits[own_rows, own_numbers], _ = trial.misfits(trial.prior.bounded(z[own_rows]))
    return misfits * evidence.present[:, None, :]


def _shortlisted(evidence: Evidence, fit: MapEstimate, options: list[Option]) -> list[_Candidate]:
    """Keep the best few options in each row, each judged at the present unknowns and at the prior's mean."""
    settings = evidence.settings
    penalties = np.stack([option.penalties for option in options], axis=1)
    rows = np.flatnonzero(np.isfinite(penalties).any(axis=1))
    moves_rejected = np.zeros(penalties.shape, dtype=bool)
    part = evidence.take(rows)
    z = fit.z[rows]
    own_options = [Option(each.conditions.take(torch.from_numpy(rows)), each.penalties[rows]) for each in options]
    _, values, jacobian, _ = part.prior.linearised(z, part.sensors, part.noise)
    tried = np.isfinite(penalties[rows])
    at_fit = _misfits_after(part, own_options, tried, z)
    misfits = (np.nan_to_num(part.readings - values) * part.present)[:, None, :]
    effects = misfits - at_fit
    rejected = (part.present & ~fit.used[rows])[:, None, :]
    moves_rejected[rows] = (
        rejected & (effects * np.sign(misfits) > settings.min_rejected_share * np.abs(misfits))
    ).any(axis=2)
    is_seen = (effects**2).sum(axis=2) >= settings.min_switch_effect
    has_failed = part.scores(fit.take(rows)) >= settings.unsolved_cost
    tried &= is_seen | (penalties[rows] <= 0) | has_failed[:, None]
    at_mean = _misfits_after(part, own_options, tried, np.zeros_like(z))
    covariance = jacobian @ jacobian.transpose(0, 2, 1)
    innovations = np.hstack([at_fit + matvec(jacobian, z)[:, None, :], at_mean])
    costs = capped_costs(covariance, innovations, fit.used[rows], part.present, settings.residual_limit)
    costs_at_fit, costs_at_mean = np.split(costs, 2, axis=1)
    scores = np.minimum(costs_at_fit, costs_at_mean) + penalties[rows]
    # Where the readings that were kept fit well, a switch can only earn its penalty by explaining a rejected one.
    fits_kept = _fits_kept_readings(part, fit.take(rows))[:, None]
    may_gain = moves_rejected[rows] | (scores < part.scores(fit.take(rows))[:, None])
    tried &= ~fits_kept | may_gain | (penalties[rows] <= 0)
    scores[~tried] = np.inf
    ranks = np.argsort(np.argsort(scores, axis=1, kind="stable"), axis=1)
    penalties[rows] = np.where(tried & (ranks < settings.linearised_switches), penalties[rows], np.inf)
    return [
        _Candidate(Option(option.conditions, penalties[:, number]), moves_rejected[:, number])
        for number, option in enumerate(options)
        if np.isfinite(penalties[:, number]).any()
    ]


def _best_options(
    evidence: Evidence, fit: MapEstimate, options: list[_Candidate], ceilings: Floats, reject: bool
) -> Iterator[Option]:
    """Yield for each row the few options whose linearised scores are least and under its ceiling, the best first."""
    shortlist = []
    scores = []
    for option, moves_rejected in options:
        rows = np.flatnonzero(np.isfinite(option.penalties))
        trial = evidence.under(option.conditions).take(rows)
        at_fit = predicted_scores(trial, fit.z[rows], reject)
        at_mean = predicted_scores(trial, np.zeros_like(fit.z[rows]), reject)
        predicted = option.penalties.copy()
        predicted[rows] += np.minimum(at_fit, at_mean)
        fitted_anyway = moves_rejected & np.isfinite(option.penalties)
        predicted[fitted_anyway] = np.minimum(predicted, ceilings)[fitted_anyway]
        if (predicted <= ceilings).any():
            shortlist.append(option)
            scores.append(predicted)
    ranking = np.argsort(scores, axis=0, kind="stable")
    for choices in ranking[: evidence.settings.fitted_switches]:
        mixed = Option(evidence.prior.conditions.map(torch.clone), np.full(len(ceilings), np.inf))
        for number in np.unique(choices):
            rows = np.flatnonzero((choices == number) & (scores[number] <= ceilings))
            mixed.penalties[rows] = shortlist[number].penalties[rows]
            _copy_rows(mixed.conditions, rows, shortlist[number].conditions, rows)
        yield mixed
