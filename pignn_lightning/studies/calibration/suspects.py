"""Finding valves and pipes that are throttled or closed, one at a time.

The derivatives say which links' losses point along the misfit. A closure is far from linear, so the best of those are
closed in the solver, and the best of those again get a fit of their own. The evidence of these fits ranks them.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logsumexp

from pignn_lightning.studies.calibration.descent import Step, step_from
from pignn_lightning.studies.calibration.fitting import Settled, refitted, settle
from pignn_lightning.studies.calibration.groups import series_of
from pignn_lightning.studies.calibration.problem import CalibrationProblem, Iterate
from pignn_lightning.studies.calibration.unknowns import LOSS_SPREAD, USUAL_LOSS
from pignn_lightning.studies.measurements.record import Floats

_CLOSURES, _REFITS, _REFIT_STEPS = 60, 5, 4
_PIPE_FAULTS, _VALVE_FAULTS = 0.1, 0.3  # how many of each a network is expected to have, before any reading
#: Below this score, fits of their own only put the suspects in order. Any greater gain comes of their extra steps.
_FAINT = -6.0
_HOPELESS = -14.0  # a score that no fit of its own would make worth listing


@dataclass(frozen=True)
class Suspect:
    link: int
    loss: float  # infinite if it is closed
    score: float  # twice the logarithm of its odds against there being no further fault
    fit: Iterate  # with that loss
    probability: float = 0.0  # that this link, or one in series with it, is the fault
    instead_of: int | None = None


def with_throttles(problem: CalibrationProblem, settled: Settled) -> tuple[Settled, list[Suspect]]:
    """Adopt the likeliest fault for as long as it is likelier than none. Also returns each round's suspects."""
    rounds = dict[int | None, list[Suspect]]()
    most = problem.settings.throttles
    for _ in range(most + 1 if most else 0):
        full = len(rounds) >= most
        suspects = _ranked(problem, settled.step, refit=not full)
        if full or not suspects or suspects[0].score <= 0:
            rounds[None] = suspects
            break
        best = suspects[0]
        step = step_from(problem, best.fit, settled.step.equations)
        for link in [link for link in rounds if link is not None]:
            if (simpler := _without(problem, step, link)) is not None:
                step = simpler
                del rounds[link]
        rounds[best.link] = [best, *(replace(each, instead_of=best.link) for each in suspects[1:])]
        settled = settle(problem, Settled(step, False, settled.iterations + 1))
    return settled, [suspect for each in rounds.values() for suspect in each]


def _log_priors(problem: CalibrationProblem) -> Floats:
    """[links]: twice the logarithm of the chance that each is closed, which is also that of its being throttled."""
    free = problem.unknowns.ranges["loss"].free
    is_pipe = problem.rows.network.is_pipe
    pipes = _PIPE_FAULTS / max((free & is_pipe).sum(), 10)
    valves = max(_VALVE_FAULTS / max((free & ~is_pipe).sum(), 10), pipes)
    return 2 * np.log(np.where(is_pipe, pipes, valves) / 2)


def _without(problem: CalibrationProblem, step: Step, link: int) -> Step | None:
    """The fit without an earlier fault, if later ones have made it needless."""
    bar = step.cost - _log_priors(problem)[link]
    simpler, _ = refitted(problem, problem.with_loss(step.fit, link, None), step.equations, _REFIT_STEPS, bar)
    return simpler if simpler.cost < bar else None


def _ranked(problem: CalibrationProblem, step: Step, refit: bool) -> list[Suspect]:
    """The likeliest link of each series, the likeliest first."""
    series = series_of(problem.rows.network, problem.rows.record)
    screened = _screened(problem, step)
    leaders = list({series[each.link]: each for each in reversed(screened)}.values())
    leaders.sort(key=lambda each: -each.score)
    scores = {each.link: each.score for each in leaders}
    if refit and leaders and leaders[0].score > _HOPELESS:
        tried = list[Suspect]()
        for suspect in leaders[:_REFITS]:
            tried.append(_exactly(problem, step, suspect, max((each.score for each in tried), default=0.0)))
        tried.sort(key=lambda each: -each.score)
        if np.isfinite(tried[0].loss) and _may_close(problem, tried[0].link):
            closed = replace(tried[0], loss=np.inf, fit=problem.with_loss(tried[0].fit, tried[0].link, np.inf))
            tried[0] = max(tried[0], _exactly(problem, step, closed, tried[0].score), key=lambda each: each.score)
        if leaders[0].score < _FAINT:
            tried = [replace(each, score=each.score - max(tried[0].score - _FAINT, 0.0)) for each in tried]
        worst = min(each.score for each in tried)
        leaders = tried + [replace(each, score=min(each.score, worst)) for each in leaders[_REFITS:]]
    totals = []
    for leader in leaders:
        own = [each.score for each in screened if series[each.link] == series[leader.link]]
        totals.append(logsumexp(np.array(own) / 2) + (leader.score - scores[leader.link]) / 2)
    chances = np.exp(np.array(totals) - logsumexp([0.0, *totals]))
    return [replace(each, probability=float(chance)) for each, chance in zip(leaders, chances, strict=True)]


def _with_less_noise(problem: CalibrationProblem, step: Step, gain: float) -> float:
    """What a gain in χ² is worth if the noise is estimated again, since a large fault passes for noise until found."""
    loggers = problem.expected.loggers
    expected = problem.expected
    if gain <= 0 or not loggers.any():
        return gain
    least = min(float(np.median(expected.usual[loggers] / step.fit.noise.own[loggers])), 1.0)
    left = max(step.misfit - gain, 0.0)
    scale = max(left / step.misfit, least)
    return max(gain, float(step.misfit - left / scale - step.misfit * np.log(scale)))


def _may_close(problem: CalibrationProblem, link: int) -> bool:
    """EPANET cannot fix a pipe closed that has a check valve."""
    return problem.unknowns.ranges["loss"].high[link] == np.inf and link not in problem.rows.network.check_valves


def _screened(problem: CalibrationProblem, step: Step) -> list[Suspect]:
    """Scores as if the other terms acted linearly, the best first."""
    fit = step.fit
    gaussian = step.gaussian
    equations = step.equations
    ranges = problem.unknowns.ranges["loss"]
    links = np.setdiff1d(np.flatnonzero(ranges.free), [*fit.throttled, *fit.closed]).astype(np.int64)
    data = step.data()
    priors = _log_priors(problem)
    unexplained = gaussian.unexplained(data)

    def along(columns: Floats) -> tuple[Floats, Floats]:
        """The multiple of each column that fits best, and the χ² of the column itself."""
        sizes = (columns * gaussian.unexplained(columns)).sum(axis=0).clip(min=1e-30)
        return (unexplained @ columns / sizes).clip(min=0), sizes

    slopes = equations.matrix[:, problem.unknowns.places["loss"]][:, links]
    losses, sizes = along(slopes)
    gains = losses**2 * sizes
    oddness = (np.log(losses.clip(min=1e-9) / USUAL_LOSS) / LOSS_SPREAD) ** 2
    chosen = np.argsort(oddness - gains - priors[links])[:_CLOSURES]
    if not len(chosen := chosen[gains[chosen] > 0.1]):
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
            price = np.log1p(LOSS_SPREAD**2 * gains[column]) + (np.log(loss / USUAL_LOSS) / LOSS_SPREAD) ** 2
            reached = min((loss - ranges.file[link]) / losses[column], 1.0)
            gain = (2 - reached) * reached * gains[column]
            options.append((gain - price, loss, slopes[:, column] * losses[column] * reached))
        if options:
            gain, loss, effect = max(options, key=lambda each: each[0])
            terms = np.zeros(len(fit.terms))
            terms[step.fitted] = gaussian.mean(data - effect) * fit.spreads[step.fitted]
            start = problem.with_loss(replace(fit, terms=terms), link, loss)
            suspects.append(
                Suspect(link, float(loss), float(_with_less_noise(problem, step, gain) + priors[link]), start)
            )
    return sorted(suspects, key=lambda each: -each.score)


def _exactly(problem: CalibrationProblem, base: Step, suspect: Suspect, to_beat: float) -> Suspect:
    prior = _log_priors(problem)[suspect.link]
    step, _ = refitted(problem, suspect.fit, base.equations, _REFIT_STEPS, base.cost + min(prior - to_beat, 0.0) / 2)
    lost = (step.equations.balance.present < base.equations.balance.present).any()
    loss = problem.trial(step.fit).losses[suspect.link]
    gain = base.misfit - step.misfit
    score = base.cost - step.cost + _with_less_noise(problem, base, gain) - gain + prior
    return Suspect(suspect.link, loss, -1e9 if lost else float(score), step.fit)
