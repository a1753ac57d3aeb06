"""Moving samples into and out of a block."""

from typing import NamedTuple

import numpy as np

from pignn_lightning.hydraulics import constants as c
from pignn_lightning.hydraulics.constants import AT_UPPER, FREE, PINNING
from pignn_lightning.hydraulics.kernels import layout as at
from pignn_lightning.hydraulics.kernels.compiler import inlined, subroutine
from pignn_lightning.hydraulics.kernels.lanes import (
    WIDTH,
    Array,
    Lanes,
    absolute,
    add_to,
    bits,
    double,
    element,
    larger,
    load,
    mask_of,
    store,
    where,
)
from pignn_lightning.hydraulics.kernels.layout import PackedNetwork, Work
from pignn_lightning.hydraulics.kernels.reach import held_flow, is_held, real_links
from pignn_lightning.hydraulics.kernels.tiles import TILE, gather_tile, scatter_tile
from pignn_lightning.network.elements import ACTIVE, CLOSED, OPEN


class Start(NamedTuple):
    """The state that Newton's method starts from, over the whole graph: a row for each sample, or one for all."""

    flows: Array
    modes: Array
    heads: Array  # relative to the datum
    demand: float  # the total that the flows serve, if they should be scaled to each sample's; else 0


@inlined
def lanes_of(samples: Array) -> int:
    """Return the lanes that hold these samples. The others repeat the last one."""
    return at.ALL >> (WIDTH - len(samples))


@subroutine
def gather(source: Array, samples: Array, target: Array) -> None:
    """Copy row `samples[lane]` of `source` into that lane of `target`. One row stands for every sample."""
    columns = source.shape[1]
    last = len(samples) - 1
    if source.shape[0] == 1:
        for column in range(columns):
            store(target, column, 0, source[0, column])
        return
    tiled = len(samples) // TILE * TILE if columns >= TILE else 0
    for lane in range(0, tiled, TILE):
        for column in range(0, columns, TILE):
            gather_tile(source, samples, target, min(column, columns - TILE), lane)
    for lane in range(tiled, target.shape[1]):
        for column in range(columns):
            target[column, lane] = source[samples[min(lane, last)], column]


@subroutine
def scatter(source: Array, samples: Array, target: Array) -> None:
    """Undo `gather`, for as many rows as `target` has columns."""
    columns = target.shape[1]
    tiled = len(samples) // TILE * TILE if columns >= TILE else 0
    for lane in range(0, tiled, TILE):
        for column in range(0, columns, TILE):
            scatter_tile(target, samples, source, min(column, columns - TILE), lane)
    for lane in range(tiled, len(samples)):
        for column in range(columns):
            target[samples[lane], column] = source[column, lane]


@inlined
def set_tank_heads(layout: PackedNetwork, work: Work) -> None:
    for tank, node in enumerate(layout.tank_nodes):
        store(
            work.heads, node, 0, load(work.levels, tank, 0) + layout.elevations[node] - load(work.summary, at.DATUM, 0)
        )


@inlined
def set_reservoir_heads(layout: PackedNetwork, work: Work, heads: Array) -> None:
    for reservoir, node in enumerate(layout.reservoir_nodes):
        store(work.heads, node, 0, load(heads, reservoir, 0) - load(work.summary, at.DATUM, 0))


@inlined
def set_datum(layout: PackedNetwork, work: Work, reservoir_heads: Array) -> None:
    """Set each lane's datum to its highest reservoir or tank, from which it measures its heads."""
    datum = double(-np.inf)
    for reservoir in range(len(layout.reservoir_nodes)):
        datum = larger(load(reservoir_heads, reservoir, 0), datum)
    for tank, node in enumerate(layout.tank_nodes):
        datum = larger(load(work.levels, tank, 0) + layout.elevations[node], datum)
    store(work.summary, at.DATUM, 0, datum)


@inlined
def begin(layout: PackedNetwork, work: Work, start: Start, samples: Array, reservoir_heads: Array) -> None:
    """Take the start's state, and set the datum and the fixed heads."""
    gather(start.heads, samples, work.heads)
    gather(start.flows, samples, work.flows)
    gather(start.modes, samples, work.modes)
    set_datum(layout, work, reservoir_heads)
    datum = load(work.summary, at.DATUM, 0)
    set_reservoir_heads(layout, work, reservoir_heads)
    set_tank_heads(layout, work)
    for outlet in range(len(layout.outlets)):
        store(work.heads, len(layout.elevations) + outlet, 0, layout.outlets[outlet].level - datum)


@inlined
def split_demands(layout: PackedNetwork, work: Work) -> None:
    """Hand the positive demands to their outlets, if they depend on pressure."""
    for junction in range(len(layout.outlets) - layout.orifices):
        demand = load(work.demands, junction, 0)
        store(work.outlet_limits, layout.orifices + junction, 0, larger(demand, 0.0))
        store(work.demands, junction, 0, where(demand > 0.0, 0.0, demand))


@inlined
def is_hidden(layout: PackedNetwork, work: Work, link: int) -> Lanes:
    """Return whether a link's flow is only seepage in a zone that is cut off, and is shown as zero."""
    starved = work.marks[at.STARVED, layout.plan.starts[link]]
    dry = work.marks[at.DRY, layout.plan.starts[link]]
    return mask_of(starved) | (mask_of(dry) & (absolute(load(work.flows, link, 0)) < c.FLOW_MARGIN))


@subroutine
def report(layout: PackedNetwork, work: Work, switching: bool) -> None:
    """Fill `shown_heads`, `shown_flows` and `delivered` as users see them. The twin is `state.state_of`."""
    plan = layout.plan
    datum = load(work.summary, at.DATUM, 0)
    links = real_links(layout)
    starved = work.marks[at.STARVED]
    for node in range(len(layout.elevations)):
        head = load(work.heads, node, 0) + datum
        demand = load(work.demands, node, 0)
        if switching and starved[node]:
            void = mask_of(starved[node])
            head = where(void, layout.elevations[node], head)
            demand = where(void, 0.0, demand)
        store(work.shown_heads, node, 0, head)
        store(work.delivered, node, 0, demand)
    for link in range(len(plan.slots)):
        flow = load(work.flows, link, 0)
        start = plan.starts[link]
        if switching:
            if starved[start] | work.marks[at.DRY, start]:
                flow = where(is_hidden(layout, work, link), 0.0, flow)
            held = is_held(load(work.modes, link, 0))
            if bits(held):
                flow = where(held, held_flow(layout, work, link), flow)
        store(work.shown_flows, link, 0, flow)
        if link >= links:
            add_to(work.delivered, start, 0, where(mask_of(starved[start]), 0.0, flow))


@inlined
def statuses_of(layout: PackedNetwork, work: Work, link: int) -> Lanes:
    """Return the status in which a link has ended up: closed, open or active."""
    mode = load(work.modes, link, 0)
    number = layout.devices.of_link[link]
    kind = layout.devices.kinds[number] if number >= 0 else at.TANK_PIPE
    status = where(mode == FREE, OPEN, where(mode == PINNING, ACTIVE, double(CLOSED)))
    if kind == at.FCV:
        return where(mode == AT_UPPER, ACTIVE, status)
    if at.PBV <= kind <= at.PCV:  # these are active while they follow their law
        return where((mode == FREE) & (load(work.devices[number], at.STATUS, 0) == ACTIVE), ACTIVE, status)
    return status


@inlined
def status_of(layout: PackedNetwork, work: Work, link: int, lane: int) -> int:
    return int(element(statuses_of(layout, work, link), lane))


@inlined
def is_unsupplied(layout: PackedNetwork, work: Work, junction: int, lane: int) -> bool:
    if not ((work.marks[at.STARVED, junction] | work.marks[at.DRY, junction]) >> lane) & 1:
        return False
    driven = len(layout.outlets) > layout.orifices
    return work.demands[junction, lane] != 0 or (driven and work.outlet_limits[layout.orifices + junction, lane] > 0)
