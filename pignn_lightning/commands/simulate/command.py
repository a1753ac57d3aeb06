"""`pignn simulate`: scenarios through time, streamed to tables."""

import sys
import tempfile
from argparse import Namespace
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from pignn_lightning.commands import output
from pignn_lightning.commands.options import Invocation, progress_bar
from pignn_lightning.commands.page import REPORT, finish, publish
from pignn_lightning.commands.results import TABLES, ResultTables, chosen_tables
from pignn_lightning.commands.simulate.history import ScenarioHistory
from pignn_lightning.commands.simulate.scenario_tables import ScenarioTables
from pignn_lightning.errors import printable
from pignn_lightning.formats.tables.writer import Texts
from pignn_lightning.simulation.run import Run, event_columns
from pignn_lightning.simulation.settings import Selection, Stepping
from pignn_lightning.simulation.streaming import Piece, Stream, by_scenario
from pignn_lightning.wording import agreeing, moment

PLOT = "simulation.png"

_OTHER_TABLES = ("tank_levels", "status", "events", "failures", "energy", "costs")


def run(options: Namespace) -> int:
    job = Invocation.of(options)
    network = job.network
    stepping = Stepping.of(network, options.duration, options.tolerance, every_step=options.every_step, volumes_from=0)
    links = job.ids(options.links, network.link_names)
    selection = _selection(job, links)
    notes = list(network.notes)
    if not stepping.duration:
        notes.append("The duration is zero. Give --duration for a longer run.")
    if selection.junctions < network.junction_count or selection.quantities.isdisjoint(("heads", "pressures")):
        notes.append("The report's map colours only the junctions whose heads or pressures were kept.")
    others = [REPORT, PLOT] if options.plot else [REPORT]
    with job.drafting([*chosen_tables(job), *_OTHER_TABLES], others) as (draft, reader):
        tables = ScenarioTables(job, reader, stepping.duration)
        history = ScenarioHistory(job, stepping, tables.count)
        with (
            ResultTables(job, draft, ["sample", "time_s"] if tables.count > 1 else ["time_s"]) as results,
            progress_bar(tables.count * len(stepping.times), "report") as progress,
            tempfile.TemporaryFile(dir=draft) as spool,
        ):
            writer = _Writer(job, results, None if links is None else set(links))
            for labels, scenarios in tables.blocks(Stream.width()):
                stream = Stream(network, scenarios, stepping, selection)
                block = history.new_block(labels, scenarios.tank_levels.numpy())
                for piece in by_scenario(
                    _counted(stream.pieces(), stepping, progress.update), len(stepping.times), spool
                ):
                    part = stream.run_of(piece)
                    writer.add_reports(labels[piece.scenarios], part)
                    block.add(piece.scenarios, part)
                    progress.update(_reports_in(piece, stepping) / 2)
                totals = stream.totals()
                writer.add_totals(labels, totals)
                history.add(block, totals, stream.volumes())
                notes += [note for note in totals.notes if note not in notes]
        if options.plot:
            from pignn_lightning.reports.picture import draw_charts  # slow to import, and few jobs plot

            draw_charts(network.name, history.charts(), draft / PLOT)
        report = history.report(notes + tables.notes)
        counts = {"samples": tables.count, "times": len(stepping.times), "unconverged": writer.failed}
        publish(
            job, draft, report, method="exact", duration_s=stepping.duration, every_step=options.every_step, **counts
        )
    finish(job, report)
    if not writer.failed:
        return 0
    share = f"{writer.failed:,} of {tables.count:,} scenarios {agreeing(writer.failed, 'has', 'have')}"
    count = f"{share if tables.count > 1 else 'The run has'} steps that are not converged"
    print(
        f"error: {count}; {job.table_name('failures')} lists them. {printable(writer.first_failure, 400)}",
        file=sys.stderr,
    )
    return output.UNCONVERGED


def _selection(job: Invocation, links: list[str] | None) -> Selection:
    """What the tables need, and for the report the pumps' flows and, with the demands, who is cut off."""
    network = job.network
    quantities = [TABLES[name][0] for name in chosen_tables(job)]
    nodes = job.ids(job.options.nodes, network.node_names)
    if links is None and not {"flows", "velocities", "head_losses", "statuses"}.intersection(quantities):
        links = []
    if network.pumps:
        links = None if links is None else links + network.pump_names
        quantities = [*quantities, "flows"]
    return Selection.of(network, nodes, links, [*quantities, "demands"])


def _reports_in(piece: Piece, stepping: Stepping) -> int:
    return int(np.isin(piece.reports.times, stepping.times).sum())


def _counted(pieces: Iterator[Piece], stepping: Stepping, update: Callable[[float], Any]) -> Iterator[Piece]:
    """Solving counts as half the work, and writing as the other."""
    for piece in pieces:
        update(_reports_in(piece, stepping) / 2)
        yield piece


@dataclass
class _Writer:
    """Writes the tables, and counts the scenarios that are not converged."""

    job: Invocation
    results: ResultTables
    links: set[str] | None
    failed: int = 0
    first_failure: str = ""

    def _keys(self, labels: list[str], samples: np.ndarray) -> list[Any]:
        return [Texts([labels[sample] for sample in samples])] * (len(self.results.label_headers) - 1)

    def add_reports(self, labels: list[str], run: Run) -> None:
        network = self.job.network
        results = self.results
        times = np.broadcast_to(run.times.numpy(), run.converged.shape)
        samples = np.arange(len(labels)).repeat(times.shape[1])
        keys = [*self._keys(labels, samples), times.flatten()]
        results.add_values(chosen_tables(self.job) + ["tank_levels"] * bool(network.tanks), keys, run, self.links)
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
            self.first_failure = f"The first is {scenario}{moment(time, network.times.clock_start)}, when {cause}."
        self.failed += len(set(failures["sample"]))
        for name, columns in (("events", events), ("failures", failures))[: 1 + bool(len(failures["sample"]))]:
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
