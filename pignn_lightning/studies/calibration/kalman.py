"""Whitening the blocks' equations, and taking the tanks' levels out of them, with a Kalman filter.

A block's residuals are ρ = J δvalues + H₀ δL + H₁ δL′ + noise, where L and L′ are the levels at its start and end.
Filtering ρ and the columns of J alike leaves equations in the values alone, with independent noise of variance 1.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pignn_lightning.studies.calibration.settings import TANKS
from pignn_lightning.studies.measurements.covariance import whitening_matrix
from pignn_lightning.studies.measurements.record import Floats


class KalmanStage(NamedTuple):
    """The filter in one block."""

    at_start: Floats  # H₀, [equations, tanks]
    variance: Floats  # This is the covariance of δL, given the blocks before.
    whitener: Floats  # [equations, equations]
    gain: Floats  # [tanks, equations]: from whitened residuals to δL′

    @classmethod
    def after(cls, previous: KalmanStage | None, at_start: Floats, at_end: Floats, noise: Floats) -> KalmanStage:
        """Return the next stage. The first block's δL is among the values, so the filter takes it as known."""
        tanks = at_start.shape[1]
        variance = np.zeros((tanks, tanks))
        if previous is not None:
            variance = (
                TANKS.diffuse_variance * (1 + TANKS.diffuse_margin) * np.eye(tanks) - previous.gain @ previous.gain.T
            )
        innovation_covariance = noise + at_start @ variance @ at_start.T + TANKS.diffuse_variance * at_end @ at_end.T
        whitener = whitening_matrix(innovation_covariance)
        return cls(at_start, variance, whitener, TANKS.diffuse_variance * (whitener @ at_end).T)

    def whiten(self, columns: Floats, shifts: Floats | None) -> tuple[Floats, Floats | None]:
        """Return the standardised innovations of `columns`, and δL′.

        The next block takes δL′ as its `shifts`, and it is None without tanks.
        """
        whitened = self.whitener @ (columns if shifts is None else columns - self.at_start @ shifts)
        return whitened, self.gain @ whitened if len(self.gain) else None


def whitened(stages: list[KalmanStage], residuals: Floats) -> Floats:
    """Return the standardised innovations of `residuals`, which are [blocks, equations] or [blocks, equations,
    columns].
    """
    found = np.empty_like(residuals)
    shifts = None
    for block, stage in enumerate(stages):
        found[block], shifts = stage.whiten(residuals[block], shifts)
    return found


def smoothed(stages: list[KalmanStage], residuals: Floats) -> tuple[Floats, Floats]:
    """Run the backward pass of the disturbance smoother (Durbin and Koopman, Time Series Analysis by State Space
    Methods).

    Returns the likeliest δL [blocks + 1, tanks], and the residuals that it leaves times their inverse covariance.
    """
    innovations = whitened(stages, residuals)
    tanks = len(stages[0].gain)
    shifts = np.zeros((len(stages) + 1, tanks))
    weighted = np.empty_like(residuals)
    adjoint = np.zeros(tanks)
    for block, stage in reversed(list(enumerate(stages))):
        weighted[block] = stage.whitener.T @ (innovations[block] - stage.gain.T @ adjoint)
        adjoint = stage.at_start.T @ weighted[block]
        shifts[block + 1] += stage.gain @ innovations[block]
        shifts[block] += stage.variance @ adjoint
    return shifts, weighted


def weighted_variances(stages: list[KalmanStage]) -> Floats:
    """Return, as [blocks, equations, equations], the covariance of the weighted residuals of `smoothed`."""
    found = np.empty((len(stages), *stages[0].whitener.shape))
    later = np.zeros_like(stages[0].variance)
    for block, stage in reversed(list(enumerate(stages))):
        carried = stage.gain @ stage.whitener
        found[block] = stage.whitener.T @ stage.whitener + carried.T @ later @ carried
        later = stage.at_start.T @ found[block] @ stage.at_start
    return found
