"""What is the same for every scenario of a run: how it is stepped, and what is kept."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from pignn_lightning.errors import InputError
from pignn_lightning.hydraulics.compiled import indices
from pignn_lightning.hydraulics.kernels.lanes import Array
from pignn_lightning.hydraulics.settings import CONVERGENCE
from pignn_lightning.hydraulics.solver import checked_tolerance
from pignn_lightning.network.elements import OPEN
from pignn_lightning.network.network import Network
from pignn_lightning.network.operation import DAY
from pignn_lightning.simulation.kernels.recording import Reports
from pignn_lightning.simulation.kernels.timetable import Timing
from pignn_lightning.simulation.scenarios import numbers_of
from pignn_lightning.simulation.time_values import in_seconds

QUANTITIES = ("heads", "pressures", "demands", "flows", "velocities", "head_losses", "statuses")
MOST_TIMES = 10_000_000  # a run of more steps is refused as a mistake
TOLERANCE = CONVERGENCE.simulation_tolerance


@dataclass(frozen=True)
class Stepping:
    """How the time loop runs."""

    duration: int
    times: Array  # the report times, in s
    tolerance: float
    whole_seconds: bool
    every_step: bool
    volumes_from: float  # when to begin summing what customers ask for and get; infinite for never

    @classmethod
    def of(
        cls,
        network: Network,
        duration: Any = None,
        tolerance: float = TOLERANCE,
        whole_seconds: bool = True,
        every_step: bool = False,
        volumes_from: float = math.inf,
    ) -> Stepping:
        times = network.times
        duration = times.duration if duration is None else in_seconds("The duration", duration)
        if isinstance(duration, bool) or not isinstance(duration, int | float | np.number) or not 0 <= duration < 2**31:
            raise InputError(f"The duration must be from zero to 68 years, in seconds; got {duration!r}.")
        if float(duration) // times.step > MOST_TIMES:
            raise InputError(f"{network.name} would take more than {MOST_TIMES:,} time steps.")
        duration = round(float(duration))
        reports = np.arange(
            times.report_start if times.report_start <= duration else 0, duration + 1, times.report_step
        )
        options = checked_tolerance(tolerance), bool(whole_seconds), bool(every_step), float(volumes_from)
        return cls(duration, reports, *options)

    def timing(self, network: Network) -> Timing:
        times = network.times
        finest = math.ulp(self.duration + 2.0 * DAY)  # at which sums of times, clock times included, are still exact
        return Timing(
            duration=float(self.duration),
            step=float(times.step),
            pattern_step=float(times.pattern_step),
            pattern_start=float(times.pattern_start),
            report_step=float(times.report_step),
            report_start=float(self.times[0]),
            rule_step=float(times.rule_step),
            clock_start=float(times.clock_start),
            volumes_from=self.volumes_from,
            time_grain=1.0 if self.whole_seconds else finest,
            every_step=self.every_step,
        )

    def stretches(self, size: int) -> Iterator[tuple[int, int, float]]:
        """Cut the report times into stretches of `size`, and yield each one's bounds and the time to stop at."""
        for first in range(0, len(self.times), size):
            end = min(first + size, len(self.times))
            yield first, end, float(self.times[end - 1] if end < len(self.times) else self.duration)


@dataclass(frozen=True)
class Selection:
    """The nodes, links and quantities whose results are kept. Nodes and links stay in the network's order."""

    nodes: Array
    links: Array
    quantities: frozenset[str]
    heads: Array  # the nodes whose heads are needed: `nodes`, then other ends of `links`
    junctions: int  # This counts the junctions among `nodes`.

    @classmethod
    def of(
        cls, network: Network, nodes: Any = None, links: Any = None, quantities: Iterable[str] | None = None
    ) -> Selection:
        if isinstance(quantities, str):
            quantities = [quantities]
        wanted = frozenset(QUANTITIES if quantities is None else quantities)
        unknown = wanted - set(QUANTITIES)
        if unknown:
            raise InputError(f"There is no quantity {min(map(str, unknown))}; the choices are {', '.join(QUANTITIES)}.")
        at, along = (
            np.arange(len(names)) if given is None else np.unique(indices(numbers_of(network, given, kind, f"{kind}s")))
            for given, kind, names in ((nodes, "node", network.node_names), (links, "link", network.link_names))
        )
        heads = at
        if "head_losses" in wanted and nodes is not None:
            heads = np.concatenate([at, np.setdiff1d([network.starts[along], network.ends[along]], at)])
        return cls(indices(at), indices(along), wanted, indices(heads), int((at < network.junction_count).sum()))

    def new_reports(self, network: Network, scenarios: int, times: int) -> Reports:
        def shape(columns: int, *needed_by: str) -> tuple[int, int, int]:
            return scenarios, times, 0 if self.quantities.isdisjoint(needed_by) else columns

        return Reports(
            times=np.empty((scenarios, times)),
            heads=np.empty(shape(len(self.heads), "heads", "pressures", "head_losses")),
            flows=np.empty(shape(len(self.links), "flows", "velocities")),
            demands=np.empty(shape(self.junctions, "demands")),
            unsupplied=np.zeros(shape(self.junctions, "demands"), dtype=bool),
            statuses=np.full(shape(len(self.links), "statuses"), OPEN, dtype=np.int8),
            levels=np.empty((scenarios, times, len(network.tanks))),
            lowest=np.empty((scenarios, times)),
            lowest_at=np.empty((scenarios, times), dtype=np.int64),
            converged=np.empty((scenarios, times), dtype=bool),
        )
