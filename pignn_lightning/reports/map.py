"""The map of a report."""

from typing import Any, NamedTuple

import numpy as np
from bokeh import models

from pignn_lightning.network.geometry import paths, positions
from pignn_lightning.network.network import Network
from pignn_lightning.reports.colours import NO_ANSWER
from pignn_lightning.reports.content import Colouring, Elements, Mark
from pignn_lightning.wording import figure

_EXTENT = 1_000_000  # of the longer side, which makes whole numbers fine enough
_MOST_LABELS = 6
_GREY = "#9aa3af"
_INK = "#1c2430"
_SELECTED = "#ffe600"
_SYMBOLS = {  # each kind's marker and fill, and the character that stands for them in the legend
    "reservoir": ("inverted_triangle", _INK, "▼"),
    "tank": ("square", _INK, "■"),
    "pump": ("triangle", "white", "△"),
    "valve": ("diamond", "white", "◇"),
}
_RINGS = (("#c8007c", "solid"), (_INK, "dashed"), ("#d55e00", "dotted"))


class Map(NamedTuple):
    plot: models.Plot
    sources: dict[str, models.ColumnDataSource]  # for the page's script
    legend: dict[str, list[tuple[Any, ...]]]


def draw_map(
    network: Network, elements: Elements, colouring: Colouring, marks: list[Mark], beside: Map | None = None
) -> Map:
    """A map that is drawn `beside` another shares its view and its selection."""
    places, lines = _geometry(network)
    nodes = len(network.node_names)
    kinds = np.array(elements.kinds)
    looks, classes = _looks(elements, colouring)
    weights = looks.pop("weight")
    coloured = weights >= 0
    scale = _dot_size(nodes)
    bold = _dot_size(max(coloured.sum(), nodes / 20))  # A few results on a large network are drawn large.

    links = np.argsort(weights[nodes:], kind="stable")
    widths = np.where(coloured, (0.25 + weights) * (1.5 + bold / 3) + 0.3, 0.15 + scale / 9)
    shapes = {"xs": [lines[link][0] for link in links], "ys": [lines[link][1] for link in links]}
    link_source = _source(nodes + links, looks | {"width": widths}, shapes)

    plain = scale * (0.1 if coloured[nodes:].any() else 0.3)  # A larger dot would hide a short pipe's colour.
    sizes = np.where(coloured, bold * (0.75 + 0.5 * weights), plain)
    markers = np.full(len(kinds), "circle", dtype=object)
    fills = looks["colour"].copy()
    heights = weights.copy()
    for kind, (marker, fill, _) in _SYMBOLS.items():
        of_kind = kinds == kind
        markers[of_kind] = marker
        sizes[of_kind] = 9 + scale / 2
        heights[of_kind] = 2
        fills[of_kind & ~coloured] = fill
    outlines = np.where(heights == 2, 1.2, np.where(coloured & (bold > 4), 0.4, 0.0))
    shown = np.flatnonzero(kinds != "pipe")
    point_looks = {"colour": fills, "size": sizes, "marker": markers, "outline": outlines}
    point_source = _source(
        shown[np.argsort(heights[shown], kind="stable")], looks | point_looks | {"x": places[:, 0], "y": places[:, 1]}
    )

    sources = {"links": link_source, "points": point_source}
    sources["lit_links"] = models.ColumnDataSource({"xs": [], "ys": []})
    sources["lit_points"] = models.ColumnDataSource({"x": [], "y": []})
    if beside is not None:
        sources |= {name: beside.sources[name] for name in ("lit_links", "lit_points")}
    plot = _plot(sources, bold)
    if beside is not None:
        plot.update(x_range=beside.plot.x_range, y_range=beside.plot.y_range)
    rings = [_ring(plot, mark, style, places, elements) for mark, style in zip(marks, _RINGS, strict=False)]
    symbols = [(character, kind) for kind, (_, _, character) in _SYMBOLS.items() if kind in kinds]
    return Map(plot, sources, {"classes": classes, "rings": rings, "symbols": symbols})


def _dot_size(count: float) -> float:
    """Return the diameter, in pixels, that suits a map of so many dots."""
    return float(np.clip(190 / np.sqrt(count), 3.2, 14))


def _geometry(network: Network) -> tuple[np.ndarray, list[list[list[int]]]]:
    """Return where each element is, which for a link is its middle, and each link's lists of x and of y."""
    places = positions(network)
    lines = paths(network, places)
    origin = places.min(axis=0)
    factor = _EXTENT / (np.ptp(places, axis=0).max() or 1)
    middles = np.array([(line[(len(line) - 1) // 2] + line[len(line) // 2]) / 2 for line in lines])
    points = ((np.concatenate(lines) - origin) * factor).round().astype(np.int64)
    xs = points[:, 0].tolist()
    ys = points[:, 1].tolist()
    ends = np.cumsum([len(line) for line in lines]).tolist()
    shapes = [[xs[first:end], ys[first:end]] for first, end in zip([0, *ends], ends, strict=False)]
    return ((np.concatenate([places, middles]) - origin) * factor).round(), shapes


def _looks(elements: Elements, colouring: Colouring) -> tuple[dict[str, np.ndarray], list[tuple[str, str, int]]]:
    """Return each element's colour, weight (-1 if it has no value) and tooltip, and each class that is in use."""
    count = len(elements.names)
    classes = colouring.classes
    at = list(colouring.elements)
    colours = [*classes.colours, NO_ANSWER]
    labels = [*classes.labels, "no solution"]
    numbers = classes.of(colouring.values) % len(colours)
    looks = {
        "colour": np.full(count, _GREY, dtype=object),
        "weight": np.full(count, -1.0),
        "tip": np.array([f"{kind} {name}" for kind, name in zip(elements.kinds, elements.names, strict=True)], object),
    }
    looks["colour"][at] = np.array(colours)[numbers]
    looks["weight"][at] = np.array([*classes.weights, 1.0])[numbers]
    looks["tip"][at] += np.array([f": {figure(value)}" for value in colouring.values.tolist()], dtype=object)
    counts = np.bincount(numbers, minlength=len(colours)).tolist()
    return looks, [entry for entry in zip(colours, labels, counts, strict=True) if entry[2]]


def _source(order: np.ndarray, columns: dict[str, np.ndarray], more: dict[str, Any] | None = None) -> Any:
    data: dict[str, Any] = {"element": order.astype(np.int32), **(more or {})}
    for name, column in columns.items():
        data[name] = column[order].tolist() if column.dtype == object else column[order].astype(np.float32)
    return models.ColumnDataSource(data)


def _plot(sources: dict[str, Any], scale: float) -> models.Plot:
    plot = models.Plot(height=520, sizing_mode="stretch_width", match_aspect=True, outline_line_color="#d5dae1")

    def layer(source: str, glyph: Any) -> Any:
        return plot.add_glyph(sources[source], glyph, selection_glyph=None, nonselection_glyph=None)

    layer("lit_links", models.MultiLine(xs="xs", ys="ys", line_color=_SELECTED, line_width=16, line_cap="round"))
    links = layer(
        "links", models.MultiLine(xs="xs", ys="ys", line_color="colour", line_width="width", line_cap="round")
    )
    layer("lit_points", models.Scatter(x="x", y="y", size=scale + 18, fill_color=_SELECTED, line_color=_INK))
    dots = {"size": "size", "marker": "marker", "fill_color": "colour", "line_color": _INK, "line_width": "outline"}
    points = layer("points", models.Scatter(x="x", y="y", **dots))
    plot.x_range.renderers = plot.y_range.renderers = [links, points]
    wheel = models.WheelZoomTool()
    plot.add_tools(
        models.PanTool(), wheel, models.BoxZoomTool(match_aspect=True), models.ResetTool(), models.SaveTool()
    )
    hover = {"tooltips": [("", "@tip")], "line_policy": "interp", "limit": 3, "visible": False}
    plot.add_tools(models.HoverTool(renderers=[points, links], **hover))
    for event in ("tap", "doubletap"):  # Two quick clicks are a double one, however far apart they are.
        plot.js_on_event(event, models.CustomJS(code="window.selectNear?.(cb_obj.x, cb_obj.y)"))
    plot.toolbar.update(active_scroll=wheel, logo=None)
    return plot


def _ring(
    plot: models.Plot, mark: Mark, style: tuple[str, str], places: np.ndarray, elements: Elements
) -> tuple[str, str, str]:
    """Draw a mark. Return its entry in the legend."""
    colour, dashes = style
    at = list(mark.elements)
    few = len(mark.elements) <= _MOST_LABELS
    source = models.ColumnDataSource({"x": places[at, 0], "y": places[at, 1], "id": [elements.names[i] for i in at]})
    pen = {"line_color": colour, "line_dash": dashes, "line_width": 2.5 if few else 1.2}
    plot.add_glyph(source, models.Scatter(x="x", y="y", size=28 if few else 13, fill_color=None, **pen))
    if few:
        font = {"text_color": colour, "text_font_size": "13px", "text_font_style": "bold", "text_baseline": "middle"}
        paper = {"background_fill_color": "white", "background_fill_alpha": 0.85, "padding": 2}
        eastern = places[at, 0] > 0.85 * _EXTENT  # There, a label must go on the left to stay in sight.
        source.data.update(offset=np.where(eastern, -18.0, 18.0), align=np.where(eastern, "right", "left").tolist())
        plot.add_glyph(
            source, models.Text(x="x", y="y", text="id", x_offset="offset", text_align="align", **font, **paper)
        )
    return colour, dashes, mark.meaning
