"""WNTR's controls, rules and leaks, both ways. WNTR has no public way to read a condition or an action's value."""

import math
import warnings
from dataclasses import replace
from functools import reduce
from itertools import pairwise
from typing import Any

from wntr.network import LinkStatus
from wntr.network import controls as wn

from pignn_lightning.errors import InputError
from pignn_lightning.network.elements import ACTIVE, CLOSED, OPEN, Leak
from pignn_lightning.network.network import Network
from pignn_lightning.network.operation import Action, Clause, Control, Operation, Rule
from pignn_lightning.network.units import DAY, HOUR, PRESSURE_VALVES

ORIFICE = math.sqrt(2 * 9.81)  # A leak passes this number × discharge coefficient × area × √pressure.


_RELATIONS = {"eq": "=", "ne": "<>", "le": "<=", "ge": ">=", "lt": "<", "gt": ">"}
_OF_NODES = {"demand": "demand", "head": "head", "pressure": "pressure", "level": "pressure"}
_OF_NODES |= {"filltime": "fill time", "draintime": "drain time"}  # WNTR keeps these in hours.


class _UnsupportedError(Exception):
    """Raised with the name of a part that has no counterpart."""


def with_controls(network: Network, model: Any, pressure_scale: float) -> Network:
    """Add the model's controls, rules and leaks.

    Among simple controls that act together the last wins, so they go in rising priority.
    """
    reader = _Reader(network, pressure_scale)
    controls = list[Control]()
    rules = list[Rule]()
    switches = dict[str, list[tuple[float, bool]]]()
    for name, control in sorted(model.controls(), key=lambda item: item[1].priority * isinstance(item[1], wn.Control)):
        try:
            if not isinstance(control, wn.Control):
                rules.append(reader.rule(str(name), control))
            elif (action := control._then_actions[0]).target()[1] != "leak_status":
                controls.append(reader.control(str(name), control._condition, action))
            elif (moment := reader.moment(control._condition))[0] == "time":
                switches.setdefault(action.target()[0].name, []).append((moment[1], bool(action._value)))
            else:
                raise _UnsupportedError("a leak that repeats")
        except _UnsupportedError as error:
            raise InputError(f"{network.name}: the control '{name}' has {error}, which is not supported.") from None
    leaks = []
    for node, element in ((i, model.get_node(name)) for i, name in enumerate(network.node_names)):
        if getattr(element, "_leak", False) and element.leak_area > 0:
            coefficient = ORIFICE * element.leak_discharge_coeff * element.leak_area
            times = switches.get(element.name, [])
            first = [] if any(opens for _, opens in times) else [(0.0, bool(element.leak_status))]
            times = [*first, *sorted(times, key=lambda switch: switch[0]), (math.inf, False)]
            spans = ((start, end) for (start, opens), (end, _) in pairwise(times) if opens)
            leaks += [Leak(node, coefficient, 0.5, start, end) for start, end in spans if start < end]
    return replace(network, operation=Operation(tuple(controls), tuple(rules)), leaks=tuple(leaks))


class _Reader:
    def __init__(self, network: Network, pressure_scale: float) -> None:
        """`pressure_scale` turns the model's pressures into metres."""
        self.network = network
        self.pressure_scale = pressure_scale
        self.is_pipe = network.is_pipe
        self.is_pump = network.is_pump
        self.nodes = {name: i for i, name in enumerate(network.node_names)}
        self.links = {name: i for i, name in enumerate(network.link_names)}

    def action(self, action: Any) -> Action:
        target, attribute = action.target()
        if not hasattr(target, "link_type") or attribute not in ("status", "setting", "base_speed"):
            raise _UnsupportedError(f"an action on the {attribute} of {target.name}")
        link = self.links[target.name]
        value = action._value
        if attribute == "status":
            status = int(LinkStatus[value.title()] if isinstance(value, str) else value)
            return Action(link, min(status, OPEN if self.is_pipe[link] or self.is_pump[link] else ACTIVE))
        if isinstance(value, str) or getattr(target, "valve_type", "") == "GPV":
            raise _UnsupportedError(f"the setting {value} for {target.name}")
        if self.is_pipe[link]:
            return Action(link, OPEN if value else CLOSED)
        return self.network.setting_action(link, value * self._scale(target, attribute))

    def _scale(self, element: Any, attribute: str) -> float:
        is_setting = attribute == "setting" and getattr(element, "valve_type", "") in PRESSURE_VALVES
        return self.pressure_scale if is_setting or attribute == "pressure" else 1.0

    def moment(self, condition: Any) -> tuple[str, float]:
        """Return "time" if a time counts from the start or "clock" if it is a time of day, and its seconds."""
        if not isinstance(condition, wn.SimTimeCondition | wn.TimeOfDayCondition):
            raise _UnsupportedError(f"the condition '{condition}'")
        start = self.network.times.clock_start
        seconds = float(condition._threshold)
        repeat = condition._repeat
        if isinstance(condition, wn.SimTimeCondition):
            if not repeat:
                return "time", seconds
            if repeat == DAY and seconds < DAY:
                return "clock", (seconds + start) % DAY
        elif not repeat:
            return "time", condition._first_day * DAY + seconds - start
        elif not condition._first_day:
            return "clock", seconds  # A rule's "before 24:00" is not "before 0:00".
        raise _UnsupportedError("a time that repeats other than daily from the first day")

    def control(self, name: str, condition: Any, action: Any) -> Control:
        taken = self.action(action)
        first, *more = self.clauses(condition)
        if self.is_pump[taken.link] and taken.setting is None:
            taken = self.network.setting_action(taken.link, float(taken.status))
        clause = first[0]
        if not more and len(first) == 1:
            if clause.quantity in ("time", "clock") and clause.relation in ("=", ">=", ">"):
                seconds = clause.value % DAY if clause.quantity == "clock" else clause.value
                return Control(name, clause.quantity, seconds, taken)
            if clause.quantity in ("head", "pressure") and clause.relation not in ("=", "<>"):
                height = clause.value - self.network.elevations[clause.index] * (clause.quantity == "head")
                return Control(name, "below" if "<" in clause.relation else "above", height, taken, clause.index)
        raise _UnsupportedError(f"the condition '{condition}' outside a Rule")

    def rule(self, name: str, rule: Any) -> Rule:
        clauses = [replace(c, after_or=i > 0) for group in self.clauses(rule._condition) for i, c in enumerate(group)]
        then, otherwise = (tuple(map(self.action, each)) for each in (rule._then_actions, rule._else_actions))
        return Rule(name, tuple(clauses), then, otherwise, float(rule.priority))

    def clauses(self, condition: Any) -> list[list[Clause]]:
        """Return a condition as groups that must all hold, each by any of its clauses."""
        if isinstance(condition, wn.AndCondition | wn.OrCondition):
            first = self.clauses(condition._condition_1)
            second = self.clauses(condition._condition_2)
            return first + second if isinstance(condition, wn.AndCondition) else [a + b for a in first for b in second]
        if not isinstance(condition, wn.ValueCondition):
            quantity, seconds = self.moment(condition)
            return [[Clause(False, quantity, -1, _RELATIONS[condition._relation.name], seconds)]]
        source = condition._source_obj
        attribute = condition._source_attr.lower()
        units = self.network.units
        common = _RELATIONS[condition._relation.name], float(condition._threshold) * self._scale(source, attribute)
        if hasattr(source, "link_type") and attribute in ("flow", "status", "setting"):
            unit = {"flow": units.flow, "setting": units.setting(getattr(source, "valve_type", ""))}.get(attribute, 1.0)
            return [[Clause(False, attribute, self.links[source.name], *common, unit)]]
        if hasattr(source, "link_type") or attribute not in _OF_NODES:
            raise _UnsupportedError(f"a condition on the {attribute} of {source.name}")
        if attribute.endswith("time"):
            return [[Clause(False, _OF_NODES[attribute], self.nodes[source.name], common[0], common[1] * HOUR)]]
        unit = {"demand": units.flow, "pressure": units.pressure}.get(attribute, units.length)
        return [[Clause(False, _OF_NODES[attribute], self.nodes[source.name], *common, unit)]]


def add_controls(model: Any, network: Network) -> None:
    """Add the controls and rules to the model. One that WNTR cannot express is left out, with a warning."""
    writer = _Writer(model, network)
    taken = set(model.control_name_list)
    everything: list[Control | Rule] = [*network.operation.controls, *network.operation.rules]
    for each in everything:
        name = f"control {each.name}" if isinstance(each, Control) and each.name.isdigit() else each.name
        while name in taken:
            name += "_"
        taken.add(name)
        try:
            model.add_control(name, writer.control(each) if isinstance(each, Control) else writer.rule(each, name))
        except _UnsupportedError as error:
            warnings.warn(f"'{name}' of {network.name} is left out: WNTR cannot express {error}.", stacklevel=4)


def _within_the_day(clause: Clause) -> Clause:
    """Return the same condition without 24:00 or a later time, which WNTR would write to a file as noon or after."""
    if clause.relation in ("=", "<>"):
        return replace(clause, value=0)
    return replace(clause, relation="<=" if "<" in clause.relation else ">", value=DAY - 1)


class _Writer:
    def __init__(self, model: Any, network: Network) -> None:
        self.model = model
        self.network = network

    def action(self, action: Action, speed: str = "setting") -> Any:
        link = self.model.get_link(self.network.link_names[action.link])
        if action.setting is None:
            return wn.ControlAction(link, "status", LinkStatus(action.status))
        return wn.ControlAction(link, speed if link.link_type == "Pump" else "setting", action.setting)

    def control(self, control: Control) -> Any:
        action = control.action
        if action.status != ACTIVE and action.setting in (0, 1):  # WNTRSimulator has no speeds.
            action = Action(action.link, action.status)
        if control.node < 0:
            clause = Clause(False, control.trigger, -1, "=", control.value)
        elif any(reservoir.node == control.node for reservoir in self.network.reservoirs):
            raise _UnsupportedError("a control on a reservoir")
        else:
            clause = Clause(False, "pressure", control.node, "<" if control.trigger == "below" else ">", control.value)
        return wn.Control(self.condition(clause), self.action(action, "base_speed"))

    def rule(self, rule: Rule, name: str) -> Any:
        groups: list[Any] = []
        for clause in rule.clauses:
            condition = self.condition(clause)
            groups.append(wn.OrCondition(groups.pop(), condition) if clause.after_or and groups else condition)
        then, otherwise = ([self.action(action) for action in each] for each in (rule.then, rule.otherwise))
        return wn.Rule(reduce(wn.AndCondition, groups), then, otherwise, rule.priority, name)

    def condition(self, clause: Clause) -> Any:
        if clause.quantity == "clock" and clause.value >= DAY:
            clause = _within_the_day(clause)
        network = self.network
        quantity = clause.quantity
        value = clause.value
        relation = wn.Comparison[next(name for name, symbol in _RELATIONS.items() if symbol == clause.relation)]
        if quantity in ("time", "clock"):
            return (wn.SimTimeCondition if quantity == "time" else wn.TimeOfDayCondition)(self.model, relation, value)
        if quantity == "system demand":
            raise _UnsupportedError("a condition on the system's demand")
        if quantity in ("flow", "status", "setting"):
            return wn.ValueCondition(self.model.get_link(network.link_names[clause.index]), quantity, relation, value)
        node = self.model.get_node(network.node_names[clause.index])
        if quantity.endswith(" time"):
            return wn.ValueCondition(node, quantity.replace(" ", ""), relation, value / HOUR)
        if node.node_type == "Tank" and quantity != "demand" and clause.relation in ("=", "<>"):
            raise _UnsupportedError("a tank level that equals a value")
        attribute = "level" if (node.node_type, quantity) == ("Tank", "pressure") else quantity
        return wn.ValueCondition(node, attribute, relation, value)
