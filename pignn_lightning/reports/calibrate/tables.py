"""The tables on the page of `pignn calibrate`."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from pignn_lightning.formats.tables.units import roughness_unit, unit_of
from pignn_lightning.reports.calibrate.charts import reading_tables
from pignn_lightning.reports.calibrate.results import FILE, CalibrationTables, error_unit
from pignn_lightning.reports.content import Elements, Table
from pignn_lightning.reports.measured import element_of, left_out_tables
from pignn_lightning.studies.calibration.tables import TOLERANCES
from pignn_lightning.wording import figure

_ERROR_DECIMALS = 9  # A sensor that serves as an input has only a rounding error, which is shown as 0.
_TESTS = {
    "before, alone": "the original file alone",
    "after, alone": f"{FILE} alone",
    "unseen days, before, alone": "unseen {rows}: the original file alone",
    "unseen days, alone": "unseen {rows}: the calibrated file alone",
    "before": "the original file, with the known inputs",
    "after": "calibrated, with measured inputs and offsets",
    "after, without offsets": "calibrated, with measured inputs",
    "unseen days, before": "unseen {rows}: the original file, with the known inputs",
    "unseen days": "unseen {rows}: calibrated, with measured inputs and offsets",
    "unseen days, without offsets": "unseen {rows}: calibrated, with measured inputs",
    "left-out loggers, before": "left-out loggers: the original file, with the known inputs",
    "left-out loggers": "left-out loggers: calibrated, with measured inputs",
}


def tables_of(results: CalibrationTables, elements: Elements) -> list[Table]:
    """List the page's tables. The first stands under the map."""
    suspects = results.found.suspects
    return [
        *([_suspect_table(suspects, elements)] if len(suspects) else []),
        _error_table(results),
        _sensor_table(results, [element_of(elements, sensor) for sensor in results.record.sensors]),
        *reading_tables(results, elements),
        *_parameter_tables(results, elements),
        *left_out_tables(results.job, results.record),
    ]


def rows_called(results: CalibrationTables) -> str:
    return "samples" if results.record.times is None else "days"


def tolerances_of(results: CalibrationTables) -> list[str]:
    size, name = error_unit(results.job, results.record)
    return [f"{figure(tolerance / size, 2)} {name}" for tolerance in TOLERANCES]


def shares_in(errors: Any) -> list[Any]:
    return [errors[f"within_{tolerance:g}_m"] for tolerance in TOLERANCES]


def percent_of(share: float) -> float:
    """Round a percentage down, so that 100 means all."""
    return float(np.floor(1000 * share + 1e-9) / 10)


def _numbers(values: Iterable[float], digits: int = 3) -> list[Any]:
    """Round a column, and turn it into text if any value is infinite. A missing value is a blank."""
    numbers = [float(f"{value:.{digits}g}") for value in values]
    if not np.isinf(numbers).any():
        return [None if np.isnan(value) else value for value in numbers]
    return [_text_of(value) for value in numbers]


def _text_of(value: float) -> str:
    if np.isnan(value):
        return ""
    return "closed" if np.isinf(value) else figure(value)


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


def _error_table(results: CalibrationTables) -> Table:
    errors = results.errors
    unit = error_unit(results.job, results.record).name
    within = zip(tolerances_of(results), shares_in(errors), strict=True)
    columns = {
        "model": [_TESTS.get(test, test).format(rows=rows_called(results)) for test in errors.index],
        "readings": errors.readings.tolist(),
        f"RMS error ({unit})": _numbers(errors.rmse),
        f"largest ({unit})": _numbers(errors.largest),
        **{f"within {limit} (%)": list(map(percent_of, shares)) for limit, shares in within},
    }
    key = (
        "RMS is the root mean square. An offset is a logger's constant error, which is added to the model's value. "
        "Measured inputs are the known ones, with each metered zone's demand from its meters' balance. "
        f"Unseen {rows_called(results)} and left-out loggers test a fit that did not use their readings, and a "
        "left-out logger has no offset."
    )
    return Table("Errors at the loggers", columns, [[] for _ in errors.index], key)


def _sensor_table(results: CalibrationTables, places: list[int]) -> Table:
    sensors = results.sensors
    errors = {"calibrated alone": "rmse_alone", "before": "rmse_before", "after": "rmse_after"}
    errors |= {"unseen": "rmse_unseen", "left out": "rmse_left_out"}
    shown = sensors[list(errors.values())].round(_ERROR_DECIMALS)
    columns = {
        "sensor": sensors["name"].tolist(),
        "at": sensors.sensor.tolist(),
        "reads": [f"{row.quantity} ({row.unit})" for row in sensors.itertuples()],
        **{title: _numbers(shown[name]) for title, name in errors.items() if shown[name].notna().any()},
        "offset": _numbers(sensors.offset, 2),
        "from": _numbers(sensors.offset_low, 2),
        "to": _numbers(sensors.offset_high, 2),
        "disagrees": sensors.disagrees.tolist(),
        "missed": sensors.missed.tolist(),
    }
    key = (
        f"The errors are root mean squares. “Calibrated alone” and “missed” are of {FILE} by itself. The others "
        "have the measured inputs, which include tanks' levels and zones' inflows. “From” and “to” bound the offset "
        "with 90 % probability."
    )
    return Table("Sensors", columns, [[place] for place in places], key)


def _parameter_tables(results: CalibrationTables, elements: Elements) -> Iterator[Table]:
    parameters = results.parameters
    details = results.found._details
    unit = roughness_unit(results.job.units, results.job.network.headloss).name
    pipes = _members(details.groups, elements.links)
    junctions = _members(details.zones, elements.nodes)
    pressure = unit_of(results.job.units, "pressure").name
    in_unit = f" ({unit})" if unit else ""
    kinds = {
        "group roughness": (f"Roughness by group{in_unit}", "group", "", pipes.__getitem__),
        "roughness": (f"Roughness by pipe{in_unit}", "pipe", "group", lambda name: elements.links([name])),
        "zone demand": ("Demand by zone, as a factor on the file's", "zone", "", junctions.__getitem__),
        "pattern": ("Demand by time of day, as a further factor", "zone", "from the time", lambda _: []),
        "setting": (f"Set points ({pressure})", "valve", "", lambda name: elements.links([name])),
        "head": (
            f"Heads of reservoirs ({results.job.units.length_name})",
            "reservoir",
            "",
            lambda name: elements.nodes([name]),
        ),
        "schedule": (
            "Heads and set points by time of day, as a further change",
            "element",
            "from the time",
            lambda _: [],
        ),
        "emitter": ("Emitters by zone, as a factor on the file's", "zone", "", lambda _: []),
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
    """Map each group or zone to the numbers of its elements in the report."""
    members: dict[str, list[int]] = {}
    for number, name in zip(numbers(names), names.values(), strict=True):
        members.setdefault(name, []).append(number)
    return members
