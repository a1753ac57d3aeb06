"""Refusing readings that are plainly in another unit than the one they were read in.

A file may be metres from its real network, and far out in its demands. So readings are refused only if no demand
within reason explains them, and another unit does.
"""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from pignn_lightning.errors import InputError, printable
from pignn_lightning.formats.tables.conversions import USUAL_UNITS
from pignn_lightning.formats.tables.units import dimension_of, size_of
from pignn_lightning.network.network import Network
from pignn_lightning.network.units import FOOT, PSI
from pignn_lightning.studies.measurements.channels import Channel
from pignn_lightning.studies.measurements.cleaning import possible_levels
from pignn_lightning.studies.measurements.model_states import ModelStates
from pignn_lightning.studies.measurements.quantities import KINDS
from pignn_lightning.studies.measurements.record import Floats
from pignn_lightning.studies.measurements.settings import DISCONNECTION, RANGES, UNIT_CHECK
from pignn_lightning.wording import figure


def check_units(network: Network, channels: Sequence[Channel]) -> list[str]:
    """Refuse readings in a wrong unit, and return notes on those that only may be. The channels have no gaps."""
    groups = defaultdict[tuple[str, str, str], list[Channel]](list)
    for channel in channels:
        groups[channel.source, channel.quantity, channel.unit].append(channel)
    expected = ModelStates(network, {})
    notes = list[str]()
    for group in groups.values():
        if group[0].quantity == "reservoir head":
            _check_heads(expected, group, notes)
    expected = ModelStates(network, {c.index: _typical(c) for c in channels if c.quantity == "reservoir head"})
    for (_, quantity, _), group in groups.items():
        if quantity in ("pressure", "head"):
            _check_heads(expected, group, notes)
        elif quantity == "level":
            _check_levels(network, group)
        elif quantity == "extra demand":
            _check_hydrants(expected, group)
        elif dimension_of(quantity) == "flow":
            _check_flows(expected, group, notes)
        if quantity == "flow":
            notes += filter(None, (_reversal(expected, channel) for channel in group if not channel.unsigned))
    return notes


def _typical(channel: Channel) -> float:
    """Return the median, without the readings of a logger that was off its hydrant."""
    values = channel.values
    connected = np.abs(values) > DISCONNECTION.zero_band
    if channel.quantity == "pressure" and np.abs(values).max() > DISCONNECTION.min_pressure and connected.any():
        values = values[connected]
    return float(np.median(values))


def _best_state(read: Floats, modelled: Floats) -> Floats:
    """Return the heads that fit the readings best, among the states and the blends of those with neighbouring loads."""
    by_load = modelled[np.argsort(UNIT_CHECK.loads)]
    shares = np.linspace(0, 1, UNIT_CHECK.blends)[:, None, None]
    blends = (shares * by_load[:-1] + (1 - shares) * by_load[1:]).reshape(-1, len(read))
    states = np.vstack([modelled, blends])
    return states[np.nanargmin(np.median(np.abs(read - states), axis=1))]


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


def _check_heads(expected: ModelStates, group: list[Channel], notes: list[str]) -> None:
    """Check the sensors of one table together, and then each on its own, where only a gross error shows."""
    network = expected.network
    quantity = group[0].quantity
    nodes = [network.reservoirs[c.index].node if quantity == "reservoir head" else c.index for c in group]
    ground = np.array(
        [network.elevations[n] if c.elevation is None else c.elevation for c, n in zip(group, nodes, strict=True)]
    )
    read = np.array([_typical(channel) for channel in group])
    datum = ground if quantity == "pressure" else 0
    modelled = expected.states[0][:, nodes] - datum
    if np.isnan(modelled[: UNIT_CHECK.likely_loads]).any():
        return
    # A logger needs no check of its own if it fits the state that the others show.
    misfits = np.abs(read - _best_state(read, modelled)) >= UNIT_CHECK.min_gross_error
    alone = [[i] for i in np.flatnonzero(misfits).tolist()] if len(group) > 1 else []
    has_run = False
    for some in (list(range(len(group))), *alone):
        chosen = [group[i] for i in some]
        gross = len(some) < UNIT_CHECK.min_loggers
        found = _other_reading(chosen[0], read[some], modelled[:, some], ground[some], gross)
        if found is not None and expected.changes_through_time and not has_run and quantity != "reservoir head":
            has_run = True
            modelled = np.vstack([modelled, expected.heads_through_time(nodes) - datum])
            found = _other_reading(chosen[0], read[some], modelled[:, some], ground[some], gross)
        if found is None:
            continue
        meaning, unit, ratio = found
        is_possible = np.nanmin(modelled[:, some]) <= read[some[0]] <= np.nanmax(modelled[:, some])
        excusable = unit is None or ratio < UNIT_CHECK.min_single_ratio or (is_possible and chosen[0].stated)
        if len(some) < len(group) and excusable:
            continue  # One sensor among several may be so far out by a fault of its own, or of the file.
        first = chosen[0]
        shown = f"{printable(first.name)} reads about {figure(read[some[0]] / first.size, 3)}"
        should = f"the model has {figure(modelled[0, some[0]] / first.size, 3)} {first.unit}"
        problem = f"{_about(chosen)} were read in {first.unit}, but look like {meaning}: {shown} where {should}."
        advice = _advice(chosen, unit) if unit else f"Give them as {meaning}."
        if ratio > UNIT_CHECK.poor_file_ratio:
            raise InputError(f"{problem} {advice}")
        # A throttled main, or an open hydrant, lowers every head by about the same.
        drops = modelled[0, some] - read[some]
        from_unit = (1 - 1 / ratio) * np.std(modelled[0, some])
        alike = np.std(drops) < UNIT_CHECK.throttle_share * from_unit + UNIT_CHECK.throttle_margin
        throttled = drops.min() > 0 and alike
        if not (first.stated or gross or throttled):
            header = f"{printable(first.name, 31)} ({first.unit})"
            raise InputError(f"{problem} {advice} If they are right as they are, say so, as in '{header}'.")
        notes.append(f"{problem} Check the unit.")
        return


def _other_reading(
    first: Channel, read: Floats, modelled: Floats, ground: Floats, gross: bool
) -> tuple[str, str | None, float] | None:
    """Return what the readings look like, their unit unless they are another quantity, and the ratio of the units.

    A ratio of 2 or less is one that a poor file might also explain.
    """

    def errors(values: Floats, states: Floats) -> Floats:
        """Return the errors in the state that fits best."""
        distances = np.abs(values - states)
        return distances[np.nanargmin(np.median(distances, axis=1))]

    as_read = errors(read, modelled)
    if np.median(as_read) < (UNIT_CHECK.min_gross_error if gross else UNIT_CHECK.min_error):
        return None
    candidates: list[tuple[Floats, str, str | None, float]] = []
    dimension = dimension_of(first.quantity)
    likely = modelled[: UNIT_CHECK.likely_loads]
    for unit in USUAL_UNITS[dimension]:
        ratio = (size_of(unit, dimension) or 0) / first.size
        converted = errors(read * ratio, likely)
        if np.median(converted) <= UNIT_CHECK.max_relative_error * np.median(np.abs(read * ratio)):
            candidates.append((converted, unit, unit, max(ratio, 1 / ratio)))
    if first.quantity != "reservoir head" and np.median(np.abs(ground)) > UNIT_CHECK.min_ground:
        meaning, shift = ("heads", -ground) if first.quantity == "pressure" else ("pressures", ground)
        ratio = UNIT_CHECK.poor_file_ratio if np.median(ground) < UNIT_CHECK.sure_ground else np.inf
        candidates.append((errors(read + shift, modelled), meaning, None, ratio))
        if not np.isclose(first.size, 1):  # Heads in ft may have been read in psi, or the reverse.
            sizes = (1, FOOT) if first.quantity == "pressure" else (PSI,)
            candidates += [(errors(read / first.size * size + shift, likely), meaning, None, np.inf) for size in sizes]
    if not candidates:
        return None
    least, meaning, other, ratio = min(candidates, key=lambda candidate: np.median(candidate[0]))
    gain = UNIT_CHECK.min_gain
    if gross:
        gain = UNIT_CHECK.min_gross_gain
    elif np.median(read - np.nanmax(modelled, axis=0)) > UNIT_CHECK.too_high:
        gain = UNIT_CHECK.min_too_high_gain
    better = np.median(least) < np.median(as_read) / gain
    improved = least < as_read / UNIT_CHECK.min_logger_gain
    return (meaning, other, ratio) if better and improved.mean() >= UNIT_CHECK.min_improved_share else None


def _check_levels(network: Network, group: list[Channel]) -> None:
    for channel in group:
        tank = network.tanks[channel.index]
        level = _typical(channel)
        low, high = possible_levels(tank)
        if low <= level <= high:
            continue
        margin = RANGES.level_margin
        as_head = tank.minimum - margin <= level - network.elevations[tank.node] <= tank.maximum + margin
        advice = "They look like heads, so give them as heads." if as_head else _advice([channel], "ft")
        raise InputError(
            f"{_about([channel])} are about {figure(level / channel.size, 3)} {channel.unit}, but the tank is full at "
            f"{figure(tank.maximum / channel.size, 3)} {channel.unit}. {advice}"
        )


def _check_hydrants(expected: ModelStates, group: list[Channel]) -> None:
    first = group[0]
    total = expected.total
    most = max(np.abs(channel.values).max() for channel in group)
    low, high = UNIT_CHECK.hydrant_flows
    too_small = most < min(low, UNIT_CHECK.min_hydrant_share * total)
    too_large = most > max(high, UNIT_CHECK.max_flow_ratio * total)
    if most and total and (too_small or too_large):
        shown = f"{figure(most / first.size, 3)} {first.unit}"
        advice = _advice(group, "m3/s" if most < 1 else "L/s")
        raise InputError(f"{_about(group)} reach {shown}, which is not what a hydrant gives. {advice}")


def _high_flow(values: Floats, absurd: float) -> float:
    """Return the size that a tenth of the values pass.

    A few `absurd` ones are a fault of the meter, and not of the unit.
    """
    outliers = np.abs(values) > absurd
    if len(values) > 2 and outliers.sum() <= max(1, len(values) // UNIT_CHECK.readings_per_outlier):
        values = values[~outliers]
    return float(np.abs(np.quantile(values, UNIT_CHECK.flow_quantiles)).max())


def _check_flows(expected: ModelStates, group: list[Channel], notes: list[str]) -> None:
    """Check the unit of meters, or of known demands."""
    first = group[0]
    places = [channel.index for channel in group]
    total = expected.total
    if not total:
        return
    flows = np.abs(expected.states[1][0]) if first.quantity == "flow" else np.abs(expected.demands)
    absurd = UNIT_CHECK.max_flow_ratio * max(total, np.nan_to_num(flows).max())
    read = np.array([_high_flow(channel.values, absurd) for channel in group])
    # Only where the model has a fair share of the water does it say what to expect.
    least = UNIT_CHECK.min_meter_share * total if first.quantity == "flow" else 0
    least_in_all = UNIT_CHECK.min_metered_share * total
    informative = (flows[places] > least) & (read > 0)
    if read.max() > absurd:
        informative = read == read.max()
    elif flows[places][informative].sum() < least_in_all:
        return
    ratio = read[informative].sum() / max(flows[places][informative].sum(), least_in_all)
    low, high = UNIT_CHECK.usual_flow_ratios
    if low <= ratio <= high:
        return
    times = f"{figure(ratio, 2)} times as large" if ratio > 1 else f"{figure(1 / ratio, 2)} times as small"
    problem = f"{_about(group)} were read in {first.unit}, but are about {times} as the model's."
    advice = "Check the values."
    if unit := _likelier_flow_unit(first.size, ratio):
        problem = f"{problem} They may be in {unit}."
        advice = _advice(group, unit)
    allowance = 1 if informative.sum() > 1 else UNIT_CHECK.single_meter_allowance
    if ratio > UNIT_CHECK.max_flow_ratio or ratio < 1 / (allowance * UNIT_CHECK.max_flow_ratio):
        raise InputError(f"{problem} {advice}")
    notes.append(f"{problem} {'Check the unit.' if unit else advice}")


def _reversal(expected: ModelStates, meter: Channel) -> str | None:
    """Return a note if the model's flow has one direction in every state, and the meter shows only the other."""
    flows = np.nan_to_num(expected.states[1][:, meter.index])
    peak = flows[np.abs(flows).argmax()]
    against = -np.sign(peak) * np.quantile(meter.values, UNIT_CHECK.flow_quantiles)
    model_reverses = (flows * np.sign(peak)).min() < -UNIT_CHECK.max_model_reversal * abs(peak)
    if abs(peak) < UNIT_CHECK.min_meter_share * expected.total or model_reverses:
        return None
    share = UNIT_CHECK.reversal_share
    if against.max() < share * abs(peak) or against.min() < -share * against.max():
        return None
    return (
        f"{_about([meter])} run against the model's. A flow is positive from a link's first node to its second, so "
        "change their sign, or give a factor of -1 in the table of tags."
    )


def _likelier_flow_unit(size: float, ratio: float) -> str | None:
    """Return a unit that fits flows which are `ratio` times the model's in a unit of this `size`, or None."""
    sizes = {unit: size_of(unit, "flow") or 0 for unit in USUAL_UNITS["flow"]}
    unit = min(sizes, key=lambda each: abs(np.log(ratio * sizes[each] / size)))
    low, high = UNIT_CHECK.si_flow_ratios
    if ratio < 1 and low < ratio / size < high:  # The most common mistake is a table in SI units.
        unit = "m3/s"
    return None if np.isclose(sizes[unit], size) else unit
