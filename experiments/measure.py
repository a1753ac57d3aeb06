"""Measuring models in process, for experiments with many evaluations."""

from collections.abc import Mapping
from typing import TypeVar

import torch

from pignn_lightning import Network
from pignn_lightning.data.batches import ReferenceBatches, problem_of
from pignn_lightning.data.scenarios import Noise
from pignn_lightning.data.sources import Source, evaluation_scenarios
from pignn_lightning.emulator import load_rule
from pignn_lightning.evaluation.metrics import MRAE, Errors, compared
from pignn_lightning.model.conjugate import ConjugateRule
from pignn_lightning.model.projected import ProjectedRule
from pignn_lightning.model.rule import UpdateRule

Key = TypeVar("Key")


def shipped_and_untrained() -> dict[str, UpdateRule]:
    shipped = load_rule(None)
    return {"shipped": shipped, "untrained": ProjectedRule(**shipped.settings)}


def shipped_and_controls() -> dict[str, UpdateRule]:
    return shipped_and_untrained() | {"conjugate": ConjugateRule(warm=True)}


@torch.no_grad()
def errors_of(
    models: Mapping[Key, tuple[UpdateRule, int]], source: Source, scenarios: int
) -> dict[Key, dict[str, float]]:
    """For each rule at its K, the MRAE in percent against converged EPANET on the scenarios of `evaluate`.

    No model has any help. `total` is Σ|error| / Σ|flow|, also in percent, which nearly stagnant pipes do not sway.
    """
    batches = ReferenceBatches(source, evaluation_scenarios(scenarios, 0))
    metrics = {key: MRAE() for key in models}
    totals = {key: list[torch.Tensor]() for key in models}
    for batch in map(batches.__getitem__, range(len(batches))):
        problem = problem_of(batch)
        for key, (rule, iterations) in models.items():
            metrics[key].update(batch, estimate := rule(problem, iterations))
            ours, theirs = compared(batch, estimate)["flows"]
            totals[key].append(100 * (ours - theirs).abs().sum(dim=1) / theirs.abs().sum(dim=1))
    found = {}
    for key, metric in metrics.items():
        summary = Errors.of(metric.compute()).summary()
        found[key] = {name: entry["mean"] for name, entry in summary["mrae_percent"].items()}
        found[key] |= {"total": float(torch.cat(totals[key]).nanmean()), "samples": summary["samples"]}
    return found


def by_iterations(
    rules: Mapping[str, UpdateRule], iterations: tuple[int, ...], source: Source, scenarios: int
) -> dict[str, dict[int, dict[str, float]]]:
    found = errors_of({(name, k): (rules[name], k) for name in rules for k in iterations}, source, scenarios)
    return {name: {k: found[name, k] for k in iterations} for name in rules}


def mean_errors(
    rule: UpdateRule, network: Network, noise: Noise, scenarios: int, samples: int, iterations: int = 20
) -> dict[str, float]:
    return errors_of({0: (rule, iterations)}, Source(network, noise, samples), scenarios)[0]
