"""Bayes' rule over which pipe leaks, if any, in a linear model with Gaussian errors.

A leak of size s in one pipe adds s·a to the readings, whose covariance is C. Given their innovation v, all that
matters is the information aᵀC⁻¹a and the score aᵀC⁻¹v. The size has a normal prior that is cut off at zero, so it
integrates out in closed form, and its posterior is a cut-off normal distribution too.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr

from pignn_lightning.studies.estimation.bad_data import Marks
from pignn_lightning.studies.estimation.faults import FaultSettings
from pignn_lightning.studies.measurements.record import Floats

#: A guard of the arithmetic. Below this the moments are lost to rounding, and the size is next to nothing.
_LEAST_CENTRE = -100.0


@dataclass(frozen=True)
class LeakMixture:
    """The posterior of the leak. Sizes are shares of the total demand, and arrays are [hypotheses, leaky pipes]."""

    log_evidence: Floats  # [hypotheses]: the logarithm of the readings' likelihood over what it is with no leak
    chances: Floats  # that each pipe leaks; what they leave of 1 is the chance that none does
    centres: Floats  # of the size's posterior before it is cut off, in units of `widths`
    widths: Floats  # its standard deviation before it is cut off

    @classmethod
    def of(cls, information: Floats, scores: Floats, possible: Marks, settings: FaultSettings) -> LeakMixture:
        """Weigh every leak. A pipe has no chance of leaking where it is not `possible`."""
        prior_width = settings.leak_spread * settings.leak_share
        prior_centre = 1 / settings.leak_spread
        widths = (information + prior_width**-2) ** -0.5
        centres = (scores + prior_centre / prior_width) * widths
        log_factors = _log_integral(centres, widths) - _log_integral(np.array(prior_centre), np.array(prior_width))
        pipes = possible.sum(axis=1)
        chance = settings.leak_chance * (pipes > 0)
        with np.errstate(divide="ignore"):
            log_weights = log_factors + np.log(possible * (chance / pipes.clip(min=1))[:, None])
            log_none = np.log1p(-chance)
        largest = np.maximum(log_weights.max(axis=1, initial=-np.inf), log_none)
        weights = np.exp(log_weights - largest[:, None])
        totals = weights.sum(axis=1) + np.exp(log_none - largest)
        return cls(largest + np.log(totals), weights / totals[:, None], centres, widths)

    def moments(self) -> tuple[Floats, Floats]:
        """Return the mean and the standard deviation of the size, if that pipe leaks."""
        centres = self.centres.clip(min=_LEAST_CENTRE)
        inverse_mills_ratio = np.exp(-(centres**2) / 2 - log_ndtr(centres)) / np.sqrt(2 * np.pi)
        means = centres + inverse_mills_ratio
        return self.widths * means, self.widths * np.sqrt((1 - inverse_mills_ratio * means).clip(min=0.0))


def _log_integral(centres: Floats, widths: Floats) -> Floats:
    """Return the logarithm of the integral of exp(c·x/w − x²/2w²) over positive x, but for a constant."""
    return centres**2 / 2 + log_ndtr(centres) + np.log(widths)
