"""Observations on every domain, on its nodes and between them, against dense algebra."""

import math

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import fieldmill
from fieldmill_engine.steps.conditioning import iterative, regression, solution
from kriged import FIELD, PLACES, VALUES, assert_law, exponential, gap, kriging, law_of, solved
from support import config

POINTS = np.random.default_rng(0).uniform(0, 10, (60, 2))
SOME = np.r_[POINTS[:2], PLACES[:4]]


def given(grid, columns, field=FIELD, method=None, **keys):
    return config(field | {"observations": {"file": columns, **keys}}, method=method) | {
        "grid": grid
    }


def product(*rows):
    return np.stack(np.meshgrid(*rows, indexing="ij"), -1).reshape(-1, len(rows))


def plane(places):
    return np.c_[np.ones(len(places)), places]


def columns_of(axes, places, values=VALUES):
    return dict(zip(axes, places.T, strict=True)) | {"value": values}


def points(where=POINTS):
    return {"points": dict(zip("xy", where.T.tolist(), strict=True))}


@pytest.mark.parametrize("summed", [True, False], ids=["summed mean", "convolved mean"])
@pytest.mark.parametrize("method", ["auto", "sequential"])
def test_scattered_points(method, summed, monkeypatch):
    monkeypatch.setattr(solution, "_cache", {})
    monkeypatch.setattr(solution, "_DIRECT_TERMS", 2**28 * summed)
    field, keys = FIELD | {"nugget": 0.1}, {"kriging": "universal"}
    spec = given(points(), columns_of("xy", SOME), field, {"weights": method}, **keys)

    def covariance(a, b):
        return 0.9 * exponential(a, b) + 0.1 * (cdist(a, b) == 0)

    plan = assert_law(spec, kriging(covariance, SOME, VALUES, POINTS, terms=plane))
    assert "2 on grid points, 4 between" in repr(plan)
    assert (plan.realize(3)["f"][:2] == VALUES[:2]).all()


def test_many_points_are_searched_for_their_neighbours(monkeypatch):
    monkeypatch.setattr(regression, "_CANDIDATES", 512)
    many = np.random.default_rng(1).uniform(0, 10, (900, 2))
    spec = given(points(many), columns_of("xy", PLACES))
    assert_law(spec, kriging(exponential, PLACES, VALUES, many[::20]), slice(None, None, 20))


def test_points_in_time():
    nodes = np.c_[np.repeat(np.arange(8.0), 6), np.tile(POINTS[:6], (8, 1))]
    places = np.r_[nodes[[3, 20]], np.c_[[0.5, 2, 7, 9.5], SOME[1:5]]]
    spec = given(
        points(POINTS[:6]) | {"shape": {"time": 8}}, columns_of(("time", "x", "y"), places)
    )
    assert_law(spec, kriging(exponential, places, VALUES, nodes))


def test_uneven_layers_and_the_mean_along_a_core():
    depths = [0, 0.5, 1.5, 4, 10]
    grid, nodes = {"shape": {"x": 8}, "coordinates": {"z": depths}}, product(depths, range(8))
    places = np.array([[0.5, 2], [4, 7], [2.5, 3], [1.5, 4.5], [11, -1], [6, 5]])
    columns = columns_of("zx", places) | {"h": [0] * 5 + [3]}
    fine = np.r_[places[:5], np.c_[4.5 + (np.arange(6) + 0.5) / 2, [5] * 6]]
    means = np.r_[np.eye(5, 11), [[0] * 5 + [1 / 6] * 6]]
    among, across = means @ exponential(fine, fine) @ means.T, means @ exponential(fine, nodes)
    wanted = solved(among, across, exponential(nodes, nodes), VALUES)
    assert_law(given(grid, columns, support={"z": "h"}), wanted)


def test_the_sphere_has_no_seam():
    nodes = product(np.arange(-75, 90, 30), np.arange(-165, 180, 30))
    places = np.array([[15, 45], [-75, 195], [10, 179], [12, -178], [90, 0], [-30, 100]])

    def unit(where):
        lat, lon = np.radians(where.T)
        return np.c_[np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]

    def covariance(a, b):
        return exponential(6371 * unit(a), 6371 * unit(b), 4000)

    grid, field = {"shape": {"lat": 6, "lon": 12}}, FIELD | {"length": 4000}
    spec = given(grid, columns_of(("lat", "lon"), places), field, kriging="universal")
    wanted = kriging(covariance, places, VALUES, nodes, terms=lambda p: plane(unit(p)))
    assert "2 on grid points" in repr(assert_law(spec, wanted))
    with pytest.raises(fieldmill.ConfigError, match="beyond the pole"):
        fieldmill.plan(given(grid, columns_of(("lon", "lat"), places), field))


def test_a_turned_grid_takes_its_data_in_the_world():
    cos, sin = math.cos(0.5), math.sin(0.5)
    nodes = product(range(9), range(12))[:, ::-1] @ [[cos, sin], [-sin, cos]] + [1, -2]
    places = np.r_[nodes[[40]], PLACES[:5]]
    grid = {"shape": {"x": 12, "y": 9}, "origin": {"x": 1, "y": -2}, "rotation": math.degrees(0.5)}
    field = FIELD | {"length": {"x": 4, "y": 2}, "trend": {"x": 0.3}}

    def covariance(a, b):
        return exponential(a / [4, 2], b / [4, 2], 1)

    mean, spread = kriging(covariance, places, VALUES - 0.3 * places[:, 0], nodes)
    spec = given(grid, columns_of("xy", places), field)
    assert "1 on grid points" in repr(assert_law(spec, (mean + 0.3 * nodes[:, 0], spread)))


def test_tied_fields_on_points():
    spec = given(points(POINTS[:30]), columns_of("xy", SOME))
    spec["fields"]["g"], spec["coherence"] = FIELD, [{"between": ["f", "g"], "value": -0.7}]
    tie, across = np.array([[1, -0.7], [-0.7, 1]]), exponential(SOME, POINTS[:30])
    prior = np.kron(tie, exponential(POINTS[:30], POINTS[:30]))
    assert_law(spec, solved(exponential(SOME, SOME), np.kron(tie[:1], across), prior, VALUES))


@pytest.fixture
def as_if_many(monkeypatch):
    monkeypatch.setattr(solution, "_cache", {})
    monkeypatch.setattr(iterative, "MOST_DIRECT", 10)
    monkeypatch.setattr(iterative, "_NEIGHBOURS", 6)  # So that a pass leaves much to the next.


@pytest.mark.parametrize("domain", ["grid", "points"])
def test_many_observations_are_solved_for_iteratively(domain, as_if_many):
    random = np.random.default_rng(2)
    grid, nodes = {"shape": {"x": 24, "y": 20}}, product(range(20), range(24))[:, ::-1]
    places = np.r_[nodes[::7], random.uniform(0, 19, (150, 2)), [[-2, 3], [25, 8.5]]]
    if domain == "points":
        nodes = random.uniform(0, 20, (480, 2))
        grid, places = points(nodes), np.r_[nodes[::2], PLACES]
    errors = 0.05 * (np.arange(len(places)) % 2)
    among = exponential(places, places) + np.diag(errors)
    values = 7 + np.linalg.cholesky(among) @ random.standard_normal(len(places))
    columns = columns_of("xy", places, values) | {"e": errors}
    spec, some = given(grid, columns, kriging="ordinary", error_variance="e"), slice(None, None, 9)
    wanted = kriging(exponential, places, values, nodes[some], errors, lambda p: plane(p)[:, :1])
    *found, plan = law_of(spec, some)
    assert plan.fields["f"].kriging_passes > 1
    assert gap(found, wanted) < plan.fields["f"].kriging_error < 0.01
    operator = plan.operator("f")
    z, v = (random.standard_normal(size) for size in operator.shape[::-1])
    assert v @ (operator @ z) == pytest.approx(z @ (operator.T @ v), 1e-9)


@pytest.mark.parametrize(
    ("keys", "message"), [({"upper": "top"}, "no bounds"), ({"support": {"x": 2}}, "no means over")]
)
def test_what_needs_the_whole_matrix_is_refused_among_many(keys, message, as_if_many):
    values = np.r_[np.nan if "upper" in keys else 0, np.zeros(59)]
    columns = columns_of("xy", POINTS, values) | {"top": np.ones(60)}
    with pytest.raises(fieldmill.ConfigError, match=message):
        fieldmill.plan(given({"shape": {"x": 12, "y": 12}}, columns, **keys))
