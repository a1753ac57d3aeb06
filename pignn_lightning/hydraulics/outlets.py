"""Where water leaves at a rate that depends on pressure: emitters, leaks and pressure-dependent demands."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pignn_lightning.network.network import Network


@dataclass(frozen=True)
class Outlets:
    """A network's outlets. Each is a virtual link from its node to a fixed head of its own. Arrays are [outlets].

    The first `orifices` pass coefficient · (head − level)^exponent. Then, if demand depends on pressure, comes one
    for each junction, which passes its demand times ((head − level) / span)^exponent.
    """

    orifices: int
    nodes: NDArray[np.int64]
    levels: NDArray[np.float64]
    exponents: NDArray[np.float64]
    sizes: NDArray[np.float64]  # the coefficient or the span
    backflow: NDArray[np.bool_]
    opens: NDArray[np.float64]  # in seconds
    closes: NDArray[np.float64]

    @classmethod
    def of(cls, network: Network) -> "Outlets":
        always = 0.0, math.inf
        rows = [
            (node, 0.0, network.emitter_exponent, coefficient, network.emitter_backflow, *always)
            for node, coefficient in network.emitters.items()
        ]
        rows += [
            (leak.node, 0.0, leak.exponent, leak.coefficient, False, leak.start, leak.end) for leak in network.leaks
        ]
        orifices = len(rows)
        if network.pressure_driven:
            for junction in range(network.junction_count):
                law = network.demand_law(junction)
                rows.append((junction, law.minimum, law.exponent, law.required - law.minimum, False, *always))
        table = np.array(rows, dtype=float).reshape(-1, 7)
        nodes, heights, exponents, sizes, backflow, opens, closes = np.ascontiguousarray(table.T)
        at = nodes.astype(np.int64)
        return cls(orifices, at, network.elevations[at] + heights, exponents, sizes, backflow > 0, opens, closes)

    def __len__(self) -> int:
        return len(self.nodes)

    def open_at(self, time: float) -> NDArray[np.bool_]:
        return (self.opens <= time) & (time < self.closes)
