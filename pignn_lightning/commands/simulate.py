"""`pignn simulate`: scenarios through time, streamed to tables."""

import math
import sys
import tempfile
from argparse import Namespace
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pignn_lightning.commands import output
from pignn_lightning.commands.bands import Bands
from pignn_lightning.commands.options import Job, progress_bar
from pignn_lightning.commands.results import TABLES, Results, chosen_tables
from pignn_lightning.commands.scenario_tables import ScenarioTables
from pignn_lightning.errors import listing, printable
from pignn_lightning.hydraulics.state import NEGATIVE
from pignn_lightning.simulation.run import Run, event_columns
from pignn_lightning.simulation.settings import Selection, Stepping
from pignn_lightning.simulation.streaming import Piece, Stream, by_scenario
from pignn_lightning.tables.writer import Texts

PLOT = "simulation.png"

_OTHER_TABLES = ("tank_levels", "status", "events", "failures", "energy", "costs")


def run(options: Namespace) -> int:
    job = Job.of(options)
    network = job.network
    stepping = Stepping.of(network, options.duration, options.tolerance, every_step=options.every_step)
    nodes, links = job.ids(options.nodes, network.node_names), job.ids(options.links, network.link_names)
    quantities = [TABLES[name][0] for name in chosen_tables(job)] + ["flows"] * options.plot
    selection = Selection.of(
        network, nodes, links if links is None else links + network.pump_names * options.plot, quantities
    )
    notes = list(network.notes) + ["The duration is zero, so only time zero is solved. See --duration."] * (
        not stepping.duration
    )
    bands = Bands(job, stepping.times) if options.plot else None
    with job.drafting([*chosen_tables(job), *_OTHER_TABLES], [PLOT] * options.plot) as (draft, reader):
        tables = ScenarioTables(job, reader, stepping.duration)
        with (
            Results(job, draft, ["sample"] * (tables.count > 1) + ["time_s"]) as results,
            progress_bar(tables.count * len(stepping.times), "report") as progress,
            tempfile.TemporaryFile(dir=draft) as spool,
        ):
            writer = _Writer(job, results, None if links is None else set(links))
            for labels, scenarios in tables.blocks(Stream.width()):
                stream = Stream(network, scenarios, stepping, selection)
                for piece in by_scenario(
                    _counted(stream.pieces(), stepping, progress.update), len(stepping.times), spool
                ):
                    part = stream.run_of(piece)
                    writer.add_reports(labels[piece.scenarios], part)
                    if bands:
                        bands.add(part)
                    progress.update(_reports_in(piece, stepping) / 2)
                totals = stream.totals()
                writer.add_totals(labels, totals)
                notes += [note for note in totals.notes if note not in notes]
        if bands:
            bands.draw(tables.count, draft / PLOT)
        notes += tables.notes
        counts = {"samples": tables.count, "times": len(stepping.times), "unconverged": writer.failed}
        facts = {"method": "exact", "duration_s": stepping.duration, "every_step": options.every_step}
        job.record(draft, notes, **facts, warnings=writer.warnings(), **counts)
    heading = (
        f"Scenarios: {tables.count:,}, of {stepping.duration / 3600:g} hours and {len(stepping.times):,} report times"
    )
    output.tell(notes, [heading, *writer.lines()], writer.warnings(), options.output)
    if writer.failed:
        count = f"{writer.failed:,} of {tables.count:,} scenarios have steps that are not converged"
        print(
            f"error: {count}; {job.table_name('failures')} lists them. {printable(writer.first_failure, 400)}",
            file=sys.stderr,
        )
    return output.UNCONVERGED * bool(writer.failed)


def _reports_in(piece: Piece, stepping: Stepping) -> int:
    return int(np.isin(piece.reports.times, stepping.times).sum())


def _counted(pieces: Iterator[Piece], stepping: Stepping, update: Callable[[float], Any]) -> Iterator[Piece]:
    """Solving counts as half the work, and writing as the other."""
    for piece in pieces:
        update(_reports_in(piece, stepping) / 2)
        yield piece


@dataclass
class _Writer:
    """Writes the tables, and keeps what the summary needs."""

    job: Job
    results: Results
    links: set[str] | None
    lowest: tuple[float, str] = (math.inf, "")
    failed: int = 0
    first_failure: str = ""
    switches: int = 0
    totals: list[np.ndarray] = field(default_factory=list)  # the least and the most energy and cost of each block
    past_curve: set[str] = field(default_factory=set)

    def _keys(self, labels: list[str], samples: np.ndarray) -> list[Any]:
        return [Texts([labels[sample] for sample in samples])] * (len(self.results.label_headers) - 1)

    def add_reports(self, labels: list[str], run: Run) -> None:
        network, results = self.job.network, self.results
        times = np.broadcast_to(run.times.numpy(), run.converged.shape)
        samples = np.arange(len(labels)).repeat(times.shape[1])
        keys = [*self._keys(labels, samples), times.flatten()]
        results.add_values(chosen_tables(self.job) + ["tank_levels"] * bool(network.tanks), keys, run, self.links)
        pressures, converged = run.lowest_pressure.numpy().ravel(), run.converged.numpy().ravel()
        nodes = run._kept["lowest_at"].flatten().tolist()
        places = [network.node_names[node] if network.junction_count else "" for node in nodes]
        headers = [*results.label_headers, "converged", "lowest_pressure", "lowest_at"]
        results.add("status", headers, *keys, converged, pressures / self.job.units.pressure, places)
        row = int(np.where(converged, pressures, np.inf).argmin())
        if converged[row] and np.isfinite(pressures[row]):
            where = f"junction {places[row]}, sample {labels[samples[row]]}, {keys[-1][row]} s"
            self.lowest = min(self.lowest, (pressures[row], where))

    def add_totals(self, labels: list[str], run: Run) -> None:
        network, results, keys = self.job.network, self.results, self.results.label_headers[:-1]
        events, failures = event_columns(network, run._events)
        units = {network.link_names[valve.link]: self.job.units.setting(valve.kind) for valve in network.valves}
        events["setting"] = events["setting"] / [units.get(link, 1.0) for link in events["link"]]
        if len(failures["sample"]) and not self.failed:
            sample, time, cause = (column[0] for column in failures.values())
            self.first_failure = f"The first is sample {labels[sample]} at {time} s: {cause}."
        self.failed, self.switches = self.failed + len(set(failures["sample"])), self.switches + len(events["sample"])
        for name, columns in (("events", events), ("failures", failures))[: 1 + bool(len(failures["sample"]))]:
            samples = self._keys(labels, columns.pop("sample"))
            results.add(name, [*keys, *columns], *samples, *columns.values())
        if network.pumps:
            each, energy, cost = np.arange(len(labels)), run.energy.numpy(), run.cost.numpy()
            by_pump = network.pump_names * len(labels), energy.ravel(), run.pump_costs.numpy().ravel()
            results.add(
                "energy",
                [*keys, "pump", "energy_kwh", "cost"],
                *self._keys(labels, each.repeat(len(network.pumps))),
                *by_pump,
            )
            whole = energy.sum(axis=1), run.peak_power.numpy(), cost
            results.add("costs", [*keys, "energy_kwh", "peak_kw", "cost"], *self._keys(labels, each), *whole)
            self.totals += [np.min(whole, axis=1), np.max(whole, axis=1)]
            self.past_curve |= set(np.array(network.pump_names)[run.past_curve.any(dim=0).numpy()].tolist())

    def lines(self) -> list[str]:
        units, lines = self.job.units, [f"Links switched: {self.switches:,} times"]
        if self.lowest[1]:
            lines.append(
                f"Lowest pressure: {self.lowest[0] / units.pressure:.5g} {units.pressure_name} at {self.lowest[1]}"
            )
        if self.totals:
            least, most = np.min(self.totals, axis=0), np.max(self.totals, axis=0)
            energy, _, cost = (f"{a:,.6g}" + f" to {b:,.6g}" * bool(a != b) for a, b in zip(least, most, strict=True))
            lines.append(f"Pump energy: {energy} kWh, at a cost of {cost}")
        return lines

    def warnings(self) -> list[str]:
        found = [f"A pressure is negative, most of all at {self.lowest[1]}."] * bool(
            self.lowest[0] < NEGATIVE and not self.job.network.pressure_driven
        )
        return found + [f"Pump {listing(sorted(self.past_curve))} runs past the end of its curve."] * bool(
            self.past_curve
        )
