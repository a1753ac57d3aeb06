"""`pignn estimate`: the most likely states, streamed a block of rows at a time."""

from argparse import Namespace
from pathlib import Path

import numpy as np

from pignn_lightning.commands.estimate.tables import OWN_TABLES, add_block, write_findings
from pignn_lightning.commands.invocation import Invocation, progress_bar
from pignn_lightning.commands.measured import pressure_noise, read_facts, read_record
from pignn_lightning.commands.publishing import REPORT, finish, publish
from pignn_lightning.commands.result_tables import ResultTables, chosen_tables
from pignn_lightning.errors import InputError
from pignn_lightning.hydraulics.conditions import array_of
from pignn_lightning.reports.estimate.junction_chart import JunctionChart
from pignn_lightning.reports.estimate.report import report_of
from pignn_lightning.reports.measured import row_labels
from pignn_lightning.studies.estimation.faults import FaultSettings
from pignn_lightning.studies.estimation.posterior import Posterior, joined_posteriors
from pignn_lightning.studies.estimation.prior import PriorDeviations
from pignn_lightning.studies.estimation.record_estimator import RecordEstimator

#: Rows wait until they have so many values of links, since each write takes a time for every column.
_WRITTEN_VALUES = 400_000


def run(options: Namespace) -> int:
    faults = _faults(options)
    if options.weights:
        from pignn_lightning.commands.estimate import learned  # This imports the training framework.

        return learned.run(options)
    if options.model_class:
        raise InputError("--model-class belongs to --weights.")
    job = Invocation.of(options)
    spreads = _spreads(job)
    tables = [*chosen_tables(job), *OWN_TABLES, *(["faults"] if faults else [])]
    with job.drafting(tables, [REPORT]) as (draft, reader):
        record = read_record(job, reader, keep_empty_rows=True)
        estimator = RecordEstimator(job.network, record, spreads, pressure_noise(job), faults)
        chart = _estimate_all(job, estimator, draft)
        tally = estimator.tally
        loggers = estimator.loggers()
        write_findings(job, draft, tally, loggers)
        report = report_of(job, estimator, loggers, chart)
        counts = {"unconverged": ~tally.converged, "flagged": tally.flagged, "uninformed": tally.uninformed}
        facts = {name: int(np.count_nonzero(marks)) for name, marks in counts.items()}
        facts |= read_facts(record)
        publish(job, draft, report, method="exact", faults=options.faults, samples=len(record), **facts)
    failure = tally.failure()
    return finish(job, report, failure and f"{failure} See {job.table_name('status')}.")


def _faults(options: Namespace) -> FaultSettings | None:
    if options.faults and options.weights:
        raise InputError(
            "--faults cannot be given with --weights, since a model allows for the faults that it was trained on. "
            "Leave out --weights for Bayes' rule, or --faults for the model."
        )
    if options.faults:
        return FaultSettings.given(options.fault_chance, options.leak_share)
    for name in ("fault_chance", "leak_share"):
        if getattr(options, name) is not None:
            raise InputError(f"--{name.replace('_', '-')} belongs to --faults.")
    return None


def _spreads(job: Invocation) -> PriorDeviations:
    given = {name: getattr(job.options, f"{name}_spread") for name in ("total", "demand", "roughness", "level")}
    level = given["level"]
    if level is not None:
        if not 0 <= level < np.inf:
            raise InputError(f"--level-spread must be zero or a positive length; got {level:g}.")
        given["level"] = level * job.units.length
    return PriorDeviations.given(job.network, **given)


def _estimate_all(job: Invocation, estimator: RecordEstimator, folder: Path) -> JunctionChart:
    """Write the tables that have a row for each of the record's, and return the chart of those rows."""
    chart = JunctionChart(job, estimator.record)
    header, labels = row_labels(estimator.record)
    waiting: list[Posterior] = []
    written = 0
    with ResultTables(job, folder, [header]) as results, progress_bar(len(labels), "row") as progress:
        for rows, found in estimator.blocks():
            waiting.append(found)
            is_enough = (rows.stop - written) * len(job.network.link_names) >= _WRITTEN_VALUES
            if is_enough or rows.stop == len(labels):
                add_block(results, labels[written : rows.stop], joined_posteriors(waiting))
                waiting.clear()
                written = rows.stop
            assert found.deviations is not None
            valid = found.usable[:, None] & ~array_of(found.state.unsupplied)
            chart.add(rows, array_of(found.state.heads), found.deviations.heads, valid)
            progress.update(len(found.converged))
    return chart
