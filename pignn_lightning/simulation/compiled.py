"""A network's operation in the form that the time loop takes."""

import math
import weakref
from typing import Any

import numpy as np

from pignn_lightning.hydraulics.compiled import indices, layout_of, new_work
from pignn_lightning.hydraulics.graph import graph_of
from pignn_lightning.hydraulics.kernels import buffers
from pignn_lightning.hydraulics.kernels.lanes import WIDTH, Array
from pignn_lightning.hydraulics.kernels.layout import Work
from pignn_lightning.network.elements import CLOSED, Tank
from pignn_lightning.network.network import Network
from pignn_lightning.network.operation import QUANTITIES, RELATIONS, TRIGGERS, Action
from pignn_lightning.network.pump_speeds import speed_of_action
from pignn_lightning.network.units import FOOT, PRESSURE_VALVES
from pignn_lightning.simulation.kernels import timetable as rows
from pignn_lightning.simulation.kernels.progress import Progress
from pignn_lightning.simulation.kernels.tape import Tape
from pignn_lightning.simulation.kernels.timetable import Timetable, Timing
from pignn_lightning.simulation.scenarios import Scenarios, values_of
from pignn_lightning.simulation.timeline import Timeline

_MARGIN = 1e-3  # EPANET's margin for a rule's comparisons in the file's units, and for its settings in feet or cfs
_OWN: weakref.WeakKeyDictionary[Network, Timetable] = weakref.WeakKeyDictionary()


def volume_curve(network: Network, tank: Tank) -> Array:
    """Return a tank's volume curve as [2, points], with the levels first.

    The volumes are scaled so that flows in m³/s fill them as they do in EPANET's arithmetic.
    """
    points = tank.volumes if len(tank.volumes) > 1 else ((0.0, 0.0), (1.0, math.pi / 4 * tank.diameter**2))
    return np.array(points).T * [[1.0], [network.units.cfs / FOOT**3]]


def volume_at(network: Network, tank: Tank, level: float) -> float:
    levels, volumes = volume_curve(network, tank)
    return float(np.interp(level, levels, volumes) if len(tank.volumes) > 1 else level * volumes[1])


def timetable_of(network: Network, scenarios: Scenarios, timing: Timing) -> Timetable:
    """Make the timetable of a block of scenarios, which are on the CPU."""
    if network not in _OWN:
        _OWN[network] = _own_timetable(network, timing)
    timetable = _OWN[network]._replace(
        timing=timing,
        demand_factors=np.ascontiguousarray(scenarios.demand_factors.values.numpy()),
        demand_factor_times=np.ascontiguousarray(scenarios.demand_factors.times.numpy()),
    )
    if scenarios.patterns or scenarios.pump_schedules:
        timetable = _with_series(timetable, network, scenarios)
    return _with_outages(timetable, network, scenarios) if scenarios.closures else timetable


def _with_series(own: Timetable, network: Network, scenarios: Scenarios) -> Timetable:
    """Add the scenarios' own series to a timetable.

    The scenarios' patterns, and then their schedules, follow the file's patterns in `factors`.
    """
    numbers = _pattern_numbers(network)
    patterns = np.append(own.patterns, np.zeros(len(scenarios.pump_schedules), rows.PATTERN))
    pumps = own.pumps.copy()
    pumps["schedule"][list(scenarios.pump_schedules)] = np.arange(len(own.patterns), len(patterns))
    given = {numbers[name]: series for name, series in scenarios.patterns.items()}
    given |= {pumps["schedule"][pump]: series for pump, series in scenarios.pump_schedules.items()}
    factors = [own.factors]
    times = [own.factor_times]
    first = len(own.factors)
    for number, series in given.items():
        values = values_of(series).numpy()
        pattern = patterns[number]
        stride = values.shape[1] if len(values) > 1 else 0
        if isinstance(series, Timeline):
            pattern["first_row"] = first
            pattern["rows"] = values.shape[1]
            pattern["row_stride"] = stride
        else:
            pattern["first_period"] = first
            pattern["periods"] = values.shape[1]
            pattern["period_stride"] = stride
        factors.append(values.ravel())
        times.append(series.times.numpy().ravel() if isinstance(series, Timeline) else np.zeros(values.size))
        first += values.size
    return own._replace(
        patterns=patterns,
        factors=np.concatenate(factors),
        factor_times=np.concatenate(times),
        timed_patterns=indices(np.flatnonzero(patterns["rows"])),
        pumps=pumps,
    )


def _with_outages(timetable: Timetable, network: Network, scenarios: Scenarios) -> Timetable:
    links = indices([link for link, starts in scenarios.closures.items() for _ in range(starts.shape[1])])
    intervals = np.empty((len(scenarios), len(links)), rows.INTERVAL)
    for link, starts in scenarios.closures.items():
        intervals["start"][:, links == link] = starts.numpy()
        intervals["end"][:, links == link] = scenarios.reopenings[link].numpy()
    switched = np.union1d(timetable.switched_links, links)
    return timetable._replace(
        outage_links=links,
        outage_intervals=intervals,
        switched_links=switched,
        switched_pipes=switched[layout_of(network).devices.of_link[switched] < 0],
    )


def _pattern_numbers(network: Network) -> dict[str | None, int]:
    return {None: rows.NO_PATTERN} | {name: i for i, name in enumerate(network.patterns, start=1)}


def _own_timetable(network: Network, timing: Timing) -> Timetable:
    given = network.after(network.operation.undo)
    devices = layout_of(network).devices
    numbers = _pattern_numbers(network)
    factors = [(1.0,), *network.patterns.values()]
    patterns = np.zeros(len(factors), rows.PATTERN)
    patterns["periods"] = [len(each) for each in factors]
    patterns["first_period"] = np.cumsum(patterns["periods"]) - patterns["periods"]
    demands = [(d.junction, numbers[d.pattern], d.base * network.demand_multiplier) for d in network.categories]
    prices = network.operation.tariff.pattern
    pumps = [(numbers[p.pattern], rows.NO_PATTERN, numbers[p.price_pattern or prices]) for p in network.pumps]
    outlets = graph_of(network).outlets
    leaks = list(zip(outlets.opens, outlets.closes, strict=True))[: outlets.orifices]
    closed = np.flatnonzero((given.statuses == CLOSED) | (network.statuses == CLOSED))
    switched = indices(sorted({*devices.links.tolist(), *network.operation.links, *closed.tolist()}))
    customers = sorted({demand.junction for demand in network.categories if demand.base > 0})
    return Timetable(
        timing=timing,
        patterns=patterns,
        factors=np.concatenate(factors),
        factor_times=np.zeros(patterns["periods"].sum()),
        timed_patterns=indices([]),
        demands=np.array(demands, rows.PATTERNED),
        demand_factors=np.ones((1, 1, network.junction_count)),
        demand_factor_times=np.zeros((1, 1)),
        reservoirs=np.array([(r.node, numbers[r.pattern], r.head) for r in network.reservoirs], rows.PATTERNED),
        pumps=np.array(pumps, rows.PUMP),
        leak_intervals=np.array(leaks, rows.INTERVAL),
        outage_links=indices([]),
        outage_intervals=np.empty((WIDTH, 0), rows.INTERVAL),
        switched_links=switched,
        switched_pipes=switched[devices.of_link[switched] < 0],
        customers=indices(customers or range(network.junction_count)),
        first_statuses=given.statuses.astype(float),
        first_settings=np.concatenate([given.pump_speeds, given.valve_settings]),
        **_storage(network),
        **_operation(network),
    )


def _storage(network: Network) -> dict[str, Any]:
    curves = [volume_curve(network, tank) for tank in network.tanks]
    tanks = []
    levels, volumes = np.zeros((2, len(curves), max([2, *(curve.shape[1] for curve in curves)])))
    for number, (tank, curve) in enumerate(zip(network.tanks, curves, strict=True)):
        points = curve.shape[1]
        limits = (tank.minimum, tank.maximum)
        levels[number, :points], volumes[number, :points] = curve
        tanks.append((tank.node, points, *limits, *(volume_at(network, tank, level) for level in limits)))
    return {"tanks": np.array(tanks, rows.TANK), "curve_levels": levels, "curve_volumes": volumes}


def _operation(network: Network) -> dict[str, Any]:
    tank_at = {tank.node: i for i, tank in enumerate(network.tanks)}
    pumps = {pump.link for pump in network.pumps}
    units = dict.fromkeys(PRESSURE_VALVES, FOOT) | {"FCV": FOOT**3}
    margins = {valve.link: _MARGIN * units.get(valve.kind, 1.0) for valve in network.valves}
    actions: list[tuple[Any, ...]] = []
    controls: list[tuple[Any, ...]] = []
    clauses: list[tuple[Any, ...]] = []
    rules: list[tuple[Any, ...]] = []

    def add(action: Action) -> None:
        if action.setting is not None:
            actions.append((action.link, action.status, action.setting, margins.get(action.link, _MARGIN)))
        elif action.link in pumps:
            actions.append((action.link, action.status, speed_of_action(action), 0.0))
        else:
            actions.append((action.link, action.status, math.nan, 0.0))

    for control in network.operation.controls:
        tank = tank_at.get(control.node, -1)
        volume = volume_at(network, network.tanks[tank], control.value) if tank >= 0 else 0.0
        value = round(control.value) if control.node < 0 else control.value
        controls.append((TRIGGERS.index(control.trigger), control.node, tank, len(actions), value, volume))
        add(control.action)
    for rule in network.operation.rules:
        bounds = [len(clauses), len(clauses) + len(rule.clauses), len(actions)]
        for c in rule.clauses:
            codes = QUANTITIES.index(c.quantity), c.index, tank_at.get(c.index, -1), RELATIONS.index(c.relation)
            clauses.append((c.after_or, *codes, c.value, _MARGIN * c.unit))
        for group in (rule.then, rule.otherwise):
            for action in group:
                add(action)
            bounds.append(len(actions))
        rules.append((*bounds, rule.priority))
    tables = {
        "actions": (actions, rows.ACTION),
        "controls": (controls, rows.CONTROL),
        "clauses": (clauses, rows.CLAUSE),
    }
    return {name: np.array(*table) for name, table in (tables | {"rules": (rules, rows.RULE)}).items()}


def loaded_work(network: Network, scenarios: Scenarios) -> Work:
    """Make work space with the sizes and the first levels of a block of scenarios. Spare lanes repeat the last."""
    work = new_work(network)
    for target, values in (
        (work.diameters, scenarios.diameters),
        (work.roughness, scenarios.roughness),
        (work.levels, scenarios.tank_levels),
    ):
        rows = np.minimum(np.arange(WIDTH), len(values) - 1) if len(values) > 1 else [0]
        target[: values.shape[1]] = values.numpy()[rows].T
    return work


def new_progress(network: Network, timetable: Timetable, count: int) -> Progress:
    """Make the progress of `count` scenarios that stand at time zero."""
    links = len(network.link_names)
    tanks = len(network.tanks)
    switched = timetable.switched_links
    summed = network.junction_count if timetable.timing.volumes_from < math.inf else 0
    settings = np.full(links, np.nan)
    settings[layout_of(network).devices.links[: len(timetable.first_settings)]] = timetable.first_settings

    def in_each_lane(values: Array) -> Array:
        array = buffers.scratch(len(values), WIDTH)
        array[...] = values[:, None]
        return array

    def zeros(size: int) -> Array:
        return in_each_lane(np.zeros(size))

    return Progress(
        scenarios=np.minimum(np.arange(WIDTH), count - 1),
        times=np.zeros(WIDTH),
        reports_passed=np.zeros(WIDTH, dtype=np.int64),
        rows_written=np.zeros(WIDTH, dtype=np.int64),
        all_converged=np.ones(WIDTH, dtype=bool),
        factors=zeros(len(timetable.patterns)),
        demand_factors=zeros(network.junction_count),
        demand_factor_rows=np.full(WIDTH, -1),
        system_demand=zeros(1),
        tank_volumes=zeros(tanks),
        tank_inflows=zeros(tanks),
        commands=in_each_lane(timetable.first_statuses),
        statuses=in_each_lane(timetable.first_statuses),
        causes=np.zeros((links, WIDTH), dtype=np.int32),
        speed_patterns=np.zeros((len(network.pumps), WIDTH), dtype=np.int64),
        out_of_service=np.zeros(links, dtype=np.int64),
        scheduled=np.zeros(links, dtype=np.int64),
        claimed_actions=np.full(links, -1),
        claiming_rules=np.full(links, -1),
        logged_outcomes=in_each_lane(timetable.first_statuses[switched]),
        logged_statuses=in_each_lane(timetable.first_statuses[switched]),
        logged_settings=in_each_lane(settings[switched]),
        lowest_pressure=zeros(1),
        lowest_at=zeros(1),
        step_seconds=zeros(1),
        requested=zeros(summed),
        delivered=zeros(summed),
    )


def new_tape(network: Network, timetable: Timetable, turns: int) -> Tape:
    links = graph_of(network).links
    tanks = len(network.tanks)
    return Tape(
        steps=np.empty((turns, WIDTH), dtype=np.int64),
        flows=buffers.scratch(turns, links, WIDTH),
        modes=buffers.scratch(turns, links, WIDTH, dtype=np.float32),
        statuses=np.empty((turns, len(timetable.switched_links), WIDTH)),
        settings=np.empty((turns, len(timetable.first_settings), WIDTH)),
        speed_patterns=np.empty((turns, len(network.pumps), WIDTH), dtype=np.int64),
        levels=np.empty((turns, tanks, WIDTH)),
        inflows=np.empty((turns, tanks, WIDTH)),
    )
