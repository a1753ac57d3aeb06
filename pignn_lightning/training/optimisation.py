"""A module's optimiser and schedule: how they are made, and which of them a checkpoint may name."""

import inspect
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from lightning import Trainer
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler, ReduceLROnPlateau

from pignn_lightning.errors import InputError
from pignn_lightning.model.containers import SCORE
from pignn_lightning.training.schedules import CosineDecay, StepDecay

_ENDLESS = 10**9  # the length of a run without a limit, over which no schedule falls


def adam(learning_rate: float) -> Callable[..., Optimizer]:
    return partial(torch.optim.Adam, lr=learning_rate, fused=True)


def made(key: str, make: Callable[..., Any], kind: type, *arguments: Any, **options: Any) -> Any:
    """Return what `make` returns, which must be of this `kind`. `key` names the setting in messages."""
    try:
        part = make(*arguments, **options)
    except InputError:
        raise
    except (TypeError, ValueError) as error:
        raise InputError(f"Setting {key}: {' '.join(str(error).split())}") from None
    if not isinstance(part, kind):
        raise InputError(f"Setting {key}: it must give a {kind.__name__}, and gave a {type(part).__name__}.")
    return part


def new_optimizer(make: Callable[..., Any], parameters: Any, rate: float | None, trainer: Trainer) -> Optimizer:
    options: dict[str, Any] = {} if rate is None else {"lr": rate}
    if "mixed" in trainer.precision and getattr(make, "keywords", {}).get("fused"):
        options["fused"] = None  # Lightning cannot clip for a fused optimiser then
    return made("optimizer", make, Optimizer, parameters, **options)


def new_schedule(make: Callable[..., Any], optimizer: Optimizer, interval: str, trainer: Trainer) -> dict[str, Any]:
    """Return a schedule for `configure_optimizers`. A plateau is looked for as often as there is a new score."""
    scheduler = _scheduler(make, optimizer, interval, trainer)
    waits = isinstance(scheduler, ReduceLROnPlateau) and interval == "epoch"
    frequency = (trainer.check_val_every_n_epoch or 1) if waits else 1
    return {"scheduler": scheduler, "interval": interval, "frequency": frequency, "monitor": SCORE}


def _scheduler(make: Callable[..., Any], optimizer: Optimizer, interval: str, trainer: Trainer) -> LRScheduler:
    """Build a scheduler.

    The schedulers in a chain get the same optimiser, and one that lacks `epochs` gets the length of the run.
    """
    given = getattr(make, "keywords", {})
    if chain := given.get("schedulers"):
        links = [_scheduler(each, optimizer, interval, trainer) for each in chain]
        return made("scheduler", make, LRScheduler, optimizer=optimizer, schedulers=links)
    options = {}
    if getattr(make, "func", make) in (StepDecay, CosineDecay):  # their `epochs` is how often they are stepped
        if given.get("epochs") is None or (interval == "step" and given["epochs"] == trainer.max_epochs):
            options["epochs"] = _run_length(interval, trainer)
    elif _requires_epochs(make):
        options["epochs"] = _run_length("epoch", trainer)
    return made("scheduler", make, LRScheduler, optimizer, **options)


def _requires_epochs(make: Callable[..., Any]) -> bool:
    epochs = inspect.signature(make).parameters.get("epochs")
    return epochs is not None and epochs.default is epochs.empty


def _run_length(unit: str, trainer: Trainer) -> int:
    """Return the length of the run, in epochs or in steps."""
    if trainer.max_steps == -1 and (trainer.max_epochs or -1) < 0:
        return _ENDLESS
    if trainer.max_steps == -1 and unit == "epoch":
        return trainer.max_epochs or 0
    trainer.fit_loop.setup_data()  # This counts the batches.
    steps = int(trainer.estimated_stepping_batches)
    per_epoch = math.ceil(trainer.num_training_batches / trainer.accumulate_grad_batches)
    return steps if unit == "step" else math.ceil(steps / per_epoch)


def library_class(target: str) -> type | None:
    """Return an optimiser or a scheduler of PyTorch or pytorch-optimizer. A file may name nothing else of theirs."""
    libraries: list[Any] = [torch.optim, torch.optim.lr_scheduler] if target.startswith("torch.optim.") else []
    if target.startswith("pytorch_optimizer."):
        import pytorch_optimizer

        libraries = [pytorch_optimizer]
    for library in libraries:
        found = getattr(library, target.rpartition(".")[2], None)
        if inspect.isclass(found) and issubclass(found, Optimizer | LRScheduler):
            return found
    return None
