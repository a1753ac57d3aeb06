"""The standard deviations of an estimate, from the model linearised at it.

With G the derivatives of the results by the unknowns, and J those of the readings in units of their noise, the results
have the covariance G Gᵀ − (G Q)(G Q)ᵀ, where Q = Jᵀ L⁻ᵀ and L Lᵀ = J Jᵀ + I. Only its diagonal is ever formed.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pignn_lightning.hydraulics.tangents import Tangents
from pignn_lightning.network.network import Network
from pignn_lightning.studies.estimation.gauss_newton import Evidence
from pignn_lightning.studies.estimation.screening import Marks, with_noise
from pignn_lightning.studies.measurements.record import Floats


class Deviations(NamedTuple):
    """Each is [rows, columns] in SI units."""

    heads: Floats
    flows: Floats
    demands: Floats
    unaided_heads: Floats  # what those of the heads would be with no reading

    @classmethod
    def of(cls, network: Network, values: Floats) -> Deviations:
        """From the four side by side."""
        widths = len(network.node_names), len(network.link_names), network.junction_count
        return cls(*np.split(values, np.cumsum(widths), axis=1))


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
    jacobians = prior.linearised(z, evidence.sensors, evidence.noise).jacobian
    jacobians[~used] = 0.0
    factors = np.linalg.cholesky(with_noise(jacobians @ jacobians.transpose(0, 2, 1), used))
    tangents = Tangents(prior.network, prior.at(z))
    for row, parts in enumerate(zip(*prior.slopes(z), jacobians, np.linalg.inv(factors), strict=True)):
        yield Linearised(tangents, row, *parts)


def variances_of(model: Linearised, junctions: int) -> tuple[Floats, Floats]:
    """Of the heads, the flows and the demands side by side: before any reading, and after them all."""
    seen = model.input_changes(model.whitening @ model.jacobian)  # the columns of Q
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
