"""Finding the readings that a sensor's own fault explains.

The tests are the usual ones in the quality control of sensor data, as in the QARTOD manuals of the US Integrated
Ocean Observing System: gross range (here), flat line (`flat_lines.py`) and spike (`spikes.py`). A fourth finds a
logger that was off its hydrant (`disconnections.py`). Each leaves alone what the hydraulics can explain.
"""

from collections.abc import Iterator

import numpy as np

from pignn_lightning.network.elements import Tank
from pignn_lightning.network.network import Network
from pignn_lightning.studies.measurements.disconnections import disconnections_in
from pignn_lightning.studies.measurements.flat_lines import flat_lines_in
from pignn_lightning.studies.measurements.record import Mask, Record
from pignn_lightning.studies.measurements.settings import RANGES
from pignn_lightning.studies.measurements.spikes import spikes_in

IMPOSSIBLE = "physically impossible"
STUCK = "stuck on one value"
SPIKE = "a spike"
DISCONNECTED = "taken off its hydrant"


def faults_in(network: Network, record: Record) -> Iterator[tuple[str, Mask]]:
    """Yield each reason, with the readings [rows, sensors] that it rules out. The caller blanks them in turn."""
    yield IMPOSSIBLE, _out_of_range(network, record)
    if record.times is not None:
        yield STUCK, flat_lines_in(network, record, record.times)
        yield DISCONNECTED, disconnections_in(network, record)
        yield SPIKE, spikes_in(network, record, record.times)


def possible_levels(tank: Tank) -> tuple[float, float]:
    """Return the lowest and the highest level, in m, that a working gauge of this tank could read."""
    return -RANGES.level_margin, RANGES.max_level_ratio * tank.maximum + RANGES.level_margin


def _out_of_range(network: Network, record: Record) -> Mask:
    wrong = np.zeros(record.readings.shape, dtype=bool)
    tanks = {tank.node: tank for tank in network.tanks}
    for column, sensor in enumerate(record.sensors):
        if not sensor.reads_head:
            continue
        above = record.readings[:, column] + sensor.datum - network.elevations[sensor.index]
        low = RANGES.min_pressure
        high = RANGES.max_pressure
        if sensor.quantity == "level":
            low, high = possible_levels(tanks[sensor.index])
        wrong[:, column] = (above < low) | (above > high)
    return wrong
