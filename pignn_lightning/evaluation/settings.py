"""The numbers that decide a figure or a verdict of the forward task. Each was chosen by judgement, and not tuned."""

from dataclasses import dataclass


@dataclass(frozen=True)
class EvaluationSettings:
    negligible: float = 1e-7  # m³/s; a reference under this has no relative error, so it is counted and left out
    curve_batches: int = 3  # The error is measured at every K on this many batches.
    clear_ratio: float = 2.0  # A smaller ratio of two errors is within the spread of seeds.
    #: This replaces `clear_ratio` for scores in the benchmark, which are means over many cases.
    clear_score_ratio: float = 1.5
    rounding_error: float = 1e-6  # % of flow; under this, EPANET's own rounding shows
    useful_error: float = 25.0  # % of flow; a model with more is of no use
    least_timed: float = 0.02  # s; a quicker call is repeated, so that the clock's steps do not show


EVALUATION = EvaluationSettings()
