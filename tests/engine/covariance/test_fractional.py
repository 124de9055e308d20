"""Fractional Brownian motion and its noise, against their closed forms."""

import numpy as np
import pytest

import fieldmill
from fieldmill import ConfigError
from fieldmill.building import simulations
from fieldmill_engine.methods.registry import method_of
from support import config, job_of, miss, sample

SCREEN = {"model": "fractional_brownian", "hurst": 5 / 6, "scale": 6.88, "length": 4}
SQUARE = {"shape": {"x": 40, "y": 32}}


def covariance_of(given):
    job = job_of(given)
    recipe, problem = job.recipes["f",], simulations.simulation(job.spec, ("f",)).problem
    return dict(method_of(recipe).covariances(problem, recipe))[0, 0]


@pytest.mark.parametrize("hurst", [0.05, 0.5, 5 / 6, 0.98])
@pytest.mark.parametrize("shape", [(3000,), (100, 128), (14, 20, 24)])
def test_the_structure_function_holds_from_one_step_to_the_far_corner(hurst, shape):
    grid = {"shape": dict(zip("xyz", shape[::-1], strict=False)), "spacing": 0.5}
    covariance = covariance_of(config(SCREEN | {"hurst": hurst}, grid=grid, dtype="float64"))
    lags = [np.arange(n) for n in shape]
    h = np.sqrt(sum(j * j for j in np.ix_(*lags))) * 0.5 / 4
    values = covariance(lags)
    np.testing.assert_allclose(2 * (values.flat[0] - values), 6.88 * h ** (2 * hurst), rtol=1e-2)


def test_the_motion_starts_at_its_mean_and_has_its_variance_at_the_far_corner():
    given = config(SCREEN | {"mean": 2}, grid=SQUARE, size=1000)
    f, far = sample(given)["f"], 6.88 * (np.hypot(39, 31) / 4) ** (5 / 3)
    assert (f[:, 0, 0] == 2).all()
    assert fieldmill.plan(given).fields["f"].variance == pytest.approx(far)
    assert miss((f[:, -1, -1] - 2) ** 2 / far, 1, allowed=0.01) < 4
    assert miss((np.diff(f) ** 2).mean(axis=(1, 2)) / (6.88 / 4 ** (5 / 3)), 1, allowed=0.01) < 4


@pytest.mark.parametrize("hurst", [0.1, 0.5, 0.8, 0.99])
def test_the_sums_of_the_noise_are_the_motion(hurst):
    field = {"model": "fractional_noise", "hurst": hurst, "variance": 3}
    values = covariance_of(config(field, grid={"shape": {"x": 5003}}))([np.arange(5003)])
    sums = np.cumsum(2 * np.cumsum(values) - values[0])
    np.testing.assert_allclose(sums, 3 * np.arange(1, 5004) ** (2 * hurst), rtol=1e-6)


@pytest.mark.parametrize(
    ("field", "grid", "message"),
    [
        (SCREEN, SQUARE | {"periodic": True}, "never returns to where it began"),
        (SCREEN | {"marginal": "uniform"}, SQUARE, "needs one variance at every point"),
        (SCREEN | {"transform": "zinn_harvey"}, SQUARE, "needs one variance at every point"),
        ({"model": "fractional_brownian", "hurst": 0.5, "variance": 2}, SQUARE, "from `scale`"),
        (SCREEN | {"hurst": 1}, SQUARE, "hurst"),
        ({"model": "fractional_noise", "hurst": 0.7}, SQUARE, "along one regular axis"),
        ({"model": "power_law", "exponent": -11 / 3}, SQUARE, "fractional_brownian .* = 0.8333"),
    ],
)
def test_what_it_cannot_be_is_refused(field, grid, message):
    with pytest.raises(ConfigError, match=message):
        fieldmill.plan(config(field, grid=grid))


def test_realizations_of_the_noise_are_persistent():
    field = {"model": "fractional_noise", "hurst": 0.8}
    f = sample(config(field, grid={"shape": {"x": 200}}, size=1000))["f"]
    assert miss((f[:, 1:] * f[:, :-1]).mean(axis=1), 2**0.6 - 1) < 4
    assert miss(f.sum(axis=1) ** 2 / 200**1.6, 1) < 4
