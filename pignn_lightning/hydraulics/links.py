"""What each kind of element means: its law, the bounds on its flow, and a flow to start from."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from pignn_lightning.hydraulics import constants as c
from pignn_lightning.hydraulics.conditions import Conditions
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
from pignn_lightning.network.elements import ACTIVE, Curve
from pignn_lightning.network.network import Network
from pignn_lightning.network.units import FOOT, HORSEPOWER

_START_SPEED = FOOT  # m/s in a pipe or valve
_START_GAIN = 50.0  # m, for a constant-power pump
_START_PRESSURE = 30.0  # m, for an emitter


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
    """One foot per cfs, in s/m²."""
    return FOOT / network.units.cfs


def minor_coefficient(network: Network) -> float:
    return c.MINOR_LOSS * FOOT**5 / network.units.cfs**2


def reynolds_coefficient(network: Network) -> float:
    """Re · diameter / flow."""
    return 4 * FOOT**3 / (math.pi * network.viscosity * network.units.cfs)


def start_flows(diameters: Tensor) -> Tensor:
    return _START_SPEED * math.pi / 4 * diameters.detach() ** 2


def link_groups(network: Network, conditions: Conditions) -> list[Group]:
    """Cover every link of the network's graph, outlets included."""
    makers = (_pipes, _pumps, _valves, _outlets)
    return [group for maker in makers for group in maker(network, conditions)]


def _columns(values: Tensor, columns: Sequence[int]) -> Tensor:
    """From samples first to samples last."""
    return (values if len(columns) == values.shape[1] else values[:, columns]).T.contiguous()


def _constant(like: Tensor, values: object) -> Tensor:
    return like.new_tensor(values)[:, None]


def _pipes(network: Network, conditions: Conditions) -> Iterator[Group]:
    links = np.flatnonzero(network.is_pipe).tolist()
    if not links:
        return
    formula = c.FORMULAS[network.headloss]
    diameters, roughness = _columns(conditions.diameters, links), _columns(conditions.roughness, links)
    resistance = (  # eq. 5
        _constant(diameters, network.lengths[links] * formula.si_coefficient(network.units.cfs))
        * power(roughness, formula.roughness_power)
        * power(diameters, formula.diameter_power)
    )
    minor = None
    if network.minor_losses[links].any():
        minor = _constant(diameters, network.minor_losses[links] * minor_coefficient(network)) / diameters**4
    common = (resistance, formula.exponent, c.LEAST_SLOPE * slope_unit(network), minor)
    law = Conduit(*common)
    if network.headloss == "D-W":
        reynolds = reynolds_coefficient(network) / diameters
        law = DarcyPipe(*common, reynolds=reynolds, relative_roughness=roughness / diameters)
    lower = _constant(diameters, np.where(np.isin(links, network.check_valves), 0.0, -np.inf))
    yield Group(links, law, start_flows(diameters), lower)


def _fitted(curve: Curve) -> tuple[float, float, float, float] | None:
    """(shutoff head, r, n, design flow) of head = shutoff − r qⁿ, if EPANET fits one to this curve."""
    if len(curve) == 1:
        ((flow, head),) = curve
        curve = ((0.0, 1.33334 * head), (flow, head), (2 * flow, 0.0))
    if len(curve) != 3 or curve[0][0] != 0:
        return None
    (_, shutoff), (flow, head), (last_flow, last_head) = curve
    exponent = math.log((shutoff - last_head) / (shutoff - head)) / math.log(last_flow / flow)
    return shutoff, (shutoff - head) / flow**exponent, exponent, flow


def _polyline(like: Tensor, curves: list[Curve], least: float, speed: Tensor | None = None) -> Polyline:
    sign = 1 if speed is None else -1  # a pump's curve gives a gain
    segments = max(map(len, curves)) - 1
    knots = np.full((len(curves), segments), np.inf)
    intercepts, slopes = np.zeros_like(knots), np.ones_like(knots)
    for row, curve in enumerate(curves):
        knots[row, : len(curve) - 2] = [flow for flow, _ in curve[1:-1]]
        for column, ((flow, head), (next_flow, next_head)) in enumerate(pairwise(curve)):
            slope = sign * (next_head - head) / (next_flow - flow)
            intercepts[row, column], slopes[row, column] = sign * head - slope * flow, max(slope, least)
    return Polyline(like.new_tensor(knots), like.new_tensor(intercepts), like.new_tensor(slopes), speed)


def _pumps(network: Network, conditions: Conditions) -> Iterator[Group]:
    pumps, unit = network.pumps, slope_unit(network)
    fits = {i: fit for i, pump in enumerate(pumps) if (fit := _fitted(pump.curve))}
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
        speed, curves = speeds(tabled), [pumps[i].curve for i in tabled]
        start = _constant(speed, [(curve[0][0] + curve[-1][0]) / 2 for curve in curves]) * speed.detach()
        shutoff = -_constant(speed, [curve[0][1] for curve in curves]) * speed.detach() ** 2
        polyline = _polyline(speed, curves, c.LEAST_SLOPE * unit, speed)
        yield Group([pumps[i].link for i in tabled], polyline, start, 0.0, shutoff=shutoff)
    if powered:
        speed = speeds(powered)
        per_watt = c.PUMP_HEAD_PER_HORSEPOWER * FOOT * network.units.cfs / HORSEPOWER
        output = _constant(speed, [pumps[i].power * per_watt for i in powered]) * speed**3
        least = (output.detach() / (c.CLOSED_SLOPE * unit)).sqrt()
        yield Group([pumps[i].link for i in powered], ConstantPower(output, least), output.detach() / _START_GAIN)


def _valves(network: Network, conditions: Conditions) -> Iterator[Group]:
    valves, floor = network.valves, c.OPEN_VALVE_SLOPE * slope_unit(network)
    if general := [valve for valve in valves if valve.kind == "GPV"]:
        links = [valve.link for valve in general]
        diameters = _columns(conditions.diameters, links)
        yield Group(links, _polyline(diameters, [valve.curve for valve in general], floor), start_flows(diameters))
    chosen = [i for i, valve in enumerate(valves) if valve.kind != "GPV"]
    if not chosen:
        return
    links = [valves[i].link for i in chosen]
    diameters, settings = _columns(conditions.diameters, links), _columns(conditions.valve_settings, chosen)
    active = _columns(conditions.statuses, links) == ACTIVE

    def setting_of(kind: str, otherwise: Tensor | float) -> Tensor:
        is_kind = _constant(settings, [valves[i].kind == kind for i in chosen]).bool()
        return torch.where(active & is_kind, settings, otherwise)

    coefficients = setting_of("TCV", _constant(settings, network.minor_losses[links]))
    resistance = coefficients * minor_coefficient(network) / diameters**4
    law = Breaker(resistance, 2.0, floor, setting=setting_of("PBV", 0.0))
    yield Group(links, law, start_flows(diameters), upper=setting_of("FCV", math.inf))


def _outlets(network: Network, conditions: Conditions) -> Iterator[Group]:
    first, floor = len(network.link_names), c.LEAST_SLOPE * slope_unit(network)
    if network.emitters:
        coefficients = _constant(conditions.demands, list(network.emitters.values()))
        exponent = 1 / network.emitter_exponent
        yield Group(
            range(first, first + len(coefficients)),
            Conduit(coefficients**-exponent, exponent, floor),
            coefficients * _START_PRESSURE**network.emitter_exponent,
            -math.inf if network.emitter_backflow else 0.0,
        )
    if network.pressure_driven:
        first, law = first + len(network.emitters), network.pressure_demand
        wanted = conditions.demands.T.clamp(min=0)
        full = torch.where(wanted > 0, wanted, c.FLOW_FLOOR)  # without demand, the outlet is shut
        conduit = Conduit((law.required - law.minimum) * full ** (-1 / law.exponent), 1 / law.exponent, floor)
        yield Group(range(first, first + len(wanted)), conduit, 0.75 * full.detach(), 0.0, wanted)
