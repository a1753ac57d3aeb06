"""Reading a catalogue of pipe sizes and their prices."""

import re
from pathlib import Path

import numpy as np

from pignn_lightning.errors import InputError, printable
from pignn_lightning.formats.tables.grids import Row, open_grid
from pignn_lightning.formats.tables.layout import cell_at, clean, is_number
from pignn_lightning.formats.tables.numbers import Numbers
from pignn_lightning.formats.tables.reader import TableReader
from pignn_lightning.formats.tables.subjects import Floats
from pignn_lightning.formats.tables.units import size_of, split_unit

_DIAMETER = re.compile(r"diam|size|\bdn\b|durchm|ø", re.IGNORECASE)
_COST = re.compile(r"cost|price|preis|prix|[$€£]", re.IGNORECASE)
_EXPECTED = "Expected two columns, as in 'diameter (mm),cost per m' above '100,27.7'."


def _first_sizes(head: list[Row]) -> int | None:
    """Return the first row with two numbers."""
    return next((i for i, (_, cells) in enumerate(head) if sum(is_number(clean(cell)) for cell in cells) > 1), None)


def _fit(head: list[Row]) -> tuple[bool, int]:
    first = _first_sizes(head)
    return first is None, first or 0


def read_catalogue(reader: TableReader, path: Path, diameter_unit: float, length_unit: float) -> Floats:
    """Return [sizes, 2] with diameters in m and costs per m. The given units hold unless a header names others."""
    with open_grid(path, _fit, reader.encoding, reader.sheet, "catalogue") as grid:
        if (first := _first_sizes(grid.head)) is None:
            raise InputError(f"{path} has no row of a diameter and its cost. {_EXPECTED}")
        example = grid.head[first]
        headed = first > 0 and sum(bool(cell.strip()) for cell in grid.head[first - 1][1]) > 1
        if first and any(is_number(clean(cell)) for cell in grid.head[first - 1][1]):
            raise InputError(f"{path}, row {grid.head[first - 1][0]} needs a diameter and a cost. {_EXPECTED}")
        headers = [cell_at(grid.head[first - 1], p) if headed else "" for p in range(len(example[1]))]
        numeric = [p for p in range(len(headers)) if is_number(cell_at(example, p))]
        costs = [p for p in numeric if _COST.search(headers[p])]
        sizes = [p for p in numeric if _DIAMETER.search(headers[p]) and p not in costs]
        if len(numeric) == 2:
            positions = numeric[::-1] if sizes == numeric[1:] or costs == numeric[:1] else numeric
        elif len(sizes) == len(costs) == 1:
            positions = sizes + costs
        else:
            raise InputError(
                f"{path} has {len(numeric)} columns of numbers, and not one each of diameters and costs. {_EXPECTED}"
            )
        texts = [p for p in range(len(headers)) if p not in positions]
        numbers = Numbers(path, grid, headers, positions, texts, reader.decimal, {})
        rows = grid.rows(example[0] - 1)
        values = np.array([numbers.parse(row) for row in rows])
        numbers.check_unambiguous()
    wrong = np.argwhere(~(np.isfinite(values) & (values > 0)))
    if len(wrong):
        row, column = wrong[0]
        raise numbers.error(rows[row], positions[column], "must be a positive number")
    of_size, of_cost = (headers[position] for position in positions)
    per = re.search(r"(?:/|\bper[ _]|_per_)\s*([a-z]+)", of_cost, re.IGNORECASE)
    last = re.split(r"[\s_,]+", of_size)[-1]
    unit = split_unit(of_size)[1] or (last if size_of(last, "length") else None)
    diameter_size = _length(path, unit) or diameter_unit
    length_size = _length(path, per and per[1]) or length_unit
    return values * [diameter_size, 1 / length_size]


def _length(path: Path, unit: str | None) -> float | None:
    if unit and unit.lower() not in ("unit", "length") and size_of(unit, "length") is None:
        raise InputError(f"{path}: '{printable(unit, 20)}' is not a unit of length, such as mm, m, in or ft.")
    return size_of(unit, "length") if unit else None
