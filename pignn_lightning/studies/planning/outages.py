"""The impact of outages on customers, at one time or through time, against the same network with nothing closed."""

from collections.abc import Iterator
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import torch

from pignn_lightning.errors import InputError
from pignn_lightning.hydraulics.state import State
from pignn_lightning.network.network import Network
from pignn_lightning.simulation.run import Run
from pignn_lightning.simulation.scenarios import Scenarios
from pignn_lightning.simulation.settings import Selection, Stepping
from pignn_lightning.simulation.streaming import Stream
from pignn_lightning.studies.planning.load_case import LoadCase, blocks, cause_of
from pignn_lightning.wording import moment, named, span


class Outage(NamedTuple):
    """Closed links, and the junctions that are drained for the repair, which neither give water nor get any."""

    links: list[int]
    junctions: list[int]


class Impact(NamedTuple):
    lost: float  # This is the demand that is not delivered, in m³/s at one time and in m³ through time.
    cut_off: list[str]
    low: list[str]
    failure: str  # why there is no converged answer, if there is none


class Baseline(NamedTuple):
    """The demand and the shortfalls of the network with nothing closed, in the units of `Impact.lost`."""

    demand: float
    lost: float
    low: list[str]  # the customers who are below the limit, or cut off


def impact_at_one_time(case: LoadCase, outages: list[Outage], limit: float) -> tuple[Baseline, Iterator[Impact]]:
    network = case.network
    wanted = case.conditions.demands.numpy()
    start, base = case.base_state()
    names = np.array(network.junction_names, dtype=object)
    static, delivered = _served(network, base, wanted)
    supplied = (wanted > 0) & ~base.unsupplied.numpy()

    def impacts(some: list[Outage]) -> list[Impact]:
        closed, drained = _marks(network, some)
        now = case
        inflows = drained & (wanted < 0)
        if inflows.any():
            now = case.changed(demands=torch.from_numpy(np.where(inflows, 0.0, wanted)))
        state, _ = now.solve_with_controls(start, out_of_service=torch.from_numpy(closed))
        pressures, got = _served(network, state, wanted)
        converged = state.converged.tolist()
        unsupplied = state.unsupplied.numpy()
        cut_off = (unsupplied | drained) & supplied
        low = (pressures < limit) & (supplied & (static >= limit)) & ~cut_off
        rows = []
        for row, lost in enumerate((delivered - got).tolist()):
            failure = "" if converged[row] else _cause(network, unsupplied[row], wanted[0])
            rows.append(Impact(lost, names[cut_off[row]].tolist(), names[low[row]].tolist(), failure))
        return rows

    found = (impact for block in blocks(network, len(outages)) for impact in impacts(outages[block]))
    demand = float(wanted.clip(min=0).sum())
    already_low = (wanted > 0) & (~supplied | (static < limit))
    return Baseline(demand, demand - delivered.item(), names[already_low[0]].tolist()), found


def _marks(network: Network, outages: list[Outage]) -> tuple[np.ndarray, np.ndarray]:
    """Return the closed links and the drained junctions, with a row for each outage."""
    closed = np.zeros((len(outages), len(network.link_names)), dtype=bool)
    drained = np.zeros((len(outages), network.junction_count), dtype=bool)
    for row, outage in enumerate(outages):
        for link in outage.links:
            closed[row, link] = True
        for junction in outage.junctions:
            drained[row, junction] = True
    return closed, drained


def _served(network: Network, state: State, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the junctions' pressures, and the total that customers get, without emitters and leaks."""
    pressures = state.pressures[:, : network.junction_count].numpy()
    if not (network.emitters or network.leaks):
        return pressures, np.einsum("...j,...j->...", state.demands.numpy(), (wanted > 0).astype(float))
    shares = network.delivered_share(pressures, np.arange(network.junction_count)) * ~state.unsupplied.numpy()
    return pressures, (shares * wanted.clip(min=0)).sum(axis=-1)


def _cause(network: Network, unsupplied: np.ndarray, wanted: np.ndarray) -> str:
    stranded = np.flatnonzero(unsupplied & (wanted < 0))
    if len(stranded):
        return f"the fixed inflow at {named('junction', (network.node_names[i] for i in stranded))} has nowhere to go"
    return cause_of(network, np.zeros_like(unsupplied))


def impact_through_time(
    network: Network, outages: list[Outage], limit: float, start: int, end: int | None, duration: float | None
) -> tuple[Baseline, Iterator[Impact]]:
    """Measure the impact of outages that last from `start` to `end`, over every step from `start` on."""
    stepping = Stepping.of(network, duration, every_step=True, volumes_from=start)
    if start >= stepping.duration:
        raise InputError(
            f"The simulation ends after {span(stepping.duration)}, so nothing comes after {span(start)}. "
            "Give a longer duration."
        )
    if end is not None and end <= start:
        raise InputError(f"An outage must end after it begins; this one is from {span(start)} to {span(end)}.")
    size = 2 * Stream.width() - 1
    groups = (outages[first : first + size] for first in range(0, len(outages), size))
    results = (_simulated(network, group, limit, start, end, stepping) for group in groups)
    baseline, first = next(results)
    return baseline, chain(first, (impact for _, impacts in results for impact in impacts))


def _volume_demanded(network: Network, start: int, duration: int) -> float:
    step = network.times.pattern_step
    patterns, bases = network.base_demands
    changes = np.arange(start + step - (start + network.times.pattern_start) % step, duration, step)
    times = np.concatenate([[start], changes])
    factors = np.array([network.pattern_at(name, times) for name in patterns])
    return float(bases.maximum(0).sum(axis=0) @ factors @ np.diff(times, append=duration))


def _scenarios(network: Network, outages: list[Outage], start: int, end: int | None) -> Scenarios:
    """Make a scenario with nothing closed, and then one for each outage.

    The timed demand factors give the first scenario a step at each end of the outage, as the others have.
    """
    closed, drained = _marks(network, [Outage([], []), *outages])
    names = {network.link_names[link]: closed[:, link] for link in np.flatnonzero(closed.any(axis=0))}
    given: dict[str, Any] = {"closures": {name: np.where(marks, start, np.inf) for name, marks in names.items()}}
    given["demand_factors"] = {start: np.where(drained & (network.base_demands[1].sum(axis=1) < 0), 0.0, 1.0)}
    if end is not None:
        given["reopenings"] = {name: np.where(marks, end, np.inf) for name, marks in names.items()}
        given["demand_factors"][end] = np.ones(drained.shape)
    return Scenarios.of(network, **given)


def _simulated(
    network: Network, outages: list[Outage], limit: float, start: int, end: int | None, stepping: Stepping
) -> tuple[Baseline, list[Impact]]:
    selection = Selection.of(network, network.junction_names, (), ("pressures", "demands"))
    stream = Stream(network, _scenarios(network, outages, start, end), stepping, selection)
    cut_off, low = np.zeros((2, len(outages), network.junction_count), dtype=bool)
    drained = _marks(network, outages)[1]
    base = None
    already_low = np.zeros(network.junction_count, dtype=bool)
    # Each piece has one scenario, and in every stretch of time the one with nothing closed comes first.
    for piece in stream.pieces():
        steps = _Steps.of(stream.run_of(piece))
        row = piece.scenarios.start - 1
        if row < 0:
            base = steps.after(base)
            steps = steps.take(steps.times >= start)
            short = (steps.pressures < limit) | steps.unsupplied
            already_low |= (short & (network.demands_at(steps.times) > 0)).any(axis=0)
            continue
        assert base is not None
        steps = steps.take(steps.times >= start)
        then = base.at(steps.times)
        wanted = network.demands_at(steps.times) > 0
        repairing = drained[row] & (steps.times < (end or np.inf))[:, None]
        cut_off[row] |= ((steps.unsupplied | repairing) & wanted & ~then.unsupplied).any(axis=0)
        low[row] |= ((steps.pressures < limit) & wanted & (then.pressures >= limit)).any(axis=0)
    requested, delivered = (volumes.sum(axis=1) for volumes in stream.volumes())
    names = np.array(network.junction_names, dtype=object)
    demand = _volume_demanded(network, start, stepping.duration)
    baseline = Baseline(demand, float(requested[0] - delivered[0]), names[already_low].tolist())
    failures = {
        failure.sample: f"{failure.cause} {moment(failure.time_s, network.times.clock_start)}"
        for failure in stream.totals().failures.drop_duplicates("sample").itertuples()
    }
    base_failure = f"even with nothing closed, {failures[0]}" if 0 in failures else ""
    if base_failure:
        baseline = Baseline(demand, 0.0, [])
    return baseline, [
        Impact(
            float(delivered[0] - delivered[row + 1]),
            names[cut_off[row]].tolist(),
            names[low[row] & ~cut_off[row]].tolist(),
            base_failure or failures.get(row + 1, ""),
        )
        for row in range(len(outages))
    ]


class _Steps(NamedTuple):
    """Some steps of one scenario. Each state holds until the next step."""

    times: np.ndarray
    pressures: np.ndarray
    unsupplied: np.ndarray

    @classmethod
    def of(cls, run: Run) -> "_Steps":
        return cls(*(part[0].numpy() for part in (run.times, run.pressures, run.unsupplied)))

    def take(self, rows: np.ndarray) -> "_Steps":
        return _Steps(*(part[rows] for part in self))

    def at(self, times: np.ndarray) -> "_Steps":
        return self.take(np.searchsorted(self.times, times, side="right") - 1)

    def after(self, earlier: "_Steps | None") -> "_Steps":
        """Return these steps, with the last of the earlier ones before them."""
        if earlier is None:
            return self
        return _Steps(*(np.concatenate([old[-1:], new]) for old, new in zip(earlier, self, strict=True)))
