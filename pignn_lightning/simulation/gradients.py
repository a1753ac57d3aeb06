"""Gradients through time.

All recorded steps are differentiated as one batch of steady states. Only the tanks tie one step to the next, so what
is left is a small linear recurrence for their volumes and for the moments at which steps end. Its terms are all zero
in value: they carry the gradient and change no result.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pignn_lightning.hydraulics.batch import point_of
from pignn_lightning.hydraulics.conditions import Conditions
from pignn_lightning.hydraulics.graph import graph_of
from pignn_lightning.hydraulics.kernels.lanes import Array
from pignn_lightning.hydraulics.newton import with_gradient
from pignn_lightning.hydraulics.problem import Point, Problem
from pignn_lightning.hydraulics.state import reported
from pignn_lightning.hydraulics.supply import Supply
from pignn_lightning.network.network import Network
from pignn_lightning.simulation.compiled import volume_curve
from pignn_lightning.simulation.energy import Meter, pattern_values, series_values
from pignn_lightning.simulation.kernels.progress import BY_TIME
from pignn_lightning.simulation.scenarios import Scenarios


class Differentiable(NamedTuple):
    """Each is [scenarios, report times, columns] for the whole network."""

    heads: Tensor
    flows: Tensor
    demands: Tensor
    levels: Tensor
    meter: Meter


def change(tensor: Tensor) -> Tensor:
    """Zero, with the tensor's gradient."""
    return tensor - tensor.detach()


def differentiated(
    network: Network, scenarios: Scenarios, duration: int, steps: Array, states: Array
) -> Differentiable:
    """From every step that a block of scenarios took."""
    order, like = np.argsort(steps["lane"], kind="stable"), scenarios.diameters
    steps, (every_flow, modes, every_head, *inputs) = steps[order], split_states(network, states[order])
    conditions = conditions_of(network, scenarios, steps, inputs)
    point = point_of(np.nan_to_num(every_flow), np.nan_to_num(every_head), modes)
    assert point.modes is not None
    point = Point(point.flows.to(like.device), point.heads.to(like.device), point.modes.to(like.device))

    seconds = like.new_tensor(steps["end"] - steps["time"])
    if network.tanks:
        levels, lengths = _through_storage(network, scenarios, steps, conditions, point)
        conditions, seconds = replace(conditions, tank_levels=conditions.tank_levels + levels), seconds + lengths
    heads, flows, demands = _solution(network, conditions, point)
    meter, pumps = Meter(network, scenarios, duration), [pump.link for pump in network.pumps]
    gains = heads[:, network.ends[pumps].tolist()] - heads[:, network.starts[pumps].tolist()]
    meter.add(steps, flows[:, pumps], gains, conditions.pump_speeds, seconds)
    written = np.flatnonzero(steps["row"] >= 0)
    counts = np.bincount(steps["lane"][written])[:, None]
    rows = written[np.minimum(np.arange(counts.max()), counts - 1) + np.cumsum(counts)[:, None] - counts]
    rows = torch.tensor(rows, device=like.device)
    return Differentiable(heads[rows], flows[rows], demands[rows], conditions.tank_levels[rows], meter)


def split_states(network: Network, states: Array) -> list[Array]:
    """Flows, modes and heads; then statuses, levels, speeds and settings."""
    graph = graph_of(network)
    sizes = graph.links, graph.links, graph.nodes, len(network.link_names), len(network.tanks), len(network.pumps)
    return np.split(states, np.cumsum(sizes), axis=1)


def conditions_of(network: Network, scenarios: Scenarios, steps: Array, inputs: list[Array]) -> Conditions:
    """A sample for each step. `inputs` are the last four of `split_states`."""
    rows, times, like = steps["lane"], steps["time"], scenarios.diameters
    statuses, levels, speeds, settings = map(like.new_tensor, inputs)
    timeline, chosen = scenarios.demand_factors, torch.tensor(rows, device=like.device)
    held = (timeline.times.cpu().numpy()[rows % len(timeline.times)] <= times[:, None]).sum(axis=1) - 1
    demand_factors = timeline.values[chosen % len(timeline.times), torch.tensor(held, device=like.device)]

    def factors(names: list[str | None]) -> Tensor:
        columns = [pattern_values(network, scenarios, name, rows, times) for name in names]
        return torch.stack(columns, dim=1) if columns else like.new_zeros(len(rows), 0)

    wanted = factors([pump.pattern for pump in network.pumps])
    for pump, schedule in scenarios.pump_schedules.items():
        wanted[:, pump] = series_values(network, schedule, rows, times, wanted[:, pump].clone())
    names, bases = network.base_demands
    return Conditions(
        demands=factors(names) @ like.new_tensor(bases.toarray()).T * demand_factors,
        diameters=scenarios.diameters[chosen] if len(scenarios.diameters) > 1 else scenarios.diameters,
        roughness=scenarios.roughness[chosen] if len(scenarios.roughness) > 1 else scenarios.roughness,
        reservoir_heads=factors([r.pattern for r in network.reservoirs])
        * like.new_tensor([r.head for r in network.reservoirs]),
        tank_levels=levels,
        statuses=statuses,
        pump_speeds=speeds + change(wanted) * (wanted == speeds),  # unless a control has overridden it
        valve_settings=settings,
    )


def _solution(network: Network, conditions: Conditions, point: Point) -> tuple[Tensor, Tensor, Tensor]:
    """Heads, flows of the whole graph and deliveries, with steps first."""
    problem = Problem.of(network, conditions)
    point = Point(point.flows, point.heads - problem.datum, None if problem.switches is None else point.modes)
    heads, flows, delivered = reported(problem, with_gradient(problem, point), Supply.of(problem, point.modes))
    return heads.T, flows.T, delivered.T


def _inflows(network: Network, conditions: Conditions, point: Point) -> Tensor:
    """[steps, tanks]"""
    flows = _solution(network, conditions, point)[1]
    return graph_of(network).to(flows.device).inflows(flows.T)[[tank.node for tank in network.tanks]].T


def _through_storage(
    network: Network, scenarios: Scenarios, steps: Array, conditions: Conditions, point: Point
) -> tuple[Tensor, Tensor]:
    """The changes of each step's levels [steps, tanks] and of its length [steps]."""
    levels, like = conditions.tank_levels, scenarios.diameters
    leaf = levels.clone().requires_grad_()
    probe = _inflows(network, replace(conditions.map(Tensor.detach), tank_levels=leaf), point)
    by_levels = torch.stack([torch.autograd.grad(each.sum(), leaf, retain_graph=True)[0] for each in probe.T], dim=1)
    inflows, direct = probe.detach(), change(_inflows(network, conditions, point))
    areas, limits = _areas(network, levels), like.new_tensor([(tank.minimum, tank.maximum) for tank in network.tanks])
    free = (levels > limits[:, 0]) & (levels < limits[:, 1])
    ender = like.new_tensor(steps["ended_by"][:, None] == np.arange(len(network.tanks)))
    per_volume = ender / torch.where(ender > 0, inflows, 1.0)  # seconds by which a step lengthens, per m³ too few
    seconds, timed = like.new_tensor(steps["end"] - steps["time"]), like.new_tensor(steps["ended_by"] == BY_TIME)

    counts = np.bincount(steps["lane"])
    turns = np.minimum(np.arange(counts.max())[:, None], counts - 1) + np.cumsum(counts) - counts  # the last repeats
    rows = torch.tensor(turns, device=like.device)
    volumes, delay = change(scenarios.tank_levels) * areas[rows[0]], like.new_zeros(len(counts))
    found_levels, found_lengths = [], []
    for turn, (row, pushed) in enumerate(zip(rows, direct[rows].unbind(), strict=True)):
        volumes = volumes * free[row] if turn else volumes
        found_levels.append(volumes / areas[row])
        volumes = volumes + seconds[row, None] * (pushed + (by_levels[row] @ found_levels[-1][..., None])[..., 0])
        found_lengths.append(-(volumes * per_volume[row]).sum(dim=1) - timed[row] * delay)
        volumes, delay = volumes + inflows[row] * found_lengths[-1][:, None], delay + found_lengths[-1]
    taken = torch.tensor(np.arange(counts.max()) < counts[:, None], device=like.device)
    return torch.stack(found_levels, dim=1)[taken], torch.stack(found_lengths, dim=1)[taken]


def _areas(network: Network, levels: Tensor) -> Tensor:
    columns = []
    for tank, values in zip(network.tanks, levels.cpu().numpy().T, strict=True):
        heights, volumes = volume_curve(network, tank)
        columns.append((np.diff(volumes) / np.diff(heights))[np.searchsorted(heights[1:-1], values)])
    return levels.new_tensor(np.stack(columns, axis=1))
