"""The parts of a network that are more than a number per node or link. All values are SI."""

import math
from dataclasses import dataclass, field

from pignn_lightning.errors import InputError

#: Link statuses, numbered as in WNTR. An active valve follows its setting; an open one ignores it.
CLOSED, OPEN, ACTIVE = range(3)
STATUS_NAMES = ("closed", "open", "active")

#: In m. It is EPANET's default for the required pressure, and the least by which that must exceed the minimum.
LEAST_REQUIRED_PRESSURE = 0.1

#: Points (flow in m³/s, head in m) by rising flow.
Curve = tuple[tuple[float, float], ...]

# A field with `repr=False` has no bearing on a steady state, and so none on the key of a cached reference.


@dataclass(frozen=True)
class Demand:
    """One demand category of a junction."""

    junction: int
    base: float
    pattern: str | None = None


@dataclass(frozen=True)
class Reservoir:
    node: int
    head: float
    pattern: str | None = None


@dataclass(frozen=True)
class Tank:
    node: int
    level: float
    minimum: float
    maximum: float
    diameter: float
    overflows: bool = False
    volumes: Curve = field(default=(), repr=False)  # These points are (level, volume), and a cylinder has none.


@dataclass(frozen=True)
class Pump:
    """A pump with a head curve or, if that is empty, a constant power in W."""

    link: int
    curve: Curve = ()
    power: float = 0.0
    speed: float = 1.0
    pattern: str | None = None
    efficiency: Curve = field(default=(), repr=False)  # These points are (flow, efficiency as a share).
    price: float = field(default=0.0, repr=False)  # This is per kWh, and 0 stands for the tariff's price.
    price_pattern: str | None = field(default=None, repr=False)


@dataclass(frozen=True)
class Valve:
    """A valve of any kind.

    The setting is metres of head (PRV, PSV, PBV), m³/s (FCV), a loss coefficient (TCV) or percent open (PCV).

    A GPV's curve is its loss. A PCV's gives, from 0 to 100 percent open, the share of its full flow coefficient.
    """

    link: int
    kind: str
    setting: float = 0.0
    curve: Curve = ()


@dataclass(frozen=True)
class Leak:
    """A leak at a junction or tank.

    It loses coefficient · pressure^exponent from `start` until `end`, and never draws water in.
    """

    node: int
    coefficient: float
    exponent: float = 0.5
    start: float = 0.0
    end: float = math.inf


@dataclass(frozen=True)
class PressureDemand:
    """The law of pressure-dependent demand.

    Delivered demand is demand · ((p − minimum) / (required − minimum))^exponent, between 0 and all.
    """

    minimum: float
    required: float
    exponent: float

    def __post_init__(self) -> None:
        if not (math.isfinite(self.required) and 0 <= self.minimum < self.required):
            raise InputError(
                "Pressure-dependent demand needs 0 <= minimum pressure < required pressure; "
                f"got {self.minimum:g} m and {self.required:g} m."
            )
        if not (math.isfinite(self.exponent) and self.exponent > 0):
            raise InputError(f"The pressure exponent must be positive; got {self.exponent:g}.")


@dataclass(frozen=True)
class Times:
    """The duration of a network's run, its time steps and the times at which things start, all in seconds."""

    duration: int = 0
    step: int = 3600
    pattern_step: int = 3600
    pattern_start: int = 0
    report_step: int = field(default=3600, repr=False)
    report_start: int = field(default=0, repr=False)
    rule_step: int = field(default=360, repr=False)
    clock_start: int = field(default=0, repr=False)
