"""Ground motion and wind: a spectrum in time, times a coherency that falls with frequency."""

import math
from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import fft

from fieldmill_engine.covariance.models.base import Model, parameter, positive
from fieldmill_engine.covariance.tabulation import SETTLED
from fieldmill_engine.domains.base import in_turned_frame
from fieldmill_engine.errors import ModelError
from fieldmill_engine.numerics import bessel, memory_budget
from fieldmill_engine.numerics.arrays import Array, boxes, fast_size, norm, outer, whole
from fieldmill_engine.numerics.memory_budget import TABLE

_MOST_FREQUENCIES = 2**22


@dataclass(frozen=True, kw_only=True)
class Record(Model):
    """P(ξ, ω) = S(ω) · γ(ξ, ω) · exp(−iω ξ·c/|c|²), up to the Nyquist frequency.

    A subclass overrides `point_spectrum`.
    """

    coherency: str | None = parameter(
        "luco_wong: γ = exp(−(ω·r)²); davenport: γ = exp(−|ω|·r/(2π·speed))",
        None,
        kind=("luco_wong", "davenport"),
    )
    coherency_decay: Mapping[str, float] | None = parameter(
        "r is the length of the lag times this, by spatial axis", None, kind="vector", at_least=0
    )
    velocity: Mapping[str, float] | None = parameter(
        "apparent velocity c of wave passage, by spatial axis", None, kind="vector"
    )
    speed: float | None = positive("mean wind speed, for davenport", None)

    def __post_init__(self) -> None:
        if self.domain.axes[0] != "time":
            raise ModelError(f"the {self.name} model is a spectrum in time. Add time to grid.shape")
        if self.domain.ndim > 1 and not (self.coherency and self.coherency_decay):
            raise ModelError("with spatial axes, give `coherency` and `coherency_decay`")
        if self.coherency == "davenport" and not self.speed:
            raise ModelError("the davenport coherency needs `speed`")
        if "time" not in self.domain.steps:
            raise ModelError(f"the {self.name} model needs even steps in time. Give grid.spacing")
        if self.domain.radius and not (self.mirrored and self._is_level):
            raise ModelError(
                "on a sphere the distance is the chord, which has no direction. Give lat and lon "
                "one `coherency_decay`, and remove `velocity`"
            )

    @property
    def _is_level(self) -> bool:
        return len({(self.coherency_decay or {}).get(axis) for axis in "xy"}) == 1

    def turned(self, degrees: float) -> Model:
        if not self._is_level:
            return super().turned(degrees)
        return replace(self, velocity=in_turned_frame(self.velocity, degrees))

    @abstractmethod
    def point_spectrum(self, omega: Array) -> Array:
        """The two-sided S(ω) for ω ≥ 0."""

    @property
    def spectral(self) -> bool:
        return True

    @property
    def boxed(self) -> bool:
        return super().boxed and self.domain.ndim == 1

    @property
    def mirrored(self) -> bool:
        return not any((self.velocity or {}).values())

    @property
    def uncertainty(self) -> float:
        return self._resolution[1]

    def covariance(self, lags: Sequence[Array]) -> Array:
        size = self._size_for(lags[0])
        if self.domain.ndim > 1:
            return self.transform(lags, size)
        if size not in self._series:  # A long record is asked for a piece at a time.
            self._series[size] = self.transform([np.arange(size // 2 + 1)], size)
            memory_budget.reserve(TABLE, kept=self._series[size].nbytes)
        return self._series[size][np.minimum(lags[0] % size, -lags[0] % size)]

    def covariance_at(self, lags: Sequence[Array]) -> Array:
        """A part of a step in time is as much less delay."""
        if self.domain.regular:
            return super().covariance_at(lags)
        steps, size = np.rint(np.round(lags[0], 9)), self._size_for(lags[0])
        distances, delays = self._apart(lags[1:])
        if (parts := np.round(lags[0] - steps, 9)).any():
            delays = delays - parts * self.domain.spacing[0]
        kinds, kind = np.unique(distances + 1j * delays, return_inverse=True)
        kind, steps = np.broadcast_arrays(kind.reshape(np.shape(distances + delays)), steps)
        values = np.empty(kind.shape)
        order = np.argsort(kind, axis=None, kind="stable")
        ends = np.searchsorted(kind.flat[order], np.arange(len(kinds) + 1))
        for rows, series in self._each_series(kinds.real, kinds.imag, size):
            at = order[ends[rows.start] : ends[rows.stop]]
            values.flat[at] = series[kind.flat[at] - rows.start, steps.flat[at].astype(int) % size]
        return values

    def delays(self, lags: Sequence[Array]) -> Array:
        """The time that the waves take over some spatial lags."""
        return self._apart(lags)[1]

    def spectra_in_time(self, lags: Sequence[Array], size: int, modes: slice) -> Array:
        """The weights of some frequencies of a lattice, at each spatial lag."""
        omega, power = self.power(size)
        distances, delays = np.broadcast_arrays(*self._apart(lags))
        return self._cross(distances, delays, omega[modes], power[modes])

    def _size_for(self, lags: Array) -> int:
        """The rule makes Q periodic in time, and padding looks at lags beyond the grid's."""
        size = self.frequencies
        while not self.domain.periodic[0] and size < 2 * np.abs(lags).max():
            size *= 2
        return size

    def spectrum(self, wavenumbers: Sequence[Array]) -> Array:
        if self.domain.ndim > 1:  # At ω = 0 the field is coherent over any distance: a delta in κ.
            return super().spectrum(wavenumbers)
        return self.point_spectrum(np.abs(wavenumbers[0]))

    def variance_beyond_nyquist(self) -> float:
        edges = math.pi / self.domain.spacing[0] * np.exp(np.arange(0, 60, 0.02))
        omega, widths = bessel.panels(edges, 4)
        return float(2 * self.point_spectrum(omega) @ widths)

    @property
    def frequencies(self) -> int:
        return self._resolution[0]

    def power(self, size: int) -> tuple[Array, Array]:
        """ω ≥ 0 and S·Δω on a lattice of `size` time steps."""
        step = 2 * math.pi / (size * self.domain.spacing[0])
        omega = np.arange(size // 2 + 1) * step
        return omega, self.point_spectrum(omega) * step

    def gamma(self, loss: Array) -> Array:
        """The coherency's size, from ω times a distance of `separations`."""
        return np.exp(-loss * (loss if self.coherency == "luco_wong" else 1))

    def transform(self, lags: Sequence[Array], size: int) -> Array:
        """Q by the trapezoid rule on `size` frequencies."""
        distances, delays = self.separations(lags[1:])
        values = np.empty((len(distances), len(lags[0])))
        for rows, series in self._each_series(distances, delays, size):
            values[rows] = series[:, lags[0] % size]
        return values.T.reshape([len(lag) for lag in lags])

    def _each_series(
        self, distances: Array, delays: Array, size: int
    ) -> Iterator[tuple[slice, Array]]:
        """Q at every time lag, a few places at a time."""
        memory_budget.reserve(TABLE, 64 * size)
        omega, power = self.power(size)
        for (rows,) in boxes(whole(distances.shape), [max(2**18 // size, 1)]):
            cross = self._cross(distances[rows], delays[rows], omega, power)
            yield rows, fft.irfft(cross, size, norm="forward")

    def _cross(self, distances: Array, delays: Array, omega: Array, power: Array) -> Array:
        cross = power * self.gamma(distances[..., None] * omega)
        return cross * np.exp(-1j * delays[..., None] * omega) if delays.any() else cross

    def separations(self, lags: Sequence[Array]) -> tuple[Array, Array]:
        """At each spatial lag, flattened: the coherency's exponent over ω, and the waves' delay."""
        if not lags:
            return np.zeros(1), np.zeros(1)
        distances, delays = self._apart(outer(lags))
        return distances.ravel(), delays.ravel()

    def _apart(self, lags: Sequence[Array]) -> tuple[Array, Array]:
        axes, decay, c = self.domain.axes[1:], self.coherency_decay or {}, self.velocity or {}
        parts = [part * dx for part, dx in zip(lags, self.domain.spacing[1:], strict=True)]
        distances = norm([part * decay[axis] for part, axis in zip(parts, axes, strict=True)])
        if self.coherency == "davenport":
            distances = distances / (2 * math.pi * (self.speed or 1))
        delays = sum(part * c.get(axis, 0) for part, axis in zip(parts, axes, strict=True))
        return distances, np.asarray(delays) / (sum(v * v for v in c.values()) or 1)

    @cached_property
    def _series(self) -> dict[int, Array]:
        """Q at one place from lag 0 on, by its number of frequencies."""
        return {}

    @property
    def telling_lags(self) -> list[Array]:
        """Every lag in time, at a few in space."""
        count, *others = self.domain.shape[0], *self._lags_spanned[1:]
        return [np.arange(1 - count, count), *(np.array([1 - n, 0, n // 4, n - 1]) for n in others)]

    @property
    def _lags_spanned(self) -> list[int]:
        if self.domain.regular:
            return self.grid.lags_spanned
        extents = np.abs(np.hstack(self.domain.lags(*self.domain.bounds.T)))
        return [round(extent) + 1 for extent in extents]

    @cached_property
    def _resolution(self) -> tuple[int, float]:
        """The number of frequencies at which Q has settled, and its last change."""
        count = self.domain.shape[0]
        if self.domain.periodic[0]:
            return count, 0.0
        probes = self.telling_lags
        size = fast_size(count + max(count // 4, 32))
        values = self.transform(probes, size)
        while True:
            size *= 2
            earlier, values = values, self.transform(probes, size)
            change = float(np.abs(values - earlier).max())
            if change <= SETTLED * values.max() or size >= _MOST_FREQUENCIES:
                return size, change


def _oscillator(ratio: Array, damping: float) -> Array:
    return (1 - ratio**2) ** 2 + (2 * damping * ratio) ** 2


@dataclass(frozen=True, kw_only=True)
class KanaiTajimi(Record):
    name = "kanai_tajimi"
    formula = "S = scale·(1 + 4ζ²r²)/((1 − r²)² + 4ζ²r²), with r = ω/omega_g and ζ = zeta_g"

    omega_g: float = positive("the ground's angular frequency")
    zeta_g: float = positive("the ground's damping ratio")
    scale: float | None = positive(
        "two-sided bedrock spectrum; give it or `variance`", None, sets_variance=True
    )

    def point_spectrum(self, omega: Array) -> Array:
        r = omega / self.omega_g
        return (self.scale or 1) * (1 + (2 * self.zeta_g * r) ** 2) / _oscillator(r, self.zeta_g)


@dataclass(frozen=True, kw_only=True)
class CloughPenzien(KanaiTajimi):
    name = "clough_penzien"
    formula = "S = kanai_tajimi · r⁴/((1 − r²)² + 4ζ²r²), with r = ω/omega_f and ζ = zeta_f"

    omega_f: float = positive("the high-pass filter's angular frequency")
    zeta_f: float = positive("the filter's damping ratio")

    def point_spectrum(self, omega: Array) -> Array:
        r = omega / self.omega_f
        return super().point_spectrum(omega) * r**4 / _oscillator(r, self.zeta_f)


@dataclass(frozen=True, kw_only=True)
class _Wind(Record):
    speed: float = positive("mean wind speed U")
    integral_length: float = positive("length scale L")
    sigma: float | None = positive(
        "standard deviation over all frequencies; give it or `variance`", None, sets_variance=True
    )

    @abstractmethod
    def _shape(self, n: Array) -> Array:
        """The spectrum relative to that at zero, at the reduced frequency n = f·L/U."""

    def point_spectrum(self, omega: Array) -> Array:
        seconds = self.integral_length / self.speed
        return (self.sigma or 1) ** 2 * seconds / math.pi * self._shape(omega * seconds / math.tau)


@dataclass(frozen=True, kw_only=True)
class VonKarman(_Wind):
    name = "von_karman"
    formula = "S = sigma²·L/(πU) · (1 + 70.8·n²)^(−5/6), with n = ω·L/(2πU)"

    def _shape(self, n: Array) -> Array:
        exact = 4 * math.pi * (math.gamma(1 / 3) / math.gamma(5 / 6)) ** 2  # The usual 70.8.
        return (1 + exact * n * n) ** (-5 / 6)


@dataclass(frozen=True, kw_only=True)
class Kaimal(_Wind):
    name = "kaimal"
    formula = "S = sigma²·L/(πU) · (1 + 6·|n|)^(−5/3), with n = ω·L/(2πU)"

    def _shape(self, n: Array) -> Array:
        return (1 + 6 * n) ** (-5 / 3)
