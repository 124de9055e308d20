"""Each estimator against NumPy, SciPy or a direct sum."""

import functools
import itertools

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal, stats

import fieldmill
from fieldmill.analysis import samples, summary
from fieldmill.config.statistics_spec import ESTIMATORS
from fieldmill.estimation import outputs, partial
from support import config, products

AXES = ("time", "z", "y", "x")


def dataset(step=0.5, **arrays):
    shape = next(iter(arrays.values())).shape[1:]
    dims = AXES[-len(shape) :]
    coords = {dim: np.arange(n) * step for dim, n in zip(dims, shape, strict=True)}
    return xr.Dataset({name: (("realization", *dims), v) for name, v in arrays.items()}, coords)


def noise(shape, seed=0, complex=False):
    rng = np.random.default_rng(seed)
    return rng.gamma(3, size=shape) + (1j * rng.normal(2, size=shape) if complex else 0)


def with_gaps(values):
    return np.where(np.random.default_rng(9).random(values.shape) < 0.2, np.nan, values)


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("extra", [[], ["errors"]])
def test_moments_at_each_point_and_pooled(gaps, extra):
    values = noise((40, 3, 5))
    values[20:] = with_gaps(values[20:]) if gaps else values[20:]
    found = fieldmill.statistics(dataset(f=values + 1e6), compute=["moments", "pooled", *extra])
    for scope, axis in ("f", 0), ("f_pooled", None):
        for name, expected in {
            "mean": np.nanmean(values, axis) + 1e6,
            "variance": np.nanvar(values, axis, ddof=1),
            "skewness": stats.skew(values, axis, nan_policy="omit"),
            "kurtosis": stats.kurtosis(values, axis, nan_policy="omit"),
        }.items():
            assert_allclose(found[f"{scope}_{name}"], expected, rtol=0, atol=1e-7)
    assert found.f_pooled_count == np.isfinite(values).sum()
    assert ("f_count" in found) == gaps
    if extra:
        assert_allclose(found.f_mean_error, stats.sem(values, nan_policy="omit"), rtol=1e-7)


def test_standard_errors_match_the_spread_of_independent_estimates():
    values = np.random.default_rng(3).beta(2, 5, size=(1000, 600))
    found = fieldmill.statistics(dataset(f=values), compute=["moments", "errors"], thresholds=0.4)
    for name in ("mean", "variance", "skewness", "kurtosis", "exceedance"):
        stated = np.sqrt((found[f"f_{name}_error"] ** 2).mean())
        # A standard deviation of 600 values is known to 1/√1200.
        assert abs(found[f"f_{name}"].std() / stated - 1) < 4 / np.sqrt(1200), name


def test_pooled_errors_allow_for_correlation_in_space():
    levels = noise((50, 1))
    found = fieldmill.statistics(dataset(f=levels + np.zeros(30)), compute=["pooled", "errors"])
    assert_allclose(found.f_pooled_mean_error, stats.sem(levels[:, 0]))


@pytest.mark.parametrize("chunk", [1, 3, 20])
def test_an_antithetic_pair_is_one_sample(chunk):
    half = np.random.default_rng(4).normal(size=(10, 1, 6))
    values = np.exp(half * [[1], [-1]])
    data = dataset(f=values.reshape(20, 6)).assign_coords(realization=np.arange(20))
    data.f.attrs["antithetic"] = 1
    errors = functools.partial(fieldmill.statistics, compute=["moments", "pooled", "errors"])
    found = errors(data.chunk(realization=chunk), thresholds=1.5)
    assert_allclose(found.f_mean_error, stats.sem(values.mean(1)))
    assert_allclose(found.f_pooled_mean_error, stats.sem(values.mean((1, 2))))
    assert_allclose(found.f_exceedance_error[0], stats.sem((values > 1.5).mean(1)), atol=1e-12)
    assert_allclose(errors(data.isel(realization=np.s_[::2])).f_mean_error, stats.sem(values[:, 0]))
    with pytest.raises(fieldmill.ConfigError, match="breaks some antithetic pairs"):
        errors(data.isel(realization=np.s_[1:]))


@pytest.mark.parametrize("limits", [None, [1, 4]])
def test_extremes_exceedance_and_histogram(limits):
    values = with_gaps(noise((30, 4, 5)))
    found = fieldmill.statistics(
        dataset(f=values), compute="extremes", thresholds=[4, 2], bins=12, range=limits
    )
    assert_array_equal(found.f_minimum, np.nanmin(values, 0))
    assert found.f_pooled_maximum == np.nanmax(values)
    known = np.isfinite(values)
    assert_allclose(found.f_exceedance.sel(threshold=4), (values > 4).sum(0) / known.sum(0))
    assert_allclose(found.f_pooled_exceedance.sel(threshold=2), (values[known] > 2).mean())
    assert_array_equal(found.f_histogram, np.histogram(values[known], found.f_bin_edges)[0])
    assert found.f_histogram.sum() + found.f_histogram_outside == known.sum()
    assert (found.f_histogram_outside > 0) == bool(limits)


@pytest.mark.parametrize("scale", [1e-30, 1, -1e30])
def test_quantiles_are_within_their_stated_error(scale):
    values = with_gaps(noise((300, 7))) * scale
    values[:, 0] = scale
    levels = [0, 0.01, 0.5, 0.9, 1]
    found = fieldmill.statistics(dataset(f=values), compute=[], quantiles=levels)
    miss = abs(found.f_quantile - np.nanquantile(values, levels, axis=0))
    assert (miss <= found.f_quantile_error + 1e-14 * abs(scale)).all()
    assert (found.f_quantile_error <= (np.nanmax(values, 0) - np.nanmin(values, 0)) / 31).all()


@pytest.mark.parametrize("complex", [False, True])
@pytest.mark.parametrize("shape", [(6,), (7,), (4, 5), (3, 2, 4), (2, 3, 3, 2)])
def test_the_spectral_matrix_is_the_direct_sum_and_keeps_parseval(shape, complex):
    f, g = (noise((3, *shape), seed, complex) for seed in (1, 2))
    found = fieldmill.statistics(
        dataset(f=f, g=g), compute=["spectrum", "cross_spectrum", "radial_spectrum"]
    )
    modes = [found[dim].values for dim in found.f_spectrum.dims]
    k = np.reshape(np.meshgrid(*modes, indexing="ij"), (len(shape), -1))
    waves = np.exp(-0.5j * np.indices(shape).reshape(len(shape), -1).T @ k) / f[0].size
    a, b = ((each - each.mean()).reshape(3, -1) @ waves for each in (f, g))
    cell = np.prod([each[1] - each[0] for each in modes])
    cross, own, other = ((p * q.conj()).mean(0) / cell for p, q in ((a, b), (a, a), (b, b)))
    assert_allclose(found.f_g_cross_spectrum.values.ravel(), cross, atol=1e-12)
    assert_allclose(found.f_spectrum.values.ravel(), own.real, atol=1e-12)
    coherency = found.f_g_coherence * np.exp(1j * found.f_g_phase)
    assert_allclose(coherency.values.ravel(), cross / np.sqrt(own * other), atol=1e-9)
    assert_allclose(found.f_spectrum.sum() * cell, f.var())
    assert_allclose(found.f_radial_spectrum.sum() * found.k[1], f.var())
    assert found.modes.sum() == np.prod(shape[-3:])


def test_a_wave_falls_in_its_own_shell():
    y, x = np.indices((16, 16)) * 0.5
    wave = np.cos(2 * np.pi * (3 * x - 4 * y) / 8)
    found = fieldmill.statistics(dataset(f=wave[None]), compute="radial_spectrum")
    assert found.f_radial_spectrum.idxmax() == pytest.approx(2 * np.pi * 5 / 8)
    assert found.modes[:3].values.tolist() == [1, 8, 12]


@pytest.mark.parametrize("window", ["boxcar", "hann", "blackman"])
@pytest.mark.parametrize("detrend", [None, "mean", "linear"])
def test_windows_and_detrending_agree_with_scipy(window, detrend):
    f, g = noise((5, 33), 1) + 0.1 * np.arange(33), noise((5, 33), 2)
    found = fieldmill.statistics(
        dataset(f=f, g=g), compute="cross_spectrum", window=window, detrend=detrend
    )
    trend = {None: False, "mean": "constant"}.get(detrend, detrend)
    # SciPy conjugates its first argument, and its density is per hertz.
    _, expected = signal.csd(
        g - g.mean(), f - f.mean(), 2, window, 33, detrend=trend, return_onesided=False
    )
    expected = np.fft.fftshift(expected.mean(0)) / (2 * np.pi)
    assert_allclose(found.f_g_cross_spectrum, expected, atol=1e-12)


@pytest.mark.parametrize("complex", [False, True])
@pytest.mark.parametrize("gaps", [False, True])
def test_covariances_and_variograms_are_the_direct_sums(complex, gaps):
    f, g = (noise((4, 4, 5), seed, complex) for seed in (1, 2))
    f[2:] = with_gaps(f[2:]) if gaps else f[2:]
    found = fieldmill.statistics(
        dataset(f=f, g=g), compute=["covariance", "cross_covariance", "variogram"], max_lag=99
    )
    assert found.f_covariance.shape == (7, 9)
    known, ones = np.isfinite(f) * 1.0, np.ones(f.shape)
    a, b = np.nan_to_num(f - np.nanmean(f)) * known, g - g.mean()
    for lag in itertools.product(range(-3, 4), range(-4, 5)):
        at = found.sel(lag_y=lag[0] / 2, lag_x=lag[1] / 2)

        def total(p, q, lag=lag):
            return products(p, q, lag).sum() * (4 - abs(lag[0])) * (5 - abs(lag[1]))

        assert_allclose(at.f_pairs, total(known, known))
        assert_allclose(at.f_covariance, total(a, a) / total(known, known), atol=1e-12)
        assert_allclose(at.f_g_covariance, total(a, b) / total(known, ones), atol=1e-12)
        assert_allclose(at.f_g_covariance_biased, total(a, b) / known.sum(), atol=1e-12)
        squares = total(abs(a) ** 2, known) + total(known, abs(a) ** 2) - 2 * total(a, a).real
        assert_allclose(at.f_variogram, squares / 2 / total(known, known), atol=1e-12)


@pytest.mark.parametrize("scattered", [False, True])
def test_directional_variograms_are_the_means_over_their_pairs(scattered):
    data = dataset(f=with_gaps(noise((2, 7, 7))))
    flat = data.stack(point=["y", "x"]).reset_index("point")
    found = fieldmill.statistics(flat if scattered else data, compute=[], directions=[0, 60, 120])
    a, b = np.triu_indices(49, 1)
    lags = (flat.x + 1j * flat.y).values
    lags, halves = lags[a] - lags[b], (flat.f.values[:, a] - flat.f.values[:, b]) ** 2 / 2
    width = float(found.distance[1] - found.distance[0])
    for direction, distance in itertools.product(found.direction.values, found.distance.values):
        off = (np.degrees(np.angle(lags)) - direction + 90) % 180 - 90
        beyond = abs(lags) - distance - 1e-9
        inside = halves[:, (abs(off) <= 30 + 1e-6) & (abs(beyond) < width / 2)]
        at = found.sel(direction=direction, distance=distance)
        assert at.f_directional_pairs == np.isfinite(inside).sum()
        if at.f_directional_pairs:
            assert_allclose(at.f_directional_variogram, np.nanmean(inside))


def records(values):
    places = {"x": ("station", [0.0, 30, 5]), "y": ("station", [0.0, 40, -12])}
    coords = {"time": np.arange(len(values)) * 0.1, "station": ["a", "b", "c"], **places}
    return xr.DataArray(values, coords, ("time", "station"), name="u")


def test_station_records_agree_with_numpy_and_scipy():
    values = noise((500, 3)) @ noise((3, 3), 1)
    found = fieldmill.statistics(records(values), segment=64)
    assert_allclose(found.u_station_covariance, np.cov(values.T))
    assert found.separation.sel(station_1="a").values.tolist() == [0, 50, 13]
    assert found.separation_y.sel(station_1="b", station_2="c") == 52
    pair = found.sel(station_1="a", station_2="b")
    hertz, cross = signal.csd(values[:, 1], values[:, 0], 10, nperseg=64)
    assert_allclose(found.station_omega, 2 * np.pi * hertz)
    assert_allclose(pair.u_station_spectrum[1:-1], cross[1:-1] / (4 * np.pi))
    assert_allclose(abs(pair.u_coherency) ** 2, signal.coherence(*values.T[:2], nperseg=64)[1])


def test_a_gap_at_one_station_costs_only_its_own_pairs():
    values = noise((500, 3))
    whole = fieldmill.statistics(records(values), segment=50)
    values[:100, 2] = np.nan
    found = fieldmill.statistics(records(values), segment=50)
    later = fieldmill.statistics(records(values[100:]), segment=50)
    for name in ("u_station_covariance", "u_coherency"):
        assert_allclose(found[name][..., 0, 1], whole[name][..., 0, 1])
        assert_allclose(found[name][..., 0, 2], later[name][..., 0, 2])


@functools.cache
def everything():
    data = dataset(f=noise((14, 8, 3), 1) + 50, g=noise((14, 8, 3), 2)).rename(y="time")
    options = {
        "compute": [n for n in ESTIMATORS if n not in ("angular_spectrum", "probability")],
        "thresholds": [3, 53],
        "window": "hann",
    }
    request = summary.request_for(samples.of(data), options)
    return data, request, fieldmill.statistics(data, **options)


@settings(max_examples=25)
@given(cuts=st.lists(st.integers(0, 14), max_size=5), shuffler=st.randoms())
def test_any_split_and_merge_order_gives_the_same_answer(cuts, shuffler):
    data, request, expected = everything()
    parts = []
    for rows in np.split(np.arange(14), sorted(cuts)):
        parts.append(partial.empty(request, {"f": 40.0}))
        for batch in filter(len, np.split(rows, [2])):
            parts[-1].update({name: data[name].values[batch] for name in data})
    while len(parts) > 1:
        shuffler.shuffle(parts)
        parts.append(partial.merge(parts.pop(), parts.pop()))
    found = dict(parts[0].results())
    assert found.keys() == outputs.arrays(request).keys()
    for name, values in expected.items():
        if name.endswith("phase"):  # π is −π.
            values, found[name] = np.cos(values), np.cos(found[name])
        assert_allclose(found[name], values, rtol=1e-7, atol=1e-9, err_msg=name)


def test_run_stores_what_statistics_gives(run, tmp_path):
    options = {
        "compute": [n for n in ESTIMATORS if n not in ("angular_spectrum", "probability")],
        "thresholds": [2.5],
        "max_lag": {"x": 4},
    }
    grid = {"shape": {"x": 5, "time": 12}, "units": {"x": "m", "time": "days since 2000-01-01"}}
    spec = config(grid=grid, size=21, dtype="float64", chunks={"realization": 3})
    spec["fields"] = {name: spec["fields"]["f"] | {"mean": 2, "units": "m/s"} for name in "gf"}
    spec["ensemble"]["antithetic"] = True
    run(spec | {"statistics": options}, tmp_path / "a.zarr")
    stored = fieldmill.open(tmp_path / "a.zarr", group="stats")
    found = fieldmill.statistics(tmp_path / "a.zarr", **options)
    phases = ["f_g_phase"]
    xr.testing.assert_allclose(found.drop_vars(phases), stored.drop_vars(phases), atol=1e-7)
    assert {name: found[name].attrs for name in found.variables} == {
        name: stored[name].attrs for name in stored.variables
    }
    assert stored.f_spectrum.units == "(m/s)^2 days m"
    assert stored.omega.units == "rad days^-1"
