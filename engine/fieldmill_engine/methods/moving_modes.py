"""Spatial modes that each turn at one frequency: frozen drift, and the sea.

Taylor's frozen turbulence, Proc. R. Soc. A 164 (1938), and Longuet-Higgins' moving surface, Phil.
Trans. R. Soc. A 249 (1957). Such a spectrum lies on a surface in (κ, ω), which a lattice in time
would smear. So the lattice is spatial, and every time step has its own exact phases.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import fft

from fieldmill_engine.covariance.target import Multivariate, Target
from fieldmill_engine.domains.grid import Grid
from fieldmill_engine.methods.base import (
    Certified,
    Covariances,
    Linear,
    Options,
    Outline,
    Problem,
    Recipe,
    Sampler,
)
from fieldmill_engine.methods.circulant_embedding import CirculantEmbedding
from fieldmill_engine.methods.random_waves import RandomWaves
from fieldmill_engine.numerics.arrays import (
    Array,
    Shape,
    signed_modes,
)
from fieldmill_engine.numerics.memory_budget import Footprint


class MovingModes(Linear):
    name = "evolving"
    is_form = special = tabulates = True

    def applies(self, problem: Problem) -> bool:
        target, periodic = problem.target, problem.system.domain.periodic
        motions = {model.motion for model in problem.system.models}
        if len(problem.system.targets) > 1 or len(motions) > 1 or None in motions or periodic[0]:
            return False
        named = problem.options.weights in ("auto", "sampled" if target.spectral else "embedding")
        if not named or (target.spectral and not periodic[-1]):
            return False
        return not (RandomWaves().applies(problem) and _too_wide(target))

    def search(self, problem: Problem, tolerance: float, insist: bool) -> Certified:
        rest = _at_rest(problem.target)
        problem.workspace.require(1, (2, *rest.grid.shape))
        recipe = Recipe("sampled", rest.grid.shape)
        if not rest.spectral:
            instant = replace(problem, system=Multivariate((rest,)))
            recipe = CirculantEmbedding().search(instant, tolerance, insist).recipe
        return self.certify(problem, replace(recipe, lattice=(1, *recipe.lattice), form=self.name))

    def covariances(self, problem: Problem, recipe: Recipe) -> Covariances:
        (power, turns), is_complex = _modes(problem, recipe), problem.system.domain.complex

        def covariance(lags: Sequence[Array]) -> Array:
            where = np.ix_(*(lag % m for lag, m in zip(lags[1:], power.shape, strict=True)))
            frames = (fft.ifftn(power * np.exp(1j * turns * t), norm="forward") for t in lags[0])
            return np.stack([frame[where] if is_complex else frame[where].real for frame in frames])

        yield (0, 0), covariance

    def certify(self, problem: Problem, recipe: Recipe) -> Certified:
        """A time step at a time, since each takes one transform of all the modes."""
        target, ((_, made),) = problem.target, self.covariances(problem, recipe)
        space = [np.arange(1 - count, count) for count in target.grid.lags_spanned[1:]]
        frames = ([np.array([step]), *space] for step in range(target.grid.shape[0]))
        gaps = [np.abs(made(lags) - target.covariance(lags)).max() for lags in frames]
        return Certified(recipe, float(np.max(gaps)) / target.variance)

    def footprint(self, outline: Outline, recipe: Recipe) -> Footprint:
        modes = math.prod(recipe.lattice)  # Complex, with their turns and their running values.
        return Footprint(32 * modes, 40 * modes, (24 + 6 * outline.dtype.itemsize) * modes)

    def sampler(self, problem: Problem, recipe: Recipe, streams: Sequence[Array]) -> Sampler:
        shape = problem.system.grid.shape
        return _Sampler(shape, *_modes(problem, recipe), streams[0], problem.options)

    def advice(self, problem: Problem) -> str:
        if problem.options.lattice and not all(problem.system.domain.periodic):
            return ""
        return (
            "A rough pattern is exact only if it moves whole cells in each step, and dies out half "
            "way round a periodic axis. Change `velocity` or `length`, or"
        )


def _too_wide(target: Target) -> bool:
    """Whether drawn waves are cheaper than a lattice: for a ring, or a long and fast drift."""
    rest, most = _at_rest(target), max(64 * math.prod(target.grid.shape[1:]), 2**16)
    return any(model.singular for model, _ in rest.terms) or rest.grid.size > most


def _at_rest(target: Target) -> Target:
    """One instant of the field, on a grid wide enough to hold all that will drift into view."""
    grid, model = target.grid, target.terms[0][0]
    shape = list(grid.shape[1:])
    duration = (grid.shape[0] - 1) * grid.spacing[0]
    for axis, dx in enumerate(grid.spacing[1:]):
        if not grid.periodic[axis + 1]:
            speed = model.frequency(list(np.eye(len(shape))[axis, :, None])).item()
            shape[axis] += math.ceil(abs(speed) * duration / dx - 1e-9)
    space = Grid(grid.axes[1:], tuple(shape), grid.spacing[1:], grid.periodic[1:], complex=True)
    return Target(space, tuple((model.at_rest(space), factor) for model, factor in target.terms))


def _modes(problem: Problem, recipe: Recipe) -> tuple[Array, Array]:
    """The weight of each mode of the spatial lattice, and its turn in one time step."""
    target, rest, lattice = problem.target, _at_rest(problem.target), recipe.lattice[1:]
    steps = rest.grid.wavenumber_steps(lattice)
    wavenumbers = [signed_modes(m) * step for m, step in zip(lattice, steps, strict=True)]
    if rest.spectral:
        power = rest.spectrum(wavenumbers) * math.prod(steps)
    else:
        instant = replace(problem, system=Multivariate((rest,)))
        power = CirculantEmbedding().mode_variances(instant, replace(recipe, lattice=lattice))
    return power, target.terms[0][0].frequency(wavenumbers) * target.grid.spacing[0]


class _Sampler:
    def __init__(
        self, shape: Shape, power: Array, turns: Array, stream: Array, options: Options
    ) -> None:
        from fieldmill_engine.numerics.noise import Noise  # It needs Numba.

        self._shape, self._stream, self._dtype = shape, stream, (dtype := options.dtype)
        self._complex = np.result_type(dtype, np.complex64)
        self._noise = Noise(power.shape, None, self._complex, options.fixed)
        # The real part of a complex field has half its variance.
        self._amplitudes = np.sqrt(power * (2 if dtype.kind == "f" else 1))
        self._step = np.exp(1j * turns)

    def realize(self, start: int, stop: int) -> list[Array]:
        out = np.empty((stop - start, *self._shape), self._dtype)
        draws = np.empty((1, *self._noise.shape), self._complex)
        crop = tuple(map(slice, self._shape[1:]))
        for number, record in enumerate(out, start):
            self._noise.draw(self._stream, number, draws)
            modes = draws[0] * self._amplitudes  # Turned in float64, so long records do not drift.
            for frame in record:
                values = fft.ifftn(modes.astype(self._complex), norm="forward", overwrite_x=True)
                frame[...] = values[crop].real if self._dtype.kind == "f" else values[crop]
                modes *= self._step
        return [out]
