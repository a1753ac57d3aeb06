"""How far the blocks' equations may be wrong, as estimated from their residuals.

There are four sources: each equation's own noise, and the chance variation of a zone's demand, of a junction's, and of
a source's head or a set point. The last three move many sensors at once. They stand for unknowns of each block that are
integrated out.

The net inflow of a metered zone is trusted to the meters' accuracy, so the zone's demand in each block is that of its
balance. Only a *circulation*, which is a set of errors in the meters that changes no zone's balance, may be larger.

Noise that lasts from block to block averages out more slowly, so each variance
is multiplied by its correlation time, in blocks. An error of the model that comes back at the same hour of each day
does not average out at all, so further days do not count against it.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pignn_lightning.studies.calibration.settings import NOISE, TINY
from pignn_lightning.studies.calibration.switches import Mask
from pignn_lightning.studies.measurements.record import Floats, Indices

_HOURS = 24


@dataclass(frozen=True)
class NoiseSources:
    """The covariance of each block's equations that each source causes, for a variance of 1."""

    own: Floats  # [blocks, equations]
    zones: Floats  # [blocks, equations, equations]
    junctions: Floats
    boundaries: Floats  # [blocks, equations, boundaries]: the derivatives, whose outer products are the covariances
    fixed: Floats  # [blocks, equations]: variances that are not estimated; 1 for an equation that is missing
    present: Mask  # [blocks, equations]
    mixing: Floats  # [blocks, equations, equations]: how each equation's own noise enters all of them

    def part(self, block: int) -> NoiseSources:
        return NoiseSources(*(values[block : block + 1] for values in vars(self).values()))


@dataclass(frozen=True)
class ResidualNoise:
    own: Floats  # [equations]: the variance in a whole block
    zones: float
    junctions: float
    boundaries: Floats  # This is the variance of each boundary, which is zero if it does not vary.
    most_zones: float = np.inf  # the standard deviation that the meters' balances show, which `zones` may not exceed

    def covariances(self, sources: NoiseSources) -> Floats:
        """Return each block's covariance [blocks, equations, equations]."""
        found = self.zones * sources.zones + self.junctions * sources.junctions
        found += (sources.boundaries * self.boundaries) @ sources.boundaries.transpose(0, 2, 1)
        diagonal = np.arange(len(self.own))
        found[:, diagonal, diagonal] += sources.fixed
        found += (sources.mixing * (self.own * sources.own)[:, None]) @ sources.mixing.transpose(0, 2, 1)
        return found


@dataclass(frozen=True)
class NoisePrior:
    """What is known of each equation's own noise beforehand."""

    usual: Floats  # [equations], as variances
    least: Floats
    most: Floats
    loggers: Mask  # This marks the loggers, whose noise is taken to be alike.
    circulations: Floats  # [equations, equations]: the projection onto errors that change no zone's balance
    read_boundaries: Mask  # This marks the boundaries that the record gives, or at which a logger stands.
    in_time: bool  # whether the blocks follow each other
    demands_known: bool

    @property
    def balanced(self) -> Floats:
        """Return, as [equations], the variance in a whole block of each meter's part in the balances, which is not
        estimated.
        """
        return self.usual * (1 - np.diagonal(self.circulations))

    def first(self) -> ResidualNoise:
        return ResidualNoise(
            self.usual, NOISE.zone**2, NOISE.junction**2, np.where(self.read_boundaries, NOISE.boundary**2, 0.0)
        )

    def revised(
        self,
        noise: ResidualNoise,
        sources: NoiseSources,
        weighted: Floats,
        variances: Floats,
        inflation: Floats,
        hours: Indices,
    ) -> ResidualNoise:
        """Take one step of MacKay's fixed-point iteration for the variances.

        `weighted` are the residuals times their inverse covariance, and `variances` is the covariance that those would
        have if `noise` were right. `inflation` is the factor by which each variance was raised for an outlier.
        `hours` has the hour of the day of each block.
        """
        lags = min(len(weighted) // NOISE.blocks_per_lag, NOISE.longest_lag) if self.in_time else 0
        roots = np.sqrt(inflation)
        scaled = weighted * roots
        variances = variances * roots[:, :, None] * roots[:, None, :]

        def long_run_sum(first: Floats, second: Floats, axis: int | None) -> Floats:
            found = _long_run(first, second, lags, axis)
            if not self.in_time or (np.diff(hours) != 0).sum() < _HOURS:
                return found
            by_hour = (hours == np.arange(_HOURS)[:, None]).astype(float)
            return np.maximum(found, _long_run(by_hour @ first, by_hour @ second, _HOURS // NOISE.blocks_per_lag, axis))

        def shared(variance: float, shape: Floats, usual: float, most: float) -> float:
            projected = np.einsum("bij,bj->bi", shape, scaled)
            count = variance * np.einsum("bij,bij", shape, variances)
            square = variance**2 * long_run_sum(projected, scaled, axis=None)
            return min(float((square + NOISE.weight * usual**2) / (count + NOISE.weight)), most**2)

        series = np.einsum("bij,bi->bj", sources.mixing, scaled) * np.sqrt(sources.own)
        squares = noise.own**2 * long_run_sum(series, series, axis=0)
        counts = noise.own * np.einsum("bj,bij,bij->j", sources.own, sources.mixing, variances @ sources.mixing)
        own = (squares + NOISE.weight * self.usual) / (counts + NOISE.weight)
        alike = self.loggers & (counts > 0)
        if alike.any():
            least = _correlation_time(series[:, alike], lags) * np.square(series[:, alike]).sum(axis=0)
            squares[alike] = np.maximum(squares[alike], noise.own[alike] ** 2 * least)
            plain = np.median((squares[alike] / counts[alike]) / self.usual[alike])
            pooled = (
                (counts[alike].sum() * plain + NOISE.weight) / (counts[alike].sum() + NOISE.weight) * self.usual[alike]
            )
            own[alike] = np.maximum(pooled, own[alike] / NOISE.pooling**2)
        most = NOISE.most_known_zone if self.demands_known else NOISE.most_zone
        boundaries = noise.boundaries.copy()
        for number in np.flatnonzero(boundaries):
            # What lasts of a boundary's variation is fitted as its schedule, so its variance is not inflated.
            slopes = sources.boundaries[:, :, number]
            square = boundaries[number] ** 2 * np.square((slopes * scaled).sum(axis=1)).sum()
            count = boundaries[number] * np.einsum("bi,bij,bj", slopes, variances, slopes)
            variance = (square + NOISE.weight * NOISE.boundary**2) / (count + NOISE.weight)
            boundaries[number] = min(variance, NOISE.most_boundary**2)
        return replace(
            noise,
            boundaries=boundaries,
            own=own.clip(self.least, self.most),
            zones=shared(noise.zones, sources.zones, NOISE.zone, min(most, noise.most_zones)),
            junctions=shared(noise.junctions, sources.junctions, NOISE.junction, NOISE.most_junction),
        )


def _long_run(first: Floats, second: Floats, lags: int, axis: int | None) -> Floats:
    """Return the sum of the products of `first` and `second`, with those of neighbouring blocks under Bartlett's
    window.

    It is never less than the sum without the neighbours.
    """
    plain = (first * second).sum(axis=axis)
    lagged = sum((1 - lag / (lags + 1)) * (first[:-lag] * second[lag:]).sum(axis=axis) for lag in range(1, lags + 1))
    return plain + 2 * np.maximum(lagged, 0)


def _correlation_time(series: Floats, lags: int) -> float:
    """Return the integrated autocorrelation time of several series together, in blocks.

    They are many, so no window is needed; but their means have been fitted, which takes a share out of every lag.
    """
    scaled = series / np.sqrt(np.square(series).sum(axis=0).clip(min=TINY))
    lagged = sum(float((scaled[:-lag] * scaled[lag:]).sum(axis=0).mean()) for lag in range(1, lags + 1))
    return (1 + 2 * lagged) / (1 - (2 * lags + 1) / len(series)) if lags else 1.0


def outliers(misfits: Floats, usual: float) -> tuple[Floats, Floats]:
    """Turn each block's mean χ² into a factor on its covariance, and a penalty in χ² for each of its equations.

    Together they make a block's cost grow only with the logarithm of its misfit, once that is a few times the usual.
    """
    inflation = (misfits / (NOISE.outlier_block * usual)).clip(min=1)
    return inflation, NOISE.outlier_block * usual * np.log(inflation)
