"""Draws from a multivariate normal law that is cut to a box.

Exact ones are by minimax tilting: Botev, J. R. Stat. Soc. B 79 (2017). Where too few of its
proposals would be accepted, each realization runs a Gibbs chain of its own.
"""

import itertools
import math
from typing import Protocol

import numpy as np
from scipy import linalg

from fieldmill_engine.numerics import noise, streams
from fieldmill_engine.numerics.arrays import Array
from fieldmill_engine.steps.conditioning import normal_tails

MOST_SWEEPS = 2**14

_MOST_TILTED = 600
_LEAST_ACCEPTED = 5e-3
_PILOT = 512  # Proposals from which the share that is accepted is estimated.
_ROUND = 16  # Proposals, or sweeps, whose random numbers are drawn at once.
_PAIRS = 4


class Truncated(Protocol):
    sweeps: int
    """Of the chain. It is 0 for exact draws."""

    def draw(self, stream: Array, number: int, sign: int = 1) -> Array: ...


class Unmixed(Exception):
    """No chain of a bearable length forgets its start. The argument is the slowest variable."""


def sampler(mean: Array, precision: Array, lower: Array, upper: Array, aim: float) -> Truncated:
    """`aim` is how much a chain may remember of its start, in the units of the values."""
    if len(mean) <= _MOST_TILTED:
        exact = Tilted(mean, precision, lower, upper)
        if exact.accepted >= _LEAST_ACCEPTED:
            return exact
    return Gibbs(mean, precision, lower, upper, aim)


def _uniform(stream: Array, part: int, number: int, sign: int, rows: int, columns: int) -> Array:
    found = noise.uniform(streams.further(stream, part), number, rows, columns)
    return np.ascontiguousarray(found if sign > 0 else 1 - found)


class Tilted:
    """Each variable in turn from its shifted law given those before; then accept or reject."""

    sweeps = 0

    def __init__(self, mean: Array, precision: Array, lower: Array, upper: Array) -> None:
        self._mean, self.accepted = mean, 0.0
        order, factor = _ordered(linalg.pinvh(precision, rtol=0), lower - mean, upper - mean)
        sizes = factor.diagonal()
        self._order, self._factor = order, factor
        self._slopes = factor / sizes[:, None] - np.eye(len(mean))
        self._bounds = (lower - mean)[order] / sizes, (upper - mean)[order] / sizes
        if (saddle := self._saddle()) is not None:
            self._shifts, self._highest = saddle
            pilot = _uniform(streams.stream(0, "pilot"), 0, 0, 1, _PILOT, len(mean))
            ratios = [self._proposal(row)[1] for row in pilot]
            self.accepted = float(np.exp(ratios).mean())

    def draw(self, stream: Array, number: int, sign: int = 1) -> Array:
        count, out = len(self._mean), self._mean.copy()
        for part in itertools.count():
            for row in _uniform(stream, part, number, sign, _ROUND, count + 1):
                scores, ratio = self._proposal(row[:count])
                if math.log(row[count]) < ratio:
                    out[self._order] += self._factor @ scores
                    return out
        raise AssertionError

    def _proposal(self, uniform: Array) -> tuple[Array, float]:
        """With the logarithm of the chance that it is accepted."""
        scores = np.empty(len(uniform))
        weight = normal_tails.propose(scores, uniform, self._slopes, self._shifts, *self._bounds)
        return scores, weight - self._highest

    def _saddle(self) -> tuple[Array, float] | None:
        """By Newton's method: the shifts that make the highest weight least, and that weight."""
        slopes, count = self._slopes, len(self._mean)

        def at(point: Array) -> tuple[Array, Array, float]:
            x, shifts = point[:count], point[count:]
            moved = shifts + slopes @ x
            mass, mean, variance = normal_tails.moments(*(each - moved for each in self._bounds))
            gradient = np.r_[slopes.T @ mean - shifts, shifts - x + mean]
            return gradient, variance, float((mass + shifts * (shifts / 2 - x)).sum())

        point = np.zeros(2 * count)
        gradient, variance, weight = at(point)
        for _ in range(60):
            if (size := np.linalg.norm(gradient)) < 1e-7:
                return point[count:], weight
            bent = (variance - 1)[:, None] * slopes
            mixed = bent - np.eye(count)
            hessian = np.block([[slopes.T @ bent, mixed.T], [mixed, np.diag(variance)]])
            try:
                step = np.linalg.solve(hessian, -gradient)
            except np.linalg.LinAlgError:
                break
            for share in 0.5 ** np.arange(30):
                if np.linalg.norm((trial := at(point + share * step))[0]) < size:
                    break
            else:
                break
            point, (gradient, variance, weight) = point + share * step, trial
        return None


def _ordered(covariance: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """Genz's order, which takes the least likely interval first, and its Cholesky factor."""
    count = len(lower)
    rows, left, expected = np.zeros((count, count)), covariance.diagonal().copy(), np.zeros(count)
    order: list[int] = []
    for number, row in enumerate(rows):
        sizes = np.sqrt(np.maximum(left, 1e-14 * covariance.diagonal()))
        mass, mean, _ = normal_tails.moments((lower - expected) / sizes, (upper - expected) / sizes)
        mass[order] = np.inf
        # The first of those that tie, so that every machine chooses alike.
        best = int(np.argmax(mass <= mass.min() + 1e-3))
        row[:] = (covariance[best] - rows[:number, best] @ rows[:number]) / sizes[best]
        row[order], row[best] = 0, sizes[best]
        left, expected = left - row**2, expected + mean[best] * row
        order.append(best)
    return np.array(order), np.ascontiguousarray(rows[:, order].T)


class Gibbs:
    """Each variable in turn from its law given all the others, by its quantile function.

    Two such chains with the same random numbers draw together. The chain is made twice as long as
    it takes for pairs that start far apart to meet.
    """

    def __init__(
        self, mean: Array, precision: Array, lower: Array, upper: Array, aim: float
    ) -> None:
        self._mean, self._bounds = mean, (lower - mean, upper - mean)
        self._sizes = precision.diagonal() ** -0.5
        self._slopes = np.eye(len(mean)) - precision * self._sizes[:, None] ** 2
        self._start, pilot = np.clip(0, *self._bounds), streams.stream(0, "pilot")
        spread = 3 * np.sqrt(np.abs(linalg.inv(precision).diagonal()))
        self.sweeps = 0
        for pair, sign in zip(range(_PAIRS), itertools.cycle((1, -1))):
            ours, other = self._start.copy(), np.clip(self._start + sign * spread, *self._bounds)
            for part in itertools.count():
                for state in (ours, other):
                    self._advance(state, pilot, part, pair, 1)
                sweeps = 2 * _ROUND * (part + 1)
                if np.abs(ours - other).max() < aim:
                    break
                if sweeps >= MOST_SWEEPS:
                    raise Unmixed(int(np.abs(ours - other).argmax()))
            self.sweeps = max(self.sweeps, sweeps)

    def draw(self, stream: Array, number: int, sign: int = 1) -> Array:
        state = self._start.copy()
        for part in range(self.sweeps // _ROUND):
            self._advance(state, stream, part, number, sign)
        return np.asarray(self._mean + state)

    def _advance(self, state: Array, stream: Array, part: int, number: int, sign: int) -> None:
        uniform = _uniform(stream, part, number, sign, _ROUND, len(state))
        normal_tails.sweep(state, uniform, self._slopes, self._sizes, *self._bounds)
