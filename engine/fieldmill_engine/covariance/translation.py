"""Translation fields (Grigoriu, 1998): the Gaussian fields that lie under fields with other laws.

Each value is a function of a normal score, so each correlation is a function of the scores'.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, lru_cache

import numpy as np
from scipy import fft, special

from fieldmill_engine.covariance.laws import Law, Lognormal, Normal
from fieldmill_engine.covariance.models import Model
from fieldmill_engine.covariance.profiles import Parts
from fieldmill_engine.covariance.target import Entry, Multivariate, Pair, Target, Variation
from fieldmill_engine.numerics.arrays import Array

_RADII, _LONGEST, _ANGLES, _STEPS = 512, 14.0, 2048, 2**16
_KNOTS = 32
_UNDERNEATH = -np.cos(np.linspace(0, math.pi, _STEPS + 1))
_NORMAL = Normal(0.0, 1.0)


class CorrelationMap:
    """The correlation of f(Z₁) and g(Z₂), as a function of that of the scores Z₁ and Z₂.

    With Z₁ = r·cos φ and Z₂ = r·cos(φ − θ), the scores' correlation is cos θ, and the mean of f·g
    over φ is a circular convolution. Unlike a Hermite series, it converges for laws with jumps.
    """

    def __init__(self, first: Law, second: Law) -> None:
        f, g = _harmonics(first), _harmonics(second)
        series = np.zeros(_STEPS + 1)
        series[:_ANGLES] = (f * g).sum(axis=0)
        table = fft.dct(series, 1)[::-1]
        table = (table - table[_STEPS // 2]) / math.sqrt(_variance(f) * _variance(g))
        self._table = np.maximum.accumulate(table / (table[-1] if first is second else 1))
        self.uncertainty = max(abs(_variance(f) - 1), abs(_variance(g) - 1))
        """The share of a law's variance that the quadrature misses, as in its farthest tails."""
        self._laws = first, second

    @property
    def limits(self) -> tuple[float, float]:
        return float(self._table[0]), float(self._table[-1])

    def delivered(self, underneath: Array) -> Array:
        return np.asarray(np.interp(underneath, _UNDERNEATH, self._table))

    def underneath(self, delivered: Array) -> Array:
        return np.asarray(np.interp(delivered, self._table, _UNDERNEATH))

    @cached_property
    def smoothly_underneath(self) -> Callable[[Array], Array]:
        """Without the corners of `underneath`, which would show in a spectrum."""
        from scipy.interpolate import CubicSpline  # Slow to import, and seldom needed.

        # Some are left out, where rounding would show in the slope between neighbours.
        table, scores = self._table[::_KNOTS], _UNDERNEATH[::_KNOTS]
        rising = np.r_[np.diff(table) > 1e-12, True]
        return CubicSpline(table[rising], scores[rising])

    def quickly_underneath(self, delivered: Array) -> Array:
        """As `smoothly_underneath`, by the closed form where there is one."""
        f, g = self._laws
        if not (isinstance(f, Lognormal) and isinstance(g, Lognormal)):
            return self.smoothly_underneath(delivered)
        spread = math.sqrt(math.expm1(f.log_variance) * math.expm1(g.log_variance))
        return np.asarray(np.log1p(spread * delivered) / math.sqrt(f.log_variance * g.log_variance))


correlation_map = lru_cache(32)(CorrelationMap)


@lru_cache(32)
def _scaled(law: Law, share: float) -> Law:
    return law.scaled(share)


@cache
def _radial_rule() -> tuple[Array, Array]:
    """Nodes and weights for the distance of two independent scores from the origin."""
    nodes, shares = special.roots_legendre(_RADII)
    radii = (nodes + 1) * _LONGEST / 2
    return radii, shares * _LONGEST / 2 * radii * np.exp(-radii * radii / 2)


def _harmonics(law: Law) -> Array:
    """The standardized law's cosine series in φ at each radius, times the root of its weight."""
    radii, shares = _radial_rule()
    cosines = np.cos((np.arange(_ANGLES) + 0.5) * math.pi / _ANGLES)
    rows = np.array([law.values(radius * cosines) - law.mean for radius in radii])
    rows = fft.dct(rows, 2, overwrite_x=True)
    rows *= np.sqrt(shares / law.variance)[:, None] / (2 * _ANGLES)
    return np.asarray(rows)


def _variance(harmonics: Array) -> float:
    power = np.einsum("rn,rn->n", harmonics, harmonics)
    return float(2 * power.sum() - power[0])


@dataclass(frozen=True, kw_only=True, eq=False)
class Underlying(Model):
    """The covariance of two Gaussian fields, from that which their values are to have."""

    entry: Entry
    mapping: CorrelationMap
    delivered_scale: float
    scale: float

    def covariance(self, lags: Sequence[Array]) -> Array:
        return self._from(self.entry.covariance(lags))

    def covariance_at(self, lags: Sequence[Array]) -> Array:
        covariance = self.entry.covariance_at(lags)
        if self.domain.regular:
            return self._from(covariance)
        within = np.clip(covariance / self.delivered_scale, *self.mapping.limits)
        return self.scale * self.mapping.quickly_underneath(within)

    @cached_property
    def variance(self) -> float:
        """Of a field's own entry, whose covariance may need a table."""
        assert isinstance(self.entry, Target)
        return float(self._from(np.array(self.entry.variance)))

    def _from(self, covariance: Array) -> Array:
        return self.scale * self.mapping.underneath(covariance.real / self.delivered_scale)

    @cached_property
    def parts(self) -> Parts | None:
        def smooth(covariance: Array) -> Array:
            return self.scale * self.mapping.smoothly_underneath(covariance / self.delivered_scale)

        return self.entry.parts and self.entry.parts.mapped(smooth)

    @property
    def mirrored(self) -> bool:
        return self.entry.mirrored

    @property
    def stated(self) -> list[Model]:
        assert isinstance(self.entry, Target)
        return [model for model, _ in self.entry.terms]


@dataclass(frozen=True)
class Translation:
    """A system whose fields have these laws. A field with a law lies over a Gaussian of variance 1.

    None stands for a field that stays Gaussian.
    """

    delivered: Multivariate
    laws: tuple[Law | None, ...]
    shares: tuple[tuple[int, str, Array], ...] = ()
    """Where a law's shape follows a map of its variance: the field, a label, and that map over
    the law's own variance."""

    def at(self, numbers: Sequence[float]) -> "Translation":
        """The stationary one, for these values of the system's maps and then of the `shares`."""
        own, laws, variation = (
            len(numbers) - len(self.shares),
            [*self.laws],
            self.delivered.variation,
        )
        for (j, _, _), share in zip(self.shares, numbers[own:], strict=True):
            laws[j] = _scaled(laws[j], share)
        return Translation(variation.at(numbers[:own]) if variation else self.delivered, (*laws,))

    @cached_property
    def gaussian(self) -> Multivariate:
        entries = {pair: self._underlying(pair) for pair in self.delivered.entries}
        targets = [
            Target(own.domain, ((model, 1.0),))
            if isinstance(model := entries[j, j], Model)
            else own
            for j, own in enumerate(self.delivered.targets)
        ]
        crosses = tuple((pair, entries[pair]) for pair, _ in self.delivered.crosses)
        own = self.delivered.variation
        labels = (*(own.labels if own else ()), *(label for _, label, _ in self.shares))
        maps = (*(own.maps if own else ()), *(each for *_, each in self.shares))
        variation = Variation(labels, maps, lambda n: self.at(n).gaussian) if maps else None
        return replace(self.delivered, targets=tuple(targets), crosses=crosses, variation=variation)

    def mapping(self, j: int, k: int) -> CorrelationMap | None:
        first, second = self.laws[j], self.laws[k]
        return correlation_map(first or _NORMAL, second or _NORMAL) if first or second else None

    def forward(self, j: int, k: int, gaussian: Array) -> Array:
        """The covariance of the values, from that of the Gaussian fields."""
        mapping, scale = self.mapping(j, k), self.delivered.scale(j, k)
        return scale * mapping.delivered(gaussian / self._scale(j, k)) if mapping else gaussian

    def gain(self, j: int) -> float:
        """The relative change in a field's variance, over that in the Gaussian field's."""
        if not (law := self.laws[j]):
            return 1.0
        scores = np.linspace(-8, 8, 4001)
        density = np.exp(-scores * scores / 2) * (scores[1] - scores[0]) / math.sqrt(2 * math.pi)
        return float(density @ ((law.values(scores) - law.mean) ** 2 * (scores**2 - 1))) / (
            2 * law.variance
        )

    def out_of_reach(self, tolerance: float) -> tuple[Pair, float, float] | None:
        """A pair with a correlation that no two values of their laws have: it, and the limit."""
        system = self.delivered
        for (j, k), entry in system.entries.items():
            if mapping := self.mapping(j, k):
                pieces = (entry.covariance(lags).real for lags in system.pieces(j, k))
                ends = np.array([(each.min(), each.max()) for each in pieces]) / system.scale(j, k)
                for wanted in (float(ends.min()), float(ends.max())):
                    limit = float(np.clip(wanted, *mapping.limits))
                    if abs(wanted - limit) > tolerance:
                        return (j, k), wanted, limit
        return None

    def _scale(self, j: int, k: int) -> float:
        variances = self.delivered.variances
        return math.sqrt(math.prod(1.0 if self.laws[m] else variances[m] for m in (j, k)))

    def _underlying(self, pair: Pair) -> Entry:
        entry, mapping = self.delivered.entries[pair], self.mapping(*pair)
        if mapping is None:
            return entry
        return Underlying(
            domain=entry.domain,
            entry=entry,
            mapping=mapping,
            delivered_scale=self.delivered.scale(*pair),
            scale=self._scale(*pair),
        )
