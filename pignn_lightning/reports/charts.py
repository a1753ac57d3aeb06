"""The charts of a report, through time. Bokeh draws them empty, and charts.js fills in the view that is chosen."""

import base64
from typing import Any, NamedTuple

import numpy as np
from bokeh import models

from pignn_lightning.reports.colours import BAND, DASHES, LIMIT, LINES
from pignn_lightning.reports.content import Chart


class DrawnChart(NamedTuple):
    plot: models.Plot
    sources: dict[str, Any]  # which the page's script fills
    legend: list[tuple[str, str, tuple[int, ...] | None]]  # a name, a colour, and dashes or None for a band


def chart_data(chart: Chart, origin: int) -> dict[str, Any]:
    """Return the values of every view. The axis counts hours from `origin` seconds before time zero."""
    return {
        "hours": ((chart.seconds + origin) / 3600).tolist(),
        "views": [
            {
                "element": None if view.element is None else int(view.element),
                "lines": [[_packed(part) for part in line if part is not None] for line in view.lines],
            }
            for view in chart.views
        ],
    }


def _packed(values: np.ndarray) -> str:
    return base64.b64encode(np.asarray(values, dtype="<f4").tobytes()).decode()


def draw_chart(chart: Chart, origin: int, time_range: models.Range) -> DrawnChart:
    """Charts that share `time_range` zoom together. `origin` is as in `chart_data`."""
    plot = models.Plot(x_range=time_range, height=240, sizing_mode="stretch_width")
    plot.update(min_border_left=64, min_border_right=44)
    # A line that cannot be seen runs through every time, so that a gap in one line does not take the tooltip away.
    pointer = models.ColumnDataSource({"hours": [], "y": []})
    pointed = plot.add_glyph(pointer, models.Line(x="hours", y="y", line_alpha=0))
    shapes = [models.ColumnDataSource({"hours": [], "y": [], "dots": []}) for _ in chart.legend]
    legend: list[tuple[str, str, tuple[int, ...] | None]] = []
    styles = zip(LINES, DASHES, strict=True)
    for name, line, shape in zip(chart.legend, chart.views[0].lines, shapes, strict=True):
        if line.upper is None:
            colour, dashes = next(styles)
            plot.add_glyph(
                shape, models.Line(x="hours", y="y", line_color=colour, line_dash=list(dashes), line_width=2)
            )
            plot.add_glyph(shape, models.Scatter(x="hours", y="dots", fill_color=colour, line_color=None, size=5))
            legend.append((name, colour, dashes))
        else:
            plot.add_glyph(shape, models.Patch(x="hours", y="y", fill_color=BAND, line_color=BAND), level="underlay")
            legend.append((name, BAND, None))
    if chart.limit is not None:  # A glyph, unlike an annotation, widens the axis to stay in sight.
        hours = (chart.seconds[[0, -1]] + origin) / 3600
        ends = models.ColumnDataSource({"hours": hours, "limit": [chart.limit, chart.limit]})
        plot.add_glyph(ends, models.Line(x="hours", y="limit", line_color=LIMIT, line_width=2), level="underlay")
        legend.append(("the limit", LIMIT, ()))
    _add_axes(plot)
    tips = [("time", "@time"), *((name, f"@text{number}") for number, name in enumerate(chart.legend))]
    hover = {"tooltips": tips, "mode": "vline", "line_policy": "nearest", "limit": 1, "visible": False}
    plot.add_tools(models.HoverTool(renderers=[pointed], **hover))
    plot.add_tools(models.BoxZoomTool(dimensions="width"), models.ResetTool(), models.SaveTool())
    plot.toolbar.logo = None
    return DrawnChart(plot, {"plot": plot, "pointer": pointer, "shapes": shapes}, legend)


def _add_axes(plot: models.Plot) -> None:
    time_axis = models.LinearAxis(
        ticker=models.AdaptiveTicker(base=24, mantissas=[1, 2, 3, 6, 12], desired_num_ticks=8, num_minor_ticks=0),
        formatter=models.CustomJSTickFormatter(code='return dayAndClock(tick).join("\\n")'),
        major_label_policy=models.NoOverlap(min_distance=10),
    )
    value_axis = models.LinearAxis(formatter=models.BasicTickFormatter(use_scientific=False))
    for dimension, (axis, side) in enumerate(((time_axis, "below"), (value_axis, "left"))):
        axis.major_label_text_font_size = "13px"
        plot.add_layout(axis, side)
        plot.add_layout(models.Grid(dimension=dimension, axis=axis))
