"""Gradients of a solved block, by the adjoint. The twin is `hydraulics.newton.with_gradient`.

To first order a solution moves as a linear network does, whose conductances are the inverse slopes of the laws. So the
gradient of any function L of the solution takes one factorisation and one substitution with the transposed matrix.
"""

from typing import NamedTuple

from pignn_lightning.hydraulics import constants as c
from pignn_lightning.hydraulics.constants import AT_UPPER, FREE, PINNING
from pignn_lightning.hydraulics.kernels import layout as at
from pignn_lightning.hydraulics.kernels.block import is_hidden
from pignn_lightning.hydraulics.kernels.compiler import inlined, subroutine
from pignn_lightning.hydraulics.kernels.devices import device_trends
from pignn_lightning.hydraulics.kernels.elimination import factor_rows_of, substitute
from pignn_lightning.hydraulics.kernels.lanes import Array, Lanes, absolute, add_to, load, mask_of, store, where
from pignn_lightning.hydraulics.kernels.laws import pipe_law, pipe_trends
from pignn_lightning.hydraulics.kernels.layout import PackedNetwork, Work
from pignn_lightning.hydraulics.kernels.linear import clear_matrix, connect, factorise, pin_heads
from pignn_lightning.hydraulics.kernels.misfit import device_loss, outlet_loss
from pignn_lightning.hydraulics.kernels.reach import is_held, pumps_and_valves, real_links


class Adjoint(NamedTuple):
    """The work space of the adjoint.

    Each array is [rows, WIDTH], and `by_x` is the derivative of L with respect to x.
    """

    # The seeds, which the caller gives. They refer to what `block.report` shows.
    by_heads: Array  # [nodes], without those of outlets
    by_flows: Array  # [links], with the outlets
    by_delivered: Array  # [nodes], and zero but at junctions

    # `pull_back` finds these.
    by_demands: Array  # [junctions]: as requested, whether or not they depend on pressure
    by_sources: Array  # [nodes]: the heads of reservoirs, tanks and the nodes that valves pin; other rows mean nothing
    by_settings: Array  # [pumps, then valves]
    by_losses: Array  # [links]: each head loss, at a fixed flow

    # `add_size_gradients` adds to these.
    by_diameters: Array
    by_roughness: Array

    # These are space for the substitution.
    by_changes: Array  # [links]: `Work.flow_changes`
    by_surplus: Array  # [nodes]: first `Work.head_changes`, then `Work.surplus`


@subroutine
def linearise_solution(layout: PackedNetwork, work: Work) -> int:
    """Factor the linear network at the block's flows and modes. Returns the lanes in which a valve pins a head."""
    stiff = c.CLOSED_SLOPE * layout.slope_unit
    clear_matrix(layout, work)
    for link in layout.pipes.links:
        slope = pipe_law(layout.pipes, work, link, absolute(load(work.flows, link, 0)))[1]
        connect(layout, work, link, 1.0 / where(load(work.modes, link, 0) == FREE, slope, stiff))
    for number in range(pumps_and_valves(layout)):
        link = layout.devices.links[number]
        connect(layout, work, link, 1.0 / device_loss(layout, work, number, load(work.flows, link, 0))[1])
    for outlet in range(len(layout.outlets)):
        link = real_links(layout) + outlet
        connect(layout, work, link, 1.0 / outlet_loss(layout, work, outlet, load(work.flows, link, 0))[1])
    pinning = pin_heads(layout, work)
    factorise(layout, work, pinning)
    return pinning


@inlined
def _unless_starved(work: Work, node: int, value: Lanes) -> Lanes:
    return where(mask_of(work.marks[at.STARVED, node]), 0.0, value)


@inlined
def _by_shown_flow(layout: PackedNetwork, work: Work, adjoint: Adjoint, link: int) -> Lanes:
    """Return the derivative by a link's flow as it is shown.

    An outlet's flow also counts in what its junction delivers.
    """
    seed = load(adjoint.by_flows, link, 0)
    if link < real_links(layout):
        return seed
    node = layout.plan.starts[link]
    return seed + _unless_starved(work, node, load(adjoint.by_delivered, node, 0))


@inlined
def _add_across(layout: PackedNetwork, values: Array, link: int, value: Lanes) -> None:
    """Add a value at a link's start and subtract it at its end, which is the transpose of taking its head drop."""
    add_to(values, layout.plan.starts[link], 0, value)
    add_to(values, layout.plan.ends[link], 0, 0.0 - value)


@inlined
def _seed(layout: PackedNetwork, work: Work, adjoint: Adjoint) -> None:
    """Turn the derivatives by what is shown into those by the unknowns of the linear solve."""
    for node in range(len(work.heads)):
        store(adjoint.by_surplus, node, 0, 0.0)
    for node in range(len(layout.elevations)):
        by_head = _unless_starved(work, node, load(adjoint.by_heads, node, 0))
        store(adjoint.by_surplus, node, 0, by_head)
        store(adjoint.by_sources, node, 0, by_head)
    for link in range(len(layout.plan.slots)):
        unseen = is_held(load(work.modes, link, 0)) | is_hidden(layout, work, link)
        by_flow = where(unseen, 0.0, _by_shown_flow(layout, work, adjoint, link))
        store(adjoint.by_changes, link, 0, by_flow)
        _add_across(layout, adjoint.by_surplus, link, load(work.conductance, link, 0) * by_flow)
    for valve in layout.devices.regulators:  # a pinned node's unknown is the flow that leaves it through its valve
        by_flow = load(adjoint.by_changes, valve.link, 0)
        by_outflow = by_flow if layout.devices.kinds[valve.device] == at.PSV else 0.0 - by_flow
        pins = load(work.modes, valve.link, 0) == PINNING
        store(adjoint.by_surplus, valve.node, 0, where(pins, by_outflow, load(adjoint.by_surplus, valve.node, 0)))


@inlined
def _by_bound(layout: PackedNetwork, work: Work, adjoint: Adjoint, link: int) -> Lanes:
    """Return the derivative by the flow at which a link is held, in the lanes where that is its upper bound."""
    by_flow = _by_shown_flow(layout, work, adjoint, link) + load(adjoint.by_changes, link, 0)
    return where(load(work.modes, link, 0) == AT_UPPER, by_flow, 0.0)


@inlined
def _to_demands(layout: PackedNetwork, work: Work, adjoint: Adjoint) -> None:
    for node in range(len(layout.plan.order)):
        by_demand = load(adjoint.by_delivered, node, 0) - load(adjoint.by_surplus, node, 0)
        store(adjoint.by_demands, node, 0, _unless_starved(work, node, by_demand))
    for node in range(len(layout.outlets) - layout.orifices):  # at a given pressure, a share of the demand is met
        outlet = layout.orifices + node
        link = real_links(layout) + outlet
        limit = load(work.outlet_limits, outlet, 0)
        by_share = load(adjoint.by_changes, link, 0) * load(work.flows, link, 0) / limit
        by_limit = where(load(work.modes, link, 0) == FREE, by_share, _by_bound(layout, work, adjoint, link))
        by_limit = _unless_starved(work, node, by_limit)
        store(adjoint.by_demands, node, 0, where(limit > 0.0, by_limit, load(adjoint.by_demands, node, 0)))


@inlined
def _to_settings(layout: PackedNetwork, work: Work, adjoint: Adjoint) -> None:
    for number in range(pumps_and_valves(layout)):
        link = layout.devices.links[number]
        device = work.devices[number]
        with_setting, _ = device_trends(layout, work, number, load(work.flows, link, 0))
        by_setting = where(load(work.modes, link, 0) == FREE, load(adjoint.by_losses, link, 0) * with_setting, 0.0)
        if layout.devices.kinds[number] == at.FCV:
            is_bound = load(device, at.UPPER, 0) == load(device, at.SETTING, 0)  # unless a tank forbids the flow
            by_setting += where(is_bound, _by_bound(layout, work, adjoint, link), 0.0)
        store(adjoint.by_settings, number, 0, by_setting)
    for valve in layout.devices.regulators:
        pins = load(work.modes, valve.link, 0) == PINNING
        add_to(adjoint.by_settings, valve.device, 0, where(pins, load(adjoint.by_sources, valve.node, 0), 0.0))


@subroutine
def pull_back(layout: PackedNetwork, work: Work, adjoint: Adjoint, pinning: int) -> None:
    """Turn the seeds into the derivatives by all but the sizes, after `mark_supply` and `linearise_solution`.

    It changes neither the seeds nor the factor, so it may be called again with other seeds.
    """
    plan = layout.plan
    upper = factor_rows_of(layout.plan) if pinning else 0
    _seed(layout, work, adjoint)
    substitute(plan, work.factor, adjoint.by_surplus, upper, 0)  # the transpose swaps the triangles
    for link in range(len(plan.slots)):
        carried = load(adjoint.by_surplus, plan.ends[link], 0) - load(adjoint.by_surplus, plan.starts[link], 0)
        by_change = load(adjoint.by_changes, link, 0) + carried
        by_drop = load(work.conductance, link, 0) * by_change
        store(adjoint.by_changes, link, 0, by_change)
        store(adjoint.by_losses, link, 0, 0.0 - by_drop)
        _add_across(layout, adjoint.by_sources, link, by_drop)
    _to_demands(layout, work, adjoint)
    _to_settings(layout, work, adjoint)


@subroutine
def add_size_gradients(layout: PackedNetwork, work: Work, adjoint: Adjoint) -> None:
    """Add the derivatives by diameters and roughness, after `pull_back`."""
    for link in layout.pipes.links:
        flow = load(work.flows, link, 0)
        by_ratio = where(load(work.modes, link, 0) == FREE, load(adjoint.by_losses, link, 0) * flow, 0.0)
        with_diameter, with_roughness = pipe_trends(layout.pipes, work, link, absolute(flow))
        add_to(adjoint.by_diameters, link, 0, by_ratio * with_diameter)
        add_to(adjoint.by_roughness, link, 0, by_ratio * with_roughness)
    for number in range(pumps_and_valves(layout)):
        link = layout.devices.links[number]
        _, with_diameter = device_trends(layout, work, number, load(work.flows, link, 0))
        by_diameter = load(adjoint.by_losses, link, 0) * with_diameter
        add_to(adjoint.by_diameters, link, 0, where(load(work.modes, link, 0) == FREE, by_diameter, 0.0))
