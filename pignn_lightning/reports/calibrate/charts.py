"""Measured against modelled for each sensor of a calibration: as charts through time, or as a table of samples."""

import numpy as np

from pignn_lightning.formats.tables.units import unit_of
from pignn_lightning.reports.calibrate.results import CalibrationTables
from pignn_lightning.reports.content import Chart, Elements, Table, View
from pignn_lightning.reports.measured import element_of, row_labels
from pignn_lightning.reports.traces import Traces
from pignn_lightning.studies.measurements.quantities import READINGS
from pignn_lightning.studies.measurements.record import Floats, Indices

_LEGEND = ("measured", "before calibration", "after calibration")
_KEY = "Both models are the file alone, with no measured input and no offset."
_FEWEST_TIMES = 6  # for a chart
_MOST_ROWS = 5000  # in the table


def _compared(results: CalibrationTables) -> Floats:
    """Return the values as [lines of the legend, rows, sensors]."""
    details = results.found._details
    return np.stack([results.record.readings, details.before_alone, details.alone]) / results.sizes


def _shown(results: CalibrationTables) -> Indices:
    """Choose the sensors to show. In a sample, a tank's level is an input, so the model cannot differ from it."""
    record = results.record
    return record.positions("pressure", "head", "flow") if record.times is None else np.arange(len(record.sensors))


def charts_of(results: CalibrationTables, elements: Elements) -> list[Chart]:
    record = results.record
    charts = []
    if record.times is None or len(record) < _FEWEST_TIMES:
        return []
    times, values = _with_breaks(record.times, _compared(results))
    traces = Traces(times, len(_LEGEND), len(record.sensors))
    traces.add(slice(None), times, values)
    for quantity, kind in READINGS.items():
        columns = [column for column in _shown(results) if record.sensors[column].quantity == quantity]
        views = [
            View(
                record.sensors[column].name,
                [traces.line(line, column) for line in range(len(_LEGEND))],
                element_of(elements, record.sensors[column]),
            )
            for column in columns
        ]
        if views:
            title = f"Measured and modelled {kind.plural} ({unit_of(results.job.units, quantity).name})"
            charts.append(Chart(title, traces.seconds, _LEGEND, views, key=_KEY))
    return charts


def _with_breaks(times: Indices, values: Floats) -> tuple[Indices, Floats]:
    """An empty row in each long gap keeps a line from being drawn across it."""
    steps = np.diff(times)
    after = np.flatnonzero(steps > max(6 * np.median(steps), 6 * 3600)) + 1
    return np.insert(times, after, times[after - 1] + 1), np.insert(values, after, np.nan, axis=1)


def reading_tables(results: CalibrationTables, elements: Elements) -> list[Table]:
    """Where there is no chart, tabulate the readings, from the largest error."""
    record = results.record
    values = _compared(results)
    if record.times is not None and len(record) >= _FEWEST_TIMES:
        return []
    rows, columns = np.nonzero(~np.isnan(values[0]) & np.isin(np.arange(len(record.sensors)), _shown(results)))
    measured, before, after = values[:, rows, columns]
    order = np.argsort(-np.abs(after - measured), kind="stable")[:_MOST_ROWS]
    header, labels = row_labels(record)
    sensors = [record.sensors[column] for column in columns[order]]
    table = {
        header.replace("_s", " (s)"): [labels[row] for row in rows[order]],
        "sensor": [sensor.name for sensor in sensors],
        "unit": results.sensors.unit.to_numpy()[columns[order]].tolist(),
        **dict(zip(_LEGEND, (measured[order], before[order], after[order]), strict=True)),
    }
    title = "Measured and modelled, from the largest error"
    return [Table(title, table, [[element_of(elements, sensor)] for sensor in sensors])]
