"""Fields have their model's increments at every scale, and any ordinary model plans."""

import itertools
import math

import numpy as np
import pytest
from scipy import linalg

import fieldmill
import reference
from fieldmill import ConfigError
from fieldmill.building import simulations
from fieldmill.planning import ticker
from fieldmill_engine.methods.registry import method_of
from fieldmill_engine.numerics import toeplitz
from support import config, job_of, miss, sample

SQUARE = {"shape": {"x": 64, "y": 64}}
SLAB = {"shape": {"x": 30, "y": 24, "z": 6}, "spacing": {"x": 1, "y": 1, "z": 0.1}}
LONG = {"model": "matern", "nu": 1.3, "length": 2000}
SMALL = {"shape": {"x": 24, "y": 20}}


def double(field, grid=SMALL, **keys):
    return config(field, grid=grid, dtype="float64", **keys)


def made(given):
    """The certificate, and the covariance of the sampler, which the contract tests hold it to."""
    job = job_of(given)
    ((names, recipe),) = job.recipes.items()
    problem = simulations.simulation(job.spec, names).under(recipe).problem
    return job.fields[names[0]], dict(method_of(recipe).covariances(problem, recipe))[0, 0]


def variogram(values, origin):
    return 2 * (values[origin] - values)


def squares(values):
    return (np.abs(values) ** 2).reshape(len(values), -1).mean(axis=1)


def test_the_increment_error_is_the_largest_over_all_lags_and_second_differences():
    field = {"model": "matern", "nu": 1.3, "length": {"x": 30, "y": 10}, "angle": 30}
    found, covariance = made(double(field, method={"weights": "embedding", "lattice": 64}))
    y, x = np.arange(-19, 20), np.arange(-23, 24)
    model = reference.matern(reference.scaled_distance(x, y[:, None], 30, 10, 30), 1.3)
    ours, wanted = (variogram(each, (19, 23)) for each in (covariance([y, x]), model))
    first = np.abs(np.delete(ours, ours.size // 2) / np.delete(wanted, ours.size // 2) - 1).max()
    second = [(4 * d[19, 24] - d[19, 25], 4 * d[20, 23] - d[21, 23]) for d in (ours, wanted)]
    worst = max(first, np.abs(np.divide(*second) - 1).max())
    assert found.increment_error == pytest.approx(worst, rel=1e-6)
    assert worst > 10 * found.covariance_error


@pytest.mark.parametrize(
    ("size", "field", "first", "second", "edges"),
    [
        (64, {"model": "matern", "nu": 0.8333, "length": 20000}, 3.75e-7, None, 3.37e-4),
        (100, {"model": "gaussian", "length": 40}, 1.25e-3, 4.68e-6, None),
        (100, {"model": "matern", "nu": 2.5, "length": 50}, None, 3.78e-6, None),
    ],
)
def test_realizations_have_the_slopes_of_the_model(size, field, first, second, edges):
    f = sample(double(field, {"shape": {"x": size, "y": size}}, size=300))["f"]
    differences = np.diff(f), np.diff(f, 2), f[..., -1] - f[..., 0]
    for values, wanted in zip(differences, (first, second, edges), strict=True):
        assert not wanted or miss(squares(values) / wanted, 1, allowed=0.01) < 4


@pytest.mark.parametrize("name", reference.CORRELATIONS)
@pytest.mark.parametrize(
    ("grid", "length", "turned"),
    [
        ({"shape": {"x": 300}}, 3e5, False),
        (SQUARE, 150, True),
        (SQUARE, 64000, False),
        (SLAB, 600, True),
        (SLAB, 18, False),
    ],
)
def test_any_ordinary_model_has_its_variogram_at_every_lag(name, grid, length, turned):
    keys, correlation = reference.CORRELATIONS[name]
    lengths = dict.fromkeys(grid["shape"], length / 20 if turned else length) | {"x": length}
    field = {"model": name, "length": lengths, **keys} | ({"angle": 30} if turned else {})
    found, covariance = made(double(field, grid))
    assert found.covariance_error <= 1e-3
    assert found.increment_error <= 1e-2

    sizes = list(grid["shape"].values())[::-1]
    lags = [np.arange(1 - n, n) for n in sizes]
    x, y, z = (*np.ix_(*lags)[::-1], 0, 0)[:3]
    across = reference.scaled_distance(x, y, length, lengths.get("y", 1), 30 * turned)
    model = correlation(np.hypot(across, 0.1 * z / lengths.get("z", 1)))
    ours, origin = covariance(lags), tuple(n - 1 for n in sizes)
    np.testing.assert_allclose(ours, model, rtol=0, atol=1e-3)
    np.testing.assert_allclose(variogram(ours, origin), variogram(model, origin), 1e-2, 2e-13)


@pytest.mark.parametrize(("space", "time"), [(300, 3), (3, 300), (30000, 30000)])
@pytest.mark.parametrize("wraps", [False, True])
def test_gneiting_has_its_variogram_at_long_lengths(space, time, wraps):
    lengths = {"x": space, "y": 0.5 if wraps else space, "time": time}
    grid = {"shape": {"x": 20, "y": 16, "time": 10}, "periodic": {"y": wraps}}
    found, covariance = made(double({"model": "gneiting", "length": lengths}, grid))
    assert found.increment_error <= 1e-2
    t, y, x = np.ix_(*(lags := [np.arange(10), np.arange(8), np.arange(20)]))
    psi = 1 + (t / time) ** 2
    model = psi**-1.5 * np.exp(-np.hypot(x / space, y / lengths["y"]) / np.sqrt(psi))
    ours = covariance(lags)
    np.testing.assert_allclose(ours, model, rtol=0, atol=1e-3)
    np.testing.assert_allclose(variogram(ours, (0, 0, 0)), variogram(model, (0, 0, 0)), 1e-2, 2e-13)


def test_a_turned_gneiting_model_and_a_fading_drift_have_their_variograms():
    grid = {"shape": {"x": 20, "y": 16, "time": 10}}
    t, y, x = np.ix_(*(lags := [np.arange(10), np.arange(-15, 16), np.arange(-19, 20)]))
    psi, h = 1 + (t / 50) ** 2, reference.scaled_distance(x, y, 2000, 100, 30)
    lengths = {"x": 2000, "y": 100, "time": 50}
    drifting = reference.matern(np.hypot(x - 0.7 * t, y) / 100, 1.5) * np.exp(-t / 50)
    for field, model in (
        ({"model": "gneiting", "length": lengths, "angle": 30}, psi**-1.5 * np.exp(-h / psi**0.5)),
        ({"model": "matern", "length": 100, "decay": 50, "velocity": {"x": 0.7}}, drifting),
    ):
        found, covariance = made(double(field, grid))
        assert found.form == "sections"
        ours, wanted = (variogram(each, (0, 15, 19)) for each in (covariance(lags), model))
        np.testing.assert_allclose(ours, wanted, 1e-2, 2e-13)


def test_a_tighter_tolerance_is_met_by_two_scales():
    plan = fieldmill.plan(double(LONG, method={"tolerance": 1e-6}))
    assert plan.fields["f"].weights == "two-scale"
    assert plan.covariance_error <= 1e-6
    assert plan.increment_error <= 1e-5


def test_a_given_lattice_is_refused_for_its_increments_and_the_advice_works():
    given = double(LONG, method={"lattice": {"x": 24, "y": 20}})
    with pytest.raises(ConfigError, match=r"increment_error is .* Enlarge or remove method\.latt"):
        fieldmill.plan(given)
    assert "increment_error" in repr(plan := fieldmill.plan(double(LONG)))
    assert plan.to_dict()["increment_error"] == plan.fields["f"].increment_error <= 1e-2


def test_a_variogram_that_returns_to_zero_is_not_divided_by():
    ring = {"model": "ring", "wavenumber": math.pi / 4}
    frozen = {"model": "exponential", "length": 3, "velocity": {"x": 1}}
    for field, shape in (ring, {"x": 30}), (frozen, {"x": 16, "time": 6}):
        assert fieldmill.plan(double(field, {"shape": shape})).increment_error <= 1e-2


def test_float32_is_warned_of_where_it_cannot_hold_the_differences():
    field = {"model": "gaussian", "length": 20000}
    with pytest.warns(UserWarning, match="float32 cannot hold the differences"):
        plan = fieldmill.plan(config(field, grid=SMALL))
    assert "rounding" in repr(plan)
    wanted = 12 / 20000**4
    single, wide = (
        sample(config(field, grid=SMALL, size=200, dtype=t))["f"] for t in ("float32", "float64")
    )
    assert squares(np.diff(single, 2)).mean() > 10 * wanted
    assert miss(squares(np.diff(wide, 2)) / wanted, 1, allowed=0.01) < 4
    assert fieldmill.plan(double(field)).fields["f"].rounding_error is None


@pytest.mark.parametrize(
    ("second", "tie"),
    [(LONG, {"shift": {"x": 2}}), (LONG | {"variance": 4}, {}), (LONG | {"length": 900}, {})],
    ids=["shifted", "scaled", "unlike"],
)
def test_long_fields_are_tied_at_the_shortest_scale(second, tie):
    ties = [{"between": ["f", "g"], "value": 0.6} | tie]
    given = double(LONG, size=300) | {"fields": {"f": LONG, "g": second}, "coherence": ties}
    assert fieldmill.plan(given).fields["f"].weights == "two-scale"
    f, g = (np.diff(each, 2) for each in sample(given).values())
    f, g = (f[..., :-2], g[..., 2:]) if tie else (f, g)
    scale = math.sqrt(squares(f).mean() * squares(g).mean())
    assert miss((f * g).mean(axis=(1, 2)) / scale, 0.6, allowed=0.01) < 4


@pytest.mark.parametrize("grid", [SMALL, SLAB], ids=["plane", "layers"])
def test_a_long_lognormal_field_has_the_covariance_under_it(grid):
    field = {"model": "matern", "length": 300, "marginal": "lognormal", "mean": 2, "variance": 1}
    found, covariance = made(double(field, grid))
    assert found.weights == "two-scale"
    x = np.arange(24)
    wanted = np.log1p(reference.matern(x / 300, 1.5) / 4) / math.log(1.25)
    ours = covariance([*[x[:1]] * (len(grid["shape"]) - 1), x]).ravel()
    np.testing.assert_allclose(variogram(ours, 0), variogram(wanted, 0), rtol=1e-2)
    assert ours[0] == pytest.approx(1, abs=1e-12)


def test_a_long_field_is_conditioned_as_dense_kriging_has_it():
    places, values = np.array([[3, 4], [20.5, 12.2], [11, 17]]), np.array([0.3, 0.32, 0.29])
    data = {"file": {"x": places[:, 0], "y": places[:, 1], "value": values}}
    f = sample(double(LONG | {"observations": data}, size=400))["f"]
    everywhere = np.r_[places, [[23, 0]]]
    apart = np.linalg.norm(everywhere[:, None] - everywhere, axis=-1)
    matrix = reference.matern(apart / 2000, 1.3)
    weights = np.linalg.solve(matrix[:3, :3], matrix[:3, 3])
    misfit = (f[:, 0, 23] - weights @ values) / math.sqrt(1 - weights @ matrix[:3, 3])
    assert (f[:, 4, 3] == 0.3).all()
    assert miss(misfit, 0, allowed=0.01) < 4
    assert miss(misfit**2, 1, allowed=0.01) < 4


@pytest.mark.parametrize(("length", "velocity"), [(3, 0.7), (300, 0.7), (3, -1.25)])
def test_tied_fields_drift_frozen(length, velocity):
    field = {"model": "matern", "length": length, "velocity": {"x": velocity}}
    ties = [{"between": ["f", "g"], "value": 0.6}]
    given = double(field, {"shape": {"x": 32, "time": 8}}, size=400)
    given |= {"fields": {"f": field, "g": field}, "coherence": ties}
    plan = fieldmill.plan(given)
    assert plan.covariance_error <= 1e-3
    assert plan.increment_error <= 1e-2
    f, g = sample(given).values()
    step = round(3 * velocity)  # The lag at which the pattern has nearly come back.
    df, dg = (each[:, 3:, 8 + step : 24 + step] - each[:, :-3, 8:24] for each in (f, g))
    wanted = 2 - 2 * reference.matern(abs(step - 3 * velocity) / length, 1.5)
    assert miss(squares(df) / wanted, 1, allowed=0.01) < 4
    assert miss((df * dg).mean(axis=(1, 2)) / wanted, 0.6, allowed=0.01) < 4


@pytest.mark.parametrize(
    ("name", "length", "wraps"),
    [
        ("gaussian", 20, "xy"),
        ("exponential", 30, "xy"),
        ("exponential", 150, "xy"),
        ("exponential", 40, "x"),
    ],
)
def test_a_periodic_axis_sums_the_images(name, length, wraps):
    keys, correlation = reference.CORRELATIONS[name]
    grid = SQUARE | {"periodic": dict.fromkeys(wraps, True)}
    given = double({"model": name, "length": length, "variance": 3, **keys}, grid)
    found, covariance = made(given)
    y, x = np.array([0, 1, 7, 32]), np.array([0, 1, 2, 20, 32])
    images = 64 * np.arange(-(count := length // 3 + 2), count + 1)
    total = sum(
        correlation(np.hypot(y[:, None, None] + dy, x[:, None] + images) / length).sum(axis=-1)
        for dy in (images if "y" in wraps else [0])
    )
    total *= 3 / total[0, 0]
    ours = covariance([y, x])
    np.testing.assert_allclose(ours, total, rtol=0, atol=3e-3)
    np.testing.assert_allclose(variogram(ours, (0, 0)), variogram(total, (0, 0)), rtol=1e-2)
    gap = np.abs(total / 3 - correlation(np.hypot(y[:, None], x) / length)).max()
    assert gap - 1e-4 <= found.distance_from_model <= 1.3 * gap
    assert "periodic images" in repr(fieldmill.plan(given))


def test_a_short_model_on_a_periodic_axis_goes_the_shorter_way_round():
    field = {"model": "exponential", "length": 3}
    assert not fieldmill.plan(config(field, grid=SQUARE | {"periodic": True})).fields["f"].images


def test_images_that_do_not_converge_are_refused():
    field = {"model": "rational_quadratic", "length": 30}
    with pytest.raises(ConfigError, match="no sum over its images helps"):
        fieldmill.plan(config(field, grid=SQUARE | {"periodic": True}))


def test_a_long_search_says_what_it_is_doing(monkeypatch, capsys):
    monkeypatch.setattr(ticker, "_FIRST_SECONDS", 0)
    fieldmill.plan(double(LONG))
    assert "planning fields.f" in capsys.readouterr().err


def test_toeplitz_factors_equal_choleskys():
    waves = np.random.default_rng(0).uniform(-3, 3, (40, 7))
    columns = np.exp(1j * np.arange(6)[:, None, None] * waves).sum(axis=1)
    columns[:, 0] = 1, 1, -1, 0, 0, 0  # No covariance.
    toeplitz.make_definite(loaded := columns.copy())
    np.testing.assert_allclose(loaded[:, 1:], columns[:, 1:], rtol=1e-14)
    found = toeplitz.factor(loaded)
    for mode, k in itertools.product(range(7), range(6)):
        lower = np.linalg.cholesky(linalg.toeplitz(loaded[:, mode]))
        np.testing.assert_allclose(found[k][:, mode], lower[k:, k], atol=1e-10)
