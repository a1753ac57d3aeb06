"""What `train` and `evaluate` share: their command line, the choice of task, and how bad input ends."""

import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn

from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, OverrideParseException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from pignn_lightning.errors import InputError
from pignn_lightning.model.containers import FORWARD, SENSORS
from pignn_lightning.sensors import runs as sensor_runs
from pignn_lightning.sensors.settings import SensorEvaluation, SensorTraining
from pignn_lightning.training import runs
from pignn_lightning.training.settings import RunSettings, Settings, TrainingSettings, checked
from pignn_lightning.training.tracking import Job

_TASKS: dict[str, dict[str, tuple[Any, Callable[[Any, Job], float]]]] = {
    FORWARD: {"train": (TrainingSettings, runs.train), "evaluate": (Settings, runs.evaluate)},
    SENSORS: {"train": (SensorTraining, sensor_runs.train), "evaluate": (SensorEvaluation, sensor_runs.evaluate)},
}

#: For each task, a key that only its own configs of a group have
_MARKS = {
    FORWARD: {"model": "rule", "scenarios": "diameter"},
    SENSORS: {"model": "estimator", "scenarios": "dropout", "sensors": "placement"},
}
#: For each task, the classes of its stock losses
_LOSSES = {
    FORWARD: ("pignn_lightning.research.Loss", "pignn_lightning.research.SupervisedLoss"),
    SENSORS: ("pignn_lightning.sensors.loss.SensorLoss",),
}

_BAD_INPUT = (InputError, HydraException, OmegaConfBaseException, OSError)
_TRACED = os.environ.get("HYDRA_FULL_ERROR") == "1"  # as the user set it


def run_job(app: str, config: DictConfig) -> float:
    """Run "train" or "evaluate" as the job that Hydra has begun."""
    state = HydraConfig.get()
    sweep = "-".join(Path(state.sweep.dir).parts[-2:]) if state.mode == RunMode.MULTIRUN else None
    try:
        return run_task(app, config, Job(Path(state.runtime.output_dir), tuple(state.overrides.task), sweep))
    except _BAD_INPUT as error:
        if sweep is None:
            _stop(error)
        raise  # the sweep's other jobs go on, and Hydra names this one at the end


def run_task(app: str, config: DictConfig, job: Job) -> float:
    """Run "train" or "evaluate", and return the figure that a sweeper minimises."""
    settings = settings_of(app, config)
    return _TASKS[settings.task][app][1](settings, job)


def settings_of(app: str, config: DictConfig) -> RunSettings:
    """The config as plain, checked settings."""
    kind, _ = _TASKS[_task_of(OmegaConf.to_container(config))][app]
    return checked(kind, OmegaConf.to_container(config, resolve=True, throw_on_missing=True))


def _task_of(config: Any) -> str:
    """It refuses the other task's configs before they are resolved, since that would fail on a missing key."""
    task = config.get("task", FORWARD)  # a config that was stored before there were tasks has none
    if not isinstance(task, str) or task not in _TASKS:
        raise InputError(f"Setting task={task}: the value should be {' or '.join(_TASKS)}.")
    groups = {name: group for name, group in config.items() if isinstance(group, dict)}
    for other in _TASKS.keys() - {task}:
        foreign = [name for name, mark in _MARKS[other].items() if mark in groups.get(name, ())]
        if groups.get("loss", {}).get("_target_") in _LOSSES[other]:
            foreign.append("loss")
        if foreign:
            raise InputError(
                f"The config that was chosen for '{foreign[0]}' belongs to task={other}, but this run has task={task}."
            )
    return task


def run_app(main: Callable[[], Any]) -> None:
    """Run a Hydra entry point. Bad input ends in one message, unless HYDRA_FULL_ERROR=1 asks for the trace."""
    os.environ["HYDRA_FULL_ERROR"] = "1"  # makes Hydra raise rather than print
    try:
        main()
    except _BAD_INPUT as error:
        _stop(error)
    except KeyboardInterrupt:
        sys.exit(130)


def _stop(error: Exception) -> NoReturn:
    if _TRACED:
        raise error
    message = str(error).split("Config search path:")[0].strip()
    if isinstance(error, OverrideParseException):
        message += "\nQuote a value that has spaces or symbols: \"network.path='my town (2).inp'\""
    print(f"error: {message}", file=sys.stderr)
    sys.exit(2)
