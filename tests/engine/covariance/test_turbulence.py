"""Vector fields without divergence, and Mann's tensor."""

import math

import numpy as np
import pytest

import fieldmill
import reference
from fieldmill import ConfigError
from fieldmill.building import covariances
from fieldmill_engine.covariance.mann import Mann
from fieldmill_engine.covariance.mann_entries import MannByEntries
from fieldmill_engine.numerics.arrays import outer
from support import make_grid, miss, sample, worst_lag

L, GAMMA = 33.6, 3.9
PAIRS = [(0, 0), (1, 1), (2, 2), (2, 0)]


def flow(tie, shape, spacing=1.0, periodic=True, size=1, names="uvw"):
    names = list(names[: len(set(shape) - {"time"})])
    return {
        "grid": {"shape": shape, "spacing": spacing, "periodic": periodic},
        "fields": {name: {"model": "coupled"} for name in names},
        "cross_spectrum": {"between": names, **tie},
        "ensemble": {"size": size},
        "output": {"dtype": "float64"},
    }


def mann(shape, spacing, size=1, **keys):
    tie = {"mann": {"length": L, "alpha_epsilon": 1} | keys}
    return flow(tie, dict(zip("xyz", shape, strict=True)), spacing, size=size)


def divergence(plan, names):
    """By FFT, relative to the largest of its terms."""
    grid, made = plan.spec.grid, plan.realize(0)
    waves = outer([np.fft.fftfreq(n, grid.spacing[axis]) for axis, n in grid.shape.items()])
    terms = [k * np.fft.fftn(made[name]) for k, name in zip(waves[::-1], names, strict=False)]
    return np.abs(sum(terms)).max() / np.abs(terms).max()


@pytest.mark.parametrize(
    "shape", [{"x": 16, "y": 15}, {"x": 8, "y": 9, "z": 10}, {"x": 8, "z": 10, "time": 4}]
)
@pytest.mark.parametrize(
    "scalar",
    [
        {"model": "exponential", "length": 2},
        {"model": "power_law", "exponent": -11 / 3},
        {"model": "table", "file": [[0.1, 1], [9, 0]], "convention": "shell-angular"},
    ],
)
def test_the_divergence_is_zero_to_rounding(shape, scalar):
    spacing = {axis: 1 + n / 3 for n, axis in enumerate(shape)}
    spec = flow({"divergence_free": scalar | {"variance": 3}}, shape, spacing, names="cab")
    plan, names = fieldmill.plan(spec), spec["cross_spectrum"]["between"]
    assert divergence(plan, names) < 1e-10
    assert divergence(plan, names[::-1]) > 0.1
    assert np.mean([each.variance for each in plan.fields.values()]) == pytest.approx(3)


def test_an_open_flow_has_the_covariances_of_isotropic_theory():
    """In a plane, a mean correlation e^(−h²) is f = (1 − e^(−h²))/h² along the lag."""
    tie = {"divergence_free": {"model": "gaussian", "length": 3}}
    spec = flow(tie, {"x": 16, "y": 16}, periodic=False, size=500)
    assert fieldmill.plan(spec).fields["u"].weights == "sampled"

    def covariance(i, j):
        def at(y, x):
            h2, lag = (x * x + y * y) / 9 or 1e-9, (x / 3, y / 3)
            along = -math.expm1(-h2) / h2
            across = 2 * math.exp(-h2) - along
            return across * (i == j) + (along - across) * lag[i] * lag[j] / h2

        return at

    made, lags = sample(spec), [(0, 0), (0, 4), (4, 0), (3, 3), (-3, 3), (0, 12)]
    for (i, f), (j, g) in [((0, "u"), (0, "u")), ((1, "v"), (1, "v")), ((0, "u"), (1, "v"))]:
        assert worst_lag(made[f], made[g], covariance(i, j), lags) < 4
        model = fieldmill.describe(spec, f, g).Q
        for y, x in lags:
            assert model.sel(lag_y=y, lag_x=x) == pytest.approx(covariance(i, j)(y, x), abs=1e-4)
    assert worst_lag(made["u"], made["u"], covariance(1, 1), lags) > 4


def test_the_tensor_solves_the_equations_of_rapid_distortion():
    rng = np.random.default_rng(0)
    k = rng.normal(size=(3, 200)) * 10 ** rng.uniform(-3, 0, 200)
    k[1:, 0] = 0
    expected = reference.mann_tensor(*k, L, GAMMA)
    tensor = Mann(grid=make_grid((4, 4, 4)), length=L, gamma=GAMMA, averaged=False)
    found = tensor.at(*k).T[:, [[0, 1, 3], [1, 2, 4], [3, 4, 5]]]
    scale = np.einsum("nii->n", expected)[:, None, None]
    np.testing.assert_allclose(found / scale, expected / scale, atol=1e-6)
    # Where the closed form is 0/0.
    limit = tensor.at(*np.c_[[1e-10, 0.02, 0.01]])
    assert tensor.at(*np.c_[[0, 0.02, 0.01]]) == pytest.approx(limit, rel=1e-5)


def test_the_quadrature_gives_von_karmans_spectra_without_shear():
    k = 0.05
    along = 9 / 55 * (L**-2 + k * k) ** (-5 / 6)
    across = 3 / 110 * (3 * L**-2 + 8 * k * k) * (L**-2 + k * k) ** (-11 / 6)
    found = reference.mann_one_point(k, L, 0, 1e3)
    np.testing.assert_allclose(found.diagonal(), [along, across, across], rtol=1e-4)


@pytest.mark.parametrize("averaged", [True, False])
def test_one_point_spectra_of_a_narrow_box(averaged):
    """The table of docs/turbulence.md."""
    spec = fieldmill.load(mann((1024, 32, 32), {"x": 4, "y": 6, "z": 6}, averaged=averaged))
    entries, step = covariances.system_of(spec, ("u", "v", "w")).entries, 2 * math.pi / 192
    across, ratios = np.arange(-16, 16) * step, []
    for k in np.array([1, 10, 100]) * 2 * math.pi / 4096:
        expected = reference.mann_one_point(k, L, GAMMA, 15.5 * step)
        found = [entries[pair].spectrum([across, across, np.r_[k]]).sum() for pair in PAIRS]
        ratios.append(np.multiply(found, step**2) / [expected[pair] for pair in PAIRS])
    if averaged:
        np.testing.assert_allclose(ratios, 1, rtol=0.01)
    else:
        table = [[0.26, 0.13, 15.0], [1.02, 0.68, 1.05], [1, 1, 1]]
        np.testing.assert_allclose(np.array(ratios)[:, :3], table, atol=0.005)


def test_generated_boxes_have_the_one_point_spectra():
    made, step = sample(mann((64, 15, 15), 12, size=200)), 2 * math.pi / (64 * 12)
    modes = [np.fft.rfft(made[name], norm="forward") for name in "uvw"]
    for n in 1, 4, 20:
        expected = reference.mann_one_point(n * step, L, GAMMA, math.pi / 12)
        unsheared = reference.mann_one_point(n * step, L, 0, math.pi / 12)
        for i, j in PAIRS:
            found = (modes[i][..., n] * modes[j][..., n].conj()).real.mean((1, 2)) / step
            assert miss(found, expected[i, j], 0.01 * abs(expected[i, j])) < 4
            assert n > 1 or miss(found, unsheared[i, j], 0) > 4
    assert np.abs(made["u"].mean((1, 2, 3))).max() < 1e-12


def test_a_box_and_what_lies_beyond_nyquist_add_up_to_von_karmans_variance():
    total = 9 / 55 * math.sqrt(math.pi) * math.gamma(1 / 3) / math.gamma(5 / 6) * L ** (2 / 3)
    plan = fieldmill.plan(mann((45, 45, 45), 15, gamma=0, averaged=False))
    for each in plan.fields.values():
        assert each.variance + each.variance_beyond_nyquist == pytest.approx(total, rel=0.01)
        assert each.variance < 0.8 * total


def test_a_box_with_a_given_variance_and_no_divergence():
    plan = fieldmill.plan(mann((32, 8, 9), 10, alpha_epsilon=None, variance=2, averaged=False))
    assert plan.fields["u"].variance == pytest.approx(2)
    assert divergence(plan, "uvw") < 1e-10
    assert fieldmill.load(plan.spec.to_dict()) == plan.spec


GAUSSIAN = {"divergence_free": {"model": "gaussian"}}


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        (flow(GAUSSIAN, {"x": 8}), "needs two or three spatial axes"),
        (flow(GAUSSIAN, {"x": 8, "y": 8, "z": 8}, names="uv"), "components along x, y, z"),
        (flow(GAUSSIAN | {"mann": {"length": 1, "variance": 1}}, {"x": 8}), "exactly one"),
        (flow({}, {"x": 8, "y": 8}), "exactly one"),
        (
            flow({"divergence_free": {"model": "ring", "wavenumber": 1}}, {"x": 8, "y": 8}),
            "density",
        ),
        (flow({"mann": {"length": 1, "variance": 1}}, {"x": 8, "y": 8}), "axes x, y and z"),
        (mann((8, 8, 8), 1, variance=1), "alpha_epsilon = 1: give either"),
        (mann((8, 8, 8), 1) | {"grid": {"shape": dict.fromkeys("xyz", 8)}}, "grid.periodic: Mann"),
    ],
)
def test_what_no_flow_can_be_is_refused(spec, message):
    with pytest.raises(ConfigError, match=message):
        fieldmill.plan(spec)


def test_the_certificate_of_a_box_notices_a_tensor_that_no_flow_has(monkeypatch):
    def spoiled(self, wavenumbers):
        values = matrix(self, wavenumbers)
        values[3] *= 3
        return values

    matrix, config = Mann.matrix, mann((32, 8, 8), 4.0)
    assert fieldmill.plan(config).covariance_error < 1e-12
    monkeypatch.setattr(Mann, "matrix", spoiled)
    with pytest.raises(fieldmill.ConfigError, match="out of reach"):
        fieldmill.plan(config)


@pytest.mark.parametrize("across", [7, 8])
def test_the_certificate_of_half_the_modes_is_that_of_all(across, monkeypatch):
    def spoiled(self, wavenumbers):
        values = matrix(self, wavenumbers)
        values[3] *= 1 + 1e-11
        return values

    matrix, config = Mann.matrix, mann((32, across, across), 4.0)
    monkeypatch.setattr(Mann, "matrix", spoiled)
    halved = fieldmill.plan(config).covariance_error
    monkeypatch.setattr(Mann, "reversible", ())
    assert 1e-13 < halved == pytest.approx(fieldmill.plan(config).covariance_error, 1e-6, abs=0)


@pytest.mark.parametrize("averaged", [False, True])
def test_the_entries_together_equal_those_one_at_a_time(averaged):
    keys = {"grid": make_grid((6, 7, 16), 4.0, periodic=True), "length": L, "gamma": GAMMA}
    together, apart = (kind(**keys, averaged=averaged) for kind in (Mann, MannByEntries))
    k = keys["grid"].wavenumbers()
    for pair in PAIRS:
        expected = apart.without_nyquist(apart.entry(pair, k), k)
        np.testing.assert_allclose(
            together.entry(pair, k), expected, atol=1e-13 * abs(expected).max()
        )
