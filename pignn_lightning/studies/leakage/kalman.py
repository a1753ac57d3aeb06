"""An extended Kalman filter over the unknowns and the leaks that are known, a period at a time."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pignn_lightning.network.operation import DAY
from pignn_lightning.studies.leakage.model_errors import ModelErrors, PeriodLinearisation, Singles
from pignn_lightning.studies.leakage.noise import MeasurementNoise
from pignn_lightning.studies.leakage.periods import Period
from pignn_lightning.studies.measurements.covariance import whitening_matrix
from pignn_lightning.studies.measurements.record import Floats

SHIFTS = 6  # the directions in which a leak's place may be wrong
WIDTH = 2 + SHIFTS  # a leak's part of the vector: its flow, the growth of that in a day, and its shifts
_MOST_STEPS = 8  # of Gauss-Newton, in one period
_LONGEST_GAP = 14  # days; a longer gap adds no more process noise
_LINEAR_HEAD = 0.1  # m; a correction that changes a head by more calls for a new linearisation
_LINEAR_SHARE = 0.15  # of the usual demand; so does one that changes a flow by more
_FLOW_PROCESS_STD, _GROWTH_PROCESS_STD = 0.005, 0.2  # in a day, as shares of a leak's flow and of its growth
_MISFIT = 0.005  # of the leaks' effect on a reading, which the model is not trusted to get right
_SWITCH_PRICE = 6.0  # by which switching a doubtful link must lower the sum of squared innovations


@dataclass
class Outflow:
    """A leak as the filter has it. With a negative flow, it is an outflow of the normal part that has stopped."""

    slot: int  # its part of the vector, which another may have before `born` and after `closed`
    born: int  # the number of a period
    sign: int
    weights: Floats  # [junctions]: where it is, summing to 1
    shifts: Floats  # [junctions, SHIFTS]: one standard deviation of that
    #: By period: what is added to the flow and to its growth, and then to their standard deviations.
    changes: dict[int, Floats] = field(default_factory=dict)
    closed: int | None = None
    flows: dict[int, float] = field(default_factory=dict)  # by period, in order, as the filter found them
    moves: dict[int, Floats] = field(default_factory=dict)  # by period, how far the filter had shifted the leak

    def weights_at(self, number: int) -> Floats:
        """[junctions]: where the filter had it in that period."""
        return self.weights + self.shifts @ self.moves.get(number, np.zeros(SHIFTS))

    def runs(self, number: int) -> bool:
        return self.born <= number and (self.closed is None or number < self.closed)


@dataclass(frozen=True)
class FilterState:
    mean: Floats
    covariance: Floats


@dataclass(frozen=True)
class Transition:
    """How the vector passes from one period to the next."""

    kept: Floats  # [vector]: 1 for a value that is kept, and 0 for one that starts afresh
    days: float  # of growth
    fixed: int  # the number of unknowns, which the leaks' slots follow

    def carry(self, values: Any) -> Any:
        """`values` is [vector, columns], and may be changed. It is lengthened if there are new slots."""
        if missing := len(self.kept) - len(values):
            values = np.pad(values, ((0, missing), (0, 0)))
        values[self.fixed :: WIDTH] += self.days * values[self.fixed + 1 :: WIDTH]
        values[self.kept == 0] = 0
        return values


@dataclass(frozen=True)
class Update:
    """What the filter did in one period. Innovations are readings less predictions, whitened to unit variance."""

    transition: Transition
    state: PeriodLinearisation
    whitener: Singles  # [innovations, gauges]
    innovations: Floats
    slopes: Singles  # [innovations, vector]
    gain: Singles  # [vector, innovations]

    def follow(self, effects: Singles, absorbed: Singles) -> tuple[Singles, Singles]:
        """The innovations that further causes would have given, and what the filter would have absorbed of them.

        `effects` [gauges, causes] are those on this period's readings. `absorbed` [vector, causes] is used up.
        """
        absorbed = self.transition.carry(absorbed)
        innovations = self.whitener @ effects - self.slopes @ absorbed
        absorbed += self.gain @ innovations
        return innovations, absorbed


class KalmanFilter:
    """Holds what is known to have happened. That may be revised, and the periods since then passed again."""

    def __init__(self, unknowns: ModelErrors, noise_model: MeasurementNoise, periods: Sequence[Period]) -> None:
        self.unknowns = unknowns
        self.noise_model = noise_model
        self.periods = periods
        self.fixed = len(unknowns)
        self.linear = np.where(unknowns.gauges.is_flow, _LINEAR_SHARE * unknowns.usual_demand, _LINEAR_HEAD)
        self.outflows: list[Outflow] = []
        self.jumps: dict[int, dict[int, float]] = {}  # by period and unknown: a standard deviation
        self.drifts: dict[int, tuple[int, float]] = {}  # by unknown: the first period, and the change in a day
        self.ignored: set[int] = set()  # periods
        self.states: dict[int, PeriodLinearisation] = {}  # by period: the latest
        self.frozen: set[int] = set()  # the periods whose linearisation is not to be changed

    def start(self) -> FilterState:
        return FilterState(np.zeros(self.fixed), np.diag(self.unknowns.prior_std**2))

    def place(self, outflow: Outflow) -> int:
        """The index of a leak's flow in the state vector."""
        return self.fixed + WIDTH * outflow.slot

    def step(self, estimate: FilterState, number: int) -> tuple[FilterState, Update | None]:
        """Take in one period. There is no update if the model has no solution."""
        running = [outflow for outflow in self.outflows if outflow.runs(number)]
        estimate, transition = self._predict(estimate, number, running)
        period = self.periods[number]
        mean = estimate.mean
        state = self.states.get(number)
        read = np.flatnonzero(np.isfinite(period.readings))
        if state is None or self._has_moved(state, mean, running):
            state = self._linearise(
                period, mean, running, period.inputs["statuses"] if state is None else state.statuses
            )
        if state is None:
            return estimate, None
        tries = 0 if number in self.frozen else _MOST_STEPS + 2 * len(period.uncertain_links)
        for attempt in range(tries + 1):
            slopes, predicted, noise = self._about(period, state, mean, running)
            misses = (period.readings - predicted - slopes @ (estimate.mean - mean))[read]
            linked = estimate.covariance @ slopes[read].T
            spread = slopes[read] @ linked + noise[np.ix_(read, read)]
            statuses = self._best_statuses(period, state, read, spread, misses)
            if statuses is state.statuses or attempt == tries:
                # A doubtful link may have been switched for a part of the period.
                switches = state.switches[read] * (0.5 if period.rows > 1 else 0.02)
                whitener = whitening_matrix(spread + switches @ switches.T)
                gain = linked @ whitener.T
                innovations = whitener @ misses
                best = estimate.mean + gain @ innovations
                if attempt == tries or self._is_linear(state, best, running):
                    break
                mean = self._towards(mean, best)
            if (better := self._linearise(period, mean, running, statuses)) is None:
                return estimate, None
            state = better
        self.states[number] = state
        if number in self.ignored:
            best = estimate.mean
            whitener = whitener[:0]
            gain = gain[:, :0]
            innovations = innovations[:0]
        of_all = np.zeros((len(innovations), len(period.readings)), np.float32)
        of_all[:, read] = whitener
        parts = (whitener @ slopes[read]).astype(np.float32), gain.astype(np.float32)
        update = Update(transition, state, of_all, innovations, *parts)
        return FilterState(best, estimate.covariance - gain @ gain.T), update

    def _predict(self, estimate: FilterState, number: int, running: list[Outflow]) -> tuple[FilterState, Transition]:
        unknowns = self.unknowns
        period = self.periods[number]
        fixed = len(self.unknowns)
        days = (period.last - self.periods[max(number - 1, 0)].last) / DAY
        kept = np.zeros(max([len(estimate.mean), *(self.place(outflow) + WIDTH for outflow in running)]))
        kept[unknowns.at["groups"].start : fixed] = 1
        for outflow in running:
            kept[self.place(outflow) : self.place(outflow) + WIDTH] = outflow.born < number
        transition = Transition(kept, min(days, 2.0), fixed)  # a leak is not taken to grow all through a long gap
        mean = transition.carry(estimate.mean[:, None].copy())[:, 0]
        covariance = transition.carry(transition.carry(estimate.covariance.copy()).T).T
        covariance[:fixed, :fixed] += min(days, _LONGEST_GAP) * self.noise_model.daily
        added = np.zeros(len(mean))
        added[0] = self.noise_model.variances[0]
        added[unknowns.at["levels"]] = period.level_std**2
        for index, spread in self.jumps.get(number, {}).items():
            added[index] += spread**2
        for index, (first, daily) in self.drifts.items():
            added[index] += days * daily**2 if number >= first else 0.0
        for outflow in running:
            at = self.place(outflow)
            if (change := outflow.changes.get(number)) is not None:
                mean[at : at + 2] += change[:2]
                added[at : at + 2] += change[2:] ** 2
            added[at : at + 2] += days * (mean[at : at + 2] * (_FLOW_PROCESS_STD, _GROWTH_PROCESS_STD)) ** 2
            if outflow.born == number:
                added[at + 2 : at + WIDTH] = 1
        covariance[np.diag_indices(len(mean))] += added
        return FilterState(mean, covariance), transition

    def _outflows(self, mean: Floats, running: list[Outflow]) -> Floats:
        total = np.zeros(self.unknowns.network.junction_count)
        for outflow in running:
            at = self.place(outflow)
            total += mean[at] * (outflow.weights + outflow.shifts @ mean[at + 2 : at + WIDTH])
        return total

    def _linearise(
        self, period: Period, mean: Floats, running: list[Outflow], statuses: Floats
    ) -> PeriodLinearisation | None:
        return self.unknowns.linearise(period, mean[: len(self.unknowns)], self._outflows(mean, running), statuses)

    def _about(
        self, period: Period, state: PeriodLinearisation, mean: Floats, running: list[Outflow]
    ) -> tuple[Floats, Floats, Floats]:
        """At `mean`: the readings' derivatives by the vector, their values, and their covariance."""
        fixed = len(self.unknowns)
        by_outflows = state.by_outflows.astype(float)
        slopes = np.zeros((len(state.readings), len(mean)))
        outflows = self._outflows(mean, running)
        slopes[:, :fixed] = state.by_values
        for outflow in running:
            at = self.place(outflow)
            by_shifts = by_outflows @ outflow.shifts
            slopes[:, at] = by_outflows @ outflow.weights + by_shifts @ mean[at + 2 : at + WIDTH]
            slopes[:, at + 2 : at + WIDTH] = mean[at] * by_shifts
        predicted = state.by_values @ (mean[:fixed] - state.values) + by_outflows @ (outflows - state.outflows)
        noise = self.noise_model.covariance(period, state) + np.diag((_MISFIT * by_outflows @ outflows) ** 2)
        return slopes, state.readings + predicted, noise

    def _has_moved(self, state: PeriodLinearisation, mean: Floats, running: list[Outflow]) -> bool:
        """Whether the leaks have been revised too much for a period's earlier linearisation to serve."""
        effects = state.by_outflows @ (self._outflows(mean, running) - state.outflows).astype(np.float32)
        return bool((abs(effects) > self.linear / 3).any())

    def _is_linear(self, state: PeriodLinearisation, mean: Floats, running: list[Outflow]) -> bool:
        """Whether the linearisation holds as far as `mean`."""
        unknowns = self.unknowns
        at = self.unknowns.at
        change = mean[: len(unknowns)] - state.values
        change[at["offsets"]] = change[at["levels"]] = 0
        effects = state.by_values @ change + state.by_outflows @ (self._outflows(mean, running) - state.outflows)
        return bool((abs(effects) < self.linear).all())

    def _towards(self, mean: Floats, best: Floats) -> Floats:
        """A full step of Gauss-Newton may overshoot badly, so no demand or diameter changes by much at once."""
        unknowns = self.unknowns
        at = self.unknowns.at
        change = best - mean
        total = change[0] + change[at["groups"].start] + abs(change[at["profile"]]).max() * np.array([-1, 1])
        largest = max(abs(total).max() / 0.6, abs(unknowns.pipe_terms @ change[at["pipes"]]).max() / 0.2, 1.0)
        return mean + change / largest

    def _best_statuses(
        self, period: Period, state: PeriodLinearisation, read: np.ndarray, spread: Floats, misses: Floats
    ) -> Floats:
        """Those of `state`, or those with the one switch of doubtful links that fits the readings best."""
        if not len(period.uncertain_links):
            return state.statuses
        whitener = whitening_matrix(spread)
        innovations = whitener @ misses
        switches = whitener @ state.switches[read]
        gains = 2 * innovations @ switches - (switches**2).sum(axis=0)
        if gains.max() < _SWITCH_PRICE:
            return state.statuses
        return self.unknowns.switched(period, state.statuses)[None, gains.argmax()]
