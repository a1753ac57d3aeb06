"""Which networks trained a file's weights, as far as the file says."""

import json
from contextlib import suppress
from pathlib import Path
from typing import Any

from pignn_lightning.model import containers
from pignn_lightning.model.weights import FORMAT_VERSION


def training_networks(path: Path) -> list[str]:
    """Return the names or paths of the networks that trained a file's weights.

    The record of a training run is optional, so a damaged one names none.
    """
    with suppress(KeyError, TypeError, ValueError, AttributeError):
        if containers.is_checkpoint(path):
            return _names(_of_checkpoint(containers.read_checkpoint(path)))
        header, _ = containers.read_safetensors(path, containers.FORWARD, FORMAT_VERSION)
        training = json.loads(header["training"])
        return _names(training.get("networks") or [training["network"]])
    return []


def _of_checkpoint(checkpoint: dict[str, Any]) -> Any:
    """Return the networks that a checkpoint records.

    The data module records its networks. Before format 3, only the run's settings did.
    """
    if "datamodule_hyper_parameters" in checkpoint:
        return checkpoint["datamodule_hyper_parameters"]["networks"]
    return checkpoint[containers.CHECKPOINT_KEY]["settings"]["network"]


def _names(networks: Any) -> list[str]:
    """Return the text in a name, a network's config, or a list or mapping of either."""
    if isinstance(networks, dict | list | tuple):
        parts = networks.values() if isinstance(networks, dict) else networks
        return [name for part in parts for name in _names(part)]
    return [networks] if isinstance(networks, str) else []
