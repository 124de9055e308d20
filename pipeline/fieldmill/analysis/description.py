"""A model's covariance and its transforms, as in §5 of Shinozuka and Harada (1986)."""

import math
from collections.abc import Sequence

import numpy as np
import xarray as xr
from scipy import fft

from fieldmill.building import covariances, variations
from fieldmill.config import loading
from fieldmill.config.spec import Spec
from fieldmill.errors import ConfigError
from fieldmill.estimation import labels
from fieldmill.planning import workspace
from fieldmill.wording import nearest
from fieldmill_engine.domains.base import WAVENUMBER_NAMES
from fieldmill_engine.domains.grid import as_grid
from fieldmill_engine.errors import ModelError
from fieldmill_engine.numerics.arrays import Array

_LONG_NAMES = {
    "Q": "covariance",
    "P": "cross-spectrum in time, by spatial lag",
    "V": "spatial spectrum, by time lag",
    "S": "spectrum in wavenumber and frequency",
    "point_spectrum": "spectrum in time at one point",
    "coherency": "P over the point spectra",
    "spatial_covariance": "covariance at one time",
    "spatial_spectrum": "spectrum in wavenumber at one time",
}


def describe(
    spec: loading.Source, field: str | None = None, other: str | None = None
) -> xr.Dataset:
    """The model of `field`, or its cross terms with `other`, at every lag of the grid.

    `Q` is E[field(x + ξ, t + τ) · conj other(x, t)]. The rest are its finite Fourier transforms
    over those lags, so they are the model's own spectra where Q dies out within the grid.
    """
    loaded = loading.load(spec)
    with loading.naming(spec):
        if field is None and len(loaded.fields) > 1:
            raise ConfigError(f"say which field to describe: {', '.join(loaded.fields)}.")
        first = next(iter(loaded.fields)) if field is None else field
        for name in (first, other or first):
            if name not in loaded.fields:
                raise ConfigError(f"no field {name!r}. {nearest(name, loaded.fields, 'fields')}.")
            if variations.any_varies(loaded, covariances.group_of(loaded, name)):
                raise ConfigError(
                    f"fields.{name}: its statistics vary, so it has no one covariance by lag. "
                    "Describe it with numbers in the place of its maps, draws and envelope."
                )
        if not covariances.domain_of(loaded).regular:
            raise ConfigError(
                "grid: lags need a regular grid. Give grid.shape, with even axes in a plane."
            )
        try:
            return _describe(loaded, first, other or first)
        except ModelError as error:
            raise ConfigError(f"fields.{first}: {error}.") from None


def _describe(spec: Spec, first: str, second: str) -> xr.Dataset:
    grid = as_grid(covariances.domain_of(spec))
    sizes = tuple(
        n if wraps else 2 * n - 1 for n, wraps in zip(grid.shape, grid.periodic, strict=True)
    )
    workspace.require_memory(spec, [(2, sizes)], or_slabs=False)
    lags = [np.arange(m) - m // 2 for m in sizes]
    lag_dims = ["tau" if axis == "time" else f"lag_{axis}" for axis in grid.axes]
    mode_dims = [WAVENUMBER_NAMES[axis] for axis in grid.axes]

    def transform(values: Array, axes: Sequence[int]) -> Array:
        scale = math.prod(grid.spacing[axis] / (2 * math.pi) for axis in axes)
        return np.asarray(
            fft.fftshift(fft.fftn(fft.ifftshift(values, axes), axes=axes), axes) * scale
        )

    def real_if_own(values: Array) -> Array:
        return values.real if first == second else values

    timed = grid.axes[0] == "time"
    space = range(timed, grid.ndim)
    q = _covariance(spec, first, second, lags)
    now = sizes[0] // 2 if timed else ...
    v = transform(q, space) if space else q
    data = {"Q": (lag_dims, q), "S": (mode_dims, real_if_own(transform(q, range(grid.ndim))))}
    if space:
        data["spatial_covariance"] = (lag_dims[timed:], q[now])
        data["spatial_spectrum"] = (mode_dims[timed:], real_if_own(v[now]))
    if timed:
        p, here = transform(q, [0]), [lags[0], *[np.zeros(1, int)] * len(space)]
        point = p.reshape(len(p), -1)[
            :, np.ravel_multi_index([0, *(m // 2 for m in sizes[1:])], sizes)
        ]
        data["point_spectrum"] = (["omega"], real_if_own(point))
        if space:
            a, b = (transform(_covariance(spec, n, n, here), [0]).real for n in (first, second))
            power = np.where((a > 1e-9 * a.max()) & (b > 1e-9 * b.max()), a * b, np.nan)
            data["P"] = (["omega", *lag_dims[1:]], p)
            data["V"] = (["tau", *mode_dims[1:]], v)
            data["coherency"] = (["omega", *lag_dims[1:]], p * power**-0.5)

    coords = {}
    for index, step in enumerate(grid.wavenumber_steps(sizes)):
        lag_units, mode_units = labels.axis_units(spec, grid.axes[index])
        coords[lag_dims[index]] = (lag_dims[index], lags[index] * grid.spacing[index], lag_units)
        coords[mode_dims[index]] = (mode_dims[index], lags[index] * step, mode_units)
    variables = {name: (*each, {"long_name": _LONG_NAMES[name]}) for name, each in data.items()}
    return xr.Dataset(variables, coords, {"field": first, "other": second})


def _covariance(spec: Spec, first: str, second: str, lags: list[Array]) -> Array:
    names = covariances.group_of(spec, first)
    entries = covariances.system_of(spec, names).entries
    j, k = names.index(first), names.index(second) if second in names else -1
    if (j, k) in entries:
        return np.array(entries[j, k].covariance(lags))
    if (k, j) in entries:
        return entries[k, j].covariance([-lag for lag in lags]).conj()
    return np.zeros([len(lag) for lag in lags])
