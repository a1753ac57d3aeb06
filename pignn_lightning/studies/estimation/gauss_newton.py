"""The maximum a posteriori estimate of each row, by Gauss-Newton steps in the space of readings.

Each step solves a system with a row for each sensor, however many unknowns there are (Tarantola 2005, section 3.2).

1. `_starting_point` fits the total demand alone, on a coarse grid.
2. `_Step` linearises the network, tests the readings for bad data, and solves the linear problem.
3. `_line_search` halves the step, after trying second-order corrections (Nocedal and Wright 2006, section 15.6).
4. Steps 2 and 3 are repeated until the step is short. Then `_readmit` gives rejected readings a full fit.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pignn_lightning.studies.estimation.bad_data import Marks, matvec, precision_of, screened
from pignn_lightning.studies.estimation.evidence import (
    Evidence,
    MapEstimate,
    has_stalled_at_minimum,
    inflated_costs,
    squared,
)
from pignn_lightning.studies.estimation.prior import Prior
from pignn_lightning.studies.measurements.record import Floats, Indices


def fitted(evidence: Evidence, reject: bool) -> MapEstimate:
    """Estimate each row. If `reject` is set, readings that the others contradict are not used."""
    limit = evidence.settings.residual_limit if reject else np.inf
    fit = _minimise(evidence, _starting_point(evidence), evidence.present, limit, evidence.settings.max_steps)
    _readmit(evidence, fit)
    return fit


def predicted_scores(evidence: Evidence, z: Floats, reject: bool) -> Floats:
    """Predict the `Evidence.scores` of a full fit, by the model linearised at `z`."""
    limit = evidence.settings.residual_limit if reject else np.inf
    z = evidence.prior.bounded(z)
    step = _Step.of(evidence, z, evidence.present, limit)
    _, unsolved = evidence.misfits(z)
    return step.predicted_costs(z) + unsolved + evidence.rejection_costs(step.used)


def normalised_residuals(evidence: Evidence, z: Floats, used: Marks) -> Floats:
    """Return those [rows, sensors] of every reading against the `used` ones, by the model linearised at `z`."""
    return _Step.of(evidence, z, used, np.inf).residuals


def _starting_point(evidence: Evidence) -> Floats:
    """Search the total demand alone. The misfits have Cauchy's loss, so that a wild reading has little say."""
    prior = evidence.prior
    settings = evidence.settings
    totals = np.linspace(-settings.starting_reach, settings.starting_reach, settings.starting_totals)
    trials = evidence.take(np.tile(np.arange(len(prior)), len(totals)))  # One batch fills the solver's lanes.
    z = np.zeros((len(trials.prior), prior.size))
    z[:, 0] = np.repeat(totals, len(prior))
    misfits, unsolved = trials.misfits(trials.prior.bounded(z))
    losses = np.log1p((misfits * trials.present) ** 2).sum(axis=1)
    scores = losses + (z[:, 0] / settings.total_inflation) ** 2 + unsolved
    start = np.zeros((len(prior), prior.size))
    start[:, 0] = totals[scores.reshape(len(totals), -1).argmin(axis=0)] * evidence.present.any(axis=1)
    return prior.bounded(start)


def _minimise(
    evidence: Evidence, start: Floats, candidates: Marks, limit: float, steps: int, ceilings: Floats | None = None
) -> MapEstimate:
    """Take Gauss-Newton steps. Readings are tested anew at each, so that a wild one never drags the state after it.

    A row is given up if, after its first step, its predicted inflated cost is not under its entry in `ceilings`.
    """
    settings = evidence.settings
    count = len(start)
    fit = MapEstimate(
        z=start.copy(),
        used=candidates.copy(),
        residuals=np.zeros(candidates.shape),
        costs=np.zeros(count),
        converged=np.zeros(count, dtype=bool),
    )
    rows = np.arange(count)
    for number in range(steps):
        part = evidence.take(rows)
        z = fit.z[rows]
        tested = candidates if number < settings.retesting_steps else fit.used
        step = _Step.of(part, z, tested[rows], limit)
        before, _ = part.costs(z, step.used)
        moving = step.length > settings.step_tolerance
        going = moving
        if ceilings is not None and number:
            predicted = inflated_costs(step.predicted_costs(z), z + step.change, settings)
            going = moving & (predicted < ceilings[rows])
        z, costs = _line_search(part, z, before, step, np.flatnonzero(going))
        stalled = going & (before - costs < settings.min_cost_decrease)
        converged = np.where(stalled, has_stalled_at_minimum(step.length, costs, z, step.used, settings), ~moving)
        fit.put(rows, MapEstimate(z, step.used, step.residuals, costs, converged))
        rows = rows[going & ~stalled]
        if not len(rows):
            break
    return fit


@dataclass(frozen=True)
class _Step:
    """A Gauss-Newton step, which leads to the least cost of the linearised model."""

    change: Floats  # [rows, unknowns]
    misfits: Floats  # [rows, sensors], before the step
    effects: Floats  # [rows, sensors]: what the step should add to the model's values
    used: Marks  # [rows, sensors]
    residuals: Floats  # [rows, sensors]: normalised
    jacobian: Floats  # [rows, sensors, unknowns]
    precision: Floats  # [rows, sensors, sensors]: the inverse of the covariance of the readings

    @classmethod
    def of(cls, evidence: Evidence, z: Floats, candidates: Marks, limit: float) -> _Step:
        prior = evidence.prior
        _, values, jacobian, _ = prior.linearised(z, evidence.sensors, evidence.noise)
        misfits = np.nan_to_num(evidence.readings - values)
        innovations = misfits + matvec(jacobian, z)
        covariance = jacobian @ jacobian.transpose(0, 2, 1)
        inflation = (evidence.settings.total_inflation**2 - 1) * jacobian[:, :, :1] * jacobian[:, None, :, 0]
        used, residuals = screened(covariance + inflation, innovations, candidates, limit)
        jacobian[~used] = 0.0
        target, precision = least_cost_unknowns(prior, jacobian, covariance, innovations * used, used)
        change = target - z
        return cls(change, misfits * used, matvec(jacobian, change), used, residuals, jacobian, precision)

    def predicted_costs(self, z: Floats) -> Floats:
        """Return the linearised model's costs at the end of the step from `z`."""
        return squared(z + self.change) + squared(self.misfits - self.effects)

    @property
    def length(self) -> Floats:
        """Return the squared length in standard deviations of the answer, which is the predicted decrease in cost."""
        return squared(self.change) + squared(self.effects)


def least_cost_unknowns(
    prior: Prior, jacobian: Floats, covariance: Floats, innovations: Floats, used: Marks
) -> tuple[Floats, Floats]:
    """Return the unknowns of least linearised cost, and the readings' precision, by an active-set method.

    While a level would leave its tank, the one that would go farthest is held at its limit, and the rest solved again.
    """
    low, high = prior.level_bounds()
    by_level = jacobian[:, :, prior.levels]
    held = np.zeros(low.shape, dtype=bool)
    limits = np.zeros(low.shape)
    precision = precision_of(covariance, used)
    while True:
        fixed = by_level * held[:, None, :]
        weights = matvec(precision, innovations - matvec(fixed, limits))
        levels = np.where(held, limits, matvec(by_level.transpose(0, 2, 1), weights))
        excess = np.maximum(low - levels, levels - high)
        rows = np.flatnonzero((excess > 0).any(axis=1))
        if not len(rows):
            break
        tanks = excess[rows].argmax(axis=1)
        held[rows, tanks] = True
        limits[rows, tanks] = levels.clip(low, high)[rows, tanks]
        free = jacobian[rows]
        free[:, :, prior.levels] *= ~held[rows, None, :]
        precision[rows] = precision_of(free @ free.transpose(0, 2, 1), used[rows])
    target = matvec(jacobian.transpose(0, 2, 1), weights)
    target[:, prior.levels] = levels
    return target, precision


def step_shares(prior: Prior, change: Floats) -> Floats:
    """Return the share [rows] of each step that may be taken at once."""
    longest = prior.settings.max_log_step
    return longest / np.abs(change * prior.log_spreads).max(axis=1).clip(min=longest)


def _line_search(evidence: Evidence, z: Floats, costs: Floats, step: _Step, rows: Indices) -> tuple[Floats, Floats]:
    """Return the best point found along the step of each of these rows, and its cost.

    Precise readings make a narrow, curved valley, which a straight step soon leaves. So a point that gains too little
    is first moved back to the readings that the step predicted, and only then is the step halved.
    """
    settings = evidence.settings
    best = z.copy()
    least = costs.copy()
    lengths = step.length
    shares = step_shares(evidence.prior, step.change)
    for _ in range(settings.max_halvings):
        predicted_gains = shares * (2 - shares) * lengths
        trying = rows
        trial = z[rows] + shares[rows, None] * step.change[rows]
        for _ in range(1 + settings.max_corrections):
            if not len(trying):
                break
            part = evidence.take(trying)
            trial = part.prior.bounded(trial)
            found, misfits = part.costs(trial, step.used[trying])
            better = found < least[trying]
            best[trying[better]] = trial[better]
            least[trying[better]] = found[better]
            short = costs[trying] - found < settings.correction_gain_ratio * predicted_gains[trying]
            predicted_misfits = step.misfits[trying] - shares[trying, None] * step.effects[trying]
            weights = matvec(step.precision[trying], misfits - predicted_misfits)[short]
            trying = trying[short]
            trial = trial[short] + matvec(step.jacobian[trying].transpose(0, 2, 1), weights)
        too_long = costs - least < settings.halving_gain_ratio * predicted_gains
        rows = rows[too_long[rows]]
        shares[rows] /= 2
    return best, least


def _readmit(evidence: Evidence, fit: MapEstimate) -> None:
    """Fit again with the rejected reading of least residual, and keep it if it adds less than the squared limit.

    A normalised residual is linear, and so may condemn a sound reading that lies far from the prior.
    """
    settings = evidence.settings
    rows = np.arange(len(fit.z))
    while True:
        rejected = (evidence.present & ~fit.used)[rows]
        residuals = np.where(rejected, np.abs(fit.residuals[rows]), np.inf)
        retried = residuals.min(axis=1, initial=np.inf) < settings.readmission_limit
        if not retried.any():
            return
        rows = rows[retried]
        before = fit.take(rows)
        candidates = before.used.copy()
        candidates[np.arange(len(rows)), residuals[retried].argmin(axis=1)] = True
        costs_before = inflated_costs(before.costs, before.z, settings)
        ceilings = costs_before + settings.readmission_give_up**2
        after = _minimise(evidence.take(rows), before.z, candidates, np.inf, settings.readmission_steps, ceilings)
        added = inflated_costs(after.costs, after.z, settings) - costs_before
        sound = after.converged & (added < settings.residual_limit**2)
        rows = rows[sound]
        fit.put(rows, after.take(sound))
