"""What a table is about: its IDs, their units, and the values that it may hold."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np
from numpy.typing import NDArray

from pignn_lightning.errors import InputError, printable
from pignn_lightning.hydraulics.conditions import KINDS, column_names, first_fault
from pignn_lightning.network.elements import STATUS_NAMES
from pignn_lightning.network.network import Network
from pignn_lightning.network.units import FOOT, Units
from pignn_lightning.tables.units import SIZES, size_of

Floats = NDArray[np.float64]


@dataclass(frozen=True)
class Subject:
    what: str  # such as "tank levels"
    kind: str  # such as "tank"
    names: list[str]
    defaults: Floats  # in SI units, for what a table leaves out
    factors: Floats  # from the units in force to SI
    dimensions: Sequence[str]  # keys of `units.SIZES`
    fault: Callable[[Floats], tuple[int, int, str] | None]  # as `conditions.first_fault`
    words: Mapping[str, str] = field(default_factory=dict)  # that stand for numbers
    others: frozenset[str] = frozenset()  # IDs that a table of all nodes or links has besides

    @classmethod
    def of(cls, network: Network, quantity: str, units: Units) -> Subject:
        """An input of `solve`, or the demand factors."""
        names, kind = column_names(network, quantity), KINDS[quantity]
        lengths = "length", units.length
        measures = {
            "demands": ("flow", units.flow),
            "diameters": ("length", units.diameter),
            "roughness": ("length", FOOT / 1e3 if units.customary else units.diameter)
            if network.headloss == "D-W"
            else _NUMBER,
            "reservoir_heads": lengths,
            "tank_levels": lengths,
        }
        columns = [measures.get(quantity, _NUMBER)] * len(names)
        if quantity == "valve_settings":
            columns = [(_SETTINGS.get(valve.kind, "number"), units.setting(valve.kind)) for valve in network.valves]
        return cls(
            what=quantity.replace("_", " "),
            kind=kind,
            names=names,
            defaults=np.ones(len(names)) if quantity == "demand_factors" else getattr(network, quantity).astype(float),
            factors=np.array([factor for _, factor in columns], dtype=float),
            dimensions=[dimension for dimension, _ in columns],
            fault=partial(first_fault, network, quantity),
            words={word: str(code) for code, word in enumerate(STATUS_NAMES)} if quantity == "statuses" else {},
            others=frozenset(network.node_names if kind in ("junction", "reservoir", "tank") else network.link_names),
        )

    @classmethod
    def plain(
        cls,
        what: str,
        kind: str,
        names: list[str],
        default: float,
        measure: tuple[str, float],
        least: float = -math.inf,
    ) -> Subject:
        """Values in one unit. With a default of infinity, that may be given too, as an empty cell or `never`."""

        def fault(values: Floats) -> tuple[int, int, str] | None:
            wrong = np.argwhere(~((values >= least) & (np.isfinite(values) | (values == default))))
            demand = "zero or positive" if least == 0 else "a finite number"
            return (wrong[0, 0], wrong[0, 1], demand) if len(wrong) else None

        ones, words = np.ones(len(names)), dict.fromkeys(("", "never", "none") * (default == math.inf), "inf")
        return cls(what, kind, names, default * ones, measure[1] * ones, [measure[0]] * len(names), fault, words)

    @classmethod
    def ids(cls, kind: str, names: list[str]) -> Subject:
        """For a table that lists IDs, and has no numbers."""
        return cls.plain(f"{kind}s", kind, names, 1.0, _NUMBER)

    @cached_property
    def _index(self) -> dict[str, int]:
        folded = Counter(name.casefold() for name in {*self.names, *self.others})
        unique = {name.casefold(): i for i, name in enumerate(self.names) if folded[name.casefold()] == 1}
        return unique | {name: i for i, name in enumerate(self.names)}

    def find(self, name: str) -> int | None:
        """The letter case may differ, where that leaves no doubt."""
        found = self._index.get(name)
        return found if found is not None or name in self.others else self._index.get(name.casefold())

    def is_about(self, header: str) -> bool:
        """Whether a header names this quantity."""
        stem = self.what.split()[-1].removesuffix("es" if self.what == "statuses" else "s")
        return any(word.startswith((stem, "value")) for word in re.findall(r"[a-z]+", header.lower()))

    def check_unit(self, unit: str, element: int, place: str) -> None:
        dimension, factor = self.dimensions[element], self.factors[element]
        if not math.isclose(size_of(unit, dimension) or 0, factor, rel_tol=0.02):
            known = next(
                (name for name, size in SIZES[dimension].items() if math.isclose(size, factor, rel_tol=0.02)), ""
            )
            wanted = "have no unit" if dimension == "number" else f"are read in {known or 'the units of the file'}"
            raise InputError(
                f"{place}: the unit is '{printable(unit, 20)}', but {self.what} {wanted} here. "
                "Convert them, or choose between the file's units and SI with --units."
            )

    def example(self) -> str:
        names = [printable(name, 31) for name in self.names[:3]]
        values = [f"{value:.4g}" if np.isfinite(value) else "1" for value in (self.defaults / self.factors)[:3]]
        return (
            f"Expected a column for each {self.kind} and a row for each sample, as in "
            f"'sample,{','.join(names)}' above 'first,{','.join(values)}'; "
            f"or a row for each {self.kind}, as in '{self.kind},first' above '{names[0]},{values[0]}'."
        )


_NUMBER = "number", 1.0
_SETTINGS = {"PRV": "pressure", "PSV": "pressure", "PBV": "pressure", "FCV": "flow"}
