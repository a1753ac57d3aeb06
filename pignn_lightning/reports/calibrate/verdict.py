"""The verdict on a calibration, which is that of the calibrated file alone, and what to go and check."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from pignn_lightning.reports.calibrate.results import FILE, CalibrationTables
from pignn_lightning.reports.calibrate.settings import SETTINGS
from pignn_lightning.reports.calibrate.tables import rows_called, shares_in, tolerances_of
from pignn_lightning.reports.content import Verdict
from pignn_lightning.studies.calibration.tables import TOLERANCES
from pignn_lightning.wording import agreeing, counted, figure, joined, named

_MOST_NAMED = 3  # The summary names no more loggers with their offsets.


def verdict_of(results: CalibrationTables) -> Verdict:
    steps = list(_next_steps(results))
    if not results.found.converged:
        reason = "The fit did not settle, or some rows have no solution, so do not rely on it. The notes say which."
        return Verdict("no verdict", reason, ["Check that the readings and the known inputs belong to this network."])
    failures = list(_failures(results))
    headline = _headline(results)
    if failures:
        return Verdict("failed", f"The calibrated file {', and it '.join(failures)}. {headline}", steps)
    if "after, alone" not in results.errors.index:
        return Verdict("no verdict", headline, [*steps, "Log some pressures, and calibrate again."])
    meters = ", and follows every meter" if len(results.record.positions("flow")) else ""
    reason = f"{headline} On the fitted readings, it meets the usual tolerances{meters}."
    return Verdict("passed", reason, steps or [f"Use {FILE}."])


def error_text(results: CalibrationTables, test: str) -> str:
    return f"{figure(results.errors.rmse[test], 3)} {results.errors.unit[test]}"


def likely_suspects(suspects: pd.DataFrame) -> pd.DataFrame:
    return suspects[suspects.applied | (suspects.probability >= SETTINGS.suspect_probability)]


def _headline(results: CalibrationTables) -> str:
    tests = results.errors.index
    if "after, alone" not in tests:
        return "The file was fitted with no logger of pressure, so the readings say little about its roughness."

    def compared(test: str, before: str) -> str:
        return error_text(results, test) + (
            f", against {error_text(results, before)} before" if before in tests else ""
        )

    fitted = compared("after, alone", "before, alone")
    text = f"With {_scored(results)}, the loggers' root mean square error is {fitted}"
    if "unseen days, alone" in tests:
        unseen = compared("unseen days, alone", "unseen days, before, alone")
        text += f"; on {rows_called(results)} that the fit did not see, it is {unseen}"
    return f"{text}."


def _scored(results: CalibrationTables) -> str:
    """Name the calibrated file, with whatever its errors cannot do without."""
    record = results.record
    parts = [FILE]
    if record.times is None and record.known:
        parts.append("each sample's known inputs")
    if any(sensor.offset for sensor in record.sensors):
        parts.append("the offsets that were given")
    return joined(parts) if len(parts) > 1 else f"{FILE} alone"


def _misses_unseen(errors: pd.Series) -> bool:
    """Tell whether the loggers as a whole are missed in the unseen rows, though not in the fitted ones."""
    return bool(errors.get("unseen days, alone", 0) > TOLERANCES[1] >= errors.get("after, alone", 0))


def _failures(results: CalibrationTables) -> Iterator[str]:
    """Yield a predicate for each test that the calibrated file fails."""
    errors = results.found.errors.rmse
    tests = {
        "on the fitted readings": ("after, alone", "before, alone"),
        f"on {rows_called(results)} that the fit did not see": ("unseen days, alone", "unseen days, before, alone"),
    }
    worse = [where for where, (test, before) in tests.items() if is_worse(errors, test, before)]
    if worse:
        yield f"does worse than the file {joined(worse)}"
    if "after, alone" in errors.index:
        shares = shares_in(results.errors.loc["after, alone"])
        if any(share < required for share, required in zip(shares, SETTINGS.required_shares, strict=True)):
            yield "has too few readings within the usual tolerances"
    if _misses_unseen(errors):
        yield f"is over {tolerances_of(results)[1]} out on {rows_called(results)} that the fit did not see"
    missed = {"logger": _missed(results, "pressure", "head"), "meter": _missed(results, "flow")}
    missed["gauge"] = _missed(results, "level")
    sensors = [
        named(noun, names) if len(names) <= _MOST_NAMED else counted(len(names), noun)
        for noun, names in missed.items()
        if names
    ]
    if sensors:
        yield f"misses {', and '.join(sensors)}"


def is_worse(errors: pd.Series, test: str, before: str) -> bool:
    return bool(errors.get(test, 0) > errors.get(before, np.inf) + SETTINGS.error_margin)


def _missed(results: CalibrationTables, *quantities: str) -> list[str]:
    sensors = results.sensors
    return sensors["name"][sensors.missed & sensors.quantity.isin(quantities)].tolist()


def _next_steps(results: CalibrationTables) -> Iterator[str]:
    suspects = results.found.suspects
    applied = suspects[suspects.applied]
    likely = likely_suspects(suspects)
    if len(applied):
        links = joined(f"{row.kind} {row.link} is {row.state}" for row in applied.itertuples())
        yield f"Check on site whether {links}."
    elif len(likely):
        yield f"Check {named('link', likely.link)}, which may not be open or closed as the file says."
    settings = results.found.parameters.query("parameter == 'setting'")
    valves = settings.element[settings.low.notna() | ((settings.value - settings.file).abs() > TOLERANCES[0])].tolist()
    if valves:
        yield f"Check the {agreeing(len(valves), 'set point', 'set points')} of {named('valve', valves)}."
    sensors = results.sensors
    shifted = sensors[sensors.reason == "offset"].sort_values("offset", key=np.abs, ascending=False)
    if len(shifted):
        readings = [
            f"{row.name} reads {figure(abs(row.offset), 2)} {row.unit} {'high' if row.offset > 0 else 'low'}"
            for row in shifted.itertuples()
        ]
        elevations = agreeing(len(shifted), "the elevation of a sensor", "the elevations of these sensors")
        yield f"Survey {elevations}: {joined(readings, _MOST_NAMED + 1)}."
    noisy = sensors["name"][sensors.reason == "scatter"].tolist()
    if noisy:
        yield f"Check {named('sensor', noisy)}, whose readings scatter far more about the model than the others do."
    is_pump = sensors.sensor.isin(results.job.network.pump_names) & (sensors.quantity == "flow")
    pumps = sensors.sensor[sensors.missed & is_pump].tolist()
    if pumps:
        yield (
            f"Check the controls and the curve of {named('pump', pumps)} in the file. If no control in it runs a pump, "
            "--statuses writes that pump's typical day."
        )
    meters = sensors["name"][sensors.missed & (sensors.quantity == "flow") & ~is_pump].tolist()
    if meters:
        yield f"Check {named('meter', meters)}, and the valves around {agreeing(len(meters), 'its', 'their')} zones."
    errors = results.found.errors.rmse
    if is_worse(errors, "unseen days, alone", "unseen days, before, alone"):
        yield f"Keep the original file, or fit more {rows_called(results)}: those that were fitted are not typical."
    elif _misses_unseen(errors):
        yield f"Find out what changed after the fitted {rows_called(results)}, or fit more of them."
    elif errors.get("after, alone", 0) > SETTINGS.untypical_ratio * errors.get("after, without offsets", np.inf):
        yield "To model a particular day, give its measured inputs too, since the file holds only a typical day."
    elif _missed(results, "pressure", "head") and not len(shifted):
        yield "Look at the charts of the loggers that are missed, and at the pipes and valves around them."
