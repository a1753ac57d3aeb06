"""A tested rule beside its controls and the paper: the content of `metrics.json`, and what the report draws."""

from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pignn_lightning.data.batches import ReferenceBatches, problem_of
from pignn_lightning.data.datamodule import ScenarioDataModule
from pignn_lightning.evaluation import published
from pignn_lightning.evaluation.controls import LABELS, Controls
from pignn_lightning.evaluation.metrics import Errors, compared, measure, mrae, relative_errors
from pignn_lightning.evaluation.settings import EVALUATION
from pignn_lightning.evaluation.verdict import verdict
from pignn_lightning.model.rule import UpdateRule
from pignn_lightning.network.network import Network

FORMAT_VERSION = 1  # the version of metrics.json

_PAPER_PARTS = ("mrae_percent", "mrae_percent_best_95")
_CURVES = ("flows", "heads", "demands_f2")  # the quantities that are measured at every K
_LISTED_LINKS = 5  # The report's table of the worst sample lists this many links.


@dataclass(frozen=True)
class WorstSample:
    """This is the sample with the largest flow MRAE."""

    network: Network
    scenario: int
    sample: int  # its number within the scenario
    error: float  # its flow MRAE, in percent
    head_errors: Tensor  # [junctions], in m
    flow_errors: Tensor  # [links], in percent; NaN where EPANET's flow is negligible
    links: list[tuple[str, float, float, float]]  # the worst, as (name, our flow, EPANET's, error in percent)


@dataclass(frozen=True)
class NetworkSummary:
    """This is what was found on one network."""

    network: Network | None  # None for synthetic networks, of which each scenario has its own
    metrics: dict[str, Any]
    good: bool  # whether the verdict is good
    errors: Errors
    control_errors: dict[str, Errors]
    curves: dict[str, Tensor]  # the MRAE [iterations, samples] of each quantity
    control_curves: dict[str, Tensor]  # the flow MRAE [iterations, samples] of each control
    worst: WorstSample


@dataclass(frozen=True)
class RunSummary:
    overall: dict[str, Any]  # the metrics of the networks that were trained on, together
    networks: dict[str, NetworkSummary]


def summarise(
    about: dict[str, Any], errors: dict[str, Errors], rule: UpdateRule, controls: Controls, data: ScenarioDataModule
) -> RunSummary:
    """Measure the controls on each network. `about` names the weights and K, and `errors` are the rule's."""
    about = about | {"model": rule.title, "supervised": rule.supervised}
    about["parameters"] = sum(weight.numel() for weight in rule.parameters())
    sections = {}
    for name, found in errors.items():
        heading = {"network": name, "test_only": name not in data._trained_on}
        sections[name] = _on_network(heading | about, found, rule, controls, data._test[name])
    trained = [name for name in sections if name in data._trained_on]
    overall = sections[trained[0]].metrics if len(trained) == 1 else _pooled(about, trained, errors, sections)
    return RunSummary(overall, sections)


def _on_network(
    about: dict[str, Any], errors: Errors, rule: UpdateRule, controls: Controls, batches: ReferenceBatches
) -> NetworkSummary:
    iterations = about["iterations"]
    source = batches.source
    beside = {key: errors if each is rule else measure(each, batches, iterations) for key, each in controls.items()}
    paper: dict[str, Any] = {part: published.table_3(source.name, part) for part in _PAPER_PARTS}
    paper["departure"] = published.departure(batches, iterations) if paper["mrae_percent"] else None
    metrics = about | errors.summary() | {"paper": paper}
    metrics |= {key: _control_summary(each) for key, each in beside.items()}
    curves = _errors_by_iteration(rule, batches, iterations)
    control_curves = {
        key: (curves if each is rule else _errors_by_iteration(each, batches, iterations))["flows"]
        for key, each in controls.items()
    }
    means = [each.nanmean(dim=1).tolist() for each in (curves["flows"], *control_curves.values())]
    judged = verdict(metrics, *means)
    metrics["verdict"] = " ".join(judged.sentences)
    worst = _worst_sample(rule, batches, errors, iterations)
    return NetworkSummary(source.network, metrics, judged.good, errors, beside, curves, control_curves, worst)


@torch.no_grad()
def _errors_by_iteration(rule: UpdateRule, batches: ReferenceBatches, used: int) -> dict[str, Tensor]:
    """Return the MRAE [iterations, samples] on a few batches from across the split, up to half as many iterations
    again.
    """
    last = used + max(used // 2, 2)
    numbers = np.linspace(0, len(batches) - 1, EVALUATION.curve_batches).astype(int)
    found = []
    for number in np.unique(numbers).tolist():
        batch = batches[number]
        steps = (compared(batch, estimate) for estimate in islice(rule.steps(problem_of(batch)), last))
        found.append(torch.stack([torch.stack([mrae(*pairs[name]) for name in _CURVES]) for pairs in steps], dim=1))
    return dict(zip(_CURVES, torch.cat(found, dim=2), strict=True))


@torch.no_grad()
def _worst_sample(rule: UpdateRule, batches: ReferenceBatches, errors: Errors, iterations: int) -> WorstSample:
    batch = batches.between(errors.worst_sample, errors.worst_sample + 1)
    pairs = compared(batch, rule(problem_of(batch), iterations))
    flows, reference_flows = (part[0] for part in pairs["flows"])
    heads, reference_heads = (part[0] for part in pairs["heads"])
    flow_errors, counted = relative_errors(flows, reference_flows)
    links = [
        (batch.network.link_names[link], float(flows[link]), float(reference_flows[link]), float(flow_errors[link]))
        for link in flow_errors.argsort(descending=True)[:_LISTED_LINKS].tolist()
    ]
    scenario, sample = divmod(errors.worst_sample, batches.source.samples)
    return WorstSample(
        network=batch.network,
        scenario=scenario,
        sample=sample,
        error=float(errors.columns["flows"].nan_to_num(0).max()),
        head_errors=(heads - reference_heads).abs(),
        flow_errors=flow_errors.where(counted, torch.nan),
        links=links,
    )


def _control_summary(errors: Errors) -> dict[str, Any]:
    return {"mrae_percent": errors.summary()["mrae_percent"]}


def _pooled(
    about: dict[str, Any], names: list[str], errors: dict[str, Errors], sections: dict[str, NetworkSummary]
) -> dict[str, Any]:
    """Return the usual keys for several networks together. Their verdicts follow one another."""
    controls = [sections[name].control_errors for name in names]
    return {
        "network": ", ".join(names),
        "test_only": False,
        **about,
        **Errors.joined([errors[name] for name in names]).summary(),
        "paper": {part: {} for part in _PAPER_PARTS} | {"departure": None},
        **{key: _control_summary(Errors.joined([each[key] for each in controls])) for key in LABELS},
        "verdict": " ".join(f"{name}: {sections[name].metrics['verdict']}" for name in names),
    }
