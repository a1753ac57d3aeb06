"""Writing a report as one file that needs no network. Importing this imports Bokeh, which takes most of a second."""

import functools
from pathlib import Path

import jinja2
from bokeh import embed, events, models
from bokeh.document import Document
from bokeh.resources import Resources

from pignn_lightning.network.network import Network
from pignn_lightning.reports.charts import draw_chart
from pignn_lightning.reports.content import Elements, Report
from pignn_lightning.reports.map import draw_map
from pignn_lightning.reports.tables import draw_table


def write(report: Report, network: Network, path: Path) -> None:
    elements = Elements(network)
    clock_start = network.times.clock_start
    time_range = models.DataRange1d(range_padding=0)
    drawn = draw_map(network, elements, report.colouring, [mark for mark in report.marks if len(mark.elements)])
    others = [(each, draw_map(network, elements, each, [], beside=drawn)) for each in report.other_colourings]
    tables = [(table, draw_table(table, clock_start)) for table in report.tables if len(table.elements)]
    charts = [(chart, draw_chart(chart, clock_start, time_range)) for chart in report.charts]

    parts = {
        "plot": drawn.plot,
        **drawn.sources,
        "tables": [widget.source for _, widget in tables],
        "charts": [[each.shown, each.views] for _, each in charts],
    }
    document = Document()
    roots = [drawn.plot, *(widget for _, widget in tables), *(each.plot for _, each in charts)]
    roots += [each.plot for _, each in others]
    document.js_on_event(events.DocumentReady, models.CustomJS(args={"parts": parts}, code="connect(parts)"))
    with document.models.freeze():
        for root in roots:
            document.add_root(root)
    script, places = embed.components(roots)
    index = {
        "names": elements.names,
        "kinds": elements.kinds,
        "rows": [[list(map(int, row)) for row in table.elements] for table, _ in tables],
        "views": [[view.element for view in chart.views] for chart, _ in charts],
    }
    page = _template().render(
        report=report,
        network=network.name,
        legend=drawn.legend,
        others=others,
        tables=tables,
        charts=charts,
        places={root.id: place for root, place in zip(roots, places, strict=True)},
        plot=drawn.plot,
        index=index,
        libraries=_libraries(),
        script=script,
    )
    path.write_text(page, encoding="utf-8", errors="replace")


@functools.cache
def _libraries() -> list[str]:
    bokeh = Resources(mode="inline", components=["bokeh", "bokeh-widgets", "bokeh-tables"], log_level="warn")
    return [*bokeh.js_raw, Path(__file__).with_name("selection.js").read_text(encoding="utf-8")]


@functools.cache
def _template() -> jinja2.Template:
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    return environment.from_string(Path(__file__).with_name("page.html.j2").read_text(encoding="utf-8"))
