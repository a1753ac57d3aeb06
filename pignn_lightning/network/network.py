"""The Network value."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.sparse import csr_array

from pignn_lightning.errors import InputError, printable
from pignn_lightning.network.elements import (
    ACTIVE,
    CLOSED,
    LEAST_REQUIRED_PRESSURE,
    OPEN,
    Demand,
    Leak,
    PressureDemand,
    Pump,
    Reservoir,
    Tank,
    Times,
    Valve,
)
from pignn_lightning.network.operation import Action, Control, Operation
from pignn_lightning.network.units import WATER_VISCOSITY, Units


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Network:
    """A water network in SI units, in its state at time zero. It never changes.

    Junctions come first among the nodes. A link's flow is positive from its start to its end.
    Users get the subclass in `formats.inp.interface`, which can read and convert itself.
    """

    name: str
    node_names: list[str]
    link_names: list[str]
    elevations: NDArray[np.float64]  # [nodes]
    coordinates: NDArray[np.float64]  # [nodes, 2], NaN where the file has none
    starts: NDArray[np.int64]  # [links], as are the six below
    ends: NDArray[np.int64]
    lengths: NDArray[np.float64]
    diameters: NDArray[np.float64]  # 0 for pumps
    roughness: NDArray[np.float64]  # 0 for pumps and valves
    minor_losses: NDArray[np.float64]
    statuses: NDArray[np.int64]
    categories: tuple[Demand, ...]
    reservoirs: tuple[Reservoir, ...]
    tanks: tuple[Tank, ...] = ()
    pumps: tuple[Pump, ...] = ()
    valves: tuple[Valve, ...] = ()
    check_valves: tuple[int, ...] = ()
    #: By junction, this is the emitter's flow in m³/s at 1 m of pressure.
    emitters: Mapping[int, float] = field(default_factory=dict)
    emitter_exponent: float = 0.5
    emitter_backflow: bool = True
    pressure_driven: bool = False
    pressure_demand: PressureDemand = field(default_factory=lambda: PressureDemand(0.0, LEAST_REQUIRED_PRESSURE, 0.5))
    patterns: Mapping[str, tuple[float, ...]] = field(default_factory=dict)
    demand_multiplier: float = 1.0
    controlled_links: tuple[int, ...] = ()  # A control or a rule switches these links.
    headloss: str = "H-W"
    viscosity: float = WATER_VISCOSITY
    units: Units = field(default_factory=Units)
    times: Times = field(default_factory=Times)
    notes: tuple[str, ...] = ()  # These say what the reader of the file had to assume.
    leaks: tuple[Leak, ...] = ()
    own_pressure_demand: Mapping[int, PressureDemand] = field(default_factory=dict)  # by junction
    operation: Operation = field(default_factory=Operation)
    vertices: Mapping[int, tuple[tuple[float, float], ...]] = field(default_factory=dict)  # by link: where it bends
    link_tags: Mapping[int, str] = field(default_factory=dict)  # by link: its category, such as its material

    def __post_init__(self) -> None:
        for item in fields(self):
            value = getattr(self, item.name)
            if isinstance(value, np.ndarray):
                value.flags.writeable = False

    def __repr__(self) -> str:
        return f"Network({self.name!r}, {len(self.node_names)} nodes, {len(self.link_names)} links)"

    def with_pressure_demand(self, *, minimum: Any = None, required: Any = None, exponent: Any = None) -> Self:
        """Return a copy whose demands depend on pressure (in m). What is left out stays as it is.

        Each value is a number for every junction, an array with one for each, or a mapping from some of their IDs.
        """
        given = {"minimum": minimum, "required": required, "exponent": exponent}
        shared: dict[str, float] = {}
        own: dict[int, dict[str, float]] = {junction: {} for junction in self.own_pressure_demand}
        try:
            for name, value in given.items():
                if hasattr(value, "items") or np.ndim(value):
                    for junction, number in self._by_junction(name, value):
                        own.setdefault(junction, {})[name] = float(number)
                elif value is not None:
                    shared[name] = float(value)
        except InputError:
            raise
        except (TypeError, ValueError):
            raise InputError(f"{name} must be a number, or hold one for each junction.") from None
        laws = {junction: replace(self.demand_law(junction), **shared | values) for junction, values in own.items()}
        law = self.pressure_demand if len(laws) == self.junction_count else replace(self.pressure_demand, **shared)
        return replace(self, pressure_driven=True, pressure_demand=law, own_pressure_demand=laws)

    def _by_junction(self, name: str, values: Any) -> Iterable[tuple[int, Any]]:
        if not hasattr(values, "items"):
            return zip(range(self.junction_count), values, strict=True)
        index = {junction: i for i, junction in enumerate(self.junction_names)}
        unknown = [str(key) for key, _ in values.items() if str(key) not in index]
        if unknown:
            raise InputError(f"{name} names '{printable(unknown[0])}', which is not a junction of {self.name}.")
        return ((index[str(key)], value) for key, value in values.items())

    def demand_law(self, junction: int) -> PressureDemand:
        return self.own_pressure_demand.get(junction, self.pressure_demand)

    def delivered_share(self, pressures: NDArray[np.float64], junctions: NDArray[np.int64]) -> NDArray[np.float64]:
        """Return the share of their demand that these junctions get, if it depends on pressure.

        They are on the last axis.
        """
        laws = [self.demand_law(junction) for junction in junctions.tolist()]
        minimum, required, exponent = np.array([(law.minimum, law.required, law.exponent) for law in laws]).T
        return ((pressures - minimum) / (required - minimum)).clip(0, 1) ** exponent

    def setting_action(self, link: int, setting: float) -> Action:
        """Return the action that gives a link a speed or a setting.

        As in EPANET, a speed starts or stops its pump, and a setting activates its valve.
        """
        is_pump = any(pump.link == link for pump in self.pumps)
        if not is_pump:
            return Action(link, ACTIVE, setting)
        return Action(link, OPEN if setting > 0 else CLOSED, setting)

    def state_of(self, link: int) -> Action:
        """Return the action that would put a link into its present state."""
        settings = [pump.speed for pump in self.pumps if pump.link == link]
        settings += [valve.setting for valve in self.valves if valve.link == link]
        return Action(link, int(self.statuses[link]), settings[0] if settings else None)

    def after(self, actions: Iterable[Action]) -> Network:
        """Return a copy in which the actions have been taken, in order."""
        statuses = self.statuses.copy()
        settings = {}
        for action in actions:
            statuses[action.link] = action.status
            if action.setting is not None:
                settings[action.link] = action.setting
        return replace(
            self,
            statuses=statuses,
            pumps=tuple(replace(pump, speed=settings.get(pump.link, pump.speed)) for pump in self.pumps),
            valves=tuple(replace(valve, setting=settings.get(valve.link, valve.setting)) for valve in self.valves),
        )

    @property
    def junction_count(self) -> int:
        return len(self.node_names) - len(self.reservoirs) - len(self.tanks)

    @property
    def junction_names(self) -> list[str]:
        return self.node_names[: self.junction_count]

    @property
    def reservoir_names(self) -> list[str]:
        return [self.node_names[reservoir.node] for reservoir in self.reservoirs]

    @property
    def tank_names(self) -> list[str]:
        return [self.node_names[tank.node] for tank in self.tanks]

    @property
    def pump_names(self) -> list[str]:
        return [self.link_names[pump.link] for pump in self.pumps]

    @property
    def valve_names(self) -> list[str]:
        return [self.link_names[valve.link] for valve in self.valves]

    @property
    def adjustable_links(self) -> list[int]:
        """Return the pumps and then the valves, in the order of their speeds and settings."""
        return [pump.link for pump in self.pumps] + [valve.link for valve in self.valves]

    @property
    def pressure_controls(self) -> list[Control]:
        """Return the controls that watch a junction.

        They act on a step's solution, and the others before it is solved.
        """
        return [control for control in self.operation.controls if 0 <= control.node < self.junction_count]

    @property
    def is_pipe(self) -> NDArray[np.bool_]:
        mask = ~self.is_pump
        mask[[valve.link for valve in self.valves]] = False
        return mask

    @property
    def is_pump(self) -> NDArray[np.bool_]:
        mask = np.zeros(len(self.link_names), dtype=bool)
        mask[[pump.link for pump in self.pumps]] = True
        return mask

    @property
    def demands(self) -> NDArray[np.float64]:
        return self.demands_at([0])[0]

    @property
    def reservoir_heads(self) -> NDArray[np.float64]:
        return self.reservoir_heads_at([0])[0]

    @property
    def tank_levels(self) -> NDArray[np.float64]:
        return np.array([tank.level for tank in self.tanks], dtype=float)

    @property
    def pump_speeds(self) -> NDArray[np.float64]:
        return np.array([pump.speed for pump in self.pumps], dtype=float)

    @property
    def valve_settings(self) -> NDArray[np.float64]:
        return np.array([valve.setting for valve in self.valves], dtype=float)

    def pattern_at(self, name: str | None, times: ArrayLike) -> NDArray[np.float64]:
        """Return a pattern's factors at the given seconds; no pattern means 1."""
        factors = np.array(self.patterns[name] if name is not None else [1.0])
        periods = (np.asarray(times, dtype=np.int64) + self.times.pattern_start) // self.times.pattern_step
        return factors[periods % len(factors)]

    @cached_property
    def base_demands(self) -> tuple[list[str | None], csr_array]:
        """Return the patterns in use, and the demand [junctions, patterns] that each scales, with the file's
        multiplier.
        """
        patterns = list(dict.fromkeys([None, *(demand.pattern for demand in self.categories)]))
        column = {pattern: i for i, pattern in enumerate(patterns)}
        bases = np.array([demand.base for demand in self.categories]) * self.demand_multiplier
        places = np.array([(demand.junction, column[demand.pattern]) for demand in self.categories], dtype=np.int64)
        return patterns, csr_array((bases, tuple(places.reshape(-1, 2).T)), shape=(self.junction_count, len(patterns)))

    def demands_at(self, times: ArrayLike) -> NDArray[np.float64]:
        """Return demands [times, junctions] at the given seconds."""
        patterns, bases = self.base_demands
        return np.ascontiguousarray((bases @ np.array([self.pattern_at(name, times) for name in patterns])).T)

    def reservoir_heads_at(self, times: ArrayLike) -> NDArray[np.float64]:
        """Return heads [times, reservoirs] at the given seconds."""
        heads = [r.head * self.pattern_at(r.pattern, times) for r in self.reservoirs]
        return np.array(heads, dtype=float).reshape(len(heads), np.size(times)).T

    def elements_beyond_pipes(self) -> list[str]:
        """Name everything that is not a junction, a reservoir or a plain pipe."""
        return [
            *(f"pump {name}" for name in self.pump_names),
            *(f"{valve.kind} {self.link_names[valve.link]}" for valve in self.valves),
            *(f"check valve {self.link_names[link]}" for link in self.check_valves),
            *(f"tank {name}" for name in self.tank_names),
            *(f"the emitter at {self.node_names[node]}" for node in self.emitters),
            *(f"the leak at {self.node_names[leak.node]}" for leak in self.leaks),
            *(["pressure-dependent demand"] if self.pressure_driven else []),
        ]
