"""Command lines that Hydra accepts, but that would not do what they say."""

import json
from typing import Any

from pignn_lightning.configs import stock_names
from pignn_lightning.errors import InputError
from pignn_lightning.model.containers import FORWARD, SENSORS
from pignn_lightning.model.descriptions import unused_settings
from pignn_lightning.model.rule import unused_with_own_f1
from pignn_lightning.training.cluster.job import Job

#: For each task, this has a key that only its own configs of a group have.
_MARKS = {
    FORWARD: {"model": "rule", "scenarios": "diameter", "benchmark": "name"},
    SENSORS: {"model": "estimator", "scenarios": "dropout", "sensors": "placement"},
}
#: For each task, the classes of its stock losses
_LOSSES = {
    FORWARD: ("pignn_lightning.research.Loss", "pignn_lightning.research.SupervisedLoss"),
    SENSORS: ("pignn_lightning.sensors.loss.SensorLoss",),
}
_OVERLAYS = ("callbacks", "experiment")  # the groups whose configs add to one another
#: The keys that act only through the configs of the loss, the optimiser and the scheduler
_RELAYED = ("learning_rate", "decay", "decay_every", "loss.demands", "loss.rho", "loss.delta", "loss.ramp")


def task_of(config: Any) -> str:
    """Return a config's task.

    Refuse the other task's configs before they are resolved, since that would fail on a missing key.
    """
    task = config.get("task", FORWARD)  # a config that was stored before there were tasks has none
    if not isinstance(task, str) or task not in _MARKS:
        raise InputError(f"Setting task={task}: the value should be {' or '.join(_MARKS)}.")
    groups = {name: group for name, group in config.items() if isinstance(group, dict)}
    for other in _MARKS.keys() - {task}:
        foreign = [name for name, mark in _MARKS[other].items() if mark in groups.get(name, ())]
        if groups.get("loss", {}).get("_target_") in _LOSSES[other]:
            foreign.append("loss")
        if foreign:
            raise InputError(
                f"The config that was chosen for '{foreign[0]}' belongs to task={other}, but this run has task={task}."
            )
    return task


def check_overrides(config: Any, job: Job) -> None:
    """Refuse an override that would not do what it says. `config` is not yet resolved."""
    for override in job.overrides:
        group, _, value = override.lstrip("+").partition("=")
        if value.startswith("[") and "," in value and group not in _OVERLAYS and stock_names(group):
            instead = f"To train one model on them all, use data.networks={value}. " if group == "network" else ""
            raise InputError(
                f"{override} would merge these configs into one. {instead}"
                f"For a run with each, use -m {group}={value[1:-1]}."
            )
    for key in unused_settings(config.get("model", {}).get("rule", {})):
        if f"model.rule.{key}" in job.typed("model.rule."):
            raise InputError(unused_with_own_f1(key))
    # A sweep may set one of these for some of its jobs, so it is no error.
    text = json.dumps(config)
    for key in (f"model.{name}" for name in _RELAYED if config.get("optimizer")):
        if key in job.typed(key) and f"{key}}}" not in text and f"{key}," not in text:
            print(f"{key} has no effect, since this run's loss, optimizer and scheduler do not read it.")
