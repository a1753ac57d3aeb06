"""Tables as people save them, read and written in constant memory.

A table is read in four steps:

1. `grids.py` turns a CSV file, a workbook or a Parquet file into rows of cells, and `frames.py` a data frame.
2. `layout.py` finds the header and the IDs. `subjects.py` says which IDs and values a table may hold, and
   `titles.py` finds units in the text of headers and above them.
3. `numbers.py` parses the cells. `units.py` knows their units, and `conversions.py` brings them to SI.
4. `times.py` turns columns of times into seconds from time zero. It uses `stamps.py` for one cell, `time_columns.py`
   for a table's columns, and `dates.py` for calendars and time zones.

Two readers take these steps. `reader.py` reads complete tables of samples, through `arrangements.py`, and `series.py`
places their rows in a run. `logs.py` reads logs, which may have gaps and repeats. It uses `log_layouts.py` for the
columns, `gaps.py` and `quality.py` for the cells, and `log_times.py`, `spare_times.py`, `time_sheets.py` and
`strays.py` for the times. `side_by_side.py` first splits a table in which each logger has times of its own. The other
files each read one special table, and `writer.py` writes results.
"""
