"""Making a group of fields from its recipe, and keeping that ready on a worker."""

import gc
import math
import threading
from collections.abc import Mapping
from importlib.util import find_spec
from typing import Literal

import numpy as np

from fieldmill.config.record import fingerprint
from fieldmill.config.spec import Spec
from fieldmill.errors import ConfigError
from fieldmill.realizing import conditioning, fields, values
from fieldmill.realizing.fields import Group
from fieldmill_engine.methods import moving_modes
from fieldmill_engine.methods.lattice import weights
from fieldmill_engine.methods.lattice.weights import Recipe
from fieldmill_engine.numerics.arrays import Array

_CACHED_POINTS = 2**26
_CACHED_ENSEMBLES = 16
_LARGE_POINTS = 2**20


class Maker:
    """Holds the weights of one group, factored once. Threads may share it."""

    def __init__(self, spec: Spec, names: Group, recipe: Recipe) -> None:
        # Planning alone should not pay for Numba.
        from fieldmill_engine.methods.lattice.synthesis import LatticeSampler, MovingModeSampler
        from fieldmill_engine.methods.stations import StationSampler
        from fieldmill_engine.methods.wave_sampler import WaveSampler
        from fieldmill_engine.numerics import noise

        system = fields.system_of(spec, names)
        variances = zip(names, system.variances, strict=True)
        self._values = {name: values.of(spec, name, variance) for name, variance in variances}
        self._antithetic = spec.ensemble.antithetic
        self._conditioner = None
        if spec.fields[names[0]].observations:  # Then the field is alone in its group.
            self._conditioner = conditioning.solved(spec, names[0], system, recipe)
        shape, target = system.domain.shape, system.targets[0]
        streams = [noise.stream(spec.ensemble.seed, name) for name in names]
        dtype, fixed = np.dtype(spec.output.dtype), spec.method.amplitudes == "fixed"
        self._made: LatticeSampler | MovingModeSampler | StationSampler | WaveSampler
        if recipe.waves:
            self._made = WaveSampler(target, recipe.waves, streams[0], dtype=dtype, fixed=fixed)
        elif recipe.form == "stations":
            size = recipe.lattice[0]
            self._made = StationSampler(target, size, streams[0], dtype=dtype, fixed=fixed)
        elif recipe.form == "evolving":
            modes = moving_modes.modes(target, recipe)
            self._made = MovingModeSampler(shape, *modes, streams[0], dtype=dtype, fixed=fixed)
        else:
            translated = values.translation(spec, names, system)
            factor = (
                translated.factorize(recipe) if translated else weights.factorize(system, recipe)
            )
            self._made = LatticeSampler(
                shape,
                recipe.lattice,
                factor,
                streams,
                dtype=dtype,
                fixed=fixed,
                library=library(spec),
            )

    def realize(self, span: range) -> dict[str, Array]:
        made = self._gaussian(span)
        if self._conditioner:
            for number, field in zip(span, made[0], strict=True):
                self._conditioner.condition(field, *draw_of(number, self._antithetic))
        for stages, block in zip(self._values.values(), made, strict=True):
            stages.deliver(block)
        if self._conditioner:
            self._conditioner.honour(made[0])
        return dict(zip(self._values, made, strict=True))

    def _gaussian(self, span: range) -> list[Array]:
        if not self._antithetic:
            return self._made.realize(span.start, span.stop)
        draws, signs = np.transpose([draw_of(number, True) for number in span])
        drawn = self._made.realize(int(draws[0]), int(draws[-1]) + 1)
        made = [each[draws - draws[0]] for each in drawn] if len(span) > 1 else drawn
        for each in made:
            each[int(signs[0] > 0) :: 2] *= -1
        return made


def draw_of(number: int, antithetic: bool | None) -> tuple[int, int]:
    """The draw that a realization is made from, and its sign. Pair j is draw j and its negative."""
    return (number // 2, 1 - 2 * (number % 2)) if antithetic else (number, 1)


def library(spec: Spec) -> Literal["scipy", "fftw"]:
    if spec.method.fft == "fftw" and not find_spec("pyfftw"):
        raise ConfigError(
            "method.fft = 'fftw': pyFFTW is not installed. Install fieldmill with its `fftw` extra."
        )
    return spec.method.fft or "scipy"


_cache: dict[str, tuple[int, dict[Group, Maker]]] = {}
_cache_lock = threading.Lock()


def makers(spec: Spec, recipes: Mapping[Group, Recipe]) -> dict[Group, Maker]:
    made = {}
    for names, recipe in recipes.items():
        made[names] = Maker(spec, names, recipe)
        if math.prod(recipe.lattice) > _LARGE_POINTS:
            gc.collect()  # A model and its tables may refer to each other.
    return made


def cached_makers(spec: Spec, recipes: Mapping[Group, Recipe]) -> dict[Group, Maker]:
    """For tasks: a worker computes weights once, and keeps the most recently used."""
    key = f"{fingerprint(spec)} {recipes}"
    with _cache_lock:
        entry = _cache.pop(key, None)
        points = sum(len(names) ** 2 * math.prod(each.lattice) for names, each in recipes.items())
        while _cache and (
            len(_cache) >= _CACHED_ENSEMBLES
            or points + sum(held for held, _ in _cache.values()) > _CACHED_POINTS
        ):
            del _cache[next(iter(_cache))]
        _cache[key] = entry or (points, makers(spec, recipes))
        return _cache[key][1]
