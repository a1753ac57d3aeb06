"""The limits that a design must keep, and how well states keep them."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from pignn_lightning.errors import InputError
from pignn_lightning.hydraulics.state import State
from pignn_lightning.network.network import Network
from pignn_lightning.simulation.run import Run
from pignn_lightning.simulation.scenarios import numbers_of
from pignn_lightning.studies.planning.arguments import checked_number, chosen
from pignn_lightning.studies.planning.settings import (
    SIZING,
)
from pignn_lightning.wording import named

_LEAST_VELOCITY = 1e-6  # m/s; the margins divide by the limit on velocity, so it may not be zero


@dataclass(frozen=True)
class Limits:
    """The least and the highest pressure of each junction, and the highest velocity in the pipes that are sized."""

    network: Network
    pipes: np.ndarray
    minima: np.ndarray  # [junctions], in m
    maxima: np.ndarray  # [junctions], in m
    max_velocity: float  # in m/s

    @classmethod
    def of(
        cls,
        network: Network,
        pipes: Iterable[str] | None,
        service_pressure: float,
        maximum_pressures: Any,
        maximum_velocity: float | None,
        served: np.ndarray,
    ) -> Self:
        """Check the limits that a caller gave.

        Where demand depends on pressure, the junctions `served` also need the pressure that delivers all of it.
        """
        sized = chosen(network, pipes, "pipe")
        minima = np.full(network.junction_count, checked_number("service pressure", service_pressure))
        if network.pressure_driven:
            for junction in np.flatnonzero(served).tolist():
                minima[junction] = max(minima[junction], network.demand_law(junction).required)
        velocity = (
            np.inf
            if maximum_velocity is None
            else checked_number("maximum velocity", maximum_velocity, _LEAST_VELOCITY)
        )
        return cls(network, sized, minima, _maxima(network, maximum_pressures), velocity)

    def exempting(self, junctions: np.ndarray) -> Self:
        """Return limits under which the marked junctions need keep no least pressure."""
        return replace(self, minima=np.where(junctions, -np.inf, self.minima))

    def margins(self, result: State | Run, safety: float) -> Tensor:
        """Return by how much a result keeps each limit, less `safety` in m.

        Limits are on the last axis, in metres or their like. A limit holds where its margin is not negative.
        """
        parts = []
        for sign, limits in ((1, self.minima), (-1, self.maxima)):
            at = np.flatnonzero(np.isfinite(limits))
            if len(at):
                heads = result.heads[..., : len(at)] if at[-1] < len(at) else result.heads[..., torch.from_numpy(at)]
                bounds = torch.from_numpy(limits[at] + self.network.elevations[at] + sign * safety)
                parts.append(heads - bounds if sign > 0 else bounds - heads)
        if self.max_velocity < np.inf:
            velocities = result.velocities[..., torch.from_numpy(self.pipes)]
            parts.append(SIZING.velocity_weight - safety - velocities * (SIZING.velocity_weight / self.max_velocity))
        return torch.cat(parts, dim=-1) if parts else result.heads[..., :1] * 0 + 1

    def broken(self, pressures: np.ndarray, velocities: np.ndarray) -> str:
        """Say which limits one state misses, given its junctions' pressures and the sized pipes' velocities."""
        junctions = np.array(self.network.junction_names, dtype=object)
        pipes = np.array(self.network.link_names, dtype=object)[self.pipes]
        faults = {
            ("the pressure is too low at", "junction"): junctions[pressures < self.minima],
            ("the pressure is too high at", "junction"): junctions[pressures > self.maxima],
            ("the velocity is too high in", "pipe"): pipes[velocities > self.max_velocity],
        }
        return ", and ".join(f"{fault} {named(kind, names)}" for (fault, kind), names in faults.items() if len(names))


def _maxima(network: Network, given: Any) -> np.ndarray:
    maxima = np.full(network.junction_count, np.inf)
    labelled = dict(given.items()) if hasattr(given, "items") else None
    at = slice(None) if labelled is None else numbers_of(network, labelled, "junction", "maximum_pressures")
    values = given if labelled is None else list(labelled.values())
    try:
        maxima[at] = np.inf if values is None else values
    except (TypeError, ValueError):
        maxima[:] = np.nan
    if not (maxima > -np.inf).all():
        raise InputError("The maximum pressures must be a number, one for each junction, or a mapping from their IDs.")
    return maxima
