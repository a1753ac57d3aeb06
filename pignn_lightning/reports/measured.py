"""What the pages for measurements share: the labels of a record's rows, what was read, and what was left out."""

from collections import Counter
from typing import Any

import numpy as np

from pignn_lightning.reports.clock import Clock
from pignn_lightning.reports.content import Elements, Table
from pignn_lightning.reports.context import JobContext
from pignn_lightning.studies.measurements.moments import date_at
from pignn_lightning.studies.measurements.quantities import READINGS
from pignn_lightning.studies.measurements.record import Record, Sensor
from pignn_lightning.wording import counted, joined, span

_SENSORS = {"pressure": "pressure logger", "head": "head logger", "flow": "flow meter", "level": "level gauge"}


def time_labels(record: Record, seconds: np.ndarray) -> list[str]:
    """Label times by their dates if time zero has one, and otherwise by the seconds themselves."""
    if record.start is None:
        return [str(int(second)) for second in seconds]
    return [date_at(record.start, int(second)).isoformat(" ") for second in seconds]


def row_labels(record: Record) -> tuple[str, list[str]]:
    """Return the header of the first column of a table of results, and its cell for each row of the record."""
    if record.times is not None:
        header = "time_s" if record.start is None else "time"
        return header, time_labels(record, record.times)
    samples = range(1, len(record) + 1) if record.samples is None else record.samples
    return "sample", list(map(str, samples))


def when(job: JobContext, record: Record, seconds: float) -> str:
    """Word a time for a sentence, such as "on 2024-05-01 at 06:00" or "on day 3 at 23:00"."""
    return Clock(job.network.times.clock_start, record.start).moment(seconds)


def element_of(elements: Elements, sensor: Sensor) -> int:
    """Return the number that a report gives to the sensor's node or link."""
    return (elements.links if sensor.on_link else elements.nodes)([sensor.element])[0]


def tags_of(elements: Elements, record: Record) -> dict[str, int]:
    """Map each sensor's name to its node or link, for `Report.tags`."""
    return {sensor.name: element_of(elements, sensor) for sensor in record.sensors}


def sensor_table(elements: Elements, record: Record) -> Table:
    """Give each sensor a row, for a page that has no fuller table of them."""
    columns: dict[str, Any] = {
        "sensor": [sensor.name for sensor in record.sensors],
        "at": [sensor.element for sensor in record.sensors],
        "reads": [sensor.quantity for sensor in record.sensors],
        "readings": np.isfinite(record.readings).sum(axis=0),
    }
    return Table("Sensors", columns, [[element_of(elements, sensor)] for sensor in record.sensors])


def what_was_read(record: Record) -> list[str]:
    """Say how many readings the record has, and how many were left out."""
    kinds = Counter[str](sensor.quantity for sensor in record.sensors)
    nouns = {quantity: _SENSORS.get(quantity, f"{quantity} sensor") for quantity in READINGS}
    sensors = joined(counted(kinds[quantity], noun) for quantity, noun in nouns.items() if kinds[quantity])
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


def left_out_tables(job: JobContext, record: Record) -> list[Table]:
    """Return one table for a report, or none if every reading was used."""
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
    if any(each.periods for each in rows):
        columns["when"] = [each.periods for each in rows]
    return [Table("Readings that were left out", columns, [places.get(each.sensor, []) for each in rows])]
