"""The thresholds by which the page of `pignn estimate` chooses what to tell."""

from dataclasses import dataclass

#: A 95 % interval of a normal distribution reaches so many standard deviations to each side.
Z_95 = 1.96


@dataclass(frozen=True)
class EstimatePageSettings:
    """All were chosen by judgement, and not tuned."""

    #: A further logger is recommended if it lowers the heads' standard deviation by more than this share.
    min_logger_gain: float = 0.005
    #: A pipe is named or coloured only if the readings multiply its odds of a fault by this.
    min_bayes_factor: float = 2.0
    #: A pipe with a lower probability of a fault is not coloured on the map.
    min_shown_probability: float = 0.01
    #: A probability over this in single rows is told of, since a mean hides a fault that few rows have.
    confident_probability: float = 0.9
    #: A chart's lines break where two rows are more than so many usual steps apart.
    gap_steps: float = 10.0


SETTINGS = EstimatePageSettings()
