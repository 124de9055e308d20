"""Marginals, transforms, trends and antithetic pairs, from the config to the values."""

import math
import re

import numpy as np
import pytest
import xarray as xr
from scipy import ndimage, special, stats

import fieldmill
from fieldmill.building import simulations
from fieldmill.config.loading import read
from fieldmill_engine.covariance.laws import Lognormal
from support import ROOT, config, miss, products, sample, worst_lag

FIELD = {"model": "exponential", "length": 3}
LAGS = [(0, 0), (0, 1), (1, -1), (2, 2), (0, 6)]
DATA = np.random.default_rng(1).gamma(1.5, 10, 200).round(1)
FACIES = {"name": "facies", "proportions": [0.2, 0.5, 0.3], "values": [7, 1, 4]}
LOGNORMAL = {"marginal": "lognormal", "mean": 1}
TIED = {"coherence": [{"between": ["f", "g"], "value": 0.6, "shift": {"x": 1}}]}


def made(keys, size=4000, **options):
    return sample(config(FIELD | keys, size=size, dtype="float64", **options))["f"]


def correlation(y, x):
    return math.exp(-math.hypot(x, y) / 3)


@pytest.mark.parametrize(
    ("marginal", "law"),
    [
        ("lognormal", stats.lognorm(math.sqrt(math.log(2)), scale=2 / math.sqrt(2))),
        ({"name": "gamma", "a": 1}, stats.expon(scale=2)),
        ({"name": "beta", "a": 0.5, "b": 0.5}, stats.arcsine(2 - 8**0.5, 2 * 8**0.5)),
    ],
)
def test_a_marginal_has_the_stated_law_and_correlation(marginal, law):
    f = made({"marginal": marginal, "mean": 2, "variance": 4}, 8000)
    assert stats.kstest(f[:, 4, 5], law.cdf).pvalue > 1e-3
    assert miss(f.mean(axis=(1, 2)), 2, 0) < 4
    assert worst_lag(f / 2 - 1, f / 2 - 1, correlation, LAGS) < 4

    unsolved = law.ppf(special.ndtr(made({}, 8000))) / 2 - 1
    assert worst_lag(unsolved, unsolved, correlation, LAGS) > 4


def test_the_gaussian_field_under_a_lognormal_has_the_solved_correlation():
    keys = LOGNORMAL | {"variance": math.e - 1, "length": -1 / math.log(0.4559)}
    logs = np.log(made(keys)) + 0.5
    assert miss(products(logs, logs, (0, 1)), 0.5785) < 4
    assert miss(products(logs, logs, (0, 1)), 0.4559) > 4


def test_the_certificate_is_that_of_the_delivered_values():
    """From the closed form, where the Gaussian field's clipped weights leave a large error."""
    field = LOGNORMAL | {"model": "gaussian", "length": 4, "variance": 3}
    grid = {"shape": {"x": 64}, "periodic": True}
    plan = fieldmill.plan(config(field, grid=grid, method={"tolerance": 0.1}))
    wanted = np.exp(-((np.minimum(np.arange(64), 64 - np.arange(64)) / 4) ** 2))
    underneath = np.fft.irfft(np.maximum(np.fft.rfft(np.log1p(3 * wanted)).real, 0))
    delivered = (4 ** (underneath / underneath[0]) - 1) / 3
    assert plan.covariance_error == pytest.approx(np.abs(delivered - wanted).max(), rel=1e-5)
    assert plan.covariance_error > 1e-3


def test_an_empirical_law_is_that_of_the_data(tmp_path):
    path = tmp_path / "cores.csv"
    path.write_text("id;K\n" + "".join(f"c{j};{v}\n".replace(".", ",") for j, v in enumerate(DATA)))
    keys = {"marginal": {"name": "empirical", "file": str(path), "column": "k"}}
    field = fieldmill.load(config(FIELD | keys)).fields["f"]
    assert field.mean == pytest.approx(DATA.mean())
    assert field.variance == pytest.approx(DATA.var() - (np.diff(np.sort(DATA)) ** 2).sum() / 1200)
    f = made(keys)
    assert (f.min(), f.max()) == pytest.approx((DATA.min(), DATA.max()))
    for level in np.quantile(DATA, [0.1, 0.5, 0.9]):
        assert miss((f <= level).mean(axis=(1, 2)), (level >= DATA).mean(), 1 / len(DATA)) < 4
    unit = (f - field.mean) / math.sqrt(field.variance)
    assert worst_lag(unit, unit, correlation, LAGS) < 4

    moved = made(keys | {"mean": 5, "variance": 1}, 10)
    np.testing.assert_allclose(moved - 5, unit[:10], atol=1e-9)


def test_tied_fields_keep_their_cross_covariance_under_marginals():
    spec = config(size=6000) | TIED
    spec["fields"] = {"f": FIELD | LOGNORMAL, "g": FIELD | {"variance": 4}}
    assert fieldmill.plan(spec).covariance_error <= 1e-3
    both = sample(spec)
    f, g = both["f"] - 1, both["g"] / 2
    assert both["f"].min() > 0
    assert worst_lag(f, g, lambda y, x: 0.6 * correlation(y, x + 1), [*LAGS, (0, -1)]) < 4
    assert worst_lag(g, g, correlation, LAGS) < 4


def test_a_model_given_by_its_spectrum_takes_a_marginal():
    field = {"model": "power_law", "exponent": -1, "variance": 0.25}
    spec = config(field | LOGNORMAL, size=4000, grid={"periodic": True}, method={"tolerance": 0.01})
    f, wanted = sample(spec)["f"] - 1, fieldmill.describe(spec).Q
    assert worst_lag(f, f, lambda y, x: wanted.sel(lag_y=y, lag_x=x).item(), LAGS[:4], 0.0025) < 4


def test_exp_and_a_trend_act_on_the_stated_gaussian_field():
    keys, grid = {"mean": -11, "variance": 2}, {"origin": {"x": 100}, "spacing": {"y": 2}}
    found = made(keys | {"transform": "exp", "trend": {"x": 0.01, "y": -0.1}}, 5, grid=grid)
    trend = 0.01 * (100 + np.arange(12)) - 0.2 * np.arange(9)[:, None]
    np.testing.assert_allclose(np.log(found), made(keys, 5, grid=grid) + trend)


def test_facies_have_their_proportions_and_order():
    keys = {"mean": 3, "variance": 9}
    f, gaussian = made(keys | {"transform": FACIES}), made(keys)
    for code, share in zip(FACIES["values"], FACIES["proportions"], strict=True):
        assert miss((f == code).mean(axis=(1, 2)), share) < 4
    assert gaussian[f == 7].max() < gaussian[f == 1].min() < gaussian[f == 4].min()


def test_zinn_harvey_keeps_the_law_and_connects_the_chosen_values():
    keys = {"model": "gaussian", "length": 8, "mean": 2, "variance": 4}
    f = made(keys | {"transform": "zinn_harvey"})
    assert stats.kstest(f[:, 4, 5], stats.norm(2, 2).cdf).pvalue > 1e-3

    def largest_body(transform):
        """Of the highest 40% of a field, the share that is one connected body."""
        (f,) = made(keys | {"transform": transform}, 1, grid={"shape": {"x": 256, "y": 256}})
        sizes = np.bincount(ndimage.label(f > np.quantile(f, 0.6))[0].ravel())[1:]
        return sizes.max() / sizes.sum()

    assert largest_body("zinn_harvey") > 0.8
    assert largest_body(None) < 0.4
    assert largest_body({"name": "zinn_harvey", "connect": "low"}) < 0.1


def test_a_gridded_mean_is_interpolated_onto_the_grid(tmp_path):
    x, y = np.array([12.0, 5, -1]), np.array([0.0, 8])
    xr.DataArray(x[:, None] * y, {"X": x, "Y": y}, name="m").to_netcdf(tmp_path / "m.nc")
    plain, wanted = made({"mean": 1}, 2), np.arange(12) * np.arange(9)[:, None]
    found = made({"mean": 1, "trend": {"file": str(tmp_path / "m.nc")}}, 2)
    np.testing.assert_allclose(found, plain + wanted, atol=1e-12)
    profile = xr.DataArray(np.arange(9.0) ** 2, dims="y")
    found = made({"mean": 1, "trend": {"file": profile}}, 2)
    np.testing.assert_allclose(found, plain + profile.values[:, None], atol=1e-12)


def test_scattered_points_take_a_trend_and_a_transform():
    def at_points(keys):
        spec = config(FIELD | keys, method={"waves": 16}) | {"grid": {"points": {"x": [0, 2.5]}}}
        return fieldmill.plan(spec).realize(0)["f"]

    trend = {"x": 1, "file": xr.DataArray([0.0, 1.0], {"x": [0, 5]})}
    found = np.log(at_points({"trend": trend, "transform": "exp"})) - at_points({})
    np.testing.assert_allclose(found, [0, 3], atol=1e-5)


STAGES = [
    LOGNORMAL | {"trend": {"x": 0.5}},
    {"marginal": {"name": "gamma", "a": 2}},
    {"marginal": {"file": DATA}},
    {
        "transform": "exp",
        "mean": 1,
        "trend": {"file": xr.DataArray(np.eye(9, 12), dims=["y", "x"])},
    },
    {"transform": ["zinn_harvey", FACIES]},
]


@pytest.mark.parametrize("keys", STAGES)
def test_the_stages_work_on_any_block_and_invert(keys):
    spec = fieldmill.load(config(FIELD | keys))
    assert fieldmill.load(spec.to_dict()) == spec
    stages, window = simulations.chain(spec, "f"), (slice(2, 8, 2), slice(3, 9))
    gaussian = np.random.default_rng(0).standard_normal((3, 9, 12))
    whole = stages.from_gaussian(gaussian)
    block = stages.from_gaussian(gaussian[:, *window], window)
    np.testing.assert_array_equal(block, whole[:, *window])
    if not stages.obstacle:
        np.testing.assert_allclose(stages.to_gaussian(block, window), gaussian[:, *window])


@pytest.mark.parametrize(
    "field", [FIELD, {"model": "gaussian", "velocity": {"x": 1}}], ids=["lattice", "evolving"]
)
def test_antithetic_pairs_mirror_each_other_in_any_chunks(field):
    spec = config(field, size=7, grid={"shape": {"x": 12, "time": 4}}, chunks={"realization": 3})
    plain = sample(spec)["f"]
    spec["ensemble"]["antithetic"] = True
    paired, plan = sample(spec)["f"], fieldmill.plan(spec)
    np.testing.assert_array_equal(paired[0::2], plain[:4])
    np.testing.assert_array_equal(paired[1::2], -plain[:3])
    np.testing.assert_array_equal([plan.realize(i)["f"] for i in range(7)], paired)


def test_antithetic_pairs_mirror_the_gaussian_field_under_a_marginal():
    spec = config(FIELD | LOGNORMAL, size=2)
    spec["ensemble"]["antithetic"] = True
    np.testing.assert_allclose(sample(spec)["f"].prod(axis=0), 0.5, rtol=1e-6)


@pytest.mark.parametrize("name", ["lognormal", "empirical", "transforms", "wells"])
def test_the_examples_run_and_are_verified(name, run, tmp_path):
    run(read(ROOT / f"configs/{name}.toml", ["ensemble.size=32"]), tmp_path)
    verdict = fieldmill.verify(tmp_path)
    assert verdict.passed, verdict


@pytest.mark.parametrize(
    ("keys", "other", "message"),
    [
        ({"marginal": "gama"}, {}, "Did you mean 'gamma'?"),
        ({"marginal": "poisson"}, {}, "a continuous law of scipy.stats"),
        ({"marginal": "gamma"}, {}, "gamma needs a"),
        ({"marginal": {"name": "gamma", "a": -1}}, {}, "marginal.a = -1: no gamma law"),
        ({"marginal": {"name": "norm", "scale": 2}}, {}, "follows from the field's `mean`"),
        ({"marginal": "cauchy"}, {}, "no finite mean and variance"),
        ({"marginal": {"name": "t", "df": 2.1}}, {}, "values too rare to deliver"),
        ({"marginal": "lognormal"}, {}, "mean: a lognormal's is above 0"),
        ({"marginal": "empirical"}, {}, "missing. Write"),
        ({"marginal": {"file": [2, 2]}}, {}, "needs values that differ"),
        ({"marginal": {"file": {"a": [1], "b": [2]}}}, {}, "column: missing. Choose one of a, b"),
        (LOGNORMAL | {"model": "ricker", "variance": 4}, {}, "cannot have one below -0.2."),
        (LOGNORMAL | {"model": "gaussian"}, {}, "The marginal cannot reach this correlation"),
        (LOGNORMAL | {"transform": "exp"}, {}, "does not go with `marginal`"),
        (LOGNORMAL, {"output": {"dtype": "complex64"}}, "needs real values"),
        (LOGNORMAL, {"method": {"amplitudes": "fixed"}}, "needs a Gaussian field"),
        (LOGNORMAL, {"method": {"weights": "sampled"}}, "no spectrum to sample"),
        (LOGNORMAL, {"method": {"weights": "waves"}}, "which waves lack"),
        (LOGNORMAL | {"velocity": 1}, {"grid": {"shape": {"x": 4, "time": 4}}}, "frozen drift"),
        (LOGNORMAL | {"mean": 1e-200}, {}, "over a million times the mean"),
        ({"transform": "cube"}, {}, "The transforms are: exp, exp10, facies, zinn_harvey"),
        ({"transform": ["exp", "zinn_harvey"]}, {}, '"zinn_harvey" and then'),
        ({"transform": "facies"}, {}, "two or more shares"),
        ({"transform": FACIES | {"proportions": [20, 50, 30]}}, {}, "add up to 100"),
        ({"transform": FACIES | {"values": [1]}}, {}, "one for each proportion"),
        ({"transform": FACIES, "trend": {"x": 1}}, {}, "off their proportions"),
        ({"transform": "exp", "mean": 100}, {}, "exp leaves the range of float32"),
        ({"transform": "zinn_harvey"}, {"ensemble": {"size": 2, "antithetic": True}}, "mirror"),
        ({"mean": {"file": "m.nc"}}, {}, "set trend ="),
        ({"trend": 0.1}, {}, "give slopes by axis"),
        ({"trend": {"z": 1}}, {}, "trend.z = 1: unknown key"),
        ({"trend": {"x": 1e7}}, {}, "float32 has too few digits"),
        ({"trend": {"file": xr.DataArray([1, 2], {"x": [0, 5]})}}, {}, "covers x from 0 to 5"),
        ({"trend": {"file": xr.DataArray([1, 2], dims="x")}}, {}, "2 values along x"),
        ({"trend": {"file": xr.DataArray([1, 2], dims="band")}}, {}, "'band' that the grid lacks"),
        ({"trend": {"file": xr.DataArray([1, np.nan], dims="x")}}, {}, "1 of 2 cells"),
    ],
)
def test_what_cannot_be_delivered_is_refused_with_the_reason(keys, other, message):
    with pytest.raises(fieldmill.ConfigError, match=re.escape(message)):
        fieldmill.plan(config(FIELD | keys) | other)


def test_a_correlation_that_two_laws_cannot_share_is_refused():
    spec = config() | {"coherence": [{"between": ["f", "g"], "value": 0.95}]}
    spec["fields"] = {"f": FIELD | LOGNORMAL, "g": FIELD}
    limit = math.sqrt(math.log(2))
    with pytest.raises(fieldmill.ConfigError, match=f"f and g cannot have one above {limit:.4f}"):
        fieldmill.plan(spec)


@pytest.mark.parametrize(("mean", "variance"), [(3, 1e-6), (3, 0.5), (1e-12, 1e-22), (1e12, 1e24)])
def test_lognormal_values_in_float32_keep_their_digits(mean, variance):
    law, scores = Lognormal(mean, variance), np.linspace(-6, 6, 100_001, dtype="float32")
    expected = stats.lognorm(law.log_variance**0.5, scale=math.exp(law.log_mean))
    expected = expected.isf(special.ndtr(-scores.astype(float)))
    law.deliver(scores)
    # Each of the exponent, the power and the median brings a rounding or two.
    bound = 2**-23 * (1 + 12 * law.log_variance**0.5)
    np.testing.assert_allclose(scores, expected, rtol=bound)
