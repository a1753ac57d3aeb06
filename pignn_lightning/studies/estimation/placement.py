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
    covariances = [_Covariance(_covariance_root(model, network.junction_count, settings)) for _, model in models]
    taken = np.isin(np.arange(network.junction_count), [each.index for each in sensors if each.reads_head])
    choices: list[Choice] = []
    while len(choices) < count and not taken.all():
        gains = np.sum([each.gains(noise) for each in covariances], axis=0)
        junction = int(np.where(taken, -1.0, gains).argmax())
        before = _rms_deviation(covariances)
        for each in covariances:
            each.add_reading(junction, noise)
        taken[junction] = True
        choices.append(Choice(junction, _rms_deviation(covariances), before))
    return choices


def _covariance_root(model: LinearisedRow, junctions: int, settings: EstimationSettings) -> Floats:
    """Return F [junctions, columns], such that F Fᵀ is the covariance of the heads given the present sensors.

    Each column is the error that a change of the unknowns and of the readings' noise leaves in the estimate. In a small
    network each of those changes alone, which is exact. In a large one they are drawn at random.
    """
    sensors, unknowns = model.jacobian.shape
    size = unknowns + sensors
    seen = model.whitening @ model.jacobian
    rng = np.random.default_rng(settings.seed)
    columns = []
    count = min(size, settings.placement_draws)
    for first in range(0, count, _DRAWS_AT_ONCE):
        shape = min(_DRAWS_AT_ONCE, count - first), size
        draws = (
            np.eye(*shape, first) if size <= settings.placement_draws else rng.standard_normal(shape) / np.sqrt(count)
        )
        changes = draws[:, :unknowns]
        noise = draws[:, unknowns:]
        errors = changes - (changes @ model.jacobian.T + noise) @ model.whitening.T @ seen
        responses, _ = model.tangents.follow(model.row, model.input_changes(errors))
        columns.append(responses[:, :junctions].copy())
    return np.vstack(columns).T


class _Covariance:
    """The covariance of the junctions' heads, which is kept as its `root`, since it is too large to form."""

    def __init__(self, root: Floats) -> None:
        self.root = root
        self.variances = np.einsum("ij,ij->i", root, root)
        self.squared_lengths = np.einsum("ij,ij->i", root @ (root.T @ root), root)  # Each is that of one column.

    def gains(self, noise: float) -> Floats:
        """Return by how much a reading at each junction would lower the sum of the variances."""
        return self.squared_lengths / (self.variances + noise**2)

    def add_reading(self, junction: int, noise: float) -> None:
        """Take a reading at that junction into account, by Potter's update of the root."""
        root = self.root
        own = root[junction].copy()
        variance = own @ own + noise**2
        column = root @ own
        removed = column / np.sqrt(variance)  # The covariance loses the outer product of this with itself.
        self.squared_lengths += removed**2 * (removed @ removed) - 2 * removed * (root @ (removed @ root))
        root -= np.outer(column, own / (variance + noise * np.sqrt(variance)))
        self.variances = np.einsum("ij,ij->i", root, root)


def _rms_deviation(covariances: list[_Covariance]) -> float:
    return float(np.sqrt(np.mean([each.variances for each in covariances])))
