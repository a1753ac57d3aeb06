"""The warm rule's K steps for a block of samples, from inputs to answers. The twin is `model.warm.WarmStart`."""

from typing import NamedTuple

from pignn_lightning.hydraulics.constants import FLOW_FLOOR, FREE, PUMP_FALL
from pignn_lightning.hydraulics.kernels import layout as at
from pignn_lightning.hydraulics.kernels.block import Start, lanes_of
from pignn_lightning.hydraulics.kernels.compiler import inlined, kernel, subroutine
from pignn_lightning.hydraulics.kernels.elimination import clear
from pignn_lightning.hydraulics.kernels.functions import quick_exp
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
    single,
    smaller,
    store,
    where,
)
from pignn_lightning.hydraulics.kernels.layout import ALL, PackedNetwork, Work
from pignn_lightning.hydraulics.kernels.linear import change_of, find_heads, send
from pignn_lightning.hydraulics.kernels.misfit import record_residual
from pignn_lightning.hydraulics.kernels.modes import revise
from pignn_lightning.hydraulics.kernels.pointers import reference
from pignn_lightning.hydraulics.kernels.reach import is_held, mark_supply, relieve, shift_demands
from pignn_lightning.hydraulics.kernels.steady import (
    PackedConditions,
    PackedStates,
    load_block,
    load_pipes,
    may_switch,
    write_block,
)
from pignn_lightning.model.kernels.features import block_features, signed_asinh
from pignn_lightning.model.kernels.fused import Scratch, Weights, block_f1
from pignn_lightning.model.kernels.projection import (
    LinkWork,
    balance,
    evaluate,
    fit_heads,
    renew,
    residual_after_fit,
)
from pignn_lightning.model.settings import EDGE_FEATURES, LEAST_SCALE, NODE_FEATURES, PROJECTED, TINY, WARM

# Numba reads module constants, and no attributes of a dataclass.
SCALE_FLOW_SHARE = PROJECTED.scale_flow_share
GAIN_LIMIT = PROJECTED.gain_limit
LENGTH_LIMIT = PROJECTED.length_limit
SMALL_STEP = WARM.small_step
REVISE_EVERY = WARM.revise_every
RENEW_EVERY = WARM.renew_every
CHECK_WITHIN = WARM.check_within


class PackedF1(NamedTuple):
    """This is f1, with its inputs and outputs in float32."""

    weights: Weights
    scratch: Scratch
    nodes: Array
    edges: Array
    outputs: Array
    centre: Array  # [1, WIDTH], in float64: log c


@inlined
def _requested(layout: PackedNetwork, work: Work, junction: int) -> Lanes:
    demand = load(work.demands, junction, 0)
    if len(layout.outlets) > layout.orifices:
        return demand + load(work.outlet_limits, layout.orifices + junction, 0)
    return demand


@inlined
def _prepare(layout: PackedNetwork, work: Work, links: LinkWork, f1: PackedF1) -> None:
    junctions = len(layout.plan.order)
    demand = double(0.0)
    flow = double(0.0)
    for junction in range(junctions):
        demand += absolute(_requested(layout, work, junction))
    for link in range(len(layout.plan.slots)):
        flow += absolute(load(work.flows, link, 0))
        store(links.previous, link, 0, 0.0)
    scale = demand / junctions + flow * (SCALE_FLOW_SHARE / len(layout.plan.slots)) + LEAST_SCALE
    store(links.scale, 0, 0, scale)
    per_scale = 1.0 / scale
    for junction in range(junctions):
        store(f1.nodes, NODE_FEATURES * junction, 0, signed_asinh(_requested(layout, work, junction) * per_scale))


@inlined
def _direct(layout: PackedNetwork, work: Work, links: LinkWork, f1: PackedF1, pinning: int, live: Lanes) -> Lanes:
    """Put the direction s into `work.flow_changes`, and return its best length. A held link takes its whole u."""
    count = len(layout.plan.slots)
    factor = double(quick_exp(single(load(f1.centre, 0, 0))))
    clear(work.surplus, 0)
    for link in range(count):
        held = live & is_held(load(work.modes, link, 0))
        add_to(work.flows, link, 0, where(held, load(work.flow_changes, link, 0), 0.0))
        offset = load(f1.outputs, link, 0)  # a₀
        momentum = double(load(f1.outputs, count + link, 0))  # a₁
        exponent = load(f1.outputs, 2 * count + link, 0)  # a₂
        log_gain = offset + exponent * load(f1.edges, EDGE_FEATURES * link, 0)
        gain = double(quick_exp(smaller(larger(log_gain, -GAIN_LIMIT), GAIN_LIMIT))) * factor
        trial = gain * load(links.residual, link, 0) + momentum * load(links.previous, link, 0)
        store(work.flow_changes, link, 0, trial)
        send(layout, work, link, trial)
    find_heads(layout, work, pinning)
    descent = curvature = double(0.0)
    for link in range(count):
        direction = change_of(layout, work, link)
        inverse = load(links.per_root_weight, link, 0)
        store(work.flow_changes, link, 0, direction)
        descent += load(links.residual, link, 0) * (inverse * inverse) * direction
        curvature += where(load(work.modes, link, 0) == FREE, load(links.floored, link, 0), 0.0) * direction * direction
    length = smaller(larger(descent / curvature, -LENGTH_LIMIT), LENGTH_LIMIT)
    return where(curvature > TINY, length, 0.0)  # a tree has 0 / 0


@inlined
def _restrained(layout: PackedNetwork, work: Work, length: Lanes) -> Lanes:
    most = double(PUMP_FALL)
    for number in range(len(layout.devices.links)):
        if layout.devices.kinds[number] == at.POWERED:
            link = layout.devices.links[number]
            flow = load(work.flows, link, 0)
            running = (load(work.modes, link, 0) == FREE) & (flow > 0.0)
            most = larger(where(running, 0.0 - length * load(work.flow_changes, link, 0) / flow, 0.0), most)
    return length * (PUMP_FALL / most)


@subroutine
def _move(
    layout: PackedNetwork, work: Work, links: LinkWork, f1: PackedF1, pinning: int, live: int, first: bool
) -> int:
    """Take one learned step, and return the lanes in which the step was small."""
    plan = layout.plan
    moving = mask_of(live)
    moved = double(0.0)
    total = double(FLOW_FLOOR)
    block_features(
        work.flows, work.flows[:0], links.residual, links.previous, links.stiffness, links.per_root_weight, links.scale,
        f1.edges, f1.centre, 0,
    )  # fmt: skip
    block_f1(plan.starts, plan.ends, f1.weights, f1.nodes, f1.edges, f1.scratch, f1.outputs, 0, first)
    length = _restrained(layout, work, _direct(layout, work, links, f1, pinning, moving))
    for link in range(len(plan.slots)):
        mode = load(work.modes, link, 0)
        move = length * load(work.flow_changes, link, 0)
        flow = load(work.flows, link, 0) + where(moving & ~is_held(mode), move, 0.0)
        store(work.flows, link, 0, flow)
        store(links.previous, link, 0, where(mode == FREE, move, 0.0))
        moved = moved + absolute(move)
        total = total + absolute(flow)
    return bits(moved < SMALL_STEP * total)


@subroutine
def _iterate(
    layout: PackedNetwork,
    work: Work,
    links: LinkWork,
    f1: PackedF1,
    tolerance: float,
    iterations: int,
    stop_early: bool,
    live: int,
    switching: bool,
) -> tuple[int, int, Lanes]:
    """Iterate on a block.

    Return the lanes that did not converge, those whose end is no solution, and how often each factored L.

    The sets of lanes are those of Newton's `_iterate`, and a few more: in `switched` a link has just changed its mode,
    in `stale` the weights are due for renewal, and in `near` the residual is worth working out.
    """
    switched = ALL
    given_up = 0
    factored = double(0.0)
    pinning = 0
    starved = 0
    for step in range(iterations + 1):
        if starved:
            shift_demands(layout, work, 1.0)
        if switched:
            starved = mark_supply(layout, work) if switching else 0
            pinning = evaluate(layout, work, links)
            renew(layout, work, links, switched, pinning)
            if step:
                for link in range(len(layout.plan.slots)):
                    store(links.previous, link, 0, where(mask_of(switched), 0.0, load(links.previous, link, 0)))
        if starved:  # a zone that is cut off draws nothing from the rest
            relieve(layout, work)
            shift_demands(layout, work, -1.0)
        if switched or switching:
            balance(layout, work, pinning, live)
        evaluate(layout, work, links)
        stale = live & ~switched if step % RENEW_EVERY == 0 else 0
        if stale:
            renew(layout, work, links, stale, pinning)
        factored += where(mask_of(switched | stale), double(1.0), 0.0)
        near = bits(fit_heads(layout, work, links, pinning, live) < CHECK_WITHIN * tolerance)
        checked = live & near if stop_early else 0
        if step == iterations:
            checked = live
        if checked:
            residual = residual_after_fit(layout, work, links)
            record_residual(work, checked, residual)
            changing, stuck = revise(layout, work, 0, 0, step)
            done = checked & ~changing & bits(residual <= tolerance)
            live = live & ~done
            given_up = given_up | (stuck & done)
        if live == 0 or step == iterations:
            break
        small = _move(layout, work, links, f1, pinning, live, step == 0)
        due = live & (ALL if (step + 1) % REVISE_EVERY == 0 else small)
        switched = due & revise(layout, work, due, due, step)[0]
    if starved:
        shift_demands(layout, work, 1.0)
    return live, given_up | starved, factored


@kernel
def emulate_samples(
    layout: PackedNetwork,
    work: Work,
    links: LinkWork,
    f1: PackedF1,
    start: Start,
    inputs: PackedConditions,
    chosen: Array,
    closable: Array,
    tolerance: float,
    iterations: int,
    stop_early: bool,
    answers: PackedStates,
    factorisations: Array,
) -> None:
    """Find the model's states as `solve_samples` finds the exact ones.

    With `stop_early`, a sample keeps the first answer that is within the tolerance.
    """
    layout = reference(layout)
    work = reference(work)
    links = reference(links)
    f1 = reference(f1)
    start = reference(start)
    inputs = reference(inputs)
    answers = reference(answers)
    switching = may_switch(layout, closable)
    for first in range(0, len(chosen), WIDTH):
        samples = chosen[first : first + WIDTH]
        load_pipes(layout, work, inputs, samples, first == 0)
        load_block(layout, work, start, inputs, samples, closable, 0.0, False)
        _prepare(layout, work, links, f1)
        live = lanes_of(samples)
        left, void, factored = _iterate(layout, work, links, f1, tolerance, iterations, stop_early, live, switching)
        write_block(layout, work, answers, samples, closable, left, void)
        for lane, sample in enumerate(samples):
            factorisations[sample] = element(factored, lane)
