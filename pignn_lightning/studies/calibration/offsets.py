"""Keeping the loggers' offsets as a last resort.

An offset has heavy tails, so that one logger with a wrong elevation does not bend the pipes around it. But surveys go
wrong one logger at a time. So the part of an offset that the nearest logger shares gets no tails until the search for
faults is over, and is put down to the network if anything there can explain it.
"""

import numpy as np

from pignn_lightning.studies.calibration.problem import CalibrationProblem, Iterate
from pignn_lightning.studies.calibration.settings import REPORTING
from pignn_lightning.studies.measurements.record import Floats


def unshared_offsets(problem: CalibrationProblem, fit: Iterate) -> Floats:
    """Return the size [sensors] of the part of each offset's term that may widen its spread."""
    terms = fit.terms[problem.prior.families["offset"].terms]
    if fit.may_share_offsets:
        return np.abs(terms)
    beside = np.append(terms, 0.0)[problem.nearest_loggers]
    return (np.abs(terms) - (np.sign(terms) * beside).clip(min=0)).clip(min=0)


def holds_shared_offsets(problem: CalibrationProblem, fit: Iterate) -> bool:
    """Tell whether two neighbours share an offset that is too large for a surveyed logger."""
    family = problem.prior.families["offset"]
    shared = np.abs(fit.terms[family.terms]) - unshared_offsets(problem, fit)
    return bool((shared > REPORTING.odd_offset * family.usual).any())
