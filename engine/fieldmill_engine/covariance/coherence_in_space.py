"""Coherence between fields off a regular grid, where no modes can join their spectra."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fieldmill_engine.covariance.models import Model
from fieldmill_engine.covariance.models.radial import Radial
from fieldmill_engine.covariance.models.rings import Custom
from fieldmill_engine.covariance.models.white import White
from fieldmill_engine.covariance.target import Target
from fieldmill_engine.errors import ModelError
from fieldmill_engine.numerics.arrays import Array, outer

_OR_MATRIX = "or tie the fields by [[coregionalization]]"


@dataclass(frozen=True, kw_only=True)
class Shifted(Model, listed=False):
    name = "shifted"
    mirrored = False

    model: Model
    steps: tuple[float, ...]

    def covariance(self, lags: Sequence[Array]) -> Array:
        return self.covariance_at(outer(lags))

    def covariance_at(self, lags: Sequence[Array]) -> Array:
        return self.model.covariance_at([a + b for a, b in zip(lags, self.steps, strict=True)])


def cross_covariance(
    first: Target, second: Target, value: float, shift: Sequence[float], decay: Sequence[float]
) -> Target:
    """That of the cross-spectrum value · e^(iκ·shift) · √(S_ff S_gg)."""
    domain = first.domain
    if any(decay):
        raise ModelError(f"a coherence's `decay` needs a regular grid. Remove it, {_OR_MATRIX}")
    if domain.radius and any(shift[-2:]):
        raise ModelError("a sphere has no `shift` in lat or lon. Remove it")
    (a, a_nugget), (b, b_nugget) = _parted(first), _parted(second)
    terms = _geometric_mean(a, b) if a and b else []
    terms += [(White(domain=domain), math.sqrt(a_nugget * b_nugget))] * bool(a_nugget * b_nugget)
    if any(shift):
        steps = tuple(np.round(np.divide(shift, domain.spacing), 9).tolist())
        terms = [(Shifted(domain=domain, model=m, steps=steps), factor) for m, factor in terms]
    terms = terms or [(White(domain=domain), 0.0)]
    return Target(domain, tuple((model, value * factor) for model, factor in terms))


_Terms = list[tuple[Model, float]]


def _parted(target: Target) -> tuple[_Terms, float]:
    nugget = sum(factor for model, factor in target.terms if isinstance(model, White))
    return [term for term in target.terms if not isinstance(term[0], White)], nugget


def _geometric_mean(a: _Terms, b: _Terms) -> _Terms:
    """The terms whose spectrum is √(S_a S_b)."""
    ratio = b[0][1] / a[0][1]
    if [m for m, _ in a] == [m for m, _ in b] and all(
        math.isclose(f * ratio, g) for (_, f), (_, g) in zip(a, b, strict=True)
    ):
        return [(model, factor * math.sqrt(ratio)) for model, factor in a]
    lead = a[0][0]
    scales = [[_scale(model, lead) for model, _ in terms] for terms in (a, b)]
    assert isinstance(lead, Radial)
    ndim = len(lead.length) + bool(lead.domain.radius)

    def density(k: Array) -> Array:
        own = (
            sum(f * s**ndim * m.density(s * k) for (m, f), s in zip(terms, each, strict=True))  # type: ignore[attr-defined]
            for terms, each in zip((a, b), scales, strict=True)
        )
        return np.asarray(np.sqrt(math.prod(np.maximum(each, 0) for each in own)))

    shape = {key: getattr(lead, key) for key in _GEOMETRY}
    return [
        (Custom(domain=lead.domain, length=lead.length, spectrum_function=density, **shape), 1.0)
    ]


_GEOMETRY = ("angle", "dip", "roll", "velocity", "decay")


def _scale(model: Model, lead: Model) -> float:
    """Its lengths over those of the first model, whose shape it must have."""
    if isinstance(model, Radial) and isinstance(lead, Radial) and not model.surface:
        ratios = [model.length.get(axis, math.nan) / each for axis, each in lead.length.items()]
        alike = all(getattr(model, key) == getattr(lead, key) for key in _GEOMETRY)
        if alike and np.allclose(ratios, ratios[0], rtol=1e-9, atol=0):
            return ratios[0]
    raise ModelError(
        "off a regular grid, a coherence joins equal models, or radial ones with the same "
        f"anisotropy. Make them so, {_OR_MATRIX}"
    )
