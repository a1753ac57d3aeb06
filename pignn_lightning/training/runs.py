"""A training run and an evaluation run, from checked settings to written results."""

from pathlib import Path
from typing import Any

from pignn_lightning.data.datamodule import ScenarioData
from pignn_lightning.data.scenarios import Noise
from pignn_lightning.data.sources import Source
from pignn_lightning.errors import InputError
from pignn_lightning.evaluation.figures import Curves
from pignn_lightning.evaluation.metrics import Errors
from pignn_lightning.evaluation.report import terminal_table, write_results
from pignn_lightning.model import weights as weight_files
from pignn_lightning.model.descriptions import describe
from pignn_lightning.model.rule import UpdateRule
from pignn_lightning.training import checkpoints, parts, stages
from pignn_lightning.training.module import PhysicsInformed
from pignn_lightning.training.settings import Settings, TrainingSettings
from pignn_lightning.training.tracking import Job, Tracker, tracking
from pignn_lightning.training.trainers import lightning

_SLOW_WORK = 1e10  # parameters times steps; the paper's recipe is 3e10
_NARROW = 32  # up to this width, a second thread costs more than it gives


def train(settings: TrainingSettings, job: Job) -> float:
    """Train, test the best weights, write the results, and return the best validation score."""
    resumed, run_id = None if settings.ckpt_path is None else Path(settings.ckpt_path).expanduser(), None
    if resumed is None:
        rule = parts.starting_rule(settings.weights or "untrained", settings)
    else:
        checkpoint = weight_files.read_checkpoint(resumed)
        parts.new_rule(settings)  # explains a config that cannot be built
        rule = weight_files.stored_in(resumed, checkpoint).rule(parts.own_classes(settings))
        record = checkpoint[checkpoints.KEY]
        settings, run_id = checkpoints.resumed_settings(resumed, record, settings, job.overrides), record["wandb_id"]
    with tracking(settings, job, "train", run_id) as tracker:
        source, options = _source(settings, rule), settings.data
        module = PhysicsInformed(rule, settings, source.network)
        rule.supervised |= module.labelled
        data = ScenarioData.for_training(
            source, options.scenarios, options.seed, options.batch_size, settings.seed, options.fresh, module.labelled
        )
        _announce(settings, rule, len(data.training_set or ()))
        described = {"rule": describe(rule), "supervised": rule.supervised}
        saver = checkpoints.Checkpoints(job.folder, settings, tracker.run_id, "rule", described)
        with lightning(settings, _is_narrow(rule)):
            record = stages.fit(module, data, settings, tracker, saver, resumed)
            path = job.folder / "model.safetensors"
            weight_files.save_weights(path, rule, _provenance(settings))
            about = {"weights": "this run's best", "split": "test", "validation_score": record["best_score"]}
            tracker.publish(*_test(module, data, tracker, job, about, record["history"]), path)
    return record["best_score"]


def evaluate(settings: Settings, job: Job) -> float:
    """Measure the model on scenarios that no training run sees, and return its flow MRAE."""
    with tracking(settings, job, "evaluate") as tracker:
        choice = settings.weights or "shipped"
        rule = parts.starting_rule(choice, settings)
        source = _source(settings, rule)
        data = ScenarioData.for_evaluation(source, settings.data.scenarios, settings.data.seed)
        with lightning(settings, _is_narrow(rule)):
            module = PhysicsInformed(rule, settings, source.network)
            metrics, figures = _test(module, data, tracker, job, {"weights": choice, "split": "evaluation"}, [])
        tracker.publish(metrics, figures)
    return metrics["mrae_percent"]["flows"]["mean"]


def _is_narrow(rule: UpdateRule) -> bool:
    return rule.settings.get("width", 0) <= _NARROW


def _source(settings: Settings, rule: UpdateRule) -> Source:
    noise = Noise(**settings.scenarios.model_dump())
    source = Source.of(settings.network.model_dump(exclude_none=True), noise, settings.data.samples)
    if source.network is not None:
        if not source.network.junction_count:
            raise InputError(f"{source.network.name} has no junctions, so there is no head for a model to learn.")
        rule.check(source.network)
        for note in source.network.notes:
            print(note)
    return source


def _announce(settings: TrainingSettings, rule: UpdateRule, batches: int) -> None:
    parameters, steps = (
        sum(weight.numel() for weight in rule.parameters()),
        batches * settings.trainer.max_epochs,
    )
    labels = " It is supervised: EPANET's flows train it." if rule.supervised else ""
    print(f"Training model={rule.title} ({parameters:,} parameters) for {steps:,} steps.{labels}", flush=True)
    if settings.trainer.accelerator == "cpu" and parameters * steps > _SLOW_WORK:
        print(
            "On a CPU this takes from many hours to days. experiment=paper_cpu is the paper's rule scaled "
            "down, and the default model trains in minutes.",
            flush=True,
        )


def _provenance(settings: TrainingSettings) -> dict[str, Any]:
    """How the weights were made, without the user's paths or accounts."""
    plain = settings.plain()
    kept = {key: plain[key] for key in ("scenarios", "data", "model", "loss", "optimizer", "scheduler", "seed")}
    return {"network": settings.network.name, "epochs": settings.trainer.max_epochs, **kept}


def _test(
    module: PhysicsInformed,
    data: ScenarioData,
    tracker: Tracker,
    job: Job,
    about: dict[str, Any],
    history: list[dict[str, float]],
) -> tuple[dict[str, Any], dict[str, Any]]:
    settings, network = module.settings, data.test_set.source.network
    errors = Errors.of(stages.test(module, data, settings, tracker))
    about = {
        "network": network.name if network else settings.network.name,
        **about,
        "iterations": settings.iterations,
        "seed": settings.seed,
        "overrides": list(job.overrides),
    }
    rule = module.rule.cpu().eval()
    control = rule if about["weights"] == "untrained" else parts.untrained(rule, settings)
    curves = Curves(history, {key: said.long for key, said in module.captions().items()})
    metrics, figures = write_results(job.folder, about, errors, rule, control, data.test_set, curves)
    print(f"\n{terminal_table(metrics)}\nResults are in {job.folder}", flush=True)
    return metrics, figures
