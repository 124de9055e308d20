"""Whether data still has the mean that it states: xarray keeps attributes through arithmetic."""

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from fieldmill.analysis import streaming
from fieldmill.analysis.samples import Samples
from fieldmill.estimation import partial
from fieldmill.estimation.partial import Partial
from fieldmill.estimation.request import Request
from fieldmill_engine.numerics.arrays import Array

_STANDARD_ERRORS = 6
_ENOUGH = 16  # Realizations whose means show how much a realization's mean varies.
_RESCALED = 1e8  # No correlation makes a sample's variance so many times less than the model's.


@dataclass
class _RealizationMeans:
    """The mean of each realization over its points."""

    means: list[Array] = field(default_factory=list)

    def update(self, batch: Array) -> None:
        rows = batch.reshape(len(batch), -1).real
        with np.errstate(all="ignore"):
            means = np.einsum("ij->i", rows, dtype=float) / rows.shape[1]
            for index in np.flatnonzero(np.isnan(means)):
                known = rows[index] == rows[index]
                means[index] = rows[index].sum(dtype=float, where=known) / known.sum()
        self.means.append(means[np.isfinite(means)])

    def merge(self, other: Self) -> Self:
        return type(self)(self.means + other.means)

    def result(self) -> dict[str, Array]:
        return {"means": np.concatenate(self.means)}


def estimate_and_check(
    found: Samples, request: Request, names: list[str], execution: streaming.Execution
) -> tuple[dict[str, Array], list[str]]:
    """The results about the stated means, and those of the variables whose mean is another."""
    watched = request
    if not request.wants("moments"):
        watched = replace(request, estimators=request.estimators | {"pooled"})
    start, finish = functools.partial(_start, watched, names), functools.partial(_finish, names)
    results, means = streaming.reduce(found, watched, start, finish, execution)
    return results, [n for n in names if _has_moved(found, request, n, results, means[n])]


def _start(request: Request, names: list[str], guesses: Mapping[str, complex]) -> Partial:
    total = partial.empty(request, guesses)
    total.estimators += [((name,), _RealizationMeans()) for name in names]
    return total


def _finish(names: list[str], total: Partial) -> tuple[dict[str, Array], dict[str, Array]]:
    others, own = total.estimators[: -len(names)], total.estimators[-len(names) :]
    means = {name: estimator.result()["means"] for (name,), estimator in own}
    return dict(replace(total, estimators=others).results()), means


def _has_moved(
    found: Samples, request: Request, name: str, results: Mapping[str, Array], own_means: Array
) -> bool:
    """Whether the values' mean is further from the stated one than chance and rounding explain."""
    scope = name if request.wants("moments") else f"{name}_pooled"
    means, variances = results[f"{scope}_mean"], results[f"{scope}_variance"]
    means = means[np.isfinite(means)]
    if not means.size:
        return False
    array, stated = found.data[name], request.variables[name].mean or 0.0
    spread = np.nan_to_num(variances).mean() + means.var()
    digits = np.finfo(array.dtype if array.dtype.kind in "fc" else float).eps
    rounding = 8 * digits * abs(means.mean()) + 1e-5 * math.sqrt(spread)

    def is_far(mean: complex, variance: float) -> bool:
        allowed = _STANDARD_ERRORS * math.sqrt(variance / found.count) + rounding
        return bool(abs(mean - stated) > allowed)

    if len(own_means) >= _ENOUGH:
        # A heavy tail can hide a shift in a large standard error. But of a skewed law, most
        # draws lie on the other side of the true mean than the tail, so they cannot all be with it.
        side = np.sign(own_means.mean() - np.median(own_means))
        one_sided = bool((side * (own_means - stated) > rounding).all())
        return one_sided or is_far(own_means.mean(), own_means.var(ddof=1))
    # A few realizations of a long correlation may show little of the variance.
    modelled = array.attrs.get("variance", 0)
    return is_far(means.mean(), max(spread, modelled if modelled < _RESCALED * spread else 0))
