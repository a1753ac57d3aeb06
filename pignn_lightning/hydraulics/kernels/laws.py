"""The laws of pipes on lanes. The twins are in `hydraulics.laws`, and their parameters in `hydraulics.links`."""

from pignn_lightning.hydraulics import constants as c
from pignn_lightning.hydraulics.kernels.compiler import inlined, subroutine
from pignn_lightning.hydraulics.kernels.functions import LN2, exp2, log2, power, quick_exp, quick_log
from pignn_lightning.hydraulics.kernels.lanes import Lanes, absolute, count, double, larger, load, single, store, where
from pignn_lightning.hydraulics.kernels.layout import Pipes, Work


@subroutine
def set_pipes(pipes: Pipes, work: Work) -> bool:
    """Eq. 5, from the block's diameters and roughness. Returns whether `rough_pipe_law` may be used."""
    largest = double(0.0)
    for link in pipes.links:
        diameter = load(work.diameters, link, 0)
        exponent = pipes.diameter_power * log2(diameter)
        if pipes.roughness_power != 0:
            exponent += pipes.roughness_power * log2(load(work.roughness, link, 0))
        resistance = pipes.friction[link] * exp2(exponent)
        store(work.resistance, link, 0, resistance)
        largest = larger(resistance, largest)
        if pipes.has_minor:
            square = diameter * diameter
            store(work.minor, link, 0, pipes.minor[link] / (square * square))
    return pipes.reynolds == 0 and not pipes.has_minor and count(largest > c.FLOAT32_MAX_RESISTANCE) == 0


@inlined
def _friction_factor(reynolds: Lanes, relative_roughness: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """f, Re · df/dRe, and the derivative of f by the relative roughness."""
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
    rough_growth = rough * (-2 / 3.7) / (inner * logarithm)
    trend_growth = rough_trend * (3.0 + logarithm) * (-1 / 3.7) / (inner * logarithm)
    between_growth = t * t * ((3.0 - 2.0 * t) * rough_growth + 0.5 * (t - 1.0) * trend_growth)
    laminar = 64.0 / reynolds
    slow = reynolds < c.LAMINAR
    fast = reynolds > c.TURBULENT
    return (
        where(slow, laminar, where(fast, rough, between)),
        where(slow, 0.0 - laminar, where(fast, rough_trend, between_trend)),
        where(slow, 0.0, where(fast, rough_growth, between_growth)),
    )


@inlined
def _floored(ratio: Lanes, slope: Lanes, floor: float) -> tuple[Lanes, Lanes]:
    linear = ratio < floor
    return where(linear, floor, ratio), where(linear, floor, slope)


@inlined
def _friction(pipes: Pipes, work: Work, link: int, size: Lanes) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """Friction loss per unit flow, the slope of that loss, and the former's derivatives by diameter and roughness.

    Darcy-Weisbach needs no floor, since laminar flow is linear already.
    """
    resistance = load(work.resistance, link, 0)
    diameter = load(work.diameters, link, 0)
    roughness = load(work.roughness, link, 0)
    if pipes.reynolds != 0:
        size = larger(size, c.TINY_FLOW)
        factor, trend, growth = _friction_factor(pipes.reynolds * size / diameter, roughness / diameter)
        ratio = resistance * factor * size
        viscous = resistance * trend * size
        by_roughness = resistance * growth * size
        by_roughness = by_roughness / diameter
        by_diameter = (pipes.diameter_power * ratio - viscous - roughness * by_roughness) / diameter
        return ratio, 2.0 * ratio + viscous, by_diameter, by_roughness
    ratio = resistance * power(size, pipes.exponent - 1.0)
    varying = where(ratio < pipes.floor, 0.0, ratio)
    ratio, slope = _floored(ratio, pipes.exponent * ratio, pipes.floor)
    return ratio, slope, pipes.diameter_power * varying / diameter, pipes.roughness_power * varying / roughness


@inlined
def pipe_law(pipes: Pipes, work: Work, link: int, size: Lanes) -> tuple[Lanes, Lanes]:
    """Head loss per unit flow, and the slope of head loss, at a flow of this size."""
    ratio, slope, _, _ = _friction(pipes, work, link, size)
    if pipes.has_minor:
        minor = load(work.minor, link, 0) * size
        return ratio + minor, slope + 2.0 * minor
    return ratio, slope


@inlined
def pipe_trends(pipes: Pipes, work: Work, link: int, size: Lanes) -> tuple[Lanes, Lanes]:
    """How the head loss per unit flow rises with the diameter, and with the roughness."""
    _, _, by_diameter, by_roughness = _friction(pipes, work, link, size)
    if pipes.has_minor:
        by_diameter -= 4.0 * load(work.minor, link, 0) * size / load(work.diameters, link, 0)
    return by_diameter, by_roughness


@inlined
def rough_pipe_law(pipes: Pipes, work: Work, link: int, size: Lanes) -> tuple[Lanes, Lanes]:
    """A pure power law in float32, for steps far from the answer."""
    ratio = single(load(work.resistance, link, 0)) * quick_exp(quick_log(single(size)) * (pipes.exponent - 1.0))
    return _floored(ratio, pipes.exponent * ratio, pipes.floor)


@inlined
def power_law(resistance: Lanes, exponent: float, flow: Lanes, floor: float) -> tuple[Lanes, Lanes]:
    """Head loss and its slope."""
    size = larger(absolute(flow), c.TINY_FLOW)
    ratio = resistance * (size if exponent == 2.0 else power(size, exponent - 1.0))
    ratio, slope = _floored(ratio, exponent * ratio, floor)
    return ratio * flow, slope
