"""A request's estimators over some of the realizations, which merge into those over all."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from fieldmill.errors import ConfigError
from fieldmill.estimation import outputs, sizes
from fieldmill.estimation.request import Request
from fieldmill_engine.estimators.base import DataError, Estimator
from fieldmill_engine.numerics.arrays import Array


@dataclass
class Partial:
    request: Request
    estimators: list[tuple[tuple[str, ...], Estimator]]
    """Each with the variables that it takes."""

    def update(self, values: Mapping[str, Array]) -> None:
        """Take in the same realizations of some variables; of all, if there are cross terms.

        The values may be held until `flush`, and must not change before then.
        """
        for names, estimator in self.estimators:
            if not values.keys().isdisjoint(names):
                with _naming(names):
                    estimator.update(*(values[name] for name in names))

    def flush(self) -> None:
        """End a task's updates, so that no values wait in memory with its result."""
        for _, estimator in self.estimators:
            if hasattr(estimator, "flush"):
                estimator.flush()

    def results(self) -> Iterator[tuple[str, Array]]:
        wanted = outputs.arrays(self.request)
        yield from outputs.constants(self.request).items()
        for names, estimator in self.estimators:
            with _naming(names):
                found = estimator.result()
            for key, values in found.items():
                # A key is a statistic of all the names, or one followed by the places of some.
                parts = (
                    [*names, key]
                    if isinstance(key, str)
                    else [*(names[j] for j in key[1:]), key[0]]
                )
                name = "_".join(parts)
                if name in wanted:
                    yield name, np.asarray(values, wanted[name].dtype)

    def __sizeof__(self) -> int:
        """Dask places a merge where the larger input lies."""
        return sizes.state_bytes(self.request)


def empty(request: Request, guesses: Mapping[str, complex] | None = None) -> Partial:
    """`guesses` are near the means that are not known. They save digits, and change no result."""
    from fieldmill.estimation import selection  # The driver should not pay for Numba.

    return Partial(request, list(selection.estimators(request, guesses or {})))


def merge(first: Partial, second: Partial) -> Partial:
    both = zip(first.estimators, second.estimators, strict=True)
    return replace(first, estimators=[(names, a.merge(b)) for (names, a), (_, b) in both])


@contextmanager
def _naming(names: tuple[str, ...]) -> Iterator[None]:
    try:
        yield
    except DataError as error:
        raise ConfigError(f"{' or '.join(map(repr, names))} {error}.") from None
