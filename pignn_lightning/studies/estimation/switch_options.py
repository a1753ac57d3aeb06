"""The switches that `discrete_states` may try.

A switch changes the status or the setting of some links, or puts tanks at a limit or takes them off it. Its penalty is
what its prior adds to the cost.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from pignn_lightning.hydraulics.conditions import Conditions, array_of
from pignn_lightning.network.elements import CLOSED, OPEN
from pignn_lightning.network.network import Network
from pignn_lightning.network.operation import Action
from pignn_lightning.simulation.pump_controls import adjusted_links, setting_of, starting_speeds
from pignn_lightning.studies.estimation.bad_data import Marks
from pignn_lightning.studies.estimation.evidence import Evidence
from pignn_lightning.studies.measurements.record import Floats, Indices
from pignn_lightning.studies.measurements.tank_limits import gauge_margins, level_range, may_be_empty, may_be_full


class UnknownStates(NamedTuple):
    """The links [rows, links] whose status, and whose speed or setting, may be another than was expected."""

    statuses: Marks
    settings: Marks


class Expectation(NamedTuple):
    """What was known of the discrete states of some rows before any switch."""

    unknown: UnknownStates
    #: The controls [rows, controls] that the expected levels call for, and that the expected state yet disobeys. A
    #: timer or a pressure has then overruled them.
    overruled: Marks

    @classmethod
    def of(cls, evidence: Evidence, unknown: UnknownStates) -> Expectation:
        network = evidence.prior.network
        own = evidence.prior.conditions
        overruled = _controls_in_force(network, array_of(own.tank_levels), evidence.settings.control_margin)
        settings = np.hstack([own.pump_speeds, own.valve_settings])
        for number in np.flatnonzero(overruled.any(axis=0)):
            action = network.operation.controls[number].action
            obeyed = array_of(own.statuses)[:, action.link] == action.status
            setting = setting_of(network, action)
            if setting is not None and action.status != CLOSED:
                obeyed &= settings[:, network.adjustable_links.index(action.link)] == setting
            overruled[:, number] &= ~obeyed
        return cls(unknown, overruled)

    def take(self, rows: Indices) -> Expectation:
        return Expectation(
            UnknownStates(self.unknown.statuses[rows], self.unknown.settings[rows]), self.overruled[rows]
        )


class Option(NamedTuple):
    """The conditions after a switch."""

    conditions: Conditions
    penalties: Floats  # [rows]: what it adds to the cost, and infinity where it is not to be tried


def options_of(
    evidence: Evidence, z: Floats, expectation: Expectation, poor: Marks, may_overrule_meters: bool
) -> list[Option]:
    """Return the switches that are worth a try in some row, given the unknowns and the rows that fit poorly."""
    links = _worth_a_try(_link_options(evidence, z, expectation, poor, may_overrule_meters))
    together = _worth_a_try(_with_tanks_shut(evidence, links, poor))
    return links + together + _worth_a_try(_tank_options(evidence, z, poor))


def _worth_a_try(options: Iterable[Option]) -> list[Option]:
    return [option for option in options if np.isfinite(option.penalties).any()]


def running_by_meter(evidence: Evidence) -> Marks:
    """Mark [rows, links] the pumps that could not be off unless their meter's reading were set aside."""
    return _metered_pumps(evidence, evidence.present & (evidence.readings > evidence.settings.residual_limit))


def _metered_pumps(evidence: Evidence, readings: Marks) -> Marks:
    """Mark [rows, links] the pumps that have one of these `readings` [rows, sensors] of their flow."""
    network = evidence.prior.network
    metered = np.zeros((len(readings), len(network.link_names)), dtype=bool)
    for sensor, marked in zip(evidence.sensors, readings.T, strict=True):
        if sensor.quantity == "flow" and network.is_pump[sensor.index]:
            metered[:, sensor.index] |= marked
    return metered


def _moves(network: Network, in_force: Marks) -> dict[tuple[Action, ...], Marks]:
    """Return every move, with the rows in which its controls are `in_force` [rows, controls].

    A move starts or stops one pump, or does what the file's controls or one of its rules do. Actions with one cause
    stay together, as when a pump starts and its bypass closes.
    """
    adjusted = adjusted_links(network)

    def plain(action: Action) -> Action:
        """Return the action with a speed or setting only if that can change, so that like moves are tried once."""
        is_adjusting = action.link in adjusted and action.status != CLOSED
        return Action(action.link, action.status, setting_of(network, action) if is_adjusting else None)

    moves: list[tuple[Action, ...]] = [
        (Action(pump.link, status),) for pump in network.pumps for status in (OPEN, CLOSED)
    ]
    moves += [tuple(map(plain, each)) for rule in network.operation.rules for each in (rule.then, rule.otherwise)]
    due = {move: np.zeros(len(in_force), dtype=bool) for move in moves if move}
    causes: dict[tuple[str, int, float], list[int]] = {}
    controls = network.operation.controls
    for number, control in enumerate(controls):
        causes.setdefault((control.trigger, control.node, control.value), []).append(number)
    for numbers in causes.values():
        move = tuple(plain(controls[number].action) for number in numbers)
        rows = due.setdefault(move, np.zeros(len(in_force), dtype=bool))
        rows |= in_force[:, numbers].all(axis=1)
    return due


def _controls_in_force(network: Network, levels: Floats, margin: float) -> Marks:
    """Mark [rows, controls] those whose level is past its mark by `margin`, and that no later one may undo."""
    tanks = {tank.node: number for number, tank in enumerate(network.tanks)}
    controls = network.operation.controls
    in_force = np.zeros((len(levels), len(controls)), dtype=bool)
    later: list[tuple[Action, Marks]] = []  # Each later action stands with the rows in which it may be due.
    for number, control in reversed(list(enumerate(controls))):
        if control.node not in tanks:
            continue
        excess = levels[:, tanks[control.node]] - control.value
        past_mark = -excess if control.trigger == "below" else excess
        in_force[:, number] = past_mark > margin
        for action, may_be_due in later:
            if action.link == control.action.link and action != control.action:
                in_force[:, number] &= ~may_be_due
        later.append((control.action, past_mark > -margin))
    return in_force


def _link_options(
    evidence: Evidence, z: Floats, expectation: Expectation, poor: Marks, may_overrule_meters: bool
) -> Iterator[Option]:
    """Yield the switches of links. In a poor fit any link may switch.

    A move that the estimated levels call for is always tried, and is favoured, but it neither starts nor stops a pump
    that has a meter.
    """
    unknown = expectation.unknown
    if not (unknown.statuses.any() or unknown.settings.any()):
        return
    network = evidence.prior.network
    own = evidence.prior.conditions
    switch_cost = evidence.settings.switch_cost
    metered = _metered_pumps(evidence, evidence.present)
    unmetered = UnknownStates(unknown.statuses & ~metered, unknown.settings)
    if not may_overrule_meters:
        is_running = running_by_meter(evidence) & (array_of(own.statuses) != CLOSED)
        unknown = UnknownStates(unknown.statuses & ~is_running, unknown.settings)
    levels = evidence.prior.levels_at(z)
    speeds = starting_speeds(network, levels)
    in_force = _controls_in_force(network, levels, evidence.settings.control_margin) & ~expectation.overruled
    for move, due in _moves(network, in_force).items():
        if (poor | due).any():
            conditions, changed = _after_move(network, own, move, unmetered, speeds)
            penalties = np.where(due, -switch_cost, switch_cost)
            yield Option(conditions, np.where(changed & (poor | due), penalties, np.inf))
        if poor.any() and metered[:, [action.link for action in move]].any():
            conditions, _ = _after_move(network, own, move, unknown, speeds)
            against_meter = (array_of(conditions.statuses != own.statuses) & metered).any(axis=1)
            yield Option(conditions, np.where(against_meter & poor, switch_cost, np.inf))


def _after_move(
    network: Network, own: Conditions, move: Iterable[Action], unknown: UnknownStates, starting: Floats
) -> tuple[Conditions, Marks]:
    """Take each action as far as its link is `unknown`, and mark the rows that changed.

    A stopped pump that is opened with no speed gets its entry in `starting` [rows, pumps].
    """
    pumps = len(network.pumps)
    devices = network.adjustable_links
    own_statuses = array_of(own.statuses)
    own_settings = np.hstack([own.pump_speeds, own.valve_settings])
    statuses = own_statuses.copy()
    settings = own_settings.copy()
    for action in move:
        statuses[unknown.statuses[:, action.link], action.link] = action.status
        if action.link not in devices or action.status == CLOSED:
            continue
        column = devices.index(action.link)
        rows = statuses[:, action.link] == action.status
        if action.setting is not None:
            settings[rows & unknown.settings[:, action.link], column] = action.setting
        if column < pumps:
            stopped = rows & (settings[:, column] == 0)
            settings[stopped, column] = starting[stopped, column]
    changed = (statuses != own_statuses).any(axis=1) | (settings != own_settings).any(axis=1)
    speeds, valves = map(torch.from_numpy, np.split(settings, [pumps], axis=1))
    return replace(own, statuses=torch.from_numpy(statuses), pump_speeds=speeds, valve_settings=valves), changed


def _in_margin(evidence: Evidence) -> Marks:
    """Mark [rows, tanks] the tanks that are not at a limit, but so near one that a gauge could not tell."""
    prior = evidence.prior
    levels = array_of(prior.conditions.tank_levels)
    is_near = may_be_empty(prior.network, levels) | may_be_full(prior.network, levels)
    return is_near & ~prior.at_limit & (prior.spreads.of_levels(prior.network) > 0)


def _with_tanks_shut(evidence: Evidence, options: list[Option], poor: Marks) -> Iterator[Option]:
    """Yield these switches of links again for the poor fits, with each tank that may have shut at its limit.

    Neither change need help alone, as when a tank would fill only once a pump is started.
    """
    in_margin = _in_margin(evidence) & poor[:, None]
    rows = in_margin.any(axis=1)
    if not rows.any():
        return
    own = array_of(evidence.prior.conditions.tank_levels)
    low, high = level_range(evidence.prior.network)
    limits = np.where(2 * own > low + high, high, low)
    levels = torch.from_numpy(np.where(in_margin, limits, own))
    for conditions, penalties in options:
        yield Option(replace(conditions, tank_levels=levels), np.where(rows, penalties, np.inf))


def _tank_options(evidence: Evidence, z: Floats, poor: Marks) -> Iterator[Option]:
    """Yield the switches of tanks, each alone and several together, since several are often full together.

    A gauge cannot tell a full tank from one that is nearly so. So a tank at a limit may always leave it, and one within
    a gauge's margin may always be at it, with no penalty. In a poor fit, so may one whose estimate is near, at a cost.
    """
    prior = evidence.prior
    inset = evidence.settings.level_inset
    switch_cost = evidence.settings.switch_cost
    own = array_of(prior.conditions.tank_levels)
    spreads = prior.spreads.of_levels(prior.network)
    low, high = level_range(prior.network)
    estimates = prior.levels_at(z)
    movable = (spreads > 0) & (high - low > 2 * inset)
    leaving = prior.at_limit & movable
    may_reach = ~prior.at_limit & movable
    in_margin = movable & _in_margin(evidence)
    nearer_limits = np.where(2 * np.where(in_margin, own, estimates) > low + high, high, low)
    is_near = np.abs(nearer_limits - estimates) < spreads + gauge_margins(prior.network)
    reaching = may_reach & ~in_margin & is_near & poor[:, None]
    switched_levels = np.where(leaving, own.clip(low + inset, high - inset), nearer_limits)
    distances = ((nearer_limits - own) / np.where(movable, spreads, 1.0)) ** 2

    def option(moved: Marks, least: int) -> Option:
        """Return the option that moves these tanks, in the rows in which they are at least so many."""
        conditions = replace(prior.conditions, tank_levels=torch.from_numpy(np.where(moved, switched_levels, own)))
        far = moved & reaching
        penalties = switch_cost * far.any(axis=1) + (distances * far).sum(axis=1)
        return Option(conditions, np.where(moved.sum(axis=1) >= least, penalties, np.inf))

    yield option(in_margin, least=2)
    yield option(leaving, least=2)
    yield option((in_margin | reaching) & reaching.any(axis=1, keepdims=True), least=2)
    for number in np.flatnonzero(movable):
        yield option((leaving | in_margin | reaching) & (np.arange(len(low)) == number), least=1)
