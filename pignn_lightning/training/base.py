"""What the LightningModules of both tasks share: their optimiser, their logs and their checkpoints."""

from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any, Literal, NamedTuple, NoReturn, Self

import torch
from lightning import LightningModule
from torch import Tensor, nn
from torch.optim import Optimizer

from pignn_lightning.configs import Positive, Strict, checked
from pignn_lightning.errors import InputError
from pignn_lightning.model.arguments import Classes, built, config_of, targets_in
from pignn_lightning.model.containers import CHECKPOINT_KEY, CHECKPOINT_VERSION, copied_weights, read_checkpoint
from pignn_lightning.training.optimisation import library_class, new_optimizer, new_schedule

RECIPE: Any = "recipe"  # the default of an argument that the model's own config decides
TRAINING_STATE = "training_state_dict"  # in a checkpoint, the weights that training goes on from, if they differ

_PARTS = ("loss", "optimizer", "scheduler")  # the arguments that are objects


class Diverged(InputError):
    """Training has made the loss infinite or NaN."""


class Caption(NamedTuple):
    short: str  # the text for the progress bar
    long: str  # the text for a plot


class Arguments(Strict):
    """These are the checks of the arguments that both modules have, once they are plain data."""

    loss: dict[str, Any]
    optimizer: dict[str, Any]
    learning_rate: Positive | None
    scheduler: dict[str, Any] | None
    scheduler_interval: Literal["epoch", "step"]
    clip: Positive | None


class TaskModule(LightningModule):
    """This is the base of both tasks' modules.

    The model is a plain `nn.Module`. A subclass runs it and its loss, and hands the terms to `_logged`.
    """

    _task: str
    _model: str  # the attribute that holds the model
    _stock_parts: tuple[type, ...]  # the losses and schedules of ours that a checkpoint may name
    _advice_at_start: str  # This is the advice for a loss that is not finite before any weight has changed.

    def __init__(self, checks: type[Arguments], recipe: dict[str, Any], **arguments: Any) -> None:
        super().__init__()
        left_to_recipe = [name for name, value in arguments.items() if isinstance(value, str) and value == RECIPE]
        arguments |= {name: recipe[name] for name in left_to_recipe}
        for name in _PARTS:
            part = arguments[name]
            if not (callable(part) or hasattr(part, "of") or (part is None and name == "scheduler")):
                raise InputError(
                    f"Setting {name}: {type(part).__name__} must be callable, as docs/research/lightning.md shows."
                )
        checked(checks, config_of(arguments))
        self.save_hyperparameters(config_of(arguments))
        self.loss = arguments["loss"]  # A loss of the user's may be a module with weights.
        self._makers = {name: arguments[name] for name in ("optimizer", "scheduler")}
        # This has the sum of each logged value times its samples, and the sum of the samples.
        self._epoch_sums: Counter[str] = Counter()
        self._resumed_sums: dict[str, Any] = {}  # This has those sums for the epoch's steps before the run was stopped.
        self._optimizer_trains = False

    def _captions(self) -> dict[str, Caption]:
        """Return what the logged losses are, for the progress bar and the report."""
        raise NotImplementedError

    def _described(self) -> dict[str, Any]:
        """Return the plain data that rebuilds the model from a checkpoint."""
        raise NotImplementedError

    def _logged(self, terms: dict[str, Tensor], samples: int, **watched: Tensor) -> Tensor:
        """Log a step's terms and other `watched` values, and return the loss, which is the sum of the terms."""
        loss = torch.stack(list(terms.values())).sum()
        values = {name: self._here(value.detach()) for name, value in (watched | terms | {"loss": loss}).items()}
        self._require_finite(values["loss"])
        if earlier := self._resumed_sums.pop("samples", 0):  # so that the epoch's means count those steps too
            self._log_step({name: each / earlier for name, each in self._resumed_sums.items()}, round(earlier))
        self._log_step(values, samples)
        return self._here(loss)

    def _require_finite(self, loss: Tensor) -> None:
        """End the run in every process if the loss of any is not finite."""
        total = self.trainer.strategy.reduce(loss.clone())
        if not total.isfinite():
            said = f"The loss is {total.item()} at step {self.global_step}."
            if self.global_step:
                raise Diverged(f"{said} Lower the learning rate, or the gradient's norm with model.clip.")
            raise InputError(f"{said} No weight has changed yet. {self._advice_at_start}")

    def _here(self, value: Tensor) -> Tensor:
        """Return the value on the module's device, which may have no float64."""
        return value if value.device == self.device else value.float().to(self.device)

    def _log_step(self, values: dict[str, Any], samples: int) -> None:
        options: dict[str, Any] = {"batch_size": samples, "on_step": True, "on_epoch": True, "sync_dist": True}
        for name, value in values.items():
            self.log(f"train/{name}", value, prog_bar=name == "loss", **options)
        self._epoch_sums.update({name: value * samples for name, value in values.items()}, samples=samples)

    def on_train_epoch_end(self) -> None:
        self._epoch_sums.clear()

    def configure_optimizers(self) -> Any:
        rate = self.hparams["learning_rate"]
        optimizer = new_optimizer(self._makers["optimizer"], self.parameters(), rate, self.trainer)
        if self._makers["scheduler"] is None:
            return {"optimizer": optimizer}
        schedule = new_schedule(self._makers["scheduler"], optimizer, self.hparams["scheduler_interval"], self.trainer)
        return {"optimizer": optimizer, "lr_scheduler": schedule}

    def _largest_norm(self) -> float | None:
        return self.hparams["clip"]

    def configure_gradient_clipping(
        self, optimizer: Optimizer, gradient_clip_val: float | None = None, gradient_clip_algorithm: Any = None
    ) -> None:
        clip = self._largest_norm() if gradient_clip_val is None else gradient_clip_val
        self.clip_gradients(optimizer, clip, gradient_clip_algorithm or "norm")

    def _set_optimizer(self, training: bool) -> None:
        """Tell the optimiser whether it trains or is scored.

        A schedule-free optimiser trains on one set of weights, and is scored on their average.
        """
        optimizer: Any = self.trainer.optimizers[0] if self.trainer.state.fn == "fit" else None
        if hasattr(optimizer, "train") and hasattr(optimizer, "eval"):
            (optimizer.train if training else optimizer.eval)()
            self._optimizer_trains = training

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> None:
        self._set_optimizer(training=True)

    def on_validation_start(self) -> None:
        self._set_optimizer(training=False)

    def on_train_end(self) -> None:
        self._set_optimizer(training=False)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        ours = {"format_version": CHECKPOINT_VERSION, "task": self._task, **self._described()}
        checkpoint[CHECKPOINT_KEY] = checkpoint.get(CHECKPOINT_KEY, {}) | ours
        stored = checkpoint.get("hyper_parameters", {})  # A subclass may have added the objects themselves to these.
        stored.update({name: config_of(stored[name]) for name in stored.keys() & {"rule", "model", *_PARTS}})
        if self._optimizer_trains:
            checkpoint[TRAINING_STATE] = copied_weights(self)
            self._set_optimizer(training=False)
            checkpoint["state_dict"] = copied_weights(self)
            self._set_optimizer(training=True)
            # Switching the optimiser to evaluation and back has rounded the weights.
            self.load_state_dict(checkpoint[TRAINING_STATE])

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if self._trainer is not None and self.trainer.state.fn == "fit":
            checkpoint["state_dict"] = checkpoint.get(TRAINING_STATE, checkpoint["state_dict"])
            # Without this, weights of 64 bits would be loaded into 32.
            self.trainer.precision_plugin.convert_module(self)

    @classmethod
    def _stored_arguments(cls, path: Path, checkpoint: Any, classes: Classes, given: dict[str, Any]) -> dict[str, Any]:
        """Return the model under its argument's name, and as plain data the arguments that a released run implies."""
        raise NotImplementedError

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls, checkpoint_path: Any, *options: Any, classes: Classes = (), **given: Any
    ) -> Self:
        """Rebuild a module from a checkpoint of any Trainer or any release. Nothing that the file names is imported.

        Args:
            checkpoint_path: the file.
            options: as in Lightning.
            classes: the classes of your own that the model, the loss or the optimiser were built from.
            given: Lightning's options, and arguments of the module that replace the stored ones.
        """
        path = Path(checkpoint_path).expanduser()
        checkpoint = read_checkpoint(path, cls._task)
        classes = list(classes)
        stored = checkpoint.get("hyper_parameters", {}) | cls._stored_arguments(path, checkpoint, classes, given)
        for name in set(_PARTS) & stored.keys() - given.keys():
            stored[name] = cls._stored_part(path, stored[name], classes)
        if not isinstance(given.get("loss", stored.get("loss")), nn.Module):
            given.setdefault("strict", False)  # the model's own weights have been checked, and a loss's may be left
        safe = {"weights_only": True, "_instantiator": None}
        return super().load_from_checkpoint(path, *options[:3], **stored | given | safe)

    @classmethod
    def _stored_part(cls, path: Path, config: Any, classes: Classes) -> Any:
        """Build the loss, the optimiser or the scheduler that a checkpoint describes.

        A missing class of the loss or the optimiser matters only if training goes on.
        """
        found = {target: library_class(target) for target in targets_in(config)}
        known = {target: kind for target, kind in found.items() if kind}
        try:
            return built(config, known, [*cls._stock_parts, *classes], str(path), "load_from_checkpoint")
        except InputError as error:
            return _refusal(str(error))


def _refusal(message: str) -> Callable[..., Any]:
    def missing(*_: Any, **__: Any) -> NoReturn:
        raise InputError(message)

    return missing
