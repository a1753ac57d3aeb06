"""The report of `pignn estimate`."""

from collections.abc import Sequence

import numpy as np

from pignn_lightning.formats.tables.units import unit_of
from pignn_lightning.reports import colours
from pignn_lightning.reports.content import Chart, Colouring, Elements, Line, Mark, Report, Table, View
from pignn_lightning.reports.context import JobContext
from pignn_lightning.reports.estimate.faults import fault_content
from pignn_lightning.reports.estimate.settings import SETTINGS
from pignn_lightning.reports.estimate.units import column_units
from pignn_lightning.reports.frames import in_units, table_of
from pignn_lightning.reports.measured import element_of, left_out_tables, what_was_read
from pignn_lightning.reports.traces import Traces
from pignn_lightning.studies.estimation.findings import junction_frame, logger_frame
from pignn_lightning.studies.estimation.placement import Choice
from pignn_lightning.studies.estimation.record_estimator import RecordEstimator
from pignn_lightning.studies.estimation.tally import UNINFORMED, Tally
from pignn_lightning.wording import agreeing, counted, figure, joined, named

_INTERVAL = 1.96  # standard deviations on each side of a 95 % interval
_MOST_VIEWS = 60
_GAP = 10  # usual steps between rows

_HEADINGS = {
    "head_sd": "is the standard deviation of the head, as a root mean square over the rows",
    "uninformed": f"means that the readings lower that by under {100 * (1 - UNINFORMED):.0f} %",
    "head_sd_after": "is the root mean square of the standard deviations of all junctions' heads, with this logger and "
    "those above it, in a few of the rows",
}


def report_of(job: JobContext, estimator: RecordEstimator, loggers: Sequence[Choice]) -> Report:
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
        verdict=tally.failure() or _verdict(job, tally),
        good=False if tally.failure() or tally.misfit() else None,
        facts=[*what_was_read(tally.record), *faults.facts, *_facts(job, tally, loggers)],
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
        charts=_charts(job, tally, sensors),
        warnings=tally.cautions(),
        notes=[*network.notes, *estimator.notes],
    )


def _length(job: JobContext, metres: float) -> str:
    return f"{figure(metres / job.units.length, 2)} {job.units.length_name}"


def _verdict(job: JobContext, tally: Tally) -> str:
    if tally.misfit():
        return "The readings disagree with the file, so the estimate is less certain than its standard deviations say."
    typical = _INTERVAL * float(np.median(tally.deviations))
    unaided = _INTERVAL * float(np.median(tally.unaided_deviations))
    worst = int(tally.deviations.argmax())
    return (
        f"The head of a typical junction is known to within {_length(job, typical)} with 95 % probability, against "
        f"{_length(job, unaided)} from the file alone. The least certain is junction {job.network.node_names[worst]}, "
        f"within {_length(job, _INTERVAL * tally.deviations[worst])}."
    )


def _facts(job: JobContext, tally: Tally, loggers: Sequence[Choice]) -> list[str]:
    network = job.network
    facts = []
    if count := int(tally.flags.sum()):
        names = [tally.record.sensors[each].name for each in np.argsort(-tally.flags) if tally.flags[each]]
        contradict = "and the other readings contradict" if len(tally.flags) > 1 else "contradicts"
        causes = "a second leak or closed valve" if tally.with_faults else "a leak or a closed valve"
        advice = "" if tally.with_faults else ", and --faults allows for those"
        facts.append(
            f"The file {contradict} {counted(count, 'reading')} of {named('sensor', names)}, "
            f"which {agreeing(count, 'was', 'were')} set aside; see {job.table_name('flagged')}. Besides a faulty "
            f"sensor, {causes} can cause that{advice}."
        )
    if empty := int((~np.isfinite(tally.record.readings) | tally.flagged).all(axis=1).sum()):
        facts.append(f"With no reading to use, the estimate of {counted(empty, 'row')} rests on the file.")
    if switched := np.flatnonzero(tally.switched).tolist():
        links = joined(
            f"{network.link_names[link]} in {counted(int(tally.switched[link]), 'row')}" for link in switched
        )
        facts.append(f"The readings fit better with these links switched from their expected state: {links}.")
    if unseen := [network.node_names[each] for each in np.flatnonzero(tally.uninformed)]:
        within = _length(job, _INTERVAL * tally.unaided_deviations[tally.uninformed].max())
        facts.append(
            f"The readings tell next to nothing about the head at {named('junction', unseen)}, which the file alone "
            f"gives to within {within}."
        )
    if loggers and loggers[0].deviation < (1 - SETTINGS.min_logger_gain) * loggers[0].before:
        name = network.node_names[loggers[0].junction]
        gain = 1 - loggers[0].deviation / loggers[0].before
        facts.append(
            f"One more logger would help most at junction {name}, and would lower the heads' standard deviation by "
            f"{100 * gain:.0f} %."
        )
    return facts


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
    if record.times is None or len(record) < 2:
        return []
    times = record.times
    steps = np.diff(record.times)
    breaks = (times[:-1] + steps // 2)[steps > _GAP * np.median(steps)]  # Times with no value break the lines.

    def lines(*series: np.ndarray) -> tuple[np.ndarray, list[Line]]:
        traces = Traces(np.union1d(times, breaks), 1, len(series))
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
