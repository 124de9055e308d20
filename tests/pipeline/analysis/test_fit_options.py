"""Trends, nested structures, leave-one-out errors, conditioning and the sphere."""

import tomllib

import numpy as np
import pytest
import xarray as xr
from typer.testing import CliRunner

import fieldmill
from fieldmill import ConfigError
from fieldmill.cli import app
from fieldmill_engine.estimators import cross_validation
from support import ROOT, config

SHARED = ROOT.parent / "shared/data"
needs_shared = pytest.mark.skipif(not SHARED.exists(), reason="../shared/data is absent")


def made(field, shape, size=1, **grid):
    spec = config(field, grid={"shape": shape} | grid, size=size, dtype="float64")
    return fieldmill.generate(spec).f.compute(scheduler="synchronous")


def field_of(result):
    (field,) = result["fields"].values()
    return field


def drawn(places, length, count=1):
    """Exponential fields of variance 1 at places that are rows, by a dense factor."""
    matrix = np.exp(-np.linalg.norm(places[:, None] - places, axis=-1) / length)
    noise = np.random.default_rng(1).normal(size=(len(places), count))
    return (np.linalg.cholesky(matrix) @ noise).T


@pytest.fixture(scope="module")
def wells():
    x, y = np.random.default_rng(0).uniform(0, 100, (2, 80))
    head = 20 + 0.1 * x - 0.05 * y + drawn(np.c_[x, y], 15)[0]
    return {"x": x + 5e5, "y": y + 4e6, "head": head}


def test_a_trend_is_told_from_the_field_around_it():
    field = {"model": "exponential", "length": 3, "mean": 7, "trend": {"x": 0.2, "y": -0.1}}
    data = made(field, {"x": 40, "y": 30}, 60, origin={"x": 100, "y": -20})
    data = data.isel(y=slice(None, None, -1)).where(data.x + data.y < 140)
    found = field_of(fieldmill.fit(data, "exponential", trend=True, isotropic=True))
    table = data.to_dataframe().dropna().reset_index()
    basis = np.c_[np.ones(len(table)), table.x, table.y]
    expected = np.linalg.lstsq(basis, table.f)[0]
    assert [found["mean"], *found["trend"].values()] == pytest.approx(expected, rel=1e-5)
    assert found["trend"] == pytest.approx(field["trend"], abs=0.01)
    assert (found["length"]["x"], found["variance"]) == pytest.approx((3, 1), rel=0.1)


def test_nested_structures_are_told_apart():
    parts = [
        {"model": "spherical", "variance": 2, "length": {"x": 30, "y": 15}},
        {"model": "gaussian", "variance": 1, "length": {"x": 3, "y": 3}},
    ]
    data = made({"model": "sum", "components": parts, "nugget": 0.3}, {"x": 64, "y": 48}, 200)
    held = {"angle": 0, "2": {"length": {"y": 3.00000001}}}
    result = fieldmill.fit(data, ["spherical", "gaussian"], fixed=held)
    found = field_of(result)
    assert found["nugget"] == pytest.approx(0.3, rel=0.1)
    for fitted, part in zip(found["components"], parts, strict=True):
        assert fitted["model"] == part["model"]
        assert fitted["variance"] == pytest.approx(part["variance"], rel=0.1)
        assert fitted["length"] == pytest.approx(part["length"], rel=0.1)
    assert found["components"][1]["length"]["y"] == 3.00000001
    assert tomllib.loads(result.to_toml()) == result


def test_a_structure_that_the_data_has_no_use_for_is_left_out(wells):
    held = {"variance": 2, "nugget": 2}
    result = fieldmill.fit(wells, ["exponential", "gaussian"], isotropic=True, fixed=held)
    assert field_of(result)["model"] != "sum"
    assert any("no use for a structure" in note for note in result.notes)


@pytest.mark.parametrize("options", [{}, {"trend": True}, {"fixed": {"mean": 22}}])
def test_leave_one_out_errors_are_those_of_kriging_each_sample_in_turn(wells, options):
    result = fieldmill.fit(wells, "exponential", isotropic=True, **options)
    field, values = field_of(result), wells["head"] - 22
    places = np.c_[wells["x"] - 5e5, wells["y"] - 4e6]
    distances = np.linalg.norm(places[:, None] - places, axis=-1)
    matrix = (field["variance"] - field["nugget"]) * np.exp(-distances / field["length"]["x"])
    terms = 3 if "trend" in options else 0 if options else 1
    drift = np.c_[np.ones(80), places][:, :terms]
    system = np.block(
        [[matrix + field["nugget"] * np.eye(80), drift], [drift.T, np.zeros((terms,) * 2)]]
    )
    for i in range(0, 80, 9):
        rest = np.delete(np.arange(80 + terms), i)
        weights = np.linalg.solve(system[np.ix_(rest, rest)], system[rest, i])
        error = values[i] - weights[:79] @ values[rest[:79]]
        deviation = np.sqrt(system[i, i] - weights @ system[rest, i])
        found = result.leave_one_out.errors[i], result.leave_one_out.deviations[i]
        assert found == pytest.approx((error, deviation), abs=1e-4)
    assert f"# {result.leave_one_out}" in result.to_toml()


def test_many_samples_are_each_kriged_from_their_neighbours(monkeypatch):
    places = np.random.default_rng(0).uniform(0, 100, (400, 2))
    table = {"x": places[:, 0], "y": places[:, 1], "v": drawn(places, 10)[0]}
    dense = fieldmill.fit(table, "exponential", isotropic=True).leave_one_out
    monkeypatch.setattr(cross_validation, "MOST_DENSE", 100)
    local = fieldmill.fit(table, "exponential", isotropic=True).leave_one_out
    same = np.isin(dense.places["x"], local.places["x"])
    assert same.sum() == 100
    np.testing.assert_allclose(local.errors, dense.errors[same], atol=0.1)
    assert dense.standardized_rmse == pytest.approx(1, abs=4 / np.sqrt(2 * 400))


@needs_shared
@pytest.mark.parametrize(
    ("file", "options"),
    [("meuse.txt", {"variable": "zinc", "log": True}), ("walker.dat", {"variable": "V"})],
)
def test_real_samples_have_the_errors_that_gstlearn_finds(file, options):
    gl = pytest.importorskip("gstlearn")
    result = fieldmill.fit(SHARED / file, ["spherical"] * 2, isotropic=True, **options)
    field, found = field_of(result), result.leave_one_out
    table = fieldmill.files.read_table(SHARED / file)
    values = table.numbers({"v": options["variable"]})["v"]
    values = np.log(values) if "log" in options else values
    db = gl.Db()
    db["x"], db["y"], db["v"] = found.places["x"], found.places["y"], values
    db.setLocators(["x", "y"], gl.ELoc.X)
    db.setLocator("v", gl.ELoc.Z)
    model = gl.Model.createFromParam(gl.ECov.NUGGET, sill=field["nugget"])
    for part in field.get("components") or [
        field | {"variance": field["variance"] - field["nugget"]}
    ]:
        model.addCovFromParam(gl.ECov.SPHERICAL, range=part["length"]["x"], sill=part["variance"])
    model.setDriftIRF(0)
    gl.xvalid(db, model, gl.NeighUnique(), flag_xvalid_est=1, flag_xvalid_std=-1)
    np.testing.assert_allclose(found.errors, -db["*esterr"], atol=1e-4 * values.std())
    np.testing.assert_allclose(found.deviations, db["*stdev"], rtol=1e-4)
    assert found.rmse < 0.7 * values.std()


def test_one_flag_conditions_the_config_on_its_file(wells, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "configs").mkdir()
    rows = np.c_[wells["x"], wells["y"], np.exp(wells["head"] / 10)]
    np.savetxt("wells.csv", [*rows, [5e5, 4e6, -9]], delimiter=",", header="e,n,k", comments="")
    words = "fit wells.csv --column x=e --column y=n --missing -9 --log --model exponential"
    words += " --isotropic --fix nugget=0 --trend --condition --out configs/k.toml"
    ran = CliRunner().invoke(app, words.split())
    assert ran.exit_code == 0, ran.output
    assert "Leave-one-out errors of 80 samples" in ran.output
    field = field_of(tomllib.loads((tmp_path / "configs/k.toml").read_text()))
    assert (field["observations"]["file"], field["observations"]["kriging"]) == (
        "../wells.csv",
        "universal",
    )
    found = fieldmill.load("configs/k.toml").fields["ln_k"].observations.file.arrays
    np.testing.assert_allclose(found["value"], wells["head"] / 10)
    np.testing.assert_array_equal(found["y"], wells["y"])


def test_a_grid_with_gaps_is_conditioned_on_what_it_has():
    data = made({"model": "exponential", "length": 4}, {"x": 14, "y": 10})[0, ::-1].T
    data = data.where((data.x + 2 * data.y) % 3 > 0)
    result = fieldmill.fit(data, "exponential", isotropic=True, condition=True)
    filled = fieldmill.generate(result).f[0].compute(scheduler="synchronous")
    assert abs(filled - data).max() < 1e-6
    assert not filled.isnull().any()


def test_two_values_at_one_place_make_the_nugget_an_error(wells):
    twice = {key: np.r_[row, row[:10] + 0.5 * (key == "head")] for key, row in wells.items()}
    plain, result = (
        fieldmill.fit(twice, "exponential", isotropic=True, condition=each)
        for each in (False, True)
    )
    assert field_of(result)["observations"]["error_variance"] == field_of(plain)["nugget"] > 0
    assert field_of(result)["nugget"] == 0
    assert not any("refused" in note for note in result.notes)


def on_the_sphere(lat, lon):
    lat, lon = np.radians(lat), np.radians(lon)
    return 6371 * np.c_[np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]


@pytest.fixture(scope="module")
def arctic():
    """Stations across the date line, where a degree of longitude is a third of one of latitude."""
    lat, lon = np.random.default_rng(0).uniform([60, 150], [80, 210], (100, 2)).T
    coords = {"lat": ("station", lat), "lon": ("station", (lon + 180) % 360 - 180)}
    return xr.DataArray(drawn(on_the_sphere(lat, lon), 400, 300), coords, ("time", "station"), "t2")


def test_distances_are_chords_where_there_are_latitudes_and_longitudes(arctic):
    result = fieldmill.fit(arctic, "exponential")
    assert field_of(result)["length"] == pytest.approx(400, rel=0.05)
    grid = result["grid"]
    assert (set(grid["shape"]), grid["radius"]) == ({"lat", "lon"}, 6371)
    assert grid["shape"]["lon"] * grid["spacing"]["lon"] < 62
    unit = fieldmill.fit(arctic, "exponential", radius=1)
    assert field_of(unit)["length"] * 6371 == pytest.approx(field_of(result)["length"], rel=1e-3)


def test_a_global_grid_is_fitted_on_the_sphere():
    lat, lon = np.arange(80, -81, -20.0), np.arange(0, 360, 20.0)
    places = on_the_sphere(*(each.ravel() for each in np.meshgrid(lat, lon, indexing="ij")))
    values = drawn(places, 3000, 200).reshape(-1, 9, 18)
    data = xr.DataArray(values, {"lat": lat, "lon": lon}, ("member", "lat", "lon"))
    result = fieldmill.fit(data, "exponential")
    assert field_of(result)["length"] == pytest.approx(3000, rel=0.05)
    assert result["grid"]["shape"] == {"lat": 9, "lon": 18}


def test_samples_with_levels_on_the_sphere_are_conditioned_on(tmp_path):
    z, lat, lon = np.random.default_rng(0).uniform([0, 50, 170], [9, 55, 190], (60, 3)).T
    values = drawn(np.c_[on_the_sphere(lat, lon), 100 * z], 300)[0] + 0.3 * lat
    rows = np.c_[(lon + 180) % 360 - 180, lat, z, values]
    np.savetxt(
        tmp_path / "t.csv", rows, delimiter=",", header="Longitude,Latitude,z,v", comments=""
    )
    result = fieldmill.fit(tmp_path / "t.csv", "exponential", trend=True, condition=True)
    field, found = field_of(result), result.leave_one_out
    assert (set(field["trend"]), set(field["length"])) == ({"lat", "z"}, {"lon", "lat", "z"})
    assert not [note for note in result.notes if "plane coord" in note]
    read = fieldmill.load(result).fields["v"].observations.file.arrays
    np.testing.assert_allclose([read["y"], found.places["lat"]], [lat, lat])
    assert found.standardized_rmse == pytest.approx(1, abs=4 / np.sqrt(2 * 60))


def test_an_ensemble_on_the_sphere_gives_back_its_model():
    data = made({"model": "exponential", "length": 0.5}, {"lat": 12, "lon": 24}, 200, radius=1)
    result = fieldmill.fit(data, "exponential", radius=1)
    assert field_of(result)["length"] == pytest.approx(0.5, rel=0.05)


@pytest.mark.parametrize("options", [{"sphere": False}, {"fixed": {"length": {"x": 9}}}])
def test_degrees_can_still_be_taken_as_a_plane(arctic, options):
    result = fieldmill.fit(arctic, "exponential", **options)
    plain = fieldmill.fit(
        arctic.rename(lat="y", lon="x"), "exponential", fixed=options.get("fixed")
    )
    assert result == plain


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({}, {"model": ["gaussian"] * 4}, "Give 1 to 3"),
        ({}, {"trend": True, "fixed": {"mean": 0}}, "a part of the trend"),
        ({}, {"model": ["matern", "cubic"], "fixed": {"2": {"nu": 1}}}, "2 must be a table of"),
        ({"x": np.arange(80.0), "y": np.arange(80.0)}, {"trend": True}, "cannot tell the slopes"),
        ({}, {"sphere": True}, "beyond 90°.*swapped"),
        ({}, {"radius": -1}, "must be above 0"),
        ({}, {"sphere": True, "model": "ricker"}, "needs a plane"),
    ],
)
def test_what_cannot_be_fitted_is_refused(wells, change, options, message):
    with pytest.raises(ConfigError, match=message):
        fieldmill.fit(wells | change, **options)


def test_records_cannot_be_conditioned_on(arctic):
    with pytest.raises(ConfigError, match="several values for each place"):
        fieldmill.fit(arctic, condition=True)
