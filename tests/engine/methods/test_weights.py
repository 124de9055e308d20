import numpy as np
import pytest

import reference
from fieldmill_engine.covariance import folding
from fieldmill_engine.errors import ModelError
from fieldmill_engine.methods.base import Recipe
from support import certify, make_grid, make_target, mode_variances

SHAPE, SPACING = (6, 7), (1.5, 1.0)


@pytest.mark.parametrize("name", ["exponential", "gaussian", "spherical"])
@pytest.mark.parametrize("angle", [0, 35])
@pytest.mark.parametrize(
    ("periodic", "recipe"),
    [
        ((False, False), Recipe("embedding", (8, 9), "blend")),
        ((False, False), Recipe("embedding", (15, 20), "blend")),
        ((False, False), Recipe("embedding", (10, 12), "sum")),
        ((False, False), Recipe("sampled", (10, 12))),
        ((False, False), Recipe("integrated", (10, 12))),
        ((True, False), Recipe("embedding", (6, 14), "blend")),
        ((True, True), Recipe("embedding", (6, 7), "blend")),
        ((True, True), Recipe("sampled", (6, 7))),
    ],
)
def test_certificate_equals_the_error_of_the_exact_covariance_matrix(name, angle, periodic, recipe):
    target = make_target(name, make_grid(SHAPE, SPACING, periodic), (3, 9), angle=angle)
    half = mode_variances(target, recipe)
    # The field is this matrix times independent standard normal numbers.
    phases = reference.phases(SHAPE, recipe.lattice)
    amplitudes = np.sqrt(reference.full_weights(half, recipe.lattice)).ravel()
    linear_map = np.hstack([np.cos(phases) * amplitudes, np.sin(phases) * amplitudes])

    points = np.array(list(np.ndindex(*SHAPE)))
    lags = points[:, None] - points
    lags = np.where(periodic, (lags + np.array(SHAPE) // 2) % SHAPE - np.array(SHAPE) // 2, lags)
    y, x = np.moveaxis(lags * SPACING, -1, 0)
    model = reference.CORRELATIONS[name][1](reference.scaled_distance(x, y, 9, 3, angle))

    expected = np.abs(linear_map @ linear_map.T - model).max()
    assert certify(target, recipe).error == pytest.approx(expected, abs=1e-13)


@pytest.mark.parametrize(
    "recipe", [Recipe("embedding", (9, 12, 16), "blend"), Recipe("sampled", (8, 9, 10))]
)
@pytest.mark.parametrize("dip", [0, 20])
def test_pieces_do_not_change_the_result(monkeypatch, recipe, dip):
    target = make_target("matern", make_grid((4, 5, 6)), (2, 3, 4), dip=dip)
    whole = (
        mode_variances(target, recipe),
        certify(target, recipe).error,
    )
    monkeypatch.setattr(folding, "_PIECE_POINTS", 4)
    np.testing.assert_allclose(mode_variances(target, recipe), whole[0], atol=1e-15)
    assert certify(target, recipe).error == pytest.approx(whole[1])


def test_sampled_weights_are_the_spectrum_times_the_cell():
    target = make_target("gaussian", make_grid((9, 11), SPACING, True), (2, 4), angle=30)
    ky = 2 * np.pi * np.fft.fftfreq(9, 1.5)[:, None]
    kx = 2 * np.pi * np.fft.rfftfreq(11, 1.0)
    k = reference.scaled_distance(kx, ky, 1 / 4, 1 / 2, 30)
    expected = 2 * 4 / (4 * np.pi) * np.exp(-(k**2) / 4) * ky[1] * kx[1]
    np.testing.assert_allclose(mode_variances(target, Recipe("sampled", (9, 11))), expected)


@pytest.mark.parametrize("size", [10, 11])
@pytest.mark.parametrize("method", ["embedding", "sampled"])
def test_white_weights_are_flat(size, method):
    target = make_target("white", make_grid((size, size), 0.3, True))
    found = mode_variances(target, Recipe(method, (size, size)))
    np.testing.assert_allclose(found, 1 / size**2)


def test_an_infinite_spectrum_cannot_be_sampled():
    target = make_target("rational_quadratic", make_grid((8, 8)), 2, alpha=1)
    with pytest.raises(ModelError, match="infinite at κ = 0"):
        mode_variances(target, Recipe("sampled", (8, 8)))
