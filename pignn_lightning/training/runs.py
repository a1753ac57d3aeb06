"""A training run and an evaluation run, from checked settings to written results."""

import logging
import re
import tempfile
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, Trainer
from lightning.pytorch.callbacks import LearningRateMonitor, TQDMProgressBar
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from safetensors.torch import load_file
from torch.multiprocessing import ProcessRaisedException

from pignn_lightning.data.datamodule import ScenarioData
from pignn_lightning.data.scenarios import Noise
from pignn_lightning.data.sources import Source
from pignn_lightning.errors import InputError
from pignn_lightning.evaluation.metrics import Errors
from pignn_lightning.evaluation.report import terminal_table, write_results
from pignn_lightning.model import weights as weight_files
from pignn_lightning.model.rule import UpdateRule
from pignn_lightning.training import checkpoints
from pignn_lightning.training.module import PhysicsInformed
from pignn_lightning.training.settings import Settings, TrainingSettings
from pignn_lightning.training.tracking import Job, Tracker, tracking

_NARROW = 32  # up to this width, a second thread costs more than it gives
_SLOW_WORK = 1e10  # parameters times steps; the paper's recipe is 3e10


def train(settings: TrainingSettings, new_rule: Callable[[], UpdateRule], job: Job) -> float:
    """Train, test the best weights, write the results, and return the best validation score."""
    resumed = None if settings.ckpt_path is None else Path(settings.ckpt_path)
    record = None if resumed is None else checkpoints.read_record(resumed)
    if resumed is not None and record is not None:
        checkpoints.check_same_run(resumed, record["settings"], settings.plain())
    with tracking(settings, job, "train", record["wandb_id"] if record else None) as tracker:
        if record is not None:
            rule = weight_files.build_rule(**record["rule"])
        else:
            rule = _starting_rule(settings.weights or "untrained", settings, new_rule)
        source, options = _source(settings, rule), settings.data
        data = ScenarioData.for_training(
            source, options.scenarios, options.seed, options.batch_size, settings.seed, options.fresh
        )
        _announce(settings, rule, len(data.training_set or ()))
        module, last = (
            PhysicsInformed(rule, settings, source.network),
            job.folder / "checkpoints" / "last.ckpt",
        )
        description = {"name": rule.name, "settings": rule.settings}
        saver = checkpoints.Checkpoints(last.parent, settings.plain(), description, tracker.run_id)
        with _lightning(settings, rule):
            trainer = _trainer(settings, tracker, "train", [saver, LearningRateMonitor("step")])
            data.prepare_data()
            if resumed is not None:
                checkpoints.copy_checkpoint(resumed, last)  # in case no epoch is left to run
            trainer.fit(module, data, ckpt_path=resumed, weights_only=True)
            record = checkpoints.read_record(last) if last.exists() else saver.record
            if record["best_weights"] is not None:
                rule.load_state_dict(record["best_weights"])
            path = job.folder / "model.safetensors"
            weight_files.save_weights(path, rule, _provenance(settings))
            about = {"weights": "this run's best", "split": "test", "validation_score": record["best_score"]}
            tracker.publish(*_test(module, data, tracker, job, about, record["history"]), path)
    return record["best_score"]


def evaluate(settings: Settings, new_rule: Callable[[], UpdateRule], job: Job) -> float:
    """Measure the model on scenarios that no training run sees, and return its flow MRAE."""
    with tracking(settings, job, "evaluate") as tracker:
        choice = settings.weights or "shipped"
        rule = _starting_rule(choice, settings, new_rule)
        source = _source(settings, rule)
        data = ScenarioData.for_evaluation(source, settings.data.scenarios, settings.data.seed)
        with _lightning(settings, rule):
            module = PhysicsInformed(rule, settings, source.network)
            metrics, figures = _test(module, data, tracker, job, {"weights": choice, "split": "evaluation"}, [])
        tracker.publish(metrics, figures)
    return metrics["mrae_percent"]["flows"]["mean"]


def _starting_rule(choice: str, settings: Settings, new_rule: Callable[[], UpdateRule]) -> UpdateRule:
    torch.manual_seed(settings.seed)
    fresh = new_rule()
    if choice == "untrained":
        return fresh
    rule = weight_files.load_weights(weight_files.SHIPPED if choice == "shipped" else Path(choice).expanduser())
    if isinstance(settings, TrainingSettings) and rule.name != fresh.name:
        raise InputError(f"weights={choice} belong to model={rule.name}, but this run has model={fresh.name}.")
    return rule


def _source(settings: Settings, rule: UpdateRule) -> Source:
    noise = Noise(**settings.scenarios.model_dump())
    source = Source.of(settings.network.model_dump(exclude_none=True), noise, settings.data.samples)
    if source.network is not None:
        rule.check(source.network)
        for note in source.network.notes:
            print(note)
    return source


def _announce(settings: TrainingSettings, rule: UpdateRule, batches: int) -> None:
    parameters, steps = (
        sum(weight.numel() for weight in rule.parameters()),
        batches * settings.trainer.max_epochs,
    )
    size = f"width {rule.settings['width']}, {parameters:,} parameters"
    print(f"Training model={rule.name} ({size}) for {steps:,} steps.", flush=True)
    if settings.trainer.accelerator == "cpu" and parameters * steps > _SLOW_WORK:
        print(
            "On a CPU this takes from many hours to days. experiment=paper_cpu is the paper's rule scaled "
            "down, and the default model trains in minutes.",
            flush=True,
        )


def _provenance(settings: TrainingSettings) -> dict[str, Any]:
    """How the weights were made, without the user's paths or accounts."""
    plain = settings.plain()
    kept = {key: plain[key] for key in ("scenarios", "data", "model", "seed")}
    return {"network": settings.network.name, "epochs": settings.trainer.max_epochs, **kept}


class _ProgressBar(TQDMProgressBar):
    def get_metrics(self, *arguments: Any, **options: Any) -> dict[str, Any]:
        """Without the logger's version, which is only a folder's name here."""
        return {name: value for name, value in super().get_metrics(*arguments, **options).items() if name != "v_num"}


class _Quiet(Callback):
    """Silences advice that does not apply, in spawned processes too."""

    def setup(self, *_: Any, **__: Any) -> None:
        logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
        logging.getLogger("lightning.fabric").setLevel(logging.WARNING)
        for message in (
            ".*does not have many workers",  # a batch is a few slices
            ".*is smaller than the logging interval",
            ".*exists and is not empty",  # Hydra made the folder
            ".*LeafSpec.* is deprecated",  # inside Lightning
        ):
            warnings.filterwarnings("ignore", message)


@contextmanager
def _lightning(settings: Settings, rule: UpdateRule) -> Iterator[None]:
    """Set the threads, and pass on a spawned process's message about bad input."""
    _Quiet().setup()
    threads = torch.get_num_threads()
    torch.set_num_threads(settings.threads or (1 if rule.settings["width"] <= _NARROW else threads))
    try:
        yield
    except ProcessRaisedException as error:
        if cause := re.search(r"InputError: (.*)", str(error)):
            raise InputError(cause[1]) from None
        raise
    except MisconfigurationException as error:
        raise InputError(f"Setting trainer: {error}") from None
    finally:
        torch.set_num_threads(threads)


def _trainer(settings: Settings, tracker: Tracker, stage: str, callbacks: list[Callback]) -> Trainer:
    bar = [_ProgressBar(refresh_rate=4)] if settings.trainer.enable_progress_bar else []
    try:
        return Trainer(
            **settings.trainer.model_dump(),
            strategy="ddp_spawn" if settings.trainer.devices > 1 else "auto",
            plugins=[LightningEnvironment()],  # a job is one task, even under SLURM
            logger=tracker.loggers(stage),
            callbacks=[_Quiet(), *bar, *callbacks],
            default_root_dir=tracker.folder,
            enable_checkpointing=False,
            enable_model_summary=False,
            num_sanity_val_steps=0,
            use_distributed_sampler=False,
            inference_mode=False,
        )
    except (TypeError, ValueError) as error:
        raise InputError(f"Setting trainer: {error}") from None


def _test(
    module: PhysicsInformed,
    data: ScenarioData,
    tracker: Tracker,
    job: Job,
    about: dict[str, Any],
    history: list[dict[str, float]],
) -> tuple[dict[str, Any], dict[str, Any]]:
    settings, network = module.settings, data.test_set.source.network
    trainer = _trainer(settings, tracker, "test", [])
    data.prepare_data()
    with tempfile.TemporaryDirectory() as folder:
        module.test_output = Path(folder, "errors.safetensors")
        trainer.test(module, data, verbose=False)
        errors = Errors.of({name: tensor.clone() for name, tensor in load_file(module.test_output).items()})
    about = {
        "network": network.name if network else settings.network.name,
        **about,
        "iterations": settings.iterations,
        "seed": settings.seed,
        "overrides": list(job.overrides),
    }
    metrics, figures = write_results(job.folder, about, errors, module.rule.cpu(), data.test_set, history)
    print(f"\n{terminal_table(metrics)}\nResults are in {job.folder}", flush=True)
    return metrics, figures
