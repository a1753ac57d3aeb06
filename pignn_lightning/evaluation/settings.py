"""The numbers that decide a figure or a verdict of the forward task. Each was chosen by judgement, and not tuned."""

from dataclasses import dataclass


@dataclass(frozen=True)
class EvaluationSettings:
    negligible: float = 1e-7  # m³/s; a reference under this has no relative error, so it is counted and left out
    curve_batches: int = 3  # on which the error is measured at every K
    clear_ratio: float = 2.0  # of two errors; a smaller ratio is within the spread of seeds
    clear_score_ratio: float = 1.5  # of two scores in the benchmark, which are means over many cases
    rounding_error: float = 1e-6  # % of flow; under this, EPANET's own rounding shows
    useful_error: float = 25.0  # % of flow; a model with more is of no use
    least_timed: float = 0.02  # s; a quicker call is repeated, so that the clock's steps do not show


EVALUATION = EvaluationSettings()
