"""The page of `pignn calibrate`: what it says, its map and its tables."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from pignn_lightning.calibration.tables import TOLERANCES
from pignn_lightning.commands.calibrate_charts import charts_of, reading_tables
from pignn_lightning.commands.calibrate_tables import Results, error_unit, roughness_unit
from pignn_lightning.commands.measured import element_of, left_out_tables, what_was_read, when
from pignn_lightning.measurements.quantities import INPUTS
from pignn_lightning.reports.colours import Classes
from pignn_lightning.reports.content import Colouring, Elements, Mark, Report, Table
from pignn_lightning.wording import agreeing, counted, figure, joined, named, sentence, span

FILE = "calibrated.inp"

_USUAL_SHARES = (0.85, 0.95, 1.0)  # of the readings, within each of the tolerances
_WORTH_A_VISIT = 0.05  # the probability from which a suspect is ringed on the map
_TESTS = {
    "before": "the file as it was",
    "after": "calibrated",
    "after, without offsets": "calibrated, without offsets",
    "unseen days, before": "unseen {rows}: the file as it was",
    "unseen days": "unseen {rows}: calibrated",
    "unseen days, without offsets": "unseen {rows}: calibrated, without offsets",
    "left-out loggers, before": "left-out loggers: the file as it was",
    "left-out loggers": "left-out loggers: calibrated",
}
_CHANGE_COLOURS = ["#a50f3c", "#e8601c", "#fdb345", "#c3c8cf", "#8fd0f2", "#3d91de", "#172c94"]
_CHANGE_WEIGHTS = [1.0, 0.7, 0.4, 0.0, 0.4, 0.7, 1.0]


def report_of(results: Results) -> Report:
    job, record, found, elements = results.job, results.record, results.found, Elements(results.job.network)
    places = [element_of(elements, sensor) for sensor in record.sensors]
    odd = [place for place, disagrees in zip(places, found.sensors.disagrees, strict=True) if disagrees]
    facts = [*_tests(results), *_suspects(found.suspects), *_disagreements(results), *_determined(results)]
    unsettled = "The fit did not settle, or some rows have no solution, so do not rely on it. The notes say which."
    return Report(
        title="Calibration",
        verdict=_verdict(results),
        good=_meets_tolerances(results.errors.loc["after"]) and found.converged if len(results.errors) else None,
        facts=[*facts, *what_was_read(record), *_fitted_period(results)],
        colouring=_colouring(results, elements),
        marks=[
            Mark("go and check: it may be throttled or closed", elements.links(_likely(found.suspects).link)),
            Mark("a sensor", [place for place in dict.fromkeys(places) if place not in odd]),
            Mark("a sensor that disagrees with the rest", odd),
        ],
        tables=[
            _suspect_table(found.suspects, elements),
            _error_table(results),
            _sensor_table(results, places),
            *reading_tables(results, elements),
            *_parameter_tables(results, elements),
            *left_out_tables(job, record),
        ][0 if len(found.suspects) else 1 :],
        charts=charts_of(results, elements),
        warnings=[] if found.converged else [unsettled],
        notes=[*job.network.notes, *record.notes, *found.notes, *_reproducing(results)],
    )


def _rows(results: Results) -> str:
    return "samples" if results.record.times is None else "days"


def _error(results: Results, test: str) -> str:
    return f"{figure(results.errors.rmse[test], 3)} {results.errors.unit[test]}"


def _verdict(results: Results) -> str:
    if "after" not in results.errors.index:
        return "The file was fitted with no logger of pressure, so the readings say little about its roughness."
    went = "fell" if results.errors.rmse["after"] < results.errors.rmse["before"] else "went"
    return f"The loggers' root mean square error {went} from {_error(results, 'before')} to {_error(results, 'after')}."


def _tolerances(results: Results) -> list[str]:
    size, name = error_unit(results.job, results.record)
    return [f"{figure(tolerance / size, 2)} {name}" for tolerance in TOLERANCES]


def _shares(errors: Any) -> list[Any]:
    return [errors[f"within_{tolerance:g}_m"] for tolerance in TOLERANCES]


def _meets_tolerances(errors: pd.Series) -> bool:
    return all(share >= usual for share, usual in zip(_shares(errors), _USUAL_SHARES, strict=True))


def _percent(share: float) -> float:
    """Rounded down, so that 100 means all."""
    return float(np.floor(1000 * share + 1e-9) / 10)


def _tests(results: Results) -> Iterator[str]:
    tests = results.errors.index
    if "after" not in tests:
        return
    for test, where in (("unseen days", f"On {_rows(results)}"), ("left-out loggers", "At loggers")):
        if test in tests:
            was = f", against {_error(results, f'{test}, before')} before" if f"{test}, before" in tests else ""
            yield f"{where} that the fit did not see, it is {_error(results, test)}{was}."
    after = results.errors.loc["after"]
    shares = (
        f"{_percent(s):g} % within {limit}" for s, limit in zip(_shares(after), _tolerances(results), strict=True)
    )
    meets = "meets" if _meets_tolerances(after) else "falls short of"
    yield f"Of the fitted readings, the model has {joined(shares)}, which {meets} the usual 85, 95 and 100 %."


def _likely(suspects: pd.DataFrame) -> pd.DataFrame:
    return suspects[suspects.applied | (suspects.probability >= _WORTH_A_VISIT)]


def _suspects(suspects: pd.DataFrame) -> Iterator[str]:
    if len(applied := suspects[suspects.applied]):
        links = joined(f"{row.kind} {row.link} is {row.state}" for row in applied.itertuples())
        yield f"The readings suggest that {links}. Have {agreeing(len(applied), 'it', 'them')} checked on site."
    elif len(likely := _likely(suspects)):
        yield f"No valve or pipe was closed or throttled in the fit, but {named('link', likely.link)} may be."


def _disagreements(results: Results) -> Iterator[str]:
    sensors = results.sensors
    for row in sensors[sensors.reason == "offset"].itertuples():
        side = "high" if row.offset > 0 else "low"
        yield f"Sensor {row.name} disagrees with the rest: it reads {figure(abs(row.offset), 2)} {row.unit} {side}."
    if noisy := sensors["name"][sensors.reason == "scatter"].tolist():
        disagree = agreeing(len(noisy), "disagrees with the rest: its", "disagree with the rest: their")
        yield sentence(f"{named('sensor', noisy)} {disagree} readings scatter far more about the model")


def _determined(results: Results) -> Iterator[str]:
    parameters = results.parameters
    groups, pipes = (parameters[parameters.parameter == kind].determined for kind in ("group roughness", "roughness"))
    if len(groups):
        yield (
            f"The readings determine the roughness of {groups.sum():,} of {counted(len(groups), 'group')} and of "
            f"{pipes.sum():,} of {counted(len(pipes), 'single pipe')}. The rest lean on the file."
        )
    if count := int(parameters.at_limit.sum()):
        yield sentence(f"{counted(count, 'value')} ended at a limit, which may hide a fault in the file")


def _fitted_period(results: Results) -> Iterator[str]:
    record, count = results.record, len(results.found._details.fitted_rows)
    if record.times is not None and count < len(record):
        yield f"The last reading that was fitted is {when(results.job, record, record.times[count - 1])}."
    if record.times is not None and record.start is not None:
        yield f"Day 1 in the charts is {record.start:%Y-%m-%d}."


def _reproducing(results: Results) -> Iterator[str]:
    """What EPANET needs beside the calibrated file, to give the modelled values."""
    job, record, network = results.job, results.record, results.job.network
    needs = [f"the known {kind.plural}" for kind in INPUTS.values() if kind.table in record.known]
    if record.extra_demands is not None:
        needs.append("the extra demands")
    if len(record.positions("level")):
        needs.append("the measured level of each tank at each reading")
    if any(sensor.quantity == "flow" and network.is_pump[sensor.index] for sensor in record.sensors):
        needs.append("each metered pump on or off as its flow shows")
    if (network.pressure_driven, network.pressure_demand) != (job.as_read.pressure_driven, job.as_read.pressure_demand):
        needs.append("the demand model that the options chose")
    run = "at time zero"
    if record.times is not None:
        run, end = "with the file's own times", int(record.times[-1])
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


def _colouring(results: Results, elements: Elements) -> Colouring:
    network = results.job.network
    pipes = np.flatnonzero(network.is_pipe)
    change = 100 * (results.found.network.roughness[pipes] / network.roughness[pipes] - 1)
    steps = (20, 50, 75) if network.headloss == "D-W" else (2, 10, 25)
    rises = (25, 100, 300) if network.headloss == "D-W" else steps
    labels = [f"{steps[2]} % or more lower", f"{steps[1]} to {steps[2]} % lower", f"{steps[0]} to {steps[1]} % lower"]
    labels += ["about the same", f"{rises[0]} to {rises[1]} % higher", f"{rises[1]} to {rises[2]} % higher"]
    labels.append(f"{rises[2]} % or more higher")
    colours = _CHANGE_COLOURS if network.headloss == "H-W" else _CHANGE_COLOURS[::-1]  # rougher pipes are red
    classes = Classes([*(-step for step in steps[::-1]), *rises], labels, colours, _CHANGE_WEIGHTS)
    coefficient = {"H-W": "Hazen-Williams C", "D-W": "roughness height", "C-M": "Manning's n"}[network.headloss]
    return Colouring(f"change in {coefficient}", (len(network.node_names) + pipes).tolist(), change, classes)


def _numbers(values: Iterable[float], digits: int = 3) -> list[Any]:
    """Rounded, and as text if any is missing or infinite."""
    numbers = [float(f"{value:.{digits}g}") for value in values]
    if np.isfinite(numbers).all():
        return numbers
    return ["" if np.isnan(value) else "closed" if np.isinf(value) else figure(value) for value in numbers]


def _suspect_table(suspects: pd.DataFrame, elements: Elements) -> Table:
    columns = {
        "link": suspects.link.tolist(),
        "kind": suspects.kind.tolist(),
        "seems to be": suspects.state.tolist(),
        "loss coefficient": _numbers(suspects.loss),
        "probability (%)": np.round(100 * suspects.probability.to_numpy()),
        f"in {FILE}": suspects.applied.tolist(),
        "instead of": suspects.instead_of.tolist(),
        "in series with": [list(links) for links in suspects.in_series],
    }
    key = (
        "“Instead of” names the link whose effect on the readings this one could explain as well. No reading can tell "
        "apart links that are in series, so check those too."
    )
    places = [elements.links([row.link, *row.in_series]) for row in suspects.itertuples()]
    return Table("Valves and pipes to go and check", columns, places, key)


def _error_table(results: Results) -> Table:
    errors, unit = results.errors, error_unit(results.job, results.record)[1]
    within = zip(_tolerances(results), _shares(errors), strict=True)
    columns = {
        "model": [_TESTS.get(test, test).format(rows=_rows(results)) for test in errors.index],
        "readings": errors.readings.tolist(),
        f"RMS error ({unit})": _numbers(errors.rmse),
        f"largest ({unit})": _numbers(errors.largest),
        **{f"within {limit} (%)": list(map(_percent, shares)) for limit, shares in within},
    }
    key = (
        "RMS is the root mean square. An offset is a logger's constant error, which is added to the model's value. "
        f"Unseen {_rows(results)} and left-out loggers test a fit that did not use their readings, and a left-out "
        "logger has no offset."
    )
    return Table("Errors at the loggers", columns, [[] for _ in errors.index], key)


def _sensor_table(results: Results, places: list[int]) -> Table:
    sensors = results.sensors
    errors = {"before": "rmse_before", "after": "rmse_after", "unseen": "rmse_unseen", "left out": "rmse_left_out"}
    columns = {
        "sensor": sensors["name"].tolist(),
        "at": sensors.sensor.tolist(),
        "reads": [f"{row.quantity} ({row.unit})" for row in sensors.itertuples()],
        **{title: _numbers(sensors[name]) for title, name in errors.items() if sensors[name].notna().any()},
        "offset": _numbers(sensors.offset, 2),
        "from": _numbers(sensors.offset_low, 2),
        "to": _numbers(sensors.offset_high, 2),
        "disagrees": sensors.disagrees.tolist(),
    }
    key = (
        "The errors before and after calibration are root mean squares. “From” and “to” bound the offset with 90 % "
        "probability. A tank's measured level is an input of the model, so it has no error."
    )
    return Table("Sensors", columns, [[place] for place in places], key)


def _parameter_tables(results: Results, elements: Elements) -> Iterator[Table]:
    parameters, details, unit = results.parameters, results.found._details, roughness_unit(results.job)[1]
    pipes, junctions = _members(details.groups, elements.links), _members(details.zones, elements.nodes)
    in_unit = f" ({unit})" if unit else ""
    kinds = {
        "group roughness": (f"Roughness by group{in_unit}", "group", "", pipes.__getitem__),
        "roughness": (f"Roughness by pipe{in_unit}", "pipe", "group", lambda name: elements.links([name])),
        "zone demand": ("Demand by zone, as a factor on the file's", "zone", "", junctions.__getitem__),
        "pattern": ("Demand by time of day, as a further factor", "zone", "from the time", lambda _: []),
        "loss": ("Loss coefficients", "link", "", lambda name: elements.links([name])),
        "level": (
            f"Tank levels at time zero ({results.job.units.length_name})",
            "tank",
            "",
            lambda n: elements.nodes([n]),
        ),
    }
    key = (
        "The true value lies between “low” and “high” with 90 % probability. A value is “determined” if the readings "
        "narrow that interval much; if not, it is mostly the file's guess."
    )
    for kind, (title, noun, group, places) in kinds.items():
        rows = parameters[parameters.parameter == kind]
        if kind == "roughness":
            rows = rows.iloc[np.argsort(-np.abs(np.log(rows.value / rows.file)).to_numpy(), kind="stable")]
        columns = {noun: rows.element.tolist(), **({group: rows.group.tolist()} if group else {})}
        columns |= {
            name: _numbers(rows[name], 4 if name in ("file", "value") else 3)
            for name in ("file", "value", "low", "high")
        }
        columns |= {"determined": rows.determined.tolist(), "at a limit": rows.at_limit.tolist()}
        if len(rows):
            yield Table(title, columns, [places(name) for name in rows.element], key)
            key = ""


def _members(names: dict[str, str], numbers: Any) -> dict[str, list[int]]:
    """By each group or zone, the numbers of its elements in the report."""
    members: dict[str, list[int]] = {}
    for number, name in zip(numbers(names), names.values(), strict=True):
        members.setdefault(name, []).append(number)
    return members
