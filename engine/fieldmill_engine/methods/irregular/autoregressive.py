"""Patterns that fade in place, as in weather ensembles: each instant is the last, plus a new field.

f(t + Δ) = φ·f(t) + √(1 − φ²)·g with φ = exp(−Δ/decay) has exactly the covariance
ρ(ξ)·e^(−|τ|/decay). Terms with another `decay` have a recursion of their own.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from fieldmill_engine.covariance.target import Entry, Multivariate, Target, terms_of
from fieldmill_engine.domains.base import Domain
from fieldmill_engine.domains.irregular import Irregular
from fieldmill_engine.methods.base import (
    Certified,
    Linear,
    LinearMap,
    Method,
    Outline,
    Problem,
    Recipe,
    Sampler,
)
from fieldmill_engine.methods.irregular import pairs
from fieldmill_engine.numerics import streams as keys
from fieldmill_engine.numerics.arrays import Array
from fieldmill_engine.numerics.memory_budget import Footprint

_FIRST_STREAM = 200


@dataclass(frozen=True)
class _Part:
    """The terms that share a lifetime, at one instant."""

    problem: Problem
    fields: list[int]
    kept: Array
    """φ of each step in time. The first is 0."""

    def advance(self, values: Array) -> Array:
        """In place, from independent fields along the first axis."""
        for t, kept in enumerate(self.kept.tolist()):
            if kept:
                values[t] *= math.sqrt((1 - kept) * (1 + kept))
                values[t] += kept * values[t - 1]
        return values

    def retreat(self, values: Array) -> Array:
        """The transpose of `advance`."""
        for t, kept in reversed([*enumerate(self.kept.tolist())]):
            if kept:
                values[t - 1] += kept * values[t]
                values[t] *= math.sqrt((1 - kept) * (1 + kept))
        return values


class Autoregressive(pairs.AnyDomain):
    name = "autoregressive"

    def __init__(self, method_of: Callable[[Recipe], Method]) -> None:
        self._method_of = method_of

    def obstacle(self, problem: Problem) -> str | None:
        system, domain = problem.system, problem.system.domain
        timed = domain.axes[0] == "time" and domain.ndim > 1 and not domain.periodic[0]
        if timed and all(model.lifetime is not None for model, _ in system.terms):
            return None
        return (
            "the autoregressive method needs an open time axis, and models with a `decay` and no "
            '`velocity` or `marginal`. Set method.weights = "auto"'
        )

    def cheapest(self, problem: Problem, tolerance: float) -> Certified:
        assert problem.solve
        options = replace(problem.options, weights="auto", tolerance=tolerance)
        inner = (replace(each.problem, options=options) for each in _parts(problem))
        found = tuple(problem.solve(each).recipe for each in inner)
        return self.certify(problem, Recipe(self.name, problem.system.domain.shape, inner=found))

    def certify(self, problem: Problem, recipe: Recipe) -> Certified:
        """An increment over time is a mean of one over space and a variance, so these bound it."""
        found = [m.certify(part.problem, own) for part, m, own in self._inner(problem, recipe)]
        error = max(each.error for each in found)
        return Certified(recipe, error, max(error, *(each.increment_error for each in found)))

    def footprint(self, outline: Outline, recipe: Recipe) -> Footprint:
        domain = outline.domain
        instant = outline._replace(domain=_instant(domain), mirrored=False)
        parts = (self._method_of(own).footprint(instant, own) for own in recipe.inner or ())
        total = sum(parts, Footprint())
        values = outline.fields * domain.size * outline.dtype.itemsize
        return replace(total, working=total.working + values)

    def sampler(self, problem: Problem, recipe: Recipe, streams: Sequence[Array]) -> Sampler:
        made = []
        for n, (part, method, own) in enumerate(self._inner(problem, recipe), _FIRST_STREAM):
            words = [keys.further(streams[j], n) for j in part.fields]
            made.append((part, method.sampler(part.problem, own, words)))
        return _Sampler(problem, made)

    def linear_map(self, problem: Problem, recipe: Recipe) -> LinearMap:
        inner = self._inner(problem, recipe)
        return _Map(problem.system, [(p, m.linear_map(p.problem, own)) for p, m, own in inner])

    def describe(self, recipe: Recipe, lattice: str) -> str:
        inner = (
            self._method_of(own).describe(own, " × ".join(map(str, own.lattice)))
            for own in recipe.inner or ()
        )
        return f"autoregressive in time, each instant {' + '.join(dict.fromkeys(inner))}"

    def _inner(self, problem: Problem, recipe: Recipe) -> list[tuple[_Part, Linear, Recipe]]:
        found = []
        for part, own in zip(_parts(problem), recipe.inner or (), strict=True):
            method = self._method_of(own)
            assert isinstance(method, Linear)
            found.append((part, method, own))
        return found


def _instant(domain: Domain) -> Domain:
    assert isinstance(domain, Irregular)
    return domain.at_one_time()


def _parts(problem: Problem) -> list[_Part]:
    def part(lifetime: float) -> _Part:
        def at_one_time(entry: Entry) -> Target:
            own = (term for term in terms_of(entry) if term[0].lifetime == lifetime)
            return Target(space, tuple((m.at_one_time(space), factor) for m, factor in own))

        entries = {pair: at_one_time(entry) for pair, entry in system.entries.items()}
        fields = [j for j in range(len(system.targets)) if entries[j, j].terms]
        crosses = (
            ((fields.index(j), fields.index(k)), entry)
            for (j, k), entry in entries.items()
            if j != k and entry.terms and {j, k} <= {*fields}
        )
        own = Multivariate(tuple(entries[j, j] for j in fields), tuple(crosses))
        kept = np.exp(-steps / lifetime) if lifetime else 0 * steps
        return _Part(replace(problem, system=own), fields, np.r_[0, kept])

    system, space = problem.system, _instant(problem.system.domain)
    steps = np.diff(system.domain.coordinates()["time"].ravel())
    lifetimes = sorted({model.lifetime or 0.0 for model in system.models})
    return pairs.remembered(problem, "parts", lambda: [part(each) for each in lifetimes])


class _Sampler:
    def __init__(self, problem: Problem, parts: list[tuple[_Part, Sampler]]) -> None:
        self._parts, self._dtype = parts, problem.options.dtype
        self._fields, self._shape = len(problem.system.targets), problem.system.domain.shape

    def realize(self, start: int, stop: int) -> list[Array]:
        out = np.zeros((self._fields, stop - start, *self._shape), self._dtype)
        for row, number in enumerate(range(start, stop)):
            first = number * self._shape[0] % 2**63
            for part, sampler in self._parts:
                made = sampler.realize(first, first + self._shape[0])
                for j, values in zip(part.fields, made, strict=True):
                    out[j, row] += part.advance(values)
        return list(out)


class _Map:
    def __init__(self, system: Multivariate, parts: list[tuple[_Part, LinearMap]]) -> None:
        self._parts, self._shape = parts, (len(system.targets), *system.domain.shape)
        self._ends = np.cumsum([each.inputs * self._shape[1] for _, each in parts])
        self.inputs = int(self._ends[-1])

    def forward(self, noise: Array) -> Array:
        out = np.zeros(self._shape)
        for (part, inner), own in zip(self._parts, np.split(noise, self._ends[:-1]), strict=True):
            made = np.array([inner.forward(row) for row in own.reshape(self._shape[1], -1)])
            out[part.fields] += part.advance(made).swapaxes(0, 1)
        return out

    def transpose(self, values: Array) -> Array:
        return np.concatenate(
            [
                inner.transpose(instant)
                for part, inner in self._parts
                for instant in part.retreat(values[part.fields].swapaxes(0, 1).astype(float))
            ]
        )
