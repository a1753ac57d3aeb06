"""From a study's data frame, in SI units, to a table of a page, in the user's units."""

from collections.abc import Mapping, Sequence
from typing import Any

from pignn_lightning.reports.content import Table


def in_units(frame: Any, units: Mapping[str, tuple[float, str]]) -> tuple[Any, dict[str, str]]:
    """Convert the columns for which `units` has a unit's size and name. Return the new frame and its headings."""
    converted = {name: frame[name] / size for name, (size, _) in units.items() if name in frame}
    titles = {name: name.replace("_", " ") for name in frame}
    for name in converted:
        titles[name] += f" ({units[name][1]})"
    return frame.assign(**converted), titles


def table_of(
    title: str,
    frame: Any,
    titles: dict[str, str],
    elements: Sequence[Sequence[int]],
    meanings: Mapping[str, str] | None = None,
) -> Table:
    """`meanings` has, for some columns, the rest of a sentence that begins with the column's heading."""
    key = [
        f"“{name.replace('_', ' ').capitalize()}” {meaning}."
        for name, meaning in (meanings or {}).items()
        if name in frame
    ]
    return Table(title, {titles[name]: frame[name].tolist() for name in frame}, elements, " ".join(key))
