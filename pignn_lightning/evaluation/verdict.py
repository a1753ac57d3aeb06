"""What a run's errors mean, beside the paper's and beside those of the controls."""

import math
from dataclasses import dataclass
from typing import Any

from pignn_lightning.errors import listing
from pignn_lightning.evaluation.controls import LABELS
from pignn_lightning.evaluation.settings import EVALUATION
from pignn_lightning.wording import sentence

_NO_FLOW = 100.0  # %; the flow error of predicting no flow at all
_COMPARED = ("flows", "heads", "demands")
_UNLEARNED = {
    "untrained": "These weights are untrained.",
    "conjugate": "These are conjugate gradients, with no weights.",
}
_ALSO = {
    "untrained": ", but the rule does that without any training",
    "conjugate": ", but conjugate gradients do that without any learning",
}


@dataclass(frozen=True)
class Verdict:
    sentences: list[str]
    good: bool  # the model is clearly better than both controls, and beats the paper wherever that has figures


def _gain(error: float, control: float) -> float:
    """Return how many times lower a flow error is, within the range where errors mean something."""
    return _clipped_error(control) / _clipped_error(error)


def _clipped_error(error: float) -> float:
    """Return a flow error within the range where errors mean something. NaN counts as predicting no flow."""
    if math.isnan(error):
        return _NO_FLOW
    return min(max(error, EVALUATION.rounding_error), _NO_FLOW)


def verdict(metrics: dict[str, Any], curve: list[float], *control_curves: list[float]) -> Verdict:
    """Judge a rule's errors. The curves are flow errors for K = 1, 2 and so on, on part of the samples."""
    ours = metrics["mrae_percent"]
    paper = metrics["paper"]["mrae_percent"]
    controls = {name: metrics[name]["mrae_percent"] for name in LABELS if name in metrics}
    error = ours["flows"]["mean"]
    others = {name: each["flows"]["mean"] for name, each in controls.items() if name != metrics["weights"]}
    helped = metrics["weights"] not in LABELS and all(
        _gain(error, other) >= EVALUATION.clear_ratio for other in others.values()
    )
    at = f"At K = {metrics['iterations']}"
    if metrics["weights"] in LABELS:
        sentences = [f"{_UNLEARNED[metrics['weights']]} {at} the flow error is {error:.3g} %."]
        sentences += [f"That of {LABELS[name]} is {other:.3g} %." for name, other in others.items()]
    elif not error < EVALUATION.useful_error:
        sentences = [f"{at} the flow error is {error:.3g} %, which is too large to be of use."]
        sentences += [f"That of {LABELS[name]} is {other:.3g} %." for name, other in others.items()]
        sentences.append("Predicting no flow at all gives 100 %.")
    else:
        first, *later = (_compared(error, other, LABELS[name]) for name, other in others.items())
        sentences = [f"{at} {first}.", *map(sentence, later)]
        sentences += [] if helped else [_largest_gain(curve, control_curves)]

    if metrics["weights"] == "paper":
        sentences.append(
            "These weights are the paper's rule as experiment=paper_cpu trains it, which is neither the paper's size "
            "nor its recipe."
        )
    if paper and metrics["paper"]["departure"]:
        sentences.append(f"There is no verdict against the paper's Table 3, since {metrics['paper']['departure']}.")
        paper = {}
    lost = _lost(ours, paper)
    if lost:
        sentences.append(f"The model is less accurate than the paper's Table 3 on {listing(lost)}.")
    elif paper:
        sentences.append(f"The model beats the paper's Table 3 on flows, heads and demands{_credit(controls, paper)}.")
    return Verdict(sentences, helped and error < EVALUATION.useful_error and not lost)


def _compared(error: float, other: float, control: str) -> str:
    gain = _gain(error, other)
    figures = f"{error:.3g} % against {other:.3g} %"
    if max(error, other) < EVALUATION.rounding_error:
        return f"both the model and {control} have converged: {figures}"
    if gain >= EVALUATION.clear_ratio:
        bound = "at least " if error < EVALUATION.rounding_error or not other < _NO_FLOW else ""
        return f"the flow error is {bound}{_times(gain)} times lower than that of {control}: {figures}"
    relation = "about the same as" if gain > 1 / EVALUATION.clear_ratio else "higher than"
    return f"the flow error is {relation} that of {control}: {figures}"


def _largest_gain(curve: list[float], control_curves: tuple[list[float], ...]) -> str:
    """Return a sentence on the K at which the gain is largest. At each K, the gain is that over the better control."""
    gains = [
        min(_gain(error, other) for other in others) for error, *others in zip(curve, *control_curves, strict=True)
    ]
    best = max(gains)
    if best < EVALUATION.clear_ratio:
        return "No K shows a clear gain over both controls."
    iterations = gains.index(best) + 1
    return (
        f"The largest gain is at K = {iterations}, where the better control's error is {_times(best)} times as large."
    )


def _credit(controls: dict[str, Any], paper: dict[str, Any]) -> str:
    """Return the end of a sentence, if a control beats the paper too."""
    winners = [name for name, errors in controls.items() if not _lost(errors, paper)]
    return _ALSO[winners[0]] if winners else ""


def _times(gain: float) -> str:
    return f"{float(f'{gain:.2g}'):,.0f}" if 10 <= gain < 1e6 else f"{gain:.2g}"


def _lost(errors: dict[str, Any], paper: dict[str, Any]) -> list[str]:
    return [name for name in _COMPARED if paper and not errors[name]["mean"] < paper[name]["mean"]]
