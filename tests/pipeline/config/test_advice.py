"""Other tools' words get advice, and following it gives the field that the user asked for."""

import math
import re
import tomllib

import gstools
import numpy as np
import pytest
from scipy import integrate, special

import fieldmill
from fieldmill import ConfigError
from support import ROOT, config, miss, sample

LINE = {"shape": {"x": 40}}


def followed(field, grid=None):
    """The config after doing what each refusal says: its first keys, in place of the wrong one."""
    for _ in range(4):
        spec = config(field, size=400) | {"grid": grid or LINE}
        try:
            return fieldmill.load(spec)
        except ConfigError as error:
            message = str(error)
        wrong = re.match(r"fields\.f\.(\w+)", message)[1]
        replaced = re.findall(r"in place of the (\w+)", message)
        field = {key: each for key, each in field.items() if key not in (replaced or [wrong])}
        advice = re.findall(r"`(\w+ = [^`]+)`", message)
        assert advice, message
        field |= tomllib.loads("\n".join(advice))
    raise AssertionError(message)


def covariance(field):
    return fieldmill.describe(followed(field))["Q"].sel(lag_x=np.arange(40.0)).values


@pytest.mark.parametrize(
    "model",
    [
        {"model": "exponential"},
        {"model": "gaussian"},
        {"model": "stable", "alpha": 0.8},
        {"model": "rational_quadratic", "alpha": 2},
        *({"model": "matern", "nu": nu} for nu in (0.2, 1.5, 40)),
    ],
    ids=str,
)
def test_a_range_is_where_the_correlation_is_five_percent(model):
    found = covariance(model | {"range": 30, "sill": 4})
    assert found[[0, 30]] == pytest.approx([4, 0.2], abs=1e-3)


def test_a_spherical_model_ends_at_its_range():
    found = covariance({"model": "Sph", "range": 30, "psill": 3, "nugget": 1})
    assert (found[0], found[15], found[30]) == pytest.approx((4, 3 * 0.3125, 0))


@pytest.mark.parametrize(
    ("name", "own"),
    [("Gaussian", {}), ("Exponential", {}), ("Matern", {"nu": 2.0}), ("Rational", {"alpha": 2.0})],
)
def test_gstools_keys_give_gstools_covariance(name, own):
    keys = {"len_scale": 7.0, "var": 2.0, "nugget": 0.5} | own
    expected = getattr(gstools, name)(dim=1, **keys).cov_nugget(np.arange(40.0))
    np.testing.assert_allclose(covariance({"model": name.lower()} | keys), expected, atol=1e-5)


@pytest.mark.parametrize("lengths", [{"len_scale": [6, 2]}, {"len_scale": 6, "anis": 1 / 3}])
def test_gstools_anisotropy_gives_gstools_ellipse(lengths):
    keys = lengths | {"angles": 0.5}
    spec = followed({"model": "gaussian"} | keys, {"shape": {"x": 8, "y": 8}})
    found = fieldmill.describe(spec)["Q"].sel(lag_x=3, lag_y=[2, -2])
    expected = gstools.Gaussian(dim=2, **keys).cov_spatial(np.array([[3.0, 3.0], [2.0, -2.0]]))
    np.testing.assert_allclose(found, expected, atol=1e-5)


def test_an_azimuth_turns_clockwise_from_north():
    field = {"model": "gaussian", "length": {"x": 9, "y": 1}, "azimuth": math.degrees(math.atan(2))}
    found = fieldmill.describe(followed(field, {"shape": {"x": 8, "y": 8}}))["Q"]
    assert found.sel(lag_x=4, lag_y=2) == pytest.approx(math.exp(-20 / 81))


@pytest.mark.parametrize("name", ["rbf", "RBF", "squared_exponential", "squared-exponential"])
def test_a_squared_exponential_is_the_kernel_of_machine_learning(name):
    found = covariance({"model": name, "length_scale": 5, "std": 3})
    np.testing.assert_allclose(found, 9 * np.exp(-(np.arange(40) ** 2) / 50), atol=1e-5)


def test_matern32_has_its_closed_form():
    s = math.sqrt(3) * np.arange(40) / 6
    found = covariance({"model": "matern32", "corrLength": 6})
    np.testing.assert_allclose(found, (1 + s) * np.exp(-s), atol=1e-6)


def test_kolmogorovs_screen_has_its_structure_function():
    f = sample(followed({"model": "kolmogorov", "length": 4}))["f"]
    assert miss(((f[:, 4:] - f[:, :-4]) ** 2).mean(axis=1), 6.88) < 4


@pytest.mark.parametrize("value", ["30", [1, 2, 3], {"x": "a"}, True, -1e308])
def test_a_value_that_cannot_be_converted_still_gets_a_refusal(value):
    for key in ("range", "std", "anis"):
        with pytest.raises(ConfigError, match=f"{key}.*unknown key; .*`(length|variance)"):
            fieldmill.load(config({"model": "exponential", key: value}))


def test_without_a_model_that_is_asked_for_and_no_key_is_guessed_by_its_spelling():
    with pytest.raises(ConfigError, match=r"f\.model: missing"):
        fieldmill.load(config({"variogram": "spherical", "range": 30}))


@pytest.mark.parametrize("keys", [{"marginal": "lognormal"}, {"model": "lognormal"}])
def test_a_lognormal_without_a_mean_comes_to_have_mean_one(keys):
    f = sample(followed({"model": "exponential", "length": 2, "variance": 0.7} | keys))["f"]
    assert miss(f.mean(axis=1), 1) < 4 < miss(f.mean(axis=1), math.exp(0.35))


@pytest.mark.parametrize(
    ("keys", "log"),
    [
        ({"marginal": "lognormal"}, np.log),
        ({"transform": "log"}, np.log),
        ({"transform": "log10"}, np.log10),
    ],
)
def test_the_moments_of_a_logarithm_stay_those_of_that_logarithm(keys, log):
    field = {"model": "exponential", "length": 2, "mean": -5, "variance": 0.7} | keys
    logs = log(sample(followed(field))["f"])
    assert miss(logs.mean(axis=1), -5) < 4
    assert miss(((logs + 5) ** 2).mean(axis=1), 0.7) < 4


def test_exp10_is_exp_in_other_units_also_under_observations(run, tmp_path):
    def field(name, scale):
        data = {"x": [2, 7.5], "y": [3, 4], "value": [1e-3, 0.2], "error": [0, 0.04 * scale**2]}
        return {
            "model": "exponential",
            "length": 3,
            "mean": -2 * scale,
            "variance": 0.5 * scale**2,
            "transform": name,
            "observations": {"file": data, "error_variance": "error"},
        }

    found = run(config(field("exp10", 1), size=40), tmp_path)["f"].values
    plain = {key: each for key, each in field("exp10", 1).items() if key != "observations"}
    gaussian = sample(config(plain | {"transform": None}))["f"]
    np.testing.assert_allclose(sample(config(plain))["f"], 10**gaussian, rtol=1e-6)
    np.testing.assert_allclose(found[:, 3, 2], 1e-3, rtol=1e-6)
    same = sample(config(field("exp", math.log(10)), size=40))["f"]
    np.testing.assert_allclose(found.mean(axis=0)[3, 2], same.mean(axis=0)[3, 2], rtol=1e-5)
    for name, values in ("exp10", found), ("exp", same):  # The noisy datum holds them alike.
        assert miss(np.log10(values[:, 4, 7]), np.log10(same[:, 4, 7]).mean()) < 4, name
    assert fieldmill.verify(tmp_path)
    assert f"giving mean {0.01 * math.exp(0.25 * math.log(10) ** 2):.6g}" in repr(
        fieldmill.plan(config(plain))
    )
    with pytest.raises(ConfigError, match="exp10 leaves the range of float32"):
        fieldmill.plan(config(plain | {"mean": 36}))


POWER = ROOT / "configs/data/matter-power.txt"
BOX = {"shape": dict.fromkeys("xyz", 8), "spacing": 8, "periodic": True}
TABLE = {"model": "table", "file": str(POWER), "convention": "cosmology"}


def test_sigma_8_scales_the_table_to_a_direct_integral():
    k, power = np.log(np.loadtxt(POWER)).T
    fine = np.exp(np.linspace(k[0], k[-1], 20001))
    window = 3 * special.spherical_jn(1, 8 * fine) / (8 * fine)
    integrand = np.exp(np.interp(np.log(fine), k, power)) * (fine * window) ** 2 / (2 * np.pi**2)
    own = integrate.trapezoid(integrand, fine) ** 0.5

    plain = fieldmill.plan(config(TABLE, grid=BOX))
    scaled = fieldmill.plan(followed(TABLE | {"sigma8": 0.6}, BOX | {"units": "Mpc/h"}))
    assert "sigma_8" not in plain.spec.to_dict()["fields"]["f"]
    assert scaled.fields["f"].sigma_8 == pytest.approx(0.6)
    np.testing.assert_allclose(scaled.realize(0)["f"], plain.realize(0)["f"] * 0.6 / own, atol=1e-4)


@pytest.mark.parametrize(
    ("keys", "grid", "message"),
    [
        ({"variance": 2}, {}, "fixes the variance"),
        ({"convention": "two-sided-angular"}, {}, "scales a matter power spectrum"),
        ({}, {"shape": {"x": 8, "y": 8}}, "the axes x, y and z"),
        ({"length": 2}, {}, "would stretch the spheres"),
        ({}, {"units": "Mpc"}, "spheres of 8 Mpc/h, and the grid is in Mpc"),
    ],
)
def test_sigma_8_is_refused_where_it_would_mean_something_else(keys, grid, message):
    with pytest.raises(ConfigError, match=message):
        fieldmill.load(config(TABLE | {"sigma_8": 0.8} | keys, grid=BOX | grid))
