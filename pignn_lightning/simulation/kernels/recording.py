"""Writing down what a step gave: results, events, volumes, and what the pumps did."""

import math
from typing import NamedTuple

import numpy as np

from pignn_lightning.hydraulics.constants import FREE
from pignn_lightning.hydraulics.kernels import block
from pignn_lightning.hydraulics.kernels import layout as at
from pignn_lightning.hydraulics.kernels.compiler import inlined, subroutine
from pignn_lightning.hydraulics.kernels.lanes import Array, add_to, double, larger, load, mask_of, store, where
from pignn_lightning.hydraulics.kernels.layout import PackedNetwork, Work
from pignn_lightning.hydraulics.kernels.reach import held_flow, real_links
from pignn_lightning.simulation.kernels.controls import setting_in_force
from pignn_lightning.simulation.kernels.progress import BY_EMPTY_TANK, BY_FULL_TANK, BY_HEADS, Progress
from pignn_lightning.simulation.kernels.tape import Tape
from pignn_lightning.simulation.kernels.timetable import Timetable, record

FAILURE = -1  # An event with this status is a failed step. Its link is then a junction that is cut off, or −1.
EVENT = record("lane link status cause", "time setting")
STEP = record("lane ended_by row", "time end")  # `row` is the row of the step's results, or −1 if they were not kept.
TALLY = record("steps events turns")


class Reports(NamedTuple):
    """Results, each [scenarios, rows] or [scenarios, rows, columns]. One that is not wanted has no columns."""

    times: Array
    heads: Array
    flows: Array
    demands: Array
    unsupplied: Array  # The caller fills this with False.
    statuses: Array  # The caller fills this with the status OPEN.
    levels: Array
    lowest: Array  # the lowest pressure at a customer
    lowest_at: Array  # the junction that has the lowest pressure
    converged: Array


class Pumping(NamedTuple):
    """The pumps' states, from which energy and its cost follow. Each array is [steps, pumps]."""

    flows: Array
    gains: Array  # the head that each pump adds
    speeds: Array
    price_factors: Array


class Records(NamedTuple):
    """The arrays that one call of the time loop fills."""

    reports: Reports
    first_row: int  # the row of the whole run that comes first in `reports`
    nodes: Array  # `reports` has columns for these nodes, with the junctions first.
    links: Array
    link_columns: Array  # [links]: each one's place in `links`, or −1
    tally: Array  # [1]: how much of the tables below is filled
    events: Array
    steps: Array
    pumping: Pumping
    tape: Tape


@subroutine
def log(progress: Progress, records: Records, link: int, status: int, setting: float, cause: int, lane: int) -> None:
    event = records.events[records.tally[0].events]
    event.lane = lane
    event.link = link
    event.status = status
    event.cause = cause
    event.time = progress.times[lane]
    event.setting = setting
    records.tally[0].events += 1


@inlined
def _natural_cause(layout: PackedNetwork, work: Work, link: int, lane: int) -> int:
    number = layout.devices.of_link[link]
    if number < 0 or work.modes[link, lane] == FREE:
        return BY_HEADS
    for side in (at.AT_START, at.AT_END):
        tank = layout.devices.tanks[number, side]
        if tank >= 0 and work.levels[tank, lane] >= layout.devices.level_limits[tank, at.FULL]:
            return BY_FULL_TANK
        if tank >= 0 and work.levels[tank, lane] <= layout.devices.level_limits[tank, at.EMPTY]:
            return BY_EMPTY_TANK
    return BY_HEADS


@subroutine
def log_switches(
    layout: PackedNetwork, work: Work, timetable: Timetable, progress: Progress, records: Records, lane: int
) -> None:
    for row in range(len(timetable.switched_links)):
        link = timetable.switched_links[row]
        outcome = block.status_of(layout, work, link, lane)
        status = progress.statuses[link, lane]
        setting = setting_in_force(layout, work, progress, link, lane)
        commanded = (
            status != progress.logged_statuses[row, lane] or abs(setting - progress.logged_settings[row, lane]) > 0
        )
        if commanded or outcome != progress.logged_outcomes[row, lane]:
            cause = progress.causes[link, lane] if commanded else _natural_cause(layout, work, link, lane)
            log(progress, records, link, outcome, setting, cause, lane)
            progress.logged_outcomes[row, lane] = outcome
            progress.logged_statuses[row, lane] = status
            progress.logged_settings[row, lane] = setting


@inlined
def record_pumps(
    layout: PackedNetwork, work: Work, timetable: Timetable, progress: Progress, pumping: Pumping, step: int, lane: int
) -> None:
    for pump in range(len(timetable.pumps)):
        link = layout.devices.links[pump]
        start = layout.plan.starts[link]
        end = layout.plan.ends[link]
        pumping.flows[step, pump] = work.flows[link, lane] if work.modes[link, lane] == FREE else 0.0
        pumping.gains[step, pump] = work.heads[end, lane] - work.heads[start, lane]
        pumping.speeds[step, pump] = work.devices[pump, at.SETTING, lane]
        pumping.price_factors[step, pump] = progress.factors[timetable.pumps[pump].price_pattern, lane]


@inlined
def prepare_rows(layout: PackedNetwork, work: Work, timetable: Timetable, progress: Progress, reports: Reports) -> None:
    """Work out, for all lanes, what `write_row` copies."""
    lowest = double(math.inf)
    place = double(0.0)
    datum = load(work.summary, at.DATUM, 0)
    if reports.heads.shape[2] + reports.flows.shape[2] + reports.demands.shape[2]:
        block.report(layout, work, True)
    for node in timetable.customers:
        pressure = load(work.heads, node, 0) + datum - layout.elevations[node]
        if work.marks[at.STARVED, node]:
            pressure = where(mask_of(work.marks[at.STARVED, node]), 0.0, pressure)
        is_lower = pressure < lowest
        lowest = where(is_lower, pressure, lowest)
        place = where(is_lower, node, place)
    store(progress.lowest_pressure, 0, 0, lowest)
    store(progress.lowest_at, 0, 0, place)


@inlined
def _pick(source: Array, rows: Array, target: Array, lane: int) -> None:
    for column in range(np.uint64(len(target))):
        target[column] = source[rows[column], lane]


@subroutine
def write_row(
    layout: PackedNetwork, work: Work, timetable: Timetable, progress: Progress, records: Records, lane: int
) -> None:
    reports = records.reports
    row = progress.rows_written[lane] - records.first_row
    _pick(work.shown_heads, records.nodes, reports.heads[lane, row], lane)
    _pick(work.delivered, records.nodes, reports.demands[lane, row], lane)
    _pick(work.shown_flows, records.links, reports.flows[lane, row], lane)
    for column in range(reports.unsupplied.shape[2]):
        if block.is_unsupplied(layout, work, records.nodes[column], lane):
            reports.unsupplied[lane, row, column] = True
    if reports.statuses.shape[2]:
        for link in timetable.switched_links:
            if records.link_columns[link] >= 0:
                reports.statuses[lane, row, records.link_columns[link]] = block.status_of(layout, work, link, lane)
    for tank in range(len(work.levels)):
        reports.levels[lane, row, tank] = work.levels[tank, lane]
    reports.times[lane, row] = progress.times[lane]
    reports.converged[lane, row] = progress.all_converged[lane]
    reports.lowest[lane, row] = progress.lowest_pressure[0, lane]
    reports.lowest_at[lane, row] = progress.lowest_at[0, lane]
    progress.rows_written[lane] += 1
    progress.all_converged[lane] = True


@inlined
def add_volumes(layout: PackedNetwork, work: Work, progress: Progress) -> None:
    """For all lanes, add what each junction's customers asked for and got in the step just taken."""
    seconds = load(progress.step_seconds, 0, 0)
    for junction in range(len(progress.requested)):
        asked = got = larger(load(work.demands, junction, 0), 0.0)
        if len(layout.outlets) > layout.orifices:  # demand depends on pressure
            outlet = layout.orifices + junction
            link = real_links(layout) + outlet
            asked = load(work.outlet_limits, outlet, 0)
            got = where(load(work.modes, link, 0) == FREE, load(work.flows, link, 0), held_flow(layout, work, link))
        cut_off = mask_of(work.marks[at.STARVED, junction] | work.marks[at.DRY, junction])
        add_to(progress.requested, junction, 0, asked * seconds)
        add_to(progress.delivered, junction, 0, where((seconds > 0.0) & ~cut_off, got * seconds, 0.0))
