"""The most likely unknowns of each row, by Gauss-Newton steps in the space of readings.

The cost is |z|² + |readings − model(z)|², with readings in units of their noise: twice the negative logarithm of the
posterior. Each step solves a system with a row for each sensor, however many unknowns there are.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np
from scipy.special import chdtri

from pignn_lightning.hydraulics.conditions import Conditions, array_of
from pignn_lightning.hydraulics.solver import TOLERANCE, solve_conditions
from pignn_lightning.hydraulics.state import State
from pignn_lightning.studies.estimation.prior import Prior
from pignn_lightning.studies.estimation.screening import LIMIT, TOTAL_LENIENCE, Marks, precision_of, screened, times
from pignn_lightning.studies.measurements.record import Floats, Indices, Sensor
from pignn_lightning.studies.measurements.sensing import modelled

MOST_STEPS = 60
UNSOLVED = 1e6  # the cost of a state that the solver cannot find, or that leaves a customer with no water
CREASE_CHANCE = 1e-6  # a search that cannot go on has converged if sound readings cost as much with more probability
_SETTLED = 1e-3  # the squared length of a step, in standard deviations of the answer, that is not worth taking
_OPEN_MINDED = 8  # steps during which a reading that was set aside may come back
_LONGEST = 1.5  # the most that a step may add to the logarithm of a factor
_HALVINGS, _CORRECTIONS = 10, 2
_TOTALS = np.linspace(-6, 6, 9)  # the values of the total's unknown that are tried first
_DOUBTFUL = 30.0  # a normalised residual under this may be due to the linearisation
_TRIAL_STEPS = 15


@dataclass(frozen=True)
class Evidence:
    """The prior and the readings of some rows."""

    prior: Prior
    sensors: Sequence[Sensor]
    noise: Floats  # [sensors]
    readings: Floats  # [rows, sensors], in units of the noise, and 0 where there is none
    present: Marks

    @classmethod
    def of(cls, prior: Prior, sensors: Sequence[Sensor], readings: Floats, noise: Floats) -> Evidence:
        present = np.isfinite(readings)
        return cls(prior, sensors, noise, np.where(present, readings, 0.0).clip(-1e30, 1e30) / noise, present)

    def take(self, rows: Indices) -> Evidence:
        return replace(self, prior=self.prior.take(rows), readings=self.readings[rows], present=self.present[rows])

    def under(self, conditions: Conditions) -> Evidence:
        """With other inputs at z = 0."""
        return replace(self, prior=replace(self.prior, conditions=conditions))

    def misfits(self, z: Floats) -> tuple[Floats, Floats]:
        """The readings less the model's values, and the cost [rows] of any failure to solve for those."""
        state = solve_conditions(self.prior.network, self.prior.at(z))
        misfits = np.nan_to_num(self.readings - modelled(self.sensors, state) / self.noise, nan=1e30)
        return misfits.clip(-1e60, 1e60), np.where(array_of(state.converged), 0.0, UNSOLVED)

    def costs(self, z: Floats, used: Marks) -> tuple[Floats, Floats]:
        """The cost [rows], and the misfits of the readings that are used."""
        misfits, unsolved = self.misfits(z)
        return squared(z) + squared(misfits * used) + unsolved, misfits * used


@dataclass(frozen=True)
class MapEstimate:
    z: Floats  # [rows, unknowns]
    used: Marks  # [rows, sensors]
    residuals: Floats  # [rows, sensors]: normalised
    costs: Floats  # [rows]
    converged: Marks  # [rows]

    def take(self, rows: Indices | Marks) -> MapEstimate:
        return MapEstimate(*(getattr(self, each.name)[rows] for each in fields(self)))

    def put(self, rows: Indices, other: MapEstimate) -> None:
        for each in fields(self):
            getattr(self, each.name)[rows] = getattr(other, each.name)

    @property
    def lenient_costs(self) -> Floats:
        """Those by which readings are judged, with the wider spread of the total."""
        return _lenient(self.costs, self.z)

    def scores(self, present: Marks) -> Floats:
        """The costs, with a price for each reading that was set aside, so that fits with different readings compare."""
        return self.costs + LIMIT**2 * (present & ~self.used).sum(axis=1) + np.where(self.converged, 0.0, UNSOLVED)

    def is_plausible(self, chance: float) -> Marks:
        return is_plausible(self.costs, self.z, self.used, chance)


def is_plausible(costs: Floats, z: Floats, used: Marks, chance: float) -> Marks:
    """Whether sound readings would cost as much with more than this probability. The cost is about χ²."""
    return _lenient(costs, z) <= chdtri(used.sum(axis=1).clip(min=1), chance)


def fitted(evidence: Evidence, reject: bool) -> MapEstimate:
    """If `reject` is set, readings that the others contradict are not used."""
    fit = _descended(evidence, _with_best_total(evidence), evidence.present, LIMIT if reject else np.inf, MOST_STEPS)
    _readmit(evidence, fit)
    return fit


def foreseen_scores(evidence: Evidence, z: Floats, reject: bool) -> Floats:
    """What `MapEstimate.scores` would be, by the model linearised at `z`."""
    z = evidence.prior.bounded(z)
    step = _Step.of(evidence, z, evidence.present, LIMIT if reject else np.inf)
    costs = step.promised_costs(z) + evidence.misfits(z)[1]
    return costs + LIMIT**2 * (evidence.present & ~step.used).sum(axis=1)


def normalised_residuals(evidence: Evidence, z: Floats, used: Marks) -> Floats:
    """[rows, sensors]: of every reading against those that are `used`, by the model linearised at `z`."""
    return _Step.of(evidence, z, used, np.inf).residuals


def only_cut_off(state: State) -> Marks:
    """[rows]: those that fail only at junctions that are cut off from every source."""
    balanced = array_of(state.residual) <= TOLERANCE
    return ~array_of(state.converged) & array_of(state.unsupplied).any(axis=1) & balanced


def _lenient(costs: Floats, z: Floats) -> Floats:
    return costs - (1 - TOTAL_LENIENCE**-2) * z[:, 0] ** 2


def squared(values: Floats) -> Floats:
    """The squared length of each row."""
    return np.einsum("ij,ij->i", values, values)


def _with_best_total(evidence: Evidence) -> Floats:
    """A start, from a coarse search of the total demand alone. A wild reading has little say in its measure."""
    prior = evidence.prior
    scores = []
    z = np.zeros((len(prior), prior.size))
    for total in _TOTALS:
        z[:, 0] = total
        misfits, unsolved = evidence.misfits(prior.bounded(z))
        scores.append(
            np.log1p((misfits * evidence.present) ** 2).sum(axis=1) + (total / TOTAL_LENIENCE) ** 2 + unsolved
        )
    z[:, 0] = _TOTALS[np.argmin(scores, axis=0)] * evidence.present.any(axis=1)
    return prior.bounded(z)


def _descended(
    evidence: Evidence, start: Floats, candidates: Marks, limit: float, steps: int, bars: Floats | None = None
) -> MapEstimate:
    """Readings are screened anew at each step, so that a wild one never drags the state after it.

    A row is given up if, after its first step, it promises no lenient cost under its entry in `bars`.
    """
    count = len(start)
    fit = MapEstimate(
        start.copy(), candidates.copy(), np.zeros(candidates.shape), np.zeros(count), np.zeros(count, dtype=bool)
    )
    rows = np.arange(count)
    for number in range(steps):
        part = evidence.take(rows)
        z = fit.z[rows]
        step = _Step.of(part, z, (candidates if number < _OPEN_MINDED else fit.used)[rows], limit)
        before, _ = part.costs(z, step.used)
        moving = step.length > _SETTLED
        going = moving
        if bars is not None and number:
            going = moving & (_lenient(step.promised_costs(z), z + step.change) < bars[rows])
        z, costs = _searched(part, z, before, step, np.flatnonzero(going))
        latest = MapEstimate(z, step.used, step.residuals, costs, ~moving)
        # Where a valve or a demand changes its law, the cost has a crease, and no step from either side lowers it.
        stalled = going & (before - costs < _SETTLED / 10)
        latest.converged[stalled] = ((step.length < 1) | latest.is_plausible(CREASE_CHANCE))[stalled]
        fit.put(rows, latest)
        rows = rows[going & ~stalled]
        if not len(rows):
            break
    return fit


@dataclass(frozen=True)
class _Step:
    """To the least cost of the linearised model."""

    change: Floats  # [rows, unknowns]
    misfits: Floats  # [rows, sensors], before the step
    effects: Floats  # [rows, sensors]: what the step should add to the model's values
    used: Marks
    residuals: Floats
    jacobian: Floats
    precision: Floats  # [rows, sensors, sensors]: the inverse of the covariance of the readings

    @classmethod
    def of(cls, evidence: Evidence, z: Floats, candidates: Marks, limit: float) -> _Step:
        prior = evidence.prior
        _, values, jacobian, _ = prior.linearised(z, evidence.sensors, evidence.noise)
        misfits = np.nan_to_num(evidence.readings - values)
        surprises = misfits + times(jacobian, z)
        covariance = jacobian @ jacobian.transpose(0, 2, 1)
        lenience = (TOTAL_LENIENCE**2 - 1) * jacobian[:, :, :1] * jacobian[:, None, :, 0]
        used, residuals = screened(covariance + lenience, surprises, candidates, limit)
        jacobian[~used] = 0.0
        target, precision = least_cost_unknowns(prior, jacobian, covariance, surprises * used, used)
        return cls(target - z, misfits * used, times(jacobian, target - z), used, residuals, jacobian, precision)

    def promised_costs(self, z: Floats) -> Floats:
        """At the end of the step from `z`."""
        return squared(z + self.change) + squared(self.misfits - self.effects)

    @property
    def length(self) -> Floats:
        """Squared, in standard deviations of the answer. It is also the fall in cost that the step promises."""
        return squared(self.change) + squared(self.effects)


def least_cost_unknowns(
    prior: Prior, jacobian: Floats, covariance: Floats, surprises: Floats, used: Marks
) -> tuple[Floats, Floats]:
    """The unknowns of least linearised cost, and the readings' precision.

    While a level would leave its tank, the one that would go farthest is held at its limit, and the rest solved again.
    """
    (low, high) = prior.level_bounds()
    by_level = jacobian[:, :, prior.levels]
    held = np.zeros(low.shape, dtype=bool)
    limits = np.zeros(low.shape)
    while True:
        fixed = by_level * held[:, None, :]
        precision = precision_of(covariance - fixed @ fixed.transpose(0, 2, 1), used)
        weights = times(precision, surprises - times(fixed, limits))
        levels = np.where(held, limits, times(by_level.transpose(0, 2, 1), weights))
        excess = np.maximum(low - levels, levels - high)
        if not len(rows := np.flatnonzero((excess > 0).any(axis=1))):
            break
        tanks = excess[rows].argmax(axis=1)
        held[rows, tanks] = True
        limits[rows, tanks] = levels.clip(low, high)[rows, tanks]
    target = times(jacobian.transpose(0, 2, 1), weights)
    target[:, prior.levels] = levels
    return target, precision


def step_shares(prior: Prior, change: Floats) -> Floats:
    """[rows]: how much of each step may be taken at once."""
    return _LONGEST / np.abs(change * prior.log_spreads).max(axis=1).clip(min=_LONGEST)


def _searched(evidence: Evidence, z: Floats, costs: Floats, step: _Step, rows: Indices) -> tuple[Floats, Floats]:
    """The best point found along the step of each of these rows, and its cost.

    Precise readings make a narrow, curved valley, which a straight step soon leaves. So a point that disappoints is
    first moved back to the readings that the step promised, and only then is the step halved.
    """
    best = z.copy()
    least = costs.copy()
    promises = step.length
    shares = step_shares(evidence.prior, step.change)
    for _ in range(_HALVINGS):
        trying = rows
        trial = z[rows] + shares[rows, None] * step.change[rows]
        for _ in range(1 + _CORRECTIONS):
            if not len(trying):
                break
            part = evidence.take(trying)
            share = shares[trying]
            trial = part.prior.bounded(trial)
            found, misfits = part.costs(trial, step.used[trying])
            better = found < least[trying]
            best[trying[better]] = trial[better]
            least[trying[better]] = found[better]
            short = costs[trying] - found < 0.99 * share * (2 - share) * promises[trying]
            errors = misfits - (step.misfits[trying] - share[:, None] * step.effects[trying])
            trying, weights = trying[short], times(step.precision[trying], errors)[short]
            trial = trial[short] + times(step.jacobian[trying].transpose(0, 2, 1), weights)
        rows = rows[(costs - least < 0.25 * shares * (2 - shares) * promises)[rows]]
        shares[rows] /= 2
    return best, least


def _readmit(evidence: Evidence, fit: MapEstimate) -> None:
    """A normalised residual is linear, and may wrong a sound reading far from the prior. So fit again with the least
    doubtful one of those set aside, and keep it if it adds less to the cost than the square of the limit.
    """
    rows = np.arange(len(fit.z))
    while True:
        doubts = np.where((evidence.present & ~fit.used)[rows], np.abs(fit.residuals[rows]), np.inf)
        hopeful = doubts.min(axis=1, initial=np.inf) < _DOUBTFUL
        if not hopeful.any():
            return
        rows, before = rows[hopeful], fit.take(rows[hopeful])
        candidates = before.used.copy()
        candidates[np.arange(len(rows)), doubts[hopeful].argmin(axis=1)] = True
        bars = before.lenient_costs + (2 * LIMIT) ** 2
        after = _descended(evidence.take(rows), before.z, candidates, np.inf, _TRIAL_STEPS, bars)
        sound = after.converged & (after.lenient_costs - before.lenient_costs < LIMIT**2)
        rows = rows[sound]
        fit.put(rows, after.take(sound))
