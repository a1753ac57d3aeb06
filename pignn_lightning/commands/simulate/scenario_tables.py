"""The scenarios of `pignn simulate`, from its tables."""

from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from pignn_lightning.commands.cases import Labelled, aligned, labelled, read_tables
from pignn_lightning.commands.invocation import Invocation
from pignn_lightning.formats.tables.closures import Closures
from pignn_lightning.formats.tables.reader import TableReader
from pignn_lightning.formats.tables.series import Series, changes_in_time
from pignn_lightning.formats.tables.subjects import Floats, Subject
from pignn_lightning.formats.tables.times import Calendar, read_times
from pignn_lightning.simulation.scenarios import Scenarios

ARRAYS = ("demand_factors", "diameters", "roughness", "tank_levels")


class ScenarioTables:
    """Scenario i is the same in every table. It has one row in `tables`, and a row for each time in `series`."""

    def __init__(self, job: Invocation, reader: TableReader, duration: int) -> None:
        network = job.network
        options = job.options
        calendar = job.calendar(duration)
        self.network = network
        self.notes = list[str]()
        paths = {name: getattr(options, name) for name in ARRAYS if getattr(options, name)}
        self.tables = read_tables(job, reader, paths, self.notes)
        self.series: dict[str, Series] = {}
        changing = [name for name, table in self.tables.items() if changes_in_time(table)]
        for name in changing:
            if name == "demand_factors":
                self.series[name] = Series(self.tables.pop(name), calendar.times)
            else:
                what = name.replace("_", " ")
                path = self.tables[name].path
                self.notes.append(f"{path}: each row is a scenario, since {what} cannot be set during a run.")
        for name, subject in (("patterns", Subject.patterns(network)), ("pump_schedules", Subject.schedules(network))):
            if path := getattr(options, name):
                self.series[name] = Series(reader.read(path, subject), calendar.times)
                self.notes += self.series[name].table.notes
        closures = Closures(reader, options.closures, network.link_names, calendar.times) if options.closures else None
        self.outages = self._place_in_time(closures, calendar)

        sources = [labelled(table) for table in self.tables.values()]
        if closures:
            sources.append(_source(closures.path, closures.count, closures.labels))
        sources += [_source(each.table.path, len(each.groups), each.labels) for each in self.series.values()]
        self.count, self.labels = aligned(sources)

    def _place_in_time(self, closures: Closures | None, calendar: Calendar) -> dict[str, Floats]:
        """Read the times of all the tables, and the date of time zero. Return the outages, by their links."""
        stated = [series.time_columns for series in self.series.values() if series.time_columns]
        timeline = read_times(stated + (closures.time_columns if closures else []), calendar)
        self.notes += timeline.notes
        start = timeline.start
        self.start = start and start.replace(tzinfo=start.tzinfo or calendar.zone)
        found = iter(timeline.tables)
        for series in self.series.values():
            self.notes += series.place(next(found) if series.time_columns else None)
        if closures is None:
            return {}
        outages = closures.spans(list(found))
        self.notes += closures.notes
        return outages

    def blocks(self, size: int) -> Iterator[tuple[list[str], Scenarios]]:
        for first in range(0, self.count, size):
            rows = min(size, self.count - first)
            given: dict[str, Any] = {
                name: np.nan_to_num(table.values(first, rows), nan=1.0) for name, table in self.tables.items()
            }
            for name, series in self.series.items():
                given[name] = self._changing(name, series, _part(len(series.groups), first, rows))
            spans = {link: each[:, _part(each.shape[1], first, rows)] for link, each in self.outages.items()}
            spans = {link: each for link, each in spans.items() if np.isfinite(each).any()}
            given["closures"] = {link: starts for link, (starts, _) in spans.items()}
            given["reopenings"] = {link: ends for link, (_, ends) in spans.items()}
            # These have a row for every scenario of the block, even if no other input does.
            factors = given.get("demand_factors", 1.0)
            shape = (rows, self.network.junction_count)
            if isinstance(factors, dict):
                given["demand_factors"] = {time: np.broadcast_to(each, shape) for time, each in factors.items()}
            else:
                given["demand_factors"] = np.broadcast_to(factors, shape)
            yield list(islice(self.labels, rows)), Scenarios.of(self.network, **given)

    def _changing(self, name: str, series: Series, scenarios: slice) -> dict[Any, Any]:
        """Return an input that changes through time, in the form in which `simulate` takes it."""
        if name == "demand_factors":
            return series.by_time(scenarios)
        ids = self.network.pump_names if name == "pump_schedules" else list(self.network.patterns)
        given = np.flatnonzero(series.table.given)
        if series.repeats:
            values = series.periods(scenarios)
            if series.time_columns is None or not np.isnan(values).any():
                return {ids[i]: np.nan_to_num(values[:, :, i], nan=1.0) for i in given}
        rows = series.by_time(scenarios)
        return {ids[i]: {time: values[:, i] for time, values in rows.items()} for i in given}


def _source(path: Path, count: int, labels: list[str] | None) -> Labelled:
    return path, count, (lambda: iter(labels)) if labels else None


def _part(count: int, first: int, rows: int) -> slice:
    """Choose a block of a table's scenarios. A single scenario stands for all."""
    return slice(0, 1) if count == 1 else slice(first, first + rows)
