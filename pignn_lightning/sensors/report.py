"""The results of a run of the sensors task: `metrics.json`, the table on the terminal, and `report.html`."""

import textwrap
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from torch import Tensor

from pignn_lightning.evaluation.figures import Curves, loss_curves
from pignn_lightning.evaluation.page import write_page
from pignn_lightning.evaluation.verdict import Verdict
from pignn_lightning.model.containers import SENSORS
from pignn_lightning.network.geometry import positions
from pignn_lightning.reports.drawing import Shading, draw_network
from pignn_lightning.sensors.comparison import Comparison
from pignn_lightning.sensors.estimator import TRAINED_ON, LearnedEstimator
from pignn_lightning.sensors.layout import SensorLayout
from pignn_lightning.sensors.leak_scores import SHORTLIST
from pignn_lightning.wording import counted

FORMAT_VERSION = 1

BASELINES = {
    "bayes": "Bayes' rule, as in pignn estimate --faults",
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
_STANDARD_ERRORS = 2.0  # a difference of fewer may be chance
_EXACT = 1e-4  # m; smaller errors count as equal
_FEW = 0.01  # a share of the samples that is not worth a sentence
_HONEST = (0.90, 0.98)  # the coverage that a 95 % interval should have


def verdict(metrics: dict[str, Any]) -> Verdict:
    """It is good if the model clearly beats every baseline, and its intervals are honest."""
    shared = _shared(metrics)
    coverage = metrics["coverage"]
    errors = shared["mae_m"]
    subset = shared["samples"] < metrics["samples"]
    sentences = ["These weights are untrained."] if metrics["weights"] == "untrained" else []
    error = f"The mean head error is {metrics['mae_m']['model']:.3g} m"
    best = _best_baseline(errors)
    if subset:
        sentences.append(f"{error}.")
        error = f"On the first {shared['samples']:,} samples, which Bayes' rule took too, it is {errors['model']:.3g} m"
    if best is None:
        sentences.append(f"{error}. With baselines=false, nothing shows whether learning was needed for that.")
    else:
        sentences.append(f"{error}, {_beside(errors, best)}.")
    wins = best is not None and _gain(errors, best) >= _CLEAR
    if best == "bayes":
        doubt = _STANDARD_ERRORS * shared.get("standard_error_m", np.inf)
        if abs(_gain(errors, best)) >= _CLEAR and abs(errors["model"] - errors[best]) < doubt:
            sentences.append("With so few samples, that difference may be chance.")
            wins = False
        sentences += _on_time(metrics, wins)
    if best is None and _gain(errors, "untrained") <= -_CLEAR:
        sentences.append(f"The same model untrained does better, with {errors['untrained']:.3g} m.")
    sentences += _on_negative_pressures(shared, "those" if subset else "the")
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


def _shared(metrics: dict[str, Any]) -> dict[str, Any]:
    """The figures on the samples that every method took."""
    return metrics.get("beside_bayes") or metrics


def _on_time(metrics: dict[str, Any], wins: bool) -> list[str]:
    costs = metrics["cpu_us_per_sample"]
    if not costs["bayes"] > costs["model"] > 0:
        return []
    ratio = f"Bayes' rule takes {costs['bayes'] / costs['model']:,.0f} times as long"
    if metrics["weights"] == "untrained":
        return [f"{ratio}."]
    return [f"{ratio}, so learning buys {'both accuracy and time' if wins else 'only time'} here."]


def _best_baseline(errors: dict[str, float]) -> str | None:
    return min((name for name in BASELINES if name in errors), key=errors.__getitem__, default=None)


def _gain(errors: dict[str, float], other: str) -> float:
    """The share by which the model's error is under the other's."""
    return 1 - max(errors["model"], _EXACT) / max(errors[other], _EXACT)


def _beside(errors: dict[str, float], best: str) -> str:
    gain = _gain(errors, best)
    if abs(gain) < _CLEAR:
        relation = "about the same as"
    elif gain < -1:
        relation = "more than twice"
    else:
        relation = f"{100 * abs(gain):.0f} % {'under' if gain > 0 else 'over'}"
    return f"{relation} that of the best estimate without learning ({errors[best]:.3g} m, by {BASELINES[best]})"


def _on_negative_pressures(metrics: dict[str, Any], which: str) -> list[str]:
    rest = metrics["without_negative_pressures"]
    share = 1 - rest["samples"] / metrics["samples"]
    errors = rest["mae_m"]
    if share < _FEW:
        return []
    sentences = [
        f"In {100 * share:.0f} % of {which} samples a customer's pressure is negative, which is not realistic."
    ]
    if errors:
        best = _best_baseline(errors)
        beside = "" if best is None else f", {_beside(errors, best)}"
        sentences.append(f"In the others, the error is {errors['model']:.3g} m{beside}.")
    return sentences


def error_columns(metrics: dict[str, Any]) -> dict[str, dict[str, float]]:
    """By heading, each method's figure. A column has one set of samples, and leaves out a method that took others."""
    shared = _shared(metrics)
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
    values = {
        "columns": error_columns(metrics),
        "good": judged.good,
        "labels": LABELS,
        "simulated": SIMULATED,
        "shortlist": SHORTLIST,
    }
    write_page(folder, Path(__file__).with_name("report.html.j2"), metrics, drawn, **values)
    return metrics, drawn


def _error_curves(errors: dict[str, Tensor]) -> Figure:
    """Of the samples that every method took."""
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
    marked = np.array([(middles if each.quantity == "flow" else places)[each.index] for each in layout.sensors])
    axes.scatter(marked[:, 0], marked[:, 1], s=140, facecolors="none", edgecolors="crimson", linewidths=1.5, zorder=4)
    return figure
