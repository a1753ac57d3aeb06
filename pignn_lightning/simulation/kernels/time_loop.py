"""The time loop: at each step patterns act, then controls, then the network is solved, and the tanks move on.

The lanes take their steps together, but each step has a length of its own in each lane.
"""

import math

from pignn_lightning.hydraulics.constants import CONTROL_ROUNDS
from pignn_lightning.hydraulics.kernels import block
from pignn_lightning.hydraulics.kernels import layout as at
from pignn_lightning.hydraulics.kernels.block import Start
from pignn_lightning.hydraulics.kernels.compiler import inlined, kernel, subroutine
from pignn_lightning.hydraulics.kernels.lanes import WIDTH, store
from pignn_lightning.hydraulics.kernels.laws import set_pipes
from pignn_lightning.hydraulics.kernels.layout import PackedNetwork, Work
from pignn_lightning.hydraulics.kernels.modes import configure, set_statuses
from pignn_lightning.hydraulics.kernels.newton import converge
from pignn_lightning.hydraulics.kernels.pointers import reference
from pignn_lightning.simulation.kernels import controls, inputs, recording, tanks
from pignn_lightning.simulation.kernels.controls import has_lane
from pignn_lightning.simulation.kernels.progress import (
    BY_LENGTH,
    BY_TIME,
    CUT_OFF,
    CYCLING,
    STUCK,
    UNCONVERGED,
    Progress,
)
from pignn_lightning.simulation.kernels.recording import FAILURE, Records
from pignn_lightning.simulation.kernels.rules import apply_rules
from pignn_lightning.simulation.kernels.tape import write_turn
from pignn_lightning.simulation.kernels.timetable import Timetable


@inlined
def _begin(layout: PackedNetwork, work: Work, timetable: Timetable, progress: Progress, start: Start) -> None:
    for lane in range(WIDTH):
        inputs.read_factors(timetable, progress, lane)
        for number in range(len(timetable.tanks)):
            levels = timetable.curve_levels[number]
            volumes = timetable.curve_volumes[number]
            points = timetable.tanks[number].points
            level = work.levels[number, lane]
            progress.tank_volumes[number, lane] = tanks.interpolated(levels, volumes, points, level)
    inputs.find_reservoir_heads(work, timetable, progress)
    block.begin(layout, work, start, progress.scenarios, work.reservoir_heads)
    for number in range(len(timetable.first_settings)):
        store(work.devices[number], at.SETTING, 0, timetable.first_settings[number])


@subroutine
def _operate(layout: PackedNetwork, work: Work, timetable: Timetable, progress: Progress, lane: int) -> None:
    """Apply all that is decided before a step is solved."""
    inputs.read_factors(timetable, progress, lane)
    inputs.follow_outages(timetable, progress, lane)
    inputs.follow_speeds(layout, work, timetable, progress, lane)
    inputs.follow_leaks(work, timetable, progress.times[lane], lane)
    controls.switch_before_solving(layout, work, timetable, progress, lane)


@subroutine
def _start_afresh(layout: PackedNetwork, work: Work, cold: Start, lanes: int) -> None:
    for lane in range(WIDTH):
        if has_lane(lanes, lane):
            for node in range(len(layout.plan.order)):
                work.heads[node, lane] = 0.0
            for link in range(len(work.flows)):
                work.flows[link, lane] = cold.flows[0, link]
                work.modes[link, lane] = cold.modes[0, link]


@inlined
def _solve(
    layout: PackedNetwork,
    work: Work,
    timetable: Timetable,
    progress: Progress,
    cold: Start,
    tolerance: float,
    rough: bool,
    unsolved: int,
) -> tuple[int, int, int]:
    """Solve the lanes `unsolved`, again and again while controls on pressure act in them.

    Returns three sets of lanes: those that did not converge even from a cold start; those that converged to no true
    solution, since a zone is cut off or a valve was given up on; and those whose controls keep switching.
    """
    unconverged = void = restarted = 0
    for _ in range(CONTROL_ROUNDS + 1):
        set_statuses(layout, work, progress.statuses, timetable.switched_pipes)
        configure(layout, work, unsolved, False)
        now_unconverged, now_void = converge(layout, work, tolerance, unsolved, True, rough, False, 0)
        unconverged = (unconverged & ~unsolved) | now_unconverged
        void = (void & ~unsolved) | now_void
        converged = unsolved & ~now_unconverged
        unsolved = now_unconverged & ~restarted
        if unsolved:
            _start_afresh(layout, work, cold, unsolved)
            restarted |= unsolved
        for lane in range(WIDTH):
            if has_lane(converged, lane) and controls.switch_by_pressure(layout, work, timetable, progress, lane):
                unsolved |= 1 << lane
        if not unsolved:
            break
    return unconverged, void, unsolved


@inlined
def _mark_failure(
    layout: PackedNetwork, work: Work, progress: Progress, records: Records, cause: int, lane: int
) -> None:
    junction = -1
    progress.all_converged[lane] = False
    for node in range(len(layout.plan.order)):
        starved = cause == STUCK and has_lane(work.marks[at.STARVED, node], lane)
        if starved and (junction < 0 or work.demands[junction, lane] == 0):
            junction = node
    recording.log(progress, records, junction, FAILURE, math.nan, cause if junction < 0 else CUT_OFF, lane)
    for tank in range(len(progress.tank_inflows)):
        if not math.isfinite(progress.tank_inflows[tank, lane]):
            progress.tank_inflows[tank, lane] = 0.0


@inlined
def _next_report(timetable: Timetable, progress: Progress, lane: int) -> float:
    return timetable.timing.report_start + progress.reports_passed[lane] * timetable.timing.report_step


@inlined
def _next_multiple(time: float, step: float) -> float:
    return (math.floor(time / step) + 1.0) * step


@inlined
def _next_set_time(timetable: Timetable, progress: Progress, lane: int) -> float:
    """Return the next time at which something is due whatever the tanks do.

    EPANET leaves the pattern start off here.
    """
    time = progress.times[lane]
    timing = timetable.timing
    end = min(timing.duration, _next_multiple(time, timing.report_step))
    end = min(end, _next_multiple(time + timing.pattern_start, timing.pattern_step))
    return min(min(end, _next_report(timetable, progress, lane)), inputs.next_change(timetable, progress, lane))


@subroutine
def _move_on(layout: PackedNetwork, work: Work, timetable: Timetable, progress: Progress, lane: int) -> int:
    """Advance the clock and the tanks to the next step. Returns what ended this one."""
    time = progress.times[lane]
    timing = timetable.timing
    end = _next_set_time(timetable, progress, lane)
    ended_by = BY_TIME
    if time + timing.step < end:
        end = time + timing.step
        ended_by = BY_LENGTH
    for number in range(len(timetable.tanks)):
        seconds = tanks.time_to_limit(layout, work, timetable, progress, number, lane)
        if seconds > 0 and time + seconds < end:
            end = time + seconds
            ended_by = number
    for number in range(len(timetable.controls)):
        seconds = controls.time_to_control(layout, work, timetable, progress, number, lane)
        if seconds > 0 and time + seconds < end:
            end = time + seconds
            ended_by = timetable.controls[number].tank  # This is BY_TIME if the control watches no tank.
    while time < end:
        later = min(_next_multiple(time, timing.rule_step), end) if len(timetable.rules) else end
        tanks.store_water(layout, work, timetable, progress, later - time, lane)
        progress.times[lane] = later
        if len(timetable.rules) and apply_rules(layout, work, timetable, progress, later - time, lane) and later < end:
            return BY_TIME
        time = later
    return ended_by


@inlined
def _finish_step(
    layout: PackedNetwork, work: Work, timetable: Timetable, progress: Progress, records: Records, lane: int
) -> None:
    """Record a lane's solved step, and move it on to the next."""
    place = records.tally[0].steps
    timing = timetable.timing
    step = records.steps[place]
    records.tally[0].steps += 1
    step.lane = lane
    step.time = progress.times[lane]
    step.row = -1
    recording.log_switches(layout, work, timetable, progress, records, lane)
    recording.record_pumps(layout, work, timetable, progress, records.pumping, place, lane)
    is_report_time = step.time == _next_report(timetable, progress, lane)
    if is_report_time:
        progress.reports_passed[lane] += 1
    if is_report_time or timing.every_step:
        step.row = progress.rows_written[lane]
        recording.write_row(layout, work, timetable, progress, records, lane)
    if step.time < timing.duration:
        step.ended_by = _move_on(layout, work, timetable, progress, lane)
        step.end = progress.times[lane]
    else:
        step.ended_by = BY_TIME
        step.end = step.time
        progress.times[lane] = math.inf
    progress.step_seconds[0, lane] = max(step.end - max(step.time, timing.volumes_from), 0.0)


@inlined
def _is_full(timetable: Timetable, records: Records) -> bool:
    """Return whether one more turn might not fit."""
    tally = records.tally[0]
    return (
        tally.steps + WIDTH > len(records.steps)
        or tally.events + WIDTH * (len(timetable.switched_links) + 1) > len(records.events)
        or 0 < len(records.tape.steps) == tally.turns
    )


@kernel
def advance(
    layout: PackedNetwork,
    work: Work,
    timetable: Timetable,
    progress: Progress,
    records: Records,
    start: Start,
    cold: Start,
    scenarios: int,
    tolerance: float,
    until: float,
) -> bool:
    """Take every step that begins by `until`, as long as the reports have a row for it if it needs one.

    Returns false if it stopped early because the tape or the table of steps or of events is full.
    """
    layout = reference(layout)
    work = reference(work)
    timetable = reference(timetable)
    progress = reference(progress)
    records = reference(records)
    start = reference(start)
    cold = reference(cold)
    rough = set_pipes(layout.pipes, work)
    end_row = records.first_row + records.reports.times.shape[1]
    if progress.times[0] == 0:
        _begin(layout, work, timetable, progress, start)
    while True:
        stepping = 0  # the set of lanes that take a step
        any_writes = False  # whether any of them writes its results
        for lane in range(scenarios):
            writes = timetable.timing.every_step or progress.times[lane] == _next_report(timetable, progress, lane)
            if progress.times[lane] <= until and (not writes or progress.rows_written[lane] < end_row):
                stepping = stepping | (1 << lane)
                any_writes = any_writes or writes
        if not stepping:
            return True
        if _is_full(timetable, records):
            return False

        for lane in range(scenarios):
            if has_lane(stepping, lane):
                _operate(layout, work, timetable, progress, lane)
        inputs.load_demands_and_heads(layout, work, timetable, progress)
        unconverged, void, cycling = _solve(layout, work, timetable, progress, cold, tolerance, rough, stepping)
        tanks.find_inflows(layout, work, timetable, progress, stepping)
        if any_writes:
            recording.prepare_rows(layout, work, timetable, progress, records.reports)
        for lane in range(scenarios):
            if has_lane(unconverged | cycling | void, lane):
                cause = CYCLING if has_lane(cycling, lane) else STUCK
                if has_lane(unconverged, lane):
                    cause = UNCONVERGED
                _mark_failure(layout, work, progress, records, cause, lane)
        if len(records.tape.steps):
            write_turn(
                work, timetable, progress, records.tape, records.tally[0].turns, stepping, records.tally[0].steps
            )
            records.tally[0].turns += 1
        store(progress.step_seconds, 0, 0, 0.0)
        for lane in range(scenarios):
            if has_lane(stepping, lane):
                _finish_step(layout, work, timetable, progress, records, lane)
        recording.add_volumes(layout, work, progress)
        if unconverged:
            _start_afresh(layout, work, cold, unconverged)
