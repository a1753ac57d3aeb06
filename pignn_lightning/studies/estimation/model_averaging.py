"""One answer for a row from its mixture of hypotheses: Bayesian model averaging.

A head is the weighted median of the hypotheses' heads, which a far-fetched one cannot drag away. Flows and demands are
weighted means, and so still balance. The mixture has heavy tails, so a spread is not its standard deviation, but that
of the normal distribution with the same 95 % interval.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import ndtr, ndtri

from pignn_lightning.hydraulics.conditions import Conditions, array_of
from pignn_lightning.hydraulics.solver import solve_conditions
from pignn_lightning.hydraulics.state import State
from pignn_lightning.network.network import Network
from pignn_lightning.studies.estimation.deviations import Deviations, LinearisedRow, linearised_rows, variances_of
from pignn_lightning.studies.estimation.evidence import Evidence, MapEstimate
from pignn_lightning.studies.estimation.fault_posterior import Mixture
from pignn_lightning.studies.estimation.faults import FaultSettings, leak_shares, leaky_pipes
from pignn_lightning.studies.estimation.gauss_newton import normalised_residuals
from pignn_lightning.studies.estimation.hypotheses import FaultFit
from pignn_lightning.studies.estimation.resampling import resampled
from pignn_lightning.studies.measurements.record import Floats
from pignn_lightning.studies.measurements.sensing import readings_of


class FaultChances(NamedTuple):
    """The posterior of each fault. Each array is [rows, links], and NaN where no hypothesis can be solved."""

    leaks: Floats  # the chance that the link leaks
    leak_flows: Floats  # in m³/s: the mean flow of the leak, if it is there
    closures: Floats  # the chance that it is closed

    @classmethod
    def unknown(cls, network: Network) -> FaultChances:
        """Return the chances of one row that has no answer."""
        return cls(*np.full((3, 1, len(network.link_names)), np.nan))


class Average(NamedTuple):
    """The average of a mixture. Every part has one row."""

    state: State
    conditions: Conditions  # with the mean demands, which include the leak, and the mean roughness and levels
    fit: MapEstimate  # of the likeliest hypothesis
    chances: FaultChances
    deviations: Deviations | None


def average_of(mixture: Mixture, settings: FaultSettings, deviations: bool) -> Average:
    fit = mixture.fit
    weights = mixture.weights
    evidence = mixture.hypotheses.leaking(fit.leaks)
    network = evidence.prior.network
    each = evidence.prior.at(fit.z)
    states = solve_conditions(network, each)
    likeliest = np.array([0])

    def mean(values: torch.Tensor) -> torch.Tensor:
        return torch.from_numpy(weights @ array_of(values))[None]

    def median(values: torch.Tensor) -> torch.Tensor:
        return torch.from_numpy(weighted_median(array_of(values), weights))[None]

    own = each.take(torch.from_numpy(likeliest))
    state = replace(
        solve_conditions(network, own),
        heads=median(states.heads),
        flows=mean(states.flows),
        demands=mean(states.demands),
        statuses=median(states.statuses),
    )
    means = {name: mean(getattr(each, name)) for name in ("demands", "roughness", "tank_levels")}
    conditions = replace(own, statuses=median(each.statuses), **means)
    spreads = None
    if deviations:
        offsets = np.hstack([states.heads - state.heads, states.flows - state.flows, each.demands - conditions.demands])
        spreads = _deviations(mixture, evidence, offsets, settings)
    summary = _summary(evidence.take(likeliest), fit.take(likeliest), mixture.hypotheses.used[likeliest])
    return Average(state, conditions, summary, _chances(network, mixture), spreads)


def weighted_median(values: np.ndarray, weights: Floats) -> np.ndarray:
    """Return the median of each column of `values` [hypotheses, columns], whose weights add up to 1."""
    order = np.argsort(values, axis=0)
    middle = (np.cumsum(weights[order], axis=0) >= 0.5).argmax(axis=0)
    columns = np.arange(values.shape[1])
    return values[order[middle, columns], columns]


def equivalent_deviations(offsets: Floats, variances: Floats, weights: Floats, settings: FaultSettings) -> Floats:
    """Return the standard deviation of the normal distribution about 0 that has the same central interval as a
    mixture of normal distributions, whose means and variances are [hypotheses, columns].
    """
    quantile = ndtri((1 + settings.coverage) / 2)
    deviations = np.sqrt(variances)
    bound = (np.abs(offsets) + quantile * deviations).max(axis=0)
    scale = np.where(bound > 0, bound, 1.0)
    means = offsets / scale
    widths = np.maximum(deviations / scale, settings.narrowest_interval**2)
    low = np.full(len(bound), settings.narrowest_interval)
    high = np.ones(len(bound))
    for _ in range(settings.bisections):
        middle = np.sqrt(low * high)
        enough = weights @ (ndtr((middle - means) / widths) - ndtr((-middle - means) / widths)) >= settings.coverage
        high = np.where(enough, middle, high)
        low = np.where(enough, low, middle)
    return high * bound / quantile


def _summary(evidence: Evidence, fit: FaultFit, used: np.ndarray) -> MapEstimate:
    residuals = normalised_residuals(evidence, fit.z, used)
    return MapEstimate(fit.z, used, residuals, fit.chi_squares, fit.converged(used, evidence.settings))


def _chances(network: Network, mixture: Mixture) -> FaultChances:
    fit = mixture.fit
    pipes = leaky_pipes(network)
    chances, flows = np.zeros((2, len(network.link_names)))
    chances[pipes] = mixture.weights @ fit.leak_chances
    flows[pipes] = mixture.weights @ (fit.leak_chances * fit.leak_flows)
    np.divide(flows, chances, out=flows, where=chances > 0)
    return FaultChances(chances[None], flows[None], mixture.closure_chances[None])


def _deviations(mixture: Mixture, evidence: Evidence, offsets: Floats, settings: FaultSettings) -> Deviations:
    """Return the mixture's deviations, given each hypothesis's `offsets` from the mean heads, flows and demands.

    The heads without readings are as uncertain as the file leaves them, with the faults as likely as they were found.
    """
    network = evidence.prior.network
    fit = mixture.fit
    nodes = len(network.node_names)
    before, after = np.empty((2, *offsets.shape))
    rows = np.arange(min(len(offsets), settings.linearised_hypotheses))
    for row, model in linearised_rows(evidence.take(rows), fit.z[rows], mixture.hypotheses.used[rows]):
        by_leak = _leak_variances(evidence, model, fit.take(np.array([row])), settings)
        before[row], after[row] = np.array(variances_of(model, network.junction_count, evidence.settings)) + by_leak
    before[len(rows) :] = before[0]
    after[len(rows) :] = after[0]
    aided = equivalent_deviations(offsets, after, mixture.weights, settings)
    unaided = equivalent_deviations(offsets[:, :nodes], before[:, :nodes], mixture.weights, settings)
    return Deviations.of(network, np.concatenate([aided, unaided])[None])


def _leak_variances(evidence: Evidence, model: LinearisedRow, fit: FaultFit, settings: FaultSettings) -> Floats:
    """Return the variance [results] that the uncertain leak adds under the one hypothesis of `fit`.

    That is what remains once the unknowns have made up for the leak. A few resampled pipes stand for all.
    """
    network = evidence.prior.network
    nodes = len(network.node_names)
    junctions = network.junction_count
    pipes, probabilities = resampled(fit.leak_chances[0], settings.leak_places)
    if not len(pipes):
        return np.zeros(1)
    leaks = np.zeros((len(pipes), len(model.own)))
    leaks[:, :junctions] = leak_shares(network)[pipes].toarray()
    direct = model.tangents.follow(model.row, leaks)[0]
    sensors = [replace(sensor, datum=0.0) for sensor in evidence.sensors]
    seen = readings_of(sensors, direct[:, :nodes], direct[:, nodes:]) / evidence.noise
    changes = leaks - model.input_changes(seen @ model.whitening.T @ model.whitening @ model.jacobian)
    responses = np.hstack([model.tangents.follow(model.row, changes)[0], changes[:, :junctions]])
    weights = fit.leak_chances[0, pipes] / probabilities
    flows = fit.leak_flows[0, pipes]
    deviations = fit.leak_deviations[0, pipes]
    squares = (weights * (flows**2 + deviations**2)) @ responses**2
    return (squares - ((weights * flows) @ responses) ** 2).clip(min=0.0)
