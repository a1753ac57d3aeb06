"""What the commands that read measurements share: the record, the labels of its rows, and what was left out."""

from collections import Counter
from dataclasses import asdict
from typing import Any

import numpy as np

from pignn_lightning.commands.options import Invocation
from pignn_lightning.errors import InputError
from pignn_lightning.formats.tables.grids import open_grid
from pignn_lightning.formats.tables.logs import read_log
from pignn_lightning.formats.tables.reader import TableReader
from pignn_lightning.reports.content import Elements, Table
from pignn_lightning.studies.measurements.assembly import assemble
from pignn_lightning.studies.measurements.moments import date_at, seconds_at
from pignn_lightning.studies.measurements.quantities import READINGS, TABLES
from pignn_lightning.studies.measurements.record import Record, Sensor
from pignn_lightning.studies.measurements.tags import TagTable, read_tags, tags_fit
from pignn_lightning.wording import counted, joined, moment, span

_SENSORS = {"pressure": "pressure logger", "head": "head logger", "flow": "flow meter", "level": "level gauge"}


def read_record(job: Invocation, reader: TableReader, keep_empty_rows: bool = False) -> Record:
    """From the options of `add_measurements`."""
    paths = {name: path for name in TABLES if (path := getattr(job.options, name))}
    measured = [kind.table for kind in READINGS.values()]
    if paths.keys().isdisjoint([*measured, "measurements"]):
        options = ", ".join(f"--{name.replace('_', '-')}" for name in measured)
        raise InputError(f"Give some readings: any of {options}, or --measurements with --sensors.")
    if "measurements" in paths and "sensors" not in paths:
        raise InputError(
            "--measurements needs --sensors, a table that says what each tag means, as in 'tag,element,quantity,unit' "
            "above 'PT-101,J1,pressure,bar'. For a table by ID, use --measured-pressures or the like."
        )
    tags = TagTable([], [])
    if path := paths.get("sensors"):
        with open_grid(path, tags_fit, reader.encoding, reader.sheet, "sensors") as grid:
            tags = read_tags(path, grid, job.network, job.units, reader.decimal)
    calendar = job.calendar(job.network.times.duration)
    return assemble(
        job.network,
        job.units,
        paths,
        lambda name, subject: read_log(reader, paths[name], subject),
        tags,
        calendar,
        keep_empty_rows,
    )


def pressure_noise(job: Invocation) -> float | None:
    """In m, or None for the command's default."""
    return job.options.pressure_noise and job.options.pressure_noise * job.units.pressure


def seconds_of(job: Invocation, record: Record, text: str, option: str) -> int:
    """An option that is a date, or a time from the start such as 36h."""
    return seconds_at(job.network, record, text, option, job.calendar(job.network.times.duration))


def time_labels(record: Record, seconds: np.ndarray) -> list[str]:
    """Dates if time zero has one, and otherwise the seconds themselves."""
    if record.start is None:
        return [str(int(second)) for second in seconds]
    return [date_at(record.start, int(second)).isoformat(" ") for second in seconds]


def row_labels(record: Record) -> tuple[str, list[str]]:
    """The header of the first column of a table of results, and its cell for each row of the record."""
    if record.times is not None:
        return "time_s" if record.start is None else "time", time_labels(record, record.times)
    return "sample", list(map(str, range(1, len(record) + 1) if record.samples is None else record.samples))


def when(job: Invocation, record: Record, seconds: float) -> str:
    """For a sentence, such as "on 2024-05-01 at 06:00" or "on day 3 at 23:00"."""
    if record.start is None:
        return moment(seconds, job.network.times.clock_start)
    return f"{date_at(record.start, float(seconds)):on %Y-%m-%d at %H:%M}"


def element_of(elements: Elements, sensor: Sensor) -> int:
    """Its number in a report."""
    return (elements.links if sensor.quantity == "flow" else elements.nodes)([sensor.element])[0]


def what_was_read(record: Record) -> list[str]:
    """Sentences for a report."""
    kinds = Counter[str](sensor.quantity for sensor in record.sensors)
    sensors = joined(counted(kinds[quantity], noun) for quantity, noun in _SENSORS.items() if kinds[quantity])
    rows = f"in {counted(len(record), 'sample')}"
    if record.times is not None:
        lasting = f" over {span(int(record.times[-1] - record.times[0]))}" if len(record) > 1 else ""
        rows = f"at {counted(len(record), 'time')}{lasting}"
    facts = [f"The record has {counted(int(np.isfinite(record.readings).sum()), 'reading')} from {sensors}, {rows}."]
    reasons = Counter[str]()
    for each in record.left_out:
        reasons[each.reason] += each.count
    if reasons:
        parts = joined((f"{count:,} as {reason}" for reason, count in reasons.most_common()), len(reasons))
        facts.append(f"Some readings were left out: {parts}.")
    return facts


def left_out_tables(job: Invocation, record: Record) -> list[Table]:
    """One table for a report, or none if every reading was used."""
    if not record.left_out:
        return []
    elements = Elements(job.network)
    rows = sorted(record.left_out, key=lambda each: -each.count)
    places = {sensor.name: [element_of(elements, sensor)] for sensor in record.sensors}
    columns: dict[str, list[Any]] = {
        "sensor": [each.sensor for each in rows],
        "left out as": [each.reason for each in rows],
        "readings": [each.count for each in rows],
    }
    return [Table("Readings that were left out", columns, [places.get(each.sensor, []) for each in rows])]


def read_facts(record: Record) -> dict[str, Any]:
    """For run.json."""
    return {
        "start": record.start and record.start.isoformat(),
        "rows": len(record),
        "readings": int(np.isfinite(record.readings).sum()),
        "left_out": [asdict(each) for each in record.left_out],
    }
