"""Writing a report as one file that needs no network. Importing this imports Bokeh, which takes most of a second."""

import functools
import json
from pathlib import Path
from typing import Any

import jinja2
from bokeh import events, models
from bokeh.core.json_encoder import serialize_json
from bokeh.document import Document
from bokeh.resources import Resources

from pignn_lightning.network.network import Network
from pignn_lightning.reports.charts import chart_data, draw_chart
from pignn_lightning.reports.clock import Clock
from pignn_lightning.reports.content import Elements, Report
from pignn_lightning.reports.map import draw_map
from pignn_lightning.reports.tables import table_data

_FOLDER = Path(__file__).parent
_SCRIPTS = ("map.js", "tables.js", "charts.js", "page.js")


def write(report: Report, network: Network, path: Path) -> None:
    elements = Elements(network)
    clock = Clock(network.times.clock_start, report.start)
    time_range = models.DataRange1d(range_padding=0)
    drawn = draw_map(network, elements, report.colouring, [mark for mark in report.marks if len(mark.elements)])
    others = [draw_map(network, elements, each, [], beside=drawn) for each in report.other_colourings]
    charts = [draw_chart(chart, clock.origin, time_range) for chart in report.charts]
    tables = [table for table in report.tables if len(table.elements)]

    plots = [each.plot for each in (drawn, *others)] + [each.plot for each in charts]
    parts = {"map": {"plot": drawn.plot, **drawn.sources}, "charts": [each.sources for each in charts]}
    document, ids = _serialised(plots, parts)
    content = {
        "names": elements.names,
        "kinds": elements.kinds,
        "tags": [(tag, int(element)) for tag, element in report.tags.items() if tag != elements.names[element]],
        "first_date": report.start and report.start.date().isoformat(),
        "tables": [table_data(table, clock) for table in tables],
        "charts": [chart_data(chart, clock.origin) for chart in report.charts],
        "plots": document,
        "places": {ids[plot.id]: ids[plot.id] for plot in plots},
    }
    page = _template().render(
        report=report,
        verdict=report.verdict,
        network=network.name,
        drawn=drawn,
        others=list(zip(report.other_colourings, others, strict=True)),
        tables=tables,
        charts=list(zip(report.charts, charts, strict=True)),
        ids=ids,
        content=content,
        scripts=_scripts(),
    )
    path.write_text(page, encoding="utf-8", errors="replace")


def _serialised(plots: list[models.Plot], parts: dict[str, Any]) -> tuple[Any, dict[str, str]]:
    """Return Bokeh's document, which calls the page's `connect` with `parts`, and the new ID of each of its models.

    Bokeh numbers its models through a whole process. Numbering them anew makes the same report the same file.
    """
    document = Document()
    document.js_on_event(events.DocumentReady, models.CustomJS(args={"parts": parts}, code="connect(parts)"))
    with document.models.freeze():
        for plot in plots:
            document.add_root(plot)
    ids = dict[str, str]()

    def renumbered(item: dict[str, Any]) -> dict[str, Any]:
        if "id" in item:
            item["id"] = ids.setdefault(item["id"], f"model{len(ids)}")
        return item

    return json.loads(serialize_json(document.to_json(deferred=False)), object_hook=renumbered), ids


@functools.cache
def _scripts() -> list[str]:
    bokeh = Resources(mode="inline", components=["bokeh"], log_level="warn")
    return [*bokeh.js_raw, *((_FOLDER / name).read_text(encoding="utf-8") for name in _SCRIPTS)]


@functools.cache
def _template() -> jinja2.Template:
    loader = jinja2.FileSystemLoader(_FOLDER)
    environment = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}  # By default, it also sorts the keys.
    return environment.get_template("page.html.j2")
