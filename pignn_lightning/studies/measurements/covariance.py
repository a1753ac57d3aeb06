"""Cholesky factors of covariances, with one policy for a matrix that rounding has left indefinite.

Two precise sensors of the same thing, or a trial state with huge derivatives, give a matrix that is positive definite
in exact arithmetic only. Nothing is added to a matrix that factorises. To one that does not, the least jitter that
helps is added: a share of each variance, so that the result does not depend on the units.
"""

import numpy as np
from scipy.linalg import lapack

from pignn_lightning.errors import InputError
from pignn_lightning.studies.measurements.record import Floats

#: The shares of each variance that are added in turn. The first is about the rounding error of a long sum in double
#: precision, and the last changes a standard deviation by a twentieth of a per cent.
JITTER_SHARES = (1e-12, 1e-9, 1e-6, 1e-3)


def cholesky_factor(covariance: Floats) -> Floats:
    """Return the lower triangular L with L Lᵀ = `covariance`, for one matrix or for a stack [..., size, size]."""
    if covariance.ndim == 2:
        return _factor_with_jitter(covariance)
    try:
        return np.asarray(np.linalg.cholesky(covariance), dtype=np.float64)
    except np.linalg.LinAlgError:
        return np.array([cholesky_factor(each) for each in covariance])


def whitening_matrix(covariance: Floats) -> Floats:
    """Return L⁻¹, which turns errors of this covariance into independent errors of unit variance."""
    factor = cholesky_factor(covariance)
    if not factor.size:
        return factor
    if factor.ndim == 2:
        return lapack.dtrtri(factor, lower=True)[0]
    return np.asarray(np.linalg.inv(factor), dtype=np.float64)


def _factor_with_jitter(covariance: Floats) -> Floats:
    factor, failed = lapack.dpotrf(covariance.T, lower=True)  # The transpose has the memory order that LAPACK wants.
    for share in JITTER_SHARES:
        if failed:
            jitter = np.diag(share * np.diagonal(covariance))
            factor, failed = lapack.dpotrf(covariance + jitter, lower=True)
    if failed:
        raise InputError("The fit has diverged. Check that the readings and the known inputs belong to this network.")
    return factor
