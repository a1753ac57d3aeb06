"""The problem of some rows, which is their prior and their readings, and the form of its answer.

The cost is |z|² + |readings − model(z)|², with readings in units of their noise. That is twice the negative logarithm
of the posterior. The inflated cost is the same with a wider prior of the total demand, and readings are tested by it.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np
from scipy.special import chdtri

from pignn_lightning.hydraulics.conditions import Conditions, array_of
from pignn_lightning.hydraulics.solver import TOLERANCE, solve_conditions
from pignn_lightning.hydraulics.state import State
from pignn_lightning.studies.estimation.bad_data import Marks
from pignn_lightning.studies.estimation.prior import Prior
from pignn_lightning.studies.estimation.settings import EstimationSettings
from pignn_lightning.studies.measurements.record import Floats, Indices, Sensor
from pignn_lightning.studies.measurements.sensing import modelled

#: Guards of the arithmetic: readings and misfits are clipped to these sizes, so that their squares do not overflow.
LARGEST_READING = 1e30
LARGEST_MISFIT = 1e60


@dataclass(frozen=True)
class Evidence:
    """The prior and the readings of some rows."""

    prior: Prior
    sensors: Sequence[Sensor]
    noise: Floats  # [sensors]
    readings: Floats  # [rows, sensors], in units of the noise, and 0 where there is none
    present: Marks  # [rows, sensors]

    @classmethod
    def of(cls, prior: Prior, sensors: Sequence[Sensor], readings: Floats, noise: Floats) -> Evidence:
        present = np.isfinite(readings)
        finite = np.where(present, readings, 0.0).clip(-LARGEST_READING, LARGEST_READING)
        return cls(prior, sensors, noise, finite / noise, present)

    @property
    def settings(self) -> EstimationSettings:
        return self.prior.settings

    def take(self, rows: Indices) -> Evidence:
        return replace(self, prior=self.prior.take(rows), readings=self.readings[rows], present=self.present[rows])

    def under(self, conditions: Conditions) -> Evidence:
        """Return the same evidence with other inputs at z = 0."""
        return replace(self, prior=replace(self.prior, conditions=conditions))

    def misfits(self, z: Floats) -> tuple[Floats, Floats]:
        """Return the readings less the model's values, and the cost [rows] of any failure to solve for those."""
        state = solve_conditions(self.prior.network, self.prior.at(z))
        misfits = np.nan_to_num(self.readings - modelled(self.sensors, state) / self.noise, nan=LARGEST_READING)
        unsolved = np.where(array_of(state.converged), 0.0, self.settings.unsolved_cost)
        return misfits.clip(-LARGEST_MISFIT, LARGEST_MISFIT), unsolved

    def costs(self, z: Floats, used: Marks) -> tuple[Floats, Floats]:
        """Return the cost [rows], and the misfits of the readings that are used."""
        misfits, unsolved = self.misfits(z)
        return squared(z) + squared(misfits * used) + unsolved, misfits * used

    def rejection_costs(self, used: Marks) -> Floats:
        """Return what the readings that are set aside add to each row's cost, so that different fits compare."""
        return self.settings.residual_limit**2 * (self.present & ~used).sum(axis=1)

    def scores(self, fit: MapEstimate) -> Floats:
        """Return the costs of a fit, with those of the readings that it set aside and of any failure to converge."""
        return fit.costs + self.rejection_costs(fit.used) + np.where(fit.converged, 0.0, self.settings.unsolved_cost)


@dataclass(frozen=True)
class MapEstimate:
    """The maximum a posteriori estimate of each row."""

    z: Floats  # [rows, unknowns]
    used: Marks  # [rows, sensors]
    residuals: Floats  # [rows, sensors]: normalised
    costs: Floats  # [rows]
    converged: Marks  # [rows]

    def take(self, rows: Indices | Marks) -> MapEstimate:
        return MapEstimate(*(getattr(self, each.name)[rows] for each in fields(self)))

    def put(self, rows: Indices, other: MapEstimate) -> None:
        for each in fields(self):
            getattr(self, each.name)[rows] = getattr(other, each.name)


def inflated_costs(costs: Floats, z: Floats, settings: EstimationSettings) -> Floats:
    """Return what these costs would be with the wider prior of the total demand."""
    return costs - (1 - settings.total_inflation**-2) * z[:, 0] ** 2


def is_plausible(costs: Floats, z: Floats, used: Marks, p_value: float, settings: EstimationSettings) -> Marks:
    """The χ² test: mark the rows in which sound readings would cost as much with more than this probability."""
    degrees_of_freedom = used.sum(axis=1).clip(min=1)
    return inflated_costs(costs, z, settings) <= chdtri(degrees_of_freedom, p_value)


def has_stalled_at_minimum(
    lengths: Floats, costs: Floats, z: Floats, used: Marks, settings: EstimationSettings
) -> Marks:
    """Mark the rows of a search that cannot go on, and that count as converged, given their next steps' `lengths`.

    Where a valve or a demand changes its law, the cost has a kink, and no step from either side lowers it.
    """
    short = lengths < settings.stalled_step_tolerance
    return short | is_plausible(costs, z, used, settings.stalled_p_value, settings)


def only_cut_off(state: State) -> Marks:
    """Mark the rows that fail only at junctions that are cut off from every source."""
    balanced = array_of(state.residual) <= TOLERANCE
    return ~array_of(state.converged) & array_of(state.unsupplied).any(axis=1) & balanced


def squared(values: Floats) -> Floats:
    """Return the squared length of each row."""
    return np.einsum("ij,ij->i", values, values)
