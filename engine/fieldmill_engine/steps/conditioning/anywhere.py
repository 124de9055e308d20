"""The covariance of a model that is tabulated at whole lags, at any lag.

A model that is given by its spectrum ends at the Nyquist wavenumber, so the sampling theorem gives
its covariance between the grid's lags.
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import fft

from fieldmill_engine.covariance.models.records import Record
from fieldmill_engine.covariance.target import Entry, Target
from fieldmill_engine.errors import ModelError
from fieldmill_engine.numerics import memory_budget
from fieldmill_engine.numerics.arrays import Array, outer, signed_modes
from fieldmill_engine.numerics.memory_budget import TABLE

Function = Callable[[Sequence[Array]], Array]
"""Of one array of lags for each axis, which broadcast together."""

_ORDER = 5
_FADE = 12  # Lags.
_SMALL = 2**23  # Up to here a table is refined four times on each axis, and otherwise twice.


def has_formula(entry: Any, ndim: int) -> bool:
    """Whether a model, or an entry of a system, has a covariance of its own at any lag."""
    try:
        entry.covariance_at([np.zeros(1)] * ndim)
    except ModelError:
        return False
    return True


def function_of(entry: Any, ndim: int) -> Function:
    if has_formula(entry, ndim):
        return entry.covariance_at
    if not isinstance(entry, Target):
        return _Records(entry) if isinstance(entry, Record) else _Table(entry)
    terms = [(function_of(model, ndim), factor) for model, factor in entry.terms]
    return lambda lags: np.asarray(sum(factor * each(lags) for each, factor in terms))


def reaches_beyond(entry: Any, ndim: int, axis: int) -> bool:
    """Whether it is known at lags that are longer than the grid along this axis."""
    if isinstance(entry, Target):
        return all(reaches_beyond(model, ndim, axis) for model, _ in entry.terms)
    return has_formula(entry, ndim) or (isinstance(entry, Record) and axis > 0)


class _BandLimited:
    """A periodic table, refined by Fourier interpolation and then read through splines."""

    def __init__(self, values: Array) -> None:
        self._values = values

    def __call__(self, lags: Sequence[Array]) -> Array:
        from scipy import ndimage  # Slow to import.

        if all((lag == np.rint(lag)).all() for lag in lags):
            sizes = zip(lags, self._values.shape, strict=True)
            return np.asarray(self._values[tuple(lag.astype(np.intp) % m for lag, m in sizes)])
        where = np.array(np.broadcast_arrays(*lags), float) * (len(self._fine) // len(self._values))
        return ndimage.map_coordinates(self._fine, where, None, _ORDER, "grid-wrap", 0, False)

    @cached_property
    def _fine(self) -> Array:
        from scipy import ndimage

        values = self._values
        times = 4 if values.size * 4**values.ndim <= _SMALL else 2
        size = values.nbytes * times**values.ndim
        memory_budget.reserve(TABLE, 3 * size, size)
        for axis, m in enumerate(values.shape):
            modes = fft.rfft(values, axis=axis, norm="forward")
            if m % 2 == 0:  # The Nyquist mode is shared by both signs.
                np.moveaxis(modes, axis, 0)[-1] /= 2
            values = fft.irfft(modes, times * m, axis, norm="forward")
        return ndimage.spline_filter(values, _ORDER, mode="grid-wrap")


def _faded(size: int, wraps: bool) -> tuple[Array, Array]:
    """The lags of a periodic table, and a window that ends an open axis without a jump."""
    lags = signed_modes(size if wraps else 2 * (size + _FADE))
    beyond = np.maximum(np.abs(lags) - size, 0) / _FADE
    return lags, np.cos(beyond * math.pi / 2) ** 2


class _Table:
    def __init__(self, entry: Entry) -> None:
        self._entry = entry

    def __call__(self, lags: Sequence[Array]) -> Array:
        if self._entry.mirrored and all((lag == np.rint(lag)).all() for lag in lags):
            return np.asarray(self._corner[tuple(np.abs(lag).astype(np.intp) for lag in lags)])
        return self._whole(lags)

    @cached_property
    def _corner(self) -> Array:
        return self._at([np.arange(n) for n in self._entry.grid.shape])

    @cached_property
    def _whole(self) -> _BandLimited:
        lags, fading = zip(
            *map(_faded, self._entry.grid.shape, self._entry.grid.periodic), strict=True
        )
        return _BandLimited(self._at(lags) * math.prod(outer(fading)))

    def _at(self, lags: Sequence[Array]) -> Array:
        size = 8 * math.prod(map(len, lags))
        memory_budget.reserve(TABLE, 2 * size, size)
        return self._entry.covariance(lags).real


class _Records(_Table):
    """Ground motion and wind end at the Nyquist frequency, but hold any wavenumber in space."""

    def __init__(self, record: Record) -> None:
        super().__init__(record)
        self._series: dict[tuple[float, ...], _BandLimited] = {}

    def __call__(self, lags: Sequence[Array]) -> Array:
        grid = self._entry.grid
        sizes = zip(lags, grid.shape, strict=True)
        if grid.ndim == 1 or all(((h == np.rint(h)) & (abs(h) < n)).all() for h, n in sizes):
            return super().__call__(lags)
        time, *space = np.broadcast_arrays(*lags)
        mixed = sum(lag * math.pi**axis for axis, lag in enumerate(space))  # One key for each.
        _, firsts, kinds = np.unique(np.ravel(mixed), return_index=True, return_inverse=True)
        out, count = np.empty(time.size), grid.shape[0]
        groups = np.split(np.argsort(kinds, kind="stable"), np.bincount(kinds).cumsum()[:-1])
        for first, members in zip(firsts, groups, strict=True):
            if (apart := tuple(float(lag.flat[first]) for lag in space)) not in self._series:
                times, fading = _faded(count, grid.periodic[0])
                values = self._entry.covariance([times, *np.array(apart)[:, None]])
                self._series[apart] = _BandLimited(values.ravel() * fading)
            out[members] = self._series[apart]([time.flat[members]])
        return out.reshape(time.shape)
