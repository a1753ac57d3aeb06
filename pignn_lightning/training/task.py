"""What the driver of `train` and `evaluate` asks of a task."""

from abc import ABC, abstractmethod
from pathlib import Path
from typing import Any, Generic, TypeVar

from torch import nn

from pignn_lightning.data.loaders import BatchDataModule
from pignn_lightning.errors import InputError
from pignn_lightning.reports.training.page import RunResults
from pignn_lightning.training import parts
from pignn_lightning.training.base import TaskModule
from pignn_lightning.training.cluster.job import Job
from pignn_lightning.training.settings import RunSettings

TaskSettings = TypeVar("TaskSettings", bound=RunSettings)


class Task(ABC, Generic[TaskSettings]):
    """A task turns checked settings into its DataModule and LightningModule, and a test into results."""

    group: str  # the key under `model` whose config builds the model

    def __init__(self, settings: TaskSettings, job: Job) -> None:
        self.settings = settings
        self.job = job

    @property
    def wanted(self) -> dict[str, Any]:
        """Return the model's config, as the settings have it."""
        return self.settings.plain()["model"][self.group]

    @property
    def is_benchmarked(self) -> bool:
        """Return whether the run ends with a benchmark, whose score is then what a sweeper minimises."""
        return False

    @property
    def is_benchmarked_alone(self) -> bool:
        """Return whether that benchmark takes the place of the test on the run's own samples."""
        return False

    @abstractmethod
    def data(self, split: str) -> BatchDataModule:
        """Return the task's DataModule. `split` is "test" for a training run, or "evaluation"."""

    @abstractmethod
    def model(self, weights: str | None, data: Any, resuming: bool) -> nn.Module:
        """Return the model of a file or of a name such as "untrained". None stands for the default of `evaluate`."""

    @abstractmethod
    def arguments(self) -> dict[str, Any]:
        """Return the arguments of the LightningModule beside its model, as configs."""

    @abstractmethod
    def stored_config(self, module: Any) -> dict[str, Any]:
        """Return the model's config as it is, which a file of weights may have decided."""

    @abstractmethod
    def describe(self, module: Any, steps: int) -> str:
        """Return what is about to be trained, for so many steps."""

    @abstractmethod
    def save(self, path: Path, module: Any, data: Any, training: dict[str, Any]) -> None:
        """Write the weights. `training` says how they were made."""

    @abstractmethod
    def report(self, module: Any, data: Any, about: dict[str, Any], history: list[dict[str, float]]) -> RunResults:
        """Measure the controls beside the tested module, and write `metrics.json` and the page."""

    def benchmark(self, module: Any, data: Any, about: dict[str, Any]) -> RunResults:
        """Return what takes the place of `report` if the run `is_benchmarked_alone`."""
        raise NotImplementedError

    def threads(self, module: Any) -> int | None:
        """Return the number of threads that the settings ask for, or else that suits the model.

        None leaves PyTorch's own.
        """
        return self.settings.threads or self._suited_threads(module)

    def _suited_threads(self, module: Any) -> int | None:
        return None

    def module(self, weights: str | None, data: Any, resuming: bool = False) -> TaskModule:
        arguments = self.arguments()
        for key in ("loss", "optimizer", "scheduler"):
            if arguments.get(key):
                arguments[key] = parts.build(key, arguments[key])
        model = self.model(weights, data, resuming).train()
        module = parts.build("module", self.settings.module, TaskModule, model, **arguments)
        if not self.is_benchmarked_alone:  # which skips a network that the model does not take
            module._prepare(data)
        return module

    def recorded_settings(self, module: TaskModule) -> dict[str, Any]:
        """Return the settings with the model that is really used."""
        plain = self.settings.plain()
        plain["model"][self.group] = self.stored_config(module)
        return plain

    def refuse_unused(self, stored: dict[str, Any], same_kind: bool, choice: str, title: str) -> None:
        """Refuse the settings that a file of weights overrules.

        A file decides its model, so a command that asks for another is refused. `stored` is the file's config.
        """
        if not same_kind:
            raise InputError(
                f"weights={choice} belong to model={title}, but this run has another. Choose theirs with model=."
            )
        for key in self.job.typed(f"model.{self.group}."):
            path = key.split(".")[2:]
            if path[-1] != "_target_" and _at(stored, path) not in (None, _at(self.wanted, path)):
                raise InputError(
                    f"{key} has no effect, since weights={choice} decide the model, and they have {_at(stored, path)}."
                )


def _at(config: Any, path: list[str]) -> Any:
    for key in path:
        config = config.get(key) if isinstance(config, dict) else None
    return config
