"""`pignn fireflow`"""

import warnings
from argparse import Namespace
from typing import Any

import numpy as np

from pignn_lightning.commands.options import Invocation
from pignn_lightning.commands.page import REPORT, finish, in_units, publish, table_of, write_study
from pignn_lightning.errors import ConvergenceWarning, HydraulicWarning
from pignn_lightning.reports import colours
from pignn_lightning.reports.content import Colouring, Elements, Mark, Report
from pignn_lightning.studies.planning.fire import cautions, fireflow
from pignn_lightning.wording import agreeing, figure, moment, named, sentence

_HEADINGS = {
    "limiting_junction": "is the first to fall to the service pressure as the fire grows",
    "static_pressure": "is the pressure without a fire",
    "pressure_left": "is the pressure at the hydrant while the required flow is drawn",
    "lowest_pressure_left": "is the lowest then, at the hydrant or at any customer who is not already low",
    "past_curve": "means that a pump runs past the end of its curve, so the flow may not be there",
    "lower_bound": "means that a slightly larger fire has no converged answer, so more may be available",
}


def run(options: Namespace) -> int:
    job = Invocation.of(options)
    network = job.network
    units = job.units
    required = options.required_flow
    names = job.units.names()
    with job.drafting(["fireflow"], [REPORT]) as (draft, _), warnings.catch_warnings():
        for category in (ConvergenceWarning, HydraulicWarning):
            warnings.simplefilter("ignore", category)  # the page has them
        found = fireflow(
            network,
            junctions=job.ids(options.junctions, network.node_names),
            service_pressure=job.service_pressure,
            required_flow=required and required * units.flow,
            time=options.time,
            progress=True,
        )
        pressures = dict.fromkeys(
            ("static_pressure", "pressure_left", "lowest_pressure_left"), (units.pressure, names["pressure"])
        )
        frame, titles = in_units(found, {"available_flow": (units.flow, names["flow"]), **pressures})
        already = list(dict.fromkeys([*found.attrs["already_low"], *found.junction[found.already_low]]))
        notes = [*network.notes, *found.attrs.get("notes", [])]
        if network.pressure_driven:
            notes.append("Demand depends on pressure in this network, but here every demand is drawn in full.")
        write_study(job, draft, frame)
        report = _report(job, frame, titles, already, notes)
        publish(job, draft, report, time_s=found.attrs["time_s"], already_low=already)
    finish(job, report)
    return 0


def _report(job: Invocation, frame: Any, titles: dict[str, str], already_low: list[str], notes: list[str]) -> Report:
    units = job.units
    required = job.options.required_flow
    elements = Elements(job.network)
    limit = f"{figure(job.service_pressure / units.pressure)} {units.pressure_name}"
    unit = units.names()["flow"]
    frame = frame.sort_values("available_flow", kind="stable")
    verdict = f"Every junction studied is below {limit} even without a fire."
    marks = []
    if len(usable := frame[~frame.already_low]):
        weakest = usable.iloc[0]
        median = usable.available_flow.quantile(0.5, "lower")
        least = f"the least fire flow is {_flow(weakest.available_flow, unit)}, at junction {weakest.junction}"
        if len(usable) > 1:
            least += f", and {'their' if frame.already_low.any() else 'the'} median is {_flow(median, unit)}"
        verdict = sentence(least)
        meaning = "the least fire flow"
        if low := frame.junction[frame.already_low].tolist():
            give = agreeing(len(low), "is already low, and gives", "are already low, and give")
            none = sentence(f"{named('junction', low)} {give} no fire flow")
            verdict = f"{none} Of the others, {least}."
            meaning = "the least fire flow of those not already low"
        marks.append(Mark(meaning, elements.nodes([weakest.junction])))
    marks.append(Mark(f"already low: below {limit} without a fire", elements.nodes(already_low)))
    studied = "one junction" if len(frame) == 1 else f"each of {len(frame):,} junctions in turn"
    facts = [
        f"A fire was tried at {studied}, {moment(frame.attrs['time_s'], job.network.times.clock_start)}.",
        f"The fire flow is the most that can be drawn while the hydrant and all customers keep {limit}.",
    ]
    flows = frame.available_flow.to_numpy()
    good = None
    if required:
        failing = int((~frame.passes).sum())
        wanted = _flow(required, unit)
        facts.insert(0, verdict)
        verdict = f"Every junction studied can give {wanted}."
        good = not failing
        if failing:
            verdict = f"{failing:,} of {len(frame):,} junctions cannot give {wanted}."
        # A junction may pass with a flow that the search found to be a hair under the requirement.
        flows = np.where(frame.passes, flows.clip(min=required), flows)
    if already_low:
        does = agreeing(
            len(already_low),
            f"is below {limit} even without a fire, so its pressure does",
            f"are below {limit} even without a fire, so their pressures do",
        )
        facts.append(sentence(f"{named('junction', already_low)} {does} not limit the fire flow elsewhere"))
    hydrants = elements.nodes(frame.junction)
    return Report(
        title="Fire flow",
        verdict=verdict,
        good=good,
        facts=facts,
        colouring=Colouring(titles["available_flow"], hydrants, flows, colours.capacity(flows, required)),
        marks=marks,
        tables=[
            table_of("Junctions, from the least fire flow", frame, titles, [[each] for each in hydrants], _HEADINGS)
        ],
        warnings=list(cautions(frame).values()),
        notes=notes,
    )


def _flow(value: float, unit: str) -> str:
    return f"{figure(value)} {unit}" if np.isfinite(value) else figure(value)
