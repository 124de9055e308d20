"""The engine's estimators that answer a request."""

from collections.abc import Iterator, Mapping

import numpy as np

from fieldmill.config.statistics_spec import SPECTRA
from fieldmill.estimation.request import Request
from fieldmill_engine.estimators.angular import AngularSpectrum
from fieldmill_engine.estimators.base import Centre, Estimator, InPairs
from fieldmill_engine.estimators.covariance import Covariance
from fieldmill_engine.estimators.histogram import AdaptiveHistogram, Histogram
from fieldmill_engine.estimators.moments import QueuedMoments
from fieldmill_engine.estimators.power_sums import GappedMoments, PowerSums
from fieldmill_engine.estimators.probability import Probability
from fieldmill_engine.estimators.quantiles import Quantiles
from fieldmill_engine.estimators.records import EvolutionarySpectrum, ResponseSpectrum
from fieldmill_engine.estimators.scattered import Coherency, PairVariogram, StationCovariance
from fieldmill_engine.estimators.spectra import Spectra
from fieldmill_engine.estimators.tails import Exceedance, Extremes


def estimators(
    request: Request, guesses: Mapping[str, complex]
) -> Iterator[tuple[tuple[str, ...], Estimator]]:
    """Each with the names of the variables that it takes."""
    domain, options, wants = request.domain, request.options, request.wants
    singles: list[tuple[str, ...]] = [(name,) for name in request.variables]

    def centres(names: tuple[str, ...]) -> tuple[Centre, ...]:
        means = {name: request.variables[name].mean for name in names}
        return tuple(
            Centre(guesses.get(name, 0.0), floating=True) if mean is None else Centre(mean)
            for name, mean in means.items()
        )

    for names in singles:
        yield from ((names, each) for each in _of_values(request))
        if wants("probability") and (named := request.variables[names[0]].classes):
            yield names, Probability(dict(named))
        if wants("variogram") and domain.irregular:
            yield names, PairVariogram(domain.distances_from(), request.lag_classes)
        if wants("station_covariance"):
            yield names, StationCovariance(domain.place_count, centres(names)[0])
        if wants("angular_spectrum"):
            lat, lon = (domain.positions[name] for name in domain.globe or ())
            yield names, AngularSpectrum(lat, lon, centres(names)[0])
        if wants("response_spectrum"):
            damping = 0.05 if options.damping is None else options.damping
            yield names, ResponseSpectrum(domain.steps[str(domain.time)], request.periods, damping)
        if wants("evolutionary_spectrum"):
            step = domain.steps[str(domain.time)]
            yield names, EvolutionarySpectrum(request.segment, step, options.window or "hann")
        if wants("coherency"):
            step = domain.steps[str(domain.time)]
            yield names, Coherency(request.segment, step, options.window or "hann")
    if domain.irregular:
        return
    grid, radial = request.grid, wants("radial_spectrum")
    if wants(*SPECTRA):
        for names in [tuple(sorted(request.variables))] if wants("cross_spectrum") else singles:
            yield names, Spectra(grid, centres(names), options.window, options.detrend, radial)
    if wants("covariance", "variogram"):
        classes = request.lag_classes if wants("variogram") else None
        for names in singles:
            yield names, Covariance(grid, request.reach, centres(names), options.detrend, classes)
    for pair in request.pairs() if wants("cross_covariance") else ():
        yield pair, Covariance(grid, request.reach, centres(pair), options.detrend)


def _of_values(request: Request) -> Iterator[Estimator]:
    """Those that take no notice of where the points are, beyond the area that each stands for."""
    shape, options, wants = request.domain.shape, request.options, request.wants
    errors, areas = wants("errors"), request.domain.areas()
    group = 2 if request.paired and errors else 1

    def sampled(estimator: Estimator) -> Estimator:
        return InPairs(estimator) if group == 2 else estimator

    if wants("moments") and errors:
        yield sampled(PowerSums(shape, errors, request.complex, group))
    elif wants("moments"):
        moments = QueuedMoments.empty(shape, request.complex)
        yield GappedMoments(shape, moments) if request.gaps else moments
    if wants("pooled"):
        yield sampled(PowerSums((), errors, request.complex, group, areas))
    if wants("extremes"):
        yield Extremes()
    if wants("exceedance"):
        yield sampled(Exceedance(tuple(options.thresholds or ()), errors, group, areas))
    if wants("histogram") and options.range:
        yield Histogram(np.linspace(options.range[0], options.range[1], request.bins + 1))
    elif wants("histogram"):
        yield AdaptiveHistogram(request.bins)
    if wants("quantiles"):
        yield Quantiles(shape, request.levels, request.quantile_width)
