"""`pignn criticality`: the demand that is lost when each pipe or segment is closed."""

import warnings
from argparse import Namespace

from pignn_lightning.commands.invocation import Invocation
from pignn_lightning.commands.publishing import REPORT, finish, publish, write_study
from pignn_lightning.errors import ConvergenceWarning, InputError
from pignn_lightning.formats.tables.lists import read_valves
from pignn_lightning.formats.tables.units import unit_of
from pignn_lightning.reports.frames import in_units
from pignn_lightning.reports.planning.criticality import ClosureTerms, report_of
from pignn_lightning.studies.planning.closures import criticality, failure_message


def run(options: Namespace) -> int:
    if options.demand_model == "dda":
        raise InputError("Criticality needs pressure-dependent demand; leave out --demand-model dda.")
    job = Invocation.of(options)
    network = job.network
    units = job.units
    notes = list(job.network.notes)
    with job.drafting(["criticality"], [REPORT]) as (draft, reader), warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # The report says it.
        valves = None
        if options.isolation_valves:
            valves, read_notes = read_valves(reader, options.isolation_valves, network)
            notes += read_notes
        links = network.link_names if options.links == [] else job.ids(options.links, network.link_names)
        found = criticality(
            network,
            pipes=job.ids(options.pipes, network.link_names),
            links=links,
            isolation_valves=valves,
            service_pressure=job.service_pressure,
            time=options.time,
            from_time=options.from_time,
            to_time=options.to_time,
            duration=options.duration,
            progress=True,
        )
        notes += found.attrs.get("notes", [])
        volume = unit_of(units, "volume")._replace(name=f"{units.length_name}³")
        measures = {"demand_lost": unit_of(units, "flow"), "volume_lost": volume}
        frame, titles = in_units(found, measures)
        write_study(job, draft, frame)
        terms = ClosureTerms(job.service_pressure, options.from_time, options.to_time, measures[frame.columns[2]])
        report = report_of(job, frame, titles, notes, terms)
        failures = found.attrs["failures"]
        publish(job, draft, report, time_s=found.attrs["time_s"], unconverged=len(failures))
    return finish(job, report, failure_message(found) if failures else None)
