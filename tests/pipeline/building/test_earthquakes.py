"""Envelopes, a falling frequency and a target response spectrum, and their estimators."""

import numpy as np
import pytest
import xarray as xr
from scipy import signal

import fieldmill
from fieldmill.errors import ConfigError
from fieldmill.verification import records, subject
from support import config

GROUND = {"model": "kanai_tajimi", "omega_g": 15, "zeta_g": 0.3}
PASSING = {"coherency": "luco_wong", "coherency_decay": 1e-4, "velocity": {"x": -100}}
JENNINGS = {"name": "jennings", "rise": 2, "strong": 8, "decay": 3}
PERIODS = np.array([0.05, 0.1, 0.15, 0.5, 2, 4])
# Eurocode 8, type 1, on ground B.
DESIGN = 1.2 * np.array([1.5, 2, 2.5, 2.5, 2.5 / 4, 2.5 / 16])
TARGET = {"model": "response_spectrum", "periods": PERIODS, "accelerations": DESIGN}


def record(field, steps=1200, step=0.02, size=10, **grid):
    return config(field, size=size) | {"grid": {"shape": {"time": steps}, "spacing": step} | grid}


def response(acceleration, step, period):
    """By SciPy's simulation of the oscillator, at finer steps."""
    times, omega = step * np.arange(len(acceleration)), 2 * np.pi / period
    fine = np.linspace(0, times[-1], 4 * len(times) - 3)
    system = [omega**2], [1, 0.1 * omega, omega**2]
    return np.abs(signal.lsim(system, np.interp(fine, times, acceleration), fine)[1]).max()


@pytest.mark.parametrize(
    ("envelope", "at", "wanted"),
    [
        (JENNINGS, [1, 5, 13], [0.25, 1, np.exp(-1)]),
        (
            {"name": "trapezoid", "rise": 2, "strong": 1, "fall": 4, "start": 1},
            [0.5, 2, 7],
            [0, 0.5, 0.25],
        ),
        (
            {"name": "shinozuka_sato", "alpha": 0.5, "beta": 1},
            [2, 4],
            4 * (np.exp([-1, -2]) - np.exp([-2, -4])),
        ),
        ({"name": "saragoni_hart", "peak": 3, "exponent": 2}, [3, 6], [1, 4 / np.e**2]),
    ],
)
def test_an_envelope_scales_the_motion_and_arrives_with_the_waves(envelope, at, wanted):
    grid = {"steps": 400, "step": 0.05, "points": {"x": [200.0, 0]}}
    shaped, plain = (
        fieldmill.plan(record(GROUND | PASSING | keys, **grid)).realize(0)["f"]
        for keys in ({"envelope": envelope}, {})
    )
    steps = np.rint(np.divide(at, 0.05)).astype(int)
    np.testing.assert_allclose((shaped / plain)[steps, 0], wanted, atol=1e-6)
    np.testing.assert_allclose((shaped / plain)[steps + 40, 1], wanted, atol=1e-6)


def test_the_evolutionary_spectrum_shows_the_frequency_fall_and_the_power_fade():
    falling = {"omega_g": {"history": [[2, 40], [18, 15]]}, "scale": 1, "envelope": JENNINGS}
    data = fieldmill.generate(record(GROUND | falling, size=400))
    found = fieldmill.statistics(data, compute=["evolutionary_spectrum"], segment=100)
    power = found.f_evolutionary_spectrum.sel(segment_time=[4, 9, 16], segment_omega=slice(8, 90))
    r = power.segment_omega / (40 - 25 / 16 * (power.segment_time - 2))
    wanted = (1 + 0.36 * r * r) / ((1 - r * r) ** 2 + 0.36 * r * r)
    wanted *= np.exp(-2 * np.maximum(power.segment_time - 10, 0) / 3)
    assert abs(power / wanted - 1).max() < 4 / 400**0.5 + 0.05  # The taper blurs the peak.


def test_the_response_spectrum_is_that_of_a_simulated_oscillator():
    values = np.r_[0, np.random.default_rng(2).normal(size=299)]
    data = xr.DataArray(values, {"time": 0.02 * np.arange(300)}, name="a")
    found = fieldmill.statistics(data, compute=[], periods=[0.05, 0.4, 3]).a_response_spectrum
    np.testing.assert_allclose(
        found, [response(values, 0.02, t) for t in (0.05, 0.4, 3)], rtol=0.02
    )


def test_the_ensembles_mean_matches_a_design_spectrum(tmp_path, client):
    given = record(TARGET | {"envelope": JENNINGS}, size=400) | {"statistics": {"damping": 0.05}}
    fieldmill.run(given, store := tmp_path / "store", client=client)
    found = fieldmill.open(store, group="stats").f_response_spectrum
    wanted = np.exp(np.interp(np.log(found.period), np.log(PERIODS), np.log(DESIGN)))
    assert abs(found / wanted - 1).max() < 0.1
    verdict = fieldmill.verify(store)
    assert verdict, verdict.summary
    assert {"response spectrum", "variance"} < {
        c.name for c in verdict.checks if c.status == "passed"
    }
    assert "f/evolution" in fieldmill.figures(store)
    weak = 0.75 * fieldmill.open(store).f.values
    assert (
        records.of_response(subject.of(subject.opened(store), None), "f", weak).status == "failed"
    )


@pytest.mark.parametrize(
    ("field", "message"),
    [
        (GROUND | {"envelope": "jennings"}, "must be a table"),
        (GROUND | {"envelope": JENNINGS | {"rise": -1}}, r"envelope\.rise"),
        (GROUND | {"omega_g": {"history": [[0, 9], [5, 0]]}}, "is 0 at time 5"),
        (TARGET | {"periods": PERIODS / 10}, "hold periods from 0.04"),
        (
            TARGET | {"periods": [0.2, 0.22, 0.24], "accelerations": [5, 0.1, 5]},
            "no spectrum gives",
        ),
    ],
)
def test_what_cannot_be_made_is_refused(field, message):
    with pytest.raises(ConfigError, match=message):
        fieldmill.plan(record(field, steps=400))
