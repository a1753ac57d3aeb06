"""Where each scenario of a block has got to. Each has a lane of its own, and a clock of its own."""

from typing import NamedTuple

from pignn_lightning.hydraulics.kernels.lanes import Array

#: These codes say why a link switched, and on the next line why a step failed. Codes from zero up number the controls
#: and then the rules.
BY_PATTERN, BY_CLOSURE, BY_REOPENING, BY_HEADS, BY_FULL_TANK, BY_EMPTY_TANK = range(-1, -7, -1)
UNCONVERGED, CUT_OFF, STUCK, CYCLING = range(-7, -11, -1)
#: These codes say that a set time, or the step's own length, ended a step. Codes from zero up number a tank that
#: reached a level.
BY_TIME = -1
BY_LENGTH = -2


class Progress(NamedTuple):
    """The state of the time loop in each lane.

    Arrays have a last axis of WIDTH, unless they are marked as shared. A set of lanes is an integer with a bit for
    each.
    """

    scenarios: Array  # This is the number of each lane's scenario. Spare lanes repeat the last.
    times: Array  # This is the time of each lane's next step, which is infinite after the last.
    reports_passed: Array  # This counts the report times that have passed.
    rows_written: Array  # This counts the rows of results, which outnumber the report times if every step is written.
    all_converged: Array  # This says whether every step has converged since the last row of results.

    factors: Array  # [patterns], now; NaN for a schedule that has not begun
    demand_factors: Array  # [junctions], now
    demand_factor_rows: Array  # This is the row of the timetable that `demand_factors` came from.
    system_demand: Array  # [1]
    tank_volumes: Array  # [tanks]
    tank_inflows: Array  # [tanks]

    commands: Array  # [links]: the status that the link was last told to have
    statuses: Array  # [links]: the commanded status, or closed during an outage
    causes: Array  # [links]: the cause of the last change of status or setting
    speed_patterns: Array  # [pumps]: the pattern that its speed came from, unless a control or a rule has set it since
    out_of_service: Array  # shared, [links]: the set of lanes in which the link has an outage now
    scheduled: Array  # shared, [links]: the set of lanes in which a schedule has taken the pump over
    claimed_actions: Array  # shared, [links]: while rules are evaluated, the action that has the link, or −1
    claiming_rules: Array  # shared, [links]: the rule that this action belongs to

    logged_outcomes: Array  # [switched links]: the status that the link ended up in, when it was last logged
    logged_statuses: Array  # [switched links]: the link's entry of `statuses`, when it was last logged
    logged_settings: Array  # [switched links]
    lowest_pressure: Array  # [1]: the lowest pressure at any customer
    lowest_at: Array  # [1]: the junction that has the lowest pressure
    #: [1]: the length of the step at hand, or the part of it that counts towards `requested` and `delivered`
    step_seconds: Array
    #: [junctions]: the volume in m³ that customers have asked for so far; it has no rows unless it is wanted
    requested: Array
    delivered: Array
