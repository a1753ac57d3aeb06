"""What happened in the scenarios of `pignn simulate`, gathered a block at a time for its report."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from pignn_lightning.commands.options import Invocation
from pignn_lightning.commands.outcomes import MOST_ROWS, Incident, Outcome, Outcomes, by_time, past_their_curves
from pignn_lightning.reports.content import MOST_LINES, Chart, Elements, Report, Table, TimeColumn, View
from pignn_lightning.reports.traces import Traces
from pignn_lightning.simulation.kernels.recording import FAILURE
from pignn_lightning.simulation.run import Run, event_columns
from pignn_lightning.simulation.stepper import Stepping
from pignn_lightning.simulation.streaming import Volumes
from pignn_lightning.wording import agreeing, counted, figure, named, sentence, span

_EMPTY = 1e-4  # m above a tank's minimum level
_ROUNDING = 1e-9  # of the volume that a customer asks for
_BAND, _WORST = 0, 1  # the scenarios of `ScenarioHistory.traces` where there are too many for a line each


class ScenarioBlock:
    """Scenarios that run side by side. The columns of its traces are the lowest pressure, the tanks and the pumps."""

    def __init__(
        self, job: Invocation, outcomes: Outcomes, times: np.ndarray, labels: list[str], levels: np.ndarray
    ) -> None:
        """`levels` are the tanks' at the start."""
        network = job.network
        count = len(labels)
        self.job = job
        self.outcomes = outcomes
        self.labels = np.array(labels, dtype=object)
        self.traces = Traces(times, count, 1 + len(network.tanks) + len(network.pumps))
        self.lowest = [(math.inf, 0, math.nan)] * count  # a pressure, its junction and its time
        # The first time in each scenario that a customer is under the limit, and that one has no water at all
        self.shortages = dict[int, Incident]()
        self.outages = dict[int, Incident]()
        self.unsupplied = np.zeros((count, network.junction_count), dtype=bool)  # at a report time
        self.bottoms = np.array([tank.minimum + _EMPTY for tank in network.tanks])
        # When each tank first holds water, and when it is first empty after that
        self.filled = np.where(levels > self.bottoms, 0.0, np.full((count, len(network.tanks)), np.inf))
        self.emptied = np.full_like(self.filled, np.inf)

    def add(self, scenarios: slice, run: Run) -> None:
        """The next stretch of time of some scenarios."""
        seconds = np.atleast_2d(run.times.numpy())[0]
        converged = run.converged.numpy()
        if not len(seconds):
            return
        pressures = np.where(converged, run.lowest_pressure.numpy(), np.inf)
        self._add_lowest(scenarios, seconds, pressures, run._kept["lowest_at"].numpy())
        self._add_junctions(scenarios, seconds, run)
        levels = run.tank_levels.numpy()
        times = seconds[:, None]
        holding = levels > self.bottoms
        self.filled[scenarios] = np.minimum(self.filled[scenarios], np.where(holding, times, np.inf).min(axis=1))
        empty = ~holding & (times > self.filled[scenarios, None])
        self.emptied[scenarios] = np.minimum(self.emptied[scenarios], np.where(empty, times, np.inf).min(axis=1))

        units = self.job.units
        pumps = np.searchsorted(run._selection.links, [p.link for p in self.job.network.pumps])
        flows = run.flows.numpy()[..., pumps] if len(pumps) else levels[..., :0]
        values = np.concatenate(
            [pressures[..., None] / units.pressure, levels / units.length, flows / units.flow], axis=2
        )
        self.traces.add(scenarios, seconds, np.where(converged[..., None] & np.isfinite(values), values, np.nan))

    def _add_lowest(self, scenarios: slice, seconds: np.ndarray, pressures: np.ndarray, places: np.ndarray) -> None:
        def at(row: int, column: int) -> tuple[float, int, float]:
            return float(pressures[row, column]), int(places[row, column]), float(seconds[column])

        short = self.outcomes.is_short(pressures)
        dry = self.outcomes.has_no_water(pressures)
        for row, (lowest, first) in enumerate(zip(pressures.argmin(axis=1), short.argmax(axis=1), strict=True)):
            scenario = scenarios.start + row
            self.lowest[scenario] = min(self.lowest[scenario], at(row, lowest), key=lambda found: found[0])
            if short[row, first] and scenario not in self.shortages:
                self.shortages[scenario] = self.outcomes.shortage(*at(row, first))
            if dry[row].any() and scenario not in self.outages:
                self.outages[scenario] = self.outcomes.shortage(*at(row, int(dry[row].argmax())))

    def _add_junctions(self, scenarios: slice, seconds: np.ndarray, run: Run) -> None:
        selection = run._selection
        converged = run.converged.numpy().ravel()
        junctions = selection.nodes[: selection.junctions].astype(np.int64)
        if not converged.all():
            self.unsupplied[scenarios, junctions] |= run.unsupplied.numpy().any(axis=1)
        if selection.quantities.isdisjoint(("heads", "pressures")):
            return
        values = run.pressures if "pressures" in selection.quantities else run.heads
        pressures = values.flatten(0, 1).numpy()[:, : len(junctions)]
        if "pressures" not in selection.quantities:
            pressures = pressures - self.job.network.elevations[junctions]
        rows = slice(None) if converged.all() else converged
        labels = self.labels[scenarios].repeat(len(seconds))
        times = np.tile(seconds, len(run.converged))
        self.outcomes.add_pressures(junctions, pressures[rows], labels[rows], times[rows])

    def ended(self, totals: Run, volumes: Volumes, switches: dict[str, Any], failures: dict[str, Any]) -> list[Outcome]:
        self._time_empty_tanks(totals, switches)
        deprived = volumes.delivered < (1 - _ROUNDING) * volumes.requested  # at any step, reported or not
        unconverged = self._unconverged(totals, deprived, failures)
        figures = np.stack([totals.energy.numpy().sum(axis=1), totals.cost.numpy()], axis=1).tolist()
        outcomes = []
        for scenario, label in enumerate(self.labels):
            failed = list(dict.fromkeys(each[scenario] for each in (self.shortages, self.outages) if scenario in each))
            if scenario in unconverged:
                failed.append(unconverged[scenario])
            elif not failed and deprived[scenario].any():
                failed.append(self._unseen_shortage(np.flatnonzero(deprived[scenario]).tolist()))
            converged = scenario not in unconverged
            tanks = self._empty_tanks(scenario)
            outcomes.append(Outcome(label, converged, *self.lowest[scenario], failed, tanks, figures[scenario]))
        return outcomes

    def _unconverged(self, totals: Run, deprived: np.ndarray, failures: dict[str, Any]) -> dict[int, Incident]:
        """The first failed step of each scenario that has one. Its event names only one of the junctions cut off."""
        nodes = totals._events["link"][_in_order(totals, failed=True)]
        found = dict[int, Incident]()
        for row in np.unique(failures["sample"], return_index=True)[1]:
            scenario = int(failures["sample"][row])
            cause = failures["cause"][row]
            time = float(failures["time_s"][row])
            # A fixed demand goes without water only while it is cut off.
            cut_off = [] if self.job.network.pressure_driven else deprived[scenario] | self.unsupplied[scenario]
            junctions = np.flatnonzero(cut_off).tolist()
            found[scenario] = Incident(cause, None, time)
            if cause.startswith("junction"):
                junctions = list(dict.fromkeys([int(nodes[row]), *junctions]))
                predicates = "is cut off from its sources", "are cut off from their sources"
                incident = self.outcomes.befalling(junctions, *predicates, time)
                found[scenario] = incident._replace(staggered=len(junctions) > 1)
            self.outcomes.cut_off[junctions] = True
        return found

    def _unseen_shortage(self, junctions: list[int]) -> Incident:
        """Of customers whose pressures at the report times show nothing amiss."""
        when = "between report times" if self.traces.times[0] == 0 else "outside the report times"
        if self.job.network.own_pressure_demand:  # such a customer may need more than `Outcomes.limit`
            when = "at some point"
        predicates = f"gets less water than it asks for {when}", f"get less water than they ask for {when}"
        return self.outcomes.befalling(junctions, *predicates)

    def _time_empty_tanks(self, totals: Run, switches: dict[str, Any]) -> None:
        """A link that an empty tank closes gives the very second, also between two report times."""
        network = self.job.network
        links = totals._events["link"][_in_order(totals, failed=False)]
        numbers = {tank.node: number for number, tank in enumerate(network.tanks)}
        for row in (row for row, cause in enumerate(switches["cause"]) if cause == "tank empty"):
            scenario = switches["sample"][row]
            time = switches["time_s"][row]
            tanks = [numbers[end] for end in (network.starts[links[row]], network.ends[links[row]]) if end in numbers]
            if len(tanks) == 1 and time > self.filled[scenario, tanks[0]]:
                self.emptied[scenario, tanks[0]] = min(self.emptied[scenario, tanks[0]], time)

    def _empty_tanks(self, scenario: int) -> list[Incident]:
        names = self.job.network.node_names
        times = zip(self.job.network.tanks, self.emptied[scenario], strict=True)
        return by_time(
            [Incident(f"tank {names[t.node]} runs empty", t.node, time) for t, time in times if time < np.inf]
        )


def _in_order(totals: Run, failed: bool) -> np.ndarray:
    """The rows of a run's events that `event_columns` gives as its failures, or as its switches."""
    order = np.argsort(totals._events["lane"], kind="stable")
    return order[(totals._events["status"][order] == FAILURE) == failed]


class ScenarioHistory:
    def __init__(self, job: Invocation, stepping: Stepping, count: int) -> None:
        network = job.network
        self.few = count <= MOST_LINES
        self.job = job
        self.stepping = stepping
        self.outcomes = Outcomes(job, "scenario", labelled=count > 1)
        self.traces = Traces(stepping.times, count if self.few else 2, 1 + len(network.tanks) + len(network.pumps))
        self.labels = list[str]()  # of the scenarios, if they are few
        self.switches = 0
        self.worst_switches = dict[str, Any]()
        self.least, self.most = np.full(2, np.inf), np.full(2, -np.inf)  # energy and cost
        self.emptied = np.zeros(len(network.tanks), dtype=np.int64)  # in so many scenarios
        self.past_curve = np.zeros(len(network.pumps), dtype=bool)
        self.worst_volumes = 0.0, 0.0  # that customers ask for and get, in m³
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
        self.least, self.most = np.minimum(self.least, figures.min(axis=0)), np.maximum(self.most, figures.max(axis=0))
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
        facts = [*facts, *self._facts()]
        tables = [self._switches()]
        return self.outcomes.report("Simulation", facts, self._warnings(), notes, charts, tables, figures, partial)

    def _shortfall(self) -> list[str]:
        """Of the worst scenario, summed over every step."""
        (requested, delivered) = self.worst_volumes
        worst = self.outcomes.worst[0]
        units = self.job.units
        if not (worst.converged and worst.failures) or delivered >= (1 - _ROUNDING) * requested:
            return []
        volume = f"{figure((requested - delivered) / units.length**3)} {units.names()['head']}³"
        run = f"scenario {worst.label}" if self.outcomes.labelled else "the run"
        share = figure(100 * (1 - delivered / requested), 3)
        return [f"Over every step of {run}, {volume} is not delivered, which is {share} % of the demand."]

    def _figures(self) -> int:
        """How many of energy and cost are worth telling."""
        return 0 if not self.job.network.pumps else 2 if self.most[1] else 1

    def _tanks(self) -> list[str]:
        """Unless the verdict has told of all that ran empty."""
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

    def _facts(self) -> list[str]:
        count = self.outcomes.count
        times = counted(len(self.stepping.times), "report time")
        subject = "The network was" if count == 1 else f"Each of {count:,} scenarios was"
        facts = [f"{subject} run for {span(self.stepping.duration)}, with {times}."]
        if not self.stepping.duration:
            facts = [f"Only the start{'' if count == 1 else f' of each of {count:,} scenarios'} was solved."]
        if self.switches:
            facts.append(f"Links were switched {counted(self.switches, 'time')}{'' if count == 1 else ' in all'}.")
        energy, cost = (
            " to ".join(dict.fromkeys(map(figure, ends))) for ends in zip(self.least, self.most, strict=True)
        )
        if self._figures():
            facts.append(f"The pumps use {energy} kWh{f', which costs {cost}' if self._figures() == 2 else ''}.")
        return facts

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
