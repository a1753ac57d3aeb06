"""The test for a pressure logger that was off its hydrant: it reads zero and noise, while the network has pressure."""

import numpy as np
from scipy.ndimage import find_objects, label

from pignn_lightning.network.network import Network
from pignn_lightning.studies.measurements.model_states import ModelStates
from pignn_lightning.studies.measurements.record import Floats, Indices, Mask, Record, Sensor
from pignn_lightning.studies.measurements.settings import DISCONNECTION


def disconnections_in(network: Network, record: Record) -> Mask:
    """Mark the readings [rows, sensors] of loggers that were not connected."""
    off = np.zeros(record.readings.shape, dtype=bool)
    model = ModelStates(network, {})
    for column, sensor, rows, values in record.series():
        if not sensor.is_logger:
            continue
        pressures = values - _zero(network, sensor)
        runs, count = label(np.abs(pressures) <= DISCONNECTION.zero_band)
        if not count:
            continue
        for (run,) in find_objects(runs, count):
            if run.stop - run.start < DISCONNECTION.min_readings or pressures[run].std() > DISCONNECTION.max_scatter:
                continue
            wider = _with_transitions(pressures, run)
            if _is_disconnected(network, record, column, rows, pressures, wider):
                off[rows[wider], column] = True
        if off[:, column].any() and _file_has_zero(model, sensor):
            off[:, column] = False
    return off


def _zero(network: Network, sensor: Sensor) -> float:
    """Return what the logger reads in the open air."""
    return float(network.elevations[sensor.index]) if sensor.quantity == "head" else 0.0


def _with_transitions(pressures: Floats, run: slice) -> slice:
    """Widen a run by the reading on each side, if that was taken while the logger was being moved."""
    share = DISCONNECTION.transition_share
    early = run.start >= 2 and pressures[run.start - 1] < share * pressures[run.start - 2]
    late = run.stop + 1 < len(pressures) and pressures[run.stop] < share * pressures[run.stop + 1]
    return slice(run.start - int(early), run.stop + int(late))


def _is_disconnected(
    network: Network, record: Record, column: int, rows: Indices, pressures: Floats, run: slice
) -> bool:
    """Tell whether the logger had pressure right beside the run, and nothing shows that the network lost it."""
    edges = [(run.start - 1, run.start + 1), (run.stop, run.stop - 2)]
    edges = [(outside, inside) for outside, inside in edges if 0 <= outside < len(pressures)]
    if not edges:
        return True
    if any(pressures[outside] <= DISCONNECTION.min_pressure for outside, _ in edges):
        return False
    at_an_end = len(edges) == 1
    return not all(
        _is_explained(network, record, column, rows[outside], rows[inside], at_an_end) for outside, inside in edges
    )


def _is_explained(network: Network, record: Record, column: int, outside: int, inside: int, at_an_end: bool) -> bool:
    """Tell whether a known switch, or other loggers, bear out the fall between these two rows.

    At an end of the record, others that read zero are no proof, since loggers are put out and collected together.
    """
    for name in ("statuses", "pump_speeds"):
        if known := record.known.get(name):
            stopped = known.values[[outside, inside]] == 0
            if (stopped[1] & ~stopped[0]).any():
                return True
    falls = record.readings[outside] - record.readings[inside]
    for other in record.positions("pressure", "head").tolist():
        left = record.readings[inside, other] - _zero(network, record.sensors[other])
        if other == column or (at_an_end and abs(left) <= DISCONNECTION.zero_band):
            continue
        if falls[other] >= DISCONNECTION.confirming_share * falls[column]:
            return True
    return False


def _file_has_zero(model: ModelStates, sensor: Sensor) -> bool:
    """Tell whether the file itself has next to no pressure there at some time, as beside a pump that stops."""
    heads = model.states[0][:1, sensor.index]
    if model.changes_through_time:
        heads = np.append(heads, model.heads_through_time([sensor.index]))
    pressures = heads - sensor.datum - _zero(model.network, sensor)
    return bool((np.abs(pressures) <= DISCONNECTION.min_pressure).any())
