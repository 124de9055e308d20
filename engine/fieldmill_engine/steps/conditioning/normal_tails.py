"""The standard normal law between two bounds, however far out in a tail they lie."""

import math
from typing import Any

import numpy as np

from fieldmill_engine.numerics.jit import kernel

_LOG_ROOT = 0.5 * math.log(2 * math.pi)


@kernel
def _log_above(x: float) -> float:
    """ln P(Z > x)."""
    if x < 0:
        return math.log1p(-0.5 * math.erfc(-x / math.sqrt(2)))
    if x < 35:
        return math.log(0.5 * math.erfc(x / math.sqrt(2)))
    r = 1 / (x * x)
    return -0.5 * x * x - math.log(x) - _LOG_ROOT + math.log1p(-r * (1 - r * (3 - 15 * r)))


@kernel
def _with_log_above(wanted: float) -> float:
    """The inverse of `_log_above`: Newton's method from Abramowitz and Stegun's 26.2.22."""
    sign = 1.0
    if wanted > -math.log(2):
        sign, wanted = -1.0, math.log(max(-math.expm1(wanted), 1e-300))
    t = math.sqrt(-2 * wanted)
    x = t - (2.30753 + 0.27061 * t) / (1 + t * (0.99229 + 0.04481 * t))
    for _ in range(3):
        found = _log_above(x)
        x += (found - wanted) * (math.exp(found + 0.5 * x * x + _LOG_ROOT) if x < 1e3 else 1 / x)
    return sign * x


@kernel
def quantile(share: float, low: float, high: float) -> tuple[float, float]:
    """The value with this share of the interval's probability below it, and ln of that whole."""
    sign = 1.0
    if low < -high:  # Only the upper tail keeps its digits.
        sign, share, low, high = -1.0, 1 - share, -high, -low
    above = _log_above(low)
    within = -math.expm1(_log_above(high) - above)
    x = _with_log_above(above + math.log1p(-share * within))
    return sign * min(max(x, low), high), above + math.log(within)


@kernel
def moments(lower: Any, upper: Any) -> tuple[Any, Any, Any]:
    """For each interval: ln of its probability, and the mean and variance within it."""
    mass, mean, variance = np.empty(len(lower)), np.zeros(len(lower)), np.ones(len(lower))
    for j in range(len(lower)):
        mass[j] = quantile(0.5, lower[j], upper[j])[1]
        for sign, x in ((1.0, lower[j]), (-1.0, upper[j])):
            if math.isfinite(x):
                density = sign * math.exp(-0.5 * x * x - _LOG_ROOT - mass[j])
                mean[j] += density
                variance[j] += x * density
        variance[j] = min(max(variance[j] - mean[j] ** 2, 1e-14), 1)
    return mass, mean, variance


@kernel
def propose(out: Any, uniform: Any, slopes: Any, shifts: Any, lower: Any, upper: Any) -> float:
    """Draw each score given those before it, and return ln of the draw's weight."""
    weight = 0.0
    for j in range(len(out)):
        moved = shifts[j]
        for k in range(j):
            moved += slopes[j, k] * out[k]
        score, mass = quantile(uniform[j], lower[j] - moved, upper[j] - moved)
        out[j] = shifts[j] + score
        weight += mass + shifts[j] * (shifts[j] / 2 - out[j])
    return weight


@kernel
def sweep(state: Any, uniform: Any, slopes: Any, sizes: Any, lower: Any, upper: Any) -> None:
    """A sweep of the Gibbs sampler for each row of `uniform`."""
    for shares in uniform:
        for j in range(len(state)):
            mean = np.dot(slopes[j], state)
            low, high = (lower[j] - mean) / sizes[j], (upper[j] - mean) / sizes[j]
            state[j] = mean + sizes[j] * quantile(shares[j], low, high)[0]
