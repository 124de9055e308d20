"""The names, dimensions, units and sizes of a request's results, known before any is computed."""

import math
from collections.abc import Iterator

import numpy as np

from fieldmill.config.statistics_spec import LAGGED
from fieldmill.errors import ConfigError
from fieldmill.estimation.labels import Coordinates, Label, product_units, wavenumber_units
from fieldmill.estimation.request import STATIONS, Request
from fieldmill_engine.domains.base import WAVENUMBER_NAMES
from fieldmill_engine.domains.sphere import EARTH
from fieldmill_engine.estimators.classes import RadialBins
from fieldmill_engine.numerics.arrays import Array

_Row = tuple[str, str, tuple[str, ...], str | None, str]
"""A statistic's name, meaning, dimensions, units and dtype."""

_REAL, _COUNT, _COMPLEX = "float64", "int64", "complex128"
_EXTREMES = ("minimum", "maximum")
STATION_DIMS = ("station_1", "station_2")


def check_names(request: Request) -> None:
    for name in arrays(request).keys() & coordinates(request).keys():
        raise ConfigError(f"two results would be named {name!r}. Rename a variable.")


def arrays(request: Request) -> dict[str, Label]:
    tables: list[tuple[tuple[str, ...], Iterator[_Row]]]
    tables = [((name,), _of_one(request, name)) for name in request.variables]
    tables += [(pair, _of_pair(request, *pair)) for pair in request.pairs()]
    found: dict[str, Label] = {}
    taken = {*request.domain.sizes, *request.domain.positions}
    for names, rows in [*tables, ((), _of_points(request))]:
        for statistic, meaning, dims, units, dtype in rows:
            name = "_".join([*names, statistic])
            if name in found or name in taken:
                raise ConfigError(f"two results would be named {name!r}. Rename a variable.")
            long_name = f"{meaning} of {' and '.join(names)}" if names else meaning
            found[name] = _label(dims, units, dtype, long_name=long_name)
    return found


def coordinates(request: Request) -> Coordinates:
    """Of the dimensions that the data itself does not have."""
    found: Coordinates = {}
    for name, units, values in _axes(request):
        if name in found or name in request.domain.sizes or name in request.domain.positions:
            raise ConfigError(f"the results need the name {name!r}. Rename that dimension.")
        found[name] = _label((name,), units, values.dtype.name), values
    return found


def constants(request: Request) -> dict[str, Array]:
    """The results that follow from the points alone."""
    found: dict[str, Array] = {}
    if request.wants("radial_spectrum"):
        shells = RadialBins(request.grid)
        found |= {"modes": shells.modes, "k_mean": shells.mean_wavenumbers}
    if request.wants(*STATIONS):
        places = request.domain.distances_from()
        lags = places[:, :, None] - places[:, None, :]
        found["separation"] = np.linalg.norm(lags, axis=0)
        found |= {f"separation_{a}": lag for a, lag in zip(request.domain.flat, lags, strict=False)}
    return found


def total_bytes(request: Request) -> int:
    sizes = {**request.domain.sizes, **{name: len(values) for name, _, values in _axes(request)}}
    return sum(
        np.dtype(label.dtype).itemsize * math.prod(sizes[dim] for dim in label.dims)
        for label in arrays(request).values()
    )


def _of_one(request: Request, name: str) -> Iterator[_Row]:
    units, dims = request.variables[name].units, tuple(request.domain.sizes)
    squared, own = product_units(units, units), _COMPLEX if request.complex else _REAL
    for estimator, scope, on in ("moments", "", dims), ("pooled", "pooled_", ()):
        if request.wants(estimator):
            moments = [
                ("mean", "mean", on, units, own),
                ("variance", "variance (divisor n - 1)", on, squared, _REAL),
                ("skewness", "skewness", on, "1", own),
                ("kurtosis", "excess kurtosis", on, "1", own),
            ]
            yield from _scoped(request, scope, moments, errors=True)
            if scope or request.gaps:
                yield from _scoped(request, scope, [("count", "number of values", on, "1", _COUNT)])
    for scope, on in ("", dims), ("pooled_", ()):
        if request.wants("extremes"):
            yield from _scoped(request, scope, [(e, e, on, units, _REAL) for e in _EXTREMES])
        if request.wants("exceedance"):
            row = "exceedance", "exceedance probability", ("threshold", *on), "1", _REAL
            yield from _scoped(request, scope, [row], errors=True)
    for each in request.variables[name].classes if request.wants("probability") else ():
        yield f"probability_{each}", f"probability of the class {each}", dims, "1", _REAL
    if request.wants("histogram"):
        yield "histogram", "counts", ("bin",), "1", _COUNT
        yield "histogram_outside", "count outside the bins", (), "1", _COUNT
        yield "bin_edges", "edges of the histogram", ("bin_edge",), units, _REAL
    if request.wants("quantiles"):
        yield "quantile", "quantile", ("level", *dims), units, _REAL
        yield "quantile_error", "bound on the quantile's error", ("level", *dims), units, _REAL
    if request.wants("response_spectrum"):
        on = ("period", *dims[1:])
        yield "response_spectrum", "mean pseudo-spectral acceleration", on, units, _REAL
    yield from _second_order(request, squared, own)


def _second_order(request: Request, squared: str | None, own: str) -> Iterator[_Row]:
    domain, lags, length = request.domain, lag_dims(request), _length_units(request)
    if request.wants("spectrum"):
        density = _density(squared, *domain.units.values())
        yield "spectrum", "two-sided spectral density", mode_dims(request), density, _REAL
    if request.wants("radial_spectrum"):
        steps = _shell_units(request)
        yield "radial_spectrum", "variance per unit k", ("k",), _density(squared, steps[0]), _REAL
        yield "shell_spectrum", "mean spectral density", ("k",), _density(squared, *steps), _REAL
    places = tuple(domain.sizes)[1:]
    if request.wants("evolutionary_spectrum"):
        on, density = (
            ("segment_time", "segment_omega", *places),
            _density(squared, _time_units(request)),
        )
        yield "evolutionary_spectrum", "two-sided spectral density", on, density, _REAL
    if request.wants("angular_spectrum"):
        yield "angular_spectrum", "angular power spectrum C_ℓ", ("ell",), squared, _REAL
    if request.wants("covariance"):
        yield "covariance", "covariance", lags, squared, own
        yield "covariance_biased", "covariance (divisor: all points)", lags, squared, own
    if request.wants("covariance", "variogram") and not domain.irregular:
        yield "pairs", "number of pairs", lags, "1", _COUNT
    if request.wants("variogram"):
        if not domain.irregular:
            yield "variogram", "semivariogram", lags, squared, _REAL
        classes = ("direction", "distance")
        yield "directional_variogram", "semivariogram", classes, squared, _REAL
        yield "directional_pairs", "number of pairs", classes, "1", _COUNT
        yield "directional_distance", "mean distance between pairs", classes, length, _REAL
    if request.wants("station_covariance"):
        yield "station_covariance", "covariance between stations", STATION_DIMS, squared, own
        yield "station_pairs", "number of common instants", STATION_DIMS, "1", _COUNT
    if request.wants("coherency"):
        on, density = ("station_omega", *STATION_DIMS), _density(squared, _time_units(request))
        yield "station_spectrum", "two-sided cross-spectral density", on, density, _COMPLEX
        yield "coherency", "coherency", on, "1", _COMPLEX
        yield "station_segments", "number of common segments", STATION_DIMS, "1", _COUNT


def _of_pair(request: Request, first: str, second: str) -> Iterator[_Row]:
    units = product_units(request.variables[first].units, request.variables[second].units)
    if request.wants("cross_spectrum"):
        modes, density = mode_dims(request), _density(units, *request.domain.units.values())
        yield "cross_spectrum", "two-sided cross-spectral density", modes, density, _COMPLEX
        yield "coherence", "coherence (magnitude, not squared)", modes, "1", _REAL
        yield "phase", "phase of the cross-spectrum", modes, "rad", _REAL
    if request.wants("cross_covariance"):
        lags, own = lag_dims(request), _COMPLEX if request.complex else _REAL
        yield "covariance", "cross-covariance", lags, units, own
        yield "covariance_biased", "cross-covariance (divisor: all points)", lags, units, own
        yield "pairs", "number of pairs", lags, "1", _COUNT


def _of_points(request: Request) -> Iterator[_Row]:
    if request.wants("radial_spectrum"):
        yield "modes", "number of modes in the shell", ("k",), "1", _COUNT
        units = wavenumber_units(_shell_units(request)[0])
        yield "k_mean", "mean wavenumber of the shell's modes", ("k",), units, _REAL
    if request.wants(*STATIONS):
        dims, length = STATION_DIMS, _length_units(request)
        yield "separation", "distance between stations", dims, length, _REAL
        for axis in request.domain.flat:
            yield f"separation_{axis}", f"first {axis} less second {axis}", dims, length, _REAL


def _scoped(request: Request, scope: str, rows: list[_Row], errors: bool = False) -> Iterator[_Row]:
    for statistic, meaning, dims, units, dtype in rows:
        name, meaning = scope + statistic, scope.replace("_", " ") + meaning
        yield name, meaning, dims, units, dtype
        if errors and request.wants("errors"):
            yield f"{name}_error", f"standard error of the {meaning}", dims, units, dtype


def _axes(request: Request) -> Iterator[tuple[str, str | None, Array]]:
    domain = request.domain
    if request.wants("spectrum", "cross_spectrum"):
        rows = zip(mode_dims(request), domain.sizes, request.grid.wavenumbers(), strict=True)
        yield from ((name, wavenumber_units(domain.units[dim]), k) for name, dim, k in rows)
    if request.wants("radial_spectrum"):
        yield "k", wavenumber_units(_shell_units(request)[0]), RadialBins(request.grid).wavenumbers
    if request.wants("response_spectrum"):
        yield "period", _time_units(request), np.array(request.periods)
    if request.wants("evolutionary_spectrum"):
        n, step, units = request.segment, domain.steps[str(domain.time)], _time_units(request)
        from fieldmill_engine.estimators.records import centres  # It needs Numba.

        yield "segment_time", units, centres(domain.shape[0], n) * step
        yield (
            "segment_omega",
            wavenumber_units(units),
            np.arange(n // 2 + 1) * math.tau / (n * step),
        )
    if request.wants("angular_spectrum"):
        yield "ell", None, request.degrees
    if request.wants(*LAGGED) and not domain.irregular:
        for name, dim, reach in zip(lag_dims(request), domain.sizes, request.reach, strict=True):
            yield name, domain.units[dim], np.arange(-reach, reach + 1) * domain.steps[dim]
    if request.wants("variogram"):
        yield "direction", "degree", np.array(request.lag_classes.directions, float)
        yield "distance", _length_units(request), request.lag_classes.distances
    if request.wants("exceedance"):
        shared = {variable.units for variable in request.variables.values()}
        units = shared.pop() if len(shared) == 1 else None
        yield "threshold", units, np.array(request.options.thresholds, float)
    if request.wants("histogram"):
        yield "bin", None, np.arange(request.bins)
        yield "bin_edge", None, np.arange(request.bins + 1)
    if request.wants("quantiles"):
        yield "level", "1", np.array(request.levels, float)
    if request.wants(*STATIONS):
        for name in STATION_DIMS:
            yield name, None, np.arange(domain.place_count)
    if request.wants("coherency"):
        n, step = request.segment, domain.steps[str(domain.time)]
        modes = np.arange(n) - n // 2 if request.complex else np.arange(n // 2 + 1)
        yield "station_omega", wavenumber_units(_time_units(request)), modes * math.tau / (n * step)


def mode_dims(request: Request) -> tuple[str, ...]:
    names = WAVENUMBER_NAMES | {str(request.domain.time): "omega"}
    return tuple(names.get(dim, f"k_{dim}") for dim in request.domain.sizes)


def lag_dims(request: Request) -> tuple[str, ...]:
    return tuple(f"lag_{dim}" for dim in request.domain.sizes)


def _length_units(request: Request) -> str | None:
    if request.domain.radius:
        return "km" if request.domain.radius == EARTH else None
    return request.domain.units[request.domain.space[-1]]


def _time_units(request: Request) -> str | None:
    return request.domain.units[str(request.domain.time)]


def _shell_units(request: Request) -> list[str | None]:
    dims = list(request.domain.sizes)
    return [request.domain.units[dims[axis]] for axis in RadialBins(request.grid).axes]


def _density(units: str | None, *steps: str | None) -> str | None:
    if units is None or not all(steps):
        return None
    return " ".join([units, *(s if s.isalpha() else f"({s})" for s in map(str, steps))])


def _label(dims: tuple[str, ...], units: str | None, dtype: str, **attrs: str) -> Label:
    return Label(dims, attrs | ({"units": units} if units else {}), dtype)
