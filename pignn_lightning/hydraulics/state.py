"""The result that the exact solver and the learned model both return."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import pad

from pignn_lightning.errors import ConvergenceWarning, HydraulicWarning, InputError, listing
from pignn_lightning.hydraulics import constants as c
from pignn_lightning.hydraulics.conditions import Conditions, array_of
from pignn_lightning.hydraulics.curves import last_flow
from pignn_lightning.hydraulics.kernels.screening import mark_low_heads, mark_past_curve
from pignn_lightning.hydraulics.memo import per_network
from pignn_lightning.hydraulics.problem import Point, Problem
from pignn_lightning.hydraulics.settings import MARGINS
from pignn_lightning.hydraulics.supply import Supply
from pignn_lightning.network.elements import ACTIVE, CLOSED, OPEN
from pignn_lightning.network.network import Network

NEGATIVE = -MARGINS.pressure


_KINDS = {"heads": "node", "pressures": "node", "demands": "junction", "unsupplied": "junction", "past_curve": "pump"}
_KINDS |= dict.fromkeys(("flows", "velocities", "head_losses", "statuses"), "link")


class Sizes(NamedTuple):
    """Copies of the inputs that a state's derived values need, each [samples, columns]."""

    diameters: Tensor
    pump_speeds: Tensor

    @classmethod
    def of(cls, conditions: Conditions) -> Sizes:
        copies = conditions.diameters.clone(), conditions.pump_speeds.clone()
        return cls(*(part.expand(len(conditions), -1) for part in copies))

    @classmethod
    def of_arrays(cls, diameters: np.ndarray, pump_speeds: np.ndarray, count: int) -> Sizes:
        sizes = cls(torch.from_numpy(diameters.copy()), torch.from_numpy(pump_speeds.copy()))
        return sizes if count == 1 else cls(*(part.expand(count, -1) for part in sizes))


@dataclass(frozen=True, eq=False)
class State:
    """Steady states in SI units, with samples on the first axis.

    Attributes:
        heads: [samples, nodes], in m.
        flows: [samples, links], in m³/s, positive from a link's start to its end.
        demands: [samples, junctions], in m³/s: the demand delivered, plus the flow of any emitter or leak.
        residual: [samples]: how far the answer is from balancing mass and energy, as a relative error.
        converged: [samples]: whether that is within the tolerance, with every link in its proper status.
        statuses: [samples, links]: 0 closed, 1 open or 2 active, as each link has ended up.
        unsupplied: [samples, junctions]: those with a demand that are cut off from every source.
    """

    heads: Tensor
    flows: Tensor
    demands: Tensor
    residual: Tensor
    converged: Tensor
    statuses: Tensor
    unsupplied: Tensor
    _by_solver: Tensor = field(repr=False)
    _sizes: Sizes = field(repr=False)
    _network: Network = field(repr=False)

    @cached_property
    def pressures(self) -> Tensor:
        """Return the pressures [samples, nodes], which are head less elevation, in m."""
        return self.heads - self.heads.new_tensor(self._network.elevations)

    @cached_property
    def velocities(self) -> Tensor:
        """Return the mean velocities [samples, links] in m/s, whichever the direction. A pump's is 0."""
        diameters = self._sizes.diameters
        return velocities(self.flows, diameters if diameters.stride(0) else diameters[:1], self._network.is_pump)

    @cached_property
    def head_losses(self) -> Tensor:
        """Return the head at each link's start less that at its end, as [samples, links] in m.

        It is negative across a running pump.
        """
        starts, ends = (
            torch.tensor(each, device=self.heads.device) for each in (self._network.starts, self._network.ends)
        )
        return self.heads.gather(1, starts.expand_as(self.flows)) - self.heads.gather(1, ends.expand_as(self.flows))

    @cached_property
    def past_curve(self) -> Tensor:
        """Mark, as [samples, pumps], the pumps that deliver more than the last flow of their curve."""
        screen = Screen(self._network, len(self.flows))
        screen.past_curve(_floats(self.flows), _floats(self._sizes.pump_speeds))
        return torch.from_numpy(screen.pumps).to(self.flows.device)

    @cached_property
    def method(self) -> NDArray[np.str_]:
        """Return for each sample "model" or "exact", whichever gave the final answer."""
        return np.where(self._by_solver.cpu().numpy(), "exact", "model")

    def columns(self, quantity: str) -> list[str]:
        """Return the IDs of the columns of `quantity`, which is the name of a member such as "pressures" or "flows"."""
        if quantity not in _KINDS:
            raise InputError(f"A state has no table of {quantity}; the choices are {', '.join(_KINDS)}.")
        return getattr(self._network, f"{_KINDS[quantity]}_names")

    def frame(self, quantity: str) -> Any:
        """Return a data frame in SI units, with a row for each sample and a column for each ID.

        Args:
            quantity: the name of a member, such as "pressures" or "flows".
        """
        import pandas as pd

        columns = self.columns(quantity)
        return pd.DataFrame(getattr(self, quantity).detach().cpu().numpy(), columns=columns).rename_axis("sample")

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            """Make a field of a `deferred_state` when it is first read."""
            arrays = self.__dict__.get("_arrays")
            if arrays is None or name not in self.__dataclass_fields__:
                raise AttributeError(f"'State' object has no attribute '{name}'", name=name, obj=self)
            if name == "_sizes":
                value = Sizes.of_arrays(arrays["diameters"], arrays["pump_speeds"], 1)
            elif name == "_by_solver":
                value = torch.ones(1, dtype=torch.bool, device="cpu")
            else:
                value = torch.from_numpy(arrays[name])
            return self.__dict__.setdefault(name, value)


def deferred_state(network: Network, arrays: dict[str, NDArray[Any]]) -> State:
    """Make the solver's state of one sample, from arrays for its public fields and for those of `Sizes`.

    To make tensors of them all takes as long as solving a small network, so only the heads and flows get one at once.
    """
    state = object.__new__(State)
    heads = torch.from_numpy(arrays["heads"])
    flows = torch.from_numpy(arrays["flows"])
    vars(state).update(heads=heads, flows=flows, _arrays=arrays, _network=network)
    return state


_TENSORS = ("heads", "flows", "demands", "residual", "converged", "statuses", "unsupplied", "_by_solver")


@per_network
def _curve_ends(network: Network) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
    """Return each pump's link, and its last flow at full speed."""
    pumps = network.pumps
    return np.array([pump.link for pump in pumps], dtype=np.int64), np.array([last_flow(pump) for pump in pumps])


def _floats(values: Tensor) -> NDArray[np.float64]:
    return np.ascontiguousarray(array_of(values), np.float64)


class Screen:
    """A search of a batch of states for what a warning must tell of. It keeps marks of where that was found."""

    def __init__(self, network: Network, count: int) -> None:
        self._least_heads = _least_heads(network)
        self._pump_links, self._curve_ends = _curve_ends(network)
        self.samples = np.empty(count, bool)
        self.junctions = np.empty(len(self._least_heads), bool)
        self.pumps = np.empty((count, len(self._pump_links)), bool)

    def negative_pressures(self, heads: NDArray[np.float64], demands: NDArray[np.float64]) -> int:
        """Mark the `samples` and `junctions` in which water is delivered below zero pressure. Count those samples."""
        return mark_low_heads(heads, demands, self._least_heads, self.samples, self.junctions)

    def past_curve(self, flows: NDArray[np.float64], speeds: NDArray[np.float64]) -> int:
        """Mark the `pumps` [samples, pumps] that run past the end of their curve, and count the marks."""
        return mark_past_curve(flows, speeds, self._pump_links, self._curve_ends, c.FLOW_MARGIN, self.pumps)


def velocities(flows: Tensor, diameters: Tensor, pumps: NDArray[np.bool_]) -> Tensor:
    """Return the mean speed in each link, which is 0 in a pump. Links are on the last axis."""
    is_pump = torch.tensor(pumps, device=flows.device)
    return flows.abs() * (~is_pump / (torch.pi / 4 * diameters.masked_fill(is_pump, 1.0) ** 2))


def reported_flows(problem: Problem, flows: Tensor, modes: Tensor | None) -> Tensor:
    """Return the flows as users see them. Like EPANET, report no flow in a closed link, although it seeps."""
    if problem.switches is None or modes is None:
        return flows
    held, at = problem.switches.held(modes)
    return torch.where(held, at, flows)


def _statuses(problem: Problem, modes: Tensor | None) -> Tensor:
    """Return the statuses [samples, links] that these modes stand for."""
    network = problem.network
    given = problem.conditions.statuses.expand(len(problem.conditions), -1)
    if modes is None:
        return given.to(torch.int8)
    modes = modes[: len(network.link_names)].T

    def of_kind(*kinds: str) -> Tensor:
        chosen = [valve.link for valve in network.valves if valve.kind in kinds]
        return torch.tensor(np.isin(np.arange(modes.shape[1]), chosen), device=modes.device)

    running = torch.where((given == ACTIVE) & of_kind("PBV", "TCV", "PCV"), ACTIVE, OPEN)
    active = (modes == c.PINNING) | ((modes == c.AT_UPPER) & of_kind("FCV"))
    return torch.where(modes == c.FREE, running, torch.where(active, ACTIVE, CLOSED)).to(torch.int8)


def reported(problem: Problem, point: Point, supply: Supply) -> tuple[Tensor, Tensor, Tensor]:
    """Return heads, the flows of the whole graph, and what each node delivers.

    Starved junctions get no water or pressure.
    """
    network = problem.network
    graph = problem.graph
    links = len(problem.network.link_names)
    nodes = len(network.node_names)
    flows = point.flows
    heads = point.heads[:nodes] + problem.datum
    delivered = pad(problem.demands, (0, 0, 0, nodes - graph.junctions))
    if problem.switches is None:
        return heads, flows, delivered
    trickles = supply.dry[graph.starts] & (flows.abs() < c.FLOW_MARGIN)
    flows = reported_flows(problem, flows.masked_fill(trickles | supply.starved[graph.starts], 0.0), point.modes)
    starved = supply.starved[:nodes]
    elevations = heads.new_tensor(network.elevations)[:, None]
    delivered = delivered.index_add(0, graph.starts[links:], flows[links:]).masked_fill(starved, 0.0)
    return torch.where(starved, elevations, heads), flows, delivered


def state_of(problem: Problem, point: Point, residual: Tensor, converged: Tensor, by_solver: Tensor) -> State:
    network = problem.network
    junctions = problem.graph.junctions
    supply = Supply.of(problem, point.modes)
    heads, flows, delivered = reported(problem, point, supply)
    return State(
        heads=heads.T,
        flows=flows[: len(network.link_names)].T,
        demands=delivered[:junctions].T,
        residual=residual,
        converged=converged,
        statuses=_statuses(problem, point.modes),
        unsupplied=((supply.starved | supply.dry)[:junctions] & (problem.requested != 0)).T,
        _by_solver=by_solver,
        _sizes=Sizes.of(problem.conditions),
        _network=network,
    )


def joined(states: list[State]) -> State:
    tensors = {name: torch.cat([getattr(state, name) for state in states]) for name in _TENSORS}
    sizes = Sizes(*map(torch.cat, zip(*(state._sizes for state in states), strict=True)))
    return State(**tensors, _sizes=sizes, _network=states[0]._network)


def overwritten(state: State, samples: Tensor, other: State) -> State:
    """Return `state`, with the given samples taken from `other`."""
    tensors = {name: getattr(state, name).index_copy(0, samples, getattr(other, name)) for name in _TENSORS}
    return State(**tensors, _sizes=state._sizes, _network=state._network)


@per_network
def _least_heads(network: Network) -> NDArray[np.float64]:
    return network.elevations[: network.junction_count] + NEGATIVE


def below_zero(state: State) -> tuple[Tensor, list[int]]:
    """Return the samples in which a junction delivers water at a negative pressure, and those junctions."""
    screen = Screen(state._network, len(state.heads))
    screen.negative_pressures(_floats(state.heads), _floats(state.demands))
    return torch.from_numpy(screen.samples), np.flatnonzero(screen.junctions).tolist()


def _names(all_names: list[str], marks: Any) -> str:
    return listing([all_names[column] for column in marks.nonzero()[0].tolist()])


def with_warnings(state: State) -> State:
    """Issue the warnings that a result calls for, in the name of the caller's caller."""
    network = state._network
    converged = array_of(state.converged)
    count = len(converged)
    if np.count_nonzero(converged) < count:
        failed = ~converged
        cause = f"largest residual {array_of(state.residual)[failed].max():.1e}"
        cut = _names(network.node_names, array_of(state.unsupplied)[failed].any(axis=0))
        if cut:
            cause = f"junction {cut} is cut off from its sources: see State.unsupplied"
        message = f"{failed.sum()} of {count} samples are not converged ({cause}); see State.converged."
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    screen = Screen(network, count)
    negative = screen.negative_pressures(_floats(state.heads), _floats(state.demands))
    if negative:
        where = _names(network.node_names, screen.junctions)
        message = f"{negative} of {count} samples have a negative pressure, at junction {where}."
        warnings.warn(message, HydraulicWarning, stacklevel=3)
    if network.pumps and screen.past_curve(_floats(state.flows), _floats(state._sizes.pump_speeds)):
        message = (
            f"Pump {_names(network.pump_names, screen.pumps.any(axis=0))} runs past the end of its curve in "
            f"{screen.pumps.any(axis=1).sum()} of {count} samples; see State.past_curve."
        )
        warnings.warn(message, HydraulicWarning, stacklevel=3)
    return state
