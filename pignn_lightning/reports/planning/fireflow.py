"""The page of `pignn fireflow`."""

from typing import Any

import numpy as np

from pignn_lightning.reports import colours
from pignn_lightning.reports.content import Colouring, Elements, Mark, Report, Verdict
from pignn_lightning.reports.context import JobContext
from pignn_lightning.reports.frames import table_of
from pignn_lightning.studies.planning.fire import cautions
from pignn_lightning.wording import agreeing, figure, moment, named, sentence

_HEADINGS = {
    "limiting_junction": "is the first to fall to the service pressure as the fire grows",
    "static_pressure": "is the pressure without a fire",
    "pressure_left": "is the pressure at the hydrant while the required flow is drawn",
    "lowest_pressure_left": "is the lowest then, at the hydrant or at any customer who is not already low",
    "past_curve": "means that a pump runs past the end of its curve, so the flow may not be there",
    "lower_bound": "means that a slightly larger fire has no converged answer, so more may be available",
}


def report_of(
    job: JobContext,
    frame: Any,
    titles: dict[str, str],
    notes: list[str],
    *,
    service_pressure: float,
    required: float | None,
    already_low: list[str],
) -> Report:
    """`frame` and the `required` flow are in the job's units, and `service_pressure` is in m."""
    elements = Elements(job.network)
    limit = f"{figure(service_pressure / job.units.pressure)} {job.units.pressure_name}"
    unit = job.units.names()["flow"]
    frame = frame.sort_values("available_flow", kind="stable")
    least = _least_flow(frame, limit, unit)
    facts = _already_low(limit, already_low)
    flows = frame.available_flow.to_numpy()
    if required:
        facts.insert(0, least)
        verdict = _against_requirement(frame, _flow(required, unit))
        # A junction may pass with a flow that the search found to be a hair under the requirement.
        flows = np.where(frame.passes, flows.clip(min=required), flows)
    else:
        step = "Give --required-flow to pass or fail each junction."
        verdict = Verdict("no verdict", f"No required flow was given. {least}", [step])
    hydrants = elements.nodes(frame.junction)
    rows = [[hydrant] for hydrant in hydrants]
    return Report(
        title="Fire flow",
        verdict=verdict,
        facts=facts,
        details=_details(job, frame, limit),
        colouring=Colouring(titles["available_flow"], hydrants, flows, colours.capacity(flows, required)),
        marks=_marks(elements, frame, limit, already_low),
        tables=[table_of("Junctions, from the least fire flow", frame, titles, rows, _HEADINGS)],
        warnings=list(cautions(frame).values()),
        notes=notes,
    )


def _against_requirement(frame: Any, wanted: str) -> Verdict:
    failing = frame.junction[~frame.passes].tolist()
    if not failing:
        return Verdict("passed", f"Every junction studied can give {wanted}.")
    steps = [
        f"Look at what limits {named('junction', failing)}: the table names the junction whose pressure falls first.",
        "Enlarge the pipes that feed them, as `pignn design` does for a table of fire demands, and run this again.",
    ]
    return Verdict("failed", f"{len(failing):,} of {len(frame):,} junctions cannot give {wanted}.", steps)


def _least_flow(frame: Any, limit: str, unit: str) -> str:
    """Say which junction has the least fire flow, of those that are above the `limit` without a fire."""
    usable = frame[~frame.already_low]
    low = frame.junction[frame.already_low].tolist()
    if not len(usable):
        return f"Every junction studied is below {limit} even without a fire."
    weakest = usable.iloc[0]
    least = f"the least fire flow is {_flow(weakest.available_flow, unit)}, at junction {weakest.junction}"
    if len(usable) > 1:
        median = usable.available_flow.quantile(0.5, "lower")
        least += f", and {'their' if low else 'the'} median is {_flow(median, unit)}"
    if not low:
        return sentence(least)
    give = agreeing(len(low), "is already low, and gives", "are already low, and give")
    none = sentence(f"{named('junction', low)} {give} no fire flow")
    return f"{none} Of the others, {least}."


def _details(job: JobContext, frame: Any, limit: str) -> list[str]:
    studied = "one junction" if len(frame) == 1 else f"each of {len(frame):,} junctions in turn"
    return [
        f"A fire was tried at {studied}, {moment(frame.attrs['time_s'], job.network.times.clock_start)}.",
        f"The fire flow is the most that can be drawn while the hydrant and all customers keep {limit}.",
    ]


def _already_low(limit: str, junctions: list[str]) -> list[str]:
    if not junctions:
        return []
    does = agreeing(
        len(junctions),
        f"is below {limit} even without a fire, so its pressure does",
        f"are below {limit} even without a fire, so their pressures do",
    )
    return [sentence(f"{named('junction', junctions)} {does} not limit the fire flow elsewhere")]


def _marks(elements: Elements, frame: Any, limit: str, already_low: list[str]) -> list[Mark]:
    weakest = frame.junction[~frame.already_low].head(1)
    scope = " of those not already low" if frame.already_low.any() else ""
    return [
        Mark(f"the least fire flow{scope}", elements.nodes(weakest)),
        Mark(f"already low: below {limit} without a fire", elements.nodes(already_low)),
    ]


def _flow(value: float, unit: str) -> str:
    return f"{figure(value)} {unit}" if np.isfinite(value) else figure(value)
