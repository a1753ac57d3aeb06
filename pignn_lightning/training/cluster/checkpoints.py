"""Checkpoints that stand alone, and from which a run goes on as if it had never stopped."""

import math
import os
import shutil
import signal
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning import Callback, Trainer

from pignn_lightning.files import replacing
from pignn_lightning.model.containers import CHECKPOINT_KEY as KEY
from pignn_lightning.model.containers import SCORE, copied_weights
from pignn_lightning.training.cluster import position
from pignn_lightning.training.cluster.signals import Inbox

_OUT_OF_TIME = 1  # This code travels among the numbers of signals, and no signal that is handled has it.


@dataclass(frozen=True)
class TrainerLimits:
    """These are Lightning's `max_steps` and `max_time`, which would close an epoch in its middle if Lightning applied
    them.
    """

    steps: int | None = None  # the most steps of the whole run
    seconds: float | None = None  # the most seconds of this command alone


class Checkpoints(Callback):
    """This callback writes `last.ckpt` after each epoch and each validation, and `best.ckpt` when the score has
    improved.

    It saves and stops only between two batches, when everything that follows from the first has happened. So it must
    be the Trainer's first callback. Lightning's ModelCheckpoint saves before a plateau schedule and early stopping have
    seen the score, forgets its best score in another folder, and refers to the best weights by a path.
    """

    def __init__(self, folder: Path, run: dict[str, Any], limits: TrainerLimits, inbox: Inbox) -> None:
        """Set the callback up. `run` is the run's identity, with its W&B ID."""
        self.folder = folder
        self.run = run
        self.limits = limits
        self.inbox = inbox
        self.progress: dict[str, Any] = {
            "best_score": math.inf,
            "best_weights": None,
            "validated_step": None,
            "history": [],
        }
        self.stopped_by: str | None = None
        self._resumed: dict[str, Any] = {}
        self._first_batch = 0  # A resumed run goes on from this batch of its epoch.
        self._due: set[str] = set()  # the files to write before the next batch

    def setup(self, trainer: Trainer, module: Any, stage: str) -> None:
        self.inbox.listen()

    def on_save_checkpoint(self, trainer: Trainer, module: Any, checkpoint: dict[str, Any]) -> None:
        sums = {name: torch.as_tensor(value, device=module.device) for name, value in module._epoch_sums.items()}
        checkpoint[KEY] = self.run | self.progress
        checkpoint[KEY] |= {
            "stopped_by": self.stopped_by,
            "should_stop": bool(trainer.should_stop),
            "accumulation": trainer.accumulate_grad_batches,
            "planned_steps": self._planned_steps,
            "logged": {name: float(value) for name, value in trainer.callback_metrics.items()},
            "epoch_sums": {name: float(trainer.strategy.reduce(each.float().clone())) for name, each in sums.items()}
            or module._resumed_sums,
        }

    def on_load_checkpoint(self, trainer: Trainer, module: Any, checkpoint: dict[str, Any]) -> None:
        record = self._resumed = checkpoint[KEY]
        self.progress |= {name: record[name] for name in self.progress if name in record}
        trainer.should_stop = record.get("should_stop", False)
        epoch, self._first_batch = position.rewind(checkpoint, record.get("accumulation", 1))
        trainer.datamodule._start = epoch, self._first_batch  # type: ignore[attr-defined]
        module._resumed_sums = dict(record.get("epoch_sums", {})) if self._first_batch else {}
        if record["settings"].get("scheduler") != self.run["settings"]["scheduler"]:
            position.stretch_schedule(checkpoint, module)

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        self.inbox.listen()
        self._began = time.monotonic()
        self._first_step = trainer.global_step
        # Count the steps now, before a callback changes the accumulation.
        self._planned_steps = int(trainer.estimated_stepping_batches)
        trainer.callback_metrics.update({name: torch.tensor(x) for name, x in self._resumed.get("logged", {}).items()})
        if self._first_batch:
            position.restart_within_epoch(trainer)

    def on_train_epoch_start(self, trainer: Trainer, module: Any) -> None:
        if self._due:
            self._between_batches(trainer, module)

    def on_train_batch_start(self, trainer: Trainer, module: Any, batch: Any, batch_idx: int) -> None:
        if batch_idx % trainer.accumulate_grad_batches == 0:
            self._between_batches(trainer, module)
        elif "best.ckpt" in self._due:  # Save now, before a step changes the weights that were scored.
            self._save(trainer, {"best.ckpt"})
        # Dropout then depends on the batch alone, and not on where the run was resumed.
        key = self.run["settings"]["seed"], trainer.current_epoch, batch_idx, trainer.global_rank
        seeded = torch.default_generator if module.device.type == "cpu" else torch  # seeding every device is slow
        seeded.manual_seed(int(np.random.SeedSequence(key).generate_state(1)[0]))

    def _between_batches(self, trainer: Trainer, module: Any) -> None:
        self.stopped_by = self._reason_to_stop(trainer, module)
        if self.stopped_by or self._due:
            self._save(trainer, self._due | {"last.ckpt"})
        if self.stopped_by:
            raise StopIteration  # Lightning's loops take this as their end.

    def _reason_to_stop(self, trainer: Trainer, module: Any) -> str | None:
        """Return why training must stop now, or None.

        All processes agree on it. The time runs out only after a step, so that each command gets somewhere.
        """
        late = self.limits.seconds is not None and time.monotonic() - self._began >= self.limits.seconds
        number = self.inbox.number or (_OUT_OF_TIME if late and trainer.global_step > self._first_step else 0)
        if trainer.world_size > 1:
            number = int(trainer.strategy.reduce(torch.tensor(number, device=module.device), reduce_op="max"))
        if number > _OUT_OF_TIME:
            self.inbox.put(number)
            return signal.Signals(number).name
        if self.limits.steps is not None and trainer.global_step >= self.limits.steps:
            return "trainer.max_steps"
        return "trainer.max_time" if number else None

    def on_validation_batch_start(self, trainer: Trainer, module: Any, batch: Any, batch_idx: int, *_: Any) -> None:
        """Copy the weights that are about to be scored.

        Weight averaging and a schedule-free optimiser have put the weights that are scored in place by now.
        """
        if batch_idx == 0:
            self._scored = copied_weights(module.get_submodule(module._model))

    def on_validation_end(self, trainer: Trainer, module: Any) -> None:
        if trainer.sanity_checking:
            return
        score = float(trainer.callback_metrics[SCORE])
        self.progress["validated_step"] = trainer.global_step
        self._due.add("last.ckpt")
        if score < self.progress["best_score"]:
            self.progress |= {"best_score": score, "best_weights": self._scored}
            self._due.add("best.ckpt")

    def on_train_epoch_end(self, trainer: Trainer, module: Any) -> None:
        if self.stopped_by:
            raise StopIteration  # the epoch has not ended, so no other callback and no schedule may hear that it has
        batches = trainer.num_training_batches // trainer.accumulate_grad_batches
        stale = trainer.global_step - (self.progress["validated_step"] or -math.inf) >= max(batches, 1)
        skipped = ("val/",) if stale else ()
        logged = trainer.callback_metrics.items()
        self.progress["history"].append(
            {
                name: float(x)
                for name, x in logged
                if not (name.endswith(("_step", "_epoch")) or name.startswith(skipped))
            }
        )
        self._due.add("last.ckpt")

    def on_train_end(self, trainer: Trainer, module: Any) -> None:
        if not self.stopped_by:
            self.stopped_by = "early stopping" if trainer.current_epoch < (trainer.max_epochs or 0) else None
            self._save(trainer, self._due | {"last.ckpt"})

    def _save(self, trainer: Trainer, names: set[str]) -> None:
        """Write the checkpoint under these names.

        Each file is replaced whole, after the logs have been written, so a kill at any moment loses neither.
        """
        for logger in trainer.loggers:
            logger.save()
        draft = self.folder / ".draft.ckpt"
        trainer.save_checkpoint(draft, weights_only=False)
        if trainer.is_global_zero:
            *copies, final = sorted(names)  # last.ckpt comes last, since a resumed run takes it that the others exist
            for name in copies:
                with replacing(self.folder / name) as copy:
                    shutil.copyfile(draft, copy)
            os.replace(draft, self.folder / final)
        self._due -= names
