"""The projected rule's edge features in a kernel. The twin is `model.features.edge_features`."""

from typing import Any

import numpy as np
from torch import Tensor

from pignn_lightning.hydraulics.kernels import buffers
from pignn_lightning.hydraulics.kernels.compiler import inlined, kernel, subroutine
from pignn_lightning.hydraulics.kernels.functions import quick_log
from pignn_lightning.hydraulics.kernels.lanes import (
    WIDTH,
    Array,
    Lanes,
    absolute,
    double,
    load,
    root,
    single,
    smaller,
    store,
    where,
)
from pignn_lightning.model.settings import EDGE_FEATURES, PROJECTED, TINY

# Numba reads module constants, and no attributes of a dataclass.
RATIO_CAP = PROJECTED.ratio_cap
SOFTENING = PROJECTED.softening
LOG_FEATURE_SCALE = 1 / PROJECTED.log_feature_divisor

# These are a link's features after the first, in the twin's order.
_FLOW, _STRENGTH, _AGREEMENT, _ALONG_FLOW, _NEWTON_STEP, _GAP, _ONE = range(1, EDGE_FEATURES)


def edge_features(*signals: Tensor) -> tuple[Tensor, Tensor]:
    links, samples = signals[0].shape
    arrays = tuple(map(buffers.padded, signals))
    lanes = arrays[0].shape[1]
    features = np.empty((links, EDGE_FEATURES, lanes), dtype=np.float32)
    centre = np.empty((1, lanes))
    _edge_features(arrays, features.reshape(-1, lanes), centre)
    return buffers.trimmed(features, samples), buffers.trimmed(centre, samples)


@inlined
def _asinh(size: Lanes) -> Lanes:
    """Return the inverse hyperbolic sine of a value that is not negative, in float32."""
    value = single(smaller(size, RATIO_CAP))
    return quick_log(value + root(value * value + 1.0))


@inlined
def _with_sign(size: Lanes, sign: Lanes) -> Lanes:
    return where(sign > 0.0, size, where(sign < 0.0, 0.0 - size, 0.0))


@kernel
def _edge_features(signals: Any, features: Array, centre: Array) -> None:
    for lane in range(0, features.shape[1], WIDTH):
        block_features(*signals, features, centre, lane)


@inlined
def signed_asinh(value: Lanes) -> Lanes:
    return _with_sign(_asinh(absolute(value)), value)


@subroutine
def block_features(
    flows: Array,
    flows_f2: Array,
    residual: Array,
    previous: Array,
    stiffness: Array,
    per_root_weight: Array,
    scale: Array,
    features: Array,
    centre: Array,
    lane: int,
) -> None:
    """Write the features of one block of lanes. `flows_f2` has no rows if f1 does without it."""
    links = flows.shape[0]
    gains = double(0.0)
    errors = double(0.0)
    squares = double(0.0)
    last_squares = double(0.0)
    for link in range(links):
        gain = 0.0 - quick_log(single(load(stiffness, link, lane)))
        inverse = load(per_root_weight, link, lane)
        store(features, EDGE_FEATURES * link, lane, gain)
        now = load(residual, link, lane) * inverse
        last = load(previous, link, lane) * inverse
        gains = gains + double(gain)
        errors = errors + absolute(load(residual, link, lane))
        squares = squares + now * now
        last_squares = last_squares + last * last
    store(centre, 0, lane, gains / links)
    mean_gain = single(gains / links)
    least_error = errors * (SOFTENING / links) + TINY
    per_size = 1.0 / (root(squares / links) + TINY)
    per_last = 1.0 / (root(last_squares / links) + TINY)
    least_flow = SOFTENING * load(scale, 0, lane)
    per_scale = 1.0 / load(scale, 0, lane)
    for link in range(links):
        row = EDGE_FEATURES * link
        flow = load(flows, link, lane)
        error = load(residual, link, lane)
        inverse = load(per_root_weight, link, lane)
        size = absolute(flow) + least_flow
        direction = single(error * inverse * per_size)
        agreement = direction * single(load(previous, link, lane) * inverse * per_last)
        strength = _asinh(absolute(direction))
        store(features, row, lane, load(features, row, lane) - mean_gain)
        store(features, row + _FLOW, lane, quick_log(single(size * per_scale)) * LOG_FEATURE_SCALE)
        store(features, row + _STRENGTH, lane, strength)
        store(features, row + _AGREEMENT, lane, signed_asinh(agreement))
        store(features, row + _ALONG_FLOW, lane, _with_sign(strength, error * flow))
        store(
            features,
            row + _NEWTON_STEP,
            lane,
            _asinh(single(absolute(error)) / single(load(stiffness, link, lane) * size)),
        )
        store(features, row + _GAP, lane, 0.0)
        store(features, row + _ONE, lane, 1.0)
        if flows_f2.shape[0]:
            gap = absolute(load(flows_f2, link, lane) - flow) / (absolute(error) + least_error)
            store(features, row + _GAP, lane, _asinh(gap) * LOG_FEATURE_SCALE)
