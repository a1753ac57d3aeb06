"""Where each scenario of a block has got to. Each has a lane of its own, and a clock of its own."""

from typing import NamedTuple

from pignn_lightning.hydraulics.kernels.lanes import Array

#: Why a link switched, beyond the numbers from zero of the controls and then the rules; and why a step failed.
BY_PATTERN, BY_CLOSURE, BY_REOPENING, BY_HEADS, BY_FULL_TANK, BY_EMPTY_TANK = range(-1, -7, -1)
UNCONVERGED, CUT_OFF, STUCK, CYCLING = range(-7, -11, -1)
#: What ended a step, beyond the number of a tank that reached a level: a set time, or the step's own length.
BY_TIME = -1
BY_LENGTH = -2


class Progress(NamedTuple):
    """Arrays have a last axis of WIDTH, unless they are marked as shared. A set of lanes has a bit for each."""

    scenarios: Array  # the number of each lane's; spare lanes repeat the last
    times: Array  # of the next step; infinite after the last
    reports_passed: Array  # how many report times
    rows_written: Array  # of results; more than that if every step is written
    all_converged: Array  # whether every step has, since the last row of results

    factors: Array  # [patterns], now; NaN for a schedule that has not begun
    demand_factors: Array  # [junctions], now
    demand_factor_rows: Array  # the row of the timetable that those came from
    system_demand: Array  # [1]
    tank_volumes: Array  # [tanks]
    tank_inflows: Array  # [tanks]

    commands: Array  # [links]: the status that the link was last told to have
    statuses: Array  # [links]: that, or closed during an outage
    causes: Array  # [links], of the last change of status or setting
    speed_patterns: Array  # [pumps]: the pattern that its speed came from, unless a control or a rule has set it since
    out_of_service: Array  # shared, [links]: the set of lanes in which the link has an outage now
    scheduled: Array  # shared, [links]: the set of lanes in which a schedule has taken the pump over
    claimed_actions: Array  # shared, [links]: while rules are evaluated, the action that has the link, or −1
    claiming_rules: Array  # shared, [links]: the rule that this action belongs to

    logged_outcomes: Array  # [switched links]: the status that the link ended up in, when it was last logged
    logged_statuses: Array  # [switched links]: its entry of `statuses` then
    logged_settings: Array  # [switched links]
    lowest_pressure: Array  # [1], at a customer
    lowest_at: Array  # [1]: that junction
    step_seconds: Array  # [1]: the length of the step at hand; for the two below, the part of it that counts
    requested: Array  # [junctions], in m³ so far; it has no rows unless it is wanted
    delivered: Array
