"""Seeded scenarios: the demands, diameters and other conditions of a run of half-hourly samples."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from numpy.random import Generator
from numpy.typing import NDArray

from pignn_lightning.data.settings import SCENARIOS
from pignn_lightning.hydraulics.conditions import Conditions
from pignn_lightning.network.elements import CLOSED, OPEN
from pignn_lightning.network.network import Network
from pignn_lightning.network.pump_speeds import speeds_when_opened
from pignn_lightning.simulation.moment import states_at
from pignn_lightning.simulation.scenarios import Scenarios


@dataclass(frozen=True)
class Noise:
    """These are standard deviations, relative to the network's own values."""

    pattern: float = 0.1  # per half hour, shared by all junctions; unused if the file has patterns
    offset: float = 0.1  # per scenario, added to each pattern in units of that pattern's mean
    junction: float = 0.0  # per junction and half hour
    diameter: float = 1 / 30  # per pipe and scenario
    starts: int = 1  # a scenario begins at one of this many half hours
    simulated: bool = False  # take levels and statuses from a run through time, in place of uniform draws
    offset_pattern: str | None = None  # if named, only this pattern takes the offset, and never a negative one


def has_patterns(network: Network) -> bool:
    """Return whether any demand changes with time."""
    return any(name is not None and len(set(network.patterns[name])) > 1 for name in network.base_demands[0])


def draw_scenario(network: Network, noise: Noise, rng: Generator, samples: int) -> Conditions:
    """Draw one scenario's samples."""
    first = rng.integers(noise.starts) if noise.starts > 1 else 0
    times = (first + np.arange(samples)) * SCENARIOS.sample_seconds
    offset = rng.normal(0, noise.offset)
    factors = np.maximum(rng.normal(1, noise.diameter, len(network.link_names)), SCENARIOS.least_diameter)
    shared = rng.normal(1, noise.pattern, samples)

    patterns, bases = network.base_demands
    demands = network.demands_at(times)
    if noise.offset_pattern is not None:
        demands += max(offset, 0) * bases[:, [patterns.index(noise.offset_pattern)]].sum(axis=1)
    elif not has_patterns(network):
        demands *= (shared + offset)[:, None]
    else:
        means = [1.0 if pattern is None else np.mean(network.patterns[pattern]) for pattern in patterns]
        demands += offset * (bases @ np.array(means))
    if noise.junction:
        demands *= rng.normal(1, noise.junction, demands.shape)

    diameters = network.diameters * np.where(network.is_pipe, factors, 1)
    limits = np.array([(tank.minimum, tank.maximum) for tank in network.tanks]).reshape(-1, 2)
    levels = limits[:, 0] + (limits[:, 1] - limits[:, 0]) * rng.uniform(*SCENARIOS.level_range, (samples, len(limits)))
    if noise.simulated and (network.tanks or network.controlled_links):
        factor = np.full(network.junction_count, max(1 + offset, 0))
        run = Scenarios.of(network, demand_factors=factor, diameters=diameters, tank_levels=levels[0])
        states = states_at(network, run, int(times[0]), samples, SCENARIOS.sample_seconds)
        return replace(states, demands=torch.from_numpy(demands))
    patterned = any(pump.pattern for pump in network.pumps)
    return Conditions.of(
        network,
        demands=demands,
        diameters=diameters,
        reservoir_heads=network.reservoir_heads_at(times),
        tank_levels=levels if network.controlled_links else None,
        statuses=_pump_statuses(network, times, rng),
        pump_speeds=running_speeds(network, times) if patterned else None,
    )


def _pump_statuses(network: Network, times: NDArray[np.int64], rng: Generator) -> NDArray[np.int64] | None:
    """Return the statuses [times, links], or None if no pump switches.

    A control may stop a pump at any time, and so does a speed of 0.
    """
    controlled = [link for link in network.controlled_links if network.is_pump[link]]
    patterned = [pump for pump in network.pumps if pump.pattern]
    if not controlled and not patterned:
        return None
    statuses = np.tile(network.statuses, (len(times), 1))
    statuses[:, [pump.link for pump in patterned]] = OPEN
    statuses[:, controlled] = rng.choice([CLOSED, OPEN], (len(times), len(controlled)))
    for pump in patterned:
        statuses[network.pattern_at(pump.pattern, times) == 0, pump.link] = CLOSED
    return statuses


def running_speeds(network: Network, times: NDArray[np.int64]) -> NDArray[np.float64]:
    """Return, as [times, pumps], each pump's speed if it runs. One that the file has stopped gets its full speed."""
    speeds = np.tile(network.pump_speeds, (len(times), 1))
    for column, pump in enumerate(network.pumps):
        if pump.pattern:
            speeds[:, column] = network.pattern_at(pump.pattern, times)
    return speeds_when_opened(speeds.clip(min=0))
