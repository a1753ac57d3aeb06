"""Running the time loop on a block of scenarios, a stretch of report times at a go."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch

from pignn_lightning.errors import InputError
from pignn_lightning.hydraulics.compiled import cold_start, indices, layout_of
from pignn_lightning.hydraulics.constants import FREE
from pignn_lightning.hydraulics.graph import graph_of
from pignn_lightning.hydraulics.kernels.block import Start
from pignn_lightning.hydraulics.kernels.lanes import WIDTH, Array
from pignn_lightning.hydraulics.memo import per_network
from pignn_lightning.hydraulics.solver import checked_tolerance
from pignn_lightning.network.elements import OPEN
from pignn_lightning.network.network import Network
from pignn_lightning.simulation.compiled import loaded_work, new_progress, new_tape, timetable_of
from pignn_lightning.simulation.energy import Meter
from pignn_lightning.simulation.kernels.recording import EVENT, STEP, TALLY, Pumping, Records, Reports
from pignn_lightning.simulation.kernels.tape import Tape
from pignn_lightning.simulation.kernels.time_loop import advance
from pignn_lightning.simulation.kernels.timetable import Timing
from pignn_lightning.simulation.scenarios import Scenarios, numbers_of

QUANTITIES = ("heads", "pressures", "demands", "flows", "velocities", "head_losses", "statuses")
MOST_TIMES = 10_000_000
TOLERANCE = 1e-8  # at 1e-6, a level is often far enough off to move an event to the next second

_STEPS = 8192  # recorded between returns to Python
_TAPE_VALUES = 2**16  # links times turns in one tape
_SPARE_TURNS = 16


@dataclass(frozen=True)
class Stepping:
    """How the time loop runs."""

    duration: int
    times: Array  # of reports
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
        times, duration = network.times, network.times.duration if duration is None else duration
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
            whole_seconds=self.whole_seconds,
            every_step=self.every_step,
        )

    def stretches(self, size: int) -> Iterator[tuple[int, int, float]]:
        """The first and the end of each run of so many report times, and the time to stop at."""
        for first in range(0, len(self.times), size):
            end = min(first + size, len(self.times))
            yield first, end, float(self.times[end - 1] if end < len(self.times) else self.duration)


@dataclass(frozen=True)
class Selection:
    """What is kept. Nodes and links stay in the network's order."""

    nodes: Array
    links: Array
    quantities: frozenset[str]
    heads: Array  # the nodes whose heads are needed: `nodes`, then other ends of `links`
    junctions: int  # among `nodes`

    @classmethod
    def of(
        cls, network: Network, nodes: Any = None, links: Any = None, quantities: Iterable[str] | None = None
    ) -> Selection:
        wanted = frozenset(
            QUANTITIES if quantities is None else [quantities] if isinstance(quantities, str) else quantities
        )
        if unknown := wanted - set(QUANTITIES):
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
            return scenarios, times, columns * (not self.quantities.isdisjoint(needed_by))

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


class Leg(NamedTuple):
    """The steps that one call of the time loop took."""

    steps: Array
    pumping: Pumping
    tape: Tape


class Stepper:
    """Up to `WIDTH` scenarios on the CPU. While `taping`, it keeps its steps in `legs`, and does not meter them."""

    def __init__(
        self, network: Network, scenarios: Scenarios, stepping: Stepping, selection: Selection, taping: bool = False
    ) -> None:
        self.network, self.scenarios, self.selection, self.stepping = network, scenarios, selection, stepping
        self.count, self.taping = len(scenarios), taping
        self.timetable = timetable_of(network, scenarios, stepping.timing(network))
        self.work, self.progress = loaded_work(network, scenarios), new_progress(network, self.timetable, self.count)
        self.meter = Meter(network, self.count, stepping.duration)
        self.events: list[Array] = []
        self.legs: list[Leg] = []

    @property
    def has_ended(self) -> bool:
        return bool(np.isinf(self.progress.times[: self.count]).all())

    @property
    def row_counts(self) -> Array:
        """[scenarios]: how many rows of results each has written."""
        return self.progress.rows_written[: self.count].copy()

    def run(self, reports: Reports, first: int, until: float, start: Start | None = None) -> None:
        """Go on to the time `until`, or until `reports` is full. Row number `first` goes at its beginning.

        At time zero, Newton's method begins from `start`, which is by default the file's own first step.
        """
        network, timetable, finished = self.network, self.timetable, False
        state = layout_of(network), self.work, timetable, self.progress
        starts = start or _first_step(network), cold_start(network)
        while not finished:
            records = self._new_records(reports, first, self._turns(until) if self.taping else 0)
            finished = advance(*state, records, *starts, self.count, self.stepping.tolerance, until)
            tally = records.tally[0]
            self.events.append(records.events[: tally["events"]].copy())
            steps = records.steps[: tally["steps"]]
            pumping = Pumping._make(part[: len(steps)] for part in records.pumping)
            if self.taping:
                self.legs.append(Leg(steps, pumping, Tape._make(part[: tally["turns"]] for part in records.tape)))
            else:
                self.meter.add(steps["lane"], *map(torch.from_numpy, (steps["end"] - steps["time"], *pumping)))

    def _turns(self, until: float) -> int:
        """How long to make a tape: enough for the steps left and a few events, if that is not too large."""
        seconds = max(until - self.progress.times[: self.count].min(), 0)
        likely = _SPARE_TURNS + int(1.25 * seconds / self.network.times.step)
        return min(likely, _STEPS // WIDTH, 1 + _TAPE_VALUES // graph_of(self.network).links)

    def _new_records(self, reports: Reports, first: int, turns: int) -> Records:
        network, links = self.network, self.selection.links
        columns = np.full(len(network.link_names), -1)
        columns[links] = np.arange(len(links))
        steps = WIDTH * turns if self.taping else _STEPS
        return Records(
            reports=reports,
            first_row=first,
            nodes=self.selection.heads,
            links=links,
            link_columns=columns,
            tally=np.zeros(1, TALLY),
            events=np.empty(steps + WIDTH * (len(self.timetable.switched_links) + 1), EVENT),
            steps=np.empty(steps, STEP),
            pumping=Pumping._make(np.empty((steps, len(network.pumps))) for _ in Pumping._fields),
            tape=new_tape(network, self.timetable, turns),
        )

    def all_events(self, first_scenario: int) -> Array:
        events = np.concatenate(self.events)
        events["lane"] += first_scenario
        return events


@per_network
def _first_step(network: Network) -> Start:
    """The steady solver could find it too, but then a simulation would have to compile that as well."""
    selection, cold = Selection.of(network, (), (), ()), cold_start(network)
    stepper = Stepper(network, Scenarios.of(network), Stepping.of(network, 0), selection)
    stepper.run(selection.new_reports(network, 1, 1), 0, 0.0, cold)
    flows, modes, heads = (part[None, :, 0] for part in (stepper.work.flows, stepper.work.modes, stepper.work.heads))
    trickle = 1e-6 * cold.flows  # a stagnant pipe would seem to conduct without limit
    flows = np.where((np.abs(flows) > trickle) | (modes != FREE), flows, trickle)
    return Start(flows, modes.astype(cold.modes.dtype), heads.copy(), 0.0)
