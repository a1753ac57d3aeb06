"""How the samples of `predict` or the scenarios of `simulate` turned out, in memory that does not grow with them."""

import math
from collections.abc import Iterable, Sequence
from datetime import datetime
from typing import Any, NamedTuple

import numpy as np

from pignn_lightning.hydraulics.state import NEGATIVE
from pignn_lightning.network.network import Network
from pignn_lightning.reports import colours
from pignn_lightning.reports.clock import Clock
from pignn_lightning.reports.content import Chart, Colouring, Mark, Report, Table, TimeColumn, Verdict
from pignn_lightning.reports.context import JobContext
from pignn_lightning.reports.settings import OUTCOMES
from pignn_lightning.wording import agreeing, counted, figure, joined, named, sentence

MOST_ROWS = 1000  # of a table of samples, scenarios or switches

_MOST_NAMED = 5  # junctions in a sentence


class Incident(NamedTuple):
    """An incident is something that went wrong in a sample or a scenario."""

    what: str  # a clause, such as "tank T runs empty"
    node: int | None
    time: float = math.nan
    others: Sequence[int] = ()  # further nodes that the clause names
    staggered: bool = False  # whether the others may follow `node` at later times


class Outcome(NamedTuple):
    """This is how a sample or scenario turned out. `lowest` is its lowest pressure in m, or else infinity."""

    label: str
    converged: bool
    lowest: float
    junction: int
    time: float
    failures: Sequence[Incident] = ()  # the first of each kind, from the mildest kind to the gravest
    empty_tanks: Sequence[Incident] = ()
    figures: Sequence[float] = ()  # further columns of its row

    @property
    def rank(self) -> tuple[bool, bool, bool, float]:
        """The worst sorts first."""
        return self.converged, not self.failures, bool(self.failures) or not self.empty_tanks, self.lowest


def by_time(incidents: Iterable[Incident]) -> list[Incident]:
    """Sort the incidents. Those whose time is not known come last."""
    return sorted(incidents, key=lambda incident: math.inf if math.isnan(incident.time) else incident.time)


def customers_of(network: Network) -> np.ndarray:
    """Mark the junctions that have a demand in the file."""
    marks = np.zeros(network.junction_count, dtype=bool)
    marks[[demand.junction for demand in network.categories if demand.base > 0]] = True
    return marks


def past_their_curves(pumps: Sequence[str]) -> str:
    does = agreeing(len(pumps), "runs past the end of its curve", "run past the ends of their curves")
    return f"{named('pump', pumps)} {does}"


class Outcomes:
    """This keeps the worst outcomes, and each junction's extremes. `noun` is "sample" or "scenario"."""

    def __init__(self, job: JobContext, noun: str, labelled: bool, start: datetime | None = None) -> None:
        """Unless they are `labelled`, outcomes are known by their times alone. `start` is the date of time zero."""
        self.clock = Clock(job.network.times.clock_start, start)
        self.network = job.network
        self.units = job.units
        self.noun = noun
        self.labelled = labelled
        self.count = 0
        self.failing = 0
        self.worst = list[Outcome]()
        self.lowest: Outcome | None = None
        #: A customer fails under this pressure, in m.
        self.limit = job.network.pressure_demand.required if job.network.pressure_driven else 0.0
        junctions = job.network.junction_count
        self.customers = customers_of(job.network)
        #: These junctions lose every source at a step that is not converged, so their pressure has no solution.
        self.cut_off = np.zeros(junctions, dtype=bool)
        self.least = np.full(junctions, np.inf)
        self.most = np.full(junctions, -np.inf)
        self.least_in = np.full(junctions, "", dtype=object)
        self.least_at = np.full(junctions, np.nan)

    def add(self, outcomes: Iterable[Outcome], count: int, failing: int) -> None:
        """Count `count` more. `outcomes` must have their worst `MOST_ROWS`, and the one with the lowest pressure."""
        outcomes = list(outcomes)
        self.count += count
        self.failing += failing
        self.worst = sorted([*self.worst, *outcomes], key=lambda outcome: outcome.rank)[:MOST_ROWS]
        answers = [each for each in [self.lowest, *outcomes] if each and each.lowest < math.inf]
        self.lowest = min(answers, key=lambda outcome: outcome.lowest, default=None)

    def add_pressures(
        self, junctions: np.ndarray, pressures: np.ndarray, labels: np.ndarray, times: np.ndarray
    ) -> None:
        """`pressures` is [rows, junctions], of answers only, and each row has a label and a time."""
        if not pressures.size:
            return
        self.most[junctions] = np.fmax(self.most[junctions], pressures.max(axis=0))
        columns = np.flatnonzero(pressures.min(axis=0) < self.least[junctions])
        rows = pressures[:, columns].argmin(axis=0)
        lower = junctions[columns]
        self.least[lower] = pressures[rows, columns]
        self.least_in[lower] = labels[rows]
        self.least_at[lower] = times[rows]

    def is_short(self, pressures: np.ndarray) -> np.ndarray:
        return pressures < self.limit + NEGATIVE

    def shortage(self, pressure: float, junction: int, time: float) -> Incident:
        """Say what it means that this customer is under the limit."""
        what = "gets less water than it asks for" if self.network.pressure_driven else "has a negative pressure"
        what = "has no water" if self.has_no_water(pressure) else what
        return Incident(f"junction {self.network.node_names[junction]} {what}", junction, time)

    def has_no_water(self, pressures: np.ndarray | float) -> np.ndarray:
        least = (
            self.network.pressure_demand.minimum + OUTCOMES.no_water_margin
            if self.network.pressure_driven
            else -math.inf
        )
        return np.less(pressures, least)

    def befalling(self, junctions: Sequence[int], singular: str, plural: str, time: float = math.nan) -> Incident:
        """Word an incident at these junctions, with the predicate for one of them and for several."""
        names = named("junction", (self.network.node_names[junction] for junction in junctions))
        what = f"{names} {agreeing(len(junctions), singular, plural)}"
        return Incident(what, junctions[0], time, junctions[1:_MOST_NAMED])

    def when(self, time: float) -> str:
        """Word a time, with a space before it. A time that is not known gives no text."""
        return "" if math.isnan(time) else f" {self.clock.moment(time)}"

    def _when_after(self, time: float, earlier: float) -> str:
        """Word a time as `when` does, in a text that has just given the time `earlier`."""
        return " at the same time" if time == earlier else self.when(time)

    def place(self, outcome: Outcome, earlier: float = math.nan) -> str:
        """Say where and when the pressure is lowest."""
        sample = f" in {self.noun} {outcome.label}" if self.labelled else ""
        return f"junction {self.network.node_names[outcome.junction]}{sample}{self._when_after(outcome.time, earlier)}"

    def report(
        self,
        title: str,
        *,
        facts: Sequence[str],
        details: Sequence[str],
        warnings: Sequence[str],
        notes: Sequence[str],
        charts: Sequence[Chart] = (),
        tables: Sequence[Table] = (),
        figures: Sequence[str] = (),
        partial: bool = False,
    ) -> Report:
        """Build the page. `tables` follow those of outcomes and junctions, and `figures` title `Outcome.figures`.

        The pressures are `partial` if there is reason to think that they were lower between the report times.
        """
        worst = self.worst[0]
        customers = self.customers if self.customers.any() else ~self.customers
        incidents = by_time([*worst.empty_tanks[:1], *worst.failures])
        told = [node for each in incidents for node in (each.node, *each.others) if node is not None]
        last_time = incidents[-1].time if incidents and self.lowest is worst else math.nan
        findings = [*self._story(worst, incidents), *self._lowest_pressure(last_time, partial)]
        findings += [*self._cut_off_junctions(told), *self._short_customers(customers)]
        verdict = self._without_failure()
        if self.failing:
            verdict = Verdict("failed", findings.pop(0), self._next_steps())
        lowest = [self.lowest.junction] if self.lowest else []
        others = [node for node in dict.fromkeys(told) if node not in lowest]
        marks = [Mark("the lowest pressure", lowest), Mark("named in the summary", others)]
        own = [self._by_outcome(figures)] if self.count > 1 else []
        return Report(
            title=title,
            verdict=verdict,
            facts=[*findings, *facts],
            details=details,
            colouring=self._colouring(customers, partial),
            marks=marks,
            tables=[*own, self._by_junction(customers), *tables],
            charts=charts,
            warnings=warnings,
            notes=notes,
            start=self.clock.start,
        )

    def _without_failure(self) -> Verdict:
        if self.lowest is None:
            return Verdict("no verdict", "The network has no junctions, so there is no pressure to report.")
        scope = f" in any of the {self.count:,} {self.noun}s" if self.count > 1 else ""
        if self.network.pressure_driven:
            required = f"{figure(self.limit / self.units.pressure)} {self.units.pressure_name}"
            return Verdict("passed", f"No customer is below the required pressure of {required}{scope}.")
        step = "Give --required-pressure to test a higher pressure, below which customers then get less water."
        return Verdict("passed", f"No customer has a negative pressure{scope}.", [step])

    def _next_steps(self) -> list[str]:
        steps = []
        if self.cut_off.any():
            steps.append("Check the closed links and empty tanks between the sources and the junctions that are black.")
        elif not self.worst[0].converged:
            steps.append("Check the pumps, valves and controls for settings that contradict each other.")
        if self.is_short(self.least[self.customers]).any():
            steps.append("Check the pipes, pumps and tanks that feed the junctions that are red or orange.")
        if self.worst[0].empty_tanks:
            steps.append("Check the pumps and controls that should refill the tanks that run empty.")
        if not self.network.pressure_driven:
            steps.append("Give --required-pressure to see how much water the customers would really get.")
        return steps or ["Find the customers who go short in the table of deliveries."]

    def _story(self, worst: Outcome, incidents: list[Incident]) -> list[str]:
        if not incidents:
            return []
        clauses = []
        earlier = math.nan
        for each in incidents:
            clauses.append(
                f"{each.what}{', beginning' if each.staggered else ''}{self._when_after(each.time, earlier)}"
            )
            earlier = each.time
        clause = f"{', '.join(clauses[:-1])}, and {clauses[-1]}" if len(clauses) > 1 else clauses[0]
        story = f"In {self.noun} {worst.label}, {clause}." if self.labelled else sentence(clause)
        if self.count == 1:
            return [story]
        share = f"{self.failing:,} of {self.count:,} {self.noun}s {agreeing(self.failing, 'fails', 'fail')}"
        return [f"{share}. {story}" if self.failing else story]

    def _lowest_pressure(self, last_time: float, partial: bool) -> list[str]:
        if self.lowest is None:
            return []
        pressure = f"{figure(self.lowest.lowest / self.units.pressure)} {self.units.pressure_name}"
        if self.has_no_water(self.lowest.lowest):
            pressure = "too low to give any water"
        scope = "at the report times" if partial else "at the times"
        if not self.worst[0].converged:
            scope = "in the samples" if math.isnan(self.lowest.time) else scope
            scope += " that converged, "
        else:
            scope = f"{scope}, " if partial else ""
        place = self.place(self.lowest, last_time)
        return [sentence(f"{scope}the lowest pressure at a customer is {pressure}, at {place}")]

    def _cut_off_junctions(self, told: list[int]) -> list[str]:
        """Name the junctions that are cut off, unless the summary has named them all."""
        cut_off = np.flatnonzero(self.cut_off).tolist()
        if set(cut_off) <= set(told):
            return []
        count = len(cut_off)
        names = joined(self.network.node_names[junction] for junction in cut_off)
        return [f"{counted(count, 'junction')} {agreeing(count, 'is', 'are')} cut off at some point: {names}."]

    def _short_customers(self, customers: np.ndarray) -> list[str]:
        short = np.flatnonzero(customers & self.is_short(self.least))
        if len(short) < 2:
            return []
        names = joined(self.network.node_names[i] for i in short[np.argsort(self.least[short])])
        what = "get less water than they ask for" if self.network.pressure_driven else "have a negative pressure"
        return [f"The customers at {counted(len(short), 'junction')} {what} at some point: {names}."]

    def _colouring(self, customers: np.ndarray, partial: bool) -> Colouring:
        at = np.flatnonzero((customers & np.isfinite(self.least)) | self.cut_off)
        pressures = np.where(self.is_short(self.least[at]), self.least[at], self.least[at].clip(min=self.limit))
        pressures[self.cut_off[at]] = np.nan
        values = pressures / self.units.pressure
        limit = self.limit / self.units.pressure
        classes = colours.more_is_better(values, limit if (values < limit).any() else None)
        title = f"lowest pressure at each customer{', at the report times' if partial else ''}"
        return Colouring(f"{title} ({self.units.pressure_name})", at.tolist(), values, classes)

    def _by_junction(self, customers: np.ndarray) -> Table:
        order = np.lexsort((self.least, ~customers))
        unit = self.units.pressure_name
        order = order[np.isfinite(self.least[order])]
        columns: dict[str, Any] = {
            "junction": [self.network.node_names[junction] for junction in order],
            "has demand": customers[order],
            f"pressure at its lowest ({unit})": self.least[order] / self.units.pressure,
        }
        if self.labelled:
            columns[f"in {self.noun}"] = self.least_in[order]
        if not np.isnan(self.least_at).all():
            columns["when"] = TimeColumn(self.least_at[order])
        if (self.most > self.least).any():
            columns[f"at its highest ({unit})"] = self.most[order] / self.units.pressure
        return Table("Junctions, from the customer with the lowest pressure", columns, order[:, None].tolist())

    def _by_outcome(self, figures: Sequence[str]) -> Table:
        rows = self.worst
        names = self.network.node_names
        answered = [each.lowest < math.inf for each in rows]
        times = TimeColumn([each.time for each in rows])
        lowest = np.where(answered, [each.lowest for each in rows], np.nan) / self.units.pressure
        columns: dict[str, Any] = {self.noun: [each.label for each in rows]} if self.labelled else {"time": times}
        if self.failing:
            failures = [each.failures or [Incident("", None)] for each in rows]
            columns["failure"] = [each[-1].what for each in failures]
            since = [each[-1].time for each in failures]
            first = [by_time(each)[0].time for each in failures]
            if self.labelled and not np.isnan(since).all():
                columns["fails from"] = TimeColumn(since)
            if not np.array_equal(first, since, equal_nan=True):
                columns["milder failure from"] = TimeColumn(np.where(np.less(first, since), first, np.nan))
        if any(each.empty_tanks for each in rows):
            columns["empty tanks"] = [[names[tank.node or 0] for tank in each.empty_tanks] for each in rows]
        columns[f"lowest pressure ({self.units.pressure_name})"] = lowest
        columns["at junction"] = [names[each.junction] if ok else "" for each, ok in zip(rows, answered, strict=True)]
        if self.labelled and not np.isnan(times.seconds).all():
            columns["when"] = times
        columns |= {title: [each.figures[i] for each in rows] for i, title in enumerate(figures)}
        some = f"The worst {len(rows):,} of {self.count:,} {self.noun}s"
        title = some if len(rows) < self.count else f"{self.noun}s, from the worst"
        return Table(title, columns, [_nodes_of(each) for each in rows])


def _nodes_of(outcome: Outcome) -> list[int]:
    nodes = [outcome.junction] if outcome.lowest < math.inf else []
    return nodes + [each.node for each in (*outcome.failures, *outcome.empty_tanks) if each.node is not None]
