"""When a tank counts as full or empty by its gauge.

A tank at a limit shuts its links, and one just short of the limit does not. A gauge cannot tell the two apart. So a
tank whose gauge reads within a margin of a limit may have shut, and only the other readings can say whether it has.
A tank whose gauge reads outside both margins surely gives and takes water.
"""

import numpy as np
from numpy.typing import NDArray

from pignn_lightning.network.network import Network
from pignn_lightning.studies.measurements.record import Floats

#: In m. It is five standard deviations of a gauge's default noise, which noise alone practically never reaches.
GAUGE_MARGIN = 0.1
#: Of a tank's range. It leaves the middle half of a very shallow tank outside the margins.
_LARGEST_MARGIN_SHARE = 0.25


def level_range(network: Network) -> tuple[Floats, Floats]:
    """Return the minimum and the maximum level [tanks] of each tank, in m."""
    minimum = np.array([tank.minimum for tank in network.tanks], dtype=float)
    maximum = np.array([tank.maximum for tank in network.tanks], dtype=float)
    return minimum, maximum


def gauge_margins(network: Network) -> Floats:
    """Return the distance [tanks] from a limit within which each tank's gauge cannot tell whether it has shut."""
    minimum, maximum = level_range(network)
    return np.minimum(GAUGE_MARGIN, _LARGEST_MARGIN_SHARE * (maximum - minimum))


def surely_open_range(network: Network) -> tuple[Floats, Floats]:
    """Return the gauge readings [tanks] between which each tank surely gives and takes water, in m."""
    minimum, maximum = level_range(network)
    margin = gauge_margins(network)
    return minimum + margin, maximum - margin


def may_be_empty(network: Network, levels: Floats) -> NDArray[np.bool_]:
    """Mark the gauge readings [..., tanks] at which a tank may have run empty. A missing reading is not marked."""
    return levels < surely_open_range(network)[0]


def may_be_full(network: Network, levels: Floats) -> NDArray[np.bool_]:
    """Mark the gauge readings [..., tanks] at which a tank may have filled. A missing reading is not marked."""
    return levels > surely_open_range(network)[1]
