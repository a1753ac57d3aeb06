"""Fitting the terms, and between the steps adjusting the spreads, the noise and the switches to the readings."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pignn_lightning.network.operation import DAY
from pignn_lightning.studies.calibration.descent import Step, step_from
from pignn_lightning.studies.calibration.equations import Balance, Equations
from pignn_lightning.studies.calibration.filtering import smoothed, weighed_variances
from pignn_lightning.studies.calibration.groups import HOUR
from pignn_lightning.studies.calibration.noise import ResidualNoise
from pignn_lightning.studies.calibration.problem import CalibrationProblem, Iterate
from pignn_lightning.studies.calibration.switching import with_switches

_FIRST_STEPS, _STEPS, _LAST_STEPS, _NOISE_TURNS = 10, 8, 8, 3
_SETTLED = 1.0  # a gain in χ² that moves no value by more than its standard deviation
_REFUTED = 4.0  # standard deviations
_TRUST = 2.0  # as many terms: the weight of a usual spread


@dataclass(frozen=True)
class Settled:
    step: Step  # the last
    converged: bool
    iterations: int

    @property
    def fit(self) -> Iterate:
        return self.step.fit


def first_approach(problem: CalibrationProblem, fit: Iterate) -> Settled:
    """The loggers are taken to be as noisy as their present residuals, so that the first steps are
    cautious, and to be alike, so that the file's worst errors are not put down to those that show them.
    """
    former = np.inf
    for iteration in range(1, _FIRST_STEPS + 1):
        noise = _present_noise(problem, fit)
        step = step_from(problem, _with_tails(problem, replace(fit, noise=noise)))
        fit = with_switches(problem, step)
        size = float(np.log(noise.own).mean())
        is_slowing = former - size < 0.3 and step.gain < 0.3 * step.misfit
        if iteration == _FIRST_STEPS or (is_slowing and (fit.flipped == step.fit.flipped).all()):
            break
        former = size
    return Settled(step, False, iteration)


def _present_noise(problem: CalibrationProblem, fit: Iterate) -> ResidualNoise:
    balance = Balance.at(problem, fit)
    expected = problem.expected
    squares = (balance.residuals**2 / balance.own.clip(min=1)).sum(axis=0) / expected.usual
    counts = balance.present.sum(axis=0)
    squares[expected.loggers] = squares[expected.loggers].sum()
    counts[expected.loggers] = counts[expected.loggers].sum()
    factors = (squares / counts.clip(min=1)).clip(min=1)
    return replace(fit.noise, own=np.minimum(expected.usual * factors, expected.most))


def settle(problem: CalibrationProblem, start: Settled) -> Settled:
    """Step and adjust in turn, until neither changes anything that matters. If that takes long, only step."""
    step = start.step
    for iteration in range(start.iterations + 1, start.iterations + _STEPS + 1):
        fit = _adjusted(problem, step)
        change = _change(step.fit, fit)
        step = step_from(problem, fit)
        if change < 0.3 and _is_small(step):
            return Settled(step, True, iteration)
    step, count = refitted(problem, step.fit, step.equations, _LAST_STEPS)
    return Settled(step, step.gain < 0.1 * step.misfit, iteration + count)


def _is_small(step: Step) -> bool:
    return step.gain < max(_SETTLED, 0.005 * step.misfit) and step.shift < 0.1


def refitted(
    problem: CalibrationProblem, fit: Iterate, like: Equations, steps: int, bar: float = np.inf
) -> tuple[Step, int]:
    """With the noise, the spreads and the switches held. It stops early if its cost will not come down to `bar`.

    A step cannot foresee that a tank will fill a row sooner. If two in a row prove worse, the best fit so far is kept.
    """
    tried = list[Step]()
    while len(tried) < steps:
        tried.append(step := step_from(problem, fit, like))
        fit = step.fit
        best = int(np.argmin([each.cost + each.gain for each in tried]))
        if best < len(tried) - 2:
            break
        if best == len(tried) - 1 and (
            _is_small(step) or step.cost - 2 * step.gain - step.equations.penalty > bar + 20
        ):
            return step, len(tried)
    return tried[best].undone(), len(tried)


def _change(old: Iterate, new: Iterate) -> float:
    """The largest change in the logarithm of a standard deviation, or infinity if other terms are fitted."""
    if ((old.spreads > 0) != (new.spreads > 0)).any():
        return np.inf
    before, after = (np.append(fit.spreads[old.spreads > 0], np.sqrt(fit.noise.own)) for fit in (old, new))
    return float(np.abs(np.log(after / before)).max())


def _adjusted(problem: CalibrationProblem, step: Step) -> Iterate:
    resolution = np.zeros(len(step.fit.terms))
    resolution[step.fitted] = step.gaussian.resolution()
    fit = replace(with_switches(problem, step), noise=_noise(problem, step, resolution.sum()))
    spreads = fit.spreads.copy()
    for family in problem.unknowns.families.values():
        if family.usual and not family.tails:
            terms = fit.terms[family.terms]
            own = family.terms
            revised = np.sqrt((terms @ terms + _TRUST * family.usual**2) / (resolution[own].sum() + _TRUST))
            spreads[own] = np.where(spreads[own] > 0, min(revised, family.most), 0.0)
    fit = _with_tails(problem, replace(fit, spreads=spreads))
    # A first level that the readings plainly refute is set free at once, before the offsets take its place.
    own = problem.unknowns.families["level"].terms
    shares = resolution[own].clip(min=1e-12)
    refuted = fit.terms[own] ** 2 > _REFUTED**2 * shares * step.fit.spreads[own] ** 2
    fit.spreads[own] = np.maximum(fit.spreads[own], np.where(refuted, np.abs(fit.terms[own]) / shares, 0.0))
    return fit


def _with_tails(problem: CalibrationProblem, fit: Iterate) -> Iterate:
    """Widen the spread of each term that has heavy tails and has gone far."""
    spreads = fit.spreads.copy()
    for family in problem.unknowns.families.values():
        if family.tails:
            own = family.terms
            wide = np.sqrt((fit.terms[own] ** 2 + family.tails * family.usual**2) / (1 + family.tails))
            spreads[own] = np.where(spreads[own] > 0, np.maximum(wide, family.first), 0.0)
    return replace(fit, spreads=spreads)


def _noise(problem: CalibrationProblem, step: Step, freedom: float) -> ResidualNoise:
    """`freedom` is the number of equations that the fit has used up."""
    equations = step.equations
    noise = step.fit.noise
    present = equations.sources.present
    stages = equations.stages
    left = max(1 - freedom / present[:, : len(problem.reading_noise)].sum(), 0.02)
    hours = equations.balance.blocks.moments[:-1].astype(np.int64) % DAY // HOUR
    for turn in range(_NOISE_TURNS):
        stages = equations.refiltered(noise.covariances(equations.sources)) if turn else stages
        weighed = smoothed(stages, step.residuals)[1]
        variances = left * weighed_variances(stages)
        noise = problem.expected.revised(noise, equations.sources, weighed, variances, equations.inflation, hours)
    return noise
