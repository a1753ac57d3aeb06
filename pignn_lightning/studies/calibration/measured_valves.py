"""The loss coefficient of a throttle valve in each row, from its meter and the loggers on its two sides."""

from dataclasses import replace

import numpy as np

from pignn_lightning.hydraulics.links import minor_coefficient
from pignn_lightning.network.elements import CLOSED
from pignn_lightning.network.network import Network
from pignn_lightning.studies.calibration.boundaries import fixed_by_controls
from pignn_lightning.studies.calibration.bounds import file_losses
from pignn_lightning.studies.calibration.settings import RANGES, TINY, TYPICAL, CalibrationSettings
from pignn_lightning.studies.measurements.record import Known, Record


def with_valve_losses(
    network: Network, record: Record, count: int, settings: CalibrationSettings
) -> tuple[Record, dict[str, list[int]]]:
    """Return the record with the measured loss coefficients as known settings, and each such valve's two loggers.

    A valve is taken only if no constant coefficient explains its head loss in the first `count` rows, as with a
    boundary valve that shuts at night. A constant one is left to the search for faults.
    """
    given = record.known.get("valve_settings", Known(np.zeros(0, np.int64), np.zeros((len(record), 0))))
    columns = dict(zip(given.columns.tolist(), given.values.T, strict=True))
    meters = {record.sensors[each].index: each for each in record.positions("flow").tolist()}
    loggers = {record.sensors[each].index: each for each in record.positions("pressure", "head").tolist()}
    left_alone = fixed_by_controls(network)
    if "statuses" in record.known:
        left_alone |= set(record.known["statuses"].columns.tolist())
    limited = {limit.element for limit in settings.limits if limit.parameter == "loss"}
    in_file = file_losses(network)
    found = dict[str, list[int]]()
    for column, valve in enumerate(network.valves):
        link = valve.link
        name = network.link_names[link]
        sides = [loggers.get(node, -1) for node in (network.starts[link], network.ends[link])]
        is_free = column not in columns and link not in left_alone and limited.isdisjoint([name, "*"])
        if valve.kind != "TCV" or link not in meters or -1 in sides or not is_free:
            continue
        heads = record.readings[:, sides] + [record.sensors[each].datum for each in sides]
        falls = heads[:, 0] - heads[:, 1]
        flows = record.readings[:, meters[link]]
        per_unit = minor_coefficient(network) * flows * np.abs(flows) / network.diameters[link] ** 4
        read = np.flatnonzero(np.isfinite(falls + per_unit)[:count])
        if not len(read):
            continue
        constant = np.linalg.lstsq(np.column_stack([per_unit, np.ones(len(record))])[read], falls[read])[0]
        unexplained = falls[read] - max(constant[0], 0.0) * per_unit[read]
        stays_shut = network.statuses[link] == CLOSED and not per_unit[read].any()
        if stays_shut or unexplained.std() < TYPICAL.varying_loss:
            continue
        losses = np.abs(falls) / np.abs(per_unit).clip(min=TINY)
        columns[column] = losses.clip(min(in_file[link], RANGES.least_loss), TYPICAL.shut_loss)
        found[name] = sides
    if not found:
        return record, found
    known = Known(np.array(list(columns)), np.column_stack(list(columns.values())))
    return replace(record, known={**record.known, "valve_settings": known}), found
