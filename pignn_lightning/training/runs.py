"""The driver of `train` and `evaluate`, for either task: from checked settings to written results."""

import math
import shutil
import time
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, Trainer
from lightning.pytorch.callbacks import LearningRateMonitor

from pignn_lightning.errors import InputError
from pignn_lightning.files import replacing
from pignn_lightning.model.containers import CHECKPOINT_KEY, read_checkpoint
from pignn_lightning.training.base import TaskModule
from pignn_lightning.training.cluster.checkpoints import Checkpoints
from pignn_lightning.training.cluster.ranks import Launch
from pignn_lightning.training.cluster.signals import Inbox
from pignn_lightning.training.outcome import measure, progress_of, take_best_weights
from pignn_lightning.training.resuming import fingerprint, finished_before, starting_point
from pignn_lightning.training.settings import LoggerSettings
from pignn_lightning.training.task import Task
from pignn_lightning.training.tracking import RunLogger, tracking
from pignn_lightning.training.trainers import lightning, limits_of, new_trainer

_RECIPE = ("scenarios", "data", "model", "loss", "optimizer", "scheduler", "seed")  # what the weights' file records
_LIMITS = ("trainer.max_steps", "trainer.max_time")


def train(task: Task[Any]) -> float:
    """Train, test the best weights, write the results, and return the best validation score or the benchmark's."""
    began = time.process_time()
    job = task.job
    launch = Launch.of(task.settings.trainer.model_dump(), job.sweep is not None)
    data, run, resumed, checkpoint = starting_point(task, launch)
    score = finished_before(task, data)
    if score is not None:
        return score
    module = task.module(str(resumed or task.settings.weights or "untrained"), data, resuming=resumed is not None)
    run_id = checkpoint[CHECKPOINT_KEY]["wandb_id"] if resumed else None
    with _tracking(task, module, launch, "train", run_id) as tracker:
        _fit(task, module, data, launch, tracker, run, resumed, checkpoint.get("global_step", 0))
        if not launch.is_first:
            return math.inf
        checkpoint = read_checkpoint(job.last_checkpoint, module._task)
        score = take_best_weights(task, module, data, checkpoint)
        progress = progress_of(task, checkpoint)
        whole = resumed is None and launch.processes == 1  # otherwise other processes did some of the work
        about = {"weights": "this run's best", "split": "test", "validation_score": score, "training": progress}
        about["training_cpu_seconds"] = time.process_time() - began if whole else None
        path = job.folder / "model.safetensors"
        plain = task.recorded_settings(module)
        # The lists of networks hold users' paths.
        plain["data"] = {key: value for key, value in plain["data"].items() if "networks" not in key}
        task.save(path, module, data, progress | {key: plain[key] for key in _RECIPE})
        error = _test(task, module, data, tracker, about, checkpoint[CHECKPOINT_KEY]["history"], path)
    score = error if task.is_benchmarked else score
    if reason := progress["stopped_by"]:
        print(f"Training stopped at step {progress['steps']:,} of {progress['planned_steps']:,}, because of {reason}.")
    if reason in _LIMITS:
        print(f"To go on:\n{job.resuming_command(without=('trainer.max_steps',))}", flush=True)
    elif job.sweep:
        job.mark_finished(fingerprint(task, data), score)
    return score


def evaluate(task: Task[Any]) -> float:
    """Measure the model on samples that no training run sees, and return its error."""
    launch = Launch.of(task.settings.trainer.model_dump(), in_sweep=False)
    if not launch.is_first:
        return math.inf
    if launch.processes > 1:
        print(f"evaluate measures in one process, and not in {launch.processes}. The results are the same.")
    data = task.data("evaluation")
    error = finished_before(task, data)
    if error is not None:
        return error
    module = task.module(task.settings.weights, data)
    task.job.keep_training_results()
    with _tracking(task, module, launch, "evaluate", None) as tracker:
        about = {"weights": task.settings.weights or "shipped", "split": "evaluation"}
        error = _test(task, module, data, tracker, about, [], None)
    if task.job.sweep:
        task.job.mark_finished(fingerprint(task, data), error)
    return error


def _tracking(task: Task[Any], module: TaskModule, launch: Launch, kind: str, run_id: str | None) -> Any:
    logger = task.settings.logger if launch.is_first else LoggerSettings(name="csv")
    return tracking(logger, task.recorded_settings(module), task.job, kind, run_id)


class _Announcement(Callback):
    def __init__(self, task: Task[Any]) -> None:
        self.task = task

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        if trainer.is_global_zero:
            resumed = f" It goes on from step {trainer.global_step:,}." if trainer.global_step else ""
            print(self.task.describe(module, int(trainer.estimated_stepping_batches)) + resumed, flush=True)


def _fit(
    task: Task[Any],
    module: TaskModule,
    data: Any,
    launch: Launch,
    tracker: RunLogger,
    run: dict[str, Any],
    resumed: Path | None,
    first_step: int,
) -> None:
    last = task.job.last_checkpoint
    inbox = Inbox()
    saver = Checkpoints(last.parent, run | {"wandb_id": tracker.run_id}, limits_of(task.settings), inbox)
    callbacks = [saver, _Announcement(task), LearningRateMonitor("step")]
    threads = task.threads(module)
    options = launch.options | {"default_root_dir": task.job.folder}
    trainer = new_trainer(task.settings, threads, callbacks, logger=tracker.loggers("train", first_step), **options)
    if launch.is_first:
        data.prepare_data()
        if resumed is None or resumed.resolve() != last.resolve():
            task.job.keep_earlier_run(
                continued=resumed is not None and resumed.resolve().parent == last.resolve().parent
            )
            if resumed is not None:
                with replacing(last) as draft:  # in case no epoch is left to run
                    shutil.copyfile(resumed, draft)
    with lightning(threads), inbox.waiting():
        trainer.fit(module, data, ckpt_path=resumed, weights_only=True)
    if torch.distributed.is_available() and torch.distributed.is_initialized():
        torch.distributed.destroy_process_group()  # the first process goes on alone


def _test(
    task: Task[Any],
    module: TaskModule,
    data: Any,
    tracker: RunLogger,
    about: dict[str, Any],
    history: list[dict[str, float]],
    weights: Path | None,
) -> float:
    """Test the module, write and publish the results, and return the error that a sweep of `evaluate` minimises."""
    logged = {} if task.is_benchmarked_alone else measure(task, module, data, "test")
    if not logged and not task.is_benchmarked_alone:
        raise InputError("Setting trainer.limit_test_batches: no sample was tested, so there are no results.")
    about = about | {"seed": task.settings.seed, "overrides": list(task.job.overrides)}
    with lightning(task.threads(module)):
        results = task.report(module, data, about, history) if logged else task.benchmark(module, data, about)
    print(f"\n{results.text}\nResults are in {task.job.folder}", flush=True)
    tracker.publish(logged, results, max(about.get("training", {}).get("steps", 0) - 1, 0), weights)
    return results.objective
