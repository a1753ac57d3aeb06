"""Lightning's Trainer, as the settings describe it."""

import logging
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from lightning import Callback, Trainer
from lightning.pytorch import callbacks as stock
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from torch.multiprocessing import ProcessRaisedException

from pignn_lightning.errors import InputError
from pignn_lightning.model.containers import SCORE
from pignn_lightning.training import parts
from pignn_lightning.training.base import Diverged
from pignn_lightning.training.cluster.checkpoints import TrainerLimits
from pignn_lightning.training.optimisation import made
from pignn_lightning.training.settings import Recipe, RunSettings

#: The callbacks that bear on the weights, and that a resumed run must therefore keep
_STEERING = (
    stock.EarlyStopping,
    stock.GradientAccumulationScheduler,
    stock.StochasticWeightAveraging,
    stock.WeightAveraging,
)


class _ProgressBar(stock.TQDMProgressBar):
    """This is a bar that says what each loss is, in as few letters as fit on a line."""

    def get_metrics(self, trainer: Trainer, module: Any) -> dict[str, Any]:
        said = module._captions()
        names = {"train/loss_step": said["train/loss"].short, SCORE: said[SCORE].short}
        hidden = "v_num", "train/loss_epoch"  # the logger's version is only a folder's name here
        shown = super().get_metrics(trainer, module)
        return {names.get(name, name): value for name, value in shown.items() if name not in hidden}


class _Process(Callback):
    """This callback sets the threads and silences advice that does not apply, in every process of a run."""

    def __init__(self, threads: int | None) -> None:
        self.threads = threads

    def setup(self, *_: Any, **__: Any) -> None:
        if self.threads:
            torch.set_num_threads(self.threads)
        for name in ("lightning.pytorch", "lightning.fabric"):
            logging.getLogger(name).setLevel(logging.WARNING)
        logging.getLogger("lightning.pytorch.profilers").setLevel(logging.INFO)  # that is how a profile is printed
        for message in (
            ".*does not have many workers",  # a batch is a few slices
            ".*is smaller than the logging interval",
            ".*exists and is not empty",  # Hydra made the folder
            ".*LeafSpec.* is deprecated",  # This arises inside Lightning.
            ".*your dataloader is not resumable",  # its sampler is told where to begin
            ".*is supported for historical reasons",  # precision=16 or bf16
        ):
            warnings.filterwarnings("ignore", message)


@contextmanager
def lightning(threads: int | None) -> Iterator[None]:
    """Use so many threads, and turn what Lightning or a spawned process says about bad input into one message."""
    former = torch.get_num_threads()
    _Process(threads).setup()
    try:
        yield
    except ProcessRaisedException as error:
        if causes := re.findall(r"\.(InputError|Diverged): (.*)", str(error)):
            raise (Diverged if causes[-1][0] == "Diverged" else InputError)(causes[-1][1]) from None
        raise
    except MisconfigurationException as error:
        raise InputError(f"Setting trainer: {error}") from None
    except (ValueError, RuntimeError) as error:
        if str(error).lstrip(" `").startswith(("val_check_interval", "Early stopping conditioned")):
            raise InputError(f"Setting trainer: {str(error).strip()}") from None
        raise
    finally:
        torch.set_num_threads(former)


def limits_of(settings: Recipe) -> TrainerLimits:
    given = settings.trainer.model_dump()
    steps = given.get("max_steps", -1)
    if type(steps) is not int or steps < -1:
        raise InputError(f"Setting trainer.max_steps={steps}: the value should be a whole number, or -1 for no limit.")
    timer = made("trainer.max_time", stock.Timer, stock.Timer, given.get("max_time"))
    return TrainerLimits(None if steps == -1 else steps, timer.time_remaining())


def _callback_configs(settings: RunSettings, training: bool) -> dict[str, Any]:
    group = parts.callback_configs("callbacks", getattr(settings, "callbacks", None)) if training else {}
    return group | parts.callback_configs("trainer.callbacks", getattr(settings.trainer, "callbacks", None))


def steering_callbacks(settings: Recipe) -> dict[str, Any]:
    """Return the configs of the callbacks that bear on the weights, by the names of their classes."""
    configs = _callback_configs(settings, training=True)
    pairs = zip(parts.callbacks(configs), configs.values(), strict=True)
    return {type(each).__name__: config for each, config in pairs if isinstance(each, _STEERING)}


def new_trainer(settings: RunSettings, threads: int | None, ours: list[Callback], **options: Any) -> Trainer:
    """Return the Trainer that fits if there are callbacks of `ours`, and otherwise one that measures, on one device."""
    given = settings.trainer.model_dump(exclude={"callbacks", "max_steps", "max_time"})
    for key, value in given.items():
        if isinstance(value, dict) and "_target_" in value:
            given[key] = parts.build(f"trainer.{key}", value)
    callbacks = [*ours, _Process(threads), *parts.callbacks(_callback_configs(settings, training=bool(ours)))]
    if settings.trainer.enable_progress_bar and not any(isinstance(each, stock.ProgressBar) for each in callbacks):
        callbacks.append(_ProgressBar(refresh_rate=4))
    usual: dict[str, Any] = {
        "enable_checkpointing": any(isinstance(each, stock.ModelCheckpoint) for each in callbacks),
        "enable_model_summary": False,
        "num_sanity_val_steps": 0,
        "inference_mode": False,
    }
    if not ours:
        first = given["devices"][:1] if isinstance(given["devices"], list) else 1
        given |= {"devices": first, "num_nodes": 1, "strategy": "auto", "plugins": [LightningEnvironment()]}
    defaults = {key: options.pop(key) for key in ("strategy", "plugins") if key in options}
    return made("trainer", Trainer, Trainer, **usual | defaults | given | options, callbacks=callbacks)
