"""The standard deviations of an estimate, from the model linearised at it (Laplace's approximation).

With G the derivatives of the results by the unknowns, and J those of the readings in units of their noise, the results
have the covariance G Gᵀ − (G Q)(G Q)ᵀ, where Q = Jᵀ L⁻ᵀ and L Lᵀ = J Jᵀ + I. Only its diagonal is ever formed.

G Q takes a substitution for each reading. The diagonal of G Gᵀ takes one for each unknown, and so costs the square of
the network's size. In a large network, a fixed number of random draws stands for the unknowns (Hutchinson 1989).
Each draw gives the error that it would leave in the estimate, so that nothing large is subtracted from a random sum.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pignn_lightning.hydraulics.tangents import Tangents
from pignn_lightning.network.network import Network
from pignn_lightning.studies.estimation.bad_data import Marks, with_noise
from pignn_lightning.studies.estimation.evidence import Evidence
from pignn_lightning.studies.estimation.settings import EstimationSettings
from pignn_lightning.studies.estimation.workload import rows_at_once
from pignn_lightning.studies.measurements.covariance import whitening_matrix
from pignn_lightning.studies.measurements.record import Floats

_DRAWS_AT_ONCE = 64  # It bounds the memory.


class Deviations(NamedTuple):
    """Posterior standard deviations, each [rows, columns] in SI units."""

    heads: Floats
    flows: Floats
    demands: Floats
    unaided_heads: Floats  # what those of the heads would be with no reading

    @classmethod
    def of(cls, network: Network, values: Floats) -> Deviations:
        """Split `values`, in which the four arrays stand side by side."""
        widths = len(network.node_names), len(network.link_names), network.junction_count
        return cls(*np.split(values, np.cumsum(widths), axis=1))


class LinearisedRow(NamedTuple):
    """The model of one row, to first order about its estimate."""

    tangents: Tangents
    row: int  # among the samples of `tangents`
    with_total: Floats  # [inputs]: how they move with the unknown of the total
    own: Floats  # [inputs]: how each moves with its own unknown
    jacobian: Floats  # [sensors, unknowns]: J, with zeros for readings that are not used
    whitening: Floats  # [sensors, sensors]: L⁻¹

    def input_changes(self, changes: Floats) -> Floats:
        """Return the changes [changes, inputs] of the inputs that these changes of the unknowns make."""
        return changes[:, :1] * self.with_total + changes[:, 1:] * self.own


def linearised_rows(evidence: Evidence, z: Floats, used: Marks) -> Iterator[tuple[int, LinearisedRow]]:
    """Yield each row's number and model. Only a block of rows holds its Jacobians at a time."""
    size = rows_at_once(evidence.prior.size, len(evidence.sensors))
    for first in range(0, len(z), size):
        rows = np.arange(first, min(first + size, len(z)))
        prior = evidence.prior.take(rows)
        jacobians = prior.linearised(z[rows], evidence.sensors, evidence.noise).jacobian
        jacobians[~used[rows]] = 0.0
        whitening = whitening_matrix(with_noise(jacobians @ jacobians.transpose(0, 2, 1), used[rows]))
        tangents = Tangents(prior.network, prior.at(z[rows]))
        with_total, own = prior.slopes(z[rows])
        for row in range(len(rows)):
            yield first + row, LinearisedRow(tangents, row, with_total[row], own[row], jacobians[row], whitening[row])


def variances_of(model: LinearisedRow, junctions: int, settings: EstimationSettings) -> tuple[Floats, Floats]:
    """Return the prior and the posterior variances of the heads, the flows and the demands, side by side."""
    is_exact = np.count_nonzero(model.own) <= settings.exact_inputs_per_draw * settings.deviation_draws
    directions = model.whitening @ model.jacobian  # These are the columns of Q.
    seen = model.input_changes(directions)
    changes = np.vstack([model.with_total, seen])
    responses, variances = model.tangents.follow(model.row, changes, model.own if is_exact else None)
    if is_exact:
        before = variances + responses[0] ** 2
        after = before - (responses[1:] ** 2).sum(axis=0)
    else:
        before, after = _drawn_variances(model, directions, responses, settings)
    demands_before = (model.with_total**2 + model.own**2)[:junctions]
    demands_after = demands_before - (seen[:, :junctions] ** 2).sum(axis=0)
    return np.concatenate([before, demands_before]), np.concatenate([after, demands_after]).clip(min=0.0)


def _drawn_variances(
    model: LinearisedRow, directions: Floats, responses: Floats, settings: EstimationSettings
) -> tuple[Floats, Floats]:
    """Return the prior and the posterior variances of the heads and the flows, from draws of random signs.

    `responses` are those to the total demand, and then to the `directions` that the readings see. The parts that the
    total and the readings' noise add are exact.
    """
    by_total = responses[0]
    corrections = responses[1:]
    before = np.zeros_like(by_total)
    after = np.zeros_like(by_total)
    seen = np.ascontiguousarray(directions[:, 1:].T)
    rng = np.random.default_rng(settings.seed)
    for first in range(0, settings.deviation_draws, _DRAWS_AT_ONCE):
        shape = min(_DRAWS_AT_ONCE, settings.deviation_draws - first), len(model.own)
        signs = np.where(rng.integers(2, size=shape, dtype=bool), 1.0, -1.0)
        innovations = signs @ seen
        signs *= model.own
        errors, _ = model.tangents.follow(model.row, signs)
        before += np.einsum("ij,ij->j", errors, errors)
        errors -= innovations @ corrections
        after += np.einsum("ij,ij->j", errors, errors)
    of_total = (by_total - directions[:, 0] @ corrections) ** 2
    of_noise = ((model.whitening.T @ corrections) ** 2).sum(axis=0)
    return before / settings.deviation_draws + by_total**2, after / settings.deviation_draws + of_total + of_noise


def deviations_of(evidence: Evidence, z: Floats, used: Marks) -> Deviations:
    network = evidence.prior.network
    rows = []
    for _, model in linearised_rows(evidence, z, used):
        before, after = variances_of(model, network.junction_count, evidence.settings)
        rows.append(np.sqrt(np.concatenate([after, before[: len(network.node_names)]])))
    return Deviations.of(network, np.array(rows))
