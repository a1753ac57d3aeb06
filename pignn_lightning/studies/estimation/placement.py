"""Where more pressure loggers would tell most about the heads, by greedy A-optimal design."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pignn_lightning.hydraulics.conditions import Conditions
from pignn_lightning.network.network import Network
from pignn_lightning.studies.estimation.deviations import LinearisedRow, linearised_rows
from pignn_lightning.studies.estimation.evidence import Evidence
from pignn_lightning.studies.estimation.prior import Prior, PriorDeviations
from pignn_lightning.studies.estimation.settings import DEFAULT_SETTINGS, EstimationSettings
from pignn_lightning.studies.measurements.record import Floats, Sensor

_DRAWS_AT_ONCE = 128  # It bounds the memory.


class Choice(NamedTuple):
    """A proposed logger. The deviations are root mean squares over the junctions' heads, in m."""

    junction: int
    deviation: float  # with this logger, and those chosen before it
    before: float  # with only those chosen before it


def best_loggers(
    network: Network,
    conditions: Conditions,
    spreads: PriorDeviations,
    noise: float,
    count: int,
    sensors: Sequence[Sensor] = (),
    sensor_noise: Floats | None = None,
    *,
    free: Floats | None = None,
    settings: EstimationSettings = DEFAULT_SETTINGS,
) -> list[Choice]:
    """Choose in turn the junction whose reading most lowers the mean variance of all junctions' heads.

    The network is linearised at each of a few rows of `conditions`. `noise` is a new logger's, and by default also
    that of the `sensors` that are there already. A junction that has a logger is not chosen.
    """
    prior = Prior.of(network, conditions, spreads, len(conditions), free, settings)
    noises = np.full(len(sensors), noise) if sensor_noise is None else sensor_noise
    evidence = Evidence.of(prior, sensors, np.zeros((len(prior), len(sensors))), noises)
    models = linearised_rows(evidence, np.zeros((len(prior), prior.size)), evidence.present)
    roots = [_covariance_root(model, network.junction_count, settings.placement_draws) for model in models]
    taken = np.isin(np.arange(network.junction_count), [each.index for each in sensors if each.quantity != "flow"])
    choices: list[Choice] = []
    while len(choices) < count and not taken.all():
        gains = np.sum([_gains(root, noise) for root in roots], axis=0)
        junction = int(np.where(taken, -1.0, gains).argmax())
        before = _rms_deviation(roots)
        roots = [_after_reading(root, junction, noise) for root in roots]
        taken[junction] = True
        choices.append(Choice(junction, _rms_deviation(roots), before))
    return choices


def _covariance_root(model: LinearisedRow, junctions: int, max_draws: int) -> Floats:
    """Return F [junctions, columns], such that F Fᵀ is the covariance of the heads given the present sensors.

    Each column is the error that a change of the unknowns and of the readings' noise leaves in the estimate. In a small
    network each of those changes alone, which is exact. In a large one they are drawn at random.
    """
    sensors, unknowns = model.jacobian.shape
    size = unknowns + sensors
    seen = model.whitening @ model.jacobian
    rng = np.random.default_rng(0)
    columns = []
    count = min(size, max_draws)
    for first in range(0, count, _DRAWS_AT_ONCE):
        shape = min(_DRAWS_AT_ONCE, count - first), size
        draws = np.eye(*shape, first) if size <= max_draws else rng.standard_normal(shape) / np.sqrt(count)
        changes = draws[:, :unknowns]
        noise = draws[:, unknowns:]
        errors = changes - (changes @ model.jacobian.T + noise) @ model.whitening.T @ seen
        responses, _ = model.tangents.follow(model.row, model.input_changes(errors))
        columns.append(responses[:, :junctions].copy())
    return np.vstack(columns).T


def _gains(root: Floats, noise: float) -> Floats:
    """Return by how much a reading at each junction would lower the sum of the variances."""
    if len(root) < 2 * root.shape[1]:  # The covariance itself is then the cheaper way.
        squares = ((root @ root.T) ** 2).sum(axis=1)
    else:
        squares = ((root @ (root.T @ root)) * root).sum(axis=1)
    return squares / ((root**2).sum(axis=1) + noise**2)


def _after_reading(root: Floats, junction: int, noise: float) -> Floats:
    """Potter's update of the square root of a covariance."""
    own = root[junction]
    variance = own @ own + noise**2
    return root - np.outer(root @ own, own) / (variance + noise * np.sqrt(variance))


def _rms_deviation(roots: list[Floats]) -> float:
    return float(np.sqrt(np.mean([(root**2).sum(axis=1) for root in roots])))
