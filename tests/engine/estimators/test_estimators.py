import functools
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from fieldmill_engine.estimators.moments import Moments, QueuedMoments
from fieldmill_engine.estimators.periodogram import Periodogram
from support import make_grid


def over(estimator, *batches):
    for batch in batches:
        estimator.update(batch)
    return estimator


def expected_moments(values):
    return {
        "mean": values.mean(axis=0),
        "variance": values.var(axis=0, ddof=1),
        "skewness": stats.skew(values),
        "kurtosis": stats.kurtosis(values),
    }


def expected_spectrum(values, grid):
    power = np.abs(np.fft.fftn(values, axes=range(1, values.ndim))) ** 2
    return {
        "spectrum": np.fft.fftshift(power.mean(axis=0))
        * math.prod(grid.spacing)
        / grid.size
        / (2 * np.pi) ** grid.ndim
    }


@given(
    shape=st.lists(st.integers(1, 6), min_size=1, max_size=4).map(tuple),
    cuts=st.lists(st.integers(0, 30), max_size=6),
    shuffler=st.randoms(),
)
def test_any_split_and_merge_order_agrees_with_numpy_and_scipy(shape, cuts, shuffler):
    values = np.random.default_rng(1).gamma(2, size=(30, *shape))
    grid = make_grid(shape, 0.7)
    parts = np.split(values, sorted(cuts))
    shuffler.shuffle(parts)
    for empty, expected in [
        (lambda: Moments.empty(shape), expected_moments(values)),
        (lambda: Periodogram.empty(grid, 2.0), expected_spectrum(values - 2, grid)),
    ]:
        pieces = [over(empty(), part[:2], part[2:]) for part in parts]
        found = functools.reduce(lambda a, b: a.merge(b), pieces).result()
        assert found.keys() == expected.keys()
        for key in expected:
            np.testing.assert_allclose(found[key], expected[key], rtol=1e-10, atol=1e-12)


def test_a_huge_mean_costs_no_more_than_its_own_rounding():
    values = 1e9 + np.random.default_rng(2).standard_normal((200, 2500))
    halves = [over(Moments.empty((2500,)), part) for part in np.split(values, [70])]
    found = halves[0].merge(halves[1]).result()
    for key, expected in expected_moments(values - 1e9).items():
        np.testing.assert_allclose(found[key] - 1e9 * (key == "mean"), expected, atol=1e-5)


def test_queued_moments_are_the_same_to_the_last_bit():
    values = np.random.default_rng(3).standard_normal((11, 20_000), np.float32)
    batches = np.split(values, [1, 2, 4, 5, 10])
    plain, queued = (over(kind.empty((20_000,)), *batches) for kind in (Moments, QueuedMoments))
    assert queued.waiting
    np.testing.assert_equal(queued.result(), plain.result())


def test_one_realization_has_a_mean_and_no_variance():
    found = over(Moments.empty((2,)), np.array([[1.0, 2.0]], np.float32)).result()
    assert found["mean"].tolist() == [1, 2]
    assert np.isnan([found["variance"], found["skewness"], found["kurtosis"]]).all()


@pytest.mark.parametrize("shape", [(10,), (11,), (6, 7), (7, 6)])
def test_a_wave_has_its_power_at_its_own_wavenumbers(shape):
    grid = make_grid(shape, 0.5)
    k = np.array([2 * np.pi * m / (n * 0.5) for m, n in zip((2, -1), shape, strict=False)])
    wave = 3 * np.cos(np.tensordot(k, np.indices(shape) * 0.5, 1) + 0.3)
    spectrum = over(Periodogram.empty(grid, 0.0), wave[None]).result()["spectrum"]
    peaks = np.argwhere(spectrum > 1e-9)
    found = [[axis[i] for axis, i in zip(grid.wavenumbers(), peak, strict=True)] for peak in peaks]
    np.testing.assert_allclose(found, [-k, k])
    assert spectrum.sum() * math.prod(grid.wavenumber_steps(shape)) == pytest.approx(4.5)
