"""What the filter keeps of each period, so that further causes and simulated records can follow its gains."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pignn_lightning.studies.leakage.periods import Period
from pignn_lightning.studies.leakage.signatures import Singles
from pignn_lightning.studies.measurements.record import Floats


@dataclass(frozen=True)
class Linearisation:
    """This is a period's steady state at one point of the filter's state, with its derivatives."""

    period: Period
    point: Floats  # [state]
    outflows: Floats  # [junctions]: of the leaks, at their usual pressures
    statuses: Floats  # [1, links]
    readings: Floats  # [gauges]
    slopes: Floats  # [gauges, state]
    by_sites: Floats  # [gauges, sites]: the derivatives by a leak's flow
    site_demands: Floats  # [sites]: the scale of each one's noise
    customers: Floats  # [gauges, gauges]: the covariance if each demand had a standard deviation of its own size
    leak_variances: Floats  # [gauges]: of the model's error about the known leaks' effects
    switches: Floats  # [gauges, choices]: what each choice of `ModelErrors.switched` would change


@dataclass(frozen=True)
class Transition:
    """This says how the state passes from one period to the next."""

    size: int
    restarted: list[slice]  # the parts of leaks that have just begun or ended
    flows: list[int]  # the indices of the leaks' flows, each of which its growth follows
    days: float

    def carry(self, values: Any) -> Any:
        """`values` is [state, columns], and may be changed. It is lengthened if the state has grown."""
        if self.size > len(values):
            values = np.pad(values, ((0, self.size - len(values)), (0, 0)))
        for index in self.flows:
            values[index] += self.days * values[index + 1]
        for part in self.restarted:
            values[part] = 0
        return values


@dataclass(frozen=True)
class Update:
    """This is one period's step of the filter. Innovations are readings less predictions, at unit variance."""

    transition: Transition
    model: Linearisation
    whitener: Singles  # [innovations, gauges]
    innovations: Floats
    slopes: Singles  # [innovations, state]
    gain: Singles  # [state, innovations]

    def follow(self, effects: Singles, absorbed: Singles | None) -> tuple[Singles, Singles]:
        """Return the innovations that further causes would have given, and what the filter would have absorbed.

        `effects` [gauges, causes] are those on this period's readings. `absorbed` [state, causes] is used up.
        """
        if absorbed is None:
            absorbed = np.zeros((len(self.gain), effects.shape[1]), np.float32)
        absorbed = self.transition.carry(absorbed)
        innovations = self.whitener @ effects.astype(np.float32, copy=False) - self.slopes @ absorbed
        absorbed += self.gain @ innovations
        return innovations, absorbed
