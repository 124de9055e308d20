"""A covariance as a sum of smooth spectra, each in a metric of its own, and a nugget.

This is the form in which the two-scale method takes a model. Lags are in grid steps, and
wavenumbers in radians per step.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fieldmill_engine.numerics import bessel, log_transform
from fieldmill_engine.numerics.arrays import Array, combine, norm

_SCALES = np.geomspace(1e-6, 1e12, 18 * 24 + 1)


@dataclass(frozen=True, eq=False)
class Profile:
    """A correlation of the scaled lag `metric`·j, and its spectrum at the scaled wavenumber."""

    metric: Array
    correlation: Callable[[list[Array]], Array]
    density: Callable[[list[Array]], Array]
    radial: bool = True
    """If so, both depend on their argument's length alone, and may be given just that."""
    kinked: bool = False
    """Whether the correlation may have a kink away from zero, which makes the spectrum ripple."""

    @classmethod
    def isotropic(
        cls,
        metric: Array,
        correlation: bessel.Radial,
        density: bessel.Radial | None = None,
        kinked: bool = False,
    ) -> "Profile":
        spectrum = density or log_transform.spectrum(correlation, len(metric))
        return cls(
            metric, lambda h: correlation(norm(h)), lambda k: spectrum(norm(k)), True, kinked
        )

    @cached_property
    def gram(self) -> Array:
        """G, with which the scaled lag's square is jᵀGj."""
        return self.metric.T @ self.metric

    def spectrum(self, wavenumbers: Sequence[Array]) -> Array:
        scaled = combine(np.linalg.inv(self.metric).T, wavenumbers)
        return self.density(scaled) / abs(np.linalg.det(self.metric))

    def range(self, share: float) -> float:
        """The scaled distance beyond which the correlation is below a share of its largest."""
        values = np.abs(self._on_a_ray(self.correlation))
        return float(
            _SCALES[min(np.flatnonzero(values > share * values.max())[-1] + 1, len(values) - 1)]
        )

    def band(self, share: float) -> float:
        """The scaled wavenumber beyond which only a share of the second differences lies."""
        values = np.abs(self._on_a_ray(self.density)) * _SCALES ** (len(self.metric) + 4)
        last = np.flatnonzero(values > share * values.max())[-1] + 1
        return float(_SCALES[last]) if last < len(values) else math.inf

    def stretch(self, gram: Array) -> Array:
        """Its scaled lags over those of another metric, ascending, along the principal axes."""
        lower = np.linalg.cholesky(gram)
        return np.linalg.svd(np.linalg.solve(lower, self.metric.T), compute_uv=False)[::-1]

    def ratio(self, gram: Array) -> float | None:
        """The one `stretch`, if both metrics have the same shape."""
        stretch = self.stretch(gram)
        return float(stretch[0]) if stretch[-1] < stretch[0] * (1 + 1e-6) else None

    def _on_a_ray(self, function: Callable[[list[Array]], Array]) -> Array:
        return function([np.zeros(1)] * (len(self.metric) - 1) + [_SCALES])


@dataclass(frozen=True)
class Parts:
    """Profiles, each times a factor, and a nugget. All are moved to the lag −`shift`."""

    terms: tuple[tuple[Profile, float], ...] = ()
    nugget: float = 0.0
    shift: tuple[float, ...] = ()

    def scaled(self, factor: float) -> "Parts":
        terms = tuple((profile, factor * own) for profile, own in self.terms)
        return replace(self, terms=terms, nugget=factor * self.nugget)

    @classmethod
    def total(cls, parts: Iterable["Parts"]) -> "Parts":
        parts = list(parts)
        terms = tuple(term for each in parts for term in each.terms)
        return cls(terms, sum(each.nugget for each in parts), parts[0].shift)

    def mapped(self, function: Callable[[Array], Array]) -> "Parts | None":
        """The parts of a function of the covariance, which is 0 at 0.

        They are exact if all metrics have one shape. Otherwise each shape is taken to vary only
        where the longer ones still have their value at lag 0.
        """
        if not all(profile.radial for profile, _ in self.terms):
            return None
        left = sorted(self.terms, key=lambda term: abs(np.linalg.det(term[0].metric)))
        terms, below = [], 0.0
        while left:
            longest = left[0][0]
            alike = [(p, factor, r) for p, factor in left if (r := p.ratio(longest.gram))]
            left = [term for term in left if not term[0].ratio(longest.gram)]

            def own(h: Array, alike: list[tuple[Profile, float, float]] = alike) -> Array:
                return np.asarray(sum(factor * p.correlation([r * h]) for p, factor, r in alike))

            def correlation(h: Array, own: bessel.Radial = own, below: float = below) -> Array:
                return function(below + own(h)) - function(np.array(below))

            kinked = any(p.kinked for p, *_ in alike)
            terms.append((Profile.isotropic(longest.metric, correlation, None, kinked), 1.0))
            below += own(np.zeros(1)).item()
        nugget = np.diff(function(np.array([below, below + self.nugget]))).item()
        return Parts(tuple(terms), nugget, self.shift)


class Sections(NamedTuple):
    """A covariance in space and time that is radial in space at every time lag, as it drifts."""

    metric: Array
    """From a spatial lag in steps to the scaled lag."""
    covariance: Callable[[Array, Array], Array]
    """From time lags in steps, and scaled distances, which broadcast together."""
