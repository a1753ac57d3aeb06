"""Finding valves and pipes that are throttled or closed, by greedy forward selection on the Bayesian evidence.

The derivatives say which links' losses point along the misfit. A closure is far from linear, so the best of those are
closed in the solver, and the best of those again get a fit of their own. The evidence of these fits ranks them.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logsumexp

from pignn_lightning.studies.calibration.empirical_bayes import FitOutcome, fit_to_convergence, refitted
from pignn_lightning.studies.calibration.gauss_newton import GaussNewtonStep, step_from
from pignn_lightning.studies.calibration.groups import series_of
from pignn_lightning.studies.calibration.problem import CalibrationProblem, Iterate
from pignn_lightning.studies.calibration.settings import FAULTS, PRIOR
from pignn_lightning.studies.measurements.record import Floats

_IMPOSSIBLE = -1e9  # the score of a fault that leaves a row unsolved


@dataclass(frozen=True)
class Suspect:
    link: int
    loss: float  # infinite if it is closed
    score: float  # twice the logarithm of its odds against there being no further fault
    fit: Iterate  # with that loss
    probability: float = 0.0  # that this link, or one in series with it, is the fault
    instead_of: int | None = None


def with_throttles(problem: CalibrationProblem, outcome: FitOutcome) -> tuple[FitOutcome, list[Suspect]]:
    """Adopt the likeliest fault for as long as it is likelier than none. Also returns each round's suspects."""
    rounds = dict[int | None, list[Suspect]]()
    most = problem.settings.throttles
    if not most:
        return outcome, []
    for _ in range(most + 1):
        full = len(rounds) >= most
        suspects = _ranked(problem, outcome.step, refit=not full)
        if full or not suspects or suspects[0].score <= 0:
            rounds[None] = suspects
            break
        best = suspects[0]
        step = step_from(problem, best.fit, outcome.step.equations)
        for link in [link for link in rounds if link is not None]:
            simpler = _without(problem, step, link)
            if simpler is not None:
                step = simpler
                del rounds[link]
        rounds[best.link] = [best, *(replace(each, instead_of=best.link) for each in suspects[1:])]
        outcome = fit_to_convergence(problem, FitOutcome(step, False, outcome.iterations + 1))
    return outcome, [suspect for each in rounds.values() for suspect in each]


def _log_priors(problem: CalibrationProblem) -> Floats:
    """[links]: twice the logarithm of the chance that each is closed, which is also that of its being throttled."""
    free = problem.prior.ranges["loss"].free
    is_pipe = problem.rows.network.is_pipe
    pipes = FAULTS.pipe_faults / max((free & is_pipe).sum(), FAULTS.least_links)
    valves = max(FAULTS.valve_faults / max((free & ~is_pipe).sum(), FAULTS.least_links), pipes)
    return 2 * np.log(np.where(is_pipe, pipes, valves) / 2)


def _without(problem: CalibrationProblem, step: GaussNewtonStep, link: int) -> GaussNewtonStep | None:
    """The fit without an earlier fault, if later ones have made it needless."""
    to_beat = step.cost - _log_priors(problem)[link]
    simpler, _ = refitted(problem, problem.with_loss(step.fit, link, None), step.equations, FAULTS.refit_steps, to_beat)
    return simpler if simpler.cost < to_beat else None


def _ranked(problem: CalibrationProblem, step: GaussNewtonStep, refit: bool) -> list[Suspect]:
    """The likeliest link of each series, the likeliest first."""
    series = series_of(problem.rows.network, problem.rows.record)
    screened = _screened(problem, step)
    leaders = list({series[each.link]: each for each in reversed(screened)}.values())
    leaders.sort(key=lambda each: -each.score)
    scores = {each.link: each.score for each in leaders}
    if refit and leaders and leaders[0].score > FAULTS.least_refitted_score:
        tried = list[Suspect]()
        for suspect in leaders[: FAULTS.refits]:
            tried.append(_refitted_suspect(problem, step, suspect, max((each.score for each in tried), default=0.0)))
        tried.sort(key=lambda each: -each.score)
        if np.isfinite(tried[0].loss) and _may_close(problem, tried[0].link):
            closed = replace(tried[0], loss=np.inf, fit=problem.with_loss(tried[0].fit, tried[0].link, np.inf))
            tried[0] = max(
                tried[0], _refitted_suspect(problem, step, closed, tried[0].score), key=lambda each: each.score
            )
        if leaders[0].score < FAULTS.least_applied_score:
            tried = [
                replace(each, score=each.score - max(tried[0].score - FAULTS.least_applied_score, 0.0))
                for each in tried
            ]
        worst = min(each.score for each in tried)
        leaders = tried + [replace(each, score=min(each.score, worst)) for each in leaders[FAULTS.refits :]]
    totals = []
    for leader in leaders:
        own = [each.score for each in screened if series[each.link] == series[leader.link]]
        totals.append(logsumexp(np.array(own) / 2) + (leader.score - scores[leader.link]) / 2)
    chances = np.exp(np.array(totals) - logsumexp([0.0, *totals]))
    return [replace(each, probability=float(chance)) for each, chance in zip(leaders, chances, strict=True)]


def _with_less_noise(problem: CalibrationProblem, step: GaussNewtonStep, gain: float) -> float:
    """What a gain in χ² is worth if the noise is estimated again, since a large fault passes for noise until found."""
    loggers = problem.noise_prior.loggers
    noise_prior = problem.noise_prior
    if gain <= 0 or not loggers.any():
        return gain
    least = min(float(np.median(noise_prior.usual[loggers] / step.fit.noise.own[loggers])), 1.0)
    left = max(step.misfit - gain, 0.0)
    scale = max(left / step.misfit, least)
    return max(gain, float(step.misfit - left / scale - step.misfit * np.log(scale)))


def _may_close(problem: CalibrationProblem, link: int) -> bool:
    """EPANET cannot fix a pipe closed that has a check valve."""
    return problem.prior.ranges["loss"].high[link] == np.inf and link not in problem.rows.network.check_valves


def _screened(problem: CalibrationProblem, step: GaussNewtonStep) -> list[Suspect]:
    """The suspects, scored as if the other terms acted linearly, the best first."""
    fit = step.fit
    gaussian = step.gaussian
    equations = step.equations
    ranges = problem.prior.ranges["loss"]
    links = np.setdiff1d(np.flatnonzero(ranges.free), [*fit.throttled, *fit.closed]).astype(np.int64)
    data = step.data()
    priors = _log_priors(problem)
    unexplained = gaussian.unexplained(data)

    def along(columns: Floats) -> tuple[Floats, Floats]:
        """The multiple of each column that fits best, and the χ² of the column itself."""
        sizes = (columns * gaussian.unexplained(columns)).sum(axis=0).clip(min=1e-30)
        return (unexplained @ columns / sizes).clip(min=0), sizes

    slopes = equations.matrix[:, problem.prior.places["loss"]][:, links]
    losses, sizes = along(slopes)
    gains = losses**2 * sizes
    prior_costs = (np.log(losses.clip(min=1e-9) / PRIOR.usual_loss) / PRIOR.loss) ** 2
    chosen = np.argsort(prior_costs - gains - priors[links])[: FAULTS.closures]
    chosen = chosen[gains[chosen] > FAULTS.least_gain]
    if not len(chosen):
        return []
    closures = equations.binned(equations.closing(problem, links[chosen]))
    possible = np.isfinite(closures.sum(axis=0))
    closures = np.nan_to_num(closures)
    shares, closure_sizes = along(closures)

    suspects = []
    for number, column in enumerate(chosen.tolist()):
        link = int(links[column])
        share = shares[number]
        effect = closures[:, number]
        options = []
        if possible[number] and _may_close(problem, link):
            options.append(((2 * share - 1) * closure_sizes[number], np.inf, effect))
        if share < 1:  # in a loop, a loss K has the share K / (K + constant) of a closure's effect
            loss = min(ranges.file[link] + losses[column] / (1 - share), ranges.high[link])
            penalty = np.log1p(PRIOR.loss**2 * gains[column]) + (np.log(loss / PRIOR.usual_loss) / PRIOR.loss) ** 2
            reached = min((loss - ranges.file[link]) / losses[column], 1.0)
            gain = (2 - reached) * reached * gains[column]
            options.append((gain - penalty, loss, slopes[:, column] * losses[column] * reached))
        if options:
            gain, loss, effect = max(options, key=lambda each: each[0])
            terms = np.zeros(len(fit.terms))
            terms[step.fitted] = gaussian.mean(data - effect) * fit.spreads[step.fitted]
            start = problem.with_loss(replace(fit, terms=terms), link, loss)
            score = _with_less_noise(problem, step, gain) + priors[link]
            suspects.append(Suspect(link, float(loss), float(score), start))
    return sorted(suspects, key=lambda each: -each.score)


def _refitted_suspect(problem: CalibrationProblem, base: GaussNewtonStep, suspect: Suspect, to_beat: float) -> Suspect:
    log_prior = _log_priors(problem)[suspect.link]
    step, _ = refitted(
        problem, suspect.fit, base.equations, FAULTS.refit_steps, base.cost + min(log_prior - to_beat, 0.0) / 2
    )
    lost = (step.equations.balance.present < base.equations.balance.present).any()
    loss = problem.trial(step.fit).losses[suspect.link]
    gain = base.misfit - step.misfit
    score = base.cost - step.cost + _with_less_noise(problem, base, gain) - gain + log_prior
    return Suspect(suspect.link, loss, _IMPOSSIBLE if lost else float(score), step.fit)
