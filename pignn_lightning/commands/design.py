"""`pignn design`: the cheapest diameters that keep the limits."""

import math
import sys
import threading
import warnings
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from pignn_lightning.commands.cases import read_tables
from pignn_lightning.commands.invocation import Invocation, progress_bar
from pignn_lightning.commands.output import UNCONVERGED
from pignn_lightning.commands.publishing import REPORT, finish, publish, write_study
from pignn_lightning.errors import HydraulicWarning
from pignn_lightning.formats.inp.editing import write_diameters
from pignn_lightning.formats.tables.catalogue import read_catalogue
from pignn_lightning.formats.tables.maxima import read_maximum_pressures
from pignn_lightning.formats.tables.reader import TableReader
from pignn_lightning.formats.tables.units import unit_of
from pignn_lightning.reports.frames import in_units
from pignn_lightning.reports.planning.design import FILE, DesignTerms, report_of
from pignn_lightning.studies.planning.least_cost import design, failure_of_run, limits_of


def run(options: Namespace) -> int:
    job = Invocation.of(options)
    network = job.network
    units = job.units
    notes = list(job.network.notes)
    with job.drafting(["design"], [REPORT, FILE]) as (draft, reader), warnings.catch_warnings():
        warnings.simplefilter("ignore", HydraulicWarning)  # The verdict says it.
        inputs = _inputs(job, reader, notes)
        if sys.stderr.isatty():
            print(f"The search takes up to {options.seconds:g} seconds. Ctrl-C keeps the best so far.", file=sys.stderr)
        with _showing_time(options.seconds):
            found = design(
                network, **inputs, time=options.time, seconds=options.seconds, seed=options.seed, progress=True
            )
        notes += found.attrs.get("notes", [])
        if found.attrs["feasible"]:
            found.attrs |= _written(job, inputs, found, draft / FILE)
        about = found.attrs
        measures = {name: unit_of(units, name) for name in ("diameter", "length", "velocity")}
        frame, titles = in_units(found, measures | {"former_diameter": measures["diameter"]})
        write_study(job, draft, frame)
        terms = DesignTerms(job.service_pressure, options.maximum_velocity, options.demands)
        report = report_of(job, frame, titles, notes, terms)
        facts = {key: about[key] for key in ("cost", "feasible", "time_s", "failure")}
        publish(job, draft, report, seed=options.seed, **facts)
    finish(job, report)
    return 0 if about["feasible"] else UNCONVERGED


@contextmanager
def _showing_time(seconds: float) -> Iterator[None]:
    """Show a progress bar that follows the clock, since the search ends by the clock."""
    ended = threading.Event()

    def tick() -> None:
        with progress_bar(math.ceil(seconds), "s") as bar:
            bar.bar_format = "Searching: {bar} {n} of {total} seconds"
            while not ended.wait(1):
                bar.update(1 if bar.n < bar.total else 0)

    thread = threading.Thread(target=tick, daemon=True)
    thread.start()
    try:
        yield
    finally:
        ended.set()
        thread.join()


def _written(job: Invocation, inputs: dict[str, Any], found: Any, path: Path) -> dict[str, Any]:
    """Write the file, read it back and run it. Return what that shows, and remove a file that is not feasible."""
    options = job.options
    diameters = dict(zip(found["pipe"], found.diameter, strict=True))
    written = write_diameters(job.as_read, options.file, options.encoding, diameters, path)
    demand_model = ("pressure_driven", "pressure_demand", "own_pressure_demand")  # The options may have changed these.
    written = replace(written, **{name: getattr(job.network, name) for name in demand_model})
    limits = limits_of(job.network, **{name: value for name, value in inputs.items() if name != "catalogue"})
    limits = replace(limits.exempting(np.isin(written.junction_names, found.attrs["exempt"])), network=written)
    failure = failure_of_run(limits, written.diameters[limits.pipes])
    feasible = not failure or options.time is not None or options.demands is not None
    if not feasible:
        path.unlink()
    return {"feasible": feasible, "failure": failure}


def _inputs(job: Invocation, reader: TableReader, notes: list[str]) -> dict[str, Any]:
    network = job.network
    units = job.units
    options = job.options
    maxima: Any = math.inf if options.maximum_pressure is None else options.maximum_pressure * units.pressure
    if options.maximum_pressures:
        by_junction, read_notes = read_maximum_pressures(reader, options.maximum_pressures, network, units.pressure)
        maxima = by_junction.clip(max=maxima)
        notes += read_notes
    demands = read_tables(job, reader, {"demands": options.demands}, notes)["demands"] if options.demands else None
    return {
        "catalogue": read_catalogue(reader, options.catalogue, units.diameter, units.length),
        "pipes": job.ids(options.pipes, network.link_names),
        "service_pressure": job.service_pressure,
        "maximum_pressures": maxima,
        "maximum_velocity": options.maximum_velocity and options.maximum_velocity * units.length,
        "demands": demands and demands.values(0, demands.rows),
    }
