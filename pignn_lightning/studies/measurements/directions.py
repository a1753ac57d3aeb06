"""Giving a direction to flows that have none, as those of EPANET's calibration files need not."""

from dataclasses import replace

import numpy as np

from pignn_lightning.hydraulics.solver import solve_conditions
from pignn_lightning.network.network import Network
from pignn_lightning.studies.measurements.inputs import RowInputs
from pignn_lightning.studies.measurements.record import Floats, Record
from pignn_lightning.studies.measurements.settings import DIRECTIONS

UNSIGNED = "a flow whose direction is not known"

_BLOCK = 256  # So many rows are solved at once.


def directions_of(network: Network, record: Record, columns: list[int]) -> Floats:
    """Return [rows, columns] with 1 or -1 as the file has it, and NaN where a small error in the file could turn it."""
    links = [record.sensors[column].index for column in columns]
    inputs = RowInputs.of(network, record)
    flows = np.empty((len(DIRECTIONS.loads), len(record), len(links)))
    for first in range(0, len(record), _BLOCK):
        rows = slice(first, first + _BLOCK)
        conditions = inputs.conditions(rows)
        for loaded, load in zip(flows, DIRECTIONS.loads, strict=True):
            scaled = replace(conditions, demands=load * conditions.demands)
            loaded[rows] = solve_conditions(network, scaled, DIRECTIONS.tolerance).flows[:, links].numpy()
    flows = np.nan_to_num(flows)
    noise = DIRECTIONS.tolerance * np.abs(flows).max(initial=0.0)
    forwards = flows > noise
    backwards = flows < -noise
    reverses = forwards.any(axis=(0, 1)) & backwards.any(axis=(0, 1))
    usual = np.where(backwards.any(axis=(0, 1)), -1.0, 1.0)
    sizes = record.readings[:, columns]
    sure = (forwards.all(axis=0) | backwards.all(axis=0)) & (np.abs(flows[0]) >= DIRECTIONS.min_flow_share * sizes)
    by_row = np.where(sure | (sizes == 0), np.where(backwards[0], -1.0, 1.0), np.nan)
    return np.where(reverses, by_row, usual)
