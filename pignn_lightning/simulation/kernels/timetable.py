"""What the time loop knows before it starts: a network's operation, and the inputs of a block of scenarios.

Times are seconds, as floats. Volumes are in m³ as EPANET's rounded flow units count them.
"""

from typing import NamedTuple

import numpy as np

from pignn_lightning.hydraulics.kernels.lanes import Array
from pignn_lightning.network.operation import QUANTITIES, RELATIONS, TRIGGERS

BELOW, ABOVE, AT_TIME, AT_CLOCK = range(len(TRIGGERS))
DEMAND, HEAD, PRESSURE, FILL_TIME, DRAIN_TIME, FLOW, STATUS, SETTING, SYSTEM_DEMAND, TIME, CLOCK = range(
    len(QUANTITIES)
)
EQUAL, UNEQUAL, AT_MOST, AT_LEAST, LESS, MORE = range(len(RELATIONS))

NO_PATTERN = 0  # the number of a pattern that is always 1


def record(integers: str, floats: str = "") -> np.dtype:
    """Return the type of a table's rows, from the names of its columns."""
    return np.dtype([(name, np.int64) for name in integers.split()] + [(name, float) for name in floats.split()])


#: A row of this type says where a pattern's values are in `factors`. A pattern has periods, which repeat, and rows,
#: which take over at the times that they state. Either count may be zero. Each scenario's own values begin a stride
#: further on than those of the one before.
PATTERN = record("first_period periods period_stride first_row rows row_stride")
PATTERNED = record("node pattern", "base")  # A row of this type is a demand, or a reservoir's head.
#: A pump's columns are numbers of patterns. Once a schedule has begun, it replaces the pump's speed pattern, controls
#: and rules.
PUMP = record("speed_pattern schedule price_pattern")
#: `points` counts the points of the tank's volume curve.
TANK = record("node points", "minimum maximum least_volume most_volume")
#: A setting is NaN if there is none. A rule acts on one only if it differs by more than `margin`.
ACTION = record("link status", "setting margin")
CONTROL = record("trigger node tank action", "value volume")  # `tank` is −1 for other nodes
CLAUSE = record("after_or quantity index tank relation", "value margin")
RULE = record("first_clause end_clause first_action first_else end_action", "priority")
INTERVAL = record("", "start end")  # An interval includes its start, and not its end.


class Timing(NamedTuple):
    duration: float
    step: float
    pattern_step: float
    pattern_start: float
    report_step: float
    report_start: float
    rule_step: float
    clock_start: float
    volumes_from: float  # when to begin summing what customers ask for and get; infinite for never
    time_grain: float  # the moment at which a level is reached is rounded to this: a power of 2, and in EPANET 1
    every_step: bool  # whether to write results at every step, and not only at report times


class Timetable(NamedTuple):
    """The tables that the time loop reads and never changes.

    An axis of scenarios may have one entry, which stands for all.
    """

    timing: Timing
    patterns: Array
    factors: Array
    #: For each entry of `factors`, this is when its row takes over. The times rise, and are infinite for a row that
    #: never does.
    factor_times: Array
    timed_patterns: Array  # the numbers of the patterns that have rows
    demands: Array
    demand_factors: Array  # [scenarios, rows, junctions]
    demand_factor_times: Array  # [scenarios, rows], as `factor_times`; the first row holds from the start
    reservoirs: Array
    pumps: Array
    tanks: Array
    curve_levels: Array  # [tanks, points] of each tank's volume curve; a cylinder has two points
    curve_volumes: Array
    actions: Array
    controls: Array
    clauses: Array
    rules: Array
    leak_intervals: Array  # [orifices]: when each is open
    outage_links: Array  # [outages]; a link may have several
    outage_intervals: Array  # [lanes, outages]
    switched_links: Array  # every link that can switch
    switched_pipes: Array  # the plain pipes among `switched_links`
    customers: Array  # the junctions that the lowest pressure is taken over
    first_statuses: Array  # [links], before anything acts
    first_settings: Array  # [pumps and valves]
