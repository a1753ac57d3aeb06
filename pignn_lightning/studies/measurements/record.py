"""A record: the readings of sensors and the inputs that are known, a row for each time or sample, in SI units."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from pignn_lightning.network.network import Network

Floats = NDArray[np.float64]
Indices = NDArray[np.int64]
Rows = slice | NDArray[Any]  # a slice, indices or a mask
Quantity = Literal["pressure", "head", "flow", "level"]


@dataclass(frozen=True)
class Sensor:
    """A logger of a node's pressure or head, a meter of a link's flow, or a gauge of a tank's level."""

    name: str  # for messages, and unique in its record: the tag, or else the element's ID
    element: str  # the ID of the node or link
    quantity: Quantity
    index: int  # among the network's links for a flow, and otherwise among its nodes
    datum: float = 0.0  # the head at which it reads zero: the logger's elevation, or the tank's bottom
    noise: float | None = None  # the standard deviation of a reading, if the user gave it

    @classmethod
    def at(cls, network: Network, quantity: Quantity, element: str) -> Sensor:
        """At the element's own elevation. The element must be in the network."""
        index = (network.link_names if quantity == "flow" else network.node_names).index(element)
        datum = float(network.elevations[index]) if quantity in ("pressure", "level") else 0.0
        return cls(element, element, quantity, index, datum)


@dataclass(frozen=True)
class Known:
    """One input of the solver, for some of its columns."""

    columns: Indices
    values: Floats  # [rows, columns], NaN where it is not known

    def take(self, rows: Rows) -> Known:
        return Known(self.columns, self.values[rows])


@dataclass(frozen=True)
class LeftOut:
    """Readings of one sensor that were set aside for one reason."""

    sensor: str  # its name
    reason: str  # such as "stuck on one value"
    count: int


@dataclass(frozen=True)
class Record:
    """Pressures are in m of head above the sensor's datum, so that every reading but a flow is a head less a datum."""

    sensors: tuple[Sensor, ...]
    readings: Floats  # [rows, sensors], NaN where there is none
    times: Indices | None = None  # increasing seconds from the file's time zero; None if the rows are samples
    samples: NDArray[np.object_] | None = None  # the labels of rows that are samples, if they have any
    start: datetime | None = None  # the moment of time zero, if it is known
    #: By the names of `Conditions`: demands, reservoir_heads, statuses, pump_speeds and valve_settings.
    known: Mapping[str, Known] = field(default_factory=dict)
    extra_demands: Known | None = None  # drawn on top of the customers' demands, as in a hydrant test; 0 where none
    left_out: tuple[LeftOut, ...] = ()
    notes: tuple[str, ...] = ()  # what the reader had to assume

    def __len__(self) -> int:
        return len(self.readings)

    def take(self, rows: Rows) -> Record:
        """The record of some rows."""
        return replace(
            self,
            readings=self.readings[rows],
            times=None if self.times is None else self.times[rows],
            samples=None if self.samples is None else self.samples[rows],
            known={name: known.take(rows) for name, known in self.known.items()},
            extra_demands=None if self.extra_demands is None else self.extra_demands.take(rows),
        )

    def with_sensors(self, kept: Iterable[int]) -> Record:
        """The record of some sensors, given by their positions."""
        kept = list(kept)
        return replace(self, sensors=tuple(self.sensors[i] for i in kept), readings=self.readings[:, kept])

    def positions(self, *quantities: Quantity) -> Indices:
        """Those of the sensors that read any of these quantities."""
        return np.array([i for i, sensor in enumerate(self.sensors) if sensor.quantity in quantities], dtype=np.int64)
