"""An iterated extended Kalman filter over the model's errors and the leaks that are known, a period at a time."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from pignn_lightning.network.operation import DAY
from pignn_lightning.studies.leakage.model_errors import ModelErrors
from pignn_lightning.studies.leakage.noise import LARGEST_SHARE_STD, NoiseModel
from pignn_lightning.studies.leakage.periods import Period
from pignn_lightning.studies.leakage.updates import Linearisation, Transition, Update
from pignn_lightning.studies.measurements.covariance import whitening_matrix
from pignn_lightning.studies.measurements.record import Floats


@dataclass(eq=False)
class Outflow:
    """This is a leak as the filter has it. With a negative flow, it is an outflow of the normal part that has stopped.

    Its part of the state is its flow, the growth of that in a day, and how far it has moved along each of `shifts`.
    """

    part: slice  # of the state, which another leak may have before `born` and after `closed`
    born: int  # the number of a period
    onset_interval: int
    sign: int
    weights: Floats  # [junctions]: where it is, summing to 1
    shifts: Floats  # [junctions, shifts]: one standard deviation of that
    spread: Floats  # [junctions]: the chances from which the shifts were made
    closed: int | None = None
    flows: dict[int, float] = field(default_factory=dict)  # by period, in order, as the filter found them

    def runs(self, number: int) -> bool:
        return self.born <= number and (self.closed is None or number < self.closed)

    def place(self, state: Floats) -> Floats:
        """Return [junctions]: where a state has the leak."""
        return self.weights + self.shifts @ state[self.part][2:]


@dataclass(frozen=True, eq=False)
class Jump:
    """This changes the state along one direction: `size` is added at the onset, and some process noise around it."""

    direction: Floats  # [state], or shorter
    size: float
    onset: int
    variances: dict[int, float]  # by period


@dataclass(frozen=True)
class FilterState:
    mean: Floats
    covariance: Floats


class KalmanFilter:
    """The filter holds what is known to have happened. That may be revised, and the periods since then passed again."""

    def __init__(self, errors: ModelErrors, noise: NoiseModel) -> None:
        self.errors = errors
        self.noise = noise
        self.settings = errors.settings
        self.outflows = list[Outflow]()
        self.jumps = list[Jump]()
        self.ignored = set[int]()  # the numbers of periods

    def start(self) -> FilterState:
        return FilterState(np.zeros(len(self.errors)), np.diag(self.errors.prior_std**2))

    def predict(self, estimate: FilterState, period: Period, number: int) -> tuple[FilterState, Transition]:
        running = [outflow for outflow in self.outflows if outflow.runs(number)]
        size = max([len(estimate.mean), *(outflow.part.stop for outflow in running)])
        restarted = [outflow.part for outflow in self.outflows if number in (outflow.born, outflow.closed)]
        transition = Transition(size, restarted, [outflow.part.start for outflow in running], period.duration / DAY)
        mean = transition.carry(estimate.mean[:, None].copy())[:, 0]
        covariance = transition.carry(transition.carry(estimate.covariance.copy()).T).T
        days = period.elapsed / DAY
        added = np.zeros(size)
        added[: len(self.errors)] = days * self.noise.daily
        for outflow in running:
            drifts = mean[outflow.part][:2] * (self.settings.leak_error, self.settings.growth_drift)
            added[outflow.part][:2] = days * drifts**2
            added[outflow.part][2:] = outflow.born == number
        covariance[np.diag_indices(size)] += added
        for jump in self.jumps:
            if number in jump.variances:
                moved = np.flatnonzero(jump.direction)
                direction = jump.direction[moved]
                mean[moved] += (number == jump.onset) * jump.size * direction
                covariance[np.ix_(moved, moved)] += jump.variances[number] * np.outer(direction, direction)
        return FilterState(mean, covariance), transition

    def outflows_at(self, point: Floats, number: int) -> Floats:
        """Return [junctions]: the flows of all leaks that run in a period, at their usual pressures."""
        flows = (point[each.part.start] * each.place(point) for each in self.outflows if each.runs(number))
        return sum(flows, np.zeros(self.errors.network.junction_count))

    def linearise(self, period: Period, number: int, point: Floats, statuses: Floats) -> Linearisation | None:
        """Solve and linearise one period. Returns None if it has no solution."""
        errors = self.errors
        running = [outflow for outflow in self.outflows if outflow.runs(number)]
        outflows = self.outflows_at(point, number)
        inputs = errors.inputs(period, point, outflows, statuses)
        solved = errors.linearise(period, point, inputs)
        if solved is None:
            return None
        readings, by_errors, by_demands = solved
        factors = errors.orifice_factors(period)
        by_outflows = by_demands * factors
        slopes = np.zeros((len(readings), len(point)))
        slopes[:, : len(errors)] = by_errors
        variances = (self.settings.leak_error * (by_outflows @ outflows)) ** 2
        for outflow in running:
            slopes[:, outflow.part.start] = by_outflows @ outflow.place(point)
            slopes[:, outflow.part][:, 2:] = point[outflow.part.start] * (by_outflows @ outflow.shifts)
            # Near its onset, a leak may have run for a part of the period, and its effect is not linear in that part.
            share = LARGEST_SHARE_STD / max(period.interval - outflow.onset_interval + 1, 1) ** 2
            variances += (share * point[outflow.part.start] * slopes[:, outflow.part.start]) ** 2
        free = abs(errors.free_demands(period, point))
        by_logs = by_demands * free
        switches = np.zeros((len(readings), 0))
        if len(period.uncertain_links):
            choices = np.vstack([statuses, errors.switched(period, statuses)])
            switched = errors.readings(inputs | {"statuses": choices})
            switches = np.nan_to_num(switched[1:] - switched[0]).T
        sites = errors.sites.members
        scales = np.maximum(free[sites], errors.usual_demand / len(free)) / factors[sites]
        customers = by_logs @ by_logs.T
        by_sites = by_outflows[:, sites]
        return Linearisation(
            period, point, outflows, statuses, readings, slopes, by_sites, scales, customers, variances, switches
        )

    def correct(
        self, prior: FilterState, transition: Transition, model: Linearisation, number: int
    ) -> tuple[FilterState, Update]:
        """Make the measurement update about one linearisation."""
        readings = model.period.readings
        read = np.flatnonzero(np.isfinite(readings) & (number not in self.ignored))
        slopes = model.slopes[read]
        linked = prior.covariance @ slopes.T
        whitener = whitening_matrix(slopes @ linked + self.noise.covariance(model)[np.ix_(read, read)])
        innovations = whitener @ ((readings - model.readings)[read] - slopes @ (prior.mean - model.point))
        gain = linked @ whitener.T
        of_all = np.zeros((len(read), len(readings)), np.float32)
        of_all[:, read] = whitener
        whitened = (whitener @ slopes).astype(np.float32)
        update = Update(transition, model, of_all, innovations, whitened, gain.astype(np.float32))
        return FilterState(prior.mean + gain @ innovations, prior.covariance - gain @ gain.T), update

    def step(
        self, estimate: FilterState, period: Period, number: int, like: Update | None, point: Floats | None = None
    ) -> tuple[FilterState, Update | None]:
        """Take in one period. There is no update if the model has no solution.

        The uncertain links start as they were in the update `like`, and are switched while that fits decisively better.
        The model is linearised at `point` if that is given, and otherwise wherever the steps of Gauss-Newton lead.
        """
        effort = self.settings.effort
        prior, transition = self.predict(estimate, period, number)
        result: tuple[FilterState, Update | None] = prior, None
        trial = prior.mean if point is None else point
        statuses = period.inputs["statuses"]
        if like is not None and len(period.uncertain_links):
            shared = np.intersect1d(period.uncertain_links, like.model.period.uncertain_links)
            statuses = statuses.copy()
            statuses[:, shared] = like.model.statuses[:, shared]
        for _ in range(effort.iterations + len(period.uncertain_links)):
            model = self.linearise(period, number, trial, statuses)
            if model is None and result[1] is None:
                model = self.linearise(period, number, trial, period.inputs["statuses"])
            if model is None:
                break
            posterior, update = result = self.correct(prior, transition, model, number)
            statuses = self._best_statuses(prior, update, number)
            if statuses is model.statuses:
                trial, length = self.towards(trial, posterior.mean, transition.flows)
                if point is not None or length < effort.converged_step:
                    break
        return result

    def towards(self, trial: Floats, best: Floats, flows: list[int]) -> tuple[Floats, float]:
        """Take a damped step of Gauss-Newton, and return the full step's length in prior standard deviations too."""
        errors = self.errors
        change = best - trial
        lengths = abs(change[: len(errors)]) / errors.prior_std
        lengths[errors.at["sensor"]] = 0  # The readings are linear in these.
        scales = self.settings.demand_std * np.maximum(abs(trial[flows]), errors.leak_std * self.settings.demand_std)
        length = np.append(lengths, abs(change[flows]) / scales).max()
        return trial + change / max(length / self.settings.effort.longest_step, 1.0), length

    def _best_statuses(self, prior: FilterState, update: Update, number: int) -> Floats:
        """Return the model's own statuses, or those with the one switch that fits the readings decisively better."""
        model = update.model
        if not model.switches.any():
            return model.statuses
        if model.period.rows > 1:  # The noise of a partial switch would hide a whole one.
            _, update = self.correct(prior, update.transition, replace(model, switches=0 * model.switches), number)
        switches = update.whitener @ model.switches
        log_ratios = update.innovations @ switches - (switches**2).sum(axis=0) / 2
        if log_ratios.max() < np.log(self.settings.decisive_odds):
            return model.statuses
        return self.errors.switched(model.period, model.statuses)[None, log_ratios.argmax()]
