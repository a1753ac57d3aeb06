"""The standard deviations of an estimate, from the model linearised at it.

With G the derivatives of the results by the unknowns, and J those of the readings in units of their noise, the results
have the covariance G Gᵀ − (G Q)(G Q)ᵀ, where Q = Jᵀ L⁻ᵀ and L Lᵀ = J Jᵀ + I. Only its diagonal is ever formed.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pignn_lightning.estimation.gauss_newton import Evidence
from pignn_lightning.estimation.screening import Marks, with_noise
from pignn_lightning.hydraulics.tangents import Tangents
from pignn_lightning.measurements.record import Floats


class Deviations(NamedTuple):
    """Each is [rows, columns] in SI units."""

    heads: Floats
    flows: Floats
    demands: Floats
    unaided_heads: Floats  # what those of the heads would be with no reading


class Linearised(NamedTuple):
    """One row, about its estimate."""

    tangents: Tangents
    row: int
    with_total: Floats  # [inputs]: how they move with the unknown of the total
    own: Floats  # [inputs]: how each moves with its own unknown
    jacobian: Floats  # [sensors, unknowns]: J, with zeros for readings that are not used
    whitening: Floats  # [sensors, sensors]: L⁻¹

    def input_changes(self, changes: Floats) -> Floats:
        """[changes, inputs], from changes of the unknowns."""
        return changes[:, :1] * self.with_total + changes[:, 1:] * self.own


def linearised_rows(evidence: Evidence, z: Floats, used: Marks) -> Iterator[Linearised]:
    prior = evidence.prior
    jacobians = prior.linearised(z, evidence.sensors, evidence.noise)[1]
    jacobians[~used] = 0.0
    factors = np.linalg.cholesky(with_noise(jacobians @ jacobians.transpose(0, 2, 1), used))
    tangents = Tangents(prior.network, prior.at(z))
    for row, parts in enumerate(zip(*prior.slopes(z), jacobians, np.linalg.inv(factors), strict=True)):
        yield Linearised(tangents, row, *parts)


def deviations_of(evidence: Evidence, z: Floats, used: Marks) -> Deviations:
    network = evidence.prior.network
    nodes, junctions, rows = len(network.node_names), network.junction_count, []
    for model in linearised_rows(evidence, z, used):
        seen = model.input_changes(model.whitening @ model.jacobian)  # the columns of Q
        responses, variances = model.tangents.follow(model.row, np.vstack([model.with_total, seen]), model.own)
        before = np.concatenate([variances + responses[0] ** 2, (model.with_total**2 + model.own**2)[:junctions]])
        after = before - (np.hstack([responses[1:], seen[:, :junctions]]) ** 2).sum(axis=0)
        rows.append(np.sqrt(np.concatenate([after.clip(min=0.0), before[:nodes]])))
    return Deviations(*np.split(np.array(rows), np.cumsum([nodes, len(network.link_names), junctions]), axis=1))
