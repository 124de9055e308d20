"""What is delivered has the statistics that were asked for, and is addressable by seed."""

import numpy as np
import pytest

import fieldmill
import reference
from fieldmill_engine.covariance.models import MODELS
from support import config, sample, worst_lag

NX, NY, DX, DY = 24, 17, 1.0, 1.5
GRID = {"shape": {"x": NX, "y": NY}, "spacing": {"x": DX, "y": DY}}
GEOMETRY = {"length": {"x": 7.0, "y": 3.5}, "angle": 35.0}
# Lag 0, both diagonals, and from each edge to the opposite one.
LAGS = [(0, 0), (1, 1), (1, -1), (2, 3), (2, -3), (0, NX - 1), (NY - 1, 0), (NY - 1, NX - 1)]


def ensemble(spec):
    return sample(spec)["f"]


def worst_miss(values, covariance):
    return worst_lag(values, values, covariance, LAGS, 1e-3 * covariance(0, 0))


def closed_form(name, periodic=False, angle=35.0):
    def covariance(dy, dx):
        if periodic:
            dy, dx = reference.signed(dy, NY), reference.signed(dx, NX)
        h = reference.scaled_distance(dx * DX, dy * DY, 7.0, 3.5, angle)
        return 2.5 * float(reference.CORRELATIONS[name][1](h))

    return covariance


def radial(name, **extra):
    return {"model": name, "variance": 2.5, **GEOMETRY, **reference.CORRELATIONS[name][0], **extra}


def test_every_model_has_a_test_of_its_ensemble():
    elsewhere = {
        "test_isotropic": ["ring", "shells", "custom"],
        "test_fractional": ["fractional_brownian", "fractional_noise"],
        "test_earthquakes": ["response_spectrum"],
        "test_papers": ["ricker"],
        "test_space_time": ["gneiting", "kanai_tajimi", "clough_penzien", "von_karman", "kaimal"],
        "test_tabulated": ["table", "sample"],
        "test_sea": ["jonswap", "pierson_moskowitz"],
    }
    rest = {name for names in elsewhere.values() for name in names}
    assert set(MODELS) == {*reference.CORRELATIONS, "white", "power_law", *rest}


@pytest.mark.parametrize("name", reference.CORRELATIONS)
@pytest.mark.parametrize("amplitudes", ["gaussian", "fixed"])
def test_covariance_matches_the_closed_form(name, amplitudes):
    spec = config(radial(name, mean=5.0), size=4000, grid=GRID, method={"amplitudes": amplitudes})
    assert worst_miss(ensemble(spec) - 5, closed_form(name)) < 4


def test_a_periodic_field_wraps_and_the_check_tells_wrong_fields_apart():
    values = ensemble(config(radial("spherical"), size=4000, grid=GRID | {"periodic": True}))
    right = closed_form("spherical", periodic=True)
    assert worst_miss(values, right) < 4
    assert worst_miss(values, closed_form("spherical")) > 4
    assert worst_miss(values[:, ::-1], right) > 4
    assert worst_miss(values * 1.02, right) > 4


def test_sampled_weights_match_a_smooth_model():
    spec = config(radial("gaussian"), size=4000, grid=GRID, method={"weights": "sampled"})
    assert worst_miss(ensemble(spec), closed_form("gaussian")) < 4


def test_a_nugget_is_a_part_of_the_variance():
    values = ensemble(config(radial("gaussian", nugget=1.0), size=4000, grid=GRID))
    smooth = closed_form("gaussian")
    assert worst_miss(values, lambda dy, dx: 0.6 * smooth(dy, dx) + (dy == dx == 0)) < 4


def test_the_covariances_of_a_sum_add():
    field = {
        "model": "sum",
        "nugget": 0.5,
        "components": [radial("cubic"), radial("stable", angle=-35)],
    }
    a, b = closed_form("cubic"), closed_form("stable", angle=-35)
    values = ensemble(config(field, size=4000, grid=GRID))
    assert worst_miss(values, lambda dy, dx: a(dy, dx) + b(dy, dx) + 0.5 * (dy == dx == 0)) < 4


def test_power_law_on_a_periodic_box():
    field = {"model": "power_law", "exponent": -2.5, "scale": 0.3}
    values = ensemble(config(field, size=4000, grid=GRID | {"periodic": True}))
    ky, kx = 2 * np.pi * np.fft.fftfreq(NY, DY)[:, None], 2 * np.pi * np.fft.fftfreq(NX, DX)
    k = np.hypot(kx, ky)
    power = 0.3 * np.where(k > 0, k, np.inf) ** -2.5 * ky[1] * kx[1]
    assert (
        worst_miss(values, lambda dy, dx: (power * np.cos(ky * dy * DY + kx * dx * DX)).sum()) < 4
    )


def test_power_law_on_an_open_grid():
    values = ensemble(config({"model": "power_law", "exponent": -1}, size=4000, grid=GRID))
    # Midpoint rule in polar coordinates, where S·k dk dθ is just dk dθ.
    theta, t = (np.arange(1000)[:, None] + 0.5) * np.pi / 1000, (np.arange(500) + 0.5) / 500
    end = np.pi / np.maximum(abs(np.cos(theta)) * DX, np.sin(theta) * DY)

    def correlation(dy, dx):
        phase = end * t * (np.cos(theta) * dx * DX + np.sin(theta) * dy * DY)
        return (end * np.cos(phase)).mean() / end.mean()

    assert worst_miss(values, correlation) < 4


@pytest.mark.parametrize("length", [1, 2, 10, 11])
@pytest.mark.parametrize("periodic", [False, True])
def test_white_noise_has_the_identity_for_its_covariance(length, periodic):
    size = 40_000
    grid = {"shape": {"x": length}, "periodic": periodic}
    values = ensemble(config({"model": "white"}, size=size, grid=grid))
    standard_errors = np.sqrt((1 + np.eye(length)) / size)
    assert (np.abs(values.T @ values / size - np.eye(length)) < 4.5 * standard_errors).all()


@pytest.mark.parametrize("shape", [(8, 6), (7, 9)])
def test_fixed_amplitudes_give_every_realization_the_same_spectrum(shape):
    grid = {"shape": dict(zip("yx", shape, strict=True)), "periodic": True}
    spec = config({"model": "white"}, grid=grid, method={"amplitudes": "fixed"}, dtype="float64")
    np.testing.assert_allclose(np.abs(np.fft.fft2(ensemble(spec), norm="ortho")), 1)


@pytest.mark.parametrize("coarse", [(8, 12), (9, 7), (4, 6, 8)])
def test_a_finer_periodic_grid_keeps_the_coarse_modes(coarse):
    def modes(factor):
        shape = dict(zip("zyx"[-len(coarse) :], np.multiply(coarse, factor), strict=True))
        grid = {"shape": shape, "spacing": 1 / factor, "periodic": True}
        spec = config(grid=grid, method={"weights": "sampled"}, dtype="float64")
        below_nyquist = np.ix_(*(np.arange(-((n - 1) // 2), (n + 1) // 2) for n in coarse))
        return np.fft.fftn(fieldmill.plan(spec).realize(4)["f"], norm="forward")[below_nyquist]

    np.testing.assert_allclose(modes(3), modes(1), atol=1e-14)


def test_both_dtypes_give_the_same_field():
    single, double = (ensemble(config(dtype=dtype)) for dtype in ("float32", "float64"))
    np.testing.assert_allclose(single, double, atol=3e-6)


def test_another_field_changes_nothing_and_is_independent():
    spec = config(size=2000)
    spec["fields"] = {"a": spec["fields"]["f"], **spec["fields"]}
    both = fieldmill.generate(spec).compute(scheduler="synchronous")
    np.testing.assert_array_equal(both.f, ensemble(config(size=2000)))
    products = (both.a * both.f).mean(["x", "y"])
    assert abs(products.mean()) < 4 * products.std() / np.sqrt(2000)


def test_generate_is_lazy():
    huge = fieldmill.generate(config(size=100_000, grid={"shape": {"x": 256, "y": 256}}))
    assert huge.f.nbytes > 2**34
    plan = fieldmill.plan(config(grid={"shape": {"x": 256, "y": 256}}))
    np.testing.assert_array_equal(huge.f[99_999], plan.realize(99_999)["f"])
    with pytest.raises(fieldmill.ConfigError, match="too many to index"):
        fieldmill.generate(config(size=10**13))
