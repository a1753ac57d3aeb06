"""The cells of an .xlsx workbook that hold an error, or a formula with no result. Calamine reads both as empty."""

import re
import zipfile
from collections.abc import Iterator
from typing import BinaryIO
from xml.etree import ElementTree

_SUSPECT = re.compile(rb"""t=["']e["']|<(\w+:)?f[ >]""")
_BOOK = "xl/workbook.xml"
_RELATIONS = "xl/_rels/workbook.xml.rels"
_MOST_ROWS = 2**20  # A sheet has at most so many rows.


def cell_name(row: int, position: int) -> str:
    """Name a cell, so that row 3 and position 1 give B3."""
    letters = ""
    number = position + 1
    while number:
        number, letter = divmod(number - 1, 26)
        letters = chr(ord("A") + letter) + letters
    return f"{letters}{row}"


def cells_without_values(file: BinaryIO, sheet: str) -> Iterator[tuple[int, int, str]]:
    """Yield the row's number, the column's position and the text, such as #N/A or =B2*2, of each."""
    content = _sheet_content(file, sheet)
    if not _SUSPECT.search(content):
        return
    number = 0
    for row in ElementTree.fromstring(content).iterfind("{*}sheetData/{*}row"):
        stated = row.get("r", "")
        position = -1
        number = min(int(stated), _MOST_ROWS) if stated.isdecimal() else number + 1
        for cell in row:
            position = _position(cell.get("r", ""), position + 1)
            value = cell.findtext("{*}v")
            formula = cell.findtext("{*}f")
            if cell.get("t") == "e":
                yield number, position, value or "#N/A"
            elif formula is not None and not value and cell.get("t") not in ("str", "inlineStr"):
                yield number, position, f"={formula}"


def _position(name: str, default: int) -> int:
    number = 0
    for letter in re.findall("[A-Z]", name)[:3]:
        number = 26 * number + ord(letter) - ord("A") + 1
    return number - 1 if number else default


def _sheet_content(file: BinaryIO, sheet: str) -> bytes:
    """Return a sheet's XML, which is empty for the other formats of workbooks."""
    if not zipfile.is_zipfile(file):
        return b""
    with zipfile.ZipFile(file) as archive:
        parts = archive.namelist()
        if _BOOK not in parts or _RELATIONS not in parts:
            return b""
        sheets = ElementTree.fromstring(archive.read(_BOOK)).iterfind("{*}sheets/{*}sheet")
        keys = [value for s in sheets if s.get("name") == sheet for name, value in s.items() if name.endswith("}id")]
        for relation in ElementTree.fromstring(archive.read(_RELATIONS)):
            part = "xl/" + relation.get("Target", "").lstrip("/").removeprefix("xl/")
            if relation.get("Id") in keys and part in parts:
                return archive.read(part)
    return b""
