"""The benchmark of one rule beside its controls: `metrics.json`, the table on the terminal, and `report.html`."""

import textwrap
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pignn_lightning.evaluation.benchmark.comparison import BenchmarkComparison, benchmark_verdict, error_text
from pignn_lightning.evaluation.controls import LABELS
from pignn_lightning.evaluation.summary import FORMAT_VERSION
from pignn_lightning.model.rule import UpdateRule
from pignn_lightning.reports.training.figures import STYLES
from pignn_lightning.reports.training.page import RunResults, write_page
from pignn_lightning.wording import counted

_LABELS = {"model": "this model", **LABELS, "exact": "the exact solver"}
_STYLES = {"model": "C0-", **STYLES}
_GROUPS = {True: "networks of pipes, which make the score", False: "networks with pumps, valves or tanks"}


def write_results(folder: Path, about: dict[str, Any], rule: UpdateRule, comparison: BenchmarkComparison) -> RunResults:
    """Write the benchmark's page and metrics. `about` names the weights, the seed and the overrides."""
    model = comparison.model
    judged = benchmark_verdict(comparison)
    others = {name: result for name, result in comparison.results.items() if name != "model"}
    metrics = {
        "format_version": FORMAT_VERSION,
        **about,
        "model": rule.title,
        "supervised": rule.supervised,
        "parameters": sum(weight.numel() for weight in rule.parameters()),
        "verdict": " ".join(judged.sentences),
        "benchmark": model.summary() | {name: result.summary() for name, result in others.items()},
    }
    drawn = {"iterations": _drawn(comparison, by_time=False), "time": _drawn(comparison, by_time=True)}
    write_page(
        folder,
        "benchmark.html.j2",
        metrics,
        drawn,
        title=f"Benchmark {model.suite.name}, version {model.suite.version}",
        good=judged.good,
        suite=model.suite,
        model=model,
        shown={_LABELS[name]: result for name, result in comparison.shown.items()},
        text=error_text,
        size=counted(metrics["parameters"], "parameter"),
    )
    logged = {"benchmark/score": model.score} | {f"{name}/benchmark/score": each.score for name, each in others.items()}
    text = _terminal_table(metrics, comparison)
    return RunResults(metrics, drawn, text, model.score, logged, metrics["benchmark"]["cases"])


def _terminal_table(metrics: dict[str, Any], comparison: BenchmarkComparison) -> str:
    suite = comparison.model.suite
    labelled = ", SUPERVISED by EPANET's flows" if metrics["supervised"] else ""
    rows = [["", "score", *(f"K={k}" for k in suite.iterations), "beyond pipes"]]
    for name, result in comparison.shown.items():
        by_iterations = [result.error(scored=True, iterations=k) for k in suite.iterations]
        rows.append([_LABELS[name], *map(error_text, [result.score, *by_iterations, result.error(scored=False)])])
    lines = [f"benchmark={suite.name}, version {suite.version}: flow MRAE in %, model={metrics['model']}{labelled}"]
    lines += [f"{label:26}{''.join(cell.ljust(11) for cell in cells)}".rstrip() for label, *cells in rows]
    return "\n".join([*lines, "", textwrap.fill(metrics["verdict"], 100)])


def _drawn(comparison: BenchmarkComparison, by_time: bool) -> Figure:
    """Draw the flow error against K or against time, with a panel for each group of networks that the rule takes."""
    groups = {scored: title for scored, title in _GROUPS.items() if comparison.model.where(scored=scored)}
    drawing = Figure(figsize=(5.5 * len(groups), 4), layout="constrained")
    panels = drawing.subplots(1, len(groups), squeeze=False)[0]
    for axes, (scored, title) in zip(panels, groups.items(), strict=True):
        draw = _against_time if by_time else _against_iterations
        draw(axes, comparison, scored)
        axes.set(ylabel="flow MRAE (%), geometric mean", yscale="log")
        axes.set_title(title, fontsize="medium")
    drawing.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=2 * len(groups))
    return drawing


def _against_iterations(axes: Axes, comparison: BenchmarkComparison, scored: bool) -> None:
    iterations = comparison.model.suite.iterations
    for name, result in comparison.shown.items():
        errors: Any = [result.error(scored=scored, iterations=k) for k in iterations]
        if name == "exact":
            axes.plot(iterations, errors, color="grey", linewidth=0.8, label="the exact solver, converged")
        else:
            axes.plot(iterations, errors, _STYLES[name], marker=".", label=_LABELS[name])
    axes.set(xlabel="iterations K", xticks=iterations)


def _against_time(axes: Axes, comparison: BenchmarkComparison, scored: bool) -> None:
    for name, result in comparison.shown.items():
        points = [{}] if name == "exact" else [{"iterations": k} for k in result.suite.iterations]
        times: Any = [result.microseconds(scored=scored, **point) for point in points]
        errors: Any = [result.error(scored=scored, **point) for point in points]
        if name == "exact":
            axes.plot(times, errors, "*", color="grey", markersize=11, label="the exact solver, converged")
        else:
            axes.plot(times, errors, _STYLES[name], marker=".", label=_LABELS[name])
    axes.set(xlabel="CPU time for a sample (µs), geometric mean", xscale="log")
