"""`pignn criticality`"""

import sys
import warnings
from argparse import Namespace
from typing import Any

import numpy as np

from pignn_lightning.commands.options import Invocation
from pignn_lightning.commands.output import UNCONVERGED
from pignn_lightning.commands.page import REPORT, finish, in_units, publish, table_of, write_study
from pignn_lightning.errors import ConvergenceWarning, InputError, printable
from pignn_lightning.formats.tables.lists import read_valves
from pignn_lightning.reports import colours
from pignn_lightning.reports.content import Colouring, Elements, Mark, Report
from pignn_lightning.studies.planning.closures import criticality, failure_message
from pignn_lightning.wording import agreeing, counted, figure, moment, named, sentence


def run(options: Namespace) -> int:
    if options.demand_model == "dda":
        raise InputError("Criticality needs pressure-dependent demand; leave out --demand-model dda.")
    job = Invocation.of(options)
    network = job.network
    units = job.units
    names = job.units.names()
    notes = list(job.network.notes)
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
        notes += found.attrs.get("notes", [])
        measures = {"demand_lost": (units.flow, names["flow"]), "volume_lost": (units.length**3, f"{names['head']}³")}
        frame, titles = in_units(found, measures)
        write_study(job, draft, frame)
        report = _report(job, frame, titles, measures[frame.columns[2]], notes)
        failures = found.attrs["failures"]
        publish(job, draft, report, time_s=found.attrs["time_s"], unconverged=len(failures))
    finish(job, report)
    if failures:
        print(f"error: {printable(failure_message(found), 600)}", file=sys.stderr)
    return UNCONVERGED if failures else 0


def _report(
    job: Invocation, frame: Any, titles: dict[str, str], measure: tuple[float, str], notes: list[str]
) -> Report:
    subject = frame.columns[0]
    lost = frame.columns[2]
    elements = Elements(job.network)
    if subject == "segment":
        rows = [elements.links(row.links) or elements.nodes(row.nodes) for row in frame.itertuples()]
    else:
        rows = [[link] for link in elements.links(frame[subject])]
    losses = frame[lost].where(frame.converged).to_numpy()
    first = int((losses > 0).argmax())
    marks = []
    worst = frame.iloc[first]
    name = _name(frame.iloc[first], subject)
    if not frame.converged.any():
        verdict = "No closure has a converged answer."
    elif losses[first] > 0:
        loses = (
            f"loses {figure(worst[lost])} {measure[1]}, which is {figure(100 * worst.share_lost, 3)} % of the demand"
        )
        verdict = sentence(f"{name} is the most critical: closing it {loses}")
        if len(frame) == 1:
            verdict = f"Closing {name} {loses}."
        marks.append(Mark("the most critical" if len(frame) > 1 else "closed", rows[first]))
    else:
        demand = "further demand" if frame.attrs["already_lost"] else "demand"
        verdict = f"No closure loses any {demand}." if len(frame) > 1 else f"Closing {name} loses no {demand}."
    values = losses.repeat([len(row) for row in rows])
    shown = frame.assign(share_lost=100 * frame.share_lost)
    titles = titles | {"share_lost": "share lost (%)"}
    return Report(
        title=f"Critical {subject}s",
        verdict=verdict,
        good=None,
        facts=[*_with_nothing_closed(job, frame.attrs, measure), *_facts(job, frame)],
        colouring=Colouring(titles[lost], np.concatenate(rows).tolist(), values, colours.harm(values)),
        marks=marks,
        tables=[table_of(f"{subject}s, from the most critical", shown, titles, rows)],
        notes=notes,
    )


def _name(row: Any, subject: str) -> str:
    name = f"{row.get('kind', subject)} {row[subject]}"
    if subject == "segment":
        name += f", with {named('link', row.links)}," if row.links else f", at {named('node', row.nodes)},"
    return name


def _limit(job: Invocation) -> str:
    return f"{figure(job.service_pressure / job.units.pressure)} {job.units.pressure_name}"


def _with_nothing_closed(job: Invocation, about: dict[str, Any], measure: tuple[float, str]) -> list[str]:
    """What is amiss before any closure, if anything is."""
    clauses = []
    lost = about["already_lost"]
    low = about["already_low"]
    if lost:
        share = figure(100 * lost / about["total_demand"], 3)
        clauses.append(f"{figure(lost / measure[0])} {measure[1]} ({share} % of the demand) is not delivered")
    if low:
        at_times = "" if job.options.from_time is None else " at some point"
        clauses.append(f"{named('junction', low)} {agreeing(len(low), 'is', 'are')} below {_limit(job)}{at_times}")
    if not clauses:
        return []
    return [f"Even with nothing closed, {', and '.join(clauses)}. What a closure does is counted on top of that."]


def _facts(job: Invocation, frame: Any) -> list[str]:
    subject = frame.columns[0]
    options = job.options
    clock_start = job.network.times.clock_start
    when = moment(frame.attrs["time_s"], clock_start)
    if options.from_time is not None and options.to_time is None:
        when += ", for the rest of the run"
    elif options.from_time is not None:
        when += f", and opened again {moment(options.to_time, clock_start)}"
    closed = f"One {subject} was closed" if len(frame) == 1 else f"Each of {len(frame):,} {subject}s was closed in turn"
    further = "further " if frame.attrs["already_low"] else ""
    lowers = f"the pressure below {_limit(job)} at a {further}customer who still has water"
    facts = [
        f"{closed} {when}.",
        f"{_closures(frame.cut_off, 'cuts', 'cut')} customers off from every source.",
        f"{_closures(frame.low_pressure, 'lowers', 'lower')} {lowers}.",
    ]
    return [*facts, failure_message(frame)] if frame.attrs["failures"] else facts


def _closures(harmed: Any, singular: str, plural: str) -> str:
    """The subject of a sentence, and its verb, from the number of customers that each closure harms."""
    count = int((harmed > 0).sum())
    if len(harmed) == 1:
        return f"The closure {singular}" if count else f"The closure does not {plural}"
    return f"{counted(count, 'closure')} {agreeing(count, singular, plural)}" if count else f"No closure {singular}"
