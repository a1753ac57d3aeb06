"""Simpler estimates of the heads, to measure others against."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import laplacian
from scipy.sparse.linalg import splu

from pignn_lightning.network.elements import CLOSED
from pignn_lightning.network.network import Network
from pignn_lightning.studies.estimation.bad_data import Marks
from pignn_lightning.studies.measurements.covariance import whitening_matrix
from pignn_lightning.studies.measurements.record import Floats, Indices, Sensor


@dataclass(frozen=True)
class InterpolationSettings:
    """The weights of links in the interpolation. Both are by judgement."""

    #: In m. A shorter link has the weight of one of this length, since a valve has no length at all.
    least_length: float = 1.0
    #: In 1/m. It is the weight of a pump, a control valve or a closed link. The heads on their two sides have little
    #: to do with each other, and the weight only keeps the matrix from being singular.
    device_weight: float = 1e-9


def interpolated(
    network: Network, sensors: Sequence[Sensor], readings: Floats, heads: Floats, of_differences: bool = False
) -> Floats:
    """Return heads [rows, nodes], each the mean of its neighbours' weighted by the inverse length of the link.

    They are fixed at the loggers, and at reservoirs and tanks by the file's `heads` [rows or 1, nodes]. With
    `of_differences`, what is interpolated is each reading's difference from those heads. Flows are ignored.
    """
    nodes = len(network.node_names)
    junctions = network.junction_count
    heads = np.broadcast_to(heads, (len(readings), nodes))
    base = heads if of_differences else np.zeros_like(heads)
    values = np.where(np.arange(nodes) >= junctions, heads, np.nan)
    for sensor, read in zip(sensors, readings.T, strict=True):
        if sensor.reads_head:
            np.copyto(values[:, sensor.index], read + sensor.datum, where=np.isfinite(read))
    values = values - base
    matrix = _laplacian(network)
    for fixed, rows in _patterns(np.isfinite(values)):
        if not fixed.all():
            pulls = matrix[~fixed][:, fixed] @ values[np.ix_(rows, fixed)].T
            values[np.ix_(rows, ~fixed)] = -splu(matrix[~fixed][:, ~fixed].tocsc()).solve(pulls).T
    return values + base


def _laplacian(network: Network) -> csr_array:
    weights = 1 / np.maximum(network.lengths, InterpolationSettings.least_length)
    weights[network.is_pump | (network.statuses == CLOSED)] = InterpolationSettings.device_weight
    weights[[valve.link for valve in network.valves if valve.kind in ("PRV", "PSV", "FCV")]] = (
        InterpolationSettings.device_weight
    )
    adjacency = coo_array((weights, (network.starts, network.ends)), shape=(len(network.node_names),) * 2)
    return csr_array(laplacian(adjacency + adjacency.T))


def _patterns(present: Marks) -> Iterator[tuple[Marks, Indices]]:
    """Yield each distinct row, and the rows that are like it."""
    patterns, numbers = np.unique(present, axis=0, return_inverse=True)
    for number, pattern in enumerate(patterns):
        yield pattern, np.flatnonzero(numbers.ravel() == number)


@dataclass(frozen=True)
class LeastSquares:
    """Least squares with an intercept. It keeps the covariances, and so serves any subset of the sensors."""

    mean_readings: Floats  # [sensors]
    scales: Floats  # [sensors]: the standard deviations of the readings
    correlations: Floats  # [sensors, sensors]
    covariances: Floats  # [sensors, targets], of the scaled readings
    mean_targets: Floats  # [targets]

    @classmethod
    def fitted(cls, readings: Floats, targets: Floats) -> LeastSquares:
        """Fit readings [cases, sensors] to targets [cases, targets] that have no gaps."""
        means = readings.mean(axis=0)
        spread = readings.std(axis=0)
        scales = np.where(spread > 0, spread, 1.0)
        centre = targets.mean(axis=0)
        scaled = (readings - means) / scales
        correlations = scaled.T @ scaled / len(scaled)
        np.fill_diagonal(correlations, 1.0)  # A reading that never varies would leave a zero there.
        covariances = scaled.T @ (targets - centre) / len(scaled)
        return cls(means, scales, correlations, covariances, centre)

    def predict(self, readings: Floats) -> Floats:
        """Predict the targets [rows, targets] from readings with NaN where there is none."""
        scaled = (readings - self.mean_readings) / self.scales
        targets = np.tile(self.mean_targets, (len(readings), 1))
        for present, rows in _patterns(np.isfinite(readings)):
            whitening = whitening_matrix(self.correlations[np.ix_(present, present)])
            targets[rows] += scaled[np.ix_(rows, present)] @ whitening.T @ (whitening @ self.covariances[present])
        return targets
