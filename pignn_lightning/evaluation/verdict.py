"""What a run's errors mean, beside the paper's and beside those of the same rule untrained."""

import math
from dataclasses import dataclass
from typing import Any

from pignn_lightning.errors import listing

_CLEAR = 2.0  # a ratio of errors below this is within the spread of seeds
_COMPARED = ("flows", "heads", "demands")


@dataclass(frozen=True)
class Verdict:
    sentences: list[str]
    good: bool  # training clearly helped, and the model beats the paper wherever that has figures


def verdict(metrics: dict[str, Any], gains: list[float]) -> Verdict:
    """`gains` are the untrained rule's flow error over the model's, for K = 1, 2 and so on, on part of the samples."""
    ours, control, paper = (
        metrics["mrae_percent"],
        metrics["untrained"]["mrae_percent"],
        metrics["paper"]["mrae_percent"],
    )
    error, before, at = ours["flows"]["mean"], control["flows"]["mean"], f"At K = {metrics['iterations']}"
    gain = before / error if error else 1.0
    figures = f"{error:.3g} % against {before:.3g} %"
    if metrics["weights"] == "untrained":
        sentences = [f"These weights are untrained. {at} the rule alone has a flow error of {error:.3g} %."]
    elif gain >= _CLEAR:
        lower = f"{_times(gain)} times lower than" if math.isfinite(gain) else "finite, unlike"
        sentences = [f"{at} the flow error is {lower} that of the same rule untrained: {figures}."]
    else:
        relation = "about the same as" if gain > 1 / _CLEAR else "higher than"
        sentences = [f"{at} the flow error is {relation} that of the same rule untrained: {figures}."]
        best = max(range(len(gains)), key=gains.__getitem__)
        if gains[best] >= _CLEAR:
            sentences.append(
                f"The largest gain is at K = {best + 1}, where the error is {_times(gains[best])} times lower."
            )
        else:
            sentences.append("No K shows a clear gain from training.")

    lost = _lost(ours, paper)
    if lost:
        sentences.append(f"The model is less accurate than the paper's Table 3 on {listing(lost)}.")
    elif paper:
        credit = "." if _lost(control, paper) else ", but the rule does that without any training."
        sentences.append(f"The model beats the paper's Table 3 on flows, heads and demands{credit}")
    return Verdict(sentences, gain >= _CLEAR and not lost)


def _times(gain: float) -> str:
    return f"{float(f'{gain:.2g}'):,.0f}" if 10 <= gain < 1e6 else f"{gain:.2g}"


def _lost(errors: dict[str, Any], paper: dict[str, Any]) -> list[str]:
    return [name for name in _COMPARED if paper and not errors[name]["mean"] < paper[name]["mean"]]
