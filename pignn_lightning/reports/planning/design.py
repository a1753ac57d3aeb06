"""The page of `pignn design`."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pignn_lightning.reports import colours
from pignn_lightning.reports.content import Colouring, Elements, Mark, Report, Verdict
from pignn_lightning.reports.context import JobContext
from pignn_lightning.reports.frames import table_of
from pignn_lightning.wording import agreeing, counted, figure, moment, named, sentence, span

FILE = "design.inp"


@dataclass(frozen=True)
class DesignTerms:
    """The pipes were sized under these terms."""

    service_pressure: float  # m
    maximum_velocity: float | None  # in the job's units
    demands: Path | None  # the table of demand cases, if one was given


def report_of(job: JobContext, frame: Any, titles: dict[str, str], notes: list[str], terms: DesignTerms) -> Report:
    """`frame` has a row for each sized pipe, in the job's units, and what the search found in its `attrs`."""
    about = frame.attrs
    elements = Elements(job.network)
    warnings = []
    if about["feasible"] and about["failure"]:
        warnings.append(f"When {FILE} is run as it stands, {about['failure']}.")
    pipes = elements.links(frame["pipe"])
    sizes = frame.diameter.to_numpy()
    return Report(
        title="Least-cost design",
        verdict=_verdict(about),
        facts=_facts(job, frame, terms),
        colouring=Colouring(titles["diameter"], pipes, sizes, colours.each_its_own(sizes)),
        marks=_marks(elements, frame, terms),
        tables=[table_of("Pipes", frame, titles, [[pipe] for pipe in pipes])],
        warnings=warnings,
        notes=[*notes, *_notes(job, about["exempt"])],
    )


def _verdict(about: dict[str, Any]) -> Verdict:
    searched_all = about["all_tried"] or about["beyond_catalogue"]
    if not about["feasible"]:
        cause = " Even the largest pipes miss a limit." if about["beyond_catalogue"] else ""
        nearest = f"In the design that comes nearest, shown here, {about['failure']}."
        steps = [] if searched_all else ["Give the search more time with --seconds."]
        steps.append("Add sizes to the catalogue, size more of the pipes, or relax the limit that is missed.")
        return Verdict("failed", f"No feasible design was found, so there is no {FILE}.{cause} {nearest}", steps)
    kept = "the limits in the cases that you chose" if about["failure"] else "every limit"
    steps = [
        f"Check {FILE} with `pignn fireflow` and `pignn criticality`, since a cheapest design has little to spare."
    ]
    if not about["all_tried"]:
        steps.append("Try a longer --seconds or another --seed, which may find a cheaper design.")
    return Verdict("passed", f"The cheapest design found costs {figure(about['cost'])}, and keeps {kept}.", steps)


def _marks(elements: Elements, frame: Any, terms: DesignTerms) -> list[Mark]:
    about = frame.attrs
    lowest = [about["lowest_at"]] if math.isfinite(about["lowest_pressure"]) else []
    too_fast = frame["pipe"][frame.velocity > terms.maximum_velocity] if terms.maximum_velocity else []
    return [
        Mark("the least pressure to spare", elements.nodes(lowest)),
        Mark("outside its limits", elements.nodes(about["junctions_out_of_limits"])),
        Mark("too high a velocity", elements.links(too_fast)),
    ]


def _notes(job: JobContext, exempt: list[str]) -> list[str]:
    notes = []
    if exempt:
        they = agreeing(len(exempt), "has no demand and is", "have no demand and are")
        clause = f"{named('junction', exempt)} {they} below the service pressure even with the largest pipes"
        notes.append(sentence(f"{clause}, so that limit does not apply there"))
    if job.network.pressure_driven:
        notes.append(
            "Demand depends on pressure in this network, so each customer must also have the pressure that "
            "delivers its whole demand. With --demand-model dda, the service pressure is enough."
        )
    return notes


def _facts(job: JobContext, frame: Any, terms: DesignTerms) -> list[str]:
    about = frame.attrs
    units = job.units
    when = moment(about["time_s"], job.network.times.clock_start)
    if about["through_time"]:
        when = f"at every step of {span(job.network.times.duration)}"
    elif terms.demands:
        when = f"in each case of {terms.demands.name}"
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
        lowest = figure(about["lowest_pressure"] / units.pressure)
        limit = figure(terms.service_pressure / units.pressure)
        facts.append(
            f"Of the junctions that must keep the service pressure of {limit} {units.pressure_name}, "
            f"junction {about['lowest_at']} has the least, with {lowest} {units.pressure_name}."
        )
    if about["interrupted"]:
        facts.append("The search was interrupted.")
    return facts
