"""What every command starts from: its options, its network and its units."""

import os
import shutil
import sys
import tempfile
from argparse import Namespace
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import time
from pathlib import Path
from typing import Any

from tqdm import tqdm

from pignn_lightning.commands.manifest import write_manifest
from pignn_lightning.commands.output import OutputFolder, cause_of
from pignn_lightning.errors import InputError
from pignn_lightning.formats.inp.reader import read_inp
from pignn_lightning.formats.tables.lists import read_ids, split_ids
from pignn_lightning.formats.tables.reader import TableReader
from pignn_lightning.formats.tables.times import Calendar
from pignn_lightning.formats.tables.units import unit_of
from pignn_lightning.network.elements import LEAST_REQUIRED_PRESSURE
from pignn_lightning.network.network import Network
from pignn_lightning.network.operation import DAY
from pignn_lightning.network.units import Units
from pignn_lightning.reports.context import JobContext
from pignn_lightning.studies.planning.arguments import SERVICE_PRESSURE

_FULL_DISK_BYTES = 1 << 20  # A disk that has just refused a write has less than this free.


@dataclass(frozen=True, kw_only=True)
class Invocation(JobContext):
    """An invocation is a job with the options that it was given, and its output folder."""

    options: Namespace
    output: OutputFolder

    @classmethod
    def of(cls, options: Namespace) -> "Invocation":
        network = read_inp(options.file, options.encoding)
        units = network.units if options.units == "file" else Units.si()
        clock = getattr(options, "time", None)
        if isinstance(clock, time):
            time_of_day = 3600 * clock.hour + 60 * clock.minute + clock.second
            options.time = (time_of_day - network.times.clock_start) % DAY
        chosen = _with_demand_model(network, options, units)
        output = OutputFolder(options.output, _inputs_of(options))
        return cls(
            options=options, output=output, as_read=network, network=chosen, units=units, table_format=options.format
        )

    @property
    def service_pressure(self) -> float:
        return _service_pressure(self.options, self.units)

    def calendar(self, duration: int) -> Calendar:
        """Apply the options of `add_date_options` to a run of `duration` seconds."""
        options = self.options
        times = replace(self.network.times, duration=duration)
        return Calendar(times, options.start, options.date_order, options.time_zone)

    def ids(self, given: list[str] | None, known: list[str]) -> list[str] | None:
        """Expand an option's IDs. They may be separated by commas, and @FILE stands for those in a file."""
        if given is None:
            return None
        names = list[str]()
        whole = set(known)
        kind = "link" if whole <= set(self.network.link_names) and known != self.network.node_names else "node"
        for each in given:
            if each in whole:
                names.append(each)
            elif each.startswith("@"):
                names += read_ids(Path(each[1:]), kind, known, self.options.encoding, self.options.sheet)
            else:
                names += split_ids(each)
        return names

    @contextmanager
    def drafting(self, tables: Iterable[str], others: Iterable[str] = ()) -> Iterator[tuple[Path, TableReader]]:
        """Yield the folder to write in, and a reader. Name every table, and every other file, that may be written."""
        options = self.options
        decimal = {"point": ".", "comma": ","}.get(options.decimal)
        with self.output.drafting([*map(self.table_name, tables), *others]) as draft, _scratch_folder() as scratch:
            yield draft, TableReader(scratch, options.encoding, decimal, options.layout, options.sheet)

    def record(self, draft: Path, notes: list[str], **facts: Any) -> None:
        """Write the manifest, run.json."""
        units = self.units.names()
        if self.options.command in ("criticality", "leaks"):
            units["volume"] = unit_of(self.units, "volume").name
        common = {"command": self.options.command, "network": self.network.name, "units": units}
        write_manifest(draft, {**common, "notes": notes, **facts})


def _inputs_of(options: Namespace) -> list[Path]:
    """List every path that the options name, but for --output. @FILE among IDs is one."""
    paths = []
    for name, value in vars(options).items():
        for each in value if isinstance(value, list | tuple) else [value]:
            if isinstance(each, Path) and name != "output":
                paths.append(each)
            elif isinstance(each, str) and each.startswith("@") and os.path.isfile(each[1:]):
                paths.append(Path(each[1:]))
    return paths


@contextmanager
def _scratch_folder() -> Iterator[Path]:
    """Yield a folder in which input tables wait. It is the system's, which may be on another disk than the output."""
    with tempfile.TemporaryDirectory() as name:
        try:
            yield Path(name)
        except OSError as error:
            if error.filename is not None or shutil.disk_usage(name).free > _FULL_DISK_BYTES:
                raise
            place = Path(name).parent
            raise InputError(f"Cannot write to {place}: {cause_of(error)}. Set TMPDIR to another folder.") from None


def progress_bar(total: float, unit: str) -> tqdm:
    return tqdm(total=total, unit=unit, delay=2, mininterval=0.2 if sys.stderr.isatty() else 5)


def _service_pressure(options: Namespace, units: Units) -> float:
    return SERVICE_PRESSURE if options.service_pressure is None else options.service_pressure * units.pressure


def _with_demand_model(network: Network, options: Namespace, units: Units) -> Network:
    minimum = None if options.minimum_pressure is None else options.minimum_pressure * units.pressure
    required = None if options.required_pressure is None else options.required_pressure * units.pressure
    tuned = (minimum, required, options.pressure_exponent) != (None, None, None)
    if options.demand_model == "dda":
        if tuned:
            raise InputError(
                "--minimum-pressure, --required-pressure and --pressure-exponent belong to --demand-model pda, "
                "so they cannot be given with dda."
            )
        return replace(network, pressure_driven=False)
    if options.command == "criticality" and not network.pressure_driven and required is None:
        required = max(_service_pressure(options, units), LEAST_REQUIRED_PRESSURE)
    if tuned or options.demand_model == "pda":
        return network.with_pressure_demand(minimum=minimum, required=required, exponent=options.pressure_exponent)
    return network
