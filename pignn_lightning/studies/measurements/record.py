"""A record: the readings of sensors and the inputs that are known, a row for each time or sample, in SI units."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from pignn_lightning.network.network import Network
from pignn_lightning.studies.measurements.quantities import READINGS

Floats = NDArray[np.float64]
Indices = NDArray[np.int64]
Mask = NDArray[np.bool_]
Rows = slice | NDArray[Any]  # Rows are chosen by a slice, indices or a mask.
Quantity = Literal["pressure", "head", "flow", "level"]


@dataclass(frozen=True)
class Sensor:
    """A logger of a node's pressure or head, a meter of a link's flow, or a gauge of a tank's level."""

    name: str  # The name is unique in its record. It is the tag, or else the element's ID.
    element: str  # This is the ID of the node or link.
    quantity: Quantity
    index: int  # This counts among the network's links for a flow, and otherwise among its nodes.
    datum: float = 0.0  # This is the head at which it reads zero: the logger's elevation, or the tank's bottom.
    noise: float | None = None  # This is the standard deviation of a reading, if the user gave it.
    offset: float = 0.0  # The sensor is known to read so many metres too high. `datum` already allows for it.

    @classmethod
    def at(cls, network: Network, quantity: Quantity, element: str) -> Sensor:
        """Make a sensor at the element's own elevation. The element must be in the network."""
        on_link = READINGS[quantity].element == "link"
        index = (network.link_names if on_link else network.node_names).index(element)
        datum = float(network.elevations[index]) if quantity in ("pressure", "level") else 0.0
        return cls(element, element, quantity, index, datum)

    def __post_init__(self) -> None:
        if self.quantity not in READINGS:
            raise ValueError(f"A sensor reads one of {', '.join(READINGS)}; got {self.quantity!r}.")

    @property
    def on_link(self) -> bool:
        """Tell whether `index` counts among the links, and not among the nodes."""
        return READINGS[self.quantity].element == "link"

    @property
    def reads_head(self) -> bool:
        """Tell whether a reading is its node's head less `datum`, as a pressure, a head or a level is."""
        return self.quantity in ("pressure", "head", "level")

    @property
    def is_logger(self) -> bool:
        """Tell whether it is a logger of pressure or head, and not a meter or a tank's gauge."""
        return self.quantity in ("pressure", "head")


@dataclass(frozen=True)
class Known:
    """One input of the solver, for some of its columns."""

    columns: Indices
    values: Floats  # These are [rows, columns], with NaN where the input is not known.

    def take(self, rows: Rows) -> Known:
        return Known(self.columns, self.values[rows])


@dataclass(frozen=True)
class LeftOut:
    """Readings of one sensor that were set aside for one reason."""

    sensor: str  # This is the sensor's name.
    reason: str  # An example is "stuck on one value".
    count: int
    periods: str = ""  # This says when, as in "from 2024-05-03 00:00 to 2024-05-04 23:45", if the sensor was at fault.


@dataclass(frozen=True)
class Record:
    """The readings and the known inputs.

    Times are on the network's local clock, as `moments.py` explains.
    Pressures are in m of head above the sensor's datum, so that every reading but a flow is a head less a datum.
    """

    sensors: tuple[Sensor, ...]
    readings: Floats  # These are [rows, sensors], with NaN where there is no reading.
    # These are increasing seconds from the file's time zero; None if the rows are samples.
    times: Indices | None = None
    samples: NDArray[np.object_] | None = None  # These are the labels of rows that are samples, if they have any.
    start: datetime | None = None  # This is the moment of time zero, if it is known.
    #: The keys are those of `Conditions`: demands, reservoir_heads, statuses, pump_speeds and valve_settings.
    known: Mapping[str, Known] = field(default_factory=dict)
    # These are drawn on top of the customers' demands, as in a hydrant test, and are 0 where there is none.
    extra_demands: Known | None = None
    left_out: tuple[LeftOut, ...] = ()
    notes: tuple[str, ...] = ()  # These say what the reader had to assume.

    def __len__(self) -> int:
        return len(self.readings)

    def take(self, rows: Rows) -> Record:
        """Return the record of some rows."""
        return replace(
            self,
            readings=self.readings[rows],
            times=None if self.times is None else self.times[rows],
            samples=None if self.samples is None else self.samples[rows],
            known={name: known.take(rows) for name, known in self.known.items()},
            extra_demands=None if self.extra_demands is None else self.extra_demands.take(rows),
        )

    def with_sensors(self, kept: Iterable[int]) -> Record:
        """Return the record of some sensors, given by their positions."""
        kept = list(kept)
        return replace(self, sensors=tuple(self.sensors[i] for i in kept), readings=self.readings[:, kept])

    def series(self) -> Iterator[tuple[int, Sensor, Indices, Floats]]:
        """Yield each sensor's column, the sensor, the rows in which it has a reading, and those readings."""
        for column, sensor in enumerate(self.sensors):
            values = np.ascontiguousarray(self.readings[:, column])
            rows = np.flatnonzero(~np.isnan(values))
            yield column, sensor, rows, values[rows]

    def positions(self, *quantities: Quantity) -> Indices:
        """Return the positions of the sensors that read any of these quantities."""
        return np.array([i for i, sensor in enumerate(self.sensors) if sensor.quantity in quantities], dtype=np.int64)
