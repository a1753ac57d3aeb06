"""What a record shows of the tanks' levels and of the links' states."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pignn_lightning.hydraulics.conditions import tank_limits
from pignn_lightning.hydraulics.curves import last_flow
from pignn_lightning.network.checks import components
from pignn_lightning.network.elements import ACTIVE, CLOSED, OPEN
from pignn_lightning.network.network import Network
from pignn_lightning.simulation.guided import Course
from pignn_lightning.simulation.pump_controls import setting_of, starting_speeds
from pignn_lightning.studies.measurements.record import Floats, Record
from pignn_lightning.studies.measurements.tank_limits import level_range


@dataclass(frozen=True)
class OperationSettings:
    """The numbers by which readings are turned into the states of pumps and tanks."""

    #: A pump is off if its meter reads less than this share of its usual flow. It is by judgement: a meter's default
    #: noise is 2 % of that flow.
    idle_share: float = 0.05
    #: A pump's usual flow, as a share of that at the end of its curve. It is EPANET's, for a curve of one point.
    usual_flow_share: float = 0.5
    #: In m. A tank that must go on giving or taking water is moved this far off its limit. It is derived: EPANET
    #: shuts a tank within 0.15 mm of a limit.
    level_inset: float = 1e-3


_SETTINGS = OperationSettings()


def observed_course(network: Network, record: Record) -> Course:
    """Return what the record shows, and NaN for the rest. A given status outranks what a setting or flow implies."""
    rows = len(record)
    pumps = len(network.pumps)
    devices = network.adjustable_links
    given = record.known.get("statuses")
    stated = () if given is None else given.columns
    links = np.unique([*devices, *network.operation.links, *stated]).astype(np.int64)
    statuses = np.full((rows, len(links)), np.nan)
    settings = np.full((rows, len(devices)), np.nan)

    def show(link: int, values: Floats) -> None:
        column = statuses[:, np.searchsorted(links, link)]
        np.copyto(column, values, where=np.isfinite(values))

    for pump, shown in zip(network.pumps, metered_statuses(network, record).T, strict=True):
        show(pump.link, shown)
    for name, first in (("pump_speeds", 0), ("valve_settings", pumps)):
        if known := record.known.get(name):
            settings[:, first + known.columns] = known.values
            for column, values in zip(known.columns, known.values.T, strict=True):
                implied = np.where(values > 0, OPEN, CLOSED) if name == "pump_speeds" else ACTIVE
                show(devices[first + column], np.where(np.isnan(values), np.nan, implied))
    if given is not None:
        for link, values in zip(given.columns, given.values.T, strict=True):
            show(link, values)
    return Course(_levels(network, record), links, statuses, settings)


def _pump_flows(network: Network, record: Record) -> Floats:
    """Return what the pumps' meters read [rows, pumps], and NaN where a pump has no reading."""
    flows = np.full((len(record), len(network.pumps)), np.nan)
    numbers = {pump.link: number for number, pump in enumerate(network.pumps)}
    for sensor, readings in zip(record.sensors, record.readings.T, strict=True):
        if sensor.quantity == "flow" and sensor.index in numbers:
            np.copyto(flows[:, numbers[sensor.index]], readings, where=np.isfinite(readings))
    return flows


def idle_flows(network: Network, record: Record) -> Floats:
    """Return the flow [pumps] up to which a meter shows its pump off.

    The usual flow of a pump that has no curve is the largest that was read.
    """
    usual = np.nanmax(_pump_flows(network, record), axis=0, initial=0.0)
    for number, pump in enumerate(network.pumps):
        if pump.curve:
            usual[number] = _SETTINGS.usual_flow_share * last_flow(pump)
    return _SETTINGS.idle_share * usual


def metered_statuses(network: Network, record: Record) -> Floats:
    """Return the statuses [rows, pumps] that the pumps' meters show, and NaN where a pump has no reading."""
    flows = _pump_flows(network, record)
    statuses = np.where(flows > idle_flows(network, record), OPEN, CLOSED)
    return np.where(np.isnan(flows), np.nan, statuses)


def stopped_yet_metered(network: Network, record: Record) -> NDArray[np.bool_]:
    """Mark [rows, pumps] where a given status or speed has a pump off, while its meter runs."""
    return (_given_pump_statuses(network, record) == CLOSED) & (metered_statuses(network, record) == OPEN)


def started_yet_idle(network: Network, record: Record) -> NDArray[np.bool_]:
    """Mark [rows, pumps] where a given status or speed has a pump on, while its meter reads no flow.

    That need not be a contradiction, since a pump that is on may be unable to deliver.
    """
    return (_given_pump_statuses(network, record) == OPEN) & (metered_statuses(network, record) == CLOSED)


def _given_pump_statuses(network: Network, record: Record) -> Floats:
    """Return the statuses [rows, pumps] that the given statuses and speeds show, and NaN where there are none."""
    stated = observed_course(network, record.with_sensors([]))
    return stated.statuses[:, np.searchsorted(stated.links, [pump.link for pump in network.pumps])]


def _levels(network: Network, record: Record) -> Floats:
    """Return the levels [rows, tanks] that were read. A gauge of a tank's head or pressure tells its level too."""
    levels = np.full((len(record), len(network.tanks)), np.nan)
    numbers = {tank.node: number for number, tank in enumerate(network.tanks)}
    for sensor, readings in zip(record.sensors, record.readings.T, strict=True):
        if sensor.reads_head and sensor.index in numbers:
            tank = network.tanks[numbers[sensor.index]]
            read = (readings + (sensor.datum - network.elevations[tank.node])).clip(tank.minimum, tank.maximum)
            np.copyto(levels[:, numbers[tank.node]], read, where=np.isfinite(read))
    return levels


def with_file_state(network: Network, course: Course) -> Course:
    """Fill the gaps with the file's state at time zero, after the controls that the levels of each row set off."""
    rows = len(course.levels)
    devices = network.adjustable_links
    levels = np.where(np.isnan(course.levels), network.tank_levels, course.levels)
    statuses = np.tile(network.statuses[course.links].astype(float), (rows, 1))
    settings = np.tile(np.concatenate([network.pump_speeds, network.valve_settings]), (rows, 1))
    numbers = {tank.node: number for number, tank in enumerate(network.tanks)}
    for control in network.operation.controls:
        if control.node in numbers:
            action = control.action
            level = levels[:, numbers[control.node]]
            due = level <= control.value if control.trigger == "below" else level >= control.value
            statuses[due, np.searchsorted(course.links, action.link)] = action.status
            setting = setting_of(network, action)
            if setting is not None:
                settings[due, devices.index(action.link)] = setting
    np.copyto(statuses, course.statuses, where=np.isfinite(course.statuses))
    np.copyto(settings, course.settings, where=np.isfinite(course.settings))
    return Course(levels, course.links, statuses, settings)


def start_running_pumps(network: Network, course: Course) -> None:
    """Give each pump of `course` that runs, and yet has no speed, the speed at which the file would start it."""
    speeds = course.settings[:, : len(network.pumps)]
    columns = np.searchsorted(course.links, [pump.link for pump in network.pumps])
    running = course.statuses[:, columns] != CLOSED
    np.copyto(speeds, starting_speeds(network, course.levels), where=running & (speeds == 0))


def ease_off_limits(network: Network, levels: Floats) -> Floats:
    """Return these levels [rows, tanks] with each full or empty tank just off its limit, so that its links are open."""
    minimum, maximum = level_range(network)
    empty, full = tank_limits(network).T
    at_limit = (levels <= empty) | (levels >= full)
    return np.where(at_limit, levels.clip(minimum + _SETTINGS.level_inset, maximum - _SETTINGS.level_inset), levels)


def keep_supplied(network: Network, record: Record, course: Course) -> int:
    """Where customers would be cut off, keep a little water in their empty tanks, and run their pumps that were taken
    to be off for their small flow. This changes `course`, and returns the number of rows in which a tank got water.
    """
    empty = course.levels <= tank_limits(network)[:, 0]
    metered = [sensor.index for sensor in record.sensors if sensor.quantity == "flow"]
    stated = record.known["statuses"].columns.tolist() if "statuses" in record.known else []
    if "pump_speeds" in record.known:
        stated += [network.pumps[column].link for column in record.known["pump_speeds"].columns]
    guessed = network.is_pump[course.links] & np.isin(course.links, metered) & ~np.isin(course.links, stated)
    customers = np.unique([each.junction for each in network.categories if each.base > 0]).astype(np.int64)
    tanks = np.array([tank.node for tank in network.tanks], dtype=np.int64)
    refilled = 0
    cases, case_of = np.unique(np.hstack([empty, course.statuses == CLOSED]), axis=0, return_inverse=True)
    for number, case in enumerate(cases):
        dry, closed = np.split(case, [len(tanks)])
        passable = network.statuses != CLOSED
        passable[course.links] = ~closed
        parts = components(network, passable)
        supplied = parts[[*(reservoir.node for reservoir in network.reservoirs), *tanks[~dry]]]
        starved = np.setdiff1d(parts[customers], supplied)
        rows = np.flatnonzero(case_of == number)
        needed = dry & np.isin(parts[tanks], starved)
        if needed.any():
            course.levels[np.ix_(rows, needed)] += _SETTINGS.level_inset
            starved = np.setdiff1d(starved, parts[tanks[needed]])
            refilled += len(rows)
        for column in np.flatnonzero(guessed & closed):
            part = parts[network.ends[course.links[column]]]
            if part in starved:
                course.statuses[rows, column] = OPEN
                starved = starved[starved != part]
    return refilled
