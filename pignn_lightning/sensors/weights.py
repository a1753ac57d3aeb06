"""Stored estimators: safetensors with a format version and a description in the header, or a checkpoint."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from pignn_lightning.errors import InputError
from pignn_lightning.model import containers
from pignn_lightning.model.arguments import Classes, built, targets_in
from pignn_lightning.model.containers import CHECKPOINT_KEY, SENSORS
from pignn_lightning.network.network import Network
from pignn_lightning.sensors.belief import SensorModel
from pignn_lightning.sensors.estimator import TRAINED_ON, LearnedEstimator
from pignn_lightning.sensors.identity import check_network, identity_of
from pignn_lightning.sensors.layout import SensorLayout
from pignn_lightning.sensors.scenarios import Variation
from pignn_lightning.sensors.stock import STOCK
from pignn_lightning.studies.measurements.record import Sensor

FORMAT_VERSION = 1

#: These are the parts of a description, and the header has each as JSON.
_PARTS = ("model", "network", "sensors", "training")
_SOURCE_KEYS = {"name", "path", "encoding", "epyt", "url", "sha256"}  # any other key of a network's config changes it


def data_description(network: dict[str, Any] | None, variation: Variation) -> tuple[list[str], dict[str, Any]]:
    """Return the keys by which a network's config changes its file, and the scenarios of training."""
    return sorted((network or {}).keys() - _SOURCE_KEYS), {"scenarios": asdict(variation)}


def check_layout(model: SensorLayout, data: SensorLayout) -> None:
    """Refuse data with another network or other sensors than the model's.

    A model serves only the network and the sensors that it was built on.
    """
    if model is not data:
        check_network(Path("The model"), identity_of(model.network), data.network)
        if model.sensors != data.sensors:
            raise InputError("The model was built on other sensors than the data have. Build it on data.layout.")


def describe(estimator: LearnedEstimator, changes: list[str], training: dict[str, Any]) -> dict[str, Any]:
    """Describe an estimator as plain data, without the user's paths or accounts.

    With the weights, it is all that an estimator needs.
    """
    layout = estimator.layout
    return {
        "format_version": FORMAT_VERSION,
        "model": estimator.config,
        "network": identity_of(layout.network) | {"changed_by_config": changes},
        "sensors": [_entry(sensor) for sensor in layout.sensors],
        "training": training,
    }


def _entry(sensor: Sensor) -> dict[str, Any]:
    """Return a sensor in Python's own numbers, since a checkpoint that holds NumPy's cannot be loaded safely."""
    sizes = {"datum": float(sensor.datum), "noise": None if sensor.noise is None else float(sensor.noise)}
    return {"name": sensor.name, "element": sensor.element, "quantity": sensor.quantity, **sizes}


def save_weights(path: Path, estimator: LearnedEstimator, description: dict[str, Any]) -> None:
    header = {"trained_on": TRAINED_ON, **{part: json.dumps(description[part]) for part in _PARTS}}
    containers.write_safetensors(path, estimator, SENSORS, FORMAT_VERSION, header)


@dataclass(frozen=True)
class StoredEstimator:
    """This is what a file says, before any model is built."""

    path: Path
    description: dict[str, Any]
    tensors: dict[str, Tensor]

    @property
    def leak_chance(self) -> float:
        """Return the share of the training samples that had a leak."""
        with _unless_damaged(self.path):
            return float(self.description["training"]["scenarios"]["leak_chance"])

    def estimator(self, network: Network, classes: Classes = ()) -> LearnedEstimator:
        """Build the estimator, and load its weights.

        The file only chooses among the stock classes and `classes`, so nothing that it names is imported.
        """
        with _unless_damaged(self.path):
            layout = self._layout(network)
            config = self.description["model"]
            own = bool(set(targets_in(config)) - STOCK.keys())
        misfit = f"{self.path} is damaged: its weights do not fit the model that it describes."
        misfit = f"The weights and settings in {self.path} do not fit the given classes." if own else misfit
        try:
            with torch.random.fork_rng([]):
                if not own:
                    self._try_shapes(layout)
                estimator = rebuilt(config, layout, classes, str(self.path))
            estimator.load_state_dict(self.tensors)
        except (LookupError, TypeError, ValueError, RuntimeError) as error:
            if own and isinstance(error, InputError):
                raise
            raise InputError(misfit) from None
        if not all(tensor.isfinite().all() for tensor in self.tensors.values()):
            raise InputError(f"{self.path} is damaged: it holds weights that are not finite.")
        estimator.fitted = True
        return estimator.eval()

    def _try_shapes(self, layout: SensorLayout) -> None:
        """Check that the weights fit the model.

        On the meta device, a size that a damaged file names allocates nothing.
        """
        with torch.device("meta"):
            rebuilt(self.description["model"], layout, (), "").load_state_dict(self.tensors, assign=True)

    def _layout(self, network: Network) -> SensorLayout:
        trained = self.description["network"]
        hint = ""
        if trained["changed_by_config"]:
            hint = (
                f"Training used a config that changes the published file ({', '.join(trained['changed_by_config'])}). "
                "To train on a file as it is, use network=file network.path=FILE.inp."
            )
        check_network(self.path, trained, network, hint)
        return SensorLayout(network, tuple(_sensor(network, entry) for entry in self.description["sensors"]))


def _sensor(network: Network, entry: dict[str, Any]) -> Sensor:
    noise = None if entry["noise"] is None else float(entry["noise"])
    placed = Sensor.at(network, entry["quantity"], entry["element"])
    return replace(placed, name=str(entry["name"]), datum=float(entry["datum"]), noise=noise)


def rebuilt(config: dict[str, Any], layout: SensorLayout, classes: Classes, owner: str) -> LearnedEstimator:
    """Return the estimator that a config describes, with new weights. `owner` is the file, for messages."""
    model = built(config | {"_partial_": True}, STOCK, classes, owner, "learned_estimate")(layout)
    if not isinstance(model, SensorModel):
        raise TypeError("not a model of the sensors task")
    return LearnedEstimator(model, config)


def read_stored(path: Path) -> StoredEstimator:
    if containers.is_checkpoint(path):
        return stored_in(path, containers.read_checkpoint(path, SENSORS))
    header, tensors = containers.read_safetensors(path, SENSORS, FORMAT_VERSION)
    with _unless_damaged(path):
        return StoredEstimator(path, {part: json.loads(header[part]) for part in _PARTS}, tensors)


def stored_in(path: Path, checkpoint: dict[str, Any]) -> StoredEstimator:
    """Return the weights as they were when the checkpoint was written."""
    with _unless_damaged(path):
        description = checkpoint[CHECKPOINT_KEY]["estimator"]
        containers.check_version(path, "weight", description["format_version"], FORMAT_VERSION)
        return StoredEstimator(path, description, containers.weights_under("estimator", checkpoint))


@contextmanager
def _unless_damaged(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError):
        raise InputError(f"{path} is damaged: it does not describe a model.") from None
