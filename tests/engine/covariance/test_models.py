import math

import numpy as np
import pytest
from scipy import integrate, special

import reference
from fieldmill_engine.covariance.models import MODELS
from fieldmill_engine.covariance.models.radial import Radial
from fieldmill_engine.errors import ModelError
from fieldmill_engine.numerics import bessel
from support import make_grid, make_model

RADIAL = [name for name, model in MODELS.items() if issubclass(model, Radial)]
# These have no closed form, and are tested in tests/pipeline: test_isotropic and test_tabulated.
RADIAL = [name for name in RADIAL if name not in ("ring", "shells", "custom", "table")]


def radial(name, ndim):
    parameters, correlation = reference.CORRELATIONS[name]
    return make_model(name, make_grid((4,) * ndim), 1.0, **parameters), correlation


@pytest.mark.parametrize("name", RADIAL)
def test_correlation_is_the_documented_formula(name):
    model, correlation = radial(name, 1)
    h = np.r_[0, np.geomspace(1e-6, 30, 200)]
    np.testing.assert_allclose(model.correlation(h), correlation(h), atol=1e-13)
    assert model.correlation(np.array([1e50])) < 1e-100


@pytest.mark.parametrize("nu", [0.1, 0.5, 1, 1.5, 2.5, 4.5, 9.5])
def test_matern_of_any_smoothness(nu):
    h = np.geomspace(1e-4, 20, 100)
    model = make_model("matern", make_grid((4,)), 1.0, nu=nu)
    np.testing.assert_allclose(model.correlation(h), reference.matern(h, nu), rtol=1e-11)


def test_very_smooth_matern_nears_its_gaussian_limit():
    h = np.r_[0, np.geomspace(1e-9, 10, 100)]
    model = make_model("matern", make_grid((4,)), 1.0, nu=100)
    np.testing.assert_allclose(model.correlation(h), np.exp(-h * h / 2), atol=1 / 100)


@pytest.mark.parametrize("name", RADIAL)
@pytest.mark.parametrize("ndim", [1, 2, 3, 4])
def test_density_equals_a_quadrature_of_the_correlation(name, ndim):
    model, correlation = radial(name, ndim)
    edges = [0, 1] if model.support else [0, *np.geomspace(0.1, 30, 20), *range(35, 400, 5)]
    for k in (0.3, 2.0, 7.7):

        def integrand(r, k=k):
            return correlation(np.array(r)) * special.jv(ndim / 2 - 1, k * r) * r ** (ndim / 2)

        pieces = [integrate.quad(integrand, *edges[i : i + 2])[0] for i in range(len(edges) - 1)]
        expected = sum(pieces) * k ** (1 - ndim / 2) / (2 * math.pi) ** (ndim / 2)
        assert model.density(np.array([k]))[0] == pytest.approx(expected, rel=1e-5, abs=1e-8)
    at_zero, nearby = model.density(np.array([0, 1e-7]))
    assert at_zero == pytest.approx(nearby, rel=1e-6)


@pytest.mark.parametrize("ndim", [1, 2, 3, 4])
def test_bessel_transform_holds_over_ten_decades(ndim):
    k = np.geomspace(1e-6, 1e4, 300)
    found = bessel.transform(lambda h: np.exp(-h), ndim, None)(k)
    half = (ndim + 1) / 2
    np.testing.assert_allclose(found, math.gamma(half) / (math.pi * (1 + k * k)) ** half, rtol=1e-5)


def test_bessel_transform_of_a_compact_correlation():
    spectrum = bessel.transform(lambda h: np.maximum(1 - h, 0), 1, 1.0)
    near, far = np.linspace(0.01, 500, 999), np.geomspace(4200, 1e5, 20)
    np.testing.assert_allclose(spectrum(near) * math.pi * near**2, 1 - np.cos(near), atol=1e-5)
    np.testing.assert_allclose(spectrum(far) * math.pi * far**2, 1, rtol=1e-5)


@pytest.mark.parametrize(
    ("turns", "direction", "length"),
    [
        ({"angle": 45}, (1, 1, 0), 9),
        ({"angle": 45}, (-1, 1, 0), 5),
        ({"dip": 45}, (1, 0, 1), 9),
        ({"dip": 45}, (-1, 0, 1), 2),
        ({"roll": 45}, (0, 1, 1), 5),
        ({"angle": 90, "dip": 45}, (0, 1, 1), 9),
        ({"angle": 90, "dip": 90, "roll": 45}, (1, 1, 0), 5),
    ],
)
def test_rotation_puts_each_length_along_its_direction(turns, direction, length):
    model = make_model("exponential", make_grid((4, 4, 4)), (2, 5, 9), **turns)
    found = model.covariance([np.array([step]) for step in reversed(direction)])
    assert found.item() == pytest.approx(math.exp(-math.sqrt(2) / length))


@pytest.mark.parametrize("exponent", [-0.95, -0.5, 0, 0.7, 2, 5.5, 8])
def test_open_power_law_equals_a_quadrature_up_to_nyquist(exponent):
    model = make_model("power_law", make_grid((60,), 0.5), exponent=exponent, scale=3.0)
    lags = np.array([0, 1, 2, 7, 59])

    def integral(lag):
        options = {"weight": "alg", "wvar": (exponent, 0), "limit": 500}
        return 6 * integrate.quad(lambda k: math.cos(k * lag / 2), 0, 2 * math.pi, **options)[0]

    expected = np.array([integral(lag) for lag in lags])
    np.testing.assert_allclose(model.covariance([lags]), expected, rtol=0, atol=1e-7 * expected[0])


def test_open_power_law_in_two_dimensions():
    model = make_model("power_law", make_grid((9, 9), (1.0, 2.0)), exponent=-1.0)
    for y, x in (0, 0), (1, 0), (3, 2):

        def along_ray(theta, y=y, x=x):  # In polar coordinates the singularity cancels.
            ky, kx = math.sin(theta), math.cos(theta)
            end = math.pi / max(ky, 2 * kx)
            return integrate.quad(
                lambda k: math.cos(k * ky * y) * math.cos(k * kx * 2 * x), 0, end
            )[0]

        expected = 4 * integrate.quad(along_ray, 0, math.pi / 2, points=[math.atan(2)])[0]
        assert model.covariance([np.array([y]), np.array([x])]) == pytest.approx(expected, abs=1e-6)


def test_power_law_that_is_periodic_on_one_axis():
    model = make_model("power_law", make_grid((5, 9), periodic=(True, False)), exponent=-0.5)
    expected = 0
    for ky in 2 * math.pi * np.fft.fftfreq(5):

        def integrand(kx, ky=ky):
            return (kx * kx + ky * ky) ** -0.25 * math.cos(3 * kx) * math.cos(2 * ky)

        expected += 2 * integrate.quad(integrand, 0, math.pi)[0] * 2 * math.pi / 5
    assert model.covariance([np.array([2]), np.array([3])]) == pytest.approx(expected, abs=1e-6)


def test_power_law_of_infinite_variance_is_refused():
    with pytest.raises(ModelError, match=r"infinite variance.*grid\.periodic"):
        make_model("power_law", make_grid((8, 8)), exponent=-2).covariance([np.arange(2)] * 2)


def test_variance_beyond_nyquist():
    def beyond(shape, exponent):
        grid = make_grid(shape, 0.5, periodic=True)
        return make_model("power_law", grid, exponent=exponent, scale=2.0).variance_beyond_nyquist()

    nyquist = 2 * math.pi
    assert beyond((8,), -1.1) == pytest.approx(2 * 2 * nyquist**-0.1 / 0.1)
    assert beyond((8, 8), -3) == pytest.approx(2 * 4 * math.sqrt(2) / nyquist)
    assert beyond((8, 8), -2) == math.inf
