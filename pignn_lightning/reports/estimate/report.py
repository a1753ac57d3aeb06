"""The report of `pignn estimate`."""

from collections.abc import Sequence

import numpy as np

from pignn_lightning.formats.tables.units import unit_of
from pignn_lightning.reports import colours
from pignn_lightning.reports.content import Chart, Colouring, Elements, Line, Mark, Report, Table, View
from pignn_lightning.reports.context import JobContext
from pignn_lightning.reports.estimate.faults import fault_content
from pignn_lightning.reports.estimate.junction_chart import JunctionChart, chart_times
from pignn_lightning.reports.estimate.units import column_units
from pignn_lightning.reports.estimate.verdict import facts_of, verdict_of
from pignn_lightning.reports.frames import in_units, table_of
from pignn_lightning.reports.measured import element_of, left_out_tables, tags_of, what_was_read
from pignn_lightning.reports.traces import Traces
from pignn_lightning.studies.estimation.findings import junction_frame, logger_frame
from pignn_lightning.studies.estimation.placement import Choice
from pignn_lightning.studies.estimation.record_estimator import RecordEstimator
from pignn_lightning.studies.estimation.settings import DEFAULT_SETTINGS
from pignn_lightning.studies.estimation.tally import Tally

_MOST_VIEWS = 60  # So many sensors are charted, from the one with the most readings set aside.

_HEADINGS = {
    "head_sd": "is the standard deviation of the head, as a root mean square over the rows that have readings",
    "uninformed": f"means that the readings lower that by under {100 * (1 - DEFAULT_SETTINGS.uninformed_share):.0f} %",
    "head_sd_after": "is the root mean square of the standard deviations of all junctions' heads, with this logger and "
    "those above it, in a few of the rows",
}


def report_of(job: JobContext, estimator: RecordEstimator, loggers: Sequence[Choice], chart: JunctionChart) -> Report:
    network = job.network
    tally = estimator.tally
    elements = Elements(job.network)
    units = job.units
    junctions, titles = in_units(junction_frame(tally), column_units(units))
    places, place_titles = in_units(logger_frame(network, loggers), column_units(units))
    every = range(network.junction_count)
    ranked = junctions.sort_values("head_sd", ascending=False, kind="stable")
    mean = "mean " if len(tally.record) > 1 else ""
    pressures = junctions.mean_pressure.to_numpy()
    deviations = junctions.head_sd.to_numpy()
    sensors = np.array([element_of(elements, sensor) for sensor in tally.record.sensors], dtype=np.int64)
    faults = fault_content(job, tally.suspects, estimator.faults)
    return Report(
        title="Estimated state",
        verdict=verdict_of(job, estimator, loggers),
        facts=[*facts_of(job, tally), *faults.facts],
        details=what_was_read(tally.record),
        colouring=Colouring(
            f"standard deviation of the head ({units.length_name})",
            every,
            deviations,
            colours.less_is_better(deviations),
        ),
        other_colourings=[
            Colouring(
                f"{mean}estimated pressure ({units.pressure_name})", every, pressures, colours.more_is_better(pressures)
            ),
            *faults.colourings,
        ],
        marks=[
            Mark("where more loggers would help most", [each.junction for each in loggers]),
            Mark("a sensor", sensors[tally.flags == 0].tolist()),
            Mark("a sensor with readings that were set aside", sensors[tally.flags > 0].tolist()),
        ],
        tables=[
            *faults.tables,
            table_of("Where to add loggers", places, place_titles, [[each.junction] for each in loggers], _HEADINGS),
            _sensor_table(job, estimator, sensors),
            table_of("Junctions, from the least certain", ranked, titles, [[each] for each in ranked.index], _HEADINGS),
            *left_out_tables(job, tally.record),
        ],
        charts=[*chart.charts(deviations), *_charts(job, tally, sensors)],
        warnings=tally.cautions(),
        notes=[*network.notes, *estimator.notes],
        start=tally.record.start,
        tags=tags_of(elements, tally.record),
    )


def _sensor_table(job: JobContext, estimator: RecordEstimator, elements: np.ndarray) -> Table:
    tally = estimator.tally
    sensors = estimator.record.sensors
    factors, names = zip(*(unit_of(job.units, sensor.quantity) for sensor in sensors), strict=True)
    differences = np.nansum(tally.record.readings - tally.estimates, axis=0) / tally.readings.clip(min=1)
    columns = {
        "sensor": [sensor.name for sensor in sensors],
        "reads": [f"{sensor.quantity} ({name})" for sensor, name in zip(sensors, names, strict=True)],
        "readings": tally.readings,
        "set aside": tally.flags,
        "noise": estimator.noise / factors,
        "mean excess": differences / factors,
    }
    order = np.argsort(-tally.flags, kind="stable")
    key = "“Noise” is the standard deviation assumed for a reading. “Mean excess” is the reading less the estimate."
    ordered = {name: np.asarray(values)[order] for name, values in columns.items()}
    return Table("Sensors", ordered, [[each] for each in elements[order]], key)


def _charts(job: JobContext, tally: Tally, elements: np.ndarray) -> list[Chart]:
    record = tally.record
    units = job.units
    times = record.times
    axis = chart_times(record)
    if times is None or axis is None:
        return []

    def lines(*series: np.ndarray) -> tuple[np.ndarray, list[Line]]:
        traces = Traces(axis, 1, len(series))
        traces.add(slice(0, 1), times, np.where(tally.usable[:, None], np.stack(series, axis=1), np.nan)[None])
        return traces.seconds, [traces.line(0, column) for column in range(len(series))]

    views = []
    for number in np.argsort(-tally.flags, kind="stable")[:_MOST_VIEWS]:
        sensor = record.sensors[number]
        factor, name = unit_of(units, sensor.quantity)
        pair = lines(tally.estimates[:, number] / factor, record.readings[:, number] / factor)[1]
        views.append(View(f"{sensor.name}: {sensor.quantity} ({name})", pair, int(elements[number])))
    seconds, totals = lines(*(tally.totals[:, ::-1] / units.flow).T)
    return [
        Chart("the estimate at each sensor", seconds, ["estimated", "measured"], views),
        Chart(f"total demand ({units.names()['flow']})", seconds, ["estimated", "the file's"], [View("", totals)]),
    ]
