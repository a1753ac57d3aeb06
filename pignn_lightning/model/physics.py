"""The physics as plain functions of tensors, for a rule or a loss of one's own. Samples come first here."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn

from pignn_lightning.errors import InputError
from pignn_lightning.hydraulics.conditions import COLUMNS, Conditions
from pignn_lightning.hydraulics.linear import LinearNetwork
from pignn_lightning.hydraulics.problem import Problem
from pignn_lightning.model import f2 as paper
from pignn_lightning.model.copies import on_copies
from pignn_lightning.model.estimate import FlowEstimate
from pignn_lightning.model.settings import LEAST_SCALE
from pignn_lightning.network.network import Network


class Samples:
    """This is a batch of conditions on one network, such as demands and diameters.

    It holds nothing that a simulator worked out.

    Get one from `Samples.of` or `ScenarioDataset.samples_of`; the constructor is internal.
    """

    def __init__(self, problem: Problem, modes: Tensor | None = None) -> None:
        self._problem = problem
        self._modes = problem.initial().modes if modes is None else modes

    @classmethod
    def of(cls, network: Network, **inputs: Any) -> Samples:
        """Make a batch.

        Args:
            network: the `Network`.
            inputs: any inputs of `solve`, in its units and shapes, such as `demands` [samples, junctions] in m³/s.
        """
        if unknown := inputs.keys() - COLUMNS.keys():
            raise InputError(f"There is no input {min(unknown)}; the inputs are {', '.join(COLUMNS)}.")
        return cls(Problem.of(network, Conditions.of(network, **inputs)))

    @property
    def network(self) -> Network:
        """Return the `Network` that all the samples share."""
        return self._problem.network

    @property
    def demands(self) -> Tensor:
        """Return the demands [samples, junctions], in m³/s."""
        return self._problem.requested.T

    @property
    def edge_index(self) -> Tensor:
        """Return, as [2, 2 · links], every link from its end to its start, then every link the other way."""
        return self._problem.graph.edge_index

    @property
    def no_flows(self) -> Tensor:
        """Return flows [samples, links] of zero."""
        return torch.zeros_like(self._problem.start).T

    def _inner(self, flows: Tensor) -> Tensor:
        shape = list(self._problem.start.T.shape)
        if not isinstance(flows, Tensor) or list(flows.shape) != shape:
            got = list(flows.shape) if isinstance(flows, Tensor) else type(flows).__name__
            raise InputError(f"Flows must be a tensor [samples, links], here {shape}; got {got}.")
        return flows.T.double().contiguous()

    def _estimate(self, flows: Tensor) -> FlowEstimate:
        problem = self._problem
        flows = self._inner(flows)
        heads, flows_f2 = paper.f2(problem, flows, self._modes, losses=problem.linearise(flows, self._modes)[0])
        scale = problem.requested.abs().mean(dim=0, keepdim=True).clamp(min=LEAST_SCALE)
        return FlowEstimate(problem, flows, heads, flows_f2, self._modes, scale)

    @cached_property
    def _projection(self) -> LinearNetwork:
        return LinearNetwork(self._problem.graph, self._problem.weights(self._modes))


def head_loss(samples: Samples, flows: Tensor) -> Tensor:
    """Return the head [samples, links] in m that each link loses at these flows, by eq. 4 of the paper.

    Args:
        samples: the batch of `Samples`.
        flows: [samples, links], in m³/s.
    """
    return samples._problem.linearise(samples._inner(flows), samples._modes)[0].T


def mass_balance(samples: Samples, flows: Tensor) -> Tensor:
    """Return each junction's net inflow less its demand, as [samples, junctions] in m³/s, by eq. 3 of the paper.

    It is zero for true flows.

    Args:
        samples: the batch of `Samples`.
        flows: [samples, links], in m³/s.
    """
    problem = samples._problem
    return (problem.graph.inflows(samples._inner(flows))[: problem.graph.junctions] - problem.demands).T


def f2(samples: Samples, flows: Tensor) -> tuple[Tensor, Tensor]:
    """Find heads from these flows, and then flows from those heads, by eqs. 6 to 8 of the paper.

    Args:
        samples: the batch of `Samples`.
        flows: [samples, links], in m³/s.

    Returns:
        The heads [samples, nodes] in m, and the flows [samples, links] in m³/s.
    """
    estimate = samples._estimate(flows)
    return (estimate.heads + samples._problem.datum).T, estimate.flows_f2.T


def project(samples: Samples, flows: Tensor) -> Tensor:
    """Return the nearest flows that meet every demand, in m³/s. Wide, short pipes take most of the correction.

    Args:
        samples: the batch of `Samples`.
        flows: [samples, links], in m³/s.
    """
    return samples._projection.route(samples._inner(flows), samples._problem.demands)[0].T


def run_f1(samples: Samples, f1: nn.Module, x: Tensor, edge_attr: Tensor) -> Tensor:
    """Call `f1(x, edge_index, edge_attr)` on one graph that holds a copy of the network for each sample.

    If `f1` has the argument `batch`, it also gets each node's sample. It runs on its own device, and at the Trainer's
    mixed precision.

    Args:
        samples: the batch of `Samples`.
        f1: a module that returns a row for each edge.
        x: the features of the nodes, [samples, nodes, features].
        edge_attr: those of the edges, [samples, 2 · links, features], in the order of `samples.edge_index`.

    Returns:
        The outputs of `f1`, [samples, 2 · links, outputs].
    """
    return on_copies(f1, x, samples.edge_index, edge_attr)
