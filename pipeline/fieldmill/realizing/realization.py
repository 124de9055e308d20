"""Making a group of fields from its recipe, and keeping that ready on a worker."""

import math
import threading
from collections.abc import Mapping
from importlib.util import find_spec
from typing import Literal

import numpy as np

from fieldmill.errors import ConfigError
from fieldmill.realizing import conditioning, fields, values
from fieldmill.realizing.fields import Group
from fieldmill.specs.record import fingerprint
from fieldmill.specs.spec import Spec
from fieldmill_engine import evolving, weights
from fieldmill_engine.grid import Array
from fieldmill_engine.weights import Recipe

_CACHED_POINTS = 2**26
_CACHED_ENSEMBLES = 16
_LAW_BYTES = 40 * 2**20  # The quadrature of a correlation map.
_CHUNK_BYTES = 16 * 2**20


class Maker:
    """Holds the weights of one group, factored once. Threads may share it."""

    def __init__(self, spec: Spec, names: Group, recipe: Recipe) -> None:
        # Planning alone should not pay for Numba.
        from fieldmill_engine import noise
        from fieldmill_engine.stations import StationSynthesizer
        from fieldmill_engine.synthesis import EvolvingSynthesizer, Synthesizer
        from fieldmill_engine.wave_synthesis import WaveSynthesizer

        system = fields.system_of(spec, names)
        variances = zip(names, system.variances, strict=True)
        self._values = {name: values.of(spec, name, variance) for name, variance in variances}
        self._antithetic = spec.ensemble.antithetic
        self._conditioner = None
        if spec.fields[names[0]].observations:  # Then the field is alone in its group.
            self._conditioner = conditioning.solved(spec, names[0], system, recipe)
        shape, target = system.grid.shape, system.targets[0]
        streams = [noise.stream(spec.ensemble.seed, name) for name in names]
        dtype, fixed = np.dtype(spec.output.dtype), spec.method.amplitudes == "fixed"
        self._made: Synthesizer | EvolvingSynthesizer | StationSynthesizer | WaveSynthesizer
        if recipe.waves:
            points = spec.grid.points
            where = points.values if points else np.array([*spec.grid.origin.values()])[:, None]
            self._made = WaveSynthesizer(
                target, recipe.waves, where, streams[0], dtype=dtype, fixed=fixed
            )
        elif recipe.form == "stations":
            size = recipe.lattice[0]
            self._made = StationSynthesizer(target, size, streams[0], dtype=dtype, fixed=fixed)
        elif recipe.form == "evolving":
            modes = evolving.modes(target, recipe)
            self._made = EvolvingSynthesizer(shape, *modes, streams[0], dtype=dtype, fixed=fixed)
        else:
            translated = values.translation(spec, names, system)
            factor = (
                translated.factorize(recipe) if translated else weights.factorize(system, recipe)
            )
            self._made = Synthesizer(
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
                draw, mirrored = divmod(number, 2) if self._antithetic else (number, 0)
                self._conditioner.condition(field, draw, -1 if mirrored else 1)
        for stages, block in zip(self._values.values(), made, strict=True):
            stages.deliver(block)
        if self._conditioner:
            self._conditioner.honour(made[0])
        return dict(zip(self._values, made, strict=True))

    def _gaussian(self, span: range) -> list[Array]:
        if not self._antithetic:
            return self._made.realize(span.start, span.stop)
        # Pair j is draw j and its negative.
        numbers = np.arange(len(span)) + span.start % 2
        drawn = self._made.realize(span.start // 2, (span.stop + 1) // 2)
        made = [each[numbers // 2] for each in drawn] if len(span) > 1 else drawn
        for each in made:
            each[1 - span.start % 2 :: 2] *= -1
        return made


def library(spec: Spec) -> Literal["scipy", "fftw"]:
    if spec.method.fft == "fftw" and not find_spec("pyfftw"):
        raise ConfigError(
            "method.fft = 'fftw': pyFFTW is not installed. Install fieldmill with its `fftw` extra."
        )
    return spec.method.fft or "scipy"


def extra_bytes(spec: Spec, names: Group, recipe: Recipe) -> int:
    """An upper bound on the memory that the stages after the crop need."""
    points, total = math.prod(spec.grid.shape.values()), 0
    for name in names:
        field = spec.fields[name]
        total += conditioning.peak_bytes(spec, name, recipe)
        if field.trend:  # The trend in float64, and the terms that it is summed from.
            total += 4 * 8 * points
            total += 3 * field.trend.file.arrays["values"].nbytes if field.trend.file else 0
        if field.marginal or field.transform:
            total += _LAW_BYTES * len(names)
        if field.marginal:  # The squares of the factor, which are summed to scale it.
            total += 12 * math.prod(recipe.lattice)
        if spec.ensemble.antithetic:  # Draws wait beside their pairs. Small ones come in chunks.
            total += max(points * np.dtype(spec.output.dtype).itemsize, _CHUNK_BYTES)
    return total


_cache: dict[str, tuple[int, dict[Group, Maker]]] = {}
_cache_lock = threading.Lock()


def makers(spec: Spec, recipes: Mapping[Group, Recipe]) -> dict[Group, Maker]:
    return {names: Maker(spec, names, recipe) for names, recipe in recipes.items()}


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
