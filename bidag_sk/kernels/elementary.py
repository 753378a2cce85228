"""The logarithm, the exponential and log gamma, written so that a loop over them vectorises.

The C library's are calls, which keep a loop scalar, and took most of the time to score a family.
"""

import math

import numpy as np

from bidag_sk.kernels.compiled import pasted, signed, step

_MANTISSA_BITS, _BIAS = 52, 1023
_ROOT_HALF = int(np.float64(math.sqrt(0.5)).view(np.int64))
_LOG_2 = math.log(2)
_SMALLEST_EXPONENT = -700.0


@pasted
def log(x: float) -> float:
    """For a positive, finite, normal number. The series is that of the inverse tanh."""
    bits = signed(np.float64(x).view(np.int64))
    exponent = (bits - _ROOT_HALF) >> _MANTISSA_BITS
    mantissa = float(np.int64(bits - (exponent << _MANTISSA_BITS)).view(np.float64))
    s = (mantissa - 1) / (mantissa + 1)
    z = s * s
    tail = 1 / 11 + z * (1 / 13 + z * (1 / 15 + z * (1 / 17 + z * (1 / 19))))
    series = 1 + z * (1 / 3 + z * (1 / 5 + z * (1 / 7 + z * (1 / 9 + z * tail))))
    return np.int32(exponent) * _LOG_2 + 2 * s * series


@step
def exp(x: float) -> float:
    """For x below 700, to twelve digits."""
    bounded = max(x, _SMALLEST_EXPONENT)
    exponent = np.floor(bounded * (1 / _LOG_2) + 0.5)
    r = bounded - exponent * _LOG_2
    tail = 1 / 720 + r * (1 / 5040 + r * (1 / 40320 + r * (1 / 362880 + r * (1 / 3628800))))
    series = 1 + r * (1 + r * (1 / 2 + r * (1 / 6 + r * (1 / 24 + r * (1 / 120 + r * tail)))))
    scale = np.int64((signed(np.int32(exponent)) + _BIAS) << _MANTISSA_BITS).view(np.float64)
    return series * scale if x > _SMALLEST_EXPONENT else 0.0


@step
def log_gamma(x: float) -> float:
    return _stirling(x) - log(_skipped(x)) + math.log(2 * math.pi) / 2


@pasted
def log_rising(a: float, count: float) -> float:
    """``log gamma(a + count) - log gamma(a)``."""
    return _stirling(a + count) - _stirling(a) + log(_skipped(a) / _skipped(a + count))


@pasted
def _stirling(x: float) -> float:
    """The series, less its constant, at a number that is large enough for it."""
    y = x + 8 if x < 8 else x
    inverse = 1 / y
    r = inverse * inverse
    tail = 1 / 1680 - r * (1 / 1188 - r * (691 / 360360))
    return (y - 0.5) * log(y) - y + inverse * (1 / 12 - r * (1 / 360 - r * (1 / 1260 - r * tail)))


@pasted
def _skipped(x: float) -> float:
    """The factor by which `_stirling` overshoots."""
    u = x * (x + 7)
    return u * (u + 6) * ((u + 10) * (u + 12)) if x < 8 else 1.0
