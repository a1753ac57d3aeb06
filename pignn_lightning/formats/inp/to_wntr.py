"""Building a WNTR model from a Network."""

import math
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import wntr
from wntr.epanet.util import FlowUnits, HydParam, from_si

from pignn_lightning.errors import InputError, listing
from pignn_lightning.formats.inp.wntr_controls import ORIFICE, add_controls
from pignn_lightning.network.elements import STATUS_NAMES, Pump
from pignn_lightning.network.network import Network
from pignn_lightning.network.pump_speeds import speeds_when_opened
from pignn_lightning.network.units import KILOWATT_HOUR, WATER_VISCOSITY, Units

_LEAST_PRESSURE_RANGE = 0.11  # EPANET demands 0.1, also between a rounded limit and an exact one.
_DISCHARGE = 0.75  # This is WNTR's default for a leak.


def write_model(model: Any, path: Path) -> None:
    """Write a WNTR model as an input file, in its own units."""
    options = model.options.hydraulic
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # WNTR advises on options that the caller did not choose.
        wntr.network.write_inpfile(model, str(path), units=options.inpfile_units)
    if options.demand_model in ("PDA", "PDD"):  # WNTR rounds these two to hundredths; the last mention counts.
        units = FlowUnits[options.inpfile_units.upper()]
        limits = {"MINIMUM": options.minimum_pressure, "REQUIRED": options.required_pressure}
        exact = {name: from_si(units, value, HydParam.Pressure) for name, value in limits.items()}
        if exact["REQUIRED"] - exact["MINIMUM"] > _LEAST_PRESSURE_RANGE:
            lines = "".join(f"{name} PRESSURE {value:.15g}\n" for name, value in exact.items())
            before, end, _ = path.read_bytes().rpartition(b"[END]")
            path.write_bytes(before + f"[OPTIONS]\n{lines}".encode() + end)


def file_units(network: Network) -> Units:
    """Return the units in which WNTR writes this network rightly.

    It has no m³/s, whose factor EPANET rounds as it does that of L/s, and it converts an emitter to psi as if the
    exponent were 0.5.
    """
    miswritten = network.units.customary and network.emitters and network.emitter_exponent != 0.5
    return replace(network.units, flow_name="LPS") if miswritten or network.units.flow_name == "CMS" else network.units


def to_wntr(network: Network) -> Any:
    """Build the model element by element, in its state before the controls of time zero."""
    network = network.after(network.operation.undo)
    leaking = [leak.node for leak in network.leaks]
    if network.emitters and not network.emitter_backflow:
        raise InputError(f"{network.name} forbids backflow through emitters, which WNTR cannot express.")
    if positional := [network.link_names[valve.link] for valve in network.valves if valve.kind == "PCV"]:
        raise InputError(f"{network.name} has the PCV {listing(positional)}, which WNTR cannot express.")
    if len(set(leaking)) < len(leaking) or any(leak.exponent != 0.5 for leak in network.leaks):
        raise InputError(f"{network.name} has leaks that widen with pressure or recur, which WNTR cannot express.")
    spaced = [name for name in network.node_names + network.link_names if " " in name]
    if spaced:
        raise InputError(f"WNTR does not allow spaces in IDs: {listing(spaced)}.")
    model = wntr.network.WaterNetworkModel()
    _set_options(model.options, network)
    for name, factors in network.patterns.items():
        model.add_pattern(name, list(factors))
    _add_nodes(model, network)
    _add_links(model, network)
    add_controls(model, network)
    return model


def _set_options(options: Any, network: Network) -> None:
    hydraulic = options.hydraulic
    law = network.pressure_demand
    hydraulic.inpfile_units = file_units(network).flow_name
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # WNTR warns that roughness is not converted.
        hydraulic.headloss = network.headloss
    hydraulic.viscosity = network.viscosity / WATER_VISCOSITY
    hydraulic.demand_multiplier = network.demand_multiplier
    hydraulic.emitter_exponent = network.emitter_exponent
    if network.pressure_driven:
        hydraulic.demand_model = "PDA"
    hydraulic.minimum_pressure = law.minimum
    hydraulic.required_pressure = law.required
    hydraulic.pressure_exponent = law.exponent
    # Every demand names its own pattern, so the default must be one that does not exist.
    hydraulic.pattern = "none" if "1" in network.patterns else None
    time = options.time
    times = network.times
    energy = options.energy
    tariff = network.operation.tariff
    time.duration = times.duration
    time.hydraulic_timestep = times.step
    time.rule_timestep = times.rule_step
    time.pattern_timestep = times.pattern_step
    time.pattern_start = times.pattern_start
    time.report_timestep = times.report_step
    time.report_start = times.report_start
    time.start_clocktime = times.clock_start
    energy.global_efficiency = 100 * tariff.efficiency
    energy.global_price = tariff.price / KILOWATT_HOUR
    energy.global_pattern = tariff.pattern
    energy.demand_charge = tariff.demand_charge
    # WNTR writes every pressure as if the gravity were 1, so EPANET would misread any that the model has.
    if not (network.valves or network.emitters or network.pressure_driven or network.operation.links):
        hydraulic.specific_gravity = tariff.specific_gravity


def _add_nodes(model: Any, network: Network) -> None:
    names = network.node_names
    elevations = network.elevations.tolist()
    places = [tuple(place) for place in np.nan_to_num(network.coordinates).tolist()]
    for node, name in enumerate(network.junction_names):
        model.add_junction(name, elevation=elevations[node], coordinates=places[node])
    for junction in {demand.junction for demand in network.categories}:
        model.get_node(names[junction]).demand_timeseries_list.clear()
    for demand in network.categories:
        model.get_node(names[demand.junction]).add_demand(demand.base, demand.pattern)
    for node, coefficient in network.emitters.items():
        model.get_node(names[node]).emitter_coefficient = coefficient
    for node, law in network.own_pressure_demand.items():
        own = model.get_node(names[node])
        own.minimum_pressure = law.minimum
        own.required_pressure = law.required
        own.pressure_exponent = law.exponent
    for source in network.reservoirs:
        model.add_reservoir(names[source.node], source.head, source.pattern, places[source.node])
    for tank in network.tanks:
        model.add_tank(
            names[tank.node],
            elevation=elevations[tank.node],
            init_level=min(max(tank.level, tank.minimum), tank.maximum),
            min_level=tank.minimum,
            max_level=tank.maximum,
            diameter=tank.diameter,
            overflow=tank.overflows,
            coordinates=places[tank.node],
        )
        if tank.volumes:
            model.add_curve(f"volume{tank.node}", "VOLUME", list(tank.volumes))
            model.get_node(names[tank.node]).vol_curve_name = f"volume{tank.node}"
    for leak in network.leaks:
        area = leak.coefficient / (ORIFICE * _DISCHARGE)
        end = leak.end if leak.end < math.inf else None
        model.get_node(names[leak.node]).add_leak(model, area, _DISCHARGE, leak.start, end)


def _add_links(model: Any, network: Network) -> None:
    pumps = {pump.link: pump for pump in network.pumps}
    valves = {valve.link: valve for valve in network.valves}
    check_valves = set(network.check_valves)
    for link, name in enumerate(network.link_names):
        ends = network.node_names[network.starts[link]], network.node_names[network.ends[link]]
        status = STATUS_NAMES[network.statuses[link]].title()
        curve = f"curve{link}"
        diameter = float(network.diameters[link])
        minor_loss = float(network.minor_losses[link])
        if pump := pumps.get(link):
            if pump.curve:
                model.add_curve(curve, "HEAD", list(pump.curve))
            kind, parameter = ("HEAD", curve) if pump.curve else ("POWER", pump.power)
            speed = float(speeds_when_opened(pump.speed))
            model.add_pump(name, *ends, kind, parameter, speed, pump.pattern, status)
            _set_costs(model, model.get_link(name), pump)
        elif valve := valves.get(link):
            if valve.curve:
                model.add_curve(curve, "HEADLOSS", list(valve.curve))
            setting = curve if valve.curve else valve.setting
            model.add_valve(name, *ends, diameter, valve.kind, minor_loss, setting, status)
        else:
            length = float(network.lengths[link])
            roughness = float(network.roughness[link])
            model.add_pipe(name, *ends, length, diameter, roughness, minor_loss, status, link in check_valves)


def _set_costs(model: Any, element: Any, pump: Pump) -> None:
    element.energy_price = pump.price / KILOWATT_HOUR or None
    element.energy_pattern = pump.price_pattern
    if pump.efficiency:
        model.add_curve(f"efficiency{pump.link}", "EFFICIENCY", [(x, 100 * share) for x, share in pump.efficiency])
        element.efficiency_curve_name = f"efficiency{pump.link}"
