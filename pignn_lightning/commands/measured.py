"""Reading the record of measurements that `calibrate`, `estimate` and `leaks` start from."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from pignn_lightning.commands.invocation import Invocation
from pignn_lightning.errors import InputError
from pignn_lightning.formats.tables.grids import Grid, Judge, open_grid
from pignn_lightning.formats.tables.logs import Log, read_logs
from pignn_lightning.formats.tables.reader import TableReader
from pignn_lightning.formats.tables.subjects import Subject
from pignn_lightning.studies.measurements.assembly import assemble
from pignn_lightning.studies.measurements.moments import seconds_at
from pignn_lightning.studies.measurements.quantities import READINGS, TABLES
from pignn_lightning.studies.measurements.record import Record
from pignn_lightning.studies.measurements.sources import JobTables


def read_record(job: Invocation, reader: TableReader, keep_empty_rows: bool = False) -> Record:
    """Read the tables that the options of `add_measurements` name."""
    paths = {name: getattr(job.options, name) for name in TABLES if getattr(job.options, name)}
    measured = [kind.table for kind in READINGS.values()]
    if paths.keys().isdisjoint([*measured, "measurements"]):
        options = ", ".join(f"--{name.replace('_', '-')}" for name in measured)
        raise InputError(f"Give some readings: any of {options}, or --measurements with --sensors.")
    if "measurements" in paths and "sensors" not in paths:
        raise InputError(
            "--measurements needs --sensors, a table that says what each tag means, as in 'tag,element,quantity,unit' "
            "above 'PT-101,J1,pressure,bar'. For a table by ID, use --measured-pressures or the like."
        )

    def logs(name: str, subject: Subject) -> list[Log]:
        descriptions = [paths[each].resolve() for each in ("sensors", "offsets") if each in paths]
        files = [path for path in paths[name] if path.resolve() not in descriptions]  # A folder may hold those too.
        return [log for path in files or paths[name] for log in read_logs(reader, path, subject)]

    @contextmanager
    def grid(name: str, judge: Judge) -> Iterator[tuple[Path, Grid]]:
        with open_grid(paths[name], judge, reader.encoding, reader.sheet, name, other_sheets=True) as opened:
            yield paths[name], opened

    tables = JobTables(paths, logs, grid, job.units, reader.decimal)
    return assemble(job.network, tables, job.calendar(job.network.times.duration), keep_empty_rows)


def pressure_noise(job: Invocation) -> float | None:
    """Return --pressure-noise in m, or None for the command's default."""
    return job.options.pressure_noise and job.options.pressure_noise * job.units.pressure


def seconds_of(job: Invocation, record: Record, text: str, option: str) -> int:
    """Read an option that is a date, or a time from the start such as 36h, as seconds from the start."""
    return seconds_at(job.network, record, text, option, job.calendar(job.network.times.duration))


def read_facts(record: Record) -> dict[str, Any]:
    """Return what run.json says about the record."""
    return {
        "start": record.start and record.start.isoformat(),
        "rows": len(record),
        "readings": int(np.isfinite(record.readings).sum()),
        "left_out": [asdict(each) for each in record.left_out],
    }
