"""The logarithm and the exponential, written so that a compiled loop over them vectorises.

The C library's are calls, which keep a loop scalar, and took most of the time to score a family.
"""

import math

import numpy as np

from bidag_sk.compiled import signed, step

_MANTISSA_BITS, _BIAS = 52, 1023
_ROOT_HALF = int(np.float64(math.sqrt(0.5)).view(np.int64))
_LOG_2 = math.log(2)
_SMALLEST_EXPONENT = -700.0


@step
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
