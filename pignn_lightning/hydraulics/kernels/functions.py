"""Logarithms and powers of lanes, as polynomials: a call into the maths library would not vectorise.

The coefficients are Chebyshev interpolants computed here. `log2`, `exp2` and `power` are good to about
1e-14 in float64; the `quick_` forms are good to float32.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from scipy.special import binom

from pignn_lightning.hydraulics.kernels.compiler import inlined, kernel
from pignn_lightning.hydraulics.kernels.lanes import Array, Lanes, larger, load, smaller, split, store, whole_power

LN2 = math.log(2)


def _fit(function: Callable[[Array], Array], degree: int, low: float, high: float) -> tuple[float, ...]:
    """Return the coefficients of a Chebyshev interpolant, by rising power."""
    series = Chebyshev.interpolate(function, degree, [low, high]).convert(kind=Polynomial)
    return tuple(float(coefficient.real) for coefficient in series.coef)


# log2(m) = s · L(s²) with s = (m − 1) / (m + 1)
_L = _fit(lambda z: 2 * np.arctanh(np.sqrt(z)) / np.sqrt(z) / LN2, 6, 0, (3 - 2 * math.sqrt(2)) ** 2)
_E = _fit(np.exp2, 10, -0.5, 0.5)
# ln(1 + x) = x · Q(x); an even count of nodes keeps x = 0 out of the fit
_Q = _fit(lambda x: np.log1p(x) / x, 7, math.sqrt(0.5) - 1, math.sqrt(2) - 1)
_X = _fit(lambda x: np.expm1(x * LN2) / x, 5, -0.5, 0.5)


@inlined
def log2(value: Lanes) -> Lanes:
    mantissa, exponent = split(value)
    s = (mantissa - 1.0) / (mantissa + 1.0)
    z = s * s
    zz = z * z  # Estrin's scheme: shorter chains of dependent instructions than Horner's
    low = (_L[0] + _L[1] * z) + zz * (_L[2] + _L[3] * z)
    high = (_L[4] + _L[5] * z) + zz * _L[6]
    return exponent + s * (low + (zz * zz) * high)


@inlined
def exp2(value: Lanes) -> Lanes:
    """Raise 2 to a power whose size is under 1022."""
    whole, x = whole_power(value)
    xx = x * x
    x4 = xx * xx
    low = (_E[0] + _E[1] * x) + xx * (_E[2] + _E[3] * x)
    middle = (_E[4] + _E[5] * x) + xx * (_E[6] + _E[7] * x)
    high = (_E[8] + _E[9] * x) + xx * _E[10]
    return whole * (low + x4 * (middle + x4 * high))


@inlined
def power(base: Lanes, exponent: float) -> Lanes:
    """Raise a positive base to a power. Zero acts as 2^-1023."""
    return exp2(log2(base) * exponent)


#: The relative change of a base up to which `power_growth` is as exact as `power`.
NEAR_BASE = 0.01


def binomial_series(exponent: float) -> tuple[float, ...]:
    """Return the coefficients of (1 + x)^exponent by rising power, from the first power on."""
    return tuple(float(binom(exponent, degree)) for degree in range(1, 6))


@inlined
def power_growth(change: Lanes, series: tuple[float, ...]) -> Lanes:
    """Return (1 + change)^exponent − 1 from its `binomial_series`, for an exponent from 0 to 1 and a small change."""
    square = change * change
    return series[0] * change + square * ((series[1] + series[2] * change) + square * (series[3] + series[4] * change))


@kernel
def powers(bases: Array, exponent: float, results: Array) -> None:
    for row in range(bases.shape[0]):
        store(results, row, 0, power(load(bases, row, 0), exponent))


@inlined
def quick_log(value: Lanes) -> Lanes:
    """Return the natural logarithm."""
    mantissa, exponent = split(value)
    x = mantissa - 1.0
    xx = x * x
    low = (_Q[0] + _Q[1] * x) + xx * (_Q[2] + _Q[3] * x)
    high = (_Q[4] + _Q[5] * x) + xx * (_Q[6] + _Q[7] * x)
    return exponent * LN2 + x * (low + (xx * xx) * high)


@inlined
def _exp_parts(value: Lanes) -> tuple[Lanes, Lanes]:
    """Return a power of two, and what e^value exceeds it by."""
    whole, x = whole_power(smaller(larger(value, -80.0), 80.0) * (1 / LN2))
    xx = x * x
    return whole, (whole * x) * ((_X[0] + _X[1] * x) + xx * ((_X[2] + _X[3] * x) + xx * (_X[4] + _X[5] * x)))


@inlined
def quick_exp(value: Lanes) -> Lanes:
    whole, rest = _exp_parts(value)
    return whole + rest


@inlined
def quick_expm1(value: Lanes) -> Lanes:
    whole, rest = _exp_parts(value)
    return (whole - 1.0) + rest
