"""Fitting hypotheses about one row, each with the mixture of all leaks inside, and weighing them by Laplace's method.

A hypothesis says which pipe is closed, if any, what state the other links are in, and which readings are sound.
"""

from __future__ import annotations

from dataclasses import dataclass, fields, replace

import numpy as np
import torch

from pignn_lightning.hydraulics.conditions import array_of
from pignn_lightning.hydraulics.state import State, below_zero
from pignn_lightning.studies.estimation.bad_data import Marks, matvec, with_noise
from pignn_lightning.studies.estimation.evidence import (
    LARGEST_MISFIT,
    Evidence,
    has_stalled_at_minimum,
    only_cut_off,
    squared,
)
from pignn_lightning.studies.estimation.faults import FaultSettings, leak_shares, may_leak
from pignn_lightning.studies.estimation.gauss_newton import least_cost_unknowns, step_shares
from pignn_lightning.studies.estimation.leak_mixture import LeakMixture
from pignn_lightning.studies.estimation.settings import EstimationSettings
from pignn_lightning.studies.estimation.workload import rows_at_once
from pignn_lightning.studies.measurements.covariance import cholesky_factor
from pignn_lightning.studies.measurements.record import Floats, Indices


@dataclass(frozen=True)
class Hypotheses:
    """Some hypotheses about one row of a record. Each has a row of `evidence`."""

    evidence: Evidence  # its conditions have the closed pipe, but no leak
    used: Marks  # [hypotheses, sensors]
    cut_off: Marks  # [hypotheses, junctions]: those that have no supply even with no fault

    def take(self, rows: Indices) -> Hypotheses:
        return Hypotheses(self.evidence.take(rows), self.used[rows], self.cut_off[rows])

    def leaking(self, leaks: Floats) -> Evidence:
        """Return the evidence with these further demands [hypotheses, junctions]."""
        own = self.evidence.prior.conditions
        return self.evidence.under(replace(own, demands=own.demands + torch.from_numpy(leaks)))


def state_costs(hypotheses: Hypotheses, state: State, settings: FaultSettings) -> Floats:
    """Return what the prior of each state adds to its cost. It is infinite if the solver could not find the state,
    or if a fault cuts a customer off.
    """
    network = hypotheses.evidence.prior.network
    heads = array_of(state.heads)
    unsupplied = array_of(state.unsupplied)
    solved = (array_of(state.converged) | only_cut_off(state)) & ~(unsupplied & ~hypotheses.cut_off).any(axis=1)
    pumps = network.is_pump
    lifts = (heads[:, network.ends[pumps]] - heads[:, network.starts[pumps]]) * (array_of(state.flows)[:, pumps] > 0)
    costs = -2 * np.log(settings.negative_pressure_odds) * array_of(below_zero(state)[0])
    costs += hypotheses.evidence.settings.unsolved_cost * (lifts > settings.max_lift).any(axis=1)
    return np.where(solved, costs, np.inf)


@dataclass(frozen=True)
class LinearModel:
    """Each hypothesis, linearised about some unknowns and leaks. Readings are in units of noise, and 0 if unused."""

    state: State
    misfits: Floats  # [hypotheses, sensors]: the readings less the model's values
    innovations: Floats  # [hypotheses, sensors]: the readings less its values at z = 0 with no leak
    jacobian: Floats  # [hypotheses, sensors, unknowns]
    covariance: Floats  # [hypotheses, sensors, sensors], of the model's values with no leak
    whitening: Floats  # [hypotheses, sensors, sensors]: the inverse Cholesky factor of the readings' covariance
    log_determinants: Floats  # [hypotheses]: of that covariance
    totals: Floats  # [hypotheses]: the total demand in m³/s, without the leak
    leak_effects: Floats  # [hypotheses, sensors, leaky pipes]: of a leak as large as the total demand

    @classmethod
    def of(cls, hypotheses: Hypotheses, z: Floats, leaks: Floats) -> LinearModel:
        """Linearise the hypotheses.

        The determinant counts the readings that are set aside too. So setting one aside takes the square of its
        normalised residual off the cost and no more, as it does in the search without faults.
        """
        evidence = hypotheses.leaking(leaks)
        used = hypotheses.used
        prior = evidence.prior
        state, values, jacobian, by_demand = prior.linearised(z, evidence.sensors, evidence.noise)
        covariance = jacobian @ jacobian.transpose(0, 2, 1)
        factors = cholesky_factor(with_noise(covariance, evidence.present))
        log_determinants = 2 * np.log(np.einsum("hii->hi", factors)).sum(axis=1)
        if (used != evidence.present).any():
            factors = cholesky_factor(with_noise(covariance, used))
        jacobian[~used] = 0.0
        by_demand = np.where(used[:, :, None] & np.isfinite(by_demand), by_demand / evidence.noise[:, None], 0.0)
        misfits = np.where(used, np.nan_to_num(evidence.readings - values).clip(-LARGEST_MISFIT, LARGEST_MISFIT), 0.0)
        innovations = misfits + matvec(jacobian, z) + matvec(by_demand, leaks)
        totals = (prior.demands_at(z) - leaks).clip(min=0.0).sum(axis=1)
        shares = leak_shares(prior.network)
        by_leak = (by_demand.reshape(-1, shares.shape[1]) @ shares.T).reshape(*used.shape, shares.shape[0])
        leak_effects = by_leak * totals[:, None, None]
        whitening = np.asarray(np.linalg.inv(factors), dtype=np.float64)
        return cls(state, misfits, innovations, jacobian, covariance, whitening, log_determinants, totals, leak_effects)


@dataclass(frozen=True)
class FaultFit:
    """The fits of some hypotheses. The first axis of each array is that of the hypotheses."""

    z: Floats  # [hypotheses, unknowns]
    leaks: Floats  # [hypotheses, junctions]: the expected leak, in m³/s
    costs: Floats  # twice the negative logarithm of the readings' likelihood, and infinity if there is no state
    chi_squares: Floats  # the cost as `MapEstimate` has it, which for sound readings is about their number
    remaining: Floats  # the squared length of the next step, in standard deviations of the answer
    leak_chances: Floats  # [hypotheses, leaky pipes]
    leak_flows: Floats  # [hypotheses, leaky pipes]: the mean flow in m³/s, if that pipe leaks
    leak_deviations: Floats  # [hypotheses, leaky pipes]: its standard deviation

    def take(self, rows: Indices | Marks) -> FaultFit:
        return FaultFit(*(getattr(self, each.name)[rows] for each in fields(self)))

    def converged(self, used: Marks, settings: EstimationSettings) -> Marks:
        """Mark the fits that have converged, by the test that a stalled search without faults must pass."""
        return has_stalled_at_minimum(self.remaining, self.chi_squares, self.z, used, settings)

    def put(self, rows: Indices, other: FaultFit) -> None:
        for each in fields(self):
            getattr(self, each.name)[rows] = getattr(other, each.name)


def refined(hypotheses: Hypotheses, z: Floats, leaks: Floats, penalties: Floats, settings: FaultSettings) -> FaultFit:
    """Take Gauss-Newton steps from this start. Each weighs every leak anew, and moves to the expected one.

    A hypothesis keeps the point of least cost. Its steps are halved whenever one is no shorter than the one before.
    `penalties` are what the hypotheses' priors add to their costs, by which the least likely are given up.
    """
    z = z.copy()
    leaks = leaks.copy()
    best, change, leak_change = _step(hypotheses, z, leaks, settings)
    rows = np.arange(len(z))
    damping = np.ones(len(z))
    lengths = best.remaining.copy()
    found = best
    for _ in range(settings.max_steps):
        predicted = found.costs - found.remaining + penalties[rows]
        competitive = predicted < (best.costs + penalties).min() + settings.give_up_cost
        going = competitive & (found.remaining > settings.step_tolerance)
        rows = rows[going]
        if not len(rows):
            break
        part = hypotheses.take(rows)
        shares = (damping[rows] * step_shares(part.evidence.prior, change[going]))[:, None]
        z[rows] = part.evidence.prior.bounded(z[rows] + shares * change[going])
        leaks[rows] += shares * leak_change[going]
        found, change, leak_change = _step(part, z[rows], leaks[rows], settings)
        better = found.costs < best.costs[rows]
        best.put(rows[better], found.take(better))
        damping[rows[found.remaining >= lengths[rows]]] /= 2
        lengths[rows] = found.remaining
    return best


def _step(hypotheses: Hypotheses, z: Floats, leaks: Floats, settings: FaultSettings) -> tuple[FaultFit, Floats, Floats]:
    """Return what `_block_step` does, with only a block of the hypotheses holding their Jacobians at a time."""
    size = rows_at_once(hypotheses.evidence.prior.size, len(hypotheses.evidence.sensors))
    blocks = np.split(np.arange(len(z)), range(size, len(z), size))
    steps = [_block_step(hypotheses.take(rows), z[rows], leaks[rows], settings) for rows in blocks]
    fits, changes, leak_changes = zip(*steps, strict=True)
    fit = FaultFit(*(np.concatenate([getattr(part, each.name) for part in fits]) for each in fields(FaultFit)))
    return fit, np.concatenate(changes), np.concatenate(leak_changes)


def _block_step(
    hypotheses: Hypotheses, z: Floats, leaks: Floats, settings: FaultSettings
) -> tuple[FaultFit, Floats, Floats]:
    """Return the fit at this point, and the changes of `z` and of `leaks` that lead to the linearised model's answer.

    The cost is that model's, plus the decrease that the step predicts and has not yet made.
    """
    prior = hypotheses.evidence.prior
    model = LinearModel.of(hypotheses, z, leaks)
    innovations = matvec(model.whitening, model.innovations)
    effects = model.whitening @ model.leak_effects
    information = np.einsum("hsp,hsp->hp", effects, effects)
    scores = matvec(effects.transpose(0, 2, 1), innovations)
    mixture = LeakMixture.of(information, scores, may_leak(prior.network, array_of(model.state.statuses)), settings)
    sizes, deviations = mixture.moments()
    expected = mixture.chances * sizes
    unexplained = model.innovations - matvec(model.leak_effects, expected)
    target, _ = least_cost_unknowns(prior, model.jacobian, model.covariance, unexplained, hypotheses.used)
    misfits = unexplained - matvec(model.jacobian, target)
    remaining = squared(target - z) + squared(model.misfits - misfits)
    for_bounds = squared(target) + squared(misfits) - squared(matvec(model.whitening, unexplained))
    costs = squared(innovations) + model.log_determinants - 2 * mixture.log_evidence + for_bounds + remaining
    costs += state_costs(hypotheses, model.state, settings)
    totals = model.totals[:, None]
    fit = FaultFit(
        z=z.copy(),
        leaks=leaks.copy(),
        costs=np.where(np.isnan(costs), np.inf, costs),
        chi_squares=squared(z) + squared(model.misfits),
        remaining=remaining,
        leak_chances=mixture.chances,
        leak_flows=sizes * totals,
        leak_deviations=deviations * totals,
    )
    flows = totals * expected / expected.sum(axis=1, keepdims=True).clip(min=1.0)  # A leak is at most the total.
    return fit, target - z, flows @ leak_shares(prior.network) - leaks
