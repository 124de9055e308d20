"""Spectra that are given on a grid of wavenumbers, and the spectrum of a sample field."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from scipy import fft, sparse, special

from fieldmill_engine.covariance.models.base import Data, Model, parameter
from fieldmill_engine.covariance.models.conventions import CONVENTIONS
from fieldmill_engine.covariance.models.spectral import Spectral
from fieldmill_engine.domains.base import Domain
from fieldmill_engine.domains.grid import Grid, as_grid
from fieldmill_engine.errors import ModelError
from fieldmill_engine.numerics import hankel
from fieldmill_engine.numerics.arrays import Array, outer, signed_modes
from fieldmill_engine.numerics.interpolation import band_edges

_MOST_ENTRIES = 2**24  # Of one axis's matrix from nodes to lags.
_LOPSIDED = 0.02


@dataclass(frozen=True, kw_only=True, eq=False)
class Gridded(Spectral, listed=False):
    """S is linear along each axis between the `nodes`, and zero beyond them.

    It is therefore a sum of products of hat functions, whose transforms have a closed form. A
    real field takes the mean of S(κ) and S(−κ).
    """

    name = "table"
    mirrored = False

    nodes: tuple[Array, ...]
    values: Array

    __eq__, __hash__ = object.__eq__, object.__hash__

    def spectrum(self, wavenumbers: Sequence[Array]) -> Array:
        values = self.as_given(wavenumbers)
        return (
            values
            if self.domain.complex
            else (values + self.as_given([-k for k in wavenumbers])) / 2
        )

    def as_given(self, wavenumbers: Sequence[Array]) -> Array:
        return _contract(self.values, list(map(_hats, self.nodes, wavenumbers)))

    def covariance(self, lags: Sequence[Array]) -> Array:
        if self._on_line:
            return self._on_line(lags[0])
        if not self._closed_form:
            return super().covariance(lags)
        keys = (np.asarray(lag, float).tobytes() for lag in lags)
        values = _contract(self.values, [self._to_lags(*each) for each in enumerate(keys)])
        return values if self.domain.complex else values.real

    @property
    def uncertainty(self) -> float:
        if self._on_line:
            return hankel.ACCURACY * self.variance
        return 0.0 if self._closed_form else super().uncertainty

    def variance_beyond_nyquist(self) -> float:
        inside = self._integral([math.pi / dx for dx in self.domain.spacing])
        beyond = self._integral([math.inf] * self.domain.ndim) - inside
        return beyond if beyond > 1e-12 * inside else 0.0

    def table_facts(self) -> dict[str, float]:
        total = self._integral([math.inf] * self.domain.ndim)
        return {"table_variance": total, "resolved_variance": self.variance}

    def _integral(self, limits: Sequence[float]) -> float:
        rows = [_transforms(k, top, np.zeros(1)) for k, top in zip(self.nodes, limits, strict=True)]
        return float(_contract(self.values, rows).real.item())

    @cached_property
    def _closed_form(self) -> bool:
        sizes = zip(self.nodes, self.grid.shape, strict=True)
        return not all(self.domain.periodic) and all(len(k) * n <= _MOST_ENTRIES for k, n in sizes)

    @cached_property
    def _on_line(self) -> Callable[[Array], Array] | None:
        grid = self.grid
        if grid.ndim > 1 or grid.complex or grid.periodic[0]:
            return None
        knots = np.union1d(0, np.abs(self.nodes[0]))
        return hankel.on_line(
            lambda k: 2 * self.spectrum([k]), knots, grid.spacing[0], grid.shape[0]
        )

    @cached_property
    def _to_lags(self) -> Callable[[int, bytes], Array]:
        @lru_cache(4 * self.domain.ndim)  # One slab after another asks for the same lags.
        def matrix(axis: int, key: bytes) -> Array:
            lags, nodes = np.frombuffer(key), self.nodes[axis]
            n, dx = self.grid.shape[axis], self.domain.spacing[axis]
            if not self.domain.periodic[axis]:
                return _transforms(nodes, math.pi / dx, lags * dx)
            step, modes = 2 * math.pi / (n * dx), signed_modes(n)
            other = np.where(2 * modes == n, -modes, modes)
            hats = (_hats(nodes, modes * step) + _hats(nodes, other * step)).toarray() * step / 2
            return fft.ifft(hats, axis=0, norm="forward")[lags.astype(int) % n]

        return matrix


def _contract(values: Array, matrices: Sequence[Any]) -> Array:
    """A matrix applied along each axis, with those that shrink the array most going first."""
    for axis in np.argsort([m.shape[0] / m.shape[1] for m in matrices]):
        moved, matrix = np.moveaxis(values, axis, 0), matrices[axis]
        if sparse.issparse(matrix):  # Spares copying the rows that it does not touch.
            used = np.unique(matrix.indices)
            moved, matrix = moved[used], matrix[:, used]
        product = matrix @ moved.reshape(len(moved), -1)
        values = np.moveaxis(product.reshape(-1, *moved.shape[1:]), 0, axis)
    return values


def _hats(nodes: Array, at: Array) -> Any:
    """The sparse matrix of linear interpolation."""
    left = np.searchsorted(nodes[1:-1], at)
    share = (at - nodes[left]) / (nodes[left + 1] - nodes[left])
    inside = ((share > -1e-6) & (share < 1 + 1e-6)).astype(float)
    if 0 in (nodes[0], nodes[-1]):  # This half of a spectrum shares κ = 0 with the other.
        inside[at == 0] /= 2
    share = np.clip(share, 0, 1)
    entries = np.c_[1 - share, share] * inside[:, None]
    parts = entries.ravel(), np.c_[left, left + 1].ravel(), 2 * np.arange(len(at) + 1)
    return sparse.csr_array(parts, shape=(len(at), len(nodes)))


def _transforms(nodes: Array, limit: float, lags: Array) -> Array:
    """∫ hat(κ)·e^(iκξ) dκ over |κ| ≤ limit, by lag and node."""
    ends, widths = np.clip(nodes, -limit, limit), np.diff(nodes)
    middles, halves = (ends[1:] + ends[:-1]) / 2, np.diff(ends) / 2
    u = lags[:, None] * halves
    turned = 2 * halves * np.exp(1j * lags[:, None] * middles)
    flat = turned * np.sinc(u / math.pi)
    tilted = 1j * turned * halves * np.sign(u) * special.spherical_jn(1, np.abs(u))
    rising = (flat * (middles - nodes[:-1]) + tilted) / widths
    return np.pad(flat - rising, [(0, 0), (0, 1)]) + np.pad(rising, [(0, 0), (1, 0)])


def _of_cells(centres: Sequence[Array], values: Array) -> tuple[tuple[Array, ...], Array]:
    """Nodes and values whose integral is the sum of each value times the size of its cell."""
    nodes = []
    for axis, k in enumerate(centres):
        step = (k[-1] - k[0]) / (len(k) - 1)
        widths = [(0, 0)] * values.ndim
        if len(k) % 2 == 0 and np.allclose(k / step, np.arange(len(k)) - len(k) // 2, 1e-6, 1e-4):
            # An FFT lists the Nyquist mode once, and half of its cell lies at either end.
            widths[axis] = (0, 1)
            nodes.append((np.arange(len(k) + 1) - len(k) // 2) * step)
            values = np.pad(values, widths, "wrap")
        else:
            widths[axis] = (int(k[0] != 0), int(k[-1] != 0))
            low, high = band_edges(k)[[0, -1]]
            low, high = max(low, 0) if k[0] >= 0 else low, min(high, 0) if k[-1] <= 0 else high
            nodes.append(np.unique(np.r_[low, k, high]))
            values = np.pad(values, widths, "edge")
    return tuple(nodes), values


def of_table(grid: Grid, arrays: Mapping[str, Array], convention: str) -> Gridded:
    """From `value` with its cells' centres under each axis's name, or on a line at `signed`."""
    rule = CONVENTIONS[convention]
    nodes: tuple[Array, ...]
    if "signed" in arrays:
        nodes, values = (arrays["signed"] * rule.unit,), arrays["value"]
    else:
        nodes, values = _of_cells([arrays[a] * rule.unit for a in grid.axes], arrays["value"])
    # Taking the mean of both signs is what halves a one-sided spectrum.
    values = values * rule.factor(grid.ndim) * (2 if rule.one_sided else 1)
    model = Gridded(domain=grid, nodes=nodes, values=values)
    if rule.one_sided or grid.complex:
        return model

    halves = [a for a, k in zip(grid.axes, nodes, strict=True) if k[0] >= 0 or k[-1] <= 0]
    if len(halves) > 1:
        raise ModelError(
            f"the spectrum has wavenumbers of one sign only on {' and '.join(halves)}. A two-sided "
            "one may leave out a half of one axis. Add the other quadrants"
        )
    if halves:
        return Gridded(domain=grid, nodes=nodes, values=2 * values)
    if np.abs(values - model.spectrum(nodes)).sum() > _LOPSIDED * values.sum():
        raise ModelError(
            "the spectrum differs between κ and −κ, as that of no real field does. If it counts "
            'each wave once, state a one-sided convention; or set output.dtype = "complex64"'
        )
    return model


@dataclass(frozen=True, kw_only=True)
class Sample(Model):
    """`file` holds `value`, which is one or more fields, and their `spacing`."""

    name = "sample"
    formula = "S = the periodogram of a sample field"

    file: Data = parameter("its path, or a DataArray", kind="data", sets_variance=True)
    variable: None = parameter("of a NetCDF or Zarr file", None, kind="reading")
    missing: None = parameter("marks of no data, such as -999", None, kind="reading")
    decimal: None = parameter("the decimal mark, where it is in doubt", None, kind="reading")
    detrend: str = parameter("remove the mean, or a linear trend", "mean", kind=("mean", "linear"))
    window: str = parameter("none, or hann to taper the edges", "none", kind=("none", "hann"))

    @classmethod
    def of(cls, domain: Domain, **parameters: Any) -> Model:
        grid, arrays = as_grid(domain), parameters["file"].arrays
        fields, spacing = arrays["value"], arrays["spacing"]
        shape, axes = fields.shape[1:], tuple(range(1, fields.ndim))
        rest = fields - fields.mean(axes, keepdims=True)
        if parameters["detrend"] == "linear":
            for ramp in outer([np.arange(n) - (n - 1) / 2 for n in shape]):
                rest -= ramp * (rest * ramp).mean(axes, keepdims=True) / (ramp**2).mean()
        variance = np.mean(rest**2)
        if not variance > 1e-28 * np.mean(fields**2):
            raise ModelError("the sample does not vary about its mean or trend. Give another")
        if parameters["window"] == "hann":
            rest *= math.prod(outer([np.hanning(n + 2)[1:-1] for n in shape]))
        power = fft.fftshift(sum(np.abs(fft.fftn(each)) ** 2 for each in rest))
        own = Grid(grid.axes, shape, tuple(spacing), grid.periodic)
        power *= variance / power.sum() / math.prod(own.wavenumber_steps(shape))
        nodes, values = _of_cells(own.wavenumbers(), power)
        return Gridded(domain=grid, nodes=nodes, values=values)
