"""A field's kriging system: solved once in a process, certified, and applied to realizations."""

import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import special

from fieldmill_engine.domains.grid import Grid
from fieldmill_engine.methods import registry
from fieldmill_engine.methods.base import Linear, Problem, Recipe
from fieldmill_engine.numerics import memory_budget, threads
from fieldmill_engine.numerics.arrays import Array
from fieldmill_engine.steps.conditioning.dense_kriging import SYSTEM, Data, DenseKriging

_CACHED = 4
_DIRECT_TERMS = 2**28  # Up to here the kriging mean is summed from the model, in a few seconds.


class Solution:
    """Of one field on one lattice. Threads may share it."""

    def __init__(self, problem: Problem, recipe: Recipe, data: Data) -> None:
        from fieldmill_engine.steps.conditioning.kriging import Kriging  # It needs Numba.

        method, target, options = registry.method_of(recipe), problem.target, problem.options
        assert isinstance(method, Linear)
        self._target, self._data, self._mean = target, data, None
        self._weights = partial(method.convolution, problem, recipe)
        grid, dtype = target.grid, options.dtype
        with memory_budget.opened() as self.reserved:
            if len(data.values) * grid.size <= _DIRECT_TERMS:
                memory_budget.reserve(SYSTEM, 16 * grid.size, dtype.itemsize * grid.size)
                self._mean = DenseKriging(target, data).mean(grid.indices()).astype(dtype)
                data = replace(data, values=np.zeros_like(data.values))
            self._kriging = Kriging(target, *self._weights(), data, options.aim, dtype)

    def condition(self, field: Array, stream: Array, draw: int, sign: int) -> None:
        """In place, for the Gaussian field that is `sign` times that of noise number `draw`."""
        from fieldmill_engine.numerics import noise

        uniform = noise.uniform(stream, draw, self._kriging.draws, 1)
        self._kriging.condition(field, sign * special.ndtri(uniform[:, 0]))
        if self._mean is not None:
            field += self._mean

    def error(self) -> float:
        """The largest gap to dense kriging on the model, in mean over σ and covariance over σ²."""
        nodes, variance = _probes(self._target.grid, self._data), self._target.variance
        with _one_thread():
            mean, covariance = self._kriging.moments(self._weights()[1], nodes)
            wanted = DenseKriging(self._target, self._data).moments(nodes)
        if self._mean is not None:
            mean += self._mean[*nodes.T]
        gaps = (mean - wanted[0]) / math.sqrt(variance), (covariance - wanted[1]) / variance
        return float(max(np.abs(gap).max() for gap in gaps))


_cache: dict[tuple[str, Recipe], Solution] = {}
_lock = threading.RLock()


def solved(identity: str, problem: Problem, recipe: Recipe, data: Data) -> Solution:
    """The latest are kept, so that a plan and its realizations share one solution."""
    with _one_thread():
        found = _cache.pop((identity, recipe), None)
        while len(_cache) >= _CACHED:
            del _cache[next(iter(_cache))]
        _cache[identity, recipe] = found = found or Solution(problem, recipe, data)
        return found


@contextmanager
def _one_thread() -> Iterator[None]:
    with _lock, threads.one_blas_thread():
        yield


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
