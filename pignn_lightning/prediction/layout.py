"""Finding the table in a CSV file as people save them: its delimiter, its header and its columns."""

import csv
import difflib
import re
from dataclasses import dataclass

from pignn_lightning.errors import InputError, printable
from pignn_lightning.text import from_cell

#: Headers that mark the column of sample labels, in lower case. So does an empty header.
LABEL_HEADERS = (
    "sample",
    "label",
    "case",
    "scenario",
    "time",
    "time_s",
    "timestamp",
    "hour",
    "date",
    "name",
    "id",
    "index",
    "step",
    "run",
)

_DELIMITERS = (";", ",", "\t", "|")  # a one-column table takes the first, which leaves decimal commas whole
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?")


@dataclass(frozen=True)
class Columns:
    """Positions count from 0."""

    positions: list[int]  # of the columns of values
    elements: list[int]  # the junction or link that each stands for
    label: int | None
    headers: list[str]


def clean(cell: str) -> str:
    """A header or label without padding or the guards that keep text as text in a spreadsheet."""
    cell = cell.strip().strip("\ufeff\u200b")
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else from_cell(cell)


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell.strip().replace("\u2212", "-")))


def find_header(lines: list[str], names: set[str]) -> tuple[str, int]:
    """The delimiter, and how many of the file's first lines lie above the header."""
    declared = re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.IGNORECASE)
    found = []
    for delimiter in (declared[1],) if declared else _DELIMITERS:
        rows = [next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), []) for line in lines]
        rows = [[name for name in map(clean, row) if name] for row in rows]
        if declared:
            rows[0] = []
        position, known = _header_row(rows, names)
        found.append(((not known, position if known else 0, -known, -len(rows[position])), delimiter, position))
    _, delimiter, position = min(found, key=lambda entry: entry[0])
    return delimiter, position


def _header_row(rows: list[list[str]], names: set[str]) -> tuple[int, int]:
    """The first row that is at least half IDs, and how many it has; failing that, the first widest row."""
    for position, row in enumerate(rows):
        known = sum(cell in names for cell in row)
        if not known or 2 * known < len(row) - (row[0].lower() in LABEL_HEADERS):
            continue
        if len(row) == 1 and any(len(later) > 2 for later in rows[position:]):
            continue  # a title that happens to be an ID
        if all(map(is_number, row[1:] or row)):
            # Where IDs are numbers, this may be data below a header of wrong IDs.
            for earlier, above in enumerate(rows[:position]):
                if above and len(above) >= len(row) - 1 and is_number(above[-1]) and (len(above) > 1 or len(row) == 1):
                    return earlier, 0
                if len(above) == len(row) > 1:
                    return earlier, 0
        return position, known
    return max(range(len(rows)), key=lambda position: len(rows[position])), 0


def read_columns(header: list[str], first_row: list[str], names: list[str], kind: str, where: str) -> Columns:
    """Match headers to IDs. `where` names the file and row for messages."""
    index, headers = {name: i for i, name in enumerate(names)}, [clean(cell) for cell in header]
    chosen: dict[int, int] = {}
    label = None
    for position, name in enumerate(headers):
        below = first_row[position].strip() if position < len(first_row) else ""
        place = f"{where}, column {position + 1}"
        if name in index:
            if index[name] in chosen:
                raise InputError(f"{place}: {kind} {printable(name)} is already in column {chosen[index[name]] + 1}.")
            chosen[index[name]] = position
        elif not name and not below:
            continue
        elif label is None and (
            name.lower() in LABEL_HEADERS or (not chosen and (not name or (below and not is_number(below))))
        ):
            label = position
        elif not name:
            raise InputError(f"{place}: this column has values but no {kind} ID.")
        else:
            raise InputError(
                f"{place}: there is no {kind} '{printable(name)}' in the network.{_hint(name, names, position)}"
            )
    if not chosen:
        raise InputError(f"{where}: the header names no {kind} of the network.")
    return Columns(list(chosen.values()), list(chosen), label, headers)


def _hint(name: str, names: list[str], position: int) -> str:
    alike = [known for known in names if known.lower().lstrip("0") == name.lower().lstrip("0")]
    if alike := alike or difflib.get_close_matches(name, names, n=1, cutoff=0.8):
        return f" Did you mean '{printable(alike[0])}'?"
    if not name.isascii():
        return " If the file is in another code page, give --encoding."
    return " If this column labels the samples, call it 'sample'." if position == 0 else ""
