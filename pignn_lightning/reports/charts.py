"""The charts of a report, through time."""

from typing import Any, NamedTuple

import numpy as np
from bokeh import models

from pignn_lightning.reports.colours import BAND, DASHES, LIMIT, LINES
from pignn_lightning.reports.content import Chart, View

_DAY_AND_CLOCK = """
const minutes = Math.round((typeof tick === "undefined" ? value : tick) * 60), two = n => String(n).padStart(2, "0")
return `day ${Math.floor(minutes / 1440) + 1}, ${two(Math.floor(minutes / 60) % 24)}:${two(minutes % 60)}`
"""


class Drawn(NamedTuple):
    plot: models.Plot
    shown: models.ColumnDataSource  # into which the page's script copies the view that is chosen
    views: list[models.ColumnDataSource]
    legend: list[tuple[str, str, tuple[int, ...] | None]]  # a name, a colour, and dashes or None for a band


def draw_chart(chart: Chart, clock_start: int, time_range: models.Range) -> Drawn:
    """Charts that share `time_range` zoom together."""
    hours = (chart.seconds + clock_start) / 3600
    views = [models.ColumnDataSource(_data(hours, view)) for view in chart.views]
    shown = models.ColumnDataSource(_data(hours, chart.views[0]))
    plot = models.Plot(x_range=time_range, height=230, sizing_mode="stretch_width", min_border_left=64)
    plot.min_border_right = 36
    legend: list[tuple[str, str, tuple[int, ...] | None]] = []
    styles = zip(LINES, DASHES, strict=True)
    tips = [("time", "@hours{custom}")]
    renderer = None
    for number, (name, line) in enumerate(zip(chart.legend, chart.views[0].lines, strict=True)):
        shown_as = f"@values{number}{{0,0.[000]}}"
        if line.upper is None:
            colour, dashes = next(styles)
            pen = {"line_color": colour, "line_dash": list(dashes), "line_width": 2}
            renderer = plot.add_glyph(shown, models.Line(x="hours", y=f"values{number}", **pen))
            legend.append((name, colour, dashes))
        else:
            plot.add_glyph(shown, models.VArea(x="hours", y1=f"values{number}", y2=f"upper{number}", fill_color=BAND))
            shown_as += f" to @upper{number}{{0,0.[000]}}"
            legend.append((name, BAND, None))
        tips.append((name, shown_as))
    if chart.limit is not None:  # A glyph, unlike an annotation, widens the axis to stay in sight.
        ends = models.ColumnDataSource({"hours": hours[[0, -1]], "limit": [chart.limit, chart.limit]})
        plot.add_glyph(ends, models.Line(x="hours", y="limit", line_color=LIMIT, line_width=2), level="underlay")
        legend.append(("the limit", LIMIT, ()))
    _add_axes(plot)
    clock = {"@hours": models.CustomJSHover(code=_DAY_AND_CLOCK)}
    hover = {"tooltips": tips, "formatters": clock, "mode": "vline", "limit": 1, "visible": False}
    plot.add_tools(models.HoverTool(renderers=[renderer] if renderer else "auto", **hover))
    plot.add_tools(models.BoxZoomTool(dimensions="width"), models.ResetTool(), models.SaveTool())
    plot.toolbar.logo = None
    return Drawn(plot, shown, views, legend)


def _data(hours: np.ndarray, view: View) -> dict[str, Any]:
    data = {"hours": hours}
    for number, line in enumerate(view.lines):
        data[f"values{number}"] = line.values.astype(np.float32)
        if line.upper is not None:
            data[f"upper{number}"] = line.upper.astype(np.float32)
    return data


def _add_axes(plot: models.Plot) -> None:
    time_axis = models.LinearAxis(
        ticker=models.AdaptiveTicker(base=24, mantissas=[1, 2, 3, 6, 12], desired_num_ticks=8, num_minor_ticks=0),
        formatter=models.CustomJSTickFormatter(code=_DAY_AND_CLOCK),
    )
    value_axis = models.LinearAxis(formatter=models.BasicTickFormatter(use_scientific=False))
    for dimension, (axis, side) in enumerate(((time_axis, "below"), (value_axis, "left"))):
        axis.major_label_text_font_size = "12px"
        plot.add_layout(axis, side)
        plot.add_layout(models.Grid(dimension=dimension, axis=axis))
