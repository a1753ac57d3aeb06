"""The two stages of a run, training and test, as both tasks go through them."""

import tempfile
from pathlib import Path
from typing import Any

from lightning import LightningDataModule, LightningModule
from lightning.pytorch.callbacks import LearningRateMonitor
from safetensors.torch import load_file, save_file
from torch import Tensor

from pignn_lightning.model.containers import CHECKPOINT_KEY, read_checkpoint
from pignn_lightning.training import parts
from pignn_lightning.training.captions import Caption
from pignn_lightning.training.checkpoints import Checkpoints, copy_checkpoint
from pignn_lightning.training.settings import Recipe, RunSettings
from pignn_lightning.training.tracking import Tracker
from pignn_lightning.training.trainers import new_trainer


class TaskModule(LightningModule):
    """What the stages ask of a task's LightningModule."""

    test_output: Path | None = None  # a file, since the test may run in spawned processes

    def captions(self) -> dict[str, Caption]:
        """What the logged losses are, for the progress bar and the report."""
        raise NotImplementedError

    def hand_over(self, found: dict[str, Tensor]) -> None:
        """Pass what the test found to `test`."""
        if self.test_output is not None and self.trainer.is_global_zero:
            save_file({name: tensor.cpu().contiguous() for name, tensor in found.items()}, self.test_output)


def fit(
    module: TaskModule,
    data: LightningDataModule,
    settings: Recipe,
    tracker: Tracker,
    saver: Checkpoints,
    resumed: Path | None,
) -> dict[str, Any]:
    """Train, and leave the best weights in the module. Returns our part of the last checkpoint."""
    callbacks = [*parts.callbacks("callbacks", settings.callbacks), saver, LearningRateMonitor("step")]
    trainer, last = new_trainer(settings, tracker, "train", callbacks), saver.folder / "last.ckpt"
    data.prepare_data()
    if resumed is not None:
        copy_checkpoint(resumed, last)  # in case no epoch is left to run
    trainer.fit(module, data, ckpt_path=resumed, weights_only=True)
    record = read_checkpoint(last, settings.task)[CHECKPOINT_KEY] if last.exists() else saver.record
    if record["best_weights"] is not None:
        module.get_submodule(saver.trained).load_state_dict(record["best_weights"])
    return record


def test(module: TaskModule, data: LightningDataModule, settings: RunSettings, tracker: Tracker) -> dict[str, Tensor]:
    """What the module hands over at the end of its test."""
    trainer = new_trainer(settings, tracker, "test", [])
    data.prepare_data()
    with tempfile.TemporaryDirectory() as folder:
        module.test_output = Path(folder, "errors.safetensors")
        trainer.test(module, data, verbose=False)
        return {name: tensor.clone() for name, tensor in load_file(module.test_output).items()}
