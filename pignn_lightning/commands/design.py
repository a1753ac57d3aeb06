"""`pignn design`"""

import math
import sys
import warnings
from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from pignn_lightning.commands.cases import read_tables
from pignn_lightning.commands.options import Job
from pignn_lightning.commands.output import UNCONVERGED
from pignn_lightning.commands.page import REPORT, Page, figure, finish, in_units, publish
from pignn_lightning.errors import HydraulicWarning, listing
from pignn_lightning.planning.common import clock
from pignn_lightning.planning.least_cost import design, failure_of_run, limits_of
from pignn_lightning.reading.editing import write_diameters
from pignn_lightning.tables.catalogue import read_catalogue
from pignn_lightning.tables.maxima import read_maximum_pressures
from pignn_lightning.tables.reader import TableReader

FILE = "design.inp"


def run(options: Namespace) -> int:
    job = Job.of(options)
    network, units, names, notes = job.network, job.units, job.units.names(), list(job.network.notes)
    with job.drafting(["design"], [REPORT, FILE]) as (draft, reader), warnings.catch_warnings():
        warnings.simplefilter("ignore", HydraulicWarning)  # the verdict says it
        inputs = _inputs(job, reader, notes)
        if sys.stderr.isatty():
            print(f"Searching for {options.seconds:g} seconds. Ctrl-C keeps the best so far.", file=sys.stderr)
        found = design(network, **inputs, time=options.time, seconds=options.seconds, seed=options.seed)
        if found.attrs["feasible"]:
            found.attrs |= _written(job, inputs, found, draft / FILE)
        sizes, about = (units.diameter, names["diameter"]), found.attrs
        measures = {"diameter": sizes, "former_diameter": sizes, "length": (units.length, names["head"])}
        frame, titles = in_units(found, measures | {"velocity": (units.length, f"{names['head']}/s")})
        if about["exempt"]:
            notes.append(
                f"Junction {listing(about['exempt'])} has no demand, and is below the limit even with the "
                "largest pipes, so it need not keep it."
            )
        if network.pressure_driven:
            notes.append(
                "Demand depends on pressure in this network, so each customer must also have the pressure that "
                "delivers its whole demand. With --demand-model dda, the service pressure is enough."
            )
        page, facts = _page(job, found), {key: about[key] for key in ("cost", "feasible", "time_s", "failure")}
        publish(job, draft, frame, titles, page, notes, seed=options.seed, **facts)
    finish(job, page, notes)
    return 0 if about["feasible"] else UNCONVERGED


def _written(job: Job, inputs: dict[str, Any], found: Any, path: Path) -> dict[str, Any]:
    """Write the file, read it back and run it. Returns what that shows, and removes a file that is not feasible."""
    options, diameters = job.options, dict(zip(found["pipe"], found.diameter, strict=True))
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


def _inputs(job: Job, reader: TableReader, notes: list[str]) -> dict[str, Any]:
    network, units, options = job.network, job.units, job.options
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


def _page(job: Job, found: Any) -> Page:
    about, units, options = found.attrs, job.units, job.options
    cost = f"{about['cost']:,.0f}" if about["cost"] >= 1000 else figure(about["cost"])
    verdict, warned = f"The cheapest design found costs {cost}, and keeps every limit.", []
    if not about["feasible"]:
        cause = " Even the largest pipes miss a limit." if about["beyond_catalogue"] else ""
        nearest = f"In the nearest, shown here, {about['failure']}."
        verdict = f"No feasible design was found, so there is no {FILE}.{cause} {nearest}"
    elif about["failure"]:
        verdict = f"The cheapest design found costs {cost}, and keeps the limits in the cases that you chose."
        warned.append(f"When {FILE} is run as it stands, {about['failure']}.")
    when = f"at {clock(about['time_s'])} hours"
    if about["through_time"]:
        when = f"at every step of {clock(job.network.times.duration)} hours"
    elif options.demands:
        when = f"in each case of {options.demands.name}"
    sized = "1 pipe was" if len(found) == 1 else f"{len(found):,} pipes were"
    facts = [f"{sized} sized to keep the limits {when}, and {about['designs_tried']:,} designs were tried."]
    if math.isfinite(about["lowest_pressure"]):
        lowest, limit = (figure(value / units.pressure) for value in (about["lowest_pressure"], job.service_pressure))
        facts.append(
            f"The lowest pressure is {lowest} {units.pressure_name}, at junction {about['lowest_at']}; "
            f"the service pressure is {limit}."
        )
    if about["interrupted"]:
        facts.append("The search was interrupted.")
    broken = about["junctions_out_of_limits"]
    return Page("Least-cost design", verdict, about["feasible"], facts, "diameter", broken, "out of its limits", warned)
