"""Building a Network from a WNTR model's own SI values. A trip through WNTR's file writer would change some."""

import math
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import wntr

from pignn_lightning.errors import InputError, listing
from pignn_lightning.formats.inp.wntr_controls import with_controls
from pignn_lightning.hydraulics.time_zero import at_time_zero
from pignn_lightning.network.checks import check_volume_curve, checked
from pignn_lightning.network.elements import (
    CLOSED,
    LEAST_REQUIRED_PRESSURE,
    OPEN,
    Curve,
    Demand,
    PressureDemand,
    Pump,
    Reservoir,
    Tank,
    Times,
    Valve,
)
from pignn_lightning.network.network import Network
from pignn_lightning.network.operation import Tariff
from pignn_lightning.network.units import (
    FLOW_UNITS,
    FOOT,
    HOUR,
    KILOWATT_HOUR,
    PRESSURE_VALVES,
    PSI,
    WATER_VISCOSITY,
    Units,
)

_LIMITS = ("minimum_pressure", "required_pressure", "pressure_exponent")
_SCALE_NOTE = (
    "WNTR read the pressures in {} without its unit of pressure or its specific gravity. So the model's pressure "
    "settings and limits were multiplied by {:.5g}, as they are in effect when EPANET runs it."
)
#: These are EPANET's units of pressure, in metres of water, and whether it divides them by the specific gravity.
_PRESSURE_UNITS = {"PSI": (PSI, True), "KPA": (PSI / 6.895, True), "BAR": (PSI / 0.068948, True)}
_PRESSURE_UNITS |= {"METERS": (1.0, False), "FEET": (FOOT, False)}
_DEFAULT_EFFICIENCY = 75  # This is EPANET's default for pumps, in percent.


def from_wntr(model: Any) -> Network:
    if not isinstance(model, wntr.network.WaterNetworkModel):
        raise InputError(f"from_wntr needs a wntr WaterNetworkModel, not {type(model).__name__}.")
    builder = _Builder(model)
    network = checked(builder.network())
    _check_valves(network)
    network = with_controls(network, model, builder.pressure_scale)
    return at_time_zero(replace(network, operation=replace(network.operation, tariff=builder.tariff())))


class _Builder:
    def __init__(self, model: Any) -> None:
        self.model = model
        self.options = model.options.hydraulic
        self.name = Path(model.name or "the WNTR model").name
        self.nodes = [node for kind in (model.junctions, model.reservoirs, model.tanks) for _, node in kind()]
        self.links = [link for kind in (model.pipes, model.pumps, model.valves) for _, link in kind()]
        self.pressure_scale = _pressure_scale(model)
        self.times = _times(model.options.time)
        self.patterns = {name: self._factors(pattern) for name, pattern in model.patterns()}

    def network(self) -> Network:
        options = self.options
        index = {node.name: i for i, node in enumerate(self.nodes)}
        if self.model.options.time.pattern_interpolation:
            raise InputError(f"{self.name} has pattern_interpolation, which is not supported: patterns are steps.")
        if looped := [link.name for link in self.links if link.start_node_name == link.end_node_name]:
            raise InputError(f"{self.name}: link {listing(looped)} starts and ends at the same node.")
        junctions = self._of(self.nodes, "Junction")
        pumps = tuple(self._pump(*p) for p in self._of(self.links, "Pump"))
        statuses = np.array([int(link.initial_status) for link in self.links], dtype=np.int64)
        statuses[: self.model.num_pipes + len(pumps)].clip(max=OPEN, out=statuses[: self.model.num_pipes + len(pumps)])
        statuses[[pump.link for pump in pumps if pump.speed == 0]] = CLOSED
        law = self._law()
        own_laws = {i: self._law(node) for i, node in junctions}
        return Network(
            name=self.name,
            node_names=list(index),
            link_names=[link.name for link in self.links],
            elevations=np.array([getattr(n, "base_head", None) or getattr(n, "elevation", 0.0) for n in self.nodes]),
            coordinates=np.array([node.coordinates or (np.nan, np.nan) for node in self.nodes], dtype=float),
            starts=np.array([index[link.start_node_name] for link in self.links], dtype=np.int64),
            ends=np.array([index[link.end_node_name] for link in self.links], dtype=np.int64),
            lengths=self._values("length"),
            diameters=self._values("diameter"),
            roughness=self._values("roughness"),
            minor_losses=self._values("minor_loss"),
            link_tags={i: str(link.tag) for i, link in enumerate(self.links) if link.tag},
            statuses=statuses,
            categories=tuple(
                Demand(i, float(each.base_value), self._pattern(each.pattern_name or options.pattern, node))
                for i, node in junctions
                for each in node.demand_timeseries_list
                if each.base_value
            ),
            reservoirs=tuple(
                Reservoir(i, float(node.base_head), self._pattern(node.head_pattern_name, node))
                for i, node in self._of(self.nodes, "Reservoir")
            ),
            tanks=tuple(self._tank(*each) for each in self._of(self.nodes, "Tank")),
            pumps=pumps,
            valves=tuple(self._valve(*each) for each in self._of(self.links, "Valve")),
            check_valves=tuple(i for i, link in self._of(self.links, "Pipe") if link.check_valve),
            emitters={i: float(node.emitter_coefficient) for i, node in junctions if node.emitter_coefficient},
            emitter_exponent=options.emitter_exponent,
            pressure_driven=options.demand_model in ("PDA", "PDD"),
            pressure_demand=law,
            own_pressure_demand={i: own for i, own in own_laws.items() if own != law},
            patterns=self.patterns,
            demand_multiplier=options.demand_multiplier,
            headloss=options.headloss,
            viscosity=options.viscosity * WATER_VISCOSITY,
            units=_units(options.inpfile_units.upper()),
            times=self.times,
            notes=(_SCALE_NOTE.format(self.name, self.pressure_scale),) if self.pressure_scale != 1 else (),
        )

    def tariff(self) -> Tariff:
        energy = self.model.options.energy
        return Tariff(
            efficiency=(energy.global_efficiency or _DEFAULT_EFFICIENCY) / 100,
            price=(energy.global_price or 0) * KILOWATT_HOUR,
            pattern=self._pattern(energy.global_pattern, self.model),
            demand_charge=energy.demand_charge or 0.0,
            specific_gravity=self.options.specific_gravity,
        )

    @staticmethod
    def _of(elements: list[Any], kind: str) -> list[tuple[int, Any]]:
        return [(i, each) for i, each in enumerate(elements) if isinstance(each, getattr(wntr.network, kind))]

    def _values(self, name: str) -> np.ndarray:
        return np.array([getattr(link, name, 0.0) for link in self.links], dtype=float)

    def _factors(self, pattern: Any) -> tuple[float, ...]:
        """Return a pattern's factors. A pattern that does not wrap is zero from its end until after the duration."""
        factors = tuple(map(float, pattern.multipliers)) or (1.0,)
        times = self.times
        periods = (times.duration + times.pattern_start) // times.pattern_step + 1
        return factors if pattern.wrap or len(factors) == 1 else factors + (0.0,) * (periods - len(factors))

    def _pattern(self, name: Any, owner: Any) -> str | None:
        if name and str(name) not in self.patterns and str(name) != self.options.pattern:
            raise InputError(f"{self.name}: {owner.name} follows the pattern {name}, which the model does not have.")
        return str(name) if name and str(name) in self.patterns else None

    def _curve(self, name: str | None, owner: Any) -> Curve:
        if name in (None, "*"):
            return ()
        if name not in self.model.curve_name_list:
            raise InputError(f"{self.name}: {owner.name} has the curve {name}, which the model does not have.")
        points = tuple((float(x), float(y)) for x, y in self.model.get_curve(name).points)
        if not points or not np.isfinite(points).all() or any(a[0] >= b[0] for a, b in pairwise(points)):
            raise InputError(f"{self.name}: the curve {name} needs finite points whose x values rise.")
        return points

    def _law(self, junction: Any = None) -> PressureDemand:
        own = (getattr(junction, name, None) for name in _LIMITS)
        values = (
            getattr(self.options, name) if value is None else value for name, value in zip(_LIMITS, own, strict=True)
        )
        try:
            minimum, required, exponent = map(float, values)
            return PressureDemand(minimum * self.pressure_scale, required * self.pressure_scale, exponent)
        except InputError as error:
            if self.options.demand_model not in ("PDA", "PDD"):  # Such limits go unused.
                return PressureDemand(0.0, LEAST_REQUIRED_PRESSURE, 0.5) if junction is None else self._law()
            raise InputError(f"{self.name}{f', junction {junction.name}' if junction else ''}: {error}") from None

    def _tank(self, node: int, tank: Any) -> Tank:
        if volumes := self._curve(tank.vol_curve_name, tank):
            check_volume_curve(self.name, tank.name, tank.vol_curve_name, volumes)
        if not (tank.min_level <= tank.init_level <= tank.max_level and (volumes or tank.diameter > 0)):
            raise InputError(f"{self.name}: tank {tank.name} needs a diameter, and an initial level within its limits.")
        sizes = map(float, (tank.init_level, tank.min_level, tank.max_level, tank.diameter))
        return Tank(node, *sizes, bool(tank.overflow), volumes)  # type: ignore[call-arg, arg-type]

    def _pump(self, link: int, pump: Any) -> Pump:
        curve = self._curve(pump.pump_curve_name, pump) if pump.pump_type == "HEAD" else ()
        power = 0.0 if pump.pump_type == "HEAD" else float(pump.power)
        falls = all(a[1] > b[1] for a, b in pairwise(curve)) and (len(curve) != 1 or min(curve[0]) > 0)
        if not (falls if curve else 0 < power < math.inf):
            raise InputError(f"{self.name}: pump {pump.name} needs a positive power, or a head curve that falls.")
        speed = pump.base_speed if pump.initial_setting in (None, 1) else pump.initial_setting
        return Pump(
            link,
            curve,
            power,
            speed=float(speed) if int(pump.initial_status) != CLOSED else 0.0,
            pattern=self._pattern(pump.speed_pattern_name, pump),
            efficiency=tuple((flow, share / 100) for flow, share in self._curve(pump.efficiency_curve_name, pump)),
            price=(pump.energy_price or 0) * KILOWATT_HOUR,
            price_pattern=self._pattern(pump.energy_pattern, pump),
        )

    def _valve(self, link: int, valve: Any) -> Valve:
        if valve.valve_type == "GPV":
            return Valve(link, "GPV", curve=self._curve(valve.headloss_curve_name, valve))
        scale = self.pressure_scale if valve.valve_type in PRESSURE_VALVES else 1.0
        return Valve(link, valve.valve_type, float(valve.initial_setting) * scale)


def _pressure_scale(model: Any) -> float:
    """Return the true size of the pressures that WNTR read from a file, over the size that it took them to have.

    Its reader takes them as metres, or as psi of water beside US flow units, whatever the file's options say. A model
    that was built in Python holds true metres.
    """
    sections = getattr(model._inpfile, "sections", {})
    options = [line.partition(";")[0].upper().split() for _, line in sections.get("[OPTIONS]", [])]
    values = {words[0]: words[-1] for words in options if len(words) == 2 or words[:1] == ["SPECIFIC"]}
    customary = Units(values.get("UNITS", "GPM")).customary
    name = values.get("PRESSURE", "PSI" if customary else "METERS")
    size, weighed = _PRESSURE_UNITS.get(name, (1.0, False))
    gravity = float(values.get("SPECIFIC", 1)) if weighed else 1.0
    return size / gravity / (PSI if customary else 1.0) if options else 1.0


def _times(time: Any) -> Times:
    """Return the model's times with EPANET's adjustments: no step is longer than that of patterns or reports."""
    pattern_step = int(time.pattern_timestep) or HOUR
    report_step = int(time.hydraulic_timestep if isinstance(time.report_timestep, str) else time.report_timestep)
    step = min(int(time.hydraulic_timestep) or HOUR, pattern_step, report_step or pattern_step)
    return Times(
        duration=int(time.duration),
        step=step,
        pattern_step=pattern_step,
        pattern_start=int(time.pattern_start),
        report_step=report_step or pattern_step,
        report_start=int(time.report_start),
        rule_step=max(min(int(time.rule_timestep) or step // 10, step), 1),
        clock_start=int(time.start_clocktime),
    )


def _units(flow: str) -> Units:
    units = Units(flow if flow in FLOW_UNITS else "CMS")  # WNTR calls that one SI.
    return replace(units, pressure_name="psi", pressure=PSI) if units.customary else units


def _check_valves(network: Network) -> None:
    """As EPANET does, refuse pressure valves that would fight over one head."""
    held: dict[int, Valve] = {}
    regulators = [valve for valve in network.valves if valve.kind in ("PRV", "PSV")]
    for valve in regulators:
        node = int((network.ends if valve.kind == "PRV" else network.starts)[valve.link])
        if node in held or node >= network.junction_count:
            raise InputError(
                f"{network.name}: {valve.kind} {network.link_names[valve.link]} cannot hold the pressure at "
                f"{network.node_names[node]}, which a valve, tank or reservoir already fixes. Put a pipe between them."
            )
        held[node] = valve
