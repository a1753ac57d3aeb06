"""Refusing readings that are plainly in another unit than the one they were read in.

A file may be metres from its real network, and far out in its demands. So readings are refused only if no demand
within reason explains them, and another unit does.
"""

from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from pignn_lightning.errors import InputError, printable
from pignn_lightning.formats.tables.units import size_of
from pignn_lightning.hydraulics.conditions import Conditions
from pignn_lightning.hydraulics.solver import solve_conditions
from pignn_lightning.network.elements import OPEN
from pignn_lightning.network.network import Network
from pignn_lightning.network.operation import DAY
from pignn_lightning.network.units import FOOT, PSI
from pignn_lightning.studies.measurements.channels import Channel
from pignn_lightning.studies.measurements.quantities import KINDS, USUAL_UNITS
from pignn_lightning.studies.measurements.record import Floats
from pignn_lightning.wording import figure

_LOADS = np.array([1.0, 0.5, 1.5, 0.1, 0.75, 1.25, 1.75, 2.0, 2.5, 3.0])  # times the file's mean demand
_LIKELY_LOADS = 3  # the first so many
#: A load, and how full the tanks are. Every pump runs beside high tanks, and a full one shuts its inlet.
_EXTREMES = (0.5, 0.95), (1.5, 0.05), (0.5, 1.0), (0.75, 1.0), (1.0, 1.0), (1.25, 1.0), (1.5, 1.0)
_FLOW_RATIO = 25.0  # beyond which flows are in another unit
_USUAL_RATIOS = 0.5, 3.0  # of a high flow to the model's mean; m³/h that are read as L/s have 3.6 or more


def check_units(network: Network, channels: Sequence[Channel]) -> list[str]:
    """Returns notes on what is only doubtful. The channels have no gaps."""
    groups = defaultdict[tuple[str, str, str], list[Channel]](list)
    for channel in channels:
        groups[channel.source, channel.quantity, channel.unit].append(channel)
    expected = _Expected(network, {})
    notes = list[str]()
    for group in groups.values():
        if group[0].quantity == "reservoir head":
            _check_heads(expected, group, notes)
    expected = _Expected(network, {c.index: _typical(c) for c in channels if c.quantity == "reservoir head"})
    for (_, quantity, _), group in groups.items():
        if quantity in ("pressure", "head"):
            _check_heads(expected, group, notes)
        elif quantity == "level":
            _check_levels(network, group)
        elif quantity == "extra demand":
            _check_hydrants(expected, group)
        elif KINDS[quantity].dimension == "flow":
            _check_flows(expected, group, notes)
        if quantity == "flow":
            notes += [note for channel in group if (note := _reversal(expected, channel))]
    return notes


class _Expected:
    """The file's steady states at time zero, under a range of demands, with the reservoirs' heads that are known."""

    def __init__(self, network: Network, heads: dict[int, float]) -> None:
        self.network = network
        self.heads = [heads.get(reservoir, own) for reservoir, own in enumerate(network.reservoir_heads)]
        self.demands = network.demands_at(np.arange(0, DAY, 3600)).mean(axis=0)
        self.total = float(np.abs(self.demands).sum())

    @cached_property
    def states(self) -> tuple[Floats, Floats]:
        """Heads and flows [states, elements], under `_LOADS` and then `_EXTREMES`."""
        network = self.network
        loads = np.append(_LOADS, [load for load, _ in _EXTREMES])
        levels, statuses = (np.tile(own, (len(loads), 1)) for own in (network.tank_levels, network.statuses))
        for row, (_, share) in enumerate(_EXTREMES, start=len(_LOADS)):
            levels[row] = [tank.maximum - (1 - share) * (tank.maximum - tank.minimum) for tank in network.tanks]
            statuses[row, network.is_pump & (share > 0.5)] = OPEN
        given = {"reservoir_heads": self.heads, "tank_levels": levels, "statuses": statuses}
        conditions = Conditions.of(network, demands=loads[:, None] * self.demands, **given)
        state = solve_conditions(self.network, conditions, 1e-6)
        solved = state.converged.numpy()[:, None]
        return np.where(solved, state.heads.numpy(), np.nan), np.where(solved, state.flows.numpy(), np.nan)


def _typical(channel: Channel) -> float:
    return float(np.median(channel.values))


def _advice(group: Sequence[Channel], unit: str) -> str:
    first = group[0]
    if first.stated:
        return f"Correct the unit, or the {KINDS[first.quantity].plural}."
    header = f"as in '{printable(first.name, 31)} ({unit})'"
    si = " Or give --units si, if every table is in SI units." if unit in ("m", "m3/s") and first.size != 1 else ""
    return f"Name the unit in each header, {header}, or in the table of tags.{si}"


def _about(group: Sequence[Channel]) -> str:
    first = group[0]
    whose = f" of {printable(first.name)}" if len(group) == 1 else ""
    return f"{first.source}: the {KINDS[first.quantity].plural}{whose}"


def _check_heads(expected: _Expected, group: list[Channel], notes: list[str]) -> None:
    """The sensors of one table together, and then each on its own, where only a gross error shows."""
    network = expected.network
    quantity = group[0].quantity
    nodes = [network.reservoirs[c.index].node if quantity == "reservoir head" else c.index for c in group]
    ground = np.array(
        [network.elevations[n] if c.elevation is None else c.elevation for c, n in zip(group, nodes, strict=True)]
    )
    read = np.array([_typical(channel) for channel in group])
    modelled = expected.states[0][:, nodes] - (ground if quantity == "pressure" else 0)
    if np.isnan(modelled[:_LIKELY_LOADS]).any():
        return
    alone = [[i] for i in range(len(group))] if len(group) > 1 else []
    for some in (list(range(len(group))), *alone):
        chosen = [group[i] for i in some]
        gross = len(some) < 3
        if (found := _other_reading(chosen[0], read[some], modelled[:, some], ground[some], gross)) is None:
            continue
        meaning, unit, ratio = found
        is_possible = np.nanmin(modelled[:, some]) <= read[some[0]] <= np.nanmax(modelled[:, some])
        if len(some) < len(group) and (unit is None or ratio < 5 or (is_possible and chosen[0].stated)):
            continue  # one sensor among several may be so far out by a fault of its own, or of the file
        first = chosen[0]
        shown = f"{printable(first.name)} reads about {figure(read[some[0]] / first.size, 3)}"
        should = f"the model has {figure(modelled[0, some[0]] / first.size, 3)} {first.unit}"
        problem = f"{_about(chosen)} were read in {first.unit}, but look like {meaning}: {shown} where {should}."
        advice = _advice(chosen, unit) if unit else f"Give them as {meaning}."
        if ratio > 2:
            raise InputError(f"{problem} {advice}")
        # A throttled main, or an open hydrant, lowers every head by about the same.
        drops = modelled[0, some] - read[some]
        throttled = drops.min() > 0 and np.std(drops) < 0.5 * (1 - 1 / ratio) * np.std(modelled[0, some]) + 0.5
        if not (first.stated or gross or throttled):
            header = f"{printable(first.name, 31)} ({first.unit})"
            raise InputError(f"{problem} {advice} If they are right as they are, say so, as in '{header}'.")
        notes.append(f"{problem} Check the unit.")
        return


def _other_reading(
    first: Channel, read: Floats, modelled: Floats, ground: Floats, gross: bool
) -> tuple[str, str | None, float] | None:
    """What the readings look like, their unit unless they are another quantity, and the ratio of the units.

    A ratio of 2 or less is one that a poor file might also explain.
    """

    def errors(values: Floats, states: Floats) -> Floats:
        """In the state that fits best."""
        distances = np.abs(values - states)
        return distances[np.nanargmin(np.median(distances, axis=1))]

    as_read = errors(read, modelled)
    if np.median(as_read) < (8 if gross else 3):
        return None
    candidates: list[tuple[Floats, str, str | None, float]] = []
    dimension = KINDS[first.quantity].dimension
    likely = modelled[:_LIKELY_LOADS]
    for unit in USUAL_UNITS[dimension]:
        ratio = (size_of(unit, dimension) or 0) / first.size
        candidates.append((errors(read * ratio, likely), unit, unit, max(ratio, 1 / ratio)))
    if first.quantity != "reservoir head" and np.median(np.abs(ground)) > 8:
        meaning, shift = ("heads", -ground) if first.quantity == "pressure" else ("pressures", ground)
        candidates.append((errors(read + shift, modelled), meaning, None, 2 if np.median(ground) < 25 else np.inf))
        if not np.isclose(first.size, 1):  # as with heads in ft that were read in psi, and the reverse
            sizes = (1, FOOT) if first.quantity == "pressure" else (PSI,)
            candidates += [(errors(read / first.size * size + shift, likely), meaning, None, np.inf) for size in sizes]
    least, meaning, other, ratio = min(candidates, key=lambda candidate: np.median(candidate[0]))
    too_high = np.median(read - np.nanmax(modelled, axis=0)) > 5  # which no friction can explain
    better = np.median(least) < np.median(as_read) / (8 if gross else 3 if too_high else 4)
    return (meaning, other, ratio) if better and (least < as_read / 1.5).mean() >= 0.8 else None


def _check_levels(network: Network, group: list[Channel]) -> None:
    for channel in group:
        tank = network.tanks[channel.index]
        level = _typical(channel)
        if -1 <= level <= 1.5 * tank.maximum + 1:
            continue
        as_head = tank.minimum - 1 <= level - network.elevations[tank.node] <= tank.maximum + 1
        advice = "They look like heads, so give them as heads." if as_head else _advice([channel], "ft")
        raise InputError(
            f"{_about([channel])} are about {figure(level / channel.size, 3)} {channel.unit}, but the tank is full at "
            f"{figure(tank.maximum / channel.size, 3)} {channel.unit}. {advice}"
        )


def _check_hydrants(expected: _Expected, group: list[Channel]) -> None:
    first = group[0]
    total = expected.total
    most = max(np.abs(channel.values).max() for channel in group)
    if most and total and (most < min(1e-4, 1e-3 * total) or most > max(2.0, _FLOW_RATIO * total)):
        shown = f"{figure(most / first.size, 3)} {first.unit}"
        advice = _advice(group, "m3/s" if most < 1 else "L/s")
        raise InputError(f"{_about(group)} reach {shown}, which is not what a hydrant gives. {advice}")


def _high_flow(values: Floats, absurd: float) -> float:
    """The size that a tenth of the values pass. A few `absurd` ones are a fault of the meter, and not of the unit."""
    wild = np.abs(values) > absurd
    if len(values) > 2 and wild.sum() <= max(1, len(values) // 5):
        values = values[~wild]
    return float(np.abs(np.quantile(values, [0.1, 0.9])).max())


def _check_flows(expected: _Expected, group: list[Channel], notes: list[str]) -> None:
    """Of meters, or of known demands."""
    first = group[0]
    places = [channel.index for channel in group]
    total = expected.total
    if not total:
        return
    flows = np.abs(expected.states[1][0]) if first.quantity == "flow" else np.abs(expected.demands)
    absurd = _FLOW_RATIO * max(total, np.nan_to_num(flows).max())
    read = np.array([_high_flow(channel.values, absurd) for channel in group])
    # Only where the model has a fair share of the water does it say what to expect.
    telling = (flows[places] > (0.02 * total if first.quantity == "flow" else 0)) & (read > 0)
    if read.max() > absurd:
        telling = read == read.max()
    elif flows[places][telling].sum() < 0.1 * total:
        return
    ratio = read[telling].sum() / max(flows[places][telling].sum(), 0.1 * total)
    if _USUAL_RATIOS[0] <= ratio <= _USUAL_RATIOS[1]:
        return
    times = f"{figure(ratio, 2)} times as large" if ratio > 1 else f"{figure(1 / ratio, 2)} times as small"
    problem = f"{_about(group)} were read in {first.unit}, but are about {times} as the model's."
    advice = "Check the values."
    if unit := _likelier_flow_unit(first.size, ratio):
        problem = f"{problem} They may be in {unit}."
        advice = _advice(group, unit)
    if ratio > _FLOW_RATIO or ratio < 1 / (_FLOW_RATIO if telling.sum() > 1 else 10 * _FLOW_RATIO):
        raise InputError(f"{problem} {advice}")
    notes.append(f"{problem} {'Check the unit.' if unit else advice}")


def _reversal(expected: _Expected, meter: Channel) -> str | None:
    """Where the model's flow has one direction in every state, and the meter shows only the other."""
    flows = np.nan_to_num(expected.states[1][:, meter.index])
    peak = flows[np.abs(flows).argmax()]
    against = -np.sign(peak) * np.quantile(meter.values, [0.1, 0.9])
    if abs(peak) < 0.02 * expected.total or (flows * np.sign(peak)).min() < -1e-3 * abs(peak):
        return None
    if against.max() < 0.1 * abs(peak) or against.min() < -0.1 * against.max():
        return None
    return (
        f"{_about([meter])} run against the model's. A flow is positive from a link's first node to its second, so "
        "change their sign, or give a factor of -1 in the table of tags."
    )


def _likelier_flow_unit(size: float, ratio: float) -> str | None:
    """For flows that are `ratio` times the model's in a unit of this `size`. None if no other unit fits better."""
    sizes = {unit: size_of(unit, "flow") or 0 for unit in USUAL_UNITS["flow"]}
    unit = min(sizes, key=lambda each: abs(np.log(ratio * sizes[each] / size)))
    if ratio < 1 and 0.2 < ratio / size < 5:  # the most common mistake is a table in SI units
        unit = "m3/s"
    return None if np.isclose(sizes[unit], size) else unit
