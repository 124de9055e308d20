"""The worked examples of Shinozuka and Harada (1986) and of Zondek (1971), from configs/."""

import numpy as np
import pytest

import fieldmill
from fieldmill import ConfigError
from fieldmill.building import covariances
from fieldmill.config.loading import read
from support import ROOT, config, job_of, miss, mode_variances, products, sample, worst_lag


def example(name, *settings):
    return read(ROOT / "configs" / f"{name}.toml", settings)


def test_the_gaussian_example_is_isotropic_and_one_quadrant_is_not():
    def gaussian(y, x):
        return np.exp(-(x * x + y * y) / 4)

    lags = [(0, 0), (1, 1), (1, -1), (2, 2), (2, -2)]
    f = sample(example("shinozuka-gaussian"))["f"]
    np.testing.assert_allclose(f.var(axis=(1, 2)) + f.mean(axis=(1, 2)) ** 2, 1, atol=1e-4)
    assert worst_lag(f, f, gaussian, lags, 1e-4) < 4

    # The first term of Eq. 6.1a alone, scaled to variance 1 so that only its directions are wrong.
    k = np.arange(1, 65) * 2 * np.pi / 64
    power = np.exp(-(k[:, None] ** 2 + k**2) / 4)
    phases = np.exp(2j * np.pi * np.random.default_rng(0).random((30, 64, 64)))
    waves = np.exp(1j * np.outer(np.arange(128) * 0.5, k))
    wrong = (waves @ (np.sqrt(2 * power / power.sum()) * phases) @ waves.T).real
    assert miss(products(wrong, wrong, (0, 0)), 1) < 4
    assert miss(products(wrong, wrong, (1, 1)) - products(wrong, wrong, (1, -1)), 0) > 50
    assert miss(products(f, f, (1, 1)) - products(f, f, (1, -1)), 0, 0) < 4


def test_smart_1():
    bx, by, dx, dy = 1131, 3012, 88.86, 236.7
    spec = example("smart-1")
    u = sample(spec)["u"]

    def equation_6_3(j, i):
        x, y = i * dx / bx, j * dy / by
        return 1.5376 * (1 - 2 * x * x) * np.exp(-x * x - y * y)

    assert (
        worst_lag(
            u, u, equation_6_3, [(0, 0), (0, 9), (0, 15), (9, 0), (9, -15), (83, 255)], 1.6e-3
        )
        < 4
    )

    def equation_6_4(kx, ky):
        return (
            1.5376
            / (8 * np.pi)
            * bx**3
            * by
            * kx**2
            * np.exp(-((bx * kx / 2) ** 2) - (by * ky / 2) ** 2)
        )

    found = fieldmill.describe(spec).S
    expected = equation_6_4(found.kx, found.ky).T
    np.testing.assert_allclose(found, expected, atol=1e-9 * float(expected.max()))
    box = example("smart-1", "grid.periodic=true", 'method={weights="sampled",amplitudes="fixed"}')
    kx, ky = 2 * np.pi * np.fft.fftfreq(256, dx), 2 * np.pi * np.fft.fftfreq(84, dy)[:, None]
    power = abs(np.fft.fft2(fieldmill.plan(box).realize(0)["u"], norm="forward")) ** 2
    np.testing.assert_allclose(
        power / (kx[1] * ky[1]), equation_6_4(kx, ky), atol=1e-5 * float(expected.max())
    )

    per_metre = ((u[..., :-1] < 0) & (u[..., 1:] >= 0)).mean(axis=(1, 2)) / dx
    # Sampling at this spacing misses about one crossing in a thousand.
    assert miss(per_metre * 2901, 1, 1.5e-3) < 4
    assert miss(per_metre * 2800, 1, 1.5e-3) > 4


def test_the_cross_covariance_peaks_at_0_8_on_the_correct_side():
    f, g = sample(example("coherent-pair")).values()
    lags = range(-10, 11)
    assert lags[np.argmax([products(g, f, (0, j)).mean() for j in lags])] == 5
    assert miss(products(g, f, (0, 5)), 0.8) < 4
    assert miss(products(g, f, (0, -5)), 0.8) > 4


def lorentzian(omega):
    return 1 / np.pi / (1 + omega**2)


def test_zondek_needs_12700_terms_and_stays_under_his_bound():
    step, terms = fieldmill.series_terms(lorentzian, precision=0.1, max_lag=100)
    assert terms == pytest.approx(4 / np.pi * 100 / 0.1**2, rel=2e-3)
    assert step == pytest.approx(2 / np.sqrt(np.pi * 100 * terms), rel=5e-3)
    assert step * 100 / 2 + 1 - 2 / np.pi * np.arctan((terms - 0.5) * step) <= 0.1 + 1e-6

    plan = fieldmill.plan(example("zondek"))
    found, size, dt = plan.fields["f"], plan.lattice["time"], plan.spec.grid.spacing["time"]
    assert (size + 1) / 2 == round(1 + 4 / np.pi * 100 / 0.1**2)
    step = 2 * np.pi / (size * dt)
    alpha = mode_variances(
        covariances.system_of(plan.spec, ("f",)).targets[0], job_of(plan.spec).recipes["f",]
    )
    edges = (np.arange(len(alpha) + 1) - 0.5) * step
    np.testing.assert_allclose(alpha, np.diff(np.arctan(edges)) / np.pi, rtol=1e-9)

    lags = np.arange(406) * dt
    covariance = 2 * np.cos(np.outer(lags, np.arange(len(alpha)) * step)) @ alpha - alpha[0]
    errors, truncated = abs(covariance - np.exp(-lags)), 1 - 2 / np.pi * np.arctan(edges[-1])
    assert (errors <= step * lags / 2 + truncated + 1e-12).all()
    assert found.covariance_error == pytest.approx(errors.max())
    assert found.truncated_power == pytest.approx(truncated)
    assert found.discretization_bound == pytest.approx(step * lags[-1] / 2)
    assert found.discretization_bound + found.truncated_power <= 0.1
    assert "discretization bound" in repr(plan)


def test_series_terms_for_a_band_limited_spectrum():
    step, terms = fieldmill.series_terms(lambda w: w < 3, precision=0.01, max_lag=10)
    assert (step, terms) == pytest.approx((0.002, 1500), rel=1e-2)
    with pytest.raises(ConfigError, match="must be finite"):
        fieldmill.series_terms(lambda w: 1 / (1 + w), 0.1, 10)


def test_integrated_weights_keep_the_variance_of_a_peak_narrower_than_a_cell():
    field, grid = {"model": "gaussian", "length": {"x": 200, "y": 2}}, {"shape": {"x": 16, "y": 16}}

    def error(method):
        spec = config(field, grid=grid, method={"weights": method, "lattice": 32})
        return fieldmill.plan(spec).fields["f"]

    found = error("integrated")
    assert found.truncated_power < 1e-4
    assert found.covariance_error < 0.02 < 1 < error("sampled").covariance_error


def test_with_fixed_amplitudes_every_realization_has_the_target_spectrum():
    boxes = sample(example("density-box", "grid.shape={x=16,y=12,z=9}", "ensemble.size=5"))["delta"]
    k = np.meshgrid(*(2 * np.pi * np.fft.fftfreq(n, 4) for n in (9, 12, 16)), indexing="ij")
    squares = sum(each**2 for each in k)
    target = 0.01 / np.where(squares > 0, squares, np.inf) * (2 * np.pi / 4) ** 3 / squares.size
    for box in boxes:
        np.testing.assert_allclose(
            abs(np.fft.fftn(box, norm="forward")) ** 2, target, rtol=1e-4, atol=1e-14
        )
