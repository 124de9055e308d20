"""Maps and draws of a model's numbers, against closed forms and direct sums."""

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import fieldmill
from fieldmill.errors import ConfigError
from fieldmill.verification import statistical, subject
from support import config

X = np.arange(48.0)
LENGTHS = 2.5 * 2 ** (X / 47)
LINE = {"shape": {"x": 48}}
PLANE = {"shape": {"x": 14, "y": 10}}
QUAKE = {"model": "kanai_tajimi", "zeta_g": 0.5, "scale": 0.01}
QUAKE |= {"coherency": "luco_wong", "coherency_decay": 2e-3, "velocity": {"x": 200}}


def along(axis, values, **coordinates):
    return {"file": xr.DataArray(values, coordinates or None, [axis])}


def on(grid, field, **keys):
    return config(field, dtype="float64", **keys) | {"grid": grid}


def dense(plan, name="f"):
    operator = plan.operator(name)
    return operator.T @ np.eye(operator.shape[0])


def covariance(plan):
    return (root := dense(plan)).T @ root


def gaussian_on_a_line(a=LENGTHS[:, None], b=LENGTHS):
    squares = a * a + b * b
    return np.sqrt(2 * a * b / squares) * np.exp(-2 * (X[:, None] - X) ** 2 / squares)


GROWING = {"model": "gaussian", "length": along("x", LENGTHS)}


def test_a_length_that_grows_gives_the_closed_form():
    plan = fieldmill.plan(on(LINE, GROWING))
    gap = np.abs(covariance(plan) - gaussian_on_a_line()).max()
    assert gap <= 1.5 * plan.covariance_error <= 1.5e-3
    assert plan.increment_error <= 1e-2
    assert "a map, from 2.5 to 5" in repr(plan)


def test_an_ellipse_that_turns_gives_the_closed_form():
    angles = np.linspace(130, 230, 14)  # Written from −90 to 90, so that it jumps by half a turn.
    field = {"model": "gaussian", "length": {"x": 4, "y": 2.2}}
    plan = fieldmill.plan(on(PLANE, field | {"angle": along("x", (angles + 90) % 180 - 90)}))
    y, x = np.indices((10, 14)).reshape(2, -1)
    ways = np.stack([np.cos(np.radians(angles[x])), np.sin(np.radians(angles[x]))], 1)
    own = 2.2**2 * np.eye(2) + (4**2 - 2.2**2) * ways[:, :, None] * ways[:, None]
    mean, lags = (own[:, None] + own) / 2, np.stack([x[:, None] - x, y[:, None] - y], -1)
    squares = np.einsum("abi,abij,abj->ab", lags, np.linalg.inv(mean), lags)
    wanted = 4 * 2.2 / np.sqrt(np.linalg.det(mean)) * np.exp(-squares)
    assert np.abs(covariance(plan) - wanted).max() < 1e-3


def test_a_rough_model_whose_own_number_varies_gives_the_direct_sum():
    alphas, lags = np.linspace(0.8, 1.5, 48), np.abs(np.arange(-256, 256))
    plan = fieldmill.plan(on(LINE, {"model": "stable", "length": 3, "alpha": along("x", alphas)}))
    weights = np.fft.fft(np.fft.ifftshift(np.exp(-((lags / 3) ** alphas[:, None])), 1)).real / 512
    rows = np.sqrt(weights) * np.exp(2j * np.pi * np.outer(X, np.arange(512)) / 512)
    assert np.abs(covariance(plan) - (rows @ rows.conj().T).real).max() < 1e-3


def test_realizations_have_that_covariance_and_depend_on_their_number_alone():
    plan, count = fieldmill.plan(config(GROWING) | {"grid": LINE}), 2000
    values = plan.realize(range(count))["f"]
    np.testing.assert_array_equal(values[77], plan.realize(77)["f"])
    wanted = gaussian_on_a_line()
    scores = (values.T @ values / count - wanted) / np.sqrt((1 + wanted**2) / count)
    assert np.abs(scores).max() < 4.5


def test_a_map_that_is_the_same_everywhere_is_a_number():
    flat, plain = ({"model": "matern", "length": each} for each in (along("x", 3 + 0 * X), 3))
    a, b = (fieldmill.plan(on(LINE, each)).realize(0)["f"] for each in (flat, plain))
    np.testing.assert_array_equal(a, b)


def test_a_map_of_the_variance_scales_the_field_on_any_domain():
    ramp, points = along("x", [1.0, 9.0], x=[0, 8.0]), {"points": {"x": [0, 3, 8.0]}}
    field = {"model": "exponential", "length": 3, "mean": 2}
    a, b = (
        on(points, field | {"variance": each}, method={"weights": "factored"}) for each in (ramp, 1)
    )
    made, plain = (fieldmill.plan(each).realize(0)["f"] - 2 for each in (a, b))
    np.testing.assert_allclose(made, plain * [1, 2, 3])
    deviations = np.sqrt(covariance(fieldmill.plan(a)).diagonal())
    np.testing.assert_allclose(deviations, [1, 2, 3], rtol=1e-4)


def test_tied_fields_share_a_map():
    given = on(LINE, GROWING) | {"fields": {name: {"model": "coupled"} for name in "fg"}}
    given["coregionalization"] = [GROWING | {"between": ["f", "g"], "matrix": [[1, -1], [-1, 4]]}]
    plan = fieldmill.plan(given)
    np.testing.assert_allclose(dense(plan).T @ dense(plan, "g"), -gaussian_on_a_line(), atol=2e-3)


def test_a_coherence_ties_fields_that_have_maps():
    given = on(LINE, GROWING) | {"fields": dict.fromkeys("fg", GROWING)}
    plan = fieldmill.plan(given | {"coherence": [{"between": ["f", "g"], "value": 0.6}]})
    cross = dense(plan).T @ dense(plan, "g")
    np.testing.assert_allclose(cross, 0.6 * gaussian_on_a_line(), atol=1e-3)


def test_there_is_no_covariance_by_lag_to_describe():
    with pytest.raises(ConfigError, match="no one covariance by lag"):
        fieldmill.describe(on(LINE, GROWING))


def test_under_a_marginal_the_values_have_the_model_where_the_map_is_flat():
    lengths = np.where(X < 24, 2.0, 4.0)
    field = {"model": "exponential", "length": along("x", lengths), "variance": 2, "mean": 1}
    delivered = np.expm1(
        np.log(3) * covariance(fieldmill.plan(on(LINE, field | {"marginal": "lognormal"})))
    )
    np.testing.assert_allclose(delivered[0, :24], 2 * np.exp(-X[:24] / 2), atol=2e-3)
    np.testing.assert_allclose(delivered[24, 24:], 2 * np.exp(-X[:24] / 4), atol=2e-3)


VARIANCES = np.where(X < 24, 0.25, 3.0)
SKEWED = {"model": "exponential", "length": 3, "variance": along("x", VARIANCES), "mean": 1}


def test_a_lognormal_with_a_map_of_the_variance_has_the_law_and_the_model_of_each_place():
    plan = fieldmill.plan(on(LINE, SKEWED | {"marginal": "lognormal"}))
    spreads = np.sqrt(np.log1p(VARIANCES))
    delivered = np.expm1(np.outer(spreads, spreads) * covariance(plan))
    for at in 0, 24:
        found = delivered[at, at : at + 24] / VARIANCES[at]
        np.testing.assert_allclose(found, np.exp(-X[:24] / 3), atol=1e-3)
    values = plan.realize(range(2000))["f"]
    for at in 5, 40:
        law = stats.lognorm(spreads[at], scale=(1 + VARIANCES[at]) ** -0.5)
        assert stats.kstest(values[:, at], law.cdf).pvalue > 1e-3


def test_another_law_is_stretched_about_its_mean_by_a_map_of_the_variance():
    made, plain = (
        fieldmill.plan(on(LINE, SKEWED | {"marginal": "laplace"} | keys)).realize(0)["f"] - 1
        for keys in ({}, {"variance": 1})
    )
    np.testing.assert_allclose(made, plain * VARIANCES**0.5, atol=1e-6)


def test_observations_are_scored_by_the_law_of_their_place():
    data = {"file": {"x": [5, 40], "value": [2.0, 2.0]}}
    field = SKEWED | {"marginal": "lognormal", "observations": data}
    pair = fieldmill.generate(on(LINE, field) | {"ensemble": {"size": 2, "antithetic": True}}).f
    logs = np.log(pair.values).mean(axis=0) + np.log1p(VARIANCES) / 2
    for at in 5, 40:
        kriged = np.log1p(VARIANCES[at] * np.exp(-1 / 3)) / np.log1p(VARIANCES[at])
        assert logs[at + 1] == pytest.approx(kriged * logs[at], abs=2e-3)
    np.testing.assert_array_equal(pair[:, [5, 40]], 2)


def test_observations_on_nodes_and_between_them_give_the_conditional_law():
    at, values = np.array([5, 20.4, 40]), np.array([1.0, -2, 0.5])
    data = {"file": {"x": at, "value": values}}
    plan = fieldmill.plan(
        on(LINE, GROWING | {"observations": data}) | {"ensemble": {"size": 2, "antithetic": True}}
    )
    x = np.r_[X, at]
    a = 2.5 * 2 ** (x / 47)
    squares = a[:, None] ** 2 + a**2
    joint = np.sqrt(2 * np.outer(a, a) / squares) * np.exp(-2 * (x[:, None] - x) ** 2 / squares)
    gains = np.linalg.solve(joint[48:, 48:], joint[48:, :48]).T
    pair = plan.realize(range(2))["f"]
    np.testing.assert_allclose(pair.mean(axis=0), gains @ values, atol=0.01)
    np.testing.assert_allclose(
        covariance(plan), joint[:48, :48] - gains @ joint[48:, :48], atol=0.01
    )
    assert pair[0, 5] == 1


@pytest.mark.parametrize("grid", [{"points": {"x": [0, 15.0, 30]}}, {"shape": {"x": 3}}])
def test_ground_motion_whose_frequency_falls_has_priestleys_covariance(grid):
    grid = grid | {"shape": grid.get("shape", {}) | {"time": 40}}
    grid |= {"spacing": {"time": 0.05} | ({} if "points" in grid else {"x": 15})}
    falling = np.linspace(25, 12, 40)
    plan = fieldmill.plan(on(grid, QUAKE | {"omega_g": along("time", falling)}))
    step, place = np.indices((40, 3)).reshape(2, -1)
    omega = (np.arange(600) + 0.5) * np.pi / 0.05 / 600
    r = omega / falling[step, None]
    roots = np.sqrt(0.01 * (1 + r * r) / ((1 - r * r) ** 2 + r * r) * 2 * np.pi / 0.05 / 600)
    rows = roots * np.exp(1j * omega * (0.05 * step - 15 * place / 200)[:, None])
    coherency = np.exp(-((2e-3 * 15 * (place[:, None] - place)[..., None] * omega) ** 2))
    wanted = np.einsum("aw,bw,abw->ab", rows, rows.conj(), coherency).real
    assert np.abs(covariance(plan) - wanted).max() < 1e-3 * wanted.max()


DRAWN = {"model": "exponential", "length": {"x": {"loguniform": [1, 4]}, "y": 2}}
DRAWN |= {"angle": {"choice": [0, 30]}, "variance": {"normal": [2, 0.3]}}


def test_draws_follow_their_laws_and_depend_on_their_number_alone():
    field = DRAWN | {"angle": {"uniform": [10, 20]}}
    few, many = (fieldmill.generate(on(PLANE, field, size=n)) for n in (7, 4000))
    np.testing.assert_array_equal(few.f_angle, many.f_angle[:7])
    laws = stats.uniform(10, 10), stats.loguniform(1, 4), stats.norm(2, 0.3)
    drawn = many.f_angle, many.f_length_x, many.f_variance
    assert all(
        stats.kstest(each, law.cdf).pvalue > 1e-3 for each, law in zip(drawn, laws, strict=True)
    )
    assert np.abs(np.corrcoef(drawn) - np.eye(3)).max() < 4 / 4000**0.5


def test_a_realization_is_the_stationary_field_of_its_draws_within_the_certificate():
    plan, made = fieldmill.plan(given := on(PLANE, DRAWN, size=6)), fieldmill.generate(given)
    for i in 0, 5:
        one = made.isel(realization=i)
        field = {"model": "exponential", "length": {"x": one.f_length_x.item(), "y": 2}}
        field |= {"angle": one.f_angle.item(), "variance": one.f_variance.item()}
        alone = fieldmill.plan(on(PLANE, field, method={"lattice": plan.lattice}))
        assert alone.covariance_error <= 1e-3
        np.testing.assert_allclose(one.f, alone.realize(i)["f"], atol=0.05)
    assert plan.covariance_error <= 1e-3


STORED = {
    "stretched": config(SKEWED | {"marginal": "logistic"}) | {"grid": LINE},
    "laws": config(SKEWED | {"marginal": "lognormal"}) | {"grid": LINE},
    "draws": config(DRAWN | {"transform": "exp"}) | {"grid": PLANE},
    "maps": config(GROWING | {"variance": along("x", 1 + X)}) | {"grid": LINE},
}


@pytest.mark.parametrize("name", STORED)
def test_a_store_is_extended_verified_reported_and_exported(name, tmp_path, client):
    given, store = STORED[name], tmp_path / "store"
    for size in 30, 64:
        fieldmill.run(given := given | {"ensemble": {"size": size}}, store, client=client)
    xr.testing.assert_equal(stored := fieldmill.open(store), fieldmill.generate(given))
    assert fieldmill.load(fieldmill.load(given).to_dict()) == fieldmill.load(given)
    verdict = fieldmill.report(store, tmp_path / "report.html")
    assert verdict, verdict.summary
    assert {"covariance", "certificate"} < {c.name for c in verdict.checks if c.status == "passed"}
    with xr.open_dataset(*fieldmill.export(store, tmp_path / "f.nc", realizations=[9, 2])) as back:
        xr.testing.assert_equal(back.f, stored.f[[9, 2]])

    # The same values, in the wrong places or realizations.
    wrong = stored.f.values[:, ::-1] if name != "draws" else stored.f.values[::-1]
    checks = statistical.of_realizations(subject.of(subject.opened(store), None), {"f": wrong})
    assert {"variance", "covariance"} & {check.name for check in checks if check.status == "failed"}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"length": along("x", np.where(X == 7, np.nan, 3), x=X)}, "the first at x = 7"),
        (
            {"length": along("x", np.where(X == 9, -1, 3), x=X)},
            "is -1 at x = 9, and must be greater",
        ),
        ({"variance": along("x", X)}, "is 0 at x index 0"),
        (
            {"length": along("x", 2 + 6 * (X % 2) * (X > 20))},
            r"too fast, and most of all at x = [2-4]\d",
        ),
        ({"length": along("x", [2.0, 3], x=[0, 9.0])}, "covers x from 0 to 9"),
        ({"length": {"normal": [2, 1]}}, "is -1 in some draws"),
        ({"length": {"uniform": [3, 2]}}, "least, greatest"),
        ({"length": {"values": [2, 3]}}, "has 2 values"),
        (
            {
                "variance": along("x", 1 + X),
                "transform": {"name": "facies", "proportions": [0.5, 0.5]},
            },
            "off their proportions",
        ),
    ],
)
def test_what_cannot_be_made_is_refused_by_its_place(keys, message):
    with pytest.raises(ConfigError, match=message):
        fieldmill.plan(on(LINE, {"model": "gaussian"} | keys))
