"""A training run and an evaluation run of the sensors task, from checked settings to written results."""

import time
from pathlib import Path
from typing import Any

from pignn_lightning.errors import InputError
from pignn_lightning.evaluation.figures import Curves
from pignn_lightning.model.containers import CHECKPOINT_KEY, SENSORS, read_checkpoint
from pignn_lightning.sensors import parts, weights
from pignn_lightning.sensors.comparison import compare
from pignn_lightning.sensors.datamodule import SensorData
from pignn_lightning.sensors.estimator import TRAINED_ON, Estimator
from pignn_lightning.sensors.module import FromSensors
from pignn_lightning.sensors.report import terminal_table, write_results
from pignn_lightning.sensors.settings import SensorEvaluation, SensorTraining
from pignn_lightning.training import checkpoints, stages
from pignn_lightning.training.tracking import Job, Tracker, tracking
from pignn_lightning.training.trainers import lightning
from pignn_lightning.wording import counted

# Settings that a resumed run must share with the run that it continues
_FIXED = ("network", "sensors", "scenarios", "data", "model", "seed", "loss", "optimizer", "scheduler")


def train(settings: SensorTraining, job: Job) -> float:
    """Train, test the best weights, write the results, and return the best validation score."""
    resumed = None if settings.ckpt_path is None else Path(settings.ckpt_path).expanduser()
    with lightning(settings):
        began = time.process_time()
        estimator, run_id = (_starting(settings, job), None) if resumed is None else _resuming(resumed, settings)
        preparation = time.process_time() - began
        with tracking(settings, job, "train", run_id) as tracker:
            module, data = FromSensors(estimator, settings).train(), SensorData(estimator.layout, settings, "test")
            _announce(settings, estimator)
            description, path = weights.describe(estimator, settings), job.folder / "model.safetensors"
            saver = checkpoints.Checkpoints(
                job.folder, settings, tracker.run_id, "estimator", {"estimator": description}
            )
            began = time.process_time()
            record = stages.fit(module, data, settings, tracker, saver, resumed)
            whole = resumed is None and settings.trainer.devices == 1  # otherwise other processes did some of the work
            about = {
                "weights": "this run's best",
                "validation_score": record["best_score"],
                "training_cpu_seconds": preparation + time.process_time() - began if whole else None,
            }
            weights.save_weights(path, estimator, description)
            tracker.publish(*_test(module, data, tracker, job, about, record["history"]), path)
    return record["best_score"]


def evaluate(settings: SensorEvaluation, job: Job) -> float:
    """Measure the model on samples that no training run sees, and return its mean absolute head error in m."""
    if settings.weights is None:
        raise InputError("evaluate with task=sensors needs weights=FILE, the model.safetensors of a run of that task.")
    with tracking(settings, job, "evaluate") as tracker, lightning(settings):
        network = parts.network_of(settings)
        if settings.weights == "untrained":
            estimator = parts.new_estimator(settings, network)
        else:
            estimator = parts.stored_estimator(settings.weights, settings, network, job.overrides)
        module, data = FromSensors(estimator, settings), SensorData(estimator.layout, settings, "evaluation")
        metrics, figures = _test(module, data, tracker, job, {"weights": settings.weights}, [])
        tracker.publish(metrics, figures)
    return metrics["mae_m"]["model"]


def _starting(settings: SensorTraining, job: Job) -> Estimator:
    network = parts.network_of(settings)
    if settings.weights is None or settings.weights == "untrained":
        return parts.new_estimator(settings, network)
    return parts.for_fine_tuning(parts.stored_estimator(settings.weights, settings, network, job.overrides), settings)


def _resuming(path: Path, settings: SensorTraining) -> tuple[Estimator, str | None]:
    """The estimator in a checkpoint, and the ID of its W&B run."""
    checkpoint = read_checkpoint(path, SENSORS)
    record = checkpoint[CHECKPOINT_KEY]
    checkpoints.check_same(path, record["settings"], settings.plain(), _FIXED)
    estimator = weights.stored_in(path, checkpoint).estimator(parts.network_of(settings), parts.own_classes(settings))
    if settings.sensors.path is not None:  # the table may have moved, or changed
        parts.check_sensors(str(path), estimator, settings)
    return estimator, record["wandb_id"]


def _announce(settings: SensorTraining, estimator: Estimator) -> None:
    steps, sensors = settings.model.steps * settings.trainer.max_epochs, len(estimator.layout.sensors)
    print(
        f"Training {estimator.title} ({estimator.parameter_count:,} parameters) on {counted(sensors, 'sensor')} for "
        f"{steps:,} steps. This task learns from {TRAINED_ON}.",
        flush=True,
    )


def _test(
    module: FromSensors,
    data: SensorData,
    tracker: Tracker,
    job: Job,
    about: dict[str, Any],
    history: list[dict[str, float]],
) -> tuple[dict[str, Any], dict[str, Any]]:
    settings = module.settings
    tested = stages.test(module, data, settings, tracker)
    estimator = module.estimator.cpu().eval()
    control = estimator if about["weights"] == "untrained" else parts.untrained(estimator, settings)
    about = {"network": data.layout.network.name, **about, "split": data.split, "seed": settings.seed}
    about |= {"scenarios": settings.scenarios.model_dump(), "overrides": list(job.overrides)}
    terms = [key for epoch in history[:1] for key in epoch if key.startswith("train/") and key != "train/loss"]
    captions = {key: said.long for key, said in module.captions().items()}
    curves = Curves(history, captions, {key: key.removeprefix("train/") for key in terms})
    metrics, figures = write_results(job.folder, about, estimator, compare(estimator, control, data, tested), curves)
    print(f"\n{terminal_table(metrics)}\nResults are in {job.folder}", flush=True)
    return metrics, figures
