"""The most likely states of a batch of rows, from arrays."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pignn_lightning.hydraulics.conditions import Conditions, array_of
from pignn_lightning.hydraulics.solver import solve_conditions
from pignn_lightning.hydraulics.state import State, joined
from pignn_lightning.network.network import Network
from pignn_lightning.studies.estimation.bad_data import Marks
from pignn_lightning.studies.estimation.deviations import Deviations, deviations_of
from pignn_lightning.studies.estimation.discrete_states import with_switches
from pignn_lightning.studies.estimation.evidence import Evidence, MapEstimate, only_cut_off
from pignn_lightning.studies.estimation.fault_posterior import Faultless, mixture_of
from pignn_lightning.studies.estimation.faults import FaultSettings, closable_pipes
from pignn_lightning.studies.estimation.gauss_newton import fitted
from pignn_lightning.studies.estimation.model_averaging import FaultChances, average_of
from pignn_lightning.studies.estimation.prior import Prior, PriorDeviations
from pignn_lightning.studies.estimation.settings import DEFAULT_SETTINGS, EstimationSettings
from pignn_lightning.studies.estimation.switch_options import UnknownStates
from pignn_lightning.studies.estimation.workload import rows_at_once
from pignn_lightning.studies.measurements.record import Floats, Sensor


@dataclass(frozen=True)
class Posterior:
    """The estimates of a batch of rows."""

    state: State  # the exact solver's answer for `conditions` or, with faults, the average over the hypotheses
    conditions: Conditions  # with the most likely demands, roughness, levels and states of links
    converged: Marks  # [rows]: both the search and the solver
    usable: Marks  # [rows]: those that converged, or that fail only at junctions that are cut off from every source
    flagged: Marks  # [rows, sensors]: the readings that were set aside
    residuals: Floats  # [rows, sensors]: normalised, and NaN where there is no reading
    costs: Floats  # [rows]: for sound readings, about χ² with a degree of freedom for each one that was used
    deviations: Deviations | None
    faults: FaultChances | None = None


def most_likely(
    network: Network,
    prior: Conditions,
    sensors: Sequence[Sensor],
    readings: Floats,
    noise: Floats,
    spreads: PriorDeviations,
    *,
    free: Floats | None = None,
    deviations: bool = False,
    reject: bool = True,
    unknown_links: Marks | None = None,
    faults: FaultSettings | None = None,
    known_links: Marks | None = None,
    unknown_settings: Marks | None = None,
    settings: EstimationSettings = DEFAULT_SETTINGS,
) -> Posterior:
    """Estimate each row by itself.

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
        faults: what is believed of a hidden leak and a closed pipe, if they are allowed for.
        known_links: [rows, links]: those whose status is given, and which therefore are not closed by a fault.
        unknown_settings: [rows, links]: those that may have another speed or setting; by default `unknown_links`.
        settings: the numbers of the method.
    """
    shape = len(readings), len(network.link_names)
    unknown_links = np.zeros(shape, dtype=bool) if unknown_links is None else unknown_links
    known_links = np.zeros(shape, dtype=bool) if known_links is None else known_links
    unknown_settings = unknown_links if unknown_settings is None else unknown_settings
    whole = Evidence.of(Prior.of(network, prior, spreads, len(readings), free, settings), sensors, readings, noise)
    size = rows_at_once(whole.prior.size, len(sensors))
    parts = []
    for first in range(0, len(readings), size):
        rows = np.arange(first, min(first + size, len(readings)))
        unknown_states = UnknownStates(unknown_links[rows], unknown_settings[rows])
        faultless = _faultless(whole.take(rows), unknown_states, reject)
        if faults is None:
            parts.append(_without_faults(faultless, deviations))
        else:
            parts += [
                _with_faults(faultless.row(row), known, faults, deviations)
                for row, known in enumerate(known_links[rows])
            ]
    return joined_posteriors(parts)


def _faultless(expected: Evidence, unknown_states: UnknownStates, reject: bool) -> Faultless:
    fit = fitted(expected, reject)
    if not (expected.prior.network.tanks or unknown_states.statuses.any() or unknown_states.settings.any()):
        return Faultless(expected, expected, fit, np.zeros(len(fit.z)))
    switched, penalties = with_switches(expected, fit, unknown_states, reject)
    return Faultless(expected, switched, fit, penalties)


def _without_faults(faultless: Faultless, deviations: bool) -> Posterior:
    evidence = faultless.switched
    fit = faultless.fit
    conditions = evidence.prior.at(fit.z)
    state = solve_conditions(evidence.prior.network, conditions)
    spreads = deviations_of(evidence, fit.z, fit.used) if deviations else None
    found = _posterior(evidence, state, conditions, fit, spreads)
    unsolved_costs = np.where(only_cut_off(state), evidence.settings.unsolved_cost, 0.0)
    return replace(found, costs=fit.costs - unsolved_costs)


def _with_faults(faultless: Faultless, known_links: Marks, settings: FaultSettings, deviations: bool) -> Posterior:
    """Estimate one row. If no hypothesis has a hydraulic state, it keeps the answer without faults, unconverged."""
    network = faultless.expected.prior.network
    pipes = closable_pipes(network)
    mixture = mixture_of(faultless, pipes[~known_links[pipes]], settings)
    if mixture is None:
        failed = np.zeros(1, dtype=bool)
        found = _without_faults(faultless, deviations)
        return replace(found, converged=failed, usable=failed, faults=FaultChances.unknown(network))
    average = average_of(mixture, settings, deviations)
    found = _posterior(faultless.expected, average.state, average.conditions, average.fit, average.deviations)
    return replace(found, faults=average.chances)


def _posterior(
    evidence: Evidence, state: State, conditions: Conditions, fit: MapEstimate, deviations: Deviations | None
) -> Posterior:
    solved = array_of(state.converged)
    return Posterior(
        state=state,
        conditions=conditions,
        converged=fit.converged & solved,
        usable=fit.converged & (solved | only_cut_off(state)),
        flagged=evidence.present & ~fit.used,
        residuals=np.where(evidence.present, fit.residuals, np.nan),
        costs=fit.costs,
        deviations=deviations,
    )


def joined_posteriors(parts: list[Posterior]) -> Posterior:
    """Return one posterior with the rows of all the parts."""

    def arrays(name: str) -> Any:
        return np.concatenate([getattr(part, name) for part in parts])

    def tuples(name: str) -> Any:
        values = [getattr(part, name) for part in parts]
        return None if values[0] is None else values[0]._make(map(np.concatenate, zip(*values, strict=True)))

    return Posterior(
        state=joined([part.state for part in parts]),
        conditions=Conditions.joined([part.conditions for part in parts]),
        **{name: arrays(name) for name in ("converged", "usable", "flagged", "residuals", "costs")},
        deviations=tuples("deviations"),
        faults=tuples("faults"),
    )
