"""The thresholds by which the pages of `predict` and `simulate` judge what they tell."""

from dataclasses import dataclass


@dataclass(frozen=True)
class OutcomeSettings:
    """Each allows for the solver's rounding. They were chosen by judgement, and not tuned."""

    #: In m. Under pressure-dependent demand, a customer this near to the minimum pressure has no water.
    no_water_margin: float = 1e-3
    #: In m. A simulated tank this near to its minimum level is empty.
    empty_tank_margin: float = 1e-4
    #: A customer goes short if it gets less than it asks for by more than this share of that volume.
    shortfall_tolerance: float = 1e-9


OUTCOMES = OutcomeSettings()
