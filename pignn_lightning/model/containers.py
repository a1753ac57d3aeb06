"""The two kinds of file that hold a model of either task: safetensors with a header, and checkpoints.

Neither runs code when it is read.
"""

import hashlib
import pickle
import zipfile
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor, nn

from pignn_lightning.errors import InputError, printable
from pignn_lightning.files import replacing
from pignn_lightning.formats.text import open_limited

FORWARD = "forward"  # the task that finds heads and flows from known demands
SENSORS = "sensors"  # the task that finds heads from a few readings
CHECKPOINT_VERSION = 3
CHECKPOINT_KEY = "pignn_lightning"
SCORE = "val/score"  # the logged key by which a checkpoint is the best
MAX_BYTES = 2**30

_FORMATS = {FORWARD: "pignn-lightning weights", SENSORS: "pignn-lightning weights of task=sensors"}
_USES = {
    FORWARD: "solves a network whose demands are known. Give it to pignn predict, or to train or evaluate without "
    "task=sensors",
    SENSORS: "estimates heads from sensors. Give it to pignn estimate, or to train or evaluate with task=sensors",
}


def copied_weights(module: nn.Module) -> dict[str, Tensor]:
    return {name: value.detach().cpu().contiguous().clone() for name, value in module.state_dict().items()}


def write_safetensors(path: Path, model: nn.Module, task: str, version: int, header: dict[str, str]) -> None:
    tensors = copied_weights(model)
    header = {"format": _FORMATS[task], "format_version": str(version), **header, "sha256": _checksum(tensors)}
    with replacing(path) as draft:
        draft.write_bytes(save(tensors, header))


def _checksum(tensors: dict[str, Tensor]) -> str:
    digest = hashlib.sha256()
    for name in sorted(tensors):
        digest.update(tensors[name].flatten().view(torch.uint8).numpy().tobytes())
    return digest.hexdigest()


def read_safetensors(path: Path, task: str, newest: int) -> tuple[dict[str, str], dict[str, Tensor]]:
    """Return the header and the tensors of a file of this task, whose format version is at most `newest`."""
    foreign = f"{path} is not a pignn-lightning weight file (a run writes one as model.safetensors)."
    try:
        with safe_open(path, framework="pt") as opened:
            header = opened.metadata() or {}
            # They are copied, since a mapped tensor would change with its file.
            tensors = {name: opened.get_tensor(name).clone() for name in opened.keys()}  # noqa: SIM118
    except (SafetensorError, OSError):
        raise InputError(foreign) from None
    found = next((name for name, text in _FORMATS.items() if text == header.get("format")), None)
    if found is None:
        raise InputError(foreign)
    _check_task(path, found, task)
    check_version(path, "weight", header.get("format_version"), newest)
    if "sha256" in header and header["sha256"] != _checksum(tensors):  # files of earlier releases have none
        raise InputError(f"{path} is damaged: its weights do not match the checksum that was written with them.")
    return header, tensors


def is_checkpoint(path: Path) -> bool:
    with open_limited(path, MAX_BYTES) as file:
        return file.read(4) == b"PK\x03\x04"


def read_checkpoint(path: Path, task: str = FORWARD) -> dict[str, Any]:
    """Return a checkpoint of this task. It is loaded with `weights_only`, which runs no code."""
    with open_limited(path, MAX_BYTES) as file:
        try:
            if zipfile.ZipFile(file).testzip():  # PyTorch writes checksums, and never reads them
                raise zipfile.BadZipFile
            file.seek(0)
            checkpoint = torch.load(file, map_location="cpu", weights_only=True)
            record = checkpoint[CHECKPOINT_KEY]
            version = record["format_version"]
            found = str(record.get("task", FORWARD))
        except pickle.UnpicklingError:
            raise InputError(
                f"{path} is not a pignn-lightning checkpoint of plain values, and loading its Python objects could run "
                "code. Under a Trainer of your own, keep objects out of save_hyperparameters and of callbacks' states."
            ) from None
        except Exception:  # a foreign or cut-short file can fail in any way
            raise InputError(f"{path} is not a pignn-lightning checkpoint, or is damaged.") from None
    check_version(path, "checkpoint", version, CHECKPOINT_VERSION)
    _check_task(path, found, task)
    return checkpoint


def weights_under(prefix: str, checkpoint: dict[str, Any]) -> dict[str, Tensor]:
    """Return the weights of one attribute of the LightningModule, as they were when the checkpoint was written."""
    state = checkpoint["state_dict"]
    prefix = f"{prefix}."
    return {name.removeprefix(prefix): value for name, value in state.items() if name.startswith(prefix)}


def check_version(path: Path, kind: str, version: Any, newest: int) -> None:
    if str(version) not in map(str, range(1, newest + 1)):
        raise InputError(
            f"{path} has {kind} format {version}, and this release reads up to {newest}. Upgrade pignn-lightning."
        )


def _check_task(path: Path, found: str, wanted: str) -> None:
    if found != wanted:
        use = _USES.get(found, "this release does not have. Upgrade pignn-lightning")
        raise InputError(f"{path} holds a model of task={printable(found)}, which {use}.")
