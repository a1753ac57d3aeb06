"""Measuring a model in process, for experiments with many small evaluations."""

import torch

from pignn_lightning import Network
from pignn_lightning.data.batches import problem_of
from pignn_lightning.data.datamodule import ScenarioData
from pignn_lightning.data.scenarios import Noise
from pignn_lightning.data.sources import Source
from pignn_lightning.evaluation.metrics import MRAE, Errors, compared
from pignn_lightning.model.rule import UpdateRule


@torch.no_grad()
def mean_errors(
    rule: UpdateRule, network: Network, noise: Noise, scenarios: int, samples: int, iterations: int = 20
) -> dict[str, float]:
    """MRAE in percent against converged EPANET, on the scenarios of `evaluate`. The model has no help.

    `total` is Σ|error| / Σ|flow|, also in percent, which nearly stagnant pipes do not sway.
    """
    batches, metric = (
        ScenarioData.for_evaluation(Source(network, noise, samples), scenarios, 0).test_set,
        MRAE(),
    )
    totals = []
    for index in range(len(batches)):
        batch = batches[index]
        estimate = rule(problem_of(batch), iterations)
        metric.update(batch, estimate)
        ours, theirs = compared(batch, estimate)["flows"]
        totals.append(100 * (ours - theirs).abs().sum(dim=1) / theirs.abs().sum(dim=1))
    summary = Errors.of(metric.compute()).summary()
    means = {name: entry["mean"] for name, entry in summary["mrae_percent"].items()}
    return means | {"total": float(torch.cat(totals).nanmean())}
