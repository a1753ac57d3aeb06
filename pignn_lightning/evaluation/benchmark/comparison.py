"""The benchmark of one rule beside its controls and the exact solver, and what the scores mean."""

from collections.abc import Collection
from dataclasses import dataclass

from pignn_lightning.evaluation.benchmark.exact import ExactSolver
from pignn_lightning.evaluation.benchmark.scoring import Result, run_suite
from pignn_lightning.evaluation.benchmark.suite import Suite, trials
from pignn_lightning.evaluation.controls import LABELS, Controls
from pignn_lightning.evaluation.settings import EVALUATION
from pignn_lightning.evaluation.verdict import Verdict
from pignn_lightning.model.rule import UpdateRule
from pignn_lightning.wording import figure, joined


@dataclass(frozen=True)
class BenchmarkComparison:
    """This holds a rule's result as "model", and those of the controls and the exact solver on the networks that it
    takes.
    """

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
        """Return the results to show. A model that is one of the controls stands once, under that name."""
        is_control = any(self.results[name] is self.model for name in LABELS)
        return {name: result for name, result in self.results.items() if name != "model" or not is_control}


def error_text(error: float | None) -> str:
    return "-" if error is None else figure(error, 3)


def benchmark_verdict(comparison: BenchmarkComparison) -> Verdict:
    model = comparison.model
    floor = model.summary()["floor"]
    sentences = [f"The score is {error_text(model.score)} %, where the least possible is {error_text(floor)} %."]
    gains = {name: comparison.results[name].score / model.score for name in LABELS}
    for name, gain in gains.items():
        control = comparison.results[name]
        if control is not model:
            sentences.append(f"The score is {_relation(gain)} that of {LABELS[name]}, {error_text(control.score)} %.")
    sentences.append(_against_the_solver(model, comparison.results["exact"]))
    if model.refused:
        sentences.append(f"The rule does not take {joined(model.refused, 8)}, so every figure is without them.")
    if model.refused.keys() & set(model.suite.scored):
        sentences.append("This score cannot be compared with one on all the networks.")
    if seen := dict.fromkeys(case.network for case in model.where(trained_on_network=True)):
        sentences.append(f"These weights were trained on {joined(seen, 8)}, so not every network is new to them.")
    is_unseen = not model.where(trained_on_network=True, scored=True)
    return Verdict(sentences, is_unseen and min(gains.values()) >= EVALUATION.clear_score_ratio)


def _relation(gain: float) -> str:
    if 1 / EVALUATION.clear_score_ratio < gain < EVALUATION.clear_score_ratio:
        return "about the same as"
    return f"{figure(gain, 2)} times lower than" if gain > 1 else f"{figure(1 / gain, 2)} times higher than"


def _against_the_solver(model: Result, exact: Result) -> str:
    ours = [model.microseconds(scored=True, iterations=k) or 0.0 for k in model.suite.iterations]
    theirs = exact.microseconds(scored=True) or 0.0
    return (
        f"A sample takes {figure(ours[0], 2)} to {figure(ours[-1], 2)} microseconds, depending on K; "
        f"the exact solver converges in {figure(theirs, 2)}."
    )
