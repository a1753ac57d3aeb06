"""Commands to links, and the simple controls that give them, in one lane.

The twins are `hydraulics.time_zero`, for time zero, and `hydraulics.pressure_controls`.
"""

import math

from pignn_lightning.hydraulics.constants import HEAD_MARGIN, VOLUME_MARGIN
from pignn_lightning.hydraulics.kernels import layout as at
from pignn_lightning.hydraulics.kernels.block import status_of
from pignn_lightning.hydraulics.kernels.compiler import inlined, subroutine
from pignn_lightning.hydraulics.kernels.layout import PackedNetwork, Work
from pignn_lightning.network.operation import DAY
from pignn_lightning.simulation.kernels.progress import Progress
from pignn_lightning.simulation.kernels.tanks import time_to
from pignn_lightning.simulation.kernels.timetable import ABOVE, AT_CLOCK, AT_TIME, BELOW, NO_PATTERN, Timetable


@inlined
def has_lane(lanes: int, lane: int) -> bool:
    return (lanes >> lane) & 1 != 0


@inlined
def is_pump(layout: PackedNetwork, link: int) -> bool:
    number = layout.devices.of_link[link]
    return number >= 0 and layout.devices.kinds[number] <= at.POWERED


@inlined
def commanded_setting(layout: PackedNetwork, work: Work, link: int, lane: int) -> float:
    """Return the speed or setting that a link was last told to have, or NaN for a pipe."""
    number = layout.devices.of_link[link]
    if number < 0 or layout.devices.kinds[number] >= at.CHECK_VALVE:
        return math.nan
    return work.devices[number, at.SETTING, lane]


@subroutine
def setting_in_force(layout: PackedNetwork, work: Work, progress: Progress, link: int, lane: int) -> float:
    """Return the setting that a link has now.

    During an outage a pump's speed is zero and a valve has no setting, as if a control had closed it.
    """
    if has_lane(progress.out_of_service[link], lane):
        return 0.0 if is_pump(layout, link) else math.nan
    return commanded_setting(layout, work, link, lane)


@inlined
def pressure_at(layout: PackedNetwork, work: Work, node: int, lane: int) -> float:
    return work.heads[node, lane] + work.summary[at.DATUM, lane] - layout.elevations[node]


@inlined
def _changes_command(
    layout: PackedNetwork, work: Work, progress: Progress, link: int, status: int, setting: float, lane: int
) -> bool:
    return progress.commands[link, lane] != status or abs(setting - commanded_setting(layout, work, link, lane)) > 0


@subroutine
def command(
    layout: PackedNetwork, work: Work, progress: Progress, link: int, status: int, setting: float, cause: int, lane: int
) -> bool:
    """Give a link a status and a setting.

    Returns whether that changes the network. A link that is out of service obeys once it is back.
    """
    if is_pump(layout, link):
        progress.speed_patterns[layout.devices.of_link[link], lane] = NO_PATTERN
    if not _changes_command(layout, work, progress, link, status, setting, lane):
        return False
    progress.commands[link, lane] = status
    if not math.isnan(setting):
        work.devices[layout.devices.of_link[link], at.SETTING, lane] = setting
    if has_lane(progress.out_of_service[link], lane):
        return False
    progress.statuses[link, lane] = status
    progress.causes[link, lane] = cause
    return True


@inlined
def _take(layout: PackedNetwork, work: Work, timetable: Timetable, progress: Progress, number: int, lane: int) -> bool:
    action = timetable.actions[timetable.controls[number].action]
    if has_lane(progress.scheduled[action.link], lane):
        return False
    return command(layout, work, progress, action.link, action.status, action.setting, number, lane)


@inlined
def switch_before_solving(
    layout: PackedNetwork, work: Work, timetable: Timetable, progress: Progress, lane: int
) -> None:
    """Apply the controls on time and level.

    A level counts as reached within a second's flow. A reservoir's always does, since EPANET compares volumes.
    """
    time = progress.times[lane]
    for number in range(len(timetable.controls)):
        control = timetable.controls[number]
        if control.trigger >= AT_TIME:
            due = control.value == (time if control.trigger == AT_TIME else (time + timetable.timing.clock_start) % DAY)
        elif control.tank >= 0:
            excess = progress.tank_volumes[control.tank, lane] - control.volume
            margin = abs(progress.tank_inflows[control.tank, lane]) + VOLUME_MARGIN
            due = (excess if control.trigger == BELOW else -excess) <= margin
        else:
            due = control.node >= len(layout.plan.order)
        if due:
            _take(layout, work, timetable, progress, number, lane)


@subroutine
def switch_by_pressure(layout: PackedNetwork, work: Work, timetable: Timetable, progress: Progress, lane: int) -> bool:
    """Apply the controls on pressure. Returns whether the step must be solved again."""
    changed = False
    for number in range(len(timetable.controls)):
        control = timetable.controls[number]
        if control.trigger <= ABOVE and control.node < len(layout.plan.order):
            excess = pressure_at(layout, work, control.node, lane) - control.value
            if (excess if control.trigger == BELOW else -excess) <= HEAD_MARGIN:
                changed |= _take(layout, work, timetable, progress, number, lane)
    return changed


@inlined
def _will_reopen(timetable: Timetable, progress: Progress, link: int, lane: int) -> bool:
    outages = timetable.outage_intervals[lane]
    for number in range(len(outages)):
        if timetable.outage_links[number] == link and progress.times[lane] < outages[number].end < math.inf:
            return True
    return False


@inlined
def time_to_control(
    layout: PackedNetwork, work: Work, timetable: Timetable, progress: Progress, number: int, lane: int
) -> float:
    """Return the seconds until a control acts. They are not positive if it will not, or would change nothing."""
    control = timetable.controls[number]
    time = progress.times[lane]
    seconds = 0.0
    if control.trigger == AT_TIME:
        seconds = control.value - time
    elif control.trigger == AT_CLOCK:
        seconds = (control.value - time - timetable.timing.clock_start) % DAY
    elif control.tank >= 0 and (progress.tank_inflows[control.tank, lane] > 0) == (control.trigger == ABOVE):
        seconds = time_to(timetable, progress, control.tank, control.volume, lane)
    action = timetable.actions[control.action]
    if seconds <= 0 or has_lane(progress.scheduled[action.link], lane):
        return 0.0
    matters = _changes_command(layout, work, progress, action.link, action.status, action.setting, lane)
    if has_lane(progress.out_of_service[action.link], lane):
        # A level is still past its mark when the step ends, but a time would be missed.
        matters = matters and control.trigger >= AT_TIME and _will_reopen(timetable, progress, action.link, lane)
    else:
        matters = matters or status_of(layout, work, action.link, lane) != action.status
    return seconds if matters else 0.0
