"""Small random networks, as .inp text, that mix pumps, tanks, valves, controls, rules, demand models and units."""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pignn_lightning.network.units import FOOT, PSI

#: For each flow unit, the size in SI units of a flow, a length, a diameter and a pressure.
_UNITS = {
    "LPS": (1e-3, 1.0, 1e-3, 1.0),
    "CMH": (1 / 3600, 1.0, 1e-3, 1.0),
    "GPM": (6.309e-5, FOOT, 0.0254, PSI),
    "CFS": (FOOT**3, FOOT, 0.0254, PSI),
}
_HEAD = 60.0  # m, which the sources give at about the usual demand


class PressureControl(NamedTuple):
    """Values are in the file's units."""

    link: str
    action: str  # OPEN, CLOSED or a setting
    node: str
    relation: str  # BELOW or ABOVE
    value: float


@dataclass
class Town:
    """Every link that is not a plain pipe with no control has such a pipe in series: its stand-in.

    To close that pipe is to take the link out of service, whatever its controls say.
    """

    sections: dict[str, list[str]] = field(default_factory=lambda: defaultdict(list))
    pressure_controls: list[PressureControl] = field(default_factory=list)
    stand_ins: dict[str, str] = field(default_factory=dict)
    mains: list[str] = field(default_factory=list)  # the pipes between customers' junctions

    def add(self, section: str, *words: object) -> None:
        self.sections[section].append(" ".join(f"{w:.6g}" if isinstance(w, float) else str(w) for w in words))

    def text(self, pressure_controls: bool = True) -> str:
        text = "".join(f"[{name}]\n" + "".join(f"{line}\n" for line in self.sections[name]) for name in _ORDER)
        for link, action, node, relation, value in self.pressure_controls if pressure_controls else ():
            text += f"[CONTROLS]\nLINK {link} {action} IF NODE {node} {relation} {value}\n"
        return text


_ORDER = (
    *("OPTIONS", "TIMES", "JUNCTIONS", "RESERVOIRS", "TANKS", "PIPES", "PUMPS", "VALVES"),
    *("EMITTERS", "CURVES", "PATTERNS", "STATUS", "CONTROLS", "RULES"),
)


def random_town(seed: int) -> Town:
    return _Builder(seed).town


class _Builder:
    """Draws values in SI units, and writes them in the file's."""

    def __init__(self, seed: int) -> None:
        self.rng = np.random.default_rng(seed)
        self.town = Town()
        self.add, name = self.town.add, str(self.rng.choice(list(_UNITS)))
        self.flow, self.length, self.diameter, self.pressure = _UNITS[name]
        self.add("OPTIONS", "Units", name)
        self.hours = 0 if self.chance(0.15) else int(self.rng.choice([6, 8, 12]))
        self.elevations: dict[str, float] = {}
        self._options()
        self.demand = self._streets()
        self._main_source()
        for number in range(self.rng.choice([0, 1, 2], p=[0.25, 0.55, 0.2])):
            self._tank(f"T{number}", switches_pump=number == 0)
        for part, odds in ((self._standby_pump, 0.4), (self._second_feed, 0.35), (self._valve_zone, 0.4)):
            if self.chance(odds):
                part()

    def chance(self, odds: float) -> bool:
        return bool(self.rng.random() < odds)

    def some_junction(self) -> str:
        return str(self.rng.choice(list(self.elevations)))

    def pattern(self, name: str, low: float, high: float) -> str:
        self.add("PATTERNS", name, *self.rng.uniform(low, high, self.rng.integers(3, 8)).tolist())
        return name

    def pipe(self, name: str, start: str, end: str, diameter: float, longest: float = 700, status: str = "") -> None:
        length = self.rng.uniform(0.2, 1) * longest / self.length
        roughness = self.rng.uniform(90, 140)
        self.add("PIPES", name, start, end, length, diameter / self.diameter, roughness, 0, status)

    def outlet(self, link: str, junction: str, diameter: float = 0.2) -> str:
        """Adds the stand-in that leads from a link to this junction. Returns the node at which the link must end."""
        self.add("JUNCTIONS", f"{link}n", 0)
        self.pipe(f"{link}s", f"{link}n", junction, diameter, 150)
        self.town.stand_ins[link] = f"{link}s"
        return f"{link}n"

    def on_pressure(self, link: str, action: str, junction: str, relation: str, head: float) -> None:
        value = round((head - self.elevations[junction]) / self.pressure, 3)
        self.town.pressure_controls.append(PressureControl(link, action, junction, relation, value))

    def _options(self) -> None:
        self.add("TIMES", "Duration", self.hours)
        self.add("TIMES", "Hydraulic Timestep", self.rng.choice(["1:00", "1:00", "0:30"]))
        self.add("TIMES", "Pattern Timestep", step := self.rng.choice([1, 2]))
        self.add("TIMES", "Pattern Start", step * self.rng.choice([0, 0, 1]))
        if self.chance(0.4):
            minimum = self.rng.uniform(0, 16)
            self.add("OPTIONS", "Demand Model PDA")
            self.add("OPTIONS", "Minimum Pressure", minimum / self.pressure)
            self.add("OPTIONS", "Required Pressure", (minimum + self.rng.uniform(5, 20)) / self.pressure)

    def _streets(self) -> float:
        """Returns the total base demand."""
        count = int(self.rng.integers(3, 8))
        patterns = [self.pattern("day", 0.4, 1.6), self.pattern("shop", 0, 2)]
        demands = self.rng.uniform(1e-3, 6e-3, count) * (self.rng.random(count) < 0.85)
        demands[-1] = 3e-3
        for number, demand in enumerate(demands):
            self.elevations[f"J{number}"] = elevation = self.rng.uniform(0, 22)
            pattern = self.rng.choice([*patterns, ""], p=[0.7, 0.15, 0.15])
            self.add("JUNCTIONS", f"J{number}", elevation / self.length, demand / self.flow, pattern)
        ends = [(self.rng.integers(number), number) for number in range(1, count)]
        ends += [tuple(self.rng.choice(count, 2, replace=False)) for _ in range(self.rng.integers(0, 3))]
        for number, (start, end) in enumerate(ends):
            self.town.mains.append(f"P{number}")
            self.pipe(f"P{number}", f"J{start}", f"J{end}", self.rng.choice([0.1, 0.15, 0.2]))
        if self.chance(0.15):
            self.add("EMITTERS", self.some_junction(), 2e-4 / self.flow * self.pressure**0.5)
            self.add("OPTIONS", "Backflow Allowed No")
        return float(demands.sum())

    def _pump(self, name: str, junction: str, flow: float, *more: str) -> None:
        shape = [(1, 1)] if self.chance(0.6) else [(0, 1.3), (0.6, 1.18), (1.1, 0.95), (1.7, 0.6)]
        for x, y in shape:
            self.add("CURVES", f"{name}c", x * flow / self.flow, y * (_HEAD - 5) / self.length)
        self.add("RESERVOIRS", f"{name}r", 5 / self.length)
        self.add("PUMPS", name, f"{name}r", self.outlet(name, junction), "HEAD", f"{name}c", *more)

    def _main_source(self) -> None:
        self.switchable = False
        if self.chance(0.25):
            self.add(
                "RESERVOIRS", "R", _HEAD / self.length, self.pattern("tide", 0.93, 1.07) if self.chance(0.5) else ""
            )
            self.pipe("main", "R", "J0", 0.2)
        elif self.chance(0.25):
            self._pump("U", "J0", 1.5 * self.demand, "PATTERN", self.pattern("speed", 0.9, 1.15))
        else:
            self._pump("U", "J0", self.rng.uniform(1.1, 2.2) * self.demand)
            self.switchable = True

    def _tank(self, name: str, switches_pump: bool) -> None:
        bottom = _HEAD - self.rng.uniform(3, 9)
        level = self.rng.uniform(1, 4.5)
        width = self.rng.uniform(4, 12)
        self.add("TANKS", name, *(value / self.length for value in (bottom, level, 0.5, 5.0, width)), 0)
        self.pipe(f"{name}p", name, self.some_junction(), self.rng.choice([0.1, 0.15, 0.2]))
        if not (switches_pump and self.switchable):
            return
        low = self.rng.uniform(0.8, 2.2) / self.length
        high = self.rng.uniform(3, 4.8) / self.length
        if self.chance(0.55):
            self.add("CONTROLS", "LINK U OPEN IF NODE", name, "BELOW", low)
            self.add("CONTROLS", "LINK U CLOSED IF NODE", name, "ABOVE", high)
        else:
            self.add("RULES", f"RULE fill\nIF TANK {name} LEVEL BELOW", low, "\nTHEN PUMP U STATUS IS OPEN")
            self.add("RULES", f"RULE rest\nIF TANK {name} LEVEL ABOVE", high)
            if self.chance(0.5):
                self.add("RULES", "AND SYSTEM TIME >=", self.rng.integers(1, 5))
            self.add("RULES", "THEN PUMP U STATUS IS CLOSED")

    def _standby_pump(self) -> None:
        junction = self.some_junction()
        self._pump("F", self.some_junction(), self.rng.uniform(1, 4) * self.demand)
        self.add("STATUS", "F CLOSED")
        self.on_pressure("F", self.rng.choice(["OPEN", "OPEN", "1.1"]), junction, "BELOW", self.rng.uniform(28, 52))
        if self.chance(0.4):
            self.on_pressure("F", "CLOSED", junction, "ABOVE", self.rng.uniform(64, 85))

    def _second_feed(self) -> None:
        junction = self.some_junction()
        kind = self.rng.choice(["closes", "opens", "check", "timed", "ruled"])
        self.add("RESERVOIRS", "W", (_HEAD - self.rng.uniform(0, 10)) / self.length)
        status = {"check": "CV", "opens": "CLOSED"}.get(kind, "")
        self.pipe("feed", "W", self.outlet("feed", junction, 0.15), 0.1, status=status)
        if kind in ("closes", "opens"):
            self.on_pressure(
                "feed", "CLOSED" if kind == "closes" else "OPEN", junction, "BELOW", self.rng.uniform(30, 50)
            )
        elif kind == "timed":
            self.add("CONTROLS", "LINK feed CLOSED AT TIME", self.rng.integers(1, 12) / 4)
            self.add("CONTROLS", "LINK feed OPEN AT TIME", self.rng.integers(13, 24) / 4)
        elif kind == "ruled":
            pressure = (self.rng.uniform(45, 58) - self.elevations[junction]) / self.pressure
            self.add("RULES", f"RULE help\nIF JUNCTION {junction} PRESSURE BELOW", pressure)
            self.add("RULES", "OR SYSTEM TIME >= 5\nTHEN PIPE feed STATUS IS OPEN\nELSE PIPE feed STATUS IS CLOSED")

    def _valve_zone(self) -> None:
        junction = self.some_junction()
        kind = self.rng.choice(["PRV", "PRV", "TCV"])
        self.elevations["Z"] = 0.0
        self.add("JUNCTIONS", "Z", 0, 2e-3 / self.flow, "day")
        setting = self.rng.uniform(28, 40) / self.pressure if kind == "PRV" else self.rng.uniform(5, 80)
        self.add("VALVES", "V", junction, self.outlet("V", "Z", 0.1), 0.1 / self.diameter, kind, setting, 0)
        if kind == "PRV" and self.chance(0.5):
            self.on_pressure("V", f"{45 / self.pressure:.3f}", "Z", "BELOW", self.rng.uniform(16, 26))
