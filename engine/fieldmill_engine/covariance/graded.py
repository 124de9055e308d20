"""The spectrum of any covariance at wavenumbers that are graded toward zero on each axis.

At the wavenumber k, the covariance is summed over the whole lags, and tapered off some way beyond
1/k. That keeps the aliases, and leaves the spectrum of a function that is smooth far out as it is.
Far lags are interpolated between a few in each e-fold. So each axis has one small matrix from the
covariance's samples to the weights.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from typing import Self

import numpy as np
from scipy import special

from fieldmill_engine.covariance.target import Entry, Multivariate
from fieldmill_engine.domains.grid import Grid
from fieldmill_engine.numerics import grading
from fieldmill_engine.numerics.arrays import Array, Shape, boxes, signed_modes, whole
from fieldmill_engine.numerics.wave_sums import Waves

_NEAR, _BLEND = 16, 3.2  # Where the sum over whole lags gives way to an integral, and how fast.
_STENCIL = 12
_NOISE = 1e-13  # Of the variance, in one weight.
_PIECE_POINTS = 2**17


@dataclass(frozen=True)
class Grading:
    """The arguments of `grading.nodes` in radians per step. Stores record it.

    The `plateau` is in `finest` steps, and the widest step is that of a period which exceeds the
    grid by the share `margin`.
    """

    finest: tuple[float, ...]
    top: tuple[float, ...]
    plateau: float
    growth: float
    margin: float

    @classmethod
    def of(
        cls, system: Multivariate, detail: float, in_time: Callable[[Array], Array] | None = None
    ) -> Self:
        """Each `detail` from 0 gains about a digit. Correlations `in_time` give that axis alone."""
        grid, lags, finest, top = system.grid, np.r_[0, np.geomspace(1, 1e12, 289)], [], []
        rays: list[Callable[[Array], Array]] = (
            [in_time] if in_time else [partial(_along, system, axis) for axis in range(grid.ndim)]
        )
        shift = float(np.max(np.divide(system.reach or 0, grid.shape)))
        rule = 1 + detail, 0.75 / (1 + detail / 2), shift + 0.3 + 0.5 * detail
        for along, n in zip(rays, grid.shape, strict=False):
            reach = lags[np.flatnonzero(np.abs(along(lags)).max(axis=0) > 1e-4 * 0.1**detail)[-1]]
            finest.append(2 * math.pi / (2.2 * reach + n))
            # Beyond a smooth model's band, there is only rounding to be had.
            line = Graded(Grid(("x",), (n,), (1.0,), (False,)), cls((finest[-1],), (4,), *rule))
            at, matrix = line.matrix(0, mirrored=True)
            power = (along(at) @ matrix.T).max(axis=0)
            top.append(2 * line.waves.nodes[0][power > _NOISE].max())
        steps, ends = (tuple(map(grading.rounded, each)) for each in (finest, top))
        return cls(steps, ends, *map(grading.rounded, rule))


def _along(system: Multivariate, axis: int, lags: Array) -> Array:
    """A row of correlations for each field."""
    ray = [lags if other == axis else np.zeros(1) for other in range(system.grid.ndim)]
    return np.array([each.covariance(ray).real.ravel() / each.variance for each in system.targets])


@dataclass(frozen=True)
class Graded:
    grid: Grid
    rule: Grading

    @cached_property
    def waves(self) -> Waves:
        return Waves(
            tuple(k for k, _ in self._rules), np.eye(self.grid.ndim), not self.grid.complex
        )

    def samples(self, mirrored: bool) -> Shape:
        """How many lags of each axis the covariance is needed at."""
        return tuple(len(self._lags(axis)) * (2 - mirrored) for axis in range(self.grid.ndim))

    def shares(self, axis: int) -> Array:
        """The share of the whole band that each node of an axis stands for."""
        return self._rules[axis][1]

    def weights(self, entry: Entry) -> Array:
        lags, matrices = zip(
            *(self.matrix(a, entry.mirrored) for a in range(self.grid.ndim)), strict=True
        )
        values = np.empty([len(each) for each in lags], complex if self.grid.complex else float)
        for (rows,) in boxes(whole(values.shape[:1]), [max(_PIECE_POINTS // values[0].size, 1)]):
            values[rows] = entry.covariance([lags[0][rows], *lags[1:]])
        return reduce(lambda done, matrix: np.tensordot(done, matrix, (0, 1)), matrices, values)

    @cached_property
    def _rules(self) -> list[tuple[Array, Array]]:
        """Each axis's nodes in radians per step, and the share of the whole band that each has."""
        rules, rule = [], self.rule
        for axis, (n, wraps) in enumerate(zip(self.grid.shape, self.grid.periodic, strict=True)):
            if wraps:
                k, dk = 2 * math.pi * signed_modes(n) / n, np.full(n, 1 / n)
            else:
                finest, top = rule.finest[axis], min(rule.top[axis], math.pi)
                widest = 2 * math.pi / ((n + _NEAR) * (1 + rule.margin))
                k, dk = grading.nodes(finest, rule.plateau * finest, rule.growth, widest, top)
                if k[-1] + dk[-1] / 2 > math.pi:  # They must tile the band.
                    k, dk = k * math.pi / (k[-1] + dk[-1] / 2), dk * math.pi / dk.sum()
                k, dk = np.r_[k, -k], np.r_[dk, dk] / (2 * math.pi)
            if axis == self.grid.ndim - 1 and not self.grid.complex:
                paired = (k > 0) & (k < math.pi * (1 - 1e-12))
                k, dk = k[k >= 0], (dk * (1 + paired))[k >= 0]
            rules.append((k, dk))
        return rules

    @property
    def _taper(self) -> float:
        """The product k·lag at which the covariance is halved."""
        return 30 / self.rule.growth

    def _lags(self, axis: int) -> Array:
        """From zero up: whole ones, and then those that are interpolated between."""
        if self.grid.periodic[axis]:
            return np.arange(self.grid.shape[axis] // 2 + 1)
        step, last = self.rule.growth / 6, 2.5 * self._taper / np.abs(self._rules[axis][0]).min()
        logs = np.arange(-_STENCIL * step, math.log(last) + _STENCIL * step, step)
        return np.r_[np.arange(2 * _NEAR + 1), np.exp(logs)]

    def matrix(self, axis: int, mirrored: bool) -> tuple[Array, Array]:
        """The lags, and the matrix from the covariance at them to the weights."""
        (k, dk), lags = self._rules[axis], self._lags(axis)
        if self.grid.periodic[axis]:
            matrix = np.exp(-1j * np.outer(k, lags))
            matrix[:, 2 * lags == self.grid.shape[axis]] /= 2
            matrix[:, 0] = 0.5
        else:
            near, knots = np.split(lags, [2 * _NEAR + 1])
            step = min(1.25 / self._taper, 1 / 32)
            far = np.exp(np.arange(0, math.log(knots[-_STENCIL]), step))
            summed = self._kernel(k, near) * special.erfc((near - _NEAR) / _BLEND) / 2
            integral = self._kernel(k, far) * special.erfc((_NEAR - far) / _BLEND) / 2 * far * step
            matrix = np.c_[summed, integral @ _interpolation(np.log(knots), np.log(far))]
            matrix[:, 0] -= matrix.real.sum(axis=1)  # A constant has no spectrum at k > 0.
        matrix *= dk[:, None]
        if mirrored:
            return lags, 2 * matrix.real
        return np.r_[lags, -lags], np.c_[matrix, matrix.conj()]

    def _kernel(self, k: Array, lags: Array) -> Array:
        phases, width = np.outer(k, lags), max(self._taper / 4, 10)
        taper = special.erfc((np.abs(phases) - self._taper) / width)
        taper -= special.erfc((np.abs(phases) + self._taper) / width)
        return np.asarray(np.exp(-1j * phases) * taper / (2 * math.erf(self._taper / width)))


def _interpolation(knots: Array, at: Array) -> Array:
    """The matrix of Lagrange's polynomials through the nearest of some even knots."""
    place = (at - knots[0]) / (knots[1] - knots[0])
    first, matrix = place.astype(int) - _STENCIL // 2 + 1, np.zeros((len(at), len(knots)))
    for j in range(_STENCIL):
        others = np.delete(np.arange(_STENCIL), j)
        shares = ((place - first)[:, None] - others) / (j - others)
        matrix[np.arange(len(at)), first + j] = shares.prod(axis=1)
    return matrix
