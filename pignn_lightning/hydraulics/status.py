"""Links that switch: which of them follow their law, which are held at a flow, and which pin a head."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from pignn_lightning.hydraulics import constants as c
from pignn_lightning.hydraulics.conditions import Conditions, tank_limits
from pignn_lightning.hydraulics.constants import AT_LOWER, AT_UPPER, FREE, PINNING
from pignn_lightning.hydraulics.graph import Graph, pinned_node
from pignn_lightning.hydraulics.laws import ConstantPower, Law
from pignn_lightning.hydraulics.linear import LinearNetwork, Pins
from pignn_lightning.hydraulics.links import Group, slope_unit
from pignn_lightning.hydraulics.settings import REGULARISATION
from pignn_lightning.network.elements import ACTIVE, CLOSED
from pignn_lightning.network.network import Network


@dataclass(frozen=True)
class Regulators:
    """The PRVs and PSVs."""

    pins: Pins  # `active` marks those that follow their setting
    targets: Tensor  # [valves, samples]: the head to hold


@dataclass(frozen=True)
class Switches:
    """The rules by which links change mode. Tensors are [links, samples] or [links, 1]."""

    graph: Graph
    lower: Tensor  # bounds on the flow
    upper: Tensor
    lower_drop: Tensor  # the head drops at which the law reaches the bounds
    upper_drop: Tensor
    held_slope: Tensor
    is_real: Tensor  # false for outlets
    restart: Tensor  # the flow that a link takes when it opens; NaN to keep its own
    stall: Tensor  # the flow below which a constant-power pump counts as closed; −∞ for other links
    regulators: Regulators | None

    @property
    def shut(self) -> Tensor:
        return self.lower >= self.upper

    def initial(self) -> Tensor:
        """Return the first modes. Pumps run, PRVs regulate and demands are met until the heads say otherwise."""
        modes = torch.where(~self.is_real & self.upper.isfinite(), AT_UPPER, FREE)
        if self.regulators is not None:
            pins = self.regulators.pins
            modes[pins.links] = torch.where(pins.active & (pins.signs > 0), PINNING, FREE)
        return self._without_futile_pins(torch.where(self.shut, AT_LOWER, modes))

    def allowed(self, modes: Tensor) -> Tensor:
        """Return the modes of another sample, where these bounds allow them. Stalled pumps are tried again."""
        regulating = torch.zeros_like(modes, dtype=torch.bool)
        if self.regulators is not None:
            regulating[self.regulators.pins.links] = self.regulators.pins.active
        kept = (modes == AT_LOWER) & (regulating | (self.lower == 0))
        kept |= ((modes == AT_UPPER) & self.upper.isfinite()) | ((modes == PINNING) & regulating)
        return self._without_futile_pins(torch.where(self.shut, AT_LOWER, torch.where(kept, modes, FREE)))

    def held(self, modes: Tensor) -> tuple[Tensor, Tensor]:
        """Return which links are held, and at what flow."""
        at_upper = modes == AT_UPPER
        return at_upper | (modes == AT_LOWER), torch.where(at_upper, self.upper, 0.0)

    def pins(self, modes: Tensor) -> Pins | None:
        if self.regulators is None:
            return None
        pins = self.regulators.pins
        return Pins(pins.links, pins.nodes, pins.signs, modes[pins.links] == PINNING)

    def revise(self, modes: Tensor, flows: Tensor, heads: Tensor, losses: Tensor) -> Tensor:
        """Return the modes that these flows and heads call for, by EPANET's rules and margins."""
        drops = self.graph.drops(heads)
        flow_margin = c.FLOW_MARGIN * self.is_real
        head_margin = c.HEAD_MARGIN * self.is_real
        too_low = (flows < self.lower - flow_margin) | (self.is_real & (drops < self.lower_drop - head_margin))
        opens = (modes == AT_LOWER) & (drops > self.lower_drop + head_margin) & self.stall.isinf()
        eases = (modes == AT_UPPER) & (drops < self.upper_drop - head_margin)
        revised = torch.where((modes == FREE) & (too_low | (flows < self.stall)), AT_LOWER, modes)
        revised = torch.where((modes == FREE) & (flows > self.upper), AT_UPPER, revised)
        revised = torch.where(opens | eases, FREE, revised)
        if self.regulators is not None:
            links = self.regulators.pins.links
            regulated = self._regulate(self.regulators, modes[links], flows[links], heads, losses[links])
            revised[links] = torch.where(self.regulators.pins.active, regulated, revised[links])
        revised = torch.where(self.shut, AT_LOWER, revised)
        # Heads cannot tell whether a stalled pump has somewhere to pump to, so any other change retries it.
        stalled = (modes == AT_LOWER) & self.stall.isfinite() & ~self.shut
        changed = ((revised != modes) & self.stall.isinf()).any(dim=0)
        if not changed.any():
            return revised
        return self._without_futile_pins(torch.where(stalled & changed, FREE, revised), (modes, heads))

    def _futile(self, modes: Tensor) -> Tensor | None:
        """Mark the valves [valves, samples] that pin a head which their flow cannot move."""
        pins = self.pins(modes)
        if pins is None or not pins.active.any():
            return None
        weights = torch.ones_like(self.lower).masked_fill(self.held(modes)[0], REGULARISATION.futile_weight)
        return LinearNetwork(self.graph, weights, pins).futile_pins()

    def _without_futile_pins(self, modes: Tensor, before: tuple[Tensor, Tensor] | None = None) -> Tensor:
        """Change the modes so that no valve pins a head that it cannot move. `before` has the former modes and heads.

        A valve that has just begun to pin first releases the links held at their upper bound, since it is about to
        throttle them. One that is futile even so goes to an end of its travel, open or closed.
        """
        futile = self._futile(modes)
        if self.regulators is None or futile is None or not futile.any():
            return modes
        pins = self.regulators.pins
        ends = torch.full_like(modes[pins.links], AT_LOWER)
        if before is not None:
            pinned = before[0][pins.links] == PINNING
            released = torch.where(self.held(modes)[1] > 0, FREE, modes)
            still = self._futile(released)
            assert still is not None
            helps = (futile & ~pinned & ~still).any(dim=0)
            modes = torch.where(helps, released, modes)
            futile = torch.where(helps, still, futile)
            ends[pinned | (pins.signs * (before[1][pins.nodes] - self.regulators.targets) < 0)] = FREE
        return modes.index_copy(0, pins.links, torch.where(futile, ends, modes[pins.links]))

    def _regulate(self, valves: Regulators, modes: Tensor, flows: Tensor, heads: Tensor, losses: Tensor) -> Tensor:
        """Return the modes that the PRVs and PSVs call for.

        A PSV is a PRV seen from its other end with heads negated, so one set of rules serves both.
        """
        pins = valves.pins
        margin = c.HEAD_MARGIN
        drops = heads[self.graph.starts[pins.links]] - heads[self.graph.ends[pins.links]]
        # This is how far the controlled node's head is on the wrong side of the setting.
        excess = pins.signs * (heads[pins.nodes] - valves.targets)
        available = excess + drops  # This is that excess at the valve's other node.
        from_pinning = torch.where(available - losses < -margin, FREE, PINNING)
        from_free = torch.where(excess >= margin, PINNING, FREE)
        from_closed = torch.where(available < -margin, FREE, PINNING)
        from_closed = torch.where((drops > margin) & (excess < -margin), from_closed, AT_LOWER)
        running = torch.where(flows < -c.FLOW_MARGIN, AT_LOWER, torch.where(modes == FREE, from_free, from_pinning))
        return torch.where(modes == AT_LOWER, from_closed, running)

    def enter(self, old: Tensor, new: Tensor, flows: Tensor) -> Tensor:
        """Return the flows with which links begin their new modes."""
        held, at = self.held(new)
        restarted = torch.where((new == FREE) & self.restart.isfinite(), self.restart, flows)
        return torch.where(new == old, flows, torch.where(held, at, restarted))


def make_switches(
    network: Network, graph: Graph, conditions: Conditions, groups: list[Group], law: Law, datum: Tensor
) -> Switches:
    """Collect the bounds that elements, statuses and full or empty tanks put on each link."""
    real = len(network.link_names)
    shape = (graph.links, len(conditions))
    lower, upper, shutoff, restart, stall = (
        datum.new_full(shape, value) for value in (-math.inf, math.inf, math.nan, math.nan, -math.inf)
    )
    is_pump = network.is_pump
    for group in groups:
        links = list(group.links)
        lower[links] = group.lower
        upper[links] = group.upper
        if group.shutoff is not None:
            shutoff[links] = group.shutoff
        if isinstance(group.law, ConstantPower):
            stall[links] = group.law.least
        if links[0] >= real or is_pump[links[0]]:
            restart[links] = group.start

    closed = torch.zeros(shape, dtype=torch.bool, device=datum.device)
    closed[:real] = conditions.statuses.T == CLOSED
    closed[[pump.link for pump in network.pumps]] |= conditions.pump_speeds.T == 0
    no_forward, no_reverse = _blocked_by_tanks(network, graph, conditions)
    closed |= no_forward & stall.isfinite()
    lower = torch.where(closed | (no_reverse & stall.isinf()), 0.0, lower)
    upper = torch.where(closed | no_forward, 0.0, upper)

    with torch.no_grad():
        lower_drop, upper_drop = (
            torch.where(bound.isfinite(), law.evaluate(bound.nan_to_num(0, 0, 0))[0], bound) for bound in (lower, upper)
        )
    is_real = (torch.arange(graph.links, device=datum.device) < real)[:, None]
    slopes = datum.new_tensor([c.HELD_OUTLET_SLOPE, c.CLOSED_SLOPE]) * slope_unit(network)
    return Switches(
        graph=graph,
        lower=lower,
        upper=upper,
        lower_drop=torch.where(shutoff.isnan(), lower_drop, shutoff),
        upper_drop=upper_drop,
        held_slope=slopes[is_real.long()],
        is_real=is_real,
        restart=restart,
        stall=stall,
        regulators=_regulators(network, conditions, datum),
    )


def _blocked_by_tanks(network: Network, graph: Graph, conditions: Conditions) -> tuple[Tensor, Tensor]:
    """Mark the links that must not flow forwards, and backwards: a full tank takes none, an empty one gives none."""
    levels = conditions.tank_levels
    tanks = network.tanks
    full = torch.zeros(graph.nodes, len(levels), dtype=torch.bool, device=levels.device)
    empty = full.clone()
    nodes = [tank.node for tank in tanks]
    bottoms, tops = levels.new_tensor(tank_limits(network)).T
    full[nodes] = (levels >= tops).T
    empty[nodes] = (levels <= bottoms).T
    return full[graph.ends] | empty[graph.starts], full[graph.starts] | empty[graph.ends]


def _regulators(network: Network, conditions: Conditions, datum: Tensor) -> Regulators | None:
    chosen = [i for i, valve in enumerate(network.valves) if valve.kind in ("PRV", "PSV")]
    if not chosen:
        return None
    links = [network.valves[i].link for i in chosen]
    signs = [1.0 if network.valves[i].kind == "PRV" else -1.0 for i in chosen]
    nodes = [pinned_node(network, network.valves[i]) for i in chosen]
    targets = conditions.valve_settings[:, chosen] + datum.new_tensor(network.elevations[nodes])
    pins = Pins(
        links=torch.tensor(links, device=datum.device),
        nodes=torch.tensor(nodes, device=datum.device),
        signs=datum.new_tensor(signs)[:, None],
        active=(conditions.statuses[:, links].T == ACTIVE).expand(-1, len(conditions)),
    )
    return Regulators(pins, targets.T - datum)
