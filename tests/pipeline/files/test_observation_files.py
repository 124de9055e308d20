"""A table of wells gives the same observations however it is written, or says what is in doubt."""

import datetime
import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from typer.testing import CliRunner

import fieldmill
from fieldmill import ConfigError
from fieldmill.cli import app
from fieldmill.config.record import fingerprint
from fieldmill.errors import Caution
from saving import WELL_GRID, WELLS, conditioned, law, observed, xlsx
from support import ROOT, config

ROWS = list(zip(*WELLS.values(), strict=True))
SHARED = ROOT.parent / "shared"
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="../shared is absent")


def table(header="x,y,value", row="{x},{y},{v}", names="ABCD", end=""):
    rows = (row.format(x=x, y=y, v=v, n=n) for n, (x, y, v) in zip(names, ROWS, strict=True))
    return "\n".join([header, *rows, end])


def named(names="ABCD", end="", gap=","):
    return table("well,x,y,value", "{n},{x},{y},{v}", names, end).replace(",", gap)


CLEAN = table()
SAME = {
    "some names with #": named(["A1", "A2", "#3", "#4"]),
    "the first name with #": named(["#1", "A2", "A3", "A4"]),
    "all names with #": named(["#1", "#2", "#3", "#4"]),
    "names with # and spaces": named(["A1", "A2", "#3", "#4"], gap=" "),
    "a quoted name with #": named(["A1", '"#B"', "A3", "A4"]),
    "a column named #": table("#,x,y,value", "{n},{x},{y},{v}", "1234"),
    "a row commented out": CLEAN + "#1700,2600,9\n",
    "a named row commented out": named(end="# E,1700,2600,9"),
    "mean and deviation": named(end="Mean,1400,2325,4.875\nStdev,391.6,359.4,0.968"),
    "summaries of one column": named(end=",,,\nAverage,,,4.88\nMin,,,3.75\nMax,,,6\nCount,,,4"),
    "a total under x": CLEAN + "Total,,19.5\n",
    "wells named like statistics": named(["Max", "SD", "N", "Min"]),
    "units": table("x,y,value\nm,m,mg/l"),
    "units with a gap": table("well,x,y,value\n,m,m,m3/d", "{n},{x},{y},{v}"),
    "units of 1/m": table("x y value\nm m 1/m", "{x} {y} {v}"),
    "an index": table(",x,y,value", "{n},{x},{y},{v}", "0123"),
    "in rows": "\n".join(",".join(map(str, [key, *row])) for key, row in WELLS.items()),
    "an empty value": CLEAN + "1700,2600,\n",
    "an empty value first": table("x,y,value\n1700,2600,NA"),
    "commas above tabs": table("x,y,value", "{x}\t{y}\t{v}"),
    "commas above spaces": table("# x, y, value", "{x} {y} {v}"),
    "spaces above commas": table("x y value"),
    "semicolons above commas": table("x;y;value"),
    "thousands": table(row='"{x:,}","{y:,}",{v}'),
    "thousands and decimals": table("x\ty\tvalue", "{x:,.2f}\t{y:,.2f}\t{v}"),
    "German thousands": table("x;y;value", "{x:,};{y:,};{v}").translate({44: 46, 46: 44}),
    "Swiss thousands": table("x;y;value", "{x:,};{y:,};{v}").replace(",", "'"),
    "French thousands": table("x;y;value", "{x:,};{y:,};{v}").translate({44: 0x202F, 46: 44}),
    "GSLIB": table("Four wells\n3\nx\ny\nvalue", "{x} {y} {v}"),
    "GSLIB without a title": table("\n3\nX m\nY m\nvalue  in ppm", " {x}\t{y}  {v}"),
    "GSLIB with commas": table("Four wells\n3\nx\ny\nvalue"),
    "GSLIB that counts its rows": table("1 2 3\n3 4 1 1\nx\ny\nvalue", "{x} {y} {v}"),
    "xlsx with a mean": xlsx(a=[["x", "y", "value"], ["m", "m"], *ROWS, ["Mean", None, 4.875]]),
}
HEADERS = [
    *("Easting,Northing", "EAST,NORTH", "E,N", "Xlocation,Ylocation", "X_COORD,Y_COORD"),
    *("UTM_X,UTM_Y", "POINT_X,POINT_Y", "x_m,y_m", "Easting (m),Northing (m)", "xcoord,ycoord"),
    *("lon,lat", "long,lat", "Longitude,Latitude", "utm_easting,utm_northing"),
]


@pytest.mark.parametrize("way", SAME)
def test_it_is_the_clean_table(saved, way):
    assert observed(saved(SAME[way])) == WELLS


@pytest.mark.parametrize("header", HEADERS)
def test_every_reader_knows_the_same_names(saved, header):
    path = saved(table(f"{header},value"))
    assert observed(path) == WELLS
    points = fieldmill.load(config() | {"grid": {"points": path}}).grid.points
    assert (points.axes, points.values.tolist()) == (("y", "x"), [WELLS["y"], WELLS["x"]])
    found = fieldmill.statistics(path)
    assert [found[name].values.tolist() for name in ("x", "y", "value_mean")] == [*WELLS.values()]


GAPPY = CLEAN + "1700,2600,{}\n"
MARKS = ["-999", "-9999", "-999.25", "-99", "9999", "1e21", "-1.0E21", "1E31", "-3.4028235e38"]
MARKS += ["-9.99", "-1e10"]


@pytest.mark.parametrize("mark", MARKS)
def test_a_mark_is_refused_until_the_user_says_what_it_is(saved, mark):
    path = saved(GAPPY.format(mark))
    with pytest.raises(ConfigError, match=r"line 6, column value.*`missing = \[\]`") as caught:
        observed(path)
    advised = float(str(caught.value).split("`missing = ")[1].split("`")[0])
    assert observed(path, missing=advised) == WELLS
    assert observed(path, missing=[])["value"] == [*WELLS["value"], float(mark)]
    assert law(path, column="value", missing=[mark]) == sorted(WELLS["value"])
    assert fieldmill.statistics(path, missing=advised).value_pooled_mean == 4.875
    for read in fieldmill.statistics, fieldmill.fit, lambda path: law(path, column=3):
        with pytest.raises(ConfigError, match="looks like a mark of no data"):
            read(path)


def test_marks_are_told_from_data(saved):
    assert observed(saved(GAPPY.format("ND")), missing="nd") == WELLS
    assert observed(saved(CLEAN + "-999,-999,3\n"), missing=-999) == WELLS
    assert observed({"x": [0, 5], "y": [0, 5], "value": [1, 0]}, missing=0)["x"] == [0]
    assert law(np.array([-1200, -999, -800.0])) == [-1200, -999, -800]
    assert law(np.array([700, 999.0])) == [700, 999]
    with pytest.raises(ConfigError, match=r"missing = \[-999(.0)?, -9999\]"):
        observed(saved(GAPPY.format("-999") + "1,2,-9999"), missing=-999)
    with pytest.raises(ConfigError, match=r"observations\.missing = True: must be a number"):
        observed(WELLS, missing=True)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (named(end="Mean,1,2,3\nStdev,4,5,6"), "line 6 begins with 'Mean'.*'Stdev'"),
        (named(end=",1400,2325,4.875"), "line 6 has no name, and holds the sum or the mean"),
        (named(["1", "2", "#B", "4"]), "line 4 begins with '#B', which may be a name or a comment"),
        (CLEAN + ",2600,3\n", "line 6, column x: an empty cell"),
        (GAPPY.format("<0.5"), "'<0.5' is not a plain number"),
        ("x,y,value\n1,2,\n3,4,NA\n", "every value of value is empty"),
        (table("x_utm,x_local,value"), "x_utm and x_local, and each may be x"),
        (table("x (km),y (km),value"), r"y \(km\) is in km, and grid.units is 'm'"),
        (table("x,y,value\nft,ft,mg/l"), "y is in ft"),
        ("lon,lat,value\n5.1,52.3,1\n5.2,52.4,2\n", "lat is in degrees.*Project"),
    ],
    ids=range(10),
)
def test_what_is_in_doubt_is_named(saved, text, message):
    with pytest.raises(ConfigError, match=message):
        observed(saved(text), WELL_GRID | {"units": "m"})


def test_a_row_that_may_be_commented_out_is_left_out_aloud(saved):
    with pytest.warns(Caution, match="line 6: left out as a comment"):
        assert observed(saved(named(end="#E,1700,2600,9"))) == WELLS


def test_a_last_row_of_means_under_another_name_is_used_aloud(saved):
    with pytest.warns(Caution, match="line 6: holds the means of the rows above"):
        assert len(observed(saved(named(end="All wells,1400,2325,4.875")))["x"]) == 5


def test_the_grid_chooses_between_degrees_and_metres(saved):
    path = saved("lon,lat,easting,northing,value\n5,52,10,20,1\n")
    small = {"shape": {"x": 60, "y": 60}}
    assert observed(path)["x"] == observed(path, small | {"units": "m"})["x"] == [10]
    assert observed(path, small | {"units": "degrees"})["x"] == [5]
    with pytest.raises(ConfigError, match="has both lon and lat, and easting and northing"):
        observed(path, small)
    with pytest.raises(ConfigError, match="too large to be in degrees"):
        observed(path, x="lon", y="lat")


def test_decimal_settles_what_the_table_leaves_open(saved):
    path = saved('x,y,value\n"1,000","2,000",4\n')
    with pytest.raises(ConfigError, match=r'could be 2 or 2000\. Set `decimal = ","`'):
        observed(path)
    assert observed(path, decimal=".")["x"] == [1000]
    assert observed(path, decimal=",")["x"] == [1]
    book = xlsx(a=[["x", "y", "value"], [950, 1, "1,5"], [1.234, 2, 2.125]])
    assert observed(saved(book)) == {"x": [950, 1.234], "y": [1, 2], "value": [1.5, 2.125]}


DAYS = {"shape": {"time": 40}, "units": "days since 2024-03-01"}


@pytest.mark.parametrize(
    ("header", "first", "second", "times"),
    [
        ("time", "2024-03-02", "2024-03-14", [1, 13]),
        ("Date", "2024/03/02 06:00", "2024/03/14 18:00:00", [1.25, 13.75]),
        ("timestamp", "2024-03-02T06:00:00Z", "2024-03-14T02:00+02:00", [1.25, 13]),
        ("date", "02.03.2024", "04.03.2024", [1, 3]),
        ("date", "02/03/2024", "14/03/2024", [1, 13]),
        ("date", "3/2/2024 12:00 AM", "3/14/2024 6:00 PM", [1, 13.75]),
        ("date", "2-Mar-24", '"March 14, 2024"', [1, 13]),
        ("date", "20240302", "20240314", [1, 13]),
        ("date,time", "2024-03-02,06:00", "2024-03-14,12:00", [1.25, 13.5]),
        ("time", "1", "13.5", [1, 13.5]),
    ],
)
def test_dates_find_their_place_on_the_time_axis(saved, header, first, second, times):
    text = f"{header},value\n{first},1.5\n{second},0.5\n"
    assert observed(saved(text), DAYS) == {"time": times, "value": [1.5, 0.5]}


def test_dates_in_other_containers(saved):
    moments = [datetime.datetime(2024, 3, 2, 6), datetime.datetime(2024, 3, 14)]
    frame = pd.DataFrame({"time": moments, "value": [1.5, 0.5]})
    frame.set_index("time").to_xarray().to_netcdf(path := saved("", "a.nc"))
    sources = [frame, frame.set_index("time"), frame.to_dict("list"), path]
    sources.append(frame.assign(time=frame.time.dt.tz_localize("UTC").dt.tz_convert("Etc/GMT-3")))
    sources.append(saved(xlsx(a=[["time", "value"], *zip(moments, [1.5, 0.5], strict=True)]), "b"))
    sources.append(saved("time value\n2024-03-02 06:00 1.5\n2024-03-14 00:00 0.5\n", "c"))
    for source in sources:
        assert observed(source, DAYS) == {"time": [1.25, 13], "value": [1.5, 0.5]}
    clock = saved("time,value\n06:30,1\n12:00,2\n")
    assert observed(clock, DAYS | {"units": "hours"})["time"] == [6.5, 12]


def test_dates_that_cannot_be_placed(saved):
    path = saved("time,value\n02/03/2024,1\n04/03/2024,2\n")
    with pytest.raises(ConfigError, match=r"could be 2024-03-02 or 2024-02-03.*dayfirst = true"):
        observed(path, DAYS)
    assert observed(path, DAYS, dayfirst=True)["time"] == [1, 3]
    assert observed(path, DAYS, dayfirst=False)["time"] == [-27, 33]
    with pytest.raises(ConfigError, match='time = "days since 2024-03-02"'):
        observed(path, {"shape": {"time": 9}}, dayfirst=True)
    with pytest.raises(ConfigError, match="45353 looks like a spreadsheet's day number"):
        observed(saved("date,value\n45353,1\n"), DAYS)
    with pytest.raises(ConfigError, match=r"line 3.*'2024-02-30' is no date"):
        observed(saved("time,value\n2024-03-01,1\n2024-02-30,2\n"), DAYS)


def test_station_records_with_dates(saved):
    values = np.random.default_rng(0).normal(size=(20, 3))
    rows = [f"2024-03-{t + 1:02},{x},0,{values[t, x]}" for t in range(20) for x in range(3)]
    found = fieldmill.statistics(saved("\n".join(["date,x,y,h", *rows])), dim="time")
    np.testing.assert_allclose(found.h_mean, values.mean(axis=0))


def test_the_plan_shows_what_was_read(saved):
    text = named(end="E,1700,2600,\nMean,,,4.875").replace("x,y", "Easting,Northing")
    spec = conditioned(path := saved(text))
    plan = fieldmill.plan(spec)
    shown = " ".join(repr(plan).split())
    assert f"fields.f.observations from {path}: 4 rows used, 2 left out" in shown
    assert "x Easting: 1000 to 1900 value value: 3.75 to 6" in shown
    assert "1 row without a value (line 6)" in shown
    assert "1 row summing up the rest (line 7)" in shown
    read = json.loads(json.dumps(plan.to_dict()))["read"]["fields.f.observations"]
    assert (read["used"], read["left_out"]["without a value"]) == (4, {"count": 1, "lines": [6]})
    clean = fieldmill.load(conditioned(WELLS, missing=-999, decimal="."))
    assert plan.spec == clean
    assert fingerprint(plan.spec) == fingerprint(clean)


def test_points_take_the_keys_of_a_table(saved):
    def points(**keys):
        return fieldmill.load(config() | {"grid": {"points": keys}}).grid.points

    path = saved("1,5,6\n2,-9999,-9999\n3,7,8\n")
    assert points(file=path, x=2, y=3, missing=-9999) == points(x=[5, 7], y=[6, 8])
    with pytest.raises(ConfigError, match=r"data\.txt, line 2, column .*`missing = -9999`"):
        points(file=path, x=2, y=3)
    with pytest.raises(ConfigError, match="no header that names x, y or z"):
        points(file=path)


@pytest.mark.parametrize("text", ["3\n1\n2\n", "3,1,2", ",k\n0,3\n1,1\n2,2", "k\n3\nNA\n1\n2\n"])
def test_an_empirical_law_from_any_layout(saved, text):
    assert law(saved(text)) == [1, 2, 3]


def test_a_header_of_years(saved):
    path = saved("2019,2020\n1.5,3\n2.5,1\n3.5,2\n")
    with pytest.raises(ConfigError, match="line 1 is '2019,2020', which may be data or a header"):
        law(path, column=2)
    assert law(path, column="2020") == [1, 2, 3]
    assert law(saved("x,y,2019,2020\n5,6,1.5,3\n7,8,2.5,1\n"), column="2020") == [1, 3]


def test_the_commands_take_the_keys(saved, tmp_path):
    x, y, v = np.random.default_rng(0).uniform(0, 50, (3, 60))
    rows = [f"w{j},{x[j]},{y[j]},{v[j]}" for j in range(60)]
    clean = fieldmill.fit({"x": x, "y": y, "v": v}, "exponential", isotropic=True)
    path = saved("\n".join(["well,long,lat,v", *rows, "w,1,1,-999", f"Mean,,,{v.mean()}"]))
    common = [str(path), "--variable", "v", "--missing", "-999"]
    flags = ["--model", "exponential", "--isotropic", "--plane"]
    result = CliRunner().invoke(app, ["fit", *common, *flags])
    assert result.exception is None
    assert result.stdout.split("[grid]")[1] == clean.to_toml().split("[grid]")[1]
    assert "1 row summing up the rest (line 63)" in result.stderr
    assert "Degrees were taken as plane" in result.stderr
    CliRunner().invoke(app, ["stats", *common, "--out", str(tmp_path / "s.zarr")])
    assert float(xr.open_zarr(tmp_path / "s.zarr").v_pooled_mean) == pytest.approx(v.mean())


@needs_shared
def test_the_walker_lake_samples():
    path = SHARED / "data/walker.dat"
    with pytest.raises(ConfigError, match=r"1e\+31 looks like a mark"):
        law(path, column="U")
    found = observed(path, {"shape": {"x": 260, "y": 300}}, value="U", missing=1e31)
    assert (len(found["x"]), round(np.mean(found["value"]), 2)) == (275, 604.08)
    assert len(law(path, column="V")) == 470
    mean = fieldmill.statistics(path, variables="U", missing=1e31).U_pooled_mean
    assert round(float(mean), 2) == 604.08
