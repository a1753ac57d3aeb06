"""Calibrating the model on the normal part of the record, and learning its measurement noise."""

from pignn_lightning.errors import InputError
from pignn_lightning.studies.leakage.kalman import KalmanFilter
from pignn_lightning.studies.leakage.model_errors import NO_SOLUTION

_PASSES = 6
_LINEARISED_AFTER = 1, 2, 4  # passes
_COMPONENTS_AFTER = 2  # passes, by when the model fits well enough to see what it leaves


def learn_normal(kalman: KalmanFilter, numbers: range) -> None:
    """Each pass revises the noise, and some are steps of Gauss-Newton, which linearise the periods afresh."""
    unknowns = kalman.unknowns
    noise_model = kalman.noise_model
    lasting = kalman.unknowns.at["demands"].start
    for done in range(1, _PASSES + 1):
        estimate = kalman.start()
        means = {}
        for number in numbers:
            estimate, update = kalman.step(estimate, number)
            if update is not None:
                noise_model.observe(kalman.periods[number], update.state, update.whitener, update.innovations)
                means[number] = estimate.mean.copy()
        if not means:
            raise InputError(NO_SOLUTION)
        if done == _COMPONENTS_AFTER:
            noise_model.find_components()
        noise_model.learn()
        to_linearise = means if done in _LINEARISED_AFTER else {}
        for number, mean in to_linearise.items():
            state = kalman.states[number]
            mean[lasting:] = estimate.mean[lasting:]
            kalman.states[number] = (
                unknowns.linearise(kalman.periods[number], mean, state.outflows, state.statuses) or state
            )
        if done >= _COMPONENTS_AFTER:  # until then, each period may still revise its own demand and statuses
            kalman.frozen.update(means)
    noise_model.widen(len(numbers))
