"""The covariances that fields are meant to have: sums of models, and matrices of them."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Protocol, Self

import numpy as np

from fieldmill_engine.covariance import folding
from fieldmill_engine.covariance.increments import Differences, far_corner
from fieldmill_engine.covariance.models import Model
from fieldmill_engine.covariance.profiles import Parts
from fieldmill_engine.domains.base import Domain
from fieldmill_engine.domains.grid import Grid, as_grid
from fieldmill_engine.errors import ModelError
from fieldmill_engine.numerics.arrays import Array, Box, whole

Pair = tuple[int, int]


def lower_triangle(count: int) -> list[Pair]:
    """Row by row."""
    return [(j, k) for j in range(count) for k in range(j + 1)]


class Entry(Protocol):
    """R_jk(ξ) = E[f_j(x + ξ) conj f_k(x)] and its spectrum, evaluated as a `Model` is."""

    @property
    def domain(self) -> Domain: ...
    @property
    def grid(self) -> Grid: ...
    @property
    def mirrored(self) -> bool: ...
    @property
    def spectral(self) -> bool: ...
    @property
    def uncertainty(self) -> float: ...
    @property
    def parts(self) -> Parts | None: ...
    def periodized(self) -> "Entry": ...
    def covariance(self, lags: Sequence[Array]) -> Array: ...
    def covariance_at(self, lags: Sequence[Array]) -> Array: ...
    def spectrum(self, wavenumbers: Sequence[Array]) -> Array: ...


@dataclass(frozen=True)
class Target:
    """Models, each times a factor, added together."""

    domain: Domain
    terms: tuple[tuple[Model, float], ...]

    @classmethod
    def scaled(cls, domain: Domain, terms: Iterable[tuple[Model, float | None]]) -> Self:
        """With each model scaled to a variance, or left as it is where that is None."""
        factors = []
        for model, variance in terms:
            if not model.variance > 0 and model.table_facts():
                raise ModelError(
                    "none of the table's power lies at wavenumbers that this grid resolves. Check "
                    "`convention` and the table's units against grid.spacing and grid.shape"
                )
            if not 0 < model.variance < math.inf:
                raise ModelError(
                    f"the {model.name} model has variance {model.variance:g} on this grid. "
                    "Change grid.shape, grid.spacing or the model's parameters"
                )
            factors.append((model, 1.0 if variance is None else variance / model.variance))
        return cls(domain, tuple(factors))

    @property
    def grid(self) -> Grid:
        return as_grid(self.domain)

    @property
    def intrinsic(self) -> bool:
        return any(model.intrinsic for model, _ in self.terms)

    @property
    def variance(self) -> float:
        """If it is `intrinsic`, the largest of any value less the first."""
        if self.intrinsic:
            return far_corner(self.covariance, self.grid)
        return sum(factor * model.variance for model, factor in self.terms)

    @property
    def differences(self) -> Differences:
        rays = np.sum([factor * model.near_axes for model, factor in self.terms], axis=0)
        return Differences.along(ray[:n] for ray, n in zip(rays, self.grid.shape, strict=True))

    @property
    def mirrored(self) -> bool:
        return all(model.mirrored for model, _ in self.terms)

    @property
    def falls(self) -> bool:
        return all(model.falls and factor >= 0 for model, factor in self.terms)

    @property
    def spectral(self) -> bool:
        return any(model.spectral for model, _ in self.terms)

    @property
    def uncertainty(self) -> float:
        return sum(abs(factor) * model.uncertainty for model, factor in self.terms)

    @property
    def parts(self) -> Parts | None:
        found = [model.parts and model.parts.scaled(factor) for model, factor in self.terms]
        return Parts.total(filter(None, found)) if all(found) else None

    def periodized(self) -> Self:
        """Each term keeps its variance."""
        terms = ((model.periodized(), factor * model.variance) for model, factor in self.terms)
        return self.scaled(self.domain, terms)

    def covariance(self, lags: Sequence[Array]) -> Array:
        parts = (factor * model.covariance(lags) for model, factor in self.terms)
        return np.asarray(sum(parts, next(parts, 0)))

    def covariance_at(self, lags: Sequence[Array]) -> Array:
        return np.asarray(sum(factor * model.covariance_at(lags) for model, factor in self.terms))

    def spectrum(self, wavenumbers: Sequence[Array]) -> Array:
        return np.asarray(sum(factor * model.spectrum(wavenumbers) for model, factor in self.terms))

    def facts(self) -> dict[str, float]:
        """For its certificate. Those of tables are as the data has them: before any scaling."""
        tables = [facts for model, _ in self.terms if (facts := model.table_facts())]
        found = dict(tables[0]) if tables else {}
        if tables[1:]:
            found = {k: sum(t[k] for t in tables) for k in ("table_variance", "resolved_variance")}
        beyond = sum(factor * model.variance_beyond_nyquist() for model, factor in self.terms)
        known = self.spectral and not math.isnan(beyond)
        return found | {"variance_beyond_nyquist": beyond} if known else found


def terms_of(entry: Entry) -> tuple[tuple[Model, float], ...]:
    if isinstance(entry, Model):
        return ((entry, 1.0),)
    assert isinstance(entry, Target)
    return entry.terms


@dataclass(frozen=True, eq=False)
class Variation:
    """Numbers of the models that vary over the domain, and the fields that fixed ones give."""

    labels: tuple[str, ...]
    maps: tuple[Array, ...]
    """Shaped to broadcast over the domain."""
    at: Callable[[Sequence[float]], "Multivariate"]

    def then(self, change: Callable[["Multivariate"], "Multivariate"]) -> Self:
        return replace(self, at=lambda numbers: change(self.at(numbers)))


@dataclass(frozen=True)
class Multivariate:
    """The covariance matrix of cross-correlated fields. One field alone is a system of one.

    `crosses` holds R_jk for j > k, where it is not zero. `reach` is the longest shift between two
    of the fields on each axis, in grid steps. Fields that are `constrained` obey a linear equation
    at each wavenumber, which only weights sampled from their spectrum keep exactly.
    """

    targets: tuple[Target, ...]
    crosses: tuple[tuple[Pair, Entry], ...] = ()
    reach: tuple[int, ...] = ()
    constrained: bool = False
    tabulated: bool = False
    """Whether a cross-covariance needs a table that is refined for as long as the fields' own."""
    variation: Variation | None = None
    """If the statistics vary, the entries are only those of a usual place."""
    on_modes: Callable[[Box], Array] | None = None
    """Where the entries share their work: S·Δκ of all `pairs`, on a box of the grid's modes."""
    reversible: tuple[int, ...] = ()
    """Axes whose reversal changes no more than the signs of some fields."""

    @property
    def hangs_on_rounding(self) -> bool:
        """Whether an embedding's values may change wholly with the rounding of its weights.

        A cross term that is given by mode can be far above rounding where one field's own weight
        is not. That weight's sign then decides whose noise the other field takes. Either is right.
        """
        given = (entry for _, entry in self.crosses if not isinstance(entry, Target))
        return self.tabulated or self.constrained or any(entry.spectral for entry in given)

    @property
    def pairs(self) -> list[Pair]:
        return lower_triangle(len(self.targets))

    @property
    def mirrored(self) -> bool:
        return all(entry.mirrored for entry in self.entries.values())

    @property
    def models(self) -> list[Model]:
        return [model for target in self.targets for model, _ in target.terms]

    @property
    def terms(self) -> list[tuple[Model, float]]:
        """Of every entry, where all are sums of models, as they are off a regular grid."""
        return [term for entry in self.entries.values() for term in terms_of(entry)]

    @property
    def singular(self) -> bool:
        return any(model.singular for model in self.models)

    @property
    def intrinsic(self) -> bool:
        return any(target.intrinsic for target in self.targets)

    def periodized(self) -> Self:
        targets = tuple(target.periodized() for target in self.targets)
        crosses = tuple((pair, entry.periodized()) for pair, entry in self.crosses)
        variation = self.variation and self.variation.then(Multivariate.periodized)
        return replace(self, targets=targets, crosses=crosses, variation=variation)

    @property
    def sharp(self) -> bool:
        return all(model.sharp for model in self.models)

    @property
    def advice(self) -> str:
        return next((model.advice for model in self.models if model.advice), "")

    @property
    def domain(self) -> Domain:
        return self.targets[0].domain

    @property
    def grid(self) -> Grid:
        return self.targets[0].grid

    @property
    def variances(self) -> list[float]:
        return [target.variance for target in self.targets]

    @property
    def entries(self) -> dict[Pair, Entry]:
        return {(j, j): target for j, target in enumerate(self.targets)} | dict(self.crosses)

    def pieces(self, j: int, k: int) -> Iterator[list[Array]]:
        """Every lag of the grid that symmetry leaves to look at for a pair, a few at a time.

        Another domain has only the lag 0 in common with all others.
        """
        if not self.domain.regular:
            return iter([[np.zeros(1, int)] * self.domain.ndim])
        counts, symmetry = self.grid.lags_spanned, folding.Symmetry(j == k, self.mirrored)
        lattice = tuple(2 * n for n in counts)
        box = whole(counts if self.mirrored else lattice)
        return (lags for _, lags in folding.pieces(self.grid, lattice, counts, symmetry, box))

    def covariance_at(self, j: int, k: int, lags: Sequence[Array]) -> Array:
        """R_jk for any two fields, as `Model.covariance_at`."""
        if j < k:
            return self.covariance_at(k, j, [-lag for lag in lags])
        if (entry := self.entries.get((j, k))) is None:
            return np.zeros(np.broadcast_shapes(*map(np.shape, lags)))
        assert isinstance(entry, Target | Model)
        return entry.covariance_at(lags)

    def scale(self, j: int, k: int) -> float:
        return math.sqrt(self.targets[j].variance * self.targets[k].variance)
