"""Generalised likelihood ratio (GLR) tests, in each period, for a change that the filter does not know of."""

from __future__ import annotations

from copy import copy

import numpy as np

from pignn_lightning.studies.leakage.kalman import Update
from pignn_lightning.studies.leakage.model_errors import ModelErrors, Singles
from pignn_lightning.studies.measurements.record import Floats, Indices

_HASTE, _HASTE_DAYS = 1.5, 0.5  # customers do odd things for a few hours, so a young change needs more evidence
#: So does a slow ramp. Its evidence grows as the cube of its age, so a little delay buys a better place.
_PATIENCE, _SLOW_DAYS = 1.4, 3.0
_MOST_SITES, _ALIKE = 150, 0.98
#: In intervals: the age up to which a step is sought from every onset, and how long the other tests run.
_EVERY_ONSET, _STEP_LIVES, _RAMP_LIVES = 8, (16, 32), (32, 64, 128, 256)


class GlrBank:
    """Likelihood ratios of a step and of a ramp, at each site and in each unknown that may shift.

    Each of its tests starts afresh at regular times, the longer ones half as often as the last, so that whatever
    the age of a change, one of them is of about that age.
    """

    def __init__(self, unknowns: ModelErrors) -> None:
        self.sites = _sites(unknowns.signatures)
        self.shifting = unknowns.shifting
        tests = [(_EVERY_ONSET, phase, False) for phase in range(_EVERY_ONSET)]
        tests += [(life, life // 2, False) for life in _STEP_LIVES] + [(life, life // 2, True) for life in _RAMP_LIVES]
        self.lives, self.phases, self.is_ramp = map(np.array, zip(*tests, strict=True))
        shape = len(self.lives), len(self.sites) + len(self.shifting)
        self.absorbed: Singles = np.zeros((len(unknowns), shape[0] * shape[1]), np.float32)
        self.matches = np.zeros(shape)
        self.weights = np.zeros(shape)
        self.onsets, self.ages, self.squares, self.counts = np.zeros((4, len(self.lives)))

    def copy(self) -> GlrBank:
        other = copy(self)
        vars(other).update({name: values.copy() for name, values in vars(self).items()})
        return other

    def effects(self, update: Update) -> Floats:
        """[gauges, sites and shifting unknowns]"""
        state = update.state
        return np.hstack([state.by_outflows[:, self.sites], state.by_values[:, self.shifting]], dtype=np.float32)

    def restart(self, number: int, tick: int) -> None:
        """Called at the first period of each interval. `tick` counts the intervals that are watched, from 0."""
        for test in np.flatnonzero((tick % self.lives == self.phases) | (tick == 0)):
            self.absorbed.reshape(len(self.absorbed), len(self.lives), -1)[:, test] = 0
            self.matches[test] = self.weights[test] = self.ages[test] = self.squares[test] = self.counts[test] = 0
            self.onsets[test] = number

    def add(self, update: Update) -> None:
        self.ages += update.transition.days
        shapes = np.where(self.is_ramp, self.ages, 1.0).astype(np.float32)
        effects = self.effects(update)
        shaped = (effects[:, None] * shapes[:, None]).reshape(len(effects), -1)
        innovations, self.absorbed = update.follow(shaped, self.absorbed)
        self.matches += (update.innovations.astype(np.float32) @ innovations).reshape(self.matches.shape)
        self.weights += np.einsum("ij,ij->j", innovations, innovations).reshape(self.matches.shape)
        self.squares += update.innovations @ update.innovations
        self.counts += len(update.innovations)

    def strongest(self) -> tuple[float, int, Indices]:
        """The best evidence, the period at which its test began, and that test's columns from the likeliest on."""
        gains = self.matches**2 / self.weights.clip(min=1e-12)
        best = gains.max(axis=1)
        found = evidence(best, self.squares, self.counts) / (1 + _HASTE * np.exp(-self.ages / _HASTE_DAYS))
        found[self.is_ramp & (self.ages > _SLOW_DAYS)] /= _PATIENCE
        test = int(found.argmax())
        return float(found[test]), int(self.onsets[test]), np.argsort(-gains[test])


def evidence(gains: Floats, squares: Floats, counts: Floats) -> Floats:
    """The logarithm of a likelihood ratio, from the fall `gains` in the sum of `counts` squared innovations.

    It counts for less where what is left unexplained is more than the filter expects.
    """
    return gains / 2 / np.maximum((squares - gains) / np.maximum(counts - 1, 1), 1.0)


def _sites(signatures: Floats) -> Indices:
    """Junctions such that every other's signature is much like that of one of them."""
    sizes = np.linalg.norm(signatures, axis=0)
    directions = signatures / sizes.clip(min=1e-30)
    likeness = np.where(sizes > 1e-6 * sizes.max(), -1.0, 1.0)
    sites = list[int]()
    while len(sites) < _MOST_SITES and likeness.min() < _ALIKE:
        sites.append(int(likeness.argmin()))
        likeness = np.maximum(likeness, directions[:, sites[-1]] @ directions)
    return np.array(sites, dtype=np.int64)
