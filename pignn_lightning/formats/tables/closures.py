"""Reading a table of closures: a list of outages, or for each link and scenario the time from which it is closed."""

import re
from collections import defaultdict
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path

import numpy as np

from pignn_lightning.errors import InputError, listing, printable
from pignn_lightning.formats.tables.arrangements import ATTRIBUTES, REMARKS, Arrangement, Wide
from pignn_lightning.formats.tables.grids import Grid, Row, open_grid
from pignn_lightning.formats.tables.labels import Spellings, check_spelling
from pignn_lightning.formats.tables.layout import (
    SAMPLE_WORDS,
    HeaderMatch,
    cell_at,
    find_layout,
    first_word,
    fit,
    header_words,
    identify,
    is_label,
    is_number,
    is_time,
    respelled,
    unknown_id,
)
from pignn_lightning.formats.tables.numbers import TOTALS, cell_error
from pignn_lightning.formats.tables.outage_times import Part, read_alike
from pignn_lightning.formats.tables.reader import TableReader, notes_on
from pignn_lightning.formats.tables.stamps import stamp_of, zone_name_in
from pignn_lightning.formats.tables.subjects import Floats, Subject
from pignn_lightning.formats.tables.time_columns import TimeColumns, names_days
from pignn_lightning.formats.tables.times import WEEK, RowTimes
from pignn_lightning.formats.tables.units import size_of, split_unit
from pignn_lightning.network.elements import Times
from pignn_lightning.network.units import DAY, HOUR

_NEVER = ("", "never", "none", "inf")
_OPENING = ("open", "opened", "reopen", "on")
_ROLES = {
    "end": {"end", "ends", "until", "to", "stop", "finish", "restored"}
    | {"open", "opens", "opened", "reopen", "reopens", "reopened", "reopening"},
    "duration": {"duration", "for", "lasts"},
    "start": {"start", "starts", "from", "begin", "begins", "at", "close", "closes", "closed", "closing", "closure"},
}
_FILLERS = {
    "time",
    "date",
    "datetime",
    "timestamp",
    "clock",
    "day",
    "weekday",
    "outage",
    "shutdown",
    "of",
    "in",
    "utc",
    "elapsed",
}
_EXPECTED = "Expected a row for each outage, as in 'link,start,end' above '{},1,2'."


@dataclass(frozen=True)
class _OutageRow:
    sample: int
    link: int
    row: int  # This is the row's number in the file.
    cells: dict[str, dict[str, str]]  # The cells are kept by role, and then by header.


class Closures:
    """A table of closures. `time_columns` go to `times.read_times`, and its answers to `spans`."""

    def __init__(self, reader: TableReader, path: Path, links: list[str], times: Times) -> None:
        self.duration = times.duration
        self.path = path
        self.subject = Subject.plain("closure times", "link", links, "time")
        self.subject = replace(
            self.subject, words=dict.fromkeys(_NEVER, "inf"), expected=_EXPECTED.format(printable(links[0]))
        )
        self.labels: list[str] = []  # These name the scenarios, if the table does.
        self.count = 0
        self.outages = list[_OutageRow]()
        subject = self.subject
        with open_grid(path, lambda head: fit(head, subject), reader.encoding, reader.sheet, "closures") as grid:
            if not grid.head:
                raise InputError(f"{path} is empty.")
            found = find_layout(grid.head, subject, reader.layout or self._shown_layout(grid.head), str(path))
            table = Wide(path, grid, found, subject, reader.decimal)
            if found.ids is None:
                self._read_wide(table)
            else:
                self._read_by_rows(table, found, reader.layout)
        self.notes = notes_on(path, grid, found, table)
        self.parts = read_alike(self._parts(grid, reader.decimal), times, self.notes)

    @property
    def time_columns(self) -> list[TimeColumns]:
        return [part.columns for part in self.parts]

    def _shown_layout(self, head: list[Row]) -> str | None:
        """Return the layout that the header shows.

        A header such as 'id,start,end' shows a list, even if the IDs could be the numbers of scenarios.
        """
        words = [[first_word(cell) for cell in cells if self.subject.find(cell) is None] for _, cells in head]
        return "long" if any({"id", "start"} <= set(row) for row in words) else None

    def _header(self, table: Arrangement, position: int) -> str:
        """Return a column's header, with its unit from a row below it."""
        name = split_unit(table.headers[position])[0]
        return f"{name} ({table.units[position]})".strip() if position in table.units else name

    def _rows(self, table: Arrangement) -> list[Row]:
        rows = table.grid.rows(table.after)
        width = len(table.headers)
        for row in rows:
            for position in range(width, len(row[1])):
                if cell_at(row, position):
                    problem = "is under no header; with decimal commas, separate cells by semicolons"
                    raise cell_error(self.path, table.grid, table.headers, row, position, problem)
            if cell_at(row, 0).lower() in TOTALS and self.subject.find(cell_at(row, 0)) is None:
                problem = "looks like a sum of the other rows; remove the row or rename it"
                raise cell_error(self.path, table.grid, table.headers, row, 0, problem)
        return rows

    def _add_start(self, table: Arrangement, sample: int, link: int, row: Row, position: int) -> None:
        if (cell := cell_at(row, position)).lower() in _NEVER:
            return
        if not is_number(cell) and stamp_of(cell) is None:
            problem = "is not a time such as 1.5, 1:30 or 2024-05-01 18:00, nor 'never'"
            raise cell_error(self.path, table.grid, table.headers, row, position, problem)
        unit = table.units.get(position, "")
        header = f"time ({unit})" if size_of(unit, "time") or zone_name_in(f"({unit})") else ""
        self.outages.append(_OutageRow(sample, link, row[0], {"start": {header: cell}}))

    def _refuse_qualifiers(self, table: Arrangement, positions: list[int]) -> None:
        if found := table.qualifiers(positions):
            raise InputError(
                f"{table.place(found[0])}: write AM, PM or the time zone in the cell of each time, as in "
                "'6:30 PM' or '18:30 UTC', and remove this column."
            )

    def _read_wide(self, table: Wide) -> None:
        chosen, labels, ignored = table.columns()
        self._refuse_qualifiers(table, ignored)
        table.pass_over(ignored)
        if any(is_time(table.headers[position]) for position in labels):
            table.notes.append(
                f"{self.path}: each row was read as a scenario, and each value as the time at which its link closes. "
                f"For outages that end, give the columns link, start and end."
            )
        for row in self._rows(table):
            if labels:
                self.labels.append(" ".join(cell_at(row, position) for position in labels))
            for link, position in chosen.items():
                self._add_start(table, self.count, link, row, position)
            self.count += 1

    def _read_by_rows(self, table: Arrangement, found: HeaderMatch, layout: str | None) -> None:
        assert found.ids is not None
        headers = table.headers
        rows = self._rows(table)
        rest = [p for p in range(len(headers)) if p != found.ids and (headers[p] or any(cell_at(r, p) for r in rows))]
        self._refuse_qualifiers(table, [p for p in rest if first_word(headers[p]) not in SAMPLE_WORDS])
        remarks = [p for p in rest if first_word(headers[p]) in REMARKS or (p < found.ids and not headers[p])]
        remarks += [p for p in rest if first_word(headers[p]) in ATTRIBUTES and not _role(headers[p])]
        rest = [p for p in rest if p not in remarks]
        if with_units := [p for p in remarks if first_word(headers[p]) in ("unit", "units")]:
            raise InputError(f"{table.place(with_units[0])}: give the unit in the header, as in 'start (min)'.")
        named = {} if layout == "transposed" else {p: _role(headers[p]) for p in rest}
        roles = {p: role for p, role in named.items() if role}
        labels = [p for p in rest if first_word(headers[p]) in SAMPLE_WORDS and is_label(headers[p]) and len(rest) > 1]
        labels = [] if layout == "transposed" else labels or [p for p in rest if p < found.ids and p not in roles]
        others = [p for p in rest if p not in roles and p not in labels]
        timeless = [p for p in others if not any(_may_be_time(cell_at(row, p)) for row in rows)]
        others = [p for p in others if p not in timeless]
        if labels and not roles and len(others) == 1:
            roles = {others[0]: "start"}
            others = []
        if roles and others:
            raise InputError(
                f"{table.place(others[0])}: '{printable(headers[others[0]])}' is not the start, end or duration of an "
                "outage. If each column is a scenario, give --layout transposed."
            )
        if not {"start", "both"}.intersection(roles.values()) and (roles or labels or not others):
            raise InputError(
                f"{self.path} has no column of closure times beside its link IDs. {self.subject.example()}"
            )
        for row, position in product(rows, remarks + timeless):
            if cell_at(row, position).lower() in _OPENING and first_word(headers[position]) not in REMARKS:
                problem = (
                    "cannot be read, since every row closes its link. Give the time of reopening in a column 'end'"
                )
                raise cell_error(self.path, table.grid, headers, row, position, problem)
        table.pass_over(remarks + timeless)
        links = [self._link(row, found.ids) for row in rows]
        if roles:
            self._read_list(table, rows, links, roles, labels)
            return
        self.count = len(others)
        if all(headers[p] for p in others) and not (len(others) == 1 and self.subject.is_about(headers[others[0]])):
            self.labels = [
                split_unit(headers[p])[0] if size_of(table.units.get(p, ""), "time") else headers[p] for p in others
            ]
        for row, link in zip(rows, links, strict=True):
            for sample, position in enumerate(others):
                self._add_start(table, sample, link, row, position)

    def _link(self, row: Row, position: int) -> int:
        cell = cell_at(row, position)
        subject = self.subject
        link = subject.find(cell)
        if link is None and (link := respelled(cell, subject)) is None:
            if (link := identify(cell, subject)[0]) is not None:
                raise InputError(f"{self.path}, row {row[0]}: give the unit in the header, as in 'start (min)'.")
            raise unknown_id(cell, subject, f"{self.path}, row {row[0]}, column {position + 1}")
        return link

    def _read_list(
        self, table: Arrangement, rows: list[Row], links: list[int], roles: dict[int, str], labels: list[int]
    ) -> None:
        """Read a row for each outage.

        A date that names neither the start nor the end belongs to both. 'Hours' after a start is a duration.
        """
        samples = dict[str, int]()
        spellings = Spellings()
        closed = defaultdict[int, list[int]](list)
        columns = {name: [p for p, role in roles.items() if role == name] for name in _ROLES}
        plain = [p for p, role in roles.items() if role == "both"]
        shared = [p for p in plain if names_days(table.headers[p])]
        lengths = [
            p for p in plain if columns["start"] and first_word(table.headers[p]) in ("days", "hours", "minutes")
        ]
        columns["duration"] += lengths
        columns["start"] = columns["start"] + [p for p in plain if p not in shared + lengths] or shared
        days = dict.fromkeys(shared, "")  # A date may be typed only on its first row.
        for row, link in zip(rows, links, strict=True):
            days = {p: cell_at(row, p) or above for p, above in days.items()}
            sample = samples.setdefault(
                spellings[" ".join(cell_at(row, position) for position in labels)], len(samples)
            )
            closed[sample].append(link)
            cells = {
                role: {
                    self._header(table, p): days.get(p, cell_at(row, p))
                    for p in dict.fromkeys([*own, *(shared if role != "duration" else ())])
                }
                for role, own in columns.items()
                if any(cell_at(row, p).lower() not in _NEVER for p in own)
            }
            if "start" in cells:
                self.outages.append(_OutageRow(sample, link, row[0], cells))
            elif cells or (not labels and not any(cell_at(row, p) for p in columns["start"])):
                raise cell_error(
                    self.path, table.grid, table.headers, row, columns["start"][0], "cannot be the start of an outage"
                )
        check_spelling(self.path, {label: closed[sample] for label, sample in samples.items()})
        self.count = len(samples)
        self.labels = list(samples) if labels else []

    def _parts(self, grid: Grid, decimal: str | None) -> list[Part]:
        """Group the cells by their role, with the starts first."""
        groups: dict[tuple[str, tuple[str, ...]], list[int]] = defaultdict(list)
        for number, outage in enumerate(self.outages):
            for role, cells in outage.cells.items():
                groups[role, tuple(cells)].append(number)
        parts = []
        for (role, headers), numbers in groups.items():
            outages = [self.outages[number] for number in numbers]
            cells_by_header = [[outage.cells[role][header] for outage in outages] for header in headers]
            columns = TimeColumns(self.path, list(headers), cells_by_header, [outage.row for outage in outages])
            columns = replace(
                columns,
                series=numbers,  # Outages are in no order.
                durations=grid.durations or role == "duration",
                unit=HOUR,
                mark=decimal or grid.likely_mark,
            )
            parts.append(Part(role, numbers, columns))
        return sorted(parts, key=lambda part: part.role != "start")

    def spans(self, times: list[RowTimes]) -> dict[str, Floats]:
        """Return, by link, the start and the end [2, scenarios, outages] in seconds, with infinity for never.

        A time of day is its first after time zero, or for an end, after the start. Adds to `notes`.
        """
        starts, ends = np.full((2, len(self.outages)), np.inf)
        for part, found in zip(self.parts, times, strict=True):
            if part.role == "start":
                starts[part.outages] = found.seconds % DAY if found.cycle == DAY else found.seconds
                continue
            began = starts[part.outages]
            lengths = found.seconds if part.role == "duration" else found.seconds - began
            if found.cycle == DAY:
                lengths = DAY - (-lengths) % DAY
            elif (
                part.role == "end"
                and len(part.columns.headers) > 1
                and any(_role(h) == "both" for h in part.columns.headers)
            ):
                lengths = np.where(lengths < 0, lengths + DAY, lengths)  # The date is the start's.
            elif found.cycle == WEEK:
                lengths = lengths % WEEK
            if (lengths <= 0).any():
                raise part.columns.error(int((lengths <= 0).argmax()), "does not end the outage after its start")
            known = np.isfinite(ends[part.outages])
            if (wrong := known & (ends[part.outages] != began + lengths)).any():
                raise part.columns.error(int(wrong.argmax()), "does not agree with the outage's other columns")
            ends[part.outages] = began + lengths
        self._note_those_outside_the_run(starts, ends)
        by_link: dict[int, dict[int, list[tuple[float, float]]]] = defaultdict(lambda: defaultdict(list))
        for outage, start, end in zip(self.outages, starts, ends, strict=True):
            if end > 0:
                by_link[outage.link][outage.sample].append((max(start, 0), end))
        return {self.subject.names[link]: self._padded(by_link[link]) for link in sorted(by_link)}

    def _note_those_outside_the_run(self, starts: Floats, ends: Floats) -> None:
        late = starts > self.duration
        end = f"the run ends, at {self.duration / HOUR:g} hours"
        units = "Its numbers are hours unless a header names another unit."
        unfinished = ~late & np.isfinite(ends) & (ends > self.duration)
        for chosen, note in (
            (late, f"closes link {{}} only after {end}. {units}"),
            (unfinished, f"reopens link {{}} only after {end}. {units}"),
            (ends <= 0, "has an outage of link {} that is over before the run starts, so it closes nothing."),
        ):
            if links := dict.fromkeys(self.subject.names[self.outages[i].link] for i in np.flatnonzero(chosen)):
                self.notes.append(f"{self.path} {note.format(listing(links))}")

    def _padded(self, by_sample: dict[int, list[tuple[float, float]]]) -> Floats:
        spans = np.full((2, self.count, max(map(len, by_sample.values()))), np.inf)
        for sample, outages in by_sample.items():
            spans[:, sample, : len(outages)] = np.transpose(sorted(outages))
        return spans


def _may_be_time(cell: str) -> bool:
    return cell.lower() in _NEVER[1:] or is_number(cell) or stamp_of(cell) is not None or cell.startswith(("#", "="))


def _role(header: str) -> str | None:
    """Return one of `_ROLES`, or "both" for a time that is not said to be either."""
    words = {word for word in header_words(header) if word not in _FILLERS and not size_of(word, "time")}
    if words <= set().union(*_ROLES.values()) and not re.search(r"\d", split_unit(header)[0]):
        return next((role for role, names in _ROLES.items() if words & names), "both" if is_time(header) else None)
    return None
