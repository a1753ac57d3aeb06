"""What a user may choose about a calibration. All values are SI."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Integral, Real

from pignn_lightning.errors import InputError, printable

#: What a limit can apply to, and what its `element` may name.
LIMITED = {
    "roughness": "a pipe or a group",  # in the unit of the file's formula
    "demand": "a junction or a zone",  # a factor on the file's demand
    "pattern": "a zone",  # a factor on the file's demand in each hour of the day
    "offset": "a logger",  # m
    "loss": "a pipe or a throttle valve",  # a minor loss coefficient, with infinity for closed
    "level": "a tank",  # m above its bottom, at time zero
}
EVERY = "*"


@dataclass(frozen=True)
class Limit:
    """Bounds on one kind of parameter. Equal bounds fix it there, and no bounds at all keep the file's value."""

    parameter: str
    element: str = EVERY
    low: float | None = None
    high: float | None = None

    def __post_init__(self) -> None:
        if self.parameter not in LIMITED:
            raise InputError(f"'{printable(self.parameter)}' cannot be limited; the choices are {', '.join(LIMITED)}.")
        what = f"limit on the {self.parameter} of '{printable(self.element)}'"
        if self.low is not None and self.high is not None and self.low > self.high:
            raise InputError(f"The lower {what} is above the upper one.")
        if self.high == -math.inf or (self.low == math.inf and self.parameter != "loss"):
            raise InputError(f"The {what} leaves no finite value.")
        if self.parameter != "offset" and any(bound is not None and bound < 0 for bound in (self.low, self.high)):
            raise InputError(f"The {what} must not be negative.")
        if self.parameter in ("roughness", "demand", "pattern") and self.high == 0:
            raise InputError(f"The upper {what} must be positive.")

    @property
    def keeps_file(self) -> bool:
        return self.low is None and self.high is None


@dataclass(frozen=True)
class CalibrationSettings:
    """A spread is a standard deviation before any reading is seen. Readings adjust None, and 0 fits nothing."""

    groups: Mapping[str, str] = field(default_factory=dict)  # by pipe; the rest go by tag, roughness and diameter
    zones: Mapping[str, str] = field(default_factory=dict)  # by junction; the rest go by meters, pumps and valves
    limits: tuple[Limit, ...] = ()  # a later one overrides an earlier one
    total_spread: float | None = None  # of the logarithm of the total demand, of a zone's, and of an hour's
    demand_spread: float | None = None  # of the logarithm of each junction's demand
    roughness_spread: float | None = None  # of the logarithm of roughness: of all pipes, of a group, and of one pipe
    offset_spread: float | None = None  # of each logger's offset, in m
    pressure_noise: float | None = None  # the standard deviation of a reading, in m; None estimates it
    throttles: int = 3  # the most valves and pipes that may be found throttled or closed
    folds: int = 5  # the loggers are left out in this many parts, with a new fit for each; 0 for none
    fit_until: int | None = None  # seconds from time zero; rows from then on only test the fit
    test_days: bool = True  # without `fit_until`, make one more fit that leaves out the last quarter of the days

    def __post_init__(self) -> None:
        for name in ("total_spread", "demand_spread", "roughness_spread", "offset_spread", "pressure_noise"):
            value = getattr(self, name)
            if value is not None and not (isinstance(value, Real) and 0 <= float(value) < math.inf):
                raise InputError(f"The {name.replace('_', ' ')} must be a number, zero or more; got {value!r}.")
        if self.pressure_noise == 0:
            raise InputError("The pressure noise must be more than zero.")
        for name in ("throttles", "folds"):
            value = getattr(self, name)
            if not isinstance(value, Integral) or value < 0:
                raise InputError(f"The number of {name} must be a whole number, zero or more; got {value!r}.")
        if self.folds == 1:
            raise InputError("One fold would leave out every logger at once. Give 2 or more, or 0 for none.")
