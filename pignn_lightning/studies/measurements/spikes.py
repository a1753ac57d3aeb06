"""The spike test: one or two readings far from their running median, which no other sensor or input confirms."""

import numpy as np
from scipy.ndimage import maximum_filter1d, median_filter

from pignn_lightning.network.network import Network
from pignn_lightning.network.operation import DAY
from pignn_lightning.studies.measurements.record import Floats, Indices, Mask, Record, Sensor
from pignn_lightning.studies.measurements.settings import SPIKES


def spikes_in(network: Network, record: Record, times: Indices) -> Mask:
    """Mark the readings [rows, sensors] that are spikes."""
    spikes = np.zeros(record.readings.shape, dtype=bool)
    deviating = np.zeros(record.readings.shape, dtype=bool)
    explained = _input_events(record)
    switchable = _switchable_links(network)
    half = SPIKES.window // 2
    for column, sensor, rows, values in record.series():
        if len(values) < SPIKES.min_readings:
            continue
        median = _running_median(values)
        step = np.median(np.diff(times[rows]))
        block = max(SPIKES.min_block, round(DAY / step))
        deviations = np.abs(values - median)
        changes = np.abs(np.diff(values, prepend=values[1]))
        usual_change = _trailing_quantile(changes, block, SPIKES.change_quantile)
        floor = _floor(sensor, values, block)
        confirming = np.maximum(SPIKES.confirming_ratio * usual_change, SPIKES.confirming_floor * floor)
        deviating[rows, column] = deviations > confirming
        far = deviations > np.maximum(SPIKES.spike_ratio * usual_change, floor)
        margin = SPIKES.range_margin * floor
        above_range = values > _trailing_maximum(median, block) + margin
        below_range = -values > _trailing_maximum(-median, block) + margin
        far &= above_range | below_range
        window_spans = times[rows[2 * half :]] - times[rows[: -2 * half]]
        far[half:-half] &= window_spans <= SPIKES.max_window_steps * step
        far[-half:] = False  # The last readings may be the start of a lasting change.
        if sensor.on_link and switchable[sensor.index]:
            explained[rows[far & _stops_or_starts(values, median)]] = True
        spikes[rows, column] = far
    readers = (~np.isnan(record.readings)).sum(axis=1)
    needed = np.where(readers > SPIKES.many_sensors, 2, 1)
    explained |= deviating.sum(axis=1) > needed
    return spikes & ~explained[:, None]


def _running_median(values: Floats) -> Floats:
    return median_filter(values, SPIKES.window, mode="mirror")


def _floor(sensor: Sensor, values: Floats, block: int) -> Floats | float:
    """Return the least deviation that can be a spike."""
    if sensor.reads_head:
        return SPIKES.level_floor if sensor.quantity == "level" else SPIKES.head_floor
    high_flow = _trailing_quantile(np.abs(values), block, SPIKES.flow_quantile)
    return np.maximum(SPIKES.flow_floor_share * high_flow, SPIKES.min_flow_floor)


def _switchable_links(network: Network) -> Mask:
    """Mark the links whose flow can stop or start at once: devices, controlled pipes, and those of tanks."""
    tanks = [tank.node for tank in network.tanks]
    switchable = np.isin(network.starts, tanks) | np.isin(network.ends, tanks)
    switchable[[pump.link for pump in network.pumps] + [valve.link for valve in network.valves]] = True
    switchable[[*network.controlled_links, *network.check_valves]] = True
    return switchable


def _stops_or_starts(flows: Floats, median: Floats) -> Mask:
    """Mark the readings that a short stop explains, or a short run at a flow that is not absurd."""
    sizes = np.abs(flows)
    usual = np.abs(median)
    highest = np.maximum.accumulate(usual)
    possible = (sizes <= SPIKES.max_start_ratio * highest) | (highest < SPIKES.no_flow)
    starts = (usual <= SPIKES.stopped_share * sizes) & possible
    stops = sizes <= SPIKES.stopped_share * usual
    return stops | starts


def _trailing_quantile(values: Floats, block: int, share: float) -> Floats:
    """Return for each value that quantile of the block before its own. The first block uses itself."""
    count = max(len(values) // block, 1)
    quantiles = np.quantile(values[: count * block].reshape(count, -1), share, axis=1)
    return quantiles[np.clip(np.arange(len(values)) // block - 1, 0, count - 1)]


def _trailing_maximum(values: Floats, block: int) -> Floats:
    """Return for each value the greatest in the last few blocks."""
    size = SPIKES.history_blocks * block
    return maximum_filter1d(values, size, mode="nearest", origin=(size - 1) // 2)


def _input_events(record: Record) -> Mask:
    """Mark the rows in which a hydrant is open, or a known input leaves its value for a row or two."""
    events = np.zeros(len(record), dtype=bool)
    if record.extra_demands is not None:
        events |= record.extra_demands.values.any(axis=1)
    for name, known in record.known.items():
        values = np.nansum(known.values, axis=1, keepdims=True) if name == "demands" else known.values
        share = SPIKES.demand_share if name == "demands" else SPIKES.input_share
        for column in np.nan_to_num(values).T:
            median = _running_median(column)
            margin = SPIKES.reservoir_change if name == "reservoir_heads" else share * np.abs(median)
            events |= np.abs(column - median) > margin
    return events
