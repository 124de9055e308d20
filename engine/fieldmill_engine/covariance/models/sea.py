"""The surface of the sea: a frequency spectrum, spread over directions, that obeys dispersion."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import fft, special

from fieldmill_engine.covariance.models.base import Model, degrees, parameter, positive
from fieldmill_engine.covariance.models.spectral import Spectral
from fieldmill_engine.domains.grid import Grid
from fieldmill_engine.errors import ModelError
from fieldmill_engine.numerics import bessel, nufft
from fieldmill_engine.numerics.arrays import Array, norm, outer, signed_modes

_BINS = 2**17
_RANGE = (0.4, 200)  # In peak frequencies. Outside it lies under 1e-9 of the variance.


@dataclass(frozen=True, kw_only=True)
class PiersonMoskowitz(Spectral):
    """Waves cos(κ·x − σt) with σ² = g·|κ|·tanh(|κ|·depth). With only x, they run along it."""

    name = "pierson_moskowitz"
    formula = "S ∝ σ^−5·exp(−1.25·(σp/σ)⁴), spread as cos((θ − direction)/2)^(2·spreading)"

    peak_period: float = positive("2π/σp")
    hs: float | None = positive(
        "significant wave height; give it or `variance`", None, sets_variance=True
    )
    direction: float = degrees("where the waves travel, from +x toward +y")
    spreading: float = parameter("larger is more long-crested", 10.0, at_least=0, at_most=1000)
    depth: float | None = positive("of the water; deep if left out", None)
    gravity: float = positive("in the grid's units", 9.81)

    def __post_init__(self) -> None:
        if self._space not in ((), ("x",), ("y", "x")):
            raise ModelError("a sea has the axes time, x, or x and y. Change grid.shape")
        if self._space == ("x",) and self.direction % 180:
            raise ModelError("without a y axis, `direction` is 0 or 180")
        if self.motion and self.domain.complex:
            raise ModelError("a moving sea is real. Change output.dtype")
        periodic = self.domain.periodic
        if self.motion and (periodic[0] or len(set(periodic[1:])) > 1):
            raise ModelError(
                "a moving sea is periodic on all spatial axes or none, and never in time. "
                "Change grid.periodic"
            )

    def _shape(self, ratio: Array) -> Array:
        return ratio**-5 * np.exp(-1.25 * ratio**-4)

    @property
    def mirrored(self) -> bool:
        return self.domain.ndim == 1

    @property
    def singular(self) -> bool:
        return self.motion is not None

    @property
    def motion(self) -> object:
        return (self.depth, self.gravity) if self._space and "time" in self.domain.axes else None

    @property
    def uncertainty(self) -> float:
        return 0.0 if self.motion else super().uncertainty

    def frequency(self, wavenumbers: Sequence[Array]) -> Array:
        return -self._dispersion(norm(outer(wavenumbers)))

    def at_rest(self, space: Grid) -> Model:
        return _Travelling(domain=space, sea=self)

    def spectrum(self, wavenumbers: Sequence[Array]) -> Array:
        if self.motion:
            return super().spectrum(wavenumbers)
        if not self._space:
            return self._total * self._by_frequency(np.abs(wavenumbers[0])) / 2
        return (self.travelling(wavenumbers) + self.travelling([-k for k in wavenumbers])) / 2

    def travelling(self, wavenumbers: Sequence[Array]) -> Array:
        """The density over spatial κ of the waves that travel along κ."""
        parts = outer(wavenumbers)
        k = np.maximum(norm(parts), 1e-100)
        sigma = self._dispersion(k)
        x = np.minimum(2 * k * (self.depth or np.inf), 100)
        group_speed = sigma / (2 * k) * (1 + x / np.sinh(x))
        if len(parts) == 1:
            spread = parts[0] * special.cosdg(self.direction) > 0
        else:
            spread = self._by_direction(np.arctan2(*parts) - math.radians(self.direction)) / k
        resolved = sigma <= math.pi / self.domain.spacing[0] if self.motion else 1
        return self._total * self._by_frequency(sigma) * group_speed * spread * resolved

    def turned(self, degrees: float) -> Model:
        return replace(self, direction=self.direction - degrees)

    def covariance(self, lags: Sequence[Array]) -> Array:
        if not self.domain.regular:  # Points resolve every wave, and ask only for the variance.
            return np.full([len(lag) for lag in lags], self._total)
        if not self.motion:
            return super().covariance(lags)
        grid = self.grid
        if grid.periodic[-1]:
            steps = grid.wavenumber_steps(grid.shape)[1:]
            modes = [signed_modes(n) * step for n, step in zip(grid.shape[1:], steps, strict=True)]
            power, omega = self.travelling(modes) * math.prod(steps), self.frequency(modes)
            where = np.ix_(*(lag % n for lag, n in zip(lags[1:], grid.shape[1:], strict=True)))
            turned = (power * np.exp(1j * omega * t * grid.spacing[0]) for t in lags[0])
            return np.stack([fft.ifftn(each, norm="forward").real[where] for each in turned])
        waves, power = self._quadrature([np.abs(lag).max() for lag in lags])
        if not any(lag.any() for lag in lags):
            return np.full([len(lag) for lag in lags], power.sum())
        if not nufft.available():
            raise ModelError(f"the covariance of an open sea needs FINUFFT. {nufft.INSTALL}")
        first, shape = [lag.min() for lag in lags], tuple(int(np.ptp(lag)) + 1 for lag in lags)
        box = nufft.on_grid(waves * grid.spacing, power, shape, np.array(first), 1e-7).real
        return box[np.ix_(*(lag - lag.min() for lag in lags))]

    def variance_beyond_nyquist(self) -> float:
        return max(self._total - float(self._quadrature([0] * self.domain.ndim)[1].sum()), 0)

    def draw_waves(self, uniform: Array) -> tuple[Array, Array]:
        (sigmas, by_sigma, *_), (angles, by_angle, *_) = self._samplers
        sigma, angle = (
            np.interp(uniform[:, 0], by_sigma, sigmas),
            np.interp(uniform[:, 1], by_angle, angles),
        )
        waves, resolved = self._waves(sigma, angle)
        return waves * np.sign(uniform[:, 2:3] - 0.5), self._total * resolved

    def waves_error(self, extent: Array) -> float:
        """Two distributions' covariances differ, at any lag, by no more than their densities do."""
        return self._total * sum(distance for _, _, distance, _ in self._samplers)

    def waves_increment_error(self, extent: Array) -> float:
        """Each wave adds to a mean square, so that is off by no larger a share than a density."""
        return sum(ratio for *_, ratio in self._samplers)

    @property
    def _space(self) -> tuple[str, ...]:
        return tuple(axis for axis in self.domain.axes if axis != "time")

    @property
    def _total(self) -> float:
        return (self.hs or 4) ** 2 / 16

    @property
    def _peak(self) -> float:
        return 2 * math.pi / self.peak_period

    @cached_property
    def _area(self) -> float:
        ratios, widths = bessel.panels(
            np.r_[np.linspace(_RANGE[0], 1, 30), np.geomspace(1, _RANGE[1], 300)]
        )
        return float(self._shape(ratios) @ widths)

    def _by_frequency(self, sigma: Array) -> Array:
        return self._shape(np.maximum(sigma / self._peak, 0.1)) / (self._area * self._peak)

    def _by_direction(self, angle: Array) -> Array:
        s = self.spreading
        return (
            special.poch(s + 0.5, 0.5)
            / (2 * math.sqrt(math.pi))
            * np.abs(np.cos(angle / 2)) ** (2 * s)
        )

    def _dispersion(self, k: Array) -> Array:
        return np.sqrt(self.gravity * k * (np.tanh(k * self.depth) if self.depth else 1))

    def _wavenumber(self, sigma: Array) -> Array:
        deep = sigma**2 / self.gravity
        if not self.depth:
            return deep
        target = deep * self.depth
        x = target / np.sqrt(np.tanh(target))  # Within 5%, so Newton's method needs few steps.
        for _ in range(5):
            tanh = np.tanh(x)
            x -= (x * tanh - target) / (tanh + x * (1 - tanh**2))
        return x / self.depth

    def _waves(self, sigma: Array, angle: Array) -> tuple[Array, Array]:
        """Rows of wave vectors on the grid's axes, and whether the grid resolves each."""
        k = self._wavenumber(sigma)
        angle = angle * (len(self._space) == 2) + math.radians(self.direction)
        parts = {"time": -sigma, "y": k * np.sin(angle), "x": k * np.cos(angle)}
        columns = np.broadcast_arrays(*(parts[axis] for axis in self.domain.axes), k * angle)[:-1]
        waves = np.stack(columns, axis=-1).reshape(-1, self.domain.ndim)
        inside = (np.abs(waves) * self.domain.spacing <= math.pi).all(axis=1)
        return waves, inside | (not self.domain.regular)

    def _quadrature(self, reach: Sequence[int]) -> tuple[Array, Array]:
        """Resolved waves and their variances, fine enough for lags up to `reach` on each axis."""
        top = min(
            self._peak * _RANGE[1],
            math.pi / self.domain.spacing[0] if "time" in self.domain.axes else math.inf,
            self._dispersion(
                math.pi * np.linalg.norm(1 / np.array(self.domain.spacing)[-len(self._space) :])
            )
            if self._space
            else math.inf,
        )
        low = min(self._peak * _RANGE[0], top)
        turns = 64 + int(sum(reach))
        edges = np.unique(np.r_[np.linspace(low, top, turns), np.geomspace(low, top, 64)])
        sigma, widths = bessel.panels(edges, 6)
        angles, spread = np.zeros(1), np.ones(1)
        if len(self._space) == 2:
            count = 256 + 6 * turns
            angles = (np.arange(count) + 0.5) * 2 * math.pi / count - math.pi
            spread = self._by_direction(angles) * 2 * math.pi / count
        waves, resolved = self._waves(sigma[:, None], angles)
        power = self._total * np.outer(self._by_frequency(sigma) * widths, spread).ravel()
        return waves[resolved], power[resolved]

    @cached_property
    def _samplers(self) -> list[tuple[Array, Array, float, float]]:
        """For σ and θ: bin edges, the share up to each, ∫|histogram − density|, and the largest
        relative difference of the two outside the farthest tails.
        """
        samplers = []
        for edges, density in (
            (np.geomspace(*_RANGE, _BINS) * self._peak, self._by_frequency),
            (np.linspace(-math.pi, math.pi, _BINS), self._by_direction),
        ):
            x, widths = (each.reshape(-1, 2) for each in bessel.panels(edges, 2))
            values = density(x)
            masses = (values * widths).sum(axis=1)
            heights = masses / masses.sum() / np.diff(edges)
            distance = float((np.abs(values - heights[:, None]) * widths).sum())
            held = masses > 1e-9 * masses.sum()
            ratio = float(np.abs(values[held] / heights[held, None] - 1).max())
            samplers.append((edges, np.r_[0, masses.cumsum() / masses.sum()], distance, ratio))
        return samplers


@dataclass(frozen=True, kw_only=True)
class Jonswap(PiersonMoskowitz):
    name = "jonswap"
    formula = "S ∝ pierson_moskowitz · gamma^exp(−(σ/σp − 1)²/(2w²)), w = 0.07 below σp, 0.09 above"

    gamma: float = parameter("peak enhancement", 3.3, at_least=1, at_most=50)

    def _shape(self, ratio: Array) -> Array:
        width = np.where(ratio < 1, 0.07, 0.09)
        return super()._shape(ratio) * self.gamma ** np.exp(-(((ratio - 1) / width) ** 2) / 2)


@dataclass(frozen=True, kw_only=True)
class _Travelling(Spectral):
    sea: PiersonMoskowitz
    mirrored = False

    def spectrum(self, wavenumbers: Sequence[Array]) -> Array:
        return self.sea.travelling(wavenumbers)
