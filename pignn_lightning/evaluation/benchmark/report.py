"""The benchmark of one rule beside its controls: `metrics.json`, the table on the terminal, and `report.html`."""

import textwrap
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pignn_lightning.evaluation.benchmark.exact import ExactSolver
from pignn_lightning.evaluation.benchmark.scoring import Result, run_suite
from pignn_lightning.evaluation.benchmark.suite import Suite, trials
from pignn_lightning.evaluation.controls import LABELS, STYLES, Controls
from pignn_lightning.evaluation.page import RunResults, write_page
from pignn_lightning.evaluation.report import FORMAT_VERSION
from pignn_lightning.evaluation.verdict import Verdict
from pignn_lightning.model.rule import UpdateRule
from pignn_lightning.wording import counted, figure, joined

_CLEAR = 1.5  # a ratio of scores below this is called about the same
_LABELS = {"model": "this model", **LABELS, "exact": "the exact solver"}
_STYLES = {"model": "C0-", **STYLES}
_GROUPS = {True: "networks of pipes, which make the score", False: "networks with pumps, valves or tanks"}


@dataclass(frozen=True)
class BenchmarkComparison:
    """A rule's result as "model", and those of the controls and the exact solver on the networks that it takes."""

    results: dict[str, Result]

    @classmethod
    def of(
        cls, rule: UpdateRule, controls: Controls, suite: Suite, trained_on: Collection[str]
    ) -> "BenchmarkComparison":
        every = trials(suite)
        model = run_suite(rule, suite, every, trained_on)
        taken = [trial for trial in every if trial.network not in model.refused]
        others = {**controls, "exact": ExactSolver()}
        results = {name: model if other is rule else run_suite(other, suite, taken) for name, other in others.items()}
        return cls({"model": model, **results})

    @property
    def model(self) -> Result:
        return self.results["model"]

    @property
    def shown(self) -> dict[str, Result]:
        """A model that is one of the controls stands once, under that name."""
        is_control = any(self.results[name] is self.model for name in LABELS)
        return {name: result for name, result in self.results.items() if name != "model" or not is_control}


def write_results(folder: Path, about: dict[str, Any], rule: UpdateRule, comparison: BenchmarkComparison) -> RunResults:
    """`about` names the weights, the seed and the overrides."""
    model = comparison.model
    judged = _verdict(comparison)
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
        Path(__file__).with_name("benchmark.html.j2"),
        metrics,
        drawn,
        title=f"Benchmark {model.suite.name}, version {model.suite.version}",
        good=judged.good,
        suite=model.suite,
        model=model,
        shown={_LABELS[name]: result for name, result in comparison.shown.items()},
        text=_text,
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
        rows.append([_LABELS[name], *map(_text, [result.score, *by_iterations, result.error(scored=False)])])
    lines = [f"benchmark={suite.name}, version {suite.version}: flow MRAE in %, model={metrics['model']}{labelled}"]
    lines += [f"{label:26}{''.join(cell.ljust(11) for cell in cells)}".rstrip() for label, *cells in rows]
    return "\n".join([*lines, "", textwrap.fill(metrics["verdict"], 100)])


def _text(error: float | None) -> str:
    return "-" if error is None else figure(error, 3)


def _verdict(comparison: BenchmarkComparison) -> Verdict:
    model = comparison.model
    floor = model.summary()["floor"]
    sentences = [f"The score is {_text(model.score)} %, where the least possible is {_text(floor)} %."]
    gains = {name: comparison.results[name].score / model.score for name in LABELS}
    for name, gain in gains.items():
        control = comparison.results[name]
        if control is not model:
            sentences.append(f"The score is {_relation(gain)} that of {LABELS[name]}, {_text(control.score)} %.")
    sentences.append(_against_the_solver(model, comparison.results["exact"]))
    if model.refused:
        sentences.append(f"The rule does not take {joined(model.refused, 8)}, so every figure is without them.")
    if model.refused.keys() & set(model.suite.scored):
        sentences.append("This score cannot be compared with one on all the networks.")
    if seen := dict.fromkeys(case.network for case in model.where(trained_on_network=True)):
        sentences.append(f"These weights were trained on {joined(seen, 8)}, so not every network is new to them.")
    is_unseen = not model.where(trained_on_network=True, scored=True)
    return Verdict(sentences, is_unseen and min(gains.values()) >= _CLEAR)


def _relation(gain: float) -> str:
    if 1 / _CLEAR < gain < _CLEAR:
        return "about the same as"
    return f"{figure(gain, 2)} times lower than" if gain > 1 else f"{figure(1 / gain, 2)} times higher than"


def _against_the_solver(model: Result, exact: Result) -> str:
    ours = [model.microseconds(scored=True, iterations=k) or 0.0 for k in model.suite.iterations]
    theirs = exact.microseconds(scored=True) or 0.0
    return (
        f"A sample takes {figure(ours[0], 2)} to {figure(ours[-1], 2)} microseconds, depending on K; "
        f"the exact solver converges in {figure(theirs, 2)}."
    )


def _drawn(comparison: BenchmarkComparison, by_time: bool) -> Figure:
    """The flow error against K or against time, with a panel for each group of networks that the rule takes."""
    groups = {scored: title for scored, title in _GROUPS.items() if comparison.model.where(scored=scored)}
    drawing = Figure(figsize=(5.5 * len(groups), 4), layout="constrained")
    panels = drawing.subplots(1, len(groups), squeeze=False)[0]
    for axes, (scored, title) in zip(panels, groups.items(), strict=True):
        (_against_time if by_time else _against_iterations)(axes, comparison, scored)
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
