"""What EPANET makes of the curves of pumps and valves."""

import math
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from pignn_lightning.hydraulics import constants as c
from pignn_lightning.network.elements import Curve, Pump
from pignn_lightning.network.network import Network
from pignn_lightning.network.units import FOOT, HORSEPOWER


def fitted(curve: Curve) -> tuple[float, float, float, float] | None:
    """Return (shutoff head, r, n, design flow) of head = shutoff − r qⁿ, if EPANET fits one to this curve."""
    if len(curve) == 1:
        ((flow, head),) = curve
        curve = ((0.0, 1.33334 * head), (flow, head), (2 * flow, 0.0))
    if len(curve) != 3 or curve[0][0] != 0:
        return None
    (_, shutoff), (flow, head), (last_flow, last_head) = curve
    exponent = math.log((shutoff - last_head) / (shutoff - head)) / math.log(last_flow / flow)
    return shutoff, (shutoff - head) / flow**exponent, exponent, flow


def middle_flow(curve: Curve) -> float:
    return (curve[0][0] + curve[-1][0]) / 2


def last_flow(pump: Pump) -> float:
    """Return where a pump's curve ends, at full speed."""
    fit = fitted(pump.curve)
    if fit:
        return (fit[0] / fit[1]) ** (1 / fit[2])
    return pump.curve[-1][0] if pump.curve else math.inf


def opening_curve(points: Curve) -> Curve:
    """Complete a PCV's curve from 0 to 100 percent open, as EPANET does: its last piece aims away from (1 %, 1 %)."""
    if not points:
        return (0.0, 0.0), (100.0, 1.0)
    opening, share = points[-1]
    slope = (share - 0.01) / (opening - 1) if opening != 1 else 0.01
    first = ((0.0, 0.0),) * (points[0][0] > 0)
    last = ((100.0, share + slope * (100 - opening)),) * (opening < 100)
    return *first, *points, *last


def lift_per_watt(network: Network) -> float:
    """Return the head times the flow, in m⁴/s, that one watt gives in EPANET's arithmetic."""
    return c.PUMP_HEAD_PER_HORSEPOWER * FOOT * network.units.cfs / HORSEPOWER


def segments(curve: Curve, sign: int = 1, least: float = -math.inf) -> list[tuple[float, float, float]]:
    """Return (where it ends, intercept, slope) of each piece of `sign` times the curve. The last one has no end."""
    pieces = []
    for number, ((x, y), (next_x, next_y)) in enumerate(pairwise(curve), start=2):
        slope = sign * (next_y - y) / (next_x - x)
        pieces.append((math.inf if number == len(curve) else next_x, sign * y - slope * x, max(slope, least)))
    return pieces


def padded(curves: list[list[tuple[float, float, float]]]) -> NDArray[np.float64]:
    """Return, as [3, curves, pieces], the ends, intercepts and slopes."""
    table = np.tile([math.inf, 0.0, 1.0], (len(curves), max([1, *map(len, curves)]), 1))
    for row, pieces in enumerate(curves):
        table[row, : len(pieces)] = np.reshape(pieces, (-1, 3))
    return np.ascontiguousarray(table.transpose(2, 0, 1))
