"""How far a block is from a solution: each link's loss in its present mode, and the residual."""

from typing import NamedTuple

import numpy as np

from pignn_lightning.hydraulics import constants as c
from pignn_lightning.hydraulics.constants import FREE, PINNING
from pignn_lightning.hydraulics.kernels import layout as at
from pignn_lightning.hydraulics.kernels.compiler import inlined
from pignn_lightning.hydraulics.kernels.devices import device_law
from pignn_lightning.hydraulics.kernels.lanes import (
    Lanes,
    absolute,
    add_to,
    double,
    larger,
    load,
    mask_of,
    store,
    where,
)
from pignn_lightning.hydraulics.kernels.laws import power_law
from pignn_lightning.hydraulics.kernels.layout import PackedNetwork, Work
from pignn_lightning.hydraulics.kernels.reach import drop_of, held_flow, is_held, real_links


class Sums(NamedTuple):
    """The parts of the residual that come from the links."""

    misfit: Lanes  # the flow that the links' head errors stand for
    total: Lanes  # the links' total flow
    worst: Lanes  # the largest head error


@inlined
def no_links() -> Sums:
    return Sums(double(0.0), double(c.FLOW_FLOOR), double(0.0))


@inlined
def device_loss(layout: PackedNetwork, work: Work, number: int, flow: Lanes) -> tuple[Lanes, Lanes]:
    """Return the head loss of a pump or valve in its present mode, and the slope of that loss.

    A held link is a very stiff linear one, and a pinning valve may lose any head.
    """
    link = layout.devices.links[number]
    stiff = c.CLOSED_SLOPE * layout.slope_unit
    mode = load(work.modes, link, 0)
    loss, slope = device_law(layout, number, work.devices[number], flow)
    loss = where(is_held(mode), stiff * (flow - held_flow(layout, work, link)), loss)
    slope = where(mode == FREE, slope, where(mode == PINNING, c.PINNING_SLOPE, double(stiff)))
    return where(mode == PINNING, drop_of(layout, work, link), loss), slope


@inlined
def outlet_loss(layout: PackedNetwork, work: Work, outlet: int, flow: Lanes) -> tuple[Lanes, Lanes]:
    link = real_links(layout) + outlet
    stiff = c.HELD_OUTLET_SLOPE * layout.slope_unit
    free = load(work.modes, link, 0) == FREE
    exponent = 1 / layout.outlets[outlet].exponent
    floor = c.LEAST_SLOPE * layout.slope_unit
    loss, slope = power_law(load(work.resistance, link, 0), exponent, flow, floor)
    return where(free, loss, stiff * (flow - held_flow(layout, work, link))), where(free, slope, stiff)


@inlined
def with_error(sums: Sums, start: Lanes, end: Lanes, flow: Lanes, error: Lanes, slope: Lanes, per_slope: Lanes) -> Sums:
    """Count a link in the residual."""
    size = absolute(flow)
    excess = larger(absolute(error) - c.ROUNDING * (absolute(start) + absolute(end) + slope * size), 0.0)
    return Sums(sums.misfit + excess * per_slope, sums.total + size, larger(excess, sums.worst))


@inlined
def block_residual(layout: PackedNetwork, work: Work, sums: Sums) -> Lanes:
    plan = layout.plan
    misfit = sums.misfit
    span = double(0.0)
    for node in range(work.heads.shape[0]):
        store(work.balance, node, 0, load(work.demands, node, 0))
        span = larger(absolute(load(work.heads, node, 0)), span)
    for link in range(len(plan.slots)):
        flow = load(work.flows, link, 0)
        add_to(work.balance, plan.starts[link], 0, flow)
        add_to(work.balance, plan.ends[link], 0, 0.0 - flow)
    for node in range(len(plan.order)):
        misfit += absolute(load(work.balance, node, 0))
    return larger(misfit / sums.total, sums.worst / (span + 1.0))


@inlined
def record_residual(work: Work, lanes: int, residual: Lanes) -> None:
    store(work.summary, at.RESIDUAL, 0, where(mask_of(lanes), residual, load(work.summary, at.RESIDUAL, 0)))


@inlined
def residual_of(work: Work, lane: int) -> float:
    residual = work.summary[at.RESIDUAL, lane]
    return np.inf if np.isnan(residual) else residual
