"""The plot of `pignn simulate`: means through time, with bands from the least to the most of all scenarios."""

from pathlib import Path

import numpy as np

from pignn_lightning.commands.options import Job
from pignn_lightning.errors import printable
from pignn_lightning.simulation.run import Run

_MOST_NAMED = 12  # lines in a legend


class Bands:
    def __init__(self, job: Job, times: np.ndarray) -> None:
        self.job, self.times, self.hours = job, times, times / 3600
        shape = len(times), len(job.network.tanks) + len(job.network.pumps) + 1
        self.least, self.most, self.total = np.full(shape, np.inf), np.full(shape, -np.inf), np.zeros(shape)

    def add(self, run: Run) -> None:
        """Only report times are drawn, since scenarios share no other steps."""
        seconds = np.atleast_2d(run.times.numpy())[0]
        reported = np.isin(seconds, self.times)
        times = np.searchsorted(self.times, seconds[reported])
        units, pumps = self.job.units, [run.link_names.index(name) for name in self.job.network.pump_names]
        parts = (
            run.tank_levels / units.length,
            run.flows[..., pumps] / units.flow,
            run.lowest_pressure[..., None] / units.pressure,
        )
        values = np.concatenate(parts, axis=2)[:, reported]
        self.least[times] = np.fmin(self.least[times], values.min(axis=0))
        self.most[times] = np.fmax(self.most[times], values.max(axis=0))
        self.total[times] += values.sum(axis=0)

    def draw(self, scenarios: int, path: Path) -> None:
        from matplotlib.figure import Figure  # slow to import, and few jobs plot

        from pignn_lightning.drawing import save

        network, units, column = self.job.network, self.job.units.names(), 0
        panels = {
            f"tank level ({units['head']})": network.tank_names,
            f"pump flow ({units['flow']})": network.pump_names,
            f"lowest pressure ({units['pressure']})": ["at any junction with demand"],
        }
        panels = {label: names for label, names in panels.items() if names}
        figure = Figure(figsize=(10, 1 + 2.4 * len(panels)), layout="constrained")
        for axes, (label, names) in zip(
            figure.subplots(len(panels), sharex=True, squeeze=False)[:, 0], panels.items(), strict=True
        ):
            for _ in names:
                (line,) = axes.plot(
                    self.hours, self.total[:, column] / scenarios, marker="." if len(self.hours) < 3 else ""
                )
                axes.fill_between(
                    self.hours, self.least[:, column], self.most[:, column], color=line.get_color(), alpha=0.2, lw=0
                )
                column += 1
            axes.set(ylabel=label)
            if len(names) <= _MOST_NAMED:
                for text in axes.legend(
                    axes.lines, map(printable, names), loc="upper left", bbox_to_anchor=(1, 1)
                ).get_texts():
                    text.set_parse_math(False)
        axes.set(xlabel="hours")
        spread = f": mean and range of {scenarios:,} scenarios" if scenarios > 1 else ""
        figure.suptitle(printable(network.name) + spread, parse_math=False)
        save(figure, path)
