"""The offsets that `calibrate` found for the loggers and the tanks' gauges, from its table of sensors.

A logger reads the true value plus its offset. So it acts as a sound logger that is lower by that much.
"""

import math
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from pignn_lightning.errors import InputError
from pignn_lightning.formats.tables.conversions import conversion_of
from pignn_lightning.formats.tables.grids import Grid, Row
from pignn_lightning.formats.tables.layout import cell_at, clean, unknown_id
from pignn_lightning.formats.tables.log_layouts import element_of
from pignn_lightning.formats.tables.numbers import Numbers
from pignn_lightning.formats.tables.units import unit_of
from pignn_lightning.network.network import Network
from pignn_lightning.network.units import Units
from pignn_lightning.studies.measurements.quantities import READINGS, names_for, subject_of
from pignn_lightning.studies.measurements.record import Sensor
from pignn_lightning.studies.measurements.tags import Tag, describes_tags
from pignn_lightning.wording import agreeing, counted, named

_NEEDED = {"sensor", "quantity", "offset"}
_ANOTHER_NETWORK = "The table may be that of another network."


class Offsets(NamedTuple):
    path: Path
    tags: list[Tag]  # These say which sensors the table lists. It does not know their own units or elevations.
    metres: list[float]


def _header(head: list[Row]) -> Row | None:
    for row in head:
        headers = {clean(cell).lower() for cell in row[1]}
        is_calibrates = "offset_low" in headers
        if headers >= _NEEDED and (is_calibrates or not describes_tags(row)):
            return row
    return None


def offsets_fit(head: list[Row]) -> tuple[bool]:
    """Score a table as `grids.Judge` does, so that (False,) means that it is one of offsets."""
    return (_header(head) is None,)


def read_offsets(path: Path, grid: Grid, network: Network, units: Units, decimal: str | None) -> Offsets:
    if (header := _header(grid.head)) is None:
        raise InputError(
            f"{path} needs the columns 'sensor', 'quantity' and 'offset', as in the table of sensors that `calibrate` "
            "writes."
        )
    headers = [clean(cell).lower() for cell in header[1]]
    numbers = Numbers(path, grid, headers, [], list(range(len(headers))), decimal, {})
    subjects = {quantity: subject_of(network, quantity) for quantity in READINGS}
    found = Offsets(path, [], [])
    for row in grid.rows(header[0]):
        numbers.check_width(row)
        cells = {name: cell_at(row, position) for position, name in enumerate(headers)}
        place = f"{path}, row {row[0]}"
        quantity = cells["quantity"].lower()
        if quantity not in READINGS:
            raise numbers.error(row, headers.index("quantity"), f"is not one of {', '.join(READINGS)}")
        index = element_of(cells["sensor"], subjects[quantity])[0]
        if index is None:
            raise unknown_id(cells["sensor"], replace(subjects[quantity], expected=_ANOTHER_NETWORK), place)
        offset = numbers.parse_cell(row[0], headers.index("offset"), cells["offset"] or "0")
        if not math.isfinite(offset):
            raise numbers.error(row, headers.index("offset"), "must be a finite number")
        size = unit_of(units, quantity).size
        if unit := cells.get("unit"):
            size = conversion_of(network, quantity, index, unit, place).size
        found.tags.append(Tag(cells.get("name") or cells["sensor"], quantity, index, place))
        found.metres.append(offset * size)
    numbers.check_unambiguous()
    return found


def _is_at(network: Network, tag: Tag, sensor: Sensor) -> bool:
    return tag.quantity == sensor.quantity and names_for(network, tag.quantity)[tag.index] == sensor.element


def with_offsets(network: Network, sensors: list[Sensor], offsets: Offsets, notes: list[str]) -> list[Sensor]:
    """Give each sensor the offset of its name, or else that of the only such sensor at its node. Add to `notes`."""
    listed = list(zip(offsets.tags, offsets.metres, strict=True))
    shifted = []
    unlisted = []
    for sensor in sensors:
        if not sensor.reads_head:
            shifted.append(sensor)
            continue
        here = [(tag, metres) for tag, metres in listed if _is_at(network, tag, sensor)]
        own = [metres for tag, metres in here if tag.name == sensor.name]
        alone = sum((each.quantity, each.index) == (sensor.quantity, sensor.index) for each in sensors) == 1
        if not own and alone and len(here) == 1:
            own = [here[0][1]]
        if own:
            sensor = replace(sensor, datum=sensor.datum - own[0], offset=own[0])
        elif sensor.is_logger:
            unlisted.append(sensor.name)
        shifted.append(sensor)
    if count := sum(bool(sensor.offset) for sensor in shifted):
        notes.append(f"{offsets.path}: the offsets of {counted(count, 'sensor')} were allowed for.")
    if unused := [tag.name for tag, size in listed if size and tag.quantity == "flow"]:
        notes.append(f"{offsets.path}: meters have no offsets, so none was applied to {named('meter', unused)}.")
    if unlisted:
        has = agreeing(len(unlisted), "it has", "they have")
        notes.append(f"{offsets.path} does not list {named('logger', unlisted)}, so {has} no offset.")
    return shifted
