"""Conditioned ensembles, against kriging that is written out here from the formulas."""

import math
import re

import numpy as np
import pytest
import xarray as xr
from scipy import special, stats
from scipy.spatial.distance import cdist
from threadpoolctl import threadpool_limits

import fieldmill
from fieldmill.building import simulations
from fieldmill.planning import memory
from fieldmill.store import state
from fieldmill_engine.steps.conditioning import solution
from fieldmill_engine.steps.conditioning.kriging import Kriging
from fieldmill_engine.steps.conditioning.step import ExactValues
from support import ROOT, config, job_of, miss, sample

MEUSE = ROOT.parent / "shared/data/meuse.txt"
FIELD = {"model": "exponential", "length": 3}
NODES = np.indices((9, 12)).reshape(2, -1).T[:, ::-1]
# Two share a cell, two face each other across a node's row, and one is beyond the last node.
BETWEEN = np.array([[2.5, 3.5], [2.7, 3.4], [7.3, 4.98], [7.3, 5.02], [11.4, 0.2], [5, 7]])
ON_NODES = np.array([[2, 3], [3, 3], [7, 5], [0, 8], [11, 0], [5, 7]])
VALUES = np.array([1.5, 1.1, -0.8, -0.7, 2.0, 0.3])


def observed(places, values=VALUES, field=FIELD, size=4000, **keys):
    columns = dict(zip("xyz", np.transpose(places), strict=False)) | {"value": values}
    return config(field | {"observations": {"file": columns, **keys}}, size=size)


def exponential(a, b):
    return np.exp(-cdist(a, b) / 3)


def kriging(covariance, places, values, nodes=NODES, errors=0.0):
    right = covariance(places, nodes)
    weights = np.linalg.solve(covariance(places, places) + errors * np.eye(len(places)), right)
    return values @ weights, covariance(nodes, nodes) - right.T @ weights


def worst_miss(f, mean, covariance, allowed=1e-3):
    """Over all means and covariances, in standard errors. With 6,000 of them, 5 is passed by
    chance once in 300 ensembles."""
    d = f.reshape(len(f), -1) - mean
    variance = np.maximum(covariance.diagonal(), 0)
    errors = np.sqrt((np.outer(variance, variance) + covariance**2) / len(f)) + 1e-9
    first = (np.abs(d.mean(axis=0)) - allowed) / (np.sqrt(variance / len(f)) + 1e-9)
    return max(first.max(), ((np.abs(d.T @ d / len(f) - covariance) - allowed) / errors).max())


def test_one_datum_screens_its_two_sides_from_each_other():
    spec = observed([[0]], [1.0], {"model": "exponential", "length": 1})
    spec["grid"] = {"shape": {"x": 9}, "spacing": 0.5, "origin": -2}
    f = sample(spec)["f"]
    assert (f[:, 4] == 1).all()
    left, right = f[:, 2] - math.exp(-1), f[:, 6] - math.exp(-1)
    assert miss(left * right, 0) < 4
    assert miss(left * left, 1 - math.exp(-2)) < 4
    # Scaling the prior to the kriging variance would leave this much.
    assert miss(left * right, math.exp(-2) * (1 - math.exp(-2))) > 4


@pytest.mark.parametrize("error", [0.0, 0.2])
@pytest.mark.parametrize("places", [ON_NODES, BETWEEN], ids=["on nodes", "between"])
def test_the_whole_conditional_covariance_is_that_of_kriging(places, error):
    f = sample(observed(places, error_variance=error))["f"]
    assert worst_miss(f, *kriging(exponential, places, VALUES, errors=error)) < 5
    assert worst_miss(f, *kriging(exponential, places, VALUES, errors=0.2 - error)) > 5


def test_points_between_nodes_are_not_moved_or_interpolated():
    """In the middle of a cell, a rough field has a variance that its corners do not explain."""
    field, place = {"model": "exponential", "length": 1}, np.array([[2.5, 3.5]])
    f = sample(observed(place, [2.0], field))["f"]

    def rough(a, b):
        return np.exp(-cdist(a, b))

    assert worst_miss(f, *kriging(rough, place, np.array([2.0]))) < 5
    assert worst_miss(f, *kriging(rough, place.round(), np.array([2.0]))) > 5


@pytest.mark.parametrize("summed", [True, False], ids=["summed mean", "convolved mean"])
@pytest.mark.parametrize(
    ("keys", "correlation"),
    [
        ({}, lambda h: np.exp(-h)),
        ({"model": "gaussian"}, lambda h: np.exp(-h * h)),
        ({"nugget": 0.3}, lambda h: 0.7 * np.exp(-h) + 0.3 * (h == 0)),
    ],
    ids=["rough", "smooth", "nugget"],
)
def test_a_pair_averages_to_the_kriging_mean(keys, correlation, summed, monkeypatch):
    monkeypatch.setattr(solution, "_cache", {})
    monkeypatch.setattr(simulations, "_cache", {})
    monkeypatch.setattr(solution, "_DIRECT_TERMS", 2**28 * summed)
    spec = observed(BETWEEN, field=FIELD | keys, size=2)
    spec["ensemble"]["antithetic"] = True
    wanted, _ = kriging(lambda a, b: correlation(cdist(a, b) / 3), BETWEEN, VALUES)
    gap = np.abs(sample(spec)["f"].mean(axis=0).ravel() - wanted).max()
    assert gap < (1e-5 if summed else fieldmill.plan(spec).fields["f"].kriging_error + 1e-5) < 0.01


def test_three_axes_with_units_a_trend_and_a_periodic_axis():
    places = np.array([[100.2, 0, 0.31], [111.5, 2.6, 0.1], [104, 3, 0.4], [106.1, 1.2, 0.2]])
    field = {"model": "exponential", "length": {"x": 2, "y": 2, "z": 0.2}}
    field |= {"mean": 5, "variance": 4, "trend": {"y": 2}}
    spec = observed(places, 5 + 2 * places[:, 1] + 2 * VALUES[:4], field)
    spec["grid"] = {
        "shape": {"x": 6, "y": 4, "z": 5},
        "spacing": {"x": 2, "z": 0.1},
        "origin": {"x": 100},
        "periodic": {"x": True},
    }

    def wrapped(a, b):
        lag = np.abs(a[:, None] - b)
        lag[..., 0] = np.minimum(lag[..., 0], 12 - lag[..., 0])
        return np.exp(-np.linalg.norm(lag / [2, 2, 0.2], axis=-1))

    nodes = np.indices((5, 4, 6)).reshape(3, -1).T[:, ::-1] * [2, 1, 0.1] + [100, 0, 0]
    f = (sample(spec)["f"] - 5 - 2 * np.arange(4)[:, None]) / 2
    assert worst_miss(f, *kriging(wrapped, places, VALUES[:4], nodes)) < 5


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize(
    "keys",
    [
        {"model": "gaussian"},
        {"marginal": "lognormal", "mean": 3},
        {"marginal": {"file": [0.2, 1.2, 1.2, 1.3, 2.3, 3, 3.1, 3.5, 4]}},
        {"transform": "exp", "trend": {"x": 0.1}},
    ],
)
def test_exact_data_on_nodes_are_honoured(keys, dtype, monkeypatch):
    spec = observed(ON_NODES, VALUES + 2, FIELD | keys, size=20) | {"output": {"dtype": dtype}}
    at = (slice(None), *ON_NODES.T[::-1])
    assert (sample(spec)["f"][at] == (VALUES + 2).astype(dtype)).all()
    # The kriging itself gets there: writing the data in only takes the rounding off.
    monkeypatch.setattr(ExactValues, "apply", lambda *_: None)
    assert np.abs(sample(spec)["f"][at] - (VALUES + 2)).max() < 1e-4


def test_under_a_lognormal_the_logs_are_kriged_with_the_solved_covariance():
    field = FIELD | {"marginal": "lognormal", "mean": math.exp(0.5), "variance": math.e**2 - math.e}
    logs = np.log(sample(observed(BETWEEN, np.exp(VALUES), field))["f"])

    def underneath(a, b):
        return np.log1p((math.e - 1) * exponential(a, b))

    assert worst_miss(logs, *kriging(underneath, BETWEEN, VALUES)) < 5
    assert worst_miss(logs, *kriging(exponential, BETWEEN, VALUES)) > 5


def test_under_a_marginal_the_error_is_in_the_units_of_the_values():
    law = stats.gamma(2, scale=10)
    field = FIELD | {"marginal": {"name": "gamma", "a": 2}, "mean": 20, "variance": 200}
    f = sample(observed([[4, 4]], [45.0], field, error_variance=25))["f"]
    scores, grid = special.ndtri(law.cdf(f[:, 4, 4])), np.linspace(0.01, 150, 5000)
    posterior = law.pdf(grid) * stats.norm.pdf(grid, 45, 5)
    for power in (1, 2):
        wanted = np.average(special.ndtri(law.cdf(grid)) ** power, weights=posterior)
        assert miss(scores**power, wanted) < 4


@pytest.mark.skipif(not MEUSE.exists(), reason="../shared/data is absent")
def test_meuse_zinc_is_fitted_and_conditioned_as_dense_kriging_has_it(run, tmp_path):
    spec, size = fieldmill.fit(MEUSE, "spherical", variable="zinc", log=True, isotropic=True), 2000
    field = spec["fields"]["ln_zinc"]
    field["observations"] = {"file": MEUSE, "value": "zinc", "log": True}
    spec["grid"] = {
        "shape": {"x": 37, "y": 51},
        "spacing": 80,
        "origin": {"x": 178560, "y": 329680},
    }
    spec["ensemble"]["size"] = size
    run(spec, tmp_path / "zinc.zarr")
    found = fieldmill.open(tmp_path / "zinc.zarr", group="stats").stack(node=["y", "x"])

    def spherical(a, b):
        h = np.minimum(cdist(a, b) / field["length"]["x"], 1)
        structure = (field["variance"] - field["nugget"]) * (1 - 1.5 * h + 0.5 * h**3)
        return structure + field["nugget"] * (h == 0)

    def misses(places):
        nodes = np.c_[found.x, found.y]
        mean, covariance = kriging(spherical, places, np.log(table[:, 2]) - field["mean"], nodes)
        variance = covariance.diagonal()
        first = (found.ln_zinc_mean.values - field["mean"] - mean) / np.sqrt(variance / size)
        second = (found.ln_zinc_variance.values / variance - 1) / math.sqrt(2 / size)
        return np.abs(first).max(), np.abs(second).max()

    table = np.loadtxt(MEUSE, delimiter=",", skiprows=1, usecols=(0, 1, 5))
    assert max(misses(table[:, :2])) < 5  # Standard errors, at the worst of 1,887 points.
    assert min(misses(table[:, :2] + 40)) > 5


def test_a_model_given_by_its_spectrum_is_conditioned_on_nodes():
    spec = observed(ON_NODES, field={"model": "power_law", "exponent": -1})
    spec["grid"]["periodic"] = True
    table = np.fft.ifftshift(fieldmill.describe(spec).Q.values)

    def covariance(a, b):
        lag = a[:, None] - b
        return table[lag[..., 1], lag[..., 0]]

    assert worst_miss(sample(spec)["f"], *kriging(covariance, ON_NODES, VALUES)) < 5


def test_repeated_places_are_merged_or_averaged():
    once = fieldmill.plan(observed(BETWEEN))
    twice = fieldmill.plan(observed(np.r_[BETWEEN, BETWEEN][::-1], np.r_[VALUES, VALUES][::-1]))
    np.testing.assert_array_equal(once.realize(3)["f"], twice.realize(3)["f"])
    assert "6: 1 on grid points, 5 between; 6 more repeat them" in repr(twice)

    place = BETWEEN[:1]
    f = sample(observed(np.r_[place, place], [1.0, 3.0], error_variance=0.4))["f"]
    assert worst_miss(f, *kriging(exponential, place, np.array([2.0]), errors=0.2)) < 5


def test_a_realization_does_not_depend_on_chunks_or_threads_and_is_solved_for_once(monkeypatch):
    random = np.random.default_rng(0)
    spec = observed(random.uniform(0, 8, (300, 2)), random.normal(size=300), error_variance=0.5)
    spec |= {"ensemble": {"size": 7, "antithetic": True}, "output": {"chunks": {"realization": 3}}}
    solved, solve = [], Kriging.__init__
    monkeypatch.setattr(Kriging, "__init__", lambda *given: solved.append(solve(*given)))
    with threadpool_limits(2):
        together = sample(spec)["f"]
    assert len(solved) == 1
    monkeypatch.setattr(solution, "_cache", {})
    with threadpool_limits(1):
        plan = fieldmill.plan(spec)
        np.testing.assert_array_equal([plan.realize(i)["f"] for i in range(7)], together)


def test_a_conditioned_realization_is_pinned():
    """Stores are extended by later versions, so the boxes and the errors' stream must stay."""
    f = fieldmill.plan(observed(BETWEEN, error_variance=0.1)).realize(3)["f"]
    np.testing.assert_allclose(f[[3, 5, 0], [2, 7, 11]], [1.2151, -0.46186, 1.55783], atol=2e-5)


def test_thin_beds_at_an_angle_get_boxes_that_are_wide_enough():
    random = np.random.default_rng(0)
    field = FIELD | {"length": {"x": 40, "y": 2}, "angle": 30}
    spec = observed(random.uniform(0, 63, (100, 2)), random.normal(size=100), field)
    spec["grid"]["shape"] = {"x": 64, "y": 64}
    assert fieldmill.plan(spec).fields["f"].kriging_error <= 0.01


def test_a_store_holds_the_data_so_that_no_worker_needs_the_file(run, tmp_path):
    path = tmp_path / "wells.csv"
    path.write_text("Well;East;North;K;s2\nA;2;3;1,5;0\nB;6,5;4,25;0,5;0,1\n")
    keys = {"file": str(path), "x": "east", "y": 3, "value": "k", "error_variance": "s2"}
    field = FIELD | {"marginal": {"file": str(path), "column": "K"}, "observations": keys}
    field["trend"] = {"file": xr.DataArray(np.linspace(0, 0.1, 9), dims="y")}
    spec = fieldmill.load(config(field | {"variance": 1}))
    path.unlink()
    run(spec, tmp_path / "f.zarr")
    stored = fieldmill.open(tmp_path / "f.zarr").f
    np.testing.assert_array_equal(stored, sample(spec)["f"])
    assert (stored.sel(x=2, y=3) == 1.5).all()
    assert fieldmill.open(tmp_path / "f.zarr", group="stats").f_variance.sel(x=2, y=3) < 1e-12
    assert state.existing(tmp_path / "f.zarr").spec() == spec


@pytest.mark.parametrize(
    ("shape", "count", "keys"),
    [
        ((200_000,), 5, {}),
        ((10, 10), 400, {}),
        ((48, 48, 48), 30, {}),
        ((5, 5), 100, {"kriging": "universal", "error_variance": 0.5}),
        ((200, 200), 20, {"support": {"x": 9, "y": 9}, "error_variance": 0.5}),
    ],
    ids=str,
)
def test_the_projected_memory_bounds_what_conditioning_adds(shape, count, keys, peak):
    random = np.random.default_rng(0)
    spec = observed(random.random((count, len(shape))) * 9, random.normal(size=count), **keys)
    spec["grid"] = {"shape": dict(zip("xyz", shape, strict=False))}
    plan = fieldmill.plan(spec)
    plain = fieldmill.load(config(FIELD, grid=spec["grid"]))
    ((names, recipe),) = (job := job_of(plan.spec)).recipes.items()

    def realize(spec):
        solution._cache.clear()
        simulations.simulation(spec, names).realizer(recipe).realize(range(1))

    bound = memory.realization_bytes(plan.spec, job.footprint)
    assert peak(lambda: realize(plain)) < peak(lambda: realize(plan.spec)) < bound


ONE = {"x": [1], "y": [1], "value": [1]}


@pytest.mark.parametrize(
    ("keys", "field", "message"),
    [
        ({}, {}, "observations.file: missing"),
        ({"file": {"x": [1], "y": [1], "head": [1]}}, {}, "one of x, y, head"),
        ({"file": {"x": [1], "value": [1]}}, {}, "has no column 'y'"),
        ({"file": ONE, "z": "depth"}, {}, "observations.z = 'depth': unknown key"),
        ({"file": ONE | {"value": [math.nan]}}, {}, "every value of value is empty"),
        ({"file": ONE, "error_variance": -1}, {}, "must be a number from 0 up"),
        ({"file": ONE | {"e": [-1]}, "error_variance": "e"}, {}, "row 1: error_variance = -1"),
        ({"file": ONE | {"value": [0]}, "log": True}, {}, "has no logarithm"),
        ({"file": dict.fromkeys(ONE, np.ones(500_001))}, {}, "the most is 500,000"),
        ({"file": ONE | {"x": [1e4]}}, {}, "row 1 of the data is outside the grid, and so far"),
        ({"file": {"x": [1, 1], "y": [1, 1], "value": [1, 2]}}, {}, "row 1 has 1 at the same"),
        (
            {"file": {"x": [1, 1.00001], "y": [1, 1], "value": [1, 2]}},
            {"model": "gaussian"},
            "too close together for so smooth a model",
        ),
        ({"file": ONE | {"value": [1e7]}}, {}, "is 1e+07 standard deviations off the mean"),
        ({"file": ONE | {"value": [1e60]}}, {"transform": "exp"}, "too large or small for exp"),
        ({"file": ONE | {"value": [-1]}}, {"transform": "exp"}, "not their logarithms"),
        ({"file": ONE | {"value": [2]}}, {"marginal": "uniform"}, "from -1.73205 to 1.73205"),
        ({"file": ONE}, {"transform": "zinn_harvey"}, "data do not fix the field"),
    ],
)
def test_data_that_cannot_be_used_is_refused_with_the_reason(keys, field, message):
    with pytest.raises(fieldmill.ConfigError, match=re.escape(message)):
        fieldmill.plan(config(FIELD | field | {"observations": keys}))


def test_a_kriging_error_that_is_out_of_reach_is_refused():
    spherical = observed([[20.3]], [1.0], {"model": "spherical", "length": 30})
    spherical |= {"grid": {"shape": {"x": 100}}, "method": {"tolerance": 1e-6}}
    with pytest.raises(fieldmill.ConfigError, match="the best kriging_error is"):
        fieldmill.plan(spherical)
