"""The standard deviations of an estimate, from the model linearised at it (Laplace's approximation).

With G the derivatives of the results by the unknowns, and J those of the readings in units of their noise, the results
have the covariance G Gᵀ − (G Q)(G Q)ᵀ, where Q = Jᵀ L⁻ᵀ and L Lᵀ = J Jᵀ + I. Only its diagonal is ever formed.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pignn_lightning.hydraulics.tangents import Tangents
from pignn_lightning.network.network import Network
from pignn_lightning.studies.estimation.bad_data import Marks, with_noise
from pignn_lightning.studies.estimation.evidence import Evidence
from pignn_lightning.studies.measurements.covariance import whitening_matrix
from pignn_lightning.studies.measurements.record import Floats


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
    row: int
    with_total: Floats  # [inputs]: how they move with the unknown of the total
    own: Floats  # [inputs]: how each moves with its own unknown
    jacobian: Floats  # [sensors, unknowns]: J, with zeros for readings that are not used
    whitening: Floats  # [sensors, sensors]: L⁻¹

    def input_changes(self, changes: Floats) -> Floats:
        """Return the changes [changes, inputs] of the inputs that these changes of the unknowns make."""
        return changes[:, :1] * self.with_total + changes[:, 1:] * self.own


def linearised_rows(evidence: Evidence, z: Floats, used: Marks) -> Iterator[LinearisedRow]:
    prior = evidence.prior
    jacobians = prior.linearised(z, evidence.sensors, evidence.noise).jacobian
    jacobians[~used] = 0.0
    whitening = whitening_matrix(with_noise(jacobians @ jacobians.transpose(0, 2, 1), used))
    tangents = Tangents(prior.network, prior.at(z))
    with_total, own = prior.slopes(z)
    for row in range(len(z)):
        yield LinearisedRow(tangents, row, with_total[row], own[row], jacobians[row], whitening[row])


def variances_of(model: LinearisedRow, junctions: int) -> tuple[Floats, Floats]:
    """Return the prior and the posterior variances of the heads, the flows and the demands, side by side."""
    seen = model.input_changes(model.whitening @ model.jacobian)  # These are the columns of Q.
    responses, variances = model.tangents.follow(model.row, np.vstack([model.with_total, seen]), model.own)
    before = np.concatenate([variances + responses[0] ** 2, (model.with_total**2 + model.own**2)[:junctions]])
    after = before - (np.hstack([responses[1:], seen[:, :junctions]]) ** 2).sum(axis=0)
    return before, after.clip(min=0.0)


def deviations_of(evidence: Evidence, z: Floats, used: Marks) -> Deviations:
    network = evidence.prior.network
    rows = []
    for model in linearised_rows(evidence, z, used):
        before, after = variances_of(model, network.junction_count)
        rows.append(np.sqrt(np.concatenate([after, before[: len(network.node_names)]])))
    return Deviations.of(network, np.array(rows))
