"""Meshes, uneven axes, turned grids and the sphere: from a config to a store and its files."""

import math

import gstools
import meshio
import numpy as np
import pyproj
import pytest
import rasterio
import rioxarray  # noqa: F401
import xarray as xr
from scipy import special

import fieldmill
from fieldmill.errors import ConfigError
from fieldmill.verification import statistical, subject
from support import config

MODEL = {"model": "exponential", "length": 3}
GLOBE = {"shape": {"lat": 12, "lon": 24}}
WEATHER = {"model": "matern", "length": 3000}
TURNED = {"shape": {"x": 6, "y": 4}, "spacing": {"x": 10, "y": 5}, "rotation": 30}
TURNED |= {"origin": {"x": 155_000.0, "y": 463_000.0}, "crs": "EPSG:28992"}
# Its value is its easting plus a thousandth of its northing.
PLANE = MODEL | {"variance": 1e-12, "trend": {"x": 1.0, "y": 1e-3}}
QUAKE = {"model": "kanai_tajimi", "omega_g": 15, "zeta_g": 0.6, "coherency": "luco_wong"}
QUAKE |= {"coherency_decay": 1e-3, "velocity": {"x": 500}}


def on(grid, field=MODEL, **keys):
    return config(field, **keys) | {"grid": grid}


def first(given):
    return fieldmill.generate(given).f[0].compute(scheduler="synchronous")


def mesh():
    """A boundary line, and then triangles and quads in turn."""
    points = np.array([[0, 0], [2, 0], [4, 0], [0, 1], [2, 1], [4, 1], [1, 3], [3, 4.0]])
    cells = [("line", [[0, 1]]), ("triangle", [[3, 4, 6]]), ("quad", [[0, 1, 4, 3], [1, 2, 5, 4]])]
    return meshio.Mesh(np.pad(points, ((0, 0), (0, 1))), [*cells, ("triangle", [[4, 5, 7]])])


STORED = {
    "mesh": on({"points": {"file": mesh(), "at": "cells"}}, MODEL | {"transform": "exp"}),
    "stations": on({"points": {"x": [0, 40, 90]}, "shape": {"time": 64}, "spacing": 0.02}, QUAKE),
    "layers": on(TURNED | {"coordinates": {"z": [0, 1, 4]}}, MODEL | {"trend": {"z": 1}}),
    "globe": on(GLOBE | {"shape": GLOBE["shape"] | {"time": 3}}, WEATHER | {"decay": 2}),
}


@pytest.mark.parametrize("name", STORED)
def test_a_store_is_built_verified_extended_and_reported(name, tmp_path, client):
    given, store = STORED[name], tmp_path / "store"
    for size in 40, 64:
        given = given | {"ensemble": {"size": size, "seed": 1}}
        fieldmill.run(given, store, client=client)
    stored = fieldmill.open(store)
    xr.testing.assert_equal(stored, fieldmill.generate(given))
    assert fieldmill.load(fieldmill.load(given).to_dict()) == fieldmill.load(given)
    xr.testing.assert_allclose(fieldmill.statistics(store), fieldmill.open(store, group="stats"))
    verdict = fieldmill.verify(store)
    assert verdict, verdict.summary
    assert {"covariance", "increments"} < {c.name for c in verdict.checks if c.status == "passed"}
    fieldmill.report(store, tmp_path / "report.html")
    assert "covariance of f" in (tmp_path / "report.html").read_text()
    fieldmill.export(store, tmp_path / "all.nc")
    with xr.open_dataset(tmp_path / "all.nc") as exported:
        xr.testing.assert_equal(exported.f, stored.f)


def test_verify_finds_a_seam_at_the_date_line(tmp_path, client):
    fieldmill.run(on(GLOBE, WEATHER, size=64), tmp_path / "store", client=client)
    claimed = subject.of(subject.opened(tmp_path / "store"), None)
    cut_open = on(GLOBE | {"spacing": {"lat": 15, "lon": 14.5}}, WEATHER)
    checks = statistical.of_realizations(claimed, fieldmill.plan(cut_open).realize(range(64)))
    assert any("edge to edge along lon" in c.detail for c in checks if c.status == "failed")


@pytest.mark.parametrize("suffix", [".vtu", ".vtk", ".msh", ".xdmf"])
@pytest.mark.parametrize("at", ["cells", "nodes"])
def test_values_go_back_onto_their_mesh(suffix, at, tmp_path):
    mesh().write(tmp_path / "mesh.vtu")
    given = on(
        {"points": {"file": str(tmp_path / "mesh.vtu"), "at": at}}, PLANE, size=1, dtype="float64"
    )
    back = meshio.read(
        *fieldmill.export(given, tmp_path / f"out{suffix}"), *["gmsh"] * (suffix == ".msh")
    )
    if at == "cells":
        places = np.concatenate([back.points[block.data].mean(axis=1) for block in back.cells])
        values = np.concatenate(back.cell_data["f"])
        assert "1 cell of fewer dimensions" in repr(fieldmill.plan(given))
    else:
        places, values = back.points, back.point_data["f"]
    assert len(values) == {"cells": 4, "nodes": 8}[at]
    np.testing.assert_allclose(values.ravel(), places @ [1, 1e-3, 0], atol=1e-5)


def test_solids_keep_their_nodes_in_order(tmp_path):
    points = np.array([[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 2], [1, 0, 2], [0, 1, 2.0]])
    faces = [[0, 1, 2], [0, 1, 3], [1, 2, 3], [0, 2, 3]]
    for cells, height in (("wedge", [[0, 1, 2, 3, 4, 5]]), 1), (("polyhedron4", [faces]), 0.5):
        given = on({"points": {"file": meshio.Mesh(points, [cells]), "at": "cells"}}, size=1)
        assert first(given).z.item() == height
        (block,) = meshio.read(*fieldmill.export(given, tmp_path / "out.vtu")).cells
        assert (block.type, np.array(block.data).tolist()) == cells


def test_a_turned_grid_is_placed_by_rioxarray_and_in_a_geotiff(tmp_path, client):
    given = on(TURNED, PLANE, size=1, dtype="float64")
    fieldmill.run(given, tmp_path / "store", client=client)
    field = fieldmill.open(tmp_path / "store").f[0]
    east = 155_000 + 50 * math.cos(math.pi / 6) - 15 * 0.5
    north = 463_000 + 50 * 0.5 + 15 * math.cos(math.pi / 6)
    assert [field.easting[3, 5], field.northing[3, 5]] == pytest.approx([east, north], abs=1e-8)
    assert field.rio.crs.to_epsg() == pyproj.CRS.from_cf(field.spatial_ref.attrs).to_epsg() == 28992
    assert field.rio.transform() * (5.5, 3.5) == pytest.approx((east, north), abs=1e-8)
    assert fieldmill.open(tmp_path / "store", group="stats").f_mean.rio.crs.to_epsg() == 28992
    with rasterio.open(*fieldmill.export(tmp_path / "store", tmp_path / "f.tif")) as file:
        assert file.crs.to_epsg() == 28992
        assert next(file.sample([(east, north)]))[0] == pytest.approx(east + north / 1e3, abs=1e-5)
    table = np.loadtxt(*fieldmill.export(given, tmp_path / "f.csv"), delimiter=",", skiprows=1)
    np.testing.assert_allclose(table[:, 3], table[:, 1] + table[:, 2] / 1e3, rtol=0, atol=1e-5)
    with pytest.raises(ConfigError, match=r"grid\.rotation"):
        fieldmill.export(given, tmp_path / "f.asc")


@pytest.mark.parametrize("drift", [None, {"x": 2.0, "y": -1.0}])
def test_a_model_keeps_its_angle_and_its_drift_in_the_world(drift):
    field = {"model": "gaussian", "length": {"x": 14, "y": 6, "time": 2}, "angle": 70}
    grid = TURNED | {"shape": {"x": 4, "y": 3, "time": 2}}
    given = on(grid, field | {"velocity": drift}, dtype="float64")
    a, at = fieldmill.plan(given).operator("f"), first(given)
    made = (a @ (a.T @ np.eye(24)[0])).reshape(at.shape)
    lag = (
        (at.easting - 155_000) + 1j * (at.northing - 463_000) - at.time * ((drift and 2 - 1j) or 0)
    )
    lag = lag * np.exp(-1j * np.radians(70))
    wanted = np.exp(-((lag.real / 14) ** 2) - (lag.imag / 6) ** 2 - (at.time / 2) ** 2)
    np.testing.assert_allclose(made, wanted.transpose(*at.dims), atol=1e-3)


def test_a_map_is_taken_in_the_world_and_round_the_sphere():
    x, y = np.linspace(154_900, 155_100, 5), np.linspace(462_900, 463_100, 4)
    ramp = xr.DataArray(2 * x + y[:, None], {"y": y, "x": x})
    made = first(on(TURNED, PLANE | {"trend": {"file": ramp}}, dtype="float64"))
    np.testing.assert_allclose(made, 2 * made.easting + made.northing, rtol=0, atol=1e-5)
    lon, lat = np.arange(0.0, 360, 30), np.array([-90.0, 90])
    waves = xr.DataArray(np.cos(np.radians(lon)) + lat[:, None], {"lat": lat, "lon": lon})
    made = first(on(GLOBE, PLANE | {"trend": {"file": waves}}, dtype="float64"))
    wanted = np.interp(made.lon, lon, np.cos(np.radians(lon)), period=360)
    np.testing.assert_allclose(made, wanted + made.lat.values[:, None], atol=1e-5)


def test_uneven_layers_reach_the_simulators(tmp_path):
    grid = {"shape": {"x": 2, "y": 1}, "coordinates": {"z": [-10, -4, -2]}}
    given = on(grid, PLANE | {"trend": {"z": 1.0}}, size=1, dtype="float64")
    assert np.loadtxt(*fieldmill.export(given, tmp_path / "k.mf6"))[:, 0].round(4).tolist() == [
        -2,
        -4,
        -10,
    ]
    corners = fieldmill.export(given, tmp_path / "k.grdecl")[0].read_text().split("ZCORN")[1]
    assert corners.split()[:6] == ["8*1", "8*3", "8*3", "8*7", "8*7", "8*13"]
    with pytest.raises(ConfigError, match="even steps, and z has none"):
        fieldmill.export(given, tmp_path / "k.vti")


@pytest.mark.parametrize("keys", [{"geo_scale": gstools.KM_SCALE}, {"temporal": True, "anis": 3}])
def test_a_latlon_model_of_gstools_keeps_its_covariance(keys):
    scale = keys.get("geo_scale", 1)
    model = gstools.Matern(latlon=True, var=2, len_scale=0.4 * scale, nu=1.2, **keys)
    shape = {"lat": 4, "lon": 6} | ({"time": 2} if model.temporal else {})
    given = on({"shape": shape}, {"model": model}, dtype="float64")
    a, at = fieldmill.plan(given).operator("f"), first(given).stack(all=[...])
    places = model.isometrize([at[name].values for name in shape])
    wanted = model.covariance(np.linalg.norm(places - places[:, :1], axis=0))
    np.testing.assert_allclose(a @ (a.T @ np.eye(at.size)[0]), wanted, atol=2e-3)


def test_a_table_of_latitudes_and_longitudes_lies_on_a_sphere(tmp_path):
    path = tmp_path / "stations.csv"
    path.write_text("name,Longitude,Latitude\na,179.9,10\nb,-179.9,10\n")
    plan = fieldmill.plan(on({"points": str(path)}, MODEL | {"length": 100}))
    a = plan.operator("f")
    apart = 2 * 6371 * math.cos(math.radians(10)) * math.sin(math.radians(0.1))
    assert (a @ (a.T @ [1, 0]))[1] == pytest.approx(math.exp(-apart / 100), abs=1e-6)
    path.write_text("lat,lon\n10,20\n120.5,45\n")
    with pytest.raises(ConfigError, match=r"line 3.*120\.5.*swapped"):
        fieldmill.load(on({"points": str(path)}))


@pytest.mark.parametrize("lat", [np.linspace(-87, 87, 30), np.linspace(90, -90, 31)])
def test_the_angular_spectrum_is_that_of_the_harmonics_put_in(lat):
    lon = np.arange(60) * 6.0
    theta, phi = np.radians(90 - lat)[:, None], np.radians(lon)
    values = (
        3 * special.sph_harm_y(4, 0, theta, phi).real + special.sph_harm_y(9, 7, theta, phi).imag
    )
    data = xr.DataArray(values, {"lat": lat, "lon": lon})
    found = fieldmill.statistics(data, compute=["angular_spectrum"], mean=0).field_angular_spectrum
    wanted = np.zeros(20)
    wanted[[4, 9]] = 9 / 9, 0.5 / 19
    np.testing.assert_allclose(found[:20], wanted, atol=1e-14)
    with pytest.raises(ConfigError, match="whole sphere"):
        fieldmill.statistics(data.isel(lat=slice(20)), compute=["angular_spectrum"])


def test_means_on_a_sphere_are_weighted_by_area_and_distances_are_chords():
    data = fieldmill.generate(on({"shape": {"lat": 36, "lon": 8}}, WEATHER, size=2))
    capped = (0 * data.f + (data.lat > 30)).to_dataset(name="f")
    found = fieldmill.statistics(capped, compute=["pooled"], thresholds=[0.5])
    assert found.f_pooled_mean == pytest.approx(0.25)  # (1 − sin 30°)/2
    assert found.f_pooled_exceedance.item() == pytest.approx(0.25)
    assert found.f_pooled_count == 2 * 36 * 8
    apart = fieldmill.statistics(data.isel(lat=[0, -1], lon=[0, 4]), compute=["station_covariance"])
    assert apart.separation[0, 3] == pytest.approx(2 * 6371)


@pytest.mark.parametrize(
    ("grid", "field", "message"),
    [
        ({"points": {"x": [0, 1, math.nan]}}, MODEL, "not finite, in row 3"),
        ({"points": {"lat": [0, 95], "lon": [0, 1]}}, MODEL, "row 2 .* 95.* swapped"),
        ({"points": {"lat": [0]}}, MODEL, "both lat and lon"),
        ({"points": {"x": [0]}, "shape": {"x": 3}}, MODEL, "axis of time"),
        ({"points": {"x": [0], "y": [1]}, "rotation": 3}, MODEL, "turns a grid"),
        ({"points": {"file": mesh(), "at": "faces"}}, MODEL, '"nodes" or "cells"'),
        ({"points": {"file": "no.vtu"}}, MODEL, r"no\.vtu"),
        ({"shape": {"lat": 360, "lon": 180}, "spacing": 1}, MODEL, "beyond the pole.*swapped"),
        ({"shape": {"lat": 3, "x": 4}}, MODEL, "both lat and lon"),
        ({"shape": {"x": 4}, "radius": 1}, MODEL, "belongs to a sphere"),
        ({"coordinates": {"z": [0, 2, 2]}}, MODEL, "must ascend"),
        ({"coordinates": {"z": [0, math.inf]}}, MODEL, r"coordinates\.z\[1\]"),
        ({"coordinates": {"z": [0, 1]}, "shape": {"z": 3}}, MODEL, "has 2 values"),
        ({"coordinates": {"z": [0, 1]}, "spacing": {"z": 3}}, MODEL, r"spacing\.z"),
        (TURNED | {"crs": "EPSG:1"}, MODEL, "no system that PROJ knows"),
        (TURNED | {"units": "km"}, MODEL, "counts in metre"),
        (GLOBE | {"crs": 28992}, MODEL, "is projected"),
        (GLOBE, MODEL | {"length": {"lat": 1, "lon": 2}}, "no direction"),
        (GLOBE, {"model": "power_law", "exponent": -2}, "needs a regular grid"),
        (GLOBE, {"model": gstools.Gaussian(dim=2)}, "latlon=True"),
        (TURNED, {"model": gstools.Gaussian(latlon=True)}, "lat and lon"),
    ],
)
def test_what_cannot_be_meant_is_refused(grid, field, message):
    with pytest.raises(ConfigError, match=message):
        fieldmill.plan(on(grid, field))


def test_a_damaged_mesh_is_refused_by_name(tmp_path, capsys):
    mesh().write(path := tmp_path / "cut.vtu")
    path.write_bytes(path.read_bytes()[:300])
    with pytest.raises(ConfigError, match=r"cut\.vtu.*cannot be read as vtu"):
        fieldmill.load(on({"points": {"file": str(path), "at": "cells"}}))
    assert not capsys.readouterr().out
