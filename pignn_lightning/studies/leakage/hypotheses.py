"""The hypotheses that may explain a change, which compete by their posterior odds.

A hypothesis is a cause with a time profile: a step, a ramp, or a transient that has ended or may yet end. Its odds
against no change are its prior rate times its Bayes factor, summed over its onsets and its places.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import Literal

import numpy as np

from pignn_lightning.network.operation import DAY
from pignn_lightning.studies.leakage.causes import log_bayes_factor, log_sum, residual_variance
from pignn_lightning.studies.leakage.glr import NEVER
from pignn_lightning.studies.leakage.history import FilterHistory
from pignn_lightning.studies.leakage.kalman import Outflow
from pignn_lightning.studies.leakage.settings import YEAR
from pignn_lightning.studies.leakage.signatures import TINY
from pignn_lightning.studies.leakage.updates import Update
from pignn_lightning.studies.measurements.record import Floats, Indices

#: A new leak; less water drawn at a site; a change of a known leak; a fault; a transient that is over; one that is not.
Kind = Literal["leak", "fall", "known", "fault", "blip", "running"]
_LEAST_SECANT = 1e-3  # Of a leak's prior size. The secant of a smaller flow would show the solver's tolerance.


@dataclass(frozen=True)
class ChangeHypothesis:
    """The odds are those of all its forms together, and the other fields are those of the likeliest form."""

    kind: Kind
    log_odds: float
    cause: int  # a column of `Causes`, or for a known leak its place in the list of those compared
    is_ramp: bool
    onset: int  # the number of a period
    end: int  # of a blip: the first period after it
    size: float  # of a step, or of a ramp's growth in a day
    age: float  # the time for which it has been seen


@dataclass(frozen=True)
class Comparison:
    hypotheses: list[ChangeHypothesis]  # from the likeliest on
    explains: bool  # False if even the best leaves the filter lost, and leaves more than it explains

    def margin(self, hypothesis: ChangeHypothesis, but: Kind | None = None) -> float:
        """Return the log odds of one hypothesis against all the others together."""
        rivals = [each.log_odds for each in self.hypotheses if each is not hypothesis and each.kind != but]
        return hypothesis.log_odds - float(log_sum(np.array(rivals)))

    @property
    def leak(self) -> ChangeHypothesis:
        return next(each for each in self.hypotheses if each.kind == "leak")


class ChangeFit:
    """This fits the causes that the GLR bank favours, and the known leaks, to the innovations with each profile."""

    def __init__(self, history: FilterHistory, known: Sequence[Outflow], odds: Floats, widening: float) -> None:
        """`odds` [tests, causes] are the bank's, and `widening` multiplies the prior size of an outflow."""
        self.history = history
        self.known = known
        causes = history.causes
        self.std = causes.std * causes.widths(widening)
        self.leak_std = history.errors.leak_std * widening
        most = history.settings.effort.compared_causes
        order = np.argsort(-log_sum(odds, axis=0))
        self.sites = order[order < causes.sites][:most]
        self.columns = np.append(self.sites, order[order >= causes.sites][:most])
        self._choose_onsets(odds.max(axis=1))
        tangents = [self._tangents(update, number) for update, number in zip(self.updates, self.numbers, strict=True)]
        shaped = (each[..., None] * profile for each, profile in zip(tangents, self.profiles, strict=True))
        self.matches, self.products = _fitted(self.updates, shaped)
        self.linear = self.matches.copy(), np.einsum("cpp->cp", self.products)
        self.weights = self.linear[1].copy()
        self.losses = np.zeros(self.weights.shape)  # What each form adds to the sum of squares before it is fitted.
        self._try_secants(tangents)
        gains = self.matches**2 / self.weights.clip(min=TINY) - self.losses
        first = self.onsets[gains.max(axis=0).argmax()]
        squares = _squares(self.updates[first:])
        count = sum(len(update.innovations) for update in self.updates[first:])
        self.variance = float(residual_variance(squares, gains.max(), count))
        self.explains = bool(self.variance < history.settings.lost_variance or 2 * gains.max() > squares)

    def _choose_onsets(self, odds: Floats) -> None:
        """Begin steps in the last intervals and near the bank's best step, and ramps at shares of its best's age."""
        history = self.history
        effort = history.settings.effort
        glr = history.glr
        ticks = history.ticks
        now = ticks[history.now]
        step = ticks[glr.onsets[~glr.is_ramp][odds[~glr.is_ramp].argmax()]]
        steps = np.union1d(step + np.array(effort.onsets_near_best), now - np.arange(effort.latest_onsets))
        age = now - ticks[glr.onsets[odds.argmax()]]
        ramps = np.unique(now - np.ceil((age + 1) * np.array(effort.ramp_ages)))
        self.numbers = history.since(int(np.searchsorted(ticks, min(steps[0], ramps[0]))))
        self.updates = [history.updates[number] for number in self.numbers]
        own = ticks[self.numbers]
        steps, ramps = (np.unique(np.searchsorted(own, each).clip(max=len(own) - 1)) for each in (steps, ramps))
        self.onsets = np.append(steps, ramps)  # among the updates
        self.is_ramp = np.arange(len(self.onsets)) >= len(steps)
        self.hint = min(int(np.searchsorted(own, step)), len(own) - 1)
        durations = np.array([update.model.period.duration for update in self.updates])
        begun = np.arange(len(own))[:, None] >= self.onsets
        self.ages = durations @ begun
        self.profiles = np.where(self.is_ramp, np.cumsum(begun * durations[:, None], axis=0) / DAY, begun)
        #: The time in which each onset stands for all others.
        self.widths = history.settings.interval * np.where(self.is_ramp, max((age + 1) * effort.ramp_ages[0], 1), 1)

    def _tangents(self, update: Update, number: int) -> Floats:
        slopes = update.model.slopes
        none = np.zeros(len(slopes))
        of_known = [slopes[:, outflow.part.start] if outflow.runs(number) else none for outflow in self.known]
        return np.column_stack([self.history.causes.effects(update)[:, self.columns], *of_known])

    def _try_secants(self, tangents: list[Floats]) -> None:
        """Fit the outflows' steps by the solver's secants too, and keep whichever fits better.

        Head loss is far from linear in a flow that is large beside those of the pipes, as a burst's is at night. The
        filter has also been following the change, so the secants are taken from its state before the onset, and the
        innovations lose what its linearisation gets wrong about that state.
        """
        history = self.history
        errors = history.errors
        places = np.zeros((len(self.sites), errors.network.junction_count))
        places[np.arange(len(places)), errors.sites.members[self.sites]] = 1
        before = self.updates[max(self.hint - 2, 0)].model.point
        starts = []
        updates = self.updates.copy()
        absorbed = None
        for index in range(self.hint, len(self.updates)):
            update = self.updates[index]
            model = update.model
            point = np.append(before, model.point[len(before) :])
            outflows = history.kalman.outflows_at(point, self.numbers[index])
            readings = errors.readings(errors.inputs(model.period, point, outflows, model.statuses))[0]
            sensed = errors.sensed(model.period, point, readings, model.slopes)
            missed = np.nan_to_num(sensed - model.readings - model.slopes @ (point - model.point))
            followed, absorbed = update.follow(missed[:, None], absorbed)
            updates[index] = replace(update, innovations=update.innovations - followed[:, 0])
            starts.append((model, point, outflows, readings))
        places = np.vstack([places, *(outflow.place(point) for outflow in self.known)])
        columns = np.r_[: len(self.sites), len(self.columns) : len(self.columns) + len(self.known)]
        effects = [each[:, columns] for each in tangents]
        sizes = None
        for _ in range(errors.settings.effort.secant_rounds):
            matches, products = _fitted(updates[self.hint :], (each[..., None] for each in effects[self.hint :]))
            fitted = (matches[:, 0] / (products[:, 0, 0] + self.leak_std**-2)).clip(max=errors.usual_demand)
            if sizes is not None and np.allclose(fitted, sizes, rtol=errors.settings.effort.secant_tolerance):
                break
            # Head loss goes about as the square of a flow, so the geometric mean is a step of Newton's method.
            sizes = fitted if sizes is None else np.sign(fitted) * np.sqrt(abs(fitted * sizes))
            for (model, point, outflows, readings), effect in zip(starts, effects[self.hint :], strict=True):
                inputs = errors.inputs(model.period, point, outflows + sizes[:, None] * places, model.statuses)
                changes = errors.readings(inputs) - readings
                usable = np.isfinite(changes[:, 0]) & (abs(sizes) > _LEAST_SECANT * errors.leak_std)
                effect[:, usable] = changes[usable].T / sizes[usable]
        steps = np.ix_(columns, ~self.is_ramp)
        first = self.onsets[0]
        shaped = (each[..., None] * own for each, own in zip(effects, self.profiles[:, ~self.is_ramp], strict=True))
        matches, products = _fitted(updates[first:], islice(shaped, first, None))
        weights = np.einsum("cpp->cp", products).clip(min=TINY)
        loss = _squares(updates) - _squares(self.updates)
        if (matches**2 / weights).max() - loss > (self.matches**2 / self.weights.clip(min=TINY))[steps].max():
            self.matches[steps] = matches
            self.weights[steps] = weights
            self.losses[steps] = loss

    def best_form(
        self, kind: Kind, rows: Indices, log_priors: Floats, std: Floats | float, sign: int = 0, mean: float = 0.0
    ) -> ChangeHypothesis:
        """Sum the odds of some rows of the fit over all profiles. `log_priors` broadcasts to [rows, profiles]."""
        matches = self.matches[rows] / self.variance
        weights = self.weights[rows] / self.variance
        if sign:
            matches = sign * (sign * matches).clip(min=0)
        std = std * np.where(self.is_ramp, 1 / self.history.causes.growth_days, 1.0)
        odds = log_priors + np.log(self.widths) + log_bayes_factor(matches, weights, std, mean)
        odds -= self.losses[rows] / (2 * self.variance)
        row, profile = np.unravel_index(odds.argmax(), odds.shape)
        size = ((matches + mean * std**-2) / (weights + std**-2))[row, profile]
        cause = self.columns[min(int(rows[row]), len(self.columns) - 1)]
        onset = self.numbers[self.onsets[profile]]
        is_ramp = bool(self.is_ramp[profile])
        return ChangeHypothesis(kind, float(log_sum(odds)), int(cause), is_ramp, onset, 0, size, self.ages[profile])

    def change_of(self, outflow: Outflow, row: int) -> ChangeHypothesis:
        """Weigh a repair or another change of a known leak, both where the filter has it and where else it may be."""
        errors = self.history.errors
        settings = errors.settings
        flow = max(outflow.flows.values(), key=abs) or errors.leak_std
        at_sites = np.bincount(errors.sites.of_column, outflow.spread)[self.sites]
        rows = np.append(np.arange(len(self.sites)), row)
        log_rates = np.log(settings.event_rate / YEAR * np.append(at_sites, 1.0).clip(min=TINY) / 2)[:, None]
        change = self.best_form("known", rows, log_rates, abs(flow))
        of_steps = np.where(self.is_ramp, NEVER, log_rates)
        repair = self.best_form("known", rows, of_steps, settings.repaired_share * abs(flow), mean=-flow)
        likelier = max(change, repair, key=lambda each: each.log_odds)
        return replace(likelier, log_odds=np.logaddexp(change.log_odds, repair.log_odds))

    def customers_draw(self) -> ChangeHypothesis:
        """Weigh a draw that may yet end. It is the likelier and the larger, the more erratic the customer is."""
        settings = self.history.settings
        noise = self.history.kalman.noise.customer_std()[:, None]
        rates = settings.event_rate / YEAR * noise[self.sites] ** 2 / np.square(noise).sum()
        survival = np.where(self.is_ramp, NEVER, -self.ages / settings.draw_time)
        std = noise[self.sites] / settings.demand_std  # A customer who varies by this much may draw as much again.
        return self.best_form("running", np.arange(len(self.sites)), np.log(rates) + survival, std)

    def transients(self) -> list[ChangeHypothesis]:
        """Weigh a brief change that may yet end, and a blip, which has ended and so is the difference of two steps."""
        causes = self.history.causes
        settings = self.history.settings
        rows = np.arange(len(self.columns))
        std = self.std[self.columns, None]
        log_rates = np.log(settings.event_rate / YEAR) + causes.log_shares[self.columns, None]
        survival = np.where(self.is_ramp, -np.inf, -self.ages / settings.interval)
        running = self.best_form("running", rows, log_rates + survival, std)
        is_old_step = ~self.is_ramp & (self.ages >= settings.interval)
        first, after = np.triu_indices(int(is_old_step.sum()), 1)
        if not len(first):
            return [running]
        matches, weights = (each[rows] for each in self.linear)
        matches = matches[:, first] - matches[:, after]
        weights = weights[:, first] + weights[:, after] - 2 * self.products[rows][:, first, after]
        lives = (self.ages[first] - self.ages[after]) / settings.interval
        factors = log_bayes_factor(matches / self.variance, weights.clip(min=0) / self.variance, std)
        odds = log_rates + np.log(settings.interval) - lives + factors
        best = odds.max(axis=0).argmax()
        onset, end = (self.numbers[self.onsets[each[best]]] for each in (first, after))
        return [
            running,
            ChangeHypothesis("blip", float(log_sum(odds)), 0, False, onset, end, 0.0, self.ages[first[best]]),
        ]


def compare(history: FilterHistory, known: Sequence[Outflow], odds: Floats, widening: float = 1.0) -> Comparison:
    """Weigh every explanation of the change for which the GLR bank has these `odds` [tests, causes]."""
    fit = ChangeFit(history, known, odds, widening)
    causes = history.causes
    log_rates = causes.log_rates[fit.columns, None]
    sites = np.arange(len(fit.sites))
    found = [
        fit.best_form("leak", sites, log_rates[sites], fit.leak_std, sign=1),
        fit.best_form("fall", sites, log_rates[sites] + causes.log_fall, fit.leak_std, sign=-1),
        fit.customers_draw(),
        *fit.transients(),
    ]
    faults = np.arange(len(sites), len(fit.columns))
    found += [fit.best_form("fault", np.r_[row], log_rates[row], causes.std[fit.columns[row]]) for row in faults]
    for number, outflow in enumerate(known):
        found.append(replace(fit.change_of(outflow, len(fit.columns) + number), cause=number))
    return Comparison(sorted(found, key=lambda each: -each.log_odds), fit.explains)


def _squares(updates: Sequence[Update]) -> float:
    return sum(float(update.innovations @ update.innovations) for update in updates)


def _fitted(updates: Sequence[Update], effects: Iterable[Floats]) -> tuple[Floats, Floats]:
    """Pass changes through the filter. `effects` has theirs [gauges, causes, profiles] in each of the updates.

    Returns the products of their innovations with those seen [causes, profiles], and with each other's [causes,
    profiles, profiles].
    """
    absorbed = None
    blocks = []
    for update, own in zip(updates, effects, strict=True):
        innovations, absorbed = update.follow(own.reshape(len(own), -1), absorbed)
        blocks.append(innovations.reshape(-1, *own.shape[1:]))
    columns = np.ascontiguousarray(np.vstack(blocks).transpose(1, 2, 0), dtype=float)
    return columns @ np.concatenate([update.innovations for update in updates]), columns @ columns.transpose(0, 2, 1)
