"""The page of `pignn simulate`, gathered a block of scenarios at a time."""

import math
from collections.abc import Sequence
from datetime import datetime
from typing import Any

import numpy as np

from pignn_lightning.formats.tables.dates import moment_after
from pignn_lightning.reports.content import MOST_LINES, Chart, Elements, Report, Table, TimeColumn, View
from pignn_lightning.reports.context import JobContext
from pignn_lightning.reports.outcomes import MOST_ROWS, Outcomes, past_their_curves
from pignn_lightning.reports.settings import OUTCOMES
from pignn_lightning.reports.simulate.block import ScenarioBlock
from pignn_lightning.reports.traces import Traces
from pignn_lightning.simulation.run import Run, event_columns
from pignn_lightning.simulation.stepper import Stepping
from pignn_lightning.simulation.streaming import Volumes
from pignn_lightning.wording import agreeing, counted, figure, named, sentence, span

# With too many scenarios for a line each, `ScenarioHistory.traces` holds only their range and the worst one.
_BAND = 0
_WORST = 1


class ScenarioHistory:
    """This gathers what the page needs of the scenarios so far."""

    def __init__(self, job: JobContext, stepping: Stepping, count: int, start: datetime | None) -> None:
        """There will be `count` scenarios. `start` is the date of time zero, if the tables or --start give it."""
        network = job.network
        self.few = count <= MOST_LINES
        self.job = job
        self.stepping = stepping
        self.start = start
        # A run's clock never changes for daylight saving, so its dates have no time zone.
        self.outcomes = Outcomes(job, "scenario", labelled=count > 1, start=start and start.replace(tzinfo=None))
        self.traces = Traces(stepping.times, count if self.few else 2, 1 + len(network.tanks) + len(network.pumps))
        self.labels = list[str]()  # of the scenarios, if they are few
        self.switches = 0
        self.worst_switches = dict[str, Any]()
        self.least = np.full(2, np.inf)  # energy and cost
        self.most = np.full(2, -np.inf)
        self.emptied = np.zeros(len(network.tanks), dtype=np.int64)  # the number of scenarios in which each ran empty
        self.past_curve = np.zeros(len(network.pumps), dtype=bool)
        self.worst_volumes = 0.0, 0.0  # what customers ask for and what they get, in m³
        self.unseen = False  # whether some failure shows at no report time

    def new_block(self, labels: list[str], levels: np.ndarray) -> ScenarioBlock:
        return ScenarioBlock(self.job, self.outcomes, self.stepping.times, labels, levels)

    def add(self, block: ScenarioBlock, totals: Run, volumes: Volumes) -> None:
        switches, failures = event_columns(self.job.network, totals._events)
        found = block.ended(totals, volumes, switches, failures)
        self.outcomes.add(found, len(found), sum(bool(outcome.failures) for outcome in found))
        if not self.few:
            self.traces.widen(_BAND, block.traces, slice(None))
        for scenario, outcome in enumerate(found):
            if self.few:
                self.traces.copy(len(self.labels), block.traces, scenario)
                self.labels.append(outcome.label)
            if outcome is self.outcomes.worst[0]:
                rows = np.flatnonzero(switches["sample"] == scenario)[:MOST_ROWS]
                self.worst_switches = {name: [column[row] for row in rows] for name, column in switches.items()}
                self.worst_volumes = volumes.requested[scenario].sum(), volumes.delivered[scenario].sum()
                if not self.few:
                    self.traces.copy(_WORST, block.traces, scenario)
        figures = np.array([outcome.figures for outcome in found])
        self.least = np.minimum(self.least, figures.min(axis=0))
        self.most = np.maximum(self.most, figures.max(axis=0))
        self.unseen |= any(math.isnan(each.time) for outcome in found for each in outcome.failures)
        self.switches += len(switches["sample"])
        self.emptied += np.isfinite(block.emptied).sum(axis=0)
        self.past_curve |= totals.past_curve.any(dim=0).numpy()

    def report(self, notes: Sequence[str]) -> Report:
        charts = self.charts() if len(self.stepping.times) > 1 else []
        figures = ("pump energy (kWh)", "cost")[: self._figures()]
        partial = not self.stepping.every_step and bool(self.unseen or self.emptied.any())
        facts = [*self._shortfall(), *self._tanks()]
        if partial:
            facts.append("Pressures may be lower between the report times; give --every-step to see them.")
        return self.outcomes.report(
            "Simulation",
            facts=[*facts, *self._energy()],
            details=self._details(),
            warnings=self._warnings(),
            notes=notes,
            charts=charts,
            tables=[self._switches()],
            figures=figures,
            partial=partial,
        )

    def _shortfall(self) -> list[str]:
        """Say what the worst scenario does not deliver, summed over every step."""
        requested, delivered = self.worst_volumes
        worst = self.outcomes.worst[0]
        units = self.job.units
        if not (worst.converged and worst.failures) or delivered >= (1 - OUTCOMES.shortfall_tolerance) * requested:
            return []
        volume = f"{figure((requested - delivered) / units.length**3)} {units.names()['head']}³"
        run = f"scenario {worst.label}" if self.outcomes.labelled else "the run"
        share = figure(100 * (1 - delivered / requested), 3)
        return [f"Over every step of {run}, {volume} is not delivered, which is {share} % of the demand."]

    def _figures(self) -> int:
        """Count the figures that are worth telling: none, the energy, or the energy and its cost."""
        if not self.job.network.pumps:
            return 0
        return 2 if self.most[1] else 1

    def _tanks(self) -> list[str]:
        """Name the tanks that ran empty, unless the summary has told of them all."""
        network = self.job.network
        count = self.outcomes.count
        if self.emptied.sum() == len(self.outcomes.worst[0].empty_tanks[:1]):
            return []
        tanks = [network.tank_names[tank] for tank in np.flatnonzero(self.emptied)]
        clause = f"{named('tank', tanks)} {agreeing(len(tanks), 'runs', 'run')} empty"
        if count == 1:
            return [sentence(clause)]
        share = f"in {self.emptied.sum():,} of the scenarios" if len(tanks) == 1 else "in one scenario or more"
        return [sentence(f"{clause} {share}")]

    def _details(self) -> list[str]:
        count = self.outcomes.count
        times = counted(len(self.stepping.times), "report time")
        subject = "The network was" if count == 1 else f"Each of {count:,} scenarios was"
        facts = [f"{subject} run for {span(self.stepping.duration)}, with {times}."]
        if not self.stepping.duration:
            facts = [f"Only the start{'' if count == 1 else f' of each of {count:,} scenarios'} was solved."]
        start = self.start
        if start and moment_after(start, self.stepping.duration).utcoffset() != start.utcoffset():
            facts.append(f"The clocks change during the run, but the times here keep {start:%Z}, as the patterns do.")
        if self.switches:
            facts.append(f"Links were switched {counted(self.switches, 'time')}{'' if count == 1 else ' in all'}.")
        return facts

    def _energy(self) -> list[str]:
        if not self._figures():
            return []
        energy = _between(self.least[0], self.most[0])
        cost = _between(self.least[1], self.most[1])
        costing = f", which costs {cost}" if self._figures() == 2 else ""
        return [f"The pumps use {energy} kWh{costing}."]

    def _warnings(self) -> list[str]:
        network = self.job.network
        lowest = self.outcomes.lowest
        found = []
        if lowest and not network.pressure_driven and self.outcomes.is_short(np.array(lowest.lowest)):
            found.append(
                f"A pressure is negative, most of all at {self.outcomes.place(lowest)}, so the network cannot really "
                "deliver these demands. With --demand-model pda, customers get only what the pressure allows."
            )
        if pumps := [network.pump_names[pump] for pump in np.flatnonzero(self.past_curve)]:
            found.append(sentence(past_their_curves(pumps)))
        return found

    def _switches(self) -> Table:
        switches = self.worst_switches
        title = "Links that were switched"
        if len(switches["link"]) == MOST_ROWS:
            title = f"The first {MOST_ROWS:,} times that a link was switched"
        if self.outcomes.count > 1:
            title += f" in scenario {self.outcomes.worst[0].label}, the worst"
        columns = {"when": TimeColumn(switches["time_s"])} | {
            name: switches[name] for name in ("link", "status", "cause")
        }
        return Table(title, columns, [[link] for link in Elements(self.job.network).links(switches["link"])])

    def charts(self) -> list[Chart]:
        network = self.job.network
        units = self.job.units.names()
        nodes = len(self.job.network.node_names)
        tanks = [(f"tank {network.node_names[t.node]}", 1 + i, t.node) for i, t in enumerate(network.tanks)]
        tanks = [tanks[tank] for tank in np.argsort(-self.emptied, kind="stable")]
        first = 1 + len(tanks)
        pumps = [(f"pump {network.link_names[p.link]}", first + i, nodes + p.link) for i, p in enumerate(network.pumps)]
        pressure = self._chart(f"lowest pressure at a customer ({units['pressure']})", [("", 0, None)])
        if self.outcomes.failing:
            pressure = pressure._replace(limit=self.outcomes.limit / self.job.units.pressure)
        others = {f"tank level ({units['head']})": tanks, f"pump flow ({units['flow']})": pumps}
        charts = [self._chart(title, subjects) for title, subjects in others.items() if subjects]
        return [pressure, *charts] if network.junction_count else charts

    def _chart(self, title: str, subjects: Sequence[tuple[str, int, int | None]]) -> Chart:
        """Each subject has a name, a column of the traces, and its element."""
        traces = self.traces
        count = self.outcomes.count
        if count == 1 and len(subjects) <= MOST_LINES:
            together = View("", [traces.line(0, column) for _, column, _ in subjects])
            return Chart(title, traces.seconds, [name for name, _, _ in subjects], [together])
        views = []
        for name, column, element in subjects:
            if self.few:
                views.append(View(name, [traces.line(scenario, column) for scenario in range(count)], element))
            else:
                views.append(View(name, [traces.band(_BAND, column), traces.line(_WORST, column)], element))
        legend = [f"scenario {label}" for label in self.labels] if count > 1 else [""]
        if not self.few:
            legend = [f"range of all {count:,} scenarios", f"scenario {self.outcomes.worst[0].label}, the worst"]
        return Chart(title, traces.seconds, legend, views)


def _between(least: float, most: float) -> str:
    return figure(least) if figure(least) == figure(most) else f"{figure(least)} to {figure(most)}"
