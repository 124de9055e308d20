"""The spectral tensor of turbulence in uniform shear: Mann, J. Fluid Mech. 273 (1994).

Its six entries share nearly all their work, so they are always computed together.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache, partial
from typing import Any

import numpy as np
from scipy import special

from fieldmill_engine.covariance import folding
from fieldmill_engine.covariance.divergence_free import Tensor
from fieldmill_engine.covariance.target import Pair, lower_triangle
from fieldmill_engine.numerics import bessel
from fieldmill_engine.numerics.arrays import (
    Array,
    Box,
    block_shape,
    boxes,
    outer,
    signed_modes,
    whole,
)
from fieldmill_engine.numerics.jit import kernel
from fieldmill_engine.numerics.shells import directions

AVERAGED = 2  # Modes each side of zero, across the wind, that carry the mean over their cell.
_PAIRS = lower_triangle(3)
_OWN = [_PAIRS.index((n, n)) for n in range(3)]
_PIECE = 2**12 + 2**7 + 8  # Of wave vectors, whose temporaries stay in the cache.
# Where each row of the work starts. In one array, the compiler sees that they do not overlap.
_K1, _K2, _K3, _SQUARES, _BETA, _ABOVE, _BELOW, _ENERGY, _OUT = range(0, 9 * _PIECE, _PIECE)
_END = _OUT + len(_PAIRS) * _PIECE
_LOGS, _STEPS = 40, 2**16  # The lifetimes' table runs over ln (kL)² from −40 to 40.


@dataclass(frozen=True, kw_only=True)
class Mann(Tensor):
    """Von Kármán turbulence with αε^(2/3) = 1, sheared by dU/dz for each eddy's lifetime."""

    length: float
    gamma: float
    averaged: bool
    reversible = (1,)  # Mirroring y changes the sign of v.

    def at(self, k1: Array, k2: Array, k3: Array) -> Array:
        """Its lower triangle, row by row, at wavenumbers that broadcast together."""
        shape = np.broadcast_shapes(k1.shape, k2.shape, k3.shape)
        k = np.empty((3, *shape))
        k[0], k[1], k[2] = (each * self.length for each in (k1, k2, k3))
        k, out = k.reshape(3, -1), np.empty((len(_PAIRS), math.prod(shape)))
        flat, scale = np.empty(_END), self.length ** (11 / 3) / (4 * math.pi)
        for start in range(0, k.shape[1], _PIECE):
            count = min(_PIECE, k.shape[1] - start)
            work = flat.reshape(-1, _PIECE)[:, :count]
            work[:3], (squares, beta, above, below, energy) = k[:, start : start + count], work[3:8]
            # NumPy has the vectorized functions, and the kernels do the arithmetic between them.
            _squares(flat, count)
            _log_lifetimes(np.log(squares, out=beta), _lifetimes())
            np.exp(beta, out=beta)
            _shear(flat, count, self.gamma)
            np.arctan2(above, below, out=above)
            np.exp(np.multiply(np.log(energy, out=energy), -17 / 6, out=energy), out=energy)
            _tensor(flat, count, scale)
            out[:, start : start + count] = work[8:]
        return out.reshape(-1, *shape)

    def matrix(self, wavenumbers: Sequence[Array]) -> Array:
        """The same on the outer product of one vector per axis, as the box has it."""
        values, (kz, ky, kx) = self.at(*outer(wavenumbers)[::-1]), wavenumbers
        for m, n in itertools.product(np.flatnonzero(kz == 0), np.flatnonzero(ky == 0)):
            shares, ww = self._left_on_axis(kx), values[_row((2, 2)), m, n]
            values[_row((0, 0)), m, n], values[_row((2, 0)), m, n] = ww * shares**2, ww * shares
        if self.averaged:
            # Near the k₁ axis the tensor has a ridge as narrow as k₁ is small. One sample for each
            # cell would give the longest waves many times their power.
            near = (AVERAGED + 0.5) * max(self.grid.wavenumber_steps(self.grid.shape)[:2])
            *across, along = (np.flatnonzero(np.abs(k) < near) for k in wavenumbers)
            for m, n in itertools.product(*across) if len(along) else ():
                values[:, m, n, along] = _cell_mean(self, kx[along].tobytes(), ky[n], kz[m])
            origin: Any = (..., *np.ix_(kz == 0, ky == 0, kx == 0))
            values[origin] = 0  # The box's mean is the field's `mean`.
        return self.without_nyquist(values, wavenumbers)

    def _left_on_axis(self, kx: Array) -> Array:
        """u over w on the κ_x axis, which is zero but for rounding.

        Where rounding leaves anything, the factor gives w the noise of u, and not its own. Both
        are right, but stores depend on which it is. So this arithmetic must stay as it is.
        """
        k = kx * self.length
        square = np.where(k * k > 0, k * k, 1.0)
        beta = self.gamma * lifetime(square)
        u = beta * k * k * square / (square * square) * k - beta * k
        return np.asarray(u * k / (square * (1 + beta * beta)))

    def entry(self, pair: Pair, wavenumbers: Sequence[Array]) -> Array:
        return np.array(self.matrix(wavenumbers)[_row(pair)])

    def near_axes(self, component: int) -> Array | None:
        return np.array(_near_axes(self)[component])

    def on_modes(self, pairs: Sequence[Pair], factor: float) -> Callable[[Box], Array] | None:
        return partial(self._weights, [*map(_row, pairs)], factor)

    def _weights(self, rows: list[int], factor: float, box: Box) -> Array:
        shape = self.grid.shape
        steps = self.grid.wavenumber_steps(shape)
        parts = zip(shape, box, steps, strict=True)
        values = self.matrix([signed_modes(m)[part] * step for m, part, step in parts])
        values *= factor * math.prod(steps)
        return values if rows == [*range(len(_PAIRS))] else values[rows]

    def mirrored(self, pair: Pair) -> bool:
        return pair[0] == pair[1] and not self.gamma

    def beyond_nyquist(self, component: int) -> float:
        return float(_beyond_nyquist(self)[component])


def _row(pair: Pair) -> int:
    return _PAIRS.index((max(pair), min(pair)))


@lru_cache(16)
def _near_axes(tensor: Mann) -> Array:
    """From the modes with κ_x, κ_y ≥ 0: the own entries are even in κ, and in κ_y alone."""
    shape, own = tensor.grid.shape, tensor.on_modes([(n, n) for n in range(3)], 1.0)
    assert own
    held = (shape[0], *folding.corner(shape[1:]))
    counts = [np.ones(shape[0]), *map(folding.multiplicity, shape[1:])]
    powers = [np.zeros((3, n)) for n in held]
    for box in boxes(whole(held), block_shape(held, 4 * _PIECE)):
        values = own(box) * math.prod(outer([c[part] for c, part in zip(counts, box, strict=True)]))
        for axis, power in enumerate(powers):
            power[:, box[axis]] += values.sum(tuple({1, 2, 3} - {axis + 1}))
    parts = zip(powers, shape, strict=True)
    return np.stack(
        [folding.near_axis(power, np.arange(power.shape[1]), n) for power, n in parts], 1
    )


@lru_cache(16)
def _beyond_nyquist(tensor: Mann) -> Array:
    """Along each ray from the box's face, in the variable that makes a −5/3 law constant."""
    rays = directions(3, 2**12)
    face = math.pi / np.abs(rays * tensor.grid.spacing[::-1]).max(axis=1)
    s, ds = bessel.panels(np.r_[0, np.geomspace(1e-3, 1, 7)], 4)
    k = face[:, None] * s**-1.5
    own = tensor.at(*(k * ray[:, None] for ray in rays.T))[_OWN]
    return np.asarray(4 * math.pi * np.mean(own * k**3 @ (1.5 * ds / s), axis=1))


@lru_cache(128)
def _cell_mean(tensor: Mann, along: bytes, ky: float, kz: float) -> Array:
    """Over κ_y and κ_z. These are a quarter of the work on a usual box, so they are kept."""
    if ky < 0:  # Mirroring y changes the sign of v.
        signs = np.array([(-1) ** pair.count(1) for pair in _PAIRS])
        return signs[:, None] * _cell_mean(tensor, along, -ky, kz)
    steps = tensor.grid.wavenumber_steps(tensor.grid.shape)
    (k3, w3), (k2, w2), k1 = cell(kz, steps[0]), cell(ky, steps[1]), np.frombuffer(along)
    parts = np.array_split(k1, 1 + len(k1) * len(k2) * len(k3) // 2**15)
    found = (tensor.at(part[:, None, None], k2[:, None], k3) for part in parts)
    return np.concatenate([np.einsum("pxyz,yz->px", each, np.outer(w2, w3)) for each in found], 1)


def cell(centre: float, width: float) -> tuple[Array, Array]:
    """Nodes and weights for the mean over a cell. That of zero is cut ever finer toward it."""
    half = np.r_[0, 0.5 * 3.0 ** np.arange(-8, 1)] if centre == 0 else np.array([0, 0.5])
    x, w = bessel.panels(np.r_[-half[:0:-1], half], 3)
    return centre + width * x, w


@cache
def _lifetimes() -> Array:
    """The logarithm of (kL)^(−2/3)/√₂F₁(1/3, 17/6; 4/3; −(kL)⁻²). The function itself is slow."""
    logs = np.linspace(-_LOGS, _LOGS, _STEPS + 1)
    return np.asarray(-logs / 3 - np.log(special.hyp2f1(1 / 3, 17 / 6, 4 / 3, -np.exp(-logs))) / 2)


def lifetime(squares: Array) -> Array:
    """From the table, with roundings that stores depend on."""
    table, place = _lifetimes(), (np.log(squares) + _LOGS) / (2 * _LOGS / _STEPS)
    row = np.clip(place.astype(int), 0, _STEPS - 1)
    return np.asarray(np.exp(table[row] + (place - row) * (table[row + 1] - table[row])))


@kernel
def _squares(work: Any, count: int) -> None:
    for n in range(min(count, _PIECE)):
        a, b, c = work[_K1 + n], work[_K2 + n], work[_K3 + n]
        square = a * a + b * b + c * c
        work[_SQUARES + n] = square if square > 0 else 1.0


@kernel
def _log_lifetimes(logs: Any, table: Any) -> None:
    for n in range(len(logs)):
        place = (logs[n] + _LOGS) * (_STEPS / (2 * _LOGS))
        row = np.uint64(min(max(place, 0.0), _STEPS - 1.0) if place == place else 0.0)
        logs[n] = table[row] + (place - row) * (table[row + np.uint64(1)] - table[row])


@kernel
def _shear(work: Any, count: int, gamma: float) -> None:
    """Scales β. Gives the two sides of the angle through which κ has turned, and 1 + κ₀²."""
    for n in range(min(count, _PIECE)):
        a, b, k3, beta = work[_K1 + n], work[_K2 + n], work[_K3 + n], gamma * work[_BETA + n]
        level, c = a * a + b * b, k3 + beta * a
        work[_ABOVE + n], work[_BELOW + n] = beta * a * np.sqrt(level), level + k3 * c
        work[_BETA + n], work[_ENERGY + n] = beta, 1 + level + c * c


@kernel
def _tensor(work: Any, count: int, scale: float) -> None:
    """A·Aᵀ, where A is the distortion, crossed with the κ₀ = (a, b, c) that the eddy began with."""
    for n in range(min(count, _PIECE)):
        a, b, k3, beta = work[_K1 + n], work[_K2 + n], work[_K3 + n], work[_BETA + n]
        squares, turn, size = work[_SQUARES + n], work[_ABOVE + n], work[_ENERGY + n] * scale
        level, c = a * a + b * b, k3 + beta * a
        before = level + c * c
        # The shear turns vertical velocity into ζ₁ times as much along x, and ζ₂ along y.
        c1 = beta * a * a * (level - k3 * c) / (squares * level)
        c2, slope = b * before / (level * np.sqrt(level)) * turn, b / a
        z1 = c1 - slope * c2 if a != 0 else -beta
        z2 = slope * c1 + c2 if a != 0 else 0.0
        z3 = before / squares
        u1, u2, v1, v2, w1, w2 = -z1 * b, z1 * a - c, c - z2 * b, z2 * a, -z3 * b, z3 * a
        work[_OUT + n] = size * (u1 * u1 + u2 * u2 + b * b)
        work[_OUT + _PIECE + n] = size * (v1 * u1 + v2 * u2 - a * b)
        work[_OUT + 2 * _PIECE + n] = size * (v1 * v1 + v2 * v2 + a * a)
        work[_OUT + 3 * _PIECE + n] = size * (w1 * u1 + w2 * u2)
        work[_OUT + 4 * _PIECE + n] = size * (w1 * v1 + w2 * v2)
        work[_OUT + 5 * _PIECE + n] = size * (w1 * w1 + w2 * w2)
