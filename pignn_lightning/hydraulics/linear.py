"""A network of linear links: the one linear solve behind the projection Π, Newton's step and the adjoint."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from pignn_lightning.hydraulics.constants import CUT_WEIGHT
from pignn_lightning.hydraulics.graph import Graph
from pignn_lightning.hydraulics.kernels import buffers, elimination
from pignn_lightning.hydraulics.kernels.lanes import WIDTH
from pignn_lightning.hydraulics.settings import REGULARISATION

#: Beyond so many junctions, another device has the CPU factor its matrices. A dense one would take 32 MB a sample.
MAX_DENSE_JUNCTIONS = 2000


class Factor(Protocol):
    def route(self, flows: Tensor, demands: Tensor | None) -> tuple[Tensor, Tensor]:
        """Return heads = L⁻¹ (A flows − demands), which are zero at fixed nodes, and flows − w · Aᵀ heads."""


class DenseFactor:
    """The plain twin of `SparseFactor`, for other devices. It holds junctions² numbers per sample."""

    def __init__(self, graph: Graph, weights: Tensor) -> None:
        self.graph = graph
        self.weights = weights
        size = graph.nodes
        starts = graph.starts
        ends = graph.ends
        entries = torch.cat([starts * size + starts, ends * size + ends, starts * size + ends, ends * size + starts])
        matrix = weights.new_zeros(size * size, weights.shape[1])
        matrix.index_add_(0, entries, torch.cat([weights, weights, -weights, -weights]))
        laplacian = matrix.T.reshape(-1, size, size)[:, : graph.junctions, : graph.junctions]
        self.lu, self.pivots, _ = torch.linalg.lu_factor_ex(laplacian)

    def route(self, flows: Tensor, demands: Tensor | None) -> tuple[Tensor, Tensor]:
        graph = self.graph
        surplus = graph.inflows(flows)[: graph.junctions]
        surplus = surplus if demands is None else surplus - demands
        heads = torch.linalg.lu_solve(self.lu, self.pivots, surplus.T[..., None])[..., 0].T
        heads = torch.nn.functional.pad(heads, (0, 0, 0, graph.nodes - graph.junctions))
        return flows + self.weights * graph.drops(heads), heads


class SparseFactor:
    """The compiled factorisation."""

    def __init__(self, graph: Graph, weights: Tensor) -> None:
        self.graph = graph
        self.weights = weights
        self._weights = buffers.padded(weights)
        blocks = self._weights.shape[1] // WIDTH
        self._factor = buffers.scratch(blocks, elimination.factor_rows(graph.plan), WIDTH)
        self._work = buffers.scratch(graph.nodes, WIDTH)
        elimination.factorise(graph.plan, self._weights, self._factor)

    def route(self, flows: Tensor, demands: Tensor | None) -> tuple[Tensor, Tensor]:
        if flows.requires_grad or (demands is not None and demands.requires_grad):
            return _Route.apply(self, flows, demands)
        return self.run(flows, demands)

    def run(self, flows: Tensor, demands: Tensor | None) -> tuple[Tensor, Tensor]:
        if flows.shape != self.weights.shape:
            raise ValueError(f"flows are {tuple(flows.shape)} but weights are {tuple(self.weights.shape)}")
        lanes = self._weights.shape[1]
        samples = flows.shape[1]
        routed = np.empty_like(self._weights)
        heads = np.empty((self.graph.nodes, lanes))
        wanted = heads[:0] if demands is None else buffers.padded(demands.expand(-1, samples))
        elimination.route(
            self.graph.plan,
            self._factor,
            self._weights,
            buffers.padded(flows),
            wanted,
            self._work,
            routed,
            heads,
        )
        return buffers.trimmed(routed, samples), buffers.trimmed(heads, samples)


class FactorOnCpu:
    """The compiled factorisation, for tensors on another device. Autograd follows them there and back."""

    def __init__(self, graph: Graph, weights: Tensor) -> None:
        self._factor = SparseFactor(graph.to(torch.device("cpu")), weights.cpu())

    def route(self, flows: Tensor, demands: Tensor | None) -> tuple[Tensor, Tensor]:
        routed, heads = self._factor.route(flows.cpu(), None if demands is None else demands.cpu())
        return routed.to(flows.device), heads.to(flows.device)


def _factor_of(graph: Graph, weights: Tensor) -> Factor:
    if buffers.compiled(weights):
        return SparseFactor(graph, weights)
    if graph.junctions > MAX_DENSE_JUNCTIONS:
        return FactorOnCpu(graph, weights)
    return DenseFactor(graph, weights)


class _Route(torch.autograd.Function):
    """The autograd function of a routing solve.

    L is symmetric, so the gradient is one more solve with the same factor.
    """

    @staticmethod
    def forward(ctx: Any, factor: SparseFactor, flows: Tensor, demands: Tensor | None) -> tuple[Tensor, Tensor]:
        ctx.factor = factor
        return factor.run(flows, demands)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, by_flows: Tensor, by_heads: Tensor) -> tuple[None, Tensor, Tensor | None]:
        factor = ctx.factor
        junctions = factor.graph.junctions
        _, adjoint = factor.run(factor.weights * by_flows, by_heads[:junctions])
        by_demands = adjoint[:junctions] if ctx.needs_input_grad[2] else None
        return None, by_flows + factor.graph.drops(adjoint), by_demands


@dataclass(frozen=True)
class Pins:
    """Valves that pass whatever flow holds the head at one of their nodes."""

    links: Tensor  # [valves]
    nodes: Tensor  # [valves]
    signs: Tensor  # [valves, 1]: 1 if more flow raises that head (PRV), −1 if it lowers it (PSV)
    active: Tensor  # [valves, samples]


class LinearNetwork:
    """Links whose flow changes by w times the change in their head drop. The weights carry no gradient."""

    def __init__(self, graph: Graph, weights: Tensor, pins: Pins | None = None) -> None:
        weights = weights.detach()
        self.factor = _factor_of(graph, weights)
        self.pins = pins if pins is not None and pins.active.any() else None
        if self.pins is not None:
            self._inverse = self._inverse_response(self.pins, weights)

    def _inverse_response(self, pins: Pins, weights: Tensor) -> Tensor:
        """Return, as [samples, valves, valves], the extra flow in each valve that moves each pinned head by 1 m."""
        response = weights.new_zeros(weights.shape[1], len(pins.links), len(pins.links))
        for valve in pins.active.any(dim=1).nonzero()[:, 0].tolist():
            push = torch.zeros_like(weights)
            push[pins.links[valve]] = 1
            response[:, :, valve] = self.factor.route(push, None)[1][pins.nodes].T
        both = pins.active.T[:, :, None] & pins.active.T[:, None, :]
        diagonal = torch.where(pins.active, REGULARISATION.pin_slack * pins.signs, 1.0)
        return torch.linalg.inv_ex(response * both + torch.diag_embed(diagonal.T))[0] * both

    def futile_pins(self) -> Tensor:
        """Mark the valves [valves, samples] that hold their head through the slack alone."""
        return self._inverse.diagonal(dim1=1, dim2=2).T.abs() > REGULARISATION.futile_share / REGULARISATION.pin_slack

    def route(
        self, flows: Tensor, demands: Tensor | None = None, pin_changes: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """Correct `flows` so that they meet `demands`, and return them with the change of heads that does it.

        With no demands this is the projection Π. Pinned heads change by `pin_changes`, or not at all.
        """
        routed, heads = self.factor.route(flows, demands)
        if self.pins is None:
            return routed, heads
        missing = -heads[self.pins.nodes] if pin_changes is None else pin_changes - heads[self.pins.nodes]
        extra = torch.einsum("svw,ws->vs", self._inverse, missing)
        return self.factor.route(flows.index_add(0, self.pins.links, extra), demands)


def heads_behind(graph: Graph, cut: Tensor, flows: Tensor, demands: Tensor) -> Tensor:
    """Return the heads of a network of unit conductances, with next to none in the links `cut`.

    What a cut-off zone has left over shows as an enormous head. A dense factor would lose that in rounding, so this
    runs on the CPU whatever the device.
    """
    weights = torch.ones_like(flows).masked_fill(cut, CUT_WEIGHT)
    return SparseFactor(graph, weights.cpu()).run(flows.detach().cpu(), demands.detach().cpu())[1].to(flows.device)
