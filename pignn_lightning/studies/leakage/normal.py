"""Calibrating the model on the normal part of the record, and learning how its readings scatter."""

from pignn_lightning.errors import InputError
from pignn_lightning.studies.leakage.tracking import KalmanFilter
from pignn_lightning.studies.leakage.unknowns import NO_SOLUTION

_PASSES = 6
_LINEARISED_AFTER = 1, 2, 4  # passes
_HABITS_AFTER = 2  # passes, by when the model fits well enough to see what it leaves


def learn_normal(tracker: KalmanFilter, numbers: range) -> None:
    """Each pass revises the scatter, and some are steps of Gauss-Newton, which linearise the periods afresh."""
    unknowns = tracker.unknowns
    scatter = tracker.scatter
    lasting = tracker.unknowns.at["demands"].start
    for done in range(1, _PASSES + 1):
        belief = tracker.start()
        means = {}
        for number in numbers:
            belief, update = tracker.step(belief, number)
            if update is not None:
                scatter.observe(tracker.periods[number], update.state, update.whitener, update.surprises)
                means[number] = belief.mean.copy()
        if not means:
            raise InputError(NO_SOLUTION)
        if done == _HABITS_AFTER:
            scatter.find_habits()
        scatter.learn()
        for number, mean in means.items() if done in _LINEARISED_AFTER else ():
            state = tracker.states[number]
            mean[lasting:] = belief.mean[lasting:]
            tracker.states[number] = (
                unknowns.linearise(tracker.periods[number], mean, state.outflows, state.statuses) or state
            )
        if done >= _HABITS_AFTER:  # until then, each period may still revise its own demand and statuses
            tracker.settled.update(means)
    scatter.widen(len(numbers))
