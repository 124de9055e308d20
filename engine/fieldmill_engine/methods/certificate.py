"""The largest gap between the covariance that a method produces and that of the model."""

from collections.abc import Iterable

import numpy as np

from fieldmill_engine.covariance.folding import Function
from fieldmill_engine.covariance.target import Multivariate, Pair
from fieldmill_engine.covariance.translation import Translation


def covariance_error(
    system: Multivariate, made: Iterable[tuple[Pair, Function]], laws: Translation | None = None
) -> float:
    """Over all pairs and lags, as a share of σ_j·σ_k. With `laws`, that of the values delivered."""
    errors = []
    for (j, k), covariance in made:
        entry, gaps = system.entries.get((j, k)), []
        for lags in system.pieces(j, k):
            values = laws.forward(j, k, covariance(lags)) if laws else covariance(lags)
            gaps.append(np.abs(values - (entry.covariance(lags) if entry else 0)).max())
        error = (np.max(gaps) + (entry.uncertainty if entry else 0)) / system.scale(j, k)
        errors.append(error + (each.uncertainty if laws and (each := laws.mapping(j, k)) else 0))
    return float(np.max(errors))
