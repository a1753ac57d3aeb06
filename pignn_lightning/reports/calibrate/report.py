"""The page of `pignn calibrate`: what it says, its map and its tables."""

from collections.abc import Iterator

import numpy as np

from pignn_lightning.reports.calibrate.changes import changes_in
from pignn_lightning.reports.calibrate.charts import charts_of
from pignn_lightning.reports.calibrate.results import FILE, CalibrationTables
from pignn_lightning.reports.calibrate.tables import rows_called, tables_of
from pignn_lightning.reports.calibrate.verdict import error_text, is_worse, likely_suspects, verdict_of
from pignn_lightning.reports.colours import Classes
from pignn_lightning.reports.content import Colouring, Elements, Mark, Report
from pignn_lightning.reports.measured import element_of, tags_of, what_was_read, when
from pignn_lightning.studies.measurements.quantities import INPUTS
from pignn_lightning.wording import counted, joined, sentence, span

_CHANGE_COLOURS = ["#a50f3c", "#e8601c", "#fdb345", "#c3c8cf", "#8fd0f2", "#3d91de", "#172c94"]
_CHANGE_WEIGHTS = [1.0, 0.7, 0.4, 0.0, 0.4, 0.7, 1.0]


def report_of(results: CalibrationTables) -> Report:
    job = results.job
    record = results.record
    found = results.found
    elements = Elements(results.job.network)
    places = [element_of(elements, sensor) for sensor in record.sensors]
    odd = [place for place, disagrees in zip(places, found.sensors.disagrees, strict=True) if disagrees]
    suspects = elements.links(likely_suspects(found.suspects).link)
    return Report(
        title="Calibration",
        verdict=verdict_of(results),
        facts=[*_with_inputs(results), *changes_in(results)],
        details=[*what_was_read(record), *_fitted_period(results)],
        start=record.start,
        tags=tags_of(elements, record),
        colouring=_colouring(results, elements),
        marks=[
            Mark("go and check: it may be open or closed against the file", suspects),
            Mark("a sensor", [place for place in dict.fromkeys(places) if place not in odd]),
            Mark("a sensor that disagrees with the rest", odd),
        ],
        tables=tables_of(results, elements),
        charts=charts_of(results, elements),
        warnings=list(_warnings(results)),
        notes=[*job.network.notes, *record.notes, *found.notes, *_reproducing(results)],
    )


def _warnings(results: CalibrationTables) -> Iterator[str]:
    if is_worse(results.found.errors.rmse, "left-out loggers", "left-out loggers, before"):
        yield "The calibrated model does worse than the file at loggers that the fit did not see."
    count = int(results.parameters.at_limit[results.parameters.parameter != "emitter"].sum())
    if count:
        yield sentence(f"{counted(count, 'value')} ended at a limit, which may hide a fault in the file")


def _with_inputs(results: CalibrationTables) -> Iterator[str]:
    """Tell the errors of the fit with measured inputs, which stand second to those of the file alone."""
    tests = results.errors.index
    if "after" not in tests:
        return
    text = f"With the measured inputs and the loggers' offsets, the error is {error_text(results, 'after')}"
    if "unseen days" in tests:
        text += f", and {error_text(results, 'unseen days')} on unseen {rows_called(results)}"
    if "left-out loggers" in tests:
        text += f". At loggers that the fit did not see, it is {error_text(results, 'left-out loggers')}"
    yield f"{text}."


def _fitted_period(results: CalibrationTables) -> Iterator[str]:
    record = results.record
    count = len(results.found._details.fitted_rows)
    if record.times is not None and count < len(record):
        yield f"The last reading that was fitted is {when(results.job, record, record.times[count - 1])}."


def _reproducing(results: CalibrationTables) -> Iterator[str]:
    """Say what EPANET needs beside the calibrated file, to give the modelled values."""
    job = results.job
    record = results.record
    network = results.job.network
    needs = [f"the known {kind.plural}" for kind in INPUTS.values() if kind.table in record.known]
    if record.extra_demands is not None:
        needs.append("the extra demands")
    if len(record.positions("level")):
        needs.append("the modelled level of each gauged tank at each reading")
    if any(sensor.on_link and network.is_pump[sensor.index] for sensor in record.sensors):
        needs.append("each metered pump on or off as its flow shows")
    if (network.pressure_driven, network.pressure_demand) != (job.as_read.pressure_driven, job.as_read.pressure_demand):
        yield f"{FILE} has the demand model that the options chose. The errors before the fit have it too."
    run = "at time zero"
    if record.times is not None:
        run = "with the file's own times"
        end = int(record.times[-1])
        step = int(np.gcd.reduce(record.times))
        settings = [f"a duration of {span(end)}"] if end > network.times.duration else []
        if step % network.times.report_step or network.times.report_start > record.times[0]:
            settings.append(f"a report time step of {span(step)} from time zero")
        run = f"with {joined(settings)}" if settings else run
    given = f", if it is also given {joined(needs, len(needs))}" if needs else ""
    yield f"EPANET gives the values of {job.table_name('modelled')} when it runs {FILE} {run}{given}."
    parameters = results.parameters
    if record.known and parameters.low[parameters.parameter.isin(["head", "setting"])].notna().any():
        yield "A known head or set point that has an interval among the parameters was shifted to the mean given there."


def _colouring(results: CalibrationTables, elements: Elements) -> Colouring:
    network = results.job.network
    pipes = np.flatnonzero(network.is_pipe)
    change = 100 * (results.found.network.roughness[pipes] / network.roughness[pipes] - 1)
    steps = (20, 50, 75) if network.headloss == "D-W" else (2, 10, 25)
    rises = (25, 100, 300) if network.headloss == "D-W" else steps
    labels = [f"{steps[2]} % or more lower", f"{steps[1]} to {steps[2]} % lower", f"{steps[0]} to {steps[1]} % lower"]
    labels += ["about the same", f"{rises[0]} to {rises[1]} % higher", f"{rises[1]} to {rises[2]} % higher"]
    labels.append(f"{rises[2]} % or more higher")
    colours = _CHANGE_COLOURS if network.headloss == "H-W" else _CHANGE_COLOURS[::-1]  # Rougher pipes are red.
    classes = Classes([*(-step for step in steps[::-1]), *rises], labels, colours, _CHANGE_WEIGHTS)
    coefficient = {"H-W": "Hazen-Williams C", "D-W": "roughness height", "C-M": "Manning's n"}[network.headloss]
    return Colouring(f"change in {coefficient}", (len(network.node_names) + pipes).tolist(), change, classes)
