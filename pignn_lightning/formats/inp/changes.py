"""The values that a calibration changes, in a form that can be written into an .inp file."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TypeVar, cast

import numpy as np

from pignn_lightning.hydraulics.time_zero import at_time_zero
from pignn_lightning.network.elements import ACTIVE, CLOSED, OPEN, Demand, PressureDemand, Reservoir
from pignn_lightning.network.network import Network
from pignn_lightning.network.operation import DAY, Action, Control

AnyNetwork = TypeVar("AnyNetwork", bound=Network)
#: A link's day: the seconds after midnight, in rising order, and its state from then on. One entry is a constant state.
Schedule = tuple[tuple[int, Action], ...]


@dataclass(frozen=True)
class Changes:
    """New values, keyed by ID and in SI units. Whatever is not named keeps the file's value."""

    roughness: Mapping[str, float] = field(default_factory=dict)  # by pipe
    minor_losses: Mapping[str, float] = field(default_factory=dict)  # by pipe, or by valve that is fixed open
    valve_settings: Mapping[str, float] = field(default_factory=dict)  # by TCV: its loss coefficient
    closed: tuple[str, ...] = ()  # These pipes and valves are closed. None has a control, a rule or a check valve.
    opened: tuple[str, ...] = ()  # These are opened, and have none of those either.
    tank_levels: Mapping[str, float] = field(default_factory=dict)  # at time zero
    demand_factors: Mapping[str, float] = field(default_factory=dict)  # by junction, on each of its base demands
    patterns: Mapping[str, tuple[float, ...]] = field(default_factory=dict)  # new ones, at the file's pattern step
    #: By junction: the new pattern that takes the place of each of its own. None stands for having no pattern.
    demand_patterns: Mapping[str, Mapping[str | None, str]] = field(default_factory=dict)
    #: By junction: the one base demand and its pattern that take the place of all of its own.
    demands: Mapping[str, tuple[float, str | None]] = field(default_factory=dict)
    emitter_factors: Mapping[str, float] = field(default_factory=dict)  # by junction
    reservoirs: Mapping[str, tuple[float, str | None]] = field(default_factory=dict)  # the head and its pattern
    schedules: Mapping[str, Schedule] = field(default_factory=dict)  # by link, in place of its controls
    #: By valve: what is added to its own setting, and to each that a control or a rule gives it.
    setting_shifts: Mapping[str, float] = field(default_factory=dict)
    demand_model: tuple[bool, PressureDemand] | None = None  # whether demand depends on pressure, and its law

    def first_states(self, network: Network) -> dict[str, Action]:
        """Map the ID of each link that is closed, opened or scheduled to its state at time zero."""
        numbers = {name: link for link, name in enumerate(network.link_names)}
        states = {name: Action(numbers[name], CLOSED) for name in self.closed}
        states |= {name: Action(numbers[name], OPEN) for name in self.opened}
        for name, schedule in self.schedules.items():
            earlier = [action for time, action in schedule if time <= network.times.clock_start % DAY]
            states[name] = earlier[-1] if earlier else schedule[-1][1]
        return states

    def new_controls(self) -> list[Control]:
        varying = [schedule for schedule in self.schedules.values() if len(schedule) > 1]
        return [Control("", "clock", time, action) for schedule in varying for time, action in schedule]

    def applied_to(self, network: AnyNetwork) -> AnyNetwork:
        links = network.link_names
        nodes = network.node_names

        def changed(values: np.ndarray, new: Mapping[str, float]) -> np.ndarray:
            return np.array([new.get(link, old) for link, old in zip(links, values, strict=True)], dtype=values.dtype)

        def reservoir(old: Reservoir) -> Reservoir:
            return Reservoir(old.node, *self.reservoirs.get(nodes[old.node], (old.head, old.pattern)))

        elevations = network.elevations.copy()
        for name, (head, _) in self.reservoirs.items():  # As in EPANET, a reservoir's elevation is its base head.
            elevations[nodes.index(name)] = head
        found: Network = replace(
            network,
            elevations=elevations,
            roughness=changed(network.roughness, self.roughness),
            minor_losses=changed(network.minor_losses, self.minor_losses),
            valves=tuple(replace(v, setting=self.valve_settings.get(links[v.link], v.setting)) for v in network.valves),
            tanks=tuple(replace(t, level=self.tank_levels.get(nodes[t.node], t.level)) for t in network.tanks),
            reservoirs=tuple(map(reservoir, network.reservoirs)),
            emitters={
                node: each * self.emitter_factors.get(nodes[node], 1.0) for node, each in network.emitters.items()
            },
            categories=self._categories(network),
            patterns={**network.patterns, **self.patterns},
        )
        if self.demand_model:
            found = replace(found, pressure_driven=self.demand_model[0], pressure_demand=self.demand_model[1])
        if self.setting_shifts:
            found = _with_shifted_settings(found, {links.index(name): by for name, by in self.setting_shifts.items()})
        states = self.first_states(network).values()
        if not (self.tank_levels or self.schedules or network.pressure_controls):
            return cast(AnyNetwork, found.after(states))
        # Other controls may now act at time zero.
        kept = [each for each in found.operation.controls if links[each.action.link] not in self.schedules]
        numbered = [replace(each, name=str(number)) for number, each in enumerate(kept + self.new_controls(), start=1)]
        operation = replace(found.operation, controls=tuple(numbered)) if self.schedules else found.operation
        found = replace(found.after([*operation.undo, *states]), operation=operation)
        return cast(AnyNetwork, replace(at_time_zero(found), notes=network.notes))

    def _categories(self, network: Network) -> tuple[Demand, ...]:
        found = []
        for old in network.categories:
            junction = network.node_names[old.junction]
            if junction not in self.demands:
                pattern = self.demand_patterns.get(junction, {}).get(old.pattern, old.pattern)
                found.append(Demand(old.junction, old.base * self.demand_factors.get(junction, 1.0), pattern))
        numbers = {name: number for number, name in enumerate(network.junction_names)}
        found += [Demand(numbers[junction], *demand) for junction, demand in self.demands.items()]
        return tuple(sorted(found, key=lambda each: each.junction))


def _with_shifted_settings(network: Network, shifts: Mapping[int, float]) -> Network:
    """Shift every setting of those valves, but not below zero, which EPANET refuses in a rule."""

    def shifted(action: Action) -> Action:
        if action.link not in shifts or action.status != ACTIVE or action.setting is None:
            return action
        return replace(action, setting=max(action.setting + shifts[action.link], 0.0))

    old = network.operation
    controls = tuple(replace(each, action=shifted(each.action)) for each in old.controls)
    rules = tuple(
        replace(rule, then=tuple(map(shifted, rule.then)), otherwise=tuple(map(shifted, rule.otherwise)))
        for rule in old.rules
    )
    operation = replace(old, controls=controls, rules=rules, undo=tuple(map(shifted, old.undo)))
    return replace(network.after(shifted(network.state_of(link)) for link in shifts), operation=operation)


def throttling(network: Network, losses: Mapping[int, float]) -> Changes:
    """Return the changes that give these links their loss coefficients.

    Infinity closes a link, and any other opens it.
    """
    finite = {link: loss for link, loss in losses.items() if math.isfinite(loss)}
    names = network.link_names
    statuses = network.statuses
    return Changes(
        minor_losses={names[link]: loss for link, loss in finite.items() if statuses[link] != ACTIVE},
        valve_settings={names[link]: loss for link, loss in finite.items() if statuses[link] == ACTIVE},
        closed=tuple(names[link] for link in losses if link not in finite),
        opened=tuple(names[link] for link in finite if statuses[link] == CLOSED),
    )
