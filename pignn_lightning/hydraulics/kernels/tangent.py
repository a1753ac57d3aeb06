"""How every head and flow of one steady state moves with its inputs: the transpose of `adjoint.pull_back`.

The state is factored once, and each lane carries another change of the inputs through that factor. The inputs are the
demands, then the roughness of each link, then the tanks' levels. The results are the heads, then the flows.
"""

from typing import NamedTuple

import numpy as np

from pignn_lightning.hydraulics.constants import AT_UPPER, FREE
from pignn_lightning.hydraulics.kernels import layout as at
from pignn_lightning.hydraulics.kernels.adjoint import linearise_solution
from pignn_lightning.hydraulics.kernels.block import gather, is_hidden, scatter
from pignn_lightning.hydraulics.kernels.compiler import inlined, kernel, subroutine
from pignn_lightning.hydraulics.kernels.elimination import clear
from pignn_lightning.hydraulics.kernels.lanes import WIDTH, Array, absolute, add_to, double, element, load, store, where
from pignn_lightning.hydraulics.kernels.laws import pipe_trends
from pignn_lightning.hydraulics.kernels.layout import PackedNetwork, Work
from pignn_lightning.hydraulics.kernels.linear import change_of, find_heads, send
from pignn_lightning.hydraulics.kernels.pointers import reference
from pignn_lightning.hydraulics.kernels.reach import is_held, real_links
from pignn_lightning.hydraulics.kernels.steady import NodalUnknowns, PackedConditions, load_pipes
from pignn_lightning.hydraulics.kernels.steady_gradients import load_solution


class Tangent(NamedTuple):
    """Space for `follow_changes`, all zero at first."""

    changes: Array  # [inputs, WIDTH]
    results: Array  # [results, WIDTH]
    squares: Array  # [results, WIDTH]: sums of the squares of results
    lifts: Array  # [nodes, WIDTH]: the change of each fixed head, and zero at junctions

    # These are the same in every lane, and so have one number for each row.
    draws: Array  # [junctions]: the extra demand, per unit of that requested, where it does not depend on pressure
    pushes: Array  # [links, with the outlets]: the extra flow at fixed heads, per unit of roughness or of demand
    shown: Array  # [results]: 1 where a change shows, and 0 where a result is held or hidden


@subroutine
def _prepare(layout: PackedNetwork, work: Work, tangent: Tangent) -> None:
    """Fill `draws`, `pushes` and `shown`, after `linearise_solution`."""
    nodes = len(layout.elevations)
    links = real_links(layout)
    starved = work.marks[at.STARVED]
    for node in range(nodes):
        tangent.shown[node] = 0.0 if starved[node] else 1.0
    for link in range(links):
        unseen = is_held(load(work.modes, link, 0)) | is_hidden(layout, work, link)
        tangent.shown[nodes + link] = element(where(unseen, double(0.0), 1.0), 0)
    for link in layout.pipes.links:
        flow = load(work.flows, link, 0)
        loss = flow * pipe_trends(layout.pipes, work, link, absolute(flow))[1]
        if work.modes[link, 0] == FREE:
            tangent.pushes[link] = -work.conductance[link, 0] * element(loss, 0)
    for node in range(len(layout.plan.order)):
        tangent.draws[node] = tangent.shown[node]
    for node in range(len(layout.outlets) - layout.orifices):  # at a given pressure, a share of the demand is met
        link = links + layout.orifices + node
        limit = work.outlet_limits[layout.orifices + node, 0]
        if limit > 0.0 and not starved[node]:
            tangent.draws[node] = 0.0
            if work.modes[link, 0] == FREE:
                tangent.pushes[link] = work.flows[link, 0] / limit
            elif work.modes[link, 0] == AT_UPPER:
                tangent.pushes[link] = 1.0


@inlined
def _load_surplus(layout: PackedNetwork, work: Work, tangent: Tangent) -> None:
    """Load the flows that the changes add while the junctions keep their heads, and the surplus that this leaves."""
    plan = layout.plan
    junctions = len(layout.plan.order)
    links = real_links(layout)
    for node in range(junctions):
        store(work.surplus, node, 0, load(tangent.changes, node, 0) * -tangent.draws[node])
    for tank, node in enumerate(layout.tank_nodes):
        store(tangent.lifts, node, 0, load(tangent.changes, junctions + links + tank, 0))
    for link in range(len(plan.slots)):
        start = plan.starts[link]
        end = plan.ends[link]
        cause = junctions + link if link < links else np.int64(start)
        flow = load(tangent.changes, cause, 0) * tangent.pushes[link] if tangent.pushes[link] else double(0.0)
        if max(start, end) >= junctions:
            flow += load(work.conductance, link, 0) * (load(tangent.lifts, start, 0) - load(tangent.lifts, end, 0))
        store(work.flow_changes, link, 0, flow)
        send(layout, work, link, flow)


@subroutine
def _push_forward(layout: PackedNetwork, work: Work, tangent: Tangent, pinning: int) -> None:
    """Turn the tangent's `changes` into its `results`."""
    nodes = len(layout.elevations)
    _load_surplus(layout, work, tangent)
    find_heads(layout, work, pinning)
    for node in range(nodes):
        head = load(work.head_changes, node, 0) if node < len(layout.plan.order) else load(tangent.lifts, node, 0)
        store(tangent.results, node, 0, head * tangent.shown[node])
    for link in range(real_links(layout)):
        store(tangent.results, nodes + link, 0, change_of(layout, work, link) * tangent.shown[nodes + link])


@kernel
def follow_changes(
    layout: PackedNetwork,
    work: Work,
    tangent: Tangent,
    inputs: PackedConditions,
    solution: NodalUnknowns,
    numbers: Array,
    changes: Array,
    responses: Array,
    varied: Array,
    deviations: Array,
) -> None:
    """Carry changes of the inputs to the results.

    Each row of `changes` gives that row of `responses`, and `numbers` counts those rows, or at least one.

    Then each input in `varied` is changed alone by its entry in `deviations`, and the squares of the results are added
    to `tangent.squares`. The inputs and the solution have one row.
    """
    layout = reference(layout)
    work = reference(work)
    tangent = reference(tangent)
    inputs = reference(inputs)
    solution = reference(solution)
    load_pipes(layout, work, inputs, numbers[:1], True)
    load_solution(layout, work, inputs, solution, numbers[:1])
    pinning = linearise_solution(layout, work)
    _prepare(layout, work, tangent)
    for first in range(0, len(changes), WIDTH):
        gather(changes, numbers[first : first + WIDTH], tangent.changes)
        _push_forward(layout, work, tangent, pinning)
        scatter(tangent.results, numbers[first : first + WIDTH], responses)
    clear(tangent.changes, 0)
    for first in range(0, len(varied), WIDTH):
        chosen = varied[first : first + WIDTH]
        for lane in range(len(chosen)):
            tangent.changes[chosen[lane], lane] = deviations[chosen[lane]]
        _push_forward(layout, work, tangent, pinning)
        for row in range(len(tangent.shown)):
            result = load(tangent.results, row, 0)
            add_to(tangent.squares, row, 0, result * result)
        for lane in range(len(chosen)):
            tangent.changes[chosen[lane], lane] = 0.0
