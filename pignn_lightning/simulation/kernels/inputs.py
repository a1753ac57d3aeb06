"""Inputs that change with time: patterns, pump schedules, demand factors, outages and leaks."""

import math

import numpy as np

from pignn_lightning.hydraulics.kernels import block
from pignn_lightning.hydraulics.kernels.compiler import inlined, subroutine
from pignn_lightning.hydraulics.kernels.lanes import Array, add_to, double, larger, load, store
from pignn_lightning.hydraulics.kernels.layout import PackedNetwork, Work
from pignn_lightning.network.elements import CLOSED, OPEN
from pignn_lightning.simulation.kernels.controls import command, has_lane
from pignn_lightning.simulation.kernels.progress import BY_CLOSURE, BY_PATTERN, BY_REOPENING, Progress
from pignn_lightning.simulation.kernels.timetable import NO_PATTERN, Timetable


@subroutine
def _first_after(times: Array, first: int, end: int, time: float) -> int:
    """Return the first place from `first` at which the rising `times` are past `time`, or `end`."""
    while first < end:
        middle = (first + end) // 2
        if times[middle] <= time:
            first = middle + 1
        else:
            end = middle
    return first


@inlined
def factor_place(timetable: Timetable, number: int, scenario: int, time: float) -> int:
    """Return where in `factors` a pattern's value at this time is, or −1 for a schedule that has not begun."""
    pattern = timetable.patterns[number]
    timing = timetable.timing
    if pattern.rows:
        first = pattern.first_row + pattern.row_stride * scenario
        after = _first_after(timetable.factor_times, first, first + pattern.rows, time)
        if after > first:
            return after - 1
    if not pattern.periods:
        return -1
    period = np.uint64((time + timing.pattern_start) / timing.pattern_step) % np.uint64(pattern.periods)
    return pattern.first_period + pattern.period_stride * scenario + np.int64(period)


@inlined
def demand_factor_row(timetable: Timetable, scenario: int, time: float) -> tuple[int, int]:
    """Return the first two indices of the demand factors that hold at this time."""
    own = min(scenario, len(timetable.demand_factor_times) - 1)
    times = timetable.demand_factor_times[own]
    return own, _first_after(times, 1, len(times), time) - 1


@subroutine
def read_factors(timetable: Timetable, progress: Progress, lane: int) -> None:
    """Read the factors of the patterns and of the demands, at the lane's time."""
    scenario = progress.scenarios[lane]
    time = progress.times[lane]
    for number in range(len(timetable.patterns)):
        place = factor_place(timetable, number, scenario, time)
        progress.factors[number, lane] = timetable.factors[place] if place >= 0 else math.nan
    own, row = demand_factor_row(timetable, scenario, time)
    if row != progress.demand_factor_rows[lane]:
        progress.demand_factor_rows[lane] = row
        for junction in range(len(progress.demand_factors)):
            progress.demand_factors[junction, lane] = timetable.demand_factors[own, row, junction]


@inlined
def follow_outages(timetable: Timetable, progress: Progress, lane: int) -> None:
    """Close and reopen links as their outages begin and end.

    The outages of one link stand together in the timetable, and may overlap.
    """
    links = timetable.outage_links
    outages = timetable.outage_intervals[lane]
    time = progress.times[lane]
    is_out = False
    for number in range(len(links)):
        link = links[number]
        is_out |= outages[number].start <= time < outages[number].end
        if number + 1 == len(links) or links[number + 1] != link:
            if is_out != has_lane(progress.out_of_service[link], lane):
                progress.out_of_service[link] ^= 1 << lane
                progress.statuses[link, lane] = CLOSED if is_out else progress.commands[link, lane]
                progress.causes[link, lane] = BY_CLOSURE if is_out else BY_REOPENING
            is_out = False


@inlined
def speed_pattern(timetable: Timetable, progress: Progress, pump: int, lane: int) -> int:
    """Return the number of the pattern or schedule that gives a pump its speed now."""
    schedule = timetable.pumps[pump].schedule
    has_begun = schedule != NO_PATTERN and not math.isnan(progress.factors[schedule, lane])
    return schedule if has_begun else timetable.pumps[pump].speed_pattern


@inlined
def follow_speeds(layout: PackedNetwork, work: Work, timetable: Timetable, progress: Progress, lane: int) -> None:
    for pump in range(len(timetable.pumps)):
        pattern = speed_pattern(timetable, progress, pump, lane)
        link = layout.devices.links[pump]
        if pattern != NO_PATTERN:
            speed = progress.factors[pattern, lane]
            command(layout, work, progress, link, OPEN if speed > 0 else CLOSED, speed, BY_PATTERN, lane)
            progress.speed_patterns[pump, lane] = pattern
            if pattern == timetable.pumps[pump].schedule:
                progress.scheduled[link] |= 1 << lane


@inlined
def follow_leaks(work: Work, timetable: Timetable, time: float, lane: int) -> None:
    for outlet in range(len(timetable.leak_intervals)):
        interval = timetable.leak_intervals[outlet]
        work.outlet_limits[outlet, lane] = math.inf if interval.start <= time < interval.end else 0.0


@inlined
def find_reservoir_heads(work: Work, timetable: Timetable, progress: Progress) -> None:
    for number in range(len(timetable.reservoirs)):
        reservoir = timetable.reservoirs[number]
        store(work.reservoir_heads, number, 0, load(progress.factors, reservoir.pattern, 0) * reservoir.base)


@inlined
def load_demands_and_heads(layout: PackedNetwork, work: Work, timetable: Timetable, progress: Progress) -> None:
    """Load the demands and the reservoirs' heads of all lanes, from the factors that each last read."""
    total = double(0.0)
    for node in range(len(layout.plan.order)):
        store(work.demands, node, 0, 0.0)
    for number in range(len(timetable.demands)):
        category = timetable.demands[number]
        factor = load(progress.factors, category.pattern, 0) * load(progress.demand_factors, category.node, 0)
        add_to(work.demands, category.node, 0, factor * category.base)
        total += larger(factor * category.base, 0.0)
    store(progress.system_demand, 0, 0, total)
    block.split_demands(layout, work)
    find_reservoir_heads(work, timetable, progress)
    block.set_reservoir_heads(layout, work, work.reservoir_heads)


@subroutine
def _next_edge(intervals: Array, time: float) -> float:
    soonest = math.inf
    for number in range(len(intervals)):
        edge = intervals[number].start if time < intervals[number].start else intervals[number].end
        if time < edge < soonest:
            soonest = edge
    return soonest


@inlined
def next_change(timetable: Timetable, progress: Progress, lane: int) -> float:
    """Return the next time at which a row takes over, or an outage or a leak begins or ends."""
    scenario = progress.scenarios[lane]
    time = progress.times[lane]
    soonest = min(_next_edge(timetable.outage_intervals[lane], time), _next_edge(timetable.leak_intervals, time))
    for number in timetable.timed_patterns:
        pattern = timetable.patterns[number]
        first = pattern.first_row + pattern.row_stride * scenario
        after = _first_after(timetable.factor_times, first, first + pattern.rows, time)
        if after < first + pattern.rows:
            soonest = min(soonest, timetable.factor_times[after])
    own, row = demand_factor_row(timetable, scenario, time)
    if row + 1 < timetable.demand_factor_times.shape[1]:
        soonest = min(soonest, timetable.demand_factor_times[own, row + 1])
    return soonest
