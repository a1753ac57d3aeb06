"""`pignn simulate`: scenarios through time, streamed to tables."""

import tempfile
from argparse import Namespace
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from pignn_lightning.commands.invocation import Invocation, progress_bar
from pignn_lightning.commands.publishing import REPORT, finish, publish
from pignn_lightning.commands.result_tables import TABLES, ResultTables, chosen_tables
from pignn_lightning.commands.simulate.scenario_tables import ScenarioTables
from pignn_lightning.commands.simulate.tables import RunWriter
from pignn_lightning.reports.simulate.report import ScenarioHistory
from pignn_lightning.simulation.settings import Selection, Stepping
from pignn_lightning.simulation.streaming import Piece, Stream, by_scenario
from pignn_lightning.wording import agreeing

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
        history = ScenarioHistory(job, stepping, tables.count, tables.start)
        label_headers = ["sample", "time_s"] if tables.count > 1 else ["time_s"]
        with (
            ResultTables(job, draft, label_headers) as results,
            progress_bar(tables.count * len(stepping.times), "report") as progress,
            tempfile.TemporaryFile(dir=draft) as spool,
        ):
            writer = RunWriter(job, results, None if links is None else set(links), history.outcomes.clock)
            for labels, scenarios in tables.blocks(Stream.width()):
                stream = Stream(network, scenarios, stepping, selection)
                block = history.new_block(labels, scenarios.tank_levels.numpy())
                pieces = _counted(stream.pieces(), stepping, progress.update)
                for piece in by_scenario(pieces, len(stepping.times), spool):
                    part = stream.run_of(piece)
                    writer.add_reports(labels[piece.scenarios], part)
                    block.add(piece.scenarios, part)
                    progress.update(_reports_in(piece, stepping) / 2)
                totals = stream.totals()
                writer.add_totals(labels, totals)
                history.add(block, totals, stream.volumes())
                notes += [note for note in totals.notes if note not in notes]
        if options.plot:
            from pignn_lightning.reports.picture import draw_charts  # It is slow to import, and few jobs plot.

            draw_charts(network.name, history.charts(), draft / PLOT)
        report = history.report(notes + tables.notes)
        counts = {"samples": tables.count, "times": len(stepping.times), "unconverged": writer.failed}
        publish(
            job, draft, report, method="exact", duration_s=stepping.duration, every_step=options.every_step, **counts
        )
    if not writer.failed:
        return finish(job, report)
    share = f"{writer.failed:,} of {tables.count:,} scenarios {agreeing(writer.failed, 'has', 'have')}"
    count = f"{share if tables.count > 1 else 'The run has'} steps that are not converged"
    return finish(job, report, f"{count}; {job.table_name('failures')} lists them. {writer.first_failure}")


def _selection(job: Invocation, links: list[str] | None) -> Selection:
    """Select what the tables need. The report also needs the pumps' flows, and the demands to tell who is cut off."""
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
