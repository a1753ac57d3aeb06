"""Charts as a picture, for `--plot`. Importing this imports Matplotlib, which is slow."""

from collections.abc import Sequence
from pathlib import Path

from matplotlib.figure import Figure

from pignn_lightning.errors import printable
from pignn_lightning.reports.colours import BAND, DASHES, LINES
from pignn_lightning.reports.content import Chart
from pignn_lightning.reports.drawing import save

_MOST_VIEWS = 4  # of each chart


def draw_charts(title: str, charts: Sequence[Chart], path: Path) -> None:
    panels = [(chart, view) for chart in charts for view in chart.views[:_MOST_VIEWS]]
    figure = Figure(figsize=(10, 1 + 2 * len(panels)), layout="constrained")
    column = figure.subplots(max(len(panels), 1), sharex=True, squeeze=False)[:, 0]
    for axes, (chart, view) in zip(column, panels, strict=False):
        hours = chart.seconds / 3600
        styles = zip(LINES, DASHES, strict=True)
        drawn = list[object]()
        for line in view.lines:
            if line.upper is None:
                colour, dashes = next(styles)
                drawn += axes.plot(
                    hours, line.values, color=colour, dashes=dashes, marker="." if len(hours) < 3 else ""
                )
            else:
                drawn.append(axes.fill_between(hours, line.values, line.upper, color=BAND, linewidth=0))
        heading = f"{chart.title}: {view.name}" if view.name else chart.title
        if len(chart.views) > _MOST_VIEWS:
            heading += f" (the report has all {len(chart.views)})"
        axes.set_title(printable(heading), loc="left", fontsize="medium", parse_math=False)
        if any(chart.legend):
            legend = axes.legend(drawn, map(printable, chart.legend), loc="upper left", bbox_to_anchor=(1, 1))
            for text in legend.get_texts():
                text.set_parse_math(False)
    column[-1].set(xlabel="hours from the start")
    figure.suptitle(printable(title), parse_math=False)
    save(figure, path)
