"""What a sensor model's errors mean beside those of the baselines, in sentences."""

from typing import Any

import numpy as np

from pignn_lightning.evaluation.verdict import Verdict
from pignn_lightning.sensors.leak_scores import SHORTLIST
from pignn_lightning.sensors.settings import VERDICT

BASELINE_LABELS = {
    "bayes": "Bayes' rule, as in pignn estimate --faults",
    "gaussian": "the most likely state, as in pignn estimate",
    "regression": "linear regression",
    "interpolation": "interpolation",
    "file": "the file alone",
}


def verdict(metrics: dict[str, Any]) -> Verdict:
    """Judge a model's errors.

    The verdict is good if the model clearly beats every baseline, and its intervals are calibrated.
    """
    shared = shared_figures(metrics)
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
    wins = best is not None and _gain(errors, best) >= VERDICT.clear_gain
    if best == "bayes":
        margin = VERDICT.standard_errors * shared.get("standard_error_m", np.inf)
        if abs(_gain(errors, best)) >= VERDICT.clear_gain and abs(errors["model"] - errors[best]) < margin:
            sentences.append("With so few samples, that difference may be chance.")
            wins = False
        sentences += _on_time(metrics, wins)
    if metrics.get("bayes_left_out"):
        sentences.append("Bayes' rule may do better, but is too slow to measure on a network of this size.")
        wins = False
    if best is None and _gain(errors, "untrained") <= -VERDICT.clear_gain:
        sentences.append(f"The same model untrained does better, with {errors['untrained']:.3g} m.")
    sentences += _on_negative_pressures(shared, "those" if subset else "the")
    calibrated = VERDICT.least_coverage <= coverage <= VERDICT.most_coverage
    misfit = "wide" if coverage > VERDICT.most_coverage else "narrow"
    fault = "" if calibrated else f", so they are too {misfit}"
    sentences.append(f"The 95 % intervals hold {100 * coverage:.1f} % of the true heads{fault}.")
    if leaks := metrics["leaks"]:
        few_pipes = leaks["shortlist_by_chance"] > VERDICT.most_shortlist_chance
        key = "first" if few_pipes else "shortlist"
        rank = "the" if few_pipes else f"among the {SHORTLIST}"
        sentences.append(
            f"The leaking pipe is {rank} most probable in {100 * leaks[key]:.0f} % of the samples that have one, "
            f"against {100 * leaks[f'{key}_by_chance']:.0f} % by chance."
        )
    return Verdict(sentences, wins and calibrated)


def shared_figures(metrics: dict[str, Any]) -> dict[str, Any]:
    """Return the figures on the samples that every method took."""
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
    return min((name for name in BASELINE_LABELS if name in errors), key=errors.__getitem__, default=None)


def _gain(errors: dict[str, float], other: str) -> float:
    """Return the share by which the model's error is under the other's."""
    return 1 - max(errors["model"], VERDICT.least_error) / max(errors[other], VERDICT.least_error)


def _beside(errors: dict[str, float], best: str) -> str:
    gain = _gain(errors, best)
    if abs(gain) < VERDICT.clear_gain:
        relation = "about the same as"
    elif gain < -1:
        relation = "more than twice"
    else:
        relation = f"{100 * abs(gain):.0f} % {'under' if gain > 0 else 'over'}"
    return f"{relation} that of the best estimate without learning ({errors[best]:.3g} m, by {BASELINE_LABELS[best]})"


def _on_negative_pressures(metrics: dict[str, Any], which: str) -> list[str]:
    rest = metrics["without_negative_pressures"]
    share = 1 - rest["samples"] / metrics["samples"]
    errors = rest["mae_m"]
    if share < VERDICT.notable_share:
        return []
    sentences = [
        f"In {100 * share:.0f} % of {which} samples a customer's pressure is negative, which is not realistic."
    ]
    if errors:
        best = _best_baseline(errors)
        beside = "" if best is None else f", {_beside(errors, best)}"
        sentences.append(f"In the others, the error is {errors['model']:.3g} m{beside}.")
    return sentences
