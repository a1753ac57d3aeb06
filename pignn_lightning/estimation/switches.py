"""Whether a pump runs, or a tank is full, is a choice that no gradient can make. So the other choices are tried."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from pignn_lightning.estimation.gauss_newton import Evidence, Fit, fitted, foreseen_scores
from pignn_lightning.estimation.prior import INSET
from pignn_lightning.estimation.screening import Marks
from pignn_lightning.hydraulics.conditions import Conditions, array_of
from pignn_lightning.measurements.record import Floats, Indices
from pignn_lightning.network.elements import CLOSED, OPEN
from pignn_lightning.network.network import Network
from pignn_lightning.network.operation import Action

#: What a switch adds to the cost: as much as an unknown that is three standard deviations from the file's value.
_SWITCH = 9.0
_POOR = 0.05  # a fit is poor if sound readings would cost as much with less than this probability
_HOPE = 10.0  # a switch is fitted in full if its linearised score is at most this much worse than the present one
_ROUNDS = 6  # and so the most switches in a row
_GAUGE_ERROR = 0.1  # m


class _Option(NamedTuple):
    conditions: Conditions
    prices: Floats  # [rows]: what it adds to the cost, and infinity where it is not to be tried


def with_switches(evidence: Evidence, fit: Fit, unknown: Marks, reject: bool) -> Evidence:
    """Make the best switch in each row, while any helps. `unknown` [rows, links] marks the links that may switch.

    This changes `fit`, and returns the evidence with the conditions that it now belongs to.
    """
    count = len(fit.z)
    conditions = evidence.prior.conditions.map(lambda value: value.expand(count, -1).clone())
    evidence, rows = _under(evidence, conditions), np.flatnonzero(evidence.present.any(axis=1))
    for _ in range(_ROUNDS):
        if not len(rows):
            break
        part, present = evidence.take(rows), fit.take(rows)
        scores = present.scores(part.present)
        best = _most_promising(part, present, unknown[rows], scores + _HOPE, reject)
        if not len(hopeful := np.flatnonzero(np.isfinite(best.prices))):
            break
        trial = _under(part, best.conditions).take(hopeful)
        found = fitted(trial, reject)
        better = found.converged & (found.scores(trial.present) + best.prices[hopeful] < scores[hopeful])
        rows = rows[hopeful[better]]
        fit.put(rows, found.take(better))
        _put(conditions, rows, best.conditions, hopeful[better])
    return evidence


def _under(evidence: Evidence, conditions: Conditions) -> Evidence:
    return replace(evidence, prior=replace(evidence.prior, conditions=conditions))


def _put(target: Conditions, rows: Indices, source: Conditions, source_rows: Indices) -> None:
    for name, values in target.items():
        array_of(values)[rows] = array_of(getattr(source, name))[source_rows]


def _most_promising(evidence: Evidence, fit: Fit, unknown: Marks, bars: Floats, reject: bool) -> _Option:
    """For each row, the option with the least linearised score, if that is under its bar."""
    poor = ~(fit.converged & fit.is_plausible(_POOR)) | (fit.used != evidence.present).any(axis=1)
    best, bars = _Option(evidence.prior.conditions.map(torch.clone), np.full(len(bars), np.inf)), bars.copy()
    for options in (_link_options(evidence, unknown & poor[:, None]), _tank_options(evidence, fit, poor)):
        for option in options:
            if not len(rows := np.flatnonzero(np.isfinite(option.prices))):
                continue
            scores = foreseen_scores(_under(evidence, option.conditions).take(rows), fit.z[rows], reject)
            scores += option.prices[rows]
            rows, scores = rows[scores < bars[rows]], scores[scores < bars[rows]]
            bars[rows], best.prices[rows] = scores, option.prices[rows]
            _put(best.conditions, rows, option.conditions, rows)
    return best


def _moves(network: Network) -> list[tuple[Action, ...]]:
    """Starting or stopping each pump, and whatever the file's controls and rules do. Actions with one cause stay
    together, as when a pump's bypass closes as the pump starts.
    """
    causes: dict[tuple[str, int, float], list[Action]] = {}
    for control in network.operation.controls:
        causes.setdefault((control.trigger, control.node, control.value), []).append(control.action)
    moves: list[tuple[Action, ...]] = [
        (Action(pump.link, status),) for pump in network.pumps for status in (OPEN, CLOSED)
    ]
    moves += [tuple(actions) for actions in causes.values()]
    moves += [actions for rule in network.operation.rules for actions in (rule.then, rule.otherwise)]
    # A pump keeps its speed unless the action names another.
    pumps = {pump.link for pump in network.pumps}
    plain = [
        tuple(Action(a.link, a.status) if a.link in pumps and a.setting in (0, 1) else a for a in move)
        for move in moves
    ]
    return list(dict.fromkeys(plain))


def _link_options(evidence: Evidence, unknown: Marks) -> Iterator[_Option]:
    network, own = evidence.prior.network, evidence.prior.conditions
    pumps, devices = (
        len(network.pumps),
        [pump.link for pump in network.pumps] + [valve.link for valve in network.valves],
    )
    own_statuses, own_settings = array_of(own.statuses), np.hstack([own.pump_speeds, own.valve_settings])
    for move in _moves(network) if unknown.any() else ():
        statuses, settings = own_statuses.copy(), own_settings.copy()
        for action in move:
            rows = unknown[:, action.link]
            statuses[rows, action.link] = action.status
            if action.link in devices and action.status != CLOSED:
                column = devices.index(action.link)
                if action.setting is not None:
                    settings[rows, column] = action.setting
                elif column < pumps:  # as in EPANET, opening a stopped pump runs it at full speed
                    settings[rows & (settings[:, column] == 0), column] = 1.0
        changed = (statuses != own_statuses).any(axis=1) | (settings != own_settings).any(axis=1)
        speeds, valves = map(torch.from_numpy, np.split(settings, [pumps], axis=1))
        conditions = replace(own, statuses=torch.from_numpy(statuses), pump_speeds=speeds, valve_settings=valves)
        yield _Option(conditions, np.where(changed, _SWITCH, np.inf))


def _tank_options(evidence: Evidence, fit: Fit, poor: Marks) -> Iterator[_Option]:
    """A tank at a limit may always leave it, at no price. In a poor fit, one that is near a limit may be at it.

    A gauge cannot tell a full tank from one that is nearly so, and several are often full together. So one option,
    which is free too, moves all that are within a gauge's error of a limit.
    """
    prior, tanks = evidence.prior, evidence.prior.network.tanks
    own, spreads = array_of(prior.conditions.tank_levels), prior.spreads.of_levels(prior.network)
    low, high = np.array([(tank.minimum, tank.maximum) for tank in tanks]).reshape(-1, 2).T
    estimates, movable = own + spreads * fit.z[:, prior.levels], (spreads > 0) & (high - low > 2 * INSET)
    limits = np.where(2 * estimates > low + high, high, low)
    leaving, may_reach = prior.at_limit & movable, ~prior.at_limit & movable & poor[:, None]

    def option(moved: Marks, prices: Floats | float) -> _Option:
        levels = np.where(moved, np.where(leaving, own.clip(low + INSET, high - INSET), limits), own)
        conditions = replace(prior.conditions, tank_levels=torch.from_numpy(levels))
        return _Option(conditions, np.where(moved.any(axis=1), prices, np.inf))

    yield option(may_reach & (np.abs(limits - own) < _GAUGE_ERROR), 0.0)
    reaching = may_reach & (np.abs(limits - estimates) < spreads + _GAUGE_ERROR)
    for number in np.flatnonzero(movable):
        distance = (limits - own)[:, number] / spreads[number]
        alone = (leaving | reaching) & (np.arange(len(tanks)) == number)
        yield option(alone, np.where(leaving[:, number], 0.0, _SWITCH + distance**2))
