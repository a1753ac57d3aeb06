"""Measurements that are given in Python, as data frames in SI units."""

from contextlib import AbstractContextManager, nullcontext
from datetime import date
from pathlib import Path
from typing import Any, TypedDict, Unpack
from zoneinfo import ZoneInfo

from pignn_lightning.errors import InputError, printable
from pignn_lightning.formats.tables.frames import FrameGrid
from pignn_lightning.formats.tables.grids import Grid, Judge
from pignn_lightning.formats.tables.logs import Log, logs_of_frame
from pignn_lightning.formats.tables.subjects import Subject
from pignn_lightning.formats.tables.times import Calendar
from pignn_lightning.network.network import Network
from pignn_lightning.network.units import Units
from pignn_lightning.studies.measurements.assembly import assemble
from pignn_lightning.studies.measurements.quantities import READINGS, TABLES
from pignn_lightning.studies.measurements.record import Record
from pignn_lightning.studies.measurements.sources import JobTables


class Tables(TypedDict, total=False):
    """The tables that `calibrate`, `estimate` and `leaks` take. docs/engineering/measurements.md describes them."""

    measured_pressures: Any
    measured_heads: Any
    measured_flows: Any
    measured_levels: Any
    measurements: Any
    sensors: Any
    offsets: Any
    demands: Any
    extra_demands: Any
    reservoir_heads: Any
    statuses: Any
    pump_speeds: Any
    valve_settings: Any
    start: Any


def record_of(network: Network, keep_empty_rows: bool = False, /, **tables: Unpack[Tables]) -> Record:
    """Read, align and clean the tables as the commands do."""
    if not isinstance(network, Network):
        raise InputError(f"Expected a Network, as from Network.from_inp; got {type(network).__name__}.")
    given: dict[str, Any] = {name: value for name, value in tables.items() if value is not None}
    start = given.pop("start", None)
    if unknown := [name for name in given if name not in TABLES]:
        tables_are = f"The tables are {', '.join(TABLES)}, and help() on the function lists its other arguments."
        raise InputError(f"There is no argument '{printable(unknown[0])}'. {tables_are}")
    measured = [kind.table for kind in READINGS.values()]
    if given.keys().isdisjoint([*measured, "measurements"]):
        raise InputError(f"Give some readings: any of {', '.join(measured)}, or measurements with sensors.")
    if "measurements" in given and "sensors" not in given:
        raise InputError("measurements needs sensors, the table that says what its tags mean.")

    def logs(name: str, subject: Subject) -> list[Log]:
        table = given[name]
        if isinstance(table, list | tuple) and table and all(hasattr(each, "shape") for each in table):
            numbered = enumerate(table)
            return [log for number, each in numbered for log in logs_of_frame(f"{name}[{number}]", each, subject)]
        return logs_of_frame(name, table, subject)

    def grid(name: str, _: Judge) -> AbstractContextManager[tuple[Path, Grid]]:
        return nullcontext((Path(name), FrameGrid(name, given[name])))

    written = start.isoformat() if isinstance(start, date) else start
    zone = getattr(start, "tzinfo", None)
    named_zone = zone if isinstance(zone, ZoneInfo) else None
    calendar = Calendar(network.times, None if written is None else str(written), zone=named_zone)
    return assemble(network, JobTables(given, logs, grid, Units.si()), calendar, keep_empty_rows)
