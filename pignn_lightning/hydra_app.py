"""What `train` and `evaluate` share: their command line, the choice of task, and how bad input and signals end."""

import math
import os
import signal
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, NoReturn

from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, OverrideParseException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from pignn_lightning.configs import checked
from pignn_lightning.errors import InputError
from pignn_lightning.files import CONFIG_FOLDER
from pignn_lightning.model.containers import FORWARD, SENSORS
from pignn_lightning.sensors.configs import SensorEvaluation, SensorTraining
from pignn_lightning.sensors.task import SensorTask
from pignn_lightning.training import runs
from pignn_lightning.training.base import Diverged
from pignn_lightning.training.cluster import ranks, resolvers, signals
from pignn_lightning.training.cluster.job import Job
from pignn_lightning.training.forward import ForwardTask
from pignn_lightning.training.overrides import check_overrides, task_of
from pignn_lightning.training.settings import RunSettings, Settings, TrainingSettings
from pignn_lightning.training.trainers import lightning

_TASKS: dict[str, Any] = {FORWARD: ForwardTask, SENSORS: SensorTask}
_SETTINGS: dict[str, dict[str, type[RunSettings]]] = {
    FORWARD: {"train": TrainingSettings, "evaluate": Settings},
    SENSORS: {"train": SensorTraining, "evaluate": SensorEvaluation},
}
_PATHS = ("weights", "ckpt_path", "network.path", "sensors.path")  # the settings that may name a file
_BAD_INPUT = (InputError, HydraException, OmegaConfBaseException, OSError)
_TRACED = os.environ.get("HYDRA_FULL_ERROR") == "1"  # as the user set it

resolvers.register()


def run_job(app: str, config: DictConfig) -> float:
    """Run "train" or "evaluate" as the job that Hydra has begun."""
    state = HydraConfig.get()
    job = _job_of(app, state)
    try:
        with signals.interruptible():
            return run_task(app, config, job)
    except signals.Interrupted as interruption:
        _end_interrupted(app, job, interruption.number)
    except _BAD_INPUT as error:
        if job.sweep is None:
            _stop(error)
        if isinstance(error, Diverged) and "optuna" in state.sweeper._target_.lower():
            print(f"This trial has diverged, so its score is infinite. {error}", flush=True)
            return math.inf
        raise  # the sweep's other jobs go on, and Hydra names this one at the end
    finally:
        if not ranks.is_first_task():
            with suppress(OSError):
                job.folder.rmdir()  # which is empty if it is this process's own, named after the time of day


def _job_of(app: str, state: Any) -> Job:
    sources = {source.provider: source.path for source in state.runtime.config_sources}
    flags = ["--config-dir", sources["command-line"]] if "command-line" in sources else []
    if (sources.get("main"), state.job.config_name) != (CONFIG_FOLDER, app):
        flags += ["--config-path", sources["main"], "--config-name", state.job.config_name]
    choices = {group: name for group, name in state.runtime.choices.items() if not group.startswith("hydra/")}
    sweep = "-".join(Path(state.sweep.dir).parts[-2:]) if state.mode == RunMode.MULTIRUN else None
    flags += [
        each for each in state.overrides.hydra if each.lstrip("+").startswith(("hydra.searchpath", "hydra.job.chdir"))
    ]
    folder = Path(state.runtime.output_dir)
    return Job(folder, tuple(state.overrides.task), sweep, choices, tuple(flags), Path(state.runtime.cwd))


def run_task(app: str, config: DictConfig, job: Job) -> float:
    """Run "train" or "evaluate", and return the figure that a sweeper minimises."""
    check_overrides(OmegaConf.to_container(config), job)
    settings = settings_of(app, config, job)
    ranks.allow_children()
    with lightning(settings.threads):
        return getattr(runs, app)(_TASKS[settings.task](settings, job))


def settings_of(app: str, config: DictConfig, job: Job | None = None) -> RunSettings:
    """Return the config as plain, checked settings."""
    kind = _SETTINGS[task_of(OmegaConf.to_container(config))][app]
    plain: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    for path in _PATHS:
        group, _, key = path.rpartition(".")
        owner = plain.get(group) if group else plain
        if job and isinstance(owner, dict) and isinstance(owner.get(key), str):
            owner[key] = job.located(owner[key])
    return checked(kind, plain)


def run_app(main: Callable[[], Any]) -> None:
    """Run a Hydra entry point. Bad input ends in one message, unless HYDRA_FULL_ERROR=1 asks for the trace."""
    os.environ["HYDRA_FULL_ERROR"] = "1"  # makes Hydra raise rather than print
    last = _last_override(sys.argv)
    if last and not ranks.is_first_task():
        sys.argv.insert(last, "hydra.output_subdir=null")  # the first process alone records the config
    try:
        main()
    except _BAD_INPUT as error:
        _stop(error)
    except KeyboardInterrupt:
        sys.exit(130)


def _last_override(words: list[str]) -> int:
    """Return the place after the last override, since Hydra wants them side by side."""
    places = [place for place, word in enumerate(words) if "=" in word and not word.startswith("-")]
    return places[-1] + 1 if places else len(words)


def _end_interrupted(app: str, job: Job, number: int) -> NoReturn:
    if ranks.is_first_task():
        said = f"\n{signal.Signals(number).name} has stopped this run"
        if app == "train" and job.last_checkpoint.exists():
            launcher = ", under the same launcher" if ranks.is_launched() else ""
            said += f", which has a checkpoint. To go on{launcher}:\n{job.resuming_command()}"
        else:
            said += " before it had anything to keep."
        if job.sweep:
            said += f"\nTo go on with the whole sweep, repeat its command with hydra.sweep.dir={job.folder.parent}"
        print(said, file=sys.stderr, flush=True)
    signals.requeue(number)
    sys.exit(128 + number if ranks.is_first_task() else 0)  # a launcher would kill the first if another failed


def _stop(error: Exception) -> NoReturn:
    if _TRACED:
        raise error
    message = str(error).split("Config search path:")[0].strip()
    if isinstance(error, OverrideParseException):
        message += "\nQuote a value that has spaces or symbols: \"network.path='my town (2).inp'\""
    print(f"error: {message}", file=sys.stderr)
    sys.exit(2)
