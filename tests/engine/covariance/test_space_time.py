"""Drift, Gneiting's model, ground motion and wind, and their descriptions."""

import numpy as np
import pytest
from scipy import integrate

import fieldmill
from fieldmill import ConfigError
from fieldmill_engine.numerics.noise import Noise
from support import config, sample, worst_lag

GRID = {"shape": {"x": 32, "time": 12}, "spacing": {"x": 0.5, "time": 2}}
LAGS = [(0, 0), (0, 3), (1, 0), (2, 4), (2, -4), (5, 10), (11, 22), (11, -10), (0, 31)]


def method_of(spec):
    found = fieldmill.plan(spec).fields["f"]
    assert found.covariance_error <= 1e-3
    return found.form or found.weights


@pytest.mark.parametrize(
    ("model", "velocity", "decay", "method"),
    [
        ("exponential", 0.5, None, "evolving"),
        ("gaussian", -0.37, None, "evolving"),
        ("exponential", 0.37, None, "waves"),
        ("exponential", 0.37, 9, "embedding"),
    ],
)
def test_a_pattern_drifts_and_decays(model, velocity, decay, method):
    field = {"model": model, "length": 2, "velocity": {"x": velocity}, "decay": decay}
    spec = config(field, size=1500, grid=GRID, method={"waves": 128})

    def expected(t, x):
        h = abs(0.5 * x - velocity * 2 * t) / 2
        return np.exp(-(h ** (2 if model == "gaussian" else 1)) - 2 * t / (decay or np.inf))

    assert method_of(spec) == method
    f = sample(spec)["f"]
    assert worst_lag(f, f, expected, LAGS) < 4
    assert worst_lag(f[..., ::-1], f[..., ::-1], expected, LAGS) > 4


@pytest.mark.parametrize("method", [{"weights": "sampled"}, {"weights": "waves", "waves": 128}])
def test_drift_has_the_same_sign_in_the_spectrum(method):
    field = {"model": "gaussian", "length": {"x": 2, "time": 9}, "velocity": 0.3}
    f = sample(config(field, size=1500, grid=GRID, method=method))["f"]
    assert (
        worst_lag(f, f, lambda t, x: np.exp(-((x / 4 - 0.3 * t) ** 2) - (t / 4.5) ** 2), LAGS) < 4
    )


@pytest.mark.parametrize("periodic", [False, {"x": True, "y": True}])
def test_a_frozen_pattern_is_the_first_frame_moved(periodic):
    field = {"model": "spherical", "length": 4, "velocity": {"x": 2, "y": -1}}
    grid = {"shape": {"x": 20, "y": 14, "time": 5}, "periodic": periodic}
    f = fieldmill.plan(config(field, grid=grid, dtype="float64")).realize(0)["f"]
    moved = np.roll(f[0], (-4, 8), axis=(0, 1))
    seen = np.s_[:, :] if periodic else np.s_[:-4, 8:]
    np.testing.assert_allclose(f[4][seen], moved[seen], atol=1e-12)
    assert np.allclose(f[4], moved) == bool(periodic)


def test_gneiting():
    field = {"model": "gneiting", "length": {"x": 2, "time": 3}, "alpha": 0.8, "beta": 0.7}
    spec = config(field, size=4000, grid=GRID)

    def expected(t, x):
        psi = 1 + (2 * t / 3) ** 1.6
        return psi ** -(0.5 + 0.35) * np.exp(-abs(x / 4) / psi**0.35)

    assert method_of(spec) == "embedding"
    f = sample(spec)["f"]
    assert worst_lag(f, f, expected, LAGS) < 4
    assert worst_lag(f, f, lambda t, x: expected(t, 0) * expected(0, x), LAGS) > 4


def kanai_tajimi(w):
    return 0.3 * (6**4 + (2 * 0.5 * 6 * w) ** 2) / ((6**2 - w**2) ** 2 + (2 * 0.5 * 6 * w) ** 2)


def per_hertz(shape):
    """From the usual one-sided f·S(f)/σ² as a function of n = f·L/U, with σ = 2 and L/U = 1."""
    return lambda w: 4 * shape(w / (2 * np.pi)) / (4 * np.pi)


SOIL = {"omega_g": 6, "zeta_g": 0.5, "scale": 0.3}
WIND = {"speed": 10, "integral_length": 10, "sigma": 2}
RECORDS = {
    "kanai_tajimi": (SOIL, kanai_tajimi),
    "clough_penzien": (
        SOIL | {"omega_f": 2, "zeta_f": 0.6},
        lambda w: kanai_tajimi(w) * w**4 / ((4 - w**2) ** 2 + (2 * 0.6 * 2 * w) ** 2),
    ),
    "von_karman": (WIND, per_hertz(lambda n: 4 / (1 + 70.8 * n**2) ** (5 / 6))),
    "kaimal": (WIND, per_hertz(lambda n: 4 / (1 + 6 * n) ** (5 / 3))),
}
COHERENCIES = {
    "luco_wong": ({"coherency_decay": 0.01}, lambda w, r: np.exp(-((0.01 * w * r) ** 2))),
    "davenport": (
        {"coherency_decay": 3, "speed": 10},
        lambda w, r: np.exp(-3 * w / (2 * np.pi) * r / 10),
    ),
}


@pytest.mark.parametrize("name", RECORDS)
def test_a_record_at_one_point_keeps_its_spectrum_up_to_nyquist(name):
    parameters, spectrum = RECORDS[name]
    spec = config({"model": name, **parameters}, grid={"shape": {"time": 64}, "spacing": 0.1})
    found = fieldmill.plan(spec).fields["f"]
    assert found.variance == pytest.approx(2 * integrate.quad(spectrum, 0, 10 * np.pi)[0], rel=3e-4)
    beyond = 2 * integrate.quad(spectrum, 10 * np.pi, np.inf)[0]
    assert found.variance_beyond_nyquist == pytest.approx(beyond, rel=5e-4)


@pytest.mark.parametrize(
    ("name", "coherency", "method"),
    [
        *((name, coherency, "auto") for name in RECORDS for coherency in COHERENCIES),
        ("clough_penzien", "luco_wong", "embedding"),
        ("kaimal", "davenport", "embedding"),
    ],
)
def test_spectrum_coherency_and_wave_passage_match_a_quadrature(name, coherency, method):
    (parameters, spectrum), (more, gamma) = RECORDS[name], COHERENCIES[coherency]
    field = {"model": name, **parameters, "coherency": coherency, **more, "velocity": {"x": 25}}
    spec = config(
        field, size=1500, grid={"shape": {"x": 6, "time": 64}, "spacing": {"x": 5, "time": 0.1}}
    )

    spec["method"] = {"weights": method}

    def expected(t, x):
        def integrand(w):
            return 2 * spectrum(w) * gamma(w, abs(5 * x)) * np.cos(w * (0.1 * t - 5 * x / 25))

        return integrate.quad(integrand, 0, 10 * np.pi, limit=400)[0]

    assert method_of(spec) == {"auto": "stations"}.get(method, method)
    f, lags = sample(spec)["f"], [(0, 0), (3, 0), (2, 1), (2, -1), (0, 2), (10, 5), (63, 5)]
    assert worst_lag(f, f, expected, lags, 1e-3 * expected(0, 0)) < 4
    assert worst_lag(f[..., ::-1], f[..., ::-1], expected, lags) > 4


@pytest.mark.parametrize("steps", [7, 8])
def test_stations_have_exactly_the_covariance_that_is_certified(monkeypatch, steps):
    """The synthesis is linear in its draws, so unit draws give its covariance matrix."""
    field = {
        "model": "kaimal",
        **WIND,
        "coherency": "davenport",
        "coherency_decay": {"y": 1, "z": 3},
    }
    grid = {"shape": {"time": steps, "z": 2, "y": 3}, "periodic": {"time": True}}
    plan = fieldmill.plan(config(field | {"velocity": {"y": 0.7}}, grid=grid, dtype="float64"))
    units = np.eye(6 * steps).reshape(-1, 6, steps) / np.sqrt(2)
    units = np.concatenate([units, 1j * units])
    monkeypatch.setattr(Noise, "draw", lambda _, __, i, out: np.copyto(out, units[i]))
    linear_map = np.array([plan.realize(i)["f"].ravel() for i in range(len(units))])

    places = np.array(list(np.ndindex(steps, 2, 3)))
    t, z, y = np.moveaxis(places[:, None] - places, -1, 0)[..., None]
    w = abs(2 * np.pi * np.fft.fftfreq(steps))
    gamma = np.exp(-w * np.hypot(y, 3 * z) / (2 * np.pi * 10))
    expected = (RECORDS["kaimal"][1](w) * gamma * np.cos(w * (t - y / 0.7))).sum(-1) * w[1]
    gap = abs(linear_map.T @ linear_map - expected).max() / expected.max()
    assert gap <= plan.covariance_error < 1e-9


def test_a_description_gives_back_the_point_spectrum_and_coherency():
    (parameters, spectrum), (more, gamma) = RECORDS["clough_penzien"], COHERENCIES["luco_wong"]
    field = {
        "model": "clough_penzien",
        **parameters,
        "coherency": "luco_wong",
        **more,
        "velocity": {"x": 30, "y": 40},
    }
    grid = {"shape": {"x": 3, "y": 2, "time": 200}, "spacing": {"x": 5, "y": 4, "time": 0.1}}
    found = fieldmill.describe(config(field, grid=grid)).sel(omega=slice(1, 25))
    w = found.omega.values
    np.testing.assert_allclose(found.point_spectrum, spectrum(w), rtol=1e-3)
    expected = gamma(w, np.hypot(10, 4)) * np.exp(-1j * w * (10 * 30 - 4 * 40) / 50**2)
    np.testing.assert_allclose(found.coherency.sel(lag_x=10, lag_y=-4), expected, atol=1e-3)


def test_every_description_of_a_drifting_gaussian_is_its_closed_form():
    field = {"model": "gaussian", "length": {"x": 2, "time": 3}, "velocity": 0.5}
    grid = {"shape": {"x": 60, "time": 50}, "spacing": 0.4, "units": {"x": "m", "time": "s"}}
    found = fieldmill.describe(config(field, grid=grid))
    x, t, k, w = found.lag_x, found.tau, found.kx, found.omega

    def density(k, length):
        return length / (2 * np.sqrt(np.pi)) * np.exp(-((k * length) ** 2) / 4)

    a = 1 / 9 + 0.5**2 / 4  # Q = exp(−a·(τ − delay)²) · exp(−ξ²/4 + a·delay²)
    delay = 0.5 * x / 4 / a
    gamma = np.exp(-(x**2) / 4 + a * delay**2 - 1j * w * delay)
    expected = {
        "Q": np.exp(-(((x - 0.5 * t) / 2) ** 2) - (t / 3) ** 2),
        "S": density(k, 2) * density(w + 0.5 * k, 3),
        "V": density(k, 2) * np.exp(-((t / 3) ** 2) - 0.5j * k * t),
        "P": density(w, a**-0.5) * gamma,
        "point_spectrum": density(w, a**-0.5),
        "coherency": gamma.where(found.coherency.notnull()),
        "spatial_covariance": np.exp(-((x / 2) ** 2)),
        "spatial_spectrum": density(k, 2),
    }
    assert set(found) == set(expected)
    assert found.coherency.sel(omega=slice(-3, 3)).notnull().all()
    for name, values in expected.items():
        np.testing.assert_allclose(found[name], values.transpose(*found[name].dims), atol=1e-6)
    assert (x.units, w.units) == ("m", "rad s^-1")


@pytest.mark.parametrize(
    ("field", "grid", "message"),
    [
        (
            {"model": "gaussian", "velocity": 1},
            {"shape": {"x": 8}},
            "velocity = 1: needs a grid with axes time",
        ),
        ({"model": "gaussian", "velocity": 1}, {"shape": {"time": 8}}, "needs a spatial axis"),
        ({"model": "gaussian", "velocity": {"time": 1}}, GRID, "velocity.time = 1: unknown axis"),
        (
            {"model": "gaussian", "decay": 1, "length": {"x": 1, "time": 1}},
            GRID,
            "both set the time",
        ),
        ({"model": "gneiting"}, {"shape": {"x": 8}}, "needs time and space"),
        ({"model": "kaimal", **WIND}, {"shape": {"x": 8}}, "Add time"),
        ({"model": "kaimal", **WIND}, GRID, "give `coherency`"),
        ({"model": "kaimal", **WIND, "coherency": "davenprot"}, GRID, "must be 'luco_wong' or"),
        (
            {"model": "kanai_tajimi", **SOIL, "coherency": "davenport", "coherency_decay": 1},
            GRID,
            "needs `speed`",
        ),
        (
            {"model": "stable", "alpha": 0.3, "velocity": 0.3712},
            GRID | {"periodic": {"x": True}},
            "a simple fraction of a cell",
        ),
    ],
)
def test_what_cannot_move_is_refused(field, grid, message):
    with pytest.raises(ConfigError, match=message):
        fieldmill.plan(config(field, grid=grid))
