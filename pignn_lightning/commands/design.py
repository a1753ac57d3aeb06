"""`pignn design`"""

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
from pignn_lightning.commands.options import Invocation, progress_bar
from pignn_lightning.commands.output import UNCONVERGED
from pignn_lightning.commands.page import REPORT, finish, in_units, publish, table_of, write_study
from pignn_lightning.errors import HydraulicWarning
from pignn_lightning.formats.inp.editing import write_diameters
from pignn_lightning.formats.tables.catalogue import read_catalogue
from pignn_lightning.formats.tables.maxima import read_maximum_pressures
from pignn_lightning.formats.tables.reader import TableReader
from pignn_lightning.reports import colours
from pignn_lightning.reports.content import Colouring, Elements, Mark, Report
from pignn_lightning.studies.planning.least_cost import design, failure_of_run, limits_of
from pignn_lightning.wording import agreeing, counted, figure, moment, named, sentence, span

FILE = "design.inp"


def run(options: Namespace) -> int:
    job = Invocation.of(options)
    network = job.network
    units = job.units
    names = job.units.names()
    notes = list(job.network.notes)
    with job.drafting(["design"], [REPORT, FILE]) as (draft, reader), warnings.catch_warnings():
        warnings.simplefilter("ignore", HydraulicWarning)  # the verdict says it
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
        sizes = (units.diameter, names["diameter"])
        about = found.attrs
        measures = {"diameter": sizes, "former_diameter": sizes, "length": (units.length, names["head"])}
        frame, titles = in_units(found, measures | {"velocity": (units.length, f"{names['head']}/s")})
        if about["exempt"]:
            they = agreeing(len(about["exempt"]), "has no demand and is", "have no demand and are")
            clause = (
                f"{named('junction', about['exempt'])} {they} below the service pressure even with the largest pipes"
            )
            notes.append(sentence(f"{clause}, so that limit does not apply there"))
        if network.pressure_driven:
            notes.append(
                "Demand depends on pressure in this network, so each customer must also have the pressure that "
                "delivers its whole demand. With --demand-model dda, the service pressure is enough."
            )
        write_study(job, draft, frame)
        report = _report(job, frame, titles, notes)
        facts = {key: about[key] for key in ("cost", "feasible", "time_s", "failure")}
        publish(job, draft, report, seed=options.seed, **facts)
    finish(job, report)
    return 0 if about["feasible"] else UNCONVERGED


@contextmanager
def _showing_time(seconds: float) -> Iterator[None]:
    """A progress bar that follows the clock, since the search ends by the clock."""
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
    """Write the file, read it back and run it. Returns what that shows, and removes a file that is not feasible."""
    options = job.options
    diameters = dict(zip(found["pipe"], found.diameter, strict=True))
    written = write_diameters(job.as_read, options.file, options.encoding, diameters, path)
    demand_model = ("pressure_driven", "pressure_demand", "own_pressure_demand")  # which the options may have changed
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


def _report(job: Invocation, frame: Any, titles: dict[str, str], notes: list[str]) -> Report:
    about = frame.attrs
    elements = Elements(job.network)
    cost = figure(frame.attrs["cost"])
    verdict = f"The cheapest design found costs {cost}, and keeps every limit."
    warned = []
    if not about["feasible"]:
        cause = " Even the largest pipes miss a limit." if about["beyond_catalogue"] else ""
        nearest = f"In the design that comes nearest, shown here, {about['failure']}."
        verdict = f"No feasible design was found, so there is no {FILE}.{cause} {nearest}"
    elif about["failure"]:
        verdict = f"The cheapest design found costs {cost}, and keeps the limits in the cases that you chose."
        warned.append(f"When {FILE} is run as it stands, {about['failure']}.")
    marks = [
        Mark(
            "the least pressure to spare",
            elements.nodes([about["lowest_at"]]) if math.isfinite(about["lowest_pressure"]) else [],
        )
    ]
    marks.append(Mark("outside its limits", elements.nodes(about["junctions_out_of_limits"])))
    if job.options.maximum_velocity:
        marks.append(
            Mark("too high a velocity", elements.links(frame["pipe"][frame.velocity > job.options.maximum_velocity]))
        )
    pipes = elements.links(frame["pipe"])
    sizes = frame.diameter.to_numpy()
    return Report(
        title="Least-cost design",
        verdict=verdict,
        good=about["feasible"],
        facts=_facts(job, frame),
        colouring=Colouring(titles["diameter"], pipes, sizes, colours.each_its_own(sizes)),
        marks=marks,
        tables=[table_of("Pipes", frame, titles, [[pipe] for pipe in pipes])],
        warnings=warned,
        notes=notes,
    )


def _facts(job: Invocation, frame: Any) -> list[str]:
    about = frame.attrs
    units = job.units
    options = job.options
    when = moment(about["time_s"], job.network.times.clock_start)
    if about["through_time"]:
        when = f"at every step of {span(job.network.times.duration)}"
    elif options.demands:
        when = f"in each case of {options.demands.name}"
    sized = counted(len(frame), "pipe")
    tried = counted(about["designs_tried"], "design")
    facts = [f"The search sized {sized} to keep the limits {when}, and tried {tried}."]
    if about["all_tried"]:
        every = "The only possible design was" if about["designs_tried"] == 1 else f"All {tried} were"
        facts = [
            f"The search sized {sized} to keep the limits {when}.",
            f"{every} tried{', so this is the cheapest' if about['feasible'] else ''}.",
        ]
    if math.isfinite(about["lowest_pressure"]):
        lowest, limit = (figure(value / units.pressure) for value in (about["lowest_pressure"], job.service_pressure))
        facts.append(
            f"Of the junctions that must keep the service pressure of {limit} {units.pressure_name}, "
            f"junction {about['lowest_at']} has the least, with {lowest} {units.pressure_name}."
        )
    if about["interrupted"]:
        facts.append("The search was interrupted.")
    return facts
