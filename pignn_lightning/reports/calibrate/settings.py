"""The thresholds by which the page of `pignn calibrate` judges a fit."""

from dataclasses import dataclass


@dataclass(frozen=True)
class CalibrationPageSettings:
    #: The shares of the readings that must lie within 0.5, 0.75 and 2 m of the model. These are the criteria in common
    #: use for pressures, from the Water Research Centre's code of practice for network analysis (1989).
    required_shares: tuple[float, ...] = (0.85, 0.95, 1.0)
    #: In m. A root mean square error that grows by less than this is no worse. Chosen by judgement, not tuned.
    error_margin: float = 0.02
    #: A link is worth a visit from this probability of being throttled or closed. Chosen by judgement, not tuned.
    suspect_probability: float = 0.05
    #: A pipe whose roughness changes by more than this share has moved far. Chosen by judgement, not tuned.
    far_roughness: float = 0.2
    #: The days differ much if the file alone has this many times the error with measured inputs. Chosen likewise.
    untypical_ratio: float = 1.5


SETTINGS = CalibrationPageSettings()
