"""A greedy search of the discrete states: whether each pump runs, and whether each tank is full or empty.

No gradient can make those choices, so the other choices are tried. A switch is one such change, and its penalty is
what its prior adds to the cost. Each round ranks the switches by the linearised model, fits the best few in full, and
makes the best one in each row.
"""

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
from pignn_lightning.network.pump_speeds import FULL_SPEED, speeds_when_opened
from pignn_lightning.studies.estimation.bad_data import Marks
from pignn_lightning.studies.estimation.evidence import Evidence, MapEstimate, is_plausible
from pignn_lightning.studies.estimation.gauss_newton import fitted, predicted_scores
from pignn_lightning.studies.measurements.record import Floats, Indices
from pignn_lightning.studies.measurements.tank_limits import GAUGE_MARGIN, level_range


class _Option(NamedTuple):
    """The conditions after a switch."""

    conditions: Conditions
    penalties: Floats  # [rows]: what it adds to the cost, and infinity where it is not to be tried


def with_switches(evidence: Evidence, fit: MapEstimate, unknown: Marks, reject: bool) -> tuple[Evidence, Floats]:
    """Make the best switch in each row, while any helps. `unknown` [rows, links] marks the links that may switch.

    This changes `fit`. It returns the evidence with the conditions that the fit now belongs to, and what each row's
    switches have added to its cost.
    """
    settings = evidence.settings
    count = len(fit.z)
    conditions = evidence.prior.conditions.map(lambda value: value.expand(count, -1).clone())
    evidence = evidence.under(conditions)
    rows = np.flatnonzero(evidence.present.any(axis=1))
    penalties = np.zeros(count)
    for _ in range(settings.max_switch_rounds):
        if not len(rows):
            break
        part = evidence.take(rows)
        current = fit.take(rows)
        poor = _fits_poorly(part, current)
        options = chain(_link_options(part, current, unknown[rows], poor), _tank_options(part, current, poor))
        scores = part.scores(current)
        switched = np.zeros(len(rows), dtype=bool)
        paid = np.zeros(len(rows))
        for option in _best_options(part, current, options, scores + settings.switch_cost_margin, reject):
            tried = np.flatnonzero(np.isfinite(option.penalties))
            if not len(tried):
                break
            trial = part.under(option.conditions).take(tried)
            found = fitted(trial, reject)
            reached = trial.scores(found) + option.penalties[tried]
            better = found.converged & (reached < scores[tried])
            improved = tried[better]
            scores[improved] = reached[better]
            switched[improved] = True
            paid[improved] = option.penalties[improved]
            fit.put(rows[improved], found.take(better))
            _copy_rows(conditions, rows[improved], option.conditions, improved)
        penalties[rows] += paid
        rows = rows[switched]
    return evidence, penalties


def _fits_poorly(evidence: Evidence, fit: MapEstimate) -> Marks:
    """Mark the rows that did not converge, that fail the χ² test, or in which a reading was set aside."""
    settings = evidence.settings
    plausible = is_plausible(fit.costs, fit.z, fit.used, settings.poor_fit_p_value, settings)
    return ~(fit.converged & plausible) | (fit.used != evidence.present).any(axis=1)


def _copy_rows(target: Conditions, rows: Indices, source: Conditions, source_rows: Indices) -> None:
    for name, values in target.items():
        array_of(values)[rows] = array_of(getattr(source, name))[source_rows]


def _best_options(
    evidence: Evidence, fit: MapEstimate, options: Iterable[_Option], ceilings: Floats, reject: bool
) -> Iterator[_Option]:
    """Yield for each row the few options whose linearised scores are least and under its ceiling, the best first."""
    shortlist = []
    scores = []
    for option in options:
        rows = np.flatnonzero(np.isfinite(option.penalties))
        if not len(rows):
            continue
        predicted = option.penalties.copy()
        predicted[rows] += predicted_scores(evidence.under(option.conditions).take(rows), fit.z[rows], reject)
        if (predicted < ceilings).any():
            shortlist.append(option)
            scores.append(predicted)
    ranking = np.argsort(scores, axis=0, kind="stable")
    for choices in ranking[: evidence.settings.fitted_switches]:
        mixed = _Option(evidence.prior.conditions.map(torch.clone), np.full(len(ceilings), np.inf))
        for number in np.unique(choices):
            rows = np.flatnonzero((choices == number) & (scores[number] < ceilings))
            mixed.penalties[rows] = shortlist[number].penalties[rows]
            _copy_rows(mixed.conditions, rows, shortlist[number].conditions, rows)
        yield mixed


def _moves(network: Network, levels: Floats) -> dict[tuple[Action, ...], Marks]:
    """Return every move, with the rows in which the tanks' `levels` call for it.

    A move starts or stops one pump, or does what the file's controls or one of its rules do. Actions with one cause
    stay together, as when a pump starts and its bypass closes.
    """
    pumps = [pump.link for pump in network.pumps]
    tanks = [tank.node for tank in network.tanks]

    def plain(action: Action) -> Action:
        """A pump keeps its speed unless the action names another."""
        if action.link in pumps and action.setting in (0, FULL_SPEED):
            return Action(action.link, action.status)
        return action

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
            rows |= level < value - GAUGE_MARGIN if trigger == "below" else level > value + GAUGE_MARGIN
    return due


def _link_options(evidence: Evidence, fit: MapEstimate, unknown: Marks, poor: Marks) -> Iterator[_Option]:
    """Yield the switches of links. In a poor fit any link may switch.

    A move that the estimated levels call for is always tried, and is favoured, unless it goes against a pump's meter.
    """
    if not unknown.any():
        return
    network = evidence.prior.network
    own = evidence.prior.conditions
    switch_cost = evidence.settings.switch_cost
    metered = np.zeros(unknown.shape, dtype=bool)
    for sensor, present in zip(evidence.sensors, evidence.present.T, strict=True):
        if sensor.quantity == "flow" and network.is_pump[sensor.index]:
            metered[:, sensor.index] |= present
    for move, due in _moves(network, evidence.prior.levels_at(fit.z)).items():
        conditions, changed = _after_move(network, own, move, unknown & ~metered)
        tried = changed.any(axis=1) & (poor | due)
        penalties = np.where(due, -switch_cost, switch_cost)
        yield _Option(conditions, np.where(tried, penalties, np.inf))
        if poor.any() and metered[:, [action.link for action in move]].any():
            conditions, changed = _after_move(network, own, move, unknown)
            tried = (changed & metered).any(axis=1) & poor
            yield _Option(conditions, np.where(tried, switch_cost, np.inf))


def _after_move(network: Network, own: Conditions, move: Iterable[Action], free: Marks) -> tuple[Conditions, Marks]:
    """Take each action in the rows in which its link is `free`. Also mark [rows, links] the links that changed."""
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
            elif column < pumps:
                settings[:, column] = speeds_when_opened(settings[:, column], rows)
    changed = statuses != own_statuses
    changed[:, devices] |= settings != own_settings
    speeds, valves = map(torch.from_numpy, np.split(settings, [pumps], axis=1))
    return replace(own, statuses=torch.from_numpy(statuses), pump_speeds=speeds, valve_settings=valves), changed


def _tank_options(evidence: Evidence, fit: MapEstimate, poor: Marks) -> Iterator[_Option]:
    """Yield the switches of tanks. One at a limit may always leave it, with no penalty. In a poor fit, one that is
    near a limit may be at it.

    A gauge cannot tell a full tank from one that is nearly so, and several are often full together. So one option,
    with no penalty either, moves all that are within a gauge's margin of a limit, and another all that are near one.
    """
    prior = evidence.prior
    inset = evidence.settings.level_inset
    switch_cost = evidence.settings.switch_cost
    own = array_of(prior.conditions.tank_levels)
    spreads = prior.spreads.of_levels(prior.network)
    low, high = level_range(prior.network)
    estimates = prior.levels_at(fit.z)
    movable = (spreads > 0) & (high - low > 2 * inset)
    nearer_limits = np.where(2 * estimates > low + high, high, low)
    leaving = prior.at_limit & movable
    may_reach = ~prior.at_limit & movable & poor[:, None]
    switched_levels = np.where(leaving, own.clip(low + inset, high - inset), nearer_limits)

    def option(moved: Marks, penalties: Floats | float) -> _Option:
        levels = np.where(moved, switched_levels, own)
        conditions = replace(prior.conditions, tank_levels=torch.from_numpy(levels))
        return _Option(conditions, np.where(moved.any(axis=1), penalties, np.inf))

    yield option(may_reach & (np.abs(nearer_limits - own) < GAUGE_MARGIN), 0.0)
    reaching = may_reach & (np.abs(nearer_limits - estimates) < spreads + GAUGE_MARGIN)
    distances = ((nearer_limits - own) / np.where(movable, spreads, 1.0)) ** 2 * reaching
    several = reaching.sum(axis=1, keepdims=True) > 1
    yield option(reaching & several, switch_cost + distances.sum(axis=1))
    for number in np.flatnonzero(movable):
        alone = (leaving | reaching) & (np.arange(len(low)) == number)
        yield option(alone, np.where(leaving[:, number], 0.0, switch_cost + distances[:, number]))
