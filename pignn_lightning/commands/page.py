"""Publishing what a command found: as a page, in the manifest and on the terminal."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from pignn_lightning.commands import output
from pignn_lightning.commands.options import Invocation
from pignn_lightning.formats.tables.writer import write_table
from pignn_lightning.reports.content import Report, Table

REPORT = "report.html"


def publish(job: Invocation, draft: Path, report: Report, **facts: Any) -> None:
    """Write the page, and then the manifest with these facts."""
    from pignn_lightning.reports.page import write  # a job that fails before this need not wait for Bokeh

    write(report, job.network, draft / REPORT)
    job.record(draft, list(report.notes), verdict=report.verdict, warnings=list(report.warnings), **facts)


def finish(job: Invocation, report: Report) -> None:
    folder = job.options.output
    where = f"The results are in {folder}. Open {folder / REPORT} to see them on a map."
    output.tell(report.notes, [report.verdict, *report.facts, where], report.warnings)


def in_units(frame: Any, units: dict[str, tuple[float, str]]) -> tuple[Any, dict[str, str]]:
    """From SI, by each column's factor and unit name. Returns the new frame, and a title for each column."""
    frame = frame.assign(**{name: frame[name] / factor for name, (factor, _) in units.items() if name in frame})
    return frame, {name: name.replace("_", " ") + (f" ({units[name][1]})" if name in units else "") for name in frame}


def write_study(job: Invocation, draft: Path, frame: Any) -> None:
    """The table that is named after the command."""
    lists = {name: frame[name].map(" ".join) for name in frame if isinstance(frame[name].iloc[0], list)}
    write_table(draft / job.table_name(job.options.command), frame.assign(**lists))


def table_of(
    title: str,
    frame: Any,
    titles: dict[str, str],
    elements: Sequence[Sequence[int]],
    meanings: Mapping[str, str] | None = None,
) -> Table:
    """`meanings` has, for some columns, the rest of a sentence that begins with the column's heading."""
    key = [
        f"“{name.replace('_', ' ').capitalize()}” {meaning}."
        for name, meaning in (meanings or {}).items()
        if name in frame
    ]
    return Table(title, {titles[name]: frame[name].tolist() for name in frame}, elements, " ".join(key))
