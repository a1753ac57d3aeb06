"""The figures in the report of the forward task. The sensors task shares the curves of the loss."""

from dataclasses import dataclass, field

import numpy as np
import torch
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from pignn_lightning.evaluation.controls import LABELS
from pignn_lightning.evaluation.metrics import Errors
from pignn_lightning.evaluation.summary import WorstSample
from pignn_lightning.network.network import Network
from pignn_lightning.reports.drawing import Shading, draw_network

#: The line of each control, in Matplotlib's notation
STYLES = {"untrained": "k:", "conjugate": "k--"}

_LABELS = {"flows": "flows q̂", "heads": "heads h̃", "demands_f2": "demands d̃"}
_TERMS = {"train/demands": "L(d*, d̂)", "train/demands_f2": "L(d*, d̃)", "train/flows": "L(q̂, q̃)"}


@dataclass(frozen=True)
class Curves:
    history: list[dict[str, float]]  # what was logged in each epoch
    captions: dict[str, str]  # of the loss, the score and the terms
    terms: dict[str, str] = field(default_factory=lambda: _TERMS)  # the label of each, by its logged key


def loss_curves(curves: Curves) -> Figure:
    """Draw the loss and the score against the epochs.

    The loss and the score may be measured differently, so they have a panel each.
    """
    figure = Figure(figsize=(11, 3.4), layout="constrained")
    epochs = np.arange(1, len(curves.history) + 1)
    for axes, name in zip(figure.subplots(1, 3), ("train/loss", "val/score", "terms"), strict=True):
        lines = curves.terms if name == "terms" else {name: ""}
        values = np.array([[epoch.get(key, np.nan) for key in lines] for epoch in curves.history])
        axes.plot(epochs, values, ".-", label=list(lines.values()))
        is_logarithm = "log10" in curves.captions[name] or (values < 0).any()
        axes.set(xlabel="epoch", yscale="linear" if is_logarithm else "log")
        axes.set_title(curves.captions[name], fontsize="medium")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    figure.axes[-1].legend()
    return figure


def error_against_iterations(
    errors: dict[str, torch.Tensor], controls: dict[str, torch.Tensor], used: int, paper: float | None
) -> Figure:
    """Draw the errors against K. `controls` holds the flow errors of each control."""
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
    """Draw each network's flow error. `errors` holds each network's flow error under the label of each method."""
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


def worst_errors(worst: WorstSample) -> Figure:
    return _error_map(worst.network, worst.head_errors, worst.flow_errors, "")
