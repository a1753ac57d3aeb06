"""`pignn criticality`"""

import sys
import warnings
from argparse import Namespace
from typing import Any

from pignn_lightning.commands.options import Job
from pignn_lightning.commands.output import UNCONVERGED
from pignn_lightning.commands.page import REPORT, Page, figure, finish, in_units, publish
from pignn_lightning.errors import ConvergenceWarning, InputError, listing, printable
from pignn_lightning.planning.closures import criticality, failure_message
from pignn_lightning.planning.common import clock
from pignn_lightning.tables.lists import read_valves


def run(options: Namespace) -> int:
    if options.demand_model == "dda":
        raise InputError("Criticality needs pressure-dependent demand; leave out --demand-model dda.")
    job = Job.of(options)
    network, units, names, notes = job.network, job.units, job.units.names(), list(job.network.notes)
    with job.drafting(["criticality"], [REPORT]) as (draft, reader), warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # said below
        valves = None
        if options.isolation_valves:
            valves, read_notes = read_valves(reader, options.isolation_valves, network)
            notes += read_notes
        found = criticality(
            network,
            pipes=job.ids(options.pipes, network.link_names),
            links=network.link_names if options.links == [] else job.ids(options.links, network.link_names),
            isolation_valves=valves,
            service_pressure=job.service_pressure,
            time=options.time,
            from_time=options.from_time,
            to_time=options.to_time,
            duration=options.duration,
            progress=True,
        )
        measures = {"demand_lost": (units.flow, names["flow"]), "volume_lost": (units.length**3, f"{names['head']}³")}
        frame, titles = in_units(found, measures)
        page, failures = _page(job, frame, measures[frame.columns[2]][1]), found.attrs["failures"]
        publish(job, draft, frame, titles, page, notes, time_s=found.attrs["time_s"], unconverged=len(failures))
    finish(job, page, notes)
    if failures:
        print(f"error: {printable(failure_message(found), 600)}", file=sys.stderr)
    return UNCONVERGED if failures else 0


def _page(job: Job, frame: Any, unit: str) -> Page:
    subject, lost, worst, options = frame.columns[0], frame.columns[2], frame.iloc[0], job.options
    verdict = "No closure loses any demand."
    if worst[lost] > 0:
        name = f"{worst.get('kind', subject).capitalize()} {worst[subject]}"
        if subject == "segment":
            name += f", with link {listing(worst.links)}," if worst.links else f", at node {listing(worst.nodes)},"
        verdict = (
            f"{name} is the most critical: closing it loses {figure(worst[lost])} {unit}, "
            f"{worst.share_lost:.1%} of the demand."
        )
    when = f"at {clock(frame.attrs['time_s'])} hours"
    if options.from_time is not None:
        until = "the end" if options.to_time is None else f"{clock(options.to_time)} hours"
        when = f"from {clock(options.from_time)} hours to {until}"
    closed = f"One {subject} was closed" if len(frame) == 1 else f"Each of {len(frame):,} {subject}s was closed in turn"
    limit = f"{figure(job.service_pressure / job.units.pressure)} {job.units.pressure_name}"
    facts = [
        f"{closed}, {when}.",
        f"Customers lose every source in {(frame.cut_off > 0).sum():,} of the closures, and others fall below {limit} "
        f"in {(frame.low_pressure > 0).sum():,}.",
    ]
    if frame.attrs["failures"]:
        facts.append(failure_message(frame))
    return Page(f"Critical {subject}s", verdict, None, facts, lost, [], "")
