"""The adjoint through time: the steps of a tape in reverse, each with one adjoint solve of its steady state.

`by_x` is the derivative of some function L of the results with respect to x. Only the tanks and the clock tie one step
to the next. To first order, a step of length s that begins with the volumes V, late by the delay d, does this:

    W = V + s · inflows    what the tanks would hold if the step kept its length
    Δs = −W / inflow       if it ends because a tank reaches a level, for that tank
         −d                if it ends at a set time
         0                 if it is of full length
    V ← W + inflows · Δs   but zero in a tank that is then full or empty
    d ← d + Δs

Here V, W, d and the first `inflows` are small changes. The functions below take those lines from last to first.
"""

import math
from typing import NamedTuple

from pignn_lightning.hydraulics.kernels import layout as at
from pignn_lightning.hydraulics.kernels.adjoint import Adjoint, add_size_gradients, linearise_solution, pull_back
from pignn_lightning.hydraulics.kernels.compiler import inlined, kernel
from pignn_lightning.hydraulics.kernels.devices import derive_law
from pignn_lightning.hydraulics.kernels.elimination import clear
from pignn_lightning.hydraulics.kernels.lanes import WIDTH, Array, absolute, add_to, load, mask_of, store, where
from pignn_lightning.hydraulics.kernels.laws import set_pipes
from pignn_lightning.hydraulics.kernels.layout import PackedNetwork, Work
from pignn_lightning.hydraulics.kernels.modes import derive_outlet_law
from pignn_lightning.hydraulics.kernels.pointers import reference
from pignn_lightning.hydraulics.kernels.reach import mark_supply, real_links
from pignn_lightning.simulation.kernels import inputs, tanks
from pignn_lightning.simulation.kernels.controls import has_lane
from pignn_lightning.simulation.kernels.progress import BY_TIME, Progress
from pignn_lightning.simulation.kernels.recording import Pumping
from pignn_lightning.simulation.kernels.tape import Tape, copy_rows
from pignn_lightning.simulation.kernels.timetable import NO_PATTERN, Timetable


class RunSeeds(NamedTuple):
    """The derivatives of L by a run's results, in the results' shapes.

    `by_heads`, `by_flows` or `by_demands` has no columns if it is zero.
    """

    by_heads: Array
    by_flows: Array
    by_demands: Array
    by_levels: Array
    by_lowest: Array
    by_times: Array
    by_seconds: Array  # [steps]: each step's length
    by_pumping: Pumping

    # These are the nodes, links and junctions that the results belong to.
    nodes: Array
    links: Array
    lowest_at: Array


class CarriedAdjoints(NamedTuple):
    """The derivatives that are carried from each step to the one before. Arrays are [rows, WIDTH] unless marked."""

    by_volumes: Array  # [tanks]
    by_delay: Array  # [WIDTH]
    by_present_factors: Array  # [patterns], in this step alone
    by_present_demand_factors: Array  # [junctions], since the lane's row of demand factors last changed

    # These are the gradients by the run's inputs. Those by diameters and roughness are in `Adjoint`.
    by_first_levels: Array  # [tanks]
    by_factors: Array  # This is shaped as `Timetable.factors`, and is empty if it is not wanted.
    by_demand_factors: Array  # [scenarios, rows, junctions]; empty if it is not wanted


@inlined
def _hand_over_demand_factors(progress: Progress, totals: CarriedAdjoints, lane: int) -> None:
    row = progress.demand_factor_rows[lane]
    if row >= 0 and len(totals.by_demand_factors):
        for junction in range(len(totals.by_present_demand_factors)):
            totals.by_demand_factors[lane, row, junction] += totals.by_present_demand_factors[junction, lane]
            totals.by_present_demand_factors[junction, lane] = 0.0


@inlined
def _restore(
    layout: PackedNetwork, work: Work, timetable: Timetable, progress: Progress, tape: Tape, turn: int
) -> None:
    """Put a turn's solutions back into `work`, with their laws. Each lane has read its factors."""
    copy_rows(tape.levels[turn], work.levels)
    copy_rows(tape.modes[turn], work.modes)
    for link in range(len(work.flows)):  # a step that failed may have left no number
        flow = load(tape.flows[turn], link, 0)
        store(work.flows, link, 0, where(absolute(flow) < math.inf, flow, 0.0))
    inputs.load_demands_and_heads(layout, work, timetable, progress)
    for row in range(len(timetable.switched_links)):
        number = layout.devices.of_link[timetable.switched_links[row]]
        if number >= 0:
            store(work.devices[number], at.STATUS, 0, load(tape.statuses[turn], row, 0))
            if number < len(timetable.first_settings):
                store(work.devices[number], at.SETTING, 0, load(tape.settings[turn], number, 0))
            derive_law(layout, work, number)
    for outlet in range(len(layout.outlets)):
        derive_outlet_law(layout, work, outlet)
    mark_supply(layout, work)


@inlined
def _spread(seeds: Array, places: Array, target: Array, lane: int) -> None:
    """Add seeds to the rows that were kept, which is the transpose of picking those."""
    for column in range(len(seeds)):
        target[places[column], lane] += seeds[column]


@inlined
def _seed_results(layout: PackedNetwork, adjoint: Adjoint, seeds: RunSeeds, place: int, row: int, lane: int) -> None:
    """Seed the step at `place`, whose results are in `row` or, if that is negative, were not kept."""
    if row >= 0:
        _spread(seeds.by_heads[lane, row], seeds.nodes, adjoint.by_heads, lane)
        _spread(seeds.by_demands[lane, row], seeds.nodes, adjoint.by_delivered, lane)
        _spread(seeds.by_flows[lane, row], seeds.links, adjoint.by_flows, lane)
        adjoint.by_heads[seeds.lowest_at[lane, row], lane] += seeds.by_lowest[lane, row]
    for pump in range(seeds.by_pumping.flows.shape[1]):
        link = layout.devices.links[pump]
        by_gain = seeds.by_pumping.gains[place, pump]
        adjoint.by_flows[link, lane] += seeds.by_pumping.flows[place, pump]
        adjoint.by_heads[layout.plan.ends[link], lane] += by_gain
        adjoint.by_heads[layout.plan.starts[link], lane] -= by_gain


@inlined
def _undo_length(totals: CarriedAdjoints, inflows: Array, ended_by: int, by_seconds: float, lane: int) -> None:
    """Turn `by_volumes` from the derivative by the volumes at the step's end into that by W, as defined above."""
    by_length = by_seconds + totals.by_delay[lane]
    for tank in range(len(inflows)):
        by_length += inflows[tank, lane] * totals.by_volumes[tank, lane]
    if ended_by >= 0:
        totals.by_volumes[ended_by, lane] -= by_length / inflows[ended_by, lane]
    elif ended_by == BY_TIME:
        totals.by_delay[lane] -= by_length


@inlined
def _seed_inflows(
    layout: PackedNetwork, timetable: Timetable, progress: Progress, adjoint: Adjoint, totals: CarriedAdjoints
) -> None:
    """Apply the transpose of `tanks.find_inflows`, for steps of the lengths `step_seconds`."""
    devices = layout.devices
    seconds = load(progress.step_seconds, 0, 0)
    for number in range(len(devices.links)):
        for side in (at.AT_START, at.AT_END):
            if devices.tanks[number, side] >= 0:
                by_inflow = seconds * load(totals.by_volumes, devices.tanks[number, side], 0)
                add_to(adjoint.by_flows, devices.links[number], 0, by_inflow if side == at.AT_END else 0.0 - by_inflow)
    for link in range(real_links(layout), real_links(layout) + layout.orifices):
        tank = tanks.leaking_tank(layout, timetable, link)
        if tank >= 0:
            add_to(adjoint.by_flows, link, 0, 0.0 - seconds * load(totals.by_volumes, tank, 0))


@inlined
def _undo_levels(
    work: Work,
    timetable: Timetable,
    adjoint: Adjoint,
    seeds: RunSeeds,
    totals: CarriedAdjoints,
    time: float,
    row: int,
    lane: int,
) -> None:
    """Turn `by_volumes` from the derivative by W into that by the volumes at the step's start."""
    for number in range(len(timetable.tanks)):
        tank = timetable.tanks[number]
        level = work.levels[number, lane]
        area = tanks.area_at(timetable, number, level)
        by_level = adjoint.by_sources[tank.node, lane] + area * totals.by_volumes[number, lane]
        if row >= 0:
            by_level += seeds.by_levels[lane, row, number]
        if time == 0:
            totals.by_first_levels[number, lane] = by_level
        totals.by_volumes[number, lane] = by_level / area if tank.minimum < level < tank.maximum else 0.0


@inlined
def _undo_demands_and_heads(
    timetable: Timetable, progress: Progress, adjoint: Adjoint, totals: CarriedAdjoints, stepping: int
) -> None:
    """Apply the transpose of `inputs.load_demands_and_heads`."""
    counts = mask_of(stepping)
    clear(totals.by_present_factors, 0)
    for number in range(len(timetable.demands)):
        category = timetable.demands[number]
        by_product = where(counts, load(adjoint.by_demands, category.node, 0) * category.base, 0.0)
        factor = load(progress.factors, category.pattern, 0)
        own = load(progress.demand_factors, category.node, 0)
        add_to(totals.by_present_factors, category.pattern, 0, by_product * own)
        add_to(totals.by_present_demand_factors, category.node, 0, by_product * factor)
    for number in range(len(timetable.reservoirs)):
        reservoir = timetable.reservoirs[number]
        by_head = load(adjoint.by_sources, reservoir.node, 0)
        add_to(totals.by_present_factors, reservoir.pattern, 0, by_head * reservoir.base)


@inlined
def _undo_factors(
    timetable: Timetable,
    progress: Progress,
    adjoint: Adjoint,
    by_pumping: Pumping,
    totals: CarriedAdjoints,
    speed_patterns: Array,
    place: int,
    lane: int,
) -> None:
    """Add what speeds and prices contribute, and credit each pattern's derivative to the factor that held."""
    for pump in range(len(timetable.pumps)):
        by_speed = adjoint.by_settings[pump, lane] + by_pumping.speeds[place, pump]
        totals.by_present_factors[speed_patterns[pump, lane], lane] += by_speed
        totals.by_present_factors[timetable.pumps[pump].price_pattern, lane] += by_pumping.price_factors[place, pump]
    for number in range(NO_PATTERN + 1, len(timetable.patterns)):
        held = inputs.factor_place(timetable, number, lane, progress.times[lane])
        if held >= 0:
            totals.by_factors[held] += totals.by_present_factors[number, lane]


@kernel
def go_back(
    layout: PackedNetwork,
    work: Work,
    adjoint: Adjoint,
    timetable: Timetable,
    progress: Progress,
    tape: Tape,
    steps: Array,
    seeds: RunSeeds,
    totals: CarriedAdjoints,
    with_sizes: bool,
) -> None:
    """Go through one tape, after those that followed it. `work` has the block's diameters and roughness."""
    layout = reference(layout)
    work = reference(work)
    adjoint = reference(adjoint)
    timetable = reference(timetable)
    progress = reference(progress)
    tape = reference(tape)
    seeds = reference(seeds)
    totals = reference(totals)
    set_pipes(layout.pipes, work)
    for turn in range(len(tape.steps) - 1, -1, -1):
        stepping = 0  # the set of lanes that took a step
        clear(adjoint.by_heads, 0)
        clear(adjoint.by_flows, 0)
        clear(adjoint.by_delivered, 0)
        clear(progress.step_seconds, 0)
        for lane in range(WIDTH):
            place = tape.steps[turn, lane]
            if place >= 0:
                step = steps[place]
                stepping = stepping | (1 << lane)
                progress.times[lane] = step.time
                progress.step_seconds[0, lane] = step.end - step.time
                if inputs.demand_factor_row(timetable, lane, step.time)[1] != progress.demand_factor_rows[lane]:
                    _hand_over_demand_factors(progress, totals, lane)
                inputs.read_factors(timetable, progress, lane)
                inputs.follow_leaks(work, timetable, step.time, lane)
                _seed_results(layout, adjoint, seeds, place, step.row, lane)
                _undo_length(totals, tape.inflows[turn], step.ended_by, seeds.by_seconds[place], lane)
        _seed_inflows(layout, timetable, progress, adjoint, totals)

        _restore(layout, work, timetable, progress, tape, turn)
        pull_back(layout, work, adjoint, linearise_solution(layout, work))

        _undo_demands_and_heads(timetable, progress, adjoint, totals, stepping)
        if with_sizes:
            for link in range(real_links(layout)):
                store(adjoint.by_losses, link, 0, where(mask_of(stepping), load(adjoint.by_losses, link, 0), 0.0))
            add_size_gradients(layout, work, adjoint)
        for lane in range(WIDTH):
            if has_lane(stepping, lane):
                place = tape.steps[turn, lane]
                patterns = tape.speed_patterns[turn]
                step = steps[place]
                _undo_levels(work, timetable, adjoint, seeds, totals, step.time, step.row, lane)
                if step.row >= 0:
                    totals.by_delay[lane] += seeds.by_times[lane, step.row]
                if len(totals.by_factors):
                    _undo_factors(timetable, progress, adjoint, seeds.by_pumping, totals, patterns, place, lane)
                if step.time == 0:
                    _hand_over_demand_factors(progress, totals, lane)
