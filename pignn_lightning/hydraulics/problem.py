"""The equations of a batch of samples, shared by the exact solver and the learned model."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from pignn_lightning.hydraulics import constants as c
from pignn_lightning.hydraulics.conditions import Conditions
from pignn_lightning.hydraulics.constants import FREE, PINNING
from pignn_lightning.hydraulics.graph import Graph, graph_of
from pignn_lightning.hydraulics.laws import Combined, Law
from pignn_lightning.hydraulics.linear import LinearNetwork, heads_behind
from pignn_lightning.hydraulics.links import link_groups
from pignn_lightning.hydraulics.settings import REGULARISATION
from pignn_lightning.hydraulics.status import Switches, make_switches
from pignn_lightning.network.elements import CLOSED
from pignn_lightning.network.network import Network


@dataclass(frozen=True)
class Point:
    """Values for the unknowns. Heads are relative to the problem's datum."""

    flows: Tensor  # [links, samples]
    heads: Tensor  # [nodes, samples]
    modes: Tensor | None  # [links, samples]; None if no link can switch

    def where(self, samples: Tensor, other: Point) -> Point:
        """Return this point in the marked samples, and `other` in the rest."""
        modes = None if self.modes is None or other.modes is None else self.modes.where(samples, other.modes)
        return Point(self.flows.where(samples, other.flows), self.heads.where(samples, other.heads), modes)


@dataclass(frozen=True)
class Problem:
    """Mass balance at every junction (eq. 3) and a law on every link (eq. 4)."""

    network: Network
    conditions: Conditions
    graph: Graph
    law: Law
    switches: Switches | None
    start: Tensor  # [links, samples]: flows of a plausible size
    requested: Tensor  # [junctions, samples]: the demands d*
    demands: Tensor  # [junctions, samples]: the demands that do not depend on pressure
    fixed_heads: Tensor  # [nodes − junctions, samples]
    datum: Tensor  # [1, samples]: the highest reservoir or tank. Small head differences decide small flows.

    @classmethod
    def of(cls, network: Network, conditions: Conditions) -> Problem:
        samples = len(conditions)
        graph = graph_of(network).to(conditions.device)
        groups = link_groups(network, conditions)
        law = groups[0].law
        start = groups[0].start
        if len(groups) > 1:
            law = Combined([(torch.tensor(group.links, device=start.device), group.law) for group in groups])
            start = torch.cat([group.start.expand(-1, samples) for group in groups])[law.order]
        fixed = source_heads(network, conditions).T.expand(-1, samples)
        datum = fixed.detach().amax(dim=0, keepdim=True)
        if len(graph.outlets):
            fixed = torch.cat([fixed, fixed.new_tensor(graph.outlets.levels)[:, None].expand(-1, samples)])
        requested = conditions.demands.T.expand(-1, samples).contiguous()
        switching = bool(network.elements_beyond_pipes() or (conditions.statuses == CLOSED).any())
        return cls(
            network=network,
            conditions=conditions,
            graph=graph,
            law=law,
            switches=make_switches(network, graph, conditions, groups, law, datum) if switching else None,
            start=start.expand(-1, samples),
            requested=requested,
            demands=requested.clamp(max=0) if network.pressure_driven else requested,
            fixed_heads=fixed - datum,
            datum=datum,
        )

    def with_fixed_heads(self, heads: Tensor | float) -> Tensor:
        """Return the heads of all nodes [nodes, samples], given those of the junctions."""
        if not isinstance(heads, Tensor):
            heads = torch.full_like(self.demands, heads)
        return torch.cat([heads, self.fixed_heads])

    def adopt(self, point: Point) -> Point:
        """Return a kernel's point as this problem has its own: a kernel always gives modes, even if no link
        can switch.
        """
        return Point(point.flows, point.heads, None) if self.switches is None else point

    def initial(self) -> Point:
        flows = self.start
        modes = None
        if self.switches is not None:
            modes = self.switches.initial()
            held, at = self.switches.held(modes)
            flows = torch.where(held, at, flows)
        return Point(flows.detach(), self.with_fixed_heads(0.0).detach(), modes)

    def linearise(self, flows: Tensor, modes: Tensor | None) -> tuple[Tensor, Tensor]:
        """Return head losses and their slopes. A held link is a very stiff linear one."""
        losses, slopes = self.law.evaluate(flows)
        if self.switches is None or modes is None:
            return losses, slopes
        held, at = self.switches.held(modes)
        stiff = self.switches.held_slope
        slopes = torch.where(held, stiff, torch.where(modes == PINNING, REGULARISATION.pin_slope, slopes))
        return torch.where(held, stiff * (flows - at), losses), slopes

    def losses(self, flows: Tensor, modes: Tensor | None) -> tuple[Tensor, Tensor]:
        """Do as `linearise` does, with a gradient to the flows alone. The known slope spares autograd the whole law."""
        with torch.no_grad():
            losses, slopes = self.linearise(flows, modes)
        if flows.requires_grad:
            losses = torch.addcmul(losses, slopes, flows - flows.detach())
        return losses, slopes

    def errors(self, point: Point, losses: Tensor) -> Tensor:
        """Return by how much each link's head drop exceeds its loss. A pinning valve may lose any head."""
        errors = self.graph.drops(point.heads) - losses
        return errors if point.modes is None else torch.where(point.modes == PINNING, 0.0, errors)

    def pin_errors(self, point: Point) -> Tensor | None:
        """Return by how much each pinned head should rise."""
        if self.switches is None or point.modes is None or self.switches.regulators is None:
            return None
        valves = self.switches.regulators
        pinning = point.modes[valves.pins.links] == PINNING
        return torch.where(pinning, valves.targets - point.heads[valves.pins.nodes], 0.0)

    @torch.no_grad()
    def weights(self, modes: Tensor | None) -> Tensor:
        """Return the projection's w. It comes from geometry and modes alone, never from the current flows."""
        weights = self.law.weights(self.start).expand_as(self.start).contiguous()
        if modes is None:
            return weights
        return torch.where(modes == FREE, weights, 1 / self.linearise(self.start, modes)[1])

    def linear_network(self, weights: Tensor, modes: Tensor | None) -> LinearNetwork:
        pins = None if self.switches is None or modes is None else self.switches.pins(modes)
        return LinearNetwork(self.graph, weights, pins)

    def residual(self, point: Point, losses: Tensor, slopes: Tensor) -> Tensor:
        """Return, as [samples], the larger of the relative flow misfit and the relative head misfit.

        The first sums the mass imbalances and the flows that the head errors stand for, over the total flow.
        The second is the worst head error, over the range of heads plus 1 m.
        """
        graph = self.graph
        size = point.flows.abs()
        height = point.heads.abs()
        noise = c.ROUNDING * (height.index_select(0, graph.starts) + height.index_select(0, graph.ends) + slopes * size)
        excess = (self.errors(point, losses).abs() - noise).clamp(min=0)
        imbalance = graph.inflows(point.flows)[: graph.junctions] - self.demands
        misfit = (excess / slopes).sum(dim=0) + imbalance.abs().sum(dim=0)
        worst = excess.amax(dim=0)
        pin_errors = self.pin_errors(point)
        if pin_errors is not None:
            worst = torch.maximum(worst, pin_errors.abs().amax(dim=0))
        residual = torch.maximum(misfit / (size.sum(dim=0) + c.FLOW_FLOOR), worst / (height.amax(dim=0) + 1))
        return residual.nan_to_num(nan=math.inf, posinf=math.inf)

    def assess(self, point: Point, tolerance: float) -> tuple[Tensor, Tensor]:
        """Return the residual, and whether the point is a solution: also no link should switch, and none is starved."""
        losses, slopes = self.linearise(point.flows, point.modes)
        residual = self.residual(point, losses, slopes)
        converged = residual <= tolerance
        if self.switches is not None and point.modes is not None and converged.any():
            revised = self.switches.revise(point.modes, point.flows, point.heads, losses)
            converged &= (revised == point.modes).all(dim=0) & ~self.starved(point.modes).any(dim=0)
        return residual, converged

    def starved(self, modes: Tensor) -> Tensor:
        """Mark the nodes [nodes, samples] of a zone that held links cut off, whose demands and flows do not cancel.

        Such a zone's only solution is seepage at an absurd head.
        """
        assert self.switches is not None
        return heads_behind(self.graph, *self.switches.held(modes), self.demands).abs() > c.STARVED_HEAD

    def flows_from(self, point: Point) -> Tensor:
        """Return the flows q̃ that the heads imply (eq. 8). A link that does not follow its law keeps its flow."""
        flows = self.law.invert(self.graph.drops(point.heads), point.flows)
        return flows if point.modes is None else torch.where(point.modes == FREE, flows, point.flows)


def source_heads(network: Network, conditions: Conditions) -> Tensor:
    """Return the heads of the sources [samples or 1, reservoirs and tanks], in the order of the nodes."""
    if not network.tanks:
        return conditions.reservoir_heads
    tanks = [tank.node for tank in network.tanks]
    parts = (
        conditions.reservoir_heads,
        conditions.tank_levels + conditions.tank_levels.new_tensor(network.elevations[tanks]),
    )
    order = np.argsort([reservoir.node for reservoir in network.reservoirs] + tanks).tolist()
    return torch.cat([part.expand(len(conditions), -1) for part in parts], dim=1)[:, order]
