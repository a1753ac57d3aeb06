"""The results of a run of the sensors task: `metrics.json`, the table on the terminal, and `report.html`."""

import textwrap
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from torch import Tensor

from pignn_lightning.drawing import Shading, draw_network
from pignn_lightning.evaluation.figures import Curves, loss_curves
from pignn_lightning.evaluation.page import write_page
from pignn_lightning.evaluation.verdict import Verdict
from pignn_lightning.model.containers import SENSORS
from pignn_lightning.network.geometry import positions
from pignn_lightning.sensors.comparison import Comparison
from pignn_lightning.sensors.estimator import TRAINED_ON, Estimator
from pignn_lightning.sensors.layout import Layout
from pignn_lightning.sensors.leak_scores import SHORTLIST
from pignn_lightning.wording import counted

FORMAT_VERSION = 1

BASELINES = {
    "gaussian": "the most likely state, as in pignn estimate",
    "regression": "linear regression",
    "interpolation": "interpolation",
    "file": "the file alone",
}
LABELS = {"model": "this model", "untrained": "the same model untrained", **BASELINES}
SIMULATED = (
    f"This task learns from {TRAINED_ON}, and it is tested on others that EPANET solved. On a real network, these "
    "figures hold only as far as the file and the scenarios are true to it."
)

_CLEAR = 0.05  # a share of the error; a smaller difference is within the spread of seeds
_HONEST = (0.90, 0.98)  # the coverage that a 95 % interval should have


def verdict(metrics: dict[str, Any]) -> Verdict:
    """It is good if the model clearly beats every baseline, and its intervals are honest."""
    errors, coverage = metrics["mae_m"], metrics["coverage"]
    sentences = ["These weights are untrained."] if metrics["weights"] == "untrained" else []
    error, wins = f"The mean head error is {errors['model']:.3g} m", False
    if measured := [name for name in BASELINES if name in errors]:
        best = min(measured, key=errors.get)
        gain = 1 - errors["model"] / max(errors[best], 1e-12)
        relation = f"{100 * abs(gain):.0f} % {'under' if gain > 0 else 'over'}"
        relation, wins = "about the same as" if abs(gain) < _CLEAR else relation, gain >= _CLEAR
        sentences.append(
            f"{error}, {relation} that of the best estimate without learning ({errors[best]:.3g} m, by "
            f"{BASELINES[best]})."
        )
    else:
        sentences.append(f"{error}. With baselines=false, nothing shows whether learning was needed for that.")
    honest = _HONEST[0] <= coverage <= _HONEST[1]
    fault = "" if honest else f", so they are too {'wide' if coverage > _HONEST[1] else 'narrow'}"
    sentences.append(f"The 95 % intervals hold {100 * coverage:.1f} % of the true heads{fault}.")
    if leaks := metrics["leaks"]:
        few = leaks["shortlist_by_chance"] > 0.5  # the network has so few pipes that a shortlist says little
        key, rank = ("first", "the") if few else ("shortlist", f"among the {SHORTLIST}")
        sentences.append(
            f"The leaking pipe is {rank} most probable in {100 * leaks[key]:.0f} % of the samples that have one, "
            f"against {100 * leaks[f'{key}_by_chance']:.0f} % by chance."
        )
    return Verdict(sentences, wins and honest)


def terminal_table(metrics: dict[str, Any]) -> str:
    lines = [
        f"{metrics['network']}: head errors in m on {counted(metrics['samples'], 'sample')}, with "
        f"{counted(len(metrics['sensors']), 'sensor')}, by {metrics['model']}",
        f"{'':46}{'mean absolute':<16}root mean square",
    ]
    for name, error in metrics["mae_m"].items():
        lines.append(f"{LABELS[name]:46}{error:<16.3g}{metrics['rmse_m'][name]:.3g}")
    return "\n".join([*lines, "", textwrap.fill(metrics["verdict"], 100), textwrap.fill(SIMULATED, 100)])


def write_results(
    folder: Path, about: dict[str, Any], estimator: Estimator, comparison: Comparison, curves: Curves
) -> tuple[dict[str, Any], dict[str, Figure]]:
    """Returns the metrics and the report's figures. `about` names the network, the weights and the scenarios."""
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
    values = {"good": judged.good, "labels": LABELS, "simulated": SIMULATED, "shortlist": SHORTLIST}
    write_page(folder, Path(__file__).with_name("report.html.j2"), metrics, drawn, **values)
    return metrics, drawn


def _error_curves(errors: dict[str, Tensor]) -> Figure:
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    axes = figure.subplots()
    for name, values in errors.items():
        shares, style = np.linspace(0, 100, len(values) + 1)[1:], ":" if name == "untrained" else "-"
        axes.plot(values.sort().values.clamp(min=1e-6), shares, style, label=LABELS[name])
    axes.set(xlabel="a sample's mean head error (m)", ylabel="samples with at most this error (%)", xscale="log")
    figure.legend(loc="outside right upper")
    return figure


def _error_map(layout: Layout, errors: Tensor) -> Figure:
    network, figure = layout.network, Figure(figsize=(9, 5.5), layout="constrained")
    axes, places = figure.subplots(), positions(network)
    draw_network(axes, network, Shading(errors.numpy(), "mean head error at junctions (m)", logarithmic=True))
    middles = (places[network.starts] + places[network.ends]) / 2
    marked = np.array([(middles if each.quantity == "flow" else places)[each.index] for each in layout.sensors])
    axes.scatter(marked[:, 0], marked[:, 1], s=140, facecolors="none", edgecolors="crimson", linewidths=1.5, zorder=4)
    return figure
