"""The tables of `pignn calibrate`, in the job's units."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pignn_lightning.formats.tables.units import Unit, roughness_unit, unit_of
from pignn_lightning.reports.context import JobContext
from pignn_lightning.studies.calibration.result import Calibration
from pignn_lightning.studies.measurements.record import Floats, Record

FILE = "calibrated.inp"


def error_unit(job: JobContext, record: Record) -> Unit:
    """Errors are in the unit of pressure, unless every logger reads heads."""
    return unit_of(job.units, "pressure" if len(record.positions("pressure")) else "head")


def parameter_unit(job: JobContext, record: Record, parameter: str, element: str) -> Unit:
    """Return the unit of a fitted value, or of a limit on it."""
    if parameter in ("roughness", "group roughness"):
        return roughness_unit(job.units, job.network.headloss)
    if parameter == "offset":
        loggers = [sensor for sensor in record.sensors if sensor.reads_head]
        named = [each for each in loggers if each.name == element] or [s for s in loggers if s.element == element]
        return unit_of(job.units, named[0].quantity) if named else error_unit(job, record)
    quantities = {"level": "level", "head": "head", "setting": "pressure"}
    quantities["schedule"] = "head" if element in job.network.reservoir_names else "pressure"
    return unit_of(job.units, quantities.get(parameter, "number"))


@dataclass(frozen=True)
class CalibrationTables:
    """A calibration, `found`, in SI units, with its tables in the job's units."""

    job: JobContext
    record: Record
    found: Calibration
    parameters: pd.DataFrame
    sensors: pd.DataFrame
    errors: pd.DataFrame
    sizes: Floats  # of each sensor's unit

    @classmethod
    def of(cls, job: JobContext, record: Record, found: Calibration) -> CalibrationTables:
        parameters = found.parameters
        sensors = found.sensors
        kinds = parameters.parameter.tolist()
        pairs = zip(kinds, parameters.element, strict=True)
        keys = [(kind, element if kind in ("offset", "schedule") else "") for kind, element in pairs]
        units = {key: parameter_unit(job, record, *key) for key in set(keys)}
        parameters = _converted(parameters, ["file", "value", "low", "high"], [units[key] for key in keys])
        of_sensors = [unit_of(job.units, sensor.quantity) for sensor in record.sensors]
        sensors = _converted(sensors, [name for name in sensors if name.startswith(("offset", "rmse"))], of_sensors)
        size, _ = error_unit(job, record)
        lengths = {name: found.errors[name] / size for name in ("rmse", "mae", "largest")}
        errors = found.errors.assign(mse=found.errors.mse / size**2, unit=error_unit(job, record).name, **lengths)
        return cls(job, record, found, parameters, sensors, errors, np.array([size for size, _ in of_sensors]))


def _converted(frame: pd.DataFrame, columns: list[str], units: list[Unit]) -> pd.DataFrame:
    """Convert each row to a unit of its own, which a last column names."""
    sizes = np.array([size for size, _ in units])
    values = {name: frame[name].to_numpy(dtype=float) / sizes for name in columns}
    return frame.assign(**values, unit=[name for _, name in units])
