"""Newton's method, whole, for networks of pipes and reservoirs.

Each block of samples is solved from inputs to outputs while it stays in the cache. The twin is
`hydraulics.newton`, which also handles every other element.
"""

from typing import NamedTuple

import numpy as np

from pignn_lightning.hydraulics import constants as c
from pignn_lightning.hydraulics.kernels.elimination import Plan, clear, eliminate, substitute
from pignn_lightning.hydraulics.kernels.functions import LN2, exp2, log2, power, quick_exp, quick_log
from pignn_lightning.hydraulics.kernels.lanes import (
    WIDTH,
    Array,
    Lanes,
    absolute,
    add_to,
    count,
    double,
    inlined,
    kernel,
    larger,
    load,
    single,
    smaller,
    store,
    where,
)

_FAR = 2e-2  # a step from a smaller misfit than this gets close enough for precision to matter


class Pipes(NamedTuple):
    """Resistance is friction · roughness^roughness_power · diameter^diameter_power."""

    friction: Array  # [links]; 0 for a closed pipe
    minor: Array  # [links], times diameter⁴
    floor: Array  # [links]: the least head loss per unit flow
    is_open: Array  # [links], 1 or 0
    exponent: float
    roughness_power: float
    diameter_power: float
    reynolds: float  # Re · diameter / flow; 0 unless the law is Darcy-Weisbach
    has_minor: bool
    rough_steps: int  # at most; 0 unless the law is a pure power whose resistances fit in float32


class Samples(NamedTuple):
    """Inputs, samples first. One row stands for every sample."""

    demands: Array
    fixed_heads: Array
    diameters: Array
    roughness: Array
    start: Array  # flows
    start_demand: float  # the total demand that `start` serves, so that it can be scaled; 0 for no scaling


class Work(NamedTuple):
    """Scratch space, each [rows, WIDTH]."""

    resistance: Array
    minor: Array
    diameters: Array
    roughness: Array
    flows: Array
    conductance: Array
    trial: Array
    demands: Array
    heads: Array
    surplus: Array
    factor: Array
    summary: Array  # datum, residual


@inlined
def _gather(source: Array, first: int, target: Array, offset: int) -> None:
    if source.shape[0] == 1:
        for row in range(source.shape[1]):
            store(target, offset + row, 0, source[0, row])
        return
    for lane in range(WIDTH):
        sample = source[min(first + lane, source.shape[0] - 1)]
        for row in range(source.shape[1]):
            target[np.uint64(offset + row), lane] = sample[row]


@inlined
def _set_pipes(pipes: Pipes, work: Work) -> None:
    for link in range(len(pipes.friction)):
        diameter = load(work.diameters, link, 0)
        exponent = pipes.diameter_power * log2(diameter)
        if pipes.roughness_power != 0:
            exponent += pipes.roughness_power * log2(load(work.roughness, link, 0))
        store(work.resistance, link, 0, pipes.friction[link] * exp2(exponent))
        if pipes.has_minor:
            square = diameter * diameter
            store(work.minor, link, 0, pipes.minor[link] / (square * square))


@inlined
def _friction_factor(reynolds: Lanes, relative_roughness: Lanes) -> tuple[Lanes, Lanes]:
    """f and Re · df/dRe."""
    viscous = c.SWAMEE_JAIN * power(larger(reynolds, c.TURBULENT), -0.9)
    inner = relative_roughness * (1 / 3.7) + viscous
    logarithm = log2(inner) * LN2
    rough = c.LN10_SQUARED_QUARTER / (logarithm * logarithm)
    rough_trend = 1.8 * rough * viscous / (inner * logarithm)
    t = reynolds * (1 / c.LAMINAR) - 1.0
    rise = rough - c.LAMINAR_LIMIT
    square = 3.0 * rise + 2.0 * c.LAMINAR_LIMIT - 0.5 * rough_trend
    cube = 0.5 * rough_trend - 2.0 * rise - c.LAMINAR_LIMIT
    between = c.LAMINAR_LIMIT + t * (t * (square + t * cube) - c.LAMINAR_LIMIT)
    between_trend = (1.0 + t) * (t * (2.0 * square + 3.0 * t * cube) - c.LAMINAR_LIMIT)
    laminar = 64.0 / reynolds
    slow, fast = reynolds < c.LAMINAR, reynolds > c.TURBULENT
    return (
        where(slow, laminar, where(fast, rough, between)),
        where(slow, 0.0 - laminar, where(fast, rough_trend, between_trend)),
    )


@inlined
def _law(pipes: Pipes, work: Work, link: int, size: Lanes) -> tuple[Lanes, Lanes]:
    """Head loss per unit flow, and the slope of head loss."""
    resistance = load(work.resistance, link, 0)
    if pipes.reynolds != 0:
        diameter, size = load(work.diameters, link, 0), larger(size, c.TINY_FLOW)
        factor, trend = _friction_factor(pipes.reynolds * size / diameter, load(work.roughness, link, 0) / diameter)
        ratio = resistance * factor * size
        slope = 2.0 * ratio + resistance * trend * size
    else:
        ratio = resistance * power(size, pipes.exponent - 1.0)
        slope = pipes.exponent * ratio
    linear = ratio < pipes.floor[link]
    ratio, slope = where(linear, pipes.floor[link], ratio), where(linear, pipes.floor[link], slope)
    if pipes.has_minor:
        minor = load(work.minor, link, 0) * size
        return ratio + minor, slope + 2.0 * minor
    return ratio, slope


@inlined
def _linearise(plan: Plan, pipes: Pipes, work: Work) -> tuple[Lanes, Lanes, Lanes]:
    """Store each link's conductance and the flow its heads imply. Returns the sums of the residual."""
    misfit, total, worst = double(0.0), double(c.FLOW_FLOOR), double(0.0)
    for link in range(len(plan.slots)):
        flow = load(work.flows, link, 0)
        size = absolute(flow)
        ratio, slope = _law(pipes, work, link, size)
        conductance = 1.0 / slope
        start, end = load(work.heads, plan.starts[link], 0), load(work.heads, plan.ends[link], 0)
        error = start - end - ratio * flow
        store(work.conductance, link, 0, conductance)
        store(work.trial, link, 0, flow + conductance * error)
        excess = larger(absolute(error) - c.ROUNDING * (absolute(start) + absolute(end) + slope * size), 0.0)
        misfit += conductance * excess
        total += size
        worst = larger(excess, worst)
    return misfit, total, worst


@inlined
def _linearise_roughly(plan: Plan, pipes: Pipes, work: Work) -> Lanes:
    """The same for a pure power law, in float32, for steps far from the answer. Returns the relative misfit."""
    misfit, total = double(0.0), double(c.FLOW_FLOOR)
    for link in range(len(plan.slots)):
        flow = load(work.flows, link, 0)
        size = absolute(flow)
        ratio = single(load(work.resistance, link, 0)) * quick_exp(quick_log(single(size)) * (pipes.exponent - 1.0))
        ratio = larger(ratio, pipes.floor[link])
        conductance = double(1.0 / (pipes.exponent * ratio))
        drop = load(work.heads, plan.starts[link], 0) - load(work.heads, plan.ends[link], 0)
        change = conductance * (drop - double(ratio) * flow)
        store(work.conductance, link, 0, conductance)
        store(work.trial, link, 0, flow + change)
        misfit += absolute(change)
        total += size
    return misfit / total


@inlined
def _surplus(plan: Plan, work: Work, flows: Array) -> None:
    """Inflow less demand, at every node."""
    for node in range(work.surplus.shape[0]):
        store(work.surplus, node, 0, 0.0 - load(work.demands, node, 0))
    for link in range(len(plan.slots)):
        flow = load(flows, link, 0)
        add_to(work.surplus, plan.ends[link], 0, flow)
        add_to(work.surplus, plan.starts[link], 0, 0.0 - flow)


@inlined
def _residual(plan: Plan, work: Work, misfit: Lanes, total: Lanes, worst: Lanes) -> Lanes:
    _surplus(plan, work, work.flows)
    for node in range(len(plan.order)):
        misfit += absolute(load(work.surplus, node, 0))
    span = double(0.0)
    for node in range(work.heads.shape[0]):
        span = larger(absolute(load(work.heads, node, 0)), span)
    return larger(misfit / total, worst / (span + 1.0))


@inlined
def _step(plan: Plan, work: Work) -> None:
    clear(work.factor, 0)
    for link in range(len(plan.slots)):
        add_to(work.factor, plan.slots[link], 0, load(work.conductance, link, 0))
    eliminate(plan, work.factor, 0)
    _surplus(plan, work, work.trial)
    substitute(plan, work.factor, work.surplus, 0)
    for node in range(len(plan.order)):
        add_to(work.heads, node, 0, load(work.surplus, node, 0))
    for link in range(len(plan.slots)):
        drop = load(work.surplus, plan.starts[link], 0) - load(work.surplus, plan.ends[link], 0)
        store(work.flows, link, 0, load(work.trial, link, 0) + load(work.conductance, link, 0) * drop)


@inlined
def _begin(samples: Samples, work: Work, first: int) -> None:
    """Load a block, with heads measured from each sample's highest reservoir."""
    junctions, nodes = samples.demands.shape[1], work.heads.shape[0]
    _gather(samples.demands, first, work.demands, 0)
    _gather(samples.fixed_heads, first, work.heads, junctions)
    _gather(samples.start, first, work.flows, 0)
    datum, demand = double(-np.inf), double(0.0)
    for node in range(junctions, nodes):
        datum = larger(load(work.heads, node, 0), datum)
    for node in range(junctions, nodes):
        add_to(work.heads, node, 0, 0.0 - datum)
        store(work.demands, node, 0, 0.0)
    store(work.summary, 0, 0, datum)
    for node in range(junctions):
        store(work.heads, node, 0, 0.0)
        demand += load(work.demands, node, 0)
    if samples.start_demand > 0:
        scale = smaller(larger(demand * (1 / samples.start_demand), 0.1), 10.0)
        for link in range(work.flows.shape[0]):
            store(work.flows, link, 0, load(work.flows, link, 0) * scale)


@kernel
def solve_pipes(
    plan: Plan,
    pipes: Pipes,
    samples: Samples,
    work: Work,
    tolerance: float,
    begin: int,
    end: int,
    heads: Array,
    flows: Array,
    residual: Array,
) -> None:
    """Solve samples `begin` to `end` into those rows of `heads`, `flows` and `residual`."""
    for first in range(begin, end, WIDTH):
        new_diameters = first == begin or samples.diameters.shape[0] > 1
        new_roughness = first == begin or samples.roughness.shape[0] > 1
        if new_diameters:
            _gather(samples.diameters, first, work.diameters, 0)
        if new_roughness:
            _gather(samples.roughness, first, work.roughness, 0)
        if new_diameters or new_roughness:
            _set_pipes(pipes, work)
        _begin(samples, work, first)
        for _ in range(pipes.rough_steps):
            far = count(_linearise_roughly(plan, pipes, work) > _FAR)
            _step(plan, work)
            if far == 0:
                break
        for steps in range(c.NEWTON_STEPS + 1):
            misfit, total, worst = _linearise(plan, pipes, work)
            last = steps == c.NEWTON_STEPS
            if last or count(misfit > tolerance * total) == 0:  # the cheap part of the residual first
                store(work.summary, 1, 0, _residual(plan, work, misfit, total, worst))
                if last or count(load(work.summary, 1, 0) > tolerance) == 0:
                    break
            _step(plan, work)
        for lane in range(min(WIDTH, end - first)):
            sample_heads, sample_flows, datum = (
                heads[first + lane],
                flows[first + lane],
                work.summary[0, lane],
            )
            for node in range(heads.shape[1]):
                sample_heads[node] = work.heads[node, lane] + datum
            for link in range(flows.shape[1]):
                sample_flows[link] = work.flows[link, lane] * pipes.is_open[link]
            residual[first + lane] = work.summary[1, lane]
