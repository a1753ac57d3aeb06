"""Rules, in one lane. They see the tanks as they are now, and everything else as it was last solved."""

import math

from pignn_lightning.hydraulics.constants import AT_UPPER, FREE, ZERO_TANK_FLOW
from pignn_lightning.hydraulics.kernels.block import status_of
from pignn_lightning.hydraulics.kernels.compiler import inlined, subroutine
from pignn_lightning.hydraulics.kernels.layout import PackedNetwork, Work
from pignn_lightning.hydraulics.kernels.reach import real_links
from pignn_lightning.network.elements import ACTIVE, CLOSED, OPEN
from pignn_lightning.network.operation import DAY
from pignn_lightning.network.units import FOOT
from pignn_lightning.simulation.kernels import timetable as words
from pignn_lightning.simulation.kernels.controls import (
    command,
    commanded_setting,
    has_lane,
    is_pump,
    pressure_at,
    setting_in_force,
)
from pignn_lightning.simulation.kernels.progress import Progress
from pignn_lightning.simulation.kernels.timetable import Timetable


@inlined
def _demand(layout: PackedNetwork, work: Work, node: int, lane: int) -> float:
    """Return what leaves the network at a node."""
    plan = layout.plan
    total = 0.0
    if node >= len(plan.order):
        for link in range(real_links(layout)):
            total += work.flows[link, lane] * (int(plan.ends[link] == node) - int(plan.starts[link] == node))
        return total
    for link in range(real_links(layout), len(plan.slots)):
        if plan.starts[link] == node and work.modes[link, lane] in (FREE, AT_UPPER):
            total += work.flows[link, lane]
    return total + work.demands[node, lane]


@inlined
def _setting(layout: PackedNetwork, work: Work, progress: Progress, link: int, lane: int) -> float:
    """Return a link's setting, or NaN for a fixed valve. As in EPANET, a pipe's is its roughness, in ft if a length."""
    if math.isnan(commanded_setting(layout, work, link, lane)):
        return work.roughness[link, lane] / (FOOT if layout.pipes.reynolds else 1.0)
    if is_pump(layout, link) or progress.statuses[link, lane] == ACTIVE:
        return setting_in_force(layout, work, progress, link, lane)
    return math.nan


@inlined
def _value(
    layout: PackedNetwork, work: Work, timetable: Timetable, progress: Progress, number: int, lane: int
) -> float:
    """Return the value that a clause reads. If there is none, return NaN, which meets no relation."""
    clause = timetable.clauses[number]
    quantity = clause.quantity
    index = clause.index
    if quantity in (words.HEAD, words.PRESSURE):
        return pressure_at(layout, work, index, lane) + (layout.elevations[index] if quantity == words.HEAD else 0.0)
    if quantity == words.DEMAND:
        return _demand(layout, work, index, lane)
    if quantity == words.FLOW:
        return abs(work.flows[index, lane])
    if quantity == words.SETTING:
        return _setting(layout, work, progress, index, lane)
    if quantity == words.SYSTEM_DEMAND:
        return progress.system_demand[0, lane]
    if clause.tank < 0:
        return math.nan
    tank = timetable.tanks[clause.tank]
    inflow = progress.tank_inflows[clause.tank, lane]
    if (inflow if quantity == words.FILL_TIME else -inflow) <= ZERO_TANK_FLOW:
        return math.nan
    return ((tank.most_volume if inflow > 0 else tank.least_volume) - progress.tank_volumes[clause.tank, lane]) / inflow


@inlined
def _holds(
    layout: PackedNetwork, work: Work, timetable: Timetable, progress: Progress, number: int, since: float, lane: int
) -> bool:
    """Return whether a clause holds.

    EPANET's margin widens < and >, and narrows <= and >=. A time is equal if it fell in the last `since` seconds.
    """
    clause = timetable.clauses[number]
    relation = clause.relation
    margin = clause.margin
    if clause.quantity == words.STATUS:
        same = status_of(layout, work, clause.index, lane) == clause.value
        return relation <= words.UNEQUAL and same == (relation == words.EQUAL)
    if clause.quantity >= words.TIME:
        daily = clause.quantity == words.CLOCK
        time = progress.times[lane]
        excess = ((time + timetable.timing.clock_start) % DAY if daily else time) - clause.value
        if relation <= words.UNEQUAL:
            return (0 <= (excess % DAY if daily else excess) < since) == (relation == words.EQUAL)
        margin = -0.5
    else:
        excess = _value(layout, work, timetable, progress, number, lane) - clause.value
    if relation <= words.UNEQUAL:
        return abs(excess) <= margin if relation == words.EQUAL else abs(excess) >= margin
    if relation in (words.AT_LEAST, words.MORE):
        excess = -excess
    return excess <= (margin if relation >= words.LESS else -margin)


@inlined
def _has_effect(
    layout: PackedNetwork, work: Work, timetable: Timetable, progress: Progress, number: int, lane: int
) -> bool:
    """Return whether a rule's action changes anything.

    As in EPANET, OPEN acts only on a link that is closed in fact, and CLOSED only on one that is not.
    """
    action = timetable.actions[number]
    link = action.link
    commanded = progress.commands[action.link, lane]
    if has_lane(progress.scheduled[link], lane):
        return False
    if action.margin > 0:
        is_same = abs(commanded_setting(layout, work, link, lane) - action.setting) <= action.margin
        return not (is_same and (is_pump(layout, link) or commanded == ACTIVE))
    if has_lane(progress.out_of_service[link], lane):
        return action.status == (OPEN if commanded == CLOSED else CLOSED)
    return action.status == (OPEN if status_of(layout, work, link, lane) == CLOSED else CLOSED)


@subroutine
def apply_rules(
    layout: PackedNetwork, work: Work, timetable: Timetable, progress: Progress, since: float, lane: int
) -> bool:
    """Apply the rules.

    Returns whether any acted. A link goes to the rule of highest priority, and among equals to the first.
    """
    claimed = progress.claimed_actions
    claiming = progress.claiming_rules
    acted = False
    for number in range(len(timetable.rules)):
        rule = timetable.rules[number]
        holds = True
        for clause in range(rule.first_clause, rule.end_clause):
            if not (holds or timetable.clauses[clause].after_or):
                break
            if not (holds and timetable.clauses[clause].after_or):
                holds = _holds(layout, work, timetable, progress, clause, since, lane)
        first = rule.first_action if holds else rule.first_else
        end = rule.first_else if holds else rule.end_action
        for action in range(first, end):
            link = timetable.actions[action].link
            if claimed[link] < 0 or rule.priority > timetable.rules[claiming[link]].priority:
                claimed[link] = action
                claiming[link] = number
    for link in timetable.switched_links:
        number = claimed[link]
        claimed[link] = -1
        if number >= 0 and _has_effect(layout, work, timetable, progress, number, lane):
            taken = timetable.actions[number]
            cause = len(timetable.controls) + claiming[link]
            command(layout, work, progress, taken.link, taken.status, taken.setting, cause, lane)
            acted |= not has_lane(progress.out_of_service[link], lane)
    return acted
