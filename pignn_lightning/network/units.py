"""A file's units, and the constants of EPANET's arithmetic."""

from dataclasses import dataclass

HOUR = 3600  # s
DAY = 24 * HOUR
FOOT = 0.3048  # m
PSI_PER_FOOT = 0.4333  # of water, as EPANET rounds it
PSI = FOOT / PSI_PER_FOOT  # m
HORSEPOWER = 745.7  # W, as EPANET rounds it
KILOWATT_HOUR = 3.6e6  # J
WATER_VISCOSITY = 1.1e-5 * FOOT**2  # m²/s

_GALLON = 0.003785411784  # m³


#: Per flow unit, in the toolkit's order: its exact size in m³/s, and how many EPANET counts in one cfs.
FLOW_UNITS = {
    "CFS": (0.0283168466, 1.0),
    "GPM": (_GALLON / 60, 448.831),
    "MGD": (1e6 * _GALLON / DAY, 0.64632),
    "IMGD": (1e6 * 0.00454609 / DAY, 0.5382),
    "AFD": (1233.48184 / DAY, 1.9837),
    "LPS": (1e-3, 28.317),
    "LPM": (1e-3 / 60, 1699.0),
    "MLD": (1e3 / DAY, 2.4466),
    "CMH": (1 / 3600, 101.94),
    "CMD": (1 / DAY, 2446.6),
    "CMS": (1.0, 0.028317),
}
#: The kinds of valve whose setting is a pressure.
PRESSURE_VALVES = ("PRV", "PSV", "PBV")
PRESSURE_UNITS = ("psi", "kPa", "m", "bar", "ft")  # in the toolkit's order


def setting_quantity(valve_kind: str) -> str:
    """Return what the setting of a kind of valve is: "pressure", "flow" or "number"."""
    if valve_kind in PRESSURE_VALVES:
        return "pressure"
    return "flow" if valve_kind == "FCV" else "number"


@dataclass(frozen=True)
class Units:
    """The units of a file. Multiplying a value by the matching property gives SI."""

    flow_name: str = "LPS"
    pressure_name: str = "m"
    pressure: float = 1.0  # metres of head; depends on the file's specific gravity

    @staticmethod
    def si() -> "Units":
        return _SI("CMS")

    def names(self) -> dict[str, str]:
        diameter = "in" if self.customary else "mm"
        return {"head": self.length_name, "pressure": self.pressure_name, "flow": self.flow_name, "diameter": diameter}

    @property
    def customary(self) -> bool:
        return self.flow_name in ("CFS", "GPM", "MGD", "IMGD", "AFD")

    @property
    def flow(self) -> float:
        return FLOW_UNITS[self.flow_name][0]

    @property
    def length(self) -> float:
        return FOOT if self.customary else 1.0

    @property
    def length_name(self) -> str:
        return "ft" if self.customary else "m"

    @property
    def diameter(self) -> float:
        return FOOT / 12 if self.customary else 1e-3

    @property
    def cfs(self) -> float:
        """Return what EPANET takes for one cubic foot per second, in m³/s.

        It computes in cfs with rounded factors, so every head-loss coefficient depends on the flow unit.
        """
        size, per_cfs = FLOW_UNITS[self.flow_name]
        return size * per_cfs

    def setting(self, valve_kind: str) -> float:
        """Return the factor for the setting of a valve: a pressure, a flow or a plain number."""
        return {"pressure": self.pressure, "flow": self.flow, "number": 1.0}[setting_quantity(valve_kind)]

    def roughness(self, headloss: str) -> float:
        """Return the factor for a file's roughness, which under Darcy-Weisbach is in mm or in thousandths of a foot."""
        return 1e-3 * self.length if headloss == "D-W" else 1.0


class _SI(Units):
    """Pure SI units. They differ from those of a file in m³/s, which still has its diameters in mm."""

    @property
    def diameter(self) -> float:
        return 1.0

    def names(self) -> dict[str, str]:
        return super().names() | {"flow": "m3/s", "diameter": "m"}
