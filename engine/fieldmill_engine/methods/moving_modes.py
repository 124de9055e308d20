"""Spatial modes that each turn at one frequency: frozen drift, and the sea.

Taylor's frozen turbulence, Proc. R. Soc. A 164 (1938), and Longuet-Higgins' moving surface, Phil.
Trans. R. Soc. A 249 (1957). Such a spectrum lies on a surface in (κ, ω), which a lattice in time
would smear. So the lattice is spatial, and every time step has its own exact phases. A rough
pattern that moves by parts of a cell needs a lattice that is finer than the grid.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import fft

from fieldmill_engine.covariance import cross_spectra, drift, folding
from fieldmill_engine.covariance.cross_spectra import Coherent
from fieldmill_engine.covariance.target import Entry, Multivariate
from fieldmill_engine.domains.grid import Grid, as_grid
from fieldmill_engine.methods import certificate, long_waves, maps, two_scale
from fieldmill_engine.methods.base import (
    Budget,
    Certified,
    Covariances,
    Linear,
    LinearMap,
    Options,
    Outline,
    Problem,
    Recipe,
    Sampler,
)
from fieldmill_engine.methods.circulant_embedding import CirculantEmbedding
from fieldmill_engine.methods.lattice import weights
from fieldmill_engine.methods.lattice.weights import Factor
from fieldmill_engine.methods.long_waves import LongWaves, WithWaves
from fieldmill_engine.methods.random_waves import RandomWaves
from fieldmill_engine.methods.two_scale import TwoScale
from fieldmill_engine.numerics.arrays import Array, Box, Shape, outer, signed_modes, whole
from fieldmill_engine.numerics.memory_budget import Footprint

_EMBEDDING, _TWO_SCALE = CirculantEmbedding(), TwoScale()


class MovingModes(Linear):
    name = "evolving"
    is_form = special = tabulates = True

    def applies(self, problem: Problem) -> bool:
        system, periodic = problem.system, problem.system.domain.periodic
        motions = {model.motion for model in system.models}
        if len(motions) > 1 or None in motions or periodic[0]:
            return False
        spectral = any(target.spectral for target in system.targets)
        if self.is_fallback(problem):
            return problem.options.weights == "auto" and not (spectral or problem.options.lattice)
        named = problem.options.weights in ("auto", "sampled" if spectral else "embedding")
        if not named or (spectral and not periodic[-1]):
            return False
        return not (RandomWaves().applies(problem) and _too_wide(system))

    def is_fallback(self, problem: Problem) -> bool:
        return len(problem.system.targets) > 1

    def search(self, problem: Problem, tolerance: float, insist: bool) -> Certified:
        instant = replace(problem, system=drift.at_rest(problem.system))
        problem.workspace.require(len(instant.system.targets), (2, *instant.system.grid.shape))
        if instant.target.spectral:
            return self._moving(problem, Recipe("sampled", instant.system.grid.shape), None)
        still = _EMBEDDING.search(instant, tolerance, insist)
        found = self._moving(problem, still.recipe, None)
        return replace(found, obstacle="size") if still.obstacle == "size" else found

    def sharpened(self, problem: Problem, found: Certified, aim: float) -> Certified:
        """With a closer fit to one instant, and then with ever smaller cells."""
        tolerance, tried = problem.options.aim, [found]
        for parts in () if problem.target.spectral else (None, *drift.subdivisions(problem.system)):
            rest = drift.at_rest(problem.system, parts)
            budget = Budget(max(3**rest.grid.ndim * rest.grid.size, 2**14), trimming=0)
            instant = replace(problem, system=rest, budget=budget)
            still = _EMBEDDING.search(instant, min(aim, tolerance / 100), True)
            if still.excess(tolerance) > 0.5 and not two_scale.obstacle_to(instant):
                still = _TWO_SCALE.search(instant, tolerance / 2, True)
            if math.isfinite(still.error):
                tried.append(self._moving(problem, still.recipe, parts))
            if tried[-1].excess(tolerance) <= 1:
                break
        return replace(min(tried, key=lambda each: each.excess(tolerance)), obstacle="model")

    def _moving(self, problem: Problem, still: Recipe, parts: Shape | None) -> Certified:
        recipe = replace(still, lattice=(1, *still.lattice), form=self.name, subdivisions=parts)
        return self.certify(problem, recipe)

    def covariances(self, problem: Problem, recipe: Recipe) -> Covariances:
        (factor, turns), grid = _modes(problem.system, recipe), problem.system.grid
        parts = (recipe.subdivisions or (1,) * grid.ndim)[1:]

        def covariance(power: Array, lags: Sequence[Array]) -> Array:
            steps = zip(lags[1:], parts, power.shape, strict=True)
            where = np.ix_(*(lag * part % m for lag, part, m in steps))
            frames = (fft.ifftn(power * np.exp(1j * turns * t), norm="forward") for t in lags[0])
            return np.stack(
                [frame[where] if grid.complex else frame[where].real for frame in frames]
            )

        long = _long(problem.system, recipe)
        for j, k in factor:
            short = partial(covariance, weights.product(factor, j, k, k + 1))
            yield (j, k), long.covariance((j, k), short) if long else short

    def restated(self, problem: Problem, recipe: Recipe) -> Multivariate:
        """By a lattice that is twice as long on each open axis."""
        sizes = zip(recipe.lattice[1:], problem.system.grid.periodic[1:], strict=True)
        longer = replace(recipe, lattice=(1, *(m if wraps else 2 * m for m, wraps in sizes)))
        return cross_spectra.with_tables(problem.system, partial(self.covariances, problem, longer))

    def certify(self, problem: Problem, recipe: Recipe) -> Certified:
        """A time step at a time, since each takes one transform of all the modes."""
        system, made = self.restated(problem, recipe), self.covariances(problem, recipe)
        times, *space = (np.arange(1 - count, count) for count in system.grid.lags_spanned)
        frames = [[np.array([step]), *space] for step in times if step >= 0 or system.crosses]
        return Certified(recipe, *certificate.errors(system, made, None, frames))

    def linear_map(self, problem: Problem, recipe: Recipe) -> LinearMap:
        grid = problem.system.grid
        factor, turns = _modes(problem.system, recipe, 1 if grid.complex else 2)
        short = maps.MovingMap(grid.shape, _crop(grid, recipe), factor, turns, grid.complex)
        return maps.with_waves(short, _long(problem.system, recipe), grid.shape)

    def footprint(self, outline: Outline, recipe: Recipe) -> Footprint:
        count, modes = outline.fields, math.prod(recipe.lattice)
        # Complex, with their turns and their running values.
        kept, working = 32 + 16 * (count**2 - 1), 8 + 16 * count + 6 * outline.dtype.itemsize
        made = Footprint(kept * modes, (40 + 56 * (count > 1)) * modes, working * modes)
        if not recipe.split:
            return made
        grid = as_grid(outline.domain)  # The lattice has at least the extent of the grid at rest.
        space = Grid(grid.axes[1:], recipe.lattice[1:], grid.spacing[1:], grid.periodic[1:], True)
        return made + long_waves.footprint((1, *recipe.split.counts(space)), grid.shape, count)

    def sampler(self, problem: Problem, recipe: Recipe, streams: Sequence[Array]) -> Sampler:
        grid = problem.system.grid
        # The real part of a complex field has half its variance.
        factor, turns = _modes(problem.system, recipe, 1 if grid.complex else 2)
        short = _Sampler(grid.shape, _crop(grid, recipe), factor, turns, streams, problem.options)
        long = _long(problem.system, recipe)
        return (
            WithWaves(short, long.on(whole(grid.shape), streams, problem.options))
            if long
            else short
        )

    def advice(self, problem: Problem) -> str:
        if problem.options.lattice and not all(problem.system.domain.periodic):
            return ""
        return (
            "A rough pattern is exact only if it moves a simple fraction of a cell in each step. "
            "Change `velocity`, grid.spacing or `model`, or"
        )


def _too_wide(system: Multivariate) -> bool:
    """Whether drawn waves are cheaper than a lattice: for a ring, or a long and fast drift."""
    rest, most = drift.at_rest(system), max(64 * math.prod(system.grid.shape[1:]), 2**16)
    return rest.singular or rest.grid.size > most


def _crop(grid: Grid, recipe: Recipe) -> Box:
    """The grid's points in the lattice of space."""
    parts = zip(grid.shape, recipe.subdivisions or (1,) * grid.ndim, strict=True)
    return tuple(slice(0, n * part, part) for n, part in parts)[1:]


def _modes(system: Multivariate, recipe: Recipe, gain: float = 1) -> tuple[Factor, Array]:
    """The factor of each mode of the spatial lattice, and its turn in one time step."""
    rest, lattice = drift.at_rest(system, recipe.subdivisions), recipe.lattice[1:]
    steps = rest.grid.wavenumber_steps(lattice)
    wavenumbers = [signed_modes(m) * step for m, step in zip(lattice, steps, strict=True)]
    omega = system.models[0].frequency(wavenumbers)
    still, method = drift.counterparts(system, rest), _TWO_SCALE if recipe.split else _EMBEDDING

    def power(entry: Entry, own: bool = True) -> Array:
        if isinstance(entry, Coherent):
            return entry.at([omega, *outer(wavenumbers)], power)
        if (entry := still[id(entry)]).spectral:
            return entry.spectrum(wavenumbers) * math.prod(steps) * gain
        held = method.weights(replace(recipe, lattice=lattice), entry, own)
        return folding.unfold(held, lattice) * gain

    return weights.factorize(system, lattice, power), omega * system.grid.spacing[0]


def _long(system: Multivariate, recipe: Recipe) -> LongWaves | None:
    if not recipe.split:
        return None
    rest = drift.at_rest(system, recipe.subdivisions)
    waves = drift.set_moving(recipe.split.quadrature(rest.grid)[0], system, recipe.subdivisions)
    still = drift.counterparts(system, rest)
    return LongWaves.of(system, waves, lambda e: two_scale.long_weights(recipe, still[id(e)])[None])


class _Sampler:
    def __init__(
        self,
        shape: Shape,
        crop: Box,
        factor: Factor,
        turns: Array,
        streams: Sequence[Array],
        options: Options,
    ) -> None:
        from fieldmill_engine.numerics.noise import Noise  # It needs Numba.

        self._shape, self._crop, self._streams, self._dtype = shape, crop, streams, options.dtype
        self._complex = np.result_type(options.dtype, np.complex64)
        self._noise = Noise(factor[0, 0].shape, None, self._complex, options.fixed)
        self._factor, self._step = factor, np.exp(1j * turns)

    def realize(self, start: int, stop: int) -> list[Array]:
        out = [np.empty((stop - start, *self._shape), self._dtype) for _ in self._streams]
        draws = np.empty((len(out), 1, *self._noise.shape), self._complex)
        for number in range(start, stop):
            for j, stream in enumerate(self._streams):
                self._noise.draw(stream, number, draws[j])
                # Turned in float64, so that long records do not drift.
                modes = np.asarray(sum(draws[k, 0] * self._factor[j, k] for k in range(j + 1)))
                for frame in out[j][number - start]:
                    values = fft.ifftn(
                        modes.astype(self._complex), norm="forward", overwrite_x=True
                    )
                    frame[...] = (
                        values[self._crop].real if self._dtype.kind == "f" else values[self._crop]
                    )
                    modes *= self._step
        return out
