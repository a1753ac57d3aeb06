"""The linear problem y = A θ + noise, in which θ and the noise are standard normal."""

import numpy as np
from scipy.linalg import cho_solve, lapack, solve_triangular

from pignn_lightning.errors import InputError
from pignn_lightning.studies.measurements.record import Floats


def factor_of(covariance: Floats) -> Floats:
    """Cholesky's lower factor. A trial that all but cuts customers off has derivatives so large that rounding spoils
    the matrix, whose diagonal is then raised until it outweighs that.
    """
    factor, failed = lapack.dpotrf(covariance.T, lower=True)
    for share in (1e-12, 1e-9, 1e-6, 1e-3):
        if failed:
            factor, failed = lapack.dpotrf(covariance + np.diag(share * np.diagonal(covariance)), lower=True)
    if failed:
        raise InputError("The fit has diverged. Check that the readings and the known inputs belong to this network.")
    return factor


class LinearGaussian:
    """The posterior of θ. It factors the smaller of I + AAᵀ and I + AᵀA, so that few sensors make it cheap."""

    def __init__(self, matrix: Floats) -> None:
        self.matrix = matrix
        self._wide = matrix.shape[0] <= matrix.shape[1]
        gram = matrix @ matrix.T if self._wide else matrix.T @ matrix
        gram[np.diag_indices_from(gram)] += 1
        self._factor = factor_of(gram)

    def mean(self, data: Floats) -> Floats:
        """The likeliest θ."""
        if self._wide:
            return self.matrix.T @ cho_solve((self._factor, True), data, check_finite=False)
        return cho_solve((self._factor, True), self.matrix.T @ data, check_finite=False)

    def unexplained(self, data: Floats) -> Floats:
        """y − Aθ at the likeliest θ, which is (I + AAᵀ)⁻¹ y. Its product with y is the least χ²."""
        if self._wide:
            return cho_solve((self._factor, True), data, check_finite=False)
        return data - self.matrix @ self.mean(data)

    def variances(self, weights: Floats) -> Floats:
        """The posterior variances of the sums of θ that the columns of `weights` make."""
        if self._wide:
            return (np.square(weights).sum(axis=0) - self._squares(self.matrix @ weights)).clip(min=0)
        return self._squares(weights)

    def resolution(self) -> Floats:
        """For each θ, the share of its variance that the data remove."""
        return self._squares(self.matrix) if self._wide else 1 - self._squares(np.eye(len(self._factor)))

    def log_determinant(self) -> float:
        """The logarithm of the determinant of I + AAᵀ, which is Occam's factor in units of χ²."""
        return float(2 * np.log(np.diagonal(self._factor)).sum())

    def _squares(self, columns: Floats) -> Floats:
        solved = solve_triangular(self._factor, columns, lower=True, check_finite=False)
        return np.einsum("ij,ij->j", solved, solved)
