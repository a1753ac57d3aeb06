"""Checkpoints that stand alone: each holds the best weights so far, the curves and the W&B run's ID."""

import math
import shutil
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from lightning import Callback, LightningModule, Trainer

from pignn_lightning.errors import InputError
from pignn_lightning.files import replacing
from pignn_lightning.model.containers import CHECKPOINT_KEY as KEY
from pignn_lightning.model.containers import CHECKPOINT_VERSION, read_checkpoint
from pignn_lightning.training.parts import SCORE
from pignn_lightning.training.settings import Recipe, TrainingSettings, checked, usual_parts

# Settings that a resumed run must share with the run that it continues, and the keys within them that may differ
_FIXED = ("network", "scenarios", "data", "model", "seed", "iterations", "loss", "optimizer", "scheduler")
_FREE = ("network.path", "network.url", "scheduler.epochs", "sensors.path")


class Checkpoints(Callback):
    """Writes `last.ckpt` after every epoch, and `best.ckpt` when the validation score improves.

    Lightning's ModelCheckpoint forgets its best score when a run resumes in another folder, as every Hydra
    run does, and refers to the best weights by a path.

    `trained` is the LightningModule's attribute that holds the model, and `described` is what rebuilds that model.
    """

    def __init__(
        self, folder: Path, settings: Recipe, wandb_id: str | None, trained: str, described: dict[str, Any]
    ) -> None:
        self.folder, self.trained = folder / "checkpoints", trained
        self.record: dict[str, Any] = {
            "format_version": CHECKPOINT_VERSION,
            "task": settings.task,
            "settings": settings.plain(),
            **described,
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
            state = module.get_submodule(self.trained).state_dict()
            weights = {name: value.cpu().clone() for name, value in state.items()}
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
    """Our part of a checkpoint."""
    return read_checkpoint(path)[KEY]


def resumed_settings(
    path: Path, record: dict[str, Any], settings: TrainingSettings, overrides: tuple[str, ...]
) -> TrainingSettings:
    """Those of the default task, with which the run in a checkpoint goes on."""
    stored, plain = record["settings"], settings.plain()
    if record["format_version"] == 1:
        stored, plain = _from_format_1(stored, plain, {each.lstrip("+~").partition("=")[0] for each in overrides})
    check_same(path, stored, plain, _FIXED)
    return checked(TrainingSettings, plain)


def check_same(path: Path, stored: dict[str, Any], plain: dict[str, Any], keys: Iterable[str]) -> None:
    """Scores and schedules carry over only to the same problem, so any other is refused."""

    def compare(key: str, old: Any, new: Any) -> None:
        if key.endswith("._target_"):  # a module may have moved
            old, new = old.rpartition(".")[2], new.rpartition(".")[2]
        if isinstance(old, dict) and isinstance(new, dict):
            for name in (name for name in old if name in new and f"{key}.{name}" not in _FREE):
                compare(f"{key}.{name}", old[name], new[name])
        elif old != new:
            raise InputError(
                f"{path} comes from a run with {key}={old}, but this one has {key}={new}. Repeat the first "
                "command with ckpt_path= added, or start a new run from its weights with weights=FILE."
            )

    for key in keys:
        compare(key, stored[key], plain[key])


def _from_format_1(stored: Any, plain: Any, typed: set[str]) -> tuple[Any, Any]:
    """Such a run goes on with the recipe that it began with, whatever `experiment=paper_cpu` and the defaults now say.

    Only numbers and flags are taken from the file. What the command line sets is still compared.
    """

    def adopted(key: str, old: Any, new: Any) -> Any:
        if key in typed or key.endswith("._target_"):
            return new
        if isinstance(old, dict) and isinstance(new, dict):
            return new | {name: adopted(f"{key}.{name}", old[name], new[name]) for name in old if name in new}
        return new if isinstance(old, dict) else old

    model = stored["model"] | {"validation_iterations": None}
    model["loss"] = model["loss"] | {"ramp": 0.0, "first_iteration": None}
    stored = stored | {"model": model, "scenarios": stored["scenarios"] | {"starts": 1, "simulated": False}}
    typed = typed - {"model"}  # that chooses the rule, whose class is compared
    plain = plain | {key: adopted(key, stored[key], plain[key]) for key in ("model", "data", "scenarios")}
    plain["trainer"]["max_epochs"] = adopted(
        "trainer.max_epochs", stored["trainer"]["max_epochs"], plain["trainer"]["max_epochs"]
    )
    kept = {key: part for key, part in usual_parts(plain).items() if not any(each.startswith(key) for each in typed)}
    return stored | usual_parts(stored), plain | kept
