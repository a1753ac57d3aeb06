"""The laws of pumps and valves on lanes. The twins are in `hydraulics.links` and `hydraulics.laws`.

`derive_law` turns a device's inputs into the rows of `Work.devices`, `device_law` gives its head loss from those, and
`device_trends` says how that loss moves with its inputs.
"""

import numpy as np

from pignn_lightning.hydraulics import constants as c
from pignn_lightning.hydraulics.kernels import layout as at
from pignn_lightning.hydraulics.kernels.compiler import inlined, subroutine
from pignn_lightning.hydraulics.kernels.functions import power
from pignn_lightning.hydraulics.kernels.lanes import (
    Array,
    Lanes,
    absolute,
    bits,
    double,
    larger,
    load,
    mask_of,
    root,
    smaller,
    store,
    where,
)
from pignn_lightning.hydraulics.kernels.laws import power_law
from pignn_lightning.hydraulics.kernels.layout import PackedNetwork, Work
from pignn_lightning.network.elements import ACTIVE, CLOSED


@inlined
def _piece(curves: Array, number: int, position: Lanes) -> tuple[Lanes, Lanes]:
    """Return the intercept and slope of a device's curve."""
    intercept = double(curves[number, 0].intercept)
    slope = double(curves[number, 0].slope)
    for index in range(1, curves.shape[1]):
        begins = curves[number, index - 1].end
        piece = curves[number, index]
        if begins == np.inf:
            break
        beyond = position > begins
        intercept = where(beyond, piece.intercept, intercept)
        slope = where(beyond, piece.slope, slope)
    return intercept, slope


@inlined
def _running_speed(device: Array) -> Lanes:
    speed = load(device, at.SETTING, 0)
    return where(speed > 0.0, speed, 1.0)  # a stopped pump is shut; its law goes unused


@inlined
def _resistance_unit(layout: PackedNetwork, work: Work, number: int) -> Lanes:
    """Return a valve's resistance for a loss coefficient of 1."""
    diameter = load(work.diameters, layout.devices.links[number], 0)
    square = diameter * diameter
    return layout.devices.constants[number].resistance_unit / (square * square)


@inlined
def _shut_resistance(layout: PackedNetwork) -> float:
    """Return the highest resistance that a PCV can have."""
    return c.CLOSED_SLOPE * layout.slope_unit * layout.slope_unit / c.FOOT


@inlined
def _opening(layout: PackedNetwork, number: int, setting: Lanes) -> tuple[Lanes, Lanes]:
    """Return the share of its flow coefficient that a PCV has, and the slope of that against its setting."""
    intercept, slope = _piece(layout.devices.curves, number, setting)
    wanted = intercept + slope * setting
    share = smaller(larger(wanted, c.LEAST_OPENING), 1.0)
    return share, where(share == wanted, slope, 0.0)


@inlined
def _set_parameters(layout: PackedNetwork, work: Work, number: int) -> None:
    device = work.devices[number]
    kind = layout.devices.kinds[number]
    constants = layout.devices.constants[number]
    active = load(device, at.STATUS, 0) == ACTIVE
    setting = load(device, at.SETTING, 0)
    resistance = head = restart = regulating = double(0.0)
    lower = double(-np.inf)
    upper = double(np.inf)
    stall = double(-np.inf)
    if kind <= at.POWERED:
        speed = _running_speed(device)
        head = constants.head * speed * speed
        restart = constants.design_flow * speed
        if kind == at.POWERED:
            head = head * speed
            restart = head * (1 / c.START_GAIN)
            stall = root(head / (c.CLOSED_SLOPE * layout.slope_unit))
        else:
            resistance = constants.resistance * power(speed, 2.0 - constants.exponent)
            lower = double(0.0)
    elif kind == at.CHECK_VALVE:
        lower = double(0.0)
    elif kind != at.TANK_PIPE:
        unit = _resistance_unit(layout, work, number)
        resistance = unit * constants.loss_coefficient
        if kind == at.TCV:
            resistance = where(active, unit * setting, resistance)
        elif kind == at.PCV:
            share = _opening(layout, number, setting)[0]
            most = _shut_resistance(layout)
            throttled = where(setting > 0.0, smaller(resistance / (share * share), most), most)
            resistance = where(active & (setting < 100.0), throttled, resistance)
        elif kind == at.PBV:
            head = where(active, setting, 0.0)
        elif kind == at.FCV:
            upper = where(active, setting, np.inf)
        elif at.PRV <= kind <= at.PSV:
            head = setting + constants.elevation - load(work.summary, at.DATUM, 0)
            regulating = where(active, double(1.0), 0.0)
    store(device, at.RESISTANCE, 0, resistance)
    store(device, at.HEAD, 0, head)
    store(device, at.LOWER, 0, lower)
    store(device, at.UPPER, 0, upper)
    store(device, at.RESTART, 0, restart)
    store(device, at.STALL, 0, stall)
    store(device, at.REGULATING, 0, regulating)


@subroutine
def device_law(layout: PackedNetwork, number: int, device: Array, flow: Lanes) -> tuple[Lanes, Lanes]:
    """Return the head loss of a pump or valve, and its slope."""
    kind = layout.devices.kinds[number]
    head = load(device, at.HEAD, 0)
    if kind == at.POWERED:
        running = larger(flow, load(device, at.STALL, 0))
        slope = head / (running * running)
        return slope * (flow - running) - head / running, slope
    if kind == at.TABLED:
        speed = _running_speed(device)
        intercept, slope = _piece(layout.devices.curves, number, flow / speed)
        return (intercept * speed + slope * flow) * speed, slope * speed
    if kind == at.GPV:
        intercept, slope = _piece(layout.devices.curves, number, absolute(flow))
        side = 1.0 + (flow + c.JUMP_WIDTH) * (2 / c.JUMP_WIDTH)
        loss = intercept * smaller(larger(side, -1.0), 1.0) + slope * flow
        return loss, where(absolute(side) < 1.0, slope + larger(intercept, 0.0) * (2 / c.JUMP_WIDTH), slope)
    is_pump = kind == at.FITTED
    floor = (c.LEAST_SLOPE if is_pump else c.OPEN_VALVE_SLOPE) * layout.slope_unit
    exponent = layout.devices.constants[number].exponent if is_pump else 2.0
    loss, slope = power_law(load(device, at.RESISTANCE, 0), exponent, flow, floor)
    if is_pump:
        return loss - head, slope
    if kind == at.PBV:
        forced = absolute(loss) < head
        return where(forced, head + floor * flow, loss), where(forced, floor, slope)
    return loss, slope


@inlined
def device_trends(layout: PackedNetwork, work: Work, number: int, flow: Lanes) -> tuple[Lanes, Lanes]:
    """Return how the head loss of a free pump or valve rises, at this flow, with its setting and with its diameter."""
    device = work.devices[number]
    kind = layout.devices.kinds[number]
    nothing = double(0.0)
    loss, slope = device_law(layout, number, device, flow)
    if kind <= at.POWERED:  # by the affinity laws, the loss is speed² times a function of flow / speed
        return (2.0 * loss - slope * flow) / _running_speed(device), nothing
    if kind == at.GPV:
        return nothing, nothing
    active = load(device, at.STATUS, 0) == ACTIVE
    setting = load(device, at.SETTING, 0)
    resistance = load(device, at.RESISTANCE, 0)
    quadratic = slope > c.OPEN_VALVE_SLOPE * layout.slope_unit
    by_resistance = where(quadratic, flow * absolute(flow), 0.0)
    by_setting = nothing
    if kind == at.TCV:
        by_setting = by_resistance * _resistance_unit(layout, work, number)
    elif kind == at.PCV:
        share, share_slope = _opening(layout, number, setting)
        by_resistance = where(resistance == _shut_resistance(layout), 0.0, by_resistance)
        by_setting = where(setting < 100.0, by_resistance * resistance * -2.0 * share_slope / share, 0.0)
    elif kind == at.PBV:
        by_setting = where(quadratic | (setting == 0.0), nothing, 1.0)
    diameter = load(work.diameters, layout.devices.links[number], 0)
    return where(active, by_setting, 0.0), by_resistance * resistance * -4.0 / diameter


@inlined
def _set_bound(layout: PackedNetwork, work: Work, number: int, row: int, drop_row: int, barred: int) -> None:
    """Put one bound at zero in the lanes `barred`, and find the head drop at which the law reaches it."""
    device = work.devices[number]
    kind = layout.devices.kinds[number]
    bound = where(mask_of(barred), 0.0, load(device, row, 0))
    finite = absolute(bound) < np.inf
    drop = double(0.0)
    if kind == at.TABLED:
        drop = 0.0 - load(device, at.HEAD, 0)
    elif kind < at.CHECK_VALVE and bits(finite):
        drop, _ = device_law(layout, number, device, where(finite, bound, 0.0))
    store(device, row, 0, bound)
    store(device, drop_row, 0, where(finite, drop, bound))


@inlined
def _tank_state(layout: PackedNetwork, work: Work, number: int, side: int) -> tuple[int, int]:
    """Return the lanes in which a tank at this end of a device is empty, and those in which it is full."""
    tank = layout.devices.tanks[number, side]
    if tank < 0:
        return 0, 0
    level = load(work.levels, tank, 0)
    limits = layout.devices.level_limits
    return bits(level <= limits[tank, at.EMPTY]), bits(level >= limits[tank, at.FULL])


@inlined
def derive_law(layout: PackedNetwork, work: Work, number: int) -> None:
    """Set a device's parameters and bounds, with what its status and full or empty tanks forbid."""
    device = work.devices[number]
    _set_parameters(layout, work, number)
    start_empty, start_full = _tank_state(layout, work, number, at.AT_START)
    end_empty, end_full = _tank_state(layout, work, number, at.AT_END)
    closed = bits(load(device, at.STATUS, 0) == CLOSED)
    no_forward = start_empty | end_full
    no_reverse = start_full | end_empty
    if layout.devices.kinds[number] <= at.POWERED:
        closed = closed | no_forward | bits(load(device, at.SETTING, 0) == 0.0)
        no_reverse = 0
    _set_bound(layout, work, number, at.LOWER, at.LOWER_DROP, closed | no_reverse)
    _set_bound(layout, work, number, at.UPPER, at.UPPER_DROP, closed | no_forward)
