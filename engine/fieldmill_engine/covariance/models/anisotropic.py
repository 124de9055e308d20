"""The geometry that most models share: lengths along turned axes, and a drift with time."""

import math
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from fieldmill_engine.covariance import images
from fieldmill_engine.covariance.models.base import Model, degrees, parameter, positive
from fieldmill_engine.covariance.profiles import Parts, Profile, Sections
from fieldmill_engine.domains.base import Domain, in_turned_frame
from fieldmill_engine.domains.grid import Grid
from fieldmill_engine.errors import ModelError
from fieldmill_engine.numerics.arrays import Array, combine, outer

_MOST_IMAGES = 2**12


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
    summed: bool = False
    """Whether it is summed over the images of the periodic axes, or goes the shorter way round."""

    def __post_init__(self) -> None:
        if self.decay and "time" in self.length:
            raise ModelError("`decay` and `length.time` both set the time scale. Remove one")
        if self.domain.radius and not (self.mirrored and self.length["x"] == self.length["y"]):
            raise ModelError(
                "on a sphere the distance is the chord, which has no direction. Give lat and lon "
                "one `length`, and remove `angle`, `dip`, `roll` and `velocity`"
            )

    @abstractmethod
    def scaled_covariance(self, lag: list[Array]) -> Array:
        """R from the scaled lag's components, one for each axis that has a length."""

    def scaled_spectrum(self, wavenumber: list[Array]) -> Array:
        """The spectrum of `scaled_covariance`."""
        return Model.spectrum(self, wavenumber)

    def covariance(self, lags: Sequence[Array]) -> Array:
        if self.summed and self._from_spectrum and all((lag % 1 == 0).all() for lag in lags):
            return self._from_spectrum([lag.astype(int) for lag in lags])
        return np.broadcast_to(self._at(outer(lags)), [len(lag) for lag in lags])

    def covariance_at(self, lags: Sequence[Array]) -> Array:
        if self.spectral:
            return super().covariance_at(lags)
        return np.broadcast_to(self._at(lags), np.broadcast_shapes(*map(np.shape, lags)))

    def _at(self, lags: Sequence[Array]) -> Array:
        moving = self._moving_lag(lags)
        if not self.summed:
            return self._in_frame(moving)
        if self._shifts is None:
            raise ModelError(
                "so long a model has no covariance between the points of a periodic grid"
            )
        moved = ([part + by for part, by in zip(moving, row, strict=True)] for row in self._shifts)
        return np.asarray(sum(map(self._in_frame, moved)))

    def _in_frame(self, moving: list[Array]) -> Array:
        values = self.scaled_covariance(combine(self._axes / self._lengths[:, None], moving))
        return values * np.exp(-np.abs(moving[0]) / self.decay) if self.decay else values

    def periodized(self) -> Model:
        if self.spectral:
            return self
        summed = replace(self, summed=True)
        if not (self._summable and summed.variance > 1e-6 * self.variance):
            raise ModelError(f"the periodic images of this {self.name} model cannot be summed")
        return summed

    @property
    def _summable(self) -> bool:
        if self.motion and self.domain.periodic[0]:
            return False
        far = np.array([1e8, 1e9])
        near, further = np.abs(self.scaled_covariance([0 * far] * (len(self.length) - 1) + [far]))
        converges = further <= 0.99 * near / 10 ** sum(self.domain.periodic)
        return converges and (self._shifts is not None or bool(self.parts))

    @cached_property
    def _shifts(self) -> Array | None:
        """To each image that counts, in the moving frame, if they are few enough to add up."""
        steps = np.abs(self._axes.T) @ (self._ranges * self._lengths) / self.domain.spacing
        if self.decay:
            steps[0] = -math.log(images.NEGLIGIBLE) * self.decay / self.domain.spacing[0]
        most = _MOST_IMAGES if self.parts else min(_MOST_IMAGES, 2**28 / self.domain.size)
        if (found := images.shifts(self.grid, steps + self._carried(steps[0]), most)) is None:
            return None
        found = found * self.domain.spacing
        return np.asarray(found - found[:, :1] * self._drift)

    def _carried(self, steps: float) -> Array:
        """The cells by which images along time drift away."""
        return (
            np.abs(self._drift)
            * steps
            * self.domain.periodic[0]
            * self.domain.spacing[0]
            / self.domain.spacing
        )

    @property
    def _ranges(self) -> Array:
        """Along each principal axis, the scaled lag beyond which the correlation is negligible."""
        h = np.geomspace(1e-3, 1e12, 721)
        rays = np.abs(
            [self.scaled_covariance(list(way[:, None] * h)) for way in np.eye(len(self.length))]
        )
        counts = rays > images.NEGLIGIBLE * rays.max()
        return np.array(
            [h[min(np.flatnonzero(np.r_[True, row])[-1], len(h) - 1)] for row in counts]
        )

    @cached_property
    def _from_spectrum(self) -> images.FromSpectrum | None:
        few = self._shifts is not None and len(self._shifts) <= max(2**23 / self.domain.size, 9)
        return (
            None
            if few or not self.parts
            else images.FromSpectrum(self.grid, self.parts, self.mirrored)
        )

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
            period = self.domain.shape[axis] * self.domain.spacing[axis]
            parts[axis] = parts[axis] - period * np.rint(parts[axis] / period * (1 - 1e-12))
        return parts

    def _moving_wavenumber(self, wavenumbers: Sequence[Array]) -> list[Array]:
        parts = outer(wavenumbers)
        parts[0] = parts[0] + sum(v * part for v, part in zip(self._drift, parts, strict=True) if v)
        return parts

    def _scaled_lag(self, lags: Sequence[Array]) -> list[Array]:
        return combine(self._axes / self._lengths[:, None], self._moving_lag(lags))

    def _scaled_wavenumber(self, wavenumbers: Sequence[Array]) -> list[Array]:
        return combine(self._axes * self._lengths[:, None], self._moving_wavenumber(wavenumbers))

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

    def turned(self, degrees: float) -> Model:
        level = self.length["x"] == self.length["y"] and not (self.dip or self.roll)
        angle = self.angle if level else self.angle - degrees
        return replace(self, angle=angle, velocity=in_turned_frame(self.velocity, degrees))

    @property
    def lifetime(self) -> float | None:
        return None if self._drift.any() else self.decay

    def at_one_time(self, space: Domain) -> Model:
        return replace(self, domain=space, velocity=None, decay=None)

    @cached_property
    def parts(self) -> Parts | None:
        if self.singular or self.spectral or self.decay:
            return None
        return Parts(((profile, 1.0),)) if (profile := self._profile()) else None

    @property
    def sections(self) -> Sections | None:
        space = self.domain.ndim - 1
        if self.singular or self.spectral or self.domain.axes[0] != "time" or not space:
            return None

        def covariance(steps: Array, h: Array) -> Array:
            tau = steps * self.domain.spacing[0]
            lag = [*[np.zeros(1)] * (space - 1), h]
            if self.decay:
                return self.scaled_covariance(lag) * np.exp(-np.abs(tau) / self.decay)
            return self.scaled_covariance([tau / self.length["time"], *lag])

        return Sections(self._metric[-space:, 1:], covariance)

    def _profile(self) -> Profile | None:
        return None

    @cached_property
    def _metric(self) -> Array:
        """From a lag in steps to the scaled lag."""
        moving = np.eye(self.domain.ndim)
        moving[:, 0] -= self._drift
        return self._axes / self._lengths[:, None] @ moving * self.domain.spacing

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
