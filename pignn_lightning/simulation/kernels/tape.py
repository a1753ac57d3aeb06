"""The tape: every solved step of a block, kept so that the run can be gone through backwards."""

from typing import NamedTuple

from pignn_lightning.hydraulics.kernels import layout as at
from pignn_lightning.hydraulics.kernels.compiler import inlined
from pignn_lightning.hydraulics.kernels.lanes import WIDTH, Array, load, store
from pignn_lightning.hydraulics.kernels.layout import Work
from pignn_lightning.simulation.kernels.controls import has_lane
from pignn_lightning.simulation.kernels.progress import Progress
from pignn_lightning.simulation.kernels.timetable import Timetable


class Tape(NamedTuple):
    """In a turn of the time loop, each lane takes at most one step. Arrays are [turns, rows, WIDTH].

    A tape that is not wanted has no turns. Heads, demands and laws are not kept: the gradient has no use for the
    first, and works out the others again.
    """

    steps: Array  # [turns, WIDTH]: the place of each lane's step in `Records.steps`, or −1 if it took none
    flows: Array  # [links], with the outlets
    modes: Array
    statuses: Array  # [switched links]
    settings: Array  # [pumps and valves]
    speed_patterns: Array  # [pumps]
    levels: Array  # [tanks]
    inflows: Array


@inlined
def copy_rows(source: Array, target: Array) -> None:
    for row in range(len(target)):
        store(target, row, 0, load(source, row, 0))


@inlined
def write_turn(
    work: Work, timetable: Timetable, progress: Progress, tape: Tape, turn: int, stepping: int, place: int
) -> None:
    """Tape a turn, before the tanks and rules move on. The steps of `stepping` will be recorded from `place` on."""
    for lane in range(WIDTH):
        tape.steps[turn, lane] = -1
        if has_lane(stepping, lane):
            tape.steps[turn, lane] = place
            place = place + 1
    copy_rows(work.flows, tape.flows[turn])
    copy_rows(work.modes, tape.modes[turn])
    copy_rows(work.levels, tape.levels[turn])
    copy_rows(progress.tank_inflows, tape.inflows[turn])
    copy_rows(progress.speed_patterns, tape.speed_patterns[turn])
    for row in range(len(timetable.switched_links)):
        store(tape.statuses[turn], row, 0, load(progress.statuses, timetable.switched_links[row], 0))
    for number in range(len(timetable.first_settings)):
        store(tape.settings[turn], number, 0, load(work.devices[number], at.SETTING, 0))
