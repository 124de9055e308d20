"""The methods for any domain, against closed forms: exactly, through their linear maps."""

import numpy as np
import pytest
from scipy import integrate, special

import fieldmill
from fieldmill.errors import ConfigError
from fieldmill_engine.numerics import streams
from fieldmill_engine.numerics.noise import Normals

RANDOM = np.random.default_rng(5)
POINTS = {axis: RANDOM.uniform(0, 30, 40) for axis in "xy"}
LAYERS = {"shape": {"x": 7, "y": 4}, "coordinates": {"z": [0, 0.5, 1.5, 4]}}
GLOBE = {"shape": {"lat": 6, "lon": 12}}
MATERN = {"model": "matern", "length": 3}
QUAKE = {
    "model": "kanai_tajimi",
    "omega_g": 15,
    "zeta_g": 0.6,
    "scale": 0.01,
    "coherency": "luco_wong",
    "coherency_decay": 3e-3,
    "velocity": {"x": 300, "y": -200},
}
STATIONS = {"points": {"x": [0, 13, 31], "y": [0, 7, -4]}, "shape": {"time": 12}, "spacing": 0.05}


def matern(h):
    return (1 + 3**0.5 * h) * np.exp(-(3**0.5) * h)


def planned(grid, field, weights="auto", **tables):
    fields = {"f": field} if "model" in field else field
    given = {"grid": grid, "fields": fields, "ensemble": {"size": 2, "seed": 3}}
    method = {"weights": weights, "tolerance": tables.pop("tolerance", 1e-3)}
    return fieldmill.plan(given | {"method": method, "output": {"dtype": "float64"}} | tables)


def places(plan):
    """Each coordinate at every value, flat."""
    grid = plan.spec.grid
    rows = [grid.row(dim) if dim != "point" else np.arange(n) for dim, n in grid.shape.items()]
    found = dict(zip(grid.shape, map(np.ravel, np.meshgrid(*rows, indexing="ij")), strict=True))
    if grid.points:
        found |= zip(grid.points.names, grid.points.values[:, found.pop("point")], strict=True)
    return found


def lags(plan, rows=slice(None)):
    """With the chord, by the law of cosines, in place of lat and lon."""
    at = places(plan)
    found = {axis: row[rows, None] - row for axis, row in at.items()}
    if "lat" in at:
        lat, turn = np.radians(at["lat"]), np.radians(found.pop("lon"))
        cos = np.cos(found.pop("lat") * np.pi / 180)
        cos -= np.outer(np.cos(lat[rows]), np.cos(lat)) * (1 - np.cos(turn))
        found["chord"] = plan.spec.grid.radius * np.sqrt(np.maximum(2 - 2 * cos, 0))
    return found


def distance(found, **lengths):
    return np.sqrt(sum((found[axis] / length) ** 2 for axis, length in lengths.items()))


def covariance(plan, first="f", second="f", rows=slice(None)):
    a, b = plan.operator(first), plan.operator(second)
    units = (np.eye(1, a.shape[0], row)[0] for row in np.arange(a.shape[0])[rows])
    return np.array([b @ (a.T @ unit) for unit in units])


def turned(found, degrees):
    z = (found["x"] + 1j * found["y"]) * np.exp(-1j * np.radians(degrees))
    return found | {"x": z.real, "y": z.imag}


def kanai_tajimi(found):
    omega = np.linspace(0, np.pi / 0.05, 2001)
    r, apart = omega / 15, 3e-3 * np.hypot(found["x"], found["y"])[..., None]
    spectrum = 0.01 * (1 + (1.2 * r) ** 2) / ((1 - r * r) ** 2 + (1.2 * r) ** 2)
    late = found["time"] - (300 * found["x"] - 200 * found["y"]) / (300**2 + 200**2)
    waves = np.exp(-((omega * apart) ** 2)) * np.cos(omega * late[..., None])
    return 2 * integrate.simpson(spectrum * waves, x=omega)


def legendre(found, power):
    terms = [(2 * n + 1) / (4 * np.pi) * each for n, each in enumerate(power)]
    cosines = 1 - (found["chord"] / 6371) ** 2 / 2
    return sum(a * special.eval_legendre(n, cosines) for n, a in enumerate(terms))


def angular(convention, values):
    file = {"ell": np.arange(2.0, 9), "power": values}
    return {"model": "table", "convention": convention, "file": file}


ELL = np.arange(2.0, 9)
CASES = {
    "points": ({"points": POINTS}, MATERN, "factored", lambda d: matern(distance(d, x=3, y=3))),
    "points, in sequence": (
        {"points": POINTS},
        {"model": "exponential", "length": {"x": 9, "y": 2}, "angle": 30, "nugget": 0.2},
        "sequential",
        lambda d: 0.8 * np.exp(-(h := distance(turned(d, 30), x=9, y=2))) + 0.2 * (h == 0),
    ),
    "layers": (LAYERS, MATERN, "auto", lambda d: matern(distance(d, x=3, y=3, z=3))),
    "turned layers": (
        LAYERS | {"rotation": 25},
        {"model": "gaussian", "length": {"x": 3, "y": 1, "z": 2}, "angle": 65},
        "auto",
        lambda d: np.exp(-(distance(turned(d, 40), x=3, y=1, z=2) ** 2)),
    ),
    "layers under a long model": (
        LAYERS,
        MATERN | {"length": 900},
        "auto",
        lambda d: matern(distance(d, x=900, y=900, z=900)),
    ),
    "periodic layers": (
        {"shape": {"x": 15}, "periodic": True, "coordinates": {"z": [0, 1, 3]}},
        {"model": "spherical", "length": 4},
        "auto",
        lambda d: (lambda h: (1 - h) ** 2 * (1 + h / 2))(
            distance(d | {"x": (d["x"] + 7) % 15 - 7}, x=4, z=4).clip(0, 1)
        ),
    ),
    "globe": (GLOBE, MATERN | {"length": 4000}, "auto", lambda d: matern(d["chord"] / 4000)),
    "globe with poles and a repeated meridian": (
        {"shape": {"lat": 5, "lon": 10}, "origin": {"lat": -90, "lon": 0}, "radius": 1.0}
        | {"spacing": {"lat": 45, "lon": 40}},
        {"model": "gaussian", "length": 0.8},
        "auto",
        lambda d: np.exp(-((d["chord"] / 0.8) ** 2)),
    ),
    "region across the date line": (
        {"shape": {"lat": 4, "lon": 9}, "origin": {"lat": 70, "lon": 177}, "spacing": 0.7},
        {"model": "exponential", "length": 60},
        "auto",
        lambda d: np.exp(-d["chord"] / 60),
    ),
    "globe with levels": (
        {"shape": {"lat": 4, "lon": 6}, "coordinates": {"z": [0, 1, 5]}},
        MATERN | {"length": {"lat": 5000, "lon": 5000, "z": 2}},
        "auto",
        lambda d: matern(distance(d, chord=5000, z=2)),
    ),
    "patterns with two lifetimes": (
        {"shape": {"lat": 4, "lon": 6}, "coordinates": {"time": [0, 1, 4]}},
        {
            "model": "sum",
            "nugget": 0.1,
            "components": [
                {"model": "gaussian", "length": 3000, "decay": 2, "variance": 0.6},
                {"model": "matern", "length": 9000, "decay": 30, "variance": 0.3},
            ],
        },
        "auto",
        lambda d: (
            0.6 * np.exp(-((d["chord"] / 3000) ** 2) - abs(d["time"]) / 2)
            + 0.3 * matern(d["chord"] / 9000) * np.exp(-abs(d["time"]) / 30)
            + 0.1 * np.eye(72)
        ),
    ),
    "angular power": (
        GLOBE,
        angular("angular-power", ELL**-2),
        "auto",
        lambda d: legendre(d, [0, 0, *ELL**-2]),
    ),
    "angular power per decade, fading": (
        {"points": {"lat": [0, 10, -80, 90], "lon": [0, 200, -5, 33]}, "shape": {"time": 3}},
        angular("angular-power-d", 1 + 0 * ELL) | {"decay": 2},
        "auto",
        lambda d: legendre(d, [0, 0, *2 * np.pi / ELL / (ELL + 1)]) * np.exp(-abs(d["time"]) / 2),
    ),
    "stations": (STATIONS, QUAKE, "auto", kanai_tajimi),
    "drift past stations": (
        STATIONS | {"spacing": 1},
        MATERN | {"length": 9, "velocity": {"x": 3}, "decay": 4},
        "auto",
        lambda d: (
            matern(distance(d | {"x": d["x"] - 3 * d["time"]}, x=9, y=9))
            * np.exp(-abs(d["time"]) / 4)
        ),
    ),
}


@pytest.mark.parametrize(("grid", "field", "weights", "wanted"), CASES.values(), ids=CASES)
def test_the_covariance_of_all_pairs_is_within_both_certificates(grid, field, weights, wanted):
    plan = planned(grid, field, weights)
    made, model = covariance(plan), wanted(lags(plan))
    assert plan.covariance_error <= 1e-3
    assert plan.increment_error <= 1e-2
    assert np.abs(made - model).max() / model[0, 0] <= plan.covariance_error * 1.5 + 1e-7
    ours, theirs = (m.diagonal() + m.diagonal()[:, None] - 2 * m for m in (made, model))
    apart = theirs > 1e-7 * model[0, 0]
    assert np.abs(ours[apart] / theirs[apart] - 1).max() <= plan.increment_error * 1.5 + 1e-5


@pytest.mark.parametrize("case", ["turned layers", "stations", "globe", "points"])
def test_a_realization_is_the_linear_map_of_its_noise(case):
    plan = planned(*CASES[case][:3])
    operator = plan.operator("f")
    noise = Normals(operator.shape[1], np.dtype(float)).halves(streams.stream(3, "f"), 7)
    np.testing.assert_allclose(plan.realize(7)["f"].ravel(), operator @ noise * 2**0.5, atol=1e-12)


@pytest.mark.parametrize("case", ["points, in sequence", "patterns with two lifetimes"])
def test_realizations_that_build_on_other_fields_have_the_covariance(case):
    plan, count = planned(*CASES[case][:3]), 600
    values, model = plan.realize(range(count))["f"].reshape(count, -1), CASES[case][3](lags(plan))
    white = np.linalg.solve(np.linalg.cholesky(model), values.T)
    scores = (white @ white.T / count - np.eye(len(white))) * count**0.5
    assert np.abs(scores / (1 + np.eye(len(white))) ** 0.5).max() < 5
    assert abs(scores.trace()) < 4 * (2 * len(white)) ** 0.5


def test_a_certificate_on_some_pairs_stands_for_others_among_many_points():
    spread = RANDOM.uniform(0, 60, (2, 5000))
    crowded = 30 + RANDOM.normal(size=(2, 1000)) * np.geomspace(0.01, 3, 1000)
    plan = planned(
        {"points": dict(zip("xy", np.c_[spread, crowded], strict=True))}, MATERN, "sequential"
    )
    rows = slice(0, 6000, 97)
    gap = np.abs(covariance(plan, rows=rows) - matern(distance(lags(plan, rows), x=3, y=3))).max()
    assert plan.covariance_error / 3 < gap <= 1e-3
    assert "certified on 48 points" in repr(plan)


@pytest.mark.parametrize("weights", ["factored", "sequential"])
def test_coregionalized_fields_have_their_cross_covariance(weights):
    structures = [
        MATERN | {"between": ["f", "g"], "matrix": [[1, -0.6], [-0.6, 0.5]]},
        {"model": "white", "between": ["f", "g"], "matrix": [[0.1, 0.1], [0.1, 0.3]]},
    ]
    fields = {name: {"model": "coupled"} for name in "fg"}
    plan = planned({"points": POINTS}, fields, weights, coregionalization=structures)
    own = matern(distance(lags(plan), x=3, y=3))
    np.testing.assert_allclose(covariance(plan, "f", "g"), 0.1 * np.eye(40) - 0.6 * own, atol=1e-3)
    np.testing.assert_allclose(covariance(plan, "g", "g"), 0.3 * np.eye(40) + 0.5 * own, atol=1e-3)


def test_a_coherence_shifts_one_record_against_the_other():
    tie = [{"between": ["f", "g"], "value": 0.5, "shift": {"time": 0.08}}]
    plan = planned(STATIONS, {"f": QUAKE, "g": QUAKE}, coherence=tie)
    found = lags(plan)
    wanted = 0.5 * kanai_tajimi(found | {"time": found["time"] + 0.08})
    np.testing.assert_allclose(covariance(plan, "f", "g"), wanted, atol=1e-3 * wanted.max() * 2)


def test_a_coherence_joins_the_spectra_of_two_lengths():
    fields = {"f": {"model": "gaussian", "length": 3}, "g": {"model": "gaussian", "length": 8}}
    plan = planned({"points": POINTS}, fields, coherence=[{"between": ["f", "g"], "value": 0.7}])
    mean = (3**2 + 8**2) / 2
    wanted = 0.7 * 3 * 8 / mean * np.exp(-(distance(lags(plan), x=1, y=1) ** 2) / mean)
    np.testing.assert_allclose(covariance(plan, "f", "g"), wanted, atol=1e-4)


@pytest.mark.parametrize("weights", ["auto", "sequential"])
def test_a_lognormal_lies_over_the_gaussian_field_that_gives_it_the_model(weights):
    field = {"model": "exponential", "length": 6, "marginal": "lognormal", "mean": 2, "variance": 9}
    plan = planned({"points": POINTS}, field, weights)
    delivered = 4 * np.expm1(np.log1p(9 / 4) * covariance(plan))
    gap = np.abs(delivered / 9 - np.exp(-distance(lags(plan), x=6, y=6))).max()
    assert gap <= 1.5 * plan.covariance_error <= 1.5e-3


@pytest.mark.parametrize("weights", ["factored", "sequential"])
def test_neither_repeated_rows_nor_their_order_nor_a_far_origin_changes_a_value(weights):
    exact = {axis: np.round(row * 64) / 64 for axis, row in POINTS.items()}
    field, rows = MATERN | {"nugget": 0.3}, np.r_[39:-1:-1, 4, 4]
    first = planned({"points": exact}, field, weights).realize(0)["f"]
    moved = {axis: row[rows] + 1e7 for axis, row in exact.items()}
    second = planned({"points": moved}, field, weights).realize(0)["f"]
    np.testing.assert_allclose(second, first[rows], atol=1e-9)
    assert second[35] == second[40] == second[41]


def test_a_pole_and_a_meridian_have_one_value_however_they_are_named():
    grid, field, *_ = CASES["globe with poles and a repeated meridian"]
    values = planned(grid, field | {"nugget": 0.2}).realize(0)["f"]
    assert np.ptp(values[[0, -1]], axis=1).max() < 1e-14
    np.testing.assert_array_equal(values[:, 0], values[:, -1])
    points = {"lat": [90, 90, 10, 10, 11], "lon": [0, 77, -170.1, 189.9, 190]}
    a, b, c, d, e = planned({"points": points}, MATERN | {"nugget": 0.2}).realize(0)["f"]
    assert a == b != c == d != e


def test_a_tight_tolerance_is_met():
    plan = planned(LAYERS, {"model": "exponential", "length": 1}, tolerance=1e-9)
    wanted = np.exp(-distance(lags(plan), x=1, y=1, z=1))
    np.testing.assert_allclose(covariance(plan), wanted, rtol=0, atol=1e-9)


def test_a_model_that_is_not_valid_on_the_sphere_is_refused():
    h = np.linspace(0, 5000, 30)
    cone = {"model": "table", "convention": "covariance", "file": {"h": h, "r": 1 - h / 5000}}
    with pytest.raises(ConfigError, match="out of reach"):
        planned({"shape": {"lat": 30, "lon": 60}}, cone | {"interpolation": "linear"})


def test_one_field_at_plain_points_keeps_its_waves_and_all_else_is_gaussian():
    assert planned({"points": POINTS}, MATERN | {"transform": "exp"}).fields["f"].waves
    for grid, field in (
        ({"points": POINTS}, MATERN | {"marginal": "uniform"}),
        ({"points": POINTS}, {"model": "ricker", "length": 5}),
        ({"points": POINTS, "shape": {"time": 3}}, MATERN),
    ):
        assert planned(grid, field).fields["f"].weights == "factored"
