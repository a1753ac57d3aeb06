"""Checkpoints that stand alone: each holds the best weights so far, the curves and the W&B run's ID."""

import math
import shutil
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer

from pignn_lightning.errors import InputError
from pignn_lightning.files import replacing
from pignn_lightning.model.weights import MAX_BYTES
from pignn_lightning.text import open_limited
from pignn_lightning.training.module import SCORE

FORMAT_VERSION = 1
KEY = "pignn_lightning"

# Settings that a resumed run must share with the run that it continues
_FIXED = ("network", "scenarios", "data", "model", "seed", "iterations")


class Checkpoints(Callback):
    """Writes `last.ckpt` after every epoch, and `best.ckpt` when the validation score improves.

    Lightning's ModelCheckpoint forgets its best score when a run resumes in another folder, as every Hydra
    run does, and refers to the best weights by a path.
    """

    def __init__(self, folder: Path, settings: dict[str, Any], rule: dict[str, Any], wandb_id: str | None) -> None:
        self.folder = folder
        self.record: dict[str, Any] = {
            "format_version": FORMAT_VERSION,
            "settings": settings,
            "rule": rule,
            "wandb_id": wandb_id,
            "best_score": math.inf,
            "best_weights": None,
            "history": [],
        }

    def on_save_checkpoint(self, trainer: Trainer, module: LightningModule, checkpoint: dict[str, Any]) -> None:
        checkpoint[KEY] = self.record

    def on_load_checkpoint(self, trainer: Trainer, module: LightningModule, checkpoint: dict[str, Any]) -> None:
        self.record |= {name: checkpoint[KEY][name] for name in ("best_score", "best_weights", "history")}

    def on_train_epoch_end(self, trainer: Trainer, module: LightningModule) -> None:
        logged = trainer.callback_metrics
        epoch = {name: float(value) for name, value in logged.items() if not name.endswith(("_step", "_epoch"))}
        self.record["history"].append(epoch)
        names = ["last.ckpt"]
        if epoch.get(SCORE, math.inf) < self.record["best_score"]:
            weights = {name: value.cpu().clone() for name, value in module.get_submodule("rule").state_dict().items()}
            self.record |= {"best_score": epoch[SCORE], "best_weights": weights}
            names.append("best.ckpt")
        draft = self.folder / ".draft.ckpt"
        trainer.save_checkpoint(draft, weights_only=False)
        if trainer.is_global_zero:
            for name in names:
                copy_checkpoint(draft, self.folder / name)
            draft.unlink()


def copy_checkpoint(source: Path, target: Path) -> None:
    with replacing(target) as draft:
        shutil.copyfile(source, draft)


def read_record(path: Path) -> dict[str, Any]:
    """Our part of a checkpoint. It is loaded with `weights_only`, which runs no code."""
    with open_limited(path, MAX_BYTES) as file:
        try:
            record = torch.load(file, map_location="cpu", weights_only=True)[KEY]
            version = record["format_version"]
        except Exception:  # a foreign or cut-short file can fail in any way
            raise InputError(f"{path} is not a pignn-lightning checkpoint, or is damaged.") from None
    if version != FORMAT_VERSION:
        raise InputError(
            f"{path} has checkpoint format {version}, and this release reads format {FORMAT_VERSION}. "
            "Upgrade pignn-lightning."
        )
    return record


def check_same_run(path: Path, stored: dict[str, Any], settings: dict[str, Any]) -> None:
    """Scores and schedules carry over only to the same problem."""

    def compare(key: str, old: Any, new: Any) -> None:
        if isinstance(old, dict) and isinstance(new, dict):
            for name in (name for name in old if name in new and name not in ("path", "url", "_target_")):
                compare(f"{key}.{name}", old[name], new[name])
        elif old != new:
            raise InputError(
                f"{path} comes from a run with {key}={old}, but this one has {key}={new}. Repeat the first "
                "command with ckpt_path= added, or start a new run from its weights with weights=FILE."
            )

    for key in _FIXED:
        compare(key, stored[key], settings[key])
