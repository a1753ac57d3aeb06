"""Whether a pump runs, or a tank is full, is a choice that no gradient can make. So the other choices are tried."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

import numpy as np
import torch

from pignn_lightning.hydraulics.conditions import Conditions, array_of
from pignn_lightning.network.elements import CLOSED, OPEN
from pignn_lightning.network.network import Network
from pignn_lightning.network.operation import Action
from pignn_lightning.studies.estimation.gauss_newton import Evidence, MapEstimate, fitted, foreseen_scores
from pignn_lightning.studies.estimation.prior import INSET
from pignn_lightning.studies.estimation.screening import Marks
from pignn_lightning.studies.measurements.record import Floats, Indices

#: What a switch adds to the cost: as much as an unknown that is three standard deviations from the file's value.
_SWITCH = 9.0
_POOR = 0.05  # a fit is poor if sound readings would cost as much with less than this probability
_HOPE = 10.0  # a switch is fitted in full if its linearised score is at most this much worse than the present one
_TRIES = 3  # switches that are fitted in full, in each round
_ROUNDS = 6  # each makes at most one switch in each row
_GAUGE_ERROR = 0.1  # m


class _Option(NamedTuple):
    conditions: Conditions
    prices: Floats  # [rows]: what it adds to the cost, and infinity where it is not to be tried


def with_switches(evidence: Evidence, fit: MapEstimate, unknown: Marks, reject: bool) -> tuple[Evidence, Floats]:
    """Make the best switch in each row, while any helps. `unknown` [rows, links] marks the links that may switch.

    This changes `fit`. It returns the evidence with the conditions that the fit now belongs to, and what each row's
    switches have added to its cost.
    """
    count = len(fit.z)
    conditions = evidence.prior.conditions.map(lambda value: value.expand(count, -1).clone())
    evidence, rows = evidence.under(conditions), np.flatnonzero(evidence.present.any(axis=1))
    prices = np.zeros(count)
    for _ in range(_ROUNDS):
        if not len(rows):
            break
        part = evidence.take(rows)
        present = fit.take(rows)
        poor = ~(present.converged & present.is_plausible(_POOR)) | (present.used != part.present).any(axis=1)
        options = chain(_link_options(part, present, unknown[rows], poor), _tank_options(part, present, poor))
        scores = present.scores(part.present)
        switched = np.zeros(len(rows), dtype=bool)
        paid = np.zeros(len(rows))
        for option in _most_promising(part, present, options, scores + _HOPE, reject):
            if not len(tried := np.flatnonzero(np.isfinite(option.prices))):
                break
            trial = part.under(option.conditions).take(tried)
            found = fitted(trial, reject)
            reached = found.scores(trial.present) + option.prices[tried]
            better = found.converged & (reached < scores[tried])
            improved = tried[better]
            scores[improved] = reached[better]
            switched[improved] = True
            paid[improved] = option.prices[improved]
            fit.put(rows[improved], found.take(better))
            _put(conditions, rows[improved], option.conditions, improved)
        prices[rows] += paid
        rows = rows[switched]
    return evidence, prices


def _put(target: Conditions, rows: Indices, source: Conditions, source_rows: Indices) -> None:
    for name, values in target.items():
        array_of(values)[rows] = array_of(getattr(source, name))[source_rows]


def _most_promising(
    evidence: Evidence, fit: MapEstimate, options: Iterable[_Option], bars: Floats, reject: bool
) -> Iterator[_Option]:
    """For each row, the few options whose linearised scores are least and under its bar, from the best one down."""
    hopeful = []
    scores = []
    for option in options:
        if len(rows := np.flatnonzero(np.isfinite(option.prices))):
            foreseen = option.prices.copy()
            foreseen[rows] += foreseen_scores(evidence.under(option.conditions).take(rows), fit.z[rows], reject)
            if (foreseen < bars).any():
                hopeful.append(option)
                scores.append(foreseen)
    for choices in np.argsort(scores, axis=0, kind="stable")[:_TRIES]:
        mixed = _Option(evidence.prior.conditions.map(torch.clone), np.full(len(bars), np.inf))
        for number in np.unique(choices):
            rows = np.flatnonzero((choices == number) & (scores[number] < bars))
            mixed.prices[rows] = hopeful[number].prices[rows]
            _put(mixed.conditions, rows, hopeful[number].conditions, rows)
        yield mixed


def _moves(network: Network, levels: Floats) -> dict[tuple[Action, ...], Marks]:
    """Starting or stopping each pump, and whatever the file's controls and rules do, each with the rows in which the
    tanks' `levels` call for it. Actions with one cause stay together, as when a pump starts and its bypass closes.
    """
    pumps = [pump.link for pump in network.pumps]
    tanks = [tank.node for tank in network.tanks]

    def plain(action: Action) -> Action:
        """A pump keeps its speed unless the action names another."""
        return Action(action.link, action.status) if action.link in pumps and action.setting in (0, 1) else action

    causes: dict[tuple[str, int, float], list[Action]] = {}
    for control in network.operation.controls:
        causes.setdefault((control.trigger, control.node, control.value), []).append(control.action)
    moves: list[tuple[Action, ...]] = [(Action(link, status),) for link in pumps for status in (OPEN, CLOSED)]
    moves += [tuple(map(plain, each)) for rule in network.operation.rules for each in (rule.then, rule.otherwise)]
    due = {move: np.zeros(len(levels), dtype=bool) for move in moves}
    for (trigger, node, value), actions in causes.items():
        rows = due.setdefault(tuple(map(plain, actions)), np.zeros(len(levels), dtype=bool))
        if node in tanks:
            level = levels[:, tanks.index(node)]
            rows |= level < value - _GAUGE_ERROR if trigger == "below" else level > value + _GAUGE_ERROR
    return due


def _link_options(evidence: Evidence, fit: MapEstimate, unknown: Marks, poor: Marks) -> Iterator[_Option]:
    """In a poor fit any link may switch. A move that the estimated levels call for is always tried, and is favoured,
    unless it goes against a pump's own meter.
    """
    if not unknown.any():
        return
    network = evidence.prior.network
    own = evidence.prior.conditions
    metered = np.zeros(unknown.shape, dtype=bool)
    for sensor, present in zip(evidence.sensors, evidence.present.T, strict=True):
        if sensor.quantity == "flow" and network.is_pump[sensor.index]:
            metered[:, sensor.index] |= present
    for move, due in _moves(network, evidence.prior.levels_at(fit.z)).items():
        conditions, changed = _after_move(network, own, move, unknown & ~metered)
        tried = changed.any(axis=1) & (poor | due)
        yield _Option(conditions, np.where(tried, np.where(due, -_SWITCH, _SWITCH), np.inf))
        if poor.any() and metered[:, [action.link for action in move]].any():
            conditions, changed = _after_move(network, own, move, unknown)
            yield _Option(conditions, np.where((changed & metered).any(axis=1) & poor, _SWITCH, np.inf))


def _after_move(network: Network, own: Conditions, move: Iterable[Action], free: Marks) -> tuple[Conditions, Marks]:
    """Take each action in the rows in which its link is `free`. Also marks [rows, links] the links that changed."""
    pumps = len(network.pumps)
    devices = network.adjustable_links
    own_statuses = array_of(own.statuses)
    own_settings = np.hstack([own.pump_speeds, own.valve_settings])
    statuses = own_statuses.copy()
    settings = own_settings.copy()
    for action in move:
        rows = free[:, action.link]
        statuses[rows, action.link] = action.status
        if action.link in devices and action.status != CLOSED:
            column = devices.index(action.link)
            if action.setting is not None:
                settings[rows, column] = action.setting
            elif column < pumps:  # as in EPANET, opening a stopped pump runs it at full speed
                settings[rows & (settings[:, column] == 0), column] = 1.0
    changed = statuses != own_statuses
    changed[:, devices] |= settings != own_settings
    speeds, valves = map(torch.from_numpy, np.split(settings, [pumps], axis=1))
    return replace(own, statuses=torch.from_numpy(statuses), pump_speeds=speeds, valve_settings=valves), changed


def _tank_options(evidence: Evidence, fit: MapEstimate, poor: Marks) -> Iterator[_Option]:
    """A tank at a limit may always leave it, at no price. In a poor fit, one that is near a limit may be at it.

    A gauge cannot tell a full tank from one that is nearly so, and several are often full together. So one option,
    which is free too, moves all that are within a gauge's error of a limit, and another all that are near one.
    """
    prior = evidence.prior
    tanks = evidence.prior.network.tanks
    own = array_of(prior.conditions.tank_levels)
    spreads = prior.spreads.of_levels(prior.network)
    low, high = np.array([(tank.minimum, tank.maximum) for tank in tanks]).reshape(-1, 2).T
    estimates = prior.levels_at(fit.z)
    movable = (spreads > 0) & (high - low > 2 * INSET)
    limits = np.where(2 * estimates > low + high, high, low)
    leaving = prior.at_limit & movable
    may_reach = ~prior.at_limit & movable & poor[:, None]

    def option(moved: Marks, prices: Floats | float) -> _Option:
        levels = np.where(moved, np.where(leaving, own.clip(low + INSET, high - INSET), limits), own)
        conditions = replace(prior.conditions, tank_levels=torch.from_numpy(levels))
        return _Option(conditions, np.where(moved.any(axis=1), prices, np.inf))

    yield option(may_reach & (np.abs(limits - own) < _GAUGE_ERROR), 0.0)
    reaching = may_reach & (np.abs(limits - estimates) < spreads + _GAUGE_ERROR)
    distances = ((limits - own) / np.where(movable, spreads, 1.0)) ** 2 * reaching
    yield option(reaching & (reaching.sum(axis=1, keepdims=True) > 1), _SWITCH + distances.sum(axis=1))
    for number in np.flatnonzero(movable):
        alone = (leaving | reaching) & (np.arange(len(tanks)) == number)
        yield option(alone, np.where(leaving[:, number], 0.0, _SWITCH + distances[:, number]))
