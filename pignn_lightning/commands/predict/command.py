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
from pignn_lightning.commands.cases import FileTimes, TableRows
from pignn_lightning.commands.invocation import Invocation, progress_bar
from pignn_lightning.commands.predict.epanet_comparison import disagreement
from pignn_lightning.commands.publishing import REPORT, finish, publish
from pignn_lightning.commands.result_tables import ResultTables, chosen_tables
from pignn_lightning.errors import InputError, printable
from pignn_lightning.formats.tables.writer import Texts
from pignn_lightning.hydraulics import solver
from pignn_lightning.hydraulics.conditions import COLUMNS, Conditions
from pignn_lightning.hydraulics.state import State
from pignn_lightning.network.checks import check_supply
from pignn_lightning.reports.predict.report import Summary

PLOT = "network.png"

_BLOCK_VALUES = 1_000_000  # links times samples in a block, which bounds the memory


def run(options: Namespace) -> int:
    if options.iterations is not None and options.iterations < 1:
        raise InputError("--iterations must be at least 1.")
    for_the_model = options.weights or options.model_class or options.iterations or not options.refine
    if options.method == "exact" and for_the_model:
        raise InputError("--weights, --model-class, --iterations and --no-refine belong to --method model.")
    job = Invocation.of(options)
    paths = {name: getattr(options, name) for name in COLUMNS if getattr(options, name) is not None}
    if not paths.keys() & {"statuses", "pump_speeds", "valve_settings", "demands"}:
        check_supply(job.network)
    method, supervised = _method(job)
    others = [REPORT, PLOT] if options.plot else [REPORT]
    with job.drafting([*chosen_tables(job), "status", "unsupplied"], others) as (draft, reader):
        cases = TableRows(job, reader, paths) if paths else FileTimes(job.network)
        notes = [*job.network.notes, *cases.notes]
        if difference := disagreement(job.as_read, options.file, options.encoding):
            notes.append(difference)
        if supervised:
            notes.append("These weights are a supervised baseline: EPANET's flows trained them.")
        times = cases.times if isinstance(cases, FileTimes) else None
        summary = Summary(job, len(cases), times, learned=options.method == "model")
        _solve_all(job, cases, method, summary, draft)
        if options.plot:
            summary.plot(draft / PLOT)
        report = summary.report(notes)
        counts = {"samples": len(cases), "unconverged": summary.unconverged}
        publish(job, draft, report, method=options.method, supervised=supervised, **counts)
    if not summary.unconverged:
        return finish(job, report)
    count = f"{summary.unconverged_share()}; see {job.table_name('status')}."
    if options.method == "model" and not options.refine:
        finish(job, report)
        advice = "The results are the model's own answers; leave out --no-refine to finish them."
        print(f"warning: {count} {advice}", file=sys.stderr)
        return 0
    return finish(job, report, f"{count} {summary.first_failure}")


def own_class(name: str) -> Any:
    """Import a class as `python -m` would, with the working folder on the path."""
    module, _, attribute = name.replace(":", ".").rpartition(".")
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    try:
        return getattr(importlib.import_module(module), attribute)
    except (ImportError, AttributeError, ValueError, TypeError) as error:
        raise InputError(
            f"--model-class {printable(name)} is not a MODULE.CLASS that can be imported: {error}."
        ) from None


def _method(job: Invocation) -> tuple[Callable[[Conditions], State], bool]:
    """Return the function that solves, and whether it uses supervised weights."""
    options = job.options
    network = job.network
    default = solver.TOLERANCE if options.method == "exact" else emulator.TOLERANCE
    tolerance = solver.checked_tolerance(default if options.tolerance is None else options.tolerance)
    if options.method == "exact":
        return lambda conditions: solver.solve_conditions(network, conditions, tolerance), False
    named = str(options.weights) == "routed" and not options.weights.exists()  # A file of that name comes first.
    classes = [own_class(name) for name in options.model_class]
    model = emulator.Emulator.load("routed" if named else options.weights, classes=classes)
    iterations = options.iterations or emulator.ITERATIONS

    def emulated(conditions: Conditions) -> State:
        return emulator.emulate(model, network, conditions, tolerance, iterations, options.refine)

    return emulated, model.supervised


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
