"""The projection Π on a block of samples, with weights that last for several steps."""

from typing import NamedTuple

from pignn_lightning.hydraulics import constants as c
from pignn_lightning.hydraulics.constants import FREE
from pignn_lightning.hydraulics.kernels import layout as at
from pignn_lightning.hydraulics.kernels.compiler import inlined, subroutine
from pignn_lightning.hydraulics.kernels.elimination import clear
from pignn_lightning.hydraulics.kernels.lanes import (
    Array,
    Lanes,
    absolute,
    add_to,
    bits,
    double,
    larger,
    load,
    mask_of,
    root,
    single,
    store,
    where,
)
from pignn_lightning.hydraulics.kernels.laws import pipe_law
from pignn_lightning.hydraulics.kernels.layout import PackedNetwork, Work
from pignn_lightning.hydraulics.kernels.linear import (
    change_of,
    clear_matrix,
    connect,
    factorise,
    find_heads,
    pin_heads,
    send,
    subtract_demands,
)
from pignn_lightning.hydraulics.kernels.misfit import block_residual, device_loss, no_links, outlet_loss, with_error
from pignn_lightning.hydraulics.kernels.reach import drop_of, pumps_and_valves, real_links
from pignn_lightning.model.settings import WARM

LEAST_FLOW = WARM.least_flow  # Numba reads module constants, and no attributes of a dataclass


class LinkWork(NamedTuple):
    """These are the warm rule's buffers, each [links, WIDTH] except `scale`. The weights w are `Work.conductance`."""

    errors: Array  # the head drop less the loss
    slopes: Array
    floored: Array  # the slopes, at no less than the least flow
    per_root_weight: Array
    stiffness: Array
    residual: Array  # the residual u, which is zero in a link that does not follow its law
    previous: Array  # the last step, which is zero in a link that does not follow its law
    scale: Array  # [1, WIDTH]: d̄


@inlined
def _keep(
    layout: PackedNetwork, work: Work, links: LinkWork, link: int, loss: Lanes, slope: Lanes, floored: Lanes
) -> None:
    store(links.errors, link, 0, drop_of(layout, work, link) - loss)
    store(links.slopes, link, 0, slope)
    store(links.floored, link, 0, floored)


@subroutine
def evaluate(layout: PackedNetwork, work: Work, links: LinkWork) -> int:
    """Evaluate every law at the present flows, and return the lanes in which a valve pins a head."""
    stiff = c.CLOSED_SLOPE * layout.slope_unit
    pinning = pin_heads(layout, work)
    least_flow = LEAST_FLOW * load(links.scale, 0, 0)
    devices = layout.devices
    for link in layout.pipes.links:
        flow = load(work.flows, link, 0)
        free = load(work.modes, link, 0) == FREE
        ratio, slope = pipe_law(layout.pipes, work, link, absolute(flow))
        floored = slope
        slow = absolute(flow) < least_flow
        if bits(slow):
            floored = where(slow, larger(slope, pipe_law(layout.pipes, work, link, least_flow)[1]), slope)
        loss = where(free, ratio, stiff) * flow
        _keep(layout, work, links, link, loss, where(free, slope, stiff), where(free, floored, stiff))
    for number in range(pumps_and_valves(layout)):
        flow = load(work.flows, devices.links[number], 0)
        loss, slope = device_loss(layout, work, number, flow)
        least = device_loss(layout, work, number, least_flow)[1]
        floored = where(absolute(flow) < least_flow, larger(slope, least), slope)
        _keep(layout, work, links, devices.links[number], loss, slope, floored)
    for outlet in range(len(layout.outlets)):
        flow = load(work.flows, real_links(layout) + outlet, 0)
        loss, slope = outlet_loss(layout, work, outlet, flow)
        least = outlet_loss(layout, work, outlet, least_flow)[1]
        floored = where(absolute(flow) < least_flow, larger(slope, least), slope)
        _keep(layout, work, links, real_links(layout) + outlet, loss, slope, floored)
    return pinning


@subroutine
def renew(layout: PackedNetwork, work: Work, links: LinkWork, lanes: int, pinning: int) -> None:
    """Take w from the slopes in these lanes, and factor L."""
    new = mask_of(lanes)
    clear_matrix(layout, work)
    for link in range(len(layout.plan.slots)):
        floored = load(links.floored, link, 0)
        connect(layout, work, link, where(new, 1.0 / floored, load(work.conductance, link, 0)))
        per_root_weight = where(new, double(root(single(floored))), load(links.per_root_weight, link, 0))
        store(links.per_root_weight, link, 0, per_root_weight)
    factorise(layout, work, pinning)


@subroutine
def balance(layout: PackedNetwork, work: Work, pinning: int, live: int) -> None:
    """Make the flows meet the demands, as far as constant-power pumps can follow."""
    devices = layout.devices
    moving = mask_of(live)
    subtract_demands(work)
    for link in range(len(layout.plan.slots)):
        store(work.flow_changes, link, 0, 0.0)
        send(layout, work, link, load(work.flows, link, 0))
    find_heads(layout, work, pinning)
    for number in range(len(devices.links)):
        if devices.kinds[number] == at.POWERED:
            link = devices.links[number]
            excess = larger(-c.PUMP_FALL * load(work.flows, link, 0) - change_of(layout, work, link), 0.0)
            store(work.flow_changes, link, 0, where(load(work.modes, link, 0) == FREE, excess, 0.0))
    for link in range(len(layout.plan.slots)):
        add_to(work.flows, link, 0, where(moving, change_of(layout, work, link), 0.0))


@subroutine
def fit_heads(layout: PackedNetwork, work: Work, links: LinkWork, pinning: int, live: int) -> Lanes:
    """Find the heads that best fit the losses, and the rest, u = Π(w · errors), also in `work.flow_changes`.

    Returns Σ|u| as a share of the flow.
    """
    plan = layout.plan
    left = double(0.0)
    total = double(c.FLOW_FLOOR)
    clear(work.surplus, 0)
    for link in range(len(plan.slots)):
        drive = load(work.conductance, link, 0) * load(links.errors, link, 0)
        store(work.flow_changes, link, 0, drive)
        send(layout, work, link, drive)
    find_heads(layout, work, pinning)
    for node in range(len(plan.order)):
        add_to(work.heads, node, 0, where(mask_of(live), load(work.head_changes, node, 0), 0.0))
    for link in range(len(plan.slots)):
        residual = change_of(layout, work, link)
        free = load(work.modes, link, 0) == FREE
        store(work.flow_changes, link, 0, residual)
        store(links.residual, link, 0, where(free, residual, 0.0))
        store(
            links.stiffness, link, 0, where(free, load(work.conductance, link, 0) * load(links.floored, link, 0), 1.0)
        )
        left = left + absolute(residual)
        total = total + absolute(load(work.flows, link, 0))
    return left / total


@subroutine
def residual_after_fit(layout: PackedNetwork, work: Work, links: LinkWork) -> Lanes:
    plan = layout.plan
    sums = no_links()
    for link in range(len(plan.slots)):
        start = plan.starts[link]
        end = plan.ends[link]
        error = load(links.errors, link, 0) + (load(work.head_changes, start, 0) - load(work.head_changes, end, 0))
        error = where(load(work.modes, link, 0) == c.PINNING, 0.0, error)
        flow = load(work.flows, link, 0)
        slope = load(links.slopes, link, 0)
        sums = with_error(sums, load(work.heads, start, 0), load(work.heads, end, 0), flow, error, slope, 1.0 / slope)
    return block_residual(layout, work, sums)
