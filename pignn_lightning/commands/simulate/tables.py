"""The tables that `pignn simulate` writes."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pignn_lightning.commands.invocation import Invocation
from pignn_lightning.commands.result_tables import ResultTables, chosen_tables
from pignn_lightning.formats.tables.writer import Texts
from pignn_lightning.reports.clock import Clock
from pignn_lightning.simulation.run import Run, event_columns


@dataclass
class RunWriter:
    """This writes the tables, and counts the scenarios that are not converged."""

    job: Invocation
    results: ResultTables
    links: set[str] | None
    clock: Clock
    failed: int = 0
    first_failure: str = ""

    def _keys(self, labels: list[str], samples: np.ndarray) -> list[Any]:
        """Return the column of scenarios' labels in a list, which is empty if there is only one scenario."""
        if len(self.results.label_headers) == 1:
            return []
        return [Texts([labels[sample] for sample in samples])]

    def add_reports(self, labels: list[str], run: Run) -> None:
        network = self.job.network
        results = self.results
        times = np.broadcast_to(run.times.numpy(), run.converged.shape)
        samples = np.arange(len(labels)).repeat(times.shape[1])
        keys = [*self._keys(labels, samples), times.flatten()]
        names = chosen_tables(self.job)
        if network.tanks:
            names.append("tank_levels")
        results.add_values(names, keys, run, self.links)
        pressures = run.lowest_pressure.numpy().ravel()
        converged = run.converged.numpy().ravel()
        nodes = run._kept["lowest_at"].flatten().tolist()
        places = [network.node_names[node] if network.junction_count else "" for node in nodes]
        headers = [*results.label_headers, "converged", "lowest_pressure", "lowest_at"]
        results.add("status", headers, *keys, converged, pressures / self.job.units.pressure, places)

    def add_totals(self, labels: list[str], run: Run) -> None:
        network = self.job.network
        results = self.results
        keys = self.results.label_headers[:-1]
        events, failures = event_columns(network, run._events)
        units = {network.link_names[valve.link]: self.job.units.setting(valve.kind) for valve in network.valves}
        events["setting"] = events["setting"] / [units.get(link, 1.0) for link in events["link"]]
        if len(failures["sample"]) and not self.failed:
            sample, time, cause = (column[0] for column in failures.values())
            scenario = f"in scenario {labels[sample]} " if keys else ""
            self.first_failure = f"The first is {scenario}{self.clock.moment(time)}, when {cause}."
        self.failed += len(set(failures["sample"]))
        tables = {"events": events}
        if len(failures["sample"]):
            tables["failures"] = failures
        for name, columns in tables.items():
            samples = self._keys(labels, columns.pop("sample"))
            results.add(name, [*keys, *columns], *samples, *columns.values())
        if network.pumps:
            each = np.arange(len(labels))
            energy = run.energy.numpy()
            cost = run.cost.numpy()
            by_pump = network.pump_names * len(labels), energy.ravel(), run.pump_costs.numpy().ravel()
            results.add(
                "energy",
                [*keys, "pump", "energy_kwh", "cost"],
                *self._keys(labels, each.repeat(len(network.pumps))),
                *by_pump,
            )
            whole = energy.sum(axis=1), run.peak_power.numpy(), cost
            results.add("costs", [*keys, "energy_kwh", "peak_kw", "cost"], *self._keys(labels, each), *whole)
