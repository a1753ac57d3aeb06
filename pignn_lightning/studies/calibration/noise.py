"""How far the blocks' equations may be wrong, as estimated from their residuals.

There are three sources: each equation's own noise, the chance variation of a zone's demand, and that of a junction's.
The last two move many sensors at once. Noise that lasts from block to block averages out more slowly, so each variance
is multiplied by its correlation time, in blocks. An error of the model that comes back at the same hour of each day
does not average out at all, so further days do not count against it.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pignn_lightning.studies.calibration.settings import NOISE
from pignn_lightning.studies.calibration.switches import Mask
from pignn_lightning.studies.measurements.record import Floats, Indices

_HOURS = 24


@dataclass(frozen=True)
class NoiseSources:
    """The covariance of each block's equations that each source causes, for a variance of 1."""

    own: Floats  # [blocks, equations]
    zones: Floats  # [blocks, equations, equations]
    junctions: Floats
    fixed: Floats  # [blocks, equations]: variances that are not estimated; 1 for an equation that is missing
    present: Mask  # [blocks, equations]

    def part(self, block: int) -> NoiseSources:
        return NoiseSources(*(values[block : block + 1] for values in vars(self).values()))


@dataclass(frozen=True)
class ResidualNoise:
    own: Floats  # [equations]: the variance in a whole block
    zones: float
    junctions: float

    def covariances(self, sources: NoiseSources) -> Floats:
        """[blocks, equations, equations]"""
        found = self.zones * sources.zones + self.junctions * sources.junctions
        diagonal = np.arange(len(self.own))
        found[:, diagonal, diagonal] += self.own * sources.own + sources.fixed
        return found


@dataclass(frozen=True)
class NoisePrior:
    """What is known of each equation's own noise beforehand."""

    usual: Floats  # [equations], as variances
    least: Floats
    most: Floats
    loggers: Mask  # which are taken to be alike
    in_time: bool  # whether the blocks follow each other
    demands_known: bool

    def first(self) -> ResidualNoise:
        return ResidualNoise(self.usual, NOISE.zone**2, NOISE.junction**2)

    def revised(
        self,
        noise: ResidualNoise,
        sources: NoiseSources,
        weighted: Floats,
        variances: Floats,
        inflation: Floats,
        hours: Indices,
    ) -> ResidualNoise:
        """One step of MacKay's fixed-point iteration for the variances.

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

        series = scaled * np.sqrt(sources.own)
        squares = noise.own**2 * long_run_sum(series, series, axis=0)
        counts = noise.own * np.einsum("bi,bii->i", sources.own, variances)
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
        return replace(
            noise,
            own=own.clip(self.least, self.most),
            zones=shared(noise.zones, sources.zones, NOISE.zone, most),
            junctions=shared(noise.junctions, sources.junctions, NOISE.junction, NOISE.most_junction),
        )


def _long_run(first: Floats, second: Floats, lags: int, axis: int | None) -> Floats:
    """The sum of products, with those of neighbouring blocks under Bartlett's window, and never less than without."""
    plain = (first * second).sum(axis=axis)
    lagged = sum((1 - lag / (lags + 1)) * (first[:-lag] * second[lag:]).sum(axis=axis) for lag in range(1, lags + 1))
    return plain + 2 * np.maximum(lagged, 0)


def _correlation_time(series: Floats, lags: int) -> float:
    """The integrated autocorrelation time of several series together, in blocks. They are many, so no window is needed;
    but their means have been fitted, which takes a share out of every lag.
    """
    scaled = series / np.sqrt(np.square(series).sum(axis=0).clip(min=1e-300))
    lagged = sum(float((scaled[:-lag] * scaled[lag:]).sum(axis=0).mean()) for lag in range(1, lags + 1))
    return (1 + 2 * lagged) / (1 - (2 * lags + 1) / len(series)) if lags else 1.0


def outliers(misfits: Floats, usual: float) -> tuple[Floats, Floats]:
    """From each block's mean χ²: a factor on its covariance, and the penalty in χ² of each of its equations.

    Together they make a block's cost grow only with the logarithm of its misfit, once that is a few times the usual.
    """
    inflation = (misfits / (NOISE.outlier_block * usual)).clip(min=1)
    return inflation, NOISE.outlier_block * usual * np.log(inflation)
