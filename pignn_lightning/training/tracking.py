"""Logs of a job: CSV files always, and TensorBoard's or one W&B run if asked. A resumed run's logs go on."""

import csv
import io
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from lightning.pytorch.loggers import CSVLogger, Logger, TensorBoardLogger, WandbLogger
from lightning.pytorch.utilities import rank_zero_only

from pignn_lightning.errors import InputError
from pignn_lightning.reports.training.page import RunResults, png
from pignn_lightning.training.cluster.job import Job
from pignn_lightning.training.cluster.signals import Interrupted
from pignn_lightning.training.settings import LoggerSettings


class _CSVLogger(CSVLogger):
    """Lightning's CSV logger deletes the file that it finds. This one keeps the rows before the step `first`."""

    def __init__(self, folder: Path, stage: str, first: int) -> None:
        super().__init__(folder, name="logs", version=stage)
        self.earlier: list[dict[str, str]] = []
        with suppress(FileNotFoundError), Path(self.log_dir, "metrics.csv").open(newline="") as file:
            rows = [row for row in csv.DictReader(file) if None not in row.values()]  # a kill may have cut the last
            self.earlier = [row for row in rows if row["step"] and int(row["step"]) < first]

    @property
    def experiment(self) -> Any:
        writer = super().experiment
        if self.earlier:
            for row in self.earlier:
                writer.log_metrics(row, int(row["step"]))
            writer.save()
            self.earlier = []
        return writer


class _WandbLogger(WandbLogger):
    """W&B's own step is the training step, so that the parts of a resumed run follow one another, offline too."""

    @rank_zero_only
    def log_metrics(self, metrics: Mapping[str, Any], step: int | None = None) -> None:
        self.experiment.log({**metrics, "trainer/global_step": step}, step=step)

    def log_hyperparams(self, params: Any) -> None:
        """Log nothing. The run's config has the settings already, under the keys of the command line."""


@dataclass(frozen=True)
class RunLogger:
    folder: Path
    run: Any = None  # the W&B run, if there is one
    tensorboard: bool = False

    @property
    def run_id(self) -> str | None:
        return None if self.run is None else self.run.id

    def loggers(self, stage: str, first_step: int = 0) -> list[Logger]:
        loggers: list[Logger] = [_CSVLogger(self.folder, stage, first_step)]
        if self.tensorboard:
            loggers.append(TensorBoardLogger(self.folder, name="tensorboard", version=stage, default_hp_metric=False))
        return loggers if self.run is None else [*loggers, _WandbLogger(experiment=self.run)]

    def publish(self, logged: dict[str, float], results: RunResults, step: int, weights: Path | None) -> None:
        """Log a test's figures at the training step `step`, and give W&B the report and the weights."""
        for logger in self.loggers("test"):
            logger.log_metrics(logged | results.controls, step)
            logger.save()
            if isinstance(logger, TensorBoardLogger):
                logger.finalize("success")
        if self.run is None:
            return
        import wandb
        from PIL import Image

        media: dict[str, Any] = {
            name: wandb.Image(Image.open(io.BytesIO(png(x)))) for name, x in results.figures.items()
        }
        if results.rows:
            media["table"] = wandb.Table(list(results.rows[0]), [list(row.values()) for row in results.rows])
        self.run.log({f"report/{_as_key(name)}": each for name, each in media.items()}, step=step, commit=True)
        self.run.summary.update({"results": results.metrics})
        if results.metrics["supervised"]:
            self.run.tags = (*self.run.tags, "supervised")
        if weights is not None:
            self.run.log_artifact(weights, name=f"model-{self.run.id}", type="model")


def _as_key(name: str) -> str:
    """Return a picture's name as a safe key.

    W&B makes a path of a picture's key, which may hold the path of a network.
    """
    return "/".join(part for part in name.replace("\\", "/").replace(":", "").split("/") if part.strip("."))


@contextmanager
def tracking(logger: LoggerSettings, config: Any, job: Job, kind: str, run_id: str | None) -> Iterator[RunLogger]:
    """Open the job's own W&B run, or reopen `run_id`, and close it as finished or failed."""
    if logger.name != "wandb":
        yield RunLogger(job.folder, tensorboard=logger.name == "tensorboard")
        return
    import wandb

    try:
        mode: Any = "offline" if logger.offline else wandb.setup().settings.mode
        if mode == "online" and not wandb.login(prompt=False, verify=False):
            print(
                f"No W&B API key, so this run is offline. Upload it later: wandb sync {job.folder}/wandb/offline-run-*"
            )
            mode = "offline"
        run = wandb.init(
            project=logger.project,
            entity=logger.entity,
            name=None if run_id else job.name,
            group=logger.group or job.sweep,
            job_type=kind,
            tags=logger.tags,
            config=config | {"choices": job.choices},
            dir=job.folder,
            id=run_id,
            resume="allow" if run_id and mode == "online" else None,
            mode=mode,
            settings=wandb.Settings(quiet=True, console="off"),
        )
    except (wandb.Error, ValueError) as error:
        raise InputError(f"W&B could not start a run: {error} To log locally, set logger.offline=true.") from None
    run.define_metric("*", step_metric="trainer/global_step", step_sync=True)
    try:
        yield RunLogger(job.folder, run)
    except BaseException as error:
        run.finish(exit_code=128 + error.number if isinstance(error, Interrupted) else 1)
        raise
    run.finish(exit_code=0)
