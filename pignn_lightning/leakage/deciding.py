"""Choosing among the explanations of what the screen saw. Those that need no new leak are favoured."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pignn_lightning.leakage.alarms import Alarm
from pignn_lightning.leakage.explaining import Shape, Trial, trials
from pignn_lightning.leakage.history import History
from pignn_lightning.leakage.locating import Place
from pignn_lightning.leakage.placing import place_new
from pignn_lightning.measurements.record import Indices
from pignn_lightning.network.operation import DAY

#: Added to the evidence for a known leak that grows less or more, and for a shift of an unknown.
_FOR_SLOWING, _FOR_WIDENING, _FOR_SHIFT = 5.0, 1.0, 4.0
_FOR_BLIP = 0.8  # multiplies its evidence: to pass over a leak's first hours is to lose the best of them
_FOR_REPAIR = 2.0  # multiplies the evidence that a known leak has fallen, since its place may be a little wrong
_SITES, _SHIFTS = 3, 2  # how many of the screen's likeliest are tried
_SURGE_DAYS = 2
_EARLIER = 8  # periods


@dataclass(frozen=True)
class Explanation:
    shape: Shape
    onset: int  # the number of a period
    size: float  # of a step, or of a ramp's growth in a day
    cause: Place | Alarm | int  # a new leak, a known one, or one of the unknowns
    merit: float


def explain(history: History, known: Sequence[Alarm], hint: int, columns: Indices) -> Explanation | None:
    """`hint` is where the screen's test began, and `columns` are its own, from the likeliest on.

    There is no answer yet if the change began in the last interval, since it may be a blip, or if it may be a
    customer's surge.
    """
    screen, numbers = history.screen, history.since(2 * hint - history.now - _EARLIER)
    if len(numbers) < 2:
        return None
    sites, shifts = columns[columns < len(screen.sites)][:_SITES], columns[columns >= len(screen.sites)][:_SHIFTS]
    weights = np.zeros((history.unknowns.network.junction_count, len(known)), np.float32)
    for column, alarm in enumerate(known):
        weights[:, column] = history.tracker.weights(alarm.outflow, history.belief)
    updates, tried = [history.updates[number] for number in numbers], np.concatenate([sites, shifts])
    effects = [np.hstack([screen.effects(each)[:, tried], each.state.by_outflows @ weights]) for each in updates]
    found = trials(updates, history.ticks[numbers], effects, int(np.searchsorted(numbers, hint)))

    lasting = max((each for each in found if each.shape != "blip"), key=lambda each: each.evidence[: len(sites)].max())
    choices = [_new_leak(history, numbers, lasting, int(lasting.evidence[: len(sites)].argmax()))]
    for trial in found:
        onset = numbers[trial.onset]
        if trial.shape == "blip":
            choices.append(Explanation("blip", onset, 0.0, 0, trial.evidence.max() * _FOR_BLIP))
            continue
        for column, index in enumerate(screen.shifting[shifts - len(screen.sites)].tolist(), start=len(sites)):
            merit = trial.evidence[column] + _FOR_SHIFT
            choices.append(Explanation(trial.shape, onset, float(trial.sizes[column]), index, merit))
        for column, alarm in enumerate(known, start=len(tried)):
            if onset > alarm.outflow.born:
                merit = _merit_of_known(history, alarm, trial, column)
                choices.append(Explanation(trial.shape, onset, float(trial.sizes[column]), alarm, merit))
    best = max(choices, key=lambda choice: choice.merit)
    return None if history.ticks[best.onset] == history.ticks[history.now] or _may_be_a_surge(history, best) else best


def _may_be_a_surge(history: History, found: Explanation) -> bool:
    """Whether it is a young leak that an erratic customer nearby could be drawing."""
    age = history.times[history.now] - history.times[found.onset]
    if not isinstance(found.cause, Place) or found.shape != "step" or age >= _SURGE_DAYS * DAY:
        return False
    surges = history.tracker.scatter.surges(history.periods[found.onset])
    return bool((surges[found.cause.plausible] > abs(found.size)).any())


def _new_leak(history: History, numbers: Sequence[int], trial: Trial, column: int) -> Explanation:
    sign = 1 if trial.sizes[column] > 0 else -1
    place, size = place_new(history, numbers[trial.onset :], trial.course[trial.onset :], sign)
    merit = max(place.gain * trial.worth, trial.evidence[column])
    return Explanation(
        trial.shape, numbers[trial.onset], size if size * sign > 0 else trial.sizes[column], place, merit
    )


def _merit_of_known(history: History, alarm: Alarm, trial: Trial, column: int) -> float:
    growth, evidence = alarm.outflow.sign * trial.sizes[column], trial.evidence[column]
    if growth > 0:
        return evidence + _FOR_WIDENING
    if trial.shape == "ramp":
        return evidence + _FOR_SLOWING
    numbers, flows = alarm.course()  # the filter may have followed a part of the fall already
    lately = flows[history.times[numbers] >= history.times[history.now] - 2 * DAY].max(initial=0.0)
    return evidence * _FOR_REPAIR if -growth < 2.5 * lately else -np.inf
