"""The geometry that most models share: lengths along turned axes, and a drift with time."""

import math
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from fieldmill_engine.covariance.models.base import Model, degrees, parameter, positive
from fieldmill_engine.domains.grid import Grid
from fieldmill_engine.errors import ModelError
from fieldmill_engine.numerics.arrays import Array, outer


@dataclass(frozen=True, kw_only=True)
class Anisotropic(Model):
    """A correlation of the lag in units of `length` along the principal axes.

    With a `velocity`, the lag is taken in the moving frame. With that or a `decay`, `length` need
    not name time, and the pattern then changes only by its decay.
    """

    length: Mapping[str, float] = positive("scale along each principal axis", 1.0, kind="lengths")
    angle: float = degrees("turns x toward +y", needs_axes=("x", "y"))
    dip: float = degrees("tilts x toward +z", needs_axes=("x", "z"))
    roll: float = degrees("turns y toward +z", needs_axes=("y", "z"))
    velocity: Mapping[str, float] | None = parameter(
        "drift of the pattern, by spatial axis",
        None,
        kind="vector",
        at_least=-1e50,
        at_most=1e50,
        needs_axes=("time",),
    )
    decay: float | None = positive(
        "time in which the pattern fades by 1/e", None, needs_axes=("time",)
    )

    def __post_init__(self) -> None:
        if self.decay and "time" in self.length:
            raise ModelError("`decay` and `length.time` both set the time scale. Remove one")

    @abstractmethod
    def scaled_covariance(self, lag: list[Array]) -> Array:
        """R from the scaled lag's components, one for each axis that has a length."""

    def scaled_spectrum(self, wavenumber: list[Array]) -> Array:
        """The spectrum of `scaled_covariance`."""
        return Model.spectrum(self, wavenumber)

    def covariance(self, lags: Sequence[Array]) -> Array:
        return np.broadcast_to(self._at(outer(lags)), [len(lag) for lag in lags])

    def covariance_at(self, lags: Sequence[Array]) -> Array:
        if self.spectral:
            return super().covariance_at(lags)
        return np.broadcast_to(self._at(lags), np.broadcast_shapes(*map(np.shape, lags)))

    def _at(self, lags: Sequence[Array]) -> Array:
        values = self.scaled_covariance(self._scaled_lag(lags))
        if self.decay:
            values = values * np.exp(-np.abs(self._moving_lag(lags)[0]) / self.decay)
        return values

    def spectrum(self, wavenumbers: Sequence[Array]) -> Array:
        if self.motion:
            return super().spectrum(wavenumbers)
        values = self.scaled_spectrum(self._scaled_wavenumber(wavenumbers))
        if self.decay:
            omega = self._moving_wavenumber(wavenumbers)[0]
            values = values * self.decay / math.pi / (1 + (omega * self.decay) ** 2)
        return values * self._lengths.prod()

    def _moving_lag(self, lags: Sequence[Array]) -> list[Array]:
        parts = [part * dx for part, dx in zip(lags, self.domain.spacing, strict=True)]
        parts = [p - v * parts[0] if v else p for p, v in zip(parts, self._drift, strict=True)]
        for axis in np.flatnonzero(self.domain.periodic):
            # The shorter way round; at a tie, the way that was asked for.
            period = self.grid.shape[axis] * self.grid.spacing[axis]
            parts[axis] = parts[axis] - period * np.rint(parts[axis] / period * (1 - 1e-12))
        return parts

    def _moving_wavenumber(self, wavenumbers: Sequence[Array]) -> list[Array]:
        parts = outer(wavenumbers)
        parts[0] = parts[0] + sum(v * part for v, part in zip(self._drift, parts, strict=True) if v)
        return parts

    def _scaled_lag(self, lags: Sequence[Array]) -> list[Array]:
        return _combine(self._axes / self._lengths[:, None], self._moving_lag(lags))

    def _scaled_wavenumber(self, wavenumbers: Sequence[Array]) -> list[Array]:
        return _combine(self._axes * self._lengths[:, None], self._moving_wavenumber(wavenumbers))

    @property
    def mirrored(self) -> bool:
        return self.angle == self.dip == self.roll == 0 and not self._drift.any()

    @property
    def singular(self) -> bool:
        return self.motion is not None

    @property
    def motion(self) -> object:
        frozen = len(self.length) < self.domain.ndim and not self.decay
        return tuple(self._drift) if frozen else None

    def frequency(self, wavenumbers: Sequence[Array]) -> Array:
        parts = zip(self._drift[1:], outer(wavenumbers), strict=True)
        return -np.asarray(sum(v * k for v, k in parts))

    def at_rest(self, space: Grid) -> Model:
        return replace(self, domain=space, velocity=None)

    def _unscaled_waves(self, scaled: Array, uniform: Array) -> Array:
        """Wave vectors on the grid's axes, from rows of scaled ones."""
        waves = scaled @ (self._axes / self._lengths[:, None])
        waves[:, 0] -= waves @ self._drift
        if self.decay:
            waves[:, 0] += np.tan(math.pi * (uniform - 0.5)) / self.decay
        return waves

    def _longest_lag(self, extent: Array) -> float:
        """A bound on the scaled length of any lag up to `extent` on each axis."""
        reach = extent + np.abs(self._drift) * extent[0]
        return float(np.linalg.norm(np.abs(self._axes) @ reach / self._lengths))

    @cached_property
    def _drift(self) -> Array:
        return np.array([(self.velocity or {}).get(axis, 0.0) for axis in self.domain.axes])

    @cached_property
    def _lengths(self) -> Array:
        return np.array([self.length[axis] for axis in self.domain.axes if axis in self.length])

    @cached_property
    def _axes(self) -> Array:
        """A unit vector for each length. Each turn acts on the axes that the last one left."""
        axes = np.eye(self.domain.ndim)
        for turn, *plane in (self.angle, "x", "y"), (self.dip, "x", "z"), (self.roll, "y", "z"):
            if turn:
                rows = [self.domain.axes.index(str(axis)) for axis in plane]
                cos, sin = special.cosdg(turn), special.sindg(turn)
                axes[rows] = np.array([[cos, sin], [-sin, cos]]) @ axes[rows]
        return axes[[axis in self.length for axis in self.domain.axes]]


def _combine(matrix: Array, parts: Sequence[Array]) -> list[Array]:
    """matrix · v for every v of an outer grid. Skipping zeros keeps the terms one-dimensional."""
    rows = (sum(m * part for m, part in zip(row, parts, strict=True) if m) for row in matrix)
    return [np.asarray(row) for row in rows]


def norm(parts: Sequence[Array]) -> Array:
    return np.sqrt(sum(part * part for part in parts))


@dataclass(frozen=True, kw_only=True)
class Ricker(Anisotropic):
    """Shinozuka and Harada's model of the ground's displacement (their Eqs. 6.3 and 6.4)."""

    name = "ricker"
    formula = "ρ = (1 − 2·hx²)·exp(−h²), with hx the part of h along the model's x axis"

    def scaled_covariance(self, lag: list[Array]) -> Array:
        return (1 - 2 * lag[-1] ** 2) * np.exp(-sum(part * part for part in lag))

    def scaled_spectrum(self, wavenumber: list[Array]) -> Array:
        gaussian = np.exp(-sum(k * k for k in wavenumber) / 4) / (4 * math.pi) ** (
            len(wavenumber) / 2
        )
        return wavenumber[-1] ** 2 / 2 * gaussian


@dataclass(frozen=True, kw_only=True)
class Gneiting(Anisotropic):
    """Not separable: the spatial correlation widens as the time lag grows."""

    name = "gneiting"
    formula = (
        "ρ = ψ^−(delta + beta·d/2) · exp(−(h²/ψ^beta)^gamma), with "
        "ψ = 1 + |τ/length.time|^(2·alpha) and h on the d spatial axes"
    )

    alpha: float = parameter("smoothness in time", 1.0, above=0, at_most=1)
    gamma: float = parameter("smoothness in space", 0.5, above=0, at_most=1)
    beta: float = parameter("interaction; 0 is separable", 1.0, at_least=0, at_most=1)
    delta: float = parameter("further decay in time", 0.5, at_least=0, at_most=100)

    def __post_init__(self) -> None:
        if "time" not in self.length or self.domain.ndim < 2:
            raise ModelError("the gneiting model needs time and space. Give it `length.time` too")
        super().__post_init__()

    def scaled_covariance(self, lag: list[Array]) -> Array:
        tau, *space = lag
        psi = 1 + np.abs(tau) ** (2 * self.alpha)
        spread = sum(part * part for part in space) / psi**self.beta
        return psi ** -(self.delta + self.beta * len(space) / 2) * np.exp(-(spread**self.gamma))
