"""A request's estimators over some of the realizations, which merge into those over all."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from fieldmill.analysis import outputs
from fieldmill.analysis.request import Request
from fieldmill.errors import ConfigError
from fieldmill.specs.statistics_spec import SPECTRA
from fieldmill_engine.estimators.base import DataError, Estimator
from fieldmill_engine.grid import Array, fast_size, half_shape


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
        return state_bytes(self.request)


def empty(request: Request, guesses: Mapping[str, complex] | None = None) -> Partial:
    """`guesses` are near the means that are not known. They save digits, and change no result."""
    from fieldmill.analysis import selection  # The driver should not pay for Numba.

    return Partial(request, list(selection.estimators(request, guesses or {})))


def merge(first: Partial, second: Partial) -> Partial:
    both = zip(first.estimators, second.estimators, strict=True)
    return replace(first, estimators=[(names, a.merge(b)) for (names, a), (_, b) in both])


def state_bytes(request: Request) -> int:
    """The size of one Partial."""
    domain, wants = request.domain, request.wants
    points, parts = math.prod(domain.shape), 2 if request.complex else 1
    modes, thresholds = math.prod(half_shape(domain.shape)), len(request.options.thresholds or ())
    unknown = any(variable.mean is None for variable in request.variables.values())
    own = {
        "moments": points * (33 if wants("errors") else 4),
        "extremes": 2 * points,
        "exceedance": points * (3 * thresholds + 3 if wants("errors") else thresholds + 1),
        "histogram": request.bins,
        "quantiles": points * (3 + request.quantile_bins // 2),
        "station_covariance": 3 * domain.place_count**2,
        "coherency": 3 * (request.segment // 2 + 1) * domain.place_count**2,
    }
    each = sum(doubles for name, doubles in own.items() if wants(name))
    each += (modes + points * unknown) * wants(*SPECTRA)
    cross = 2 * modes * wants("cross_spectrum")
    if lattice := _lattice_points(request):
        lags = math.prod(2 * reach + 1 for reach in request.reach)
        lagged = lattice + 3 * points + 4 * lags * request.gaps
        each += lagged * wants("covariance", "variogram")
        cross += lagged * wants("cross_covariance")
    return 8 * parts * (each * len(request.variables) + cross * len(request.pairs()))


def queue_bytes(request: Request, itemsize: int) -> int:
    """Of the realizations that wait for the moments, of which there are at most three."""
    held = 3 * len(request.variables) * request.wants("moments")
    return held * math.prod(request.domain.shape) * itemsize


def scratch_bytes(request: Request, batch: int) -> int:
    """What updates of `batch` realizations and the results need, beyond the default estimators'."""
    domain, options = request.domain, request.options
    points = math.prod(domain.shape)
    copies = 2 + 2 * len(request.variables) * request.wants("cross_spectrum")
    copies += 2 * bool(options.detrend or options.window) + len(options.thresholds or ())
    update = batch * (copies * points + 6 * _lattice_points(request))
    update += 2**24 * request.wants("coherency", "variogram")
    results = 2 * outputs.total_bytes(request) + 80 * _lattice_points(request)
    return max(8 * update * (2 if request.complex else 1), results + state_bytes(request))


def _lattice_points(request: Request) -> int:
    """Of the padded transforms behind covariances, if there are any."""
    if request.domain.irregular or not request.wants("covariance", "cross_covariance", "variogram"):
        return 0
    sizes = zip(request.domain.shape, request.reach, strict=True)
    return math.prod(fast_size(n + reach) for n, reach in sizes)


@contextmanager
def _naming(names: tuple[str, ...]) -> Iterator[None]:
    try:
        yield
    except DataError as error:
        raise ConfigError(f"{' or '.join(map(repr, names))} {error}.") from None
