"""What each kind of element means: its law, the bounds on its flow, and a flow to start from."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from pignn_lightning.hydraulics import constants as c
from pignn_lightning.hydraulics import curves
from pignn_lightning.hydraulics.conditions import Conditions
from pignn_lightning.hydraulics.graph import graph_of
from pignn_lightning.hydraulics.laws import (
    Breaker,
    Conduit,
    ConstantPower,
    DarcyPipe,
    Law,
    Polyline,
    PowerLaw,
    power,
)
from pignn_lightning.hydraulics.settings import START
from pignn_lightning.network.elements import ACTIVE, Curve
from pignn_lightning.network.network import Network
from pignn_lightning.network.units import FOOT


@dataclass(frozen=True)
class Group:
    """Links that share a form of law. Tensors are [links, samples] or [links, 1]."""

    links: Sequence[int]
    law: Law
    start: Tensor
    lower: Tensor | float = -math.inf
    upper: Tensor | float = math.inf
    shutoff: Tensor | None = None  # the head drop below which it closes, if that is not φ(lower)


def slope_unit(network: Network) -> float:
    """Return one foot per cfs, in s/m²."""
    return FOOT / network.units.cfs


def minor_coefficient(network: Network) -> float:
    return c.MINOR_LOSS * FOOT**5 / network.units.cfs**2


def reynolds_coefficient(network: Network) -> float:
    """Return Re · diameter / flow."""
    return 4 * FOOT**3 / (math.pi * network.viscosity * network.units.cfs)


def start_flows(diameters: Tensor) -> Tensor:
    return c.START_FLOW * diameters.detach() ** 2


def link_groups(network: Network, conditions: Conditions) -> list[Group]:
    """Cover every link of the network's graph, outlets included."""
    makers = (_pipes, _pumps, _valves, _outlets)
    return [group for maker in makers for group in maker(network, conditions)]


def _columns(values: Tensor, columns: Sequence[int]) -> Tensor:
    """Return some columns of an input, with samples on the last axis."""
    return (values if len(columns) == values.shape[1] else values[:, columns]).T.contiguous()


def _constant(like: Tensor, values: object) -> Tensor:
    return like.new_tensor(values)[:, None]


def _pipes(network: Network, conditions: Conditions) -> Iterator[Group]:
    links = np.flatnonzero(network.is_pipe).tolist()
    if not links:
        return
    formula = c.FORMULAS[network.headloss]
    diameters = _columns(conditions.diameters, links)
    roughness = _columns(conditions.roughness, links)
    resistance = (  # eq. 5
        _constant(diameters, network.lengths[links] * formula.si_coefficient(network.units.cfs))
        * power(roughness, formula.roughness_power)
        * power(diameters, formula.diameter_power)
    )
    minor = None
    if network.minor_losses[links].any():
        minor = _constant(diameters, network.minor_losses[links] * minor_coefficient(network)) / diameters**4
    law = Conduit(resistance, formula.exponent, c.LEAST_SLOPE * slope_unit(network), minor)
    if network.headloss == "D-W":
        reynolds = reynolds_coefficient(network) / diameters
        laminar = 64 * resistance / reynolds
        law = DarcyPipe(resistance, 2.0, laminar, minor, reynolds=reynolds, relative_roughness=roughness / diameters)
    lower = _constant(diameters, np.where(np.isin(links, network.check_valves), 0.0, -np.inf))
    yield Group(links, law, start_flows(diameters), lower)


def _polyline(like: Tensor, points: list[Curve], least: float, speed: Tensor | None = None) -> Polyline:
    sign = 1 if speed is None else -1  # a pump's curve gives a gain
    knots, intercepts, slopes = like.new_tensor(curves.padded([curves.segments(each, sign, least) for each in points]))
    return Polyline(knots, intercepts, slopes, speed)


def _pumps(network: Network, conditions: Conditions) -> Iterator[Group]:
    pumps = network.pumps
    unit = slope_unit(network)
    all_fits = [curves.fitted(pump.curve) for pump in pumps]
    fits = {i: fit for i, fit in enumerate(all_fits) if fit}
    tabled = [i for i, pump in enumerate(pumps) if pump.curve and i not in fits]
    powered = [i for i, pump in enumerate(pumps) if not pump.curve]

    def speeds(chosen: list[int]) -> Tensor:
        given = _columns(conditions.pump_speeds, chosen)
        return torch.where(given > 0, given, 1.0)  # a stopped pump is closed; its law goes unused

    if fits:
        speed = speeds(list(fits))
        shutoff, resistance, exponent, design = (_constant(speed, x) for x in zip(*fits.values(), strict=True))
        law = PowerLaw(resistance * speed ** (2 - exponent), exponent, c.LEAST_SLOPE * unit, gain=shutoff * speed**2)
        yield Group([pumps[i].link for i in fits], law, design * speed.detach(), 0.0)
    if tabled:
        speed = speeds(tabled)
        points = [pumps[i].curve for i in tabled]
        start = _constant(speed, [curves.middle_flow(curve) for curve in points]) * speed.detach()
        shutoff = -_constant(speed, [curve[0][1] for curve in points]) * speed.detach() ** 2
        polyline = _polyline(speed, points, c.LEAST_SLOPE * unit, speed)
        yield Group([pumps[i].link for i in tabled], polyline, start, 0.0, shutoff=shutoff)
    if powered:
        speed = speeds(powered)
        per_watt = curves.lift_per_watt(network)
        output = _constant(speed, [pumps[i].power * per_watt for i in powered]) * speed**3
        least = (output.detach() / (c.CLOSED_SLOPE * unit)).sqrt()
        yield Group([pumps[i].link for i in powered], ConstantPower(output, least), output.detach() / c.START_GAIN)


def _valves(network: Network, conditions: Conditions) -> Iterator[Group]:
    valves = network.valves
    floor = c.OPEN_VALVE_SLOPE * slope_unit(network)
    general = [valve for valve in valves if valve.kind == "GPV"]
    if general:
        links = [valve.link for valve in general]
        diameters = _columns(conditions.diameters, links)
        yield Group(links, _polyline(diameters, [valve.curve for valve in general], floor), start_flows(diameters))
    chosen = [i for i, valve in enumerate(valves) if valve.kind != "GPV"]
    if not chosen:
        return
    links = [valves[i].link for i in chosen]
    diameters = _columns(conditions.diameters, links)
    settings = _columns(conditions.valve_settings, chosen)
    active = _columns(conditions.statuses, links) == ACTIVE

    def setting_of(kind: str, otherwise: Tensor | float) -> Tensor:
        is_kind = _constant(settings, [valves[i].kind == kind for i in chosen]).bool()
        return torch.where(active & is_kind, settings, otherwise)

    coefficients = setting_of("TCV", _constant(settings, network.minor_losses[links]))
    resistance = coefficients * minor_coefficient(network) / diameters**4
    if any(valves[i].kind == "PCV" for i in chosen):
        opening = setting_of("PCV", 100.0)
        whole = ((0.0, 1.0), (100.0, 1.0))
        shares = _polyline(settings, [valves[i].curve or whole for i in chosen], -math.inf)
        intercepts, slopes = shares.pieces(opening)
        share = (intercepts + slopes * opening).clamp(c.LEAST_OPENING, 1)
        most = c.CLOSED_SLOPE * slope_unit(network) ** 2 / FOOT
        throttled = torch.where(opening > 0, (resistance / share**2).clamp(max=most), most)
        resistance = torch.where(opening < 100, throttled, resistance)
    law = Breaker(resistance, 2.0, floor, setting=setting_of("PBV", 0.0))
    yield Group(links, law, start_flows(diameters), upper=setting_of("FCV", math.inf))


def _outlets(network: Network, conditions: Conditions) -> Iterator[Group]:
    outlets = graph_of(network).outlets
    like = conditions.demands
    first = len(network.link_names)
    floor = c.LEAST_SLOPE * slope_unit(network)

    def exponents(part: slice) -> Tensor | float:
        values = outlets.exponents[part]
        return float(values[0]) if (values == values[0]).all() else _constant(like, values)

    if outlets.orifices:
        part = slice(outlets.orifices)
        coefficients = _constant(like, outlets.sizes[part])
        exponent = exponents(part)
        yield Group(
            range(first, first + outlets.orifices),
            Conduit(coefficients ** (-1 / exponent), 1 / exponent, floor),
            coefficients * c.START_PRESSURE**exponent,
            _constant(like, np.where(outlets.backflow[part], -np.inf, 0.0)),
            _constant(like, np.where(outlets.open_at(0)[part], np.inf, 0.0)),
        )
    if network.pressure_driven:
        part = slice(outlets.orifices, None)
        wanted = conditions.demands.T.clamp(min=0)
        full = torch.where(wanted > 0, wanted, c.FLOW_FLOOR)  # An outlet with no demand is shut, so any value serves.
        exponent = exponents(part)
        conduit = Conduit(_constant(like, outlets.sizes[part]) * full ** (-1 / exponent), 1 / exponent, floor)
        start = START.demand_share * full.detach()
        yield Group(range(first + outlets.orifices, first + len(outlets)), conduit, start, 0.0, wanted)
