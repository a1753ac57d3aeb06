"""What happens in a block of the scenarios of `pignn simulate`, gathered a stretch of time at a time."""

import math
from typing import Any

import numpy as np

from pignn_lightning.reports.context import JobContext
from pignn_lightning.reports.outcomes import Incident, Outcome, Outcomes, by_time
from pignn_lightning.reports.settings import OUTCOMES
from pignn_lightning.reports.traces import Traces
from pignn_lightning.simulation.kernels.recording import FAILURE
from pignn_lightning.simulation.run import Run
from pignn_lightning.simulation.streaming import Volumes


class ScenarioBlock:
    """These scenarios run side by side. The traces' columns are the lowest pressure, the tanks and the pumps."""

    def __init__(
        self, job: JobContext, outcomes: Outcomes, times: np.ndarray, labels: list[str], levels: np.ndarray
    ) -> None:
        """`levels` are the tanks' levels at the start."""
        network = job.network
        count = len(labels)
        self.job = job
        self.outcomes = outcomes
        self.labels = np.array(labels, dtype=object)
        self.traces = Traces(times, count, 1 + len(network.tanks) + len(network.pumps))
        self.lowest = [(math.inf, 0, math.nan)] * count  # a pressure, its junction and its time
        # These hold the first time in each scenario that a customer is under the limit, and that one has no water.
        self.shortages = dict[int, Incident]()
        self.outages = dict[int, Incident]()
        self.unsupplied = np.zeros((count, network.junction_count), dtype=bool)  # at a report time
        self.bottoms = np.array([tank.minimum + OUTCOMES.empty_tank_margin for tank in network.tanks])
        # These hold when each tank first has water, and when it is first empty after that.
        self.filled = np.where(levels > self.bottoms, 0.0, np.full((count, len(network.tanks)), np.inf))
        self.emptied = np.full_like(self.filled, np.inf)

    def add(self, scenarios: slice, run: Run) -> None:
        """Add the next stretch of time of some scenarios."""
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
        """Return each scenario's outcome, once the block has run to its end."""
        self._time_empty_tanks(totals, switches)
        deprived = (
            volumes.delivered < (1 - OUTCOMES.shortfall_tolerance) * volumes.requested
        )  # at any step, reported or not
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
        """Find the first failed step of each scenario that has one. Its event names only one cut-off junction."""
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
        """Word the shortage of customers whose pressures at the report times show nothing amiss."""
        when = "between report times" if self.traces.times[0] == 0 else "outside the report times"
        if self.job.network.own_pressure_demand:  # Such a customer may need more than `Outcomes.limit`.
            when = "at some point"
        predicates = f"gets less water than it asks for {when}", f"get less water than they ask for {when}"
        return self.outcomes.befalling(junctions, *predicates)

    def _time_empty_tanks(self, totals: Run, switches: dict[str, Any]) -> None:
        """A link that an empty tank closes gives the very second, also between two report times."""
        network = self.job.network
        links = totals._events["link"][_in_order(totals, failed=False)]
        numbers = {tank.node: number for number, tank in enumerate(network.tanks)}
        for row, cause in enumerate(switches["cause"]):
            if cause != "tank empty":
                continue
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
    """Return the rows of a run's events that `event_columns` gives as its failures, or as its switches."""
    order = np.argsort(totals._events["lane"], kind="stable")
    return order[(totals._events["status"][order] == FAILURE) == failed]
