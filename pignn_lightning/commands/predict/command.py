"""`pignn predict`: steady states, streamed a block of samples at a time."""

import importlib
import os
import sys
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch

from pignn_lightning import emulator
from pignn_lightning.commands import output
from pignn_lightning.commands.cases import FileTimes, TableRows
from pignn_lightning.commands.options import Invocation, progress_bar
from pignn_lightning.commands.page import REPORT, finish, publish
from pignn_lightning.commands.predict.summary import Summary, disagreement
from pignn_lightning.commands.results import ResultTables, chosen_tables
from pignn_lightning.errors import InputError, printable
from pignn_lightning.formats.tables.writer import Texts
from pignn_lightning.hydraulics import solver
from pignn_lightning.hydraulics.conditions import COLUMNS, Conditions
from pignn_lightning.hydraulics.state import State
from pignn_lightning.network.checks import check_supply

PLOT = "network.png"

_BLOCK_VALUES = 1_000_000  # links times samples


def run(options: Namespace) -> int:
    if options.iterations is not None and options.iterations < 1:
        raise InputError("--iterations must be at least 1.")
    if options.method == "exact" and (
        options.weights or options.model_class or options.iterations or not options.refine
    ):
        raise InputError("--weights, --model-class, --iterations and --no-refine belong to --method model.")
    job = Invocation.of(options)
    paths = {name: path for name in COLUMNS if (path := getattr(options, name)) is not None}
    if not paths.keys() & {"statuses", "pump_speeds", "valve_settings", "demands"}:
        check_supply(job.network)
    method, supervised = _method(job)
    others = [REPORT, PLOT] if options.plot else [REPORT]
    with job.drafting([*chosen_tables(job), "status", "unsupplied"], others) as (draft, reader):
        cases = TableRows(job, reader, paths) if paths else FileTimes(job.network)
        notes = [
            *job.network.notes,
            *cases.notes,
            *filter(None, [disagreement(job.as_read, options.file, options.encoding)]),
        ]
        if supervised:
            notes.append("These weights are a supervised baseline: EPANET's flows trained them.")
        summary = Summary(job, len(cases), cases.times if isinstance(cases, FileTimes) else None)
        _solve_all(job, cases, method, summary, draft)
        if options.plot:
            summary.plot(draft / PLOT)
        report = summary.report(notes)
        counts = {"samples": len(cases), "unconverged": summary.unconverged}
        publish(job, draft, report, method=options.method, supervised=supervised, **counts)
    finish(job, report)
    if not summary.unconverged:
        return 0
    count = f"{summary.unconverged_share()}; see {job.table_name('status')}."
    if options.method == "model" and not options.refine:
        advice = "The results are the model's own answers; leave out --no-refine to finish them."
        print(f"warning: {count} {advice}", file=sys.stderr)
        return 0
    print(f"error: {count} {printable(summary.first_failure, 400)}", file=sys.stderr)
    return output.UNCONVERGED


def own_class(name: str) -> Any:
    """Imported as `python -m` would, with the working folder on the path."""
    module, _, attribute = name.replace(":", ".").rpartition(".")
    sys.path += [os.getcwd()] * (os.getcwd() not in sys.path)
    try:
        return getattr(importlib.import_module(module), attribute)
    except (ImportError, AttributeError, ValueError, TypeError) as error:
        raise InputError(
            f"--model-class {printable(name)} is not a MODULE.CLASS that can be imported: {error}."
        ) from None


def _method(job: Invocation) -> tuple[Callable[[Conditions], State], bool]:
    """How to solve, and whether that uses supervised weights."""
    options = job.options
    network = job.network
    default = solver.TOLERANCE if options.method == "exact" else emulator.TOLERANCE
    tolerance = solver.checked_tolerance(default if options.tolerance is None else options.tolerance)
    if options.method == "exact":
        return lambda conditions: solver.solve_conditions(network, conditions, tolerance), False
    named = str(options.weights) == "routed" and not options.weights.exists()  # a file of that name comes first
    model = emulator.Emulator.load(
        "routed" if named else options.weights, classes=[own_class(name) for name in options.model_class]
    )
    settings = tolerance, options.iterations or emulator.ITERATIONS, options.refine
    return lambda conditions: emulator.emulate(model, network, conditions, *settings), model.supervised


@torch.no_grad()
def _solve_all(
    job: Invocation, cases: FileTimes | TableRows, method: Callable[[Conditions], State], summary: Summary, folder: Path
) -> None:
    network = job.network
    header = cases.label_header
    size = 32 * max(1, _BLOCK_VALUES // (32 * len(network.link_names)))
    with ResultTables(job, folder, [header]) as results, progress_bar(len(cases), "sample") as progress:
        for labels, conditions in cases.blocks(size):
            state = method(conditions)
            texts = Texts(labels)
            summary.add(labels, conditions, state)
            results.add_values(chosen_tables(job), [texts], state)
            status = state.converged.numpy(), state.residual.numpy(), state.method.tolist()
            results.add("status", [header, "converged", "residual", "method"], texts, *status)
            if state.unsupplied.any():
                samples, junctions = state.unsupplied.nonzero().T.tolist()
                names = [labels[i] for i in samples], [network.node_names[i] for i in junctions]
                results.add("unsupplied", [header, "junction"], *names)
            progress.update(len(labels))
