"""How far the dtype's rounding limits the increments of the values delivered."""

from collections.abc import Mapping, Sequence

import numpy as np

from fieldmill_engine.covariance.target import Target
from fieldmill_engine.methods import certificate
from fieldmill_engine.methods.base import Method, Options
from fieldmill_engine.steps.chain import Chain

_KEY = "rounding_error"
_STORING = 0.05  # The variance of one rounding, over ε² times the value's square.
_NEGLIGIBLE = 1e-4


def facts(target: Target, chain: Chain, method: Method) -> dict[str, float]:
    """An estimate, where it matters."""
    field = chain.field
    if not (field.single and field.domain.regular):
        return {}
    variance = abs(target.differences.variance)
    offset = max(*np.abs(field.means), any(step.relative for step in chain.steps))
    noise = float(np.finfo(field.dtype).eps) ** 2 * (
        method.rounding * variance + _STORING * offset**2
    )
    error = certificate.rounding_error(target, noise)
    return {_KEY: error} if error > _NEGLIGIBLE else {}


def cautions(
    chains: Sequence[Chain], found: Sequence[Mapping[str, float]], options: Options
) -> list[str]:
    return [
        f"fields.{chain.field.name}: {chain.field.dtype} cannot hold the differences between "
        f"neighbours that the model implies: rounding adds about {own[_KEY]:.2g} times their "
        f"variance. {chain.field.more_digits} if slopes or curvatures matter."
        for chain, own in zip(chains, found, strict=True)
        if own.get(_KEY, 0) > certificate.INCREMENT_ALLOWANCE * max(options.aim, 1e-3)
    ]
