"""A field's kriging system: solved once in a process, certified, and applied to realizations."""

import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
from scipy import special
from threadpoolctl import threadpool_limits

from fieldmill.config.record import fingerprint
from fieldmill.config.spec import DEFAULT_TOLERANCE, Spec
from fieldmill.errors import ConfigError
from fieldmill.realizing import observations, trends, values
from fieldmill.realizing.trends import Window
from fieldmill_engine.covariance.target import Multivariate, Target
from fieldmill_engine.domains.grid import Grid
from fieldmill_engine.methods.lattice import weights
from fieldmill_engine.methods.lattice.weights import Recipe
from fieldmill_engine.numerics import memory_budget
from fieldmill_engine.numerics.arrays import Array
from fieldmill_engine.steps.conditioning.dense_kriging import (
    SYSTEM,
    Data,
    DenseKriging,
    has_fractional_lags,
)

_CACHED = 4
_DIRECT_TERMS = 2**28  # Up to here the kriging mean is summed from the model, in a few seconds.


class Conditioner:
    """Of one field on one lattice. Threads may share it."""

    def __init__(self, spec: Spec, name: str, system: Multivariate, recipe: Recipe) -> None:
        from fieldmill_engine.numerics import noise  # Other plans do without Numba.
        from fieldmill_engine.steps.conditioning.kriging import Kriging

        self._translated = values.translation(spec, (name,), system)
        self._target = (self._translated.gaussian if self._translated else system).targets[0]
        self._recipe, found = recipe, observations.of(spec, name, system.variances[0])
        self._data, self._exact = found.data, found.exact
        _require_lags(name, self._target, self._data)
        # No field's name has a slash, so this stream is no field's.
        self._stream = noise.stream(spec.ensemble.seed, f"{name}/observations")
        aim, dtype = (spec.method.tolerance or DEFAULT_TOLERANCE), np.dtype(spec.output.dtype)
        data, grid, self._mean = self._data, system.grid, None
        with memory_budget.opened() as self.claimed:
            if len(data.values) * grid.size <= _DIRECT_TERMS:
                memory_budget.reserve(SYSTEM, 16 * grid.size, dtype.itemsize * grid.size)
                indices = [np.arange(n) for n in grid.shape]
                self._mean = DenseKriging(self._target, data).mean(indices).astype(dtype)
                data = replace(data, values=np.zeros_like(data.values))
            self._kriging = Kriging(self._target, recipe.lattice, self._power(), data, aim, dtype)

    def condition(self, field: Array, draw: int, sign: int) -> None:
        """In place, for the Gaussian field that is `sign` times that of noise number `draw`."""
        from fieldmill_engine.numerics import noise

        uniform = noise.uniform(self._stream, draw, self._kriging.draws, 1)
        self._kriging.condition(field, sign * special.ndtri(uniform[:, 0]))
        if self._mean is not None:
            field += self._mean

    def honour(self, delivered: Array) -> None:
        """Take the rounding off exact observations on nodes, in a stack of realizations."""
        index, given = self._exact
        np.moveaxis(delivered, 0, -1)[index] = given[:, None]

    def error(self) -> float:
        """The largest gap to dense kriging on the model, in mean over σ and covariance over σ²."""
        nodes, variance = _probes(self._target.grid, self._data), self._target.variance
        with _one_thread():
            mean, covariance = self._kriging.moments(self._power(), nodes)
            wanted = DenseKriging(self._target, self._data).moments(nodes)
        if self._mean is not None:
            mean += self._mean[*nodes.T]
        gaps = (mean - wanted[0]) / math.sqrt(variance), (covariance - wanted[1]) / variance
        return float(max(np.abs(gap).max() for gap in gaps))

    def _power(self) -> Array:
        if self._translated:
            return self._translated.mode_variances(0, self._recipe)
        return weights.mode_variances(self._target, self._recipe)


_cache: dict[tuple[str, str, Recipe], Conditioner] = {}
_lock = threading.RLock()


def solved(spec: Spec, name: str, system: Multivariate, recipe: Recipe) -> Conditioner:
    """The latest are kept, so that a plan and its realizations share one solution."""
    key = (fingerprint(spec), name, recipe)
    with _one_thread():
        found = _cache.pop(key, None)
        while len(_cache) >= _CACHED:
            del _cache[next(iter(_cache))]
        _cache[key] = found or Conditioner(spec, name, system, recipe)
        return _cache[key]


@contextmanager
def _one_thread() -> Iterator[None]:
    """LAPACK's rounding changes with its number of threads, and so would the fields."""
    with _lock, threadpool_limits(1, "blas"):
        yield


def _require_lags(name: str, target: Target, data: Data) -> None:
    if not (data.on_nodes.all() or has_fractional_lags(target)):
        raise ConfigError(
            f"fields.{name}.observations: {np.count_nonzero(~data.on_nodes):,} lie between grid "
            "points, where a model that is given by its spectrum has no covariance. Move them onto "
            "grid points, or choose a model with a covariance."
        )


def _probes(grid: Grid, data: Data) -> Array:
    """Every node of a small grid. Otherwise its corners, nodes near the data, and others."""
    count = int(np.clip(2**20 // len(data.values), 256, 1024))
    if grid.size <= count:
        return np.indices(grid.shape).reshape(grid.ndim, -1).T
    last, size = np.subtract(grid.shape, 1), (count // 2, grid.ndim)
    random = np.random.RandomState(0)  # Its stream is frozen.
    corners = np.indices((2,) * grid.ndim).reshape(grid.ndim, -1).T * last
    near = data.places[np.linspace(0, len(data.values) - 1, size[0]).astype(int)]
    near = near + random.uniform(-1, 1, size) * random.uniform(0, 6, (size[0], 1))
    nodes = np.r_[corners, near, random.uniform(0, 1, size) * last]
    return np.unique(np.clip(np.rint(nodes), 0, last).astype(np.int64), axis=0)


class Reference:
    """Dense kriging of a field's Gaussian, on windows of the grid."""

    def __init__(self, spec: Spec, name: str) -> None:
        target = values.gaussian_system(spec, (name,)).targets[0]
        self._grid, self._dense = spec.grid, DenseKriging(target, observations.of(spec, name).data)

    def mean(self, window: Window = ()) -> Array:
        return self._dense.mean([each.ravel() for each in trends.indices(self._grid, window)])

    def factor(self, window: Window = ()) -> Array:
        """B, with a row for each observation. They take BᵀB from the covariance."""
        index = np.broadcast_arrays(*trends.indices(self._grid, window))
        nodes = np.stack([each.ravel() for each in index], axis=1)
        return self._dense.factor(nodes).reshape(-1, *index[0].shape)


def reference(spec: Spec, name: str) -> Reference | None:
    return Reference(spec, name) if spec.fields[name].observations else None


def exact(spec: Spec, name: str) -> tuple[tuple[Array, ...], Array]:
    """The index of each node that is observed without error, and its value as delivered."""
    return observations.of(spec, name).exact
