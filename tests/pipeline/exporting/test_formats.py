"""Each format, read back by another program's reader. The heavier readers are in `integration`."""

import io
import json

import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from numpy.testing import assert_array_equal

import fieldmill
import support
from fieldmill.errors import Caution, ConfigError
from fieldmill.exporting import text
from landmarks import POINTS, assert_in_place, config, generated, row, scattered

DTYPES = pytest.mark.parametrize("dtype", ["float32", "float64"])
DATED = {"units": {"time": "hours since 2024-03-01", "x": "m"}}


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch, tmp_path):
    """So that text is written in several pieces, as that of a large grid is."""
    monkeypatch.setattr(text, "_PIECE", 7)
    monkeypatch.chdir(tmp_path)


def pixel_centres(file):
    rows, columns = np.indices(file.shape)
    x, y = file.xy(rows.ravel(), columns.ravel())
    return {"x": np.reshape(x, file.shape), "y": np.reshape(y, file.shape)}


def read_gslib(path):
    title, count, *lines = path.read_text().splitlines()
    columns = np.array([line.split() for line in lines[int(count) :]], float).T
    return title, dict(zip(lines[: int(count)], columns, strict=True))


@DTYPES
def test_netcdf_has_every_value_at_its_coordinates(dtype):
    spec = config("x y z time", "k poro", dtype=dtype)
    fieldmill.export(spec, "f.nc", realizations=[2, 0])
    with xr.open_dataset("f.nc") as found:
        assert found.k.dims == ("realization", "time", "z", "y", "x")
        assert found.k.dtype == dtype
        assert found.realization.values.tolist() == [2, 0]
        for name in found:
            one = found[name].sel(realization=2)
            places = {axis: one[axis].broadcast_like(one).values for axis in one.dims}
            assert_in_place(one.values, spec, name, 2, **places)


def test_netcdf_states_what_cf_asks_for_and_what_made_it():
    spec = config("x y z time", **DATED)
    spec["fields"]["k"]["units"] = "m d-1"
    fieldmill.export(spec, "f.nc")
    with xr.open_dataset("f.nc") as found:
        assert found.attrs["Conventions"].startswith("CF-")
        assert [found[axis].attrs["axis"] for axis in ("x", "y", "z", "time")] == [*"XYZT"]
        assert found.realization.attrs["units"] == "1"
        assert found.z.attrs["positive"] == "up"
        assert found.x.attrs["standard_name"] == "projection_x_coordinate"
        assert "standard_name" not in found.y.attrs  # It would promise units.
        assert found.k.attrs["units"] == "m d-1"
        assert found.k.attrs["covariance_error"] == fieldmill.plan(spec).covariance_error
        assert found.time[1] == np.datetime64("2024-03-01T07:00")
        assert json.loads(found.attrs["config"])["fields"]["k"]["mean"] == 3000


def test_a_gis_puts_netcdf_in_its_place():
    with rasterio.open(*fieldmill.export(config(), "f.nc")) as file:
        assert_in_place(file.read(2), config(), "k", 1, **pixel_centres(file))


def test_netcdf_gives_scattered_points_their_coordinates():
    fieldmill.export(scattered(), "f.nc")
    with xr.open_dataset("f.nc") as found:
        one = found.k[1]
        assert_in_place(one.values, scattered(), "k", 1, **{a: one[a].values for a in "xyz"})


@DTYPES
def test_geotiff_is_north_up_and_each_band_says_what_it_holds(dtype):
    spec = config("x y z time", "k poro", dtype=dtype)
    spec["fields"]["k"]["units"] = "mD"
    fieldmill.export(spec, "f.tif")
    with rasterio.open("f.tif") as file:
        assert file.bounds == (9, -5.5, 19, 6.5)
        assert file.dtypes == (dtype,) * 36
        assert file.descriptions[0] == "k realization=0 time=1 z=-6"
        assert len(set(file.descriptions)) == 36
        for band, description, units in zip(
            file.read(), file.descriptions, file.units, strict=True
        ):
            name, *pairs = description.split()
            at = {key: float(value) for key, value in (pair.split("=") for pair in pairs)}
            number = int(at.pop("realization"))
            assert_in_place(band, spec, name, number, **pixel_centres(file), **at)
            assert units == {"k": "mD", "poro": None}[name]


@pytest.mark.parametrize("spacing", [{"x": 2, "y": 3}, 2])
def test_an_ascii_grid_is_north_up(spacing):
    spec = config(spacing=spacing)
    for number, path in enumerate(fieldmill.export(spec, "f{realization}.asc")):
        assert ("cellsize" in path.read_text()) == (spacing == 2)
        with rasterio.open(path) as file:
            assert file.transform.e < 0
            assert_in_place(file.read(1), spec, "k", number, **pixel_centres(file))


def test_an_ascii_grid_takes_no_value_for_a_gap():
    classes = {"name": "facies", "proportions": [0.5, 0.5], "values": [-9999, 1]}
    spec = support.config({"model": "exponential", "length": 1, "transform": classes}, size=1)
    fieldmill.export(spec, "f.asc")
    with rasterio.open("f.asc") as file:
        values = file.read(1, masked=True)
    assert not np.ma.is_masked(values)
    assert set(values.ravel()) == {-9999, 1}


@DTYPES
def test_gslib_has_x_fastest_and_one_realization_after_another(dtype):
    spec = config("x y z", "k poro", dtype=dtype)
    title, columns = read_gslib(*fieldmill.export(spec, "f.gslib"))
    assert "nx=5 xmn=10.0 xsiz=2.0 ny=4 ymn=-4.0 ysiz=3.0 nz=3 zmn=-7.0 zsiz=0.5 nsim=3" in title
    assert list(columns) == ["k", "poro"]
    index = np.arange(60)
    places = {"x": row("x")[index % 5], "y": row("y")[index // 5 % 4], "z": row("z")[index // 20]}
    for name, column in columns.items():
        for number, values in enumerate(np.split(column, 3)):
            assert_in_place(values, spec, name, number, **places)


def test_gslib_gives_scattered_points_their_coordinates():
    _, columns = read_gslib(*fieldmill.export(scattered("x y"), "f.gslib"))
    last = {name: column[-4:] for name, column in columns.items()}
    assert_in_place(last.pop("k"), scattered("x y"), "k", 2, **last)


def test_modflow_arrays_start_at_the_top_and_in_the_north():
    spec = config("x y z")
    places = {"z": row("z")[::-1, None, None], "y": row("y")[::-1, None], "x": row("x")}
    (whole,) = fieldmill.export(spec, "k.mf6", realizations=[1])
    assert_in_place(np.loadtxt(whole).reshape(3, 4, 5), spec, "k", 1, **places)
    fieldmill.export(spec, "k_{layer}.mf6", realizations=[1])
    assert_in_place([np.loadtxt(f"k_{n}.mf6") for n in (1, 2, 3)], spec, "k", 1, **places)


def test_grdecl_warns_of_a_keyword_that_it_shortens_and_refuses_a_clash():
    field = {"model": "exponential", "length": 3}
    spec = support.config(size=1) | {"fields": {"permeability x": field}}
    with pytest.warns(Caution, match="'permeability x' is written as PERMEABI"):
        (path,) = fieldmill.export(spec, "f.inc")
    assert "\nPERMEABI\n" in path.read_text()
    spec["fields"]["permeability y"] = field
    with pytest.warns(Caution), pytest.raises(ConfigError, match=r"y' PERMEABI.*Rename"):
        fieldmill.export(spec, "g.inc")


@DTYPES
def test_npy_has_the_axes_of_the_store_less_those_in_its_name(dtype):
    spec = config("x y z", dtype=dtype)
    whole = np.load(*fieldmill.export(spec, "f.npy"))
    places = {"z": row("z")[:, None, None], "y": row("y")[:, None], "x": row("x")}
    assert (whole.shape, whole.dtype) == ((3, 3, 4, 5), dtype)
    assert_in_place(whole[2], spec, "k", 2, **places)
    for name, expected in [
        ("{realization}.npy", whole[0]),
        ("{layer}.npy", whole[:, -1]),
        ("{realization}_{layer}.npy", whole[0, -1]),
    ]:
        assert_array_equal(np.load(fieldmill.export(spec, name)[0]), expected, strict=True)
    assert np.load(*fieldmill.export(spec, "f.npy", realizations=[1])).shape == (1, 3, 4, 5)


@pytest.mark.parametrize(
    "spec", [config("x y z time", "k poro", dtype="float64"), config("x"), scattered()]
)
def test_csv_has_a_row_for_each_realization_and_point(spec):
    exactly = dict.fromkeys(spec["fields"], float)  # The default parser may lose the last bit.
    table = pd.read_csv(*fieldmill.export(spec, "f.csv"), converters=exactly)
    assert table.realization.unique().tolist() == [0, 1, 2]
    for number, rows in table.groupby("realization"):
        places = {axis: rows[axis].values for axis in ("time", *POINTS) if axis in rows}
        for name in spec["fields"]:
            assert_in_place(rows[name].values, spec, name, number, **places)


def test_csv_has_dates_and_quotes_a_name():
    spec = config("time x", **DATED)
    spec["fields"] = {'k, in "%"': spec["fields"]["k"]}
    table = pd.read_csv(*fieldmill.export(spec, "f.csv"))
    assert list(table) == ["realization", "time", "x", 'k, in "%"']
    assert table.time.unique().tolist() == ["2024-03-01T01:00:00", "2024-03-01T07:00:00"]


def test_a_complex_field_is_two_real_ones_except_in_npy():
    spec = support.config(size=3, dtype="complex64")
    made = generated(spec).f.values
    assert_array_equal(np.load(*fieldmill.export(spec, "f.npy")), made, strict=True)
    with xr.open_dataset(*fieldmill.export(spec, "f.nc")) as found:
        assert_array_equal(found.f_real + 1j * found.f_imag, made, strict=True)


@DTYPES
def test_text_gives_back_every_bit_at_any_scale(dtype):
    bits = np.random.default_rng(0).integers(0, 256, 8000, np.uint8).view(dtype)
    values, file = bits[np.isfinite(bits)], io.BytesIO()
    text.write_values(file, values, 5)
    assert_array_equal(np.array(file.getvalue().split(), float).astype(dtype), values)
    assert max(map(len, file.getvalue().splitlines())) <= 132  # All that Eclipse reads of a line.
