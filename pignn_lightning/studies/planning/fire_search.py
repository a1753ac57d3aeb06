"""The search for the flow up to which every fire keeps the service pressure."""

from collections.abc import Callable
from functools import partial

import numpy as np

from pignn_lightning.network.network import Network

MOST_FLOW = 100.0  # m³/s; a junction that can give this much counts as unlimited
PRECISION = 1e-3  # of a flow

_POWER = 1.852  # pressure falls about in a line with the flow to this power
_ROUNDS = 60
_NO_FLOOR = -1e30  # m, for a junction whose pressure does not count

#: From the rows of some hydrants and an extra demand at each, to new pressures [rows, junctions]; NaN if unsolved.
Trial = Callable[[np.ndarray, np.ndarray], np.ndarray]
#: A trial that also gives a number for each fire, the same for fires in which the controls switch in the same way.
SwitchingTrial = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


def just_above(flows: np.ndarray) -> np.ndarray:
    """The next flows that the search tells apart from these."""
    return flows * (1 + PRECISION) + 1e-9


def first_flows(network: Network, hydrants: np.ndarray) -> np.ndarray:
    """4 m/s in the widest link at each. Coming back from too much takes fewer trials than reaching out."""
    widest = np.full(len(network.node_names), 0.05)
    for ends in (network.starts, network.ends):
        np.maximum.at(widest, ends, np.minimum(network.diameters, 0.5))
    return np.pi * widest[hydrants] ** 2


def largest_flows(
    trial: Trial,
    hydrants: np.ndarray,
    pressures: np.ndarray,
    guarded: np.ndarray,
    limit: float,
    flows: np.ndarray,
    drawn: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """For each hydrant the flow, and the junction that limits it or −1, where pressures fall steadily with the flow.

    `pressures` are those with no fire, or have a row for each hydrant at the flow `drawn`. `flows` are tried first.
    Each junction's pressure is extended along its secant, and the first to reach the limit gives the next flow. Where
    that leaves the bracket, or makes slow progress, the bracket is halved.
    """
    count = len(hydrants)
    floors = np.where(guarded, limit, _NO_FLOOR)
    low = np.zeros(count) if drawn is None else drawn.copy()
    high = np.full(count, np.inf)
    limiting = hydrants.copy()
    pressures = np.broadcast_to(pressures, (count, len(floors)))
    rows = np.flatnonzero(pressures[np.arange(count), hydrants] >= limit)
    flows = flows[rows]
    before = low[rows] ** _POWER
    margins = pressures[rows]
    margins -= floors
    margins[np.arange(len(rows)), hydrants[rows]] = pressures[rows, hydrants[rows]] - limit
    for turn in range(_ROUNDS):
        if not len(rows):
            break
        new = trial(rows, flows)
        each = np.arange(len(rows))
        own = new[each, hydrants[rows]]
        new -= floors
        new[each, hydrants[rows]] = own - limit
        lowest = new.argmin(axis=1)
        holds = new[each, lowest] >= 0
        low[rows[holds]] = flows[holds]
        high[rows[~holds]] = flows[~holds]
        with np.errstate(all="ignore"):  # these arrays are large, so the work is done in place
            now = flows**_POWER
            falls = np.subtract(margins, new, out=margins)
            falls *= (1 / (now - before))[:, None]
            reach = np.divide(new, np.maximum(falls, 1e-100, out=falls), out=falls)
            first = reach.argmin(axis=1)
            root = np.maximum(now + reach[each, first], 0) ** (1 / _POWER)
        named = np.where(holds, first, lowest)
        limiting[rows] = np.where(
            holds & (root > flows * (1 + PRECISION)) & (high[rows] < np.inf), limiting[rows], named
        )
        limiting[rows[np.isnan(own)]] = hydrants[rows[np.isnan(own)]]
        narrow = np.minimum(high[rows], np.where(holds, root, np.inf)) <= just_above(low[rows])
        aim = np.minimum(root * (1 - PRECISION / 2), 8 * flows)
        (bottom, top) = (low[rows], high[rows])
        halved = np.where(top < np.inf, (bottom + top) / 2, 4 * flows)
        aim = np.where((aim > bottom) & (aim < top) & (turn < 8 or turn % 2 == 0), aim, halved)
        limiting[rows[bottom >= MOST_FLOW]] = -1
        go_on = ~narrow & (bottom < MOST_FLOW)
        rows = rows[go_on]
        flows = np.minimum(aim, MOST_FLOW)[go_on]
        before = now[go_on]
        margins = new if go_on.all() else new[go_on]
    return np.where(limiting < 0, np.inf, low), limiting


def largest_flows_with_controls(
    trial: SwitchingTrial, hydrants: np.ndarray, guarded: np.ndarray, limit: float, flows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """As `largest_flows`, where a control may raise or drop the pressures at a stroke.

    Pressures do fall steadily over each range of flows in which the controls switch in the same way. So the search
    finds where the lowest such range ends or fails, and goes on to the next range only if that begins by passing.
    """
    found = np.zeros(len(hydrants))
    limiting = hydrants.copy()
    rows = np.arange(len(hydrants))
    drawn = np.zeros(len(hydrants))
    while len(rows):
        pressures, switching = trial(rows, drawn)
        counted = guarded | (np.arange(len(guarded)) == hydrants[rows, None])
        margins = np.where(counted, pressures - limit, np.inf)
        passes = margins.min(axis=1) >= 0
        solved = ~np.isnan(pressures[:, 0])
        limiting[rows] = np.where(solved & (drawn > 0), margins.argmin(axis=1), hydrants[rows])
        rows, drawn, pressures, switching = (part[passes] for part in (rows, drawn, pressures, switching))

        in_range = partial(_within_range, trial, rows, switching)
        first = np.maximum(flows[rows], 2 * drawn)
        found[rows] = largest_flows(in_range, hydrants[rows], pressures, guarded, limit, first, drawn)[0]
        limiting[rows[np.isinf(found[rows])]] = -1
        rows = rows[np.isfinite(found[rows])]
        drawn = just_above(found[rows])
    return found, limiting


def _within_range(
    trial: SwitchingTrial, rows: np.ndarray, switching: np.ndarray, some: np.ndarray, flows: np.ndarray
) -> np.ndarray:
    """A `Trial` of some of `rows`, in which a fire has no solution if the controls switch in another way."""
    pressures, now = trial(rows[some], flows)
    pressures[now != switching[some]] = np.nan
    return pressures
