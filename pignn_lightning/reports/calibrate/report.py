"""The page of `pignn calibrate`: what it says, its map and its tables."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from pignn_lightning.reports.calibrate.charts import charts_of
from pignn_lightning.reports.calibrate.results import FILE, CalibrationTables
from pignn_lightning.reports.calibrate.settings import SETTINGS
from pignn_lightning.reports.calibrate.tables import percent_of, rows_called, shares_in, tables_of, tolerances_of
from pignn_lightning.reports.colours import Classes
from pignn_lightning.reports.content import Colouring, Elements, Mark, Report
from pignn_lightning.reports.measured import element_of, what_was_read, when
from pignn_lightning.studies.measurements.quantities import INPUTS
from pignn_lightning.wording import agreeing, counted, figure, joined, named, sentence, span

_CHANGE_COLOURS = ["#a50f3c", "#e8601c", "#fdb345", "#c3c8cf", "#8fd0f2", "#3d91de", "#172c94"]
_CHANGE_WEIGHTS = [1.0, 0.7, 0.4, 0.0, 0.4, 0.7, 1.0]


def report_of(results: CalibrationTables) -> Report:
    job = results.job
    record = results.record
    found = results.found
    elements = Elements(results.job.network)
    places = [element_of(elements, sensor) for sensor in record.sensors]
    odd = [place for place, disagrees in zip(places, found.sensors.disagrees, strict=True) if disagrees]
    facts = [*_tests(results), *_suspects(found.suspects), *_disagreements(results), *_determined(results)]
    warnings = list(_warnings(results))
    good = None
    if len(results.errors):
        good = _meets_tolerances(results.errors.loc["after"]) and not warnings
    return Report(
        title="Calibration",
        verdict=_verdict(results),
        good=good,
        facts=[*facts, *what_was_read(record), *_fitted_period(results)],
        colouring=_colouring(results, elements),
        marks=[
            Mark("go and check: it may be throttled or closed", elements.links(_likely(found.suspects).link)),
            Mark("a sensor", [place for place in dict.fromkeys(places) if place not in odd]),
            Mark("a sensor that disagrees with the rest", odd),
        ],
        tables=tables_of(results, elements),
        charts=charts_of(results, elements),
        warnings=warnings,
        notes=[*job.network.notes, *record.notes, *found.notes, *_reproducing(results)],
    )


def _error(results: CalibrationTables, test: str) -> str:
    return f"{figure(results.errors.rmse[test], 3)} {results.errors.unit[test]}"


def _warnings(results: CalibrationTables) -> Iterator[str]:
    if not results.found.converged:
        yield "The fit did not settle, or some rows have no solution, so do not rely on it. The notes say which."
    errors = results.found.errors.rmse
    tests = (
        ("after", "before", "on the fitted readings"),
        ("unseen days", "unseen days, before", f"on {rows_called(results)} that the fit did not see"),
        ("left-out loggers", "left-out loggers, before", "at loggers that the fit did not see"),
    )
    margin = SETTINGS.error_margin
    worse = [where for test, before, where in tests if errors.get(test, 0) > errors.get(before, np.inf) + margin]
    if worse:
        yield f"The calibrated model does worse than the file {joined(worse)}, so it may not be the better one."


def _verdict(results: CalibrationTables) -> str:
    if "after" not in results.errors.index:
        return "The file was fitted with no logger of pressure, so the readings say little about its roughness."
    went = "fell" if results.errors.rmse["after"] < results.errors.rmse["before"] else "went"
    return f"The loggers' root mean square error {went} from {_error(results, 'before')} to {_error(results, 'after')}."


def _meets_tolerances(errors: pd.Series) -> bool:
    return all(share >= usual for share, usual in zip(shares_in(errors), SETTINGS.required_shares, strict=True))


def _tests(results: CalibrationTables) -> Iterator[str]:
    tests = results.errors.index
    if "after" not in tests:
        return
    for test, where in (("unseen days", f"On {rows_called(results)}"), ("left-out loggers", "At loggers")):
        if test in tests:
            was = f", against {_error(results, f'{test}, before')} before" if f"{test}, before" in tests else ""
            yield f"{where} that the fit did not see, it is {_error(results, test)}{was}."
    after = results.errors.loc["after"]
    shares = (
        f"{percent_of(s):g} % within {limit}" for s, limit in zip(shares_in(after), tolerances_of(results), strict=True)
    )
    meets = "meets" if _meets_tolerances(after) else "falls short of"
    yield f"Of the fitted readings, the model has {joined(shares)}, which {meets} the usual 85, 95 and 100 %."


def _likely(suspects: pd.DataFrame) -> pd.DataFrame:
    return suspects[suspects.applied | (suspects.probability >= SETTINGS.suspect_probability)]


def _suspects(suspects: pd.DataFrame) -> Iterator[str]:
    if len(applied := suspects[suspects.applied]):
        links = joined(f"{row.kind} {row.link} is {row.state}" for row in applied.itertuples())
        yield f"The readings suggest that {links}. Have {agreeing(len(applied), 'it', 'them')} checked on site."
    elif len(likely := _likely(suspects)):
        yield f"No valve or pipe was closed or throttled in the fit, but {named('link', likely.link)} may be."


def _disagreements(results: CalibrationTables) -> Iterator[str]:
    sensors = results.sensors
    for row in sensors[sensors.reason == "offset"].itertuples():
        side = "high" if row.offset > 0 else "low"
        yield f"Sensor {row.name} disagrees with the rest: it reads {figure(abs(row.offset), 2)} {row.unit} {side}."
    if noisy := sensors["name"][sensors.reason == "scatter"].tolist():
        disagree = agreeing(len(noisy), "disagrees with the rest: its", "disagree with the rest: their")
        yield sentence(f"{named('sensor', noisy)} {disagree} readings scatter far more about the model")


def _determined(results: CalibrationTables) -> Iterator[str]:
    parameters = results.parameters
    groups = parameters[parameters.parameter == "group roughness"].determined
    pipes = parameters[parameters.parameter == "roughness"].determined
    if len(groups):
        yield (
            f"The readings determine the roughness of {groups.sum():,} of {counted(len(groups), 'group')} and of "
            f"{pipes.sum():,} of {counted(len(pipes), 'single pipe')}. The rest lean on the file."
        )
    if count := int(parameters.at_limit.sum()):
        yield sentence(f"{counted(count, 'value')} ended at a limit, which may hide a fault in the file")


def _fitted_period(results: CalibrationTables) -> Iterator[str]:
    record = results.record
    count = len(results.found._details.fitted_rows)
    if record.times is not None and count < len(record):
        yield f"The last reading that was fitted is {when(results.job, record, record.times[count - 1])}."
    if record.times is not None and record.start is not None:
        yield f"Day 1 in the charts is {record.start:%Y-%m-%d}."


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
    if any(sensor.quantity == "flow" and network.is_pump[sensor.index] for sensor in record.sensors):
        needs.append("each metered pump on or off as its flow shows")
    if (network.pressure_driven, network.pressure_demand) != (job.as_read.pressure_driven, job.as_read.pressure_demand):
        needs.append("the demand model that the options chose")
    run = "at time zero"
    if record.times is not None:
        run = "with the file's own times"
        end = int(record.times[-1])
        step = int(np.gcd.reduce(record.times))
        settings = [f"a duration of {span(end)}"] if end > network.times.duration else []
        if step % network.times.report_step or network.times.report_start > record.times[0]:
            settings.append(f"a report time step of {span(step)} from time zero")
        run = f"with {joined(settings)}" if settings else run
    given = f", if it is also given {joined(needs, len(needs))}, which the file does not hold" if needs else ""
    yield (
        f"EPANET gives the values of {job.table_name('modelled')} when it runs {FILE} {run}{given}. The charts and "
        "errors add each logger's offset to those."
    )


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
