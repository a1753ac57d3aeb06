"""The page of `pignn criticality`."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pignn_lightning.reports import colours
from pignn_lightning.reports.content import Colouring, Elements, Mark, Report, Verdict
from pignn_lightning.reports.context import JobContext
from pignn_lightning.reports.frames import table_of
from pignn_lightning.studies.planning.closures import failure_message
from pignn_lightning.wording import agreeing, counted, figure, moment, named, sentence


@dataclass(frozen=True)
class ClosureTerms:
    """The closures were studied under these terms."""

    service_pressure: float  # m
    from_time: int | None  # s from the start, or None for a steady state
    to_time: int | None  # s from the start, or None if nothing is opened again
    loss_unit: tuple[float, str]  # the size and the name of the unit of what is lost: a flow or a volume


def report_of(job: JobContext, frame: Any, titles: dict[str, str], notes: list[str], terms: ClosureTerms) -> Report:
    """`frame` is in the job's units. Its first column names what was closed, and its third is what was lost."""
    subject = frame.columns[0]
    lost = frame.columns[2]
    elements = Elements(job.network)
    if subject == "segment":
        rows = [elements.links(row.links) or elements.nodes(row.nodes) for row in frame.itertuples()]
    else:
        rows = [[link] for link in elements.links(frame[subject])]
    losses = frame[lost].where(frame.converged).to_numpy()
    worst = int((losses > 0).argmax())
    marks = []
    if losses[worst] > 0:
        marks.append(Mark("the most critical" if len(frame) > 1 else "closed", rows[worst]))
    values = losses.repeat([len(row) for row in rows])
    shown = frame.assign(share_lost=100 * frame.share_lost)
    titles = titles | {"share_lost": "share lost (%)"}
    reason = f"Closures are ranked, and not held to a limit. {_worst_closure(frame, worst, losses[worst], terms)}"
    return Report(
        title=f"Critical {subject}s",
        verdict=Verdict("no verdict", reason, _next_steps(frame, terms)),
        facts=[*_with_nothing_closed(job, frame.attrs, terms), *_facts(job, frame, terms)],
        colouring=Colouring(titles[lost], np.concatenate(rows).tolist(), values, colours.harm(values)),
        marks=marks,
        tables=[table_of(f"{subject}s, from the most critical", shown, titles, rows)],
        notes=notes,
    )


def _worst_closure(frame: Any, worst: int, loss: float, terms: ClosureTerms) -> str:
    if not frame.converged.any():
        return "No closure has a converged answer."
    row = frame.iloc[worst]
    name = _name(row, frame.columns[0])
    if not loss > 0:
        demand = "further demand" if frame.attrs["already_lost"] else "demand"
        return f"No closure loses any {demand}." if len(frame) > 1 else f"Closing {name} loses no {demand}."
    loses = f"loses {figure(loss)} {terms.loss_unit[1]}, which is {figure(100 * row.share_lost, 3)} % of the demand"
    if len(frame) == 1:
        return f"Closing {name} {loses}."
    return sentence(f"{name} is the most critical: closing it {loses}")


def _next_steps(frame: Any, terms: ClosureTerms) -> list[str]:
    steps = []
    if (frame.cut_off > 0).any():
        steps.append("Consider a second way in for the customers whom one closure cuts off.")
    if frame.columns[0] != "segment":
        steps.append("Give --isolation-valves to close what a repair really shuts off.")
    if terms.from_time is None:
        steps.append("Give --from-time and --to-time to follow each outage while demands change and tanks drain.")
    return steps


def _name(row: Any, subject: str) -> str:
    name = f"{row.get('kind', subject)} {row[subject]}"
    if subject == "segment":
        name += f", with {named('link', row.links)}," if row.links else f", at {named('node', row.nodes)},"
    return name


def _limit(job: JobContext, terms: ClosureTerms) -> str:
    return f"{figure(terms.service_pressure / job.units.pressure)} {job.units.pressure_name}"


def _with_nothing_closed(job: JobContext, about: dict[str, Any], terms: ClosureTerms) -> list[str]:
    """Say what is amiss before any closure, if anything is."""
    clauses = []
    lost = about["already_lost"]
    low = about["already_low"]
    if lost:
        share = figure(100 * lost / about["total_demand"], 3)
        size, unit = terms.loss_unit
        clauses.append(f"{figure(lost / size)} {unit} ({share} % of the demand) is not delivered")
    if low:
        at_times = "" if terms.from_time is None else " at some point"
        clauses.append(
            f"{named('junction', low)} {agreeing(len(low), 'is', 'are')} below {_limit(job, terms)}{at_times}"
        )
    if not clauses:
        return []
    return [f"Even with nothing closed, {', and '.join(clauses)}. What a closure does is counted on top of that."]


def _facts(job: JobContext, frame: Any, terms: ClosureTerms) -> list[str]:
    subject = frame.columns[0]
    clock_start = job.network.times.clock_start
    when = moment(frame.attrs["time_s"], clock_start)
    if terms.from_time is not None and terms.to_time is None:
        when += ", for the rest of the run"
    elif terms.to_time is not None:
        when += f", and opened again {moment(terms.to_time, clock_start)}"
    closed = f"One {subject} was closed" if len(frame) == 1 else f"Each of {len(frame):,} {subject}s was closed in turn"
    further = "further " if frame.attrs["already_low"] else ""
    lowers = f"the pressure below {_limit(job, terms)} at a {further}customer who still has water"
    facts = [
        f"{closed} {when}.",
        f"{_closures(frame.cut_off, 'cuts', 'cut')} customers off from every source.",
        f"{_closures(frame.low_pressure, 'lowers', 'lower')} {lowers}.",
    ]
    return [*facts, failure_message(frame)] if frame.attrs["failures"] else facts


def _closures(harmed: Any, singular: str, plural: str) -> str:
    """Word the subject and the verb of a sentence, from the number of customers that each closure harms."""
    count = int((harmed > 0).sum())
    if len(harmed) == 1:
        return f"The closure {singular}" if count else f"The closure does not {plural}"
    return f"{counted(count, 'closure')} {agreeing(count, singular, plural)}" if count else f"No closure {singular}"
