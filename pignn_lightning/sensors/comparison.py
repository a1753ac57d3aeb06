"""A model beside its untrained self and the estimates that need no learning, all on the same test samples.

Bayes' rule is slow, so it takes only the first of them, and `beside_bayes` has every method's errors on those.
"""

import math
import time
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeVar

import torch
from torch import Tensor
from tqdm import tqdm

from pignn_lightning.sensors import baselines
from pignn_lightning.sensors.belief import Belief
from pignn_lightning.sensors.datamodule import ReadingsDataModule
from pignn_lightning.sensors.estimator import LearnedEstimator
from pignn_lightning.sensors.layout import Observations
from pignn_lightning.sensors.leak_scores import leak_ranks, scores_of_ranks
from pignn_lightning.sensors.memory import pieces
from pignn_lightning.sensors.scenarios import SensorSamples
from pignn_lightning.sensors.settings import BASELINES
from pignn_lightning.sensors.subsets import on_shared_samples, without_negative_pressures

Result = TypeVar("Result")

#: Only these are timed. The others start from the file's state, which they get for nothing here.
_TIMED = ("model", "bayes", "gaussian")


@dataclass(frozen=True)
class Comparison:
    summary: dict[str, Any]  # the figures of `metrics.json`
    sample_errors: dict[str, Tensor]  # [samples] for each method: the mean absolute head error in m
    junction_errors: Tensor  # [junctions]: the model's mean absolute head error in m


@dataclass
class _MethodErrors:
    """These are one method's head errors in m and its CPU time, gathered over pieces of the samples."""

    sample_means: list[Tensor] = field(default_factory=list)
    total: float = 0.0
    total_of_squares: float = 0.0
    heads: int = 0
    seconds: float = 0.0

    def add(self, heads: Tensor, samples: SensorSamples, seconds: float = 0.0) -> None:
        errors = (heads - samples.junction_heads).abs().double()
        self.sample_means.append(errors.mean(dim=1))
        self.total += float(errors.sum())
        self.total_of_squares += float(errors.square().sum())
        self.heads += errors.numel()
        self.seconds += seconds


def compare(
    estimator: LearnedEstimator,
    control: LearnedEstimator,
    data: ReadingsDataModule,
    tested: dict[str, Tensor],
    with_baselines: bool,
) -> Comparison:
    """Measure a model beside the other methods.

    `control` is the same model untrained, and `tested` is what `HeadErrors` found in the test.
    """
    layout = data.layout
    samples = data._test
    parts = pieces(layout.network, len(samples))
    errors: defaultdict[str, _MethodErrors] = defaultdict(_MethodErrors)
    ranks = []
    for part in _with_progress(parts, "The model"):
        piece = samples.take(part)
        belief, seconds = _timed(partial(_from_readings, estimator), piece.seen)
        errors["model"].add(belief.heads, piece, seconds)
        errors["untrained"].add(control.answer(piece.seen).heads, piece)
        ranks.append(leak_ranks(layout, belief, piece))
    tuning = {}
    if with_baselines:
        print("Tuning the estimates that need no learning. baselines=false leaves them out.", flush=True)
        validation = data._first_validation_piece()
        tuned = baselines.Baselines.tuned(layout, data._variation, data._stream("baselines"), validation)
        count = baselines.bayes_sample_count(layout, data._variation, len(samples))
        if count:
            errors["bayes"] = _errors_of_bayes(data, count)
        parts = pieces(layout.network, len(samples), BASELINES.samples_at_once)
        for part in _with_progress(parts, "The baselines"):
            piece = samples.take(part)
            for name in reversed(baselines.NAMES):
                heads, seconds = _timed(partial(tuned.heads, name), piece.seen)
                errors[name].add(heads, piece, seconds)
        tuning = tuned.settings
    sample_errors = {name: torch.cat(each.sample_means) for name, each in errors.items()}
    costs = {name: 1e6 * errors[name].seconds / len(sample_errors[name]) for name in _TIMED if name in errors}
    summary = {
        "samples": len(samples),
        "mae_m": {name: each.total / each.heads for name, each in errors.items()},
        "rmse_m": {name: math.sqrt(each.total_of_squares / each.heads) for name, each in errors.items()},
        "without_negative_pressures": without_negative_pressures(layout.network, samples, sample_errors),
        "beside_bayes": on_shared_samples(layout.network, samples, sample_errors) if "bayes" in errors else None,
        "coverage": float(tested["coverage"]),
        "margin_m": float(tested["margin_m"]),
        "leaks": scores_of_ranks(layout, torch.cat(ranks)),
        "cpu_us_per_sample": costs,
        "baseline_settings": tuning,
    }
    if with_baselines and "bayes" not in errors:
        summary["bayes_left_out"] = True
    return Comparison(summary, sample_errors, tested["junction_errors_m"])


def _errors_of_bayes(data: ReadingsDataModule, count: int) -> _MethodErrors:
    """Return the errors of Bayes' rule.

    Bayes' rule takes the first test samples. On a large network each takes long, so progress is shown for each.
    """
    errors = _MethodErrors()
    for part in _with_progress(pieces(data._network, count, most=1), "Bayes' rule"):
        piece = data._test.take(part)
        posterior, seconds = _timed(partial(baselines.bayes, data.layout, data._variation), piece.seen)
        errors.add(baselines.heads_in(posterior, piece.seen), piece, seconds)
    return errors


def _with_progress(parts: list[slice], label: str) -> Any:
    return tqdm(parts, desc=label, unit="batch", disable=None if len(parts) > 1 else True, leave=False)


def _from_readings(estimator: LearnedEstimator, seen: Observations) -> Belief:
    """Answer from the readings alone. The file's state is solved again, since that is part of what an answer costs."""
    return estimator.answer(estimator.layout.observe(seen.readings, seen.known))


def _timed(method: Callable[[Observations], Result], seen: Observations) -> tuple[Result, float]:
    """Return the result, and its CPU time in seconds."""
    began = time.process_time()
    result = method(seen)
    return result, time.process_time() - began
