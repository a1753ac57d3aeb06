"""The most likely states of a batch of rows, from arrays."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pignn_lightning.estimation.deviations import Deviations, deviations_of
from pignn_lightning.estimation.gauss_newton import UNSOLVED, Evidence, fitted
from pignn_lightning.estimation.prior import Prior, Spreads
from pignn_lightning.estimation.screening import Marks
from pignn_lightning.estimation.switches import with_switches
from pignn_lightning.hydraulics.conditions import Conditions, array_of
from pignn_lightning.hydraulics.kernels.lanes import WIDTH
from pignn_lightning.hydraulics.solver import TOLERANCE, solve_conditions
from pignn_lightning.hydraulics.state import State
from pignn_lightning.measurements.record import Floats, Sensor
from pignn_lightning.network.network import Network

_JACOBIAN_VALUES = 3_000_000  # rows times sensors times unknowns, in one block


@dataclass(frozen=True)
class Posterior:
    state: State  # the exact solver's answer for `conditions`
    conditions: Conditions  # with the most likely demands, roughness, levels and states of links
    converged: Marks  # [rows]: both the search and the solver
    usable: Marks  # [rows]: those that converged, or that fail only at junctions that are cut off from every source
    flagged: Marks  # [rows, sensors]: the readings that were set aside
    residuals: Floats  # [rows, sensors]: normalised, and NaN where there is no reading
    costs: Floats  # [rows]: for sound readings, about χ² with a degree of freedom for each one that was used
    deviations: Deviations | None


def most_likely(
    network: Network,
    prior: Conditions,
    sensors: Sequence[Sensor],
    readings: Floats,
    noise: Floats,
    spreads: Spreads,
    *,
    free: Floats | None = None,
    deviations: bool = False,
    reject: bool = True,
    unknown_links: Marks | None = None,
) -> Posterior:
    """Each row is estimated by itself.

    Args:
        network: the `Network`.
        prior: the inputs that are expected before any reading, for each row or for all.
        sensors: what the columns of `readings` measure.
        readings: [rows, sensors] in SI units, with NaN where there is none.
        noise: [sensors]: the standard deviation of a reading.
        spreads: how uncertain the inputs are.
        free: [rows, junctions]: the part of each demand that is uncertain; by default all of it.
        deviations: whether to find the standard deviations too.
        reject: whether to solve without the readings that the others contradict.
        unknown_links: [rows, links]: the pumps and controlled links that may be in another state than the prior's.
    """
    if unknown_links is None:
        unknown_links = np.zeros((len(readings), len(network.link_names)), dtype=bool)
    whole = Evidence.of(Prior.of(network, prior, spreads, len(readings), free), sensors, readings, noise)
    size = max(1, _JACOBIAN_VALUES // (whole.prior.size * max(len(sensors), 8)))
    size -= size % WIDTH if size > WIDTH else 0
    fits, inputs, spreads_found = [], [], []
    for first in range(0, len(readings), size):
        evidence = whole.take(np.arange(first, min(first + size, len(readings))))
        fit = fitted(evidence, reject)
        if network.tanks or unknown_links.any():
            evidence = with_switches(evidence, fit, unknown_links[first : first + size], reject)
        fits.append((fit.used, fit.residuals, fit.costs, fit.converged))
        inputs.append(evidence.prior.at(fit.z))
        if deviations:
            spreads_found.append(deviations_of(evidence, fit.z, fit.used))
    used, residuals, costs, converged = map(np.concatenate, zip(*fits, strict=True))
    conditions = Conditions.joined(inputs)
    state = solve_conditions(network, conditions)
    solved = array_of(state.converged)
    only_cut_off = ~solved & array_of(state.unsupplied).any(axis=1) & (array_of(state.residual) <= TOLERANCE)
    return Posterior(
        state=state,
        conditions=conditions,
        converged=converged & solved,
        usable=converged & (solved | only_cut_off),
        flagged=whole.present & ~used,
        residuals=np.where(whole.present, residuals, np.nan),
        costs=costs - np.where(only_cut_off, UNSOLVED, 0.0),
        deviations=Deviations(*map(np.concatenate, zip(*spreads_found, strict=True))) if deviations else None,
    )
