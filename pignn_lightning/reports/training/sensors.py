"""The results of a run of the sensors task: `metrics.json`, the table on the terminal, and `report.html`."""

import textwrap
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from torch import Tensor

from pignn_lightning.model.containers import SENSORS
from pignn_lightning.network.geometry import positions
from pignn_lightning.reports.drawing import Shading, draw_network
from pignn_lightning.reports.training.figures import Curves, loss_curves
from pignn_lightning.reports.training.page import write_page
from pignn_lightning.sensors.comparison import Comparison
from pignn_lightning.sensors.estimator import TRAINED_ON, LearnedEstimator
from pignn_lightning.sensors.layout import SensorLayout
from pignn_lightning.sensors.leak_scores import SHORTLIST
from pignn_lightning.sensors.verdict import BASELINE_LABELS, shared_figures, verdict
from pignn_lightning.wording import counted

FORMAT_VERSION = 1

LABELS = {"model": "this model", "untrained": "the same model untrained", **BASELINE_LABELS}
SIMULATED = (
    f"This task learns from {TRAINED_ON}, and it is tested on others that EPANET solved. On a real network, these "
    "figures hold only as far as the file and the scenarios are true to it."
)


def error_columns(metrics: dict[str, Any]) -> dict[str, dict[str, float]]:
    """Return the columns of the table, by their headings. A column leaves out a method that took other samples."""
    shared = shared_figures(metrics)
    left_out = "bayes" if shared["samples"] < metrics["samples"] else None

    def on_all(figures: dict[str, float]) -> dict[str, float]:
        return {name: value for name, value in figures.items() if name != left_out}

    columns = {"mean absolute": on_all(metrics["mae_m"]), "root mean square": on_all(metrics["rmse_m"])}
    if left_out:
        columns[f"mean, first {shared['samples']:,}"] = shared["mae_m"]
    return columns


def terminal_table(metrics: dict[str, Any]) -> str:
    columns = {
        heading: {name: f"{value:.3g}" for name, value in figures.items()}
        for heading, figures in error_columns(metrics).items()
    }
    columns["CPU µs a sample"] = {name: f"{cost:,.0f}" for name, cost in metrics["cpu_us_per_sample"].items()}
    lines = [
        f"{metrics['network']}: head errors in m on {counted(metrics['samples'], 'sample')}, with "
        f"{counted(len(metrics['sensors']), 'sensor')}, by {metrics['model']}",
        f"{'':46}{'  '.join(columns)}",
    ]
    for name in metrics["mae_m"]:
        cells = [figures.get(name, "").ljust(len(heading)) for heading, figures in columns.items()]
        lines.append(f"{LABELS[name]:46}{'  '.join(cells)}".rstrip())
    return "\n".join([*lines, "", textwrap.fill(metrics["verdict"], 100), textwrap.fill(SIMULATED, 100)])


def write_results(
    folder: Path, about: dict[str, Any], estimator: LearnedEstimator, comparison: Comparison, curves: Curves
) -> tuple[dict[str, Any], dict[str, Figure]]:
    """Write the page, and return its metrics and figures. `about` names the network, the weights and the scenarios."""
    metrics = {
        "format_version": FORMAT_VERSION,
        "task": SENSORS,
        "trained_on": TRAINED_ON,
        "supervised": True,
        **about,
        "model": estimator.title,
        "parameters": estimator.parameter_count,
        "sensors": [{"element": each.element, "quantity": each.quantity} for each in estimator.layout.sensors],
        **comparison.summary,
    }
    judged = verdict(metrics)
    metrics["verdict"] = " ".join(judged.sentences)
    drawn = {"loss": loss_curves(curves)} if curves.history else {}
    drawn["errors"] = _error_curves(comparison.sample_errors)
    drawn["network"] = _error_map(estimator.layout, comparison.junction_errors)
    values = {
        "columns": error_columns(metrics),
        "good": judged.good,
        "labels": LABELS,
        "simulated": SIMULATED,
        "shortlist": SHORTLIST,
    }
    write_page(folder, "sensors.html.j2", metrics, drawn, **values)
    return metrics, drawn


def _error_curves(errors: dict[str, Tensor]) -> Figure:
    """Draw each method's distribution of errors, in the samples that every method took."""
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    axes = figure.subplots()
    count = min(map(len, errors.values()))
    for name, values in errors.items():
        shares = np.linspace(0, 100, count + 1)[1:]
        style = ":" if name == "untrained" else "-"
        axes.plot(values[:count].sort().values.clamp(min=1e-6), shares, style, label=LABELS[name])
    axes.set(
        xlabel=f"a sample's mean head error (m), in {counted(count, 'sample')}",
        ylabel="samples with at most this error (%)",
        xscale="log",
    )
    figure.legend(loc="outside right upper")
    return figure


def _error_map(layout: SensorLayout, errors: Tensor) -> Figure:
    network = layout.network
    figure = Figure(figsize=(9, 5.5), layout="constrained")
    axes = figure.subplots()
    places = positions(network)
    draw_network(axes, network, Shading(errors.numpy(), "mean head error at junctions (m)", logarithmic=True))
    middles = (places[network.starts] + places[network.ends]) / 2
    marked = np.array([(middles if each.on_link else places)[each.index] for each in layout.sensors])
    axes.scatter(marked[:, 0], marked[:, 1], s=140, facecolors="none", edgecolors="crimson", linewidths=1.5, zorder=4)
    return figure
