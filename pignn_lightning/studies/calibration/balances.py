"""Starting a fit from the daily pattern that the meters' balances show, where that is far from the file's."""

from dataclasses import replace

import numpy as np

from pignn_lightning.studies.calibration.problem import CalibrationProblem, Iterate
from pignn_lightning.studies.calibration.settings import NOISE, PRIOR, RANGES
from pignn_lightning.studies.measurements.zones import zones_of


def from_balances(problem: CalibrationProblem, fit: Iterate) -> Iterate:
    """Return the fit with each metered zone's demand in each hour at its mean inflow, and with spreads that allow for
    that.

    It is `fit` itself if the pattern is as near to the balances as the prior expects, or if the user gave the spread.
    """
    rows = problem.rows
    record = rows.record
    families = problem.prior.families
    zones = zones_of(rows.network, record)
    hourly = families.get("pattern", families["hour"])
    if not (zones.metered.any() and hourly.usual and fit.spreads[hourly.terms].any()):
        return fit
    modelled = rows.outputs(problem.trial(fit), np.arange(len(record)))[:, : len(record.sensors)]
    inflows = np.stack([zones.inflows(record.readings), zones.inflows(modelled)])
    inflows = np.where(np.isfinite(inflows).all(axis=0), inflows, 0.0)
    in_period = rows.periods.of_row == np.arange(rows.periods.count)[:, None]
    measured, expected = in_period @ inflows
    ratios = np.ma.log(np.ma.divide(measured, expected).clip(*RANGES.pattern))
    weights = expected.sum(axis=0).clip(min=0)
    if not weights.any():
        return fit
    error = np.sqrt(np.average(ratios.var(axis=0).filled(0.0), weights=weights))
    if error <= PRIOR.hourly:
        return fit

    # A zone of the fit takes the mean over its junctions, which usually lie in one metered zone.
    members = rows.zones.of[:, None] == np.arange(len(rows.zones.names))
    shares = zones.totals(members.T.astype(float)) / members.sum(axis=0)[:, None]
    levels = ratios.mean(axis=0)
    terms = fit.terms.copy()
    terms[families["zone"].terms] = shares @ levels.filled(0.0)
    terms[hourly.terms] = (shares @ (ratios - levels).filled(0.0).T).ravel()
    by_rows = np.ma.log(np.ma.divide(*inflows)) - ratios[rows.periods.of_row]
    chance = np.sqrt(np.average(by_rows.var(axis=0).filled(0.0), weights=weights))
    chance = float(chance.clip(NOISE.zone, NOISE.most_zone))
    noise = replace(fit.noise, zones=chance**2, most_zones=chance)
    fit = replace(fit, terms=np.where(fit.spreads > 0, terms, 0.0), noise=noise)
    return with_hourly_spread(problem, fit, min(error, PRIOR.most_hourly))


def with_hourly_spread(problem: CalibrationProblem, fit: Iterate, spread: float) -> Iterate:
    """Return the fit with this spread for its hourly factors, unless the user gave one."""
    spreads = fit.spreads.copy()
    for name in ("hour", "pattern"):
        family = problem.prior.families.get(name)
        if family is not None and family.usual:
            spreads[family.terms] = np.where(spreads[family.terms] > 0, spread, 0.0)
    return replace(fit, spreads=spreads)
