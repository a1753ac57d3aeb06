"""The values that a calibration changes, in a form that can be written into an .inp file."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TypeVar, cast

import numpy as np

from pignn_lightning.hydraulics.time_zero import at_time_zero
from pignn_lightning.network.elements import ACTIVE, CLOSED, Demand
from pignn_lightning.network.network import Network

AnyNetwork = TypeVar("AnyNetwork", bound=Network)


@dataclass(frozen=True)
class Changes:
    """New values, keyed by ID and in SI units. Whatever is not named keeps the file's value."""

    roughness: Mapping[str, float] = field(default_factory=dict)  # by pipe
    minor_losses: Mapping[str, float] = field(default_factory=dict)  # by pipe, or by valve that is fixed open
    valve_settings: Mapping[str, float] = field(default_factory=dict)  # by TCV: its loss coefficient
    closed: tuple[str, ...] = ()  # pipes and valves, none of which has a control, a rule or a check valve
    tank_levels: Mapping[str, float] = field(default_factory=dict)  # at time zero
    demand_factors: Mapping[str, float] = field(default_factory=dict)  # by junction, on each of its base demands
    patterns: Mapping[str, tuple[float, ...]] = field(default_factory=dict)  # new ones, at the file's pattern step
    #: By junction: the new pattern that takes the place of each of its own. None stands for having no pattern.
    demand_patterns: Mapping[str, Mapping[str | None, str]] = field(default_factory=dict)

    def applied_to(self, network: AnyNetwork) -> AnyNetwork:
        links = network.link_names
        nodes = network.node_names

        def changed(values: np.ndarray, new: Mapping[str, float]) -> np.ndarray:
            return np.array([new.get(link, old) for link, old in zip(links, values, strict=True)], dtype=values.dtype)

        def category(old: Demand) -> Demand:
            junction = nodes[old.junction]
            pattern = self.demand_patterns.get(junction, {}).get(old.pattern, old.pattern)
            return Demand(old.junction, old.base * self.demand_factors.get(junction, 1.0), pattern)

        found = replace(
            network,
            roughness=changed(network.roughness, self.roughness),
            minor_losses=changed(network.minor_losses, self.minor_losses),
            statuses=changed(network.statuses, dict.fromkeys(self.closed, CLOSED)),
            valves=tuple(replace(v, setting=self.valve_settings.get(links[v.link], v.setting)) for v in network.valves),
            tanks=tuple(replace(t, level=self.tank_levels.get(nodes[t.node], t.level)) for t in network.tanks),
            categories=tuple(map(category, network.categories)),
            patterns={**network.patterns, **self.patterns},
        )
        if self.tank_levels:  # other controls may now act at time zero
            found = cast(AnyNetwork, replace(at_time_zero(found.after(found.operation.undo)), notes=network.notes))
        return found


def throttling(network: Network, losses: Mapping[int, float]) -> Changes:
    """The changes that give these links their loss coefficients, of which infinity means closed."""
    finite = {link: loss for link, loss in losses.items() if math.isfinite(loss)}
    names = network.link_names
    statuses = network.statuses
    return Changes(
        minor_losses={names[link]: loss for link, loss in finite.items() if statuses[link] != ACTIVE},
        valve_settings={names[link]: loss for link, loss in finite.items() if statuses[link] == ACTIVE},
        closed=tuple(names[link] for link in losses if link not in finite),
    )
