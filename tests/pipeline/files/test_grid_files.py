"""Each format puts known values at known places of a grid with unequal sides."""

import gzip
import warnings

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import fieldmill
from fieldmill import ConfigError, files
from fieldmill.errors import Caution
from fieldmill.files import geotiff
from saving import law, lists, observed, trend
from support import ROOT, config

X, Y, Z = [101.0, 103, 105, 107], [52.5, 57.5, 62.5], [1.0, 1.5]
MAP = xr.DataArray(np.add.outer(Y, np.square(X)), {"y": Y, "x": X})
GRID = {"shape": {"x": 4, "y": 3}, "origin": {"x": 101, "y": 52.5}, "spacing": {"x": 2, "y": 5}}
AS_TREND = {"values": MAP.values.tolist(), "x": X, "y": Y}
X_FASTEST = "".join(f"{y + x**2}\n" for y in Y for x in X)


def sampled(file, grid, **keys):
    return fieldmill.load(config({"model": "sample", "file": file, **keys}, grid=grid))


@pytest.mark.parametrize(
    "header",
    [
        "SGSIM Realizations\n 1 4 3 1 101. 52.5 0.5 2.0 5.0 1.0 1\nvalue",
        "nx=4 xmn=101 xsiz=2 ny=3 ymn=52.5 ysiz=5\n1\nvalue",
        "Kriged\n1 4 3 1\nEstimate",
        "grid (4x3x1)\n1\nvalue",
        "4 3 1\n1\nvalue",
        "Nothing is stated\n1\nvalue",
    ],
)
def test_a_gslib_grid_runs_x_fastest(saved, header):
    path = saved(f"{header}\n{X_FASTEST}")
    assert trend(path, GRID) == AS_TREND
    assert sampled(path, GRID) == sampled(MAP, GRID)
    assert law(path) == sorted(MAP.values.flat)


def test_a_gslib_grid_with_layers_variables_and_realizations(saved):
    rows = [f"{r + y + x**2 + 1e5 * z} {r}" for r in range(3) for z in Z for y in Y for x in X]
    path = saved("\n".join(["Title", "2 4 3 2 101 52.5 1 2 5 0.5 3", "head", "other", *rows]))
    found = files.read_grid(path, variable="head")
    assert found.dims == ("realization", "z", "y", "x")
    assert found.isel(realization=2).sel(x=103, y=62.5, z=1.5) == 2 + 62.5 + 103**2 + 1.5e5
    assert_allclose(fieldmill.statistics(path, variables="head").head_mean.sel(z=1), MAP + 1e5 + 1)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"T\n1 4 4 1\nv\n{X_FASTEST}", "12 values, and its header promises 4 × 4 × 1"),
        (f"T\n1 4 3 1 2\nv\n{X_FASTEST}", "12 values.* 1 × 2 variables and realizations"),
        (f"T\n1\nv\n{X_FASTEST}1\n", "13 values, and the config's grid has 4 × 3"),
        (f"T\n1 4 3 1\nv\n-999\n{X_FASTEST[8:]}", "-999 looks like a mark"),
        (f"T\n1 4 3 1\nv\n{X_FASTEST[8:]}one\n", "line 15: 'one'"),
        ("T\n3\nx\ny\nv\n1 2 3\n", "one of points"),
    ],
    ids=range(6),
)
def test_a_gslib_grid_that_does_not_add_up(saved, text, message):
    with pytest.raises(ConfigError, match=message):
        trend(saved(text), GRID)


@pytest.fixture
def tiff(tmp_path):
    rasterio = pytest.importorskip("rasterio")

    def write(bands, transform=(2, 0, 100, 0, -5, 65), about=(), **options):
        bands = np.array(bands, ndmin=3)
        sizes = dict(zip(("count", "height", "width"), bands.shape, strict=True))
        options |= {"dtype": bands.dtype, "transform": rasterio.Affine(*transform), **sizes}
        with rasterio.open(tmp_path / "a.tif", "w", driver="GTiff", **options) as file:
            file.write(bands)
            for key, value in dict(about).items():
                setattr(file, key, value)
        return tmp_path / "a.tif"

    return write


def test_a_geotiff_has_north_at_the_top(tiff, saved):
    path = tiff(MAP.values[::-1], crs="EPSG:28992", compress="deflate")
    assert trend(path, GRID | {"units": "m"}) == AS_TREND
    assert trend(saved(gzip.compress(path.read_bytes())), GRID) == AS_TREND
    assert_array_equal(fieldmill.statistics(path).band_1_mean, MAP)
    assert trend(tiff(MAP.values, (2, 0, 100, 0, 5, 50)), GRID) == AS_TREND


def test_a_geotiff_that_is_packed_and_has_gaps(tiff):
    packed = (2 * (MAP.values[::-1] - 1e4)).astype("int16")
    packed[0, 1] = -7
    path = tiff(packed, nodata=-7, about={"scales": [0.5], "offsets": [1e4]})
    xr.testing.assert_equal(files.read_grid(path), MAP.where((MAP.x != 103) | (MAP.y != 62.5)))


def test_the_bands_of_a_geotiff(tiff):
    bands = [MAP.values[::-1] + shift for shift in range(4)]
    with pytest.raises(ConfigError, match=r"band_1, band_2, band_3, band_4. Choose one"):
        files.read_grid(tiff(bands))
    xr.testing.assert_equal(files.read_grid(tiff(bands), variable="band_3"), MAP + 2)
    described = [f"k realization={r} z={z}" for r in (0, 1) for z in (1.5, 1)]
    found = files.read_grid(tiff(bands, about={"descriptions": described}))
    assert_array_equal(found.sel(realization=1, z=1.5), MAP + 2)


def test_a_geotiff_that_cannot_be_used(tiff, saved, monkeypatch):
    with pytest.raises(ConfigError, match="is rotated"):
        files.read_grid(tiff(MAP.values, (2, 1, 100, 1, -5, 65)))
    with pytest.raises(ConfigError, match="not a sound GeoTIFF"):
        files.read_grid(saved(tiff(MAP.values).read_bytes()[:-30]))
    with pytest.raises(ConfigError, match=r"y is in degrees, and grid.units is 'm'"):
        sampled(tiff(MAP.values, crs="EPSG:4326"), GRID | {"units": "m"})
    monkeypatch.setattr(geotiff, "find_spec", lambda name: None)
    with pytest.raises(ConfigError, match=r"fieldmill\[geotiff\]"):
        files.read_grid(tiff(MAP.values))


RECORD = "PEER NGA STRONG MOTION DATABASE RECORD\nA quake, 1/16/1995, a station, 90\n"
RECORD += "ACCELERATION TIME SERIES IN UNITS OF G\n{}\n"
RECORD += "  .1000E-01 -.2000E-01-0.3000E-01  .4000D-01  .5000E-01\n  .6000E-01 -.7000E-01\n"
SHAKING = [0.01, -0.02, -0.03, 0.04, 0.05, 0.06, -0.07]


@pytest.mark.parametrize("sizes", ["NPTS=    7, DT=   .0200 SEC,", "7    0.0200    NPTS, DT"])
def test_a_peer_record(saved, sizes):
    path, grid = saved(RECORD.format(sizes)), {"shape": {"time": 7}, "spacing": 0.02}
    assert lists(sampled(path, grid).fields["f"].file) == {"spacing": [0.02], "value": [SHAKING]}
    assert observed(path, grid, value=1) == {"time": [*0.02 * np.arange(7)], "value": SHAKING}
    assert fieldmill.statistics(path).acceleration_mean.units == "g"
    for count in 6, 8:
        with pytest.raises(ConfigError, match=f"has 7 values, and line 4 promises {count}"):
            files.read_grid(saved(RECORD.format(sizes.replace("7", str(count)))))


def test_the_kobe_record():
    if not (path := ROOT.parent / "shared/data/NIS090.AT2").exists():
        pytest.skip("../shared is absent")
    values = np.array(path.read_text().split("DT")[1].split(), float)
    grid = {"shape": {"time": 4096}, "spacing": 0.01, "periodic": True, "units": "s"}
    assert fieldmill.plan(sampled(path, grid)).fields["f"].variance == pytest.approx(values.var())


@pytest.mark.parametrize(
    ("dtype", "gap", "attrs"),
    [
        ("f4", 9.969209968386869e36, {}),
        ("f8", 9.969209968386869e36, {}),
        ("i2", -32767, {}),
        ("i2", -32767, {"scale_factor": 0.5, "add_offset": 3.0}),
        ("f4", 12.5, {"valid_range": np.float32([1, 12])}),
        ("f8", 0.5, {"valid_min": 1.0}),
        ("i2", 13, {"valid_range": np.int16([1, 12]), "scale_factor": -0.1}),
        ("i2", 13, {"valid_range": np.float32([0.1, 1.2]), "scale_factor": np.float32(0.1)}),
    ],
)
def test_netcdf_has_gaps_that_xarray_leaves(tmp_path, client, dtype, gap, attrs):
    stored, path = np.arange(1, 13, dtype=dtype).reshape(3, 4), tmp_path / "a.nc"
    expected = stored * attrs.get("scale_factor", 1.0) + attrs.get("add_offset", 0)
    stored[1, 2], expected[1, 2] = gap, np.nan
    data = xr.Dataset({"v": (("y", "x"), stored, attrs)}, MAP.coords)
    data.to_netcdf(path, engine="scipy", encoding={"v": {"_FillValue": None}})
    assert_allclose(files.read_grid(path), expected, 1e-6)
    assert_allclose(law(path), np.sort(expected, None)[:-1], 1e-6)
    opened = xr.load_dataset(path)
    for source in path, opened, opened.chunk():
        assert_allclose(fieldmill.statistics(source, compute="moments").v_mean, expected, 1e-6)
    found = fieldmill.statistics(path, compute="moments", client=client)
    assert_allclose(found.v_mean, expected, 1e-6)


def test_a_valid_range_ends_with_arithmetic(tmp_path):
    MAP.assign_attrs(valid_min=1e4).to_netcdf(tmp_path / "a.nc")
    shifted = xr.load_dataarray(tmp_path / "a.nc") - 1e4
    assert_array_equal(files.read_grid(shifted.assign_attrs(valid_min=1e4)), MAP - 1e4)


def test_a_mark_in_a_grid(tmp_path):
    marked = MAP.where(MAP.x != 103, -9999).rename("v")
    marked.to_netcdf(path := tmp_path / "a.nc")
    for source in marked, path, marked.chunk():
        with pytest.raises(ConfigError, match="variable 'v': -9999 looks like a mark"):
            fieldmill.statistics(source, compute="moments")
        found = fieldmill.statistics(source, compute="moments", missing=-9999)
        assert_array_equal(found.v_mean, MAP.where(MAP.x != 103))
    with pytest.raises(ConfigError, match="3 of 12 cells have no usable value"):
        trend(path, GRID, missing=-9999)
    assert trend(path, GRID, missing=[])["values"] == marked.values.tolist()


def test_dimensions_have_the_names_that_columns_have():
    assert trend(MAP.rename(x="Easting", y="Northing"), GRID) == AS_TREND
    assert trend(MAP.rename(x="long", y="lat"), GRID) == AS_TREND


def test_units_that_cannot_be_meant(saved):
    metres = {"shape": {"x": 32, "y": 32}, "spacing": 30}
    text = "ncols 3\nnrows 2\nxllcorner 5\nyllcorner 52\ncellsize 0.001\n1 2 3\n4 1 6\n"
    with pytest.raises(ConfigError, match=r"spans 0.002 along y, and one step of the grid is 30"):
        sampled(path := saved(text, "a.asc"), metres)
    saved('GEOGCS["WGS 84"]', "a.prj")
    with pytest.raises(ConfigError, match="y is in degrees, and the grid is too large"):
        sampled(path, metres)
    with pytest.raises(ConfigError, match="y is in degrees"):
        trend(MAP.rename(x="lon", y="lat"), GRID | {"units": "km"})
    with pytest.warns(Caution, match="most variance is lost"):
        sampled(MAP, metres | {"spacing": 7})
    with pytest.warns(Caution, match="nearly flat"):
        sampled(MAP, metres | {"spacing": 0.001})
    with warnings.catch_warnings(action="error"):
        sampled(path, metres | {"spacing": 0.001, "units": "degrees"})


def test_dates_in_a_grid_are_put_on_the_time_axis(tmp_path):
    dates = np.datetime64("2024-03-02", "ns") + np.arange(3) * np.timedelta64(12, "h")
    series, grid = xr.DataArray([1, 4, 2], {"time": dates}), {"shape": {"time": 3}}
    series.to_netcdf(tmp_path / "a.nc")
    for source in series, tmp_path / "a.nc":
        assert trend(source, grid | {"units": "days since 2024-03-01"})["time"] == [1, 1.5, 2]
    assert lists(sampled(series, grid | {"units": "h", "spacing": 12}).fields["f"].file)[
        "spacing"
    ] == [12]
