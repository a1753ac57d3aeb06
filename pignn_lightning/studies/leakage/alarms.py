"""What the detector has found: leaks, and changes that are not leaks. Periods are given by their numbers."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from pignn_lightning.studies.leakage.kalman import Outflow
from pignn_lightning.studies.leakage.localisation import Place
from pignn_lightning.studies.measurements.record import Floats, Indices

_REPAIRED = 0.25  # of a leak's largest flow


@dataclass
class Alarm:
    outflow: Outflow
    raised: int
    onset: int
    sudden: bool  # as it seemed then
    first_place: Place
    place: Place
    repaired: int | None = None
    reviewed: float = 0.0  # how much the readings told of its place when that was last judged

    def course(self) -> tuple[Indices, Floats]:
        """The periods in which the filter had it, and its flows, which are positive whatever its sign."""
        flows = self.outflow.flows
        numbers = np.fromiter(flows, np.int64, len(flows))
        return numbers, self.outflow.sign * np.fromiter(flows.values(), float, len(flows))

    def low_since(self) -> int | None:
        """The period since which its flow has been a small part of what it once was, if it has."""
        numbers, flows = self.course()
        largest = np.minimum(flows[1:], flows[:-1]).max(initial=0.0)
        high = np.flatnonzero(flows >= _REPAIRED * largest)
        return int(numbers[high[-1] + 1]) if len(high) and high[-1] + 1 < len(numbers) else None


@dataclass(frozen=True)
class Change:
    """A jump or drift of one of the unknowns, such as a logger's offset; a blip; or a jump of a known leak's flow."""

    kind: Literal["jump", "drift", "blip", "widening"]
    onset: int
    subject: int | None = None  # the unknown, or the alarm's number
