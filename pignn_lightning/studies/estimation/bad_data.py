"""The largest normalised residual test, which finds the readings that the others contradict.

A reading's normalised residual is its distance from what the file and all the other readings predict for it, in
standard deviations of that prediction. Its innovation is its distance from what the file alone predicts. Everything
here is linear, and in units of each reading's noise.
"""

import numpy as np
from numpy.typing import NDArray

from pignn_lightning.studies.measurements.covariance import whitening_matrix
from pignn_lightning.studies.measurements.record import Floats

Marks = NDArray[np.bool_]


def with_noise(covariance: Floats, used: Marks) -> Floats:
    """Return the covariance [rows, sensors, sensors] of the readings, given that of their true values.

    A reading that is not `used` is left with a variance of 1 and no correlation with any other.
    """
    result = covariance * (used[:, :, None] & used[:, None, :])
    each = np.arange(used.shape[1])
    result[:, each, each] += 1
    return result


def precision_of(covariance: Floats, used: Marks) -> Floats:
    """Return the inverse of the readings' covariance, given that of their true values."""
    whitening = whitening_matrix(with_noise(covariance, used))
    return whitening.transpose(0, 2, 1) @ whitening


def matvec(matrices: Floats, vectors: Floats) -> Floats:
    """Multiply each row's matrix by its vector."""
    return (matrices @ vectors[:, :, None])[:, :, 0]


def screened(covariance: Floats, innovations: Floats, candidates: Marks, limit: float) -> tuple[Marks, Floats]:
    """Set aside the worst of the `candidates` [rows, sensors] until no normalised residual is beyond `limit`.

    Returns the readings that are kept, and the normalised residual of every reading against those.
    """
    kept = candidates.copy()
    rows = np.arange(len(candidates))
    precision = precision_of(covariance, kept)
    while len(rows) and kept.shape[1]:
        sizes = np.abs(_leave_one_out_residuals(precision[rows], innovations[rows], kept[rows]))
        failing = sizes.max(axis=1) > limit
        rows = rows[failing]
        worst = sizes.argmax(axis=1)[failing]
        kept[rows, worst] = False
        precision[rows] = precision_of(covariance[rows], kept[rows])
    gain, variances = _prediction(covariance, precision, kept)
    of_unused = (innovations - matvec(gain, innovations * kept)) / np.sqrt(variances)
    return kept, np.where(kept, _leave_one_out_residuals(precision, innovations, kept), of_unused)


def capped_costs(covariance: Floats, innovations: Floats, used: Marks, present: Marks, limit: float) -> Floats:
    """Return the least linear cost [rows, cases] of each of several sets of `innovations` [rows, cases, sensors].

    A reading that is present but not `used` adds its squared normalised residual, up to the square of `limit`.
    """
    precision = precision_of(covariance, used)
    gain, variances = _prediction(covariance, precision, used)
    of_used = innovations * used[:, None, :]
    squares = (innovations - of_used @ gain.transpose(0, 2, 1)) ** 2 / variances[:, None, :]
    of_unused = squares.clip(max=limit**2) * (present & ~used)[:, None, :]
    return ((of_used @ precision) * of_used + of_unused).sum(axis=2)


def _prediction(covariance: Floats, precision: Floats, kept: Marks) -> tuple[Floats, Floats]:
    """Return the gain that predicts each other reading from the `kept` ones, and the variance of its error."""
    cross_covariance = covariance * kept[:, None, :]
    gain = cross_covariance @ precision
    explained = (gain * cross_covariance).sum(axis=2)
    return gain, (np.einsum("rii->ri", covariance) - explained).clip(min=0.0) + 1


def _leave_one_out_residuals(precision: Floats, innovations: Floats, kept: Marks) -> Floats:
    """Return the normalised residual of each reading that is kept, and zero for the rest."""
    return matvec(precision, innovations * kept) / np.sqrt(np.einsum("rii->ri", precision))
