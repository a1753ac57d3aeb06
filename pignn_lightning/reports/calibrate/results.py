"""The tables of `pignn calibrate`, in the job's units."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pignn_lightning.formats.tables.subjects import Subject
from pignn_lightning.reports.context import JobContext
from pignn_lightning.studies.calibration.result import Calibration
from pignn_lightning.studies.measurements.quantities import KINDS, unit_in_force
from pignn_lightning.studies.measurements.record import Floats, Record

FILE = "calibrated.inp"

Unit = tuple[float, str]  # its size in SI, and its name


def reading_unit(job: JobContext, quantity: str) -> Unit:
    name, size = unit_in_force(job.units, KINDS[quantity].dimension)
    return size, name


def error_unit(job: JobContext, record: Record) -> Unit:
    """Errors are in the unit of pressure, unless every logger reads heads."""
    return reading_unit(job, "pressure" if len(record.positions("pressure")) else "head")


def roughness_unit(job: JobContext) -> Unit:
    if job.network.headloss != "D-W":
        return 1.0, ""
    size = float(Subject.of(job.network, "roughness", job.units).factors[0])
    return size, "0.001 ft" if job.units.customary else job.units.names()["diameter"]


def unit_of(job: JobContext, record: Record, parameter: str, element: str) -> Unit:
    """Return the unit of a fitted value, or of a limit on it."""
    if parameter in ("roughness", "group roughness"):
        return roughness_unit(job)
    if parameter == "offset":
        loggers = [sensor for sensor in record.sensors if sensor.quantity in ("pressure", "head")]
        named = [each for each in loggers if each.name == element] or [s for s in loggers if s.element == element]
        return reading_unit(job, named[0].quantity) if named else error_unit(job, record)
    return reading_unit(job, "level") if parameter == "level" else (1.0, "")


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
        keys = [
            (kind, element if kind == "offset" else "") for kind, element in zip(kinds, parameters.element, strict=True)
        ]
        units = {key: unit_of(job, record, *key) for key in set(keys)}
        parameters = _converted(parameters, ["file", "value", "low", "high"], [units[key] for key in keys])
        of_sensors = [reading_unit(job, sensor.quantity) for sensor in record.sensors]
        sensors = _converted(sensors, [name for name in sensors if name.startswith(("offset", "rmse"))], of_sensors)
        size, _ = error_unit(job, record)
        lengths = {name: found.errors[name] / size for name in ("rmse", "mae", "largest")}
        errors = found.errors.assign(mse=found.errors.mse / size**2, unit=error_unit(job, record)[1], **lengths)
        return cls(job, record, found, parameters, sensors, errors, np.array([size for size, _ in of_sensors]))


def _converted(frame: pd.DataFrame, columns: list[str], units: list[Unit]) -> pd.DataFrame:
    """Convert each row to a unit of its own, which a last column names."""
    sizes = np.array([size for size, _ in units])
    values = {name: frame[name].to_numpy(dtype=float) / sizes for name in columns}
    return frame.assign(**values, unit=[name for _, name in units])
