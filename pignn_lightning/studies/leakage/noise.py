"""The measurement noise of the Kalman filter, learned from the normal part of the record."""

import numpy as np

from pignn_lightning.studies.leakage.model_errors import ModelErrors, PeriodLinearisation, Singles
from pignn_lightning.studies.leakage.periods import Period
from pignn_lightning.studies.measurements.covariance import cholesky_factor
from pignn_lightning.studies.measurements.record import Floats

_PRIOR_PERIODS = 8  # periods that a cause needs before its own readings count as much as those of its kind
_ENOUGH = 100  # periods, to tell an erratic customer from one who only seemed so
_COMPONENTS = 2
_JUNCTION_KIND, _COMPONENT_KIND = 2, 4  # their places among the kinds of cause
_SURGE = 5  # standard deviations of the logarithm of a demand
_UNSEEN, _SMALL = 5, 0.02  # any demand may surge by so many times itself, up to this share of the total
_LASTING = 0.05  # of the variance of a junction's demand in a period, what lasts and adds up each day
_LEAST_HEAD, _LEAST_SHARE = 1e-3, 1e-3  # m, and of a flow: no mean reading is taken to be more exact than this


class MeasurementNoise:
    """The variance of each cause that does not last from one period to the next.

    The causes are the total demand, each group's, each junction's, the sources' heads and speeds, the gauges, and a few
    principal components of the residuals, in which the readings move together for no reason that the model has.
    """

    def __init__(self, unknowns: ModelErrors, stated: np.ndarray) -> None:
        """`stated` marks the gauges whose noise the user gave, which is then the least that they are taken to have."""
        self.unknowns = unknowns
        at = unknowns.at
        self.sources = slice(at["reservoirs"].start, len(unknowns))
        flows = unknowns.gauges.is_flow
        sources = unknowns.prior_std[self.sources]
        self.components = np.zeros((len(flows), _COMPONENTS))
        self.left = list[Floats]()
        kinds = [  # standard deviations: the first guess, and the least
            ([0.1], [0.03]),
            ([0.03] * (unknowns.groups.shape[1] - 1), [0.01]),
            ([0.15] * unknowns.network.junction_count, [0.03]),
            (0.02 * sources, 0.002 * sources),
            ([1.0] * _COMPONENTS, [0.0]),
            (np.full(len(flows), 0.5), np.where(stated, 1.0, 0.02)),
        ]
        self.least = np.concatenate([np.broadcast_to(least, len(guess)) for guess, least in kinds]) ** 2
        self.variances = np.maximum(np.concatenate([guess for guess, _ in kinds]) ** 2, self.least)
        self.kinds = np.repeat(np.arange(len(kinds)), [len(guess) for guess, _ in kinds])
        self.kinds[-len(flows) :] += flows  # meters are a kind apart from loggers
        self.seen, self.expected, self.counts = np.zeros((3, len(self.kinds)))
        self.daily = self._daily()
        self.experience = 0.0

    def effects(self, period: Period, state: PeriodLinearisation) -> Floats:
        """[gauges, causes]"""
        groups = state.by_values[:, self.unknowns.at["groups"]]
        causes = np.hstack([groups, state.by_outflows * state.demand_scale, state.by_values[:, self.sources]])
        causes[:, 1:] *= max(period.share, 0.1) ** -0.25
        return np.hstack([causes, self.components, np.diag(period.noise)])

    def covariance(self, period: Period, state: PeriodLinearisation) -> Floats:
        """[gauges, gauges], without the total demand, which is among the unknowns."""
        effects = self.effects(period, state)[:, 1:]
        unknowns = self.unknowns
        flows = _LEAST_SHARE * (abs(state.readings) + 0.1 * unknowns.usual_demand)
        least = np.where(unknowns.gauges.is_flow, flows, _LEAST_HEAD)
        return (effects * self.variances[1:]) @ effects.T + np.diag(least**2)

    def observe(self, period: Period, state: PeriodLinearisation, whitener: Singles, innovations: Floats) -> None:
        """Gather what `learn` and `find_components` need from one period."""
        effects = whitener @ self.effects(period, state)
        expected = (effects**2).sum(axis=0)
        self.seen += (innovations @ effects) ** 2
        self.expected += expected
        self.counts += expected > 0
        covariance = self.covariance(period, state)
        self.left.append(np.vstack([covariance @ whitener.T @ innovations, covariance]))

    def find_components(self) -> None:
        """They are the main components of what the periods observed so far left unexplained."""
        left = np.array([each[0] for each in self.left])
        root = cholesky_factor(np.mean(self.left, axis=0)[1:])
        axes, sizes, _ = np.linalg.svd(np.linalg.solve(root, left.T) / np.sqrt(len(left)), full_matrices=False)
        self.components[:, : len(sizes)] = (root @ axes * sizes)[:, :_COMPONENTS]
        self.variances[self.kinds == _COMPONENT_KIND] = 1.0

    def learn(self) -> None:
        """One step towards the likeliest variances: each grows by the ratio of what was seen to what was expected."""
        seen, expected = (np.bincount(self.kinds, self.variances * each) for each in (self.seen, self.expected))
        of_kind = ((seen + 1) / (expected + 1))[self.kinds]
        own = np.divide(self.seen, self.expected, out=of_kind.copy(), where=self.expected > 0)
        ratios = (self.counts * own + _PRIOR_PERIODS * of_kind) / (self.counts + _PRIOR_PERIODS)
        self.left.clear()
        self.variances = np.maximum(self.variances * ratios.clip(0.02, 50), self.least)
        self.seen, self.expected, self.counts = np.zeros((3, len(self.kinds)))
        self.daily = self._daily()

    def surges(self, period: Period) -> Floats:
        """[junctions]: about the most by which each demand may exceed its usual for some hours.

        Learning gives a part of an erratic customer's scatter to the others, so one that stands out has more. A small
        customer's may not have shown at all.
        """
        spreads = np.sqrt(self.variances[self.kinds == _JUNCTION_KIND])
        spreads *= (spreads / np.median(spreads)).clip(min=1) ** self.experience
        unseen = np.minimum(_UNSEEN * abs(period.free), _SMALL * self.unknowns.usual_demand)
        return np.maximum(abs(period.free) * np.expm1(_SURGE * spreads.clip(max=0.5)), unseen)

    def widen(self, periods: int) -> None:
        """Allow for having learned from only so many periods."""
        self.variances *= 1 + _PRIOR_PERIODS / periods
        self.experience = min(periods / _ENOUGH, 1.0)

    def _daily(self) -> Floats:
        """The covariance of the unknowns' change in a day. A noisy junction has more process noise too."""
        unknowns = self.unknowns
        daily = np.diag(unknowns.process_std**2)
        terms = unknowns.demand_terms
        at = unknowns.at["demands"]
        daily[at, at] += _LASTING * (terms.T * self.variances[self.kinds == _JUNCTION_KIND]) @ terms
        return daily
