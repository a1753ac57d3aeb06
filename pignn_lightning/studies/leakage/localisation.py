"""The probability of each pipe, from how well a leak in it would explain the innovations.

The filter runs again as if it did not know the leak. A leak of the same course at each junction gives a signature in
its innovations, and one inside a pipe acts as two at the pipe's ends. The likelihood is then tempered until the 90 %
sets of simulated leaks hold 90 % of them.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import softmax

from pignn_lightning.studies.leakage.causes import log_bayes_factor, residual_variance
from pignn_lightning.studies.leakage.history import FilterHistory
from pignn_lightning.studies.leakage.kalman import FilterState, Outflow
from pignn_lightning.studies.leakage.model_errors import ModelErrors
from pignn_lightning.studies.leakage.monte_carlo import CONFIDENCE, SimulatedRecords
from pignn_lightning.studies.leakage.signatures import TINY, principal_directions
from pignn_lightning.studies.leakage.updates import Linearisation, Update
from pignn_lightning.studies.measurements.covariance import cholesky_factor
from pignn_lightning.studies.measurements.record import Floats

_TEMPERATURES = np.geomspace(1, 1024, 21)  # The ladder that is searched, in steps of √2.


@dataclass(frozen=True)
class Place:
    probabilities: Floats  # [links]
    weights: Floats  # as in `Outflow`
    shifts: Floats
    spread: Floats
    temperature: float  # by which the log-likelihoods were divided


class PipePlaces:
    """A leak is tried at these places. Before the readings, each pipe is as likely as any other."""

    def __init__(self, errors: ModelErrors) -> None:
        network = errors.network
        self.junctions = network.junction_count
        lower = np.minimum(network.starts, network.ends)
        upper = np.maximum(network.starts, network.ends)
        self.pipes = np.flatnonzero(network.is_pipe & (lower < self.junctions))
        self.starts = lower[self.pipes]
        self.ends = np.where(upper < self.junctions, upper, lower)[self.pipes]
        self.along = np.linspace(0, 1, errors.settings.effort.places_in_pipe)[:, None]

    def interpolated(self, values: Floats) -> Floats:
        """Return [places, pipes] from [junctions]."""
        return (1 - self.along) * values[self.starts] + self.along * values[self.ends]

    def at_junctions(self, chances: Floats) -> Floats:
        """Return [junctions] from [places, pipes]. It is the transpose of `interpolated`."""
        at_starts = np.bincount(self.starts, ((1 - self.along) * chances).sum(axis=0), self.junctions)
        return np.add(at_starts, np.bincount(self.ends, (self.along * chances).sum(axis=0), self.junctions))


class SimulatedLeaks:
    """These leaks lie near the one that was found, each in a network whose pipes are as wrong as they may still be."""

    def __init__(
        self, history: FilterHistory, estimate: FilterState, places: PipePlaces, flow: float, spread: Floats
    ) -> None:
        self.errors = errors = history.errors
        self.flow = flow
        count = errors.settings.effort.simulated_leaks
        self.records = SimulatedRecords(history.kalman.noise, estimate, count)
        rng = self.records.rng
        chances = np.minimum(spread[places.starts], spread[places.ends]) + TINY
        self.pipes = rng.choice(len(chances), count, p=chances / chances.sum())
        along = rng.random(count)
        self.weights = np.zeros((count, places.junctions))
        self.weights[np.arange(count), places.starts[self.pipes]] += 1 - along
        self.weights[np.arange(count), places.ends[self.pipes]] += along
        part = errors.at["pipes"]
        terms = errors.pipe_terms
        logs = rng.normal(0, errors.settings.equipment_std, (len(terms), count))
        logs -= terms[:, 1:] @ (terms[:, 1:].T @ logs)
        logs += terms @ cholesky_factor(estimate.covariance[part, part]) @ rng.standard_normal((terms.shape[1], count))
        self.factors = np.exp(logs.T)
        self.misfits = dict[tuple[int, bytes], Floats]()

    def effects(self, model: Linearisation, signatures: Floats) -> Floats:
        """Return [gauges, leaks] for a unit of flow: the model's signatures, plus what the wrong pipes add to them.

        That addition comes from the solver, once for each time of day and set of statuses.
        """
        errors = self.errors
        key = errors.time_of_day(model.period), model.statuses.tobytes()
        if key not in self.misfits:
            without = errors.inputs(model.period, model.point, np.zeros(1), model.statuses)
            leaking = errors.inputs(model.period, model.point, self.flow * self.weights, model.statuses)
            wrong = {"diameters": without["diameters"] * self.factors}
            true_effects = errors.readings(leaking | wrong) - errors.readings(without | wrong)
            modelled_effects = errors.readings(leaking) - errors.readings(without)
            self.misfits[key] = np.nan_to_num(true_effects - modelled_effects).T / self.flow
        return signatures @ self.weights.T + self.misfits[key]


def _without(history: FilterHistory, outflow: Outflow) -> Iterator[tuple[Update, Floats, float]]:
    """Run the filter without one leak. Yields each update, the signatures [gauges, junctions] and the leak's flow.

    The signatures are tangents at half of the leak's flow, which the midpoint rule makes close to secants.
    """
    kalman = history.kalman
    errors = history.errors
    first = history.checkpoint_before(outflow.born)
    estimate = history.checkpoints[first][0]
    for number in range(first, max(outflow.flows) + 1):
        estimate, transition = kalman.predict(estimate, history.periods[number], number)
        if number not in history.updates:
            continue
        model = history.updates[number].model
        if number < outflow.born:
            estimate, _ = kalman.correct(estimate, transition, model, number)
            continue
        own = model.point[outflow.part.start] * outflow.place(model.point)
        inputs = errors.inputs(model.period, model.point, model.outflows - own / 2, model.statuses)
        solved = errors.jacobians(inputs, ["demands"])
        if solved is not None:
            signatures = solved[1]["demands"] * errors.orifice_factors(model.period)
            slopes = model.slopes.copy()
            slopes[:, outflow.part] = 0
            model = replace(model, readings=model.readings - signatures @ own, slopes=slopes)
            estimate, update = kalman.correct(estimate, transition, model, number)
            yield update, signatures, outflow.flows[number]


def locate(history: FilterHistory, outflow: Outflow, tempered: bool) -> Place:
    """Place a leak from all the periods in which it ran. Only a place that is to be reported need be `tempered`."""
    errors = history.errors
    places = PipePlaces(errors)
    largest = max(outflow.flows.values(), key=abs) or errors.leak_std
    before = history.checkpoints[history.checkpoint_before(outflow.born)][0]
    simulated = SimulatedLeaks(history, before, places, largest, outflow.spread) if tempered else None
    records = 1 + (len(simulated.pipes) if simulated else 0)  # The first is the real one.
    matches = np.zeros((records, places.junctions))
    squares = np.zeros(records)
    weights = np.zeros(places.junctions)
    apart = np.zeros(len(places.pipes))  # the squared distance between the signatures of a pipe's ends
    count = 0
    absorbed = None
    for update, signatures, flow in _without(history, outflow):
        columns, absorbed = update.follow(signatures * (outflow.sign * flow / largest), absorbed)
        innovations = update.innovations[:, None]
        if simulated:
            effects = flow * simulated.effects(update.model, signatures)
            innovations = np.hstack([innovations, simulated.records.innovations(update, effects)])
        columns = columns.astype(float)
        matches += innovations.T @ columns
        squares += np.square(innovations).sum(axis=0)
        weights += np.square(columns).sum(axis=0)
        apart += np.square(columns[:, places.starts] - columns[:, places.ends]).sum(axis=0)
        count += len(innovations)
    weights = (places.interpolated(weights) - places.along * (1 - places.along) * apart).clip(min=TINY)

    def log_likelihoods(record: int) -> Floats:
        own = places.interpolated(matches[record]).clip(min=0)
        variance = residual_variance(squares[record], (own**2 / weights).max(), count)
        return log_bayes_factor(own / variance, weights / variance, max(errors.leak_std, abs(largest)))

    temperature = errors.settings.least_temperature
    if simulated:
        needs = [_least_temperature(log_likelihoods(1 + i), pipe) for i, pipe in enumerate(simulated.pipes)]
        sampling_std = np.sqrt(CONFIDENCE * (1 - CONFIDENCE) / len(needs))  # So few leaks may fall short by chance.
        temperature *= float(np.quantile(needs, CONFIDENCE - sampling_std))
    return _place(errors, places, log_likelihoods(0), temperature)


def _least_temperature(logs: Floats, pipe: int) -> float:
    """Return the least temperature at which the 90 % set holds the true pipe."""
    for temperature in _TEMPERATURES:
        chances = softmax(logs / temperature).sum(axis=0)
        if chances[chances > chances[pipe]].sum() < CONFIDENCE:
            break
    return temperature


def _place(errors: ModelErrors, places: PipePlaces, logs: Floats, temperature: float) -> Place:
    """The filter may shift the leak among the places that come within the square root of the best log-likelihood."""
    effort = errors.settings.effort
    chances = softmax(logs / temperature)
    probabilities = np.zeros(len(errors.network.link_names))
    probabilities[places.pipes] = chances.sum(axis=0)
    weights = places.at_junctions(chances)
    wider = places.at_junctions(softmax(logs / np.sqrt(max(logs.max(), 1.0))))
    near = np.argsort(-wider)[: effort.shift_junctions]
    moves = -np.outer(weights, np.sqrt(wider[near]))
    moves[near, np.arange(len(near))] += np.sqrt(wider[near])
    signatures = (errors.signatures[:, near] - (errors.signatures @ weights)[:, None]) * np.sqrt(wider[near])
    shifts = moves @ principal_directions(signatures, effort.shifts)
    return Place(
        probabilities, weights, np.pad(shifts, ((0, 0), (0, effort.shifts - shifts.shape[1]))), wider, temperature
    )
