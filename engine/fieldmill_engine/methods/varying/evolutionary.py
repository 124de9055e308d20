"""Statistics that vary: f(x) = Σ √w(κ; θ(x))·z(κ)·e^(iκ·x), with w the weights of the model at θ.

This is the evolutionary spectrum of Priestley, J. R. Stat. Soc. B 27 (1965), in any dimension. √w
is expanded in a few products a_r(x)·b_r(κ), each of which is one FFT of the same noise.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from fieldmill_engine.covariance.tabulation import LatticeCovariance
from fieldmill_engine.covariance.target import Multivariate
from fieldmill_engine.covariance.translation import Translation
from fieldmill_engine.errors import ModelError
from fieldmill_engine.features import Feature
from fieldmill_engine.methods import certificate, common
from fieldmill_engine.methods.base import (
    Certified,
    Linear,
    LinearMap,
    Method,
    Outline,
    Problem,
    Recipe,
    Sampler,
    Terms,
)
from fieldmill_engine.methods.certificate import INCREMENT_ALLOWANCE, Errors
from fieldmill_engine.methods.irregular.pairs import remembered
from fieldmill_engine.methods.lattice import weights
from fieldmill_engine.methods.lattice.method import LatticeMethod
from fieldmill_engine.methods.varying import coherent, expansion, spectra
from fieldmill_engine.methods.varying.expansion import Expansion, Truncated
from fieldmill_engine.methods.varying.numbers import Box
from fieldmill_engine.methods.varying.spectra import Spectra
from fieldmill_engine.numerics.arrays import Array, half_shape
from fieldmill_engine.numerics.memory_budget import MIB, Footprint

_PLACES = 24
_RESIDUALS = (
    16,
    10,
    6,
    3.5,
    2,
    1,
    0.3,
)  # Of the amplitudes, in tolerances. Their errors spread out.
_MARGIN = 0.8  # Other places can be worse than those that are certified.


class Evolutionary(Linear):
    name = "evolutionary"
    is_form = special = varying = on_points = True
    lacks: ClassVar = {Feature.SLABS: "a model without maps"}

    def __init__(self, method_of: Callable[[Recipe], Method]) -> None:
        self._method_of = method_of

    def applies(self, problem: Problem) -> bool:
        return True

    def search(self, problem: Problem, tolerance: float, insist: bool) -> Certified:
        if obstacle := _obstacle(problem):
            raise ModelError(obstacle)
        recipe = self._lattice(problem, tolerance / 3)
        tried: list[Certified] = []
        for error in tolerance, tolerance / 6:
            degrees = expansion.degrees(self._spectra(problem, recipe), error)
            whole = self._expansion(problem, replace(recipe, terms=Terms(degrees, 0)))
            for rank in dict.fromkeys(whole.rank_for(each * error) for each in _RESIDUALS):
                tried.append(self.certify(problem, replace(recipe, terms=Terms(degrees, rank))))
                if tried[-1].excess(tolerance) <= _MARGIN:
                    break
            if min(each.excess(tolerance) for each in tried) <= 1:
                break
        best = min(tried, key=lambda each: each.excess(tolerance))
        _require_gradual(self._truncated(problem, best.recipe), problem.options.aim)
        return best if best.excess(tolerance) <= 1 else replace(best, obstacle="model")

    def sharpened(self, problem: Problem, found: Certified, aim: float) -> Certified:
        return found if found.obstacle else super().sharpened(problem, found, aim)

    def certify(self, problem: Problem, recipe: Recipe) -> Certified:
        found = remembered(problem, ("errors", recipe), lambda: self._errors(problem, recipe))
        return Certified(recipe, *found)

    def delivered(self, problem: Problem, recipe: Recipe, laws: Translation) -> Errors:
        return self._errors(problem, recipe, laws)

    def footprint(self, outline: Outline, recipe: Recipe) -> Footprint:
        terms, fields, size = _terms(recipe), outline.fields, outline.dtype.itemsize
        lattice = recipe.lattice[:1] if recipe.inner else recipe.lattice
        each = math.prod(half_shape(lattice)) * (4 if fields == 1 else 4 * fields * (fields + 1))
        values, knots = fields * outline.domain.size, math.prod(n + 1 for n in terms.degrees)
        made = Footprint(
            terms.rank * (each + values * size),
            each * (knots * 5 // 4 + terms.rank + 40) + 80 * outline.domain.size + 32 * MIB,
            size * math.prod(recipe.lattice) * (3 * fields + 3),
        )
        for own in recipe.inner or ():
            domain = spectra.with_period(outline.domain, recipe.lattice[0])
            made += self._method_of(own).footprint(outline._replace(domain=domain), own)
        return made

    def sampler(self, problem: Problem, recipe: Recipe, streams: Sequence[Array]) -> Sampler:
        from fieldmill_engine.methods.varying import synthesis  # It needs Numba.

        dtype = problem.options.dtype
        noise: Sampler = synthesis.WhiteNoise(recipe.lattice, streams, dtype)
        for own in recipe.inner or ():
            noise = self._method_of(own).sampler(coherent.noise(problem, recipe), own, streams)
        return synthesis.EvolutionarySampler(self._last(problem, recipe), noise, dtype)

    def linear_map(self, problem: Problem, recipe: Recipe) -> LinearMap:
        from fieldmill_engine.methods.varying import synthesis

        noise: LinearMap = synthesis.WhiteNoise(
            recipe.lattice, problem.system.targets, np.dtype(float)
        )
        for own in recipe.inner or ():
            method = self._method_of(own)
            assert isinstance(method, Linear)
            noise = method.linear_map(coherent.noise(problem, recipe), own)
        return synthesis.EvolutionaryMap(self._truncated(problem, recipe), noise)

    def describe(self, recipe: Recipe, lattice: str) -> str:
        return (
            f"evolutionary, {_terms(recipe).rank} terms on a lattice of {lattice}; certified at "
            f"up to {_PLACES} places, at every lag"
        )

    def advice(self, problem: Problem) -> str:
        return "That is how well a sum of terms follows the maps. Narrow their range, or"

    def _lattice(self, problem: Problem, tolerance: float) -> Recipe:
        """One on which the stationary fields at all corners of the box are within the tolerance."""
        assert problem.solve
        box, options = _box(problem), problem.options
        systems = [spectra.on_its_grid(box.variation.at(box.numbers(at))) for at in box.corners()]
        record, name = spectra.record_of(problem.system), options.weights
        if name == "auto":
            name = "sampled" if record or all(m.boxed for m in systems[0].models) else "embedding"
        options = replace(options, weights=name, tolerance=options.tolerance and tolerance)
        local = [replace(problem, system=system, options=options) for system in systems]
        own, tried = [problem.solve(each).recipe for each in local], []
        for recipe in common.shared(own, systems[0].domain, not options.lattice):
            excess = max(
                self._method_of(recipe).certify(p, recipe).excess(tolerance) for p in local
            )
            tried.append((excess, recipe))
            if excess <= 1.5:
                break
        recipe = replace(min(tried, key=lambda each: each[0])[1], form=self.name)
        return coherent.recipe(problem, box, recipe, tolerance) if record else recipe

    def _spectra(self, problem: Problem, recipe: Recipe) -> Spectra:
        lattice = recipe.lattice[:1] if recipe.inner else recipe.lattice
        own = Recipe(recipe.weights, lattice, recipe.seam)
        method = self._method_of(own)
        assert isinstance(method, LatticeMethod)
        return remembered(problem, own, lambda: Spectra(problem, _box(problem), method, own))

    def _expansion(self, problem: Problem, recipe: Recipe) -> Expansion:
        own, degrees = self._spectra(problem, recipe), _terms(recipe).degrees
        return remembered(problem, (own.recipe, degrees), lambda: Expansion(own, degrees))

    def _truncated(self, problem: Problem, recipe: Recipe) -> Truncated:
        return self._expansion(problem, recipe).truncated(_terms(recipe).rank)

    def _last(self, problem: Problem, recipe: Recipe) -> Truncated:
        """Without keeping the spectra that it came from."""
        return self._truncated(replace(problem, memo={}), recipe)

    def _errors(self, problem: Problem, recipe: Recipe, laws: Translation | None = None) -> Errors:
        """At some places, that of the spectrum there against the stationary model of the place.

        The spectrum between two places is the product of their amplitudes, so its error is about
        the mean of theirs.
        """
        terms, found = self._truncated(problem, recipe), []
        own, places = terms.spectra, _telling(terms.spectra.box)
        for place, amplitudes in zip(places.T, terms.amplitudes(places), strict=True):
            system, local = own.system_at(place), None
            if laws:
                local = laws.at(own.box.numbers(place))
                if not np.allclose((system := local.delivered).variances, laws.delivered.variances):
                    raise ModelError(
                        "these maps change the variance, which a marginal needs. Give `variance`"
                    )
            found.append(certificate.errors(system, _covariances(own, system, amplitudes), local))
        worst = Errors.worst(found)
        for inner in recipe.inner or ():
            noise = self._method_of(inner).certify(coherent.noise(problem, recipe), inner)
            more = noise.error + coherent.wrapping(own.box, recipe.lattice[0])
            worst = Errors(worst.covariance + more, max(worst.increments, noise.increment_error))
        return worst


def _terms(recipe: Recipe) -> Terms:
    assert recipe.terms
    return recipe.terms


def _box(problem: Problem) -> Box:
    variation = problem.system.variation
    assert variation
    return remembered(problem, "box", lambda: Box(variation))


def _obstacle(problem: Problem) -> str | None:
    system, options = problem.system, problem.options
    assert system.variation
    maps = f"a map of {system.variation.labels[0]}"
    if not (system.domain.regular or spectra.record_of(system)):
        others = (
            "the spectrum of ground motion or wind, and the `variance` of any law but the lognormal"
        )
        return f"{maps} needs a regular grid. Elsewhere, only these may be maps: {others}"
    if system.domain.complex or options.fixed:
        return f"{maps} needs real values and Gaussian amplitudes. Change [output] or [method]"
    if system.singular or system.intrinsic:
        others = "a ring, the sea, a frozen drift and fractional_brownian"
        return f"{maps} needs a spectrum on a lattice, which {others} lack"
    if options.weights not in ("auto", "embedding", "sampled"):
        return f'{maps} needs "embedding" or "sampled" weights. Set method.weights = "auto"'
    return None


def _telling(box: Box) -> Array:
    """Values that the maps have, each as far as can be from those before it."""
    places = box.places[:, :: box.places.shape[1] // 2**16 + 1]
    ends = np.r_[box.places.argmin(axis=1), box.places.argmax(axis=1)]
    places, chosen = np.c_[box.places[:, ends], places], [0]
    gaps = np.full(places.shape[1], np.inf)
    while len(chosen) < _PLACES:
        gaps = np.minimum(
            gaps, np.linalg.norm(places - places[:, chosen[-1], None], axis=0).round(6)
        )
        if not gaps.any():
            break
        chosen.append(int(gaps.argmax()))
    return places[:, chosen]


def _covariances(own: Spectra, system: Multivariate, amplitudes: Array) -> Iterator[Any]:
    factor = dict(zip(own.pairs, amplitudes, strict=True))
    for j, k in own.pairs:
        power = weights.product(factor, j, k, k + 1)
        yield (j, k), LatticeCovariance.of(system.grid, own.recipe.lattice, power, False)


def _require_gradual(terms: Truncated, tolerance: float) -> None:
    """Where the spectrum changes from each value to the next, no place has its model any more."""
    box, domain = terms.spectra.box, terms.spectra.problem.system.domain
    flat, losses = np.arange(math.prod(box.shape)).reshape(box.shape), []
    for axis in (axis for axis in range(len(terms.spectra.recipe.lattice)) if box.shape[axis] > 1):
        here, there = (np.delete(flat, end, axis).ravel() for end in (-1, 0))
        some = np.random.RandomState(0).permutation(len(here))[: 2**14]
        a, b = (terms.weights(box.places[:, each[some]]) for each in (here, there))
        products = [
            np.einsum("jrn,jrn->jn", terms.grams @ u, v) for u, v in ((a, b), (a, a), (b, b))
        ]
        loss = (1 - products[0] / np.sqrt(products[1] * products[2])).max(axis=0)
        losses.append((loss.mean(), here[some[loss.argmax()]]))
    mean, worst = max(losses, default=(0, 0))
    if mean > INCREMENT_ALLOWANCE * tolerance:
        node = np.ravel_multi_index(np.unravel_index(worst, box.shape), domain.shape)
        at = zip(domain.names.values(), domain.places(np.array([node]))[:, 0], strict=True)
        raise ModelError(
            f"the map of {' or '.join(box.variation.labels)} varies too fast, and most of all at "
            f"{', '.join(f'{axis} = {x:.10g}' for axis, x in reversed([*at]))}: on average its "
            f"change takes {mean:.2g} from the correlation of neighbours, and "
            f"{INCREMENT_ALLOWANCE} times method.tolerance is the most. Smooth it, or raise that"
        )
