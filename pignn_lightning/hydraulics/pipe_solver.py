"""Running the whole-solve kernel on a network of pipes and reservoirs."""

import weakref

import numpy as np
import torch
from torch import Tensor

from pignn_lightning.hydraulics import constants as c
from pignn_lightning.hydraulics import links
from pignn_lightning.hydraulics.chunks import map_chunks
from pignn_lightning.hydraulics.conditions import Conditions
from pignn_lightning.hydraulics.graph import graph_of
from pignn_lightning.hydraulics.kernels import buffers
from pignn_lightning.hydraulics.kernels.elimination import factor_rows
from pignn_lightning.hydraulics.kernels.lanes import WIDTH, Array
from pignn_lightning.hydraulics.kernels.pipes import Pipes, Samples, Work, solve_pipes
from pignn_lightning.hydraulics.state import State
from pignn_lightning.network.checks import cut_off
from pignn_lightning.network.elements import CLOSED
from pignn_lightning.network.network import Network

_VALUES_PER_THREAD = 50_000  # links times samples; less work than this does not repay a thread
_ROUGH_STEPS = 4
_STARTS: weakref.WeakKeyDictionary[Network, tuple[Array, float]] = weakref.WeakKeyDictionary()


def serves(network: Network, conditions: Conditions) -> bool:
    """Whether nothing can switch: only pipes, the same ones closed in every sample, and no zone cut off."""
    if not buffers.compiled(conditions.demands) or len(conditions.statuses) > 1 or network.elements_beyond_pipes():
        return False
    is_open = _array(conditions.statuses)[0] != CLOSED
    return bool(is_open.all() or not cut_off(network, is_open).any())


def solve_pipe_network(
    network: Network, conditions: Conditions, tolerance: float, start: Tensor | None = None
) -> State:
    """Start from the flows `start`, or else from the network's own solution scaled to each sample's demand."""
    if start is not None:
        return _run(network, conditions, tolerance, _array(start), 0.0)
    if network not in _STARTS:
        own = Conditions.of(network)
        cold = _array(links.start_flows(own.diameters))
        solved = _run(network, own, 1e-6, cold, 0.0)
        # A stagnant pipe would seem to conduct without limit, so it starts with a trickle.
        flows = _array(solved.flows) if solved.converged.all() else cold
        _STARTS[network] = np.where(np.abs(flows) > 1e-6 * cold, flows, 1e-6 * cold), float(own.demands.sum())
    return _run(network, conditions, tolerance, *_STARTS[network])


def _array(tensor: Tensor) -> Array:
    return tensor.detach().contiguous().numpy()


def _run(network: Network, conditions: Conditions, tolerance: float, start: Array, start_demand: float) -> State:
    graph, formula, count = graph_of(network), c.FORMULAS[network.headloss], len(conditions)
    is_open = _array(conditions.statuses)[0] != CLOSED
    has_minor = bool(network.minor_losses.any())
    pure = network.headloss != "D-W" and not has_minor
    pipes = Pipes(
        friction=is_open * network.lengths * formula.si_coefficient(network.units.cfs),
        minor=is_open * network.minor_losses * links.minor_coefficient(network),
        floor=np.where(is_open, c.LEAST_SLOPE, c.CLOSED_SLOPE) * links.slope_unit(network),
        is_open=is_open.astype(float),
        exponent=formula.exponent,
        roughness_power=formula.roughness_power,
        diameter_power=formula.diameter_power,
        reynolds=links.reynolds_coefficient(network) if network.headloss == "D-W" else 0.0,
        has_minor=has_minor,
        rough_steps=_ROUGH_STEPS * (pure and len(start) == 1 and bool(_array(conditions.diameters).min() > 1e-4)),
    )
    inputs = conditions.demands, conditions.reservoir_heads, conditions.diameters, conditions.roughness
    demands, fixed_heads, diameters, roughness = map(_array, inputs)
    samples = Samples(demands, fixed_heads, diameters, roughness, start, start_demand)
    heads, flows, residual = np.empty((count, graph.nodes)), np.empty((count, graph.links)), np.empty(count)
    rows = 7 * [graph.links] + 3 * [graph.nodes] + [factor_rows(graph.plan), 2]

    def run(chunk: slice) -> None:
        work = Work(*np.split(buffers.scratch(sum(rows), WIDTH), np.cumsum(rows[:-1])))
        solve_pipes(graph.plan, pipes, samples, work, tolerance, chunk.start, chunk.stop, heads, flows, residual)

    share = max(count / torch.get_num_threads(), _VALUES_PER_THREAD / graph.links)
    map_chunks(run, count, WIDTH * int(np.ceil(share / WIDTH)))
    residual[np.isnan(residual)] = np.inf
    return State(
        heads=torch.from_numpy(heads),
        flows=torch.from_numpy(flows),
        demands=torch.from_numpy(demands.copy()).expand(count, -1),
        residual=torch.from_numpy(residual),
        converged=torch.from_numpy(residual <= tolerance),
        _by_solver=torch.ones(count, dtype=torch.bool),
        _network=network,
    )
