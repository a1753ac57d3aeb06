"""Publishing what a command found: as a page, in the manifest and on the terminal."""

import sys
from pathlib import Path
from typing import Any

from pignn_lightning.commands import output
from pignn_lightning.commands.invocation import Invocation
from pignn_lightning.errors import printable
from pignn_lightning.formats.tables.writer import write_table
from pignn_lightning.reports.content import Report

REPORT = "report.html"

_LONGEST_LINE = 1000  # characters on the terminal


def publish(job: Invocation, draft: Path, report: Report, **facts: Any) -> None:
    """Write the page, and then the manifest with these facts."""
    from pignn_lightning.reports.page import write  # A job that fails before this need not wait for Bokeh.

    write(report, job.network, draft / REPORT)
    verdict = report.verdict
    told = {"outcome": verdict.outcome, "verdict": verdict.reason, "next_steps": list(verdict.next_steps)}
    job.record(draft, list(report.notes), **told, warnings=list(report.warnings), **facts)


def finish(job: Invocation, report: Report, failure: str | None = None) -> int:
    """Tell the report on the terminal, and return the exit status. `failure` says which results are not answers."""
    folder = job.options.output
    where = f"The results are in {folder}. Open {folder / REPORT} to see them on a map."
    for note in (*report.notes, *job.output.notes):
        _warn("note", note)
    for line in (*_summary(report), where):
        print(printable(line, _LONGEST_LINE), flush=True)
    for warning in report.warnings:
        _warn("warning", warning)
    if not failure:
        return 0
    _warn("error", failure)
    return output.UNCONVERGED


def _summary(report: Report) -> list[str]:
    verdict = report.verdict
    lines = [f"{verdict.outcome.capitalize()}: {verdict.reason}"]
    lines += [f"  - {fact}" for fact in report.facts]
    if verdict.next_steps:
        lines.append("What to do next:")
        lines += [f"  - {step}" for step in verdict.next_steps]
    return [*lines, *report.details]


def _warn(kind: str, text: str) -> None:
    print(f"{kind}: {printable(text, _LONGEST_LINE)}", file=sys.stderr)


def write_study(job: Invocation, draft: Path, frame: Any) -> None:
    """Write the table that is named after the command, with spaces between the IDs of a list."""
    lists = {name: frame[name].map(" ".join) for name in frame if isinstance(frame[name].iloc[0], list)}
    write_table(draft / job.table_name(job.options.command), frame.assign(**lists))
