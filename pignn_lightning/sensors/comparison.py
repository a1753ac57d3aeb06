"""A model beside its untrained self and the estimates that need no learning, all on the same test samples.

Bayes' rule is slow, so it takes only the first of them, and `beside_bayes` has every method's errors on those.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

from torch import Tensor

from pignn_lightning.sensors import baselines
from pignn_lightning.sensors.belief import Belief
from pignn_lightning.sensors.datamodule import ReadingsDataModule
from pignn_lightning.sensors.estimator import LearnedEstimator
from pignn_lightning.sensors.layout import Observations
from pignn_lightning.sensors.leak_scores import leak_scores
from pignn_lightning.sensors.subsets import on_shared_samples, without_negative_pressures

Result = TypeVar("Result")


@dataclass(frozen=True)
class Comparison:
    summary: dict[str, Any]  # the figures of `metrics.json`
    sample_errors: dict[str, Tensor]  # [samples] for each method: the mean absolute head error in m
    junction_errors: Tensor  # [junctions]: the model's mean absolute head error in m


def compare(
    estimator: LearnedEstimator,
    control: LearnedEstimator,
    data: ReadingsDataModule,
    tested: dict[str, Tensor],
    with_baselines: bool,
) -> Comparison:
    """`control` is the same model untrained, and `tested` is what `HeadErrors` found in the test."""
    layout = data.layout
    samples = data._test
    belief, cost = _timed(partial(_from_readings, estimator), samples.seen)
    heads = {"model": belief.heads, "untrained": control.answer(samples.seen).heads}
    costs = {"model": cost}
    tuning = {}
    if with_baselines:
        print("Tuning the estimates that need no learning. baselines=false leaves them out.", flush=True)
        tuned = baselines.Baselines.tuned(layout, data._variation, data._stream("baselines"), data._validation)
        few = samples.seen.take(slice(baselines.bayes_sample_count(layout, data._variation, len(samples))))
        posterior, costs["bayes"] = _timed(partial(baselines.bayes, layout, data._variation), few)
        heads["bayes"] = baselines.heads_in(posterior, few)
        for name in reversed(baselines.NAMES):
            heads[name], cost = _timed(partial(tuned.heads, name), samples.seen)
            if name == "gaussian":  # the others start from the file's state, which they get for nothing here
                costs[name] = cost
        tuning = tuned.settings
    errors = {name: (each - samples.junction_heads[: len(each)]).abs().double() for name, each in heads.items()}
    sample_errors = {name: each.mean(dim=1) for name, each in errors.items()}
    summary = {
        "samples": len(samples),
        "mae_m": {name: float(each.mean()) for name, each in errors.items()},
        "rmse_m": {name: float(each.square().mean().sqrt()) for name, each in errors.items()},
        "without_negative_pressures": without_negative_pressures(layout.network, samples, sample_errors),
        "beside_bayes": on_shared_samples(layout.network, samples, sample_errors) if with_baselines else None,
        "coverage": float(tested["coverage"]),
        "margin_m": float(tested["margin_m"]),
        "leaks": leak_scores(layout, belief, samples),
        "cpu_us_per_sample": costs,
        "baseline_settings": tuning,
    }
    return Comparison(summary, sample_errors, tested["junction_errors_m"])


def _from_readings(estimator: LearnedEstimator, seen: Observations) -> Belief:
    """The file's state is solved again, since that is part of what an answer costs."""
    return estimator.answer(estimator.layout.observe(seen.readings, seen.known))


def _timed(method: Callable[[Observations], Result], seen: Observations) -> tuple[Result, float]:
    """The result, and its CPU time in µs for each sample."""
    began = time.process_time()
    result = method(seen)
    return result, 1e6 * (time.process_time() - began) / len(seen)
