"""One record, written in random combinations of the shapes of real exports, is always read as that record."""

import csv
from dataclasses import dataclass
from itertools import chain

import numpy as np
import openpyxl
import pandas as pd
import pytest
from helpers.plant import PLANT, record_with
from helpers.support import write

#: Each logger's tag, element and quantity.
LOGGERS = (("PT_A", "A", "pressure"), ("PT B", "B", "pressure"), ("FT-1", "P1", "flow"), ("LT", "T", "level"))
#: For each quantity, the units with their size in SI and the value that they show for zero. The air at the loggers
#: has 1.000 bar, and the tank's bottom is at 172 m.
UNITS = {
    "pressure": {"m": (1, 0), "bar": (10.202, 0), "psi": (0.70344, 0), "kPa": (0.10202, 0), "bara": (10.202, 1)},
    "flow": {"L/s": (1e-3, 0), "m3/h": (1 / 3600, 0), "gpm": (6.30902e-5, 0), "m3": (1, 52_000)},
    "level": {"m": (1, 0), "ft": (0.3048, 0), "mAOD": (1, 172)},
}
FLAGS = (("192", "0"), ("Good", "Suspect"), ("TRUE", "FALSE"), ("Good", "Uncertain"))
STEP = 1800
ROWS = 16


@dataclass
class Shape:
    """How one record is written."""

    long: bool
    by_tag: bool
    files: str  # "one", "each logger", "two halves" or "side by side"
    units_in: str  # "tags", "header", "row" or "cells"
    description_row: bool
    spare_times: bool
    flags: tuple | None
    medium: str  # "csv", "semicolons", "xlsx" or "two sheets"
    clock: str  # "local", "offsets" or "utc"

    @classmethod
    def drawn(cls, rng):
        def one_of(*choices):
            return choices[rng.integers(len(choices))]

        return cls(
            long=one_of(False, False, True),
            by_tag=one_of(False, True),
            files=one_of("one", "each logger", "two halves", "side by side"),
            units_in=one_of("tags", "header", "row", "cells"),
            description_row=one_of(False, True),
            spare_times=one_of(False, True),
            flags=one_of(None, None, *FLAGS),
            medium=one_of("csv", "csv", "semicolons", "xlsx", "two sheets"),
            clock=one_of("local", "offsets", "utc"),
        )


def true_record(rng):
    """Return the moments, which may run through a change of the clocks, and the readings in SI units."""
    first = pd.Timestamp(rng.choice(["2024-05-13 22:00", "2024-03-30 22:00", "2024-10-26 22:00"]), tz="Europe/London")
    moments = pd.date_range(first, periods=ROWS, freq=f"{STEP}s")
    return moments, [66, 67, 0.05, 4] + rng.uniform(-1, 1, (ROWS, 4)) * [0.5, 0.5, 0.005, 0.1]


def cells_of(shape, values, quantity, unit):
    size, zero = UNITS[quantity][unit]
    if unit == "m3":
        values = np.cumsum([0, *values[:-1]]) * STEP
    texts = [f"{value / size + zero:.5f}" for value in values]
    if shape.medium == "semicolons":
        texts = [text.replace(".", ",") for text in texts]
    return [f"{text} {unit}" for text in texts] if shape.units_in == "cells" else texts


def time_columns(shape, moments, rows):
    """Return the header and the cells of each column of times."""
    own = {
        "local": [f"{moment:%d/%m/%Y %H:%M}" for moment in moments],
        "offsets": [moment.isoformat() for moment in moments],
        "utc": [f"{moment.tz_convert('UTC'):%Y-%m-%dT%H:%M:%SZ}" for moment in moments],
    }[shape.clock]
    columns = [("_time" if shape.spare_times else "Timestamp", [own[row] for row in rows])]
    if shape.spare_times:
        columns = [("_start", [own[0]] * len(rows)), ("_stop", [own[-1]] * len(rows)), *columns]
    return columns


def table_of(shape, moments, rows, series):
    """Lay out some rows of `series`, each a name, a unit, its cells and its flags. Return the lines of cells."""
    times = time_columns(shape, moments, rows)
    header = [name for name, _ in times]
    stamps = list(map(list, zip(*(cells for _, cells in times), strict=True)))
    if shape.long:
        extras = ["unit"] * (shape.units_in in ("header", "row")) + ["quality"] * bool(shape.flags)
        lines = [[*header, "sensor", "value", *extras]]
        for name, unit, cells, flags in series:
            for stamp, row in zip(stamps, rows, strict=True):
                extra = {"unit": unit, "quality": flags[row]}
                lines.append([*stamp, name, cells[row], *(extra[each] for each in extras)])
        return lines
    units = ["TS"] * len(header)
    for name, unit, cells, flags in series:
        header.append(f"{name} ({unit})" if shape.units_in == "header" else name)
        header += [f"{name} quality"] * bool(shape.flags)
        units += [unit, ""][: 1 + bool(shape.flags)]
        for stamp, row in zip(stamps, rows, strict=True):
            stamp += [cells[row], flags[row]][: 1 + bool(shape.flags)]
    described = [""] * len(times) + ["Avg"] * (len(header) - len(times))
    return [header, *[units] * (shape.units_in == "row"), *[described] * shape.description_row, *stamps]


def save(shape, path, lines):
    if shape.medium in ("csv", "semicolons"):
        with path.with_suffix(".csv").open("w", newline="") as file:
            csv.writer(file, delimiter="," if shape.medium == "csv" else ";").writerows(lines)
        return
    book = openpyxl.Workbook()
    one_header_row = shape.units_in != "row" and not shape.description_row
    apart = shape.medium == "two sheets" and one_header_row and not shape.long and not shape.spare_times
    times = book.create_sheet("Times") if apart else None
    for line in lines:
        book.active.append(line[1:] if apart else line)
        if apart:
            times.append(line[:1])
    book.save(path.with_suffix(".xlsx"))


def written(shape, rng, folder, moments, values):
    """Write the files, and blank the values that they cannot give. Return the command's options."""
    tables = {}
    tags = ["tag,element,quantity,unit"]
    for column, (tag, element, quantity) in enumerate(LOGGERS):
        name = tag if shape.by_tag else element
        unit = str(rng.choice(list(UNITS[quantity])))
        cells = cells_of(shape, values[:, column], quantity, unit)
        good, bad = shape.flags or ("", "")
        flags = [good] * ROWS
        if unit == "m3":
            values[-1, column] = np.nan
        elif shape.flags:
            row = rng.integers(1, ROWS - 1)
            flags[row] = bad
            values[row, column] = np.nan
        tags.append(f"{name},{element},{quantity},{unit * (shape.units_in == 'tags')}")
        option = "--measurements" if shape.by_tag else f"--measured-{quantity}s"
        tables.setdefault(option, []).append((name, unit, cells, flags))
    options = ["--time-zone", "Europe/London", "--sensors", write(folder, "\n".join(tags), "tags.csv")]
    every = range(ROWS)
    for option, series in tables.items():
        place = folder / option.strip("-")
        place.mkdir()
        parts = {"all": (every, series)}
        if shape.files == "two halves":
            parts = {"early": (every[:12], series), "late": (every[11:], series)}
        elif shape.files == "each logger":
            by_name = not shape.long and shape.medium != "two sheets"
            parts = {f"log {each[0]}": (every, [("value" if by_name else each[0], *each[1:])]) for each in series}
        if shape.files == "side by side" and not (shape.long or shape.spare_times or shape.medium == "two sheets"):
            orders = (every[::-1] if number % 2 else every for number in range(len(series)))
            blocks = [table_of(shape, moments, rows, [each]) for rows, each in zip(orders, series, strict=True)]
            save(shape, place / "pasted", [list(chain(*cells)) for cells in zip(*blocks, strict=True)])
            parts = {}
        for name, (rows, some) in parts.items():
            save(shape, place / name, table_of(shape, moments, rows, some))
        options += [option, place]
    return options


@pytest.mark.parametrize("seed", range(60))
def test_every_shape_gives_the_same_record(tmp_path, seed):
    rng = np.random.default_rng(seed)
    shape = Shape.drawn(rng)
    moments, values = true_record(rng)
    options = written(shape, rng, tmp_path, moments, values)
    found = record_with(tmp_path, write(tmp_path, PLANT), *options)
    kept = ~np.isnan(values).all(axis=1)
    assert [sensor.element for sensor in found.sensors] == [element for _, element, _ in LOGGERS], shape
    np.testing.assert_allclose(found.readings, values[kept], rtol=1e-4, err_msg=str(shape))
    on_the_clock = (moments.tz_localize(None) - moments[0].tz_localize(None).normalize()).total_seconds()
    named_once = ~on_the_clock.duplicated(keep=False)
    np.testing.assert_array_equal(found.times[named_once[kept]], on_the_clock[named_once & kept], err_msg=str(shape))
