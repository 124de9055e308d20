"""An FFT along the even axes, and a Cholesky factor across the rest at each mode.

For stations in time this is the method of Shinozuka and Jan, J. Sound Vib. 25 (1972). On a sphere
it factors the latitudes at each order, as Cuevas, Allard and Porcu do, Stat. Comput. 30 (2020).
With no even axis it is the plain Cholesky factor of the covariance matrix.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from fieldmill_engine.domains import sphere
from fieldmill_engine.domains.base import Domain
from fieldmill_engine.errors import ModelError
from fieldmill_engine.methods.base import (
    Certified,
    Factoring,
    LinearMap,
    Outline,
    Problem,
    Recipe,
    Sampler,
)
from fieldmill_engine.methods.irregular import pairs, sequential, sites
from fieldmill_engine.methods.irregular.factors import MOST_BYTES, Factors
from fieldmill_engine.methods.irregular.sites import Sites
from fieldmill_engine.numerics import memory_budget
from fieldmill_engine.numerics.arrays import Array, Shape, lattice_size
from fieldmill_engine.numerics.memory_budget import MIB, Footprint

_PURPOSE = ("the cross-spectral matrices", "take fewer points")
_TRIAL_SITES = 6
_MOST_PAIRS = 2**22  # In a certificate, unless that would leave fewer probes than these:
_FEWEST_PROBES = 6
# With and without another method to fall back on:
_MOST_VARIABLES = {True: sequential.FEW_VARIABLES, False: 8192}
_MOST_PADDING = {True: 12, False: 256}
_MOST_EVALUATIONS = 2**33
_ENTRIES_PER_VALUE = 400  # Beyond this, a sequential simulation is cheaper.


class Factored(pairs.Paired):
    name = "factored"

    def cheapest(self, problem: Problem, tolerance: float) -> Certified:
        """A few sites find each lattice, before all are factored on it."""
        domain, digits = problem.system.domain, _digits(tolerance)
        other = problem.options.weights == "auto" and not sequential.obstacle_to(problem)
        tried: list[Certified] = []
        nearest: list[tuple[float, Factors]] = []
        for along in _choices(problem):
            everyone = Sites.of(domain, along)
            few = everyone.some(sites.telling(domain.embedded(everyone.places), _TRIAL_SITES))
            for lattice in _lattices(problem, everyone, tolerance, _MOST_PADDING[other]):
                factors = Factors(problem.system, everyone, lattice, digits)
                if not _affordable(factors, other):
                    break
                problem.workspace.trying((len(everyone), *lattice))
                made, _ = replace(factors, sites=few).pairs(np.arange(len(few)))
                trial = Certified(Recipe(self.name, ()), *pairs.errors(problem.system, made))
                nearest.append((trial.excess(tolerance), factors))
                if trial.excess(tolerance) > 0.8:
                    continue
                tried.append(found := self._best_on(problem, factors, tolerance))
                if found.excess(tolerance) <= 1:
                    return found
                if tried[1:] and found.excess(tolerance) > 0.7 * tried[-2].excess(tolerance):
                    break
        if not tried and nearest and not other:
            tried.append(self._best_on(problem, min(nearest, key=lambda n: n[0])[1], tolerance))
        if not tried:
            raise ModelError(_too_large(problem))
        best = min(tried, key=lambda each: (max(each.error, tolerance), each.excess(tolerance)))
        return replace(best, obstacle="model")

    def _best_on(self, problem: Problem, factors: Factors, tolerance: float) -> Certified:
        """Sites that nearly coincide need every digit."""
        found = self.certify(problem, self._recipe(problem, factors))
        if found.error <= tolerance and found.excess(tolerance) > 1 and factors.digits < 8:
            return self.certify(problem, self._recipe(problem, replace(factors, digits=8)))
        return found

    def _recipe(self, problem: Problem, factors: Factors) -> Recipe:
        domain, along = problem.system.domain, factors.sites.along
        lattice = list(domain.shape)
        for axis, size in zip(along, factors.lattice, strict=True):
            if axis != sites.HEMISPHERE:
                lattice[domain.dimension(axis)] = size
        _, entries, probes = _compared(problem, factors)
        rule = Factoring(along, factors.digits, probes, entries)
        return Recipe(self.name, tuple(lattice), factoring=rule)

    def pairs(self, problem: Problem, recipe: Recipe) -> list[pairs.Pairs]:
        return _compared(problem, _factors(problem, recipe))[0]

    def footprint(self, outline: Outline, recipe: Recipe) -> Footprint:
        rule, domain, size = _rule(recipe), outline.domain, outline.dtype.itemsize
        lattice = math.prod(sites.sizes(domain, rule.along, recipe.lattice))
        values = outline.fields * math.prod(recipe.lattice)
        order, held = (
            values // lattice,
            lattice // 2 ** len(sites.dimensions(domain, rule.along)) + 1,
        )
        entries = (
            held * order**2 // 2 if outline.mirrored or not rule.along else values * order // 2
        )
        kept = rule.entries * size * 101 // 100 + (size + 4) * values + 16 * lattice
        working = (3 if rule.along else 5) * values * size
        return Footprint(kept, _preparing(entries, order, lattice), working)

    def sampler(self, problem: Problem, recipe: Recipe, streams: Sequence[Array]) -> Sampler:
        from fieldmill_engine.methods.irregular.factored_map import FactoredMap  # It needs Numba.

        factors, entries = _factors(problem, recipe), _rule(recipe).entries
        return FactoredMap(factors, entries, problem.options.dtype, streams[0])

    def linear_map(self, problem: Problem, recipe: Recipe) -> LinearMap:
        from fieldmill_engine.methods.irregular.factored_map import FactoredMap

        return FactoredMap(_factors(problem, recipe), _rule(recipe).entries, np.dtype(float))

    def describe(self, recipe: Recipe, lattice: str) -> str:
        rule = _rule(recipe)
        which = (
            f"{rule.probes:,} sites, each paired with all values" if rule.probes else "all pairs"
        )
        return f"factored{f' on a lattice of {lattice}' * bool(rule.along)}; certified on {which}"

    def advice(self, problem: Problem) -> str:
        return (
            "The model may be no valid covariance here: a sphere needs one that is valid in a "
            "dimension more, and a periodic axis one that dies out half way round. Change `model` "
            "or shorten `length`, or"
        )


def _rule(recipe: Recipe) -> Factoring:
    assert recipe.factoring
    return recipe.factoring


def _digits(tolerance: float) -> int:
    return min(max(math.ceil(2 - math.log10(tolerance) - 1e-9), 4), 16)


def _factors(problem: Problem, recipe: Recipe) -> Factors:
    domain, rule = problem.system.domain, _rule(recipe)
    lattice = sites.sizes(domain, rule.along, recipe.lattice)
    return Factors(problem.system, Sites.of(domain, rule.along), lattice, rule.digits)


def _compared(problem: Problem, factors: Factors) -> tuple[list[pairs.Pairs], int, int]:
    """The pairs of the certificate, the numbers in the factors, and the probes unless all are."""

    def compute() -> tuple[list[pairs.Pairs], int, int]:
        everyone, lattice = factors.sites, math.prod(factors.lattice)
        each = factors.order * factors.fields * lattice
        count = min(max(_MOST_PAIRS // each, _FEWEST_PROBES), len(everyone))
        with memory_budget.opened():  # A worker's share is in the footprint.
            need = _preparing(factors.entries, factors.order, lattice) + 64 * count * each
            memory_budget.reserve(_PURPOSE, need)
        probes = sites.telling(everyone.domain.embedded(everyone.places), count)
        return *factors.pairs(probes), count * (count < len(everyone))

    key = factors.sites.along, factors.lattice, factors.digits
    return pairs.remembered(problem, key, compute)


def _preparing(entries: int, order: int, lattice: int) -> int:
    """The matrices that wait, those that are being factored, and a piece of the model."""
    return min(8 * entries, MOST_BYTES) + 72 * order**2 + 400 * lattice + 32 * MIB


def _choices(problem: Problem) -> Iterator[tuple[str, ...]]:
    """The axes to transform: all that are even, and then without the shortest, one by one."""
    domain = problem.system.domain
    sizes = {axis: domain.shape[domain.dimension(axis)] for axis in domain.steps}
    if any(model.spectral for each in problem.system.models for model in each.stated):
        sizes = {"time": sizes["time"]} if "time" in sizes else {}
    left = sorted((axis for axis in sizes if sizes[axis] > 1), key=sizes.__getitem__)
    for first in range(len(left) + 1):
        along = tuple(axis for axis in domain.axes if axis in left[first:])
        yield (sites.HEMISPHERE, *along) if "x" in along and _has_two_hemispheres(domain) else along


def _has_two_hemispheres(domain: Domain) -> bool:
    lat = domain.coordinates()["y"].ravel() if domain.radius else np.zeros(1)
    return len(lat) > 1 and np.allclose(lat, -lat[::-1], rtol=0, atol=1e-10)


def _lattices(problem: Problem, everyone: Sites, tolerance: float, most: float) -> Iterator[Shape]:
    """Ever larger, up to `most` times the domain."""
    domain, counts = problem.system.domain, everyone.counts
    wanted = []
    for at, n in enumerate(counts):
        reach = _range(problem, everyone, at, tolerance / 4)
        wanted.append(max(n + reach, 2 * reach))
    seen = set[Shape]()
    for trial in range(24):
        sizes = (
            min(size * 1.1**trial, 2 * n * 1.4**trial)
            for size, n in zip(wanted, counts, strict=True)
        )
        lattice = tuple(_size(domain, *each) for each in zip(everyone.along, sizes, strict=True))
        if trial and math.prod(lattice) > max(most * math.prod(counts), 2**12):
            return
        if lattice not in seen:
            seen.add(lattice)
            yield lattice


def _size(domain: Domain, axis: str, least: float) -> int:
    (count,) = sites.sizes(domain, (axis,), domain.shape)
    if axis == sites.HEMISPHERE or domain.periodic[domain.axes.index(axis)]:
        return count
    size = lattice_size(math.ceil(least))
    circle = sphere.circle(domain.steps[axis]) if domain.radius and axis == "x" else None
    return circle if circle and (size > 0.8 * circle or count >= circle) else size


def _range(problem: Problem, everyone: Sites, at: int, share: float) -> int:
    """The steps along one axis beyond which the correlation is below a share."""
    system, count = problem.system, everyone.counts[at]
    lags = np.unique(np.geomspace(1, 4 * count, 80).astype(int))
    lags = np.r_[-lags, lags]
    steps = [lags * (axis == at) for axis in range(len(everyone.along))]
    ends = np.array([0, len(everyone) // 2, len(everyone) - 1])
    apart = everyone.lags(ends[:, None, None], ends[:, None], steps)
    sizes = [np.abs(system.covariance_at(*p, apart)) / system.scale(*p) for p in system.entries]
    return math.ceil(1.1 * np.abs(lags[np.max(sizes, axis=(0, 1, 2)) > share]).max(initial=1))


def _affordable(factors: Factors, other: bool) -> bool:
    """By a measure that is the same on every machine."""
    domain = factors.sites.domain
    work = factors.entries * (1 if factors.in_time else factors.passes)
    if factors.order > _MOST_VARIABLES[other] or work > _MOST_EVALUATIONS:
        return False
    cheap = factors.entries <= max(2**26, _ENTRIES_PER_VALUE * factors.fields * domain.size)
    return cheap or not other or bool(domain.radius)


def _too_large(problem: Problem) -> str:
    system = problem.system
    count = len(Sites.of(system.domain, next(_choices(problem)))) * len(system.targets)
    other = (
        sequential.obstacle_to(problem)
        or 'for a sequential simulation, set method.weights = "auto"'
    )
    cause = f"a matrix of {count:,} variables at each mode is too much to factor"
    return f"{cause}. Take fewer points; {other}"
