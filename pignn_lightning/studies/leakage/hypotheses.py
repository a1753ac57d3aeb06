"""Choosing among the hypotheses that may explain a detected change. Those that need no new leak are favoured."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pignn_lightning.network.operation import DAY
from pignn_lightning.studies.leakage.alarms import Alarm
from pignn_lightning.studies.leakage.history import FilterHistory
from pignn_lightning.studies.leakage.localisation import Place
from pignn_lightning.studies.leakage.signatures import place_new
from pignn_lightning.studies.leakage.time_profiles import Shape, Trial, trials
from pignn_lightning.studies.measurements.record import Indices

#: Added to the evidence for a known leak that grows less or more, and for a shift of an unknown.
_FOR_SLOWING, _FOR_WIDENING, _FOR_SHIFT = 5.0, 1.0, 4.0
_FOR_BLIP = 0.8  # multiplies its evidence: to pass over a leak's first hours is to lose the best of them
_FOR_REPAIR = 2.0  # multiplies the evidence that a known leak has fallen, since its place may be a little wrong
_MOST_FALL = 1.2  # of a leak's flow, which is not known exactly
_SAME_PLACE = 2.0  # the odds on a known leak's place, at which a change is put down to it
_CLOSE = 0.8  # of the best merit
_SITES, _SHIFTS = 3, 2  # how many of the likeliest sites and shifts are tried
_SURGE_DAYS, _YOUNG_DAYS = 2, 30
_EARLIER = 8  # periods


@dataclass(frozen=True)
class ChangeHypothesis:
    shape: Shape
    onset: int  # the number of a period
    size: float  # of a step, or of a ramp's growth in a day
    cause: Place | Alarm | int  # a new leak, a known one, or one of the unknowns
    merit: float
    periods: Sequence[int] = ()  # of a blip


def best_hypothesis(
    history: FilterHistory, known: Sequence[Alarm], hint: int, columns: Indices, waiting: bool = True
) -> ChangeHypothesis | None:
    """`hint` is where the strongest GLR test began, and `columns` are its own, from the likeliest on.

    With `waiting`, there is no answer yet if the change began in the last interval, since it may be a blip; if it may
    be a customer's surge; or if it is not yet clear which leak was repaired.
    """
    glr = history.glr
    numbers = history.since(2 * hint - history.now - _EARLIER)
    if len(numbers) < 2:
        return None
    sites = columns[columns < len(glr.sites)][:_SITES]
    shifts = columns[columns >= len(glr.sites)][:_SHIFTS]
    weights = np.zeros((history.unknowns.network.junction_count, len(known)), np.float32)
    day_ago = int(np.searchsorted(history.times, history.times[history.now] - DAY))
    for column, alarm in enumerate(known):
        weights[:, column] = alarm.outflow.weights_at(day_ago)  # the filter may since have moved it towards the change
    updates = [history.updates[number] for number in numbers]
    tried = np.concatenate([sites, shifts])
    effects = [np.hstack([glr.effects(each)[:, tried], each.state.by_outflows @ weights]) for each in updates]
    found = trials(updates, history.ticks[numbers], effects, int(np.searchsorted(numbers, hint)))

    lasting = max((each for each in found if each.shape != "blip"), key=lambda each: each.evidence[: len(sites)].max())
    new = _new_leak(history, numbers, lasting, int(lasting.evidence[: len(sites)].argmax()))
    choices = [new]
    for trial in found:
        onset = numbers[trial.onset]
        if trial.shape == "blip":
            periods = [numbers[i] for i in np.flatnonzero(trial.course)]
            choices.append(ChangeHypothesis("blip", onset, 0.0, 0, trial.evidence.max() * _FOR_BLIP, periods))
            continue
        for column, index in enumerate(glr.shifting[shifts - len(glr.sites)].tolist(), start=len(sites)):
            merit = trial.evidence[column] + _FOR_SHIFT
            choices.append(ChangeHypothesis(trial.shape, onset, float(trial.sizes[column]), index, merit))
        for column, alarm in enumerate(known, start=len(tried)):
            if onset > alarm.outflow.born:
                size = float(trial.sizes[column])
                evidence = trial.evidence[column]
                if trial is lasting and size * new.size > 0 and _may_be_its_own(history, new, alarm):
                    evidence = max(evidence, new.merit)
                merit = _merit_of_known(history, alarm, trial.shape, size, evidence)
                choices.append(ChangeHypothesis(trial.shape, onset, size, alarm, merit))
    best = max(choices, key=lambda choice: choice.merit)
    fresh = history.ticks[best.onset] == history.ticks[history.now]
    surge = best.shape != "blip" and new.merit > _CLOSE * best.merit and _may_be_a_surge(history, new)
    return None if waiting and (fresh or surge or _may_be_another(history, best, choices)) else best


def _may_be_another(history: FilterHistory, found: ChangeHypothesis, choices: Sequence[ChangeHypothesis]) -> bool:
    """Whether it is a young fall of a known leak that another's would explain nearly as well."""
    if not isinstance(found.cause, Alarm) or found.size * found.cause.outflow.sign > 0:
        return False
    rivals = [each.merit for each in choices if isinstance(each.cause, Alarm) and each.cause is not found.cause]
    young = history.times[history.now] - history.times[found.onset] < DAY
    return bool(young and max(rivals, default=0.0) > _CLOSE * found.merit)


def _may_be_a_surge(history: FilterHistory, found: ChangeHypothesis) -> bool:
    """Whether it is a young leak that an erratic customer nearby could be drawing."""
    age = history.times[history.now] - history.times[found.onset]
    if not isinstance(found.cause, Place) or found.shape != "step" or age >= _SURGE_DAYS * DAY:
        return False
    periods = history.periods[found.onset : history.now + 1]
    surges = np.mean([history.kalman.noise_model.surges(period) for period in periods], axis=0)
    return bool((surges[found.cause.plausible] > abs(found.size)).any())


def _new_leak(history: FilterHistory, numbers: Sequence[int], trial: Trial, column: int) -> ChangeHypothesis:
    sign = 1 if trial.sizes[column] > 0 else -1
    place, size = place_new(history, numbers[trial.onset :], trial.course[trial.onset :], sign)
    merit = max(place.gain * trial.worth, trial.evidence[column])
    return ChangeHypothesis(
        trial.shape, numbers[trial.onset], size if size * sign > 0 else trial.sizes[column], place, merit
    )


def _may_be_its_own(history: FilterHistory, new: ChangeHypothesis, alarm: Alarm) -> bool:
    """Whether a change is where a known leak may be, and is a sudden fall or else the growth of a young leak."""
    assert isinstance(new.cause, Place)
    young = history.times[history.now] - history.times[alarm.onset] < _YOUNG_DAYS * DAY
    usual = young if new.shape == "ramp" else new.size * alarm.outflow.sign < 0
    return usual and new.cause.odds_on(alarm.place) > _SAME_PLACE


def _merit_of_known(history: FilterHistory, alarm: Alarm, shape: Shape, size: float, evidence: float) -> float:
    growth = alarm.outflow.sign * size
    if growth > 0:
        return evidence + _FOR_WIDENING
    if shape == "ramp":
        return evidence + _FOR_SLOWING
    numbers, flows = alarm.course()  # the filter may have followed a part of the fall already
    lately = flows[history.times[numbers] >= history.times[history.now] - 2 * DAY].max(initial=0.0)
    possible = min(_MOST_FALL * lately / max(-growth, 1e-12), 1.0)  # it cannot fall by more than it was
    return evidence * possible * (2 - possible) * (1 + (_FOR_REPAIR - 1) * possible)
