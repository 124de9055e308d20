"""One pass over a sample of a store, for the histograms, spectra and covariances of the report."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fieldmill.building import covariances, simulations
from fieldmill.reporting import curves
from fieldmill.reporting.curves import AxisSpectrum, Curve, DistanceProducts, LagProducts
from fieldmill.verification import certified, sample
from fieldmill.verification.geometry import Geometry, Patch
from fieldmill.verification.subject import Subject
from fieldmill.verification.underlying import Underlying
from fieldmill_engine.features import Feature
from fieldmill_engine.numerics.arrays import Array

_MOST_VALUES = 2**25
_HISTOGRAM_VALUES = 2**21
_MOST_INDEPENDENT = 3

Pair = tuple[str, str]


@dataclass
class Estimates:
    """Curves are by the axis that they run along: "distance" and "time lag" off a regular grid."""

    geometry: Geometry
    count: int = 0
    """The independent realizations in the sample."""
    gaussian: set[str] = field(default_factory=set)
    """The fields whose spectra and covariances are those of the Gaussian field under them."""
    histograms: dict[str, tuple[Curve, bool]] = field(default_factory=dict)
    spectra: dict[str, dict[str, Curve]] = field(default_factory=dict)
    covariances: dict[Pair, dict[str, Curve]] = field(default_factory=dict)
    planes: dict[Pair, tuple[tuple[str, str], Curve]] = field(default_factory=dict)
    """The covariance over the lags of two axes at once."""


def gather(subject: Subject, arrays: Mapping[str, Any]) -> Estimates:
    spec, geometry = subject.job.spec, certified.geometry_of(subject.job.spec)
    under = {name: Underlying(subject, name, geometry) for name in arrays}
    found = Estimates(geometry, gaussian=_shown_as_gaussian(subject, under))
    models = {
        name: None
        if each.blind or each.chain.anchored or each.chain.scaling
        else each.model_values()
        for name, each in under.items()
    }
    centres = {name: _centre(subject, name, geometry, models[name]) for name in arrays}
    products = {pair: _products(geometry) for pair in _pairs(subject)}
    spectra = {name: _spectra(subject, geometry) for name in arrays}
    points = math.prod(geometry.shape)
    kept = max(_HISTOGRAM_VALUES // min(spec.ensemble.size, _MOST_VALUES // points + 1), 64)
    picked = np.random.default_rng(0).permutation(points)[:kept]
    rows: dict[str, list[Array]] = {name: [] for name in arrays}

    for numbers, blocks in sample.batches(subject.job, arrays, geometry, _MOST_VALUES):
        found.count += len(numbers)
        anomalies = {}
        for name, block in blocks.items():
            rows[name].append(block.real.reshape(len(block), -1)[:, picked])
            if name in found.gaussian:
                restored = under[name].unscaled(under[name].restore(block), numbers)
                anomalies[name] = restored * under[name].deviation
            else:
                anomalies[name] = block - centres[name]
            for spectrum in spectra[name].values():
                spectrum.update(anomalies[name])
        for (a, b), members in products.items():
            for each in members.values():
                each.update(anomalies[a], anomalies[b])

    targets = _Targets(subject, found, under)
    for (a, b), members in products.items():
        known = targets.model(a, b), targets.certified(a, b)
        made = {axes: each.curve(*known) for axes, each in members.items()}
        if a == b:
            found.spectra[a] = {axis: each.curve(*known) for axis, each in spectra[a].items()}
            found.histograms[a] = curves.histogram(np.concatenate(rows[a]), models[a])
        if under[a].chain.anchored or under[b].chain.anchored:  # It has no covariance by lag.
            continue
        found.covariances[a, b] = {axes[0]: each for axes, each in made.items() if len(axes) == 1}
        for axes in (axes for axes in made if len(axes) == 2):
            found.planes[a, b] = (axes[0], axes[1]), made[axes]
    return found


class _Targets:
    def __init__(self, subject: Subject, found: Estimates, under: Mapping[str, Underlying]) -> None:
        self._subject, self._found, self._under = subject, found, under
        self._laws = certified.hypothesis_of(subject, found.geometry).laws

    def model(self, a: str, b: str) -> Array | None:
        spec = self._subject.job.spec
        geometry, gaussian = self._found.geometry, self._found.gaussian
        unstated = (n not in gaussian and not _is_stated(self._subject, n) for n in (a, b))
        if self._subject.unknown or any(unstated) or any(map(self._subject.varies, (a, b))):
            return None
        names = covariances.group_of(spec, a)
        simulation = simulations.simulation(spec, names).under(self._subject.job.recipes[names])
        system = simulation.problem.system if a in gaussian else simulation.system
        j, k = names.index(a), names.index(b) if b in names else -1
        if (k, j) in system.entries and j != k:
            return geometry.transposed(certified.from_model(system.entries[k, j], geometry))
        entry = system.entries.get((j, k))
        return certified.from_model(entry or system.targets[j], geometry) * bool(entry)

    def certified(self, a: str, b: str) -> Array | None:
        law, under = self._laws[a], self._under[a]
        as_made = a in self._found.gaussian or not (under.chain.law or under.obstacle)
        if a != b or law.covariance is None or law.error or law.anchored or not as_made:
            return None
        return law.covariance * under.deviation**2


def _is_stated(subject: Subject, name: str) -> bool:
    """Whether the model's covariance is that of the values delivered."""
    return subject.job.chain(name).keeps(Feature.COVARIANCE) and name not in subject.conditioned


def _shown_as_gaussian(subject: Subject, under: Mapping[str, Underlying]) -> set[str]:
    """Cross-correlated fields are shown alike, so that their cross-covariance has a target."""
    shown = set()
    for names in covariances.groups(subject.job.spec):
        stated = all(_is_stated(subject, name) for name in names)
        if not stated and not any(under[n].obstacle or under[n].chain.anchored for n in names):
            shown |= set(names)
    return shown


def _centre(subject: Subject, name: str, geometry: Geometry, model: Array | None) -> Array:
    chain = subject.job.chain(name)
    if model is not None and chain.transforms:
        return np.asarray(model.mean())
    return np.broadcast_to(chain.trend(geometry.window) + chain.field.mean, geometry.shape)


def _pairs(subject: Subject) -> list[Pair]:
    groups = covariances.groups(subject.job.spec)
    names = [name for name in subject.job.fields if any(name in group for group in groups)]
    pairs = itertools.combinations(names, 2)
    shown = (
        p for p in pairs if len(names) <= _MOST_INDEPENDENT or any({*p} <= {*g} for g in groups)
    )
    return [*((name, name) for name in names), *shown]


def _products(geometry: Geometry) -> dict[tuple[str, ...], LagProducts | DistanceProducts]:
    if not isinstance(geometry, Patch):
        axes = geometry.domain.axes
        kinds = {"distance": axes != ("time",), "time lag": "time" in axes}
        return {(k,): DistanceProducts(geometry, k != "distance") for k in kinds if kinds[k]}
    long = [axis for axis, n in enumerate(geometry.shape) if n > 1]
    chosen = [[axis] for axis in reversed(long)] + [long[-2:]] * (len(long) > 1)
    return {tuple(geometry.axes[a] for a in axes): LagProducts(geometry, *axes) for axes in chosen}


def _spectra(subject: Subject, geometry: Geometry) -> dict[str, AxisSpectrum]:
    if not isinstance(geometry, Patch):
        return {}
    grid, signed = subject.job.spec.grid, covariances.domain_of(subject.job.spec).complex
    return {
        axis: AxisSpectrum(
            geometry,
            index,
            grid.spacing[axis],
            grid.periodic[axis] and n == grid.shape[axis],
            signed,
        )
        for index, (axis, n) in reversed(
            [*enumerate(zip(geometry.axes, geometry.shape, strict=True))]
        )
        if n > 1
    }
