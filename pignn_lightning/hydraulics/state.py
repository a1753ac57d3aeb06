"""The result that both methods return."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from pignn_lightning.errors import ConvergenceWarning
from pignn_lightning.hydraulics.graph import outlet_junctions
from pignn_lightning.hydraulics.problem import Point, Problem
from pignn_lightning.network.network import Network


@dataclass(frozen=True, eq=False)
class State:
    """Steady states in SI units, with samples on the first axis.

    Attributes:
        heads: [samples, nodes], in m.
        flows: [samples, links], in m³/s, positive from a link's start to its end.
        demands: [samples, junctions], in m³/s: the demand delivered, plus any emitter's flow.
        residual: [samples]: how far the answer is from balancing mass and energy, as a relative error.
        converged: [samples]: whether that is within the tolerance, with every link in its proper status.
    """

    heads: Tensor
    flows: Tensor
    demands: Tensor
    residual: Tensor
    converged: Tensor
    _by_solver: Tensor = field(repr=False)
    _network: Network = field(repr=False)

    @cached_property
    def pressures(self) -> Tensor:
        """[samples, nodes]: head less elevation, in m."""
        return self.heads - self.heads.new_tensor(self._network.elevations)

    @cached_property
    def method(self) -> NDArray[np.str_]:
        """[samples]: "model" or "exact", whichever gave the final answer."""
        return np.where(self._by_solver.cpu().numpy(), "exact", "model")


_TENSORS = ("heads", "flows", "demands", "residual", "converged", "_by_solver")


def reported_flows(problem: Problem, flows: Tensor, modes: Tensor | None) -> Tensor:
    """Like EPANET, report no flow in a closed link, although it seeps."""
    if problem.switches is None or modes is None:
        return flows
    held, at = problem.switches.held(modes)
    return torch.where(held, at, flows)


def state_of(problem: Problem, point: Point, residual: Tensor, converged: Tensor, by_solver: Tensor) -> State:
    network, links = problem.network, len(problem.network.link_names)
    flows, demands = reported_flows(problem, point.flows, point.modes), problem.demands
    if outlets := outlet_junctions(network):
        demands = demands.index_add(0, torch.tensor(outlets, device=flows.device), flows[links:])
    heads = point.heads[: len(network.node_names)] + problem.datum
    return State(heads.T, flows[:links].T, demands.T, residual, converged, by_solver, network)


def joined(states: list[State]) -> State:
    tensors = {name: torch.cat([getattr(state, name) for state in states]) for name in _TENSORS}
    return State(**tensors, _network=states[0]._network)


def overwritten(state: State, samples: Tensor, other: State) -> State:
    """`state`, with the given samples taken from `other`."""
    tensors = {name: getattr(state, name).index_copy(0, samples, getattr(other, name)) for name in _TENSORS}
    return State(**tensors, _network=state._network)


def warn_if_unconverged(state: State) -> State:
    if not state.converged.all():
        failed = ~state.converged
        warnings.warn(
            f"{int(failed.sum())} of {len(failed)} samples are not converged (largest residual "
            f"{float(state.residual[failed].max()):.1e}); see State.converged.",
            ConvergenceWarning,
            stacklevel=3,
        )
    return state
