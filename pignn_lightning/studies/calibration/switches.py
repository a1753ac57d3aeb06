"""What tank levels or pressures switch on and off, where the record does not tell its state.

A run of the file seldom switches them when the real network did, so the readings decide, row by row.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pignn_lightning.network.elements import CLOSED
from pignn_lightning.network.network import Network
from pignn_lightning.network.operation import Action, Control
from pignn_lightning.network.pump_speeds import speeds_when_opened
from pignn_lightning.studies.measurements.operation import observed_course
from pignn_lightning.studies.measurements.record import Floats, Record

Mask = NDArray[np.bool_]


@dataclass(frozen=True)
class Switch:
    """Links that act on the same triggers, such as a pump and its bypass; or a tank, which shuts when it is full."""

    openings: tuple[Action, ...]  # These actions put each of its links into service.
    unknown: Mask  # [rows]: whether the record leaves its state unknown
    tank: int | None = None


def triggered_links(network: Network) -> dict[int, tuple[frozenset[object], Action]]:
    """Return, for each link that is opened and closed, and not by time alone: what triggers it, and what opens it."""
    actions = dict[int, list[Action]]()
    triggers = dict[int, set[object]]()

    def add(action: Action, trigger: object) -> None:
        actions.setdefault(action.link, []).append(action)
        triggers.setdefault(action.link, set()).add(trigger)

    for control in network.operation.controls:
        add(control.action, (control.node, control.value) if control.node >= 0 else None)
    for rule in network.operation.rules:
        timed = all(clause.quantity in ("time", "clock") for clause in rule.clauses)
        for action in (*rule.then, *rule.otherwise):
            add(action, None if timed else rule.clauses)
    found = {}
    for link, own in actions.items():
        openings = [action for action in own if action.status != CLOSED]
        if triggers[link] - {None} and 0 < len(openings) < len(own):
            found[link] = frozenset(triggers[link]), openings[0]
    return found


def level_controls(network: Network) -> list[Control]:
    """Return the controls on tanks' levels, and the same for rules that say no more than such controls would."""
    tanks = [tank.node for tank in network.tanks]
    found = list[Control]()
    for rule in network.operation.rules:
        own = {action.link for action in (*rule.then, *rule.otherwise)}
        clauses = [each for each in rule.clauses if not (each.quantity == "status" and each.index in own)]
        if not all(each.after_or for each in clauses[1:]):
            continue
        for clause in clauses:
            if clause.quantity in ("head", "pressure") and clause.relation not in ("=", "<>"):
                level = clause.value - network.elevations[clause.index] * (clause.quantity == "head")
                met, unmet = ("above", "below") if ">" in clause.relation else ("below", "above")
                found += [Control(rule.name, met, level, action, clause.index) for action in rule.then]
                if len(rule.clauses) == 1:
                    found += [Control(rule.name, unmet, level, action, clause.index) for action in rule.otherwise]
    return [each for each in (*network.operation.controls, *found) if each.node in tanks]


def switches_of(network: Network, record: Record) -> list[Switch]:
    if record.times is None:
        return []
    observed = observed_course(network, record)
    controls = level_controls(network)
    together = dict[object, Switch]()
    for number, tank in enumerate(network.tanks):
        limits = [each.value for each in controls if (each.node, each.trigger) == (tank.node, "above")]
        is_kept_from_filling = tank.overflows or min(limits, default=np.inf) < tank.maximum
        if np.isnan(observed.levels[:, number]).all() and not is_kept_from_filling:
            together[number] = Switch((), np.ones(len(record), dtype=bool), number)
    for link, (triggers, opening) in triggered_links(network).items():
        unknown = np.isnan(observed.statuses[:, np.searchsorted(observed.links, link)])
        if unknown.any():
            key = triggers, unknown.tobytes()
            earlier = together[key].openings if key in together else ()
            together[key] = Switch((*earlier, opening), unknown)
    return list(together.values())


def flip(network: Network, switch: Switch, rows: Mask, inputs: dict[str, Floats]) -> None:
    """In these rows of `inputs`, close the switch's open links and open its closed ones, or fill its tank."""
    if switch.tank is not None:
        inputs["tank_levels"][rows, switch.tank] = network.tanks[switch.tank].maximum
    statuses = inputs["statuses"]
    for action in switch.openings:
        opened = rows & (statuses[:, action.link] == CLOSED)
        statuses[rows, action.link] = CLOSED
        statuses[opened, action.link] = action.status
        link = network.link_names[action.link]
        for name, devices in (("pump_speeds", network.pump_names), ("valve_settings", network.valve_names)):
            if action.setting is not None and link in devices:
                inputs[name][opened, devices.index(link)] = action.setting
        if network.is_pump[action.link]:
            speeds = inputs["pump_speeds"][:, network.pump_names.index(link)]
            speeds[:] = speeds_when_opened(speeds, opened)
