"""From a Spec to the simulation of each group of fields, and keeping that ready on a worker."""

import gc
import math
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np

from fieldmill import machine
from fieldmill.building import covariances, facies, variations, wind
from fieldmill.building.covariances import Group
from fieldmill.config import facies_spec, varying
from fieldmill.config.record import fingerprint
from fieldmill.config.spec import Spec
from fieldmill.config.varying import Varying
from fieldmill.errors import ConfigError
from fieldmill.wording import format_bytes, nearest
from fieldmill_engine.assembly.drawn import Drawn
from fieldmill_engine.assembly.simulation import Simulation, label
from fieldmill_engine.errors import ModelError, Refusal
from fieldmill_engine.methods.base import Options, Recipe
from fieldmill_engine.numerics import memory_budget
from fieldmill_engine.numerics.arrays import Array
from fieldmill_engine.steps.base import Field
from fieldmill_engine.steps.chain import Chain
from fieldmill_engine.steps.conditioning.drift import Drift
from fieldmill_engine.steps.conditioning.observations import Intervals
from fieldmill_engine.steps.conditioning.step import Conditioning
from fieldmill_engine.steps.marginal import Marginal, VaryingMarginal
from fieldmill_engine.steps.plurigaussian import Realizes
from fieldmill_engine.steps.transforms import TRANSFORMS
from fieldmill_engine.steps.trend import Trend

_CACHED_POINTS = 2**26
_CACHED_ENSEMBLES = 16
_LARGE_TABLES = 2**23


def simulation(spec: Spec, names: Group) -> Simulation:
    system, method = covariances.system_of(spec, names), spec.method
    chains = [chain(spec, *each) for each in zip(names, system.variances, strict=True)]
    options = Options(
        np.dtype(spec.output.dtype),
        **{key: getattr(method, key) for key in ("weights", "tolerance", "lattice", "waves")},
        fixed=method.amplitudes == "fixed",
        library=method.fft or "scipy",
    )
    return Simulation(system, chains, options, spec.ensemble.seed)


def over_draws(spec: Spec, names: Group) -> Drawn | None:
    """If some of their numbers are drawn for each realization."""
    return variations.over_draws(spec, names, lambda fixed: simulation(fixed, names))


def chain(spec: Spec, name: str, variance: float | None = None) -> Chain:
    """`variance` is that of the field's model. Without it, the model is built if need be."""
    if name in facies.cut_fields(spec):
        return facies.chain(spec, name)
    given, domain = spec.fields[name], covariances.domain_of(spec)
    find = partial(_variance, spec, name) if variance is None else partial(float, variance)
    field = Field(name, domain, np.dtype(spec.output.dtype), find, given.mean)
    marginal, varied = None, varying.each_in(spec, [name])
    field.variance_varies = bool(given.envelope) or any(
        _bears_on_variance(spec, each) for each in varied
    )
    if trend := given.trend:
        gridded = trend.file.arrays if trend.file else None
        field.trend = Trend(f"fields.{name}.trend", domain, trend.slopes, gridded)
    field.trend = wind.trend(spec, field)
    amplitudes = variations.amplitudes(spec, field)
    if law := given.marginal:
        make: Callable[..., Marginal] = Marginal
        if amplitudes and amplitudes[0].key == "variance":
            make = partial(VaryingMarginal, amplitude=amplitudes.pop(0))
        shapes = tuple(law.shapes.items())
        marginal = make(field=field, family=law.name, shapes=shapes, sample=law.file)
    transforms = [TRANSFORMS[n](field=field, **each.parameters) for n, each in given.steps.items()]
    made = Chain.of(
        field,
        marginal,
        transforms,
        _conditioning(spec, field),
        bool(spec.ensemble.antithetic),
        covariances.is_intrinsic(spec, name),
        amplitudes,
    )
    return facies.with_observed(spec, wind.with_scaling(spec, made))


def _bears_on_variance(spec: Spec, each: Varying) -> bool:
    """It is the variance, or its model's own keys fix that."""
    if each.table[0] != "fields":
        return False
    field = spec.fields[str(each.table[1])]
    table = field.components[int(each.table[3])] if field.components and each.table[2:] else field
    return each.key == "variance" or table.variance is None


def columns_of(spec: Spec, name: str) -> Mapping[str, Array]:
    """The observations of a field's own values."""
    given = spec.fields[name].observations
    return given.file.arrays if given and not facies_spec.classes(spec.fields[name]) else {}


def intervals_of(spec: Spec, name: str) -> list[Intervals]:
    """What observations of classes say of a Gaussian field that they are cut from."""
    if not any(field.observations for field in spec.fields.values()):
        return []  # Each drawn realization asks, and `refusals` is slow.
    with refusals((name,)):
        return facies.intervals(spec, name)


def count_observations(spec: Spec, names: Group) -> int:
    tables = [columns_of(spec, name) for name in names]
    tables += [each.columns for name in names for each in intervals_of(spec, name)]
    return sum(len(next(iter(each.values()))) for each in tables if each)


def _conditioning(spec: Spec, field: Field) -> Callable[..., Conditioning] | None:
    """The data of one field bear on all that are tied to it."""
    name, domain = field.name, field.domain
    tied = covariances.group_of(spec, name)
    if not any(columns_of(spec, each) or intervals_of(spec, each) for each in tied):
        return None
    drift = Drift(key := f"fields.{name}.observations", domain)
    if (given := spec.fields[name].observations) and given.kriging:
        maps = enumerate(given.drift or ())
        trends = [Trend(f"{key}.drift[{n}]", domain, {}, each.file.arrays) for n, each in maps]
        drift = Drift(key, domain, given.kriging, trends)
    return partial(
        Conditioning,
        field=field,
        columns=columns_of(spec, name),
        intervals=intervals_of(spec, name),
        drift=drift,
        seed=spec.ensemble.seed,
        identity=f"{fingerprint(spec)} {name}",
    )


def _variance(spec: Spec, name: str) -> float:
    with refusals(names := covariances.group_of(spec, name)):
        return covariances.system_of(spec, names).variances[names.index(name)]


@contextmanager
def refusals(names: Group) -> Iterator[None]:
    """Hold the engine to this machine's memory, and word what it raises as a `ConfigError`."""
    try:
        with memory_budget.opened(machine.available_memory()):
            yield
    except ModelError as error:
        raise ConfigError(f"{label(names)}: {error}.") from None
    except Refusal as error:
        raise ConfigError(str(error)) from None
    except memory_budget.OverBudget as error:
        what, fix, need, room = error.args
        raise ConfigError(
            f"{label(names)}: {what} needs {format_bytes(need)} of memory, and "
            f"{format_bytes(room)} is available. Reduce grid.shape, or {fix}."
        ) from None


def operator(spec: Spec, recipes: Mapping[Group, Recipe], name: str) -> Any:
    from fieldmill_engine.assembly.operators import (
        operator_of,
    )  # Slow to import, and seldom needed.

    for names in (names for names in recipes if name in names):
        for each in variations.draws(spec, names):
            raise ConfigError(
                f"{each.label}: is drawn, so {name} is no one linear map. Give a number."
            )
        with refusals(names):
            return operator_of(simulation(spec, names), recipes[names], name)
    known = [each for names in recipes for each in names]
    raise ConfigError(f"no Gaussian field is named {name!r}. {nearest(name, known, 'fields')}")


def require_library(spec: Spec) -> None:
    if spec.method.fft == "fftw" and not find_spec("pyfftw"):
        raise ConfigError(
            "method.fft = 'fftw': pyFFTW is not installed. Install fieldmill with its `fftw` extra."
        )


_cache: dict[str, tuple[int, dict[Group, Realizes]]] = {}
_cache_lock = threading.Lock()


def realizers(spec: Spec, recipes: Mapping[Group, Recipe]) -> dict[Group, Realizes]:
    require_library(spec)
    made = {}
    for names, recipe in recipes.items():
        with memory_budget.opened() as tables:
            made[names] = (over_draws(spec, names) or simulation(spec, names)).realizer(recipe)
        if tables.peak > _LARGE_TABLES:
            gc.collect()  # A model and its tables may refer to each other.
    return facies.joined(spec, made)


def cached_realizers(spec: Spec, recipes: Mapping[Group, Recipe]) -> dict[Group, Realizes]:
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
        _cache[key] = entry or (points, realizers(spec, recipes))
        return _cache[key][1]
