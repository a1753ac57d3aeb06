"""From the innovations that a leak at each junction would have given, to the probability of each pipe."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array
from scipy.special import softmax

from pignn_lightning.studies.leakage.kalman import SHIFTS
from pignn_lightning.studies.leakage.model_errors import ModelErrors, Singles, leading
from pignn_lightning.studies.measurements.record import Floats, Indices

_ALONG = np.array([[0.1], [0.3], [0.5], [0.7], [0.9]])  # the places on a pipe that are tried
_CAUTION = 2.5  # divides the logarithm of every likelihood, for the errors that the filter does not know of
_SLACK = 3.0  # divides it again for the places to which the filter may shift a leak
_LARGEST = 0.5  # of the usual demand: a place is less likely if a leak there would have to be larger than this
_MOST_JUNCTIONS, _SUSPECTS = 400, 63
_BLUR = 40.0  # m; a pipe passes probability to one whose middle is d from its own in proportion to exp(−d / this)
_NEARLY = 0.6  # of the best gain
_RULED_OUT = 0.005  # of the best odds
_LEAST_SHARE = 0.2  # of the smaller of a pair


@dataclass(frozen=True)
class Place:
    probabilities: Floats  # [links]
    weights: Floats  # as in `Outflow`
    wider: Floats  # [junctions]: the weights from a flatter likelihood
    odds: Floats  # [junctions]: by how much the readings multiplied each probability
    shifts: Floats
    suspects: Indices  # the junctions nearest to it, from the likeliest on
    plausible: Indices  # those of them that fit nearly as well as the best
    gain: float  # by which the best place lowers the sum of squared innovations

    def credible(self) -> np.ndarray:
        """[junctions]: those that the readings did not rule out."""
        return self.odds > _RULED_OUT * self.odds.max()

    def odds_on(self, known: Place) -> float:
        """How much likelier the readings are if their cause is at a known place than if it may be anywhere."""
        return float(self.odds @ known.wider)


@dataclass(frozen=True)
class Pair:
    """Two leaks that run the same course."""

    gain: float  # over the best place of one leak
    worth: float  # the evidence that a unit of gain gives
    places: list[Place]
    flows: tuple[float, float]

    @property
    def evidence(self) -> float:
        return self.gain * self.worth

    def against(self, better: float) -> Pair:
        """If one leak has been found to gain so much more."""
        return replace(self, gain=self.gain - max(better, 0.0))


class SignatureFit:
    """How well a leak at each place fits. One inside a pipe acts as two at its ends."""

    def __init__(self, unknowns: ModelErrors, columns: Singles, innovations: Floats) -> None:
        """`columns` [innovations, junctions] has the innovations that a leak at each junction would have given."""
        self.network = network = unknowns.network
        self.signatures = unknowns.signatures
        self.largest = _LARGEST * unknowns.usual_demand
        self.rows = np.ascontiguousarray(columns.T)
        self.innovations = innovations
        lower = np.minimum(network.starts, network.ends)
        upper = np.maximum(network.starts, network.ends)
        self.pipes = np.flatnonzero(network.is_pipe & (lower < network.junction_count))
        self.ends = lower[self.pipes], np.where(upper < network.junction_count, upper, lower)[self.pipes]

    def _along(self, values: Singles) -> Floats:
        """[places, pipes], from [junctions]."""
        return (1 - _ALONG) * values[self.ends[0]] + _ALONG * values[self.ends[1]]

    def _squares(self, rows: Singles) -> Floats:
        """[places, pipes]: the sum of the squares of a leak's innovations."""
        squares = np.einsum("ij,ij->i", rows, rows, dtype=float)
        apart = np.array([np.square(rows[i] - rows[j]).sum() for i, j in zip(*self.ends, strict=True)])
        return (self._along(squares) - _ALONG * (1 - _ALONG) * apart).clip(min=0)

    def of_any_size(self, sign: int, scale: float) -> tuple[Place, float]:
        """The place of a new leak, and by how much the columns must be multiplied there. They are of flow `scale`."""
        matches = self._along(self.rows @ self.innovations.astype(np.float32))
        weights = self._squares(self.rows) + (scale / self.largest) ** 2
        gains = (sign * matches).clip(min=0) ** 2 / weights
        return self._place(gains), float((matches / weights).flat[gains.argmax()])

    def instead(self, flows: Floats, allowed: np.ndarray | None = None) -> Place:
        """The place of a known leak, at any junction or at those `allowed`.

        The columns must be those of moving it, which would give it these flows.
        """
        matches = self._along(self.rows @ self.innovations.astype(np.float32))
        gains = 2 * matches - self._squares(self.rows) - self._along((flows / self.largest) ** 2)
        if allowed is not None:
            gains[:, ~(allowed[self.ends[0]] | allowed[self.ends[1]])] = gains.min()
        return self._place(gains)

    def pair(self, flows: Floats, sites: Indices, single: Place) -> Pair:
        """The two leaks, among `sites`, that fit best in place of a known one. The columns are as for `instead`."""
        rows = self.rows[sites].astype(float)
        products = rows @ rows.T
        squares = np.diag(products)
        alone = 2 * rows @ self.innovations - squares - (flows[sites] / self.largest) ** 2
        apart = (squares[:, None] + squares - 2 * products).clip(min=1e-9)
        shares = (0.5 + (alone[:, None] - alone) / (2 * apart)).clip(_LEAST_SHARE, 1 - _LEAST_SHARE)
        gains = shares * alone[:, None] + (1 - shares) * alone + shares * (1 - shares) * apart
        first, second = np.unravel_index(gains.argmax(), gains.shape)
        nearer = apart[first] <= apart[second]
        share = shares[first, second]
        return Pair(
            gains.max() - single.gain,
            1 / (2 * _CAUTION * self._misfit(gains.max())),
            [self._among(sites, gains.max(axis=1), side) for side in (nearer, ~nearer)],
            (share * flows[sites[first]], (1 - share) * flows[sites[second]]),
        )

    def _among(self, sites: Indices, gains: Floats, allowed: np.ndarray) -> Place:
        """A rough place, from the gains of some sites. Each junction has that of the site most like it."""
        directions = self.signatures / np.linalg.norm(self.signatures, axis=0).clip(min=1e-30)
        nearest = (directions[:, sites].T @ directions).argmax(axis=0)
        return self._place(self._along(np.where(allowed, gains, gains.min())[nearest]))

    def _misfit(self, gain: float) -> float:
        return max(float(self.innovations @ self.innovations - gain) / len(self.innovations), 1.0)

    def _place(self, gains: Floats) -> Place:
        """Before the readings, every metre of pipe is as likely as any other."""
        misfit = self._misfit(gains.max())
        logs = gains / (2 * _CAUTION * misfit)
        prior = np.log(self.network.lengths[self.pipes])
        chances = softmax(logs + prior)
        probabilities = np.zeros(len(self.network.link_names))
        probabilities[self.pipes] = chances.sum(axis=0)
        weights = self._at_junctions(chances)
        wider = self._at_junctions(softmax(logs / _SLACK + prior))
        near = np.argsort(-wider)[: min(np.count_nonzero(wider > 1e-5 * wider.max()), _MOST_JUNCTIONS)]
        moves = -np.outer(weights, np.sqrt(wider[near]))
        moves[near, np.arange(len(near))] += np.sqrt(wider[near])
        shifts = moves @ leading(self.signatures @ moves, SHIFTS)
        shifts = np.pad(shifts, ((0, 0), (0, SHIFTS - shifts.shape[1])))
        best = self._best_at_junctions(gains)
        suspects = np.argsort(-best)[:_SUSPECTS]
        plausible = suspects[best[suspects] >= _NEARLY * gains.max()]
        before = self._at_junctions(np.tile(softmax(prior) / len(_ALONG), (len(_ALONG), 1)))
        odds = weights / before.clip(min=1e-12)
        blurred = self._blurred(probabilities)
        return Place(blurred, weights, wider, odds, shifts, suspects, plausible, float(gains.max()))

    def _blurred(self, probabilities: Floats) -> Floats:
        """However clear the readings, the file's errors may move a leak to an adjoining pipe, if both are short."""
        network = self.network
        pipes = self.pipes
        reach = np.exp(-network.lengths[pipes] / (2 * _BLUR))
        ends = np.concatenate([network.starts[pipes], network.ends[pipes]]), np.tile(np.arange(len(pipes)), 2)
        touching = csr_array((np.tile(reach, 2), ends))
        shares = (touching.T @ touching).tocsr()
        shares.setdiag(1.0)
        blurred = np.zeros(len(probabilities))
        blurred[pipes] = shares @ (probabilities[pipes] / shares.sum(axis=0))
        return blurred

    def _best_at_junctions(self, gains: Floats) -> Floats:
        best = np.full(self.network.junction_count, -np.inf)
        for end in self.ends:
            np.maximum.at(best, end, gains.max(axis=0))
        return best

    def _at_junctions(self, chances: Floats) -> Floats:
        count = self.network.junction_count
        shares = ((1 - _ALONG) * chances, _ALONG * chances)
        ends = [np.bincount(end, share.sum(axis=0), count) for end, share in zip(self.ends, shares, strict=True)]
        return np.add(ends[0], ends[1], dtype=float)
