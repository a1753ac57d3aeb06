"""The status rules on lanes. The twin is `hydraulics.status`."""

from typing import Any

import numpy as np

from pignn_lightning.hydraulics import constants as c
from pignn_lightning.hydraulics.constants import AT_LOWER, AT_UPPER, FREE, PINNING
from pignn_lightning.hydraulics.kernels import layout as at
from pignn_lightning.hydraulics.kernels.compiler import inlined, subroutine
from pignn_lightning.hydraulics.kernels.devices import derive_law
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
    single,
    smaller,
    store,
    where,
)
from pignn_lightning.hydraulics.kernels.layout import ALL, SHUT, PackedNetwork, Work
from pignn_lightning.hydraulics.kernels.reach import (
    drop_of,
    held_flow,
    is_held,
    mark_grounded,
    mark_thoroughfares,
    pumps_and_valves,
    real_links,
)
from pignn_lightning.network.elements import CLOSED


@inlined
def opening_flow(layout: PackedNetwork, work: Work, link: int) -> Lanes:
    """Return the first flow of a pipe that opens, which is about what its head drop would drive, up to an ordinary
    speed.
    """
    drop = drop_of(layout, work, link)
    diameter = load(work.diameters, link, 0)
    size = smaller(root(absolute(drop) / load(work.resistance, link, 0)), c.START_FLOW * diameter * diameter)
    return where(drop < 0.0, 0.0 - size, size)


@inlined
def set_statuses(layout: PackedNetwork, work: Work, statuses: Array, closable: Array) -> None:
    """Give `statuses` [links, WIDTH] to the devices and to the plain pipes `closable`. `configure` must follow."""
    for number, link in enumerate(layout.devices.links):
        store(work.devices[number], at.STATUS, 0, load(statuses, link, 0))
    for link in closable:
        closed = load(statuses, link, 0) == CLOSED
        was_closed = load(work.modes, link, 0) == SHUT
        if bits(closed) != bits(was_closed):
            flow = where(was_closed, opening_flow(layout, work, link), load(work.flows, link, 0))
            store(work.flows, link, 0, where(closed, 0.0, flow))
            store(work.modes, link, 0, where(closed, SHUT, single(FREE)))


@inlined
def _enter(layout: PackedNetwork, work: Work, number: int) -> None:
    """Give a device the flow with which it begins a new mode."""
    link = layout.devices.links[number]
    kind = layout.devices.kinds[number]
    device = work.devices[number]
    mode = load(work.modes, link, 0)
    former = load(device, at.FORMER_MODE, 0)
    flow = load(work.flows, link, 0)
    new = double(mode) != former
    if bits(new):
        first = flow
        if kind <= at.POWERED:
            first = load(device, at.RESTART, 0)
        elif kind >= at.CHECK_VALVE:
            first = opening_flow(layout, work, link)
        store(work.flows, link, 0, where(new, where(is_held(mode), held_flow(layout, work, link), first), flow))


@subroutine
def _begin_modes(layout: PackedNetwork, work: Work, changed: int, solved: bool) -> None:
    """Mend futile pins, and start the modes that have changed. `solved` says whether the heads mean anything.

    A valve that has just begun to pin first releases the links held at their upper bound that make it futile, since
    it is about to throttle them. One that is futile even so goes to an end of its travel.
    """
    plan = layout.plan
    devices = layout.devices
    reached = work.marks[at.REACHED]
    for last in (not solved, True):
        if not len(devices.regulators):
            break
        mark_grounded(layout, work)
        entering = futile = 0
        for valve in devices.regulators:
            lanes = bits(load(work.modes, valve.link, 0) == PINNING) & changed & ~reached[valve.node]
            futile |= lanes
            entering |= lanes & bits(load(work.devices[valve.device], at.FORMER_MODE, 0) != PINNING)
        if last or not entering:
            for valve in devices.regulators:
                _unpin(layout, work, valve, futile & ~reached[valve.node], solved)
            break
        for link in range(len(plan.slots)):
            lanes = entering & ~(reached[plan.starts[link]] & reached[plan.ends[link]])
            if lanes:
                released = mask_of(lanes) & (held_flow(layout, work, link) > 0.0)
                store(work.modes, link, 0, where(released, FREE, load(work.modes, link, 0)))
    for number in range(len(devices.links)):
        _enter(layout, work, number)


@inlined
def _excess(layout: PackedNetwork, work: Work, number: int, node: int) -> Lanes:
    """Return by how much a valve's controlled head is on the wrong side of its setting."""
    excess = load(work.heads, node, 0) - load(work.devices[number], at.HEAD, 0)
    return excess if layout.devices.kinds[number] == at.PRV else 0.0 - excess


@inlined
def _unpin(layout: PackedNetwork, work: Work, valve: Any, lanes: int, solved: bool) -> None:
    link = valve.link
    device = work.devices[valve.device]
    mode = load(work.modes, link, 0)
    futile = mask_of(lanes) & (mode == PINNING)
    opens = (load(device, at.FORMER_MODE, 0) == PINNING) | (_excess(layout, work, valve.device, valve.node) < 0.0)
    opens = opens & mask_of(ALL if solved else 0)
    store(work.modes, link, 0, where(futile & opens, FREE, where(futile, AT_LOWER, mode)))
    tries = load(device, at.FUTILE_TRIES, 0)
    store(device, at.FUTILE_TRIES, 0, where(futile & ~opens, tries + 1.0, tries))


@inlined
def derive_outlet_law(layout: PackedNetwork, work: Work, outlet: int) -> None:
    exponent = layout.outlets[outlet].exponent
    size = layout.outlets[outlet].size
    if outlet < layout.orifices:
        resistance = double(size ** (-1 / exponent))
    else:
        limit = load(work.outlet_limits, outlet, 0)
        full = where(limit > 0.0, limit, c.FLOW_FLOOR)
        resistance = size / (full * full) if exponent == 0.5 else size * power(full, -1 / exponent)
    store(work.resistance, real_links(layout) + outlet, 0, resistance)


@inlined
def _configure_outlet(layout: PackedNetwork, work: Work, outlet: int) -> int:
    link = real_links(layout) + outlet
    limit = load(work.outlet_limits, outlet, 0)
    law = layout.outlets[outlet]
    old = load(work.modes, link, 0)
    flow = load(work.flows, link, 0)
    derive_outlet_law(layout, work, outlet)
    if outlet < layout.orifices:
        mode = where(old == SHUT, FREE, old)
        flow = where(old == SHUT, law.size * c.START_PRESSURE**law.exponent, flow)
    else:
        mode = where(old == SHUT, AT_UPPER, old)
        flow = where(mode == AT_UPPER, limit, smaller(flow, limit))
    mode = where(limit > 0.0, mode, SHUT)
    store(work.modes, link, 0, mode)
    store(work.flows, link, 0, where(limit > 0.0, flow, 0.0))
    return bits(mode != old)


@subroutine
def configure(layout: PackedNetwork, work: Work, changed: int, same_laws: bool) -> None:
    """Derive laws and bounds from the block's inputs, and leave every link in a mode that they allow.

    Pumps run, PRVs regulate and demands are met until the heads say otherwise. In the lanes `changed`, and those
    where a mode changes here, stalled pumps are tried again. With `same_laws`, the devices keep their laws.
    """
    devices = layout.devices
    for outlet in range(len(layout.outlets)):
        changed |= _configure_outlet(layout, work, outlet)
    for number in range(len(devices.links)):
        if not same_laws:
            derive_law(layout, work, number)
        link = devices.links[number]
        device = work.devices[number]
        kind = devices.kinds[number]
        old = load(work.modes, link, 0)
        regulating = load(device, at.REGULATING, 0) > 0.0
        lower = load(device, at.LOWER, 0)
        upper = load(device, at.UPPER, 0)
        allowed = (old == AT_LOWER) & (regulating | (lower == 0.0) | mask_of(ALL if kind == at.POWERED else 0))
        allowed |= ((old == AT_UPPER) & (upper < np.inf)) | ((old == PINNING) & regulating)
        mode = where(allowed, old, FREE)
        if kind == at.PRV:
            mode = where((old == SHUT) & regulating, PINNING, mode)
        mode = where(lower >= upper, SHUT, mode)
        store(device, at.FORMER_MODE, 0, double(old))
        store(device, at.FUTILE_TRIES, 0, 0.0)
        store(work.modes, link, 0, mode)
        store(work.flows, link, 0, where(mode == AT_UPPER, upper, load(work.flows, link, 0)))
        changed |= bits(mode != old)
    if changed:
        _retry_stalled(layout, work, changed)
        _begin_modes(layout, work, changed, False)


@inlined
def _stalled(layout: PackedNetwork, work: Work, number: int) -> int:
    """Return the lanes in which a constant-power pump was stalled, and still is."""
    mode = load(work.modes, layout.devices.links[number], 0)
    former = load(work.devices[number], at.FORMER_MODE, 0)
    return bits((mode == AT_LOWER) & (former == AT_LOWER)) if layout.devices.kinds[number] == at.POWERED else 0


@subroutine
def _retry_stalled(layout: PackedNetwork, work: Work, lanes: int) -> None:
    """Let stalled pumps run again in some lanes.

    Heads cannot tell whether a stalled pump has somewhere to pump to, so any other change retries it.

    That takes many steps, which are spared if there is a dead end on either side of it.
    """
    stalled = 0
    for number in range(pumps_and_valves(layout)):
        stalled |= lanes & _stalled(layout, work, number)
    if not stalled:
        return
    fed = work.marks[at.FED]
    drained = work.marks[at.DRAINED]
    mark_thoroughfares(layout, work, False, fed)
    mark_thoroughfares(layout, work, True, drained)
    for number in range(pumps_and_valves(layout)):
        link = layout.devices.links[number]
        has_path = lanes & fed[layout.plan.starts[link]] & drained[layout.plan.ends[link]]
        retried = mask_of(has_path & _stalled(layout, work, number))
        store(work.modes, link, 0, where(retried, FREE, load(work.modes, link, 0)))


@inlined
def _regulated(layout: PackedNetwork, work: Work, number: int, mode: Lanes, flow: Lanes, drop: Lanes) -> Lanes:
    """Return the mode that a PRV or PSV calls for.

    A PSV is a PRV seen from its other end with heads negated, so one set of rules serves both.
    """
    link = layout.devices.links[number]
    margin = c.HEAD_MARGIN
    node = layout.plan.ends[link] if layout.devices.kinds[number] == at.PRV else layout.plan.starts[link]
    excess = _excess(layout, work, number, node)
    available = excess + drop
    loss = load(work.devices[number], at.RESISTANCE, 0) * flow * absolute(flow)
    free = double(FREE)
    pinning = double(PINNING)
    from_closed = where((drop > margin) & (excess < -margin), where(available < -margin, free, pinning), AT_LOWER)
    running = where(
        mode == FREE, where(excess >= margin, pinning, free), where(available - loss < -margin, free, pinning)
    )
    return where(mode == AT_LOWER, from_closed, where(flow < -c.FLOW_MARGIN, AT_LOWER, running))


@inlined
def _revised(layout: PackedNetwork, work: Work, number: int) -> tuple[Lanes, int]:
    """Return the mode that a device's flow and heads call for, and the lanes in which it is kept from that mode."""
    link = layout.devices.links[number]
    device = work.devices[number]
    kind = layout.devices.kinds[number]
    mode = double(load(work.modes, link, 0))
    flow = load(work.flows, link, 0)
    drop = drop_of(layout, work, link)
    lower_drop = load(device, at.LOWER_DROP, 0)
    free = mode == FREE
    too_low = (flow < load(device, at.LOWER, 0) - c.FLOW_MARGIN) | (drop < lower_drop - c.HEAD_MARGIN)
    opens = (mode == AT_LOWER) & (drop > lower_drop + c.HEAD_MARGIN) & mask_of(0 if kind == at.POWERED else ALL)
    eases = (mode == AT_UPPER) & (drop < load(device, at.UPPER_DROP, 0) - c.HEAD_MARGIN)
    new = where(free & (too_low | (flow < load(device, at.STALL, 0))), AT_LOWER, mode)
    new = where(opens | eases, FREE, where(free & (flow > load(device, at.UPPER, 0)), AT_UPPER, new))
    if not at.PRV <= kind <= at.PSV:
        return new, 0
    new = where(load(device, at.REGULATING, 0) > 0.0, _regulated(layout, work, number, mode, flow, drop), new)
    kept = (mode == AT_LOWER) & (new == PINNING) & (load(device, at.FUTILE_TRIES, 0) >= c.MAX_FUTILE_TRIES)
    return where(kept, mode, new), bits(kept)


@inlined
def _revise_outlet(layout: PackedNetwork, work: Work, outlet: int, due: int) -> int:
    link = real_links(layout) + outlet
    limit = load(work.outlet_limits, outlet, 0)
    mode = load(work.modes, link, 0)
    flow = load(work.flows, link, 0)
    drop = drop_of(layout, work, link)
    free = mode == FREE
    span = layout.outlets[outlet].size
    empties = free & (flow < 0.0) & mask_of(0 if layout.outlets[outlet].backflow else ALL)
    fills = free & (flow > limit)
    frees = ((mode == AT_LOWER) & (drop > 0.0)) | ((mode == AT_UPPER) & (drop < span))
    wanted = bits(empties | fills | frees)
    if wanted & due:
        driven = power(larger(drop, c.TINY_FLOW) / load(work.resistance, link, 0), layout.outlets[outlet].exponent)
        driven = smaller(where(mode == AT_UPPER, larger(driven, c.LEAST_SHARE * limit), driven), limit)
        changes = mask_of(wanted & due)
        store(work.modes, link, 0, where(changes, where(frees, FREE, where(fills, AT_UPPER, single(AT_LOWER))), mode))
        store(work.flows, link, 0, where(changes, where(frees, driven, where(fills, limit, 0.0)), flow))
    return wanted


@inlined
def _chosen(link: int, step: int) -> int:
    """Return the lanes in which a link may switch at this step.

    Links that switch together can cycle, so after a while each has only a random half of the steps to do so.
    """
    random_bit = ((link + 1) * 2654435761 * (step + 1) * (step + 7) >> 17) & 1  # This is a multiplicative hash.
    return ALL if step <= c.CYCLING_STEPS or random_bit else 0


@subroutine
def revise(layout: PackedNetwork, work: Work, due: int, outlets_due: int, step: int) -> tuple[int, int]:
    """Change modes by EPANET's rules in the lanes that are due.

    Returns the lanes that called for a change, and those with a valve that was given up on.
    """
    devices = layout.devices
    wanted = 0
    changed = 0
    stalls = 0
    stuck = 0
    for outlet in range(len(layout.outlets)):
        allowed = outlets_due & _chosen(real_links(layout) + outlet, step)
        lanes = _revise_outlet(layout, work, outlet, allowed)
        wanted = wanted | lanes
        changed = changed | (lanes & allowed)
    for number in range(len(devices.links)):
        link = devices.links[number]
        new, kept = _revised(layout, work, number)
        mode = load(work.modes, link, 0)
        lanes = bits(new != double(mode))
        wanted = wanted | lanes
        stuck = stuck | kept
        lanes = lanes & due & _chosen(link, step)
        store(work.devices[number], at.FORMER_MODE, 0, double(mode))
        store(work.modes, link, 0, where(mask_of(lanes), single(new), mode))
        if devices.kinds[number] == at.POWERED:
            stalls |= lanes
        else:
            changed |= lanes
    if changed | stalls:
        _retry_stalled(layout, work, changed)
        _begin_modes(layout, work, changed | stalls, True)
    return wanted, stuck
