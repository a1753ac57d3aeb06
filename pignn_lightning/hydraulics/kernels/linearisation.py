"""The laws of a block at its present flows: how far they are from holding, and the equations of a Newton step.

The pipes go in runs of consecutive links, whose losses are still in the nearest cache when they are used. `measure`
stops at the first run which shows that the block has not converged, and `assemble` is skipped once it has.
"""

from typing import Any

import numpy as np

from pignn_lightning.hydraulics import constants as c
from pignn_lightning.hydraulics.kernels.compiler import inlined, subroutine
from pignn_lightning.hydraulics.kernels.elimination import AHEAD, is_large
from pignn_lightning.hydraulics.kernels.lanes import (
    Lanes,
    absolute,
    bits,
    double,
    load,
    prefetch,
    root,
    single,
    smaller,
    store,
    where,
)
from pignn_lightning.hydraulics.kernels.laws import evaluate_pipes
from pignn_lightning.hydraulics.kernels.layout import PackedNetwork, Work
from pignn_lightning.hydraulics.kernels.linear import (
    clear_matrix,
    connect,
    send,
)
from pignn_lightning.hydraulics.kernels.misfit import (
    Sums,
    device_loss,
    no_links,
    outlet_loss,
    with_error,
)
from pignn_lightning.hydraulics.kernels.reach import (
    drop_of,
    pumps_and_valves,
    real_links,
)

_RUN_VALUES = 512  # links times lanes in a run; it is a multiple of a strip


@inlined
def _run_length(work: Work) -> int:
    return _RUN_VALUES // work.flows.shape[1]


@inlined
def _is_pipe(layout: PackedNetwork, link: int) -> bool:
    number = layout.devices.of_link[link]
    return number < 0 or number >= pumps_and_valves(layout)


@inlined
def _evaluate_run(layout: PackedNetwork, work: Work, first: int, way: int) -> int:
    """Evaluate the pipes' law for the run that begins at the link `first`, and return the run's end."""
    end = min(first + _run_length(work), real_links(layout))
    evaluate_pipes(layout.pipes, work, first, end, way, c.CLOSED_SLOPE * layout.slope_unit)
    return end


@inlined
def _counted(layout: PackedNetwork, work: Work, link: int, loss: Lanes, slope: Lanes, sums: Sums) -> Sums:
    start = load(work.heads, layout.plan.starts[link], 0)
    end = load(work.heads, layout.plan.ends[link], 0)
    return with_error(sums, start, end, load(work.flows, link, 0), start - end - loss, slope, 1.0 / slope)


@subroutine
def _other_loss(layout: PackedNetwork, work: Work, number: int) -> tuple[Any, Lanes, Lanes]:
    """Return the link, the head loss and its slope for a pump, a valve or, with the numbers after those, an outlet."""
    outlet = number - pumps_and_valves(layout)
    if outlet < 0:
        link: Any = np.int64(layout.devices.links[number])
        loss, slope = device_loss(layout, work, number, load(work.flows, link, 0))
    else:
        link = real_links(layout) + outlet
        loss, slope = outlet_loss(layout, work, outlet, load(work.flows, link, 0))
    return link, loss, slope


@subroutine
def measure(layout: PackedNetwork, work: Work, way: int, limit: Lanes, lanes: int, needs_all: bool) -> tuple[Sums, int]:
    """Sum the links' parts of the residual, and return them with the number of links whose law was evaluated.

    It gives up, with an infinite misfit, once that is over `limit` in all of `lanes` or, with `needs_all`, in any.
    """
    sums = no_links()
    first = 0
    while first < real_links(layout):
        end = _evaluate_run(layout, work, first, way)
        for link in range(np.uint64(first), np.uint64(end)):
            if _is_pipe(layout, link):
                loss = load(work.ratios, link, 0) * load(work.flows, link, 0)
                sums = _counted(layout, work, link, loss, load(work.slopes, link, 0), sums)
        first = end
        over = lanes & bits(sums.misfit > limit)
        if over == lanes or (over and needs_all):
            return Sums(double(np.inf), sums.total, sums.worst), first
    for number in range(pumps_and_valves(layout) + len(layout.outlets)):
        other, loss, slope = _other_loss(layout, work, number)
        sums = _counted(layout, work, other, loss, slope, sums)
    return sums, first


@inlined
def _prefetch_pipe(layout: PackedNetwork, work: Work, link: int) -> None:
    plan = layout.plan
    if is_large(plan) and link < len(plan.slots):
        prefetch(work.surplus, plan.starts[link])
        prefetch(work.surplus, plan.ends[link])
        prefetch(work.factor, plan.slots[link])
        prefetch(work.heads, plan.starts[link])
        prefetch(work.heads, plan.ends[link])


@inlined
def _add(layout: PackedNetwork, work: Work, link: int, error: Lanes, slope: Lanes) -> None:
    """Add a linearised link to the matrix and to the surplus, given its head drop less its loss."""
    conductance = 1.0 / slope
    change = conductance * error
    connect(layout, work, link, conductance)
    store(work.flow_changes, link, 0, change)
    send(layout, work, link, load(work.flows, link, 0) + change)


@inlined
def _secant(ratio: Lanes, slope: Lanes, loss: Lanes, drop: Lanes) -> Lanes:
    """Return about the slope from a pipe's flow to the flow that its head drop implies.

    Near the answer that is the true slope. But where a loop is coming to rest, Newton's method only halves its flow
    at each step, and this ends it in one.
    """
    share = root(smaller(absolute(single(drop)) / (absolute(single(loss)) + c.TINY_FLOW), c.MAX_SECANT_RATIO))
    return ratio + (slope - ratio) * double(where(drop * loss < 0.0, share * (share - 1.0) / (share + 1.0), share))


@subroutine
def assemble(layout: PackedNetwork, work: Work, way: int, evaluated: int, secants: bool) -> None:
    """Make the step's matrix, and add the flows to the surplus. `evaluated` is the count that `measure` gave, or 0."""
    clear_matrix(layout, work)
    for first in range(0, real_links(layout), _run_length(work)):
        if first >= evaluated:
            _evaluate_run(layout, work, first, way)
        for link in range(np.uint64(first), np.uint64(min(first + _run_length(work), real_links(layout)))):
            _prefetch_pipe(layout, work, np.int64(link) + AHEAD)
            if _is_pipe(layout, link):
                ratio = load(work.ratios, link, 0)
                loss = ratio * load(work.flows, link, 0)
                drop = drop_of(layout, work, link)
                slope = load(work.slopes, link, 0)
                if secants:
                    slope = _secant(ratio, slope, loss, drop)
                _add(layout, work, link, drop - loss, slope)
    for number in range(pumps_and_valves(layout) + len(layout.outlets)):
        other, loss, slope = _other_loss(layout, work, number)
        _add(layout, work, other, drop_of(layout, work, other) - loss, slope)
