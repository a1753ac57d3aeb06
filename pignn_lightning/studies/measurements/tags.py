"""The table that says what the tags of a telemetry export mean."""

import math
import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

from pignn_lightning.errors import InputError, printable
from pignn_lightning.formats.tables.grids import Grid, Row
from pignn_lightning.formats.tables.layout import cell_at, clean, header_words, units_in, unknown_id
from pignn_lightning.formats.tables.log_layouts import element_of
from pignn_lightning.formats.tables.numbers import Numbers
from pignn_lightning.formats.tables.units import size_of, split_unit, unit_of, units_of_headers
from pignn_lightning.network.network import Network
from pignn_lightning.network.units import Units
from pignn_lightning.studies.measurements.quantities import KINDS, is_register, subject_of, unit_conversion
from pignn_lightning.wording import agreeing, named

#: These words may head each column, and the surest comes first.
_HEADERS = {
    "accuracy": ("accuracy", "noise", "sd", "sigma", "std", "uncertainty"),
    "elevation": ("elevation", "elev", "datum"),
    "factor": ("factor", "sign", "scale", "multiplier"),
    "unit": ("unit", "units", "uom"),
    "quantity": ("quantity", "measures", "variable", "parameter", "type", "kind", "measurement"),
    "element": ("element", "node", "link", "junction", "pipe", "asset", "model"),
    "tag": ("tag", "tagname", "sensor", "logger", "name", "column", "id"),
}
_QUANTITIES = {name: name for name in KINDS} | {kind.plural: name for name, kind in KINDS.items()}
_QUANTITIES |= {"tank level": "level", "water level": "level", "flow rate": "flow", "flowrate": "flow", "hgl": "head"}
_QUANTITIES |= {"pump status": "status", "valve status": "status", "state": "status", "pump speed": "speed"}
_QUANTITIES |= {
    "valve setting": "setting",
    "metered demand": "demand",
    "consumption": "demand",
    "hydrant": "extra demand",
}
_QUANTITIES |= {"total head": "head", "hydrant flow": "extra demand", "pump flow": "flow"}
_REGISTERS = ("register", "totaliser", "totalizer", "volume")
_QUANTITIES |= dict.fromkeys(_REGISTERS, "flow") | {"absolute pressure": "pressure"}
_IGNORED = ("ignore", "none", "skip", "unused")
_NONE = ("", "-", "–", "—", "n/a", "na", "nan", "none")
_EXPECTED = "Expected a row for each tag, as in 'tag,element,quantity,unit' above 'PT-101,J1,pressure,bar'."


@dataclass(frozen=True)
class Tag:
    name: str
    quantity: str  # This is a key of `quantities.KINDS`, or "" for a tag to pass over.
    index: int = 0  # This counts among the elements that can have the quantity.
    place: str = ""  # Messages name the tag's row by this.
    unit: str | None = None
    elevation: float | None = None  # This is in m.
    accuracy: float | None = None  # This is in the unit of its readings.
    accuracy_unit: str | None = None  # The accuracy may have a unit of its own, such as %.
    factor: float = 1.0
    register: bool = False  # This says whether the table calls it a register, which may then count both ways.


class TagTable(NamedTuple):
    tags: list[Tag]
    notes: list[str]


def _columns(cells: list[str]) -> dict[str, int]:
    words = [header_words(clean(cell)) for cell in cells]
    found = dict[str, int]()
    for column, headers in _HEADERS.items():
        matches = (
            p for header in headers for p, each in enumerate(words) if header in each and p not in found.values()
        )
        if (position := next(matches, None)) is not None:
            found[column] = position
    if "element" not in found and "tag" in found:
        others = [p for p, each in enumerate(words) if each in (["id"], ["location"]) and p not in found.values()]
        found["element"] = others[0] if others else found["tag"]
    return found


def _header(head: list[Row]) -> Row | None:
    return next((row for row in head if {"element", "quantity"} <= _columns(row[1]).keys()), None)


def describes_tags(header: Row) -> bool:
    """Tell whether a header has a column that only a table of tags has, such as 'node' or 'elevation'."""
    columns = _columns(header[1])
    has_elements = columns.get("element") != columns.get("tag")
    return has_elements or not columns.keys().isdisjoint(("elevation", "accuracy", "factor"))


def tags_fit(head: list[Row]) -> tuple[bool]:
    return (_header(head) is None,)


def read_tags(path: Path, grid: Grid, network: Network, units: Units, decimal: str | None) -> TagTable:
    if (header := _header(grid.head)) is None:
        raise InputError(f"{path} needs the columns 'tag', 'element' and 'quantity'. {_EXPECTED}")
    reader = _TagRows(path, grid, header, network, units, decimal)
    tags = dict[tuple[str, str], Tag]()
    for row in reader.rows:
        tag = reader.tag(row)
        key = tag.name, tag.quantity if reader.by_element else ""
        earlier = tags.setdefault(key, tag)
        if replace(tag, place=earlier.place) != earlier:
            raise InputError(f"{tag.place}: tag '{printable(tag.name)}' has another meaning in an earlier row.")
    reader.numbers.check_unambiguous()
    if not tags:
        raise InputError(f"{path} lists no tag. {_EXPECTED}")
    return TagTable(list(tags.values()), [*grid.notes, *reader.unused_columns()])


class _TagRows:
    def __init__(
        self, path: Path, grid: Grid, header: Row, network: Network, units: Units, decimal: str | None
    ) -> None:
        self.path = path
        self.network = network
        self.units = units
        self.headers = [clean(cell) for cell in header[1]]
        self.columns = _columns(header[1])
        self.by_element = self.columns.setdefault("tag", self.columns["element"]) == self.columns["element"]
        self.numbers = Numbers(path, grid, self.headers, [], list(range(len(self.headers))), decimal, {})
        self.subjects = {quantity: subject_of(network, quantity) for quantity in KINDS}
        self.header_units = units_of_headers(self.headers)
        self.rows = [row for row in grid.rows(header[0]) if list(map(clean, row[1])) != self.headers]
        if self.rows and not self._cell(self.rows[0], "quantity") and (below := units_in(self.rows[0])) is not None:
            self.header_units |= below
            del self.rows[0]

    def unused_columns(self) -> list[str]:
        """Return a note, since a misspelt header would otherwise lose every elevation or unit unnoticed."""
        used = self.columns.values()
        names = [f"'{printable(name, 31)}'" for place, name in enumerate(self.headers) if name and place not in used]
        if not names:
            return []
        return [
            f"{self.path}: {named('column', names)} {agreeing(len(names), 'was', 'were')} not used. The columns that "
            "are read are tag, element, quantity, unit, elevation, accuracy and factor."
        ]

    def _cell(self, row: Row, column: str) -> str:
        cell = cell_at(row, self.columns[column]) if column in self.columns else ""
        return "" if column not in ("tag", "element", "quantity") and cell.lower() in _NONE else cell

    def _error(self, row: Row, column: str, problem: str) -> InputError:
        return self.numbers.error(row, self.columns[column], problem)

    def _number(self, row: Row, column: str) -> tuple[float | None, str | None]:
        """Return a cell's number, and the unit after it or else in its column's header."""
        if not (cell := self._cell(row, column)):
            return None, None
        match = re.fullmatch(r"(?:±|\+/-)?\s*(.*?\d\.?)\s*([A-Za-z%][A-Za-z/]*(?:[3³]/\w+)?)?", cell)
        number = self.numbers.parse_cell(row[0], self.columns[column], match[1] if match else cell)
        if not math.isfinite(number):
            raise self._error(row, column, "must be a finite number")
        return number, (match and match[2]) or self.header_units.get(self.columns[column])

    def tag(self, row: Row) -> Tag:
        self.numbers.check_width(row)
        name = " ".join(self._cell(row, "tag").split())
        place = f"{self.path}, row {row[0]}"
        written, unit = split_unit(self._cell(row, "quantity"))
        if not name:
            raise self._error(row, "tag", "")
        if written.lower() in _IGNORED:
            return Tag(name, "", place=place)
        meaning = re.sub(r"[\s_-]+", " ", written.lower())
        if (quantity := _QUANTITIES.get(meaning)) is None:
            raise self._error(row, "quantity", f"is not a quantity. Use one of {', '.join(KINDS)} or ignore")
        subject = self.subjects[quantity]
        element = self._cell(row, "element")
        if (index := element_of(element, subject)[0]) is None:
            problem = str(unknown_id(element, subject, place)).removesuffix(f" {subject.example()}")
            raise InputError(problem) if element else self._error(row, "element", "")
        if unit := self._cell(row, "unit") or unit:
            if meaning == "absolute pressure" and size_of(f"{unit} abs", "absolute pressure"):
                unit = f"{unit} abs"
            unit_conversion(self.network, quantity, index, unit, place)
        if meaning == "absolute pressure" and not size_of(unit or "", "absolute pressure"):
            raise InputError(f"{place}: an absolute pressure needs a unit such as bar, kPa or psi.")
        if meaning in _REGISTERS and not is_register(quantity, unit or ""):
            raise InputError(f"{place}: a register needs a unit of volume, such as m3, L or gal.")
        accuracy, accuracy_unit = self._number(row, "accuracy")
        if accuracy is not None and not accuracy > 0:
            raise self._error(row, "accuracy", "must be positive")
        elevation = self._elevation(row)
        factor = self._factor(row)
        register = meaning in _REGISTERS and meaning != "volume"
        return Tag(name, quantity, index, place, unit, elevation, accuracy, accuracy_unit, factor, register)

    def _elevation(self, row: Row) -> float | None:
        elevation, unit = self._number(row, "elevation")
        size = size_of(unit, "length") if unit else unit_of(self.units, "elevation").size
        if size is None:
            raise self._error(row, "elevation", f"is in '{printable(unit or '', 20)}', which is not a unit of length")
        return None if elevation is None else elevation * size

    def _factor(self, row: Row) -> float:
        if (cell := cell_at(row, self.columns.get("factor", len(row[1])))) in ("+", "-"):
            signs = "sign" in header_words(self.headers[self.columns["factor"]])
            return -1.0 if cell == "-" and signs else 1.0
        factor, _ = self._number(row, "factor")
        if factor == 0:
            raise self._error(row, "factor", "must not be zero")
        return 1.0 if factor is None else factor
