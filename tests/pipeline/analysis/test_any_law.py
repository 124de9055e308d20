"""Statistics of values that are not Gaussian, not of order 1, or not a field."""

import dask
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import fieldmill
from fieldmill.analysis import streaming
from fieldmill.errors import Caution
from fieldmill_engine.estimators import ranks
from support import config

LEVELS = [0.1, 0.5, 0.9]
SKEWED = {"model": "exponential", "length": 3, "variance": 4, "transform": "exp"}


@pytest.fixture(scope="module")
def gaussian():
    return fieldmill.generate(config(size=40, dtype="float64")).load()


def assert_within_rank(found, values, error):
    below, up_to = ((test(values[:, None], found)).mean(0) for test in (np.less, np.less_equal))
    levels = np.reshape(LEVELS, (-1, 1, 1))
    assert (below <= levels + error).all()
    assert (up_to >= levels - error).all()


def test_the_quantiles_of_a_small_skewed_ensemble_are_exact(run, tmp_path):
    spec = config(SKEWED, size=200, grid={"shape": {"x": 32, "y": 32}})
    values = run(spec | {"statistics": {"quantiles": LEVELS}}, tmp_path / "s").f.values
    stats = fieldmill.open(tmp_path / "s", group="stats")
    assert_allclose(stats.f_quantile, np.quantile(values.astype(float), LEVELS, axis=0), 1e-12)
    assert not stats.f_quantile_error.any()


def test_a_run_too_large_to_hold_keeps_the_error_in_rank(run, tmp_path, monkeypatch):
    monkeypatch.setattr(ranks, "_HELD_WHOLE", 0)
    spec = config(SKEWED, size=1100, chunks={"realization": 100})
    values = run(spec | {"statistics": {"quantiles": LEVELS}}, tmp_path / "s").f.values
    stats = fieldmill.open(tmp_path / "s", group="stats")
    assert stats.f_quantile_error.all()
    assert_within_rank(stats.f_quantile.values, values, 1 / 64)


def test_quantiles_do_not_depend_on_the_threads(monkeypatch):
    monkeypatch.setattr(ranks, "_HELD_WHOLE", 0)
    monkeypatch.setattr(streaming, "_BATCH_BYTES", 500)
    monkeypatch.setattr(streaming, "_STREAMED_BYTES", 1)
    values = np.random.default_rng(0).lognormal(0, 3, (2000, 2, 3))
    data, found = xr.DataArray(values, dims=("realization", "y", "x"), name="f"), []
    for threads in (1, 7):
        with dask.config.set(num_workers=threads):
            found.append(fieldmill.statistics(data, compute=[], quantiles=LEVELS).f_quantile)
    assert_array_equal(*found)
    assert_within_rank(found[0].values, values, 1 / 64)


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("reduce", [lambda f: f.max(["y", "x"]), lambda f: f.isel(x=3, y=3)])
def test_a_realization_may_be_one_number(gaussian, reduce, lazy):
    numbers = reduce(gaussian.f.chunk(realization=7) if lazy else gaussian.f)
    found = fieldmill.statistics(numbers, quantiles=LEVELS, thresholds=1, bins=8)
    assert dict(found.f_quantile.sizes) == {"level": 3}
    assert_allclose(found.f_quantile, np.quantile(numbers.values, LEVELS))
    assert_allclose(found.f_variance.item(), numbers.var(ddof=1))
    assert_allclose(found.f_exceedance.item(), (numbers > 1).mean())
    assert "f_spectrum" not in found


def test_one_number_each_has_no_spectrum_but_one_record_has(gaussian):
    numbers = gaussian.f.max(["y", "x"])
    with pytest.raises(fieldmill.ConfigError, match=r"each realization is one number.*dim=False"):
        fieldmill.statistics(numbers, compute="spectrum")
    with pytest.raises(fieldmill.ConfigError, match="one number for each realization"):
        fieldmill.fit(numbers)
    assert fieldmill.statistics(numbers, dim=False).f_spectrum.size == 40
    assert (
        fieldmill.statistics(
            numbers.drop_vars("realization").rename(realization="sample")
        ).f_spectrum.size
        == 40
    )


def test_numbers_named_like_an_axis_are_not_taken_for_positions(gaussian):
    numbers = xr.Dataset({"height": gaussian.f.max(["y", "x"]), "f": gaussian.f.min(["y", "x"])})
    assert_allclose(fieldmill.statistics(numbers).height_mean, numbers.height.mean())


def test_quantiles_of_one_field_come_with_a_warning(gaussian):
    with pytest.warns(Caution, match="the data is one field"):
        fieldmill.statistics(gaussian.f.isel(realization=0), quantiles=LEVELS)


def test_a_class_is_not_above_its_own_value():
    values = np.tile(np.float32([[0.1], [0.3], [0.3], [0.7]]), 2)
    data = xr.DataArray(values, dims=("realization", "x"), name="f")
    found = fieldmill.statistics(data, compute=[], thresholds=[0.1, 0.3], range=[0.1, 0.3], bins=2)
    assert found.f_pooled_exceedance.values.tolist() == [0.75, 0.25]
    assert found.f_histogram.values.tolist() == [2, 4]


def test_stations_may_differ_in_mean_and_scale():
    noise = np.random.default_rng(0).standard_normal((12, 20, 3)) @ np.tri(3)
    scales = np.array([1e-3, 1e-20, 1])
    values = noise * scales + [1e6, 0, -5]
    data = xr.DataArray(values, dims=("realization", "time", "station"), name="u")
    found = fieldmill.statistics(data.chunk(realization=1), compute="station_covariance")
    expected = np.cov(noise.reshape(-1, 3).T) * np.outer(scales, scales)
    assert_allclose(found.u_station_covariance, expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("change", "count"),
    [
        (lambda f: np.exp(3 * f), 40),
        (lambda f: 1e-9 * np.exp(f), 40),
        (lambda f: 1e-9 * (f + 9), 3),
    ],
    ids=["skewed", "small", "few"],
)
def test_a_stated_mean_that_no_longer_holds_is_not_used(gaussian, change, count):
    field = gaussian.f[:count]
    data = field.copy(data=change(field.values))
    found = fieldmill.statistics(data, compute="covariance").f_covariance
    assert_allclose(found.sel(lag_x=0, lag_y=0), data.var())


def test_a_stated_mean_that_holds_is_used_for_a_skewed_field():
    data = fieldmill.generate(config(SKEWED, size=20, dtype="float64")).f.load()
    found = fieldmill.statistics(data, compute="covariance").f_covariance
    assert_allclose(found.sel(lag_x=0, lag_y=0), ((data - np.exp(2)) ** 2).mean())


def test_a_small_shift_of_a_large_mean_is_noticed(gaussian):
    data = gaussian.f.copy(data=1e6 + 0.5 + 1e-3 * gaussian.f.values)
    data.attrs |= {"model_mean": 1e6, "variance": 1e-6}
    found = fieldmill.statistics(data, compute="covariance").f_covariance
    assert_allclose(found.sel(lag_x=0, lag_y=0), data.var(), rtol=1e-6)


def test_a_run_keeps_a_small_variance_beside_a_large_mean_that_varies(run, tmp_path):
    field = {"model": "exponential", "length": 3, "variance": 1e-6, "mean": 1e6}
    spec = config(field | {"trend": {"x": 1e-4}}, dtype="float64")
    values = run(spec | {"statistics": {"compute": ["covariance"]}}, tmp_path / "s").f.values
    found = fieldmill.open(tmp_path / "s", group="stats").f_covariance
    assert_allclose(found.sel(lag_x=0, lag_y=0), values.var(), rtol=1e-6)
