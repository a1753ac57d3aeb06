"""`pignn calibrate`"""

import sys
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path

from tqdm import tqdm

from pignn_lightning.commands.calibrate.results import FILE, TABLES, CalibrationTables, unit_of
from pignn_lightning.commands.calibrate_report import report_of
from pignn_lightning.commands.measured import pressure_noise, read_facts, read_record, seconds_of
from pignn_lightning.commands.options import Invocation
from pignn_lightning.commands.output import UNCONVERGED
from pignn_lightning.commands.page import REPORT, finish, publish
from pignn_lightning.errors import InputError
from pignn_lightning.formats.inp.writing import write_calibrated
from pignn_lightning.formats.tables.calibration_choices import read_limits, read_members
from pignn_lightning.formats.tables.reader import TableReader
from pignn_lightning.studies.calibration.method import calibrate_record
from pignn_lightning.studies.calibration.settings import EVERY, CalibrationSettings, Limit
from pignn_lightning.studies.measurements.record import Record


def run(options: Namespace) -> int:
    job = Invocation.of(options)
    with job.drafting(TABLES, [REPORT, FILE]) as (draft, reader):
        record = read_record(job, reader)
        settings = _settings(job, reader, record)
        with tqdm(bar_format="Now {desc}.", desc="starting", leave=False, disable=not sys.stderr.isatty()) as stages:
            found = calibrate_record(job.network, record, settings, stages.set_description_str)
        write_calibrated(job.as_read, options.file, options.encoding, found._details.changes, draft / FILE)
        results = CalibrationTables.of(job, record, found)
        results.write(draft)
        report = report_of(results)
        errors = results.errors.to_dict("index")
        publish(job, draft, report, converged=found.converged, errors=errors, **read_facts(record))
    finish(job, report)
    return 0 if found.converged else UNCONVERGED


def _settings(job: Invocation, reader: TableReader, record: Record) -> CalibrationSettings:
    options = job.options
    network = job.network
    pipes = [name for name, is_pipe in zip(network.link_names, network.is_pipe, strict=True) if is_pipe]
    return CalibrationSettings(
        groups=read_members(reader, options.groups, "pipe", pipes, "group") if options.groups else {},
        zones=read_members(reader, options.zones, "junction", network.junction_names, "zone") if options.zones else {},
        limits=tuple(_limits(job, reader, record, options.limits)) if options.limits else (),
        total_spread=options.total_spread,
        demand_spread=options.demand_spread,
        roughness_spread=options.roughness_spread,
        offset_spread=options.offset_spread and options.offset_spread * job.units.pressure,
        pressure_noise=pressure_noise(job),
        throttles=options.throttles,
        folds=options.folds,
        fit_until=None if options.fit_until is None else seconds_of(job, record, options.fit_until, "--fit-until"),
        test_days=options.test_days,
    )


def _limits(job: Invocation, reader: TableReader, record: Record, path: Path) -> Iterator[Limit]:
    for place, parameter, element, *bounds in read_limits(reader, path):
        size, _ = unit_of(job, record, parameter, element)
        try:
            yield Limit(parameter, element or EVERY, *(None if bound is None else bound * size for bound in bounds))
        except InputError as error:
            raise InputError(f"{place}: {error}") from None
