"""The set point of a pressure-reducing valve in each row, from a logger at its outlet."""

from dataclasses import replace

import numpy as np

from pignn_lightning.network.network import Network
from pignn_lightning.studies.calibration.boundaries import Boundaries
from pignn_lightning.studies.calibration.predictions import readings_under, scored_inputs
from pignn_lightning.studies.calibration.settings import TYPICAL, CalibrationSettings
from pignn_lightning.studies.measurements.record import Known, Record


def with_set_points(
    network: Network, record: Record, count: int, settings: CalibrationSettings
) -> tuple[Record, dict[str, int]]:
    """Return the record with the measured set points as known settings, and each such valve's logger.

    A valve is taken if it regulates in the file, and its logger strays from the file in the first `count` rows by more
    than a constant. A constant error is left to the fit, which averages the noise out, unless a rule of the file keeps
    the fit from moving that set point.
    """
    given = record.known.get("valve_settings", Known(np.zeros(0, np.int64), np.zeros((len(record), 0))))
    columns = dict(zip(given.columns.tolist(), given.values.T, strict=True))
    loggers = {record.sensors[each].index: each for each in record.positions("pressure", "head").tolist()}
    limited = {limit.element for limit in settings.limits if limit.parameter == "setting"}
    logged = [
        (column, valve.link)
        for column, valve in enumerate(network.valves)
        if valve.kind == "PRV" and column not in columns and network.ends[valve.link] in loggers
        if limited.isdisjoint([network.link_names[valve.link], "*"])
    ]
    found = dict[str, int]()
    if not logged or record.times is None:
        return record, found
    inputs = scored_inputs(network, record.take(slice(count)))
    modelled = readings_under(inputs)
    fitted = Boundaries.of(inputs).valves
    for column, link in logged:
        logger = loggers[network.ends[link]]
        to_pressure = record.sensors[logger].datum - network.elevations[network.ends[link]]
        in_file = inputs.course.settings[:, len(network.pumps) + column]
        regulates = np.abs(modelled[:, logger] + to_pressure - in_file) < TYPICAL.head_step
        errors = (record.readings[:count, logger] - modelled[:, logger])[regulates]
        errors = errors[np.isfinite(errors)]
        if not len(errors) or regulates.mean() < TYPICAL.regulating_share:
            continue
        if column in fitted:
            errors = errors - errors.mean()
        if np.sqrt(np.square(errors).mean()) > TYPICAL.varying_loss:
            columns[column] = record.readings[:, logger] + to_pressure
            found[network.link_names[link]] = logger
    if not found:
        return record, found
    known = Known(np.array(list(columns)), np.column_stack(list(columns.values())))
    return replace(record, known={**record.known, "valve_settings": known}), found
