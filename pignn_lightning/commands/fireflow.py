"""`pignn fireflow`"""

import warnings
from argparse import Namespace
from typing import Any

from pignn_lightning.commands.options import Job
from pignn_lightning.commands.page import REPORT, Page, figure, finish, in_units, publish
from pignn_lightning.errors import ConvergenceWarning, HydraulicWarning, listing
from pignn_lightning.planning.common import clock
from pignn_lightning.planning.fire import cautions, fireflow


def run(options: Namespace) -> int:
    job = Job.of(options)
    network, units, required, names = job.network, job.units, options.required_flow, job.units.names()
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
        page, notes = _page(job, frame, already, list(cautions(found).values())), list(network.notes)
        if network.pressure_driven:
            notes.append("Demand depends on pressure in this network, but here every demand is drawn in full.")
        publish(job, draft, frame, titles, page, notes, time_s=found.attrs["time_s"], already_low=already)
    finish(job, page, notes)
    return 0


def _page(job: Job, frame: Any, already_low: list[str], warned: list[str]) -> Page:
    units, required, unit = job.units, job.options.required_flow, job.units.names()["flow"]
    limit, flows = f"{figure(job.service_pressure / units.pressure)} {units.pressure_name}", frame.available_flow
    verdict = f"Every junction studied is below {limit} even without a fire."
    if len(flows := flows[~frame.already_low]):
        least = f"{figure(flows.min())} {unit}, at junction {frame.junction[flows.idxmin()]}"
        verdict = f"The least fire flow is {least}; the median is {figure(flows.quantile(0.5, 'lower'))}."
    studied = "1 junction" if len(frame) == 1 else f"each of {len(frame):,} junctions"
    facts = [f"A fire was tried at {studied}, {clock(frame.attrs['time_s'])} hours from the start, keeping {limit}."]
    alarms, meaning, good = frame.junction[frame.already_low].tolist(), "already below the limit", None
    if required:
        alarms, wanted = frame.junction[~frame.passes].tolist(), f"{figure(required)} {unit}"
        facts.append(verdict)
        verdict, meaning, good = f"Every junction can give {wanted}.", "fails", not alarms
        if alarms:
            verdict = f"{len(alarms):,} of {len(frame):,} junctions cannot give {wanted}."
    if already_low:
        facts.append(f"Junction {listing(already_low)} is below {limit} even without a fire, and so limits no other.")
    return Page("Fire flow", verdict, good, facts, "available_flow", alarms, meaning, warned)
