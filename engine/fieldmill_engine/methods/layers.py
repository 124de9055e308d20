"""Two scales on a grid of a few layers: FFTs along them, and a dense factor across.

Padding a thin axis by even the short scales would multiply the lattice. So each layer is one
variable of a multivariate field, whose matrix at each mode is a Toeplitz matrix.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
from scipy import fft

from fieldmill_engine.covariance.target import Multivariate
from fieldmill_engine.covariance.two_scale import choice, window
from fieldmill_engine.covariance.two_scale.aliases import Aliases
from fieldmill_engine.covariance.two_scale.weights import Scales
from fieldmill_engine.domains.grid import Grid, as_grid
from fieldmill_engine.features import Feature
from fieldmill_engine.methods import long_waves, maps
from fieldmill_engine.methods.base import (
    Certified,
    Covariances,
    Linear,
    LinearMap,
    Method,
    Outline,
    Problem,
    Recipe,
    Sampler,
)
from fieldmill_engine.methods.lattice import weights
from fieldmill_engine.methods.lattice.linear import LatticeMap
from fieldmill_engine.methods.long_waves import LongWaves, WithWaves
from fieldmill_engine.methods.two_scale import TwoScale
from fieldmill_engine.numerics import streams, toeplitz
from fieldmill_engine.numerics.arrays import Array, Shape, half_shape, whole
from fieldmill_engine.numerics.memory_budget import MIB, Footprint

_MOST_LAYERS = 32
_MOST_ENTRIES = 2**25  # Layers times points. So the factor is never too large for a worker.
_WORTHWHILE = 0.7  # Of the cost of padding every axis.
_CHEAP = 5  # Times the grid.


class Layers(TwoScale):
    name = "layers"
    is_form = True
    lacks: ClassVar = {Feature.SLABS: Method.lacks[Feature.SLABS]}

    def applies(self, problem: Problem) -> bool:
        system = problem.system
        if not (self.is_fallback(problem) and super().applies(problem)) or system.domain.complex:
            return False
        thin = len(system.targets) == 1 and system.grid.ndim > 1 and bool(_thin_axes(system.grid))
        return thin and (_splits(system) or not any(system.grid.periodic))

    def recipe(
        self, system: Multivariate, detail: float, thin: int | None = None
    ) -> tuple[Recipe, float]:
        """A model that cannot be split is wrapped whole, which suits it if it is short."""
        found, parts = [], system.targets[0].parts
        assert parts
        for axis in _thin_axes(system.grid):
            lattice, cost = choice.unsplit(system.grid, parts, axis)
            wrapped = Recipe("embedding", lattice, "sum"), cost
            found.append(TwoScale().recipe(system, detail, axis) if _splits(system) else wrapped)
        recipe, cost = min(found, key=lambda each: each[1])
        return replace(recipe, form=self.name), cost

    def search(self, problem: Problem, tolerance: float, insist: bool) -> Certified:
        recipe, cost = self.recipe(problem.system, 0)
        padded = TwoScale().recipe(problem.system, 0)[1]
        if padded < max(cost / _WORTHWHILE, _CHEAP * problem.system.grid.size):
            return Certified(recipe, math.inf, math.inf, "size")
        return super().search(problem, tolerance, insist)

    def certify(self, problem: Problem, recipe: Recipe) -> Certified:
        return Linear.certify(self, problem, recipe)

    def covariances(self, problem: Problem, recipe: Recipe) -> Covariances:
        (power, long), thin = _weights(problem, recipe), _thin(problem.system.grid, recipe)
        values = fft.irfftn(power, _without(recipe.lattice, thin), range(1, power.ndim), "forward")
        short = partial(_at, values, thin)
        yield (0, 0), long.covariance((0, 0), short) if long else short

    def linear_map(self, problem: Problem, recipe: Recipe) -> LinearMap:
        (power, long), grid = _weights(problem, recipe), problem.system.grid
        thin = _thin(grid, recipe)
        shape, lattice = _without(grid.shape, thin), _without(recipe.lattice, thin)
        layers = LatticeMap(shape, lattice, _factor(power), is_complex=False)
        return maps.with_waves(maps.Stacked(layers, grid.shape, thin), long, grid.shape)

    def footprint(self, outline: Outline, recipe: Recipe) -> Footprint:
        grid = as_grid(outline.domain)
        count = grid.shape[thin := _thin(grid, recipe)]
        modes = count * math.prod(half_shape(_without(recipe.lattice, thin)))
        each, buffers = 2 * outline.dtype.itemsize * modes, min(count * MIB, 16 * modes)
        own = Footprint(each * (count + 3) // 2 + buffers, (8 * count + 48) * modes, each + buffers)
        if not recipe.split:
            return own
        return own + long_waves.footprint(recipe.split.counts(grid), grid.shape, 1)

    def sampler(self, problem: Problem, recipe: Recipe, streams: Sequence[Array]) -> Sampler:
        (power, long), grid = _weights(problem, recipe), problem.system.grid
        short = _Sampler.of(problem, recipe, power, streams[0])
        return (
            WithWaves(short, long.on(whole(grid.shape), streams, problem.options))
            if long
            else short
        )

    def describe(self, recipe: Recipe, lattice: str) -> str:
        return (
            f"{super().describe(recipe, lattice)} (layers)"
            if recipe.split
            else Method.describe(self, recipe, lattice)
        )


def _splits(system: Multivariate) -> bool:
    """Whether the short scales of each term have a radial covariance."""
    parts = system.targets[0].parts
    assert parts
    return all(p.radial and p.ratio(parts.terms[0][0].gram) for p, _ in parts.terms)


def _thin_axes(grid: Grid) -> list[int]:
    most = min(_MOST_LAYERS, _MOST_ENTRIES / grid.size)
    return [axis for axis, n in enumerate(grid.shape) if n <= most and not grid.periodic[axis]]


def _thin(grid: Grid, recipe: Recipe) -> int:
    """The one open axis that is not padded."""
    sizes = enumerate(zip(grid.shape, recipe.lattice, grid.periodic, strict=True))
    return next(axis for axis, (n, m, wraps) in sizes if n == m and not wraps)


def _without(sizes: Shape, axis: int) -> Shape:
    return sizes[:axis] + sizes[axis + 1 :]


def _weights(problem: Problem, recipe: Recipe) -> tuple[Array, LongWaves | None]:
    """The cross weights of two layers at each of their lags, on the half lattice; and the waves."""
    grid, thin = problem.system.grid, _thin(problem.system.grid, recipe)
    values, long = _split(problem, recipe) if recipe.split else (_wrapped(problem, recipe), None)
    power = fft.rfftn(np.moveaxis(values, thin, 0), axes=range(1, grid.ndim), norm="forward")
    toeplitz.make_definite(power := np.ascontiguousarray(power))
    if problem.standardized:
        variance = weights.total(power[0].real, _without(recipe.lattice, thin))
        if long:
            variance += long.power(0, 0).sum()
            long.factor[0, 0] /= math.sqrt(variance)
        toeplitz.make_definite(power := power / variance)  # Rounding may have undone that.
    return power, long


def _factor(power: Array) -> weights.Factor:
    columns = toeplitz.factor(power)
    return {(j, k): columns[k][j - k] for j in range(len(power)) for k in range(j + 1)}


def _split(problem: Problem, recipe: Recipe) -> tuple[Array, LongWaves]:
    """The covariance of the short scales on the lattice, and the long ones."""
    grid, parts, split = problem.system.grid, problem.target.parts, recipe.split
    assert parts
    assert split
    thin, values = _thin(grid, recipe), np.zeros(recipe.lattice)
    periods = tuple(0 if axis == thin else m for axis, m in enumerate(recipe.lattice))
    values.flat[0] = parts.nugget
    for profile, factor in parts.terms:
        width = split.width * profile.stretch(split.matrix)[0]
        if short := Aliases.outside(profile, width, window.END / width):
            values += factor * short.wrap(periods, whole(recipe.lattice))
    scales = Scales(grid, replace(parts, nugget=0), split, mirrored=False)
    return values, LongWaves.of(problem.system, split.quadrature(grid)[0], lambda _: scales.long())


def _wrapped(problem: Problem, recipe: Recipe) -> Array:
    """The whole covariance on the lattice. It ends within the padding."""
    values, grid = np.zeros(recipe.lattice), problem.system.grid
    lags = [np.arange(n - m, m - n + 1) for n, m in zip(grid.shape, recipe.lattice, strict=True)]
    for layer in range(grid.shape[thin := _thin(grid, recipe)]):
        lags[thin] = np.array([layer])
        places = np.ix_(*(j % m for j, m in zip(lags, recipe.lattice, strict=True)))
        np.add.at(values, places, problem.target.covariance(lags))
    return values


def _at(values: Array, thin: int, lags: Sequence[Array]) -> Array:
    """The covariance, from that at the lags of the layers from zero up. It is even."""
    across, along = lags[thin], [*lags[:thin], *lags[thin + 1 :]]
    out = np.empty([len(across), *map(len, along)])
    for row, lag in zip(out, across, strict=True):
        index = (
            j * (1 if lag >= 0 else -1) % m for j, m in zip(along, values.shape[1:], strict=True)
        )
        row[...] = values[abs(lag)][np.ix_(*index)] if abs(lag) < len(values) else 0
    return np.moveaxis(out, 0, thin)


def _is_real(entry: Array, diagonal: Array, dtype: np.dtype[Any]) -> bool:
    """Far within the rounding of the values, as where the model is not turned."""
    return bool(np.linalg.norm(entry.imag) <= 0.1 * np.finfo(dtype).eps * np.linalg.norm(diagonal))


@dataclass(frozen=True)
class _Sampler:
    layers: Sampler
    thin: int

    @classmethod
    def of(cls, problem: Problem, recipe: Recipe, power: Array, stream: Array) -> "_Sampler":
        from fieldmill_engine.methods.lattice.synthesis import LatticeSampler  # It needs Numba.

        grid, factor = problem.system.grid, _factor(power)
        if all(
            _is_real(each, factor[j, j], problem.options.dtype) for (j, _), each in factor.items()
        ):
            factor = {pair: each.real for pair, each in factor.items()}
        keys, thin = (
            [streams.further(stream, 1 + j) for j in range(len(power))],
            _thin(grid, recipe),
        )
        shape, lattice = _without(grid.shape, thin), _without(recipe.lattice, thin)
        return cls(LatticeSampler(shape, lattice, factor, keys, problem.options), thin)

    def realize(self, start: int, stop: int) -> list[Array]:
        return [np.stack(self.layers.realize(start, stop), 1 + self.thin)]
