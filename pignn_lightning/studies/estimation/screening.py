"""Finding the readings that the others contradict, by their normalised residuals.

A reading's normalised residual is its distance from what the file and all the other readings predict for it, in
standard deviations of that prediction. Everything here is linear, and in units of each reading's noise.
"""

import numpy as np
from numpy.typing import NDArray

from pignn_lightning.studies.measurements.record import Floats

Marks = NDArray[np.bool_]

#: A sound reading passes this normalised residual about once in 150,000.
LIMIT = 4.5
#: Readings are judged as if the total demand had this many times its spread, so that an unusual day is no fault.
TOTAL_LENIENCE = 3.0

_JITTER = 1e-12  # of a variance; it keeps two precise sensors of the same thing from making the matrix singular


def with_noise(covariance: Floats, used: Marks) -> Floats:
    """From the covariance [rows, sensors, sensors] of the true values to that of the readings.

    A reading that is not `used` is left with a variance of 1 and no tie to any other.
    """
    result = covariance * (used[:, :, None] & used[:, None, :])
    each = np.arange(used.shape[1])
    result[:, each, each] = result[:, each, each] * (1 + _JITTER) + 1
    return result


def precision_of(covariance: Floats, used: Marks) -> Floats:
    """The inverse of `with_noise`'s matrices."""
    return np.asarray(np.linalg.inv(with_noise(covariance, used)), dtype=np.float64)


def times(matrices: Floats, vectors: Floats) -> Floats:
    """Each row's matrix times its vector."""
    return (matrices @ vectors[:, :, None])[:, :, 0]


def screened(covariance: Floats, surprises: Floats, candidates: Marks, limit: float) -> tuple[Marks, Floats]:
    """Set aside the worst of the `candidates` until none is beyond `limit`.

    `surprises` [rows, sensors] are the readings less their prior values. Returns the readings that are kept, and the
    normalised residual of every reading against those.
    """
    kept = candidates.copy()
    rows = np.arange(len(candidates))
    precision = precision_of(covariance, kept)
    while len(rows) and kept.shape[1]:
        sizes = np.abs(_left_out(precision[rows], surprises[rows], kept[rows]))
        failing = sizes.max(axis=1) > limit
        rows = rows[failing]
        worst = sizes.argmax(axis=1)[failing]
        kept[rows, worst] = False
        precision[rows] = precision_of(covariance[rows], kept[rows])
    ties = covariance * kept[:, None, :]
    weights = ties @ precision
    variances = (np.einsum("rii->ri", covariance) - (weights * ties).sum(axis=2)).clip(min=0.0) + 1
    predicted = (surprises - times(weights, surprises * kept)) / np.sqrt(variances)
    return kept, np.where(kept, _left_out(precision, surprises, kept), predicted)


def _left_out(precision: Floats, surprises: Floats, kept: Marks) -> Floats:
    """The normalised residual of each reading that is kept, and zero for the rest."""
    return times(precision, surprises * kept) / np.sqrt(np.abs(np.einsum("rii->ri", precision)))
