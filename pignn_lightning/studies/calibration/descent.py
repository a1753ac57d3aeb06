"""One step of Gauss-Newton, with a line search."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pignn_lightning.studies.calibration.equations import Equations
from pignn_lightning.studies.calibration.filtering import smoothed
from pignn_lightning.studies.calibration.gaussian import LinearGaussian
from pignn_lightning.studies.calibration.problem import CalibrationProblem, Iterate
from pignn_lightning.studies.calibration.tanks import moved_levels
from pignn_lightning.studies.measurements.record import Floats, Indices

_HALVINGS, _CORRECTIONS = 7, 3


@dataclass(frozen=True)
class Step:
    fit: Iterate  # after the step
    equations: Equations  # before it, as is `gaussian`
    gaussian: LinearGaussian  # in the fitted terms, each over its spread
    fitted: Indices  # those terms
    residuals: Floats  # [blocks, equations], after the step but at the levels before it
    misfit: float  # the χ² of the readings and of the terms
    gain: float  # by how much the step lowered it
    shift: float  # the most that a level moved, in m
    start: Iterate

    @property
    def cost(self) -> float:
        """−2 log of the evidence, by Laplace's approximation and up to a constant."""
        return self.misfit + self.equations.penalty + self.gaussian.log_determinant()

    def undone(self) -> Step:
        """The same equations, with the fit at which they were made."""
        residuals = self.equations.own_residuals()
        return replace(self, fit=self.start, residuals=residuals, misfit=self.misfit + self.gain, shift=0.0)

    def data(self) -> Floats:
        """The y of `gaussian`."""
        scaled = self.fit.terms[self.fitted] / self.fit.spreads[self.fitted]
        return self.equations.binned(self.residuals) + self.gaussian.matrix @ scaled


def values_by_terms(problem: CalibrationProblem, fit: Iterate) -> sparse.csr_array:
    """[values, fitted terms]: the derivatives by each term over its spread."""
    fitted = np.flatnonzero(fit.spreads)
    slopes = sparse.diags_array(problem.unknowns.slopes(fit.terms))
    return slopes @ problem.unknowns.sums[:, fitted] @ sparse.diags_array(fit.spreads[fitted])


def step_from(problem: CalibrationProblem, fit: Iterate, like: Equations | None = None) -> Step:
    equations = Equations.at(problem, fit, like)
    fitted = np.flatnonzero(fit.spreads)
    spreads = fit.spreads[fitted]
    residuals = equations.own_residuals()
    data = equations.binned(residuals)
    scaled = fit.terms[fitted] / spreads
    matrix = equations.matrix @ values_by_terms(problem, fit)
    gaussian = LinearGaussian(matrix)

    def moved(point: Floats) -> Iterate:
        terms = np.zeros(len(fit.terms))
        terms[fitted] = point * spreads
        return replace(fit, terms=terms)

    def tried(point: Floats) -> tuple[float, Floats, Floats, Floats]:
        found = equations.residuals(problem, moved(point))
        binned = equations.binned(found)
        return float(np.nan_to_num(binned @ binned + point @ point, nan=np.inf)), point, binned, found

    # A correction solves again with the same factor, which follows a curved valley at little cost.
    best = first = float(data @ data + scaled @ scaled), scaled, data, residuals
    direction = gaussian.mean(data + matrix @ scaled) - scaled
    for halving in range(_HALVINGS):
        share = 0.5**halving
        trial = tried(scaled + share * direction)
        aim = (1 - share) * first[2]
        for _ in range(_CORRECTIONS if np.isfinite(trial[0]) else 0):
            pull = (1 - share) * scaled
            corrected = tried(pull + gaussian.mean(trial[2] - aim + matrix @ (trial[1] - pull)))
            trial, former = min(trial, corrected, key=lambda each: each[0]), trial
            if former[0] - trial[0] < max(0.05 * abs(first[0] - trial[0]), 0.1):
                break
        best = min(best, trial, key=lambda each: each[0])
        if trial[0] < first[0] + 0.1:
            break
    misfit, point, _, residuals = best
    after, shift = _with_levels(problem, moved(point), equations, residuals)
    return Step(after, equations, gaussian, fitted, residuals, misfit, first[0] - misfit, shift, fit)


def _with_levels(
    problem: CalibrationProblem, fit: Iterate, equations: Equations, residuals: Floats
) -> tuple[Iterate, float]:
    rows = problem.rows
    blocks = equations.balance.blocks
    trial = problem.trial(fit)
    if not rows.tanks:
        return fit, 0.0
    shifts, weighed = smoothed(equations.stages, residuals)
    targets = fit.levels[np.append(blocks.firsts, -1)] + shifts
    targets[0] = trial.values["level"]
    noises = np.einsum("bij,bj->bi", equations.inflated(equations.covariances)[:, -len(rows.tanks) :], weighed)
    levels = moved_levels(rows, blocks, trial, targets, noises + equations.balance.storage.between_rows)
    return replace(fit, levels=levels), float(np.abs(levels - fit.levels).max())
