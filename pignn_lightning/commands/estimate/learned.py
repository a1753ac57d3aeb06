"""`pignn estimate --weights`: a trained model's heads and leak probabilities, streamed a block of rows at a time."""

from argparse import Namespace
from pathlib import Path

import numpy as np

from pignn_lightning.commands.invocation import Invocation, progress_bar
from pignn_lightning.commands.measured import read_facts, read_record
from pignn_lightning.commands.predict.command import own_class
from pignn_lightning.commands.publishing import REPORT, finish, publish
from pignn_lightning.commands.result_tables import ResultTables
from pignn_lightning.errors import InputError
from pignn_lightning.formats.tables.writer import Texts
from pignn_lightning.reports.estimate.learned import RowMeans, report_of
from pignn_lightning.reports.measured import row_labels
from pignn_lightning.sensors.answers import Answers
from pignn_lightning.sensors.estimator import TRAINED_ON
from pignn_lightning.sensors.weights import read_stored

_QUANTITIES = ("heads", "pressures")
_FIXED_IN_TRAINING = ("total_spread", "demand_spread", "roughness_spread", "level_spread", "pressure_noise")


def run(options: Namespace) -> int:
    _check(options)
    job = Invocation.of(options)
    stored = read_stored(options.weights)
    estimator = stored.estimator(job.network, [own_class(name) for name in options.model_class])
    tables = [name for name in _QUANTITIES if name in (options.quantities or _QUANTITIES)]
    tables += ["heads_sd", "leak_probabilities"] if stored.leak_chance else ["heads_sd"]
    with job.drafting([*tables, "status"], [REPORT]) as (draft, reader):
        answers = Answers(estimator, read_record(job, reader, keep_empty_rows=True), stored.leak_chance)
        totals = _answer_all(job, answers, tables, draft)
        report = report_of(job, answers, totals)
        about = {"method": "model", "model": estimator.title, "supervised": True, "trained_on": TRAINED_ON}
        counts = {"samples": len(answers.record), "unconverged": answers.unanswered, "unfamiliar": totals.unfamiliar}
        publish(job, draft, report, **about, **counts, **read_facts(answers.record))
    return finish(job, report, answers.failure and f"{answers.failure} See {job.table_name('status')}.")


def _check(options: Namespace) -> None:
    given = [name for name in _FIXED_IN_TRAINING if getattr(options, name) is not None]
    if given:
        raise InputError(
            f"--{given[0].replace('_', '-')} cannot be given with --weights, since a model has the spreads and the "
            "noise that it was trained on."
        )
    others = [name for name in options.quantities or () if name not in _QUANTITIES]
    if others:
        raise InputError(f"A trained model estimates heads and pressures only. For {others[0]}, leave out --weights.")


def _answer_all(job: Invocation, answers: Answers, tables: list[str], folder: Path) -> RowMeans:
    network = job.network
    units = job.units
    totals = RowMeans(job, answers)
    header, labels = row_labels(answers.record)
    with ResultTables(job, folder, [header]) as results, progress_bar(len(labels), "row") as progress:
        for block in answers.blocks():
            texts = Texts(labels[block.rows])
            values = {
                "heads": (network.node_names, block.heads / units.length),
                "pressures": (network.node_names, (block.heads - network.elevations) / units.pressure),
                "heads_sd": (network.node_names, block.spreads / units.length),
                "leak_probabilities": (answers.pipe_names, block.leak_probabilities),
            }
            for name in tables:
                results.add(name, [header, *values[name][0]], texts, values[name][1])
            status = {
                "converged": block.answered,
                "method": ["model"] * len(block.answered),
                "readings": np.isfinite(answers.readings[block.rows]).sum(axis=1),
                "familiar": block.familiar,
            }
            results.add("status", [header, *status], texts, *status.values())
            totals.add(block)
            progress.update(len(block.answered))
    return totals
