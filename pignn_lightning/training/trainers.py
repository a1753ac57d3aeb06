"""Lightning's Trainer, as the settings describe it."""

import logging
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from lightning import Callback, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint, ProgressBar, TQDMProgressBar
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from torch.multiprocessing import ProcessRaisedException

from pignn_lightning.errors import InputError
from pignn_lightning.training import parts
from pignn_lightning.training.settings import RunSettings
from pignn_lightning.training.tracking import Tracker


class _ProgressBar(TQDMProgressBar):
    """It says what each loss is, in as few letters as fit on a line."""

    def get_metrics(self, trainer: Trainer, module: Any) -> dict[str, Any]:
        shown, said = super().get_metrics(trainer, module), module.captions()
        names = {"train/loss_step": said["train/loss"].short, parts.SCORE: said[parts.SCORE].short}
        hidden = "v_num", "train/loss_epoch"  # the logger's version is only a folder's name here
        return {names.get(name, name): value for name, value in shown.items() if name not in hidden}


class _Quiet(Callback):
    """Silences advice that does not apply, in spawned processes too."""

    def setup(self, *_: Any, **__: Any) -> None:
        logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
        logging.getLogger("lightning.fabric").setLevel(logging.WARNING)
        for message in (
            ".*does not have many workers",  # a batch is a few slices
            ".*is smaller than the logging interval",
            ".*exists and is not empty",  # Hydra made the folder
            ".*LeafSpec.* is deprecated",  # inside Lightning
        ):
            warnings.filterwarnings("ignore", message)


@contextmanager
def lightning(settings: RunSettings, narrow: bool = False) -> Iterator[None]:
    """Set the threads, by default one for a `narrow` model, and pass on a spawned process's message about bad input."""
    _Quiet().setup()
    threads = torch.get_num_threads()
    torch.set_num_threads(settings.threads or (1 if narrow else threads))
    try:
        yield
    except ProcessRaisedException as error:
        if cause := re.search(r"InputError: (.*)", str(error)):
            raise InputError(cause[1]) from None
        raise
    except MisconfigurationException as error:
        raise InputError(f"Setting trainer: {error}") from None
    finally:
        torch.set_num_threads(threads)


def new_trainer(settings: RunSettings, tracker: Tracker, stage: str, callbacks: list[Callback]) -> Trainer:
    given = settings.trainer.model_dump()
    callbacks = [_Quiet(), *callbacks, *parts.callbacks("trainer.callbacks", given.pop("callbacks", None))]
    if settings.trainer.enable_progress_bar and not any(isinstance(each, ProgressBar) for each in callbacks):
        callbacks.append(_ProgressBar(refresh_rate=4))
    for key, value in given.items():
        if isinstance(value, dict) and "_target_" in value:
            given[key] = parts.build(f"trainer.{key}", value)
    usual: dict[str, Any] = {
        "strategy": "ddp_spawn" if settings.trainer.devices > 1 else "auto",
        "plugins": [LightningEnvironment()],  # a job is one task, even under SLURM
        "enable_checkpointing": any(isinstance(each, ModelCheckpoint) for each in callbacks),
        "enable_model_summary": False,
        "num_sanity_val_steps": 0,
        "inference_mode": False,
    }
    try:
        return Trainer(
            **usual | given,
            logger=tracker.loggers(stage),
            callbacks=callbacks,
            default_root_dir=tracker.folder,
            use_distributed_sampler=False,
        )
    except (TypeError, ValueError) as error:
        raise InputError(f"Setting trainer: {error}") from None
