"""Leak signatures, which are the innovations that a leak at each junction would give, for new and for known leaks."""

from collections.abc import Sequence

import numpy as np

from pignn_lightning.network.operation import DAY
from pignn_lightning.studies.leakage.alarms import Alarm
from pignn_lightning.studies.leakage.history import FilterHistory
from pignn_lightning.studies.leakage.kalman import SHIFTS, WIDTH
from pignn_lightning.studies.leakage.localisation import Pair, Place, SignatureFit
from pignn_lightning.studies.leakage.time_profiles import followed
from pignn_lightning.studies.measurements.record import Floats, Indices

_NO_FIT = 30.0  # by which the best single place fits worse than the filter's blend of places
_MOST_EXACT = 100  # periods, up to which the likeliest places are tried in the solver and not by derivatives alone


def place_new(history: FilterHistory, numbers: Sequence[int], course: Floats, sign: int) -> tuple[Place, float]:
    """Where a leak that runs this course in these periods would be, and the size that multiplies the course."""
    unknowns = history.unknowns
    updates = [history.updates[number] for number in numbers]
    nothing = np.zeros(unknowns.network.junction_count)

    def fit(suspects: Indices | None = None, size: float = 0.0) -> tuple[Place, float]:
        def effects(i: int) -> Floats:
            if suspects is None:
                return float(course[i]) * updates[i].state.by_outflows
            period = history.periods[numbers[i]]
            flows = np.full(len(suspects), size * course[i])
            return float(course[i]) * unknowns.secants(period, updates[i].state, nothing, suspects, flows)

        columns, seen, _ = followed(updates, effects)
        return SignatureFit(unknowns, columns, seen).of_any_size(sign, float(course[-1]))

    place, size = fit()
    for _ in range(2 if len(numbers) <= _MOST_EXACT // 4 else 0):
        place, size = fit(place.suspects, size)
    return place, size


def least_found(history: FilterHistory, threshold: float) -> Floats:
    """[junctions]: the sudden leak that would have given this evidence in the record's last day."""
    numbers = history.since(int(np.searchsorted(history.times, history.times[-1] - DAY, "right")))
    if not numbers:
        return np.full(history.unknowns.network.junction_count, np.inf)
    updates = [history.updates[number] for number in numbers]
    squares = np.square(followed(updates, lambda i: updates[i].state.by_outflows).columns).sum(axis=0, dtype=float)
    return np.sqrt(2 * threshold / squares.clip(min=1e-30))


def place_again(history: FilterHistory, alarm: Alarm) -> tuple[Place, Pair]:
    """A known leak's place from all periods since it began, and the two leaks that would fit best instead."""
    unknowns = history.unknowns
    kalman = history.kalman
    outflow = alarm.outflow
    numbers = history.since(outflow.born)
    weights = outflow.weights_at(history.now)
    updates = [history.updates[number] for number in numbers]
    flows = [outflow.flows[number] for number in numbers]
    own = unknowns.signatures @ weights
    scales = 1 / (own @ unknowns.signatures / (own @ own)).clip(min=1e-3)  # a leak elsewhere would have another size
    at = slice(kalman.place(outflow) + 2, kalman.place(outflow) + WIDTH)
    largest = max(flows, key=abs)
    root = np.linalg.cholesky(history.estimate.covariance[at, at] + 1e-9 * np.eye(SHIFTS))

    def fit(suspects: Indices | None = None) -> SignatureFit:
        def effects(i: int) -> Floats:
            state = updates[i].state
            period = history.periods[numbers[i]]
            slopes = state.by_outflows
            if suspects is not None:
                slopes = unknowns.secants(period, state, flows[i] * weights, suspects, flows[i] * scales[suspects])
            return flows[i] * (slopes * scales - (state.by_outflows @ weights)[:, None])

        columns, seen, absorbed = followed(updates, effects)
        # The filter would have followed a leak that lies elsewhere by shifting this one. A reading that it has not
        # shifted takes that freedom away.
        held = np.linalg.solve(root, absorbed[at])
        return SignatureFit(unknowns, np.vstack([columns, held], dtype=np.float32), np.pad(seen, (0, SHIFTS)))

    linear = fit()
    place = linear.instead(largest * scales)
    pair = linear.pair(largest * scales, history.glr.sites, place)
    last = linear
    if len(numbers) <= _MOST_EXACT:
        last = fit(place.suspects)
        exact = last.instead(largest * scales)
        pair = pair.against(exact.gain - place.gain)
        place = exact
    if place.gain < -_NO_FIT:  # it has taken in another leak, which must not draw it away from its own
        place = last.instead(largest * scales, alarm.first_place.credible() | alarm.place.credible())
    return place, pair
