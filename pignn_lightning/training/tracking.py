"""Logs of a job: CSV files always, and TensorBoard's or one W&B run if asked."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from lightning.pytorch.loggers import CSVLogger, Logger, TensorBoardLogger, WandbLogger
from matplotlib.figure import Figure

from pignn_lightning.errors import InputError
from pignn_lightning.training.settings import RunSettings


@dataclass(frozen=True)
class Job:
    """What Hydra knows about a job."""

    folder: Path
    overrides: tuple[str, ...] = ()
    sweep: str | None = None

    @property
    def name(self) -> str:
        """What sets this job apart."""
        return " ".join(each for each in self.overrides if not each.lstrip("+~").startswith("logger")) or "defaults"


@dataclass(frozen=True)
class Tracker:
    folder: Path
    run: Any = None  # W&B's
    tensorboard: bool = False

    @property
    def run_id(self) -> str | None:
        return None if self.run is None else self.run.id

    def loggers(self, stage: str) -> list[Logger]:
        loggers: list[Logger] = [CSVLogger(self.folder, name="logs", version=stage)]
        if self.tensorboard:
            loggers.append(TensorBoardLogger(self.folder, name="tensorboard", version=stage, default_hp_metric=False))
        return loggers if self.run is None else [*loggers, WandbLogger(experiment=self.run)]

    def publish(self, metrics: dict[str, Any], figures: dict[str, Figure], weights: Path | None = None) -> None:
        if self.run is None:
            return
        import wandb

        self.run.log({f"report/{name}": wandb.Image(figure) for name, figure in figures.items()})
        self.run.summary.update({"results": metrics})
        if metrics["supervised"]:
            self.run.tags = (*self.run.tags, "supervised")
        if weights is not None:
            self.run.log_artifact(weights, name=f"model-{self.run.id}", type="model")


@contextmanager
def tracking(settings: RunSettings, job: Job, kind: str, run_id: str | None = None) -> Iterator[Tracker]:
    """Open the job's own W&B run, or reopen `run_id`, and close it as finished or failed."""
    logger = settings.logger
    if logger.name != "wandb":
        yield Tracker(job.folder, tensorboard=logger.name == "tensorboard")
        return
    import wandb

    try:
        mode: Any = "offline" if logger.offline else wandb.setup().settings.mode
        if mode == "online" and not wandb.login(prompt=False, verify=False):
            print(f"No W&B API key, so this run is offline. Upload it later: wandb sync {job.folder}/wandb/latest-run")
            mode = "offline"
        run = wandb.init(
            project=logger.project,
            entity=logger.entity,
            name=None if run_id else job.name,
            group=logger.group or job.sweep,
            job_type=kind,
            tags=logger.tags,
            config=settings.plain(),
            dir=job.folder,
            id=run_id,
            resume="allow" if run_id and mode == "online" else None,
            mode=mode,
            settings=wandb.Settings(quiet=True, console="off"),
        )
    except wandb.Error as error:
        raise InputError(f"W&B could not start a run: {error} To log locally, set logger.offline=true.") from None
    run.define_metric("*", step_metric="trainer/global_step", step_sync=True)
    try:
        yield Tracker(job.folder, run)
    except BaseException:
        run.finish(exit_code=1)
        raise
    run.finish(exit_code=0)
