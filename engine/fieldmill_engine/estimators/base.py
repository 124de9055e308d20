"""What the estimators share: sums that merge by addition, samples, and the removal of a mean."""

import copy
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol, Self

import numpy as np

from fieldmill_engine.numerics.arrays import Array, outer


class Estimator(Protocol):
    @property
    def update(self) -> Callable[..., None]:
        """Takes the same realizations of each of its fields."""

    def merge(self, other: Self) -> Self: ...
    def result(self) -> Mapping[Any, Array]: ...


@dataclass(frozen=True)
class Centre:
    """What a field's products are taken about."""

    value: complex = 0.0
    floating: bool = False
    """If so, `value` is only a first guess, and results are about the mean of all the values."""


INFINITE = "has infinite values. Replace them with NaN"


class DataError(ValueError):
    """The values do not allow this estimate."""


@dataclass
class Additive:
    """An estimator whose state is named sums. One that nothing was added to is absent."""

    sums: dict[Any, Any] = field(default_factory=dict, kw_only=True)

    def add(self, key: object, term: Any) -> None:
        """`term` must be a new array, since it may be kept and added to."""
        if key in self.sums:
            self.sums[key] += term
        else:
            self.sums[key] = term

    def merge(self, other: Self) -> Self:
        keys = self.sums | other.sums
        return replace(self, sums={k: self.sums.get(k, 0) + other.sums.get(k, 0) for k in keys})


@dataclass
class InPairs:
    """Keeps realizations 2j and 2j + 1 in one update, however a run of them is cut into batches."""

    inner: Estimator
    held: Array | None = None

    def update(self, batch: Array) -> None:
        if self.held is not None:
            batch = np.concatenate([self.held, batch])
        even = len(batch) // 2 * 2
        self.held = batch[even:].copy() if even < len(batch) else None
        self.inner.update(batch[:even])

    def merge(self, other: Self) -> Self:
        if self.held is not None and other.held is not None:
            raise ValueError("a pair of realizations was split between two tasks")
        held = other.held if self.held is None else self.held
        return type(self)(self.inner.merge(other.inner), held)

    def result(self) -> Mapping[Any, Array]:
        if self.held is None:
            return self.inner.result()
        inner = copy.deepcopy(self.inner)
        inner.update(self.held)
        return inner.result()


def samples(batch: Array, group: int) -> Iterator[Array]:
    """Arrays of (sample, member, …), where `group` realizations in a row are one sample."""
    whole = len(batch) // group * group
    if whole:
        yield batch[:whole].reshape(-1, group, *batch.shape[1:])
    if whole < len(batch):
        yield batch[None, whole:]


def ratio(above: Any, below: Any) -> Array:
    """NaN where there is nothing to divide by."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.asarray(above / np.where(below == 0, np.nan, below))


def refuse_infinite(values: Array) -> None:
    if np.isinf(values).any():
        raise DataError(INFINITE)


def widened(values: Array) -> Array:
    return values.astype(np.result_type(values, float), copy=False)


def as_stored(limits: Sequence[float], values: Array) -> Array:
    """Limits rounded as the values were, so that a class stored as 0.1 is not above 0.1."""
    with np.errstate(over="ignore"):
        rounded = np.array(limits, values.dtype)
    return np.where(np.isfinite(rounded) & (rounded != 0), rounded, np.array(limits, float))


def filled(values: Array) -> tuple[Array, Array]:
    """The values with zeros in their gaps, and 1 wherever there is a value."""
    gaps = np.isnan(values)
    return np.where(gaps, 0, values), 1.0 - gaps


def centred(batch: Array, centre: complex, detrend: str | None = None) -> Array:
    """The values less `centre`, and less each realization's own "mean" or "linear" trend."""
    if centre:
        batch = batch - np.asarray(centre, batch.dtype)
    if detrend is None:
        return batch
    ramps = outer([np.arange(n) - (n - 1) / 2 for n in batch.shape[1:]])
    ramps = [ramp for ramp in ramps if ramp.size > 1 and detrend == "linear"]
    axes, rest = tuple(range(1, batch.ndim)), widened(batch)
    rest = rest - rest.mean(axes, keepdims=True)
    for ramp in ramps:  # On a whole grid these are orthogonal.
        rest -= (rest * ramp).mean(axes, keepdims=True) / np.square(ramp).mean() * ramp
    for index in np.flatnonzero(np.isnan(rest.reshape(len(rest), -1)[:, 0])):
        known = np.isfinite(batch[index])
        basis = np.stack(
            [np.broadcast_to(b, known.shape)[known] for b in [np.ones(1), *ramps]], axis=1
        )
        values = batch[index][known]
        rest[index][known] = values - basis @ np.linalg.lstsq(basis, values)[0]
    return rest.astype(batch.dtype, copy=False)
