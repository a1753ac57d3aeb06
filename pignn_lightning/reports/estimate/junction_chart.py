"""The chart of any junction's pressure and interval through time, which both pages of `pignn estimate` have."""

import numpy as np

from pignn_lightning.reports.content import Chart
from pignn_lightning.reports.context import JobContext
from pignn_lightning.reports.estimate.settings import SETTINGS, Z_95
from pignn_lightning.reports.intervals import IntervalTraces
from pignn_lightning.studies.measurements.record import Floats, Indices, Record


def chart_times(record: Record) -> Indices | None:
    """Return the record's times, and one in each long gap to break the lines. Return None if there is no chart."""
    if record.times is None or len(record) < 2:
        return None
    steps = np.diff(record.times)
    middles = record.times[:-1] + steps // 2
    return np.union1d(record.times, middles[steps > SETTINGS.gap_steps * np.median(steps)])


class JunctionChart:
    """This gathers the chart a block of rows at a time, in memory that does not grow with the record."""

    def __init__(self, job: JobContext, record: Record) -> None:
        times = chart_times(record)
        self._job = job
        self._times = record.times
        self._traces = None if times is None else IntervalTraces(times, job.network.junction_count)

    def add(self, rows: slice, heads: Floats, deviations: Floats, valid: np.ndarray) -> None:
        """Add heads and their standard deviations [rows, nodes] in m, where `valid` [rows, junctions or 1] is set."""
        if self._traces is None or self._times is None:
            return
        network = self._job.network
        junctions = slice(network.junction_count)
        unit = self._job.units.pressure
        pressures = np.where(valid, (heads - network.elevations)[:, junctions] / unit, np.nan)
        reach = Z_95 * deviations[:, junctions] / unit
        self._traces.add(self._times[rows], pressures, pressures - reach, pressures + reach)

    def charts(self, deviations: Floats) -> list[Chart]:
        """Return the chart, if there is one. It opens on the junction whose entry in `deviations` is greatest."""
        if self._traces is None:
            return []
        names = self._job.network.junction_names
        title = f"estimated pressure at any junction ({self._job.units.pressure_name})"
        least_certain = int(np.nan_to_num(deviations).argmax())
        return [self._traces.chart(title, ("95 % interval", "estimate"), names, range(len(names)), least_certain)]
