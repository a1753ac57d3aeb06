"""A table of runs as text: for the terminal, or as CSV, Markdown or LaTeX. Users' text stays text in each."""

import csv
import io
import re
import sys
from collections.abc import Callable
from pathlib import Path

from pignn_lightning.errors import printable
from pignn_lightning.evaluation.sweeps.tables import Cell, Spread, SweepTable
from pignn_lightning.formats.text import as_cell

_LATEX = str.maketrans(
    {
        **{sign: f"\\{sign}" for sign in "&%$#_{}"},
        **{sign: f"{{{sign}}}" for sign in "[]*"},  # at the start of a row, they would be arguments of the last \\
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
    }
)
# An underscore between two letters or digits marks nothing up.
_MARKDOWN = re.compile(r"[\\`*\[\]<>|&~$]|(?<![^\W_])_|_(?![^\W_])")


def for_terminal(table: SweepTable) -> str:
    lines = _lines(table, _one_line, lambda figure: _figure(figure, "+-"))
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    rows = ["  ".join(map(str.ljust, line, widths)).rstrip() for line in lines]
    return "\n".join([*rows, *map(_one_line, table.notes)])


def as_csv(table: SweepTable) -> str:
    """Return the table as CSV, with every digit.

    A mean and its spread have a column each, and the notes are left out.
    """
    split = {name for name in table.figures for row in table.rows if isinstance(row.get(name), Spread)}
    lines: list[list[Cell]] = [[]]
    for name in table.columns:
        lines[0] += [f"{name}_mean", f"{name}_std"] if name in split else [name]
    for row in table.rows:
        lines.append([])
        for name in table.columns:
            cell = row.get(name)
            lines[-1] += [cell.mean, cell.std] if isinstance(cell, Spread) else [cell] * (2 if name in split else 1)
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(
        [as_cell(cell) if isinstance(cell, str) else cell for cell in line] for line in lines
    )
    return text.getvalue()


def as_markdown(table: SweepTable) -> str:
    lines = _lines(table, _markdown_text, lambda figure: _figure(figure, "±"))
    lines.insert(1, ["---:" if name in table.figures else "---" for name in table.columns])
    rows = "\n".join(f"| {' | '.join(line)} |" for line in lines)
    return "\n\n".join([rows, *map(_markdown_text, table.notes)]) + "\n"


def as_latex(table: SweepTable) -> str:
    """Return a `tabular` that needs no package, with the notes as comments."""
    header, *rows = (" & ".join(line) + r" \\" for line in _lines(table, _latex_text, _latex_figure))
    alignment = "".join("r" if name in table.figures else "l" for name in table.columns)
    notes = [f"% {_one_line(note)}" for note in table.notes]
    body = [r"\hline", header, r"\hline", *rows, r"\hline"]
    return "\n".join([*notes, rf"\begin{{tabular}}{{{alignment}}}", *body, r"\end{tabular}", ""])


def writer_for(path: Path) -> Callable[[SweepTable], str]:
    """Return the function that writes a table to this file.

    The file's ending chooses. Any other ending than Markdown's or LaTeX's gives CSV.
    """
    return {".md": as_markdown, ".markdown": as_markdown, ".tex": as_latex}.get(path.suffix.lower(), as_csv)


def _lines(table: SweepTable, text: Callable[[str], str], figure: Callable[[Spread], str]) -> list[list[str]]:
    """Return the header and the rows, with words written by `text` and measurements by `figure`."""

    def shown(cell: Cell) -> str:
        if isinstance(cell, float):
            return figure(Spread(cell, None))
        if isinstance(cell, Spread):
            return figure(cell)
        return "-" if cell is None or cell == "" else text(str(cell))

    rows = [[shown(row.get(name)) for name in table.columns] for row in table.rows]
    return [list(map(text, table.columns)), *rows]


def _figure(figure: Spread, sign: str) -> str:
    return f"{figure.mean:.3g}" if figure.std is None else f"{figure.mean:.3g} {sign} {figure.std:.2g}"


def _latex_figure(figure: Spread) -> str:
    powers = re.sub(r"e([+-]\d+)", lambda power: rf" \times 10^{{{int(power[1])}}}", _figure(figure, r"\pm"))
    return f"${powers}$"


def _one_line(text: str) -> str:
    return printable(text, sys.maxsize)


def _markdown_text(text: str) -> str:
    return _MARKDOWN.sub(r"\\\g<0>", _one_line(text))


def _latex_text(text: str) -> str:
    return _one_line(text).translate(_LATEX)
