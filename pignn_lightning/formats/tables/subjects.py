"""What a table is about: its IDs, their units, and the values that it may hold."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np
from numpy.typing import NDArray

from pignn_lightning.errors import InputError, printable
from pignn_lightning.formats.tables.conversions import Conversion, conversion_of
from pignn_lightning.formats.tables.settings import READING
from pignn_lightning.formats.tables.units import (
    dimension_of,
    is_percent,
    roughness_unit,
    size_of,
    unit_of,
)
from pignn_lightning.hydraulics.conditions import KINDS, column_names, first_fault
from pignn_lightning.network.network import Network
from pignn_lightning.network.units import Units, setting_quantity

Floats = NDArray[np.float64]

#: These words give the state of a pump or a valve, in every kind of table.
STATES = {"closed": 0.0, "open": 1.0, "active": 2.0}
STATES |= dict.fromkeys(("off", "false", "no", "stop", "stopped", "shut", "close"), 0.0)
STATES |= dict.fromkeys(("on", "true", "yes", "run", "running", "opened"), 1.0)


@dataclass(frozen=True)
class Subject:
    what: str  # This names the table's values in messages, as in "tank levels".
    kind: str  # This names its elements in messages, as in "tank".
    names: list[str]
    defaults: Floats  # These values, in SI units, stand for what a table leaves out.
    factors: Floats  # These convert from the units in force to SI.
    dimensions: Sequence[str]  # These are keys of `units.SIZES`.
    fault: Callable[[Floats], tuple[int, int, str] | None]  # This works as `conditions.first_fault` does.
    words: Mapping[str, str] = field(default_factory=dict)  # These words stand for numbers.
    others: frozenset[str] = frozenset()  # A table of all nodes or links has these IDs besides.
    shares: bool = False  # This says whether values may be given in percent.
    expected: str = ""  # This sentence describes the table, in place of the usual `example`.
    timed: bool = False  # If rows may be times of a run, a value that a row leaves out is NaN.
    #: Given an element, a unit and a place for messages, this converts the element's values from that unit.
    convert: Callable[[int, str, str], Conversion] | None = None
    logged: bool = False  # This says whether the table is a log, whose cells may be gaps.
    readings: bool = False  # This says whether a log has readings, each of which is for its own time alone.

    @classmethod
    def of(cls, network: Network, quantity: str, units: Units) -> Subject:
        """Describe an input of `solve`, or the demand factors."""
        names = column_names(network, quantity)
        kind = KINDS[quantity]
        measures = [_QUANTITIES.get(quantity, "number")] * len(names)
        if quantity == "valve_settings":
            measures = [setting_quantity(valve.kind) for valve in network.valves]
        sizes = {measure: unit_of(units, measure).size for measure in set(measures)}
        if quantity == "roughness" and network.headloss == "D-W":
            measures = ["length"] * len(names)
            sizes = {"length": roughness_unit(units, network.headloss).size}
        own = _QUANTITIES.get(quantity, "length" if "length" in sizes else None)
        return cls(
            what=quantity.replace("_", " "),
            kind=kind,
            names=names,
            defaults=np.ones(len(names)) if quantity == "demand_factors" else getattr(network, quantity).astype(float),
            factors=np.array([sizes[measure] for measure in measures], dtype=float),
            dimensions=[dimension_of(measure) for measure in measures],
            fault=_first_wrong_speed if quantity == "pump_speeds" else partial(first_fault, network, quantity),
            words=_WORDS.get(quantity, {}),
            shares=quantity in ("pump_speeds", "demand_factors"),
            timed=quantity == "demand_factors",
            convert=partial(conversion_of, network, own) if own else None,
            others=frozenset(network.node_names if kind in ("junction", "reservoir", "tank") else network.link_names),
        )

    @classmethod
    def plain(cls, what: str, kind: str, names: list[str], dimension: str = "number") -> Subject:
        """Describe any finite numbers, which need no conversion and are 1 by default."""
        ones = np.ones(len(names))
        return cls(what, kind, names, ones, ones, [dimension] * len(names), _first_not_finite)

    @classmethod
    def ids(cls, kind: str, names: list[str]) -> Subject:
        """Describe a table that lists IDs, and has no numbers."""
        return cls.plain(f"{kind}s", kind, names)

    @classmethod
    def patterns(cls, network: Network) -> Subject:
        subject = cls.plain("factors", "pattern", list(network.patterns))
        return subject._by_time()

    @classmethod
    def schedules(cls, network: Network) -> Subject:
        subject = cls.plain("speeds", "pump", network.pump_names)
        return replace(subject, fault=_first_wrong_speed)._by_time()

    def _by_time(self) -> Subject:
        example = f"as in 'hour,{printable(''.join(self.names[:1]), 31)}' above '0,1'"
        expected = f"Expected a column for each {self.kind} and a row for each time, {example}."
        return replace(self, words=_SWITCHES, shares=True, timed=True, expected=expected)

    def for_all(self, header: str) -> Subject:
        """Describe one value for every element, in the column with this header."""
        return replace(self, names=[header], defaults=self.defaults[:1], factors=self.factors[:1], others=frozenset())

    @cached_property
    def _index(self) -> dict[str, int]:
        folded = Counter(name.casefold() for name in {*self.names, *self.others})
        unique = {name.casefold(): i for i, name in enumerate(self.names) if folded[name.casefold()] == 1}
        return unique | {name: i for i, name in enumerate(self.names)}

    def find(self, name: str) -> int | None:
        """Return an ID's position. The letter case may differ, where that leaves no doubt."""
        found = self._index.get(name)
        return found if found is not None or name in self.others else self._index.get(name.casefold())

    def is_about(self, header: str) -> bool:
        """Tell whether a header names this quantity."""
        stem = self.what.split()[-1].removesuffix("es" if self.what == "statuses" else "s")
        return any(word.startswith((stem, "value")) for word in re.findall(r"[a-z]+", header.lower()))

    def conversion(self, unit: str, element: int, place: str) -> Conversion:
        """Return the conversion from a unit that the table names, or refuse that unit."""
        dimension = self.dimensions[element]
        if (self.shares and is_percent(unit)) or (dimension == "time" and size_of(unit, dimension)):
            return Conversion(self.factors[element])  # These are converted as they are read.
        if dimension == "time":
            raise InputError(f"{place}: '{printable(unit, 20)}' is not a unit of time, such as s, min, h or d.")
        if self.convert is not None:
            return self.convert(element, unit, place)
        if size_of(unit, "number") != 1:
            raise InputError(f"{place}: the unit is '{printable(unit, 20)}', but {self.what} have no unit.")
        return Conversion(self.factors[element])

    def example(self) -> str:
        names = [printable(name, 31) for name in self.names[:3]]
        values = [f"{value:.4g}" if np.isfinite(value) else "1" for value in (self.defaults / self.factors)[:3]]
        return self.expected or (
            f"Expected a column for each {self.kind} and a row for each sample, as in "
            f"'sample,{','.join(names)}' above 'first,{','.join(values)}'; "
            f"or a row for each {self.kind}, as in '{self.kind},first' above '{names[0]},{values[0]}'."
        )


_QUANTITIES = {"demands": "demand", "diameters": "diameter", "reservoir_heads": "head", "tank_levels": "level"}
_QUANTITIES |= {"statuses": "status", "pump_speeds": "speed", "valve_settings": "setting"}
STATUS_WORDS = {word: f"{code:g}" for word, code in STATES.items()}
_SWITCHES = {"on": "1", "off": "0"} | {word: code for word, code in STATUS_WORDS.items() if word != "active"}
_WORDS = {"statuses": STATUS_WORDS, "pump_speeds": _SWITCHES}


def _first_not_finite(values: Floats) -> tuple[int, int, str] | None:
    wrong = np.argwhere(~np.isfinite(values))
    return (wrong[0, 0], wrong[0, 1], "a finite number") if len(wrong) else None


def _first_wrong_speed(values: Floats) -> tuple[int, int, str] | None:
    wrong = np.argwhere(~((values >= 0) & (values <= READING.max_pump_speed)))
    if not len(wrong):
        return None
    row, column = wrong[0]
    relative = "a relative speed, with 1 for the rated one. For percent, write 90%, or add (%) to the header"
    return row, column, relative if values[row, column] > READING.max_pump_speed else "zero or positive"
