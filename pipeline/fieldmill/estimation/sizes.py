"""The memory that a request's estimators take. `tracemalloc` gave the figures for temporaries."""

import math

from fieldmill.config.statistics_spec import LAGGED, OF_RECORDS, SPECTRA
from fieldmill.estimation import outputs
from fieldmill.estimation.request import STATIONS, Request
from fieldmill_engine.estimators.ranks import doublings
from fieldmill_engine.numerics.arrays import fast_size, half_shape

_SMALL_BYTES = 2**15  # Windows, NumPy's own buffers and the like.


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
        "evolutionary_spectrum": 2 * points,
        "response_spectrum": len(request.periods) * points // domain.shape[0],
        "angular_spectrum": 4 * domain.shape[-1],
        "quantiles": 2 * points + (_summary_bytes(request) + _SMALL_BYTES) // 8,
        "station_covariance": 3 * domain.place_count**2,
        "coherency": 3 * (request.segment // 2 + 1) * domain.place_count**2,
    }
    each = sum(doubles for name, doubles in own.items() if wants(name))
    each += (modes + points * unknown) * wants(*SPECTRA)
    cross = 2 * modes * wants("cross_spectrum")
    if lattice := _lattice_points(request):
        lagged = lattice + 2 * points + 4 * _lags(request) * request.gaps
        each += lagged * wants("covariance", "variogram")
        cross += (lagged + points) * wants("cross_covariance")
    maps = sum(len(v.classes) + 1 for v in request.variables.values() if v.classes)
    counts = maps * points * wants("probability")
    return 8 * (parts * (each * len(request.variables) + cross * len(request.pairs())) + counts)


def update_bytes(request: Request, batch: int, task: int | None = None) -> int:
    """What an update of `batch` realizations takes, beside the Partial and the values.

    `task` is the most realizations that one Partial takes in by updates.
    """
    wants, options, count = request.wants, request.options, len(request.variables)
    points, thresholds = math.prod(request.domain.shape), len(options.thresholds or ())
    shaped = 16 * bool(options.detrend or options.window)
    each = max(
        points * (16 + shaped + 16 * count * wants("cross_spectrum")) * wants(*SPECTRA),
        points * 10 * (thresholds + 1) * (1 + wants("errors")) * wants("exceedance"),
        points * 32 * wants(*STATIONS, "angular_spectrum"),
        points * 80 * wants(*OF_RECORDS),
        points * (shaped + 24) + _lattice_points(request) * (72 if request.gaps else 28)
        if wants(*LAGGED)
        else points * 8 * bool(request.estimators),
    )
    waiting = 3 * count * points * request.itemsize * wants("moments")  # They share a pass.
    if wants("quantiles"):
        # Each variable has a summary for each doubling in a task, and one is copying its own.
        width = request.quantile_width
        summaries = doublings(min(task or request.count, request.count), width)
        waiting += _summary_bytes(request) * (count * summaries + summaries + 2) + 48 * points
    paired = wants("coherency", "response_spectrum") or (
        wants("variogram") and bool(request.domain.irregular)
    )
    return batch * each * (1 + request.complex) + waiting + 2**27 * paired


def result_bytes(request: Request) -> int:
    """What the results and their temporaries take, beside the Partial."""
    wants, points = request.wants, math.prod(request.domain.shape)
    floating = any(variable.mean is None for variable in request.variables.values())
    together = len(request.variables) if wants("cross_spectrum") else 1
    temporary = max(
        points * (592 if wants("errors") else 16) * wants("moments"),
        points * (16 + 64 * floating + 24 * wants("radial_spectrum")) * together * wants(*SPECTRA),
        points * 24 * len(request.options.thresholds or ()) * wants("errors"),
        56 * _lattice_points(request) + 96 * _lags(request) * wants("variogram"),
        3 * state_bytes(request) // 2 * wants(*STATIONS),
        (points * 64 + 16 * request.quantile_width) * wants("quantiles"),
    )
    return outputs.total_bytes(request) + temporary * (1 + request.complex) + _SMALL_BYTES


def _summary_bytes(request: Request) -> int:
    """Of one variable's sorted values, with their count and error at each point."""
    return math.prod(request.domain.shape) * (request.quantile_width * request.itemsize + 16)


def _lattice_points(request: Request) -> int:
    """Of the padded transforms behind covariances, if there are any."""
    if request.domain.irregular or not request.wants("covariance", "cross_covariance", "variogram"):
        return 0
    sizes = zip(request.domain.shape, request.reach, strict=True)
    return math.prod(fast_size(n + reach) for n, reach in sizes)


def _lags(request: Request) -> int:
    return math.prod(2 * reach + 1 for reach in request.reach) if _lattice_points(request) else 0
