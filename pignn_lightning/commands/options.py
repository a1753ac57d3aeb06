"""What a command makes of the options that all of them share."""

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

from pignn_lightning.commands import output
from pignn_lightning.errors import InputError
from pignn_lightning.formats.inp.reader import read_inp
from pignn_lightning.formats.tables.lists import read_ids, split_ids
from pignn_lightning.formats.tables.reader import TableReader
from pignn_lightning.formats.tables.times import Calendar
from pignn_lightning.network.network import Network
from pignn_lightning.network.operation import DAY
from pignn_lightning.network.units import Units
from pignn_lightning.studies.planning.common import SERVICE_PRESSURE


@dataclass(frozen=True)
class Invocation:
    """What every command starts from."""

    options: Namespace
    as_read: Network
    network: Network  # under the chosen demand model
    units: Units  # in force

    @classmethod
    def of(cls, options: Namespace) -> "Invocation":
        network = read_inp(options.file, options.encoding)
        units = network.units if options.units == "file" else Units.si()
        if isinstance(clock := getattr(options, "time", None), time):
            options.time = (3600 * clock.hour + 60 * clock.minute + clock.second - network.times.clock_start) % DAY
        return cls(options, network, _with_demand_model(network, options, units), units)

    @property
    def service_pressure(self) -> float:
        return _service_pressure(self.options, self.units)

    def calendar(self, duration: int) -> Calendar:
        """From the options of `add_date_options`, for a run of so many seconds."""
        options = self.options
        times = replace(self.network.times, duration=duration)
        return Calendar(times, options.start, options.date_order, options.time_zone)

    def table_name(self, stem: str) -> str:
        return f"{stem}.{self.options.format}"

    def ids(self, given: list[str] | None, known: list[str]) -> list[str] | None:
        """IDs may be separated by commas, and @FILE stands for those in a file."""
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
        """The folder to write in, and a reader whose tables wait in the system's temporary folder."""
        options = self.options
        inputs = [value for name, value in vars(options).items() if isinstance(value, Path) and name != "output"]
        names = [*map(self.table_name, tables), *others]
        decimal = {"point": ".", "comma": ","}.get(options.decimal)
        with tempfile.TemporaryDirectory() as scratch, output.drafting(options.output, names, inputs) as draft:
            yield draft, TableReader(Path(scratch), options.encoding, decimal, options.layout, options.sheet)

    def record(self, draft: Path, notes: list[str], **facts: Any) -> None:
        units = self.units.names()
        if self.options.command in ("criticality", "leaks"):
            units["volume"] = f"{self.units.length_name}3"
        common = {"command": self.options.command, "network": self.network.name, "units": units}
        output.write_manifest(draft, {**common, "notes": notes, **facts})


def progress_bar(total: float, unit: str) -> tqdm:
    return tqdm(total=total, unit=unit, delay=2, mininterval=0.2 if sys.stderr.isatty() else 5)


def _service_pressure(options: Namespace, units: Units) -> float:
    return SERVICE_PRESSURE if options.service_pressure is None else options.service_pressure * units.pressure


def _with_demand_model(network: Network, options: Namespace, units: Units) -> Network:
    minimum, required = (
        None if p is None else p * units.pressure for p in (options.minimum_pressure, options.required_pressure)
    )
    tuned = (minimum, required, options.pressure_exponent) != (None, None, None)
    if options.demand_model == "dda":
        if tuned:
            raise InputError(
                "--minimum-pressure, --required-pressure and --pressure-exponent belong to --demand-model pda, "
                "so they cannot be given with dda."
            )
        return replace(network, pressure_driven=False)
    if options.command == "criticality" and not network.pressure_driven and required is None:
        required = max(_service_pressure(options, units), 0.1)
    if tuned or options.demand_model == "pda":
        return network.with_pressure_demand(minimum=minimum, required=required, exponent=options.pressure_exponent)
    return network
