"""Unknown means, tied fields, boxes and places off the grid, against dense algebra."""

import re

import numpy as np
import pytest
import xarray as xr
from scipy import integrate, linalg

import fieldmill
import released
from fieldmill_engine.steps.conditioning import model, solution
from kriged import (
    FIELD,
    NODES,
    PLACES,
    VALUES,
    assert_law,
    exponential,
    gap,
    kriging,
    law_of,
    observed,
    solved,
    table,
)
from support import config, sample

HEIGHTS = xr.DataArray(
    np.outer([0, 4, 1], [1, 3, 2, 5]), {"y": [-1, 4, 9], "x": [-1, 3, 8, 12]}, ("y", "x")
)


def height(places):
    x, y = (xr.DataArray(each) for each in places.T)
    return HEIGHTS.interp(x=x, y=y).values


MEANS = {
    "ordinary": ({"kriging": "ordinary"}, lambda p: np.ones((len(p), 1))),
    "universal": ({"kriging": "universal"}, lambda p: np.c_[np.ones(len(p)), p]),
    "drift": ({"drift": [{"file": HEIGHTS}]}, lambda p: np.c_[np.ones(len(p)), height(p)]),
}


@pytest.fixture(params=[True, False], ids=["summed mean", "convolved mean"])
def either_mean(request, monkeypatch):
    monkeypatch.setattr(solution, "_cache", {})
    monkeypatch.setattr(solution, "_DIRECT_TERMS", 2**28 * request.param)


@pytest.mark.parametrize("kind", MEANS)
def test_an_unknown_mean_is_estimated_and_its_uncertainty_is_in_the_ensemble(kind, either_mean):
    keys, terms = MEANS[kind]
    wanted = kriging(exponential, PLACES, VALUES + 40, errors=0.1, terms=terms)
    plan = assert_law(observed(values=VALUES + 40, error_variance=0.1, **keys), wanted)
    assert "with unknown: the mean" in repr(plan)
    simple = kriging(exponential, PLACES, VALUES, errors=0.1)[1]
    assert np.abs(wanted[1] - simple).max() > 0.1


def test_realizations_have_the_variance_of_universal_kriging():
    f = sample(observed(kriging="universal", size=2000))["f"].reshape(2000, -1)
    variance = kriging(exponential, PLACES, VALUES, terms=MEANS["universal"][1])[1].diagonal()
    assert (np.abs(f.var(axis=0) - variance) < 5 * variance * (2 / 2000) ** 0.5 + 1e-3).all()


def test_universal_kriging_agrees_with_pykrige():
    kriger = pytest.importorskip("pykrige").UniversalKriging(
        *PLACES.T,
        VALUES,
        "exponential",
        {"psill": 1, "range": 9, "nugget": 0},
        drift_terms=["regional_linear"],
    )
    mean, covariance, _ = law_of(observed(kriging="universal"))
    assert gap((mean, covariance.diagonal()), kriger.execute("points", *NODES.T)) < 2e-3


SHORT, LONG = np.array([[0.5, -0.2], [-0.2, 0.3]]), np.array([[0.5, 0.6], [0.6, 1.2]])
OTHERS, OTHER_VALUES = np.array([[1, 1], [9.5, 6.2], [2.5, 3.5], [13, 4]]), np.array([1, -1, 0, 2])


def coregionalized(**keys):
    spec = config() | {
        "coregionalization": [
            {"between": ["f", "g"], "model": "exponential", "length": n, "matrix": m.tolist()}
            for n, m in ((1, SHORT), (4, LONG))
        ]
    }
    data = {"f": table(PLACES, VALUES), "g": table(OTHERS, OTHER_VALUES)}
    spec["fields"] = {
        n: {"model": "coupled", "observations": {"file": data[n], **keys}} for n in data
    }
    return spec


def matrix_of(first, second):
    def entry(j, k):
        a, b = first[j], second[k]
        return SHORT[j, k] * exponential(a, b, 1) + LONG[j, k] * exponential(a, b, 4)

    return np.block([[entry(j, k) for k in (0, 1)] for j in (0, 1)])


def cokriged(ordinary):
    data, nodes = (PLACES, OTHERS), (NODES, NODES)
    terms = [linalg.block_diag(*(np.ones((len(p), 1)) for p in each)) for each in (data, nodes)]
    matrices = matrix_of(data, data), matrix_of(data, nodes), matrix_of(nodes, nodes)
    return solved(*matrices, np.r_[VALUES, OTHER_VALUES], *terms * ordinary)


def test_tied_fields_each_have_their_own_data(either_mean):
    assert_law(coregionalized(kriging="ordinary"), cokriged(ordinary=True))


def test_cokriging_agrees_with_gstlearn():
    gl = pytest.importorskip("gstlearn")
    where = np.r_[PLACES, OTHERS[[0, 1, 3]]]
    data, gone = gl.Db(), np.full(3, np.nan)
    data["x"], data["y"] = where.T
    data["f"] = np.r_[VALUES, gone]
    data["g"] = np.r_[OTHER_VALUES[2], gone, gone[:2], OTHER_VALUES[[0, 1, 3]]]
    data.setLocators(["x", "y"], gl.ELoc.X)
    data.setLocators(["f", "g"], gl.ELoc.Z)
    theirs, grid = gl.Model(gl.CovContext(2, 2)), gl.DbGrid.create([12, 9])
    for length, sills in ((1, SHORT), (4, LONG)):
        theirs.addCovFromParam(gl.ECov.EXPONENTIAL, length, sills=sills, flagRange=False)
    theirs.setDriftIRF(0)
    assert gl.kriging(data, grid, theirs, gl.NeighUnique()) == 0
    wanted = [np.ravel([grid[f"Kriging.{n}.{what}"] for n in "fg"]) for what in ("estim", "stdev")]
    mean, covariance, _ = law_of(coregionalized(kriging="ordinary"))
    assert gap((mean, covariance.diagonal()), (wanted[0], wanted[1] ** 2)) < 2e-3


def test_a_field_without_data_follows_the_one_that_leads_it():
    spec = observed() | {"coherence": [{"between": ["g", "f"], "value": 0.8, "shift": {"x": 1.5}}]}
    spec["fields"]["g"] = FIELD
    both = np.r_[NODES, NODES + np.array([1.5, 0])]
    tie = np.kron([[1, 0.8], [0.8, 1]], np.ones((len(NODES),) * 2))
    among, across = exponential(PLACES, PLACES), exponential(PLACES, both) * tie[0]
    plan = assert_law(spec, solved(among, across, exponential(both, both) * tie, VALUES))
    assert "those of the fields that it is tied to" in repr(plan)


def test_a_flow_stays_free_of_divergence():
    spec = config(grid={"shape": {"x": 13, "y": 9}, "periodic": True}, dtype="float64")
    spec["cross_spectrum"] = {
        "between": ["u", "v"],
        "divergence_free": FIELD | {"model": "gaussian"},
    }
    data = {"file": table(PLACES[3:], VALUES[3:]), "kriging": "ordinary"}
    spec["fields"] = {"u": {"model": "coupled", "observations": data}, "v": {"model": "coupled"}}
    made, (ky, kx) = fieldmill.plan(spec).realize(0), np.ix_(*map(np.fft.fftfreq, (9, 13)))
    assert made["u"][7, 5] == VALUES[4]
    assert np.abs(kx * np.fft.fft2(made["u"]) + ky * np.fft.fft2(made["v"])).max() < 1e-6


@pytest.mark.parametrize("smooth", [False, True])
def test_data_outside_the_grid_count_as_any_others(smooth, either_mean):
    places = np.r_[PLACES[1:], [[-1, 2], [11.7, 0.3], [14.2, 11.5], [15, 12], [-40, 0]]]
    values, power = np.r_[VALUES[1:], 1, 1.8, -1, -1.2, 3], 1 + smooth

    def covariance(a, b):
        return np.exp(-((-np.log(exponential(a, b))) ** power))

    field = FIELD | {"model": "gaussian" if smooth else "exponential"}
    spec = observed(places, values, field, kriging="ordinary", error_variance=0.01)
    wanted = kriging(covariance, places, values, errors=0.01, terms=MEANS["ordinary"][1])
    with pytest.warns(UserWarning, match=r"row 10 of the data is outside the grid, and so far"):
        assert "5 outside the grid" in repr(assert_law(spec, wanted))


def test_a_spectrum_has_a_covariance_between_grid_points():
    spec = observed(field={"model": "power_law", "exponent": -3})
    spec["grid"] = {"shape": {"x": 13, "y": 9}, "periodic": True}
    modes = np.indices((13, 9)).reshape(2, -1).T - [6, 4]
    k = 2 * np.pi * modes[modes.any(axis=1)] / [13, 9]
    power = np.linalg.norm(k, axis=1) ** -3.0

    def covariance(a, b):
        return np.cos((a[:, None] - b) @ k.T) @ power / power.sum()

    nodes = np.indices((9, 13)).reshape(2, -1).T[:, ::-1]
    assert gap(law_of(spec), kriging(covariance, PLACES, VALUES, nodes)) < 2e-3


def test_an_open_grid_has_the_covariance_of_its_table_between_its_points():
    k = np.linspace(0, np.pi, 400)
    power, places = np.exp(-(((k - 1) / 0.15) ** 2)), np.array([[0.3], [4.5], [10.8]])
    field = {
        "model": "table",
        "file": {"k": k, "S": power},
        "convention": "two-sided-angular",
        "variance": 1,
    }
    spec = observed(places, VALUES[:3], field, error_variance=0.05) | {"grid": {"shape": {"x": 12}}}

    def covariance(a, b):
        return np.cos((a - b.T)[..., None] * k) @ power / power.sum()

    wanted = kriging(covariance, places, VALUES[:3], np.arange(12.0)[:, None], 0.05)
    assert gap(law_of(spec), wanted) < 0.01


def test_a_buoy_conditions_the_sea_at_the_grids_times():
    grid = {"shape": {"x": 8, "y": 8, "time": 6}, "spacing": {"x": 8, "y": 8, "time": 0.5}}
    data = {"file": {"time": [0, 1, 2], "value": [1, 0.2, -0.6]}, "at": {"x": 11.0, "y": 20.0}}
    spec = config(
        released.SEA | {"observations": data}, grid=grid | {"periodic": {"x": True, "y": True}}
    )
    assert fieldmill.plan(spec).fields["f"].kriging_error < 0.01
    data["file"]["time"][1] = 1.2
    with pytest.raises(fieldmill.ConfigError, match="row 2 of the data lies between two time"):
        fieldmill.plan(spec)


@pytest.mark.parametrize("station", [50.0, 70.0, -30.0], ids=["on", "between", "outside"])
def test_a_record_at_one_station_conditions_the_others(station):
    times, values = np.array([0.1, 0.12, 0.15, 0.2, 0.31]), VALUES[:5]
    field = {"model": "kanai_tajimi", "omega_g": 15, "zeta_g": 0.6, "velocity": {"x": 1000}}
    field |= {"coherency": "luco_wong", "coherency_decay": 5e-4}
    data = {"file": {"time": times, "value": values}, "at": {"x": station}}
    grid = {"shape": {"x": 3, "time": 20}, "spacing": {"x": 50, "time": 0.02}}
    omega = np.linspace(0, np.pi / 0.02, 801)
    r = (omega / 15) ** 2
    power = (1 + 1.44 * r) / ((1 - r) ** 2 + 1.44 * r)

    def covariance(a, b):
        t, x = np.moveaxis(a[:, None] - b, -1, 0)[..., None]
        cross = power * np.exp(-((5e-4 * omega * x) ** 2)) * np.cos(omega * (t - x / 1000))
        return integrate.simpson(cross) / integrate.simpson(power)

    nodes = np.indices((20, 3)).reshape(2, -1).T * [0.02, 50]
    wanted = kriging(covariance, np.c_[times, [station] * 5], values, nodes)
    assert gap(law_of(config(field | {"observations": data}, grid=grid)), wanted) < 0.01


def test_a_box_is_the_mean_of_the_cells_that_it_covers(either_mean, monkeypatch):
    monkeypatch.setattr(model, "_MOST_PAIRS", solution._DIRECT_TERMS)
    places, widths = np.array([[2, 3], [7.5, 4], [8, 5], [0, 8]]), [3, 4, 2, 0]
    field = FIELD | {"trend": {"x": 0.5}}
    spec = observed(places, VALUES[:4], field, {"w": widths}, support={"x": "w", "y": "w"})
    rows = np.zeros((4, 9, 12))
    rows[0, 2:5, 1:4] = rows[3, 8, 0] = 1
    rows[1, 2:7, 6:10] = np.c_[[0.5, 1, 1, 1, 0.5]]
    rows[2, 4:7, 7:10] = np.outer([0.5, 1, 0.5], [0.5, 1, 0.5])
    rows = rows.reshape(4, -1) / rows.sum(axis=(1, 2))[:, None]
    prior, trend = exponential(NODES, NODES), 0.5 * NODES[:, 0]
    mean, covariance = solved(rows @ prior @ rows.T, rows @ prior, prior, VALUES[:4] - rows @ trend)
    plan = assert_law(spec, (mean + trend, covariance))
    np.testing.assert_allclose(rows @ plan.realize(5)["f"].ravel(), VALUES[:4], atol=1e-6)


def test_a_box_within_a_cell_is_near_the_integral_over_it():
    along = np.c_[np.linspace(-0.45, 0.45, 400), np.zeros(400)]
    points, rough = np.array([4.2, 3.3]) + along, FIELD | {"length": 1}
    among, across = exponential(points, points, 1).mean(), exponential(points, NODES, 1).mean(0)
    wanted = solved(np.array([[among]]), across[None], exponential(NODES, NODES, 1), np.ones(1))
    assert gap(law_of(observed([[4.2, 3.3]], [1], rough, support={"x": 0.9})), wanted) < 0.02
    assert gap(law_of(observed([[4.2, 3.3]], [1], rough)), wanted) > 0.1


IN_LINE = {"places": [[1, 1], [2, 2], [4, 4]], "values": [1, 2, 0]}
FLAT = xr.DataArray(np.ones(9), dims="y")


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (IN_LINE | {"kriging": "universal"}, "cannot determine the slope along x, since it cannot"),
        (
            {"drift": [{"file": FLAT}]},
            "cannot determine drift[0], since it cannot be told from the",
        ),
        ({"drift": [{"file": HEIGHTS}] * 2}, "cannot determine drift[1]"),
        ({"drift": [{"file": HEIGHTS[:, :2]}]}, "drift[0].file: covers x from -1 to 3"),
        ({"drift": [{"file": HEIGHTS}], "kriging": "simple"}, "a `drift` is estimated"),
        ({"drift": ["dem.nc"]}, "must be a map"),
        (
            {"places": [[1, 1], [15, 1]], "values": [1, 2], "drift": [{"file": HEIGHTS}]},
            "row 2 of the data lies beyond fields.f.observations.drift[0].file along x",
        ),
        ({"kriging": "co"}, 'must be "simple", "ordinary" or "universal"'),
        ({"support": 5}, "must give a box's size by axis"),
        ({"support": {"z": 5}}, "support.z = 5: unknown axis"),
        ({"support": {"x": -1}}, "must be a number from 0 up"),
        ({"support": {"x": 1e5, "y": 1e5}}, "Check its units"),
        ({"support": {"x": 2}, "field": FIELD | {"transform": "exp"}}, "is not linear"),
        ({"at": {"x": 1}, "x": "x"}, "in the place of a column"),
        (
            {"places": [[1, 1], [2, 1], [1.5, 1]], "values": [1, 1, 2]}
            | {"columns": {"w": [0, 0, 2]}, "support": {"x": "w"}},
            "row 3 of the data and others contradict each other",
        ),
        (
            {"places": [[14, 1]], "values": [1], "field": {"model": "power_law", "exponent": -1}},
            "row 1 of the data is outside the grid along x, where a covariance that is tabulated",
        ),
        ({"field": {"model": "ring", "wavenumber": 1}}, "randomly drawn waves"),
    ],
)
def test_what_cannot_be_kriged_is_refused_by_row_or_by_name(keys, message):
    with pytest.raises(fieldmill.ConfigError, match=re.escape(message)):
        fieldmill.plan(observed(**keys))


def test_a_plan_computes_the_kriging_error_once(monkeypatch):
    calls, compute = [], solution.Solution._gap
    monkeypatch.setattr(solution, "_cache", {})
    monkeypatch.setattr(solution.Solution, "_gap", lambda *a: calls.append(1) or compute(*a))
    fieldmill.plan(observed())
    assert len(calls) == 1
