"""Known models are recovered from grids, samples and records, whatever their units."""

import tomllib

import numpy as np
import pytest
import xarray as xr
from typer.testing import CliRunner

import fieldmill
from fieldmill import ConfigError
from fieldmill.cli import app
from support import ROOT, config

SHARED = ROOT.parent / "shared/data"
needs_shared = pytest.mark.skipif(not SHARED.exists(), reason="../shared/data is absent")
TURNED = {"length": {"x": 9, "y": 4}, "angle": 60, "variance": 4, "nugget": 0.4, "mean": 10}


def made(field, shape, size=1):
    spec = config(field, grid={"shape": shape}, size=size, dtype="float64")
    return fieldmill.generate(spec).f.compute(scheduler="synchronous")


def field_of(result):
    (field,) = result["fields"].values()
    return field


def assert_near(result, truth, share, degrees=3):
    found = field_of(result)
    for key, value in truth.items():
        close = {"abs": degrees} if key in ("angle", "dip", "roll") else {"rel": share}
        assert found[key] == (value if key == "model" else pytest.approx(value, **close)), key


@pytest.fixture(scope="module")
def ensemble():
    return made({"model": "matern", "nu": 1.5} | TURNED, {"x": 64, "y": 48}, 200)


@pytest.fixture(scope="module")
def wells():
    field = made({"model": "exponential"} | TURNED, {"x": 64, "y": 64})[0]
    y, x = np.divmod(np.random.default_rng(0).choice(field.size, 600, replace=False), 64)
    return {"x": x * 1.0, "y": y * 1.0, "head": field.values[y, x]}


def test_an_ensemble_gives_back_its_model_through_gaps(ensemble, run, tmp_path):
    gapped = ensemble.where(np.random.default_rng(0).random(ensemble.shape) > 0.3)
    result = fieldmill.fit(gapped.chunk(realization=50), "matern")
    assert_near(result, TURNED | {"nu": 1.5}, 0.1)
    assert result.misfit < 0.02
    assert result.notes == []
    assert run(result | {"ensemble": {"size": 2}}, tmp_path / "a.zarr").f.shape == (2, 48, 64)


def test_a_wrong_model_is_said_to_fit_poorly():
    smooth = made({"model": "gaussian", "length": 20}, {"x": 500}, 20)
    assert "poorly" in fieldmill.fit(smooth, "exponential").notes[-1]
    assert "uncorrelated" in fieldmill.fit(made({"model": "white"}, {"x": 500}, 20)).notes[0]


@pytest.mark.parametrize(
    ("truth", "shape", "size"),
    [
        ({"model": "stable", "length": {"time": 10}, "alpha": 1.2}, {"time": 50_000}, 1),
        ({"model": "spherical", "length": {"x": 5, "y": 12}, "angle": 0}, {"x": 200, "y": 300}, 1),
        (
            {
                "model": "exponential",
                "length": {"x": 6, "y": 3, "z": 1.5},
                "angle": 20,
                "dip": 10,
                "roll": -15,
            },
            {"x": 20, "y": 20, "z": 10},
            100,
        ),
    ],
    ids=["series", "single field", "3D"],
)
def test_other_grids(truth, shape, size):
    assert_near(fieldmill.fit(made(truth, shape, size), truth["model"]), truth, 0.1)


def test_many_scattered_samples_give_back_their_model():
    truth = {"model": "exponential", "length": {"x": 9, "y": 4}, "angle": 60, "variance": 4}
    field = made(truth, {"x": 400, "y": 400})[0]
    y, x = np.divmod(np.random.default_rng(0).choice(field.size, 20_000, replace=False), 400)
    assert_near(fieldmill.fit({"x": x, "y": y, "v": field.values[y, x]}, "exponential"), truth, 0.1)


def smart_1(count):
    """17 stations on rings of 200, 1,000 and 2,000 m, with the covariance of Eq. 6.3."""
    radii = np.repeat([0, 200, 1000, 2000], [1, 6, 5, 5])
    turns = np.r_[0, np.arange(6) / 6, np.arange(5) / 5 + 0.05, np.arange(5) / 5 + 0.13]
    x, y = radii * np.cos(2 * np.pi * turns), radii * np.sin(2 * np.pi * turns)
    hx, hy = (x[:, None] - x) / 1131, (y[:, None] - y) / 3012
    covariance = 1.24**2 * (1 - 2 * hx**2) * np.exp(-(hx**2) - hy**2)
    values = np.random.default_rng(0).multivariate_normal(np.zeros(17), covariance, count)
    coords = {"time": np.arange(count) * 0.01, "x": ("station", x), "y": ("station", y)}
    return xr.DataArray(values, coords, ("time", "station"), name="u")


def test_seventeen_stations_give_back_the_ricker_lengths(tmp_path):
    records = smart_1(1000) + np.arange(17)  # Each instrument has its own offset.
    truth = {"length": {"x": 1131, "y": 3012}, "variance": 1.24**2, "angle": 0}
    result = fieldmill.fit(records, "ricker")
    assert_near(result, truth, 0.1)
    records.to_dataframe().reset_index().drop(columns="station").to_csv(
        tmp_path / "long.csv", index=False
    )
    expected = {"length": field_of(result)["length"]}
    assert_near(fieldmill.fit(tmp_path / "long.csv", "ricker"), expected, 1e-4)
    assert_near(fieldmill.fit(records.reset_coords().transpose(), "ricker"), expected, 1e-4)


@pytest.mark.parametrize(("length", "value"), [(1e3, 1e-9), (0.3048, 1e14)])
def test_units_and_origins_change_nothing(ensemble, wells, length, value):
    def moved(data):
        return {axis: (data[axis] + 5e6) * length for axis in "xy"}

    few = ensemble[:3]
    backwards = {key: each[::-1] for key, each in moved(wells).items()}
    for plain, other in [
        (few, (few * value).assign_coords(moved(few))),
        (wells, backwards | {"head": wells["head"][::-1] * value}),
    ]:
        found = field_of(fieldmill.fit(plain, "stable"))
        expected = {key: found[key] * value**2 for key in ("variance", "nugget")}
        expected |= {key: found[key] for key in ("alpha", "angle")}
        expected["length"] = {axis: each * length for axis, each in found["length"].items()}
        result = fieldmill.fit(other, "stable")
        scaled = field_of(result)
        assert scaled["variance"] / expected["variance"] == pytest.approx(1, rel=1e-3)
        assert_near(result, expected, 1e-3, degrees=0.02)
        fieldmill.plan(result)


def test_a_column_that_is_not_named_is_still_found(wells):
    renamed = {"E": wells["x"], "y": wells["y"], "head": wells["head"]}
    found = fieldmill.fit(renamed, "exponential", columns={"x": "E"})
    assert found == fieldmill.fit(wells, "exponential")


def test_a_tolerance_out_of_reach_is_given_up_with_a_note(wells, monkeypatch):
    monkeypatch.setattr("fieldmill.config.spec.DEFAULT_TOLERANCE", 1e-30)
    result = fieldmill.fit(wells, "exponential")
    assert "out of reach" in result.notes[-1]
    assert fieldmill.plan(result).covariance_error < 0.01


def test_parameters_can_be_held(wells):
    found = field_of(fieldmill.fit(wells, isotropic=True, fixed={"nu": 0.5, "nugget": 0}))
    assert (found["nu"], found["nugget"], "angle" in found) == (0.5, 0, False)
    assert found["length"]["x"] == found["length"]["y"]
    held = {"length": {"y": 4}, "angle": 60, "variance": 4}
    found = field_of(fieldmill.fit(wells, "exponential", fixed=held))
    assert (found["length"]["y"], found["angle"], found["variance"]) == (4, 60, 4)


@needs_shared
def test_meuse_zinc_has_its_textbook_variogram():
    result = fieldmill.fit(
        SHARED / "meuse.txt", "spherical", variable="zinc", log=True, isotropic=True
    )
    found = result["fields"]["ln_zinc"]
    assert found["mean"] == pytest.approx(5.88578, abs=1e-5)
    # R's gstat, with other weights, gives a nugget of 0.051, a sill of 0.641 and a range of 897 m.
    assert_near(result, {"variance": 0.64, "length": {"x": 897, "y": 897}}, 0.15)
    assert found["nugget"] == pytest.approx(0.05, abs=0.03)


@needs_shared
def test_an_esri_grid_keeps_its_own_grid():
    result = fieldmill.fit(SHARED / "DEM-kootenai_37x50_1x1.asc", "gaussian")
    assert fieldmill.plan(result).realize(0)["field"].size == 37 * 50


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({}, {"model": "matren"}, "Did you mean 'matern'"),
        ({}, {"model": "jonswap"}, "cannot be fitted"),
        ({}, {"model": "gneiting"}, "time and space"),
        ({}, {"fixed": {"nuget": 1}}, "Did you mean 'nugget'"),
        ({}, {"fixed": {"nu": -1}}, r"fixed\.nu = -1"),
        ({}, {"columns": {"x": "east"}, "variable": "head"}, "no column 'east'"),
        ({"well": np.arange(600)}, {}, "--variable"),
        ({"head": np.ones(600)}, {}, "all the same"),
        ({"head": np.full(600, np.nan)}, {}, "or missing"),
        ({"head": np.arange(600)}, {"log": True}, "no logarithm"),
        ({"x": np.ones(600), "y": np.ones(600)}, {}, "no axis"),
        ({"x": [1, 2, 9], "y": [1, 2, 0], "head": [1, 2, 4]}, {}, "too few"),
    ],
)
def test_what_cannot_be_fitted_is_refused(wells, change, options, message):
    with pytest.raises(ConfigError, match=message):
        fieldmill.fit(wells | change, **options)


def test_the_command_writes_a_config_that_loads(wells, tmp_path):
    rows = [f"{x};{y};{v}".replace(".", ",") for x, y, v in zip(*wells.values(), strict=True)]
    (tmp_path / "wells.csv").write_text("\n".join(["E;N;water level", *rows, "3;3;NA"]))
    arguments = ["fit", str(tmp_path / "wells.csv"), "--model", "exponential", "--fix", "nugget=0"]
    arguments += ["--column", "x=E", "--column", "y=2", "--variable", "water level"]

    def invoke(*more):
        return CliRunner().invoke(app, [*arguments, *more], catch_exceptions=False)

    printed = invoke()
    assert "1 of 601 values are missing" in printed.stderr
    expected = fieldmill.load(tomllib.loads(printed.stdout))
    for name in ("fit.toml", "fit.yaml"):
        invoke("--out", str(tmp_path / name))
        assert fieldmill.load(tmp_path / name).fields == expected.fields
    with pytest.raises(ConfigError, match="--overwrite"):
        invoke("--out", str(tmp_path / "fit.toml"))
