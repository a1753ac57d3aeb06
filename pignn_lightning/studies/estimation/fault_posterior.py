"""The posterior of one row over a hidden leak and a closed pipe, by Bayes' rule and Laplace's method.

A hypothesis is intact if it has no closed pipe. A weighing is a rough cost of every closure, from one linearisation.

1. The search without faults may have set readings aside or switched pumps, where a fault is the better explanation.
   So there are up to three hypotheses with no closed pipe: its answer, that with all readings, and that with no switch.
2. Under each, every closure is weighed in a linearised model (`closures`). What a closure does depends on the total
   demand, which that search may have bent to mimic the fault. So they are weighed at the file's total too.
3. The likeliest closures, and a few that stand for the rest (`resampling`), are fitted in full (`hypotheses`).
4. A hypothesis weighs its prior times its likelihood, in which every leak and its size are summed over
   (`leak_mixture`).
5. If the likeliest has a total demand far from both, steps 2 to 4 are repeated with that total as well.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from pignn_lightning.hydraulics.conditions import Conditions, array_of
from pignn_lightning.hydraulics.solver import solve_conditions
from pignn_lightning.network.elements import CLOSED
from pignn_lightning.studies.estimation.closures import NONE, closure_costs, with_closed
from pignn_lightning.studies.estimation.evidence import Evidence, MapEstimate
from pignn_lightning.studies.estimation.faults import FaultSettings
from pignn_lightning.studies.estimation.hypotheses import FaultFit, Hypotheses, refined
from pignn_lightning.studies.estimation.resampling import resampled
from pignn_lightning.studies.measurements.record import Floats, Indices


class Faultless(NamedTuple):
    """What the search without faults found in some rows."""

    expected: Evidence  # with the links and tanks in their expected states
    switched: Evidence  # with them as the search left them
    fit: MapEstimate
    switch_penalties: Floats  # [rows]: what its switches added to the cost

    def row(self, number: int) -> Faultless:
        rows = np.array([number])
        return Faultless(
            self.expected.take(rows), self.switched.take(rows), self.fit.take(rows), self.switch_penalties[rows]
        )


@dataclass(frozen=True)
class Mixture:
    """The posterior of one row, from the likeliest hypothesis down."""

    hypotheses: Hypotheses
    fit: FaultFit
    weights: Floats  # [hypotheses]: they add up to 1
    closure_chances: Floats  # [links]


class _Weighing(NamedTuple):
    """The first weighing of all closures, under each hypothesis with no closed pipe."""

    starts: Floats  # [hypotheses, unknowns]: where it was linearised
    costs: Floats  # [hypotheses, closable pipes]


class _FittedClosures(NamedTuple):
    """The closures that are fitted under one intact hypothesis. Each stands for some that are not."""

    links: Indices  # [fitted]
    costs: Floats  # [fitted]: by the first weighing
    starts: Floats  # [fitted, unknowns]
    others: Floats  # [fitted]: how many closures like itself each stands for
    rest: Floats  # [links]: the share that each has of the chance of all that are not fitted


def mixture_of(faultless: Faultless, closable: Indices, settings: FaultSettings) -> Mixture | None:
    """Weigh one row, in which the `closable` pipes may be closed. Return None if no hypothesis can be solved."""
    intact, start, penalties = _intact(faultless)
    statuses = array_of(faultless.expected.prior.conditions.statuses)[0]
    pipes = closable[statuses[closable] != CLOSED] if settings.closure_chance else closable[:0]
    weighings = [_weighed(intact, start, pipes, settings)]

    def weigh_again(total: float) -> bool:
        """Weigh at this value of the total's unknown, unless a weighing was made near it. Return whether it did."""
        nearest = min(abs(total - each.starts[0, 0]) for each in weighings)
        if not len(pipes) or nearest <= settings.total_reach or len(weighings) >= settings.max_weighings:
            return False
        moved = start.copy()
        moved[:, 0] = total
        weighings.append(_weighed(intact, moved, pipes, settings))
        return True

    weigh_again(0.0)
    mixture = _fitted(intact, penalties, pipes, weighings, settings)
    while mixture is not None:
        if not weigh_again(mixture.fit.z[0, 0]):
            break
        mixture = _fitted(intact, penalties, pipes, weighings, settings)
    return mixture


def _weighed(intact: Hypotheses, starts: Floats, pipes: Indices, settings: FaultSettings) -> _Weighing:
    numbers = np.arange(len(starts))[:, None]
    costs = [closure_costs(intact.take(number), starts[number], pipes, settings) for number in numbers]
    return _Weighing(starts, np.array(costs))


def _fitted(
    intact: Hypotheses, penalties: Floats, pipes: Indices, weighings: list[_Weighing], settings: FaultSettings
) -> Mixture | None:
    """Fit the chosen closures, and weigh them. `penalties` are what the `intact` hypotheses' priors cost."""
    links = len(intact.evidence.prior.network.link_names)
    numbers = np.arange(len(penalties))
    chosen = [_chosen(weighings, number, pipes, links, settings) for number in numbers.tolist()]
    origins = np.concatenate([numbers, np.repeat(numbers, [len(each.links) for each in chosen])])
    closed = np.concatenate([np.full(len(numbers), NONE), *(each.links for each in chosen)])
    hypotheses = _closing(intact.take(origins), closed)
    first_costs = np.concatenate([np.zeros(len(numbers)), *(each.costs for each in chosen)])
    others = np.concatenate([np.zeros(len(numbers)), *(each.others for each in chosen)])
    chance = settings.closure_chance if len(pipes) else 0.0
    with np.errstate(divide="ignore"):
        closure_priors = np.where(closed == NONE, 1 - chance, chance / max(len(pipes), 1))
        log_priors = np.log(closure_priors) - penalties[origins] / 2
        log_others = np.log(others)
    prior_costs = -2 * (log_priors + np.log1p(others))

    z = np.concatenate([weighings[0].starts, *(each.starts for each in chosen)])
    leaks = np.zeros(hypotheses.cut_off.shape)
    for _ in range(settings.max_rounds):
        fit = refined(hypotheses, z, leaks, prior_costs, settings)
        # A closure that fits better than it first seemed to is no evidence that those it stands for would.
        log_weights = log_priors + np.stack([-fit.costs / 2, log_others - np.maximum(fit.costs, first_costs) / 2])
        if not np.isfinite(log_weights).any():
            return None
        own, lent = softmax(log_weights)
        unfinished = ~fit.converged(hypotheses.used, hypotheses.evidence.settings)
        may_become_best = fit.costs - fit.remaining + prior_costs < (fit.costs + prior_costs).min()
        if not (unfinished[(own + lent).argmax()] or (unfinished & may_become_best).any()):
            break
        z = fit.z
        leaks = fit.leaks
    chances = np.bincount(closed[closed != NONE], own[closed != NONE], links).astype(float)
    chances += np.bincount(origins, lent) @ np.array([each.rest for each in chosen])
    weights = own + lent
    kept = np.argsort(-weights, kind="stable")[: np.count_nonzero(weights >= settings.least_weight)]
    return Mixture(hypotheses.take(kept), fit.take(kept), weights[kept] / weights[kept].sum(), chances)


def _intact(faultless: Faultless) -> tuple[Hypotheses, Floats, Floats]:
    """Return the intact hypotheses, the unknowns to start from, and what each one's prior adds to its cost.

    The start keeps only the total demand and the levels, since the other unknowns were bent to mimic any fault.
    """
    expected, switched, fit, (switch_penalty,) = faultless
    present = expected.present[0]
    used = fit.used[0]
    (rejection_cost,) = expected.rejection_costs(fit.used)
    cases = [(switched.prior.conditions, used, switch_penalty + rejection_cost)]
    if rejection_cost:
        cases.append((switched.prior.conditions, present, switch_penalty))
    if switch_penalty or (expected.prior.conditions.statuses != switched.prior.conditions.statuses).any():
        cases.append((expected.prior.conditions, present, 0.0))
    conditions, sound, penalties = zip(*cases, strict=True)
    copies = np.zeros(len(cases), dtype=np.int64)
    evidence = expected.take(copies).under(Conditions.joined(list(conditions)))
    prior = evidence.prior
    start = fit.z[copies]
    start[:, prior.demands] = start[:, prior.roughness] = 0.0
    start = prior.bounded(start)
    cut_off = array_of(solve_conditions(prior.network, prior.at(start)).unsupplied)
    return Hypotheses(evidence, np.array(sound), cut_off), start, np.array(penalties)


def _chosen(
    weighings: list[_Weighing], number: int, pipes: Indices, links: int, settings: FaultSettings
) -> _FittedClosures:
    """Choose closures to fit under the intact hypothesis of that `number`. Each counts by its best weighing."""
    rest = np.zeros(links)
    starts = np.array([each.starts[number] for each in weighings])
    all_costs = np.array([each.costs[number] for each in weighings])
    costs = all_costs.min(axis=0)
    if not np.isfinite(costs).any():
        return _FittedClosures(pipes[:0], costs[:0], starts[:0], costs[:0], rest)
    tempered = softmax(-costs / (2 * settings.temperature))
    fitted, probabilities = resampled(tempered, settings.fitted_closures)
    left = np.setdiff1d(np.flatnonzero(np.isfinite(costs)), fitted)
    if len(left):
        rest[pipes[left]] = softmax(-costs[left] / 2)
    best = all_costs[:, fitted].argmin(axis=0)
    return _FittedClosures(pipes[fitted], costs[fitted], starts[best], 1 / probabilities - 1, rest)


def _closing(hypotheses: Hypotheses, links: Indices) -> Hypotheses:
    evidence = hypotheses.evidence
    return replace(hypotheses, evidence=evidence.under(with_closed(evidence.prior.conditions, links)))
