"""Fearnhead and Clifford's (2003) resampling, which lets a few of many weighted cases stand for them all."""

import numpy as np

from pignn_lightning.studies.measurements.record import Floats, Indices


def resampled(weights: Floats, count: int) -> tuple[Indices, Floats]:
    """Return at most `count` cases, and the probability with which each was chosen.

    Every case above a threshold is kept. The rest are lined up by weight and chosen at even steps of that threshold, so
    nothing is random. A chosen case stands for its weight divided by its probability.
    """
    order = np.argsort(-weights, kind="stable")[: np.count_nonzero(weights)]
    if len(order) <= count:
        return order, np.ones(len(order))
    ranked = weights[order]
    thresholds = np.cumsum(ranked[::-1])[::-1][:count] / np.arange(count, 0, -1)
    kept = int((ranked[:count] <= thresholds).argmax())
    steps = thresholds[kept] * (np.arange(count - kept) + 0.5)
    drawn = kept + np.searchsorted(np.cumsum(ranked[kept:]), steps)
    chosen = np.concatenate([np.arange(kept), drawn])
    return order[chosen], np.minimum(ranked[chosen], thresholds[kept]) / thresholds[kept]
