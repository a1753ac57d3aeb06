"""Finding where a table has its IDs: across a header, or down a column."""

import re
from dataclasses import dataclass

from pignn_lightning.errors import InputError, printable
from pignn_lightning.formats.tables.grids import Row
from pignn_lightning.formats.tables.settings import READING
from pignn_lightning.formats.tables.subjects import Subject
from pignn_lightning.formats.tables.units import is_percent, is_unit, size_of, split_unit
from pignn_lightning.formats.text import from_cell

#: These words mark a column of sample labels, or one of IDs. Those in `_OPEN_WORDS` may mark either.
SAMPLE_WORDS = {"sample", "label", "case", "scenario", "run"}
_LABEL_WORDS = SAMPLE_WORDS | {"time", "timestamp", "datetime", "date", "day", "hour", "hours", "step", "period"}
_LABEL_WORDS |= {"minute", "minutes", "seconds", "elapsed", "clock", "clocktime", "timestep", "weekday"}
_TIME_WORDS = _LABEL_WORDS - SAMPLE_WORDS | {"days", "times", "dates"}
_SHORT_TIME_WORDS = {"t", "h", "hr", "hrs", "min", "mins", "s", "sec", "secs", "start", "from"}
END_WORDS = {"end", "until", "to", "stop", "duration"}
_OPEN_WORDS = {"name", "id", "index", "unnamed"}
_ID_WORDS = {"node", "junction", "reservoir", "tank", "link", "pipe", "pump", "valve", "pattern"}
_PLAIN = {code: code - 0xFEE0 for code in range(0xFF0B, 0xFF1A)} | {0x2212: ord("-")}
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?")
NUMBER_AND_UNIT = r"^([+\-−]?(?:[0-9]+[.,]?[0-9]*|[.,][0-9]+)(?:[eE][+-]?[0-9]+)?)\s*([A-Za-z].*)$"


@dataclass(frozen=True)
class HeaderMatch:
    header: Row  # If there is no header, this is the row above the values, with no cells.
    ids: int | None = None  # This is the position of the column of IDs, or None if they are in the header.
    known: int = 0  # So many IDs were recognised.


def clean(cell: str) -> str:
    """Return a header or label without padding or the guards that keep text as text in a spreadsheet."""
    cell = cell.strip().strip("\ufeff\u200b")
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else from_cell(cell)


def cell_at(row: Row, position: int) -> str:
    return clean(row[1][position]) if position < len(row[1]) else ""


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(plain_digits(cell.strip())))


def split_value(cell: str) -> tuple[str, str | None]:
    """Split a cell such as '6.1 bar' into its number and its unit. Any other cell comes back whole."""
    match = re.fullmatch(NUMBER_AND_UNIT, cell.strip())
    return (match[1], match[2]) if match and is_unit_of_value(match[2]) else (cell, None)


def is_unit_of_value(text: str) -> bool:
    """Tell whether the text is a unit, other than one of time."""
    return is_unit(text) and not size_of(text, "time")


def plain_digits(text: str) -> str:
    """Return the text with ASCII in place of full-width digits and signs, and of the typographic minus."""
    return text if text.isascii() else text.translate(_PLAIN)


def units_in(row: Row) -> dict[int, str] | None:
    """Return the units by position, if the row holds only units, dashes for none, and perhaps a first word such as
    'unit'.
    """
    cells = {position: cell.strip("()[]") for position, cell in enumerate(map(clean, row[1])) if cell}
    if not all(is_unit(cell) or cell in ("-", "%") for cell in list(cells.values())[len(cells) > 1 :]):
        return None
    first = next(iter(cells.values()), "")
    if "-" in cells.values() and not (is_unit(first) or first.lower() in ("-", "%", "unit", "units")):
        return None  # This is a sample whose values are missing.
    return {position: cell for position, cell in cells.items() if cell != "-"}


def header_words(header: str) -> list[str]:
    """Split a header into words, so that 'StartTime (h)' gives 'start' and 'time'."""
    return [word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", split_unit(header)[0])]


def first_word(header: str) -> str:
    return "".join(header_words(header)[:1])


def is_label(header: str, or_open: bool = True) -> bool:
    """Tell whether a header labels samples, as 'Time (h)' and 'case_id' do. 'run2' may be a sample's name."""
    words = _LABEL_WORDS | _OPEN_WORDS if or_open else _LABEL_WORDS
    return first_word(header) in words and (not re.search(r"\d", split_unit(header)[0]) or header == "Unnamed: 0")


def is_time(header: str) -> bool:
    """Tell whether a header names a time, as 'Local time' and 't (h)' do. 'day2' may be a sample's name."""
    words = header_words(header)
    if re.search(r"\d", split_unit(header)[0]) or not words:
        return False
    return not _TIME_WORDS.isdisjoint(words) or (len(words) <= 2 and _SHORT_TIME_WORDS.issuperset(words))


def names_ids(header: str) -> bool:
    return first_word(header).removesuffix("s") in _ID_WORDS and not re.search(r"\d", header)


def identify(cell: str, subject: Subject) -> tuple[int | None, str | None]:
    """Return the element that a cell names, and any unit after its ID."""
    if (element := subject.find(cell)) is not None:
        return element, None
    name, unit = split_unit(cell)
    if subject.kind == "tag" and unit and not _may_be_unit(unit):
        return None, None  # 'Mill (outlet)' is another tag than 'Mill'.
    return subject.find(clean(name)), unit


def _may_be_unit(text: str) -> bool:
    return is_unit(text) or is_percent(text) or "/" in text or text.lower() in ("-", "hz", "rpm")


def respelled(cell: str, subject: Subject) -> int | None:
    """Return the element 12, where a spreadsheet or a data frame has made its ID into 12.0 or 1.2E+01."""
    if cell in subject.others or not re.fullmatch(r"[1-9]\d*(\.\d+|(\.\d+)?[eE]\+?\d\d?)", cell):
        return None
    return subject.find(str(int(float(cell)))) if float(cell).is_integer() else None


def fit(head: list[Row], subject: Subject) -> tuple[bool, int, int, int]:
    """Score a delimiter or a sheet. The least is best, and the first entry says that no ID was found."""
    if not head:
        return True, 0, 0, 0
    found = max(_across(head, subject), _down(head, subject) or HeaderMatch(head[0]), key=lambda each: each.known)
    return not found.known, found.header[0] if found.known else 0, -found.known, -len(found.header[1])


def find_layout(head: list[Row], subject: Subject, forced: str | None, path: str) -> HeaderMatch:
    across = _across(head, subject)
    down = _down(head, subject)
    if forced == "wide" or (down is None and forced is None):
        return across
    if down is None or down.ids is None:
        raise InputError(f"{path} has no column of {subject.kind} IDs. {subject.example()}")
    corner = cell_at(down.header, down.ids)
    cells = [clean(cell) for cell in across.header[1]]
    if forced or (names_ids(corner) and subject.find(corner) is None):
        return down
    below = [cell_at(row, down.ids) for row in head if row[0] > down.header[0]]
    ids = list(filter(None, below))
    values = [cell for cell in cells if cell and (is_number(cell) or cell.lower() in subject.words)]
    also_across = across.known and all(subject.find(cell) is not None or cell in subject.others for cell in values)
    if also_across and (across.header[0] != down.header[0] or not down.header[1] or len(set(ids)) < len(ids)):
        return across
    # Where IDs are numbers, a column of values or of sample numbers can pass for them.
    numeric = all(map(is_number, ids))
    if (also_across or numeric) and (is_label(corner, or_open=False) or is_time(corner) or is_number(corner)):
        return across
    if not also_across and (not numeric or len(set(ids)) == len(subject.names)):
        return down
    other = "missing, and these are sample numbers"
    if also_across:
        other = f"in row {across.header[0]}, with a row for each sample"
    raise InputError(
        f"{path} can be read in two ways: the {subject.kind} IDs are in column {down.ids + 1}, with a column for each "
        f"sample, or they are {other}. Give --layout transposed or --layout wide, or give column "
        f"{down.ids + 1} the header "
        f"'{subject.kind}' or 'sample'."
    )


def _across(head: list[Row], subject: Subject) -> HeaderMatch:
    """Return the first row that is at least half IDs; failing that, the first widest row."""
    rows = [[name for name in map(clean, cells) if name] for _, cells in head]
    for position, row in enumerate(rows):
        known = sum(identify(cell, subject)[0] is not None for cell in row)
        if not known or 2 * known < sum(not (is_label(c) or is_time(c) or c in subject.others) for c in row):
            continue
        if len(row) == 1 and any(len(later) > 2 for later in rows[position:]):
            continue  # This is a title that happens to be an ID.
        if all(map(is_number, row[1:] or row)):
            # Where IDs are numbers, this may be data below a header of wrong IDs.
            for earlier, above in enumerate(rows[:position]):
                numbered = above and len(above) >= len(row) - 1 and is_number(above[-1])
                if (numbered and (len(above) > 1 or len(row) == 1)) or len(above) == len(row) > 1:
                    return HeaderMatch(head[earlier])
        return HeaderMatch(head[position], known=known)
    return HeaderMatch(head[max(range(len(rows)), key=lambda position: len(rows[position]))])


def _down(head: list[Row], subject: Subject) -> HeaderMatch | None:
    """Return a column that is headed as one of IDs, or else holds nothing but IDs, and has another beside it."""
    candidates = []
    for position in range(min(max(len(cells) for _, cells in head), READING.id_columns)):
        cells = [cell_at(row, position) for row in head]
        hits = [identify(cell, subject)[0] is not None for cell in cells]
        wide = [sum(bool(cell.strip()) for cell in row[1]) > 1 for row in head]
        titled = next((i for i, cell in enumerate(cells) if wide[i] and not hits[i] and names_ids(cell)), None)
        first = next((i for i, hit in enumerate(hits) if hit and wide[i]), None) if titled is None else titled + 1
        if first is None or first == len(head):
            continue
        known = sum(hits[first:])
        body = cells[first:]
        unknown = sum(not hit and cell not in subject.others for hit, cell in zip(hits[first:], body, strict=True))
        if titled is None and unknown > (0 if is_number(body[0]) else (len(body) - 1) // 2):
            continue
        above = head[first - 1] if first and (wide[first - 1] or not cells[first - 1]) else (head[first][0] - 1, [])
        if titled is not None or position == 0 or not is_number(body[0]):
            candidates.append(((titled is None, is_number(body[0]), position), HeaderMatch(above, position, known)))
    return min(candidates, key=lambda candidate: candidate[0])[1] if candidates else None


def unknown_id(name: str, subject: Subject, place: str, hint: str = "") -> InputError:
    import difflib

    alike = [known for known in subject.names if known.lower().lstrip("0") == name.lower().lstrip("0")]
    if alike := alike or difflib.get_close_matches(name, subject.names, n=1, cutoff=0.8):
        hint = f" Did you mean '{printable(alike[0])}'?"
    elif subject.what == "demands" and any(word in name.lower() for word in ("factor", "multiplier", "scale")):
        hint = " To scale every demand by a factor, give this table to `pignn simulate --demand-factors`."
    elif not name.isascii():
        hint = " If the file is in another code page, give --encoding."
    return InputError(
        f"{place}: there is no {subject.kind} '{printable(name)}' in the network.{hint} {subject.example()}"
    )
