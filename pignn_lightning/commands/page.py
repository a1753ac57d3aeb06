"""A study's results: its table, and a page with the verdict, the network coloured by the result, and the table."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from pignn_lightning.commands import output
from pignn_lightning.commands.options import Job
from pignn_lightning.errors import listing
from pignn_lightning.tables.writer import write_table

REPORT = "report.html"

_SIZE = 1000  # of the map's longer side
_CLASSES = ("#f1c453", "#7ccb6f", "#28a384", "#2c6f8e", "#46237a")  # from light to dark


@dataclass(frozen=True)
class Page:
    title: str
    verdict: str
    good: bool | None  # None if there is nothing to pass
    facts: list[str]
    shown: str  # the column that colours the map
    alarms: list[str]  # the IDs of junctions to ring in red
    alarm: str  # what a ring means
    warnings: Sequence[str] = ()


def figure(value: Any) -> str:
    """For people to read."""
    if isinstance(value, list):
        return listing(value, 4)
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if not isinstance(value, float):
        return str(value)
    if not math.isfinite(value):
        return "no solution" if math.isnan(value) else "unlimited"
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value + 0.0:.4g}"


def in_units(frame: Any, units: dict[str, tuple[float, str]]) -> tuple[Any, dict[str, str]]:
    """From SI, by each column's factor and unit name. Returns the new frame, and a title for each column."""
    frame = frame.assign(**{name: frame[name] / factor for name, (factor, _) in units.items() if name in frame})
    return frame, {name: name.replace("_", " ") + (f" ({units[name][1]})" if name in units else "") for name in frame}


def publish(
    job: Job, draft: Path, frame: Any, titles: dict[str, str], page: Page, notes: list[str], **facts: Any
) -> None:
    """Write the table, the page and the manifest. The frame's first column names junctions, links or segments."""
    import jinja2

    lists = {name: frame[name].map(" ".join) for name in frame if isinstance(frame[name].iloc[0], list)}
    write_table(draft / job.table_name(job.options.command), frame.assign(**lists))
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    template = environment.from_string(Path(__file__).with_name("page.html.j2").read_text(encoding="utf-8"))
    rows = [[(figure(cell), _order(cell)) for cell in row] for row in frame.itertuples(index=False)]
    content = {"page": page, "network": job.network.name, "notes": notes, "titles": titles, "rows": rows}
    (draft / REPORT).write_text(template.render(**content, **_map(job, frame, titles, page)), encoding="utf-8")
    job.record(draft, notes, verdict=page.verdict, warnings=list(page.warnings), **facts)


def finish(job: Job, page: Page, notes: list[str]) -> None:
    output.tell(notes, [page.verdict, *page.facts], page.warnings, job.options.output)


def _order(cell: Any) -> float | None:
    """What a cell sorts by, unless that is its text."""
    if isinstance(cell, str | list):
        return None
    return float(np.nan_to_num(float(cell), nan=-1e300, posinf=1e300))


def _classes(values: np.ndarray) -> tuple[np.ndarray, list[tuple[str, str]]]:
    """Each value's colour, and the legend. Classes have about equal numbers of the distinct values."""
    distinct = np.unique(values[~np.isnan(values)])
    groups = np.array_split(distinct, min(len(_CLASSES), len(distinct))) if len(distinct) else []
    colours = [_CLASSES[round(i)] for i in np.linspace(0, len(_CLASSES) - 1, len(groups))]
    legend = [" to ".join(dict.fromkeys(figure(float(end)) for end in group[[0, -1]])) for group in groups]
    chosen = np.array([*colours, "#888888"])[np.searchsorted([group[-1] for group in groups], values)]
    return chosen, list(zip(colours, legend, strict=True))


def _map(job: Job, frame: Any, titles: dict[str, str], page: Page) -> dict[str, Any]:
    from pignn_lightning.drawing import positions

    network, of_junctions, places = job.network, frame.columns[0] == "junction", positions(job.network) * [1, -1]
    places = ((places - places.min(axis=0)) * (_SIZE / (np.ptp(places, axis=0).max() or 1))).round(1)
    colours, legend = _classes(frame[page.shown].to_numpy(float))
    texts = (
        "\n".join(f"{title}: {figure(cell)}" for title, cell in zip(titles.values(), row, strict=True) if figure(cell))
        for row in frame.itertuples(index=False)
    )
    results, alarms = dict(zip(frame.iloc[:, 0], zip(colours, texts, strict=True), strict=True)), set(page.alarms)
    if frame.columns[0] == "segment":
        results = {link: results[row.segment] for row in frame.itertuples() for link in row.links}
    links = [
        (*places[start], *places[end], *((not of_junctions and results.get(name)) or ("", f"link: {name}")))
        for name, start, end in zip(network.link_names, network.starts, network.ends, strict=True)
    ]
    nodes = [
        (
            *place,
            *((of_junctions and results.get(name)) or ("", f"node: {name}")),
            name in alarms,
            node >= network.junction_count,
        )
        for node, (name, place) in enumerate(zip(network.node_names, places, strict=True))
    ]
    radius = round(float(np.clip(130 / len(nodes) ** 0.5, 1.5, 11)), 1)
    return {"links": links, "nodes": nodes, "legend": legend, "radius": radius, "extent": places.max(axis=0)}
