"""Vector fields without divergence: the projection of any spectrum, and Mann's sheared tensor."""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
from scipy import special

from fieldmill_engine.covariance.models import Model
from fieldmill_engine.covariance.models.spectral import Spectral
from fieldmill_engine.covariance.target import Multivariate, Pair, Target
from fieldmill_engine.domains.grid import Grid
from fieldmill_engine.errors import ModelError, NoDensity
from fieldmill_engine.numerics import bessel
from fieldmill_engine.numerics.arrays import Array, outer
from fieldmill_engine.numerics.shells import directions

_AVERAGED = 2  # Modes each side of zero, across the wind, that carry the mean over their cell.


@dataclass(frozen=True, kw_only=True)
class Tensor(ABC):
    """Φ_ij(κ). Components 0, 1, 2 lie along those of x, y and z that the grid has."""

    grid: Grid

    @abstractmethod
    def entry(self, pair: Pair, wavenumbers: Sequence[Array]) -> Array:
        """On the outer product of one vector per axis, as a model's spectrum is."""

    @abstractmethod
    def mirrored(self, pair: Pair) -> bool: ...

    @abstractmethod
    def beyond_nyquist(self, component: int) -> float: ...

    def table_facts(self) -> dict[str, float]:
        return {}

    @property
    def space(self) -> list[int]:
        """The place in an array of each component's axis."""
        return [self.grid.axes.index(axis) for axis in "xyz" if axis in self.grid.axes]


@dataclass(frozen=True, kw_only=True)
class Projected(Tensor):
    """Φ_ij = S·(δ_ij − κ_i·κ_j/κ²)·d/(d − 1), so that S is the mean spectrum of the components."""

    scalar: Model

    def entry(self, pair: Pair, wavenumbers: Sequence[Array]) -> Array:
        (i, j), parts = pair, outer(wavenumbers)
        k, d = [parts[axis] for axis in self.space], len(self.space)
        squares = np.asarray(sum(part * part for part in k))
        above = sum(k[n] ** 2 for n in range(d) if n != i) if i == j else -k[i] * k[j]
        uniform = np.full(squares.shape, float(i == j))  # A uniform flow has no divergence.
        shares = np.divide(above * (d / (d - 1)), squares, out=uniform, where=squares > 0)
        try:
            return self.scalar.spectrum(wavenumbers) * shares
        except NoDensity:
            frozen = "a frozen drift has none. Give it a `decay`"
            cause = frozen if self.scalar.motion else f"{self.scalar.name} has none. Change `model`"
            raise ModelError(
                f"`divergence_free` projects a spectral density, and {cause}"
            ) from None

    def mirrored(self, pair: Pair) -> bool:
        return pair[0] == pair[1] and self.scalar.mirrored

    def beyond_nyquist(self, component: int) -> float:
        """The mean over the components, and unknown where the scalar model is not cut off."""
        return self.scalar.variance_beyond_nyquist() if self.scalar.spectral else math.nan

    def table_facts(self) -> dict[str, float]:
        return self.scalar.table_facts()


@dataclass(frozen=True, kw_only=True)
class Mann(Tensor):
    """Von Kármán turbulence with αε^(2/3) = 1, sheared by dU/dz for each eddy's lifetime."""

    length: float
    gamma: float
    averaged: bool

    def at(self, pair: Pair, k1: Array, k2: Array, k3: Array) -> Array:
        """The tensor at wavenumbers that broadcast together."""
        k1, k2, k3 = (k * self.length for k in (k1, k2, k3))
        level = k1 * k1 + k2 * k2
        squares = np.where(level + k3 * k3 > 0, level + k3 * k3, 1.0)
        beta = self.gamma * _lifetime(squares)
        k30 = k3 + beta * k1
        before = level + k30 * k30

        # The shear turns vertical velocity into ζ₁ times as much along x, and ζ₂ along y.
        with np.errstate(divide="ignore", invalid="ignore"):
            c1 = beta * k1 * k1 * (level - k3 * k30) / (squares * level)
            turn = np.arctan2(beta * k1 * np.sqrt(level), level + k3 * k30)
            c2 = k2 * before / level**1.5 * turn
            rows = {
                0: lambda: (1, 0, np.where(k1 == 0, -beta, c1 - k2 / k1 * c2)),
                1: lambda: (0, 1, np.where(k1 == 0, 0, k2 / k1 * c1 + c2)),
                2: lambda: (0, 0, before / squares),
            }
            # Each row of the distortion, crossed with the wave vector that it began with.
            crossed = {}
            for n in set(pair):
                a, b, c = rows[n]()
                crossed[n] = (b * k30 - c * k2, c * k1 - a * k30, a * k2 - b * k1)
        product = sum(p * q for p, q in zip(crossed[pair[0]], crossed[pair[1]], strict=True))
        return product * (1 + before) ** (-17 / 6) * (self.length ** (11 / 3) / (4 * math.pi))

    def entry(self, pair: Pair, wavenumbers: Sequence[Array]) -> Array:
        values = self.at(pair, *outer(wavenumbers)[::-1])
        if not self.averaged:
            return values
        # Near the k₁ axis the tensor has a ridge as narrow as k₁ is small. One sample for each
        # cell would give the longest waves many times their power.
        kz, ky, kx = wavenumbers
        steps = self.grid.wavenumber_steps(self.grid.shape)[:2]
        near = (_AVERAGED + 0.5) * max(steps)
        along = np.flatnonzero(np.abs(kx) < near)
        across = [
            [(n, _cell(k[n], step)) for n in np.flatnonzero(np.abs(k) < near)]
            for k, step in zip((kz, ky), steps, strict=True)
        ]
        for (m, (k3, w3)), (n, (k2, w2)) in itertools.product(*across):
            for part in np.array_split(along, 1 + len(along) * len(k2) * len(k3) // 2**17):
                values[m, n, part] = self.at(pair, kx[part, None, None], k2[:, None], k3) @ w3 @ w2
        values[np.ix_(kz == 0, ky == 0, kx == 0)] = 0  # The box's mean is the field's `mean`.
        return values

    def mirrored(self, pair: Pair) -> bool:
        return pair[0] == pair[1] and not self.gamma

    def beyond_nyquist(self, component: int) -> float:
        """Along each ray from the box's face, in the variable that makes a −5/3 law constant."""
        rays = directions(3, 2**12)
        face = math.pi / np.abs(rays * self.grid.spacing[::-1]).max(axis=1)
        s, ds = bessel.panels(np.r_[0, np.geomspace(1e-3, 1, 7)], 4)
        k = face[:, None] * s**-1.5
        tensor = self.at((component, component), *(k * ray[:, None] for ray in rays.T))
        return float(4 * math.pi * np.mean(tensor * k**3 @ (1.5 * ds / s)))


def _cell(centre: float, width: float) -> tuple[Array, Array]:
    """Nodes and weights for the mean over a cell. That of zero is cut ever finer toward it."""
    half = np.r_[0, 0.5 * 3.0 ** np.arange(-8, 1)] if centre == 0 else np.array([0, 0.5])
    x, w = bessel.panels(np.r_[-half[:0:-1], half], 3)
    return centre + width * x, w


@cache
def _lifetimes() -> tuple[Array, Array]:
    logs = np.linspace(-40, 40, 2**16 + 1)
    return logs, -logs / 3 - np.log(special.hyp2f1(1 / 3, 17 / 6, 4 / 3, -np.exp(-logs))) / 2


def _lifetime(squares: Array) -> Array:
    """(kL)^(−2/3)/√₂F₁(1/3, 17/6; 4/3; −(kL)⁻²), from a table: the function itself is slow."""
    logs, values = _lifetimes()
    place = (np.log(squares) - logs[0]) / (logs[1] - logs[0])
    row = np.clip(place.astype(int), 0, len(logs) - 2)
    return np.exp(values[row] + (place - row) * (values[row + 1] - values[row]))


@dataclass(frozen=True, kw_only=True)
class _Entry(Spectral, listed=False):
    name = "vector"

    tensor: Tensor
    pair: Pair

    def spectrum(self, wavenumbers: Sequence[Array]) -> Array:
        values, grid = self.tensor.entry(self.pair, wavenumbers), self.grid
        # A box's Nyquist mode stands for both signs of κ, and no flow is at right angles to both.
        for axis in self.tensor.space:
            if grid.periodic[axis]:
                limit = math.pi / grid.spacing[axis] * (1 - 1e-12)
                np.moveaxis(values, axis, 0)[np.abs(wavenumbers[axis]) > limit] = 0
        return values

    @property
    def mirrored(self) -> bool:
        return self.tensor.mirrored(self.pair)

    @property
    def advice(self) -> str:
        if all(self.grid.periodic):
            return ""
        return (
            "A flow without divergence stays correlated over many lengths. Shorten `length`, set "
            "grid.periodic = true, or"
        )

    def variance_beyond_nyquist(self) -> float:
        return self.tensor.beyond_nyquist(self.pair[0])

    def table_facts(self) -> dict[str, float]:
        return self.tensor.table_facts()


@dataclass(frozen=True)
class Flow:
    tensor: Tensor

    @cached_property
    def variances(self) -> list[float]:
        """Of each component on the grid, as the tensor is."""
        found = [entry.variance for entry in self._own]
        if not all(0 < variance < math.inf for variance in found):
            raise ModelError(
                "a component of the flow has no finite, positive variance on this grid. Give each "
                "axis three or more points, and a spectrum that is finite and that they resolve"
            )
        return found

    def system(self, order: Sequence[int], factor: float) -> Multivariate:
        """The tensor times `factor`, with field j as its component `order[j]`."""
        grid, crosses = self.tensor.grid, []
        for k, j in itertools.combinations(range(len(order)), 2):
            a, b = order[j], order[k]
            scale = math.sqrt(self.variances[a] * self.variances[b])
            cross = replace(self._own[0], pair=(a, b), error_scale=scale)
            crosses.append(((j, k), Target(grid, ((cross, factor),))))
        own = tuple(Target(grid, ((self._own[n], factor),)) for n in order)
        return Multivariate(own, tuple(crosses), constrained=True)

    @cached_property
    def _own(self) -> list[_Entry]:
        grid, count = self.tensor.grid, len(self.tensor.space)
        return [_Entry(domain=grid, tensor=self.tensor, pair=(n, n)) for n in range(count)]
