"""Storage: how tanks fill and drain, in one lane."""

import math

from pignn_lightning.hydraulics.constants import FREE, ZERO_TANK_FLOW
from pignn_lightning.hydraulics.kernels import layout as at
from pignn_lightning.hydraulics.kernels.compiler import inlined, subroutine
from pignn_lightning.hydraulics.kernels.lanes import Array, add_to, load, mask_of, store, where
from pignn_lightning.hydraulics.kernels.layout import PackedNetwork, Work
from pignn_lightning.hydraulics.kernels.reach import held_flow, is_held, real_links
from pignn_lightning.simulation.kernels.progress import Progress
from pignn_lightning.simulation.kernels.timetable import Timetable


@inlined
def _piece_end(xs: Array, points: int, x: float) -> int:
    """Return the point that ends the straight piece of a curve on which x lies. The outer pieces run on without end."""
    last = 1
    while last < points - 1 and x > xs[last]:
        last += 1
    return last


@inlined
def interpolated(xs: Array, ys: Array, points: int, x: float) -> float:
    last = _piece_end(xs, points, x)
    return ys[last - 1] + (x - xs[last - 1]) * (ys[last] - ys[last - 1]) / (xs[last] - xs[last - 1])


@inlined
def area_at(timetable: Timetable, tank: int, level: float) -> float:
    levels = timetable.curve_levels[tank]
    volumes = timetable.curve_volumes[tank]
    last = _piece_end(levels, timetable.tanks[tank].points, level)
    return (volumes[last] - volumes[last - 1]) / (levels[last] - levels[last - 1])


@inlined
def leaking_tank(layout: PackedNetwork, timetable: Timetable, link: int) -> int:
    """Return the tank that an orifice's link drains, or −1."""
    if layout.plan.starts[link] >= len(layout.plan.order):
        for tank in range(len(timetable.tanks)):
            if timetable.tanks[tank].node == layout.plan.starts[link]:
                return tank
    return -1


@inlined
def find_inflows(layout: PackedNetwork, work: Work, timetable: Timetable, progress: Progress, lanes: int) -> None:
    """Sum the tanks' inflows in a set of lanes. As in EPANET, what seeps through a closed link does not count."""
    devices = layout.devices
    inflows = progress.tank_inflows
    chosen = mask_of(lanes)
    for tank in range(len(timetable.tanks)):
        store(inflows, tank, 0, where(chosen, 0.0, load(inflows, tank, 0)))
    for number in range(len(devices.links)):
        for side in (at.AT_START, at.AT_END):
            link = devices.links[number]
            tank = devices.tanks[number, side]
            if tank >= 0:
                held = is_held(load(work.modes, link, 0))
                flow = where(held, held_flow(layout, work, link), load(work.flows, link, 0))
                add_to(inflows, tank, 0, where(chosen, flow if side == at.AT_END else 0.0 - flow, 0.0))
    for link in range(real_links(layout), real_links(layout) + layout.orifices):
        tank = leaking_tank(layout, timetable, link)
        if tank >= 0:
            leaking = chosen & (load(work.modes, link, 0) == FREE)
            add_to(inflows, tank, 0, where(leaking, 0.0 - load(work.flows, link, 0), 0.0))


@inlined
def time_to(timetable: Timetable, progress: Progress, tank: int, volume: float, lane: int) -> float:
    """Return the seconds until a tank holds this volume, rounded to the grain of time; 0 for never."""
    inflow = progress.tank_inflows[tank, lane]
    grain = timetable.timing.time_grain
    seconds = (volume - progress.tank_volumes[tank, lane]) / inflow
    if abs(inflow) <= ZERO_TANK_FLOW or seconds < 0.5:
        return 0.0
    return (seconds / grain + 0.5) // 1.0 * grain


@inlined
def time_to_limit(
    layout: PackedNetwork, work: Work, timetable: Timetable, progress: Progress, number: int, lane: int
) -> float:
    """Return the seconds until a tank is full or empty; 0 for never.

    One that is all but there gets a step of a second. EPANET lets it run on for a whole step.
    """
    tank = timetable.tanks[number]
    inflow = progress.tank_inflows[number, lane]
    level = work.levels[number, lane]
    volume = tank.least_volume if inflow < 0 else tank.most_volume
    seconds = time_to(timetable, progress, number, volume, lane)
    gives = level > layout.devices.level_limits[number, at.EMPTY]
    takes = level < layout.devices.level_limits[number, at.FULL] < math.inf
    if seconds == 0 and abs(inflow) > ZERO_TANK_FLOW and (gives if inflow < 0 else takes):
        return 1.0
    return seconds


@subroutine
def store_water(
    layout: PackedNetwork, work: Work, timetable: Timetable, progress: Progress, seconds: float, lane: int
) -> None:
    """Advance the tanks by some seconds.

    As in EPANET, a tank is full a second early. It is empty if it has less left than rounding the time leaves.
    """
    for number in range(len(timetable.tanks)):
        tank = timetable.tanks[number]
        inflow = progress.tank_inflows[number, lane]
        if abs(inflow) > ZERO_TANK_FLOW:
            volume = progress.tank_volumes[number, lane] + inflow * seconds
            if inflow > 0 and volume + inflow >= tank.most_volume:
                volume = tank.most_volume
                level = tank.maximum
            elif inflow < 0 and volume + 0.5 * inflow <= tank.least_volume:
                volume = tank.least_volume
                level = tank.minimum
            else:
                level = interpolated(
                    timetable.curve_volumes[number], timetable.curve_levels[number], tank.points, volume
                )
            progress.tank_volumes[number, lane] = volume
            work.levels[number, lane] = level
            work.heads[tank.node, lane] = level + layout.elevations[tank.node] - work.summary[at.DATUM, lane]
