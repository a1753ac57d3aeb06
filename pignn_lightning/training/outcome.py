"""What training has left: how far it came, and which weights are kept."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from pignn_lightning.files import replacing
from pignn_lightning.model.containers import CHECKPOINT_KEY, SCORE
from pignn_lightning.training.base import TRAINING_STATE, TaskModule
from pignn_lightning.training.cluster.position import epochs_done
from pignn_lightning.training.task import Task
from pignn_lightning.training.trainers import lightning, new_trainer


def _has_ended(task: Task[Any], checkpoint: dict[str, Any]) -> bool:
    """Return whether training has done every epoch."""
    return epochs_done(checkpoint) >= task.settings.trainer.max_epochs


def progress_of(task: Task[Any], checkpoint: dict[str, Any]) -> dict[str, Any]:
    """Return how far training has come. `stopped_by` is None if it has done every epoch."""
    record = checkpoint[CHECKPOINT_KEY]
    epochs = epochs_done(checkpoint)
    steps = checkpoint["global_step"]
    ended = _has_ended(task, checkpoint)
    planned = steps if ended else record["planned_steps"]
    return {
        "epochs": epochs,
        "steps": steps,
        "planned_steps": planned,
        "stopped_by": None if ended else record["stopped_by"],
    }


def take_best_weights(task: Task[Any], module: TaskModule, data: Any, checkpoint: dict[str, Any]) -> float:
    """Leave in the module the weights with the best score, and return that. The last ones are scored if none was.

    A stochastic average is the result of its run, whatever its score.
    """
    record = checkpoint[CHECKPOINT_KEY]
    ended = _has_ended(task, checkpoint)
    average = _stochastic_average(checkpoint, module) if ended else {}
    weights = checkpoint["state_dict"] | average
    module.load_state_dict(weights)
    score = math.inf
    if average or record.get("validated_step", checkpoint["global_step"]) != checkpoint["global_step"]:
        score = measure(task, module, data, "validate").get(SCORE, math.inf)
        if ended and record["history"]:
            record["history"][-1][SCORE] = score
    if not (average or score < record["best_score"] or record["best_weights"] is None):
        module.get_submodule(module._model).load_state_dict(record["best_weights"])
        return record["best_score"]
    if ended:
        training_state = checkpoint.get(TRAINING_STATE, checkpoint["state_dict"])
        with replacing(task.job.last_checkpoint.with_name("best.ckpt")) as draft:
            torch.save(checkpoint | {"state_dict": weights, TRAINING_STATE: training_state}, draft)
    return score


def _stochastic_average(checkpoint: dict[str, Any], module: nn.Module) -> dict[str, Tensor]:
    """Return the parameters that Lightning's StochasticWeightAveraging puts in place at the end of a run, if it has
    any.
    """
    for state in checkpoint["callbacks"].values():
        if isinstance(state, dict) and state.get("n_averaged") and "average_model_state" in state:
            return {name: state["average_model_state"][name] for name, _ in module.named_parameters()}
    return {}


def measure(task: Task[Any], module: TaskModule, data: Any, stage: str) -> dict[str, float]:
    """Return what the module logs in "validate" or "test"."""
    threads = task.threads(module)
    trainer = new_trainer(task.settings, threads, [], logger=False, default_root_dir=task.job.folder)
    with lightning(threads):
        logged = getattr(trainer, stage)(module, data, verbose=False)
    return logged[0] if logged else {}
