"""`pignn fireflow`: the flow that each junction can give to a fire."""

import warnings
from argparse import Namespace

from pignn_lightning.commands.invocation import Invocation
from pignn_lightning.commands.publishing import REPORT, finish, publish, write_study
from pignn_lightning.errors import ConvergenceWarning, HydraulicWarning
from pignn_lightning.formats.tables.units import unit_of
from pignn_lightning.reports.frames import in_units
from pignn_lightning.reports.planning.fireflow import report_of
from pignn_lightning.studies.planning.fire import fireflow


def run(options: Namespace) -> int:
    job = Invocation.of(options)
    network = job.network
    units = job.units
    required = options.required_flow
    with job.drafting(["fireflow"], [REPORT]) as (draft, _), warnings.catch_warnings():
        for category in (ConvergenceWarning, HydraulicWarning):
            warnings.simplefilter("ignore", category)  # The page has them.
        found = fireflow(
            network,
            junctions=job.ids(options.junctions, network.node_names),
            service_pressure=job.service_pressure,
            required_flow=required and required * units.flow,
            time=options.time,
            progress=True,
        )
        pressures = dict.fromkeys(
            ("static_pressure", "pressure_left", "lowest_pressure_left"), unit_of(units, "pressure")
        )
        frame, titles = in_units(found, {"available_flow": unit_of(units, "flow"), **pressures})
        already = list(dict.fromkeys([*found.attrs["already_low"], *found.junction[found.already_low]]))
        notes = [*network.notes, *found.attrs.get("notes", [])]
        if network.pressure_driven:
            notes.append("Demand depends on pressure in this network, but here every demand is drawn in full.")
        write_study(job, draft, frame)
        report = report_of(
            job, frame, titles, notes, service_pressure=job.service_pressure, required=required, already_low=already
        )
        publish(job, draft, report, time_s=found.attrs["time_s"], already_low=already)
    return finish(job, report)
