"""The report of `pignn leaks`."""

from typing import Any

import numpy as np

from pignn_lightning.formats.tables.units import unit_of
from pignn_lightning.network.operation import DAY
from pignn_lightning.reports import colours
from pignn_lightning.reports.content import Chart, Colouring, Elements, Line, Mark, Report, Table, View
from pignn_lightning.reports.context import JobContext
from pignn_lightning.reports.frames import in_units, table_of
from pignn_lightning.reports.measured import element_of, left_out_tables, time_labels, what_was_read, when
from pignn_lightning.studies.leakage.findings import TIMES, Leaks
from pignn_lightning.studies.measurements.record import Record
from pignn_lightning.wording import agreeing, counted, figure, stamp

_MOST_TOLD = 2  # leaks that get a sentence
_HIGHEST_EVIDENCE = 3.0
_HEADINGS = {
    "pipe": "is the likeliest one, from the whole record",
    "alarm": "is the first time at which the readings up to then showed the leak",
    "end": "is when it was repaired",
    "flow": "is that of its last day",
    "search_pipes": "counts the pipes that together hold the leak with 90 % probability",
}
_CHANGES = {
    "jump": "{} jumped to another level.",
    "drift": "{} began to drift.",
    "widening": "{} widened suddenly, or another leak opened close to it.",
    "fall": "Less water is drawn near {}, as after the repair of an older leak.",
    "blip": "The readings were odd for a few hours, as when a hydrant is used.",
}
_SUBJECTS = {
    "sensor": "The readings of {}",
    "reservoir": "The head of reservoir {}",
    "valve": "The setting of valve {}",
    "pump": "The performance of pump {}",
    "leak": "Leak {}",
    "pipe": "pipe {}",
}


def in_job_units(job: JobContext, frame: Any) -> tuple[Any, dict[str, str]]:
    quantities = {"flow": "flow", "volume": "volume", "length": "length", "search_length": "length"}
    return in_units(frame, {column: unit_of(job.units, quantity) for column, quantity in quantities.items()})


def report_of(job: JobContext, record: Record, found: Leaks, normal_until: int) -> Report:
    elements = Elements(job.network)
    leaks = in_job_units(job, found.leaks)[0]
    running = leaks[leaks["end"].isna()].sort_values("flow", ascending=False)
    foremost = running if len(running) else leaks
    facts = [_told(job, record, leak) for leak in foremost.head(_MOST_TOLD).itertuples()]
    facts += [_reach(job, found), *what_was_read(record)]
    facts.append(f"The normal part ends {when(job, record, normal_until)}.")
    if len(found.changes):
        count = len(found.changes)
        facts.append(f"{counted(count, 'other change')} {agreeing(count, 'was', 'were')} not taken for a new leak.")
    sensors = sorted({element_of(elements, sensor) for sensor in record.sensors})
    return Report(
        title="Leaks",
        verdict=_verdict(job, leaks, running),
        good=not len(running),
        facts=facts,
        colouring=_colouring(job, elements, found),
        marks=[
            Mark("the likeliest pipe of a leak that still runs", elements.links(running["pipe"])),
            Mark("that of a leak that was repaired", elements.links(leaks["pipe"].drop(running.index))),
            Mark("a sensor", sensors),
        ],
        tables=[*_tables(job, record, elements, found), *left_out_tables(job, record)],
        charts=_charts(job, record, elements, found),
        warnings=found.warnings,
        notes=found.notes,
    )


def _verdict(job: JobContext, leaks: Any, running: Any) -> str:
    unit = job.units.names()["flow"]
    if not len(leaks):
        return "No new leak was found."
    if len(leaks) == 1:
        return f"A leak was found near pipe {leaks['pipe'].iloc[0]}{'' if len(running) else ', and it has stopped'}."
    if not len(running):
        return f"{len(leaks):,} leaks were found, and all have stopped."
    which = "which" if len(running) == len(leaks) else f"and {len(running):,} of them"
    lose = agreeing(len(running), "still loses", "still lose")
    return f"{len(leaks):,} leaks were found, {which} {lose} {figure(running['flow'].sum(), 2)} {unit}."


def _told(job: JobContext, record: Record, leak: Any) -> str:
    began = "began" if leak.kind == "sudden" else "grew slowly and first showed"
    size = f"{figure(leak.flow, 2)} {job.units.names()['flow']}"
    where = f"It is most likely in pipe {leak.pipe}"
    if leak.search_pipes > 1:
        length = f"{figure(leak.search_length, 3)} {job.units.length_name}"
        where += f", and with 90 % probability in one of {leak.search_pipes:,} pipes, {length} in all"
    times = f"{when(job, record, leak.start)}, and the alarm came {when(job, record, leak.alarm)}"
    stopped = "" if np.isnan(leak.end) else f" It stopped {when(job, record, leak.end)}."
    return f"Leak {leak.leak}, of about {size}, {began} {times}.{stopped} {where}."


def _reach(job: JobContext, found: Leaks) -> str:
    median = found.detectable.quantile(0.5, "lower") / job.units.flow
    if not np.isfinite(median):
        return "In most pipes, these sensors would not show a leak of any likely size."
    size = f"{figure(median, 2)} {job.units.names()['flow']}"
    return f"In half of the pipes, a sudden leak of about {size} would have shown within the record's last day."


def _colouring(job: JobContext, elements: Elements, found: Leaks) -> Colouring:
    if len(found.leaks):
        chances = 100 * found.candidates.groupby("pipe")["probability"].max()
        values = chances.to_numpy()
        return Colouring("probability of a leak (%)", elements.links(chances.index), values, colours.harm(values))
    flows = found.detectable.to_numpy() / job.units.flow
    title = "least leak that would show in a day"
    pipes = elements.links(found.detectable.index)
    classes = colours.more_is_better(flows, skewed=True)
    return Colouring(f"{title} ({job.units.names()['flow']})", pipes, flows, classes)


def _times(job: JobContext, record: Record, seconds: Any) -> list[str]:
    def shown(time: float) -> str:
        if record.start is None:
            return stamp(time, job.network.times.clock_start)
        return time_labels(record, np.array([time]))[0][:16]

    return ["" if np.isnan(time) else shown(time) for time in seconds]


def _tables(job: JobContext, record: Record, elements: Elements, found: Leaks) -> list[Table]:
    leaks, titles = in_job_units(job, found.leaks.drop(columns=["pipe_at_alarm", "probability"]))
    leaks = leaks.assign(**{name: _times(job, record, leaks[name]) for name in TIMES})
    sets = [elements.links(pipes) for _, pipes in found.candidates.groupby("leak")["pipe"]]
    candidates, headings = in_job_units(job, found.candidates)
    return [
        table_of("Leaks, in the order of their alarms", leaks, titles, sets, _HEADINGS),
        table_of("Where to dig", candidates, headings, [[pipe] for pipe in elements.links(candidates["pipe"])]),
        _other_changes(job, record, elements, found),
    ]


def _other_changes(job: JobContext, record: Record, elements: Elements, found: Leaks) -> Table:
    sensors = {sensor.name: [element_of(elements, sensor)] for sensor in record.sensors}
    sentences = []
    places = []
    for change, kind, name in found.changes[["change", "kind", "name"]].itertuples(index=False):
        sentences.append(_CHANGES[change].format(_SUBJECTS.get(kind, "").format(name)))
        if kind in ("pipe", "pump", "valve"):
            places.append(elements.links([name]))
        elif kind == "reservoir":
            places.append(elements.nodes([name]))
        else:
            places.append(sensors.get(name, []) if kind == "sensor" else [])
    columns = {"start": _times(job, record, found.changes["start"]), "what was seen": sentences}
    return Table("Changes that were not taken for new leaks", columns, places)


def _charts(job: JobContext, record: Record, elements: Elements, found: Leaks) -> list[Chart]:
    seconds = found.evidence.index.to_numpy()
    if len(seconds) < 2:
        return []
    gaps = 1 + np.flatnonzero(np.diff(seconds) > max(DAY, 3 * np.median(np.diff(seconds))))
    day_one = "" if record.start is None else f"; day 1 is {record.start:%Y-%m-%d}"

    def line(values: Any) -> list[Line]:
        """The line is broken at each gap of the record."""
        return [Line(np.insert(np.asarray(values, dtype=float), gaps, np.nan))]

    seconds = np.insert(seconds, gaps, seconds[gaps] - 1)
    flows = found.flows / job.units.flow
    evidence = View("anything new", line(found.evidence.clip(upper=_HIGHEST_EVIDENCE)))
    title = f"Evidence of something new, where an alarm needs 1 or more{day_one}"
    charts = [Chart(title, seconds, ["evidence"], [evidence], limit=1.0)]
    views = [
        View(f"leak {number}, near pipe {pipe}", line(flows[number]), elements.links([pipe])[0])
        for number, pipe in zip(found.leaks["leak"], found.leaks["pipe"], strict=True)
    ]
    if len(views) > 1:
        views.insert(0, View("all leaks", line(flows.sum(axis=1))))
    if views:
        charts.insert(0, Chart(f"Flow of leaks ({job.units.names()['flow']}){day_one}", seconds, ["flow"], views))
    return charts
