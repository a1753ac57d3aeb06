"""The report's figures."""

from dataclasses import dataclass, field
from itertools import islice

import numpy as np
import torch
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from torch_geometric.data import Data

from pignn_lightning.data.batches import ReferenceBatches, problem_of
from pignn_lightning.evaluation.controls import LABELS, STYLES
from pignn_lightning.evaluation.metrics import Errors, compared, mrae, relative_errors
from pignn_lightning.model.rule import UpdateRule
from pignn_lightning.network.network import Network
from pignn_lightning.reports.drawing import Shading, draw_network

_LABELS = {"flows": "flows q̂", "heads": "heads h̃", "demands_f2": "demands d̃"}
_TERMS = {"train/demands": "L(d*, d̂)", "train/demands_f2": "L(d*, d̃)", "train/flows": "L(q̂, q̃)"}
_CURVE_BATCHES = 3


@dataclass(frozen=True)
class Curves:
    history: list[dict[str, float]]  # what was logged in each epoch
    captions: dict[str, str]  # of the loss, the score and the terms
    terms: dict[str, str] = field(default_factory=lambda: _TERMS)  # the label of each, by its logged key


def loss_curves(curves: Curves) -> Figure:
    """The loss and the score may be measured differently, so they have a panel each."""
    figure = Figure(figsize=(11, 3.4), layout="constrained")
    epochs = np.arange(1, len(curves.history) + 1)
    for axes, name in zip(figure.subplots(1, 3), ("train/loss", "val/score", "terms"), strict=True):
        lines = curves.terms if name == "terms" else {name: ""}
        values = np.array([[epoch.get(key, np.nan) for key in lines] for epoch in curves.history])
        axes.plot(epochs, values, ".-", label=list(lines.values()))
        axes.set(xlabel="epoch", yscale="linear" if "log10" in curves.captions[name] or (values < 0).any() else "log")
        axes.set_title(curves.captions[name], fontsize="medium")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    figure.axes[-1].legend()
    return figure


@torch.no_grad()
def errors_by_iteration(rule: UpdateRule, batches: ReferenceBatches, used: int) -> dict[str, torch.Tensor]:
    """MRAE [iterations, samples] on a few batches from across the split, up to half as many iterations again."""
    last = used + max(used // 2, 2)
    found = []
    for number in np.unique(np.linspace(0, len(batches) - 1, _CURVE_BATCHES).astype(int)).tolist():
        batch = batches[number]
        steps = (compared(batch, estimate) for estimate in islice(rule.steps(problem_of(batch)), last))
        found.append(torch.stack([torch.stack([mrae(*pairs[name]) for name in _LABELS]) for pairs in steps], dim=1))
    return dict(zip(_LABELS, torch.cat(found, dim=2), strict=True))


def error_against_iterations(
    errors: dict[str, torch.Tensor], controls: dict[str, torch.Tensor], used: int, paper: float | None
) -> Figure:
    """`controls` holds the flow errors of each control."""
    figure = Figure(figsize=(9.5, 3.6), layout="constrained")
    axes = figure.subplots()
    lines = [(errors[name], label, ".-") for name, label in _LABELS.items()]
    lines += [(values, f"flows, {LABELS[name]}", STYLES[name]) for name, values in controls.items()]
    for values, label, style in lines:
        axes.plot(range(1, len(values) + 1), values.nanmean(dim=1).clamp(min=1e-16), style, label=label)
    if paper is not None:
        axes.axhline(paper, color="C0", linestyle="--", label="the paper's flows, K = 20")
    axes.axvline(used, color="grey", linewidth=0.8)
    axes.set(xlabel="iterations K", ylabel=f"MRAE (%) on {errors['flows'].shape[1]} samples", yscale="log")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    figure.legend(loc="outside right upper")
    return figure


def errors_by_network(errors: dict[str, dict[str, float]]) -> Figure:
    """`errors` holds each network's flow error under the label of each method."""
    figure = Figure(figsize=(8, 1.3 + 0.35 * len(errors)), layout="constrained")
    axes = figure.subplots()
    for label, marker in zip(next(iter(errors.values())), "ox+s", strict=False):
        values = [max(each[label], 1e-16) for each in errors.values()]
        axes.plot(values, range(len(errors)), marker, label=label)
    axes.set_yticks(range(len(errors)), list(errors), parse_math=False)
    axes.set(xlabel="flow MRAE (%)", xscale="log", ylim=(len(errors) - 0.5, -0.5))
    axes.grid(axis="y", linewidth=0.4)
    figure.legend(loc="outside upper center", ncols=4)
    return figure


def _error_map(network: Network, head_errors: torch.Tensor, flow_errors: torch.Tensor, prefix: str) -> Figure:
    figure = Figure(figsize=(9, 5.5), layout="constrained")
    junctions = Shading(head_errors.numpy(), f"{prefix}head error at junctions (m)", logarithmic=True)
    links = Shading(flow_errors.numpy(), f"{prefix}flow error in links (%)", logarithmic=True)
    draw_network(figure.subplots(), network, junctions, links)
    return figure


def mean_errors(network: Network, errors: Errors) -> Figure:
    return _error_map(network, errors.junction_errors, errors.link_errors, "mean ")


@torch.no_grad()
def worst_sample(
    rule: UpdateRule, batch: Data, iterations: int
) -> tuple[Figure, list[tuple[str, float, float, float]]]:
    """A map of one sample's errors, and its five worst links as (name, our flow, EPANET's, error in percent)."""
    pairs = compared(batch, rule(problem_of(batch), iterations))
    (flows, reference), (heads, reference_heads) = ((part[0] for part in pairs[name]) for name in ("flows", "heads"))
    errors, counted = relative_errors(flows, reference)
    links = [
        (batch.network.link_names[link], float(flows[link]), float(reference[link]), float(errors[link]))
        for link in errors.argsort(descending=True)[:5].tolist()
    ]
    return _error_map(batch.network, (heads - reference_heads).abs(), errors.where(counted, torch.nan), ""), links
