"""Running the time loop on a block of scenarios, a stretch of report times at a go."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch

from pignn_lightning.hydraulics.compiled import cold_start, layout_of
from pignn_lightning.hydraulics.graph import graph_of
from pignn_lightning.hydraulics.kernel_solver import without_stagnation
from pignn_lightning.hydraulics.kernels.block import Start
from pignn_lightning.hydraulics.kernels.lanes import WIDTH, Array
from pignn_lightning.hydraulics.memo import per_network
from pignn_lightning.network.network import Network
from pignn_lightning.simulation.compiled import loaded_work, new_progress, new_tape, timetable_of
from pignn_lightning.simulation.energy import Meter
from pignn_lightning.simulation.kernels.recording import EVENT, STEP, TALLY, Pumping, Records, Reports
from pignn_lightning.simulation.kernels.tape import Tape
from pignn_lightning.simulation.kernels.time_loop import advance
from pignn_lightning.simulation.scenarios import Scenarios
from pignn_lightning.simulation.settings import Selection, Stepping

_STEPS = 8192  # The time loop records at most this many steps between returns to Python.
_TAPE_VALUES = 2**16  # One tape holds about this many links times turns at most.
_SPARE_TURNS = 16


class Leg(NamedTuple):
    """The steps that one call of the time loop took."""

    steps: Array
    pumping: Pumping
    tape: Tape


class Stepper:
    """The runner of a block of up to `WIDTH` scenarios on the CPU.

    While `taping`, it keeps its steps in `legs`, and does not add up their energy.
    """

    def __init__(
        self, network: Network, scenarios: Scenarios, stepping: Stepping, selection: Selection, taping: bool = False
    ) -> None:
        self.network = network
        self.scenarios = scenarios
        self.selection = selection
        self.stepping = stepping
        self.count = len(scenarios)
        self.taping = taping
        self.timetable = timetable_of(network, scenarios, stepping.timing(network))
        self.work = loaded_work(network, scenarios)
        self.progress = new_progress(network, self.timetable, self.count)
        self.meter = Meter(network, self.count, stepping.duration)
        self.events: list[Array] = []
        self.legs: list[Leg] = []

    @property
    def has_ended(self) -> bool:
        return bool(np.isinf(self.progress.times[: self.count]).all())

    @property
    def row_counts(self) -> Array:
        """Return, as [scenarios], how many rows of results each has written."""
        return self.progress.rows_written[: self.count].copy()

    def run(self, reports: Reports, first: int, until: float, start: Start | None = None) -> None:
        """Go on to the time `until`, or until `reports` is full. Row number `first` goes at its beginning.

        At time zero, Newton's method begins from `start`, which is by default the file's own first step.
        """
        network = self.network
        timetable = self.timetable
        finished = False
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
        """Return how long to make a tape: enough for the steps left and a few events, if that is not too large."""
        seconds = max(until - self.progress.times[: self.count].min(), 0)
        likely = _SPARE_TURNS + int(1.25 * seconds / self.network.times.step)
        return min(likely, _STEPS // WIDTH, 1 + _TAPE_VALUES // graph_of(self.network).links)

    def _new_records(self, reports: Reports, first: int, turns: int) -> Records:
        network = self.network
        links = self.selection.links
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
    """Solve the file's own first step, as a start. The steady solver could too, but would have to be compiled."""
    selection = Selection.of(network, (), (), ())
    cold = cold_start(network)
    stepper = Stepper(network, Scenarios.of(network), Stepping.of(network, 0), selection)
    stepper.run(selection.new_reports(network, 1, 1), 0, 0.0, cold)
    flows, modes, heads = (part[None, :, 0] for part in (stepper.work.flows, stepper.work.modes, stepper.work.heads))
    flows = without_stagnation(network, flows, modes)
    return Start(flows, modes.astype(cold.modes.dtype), heads.copy(), 0.0)
