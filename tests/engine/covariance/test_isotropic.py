"""Bessel transforms, validity, rings and shells, and a user's own models."""

import json
import math
import sys

import numpy as np
import pytest
from scipy import special

import fieldmill
from fieldmill import ConfigError, StoreError
from fieldmill.store import state
from support import command, config, sample, worst_lag


def triangle(r):
    return np.maximum(1 - r, 0)


def exponential_spectrum(k, ndim):
    return math.gamma((ndim + 1) / 2) / (np.pi * (1 + k * k)) ** ((ndim + 1) / 2)


@pytest.mark.parametrize("ndim", [1, 2, 3])
@pytest.mark.parametrize("scale", [1e-4, 1, 3e5])
def test_the_transform_goes_both_ways_at_any_scale(ndim, scale):
    x = np.array([[0, 0.01, 0.5], [2, 7, 12]])
    found = fieldmill.spectrum_from_covariance(lambda r: np.exp(-r / scale), x / scale, ndim)
    np.testing.assert_allclose(found / scale**ndim, exponential_spectrum(x, ndim), rtol=1e-4)
    found = fieldmill.covariance_from_spectrum(
        lambda k: scale**ndim * exponential_spectrum(k * scale, ndim), x * scale, ndim
    )
    np.testing.assert_allclose(found, np.exp(-x), atol=1e-6)


def test_a_spectrum_that_ends_abruptly_or_is_a_narrow_peak():
    r = np.linspace(0.1, 900, 500)
    found = fieldmill.covariance_from_spectrum(lambda k: (k < 1.3) / (np.pi * 1.3**2), r, 2)
    np.testing.assert_allclose(found, 2 * special.j1(1.3 * r) / (1.3 * r), atol=1e-6)
    found = fieldmill.covariance_from_spectrum(lambda k: np.exp(-(((k - 2) / 0.02) ** 2)), r, 1)
    np.testing.assert_allclose(
        found / (0.04 * np.sqrt(np.pi)), np.cos(2 * r) * np.exp(-((0.01 * r) ** 2)), atol=1e-6
    )


@pytest.mark.parametrize(
    ("covariance", "valid_up_to"),
    [
        (triangle, 1),
        (np.cos, 1),
        (special.j0, 2),
        (lambda r: np.sin(r) / r, 3),
        (lambda r: triangle(r) ** 2, 3),
        (lambda r: np.exp(-r / 5000), 4),
        (lambda r: 1 / (1 + r * r), 4),
        (lambda r: np.exp(-(r**0.3)), 4),
        (lambda r: np.exp(-(r**2.1)), 0),
        (lambda r: r < 1, 0),
    ],
)
def test_validity_depends_on_the_dimension(covariance, valid_up_to):
    found = [fieldmill.check_covariance(covariance, ndim).valid for ndim in (1, 2, 3, 4)]
    assert found == [ndim <= valid_up_to for ndim in (1, 2, 3, 4)]


def test_the_check_says_where_the_spectrum_is_negative():
    box = fieldmill.check_covariance(lambda r: r < 2, 1)  # S = sin(2k)/(πk)
    assert not box
    np.testing.assert_allclose(box.negative[:2], np.pi / 2 * np.array([[1, 2], [3, 4]]), atol=0.02)
    low, high = fieldmill.check_covariance(triangle, 2).negative[0]
    k = np.array([low - 0.05, low + 0.01, high - 0.01, high + 0.05])
    closed = special.j1(k) * special.struve(0, k) - special.j0(k) * special.struve(1, k)
    assert list(closed < 0) == [False, True, True, False]


def check_ensemble(field, ndim, correlation, size=1000):
    grid = {"shape": dict.fromkeys("xyz"[:ndim], 8)}
    spec = config(field, size=size, grid=grid, method={"waves": 64})
    assert fieldmill.plan(spec).covariance_error <= 1e-3
    lags = [
        lag[-ndim:] for lag in [(0, 0, 0), (0, 0, 1), (1, 1, 2), (2, -2, 3), (0, 5, 4), (7, 7, 7)]
    ]
    f = sample(spec)["f"]
    assert worst_lag(f, f, lambda *lag: correlation(max(np.linalg.norm(lag), 1e-4)), lags) < 4
    return spec


@pytest.mark.parametrize(
    ("ndim", "mean"), [(1, np.cos), (2, special.j0), (3, lambda u: np.sin(u) / u)]
)
def test_ring(ndim, mean):
    check_ensemble({"model": "ring", "wavenumber": 0.8}, ndim, lambda r: mean(0.8 * r))


def test_the_distribution_k_squared_in_3d():
    def correlation(r):
        return 2 * (1 - np.cos(r)) / r**2

    field = {"model": "custom", "distribution_function": lambda k: np.minimum(k, 1) ** 2}
    along = fieldmill.describe(check_ensemble(field, 3, correlation)).Q.sel(lag_z=0, lag_y=0)[8:]
    np.testing.assert_allclose(along, correlation(along.lag_x), atol=1e-6)


@pytest.mark.parametrize(
    "field",
    [
        {
            "model": "shells",
            "wavenumbers": [0, 1, 2, 2],
            "cumulative": [0.2, 0.7, 0.7, 1],
            "variance": 2,
        },
        {
            "model": "custom",
            "distribution_function": lambda k: 0.4 + np.minimum(k, 1) + 0.6 * (k >= 2),
        },
    ],
)
def test_a_distribution_with_atoms(field):
    def correlation(r):
        return 0.4 + np.sin(r) / r + 0.6 * np.cos(2 * r)

    found = fieldmill.describe(check_ensemble(field, 1, correlation, size=3000)).Q[8:]
    np.testing.assert_allclose(found, correlation(found.lag_x), atol=1e-9)


class ByCovariance:
    def correlation(self, h):
        return 3 * np.exp(-h * h)


class BySpectrum:
    def spectrum(self, k):
        return 3 * np.exp(-k * k / 4) / (4 * np.pi)


@pytest.mark.parametrize(
    "model", [ByCovariance, BySpectrum, BySpectrum(), lambda h: 3 * np.exp(-h * h)]
)
@pytest.mark.parametrize("method", ["auto", "sampled"])
def test_a_model_of_ones_own_needs_only_one_of_the_two(model, method):
    geometry = {"length": {"x": 6, "y": 4}, "angle": 20}
    options = {"grid": {"shape": {"x": 30, "y": 24}}, "dtype": "float64"}
    options["method"] = {"weights": method, "lattice": 64}
    own = fieldmill.plan(config({"model": model, **geometry}, **options))
    built_in = fieldmill.plan(config({"model": "gaussian", "variance": 3, **geometry}, **options))
    np.testing.assert_allclose(own.realize(0)["f"], built_in.realize(0)["f"], atol=1e-3)
    assert fieldmill.load(own.spec.to_dict()) == own.spec


def test_a_spectrum_alone_is_kept_up_to_nyquist():
    field = {"model": "custom", "spectrum_function": lambda k: exponential_spectrum(k, 1)}
    found = fieldmill.plan(config(field, grid={"shape": {"x": 50}})).fields["f"]
    assert found.variance == pytest.approx(2 / np.pi * np.arctan(np.pi), abs=1e-5)
    assert found.variance + found.variance_beyond_nyquist == pytest.approx(1)


@pytest.mark.parametrize(
    ("field", "message"),
    [
        ({"model": triangle, "length": 5}, "no valid covariance on 2 axes"),
        ({"model": "no_such_module:f"}, "fields.f.model = .*cannot be loaded.*No module named"),
        ({"model": "math:pi"}, "must be a function"),
        ({"model": math.exp}, "raised TypeError.*NumPy arrays"),
        ({"model": lambda h: 1.0}, "one real number for each"),
        ({"model": "custom"}, "needs covariance_function"),
        ({"model": "custom", "spectrum_function": np.cos}, "negative at k"),
        ({"model": "custom", "distribution_function": lambda k: 1 + np.exp(-k)}, "never fall"),
        ({"model": "shells", "wavenumbers": [2, 1], "cumulative": [0, 1]}, "never fall"),
    ],
)
def test_a_bad_model_is_refused(field, message):
    with pytest.raises(ConfigError, match=message):
        fieldmill.plan(config(field))


def test_a_module_beside_the_config_reaches_workers_and_is_never_imported_by_a_reader(tmp_path):
    module, store = tmp_path / "my_models.py", tmp_path / "job.zarr"
    source = (
        "import numpy as np\nopen({!r}, 'a').write('imported ')\ndef rho(h): return np.exp(-h / {})"
    )
    module.write_text(source.format(str(tmp_path / "log"), 2))
    (tmp_path / "job.json").write_text(json.dumps(config({"model": "my_models:rho"})))
    result = command("run", tmp_path / "job.json")
    assert result.returncode == 0, result.stderr
    assert (tmp_path / "log").read_text() == "imported "

    assert command("status", store, cwd=tmp_path).returncode == 0
    sys.path.append(str(tmp_path))
    try:
        found = fieldmill.open(store).f.values
        assert state.existing(store).report()["status"] == "complete"
        with pytest.raises(StoreError, match="different definition"):
            fieldmill.run(config(), store)
    finally:
        sys.path.remove(str(tmp_path))
    assert (tmp_path / "log").read_text() == "imported "
    np.testing.assert_allclose(
        found, sample(config({"model": "exponential", "length": 2}))["f"], atol=1e-5
    )

    module.write_text(source.format(str(tmp_path / "log"), 2.001))
    result = command("run", tmp_path / "job.json")
    assert result.returncode == 2
    assert "covariance_function.digest" in result.stderr


def test_each_config_gets_the_module_beside_it_as_it_now_is(tmp_path):
    for folder, variance in ("a", 2), ("b", 3), ("b", 4.5):
        (tmp_path / folder).mkdir(exist_ok=True)
        source = f"import numpy\nR = lambda h: {variance} * numpy.exp(-h)\n"
        (tmp_path / folder / "own_model.py").write_text(source)
        text = 'grid.shape.x = 32\nensemble.size = 1\nfields.f.model = "own_model:R"\n'
        (tmp_path / folder / "config.toml").write_text(text)
        plan = fieldmill.plan(tmp_path / folder / "config.toml")
        assert plan.fields["f"].variance == pytest.approx(variance)
