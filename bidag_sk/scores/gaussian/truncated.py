"""Many draws from truncated normals at once, by a loop without branches, which vectorises.

Each interval is reflected into the lower tail, where probabilities keep their digits. The normal
distribution function and its inverse are polynomials in float32, fitted by least squares at
Chebyshev nodes to relative errors of 1e-7 and 1e-5.
"""

import math
from typing import Any

import numpy as np

from bidag_sk.kernels.chance import Stream, truncated_normal, uniform
from bidag_sk.kernels.compiled import pasted, step

F: Any = np.float32
U: Any = np.uint32

_FAR, _NARROW = 8.0, 0.02  # An interval further out, or narrower, is drawn by rejection.
_END = 12.0  # Beside any nearer interval's, the probability beyond it is lost in rounding.
# Highest power first. With t = 4 / (4 + z), the tail beyond z is exp(-z**2 / 2) t P(2t - 1).
_TAIL = F([
    0.00011180509, -0.00041167749, -0.00091036759, 0.0018961067, 0.015106151, 0.046628548,
    0.096783902, 0.15197423, 0.18882129,
])  # fmt: skip
# With r = sqrt(4 - log(4p(1 - p))), the quantile of p is (2p - 1) r P(3 / r - 1).
_QUANTILE = F([
    0, -2.2522888, -8.4560813, -2.0537927, 8.4699803, 3.2417261, -3.8767026, -1.8248893, 1.0993286,
    0.93366803, -0.2011994, -0.83266504, 0.98042547,
])  # fmt: skip
_EXP = F([1 / math.factorial(k) for k in range(8, -1, -1)])
_ARTANH = F([1 / 9, 1 / 7, 1 / 5, 1 / 3, 1])
_ROOT_HALF = int(F(math.sqrt(0.5)).view(np.int32))


@step
def draw_between(
    low: np.ndarray, high: np.ndarray, out: np.ndarray, room: np.ndarray, rng: Stream
) -> None:
    """A standard normal between each two bounds. ``room`` has three rows of float32."""
    lower, upper, sign, count, n_awkward = room[0], room[1], room[2], len(out), 0
    for i in range(count):
        lower[i], upper[i] = max(low[i], -_END), min(high[i], _END)
        n_awkward += _is_awkward(low[i], high[i])
    one, two = U(uniform(rng) * 2.0**32), U(uniform(rng) * 2.0**32)
    # Short loops let the processor overlap their long chains of products.
    for i in range(count):
        sign[i] = F(-1) if lower[i] + upper[i] > 0 else F(1)
        lower[i] = _below(sign[i] * lower[i])
    for i in range(count):
        upper[i] = _below(sign[i] * upper[i])
    for i in range(count):
        bits = _mixed(U(_mixed(U(U(i) ^ one)) + two))
        chance = (F(np.int32(bits >> U(9))) + F(0.5)) * F(2.0**-23)
        upper[i] = min(lower[i], upper[i]) + chance * abs(upper[i] - lower[i])
        lower[i] = _root(upper[i])
    for i in range(count):
        upper[i] = sign[i] * _quantile(upper[i], lower[i])
    for i in range(count):
        out[i] = min(max(upper[i], low[i]), high[i])
    for i in range(count * (n_awkward > 0)):
        if _is_awkward(low[i], high[i]):
            out[i] = truncated_normal(low[i], high[i], rng)


@pasted
def _mixed(bits: np.uint32) -> np.uint32:
    """Each bit of the result depends on all bits: shifts and odd multipliers, in turn."""
    bits = U(U(bits ^ (bits >> U(16))) * U(0x85EBCA6B))
    bits = U(U(bits ^ (bits >> U(13))) * U(0xC2B2AE35))
    return U(bits ^ (bits >> U(16)))


@pasted
def _horner(total: np.float32, c: np.ndarray, k: int, x: np.float32) -> np.float32:
    """Four more steps of Horner's rule. A loop within the loop would keep it scalar."""
    return (((total * x + c[k]) * x + c[k + 1]) * x + c[k + 2]) * x + c[k + 3]


@pasted
def _octic(c: np.ndarray, x: np.float32) -> np.float32:
    return _horner(_horner(c[0], c, 1, x), c, 5, x)


@pasted
def _is_awkward(low: float, high: float) -> bool:
    return (low > _FAR) | (high < -_FAR) | (high - low < _NARROW)


@pasted
def _below(x: np.float32) -> np.float32:
    z = min(abs(x), F(_END))
    t, power = F(4) / (F(4) + z), F(-0.5) * z * z
    exponent = np.floor(power * F(1 / math.log(2)) + F(0.5))
    scale = np.int32((np.int32(exponent) + 127) << 23).view(F)
    density = scale * _octic(_EXP, power - exponent * F(math.log(2)))
    tail = density * t * _octic(_TAIL, t + t - F(1))
    return tail if x < 0 else F(1) - tail


@pasted
def _root(p: np.float32) -> np.float32:
    bits = F(F(4) * max(p, F(1e-27)) * max(F(1) - p, F(3e-8))).view(np.int32)
    exponent = np.int32(np.int32(bits - _ROOT_HALF) >> 23)
    mantissa = np.int32(bits - (exponent << 23)).view(F)
    s = (mantissa - F(1)) / (mantissa + F(1))
    log = F(exponent) * F(math.log(2)) + (s + s) * _horner(_ARTANH[0], _ARTANH, 1, s * s)
    return np.sqrt(F(4) - log)


@pasted
def _quantile(p: np.float32, root: np.float32) -> np.float32:
    x = F(3) / root - F(1)
    return (p + p - F(1)) * root * _horner(_octic(_QUANTILE, x), _QUANTILE, 9, x)
