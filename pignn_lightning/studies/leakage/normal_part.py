"""What the normal part of a record teaches: the model's errors, the noise, and how high the odds get without a leak."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from pignn_lightning.errors import InputError
from pignn_lightning.studies.leakage.causes import Causes
from pignn_lightning.studies.leakage.kalman import FilterState, KalmanFilter
from pignn_lightning.studies.leakage.model_errors import NO_SOLUTION, ModelErrors
from pignn_lightning.studies.leakage.monte_carlo import simulated_peaks
from pignn_lightning.studies.leakage.noise import NoiseModel
from pignn_lightning.studies.leakage.periods import Period
from pignn_lightning.studies.leakage.updates import Update
from pignn_lightning.studies.measurements.record import Floats


@dataclass(frozen=True)
class NormalBehaviour:
    """A search does not change it, so records that share their normal part may share it."""

    noise: NoiseModel
    estimate: FilterState  # at the end of the normal part
    causes: Causes
    peaks: Floats  # the highest log odds of a leak in each simulated record without one


def learn_normal(
    errors: ModelErrors, stated: np.ndarray, periods: Sequence[Period], progress: Callable[[], object]
) -> NormalBehaviour:
    """Each pass revises the noise. Every other one linearises the periods afresh, at their smoothed states.

    `progress` is called after each pass, and after the simulation.
    """
    noise = NoiseModel(errors, stated)
    kalman = KalmanFilter(errors, noise)
    passes = errors.settings.effort.learning_passes
    points = list[Floats]()
    updates = list[Update]()
    for done in range(passes + 1):
        estimate = kalman.start()
        earlier = updates
        updates = []
        for number, period in enumerate(periods):
            if not done:
                estimate, update = kalman.step(estimate, period, number, updates[-1] if updates else None)
            elif done % 2:
                point = kalman.towards(earlier[number].model.point, points[number], [])[0]
                estimate, update = kalman.step(estimate, period, number, earlier[number], point)
            else:
                prior, transition = kalman.predict(estimate, period, number)
                estimate, update = kalman.correct(prior, transition, earlier[number].model, number)
            if update is not None:
                updates.append(update)
        if not updates:
            raise InputError(NO_SOLUTION)
        periods = [update.model.period for update in updates]
        if done < passes:
            points = noise.learn(updates, with_drifts=done > 0)  # The first pass has yet to calibrate the file.
            progress()
        if done == passes - 1:  # Variances that were learned from so few periods may be too small.
            noise.variances *= 1 + errors.settings.prior_periods / len(periods)
    causes = Causes(errors)
    peaks = simulated_peaks(kalman, estimate, causes, [update.model for update in updates])
    progress()
    return NormalBehaviour(noise, estimate, causes, peaks)
