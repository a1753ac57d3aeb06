"""Putting channels whose times differ on common rows."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pignn_lightning.studies.measurements.channels import Channel
from pignn_lightning.studies.measurements.record import Floats, Indices
from pignn_lightning.studies.measurements.settings import ALIGNMENT


def without_repeats(channel: Channel) -> tuple[Channel, int, Indices]:
    """Return the channel in order, with the first reading of each time and no gaps.

    Also gives the number of readings that only repeat that one, and the times of those that contradict it.
    """
    channel = channel.keep(~np.isnan(channel.values))
    if (np.diff(channel.at) > 0).all():
        return channel, 0, channel.at[:0]
    channel = channel.keep(np.argsort(channel.at, kind="stable"))
    first = np.diff(channel.at, prepend=channel.at[0] - 1) > 0
    differs = channel.values != channel.values[first][first.cumsum() - 1]
    return channel.keep(first), int((~first & ~differs).sum()), channel.at[differs]


def interval_of(times: Indices) -> float | None:
    """Return the time between readings, if they come at one pace but for gaps."""
    if len(times) < ALIGNMENT.min_regular_readings:
        return None
    steps = np.diff(times)
    interval = float(np.quantile(steps, 0.5, method="lower"))
    on_time = np.abs(steps - interval) <= ALIGNMENT.step_tolerance * interval
    return interval if on_time.mean() >= ALIGNMENT.min_regular_share else None


def nearest(rows: Indices, times: np.ndarray) -> Indices:
    """Return the position of the row that is nearest to each time; of two, the earlier."""
    return np.searchsorted((rows[:-1] + rows[1:]) / 2, times)


def common_rows(channels: Sequence[Channel]) -> tuple[Indices, list[Indices]]:
    """Return the times of the rows, and for each channel the time of the row that each of its readings goes to.

    Of the sensors with many readings, the one whose times the others share most sets the rows. A reading of another
    joins the nearest row that is within half of that sensor's interval, and otherwise adds a row.
    """
    every, counts = np.unique(np.concatenate([channel.at for channel in channels]), return_counts=True)
    shared = [counts[np.searchsorted(every, channel.at)].sum() for channel in channels]
    order = sorted(range(len(channels)), key=lambda i: (-shared[i], -len(channels[i].at)))
    most = max(len(channel.at) for channel in channels)
    order.sort(key=lambda i: len(channels[i].at) < ALIGNMENT.min_leader_share * most)
    rows = channels[order[0]].at
    placed = [channel.at for channel in channels]
    for position in order[1:]:
        times = _joined(rows, channels[position].at)
        placed[position] = times
        new = times[rows[nearest(rows, times)] != times]
        if len(new):
            rows = np.sort(np.append(rows, np.unique(new)))
    return rows, placed


def _joined(rows: Indices, times: Indices) -> Indices:
    lags = times - rows[nearest(rows, times)]
    if not lags.any():
        return times
    reach = ALIGNMENT.max_spot_shift
    expected = times.astype(float)
    if len(times) > 2:
        short_step = np.quantile(np.diff(times), ALIGNMENT.short_step_quantile)
        reach = min(short_step / 2, ALIGNMENT.max_shift if len(times) > 3 else ALIGNMENT.max_spot_shift)
    interval = interval_of(times)
    step = interval_of(rows)
    if interval and step:
        # A logger that is half a step out must not fall now on one side and now on the other. So its lag is
        # taken as the circular mean of the lags of its readings.
        phase = np.exp(2j * np.pi * lags[np.abs(lags) <= step] / step).sum() / len(lags)
        reach = min(interval / 2, ALIGNMENT.max_shift)
        lag = np.angle(phase) * step / (2 * np.pi)
        if abs(phase) > ALIGNMENT.min_lag_coherence and abs(lag) <= reach + 1:
            expected -= lag
    joined = rows[nearest(rows, expected)]
    distances = np.abs(joined - expected)
    by_row = np.lexsort((distances, joined))
    closest = np.zeros(len(times), dtype=bool)
    closest[by_row[np.diff(joined[by_row], prepend=joined.min() - 1) > 0]] = True
    return np.select([distances > reach, closest], [expected.round().astype(np.int64), joined], times)


def repeated_every(channel: Channel, cycle: int, rows: Indices) -> Channel:
    """Repeat times of day, or weekdays, for every day or week that the rows span."""
    shifts = cycle * np.arange(rows[0] // cycle - 2, rows[-1] // cycle + 2)
    once, _, _ = without_repeats(replace(channel, at=channel.at % cycle))
    return replace(once, at=(shifts[:, None] + once.at).ravel(), values=np.tile(once.values, len(shifts)))


def known_at(channel: Channel, rows: Indices) -> Floats:
    """Return an input at the times of the rows, or NaN.

    A value holds until the next; a reservoir's head is interpolated.
    """
    times = channel.at
    values = channel.values
    interval = interval_of(channel.at)
    before = np.searchsorted(times, rows, side="right") - 1
    found = np.where(before >= 0, values[before], np.nan)
    if channel.quantity == "reservoir head":
        found = np.interp(rows, times, values, left=np.nan)
    if interval is None:
        return found
    gaps = np.append(np.diff(times), np.inf)[before]
    found[(gaps > ALIGNMENT.max_bridged_intervals * interval) & (rows - times[before] > interval)] = np.nan
    if len(rows) > 1 and interval <= ALIGNMENT.max_interval_in_rows * np.median(np.diff(rows)):
        closest = nearest(times, rows)
        taken = np.abs(times[closest] - rows) < interval / 2
        taken &= np.isnan(found) | (channel.quantity != "reservoir head")
        found[taken] = values[closest[taken]]
    return found
