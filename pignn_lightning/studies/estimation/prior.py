"""The prior: the file's inputs, each uncertain by a standard deviation that is called its spread.

The unknowns z are independent standard normal numbers: one for the total demand, then one for each junction's demand,
each link's roughness and each tank's level. At z = 0 the inputs are the file's.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from pignn_lightning.errors import InputError
from pignn_lightning.hydraulics.conditions import Conditions, array_of, tank_limits
from pignn_lightning.hydraulics.state import State
from pignn_lightning.hydraulics.tangents import VARIED
from pignn_lightning.network.network import Network
from pignn_lightning.studies.estimation.settings import DEFAULT_SETTINGS, EstimationSettings
from pignn_lightning.studies.measurements.record import Floats, Indices, Sensor
from pignn_lightning.studies.measurements.sensing import linearised
from pignn_lightning.studies.measurements.tank_limits import level_range

_WIDEST_SPREAD = 3.0  # The greatest that a user may give. A greater one is probably a percentage.
_LEAST_SPREAD = 1e-9  # It stands for a spread of zero in a division.


@dataclass(frozen=True)
class PriorDeviations:
    """The spreads, which are prior standard deviations. The defaults are by judgement, and were not tuned."""

    #: The spread of the logarithm of one factor on all demands.
    total: float = 0.3
    #: The spread of the logarithm of a further factor on each junction's demand.
    demand: float = 0.3
    #: The spread of the logarithm of a factor on each link's roughness.
    roughness: float = 0.1
    #: The spread of each tank's level in m, or None for the default.
    level: float | None = None
    #: The default `level`, as a share of the tank's range. It puts the limits two standard deviations from the middle.
    level_share: float = 0.25
    #: The default `roughness` under Darcy-Weisbach. It is derived: head loss rises only with about the fourth root of
    #: a roughness height, so this leaves it as uncertain as the other default does, by about a fifth.
    darcy_roughness: float = 0.8

    def __post_init__(self) -> None:
        for name in ("total", "demand", "roughness"):
            value = getattr(self, name)
            if not (isinstance(value, Real) and 0 <= float(value) <= _WIDEST_SPREAD):
                raise InputError(
                    f"The {name} spread is the standard deviation of a logarithm, such as 0.2 for about 20 %, "
                    f"and must be from 0 to {_WIDEST_SPREAD:g}; got {value!r}."
                )
        if self.level is not None and not (isinstance(self.level, Real) and 0 <= float(self.level) < math.inf):
            raise InputError(f"The level spread must be zero or a positive length; got {self.level!r}.")

    @classmethod
    def given(cls, network: Network, **spreads: float | None) -> PriorDeviations:
        """Return these spreads, with the default for this network in place of each that is None."""
        defaults = {"roughness": cls.darcy_roughness} if network.headloss == "D-W" else {}
        return cls(**defaults | {name: value for name, value in spreads.items() if value is not None})

    def of_levels(self, network: Network) -> Floats:
        """Return the spread [tanks] of each tank's level, in m."""
        minimum, maximum = level_range(network)
        ranges = maximum - minimum
        return self.level_share * ranges if self.level is None else np.minimum(self.level, ranges)


class Linearisation(NamedTuple):
    """The model of the readings, to first order about some unknowns."""

    state: State
    readings: Floats  # [rows, sensors], in units of their noise
    jacobian: Floats  # [rows, sensors, unknowns], in units of the readings' noise
    by_demand: Floats  # [rows, sensors, junctions]: the readings' derivatives by the demands, in SI units


@dataclass(frozen=True)
class Prior:
    """The prior of a batch of rows. Demands and roughness vary by factors, so they keep their signs."""

    network: Network
    conditions: Conditions  # at z = 0
    free: Floats  # [rows, junctions]: the part of each demand that is uncertain
    spreads: PriorDeviations
    settings: EstimationSettings

    @classmethod
    def of(
        cls,
        network: Network,
        conditions: Conditions,
        spreads: PriorDeviations,
        rows: int,
        free: Floats | None = None,
        settings: EstimationSettings = DEFAULT_SETTINGS,
    ) -> Prior:
        """Return the prior of so many rows. By default the whole of each demand is uncertain."""
        free = array_of(conditions.demands) if free is None else free
        return cls(network, conditions, np.broadcast_to(free, (rows, network.junction_count)), spreads, settings)

    def __len__(self) -> int:
        return len(self.free)

    def take(self, rows: Indices) -> Prior:
        return replace(self, conditions=self.conditions.take(torch.from_numpy(rows)), free=self.free[rows])

    @property
    def size(self) -> int:
        """Return the number of unknowns."""
        return self.levels.stop

    @property
    def demands(self) -> slice:
        """Return the places of the junctions' demands among the unknowns."""
        return slice(1, 1 + self.network.junction_count)

    @property
    def roughness(self) -> slice:
        """Return the places of the links' roughness among the unknowns."""
        return slice(self.demands.stop, self.demands.stop + len(self.network.link_names))

    @property
    def levels(self) -> slice:
        """Return the places of the tanks' levels among the unknowns."""
        return slice(self.roughness.stop, self.roughness.stop + len(self.network.tanks))

    @property
    def log_spreads(self) -> Floats:
        """Return how much each unknown adds to the logarithm of its factor. Levels have no factor."""
        values = np.zeros(self.size)
        spreads = self.spreads
        values[0] = spreads.total
        values[self.demands] = spreads.demand
        values[self.roughness] = spreads.roughness
        return values

    @property
    def at_limit(self) -> NDArray[np.bool_]:
        """Return the tanks [rows or 1, tanks] that are empty or full, and so may have closed their links."""
        levels = array_of(self.conditions.tank_levels)
        empty, full = tank_limits(self.network).T
        return (levels <= empty) | (levels >= full)

    def level_bounds(self) -> tuple[Floats, Floats]:
        """Return the least and the greatest z [rows, tanks] of the levels. A tank that is at a limit stays there."""
        minimum, maximum = level_range(self.network)
        spreads = self.spreads.of_levels(self.network)
        levels = np.broadcast_to(array_of(self.conditions.tank_levels), (len(self), len(spreads)))
        scale = np.divide(1.0, spreads, out=np.zeros_like(spreads), where=spreads > 0) * ~self.at_limit
        below = minimum + self.settings.level_inset - levels
        above = maximum - self.settings.level_inset - levels
        return np.minimum(below, 0.0) * scale, np.maximum(above, 0.0) * scale

    def bounded(self, z: Floats) -> Floats:
        """Return the nearest unknowns with every level within its tank, and no absurd factor."""
        largest = self.settings.max_log_factor / np.maximum(self.log_spreads, _LEAST_SPREAD)
        z = z.clip(-largest, largest)
        z[:, self.levels] = z[:, self.levels].clip(*self.level_bounds())
        return z

    def _free_demands(self, z: Floats) -> Floats:
        """Return the uncertain part of each demand. A negative one is an inflow, which does not follow the total."""
        total = np.where(self.free > 0, self.spreads.total * z[:, :1], 0.0)
        return self.free * np.exp(total + self.spreads.demand * z[:, self.demands])

    def _roughness(self, z: Floats) -> Floats:
        return array_of(self.conditions.roughness) * np.exp(self.spreads.roughness * z[:, self.roughness])

    def demands_at(self, z: Floats) -> Floats:
        return array_of(self.conditions.demands) - self.free + self._free_demands(z)

    def levels_at(self, z: Floats) -> Floats:
        return array_of(self.conditions.tank_levels) + self.spreads.of_levels(self.network) * z[:, self.levels]

    def at(self, z: Floats) -> Conditions:
        """Return the inputs for the unknowns [rows, unknowns]."""
        return replace(
            self.conditions,
            demands=torch.from_numpy(self.demands_at(z)),
            roughness=torch.from_numpy(self._roughness(z)),
            tank_levels=torch.from_numpy(self.levels_at(z)),
        )

    def slopes(self, z: Floats) -> tuple[Floats, Floats]:
        """Return how the inputs [rows, inputs] move with the unknown of the total, and each with its own unknown.

        The inputs are the demands, the roughness and the levels, side by side.
        """
        demands = self._free_demands(z)
        spreads = self.spreads
        levels = np.tile(spreads.of_levels(self.network), (len(z), 1))
        own = np.hstack([spreads.demand * demands, spreads.roughness * self._roughness(z), levels])
        with_total = np.zeros_like(own)
        with_total[:, : demands.shape[1]] = spreads.total * demands.clip(min=0.0)
        return with_total, own

    def linearised(self, z: Floats, sensors: Sequence[Sensor], noise: Floats) -> Linearisation:
        state, readings, by_input = linearised(self.network, self.at(z), sensors, VARIED)
        with_total, own = self.slopes(z)
        jacobian = np.empty((len(z), len(sensors), self.size))
        jacobian[:, :, :1] = by_input["demands"] @ with_total[:, : self.network.junction_count, None]
        for name, part in zip(VARIED, (self.demands, self.roughness, self.levels), strict=True):
            np.multiply(by_input[name], own[:, None, part.start - 1 : part.stop - 1], out=jacobian[:, :, part])
        jacobian *= 1 / noise[:, None]
        jacobian[~np.isfinite(jacobian[:, :, 0])] = 0.0  # The solver could not find these states.
        return Linearisation(state, readings / noise, jacobian, by_input["demands"])
