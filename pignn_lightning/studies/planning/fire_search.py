"""The search for the largest fire flow that keeps the service pressure: a secant method safeguarded by bisection.

A junction is guarded if its pressure must hold. Its margin is its pressure less the service pressure.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from pignn_lightning.network.network import Network
from pignn_lightning.studies.planning.settings import FIRE_FLOW

_NO_FLOOR = -1e30  # m; it stands for minus infinity at a junction whose pressure does not count
_LEAST_FALL = 1e-100  # it stands for zero in a divisor

#: A trial takes the rows of some hydrants and a fire at each. It gives pressures [rows, junctions], or NaN if unsolved.
Trial = Callable[[np.ndarray, np.ndarray], np.ndarray]
#: A trial that also gives a number for each fire, the same for fires in which the controls switch in the same way.
SwitchingTrial = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


def just_above(flows: np.ndarray) -> np.ndarray:
    """Return the next flows that the search tells apart from these."""
    return flows * (1 + FIRE_FLOW.precision) + FIRE_FLOW.flow_resolution


def first_flows(network: Network, hydrants: np.ndarray) -> np.ndarray:
    """Return a generous first trial for each hydrant, since coming back takes fewer trials than reaching out."""
    smallest, largest = FIRE_FLOW.first_diameters
    widest = np.full(len(network.node_names), smallest)
    for ends in (network.starts, network.ends):
        np.maximum.at(widest, ends, np.minimum(network.diameters, largest))
    return FIRE_FLOW.first_velocity * np.pi / 4 * widest[hydrants] ** 2


def largest_flows(
    trial: Trial,
    hydrants: np.ndarray,
    pressures: np.ndarray,
    guarded: np.ndarray,
    limit: float,
    flows: np.ndarray,
    drawn: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Find each hydrant's flow, and the junction that limits it or −1. Pressures must fall steadily with the flow.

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
    before = low[rows] ** FIRE_FLOW.flow_exponent
    margins = pressures[rows]
    margins -= floors
    margins[np.arange(len(rows)), hydrants[rows]] = pressures[rows, hydrants[rows]] - limit
    for turn in range(FIRE_FLOW.max_trials):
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
        with np.errstate(all="ignore"):  # These arrays are large, so the work is done in place.
            now = flows**FIRE_FLOW.flow_exponent
            falls = np.subtract(margins, new, out=margins)
            falls *= (1 / (now - before))[:, None]
            np.maximum(falls, _LEAST_FALL, out=falls)
            reach = np.divide(new, falls, out=falls)
            first = reach.argmin(axis=1)
            root = np.maximum(now + reach[each, first], 0) ** (1 / FIRE_FLOW.flow_exponent)
        bottom = low[rows]
        top = high[rows]
        is_bracketed = top < np.inf
        keeps_limiting = holds & (root > flows * (1 + FIRE_FLOW.precision)) & is_bracketed
        limiting[rows] = np.where(keeps_limiting, limiting[rows], np.where(holds, first, lowest))
        unsolved = rows[np.isnan(own)]
        limiting[unsolved] = hydrants[unsolved]
        narrow = np.minimum(top, np.where(holds, root, np.inf)) <= just_above(bottom)
        secant = np.minimum(root * (1 - FIRE_FLOW.precision / 2), FIRE_FLOW.max_secant_growth * flows)
        bisection = np.where(is_bracketed, (bottom + top) / 2, FIRE_FLOW.bracket_growth * flows)
        allows_secant = turn < FIRE_FLOW.secant_trials or turn % 2 == 0
        aim = np.where((secant > bottom) & (secant < top) & allows_secant, secant, bisection)
        limiting[rows[bottom >= FIRE_FLOW.max_flow]] = -1
        go_on = ~narrow & (bottom < FIRE_FLOW.max_flow)
        rows = rows[go_on]
        flows = np.minimum(aim, FIRE_FLOW.max_flow)[go_on]
        before = now[go_on]
        margins = new if go_on.all() else new[go_on]
    return np.where(limiting < 0, np.inf, low), limiting


def largest_flows_with_controls(
    trial: SwitchingTrial, hydrants: np.ndarray, guarded: np.ndarray, limit: float, flows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Do as `largest_flows` does, where a control may raise or drop the pressures at a stroke.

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
        first = np.maximum(flows[rows], FIRE_FLOW.growth_after_switch * drawn)
        found[rows] = largest_flows(in_range, hydrants[rows], pressures, guarded, limit, first, drawn)[0]
        limiting[rows[np.isinf(found[rows])]] = -1
        rows = rows[np.isfinite(found[rows])]
        drawn = just_above(found[rows])
    return found, limiting


def _within_range(
    trial: SwitchingTrial, rows: np.ndarray, switching: np.ndarray, some: np.ndarray, flows: np.ndarray
) -> np.ndarray:
    """Return a `Trial` of some of `rows`, in which a fire has no solution if the controls switch in another way."""
    pressures, now = trial(rows[some], flows)
    pressures[now != switching[some]] = np.nan
    return pressures
