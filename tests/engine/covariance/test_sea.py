import numpy as np
import pytest
from scipy import integrate, optimize

import fieldmill
from fieldmill import ConfigError
from support import config, sample, worst_lag

HS, PERIOD, G = 2.0, 8.0, 9.81
DX, DT = 6.0, 1.0
SEA = {"hs": HS, "peak_period": PERIOD}


def frequency_spectrum(sigma, gamma):
    def shape(s):
        peak = 2 * np.pi / PERIOD
        width = np.where(s <= peak, 0.07, 0.09)
        boost = gamma ** np.exp(-((s - peak) ** 2) / (2 * (width * peak) ** 2))
        return s**-5 * np.exp(-1.25 * (peak / s) ** 4) * boost

    return HS**2 / 16 * shape(sigma) / integrate.quad(shape, 0.2, 200, points=[0.7, 0.8, 2])[0]


def covariance(axes, gamma, depth=None, direction=0, spreading=10):
    """A plain sum over the frequencies and directions that the grid resolves."""
    sigma = np.arange(0.3, 3.5, 0.002) + 0.001
    k = sigma**2 / G
    if depth:
        k = np.array(
            [
                optimize.brentq(lambda k, s=s: G * k * np.tanh(k * depth) - s * s, 0, 9)
                for s in sigma
            ]
        )
    theta = np.linspace(-np.pi, np.pi, 720, endpoint=False) if "y" in axes else np.zeros(1)
    spread = np.cos(theta / 2) ** (2 * spreading)
    power = np.outer(frequency_spectrum(sigma, gamma) * 0.002, spread / spread.sum())
    theta = theta + np.radians(direction)
    turns = {
        "time": -sigma[:, None] * DT,
        "y": np.outer(k, np.sin(theta)) * DX,
        "x": np.outer(k, np.cos(theta)) * DX,
    }
    for axis in axes:
        power = power * (abs(turns[axis]) <= np.pi)
    return lambda *lag: (
        power * np.cos(sum(turns[a] * j for a, j in zip(axes, lag, strict=True)))
    ).sum()


def grid(periodic=False, **shape):
    wrapped = {axis: periodic for axis in shape if axis != "time"}
    return {
        "shape": shape,
        "spacing": {a: DT if a == "time" else DX for a in shape},
        "periodic": wrapped,
    }


@pytest.mark.parametrize(
    ("model", "gamma", "depth"), [("jonswap", 3.3, 15), ("pierson_moskowitz", 1, None)]
)
def test_an_open_sea_matches_a_sum_over_its_waves(model, gamma, depth):
    field = {"model": model, **SEA, "depth": depth, "direction": 30}
    spec = config(field, size=500, grid=grid(time=10, y=12, x=16), method={"waves": 256})
    expected = covariance(("time", "y", "x"), gamma, depth, 30)
    found = fieldmill.plan(spec).fields["f"]
    assert found.weights == "waves"
    assert found.covariance_error <= 1e-3
    assert found.variance == pytest.approx(expected(0, 0, 0), rel=2e-4)
    assert found.variance + found.variance_beyond_nyquist == pytest.approx(HS**2 / 16)

    f = sample(spec)["f"]
    lags = [(0, 0, 0), (2, 0, 0), (2, 1, 3), (2, -1, -3), (0, 4, 0), (0, 3, -3), (9, 11, 15)]
    assert worst_lag(f, f, expected, lags, 2.5e-4) < 4
    assert worst_lag(f[:, ::-1], f[:, ::-1], expected, lags, 2.5e-4) > 4
    described = fieldmill.describe(spec).Q
    for t, y, x in lags:
        at = described.sel(tau=t * DT, lag_y=y * DX, lag_x=x * DX)
        assert at == pytest.approx(expected(t, y, x), abs=5e-5)


@pytest.mark.parametrize(
    ("shape", "periodic", "direction", "lags"),
    [
        ({"time": 6, "y": 128, "x": 128}, True, 30, [(0, 0, 0), (2, 1, 3), (2, -1, -3), (5, 4, 0)]),
        ({"time": 6, "x": 512}, True, 180, [(0, 0), (2, 3), (2, -3), (5, 0)]),
        ({"time": 6, "x": 30}, False, 180, [(0, 0), (2, 3), (2, -3), (5, 29)]),
        ({"y": 40, "x": 40}, False, 30, [(0, 0), (3, 3), (3, -3), (39, 39)]),
        ({"time": 100}, False, 0, [(0,), (2,), (4,), (99,)]),
    ],
)
def test_tiles_lines_snapshots_and_buoy_records(shape, periodic, direction, lags):
    field = {"model": "jonswap", **SEA, "depth": 15, "direction": direction}
    spec = config(field, size=400, grid=grid(periodic, **shape), method={"waves": 256})
    expected = covariance(tuple(shape), 3.3, 15, direction)
    if tuple(shape) == ("time",):
        assert fieldmill.plan(spec).fields["f"].variance == pytest.approx(expected(0), rel=3e-4)
    f = sample(spec)["f"]
    assert worst_lag(f, f, expected, lags, 2.5e-4) < 4


def test_each_mode_of_a_tile_obeys_the_dispersion_relation():
    field = {"model": "jonswap", **SEA, "depth": 15}
    f = fieldmill.plan(config(field, grid=grid(True, time=500, x=64), dtype="float64")).realize(0)[
        "f"
    ]
    k = 2 * np.pi * np.fft.rfftfreq(64, DX)[3:20]
    modes = np.fft.rfft(f)[:, 3:20]
    turn = np.exp(-1j * np.sqrt(G * k * np.tanh(15 * k)) * 499 * DT)
    np.testing.assert_allclose(modes[-1], modes[0] * turn, rtol=1e-8)


@pytest.mark.parametrize(
    ("more", "where", "message"),
    [
        ({}, grid(z=4, x=4), "axes time, x, or x and y"),
        ({"direction": 45}, grid(x=4), "0 or 180"),
        ({}, grid(x=4, time=4) | {"periodic": True}, "never in time"),
        ({"variance": 1}, grid(x=4), "hs = 2.0: fixes the variance"),
    ],
)
def test_an_impossible_sea_is_refused(more, where, message):
    with pytest.raises(ConfigError, match=message):
        fieldmill.plan(config({"model": "jonswap", **SEA, **more}, grid=where))
