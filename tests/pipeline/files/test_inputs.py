"""The one reader: files as people save them give the same numbers, or name what is wrong."""

import gzip
import os
import threading

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from fieldmill import ConfigError, files
from fieldmill.files import source, workbook
from saving import xlsx

CLEAN = "k,S\n0.06,1.5\n0.5,0.001\n20,300\n"
EXPECTED = {"k": [0.06, 0.5, 20], "s": [1.5, 0.001, 300]}
BY_NAME, BY_POSITION = {"k": "K", "s": "s"}, {"k": 1, "s": 2}


SHEET = [["A title"], [], [None, "k", "S"], [None, 0.06, "1,5"], [None, 0.5, 1e-3], [None, 20, 300]]
SAVED = {
    "clean": CLEAN,
    "semicolons and decimal commas": "k;S\n0,06;1,5\n0,5;0,001\n20;300",
    "tabs and decimal commas": "k\tS\t\n0,06\t1,5\t\n0,5\t0,001\t\n20\t300\t\n",
    "spaces and decimal commas": "k S\n0,06 1,5\n0,5 0,001\n20 300\n",
    "quoted decimal commas": '"k","S"\n"0,06","1,5"\n"0,5","0,001"\n"20","300"\n',
    "tabs for alignment": "k\t\tS\n0.06\t1.5\n0.5\t\t0.001\n20\t\t300\n",
    "commas and spaces": "A title\nk, S\n0.06, 1.5\n0.5, 0.001\n20, 300\n",
    "Fortran": "# k [1/m]  S [m3]\n  .06  1.5D+00\n  5.E-1  1.0d-03 # low\n  +20.  3e2\n",
    "comments": "# made in 2020\n#k,S\n# by hand\n0.06,1.5\n% 1,2\n\n0.5,0.001\n,\n20,300\n",
    "titles": "sep=;\nSurvey 2020, north;\n;\nK (1/m);s\n[1/m];[m]\n0.06;1.5\n.5;.001\n20;300\n",
    "text beside": 'k,S,note\n0.06,1.5,"a, b\n1,2"\n0.5,0.001,NA\n20,300,5" pipe\n',
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "Windows-1252": ("Größe in m² – März\n" + CLEAN).encode("cp1252"),
    "carriage returns": CLEAN.replace("\n", "\r"),
    "gzip": gzip.compress(CLEAN.encode()),
    "xlsx": xlsx(notes=[["Only words"]], data=SHEET),
}


def read(given, wanted, **hints):
    found = files.read_table(given, hints=files.Hints.of(hints)).numbers(wanted)
    return {key: values.tolist() for key, values in found.items()}


@pytest.mark.parametrize("wanted", [BY_NAME, BY_POSITION], ids=["name", "position"])
@pytest.mark.parametrize("way", SAVED)
def test_a_table_as_people_save_it(saved, way, wanted):
    assert read(saved(SAVED[way]), wanted) == EXPECTED


@pytest.mark.parametrize("title", ["", "Spectrum\n", "A wave spectrum\n", "Run 7 of 2020\n"])
@pytest.mark.parametrize("delimiter", [",", ";", "\t", "  "])
def test_a_table_without_a_header(saved, title, delimiter):
    assert read(saved(title + CLEAN[4:].replace(",", delimiter)), BY_POSITION) == EXPECTED


def test_other_layouts(saved):
    assert read(saved("zinc\n1,5\n2\n3,25\n"), {"v": "zinc"}) == {"v": [1.5, 2, 3.25]}
    assert read(saved("1\n2\n"), {"v": 1}) == {"v": [1, 2]}
    assert read(saved('"x" "y"\n"1" 5 6\n"2" 7 8\n'), {"v": "x"}) == {"v": [5, 7]}  # From R.
    assert read(saved("x;y\n1,234;2\n"), {"v": "x"}) == {"v": [1.234]}
    buoy = files.read_table(saved("time,.1,.2,.3,.4\n2020-01-01 00:00,1,2,3,4\n"))
    assert buoy.bins() == {2: 0.1, 3: 0.2, 4: 0.3, 5: 0.4}


@pytest.mark.parametrize("wanted", [BY_NAME, BY_POSITION], ids=["name", "position"])
@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("k,S\n1,2\n\n3,NA\n", "line 4, column S: 'NA' is no value"),
        ("k,S\n1,2\n#N/A,4\n", "line 3, column k: '#N/A'"),
        ("k,S\n1,\n3,4\n", "line 2, column S: an empty cell"),
        ("k,S\n1.O,2\n3,4\n5,6\n", "line 2, column k: '1.O' is not a plain number"),
        ("k,S\nabc,2\n3,4\n5,6\n", "line 2, column k: 'abc'"),
        ("k,S\n1,2\n3,1_000\n", "line 3, column S: '1_000'"),
        ("k,S\n1,2\n3,1e999\n", "line 3.*too large"),
        ("k,S\n1,2\nk,S\n3,4\n", "line 3, column k"),
        ("k,S\n1,5,2,5\n3,5,4,5\n", "line 2 has 4 cells, where the header on line 1 has 2"),
        ("k S\n1 2\n3\n5 6\n", "line 3 has 1 cells"),
        ("k S\n1\n3 4\n5 6\n", "line 2 has 1 cells"),
        ('k,S\n1,2\n3,"4\n5,6\n', "line 3 opens a quote"),
        ("k\tS\n1,234\t2\n", "line 2.*could be 1.234 or 1234"),
        ("k;S\n1.234;2\n950;3\n", "line 2.*could be 1.234 or 1234"),
        ("k,S,name\n1,2,a\n3,4,b\nThe end\n", "line 4 has 1 cells"),
        ("k,S\n", "no rows of numbers"),
        ("", "no rows of numbers"),
        (b"\x89PNG\r\n\0\0\0IHDR", "not a text table"),
        (gzip.compress(CLEAN.encode())[:-9], "damaged gzip"),
        (b"PK\x03\x04 and no more", "not a sound xlsx"),
        (xlsx(a=[["k", "S"], [1, 2], [3, "=A2"], [5, 6]]), "row 3, column S: an empty cell"),
        (xlsx(a=SHEET, b=SHEET), "sheets a, b. Name one"),
    ],
    ids=lambda value: value if isinstance(value, str) else "bytes",
)
def test_a_bad_table_names_the_file_line_and_cause(saved, text, message, wanted):
    with pytest.raises(ConfigError, match=f"data.txt.*{message}"):
        read(saved(text), wanted)


@pytest.mark.parametrize(
    ("text", "wanted", "message"),
    [
        ("abc,2\n3,4\n5,6\n", BY_POSITION, "line 1, column 1: 'abc'"),
        ("k,S\nfoo,bar\n1,2\n", BY_NAME, "line 2 is below the header"),
        ("n,k,S\na,1,2\nTotal,1,2\n", BY_NAME, "line 3 begins with 'Total'"),
        (CLEAN, {"k": "kk"}, "no column 'kk'. Did you mean 'k'"),
        (CLEAN, {"k": 3}, "no column 3, only 2"),
        (CLEAN[4:], BY_NAME, "no header"),
    ],
)
def test_no_row_or_column_is_guessed_at(saved, text, wanted, message):
    with pytest.raises(ConfigError, match=message):
        read(saved(text), wanted)


@settings(max_examples=150)
@given(
    st.lists(st.tuples(*[st.floats(-1e6, 1e6)] * 3), min_size=3, max_size=6),
    st.sampled_from([",", ";", "\t", " "]),
    st.booleans(),
    st.integers(0, 17),
    st.sampled_from(["NA", "1..2", "x", "", "1 2 3", "-"]),
)
def test_a_spoilt_cell_never_loses_its_row(tmp_path_factory, rows, delimiter, header, where, junk):
    path = tmp_path_factory.getbasetemp() / "spoilt.txt"
    cells, wanted = [[repr(value) for value in row] for row in rows], {"a": 1, "b": 2, "c": 3}

    def numbers():
        path.write_text("\n".join(map(delimiter.join, [list("abc")] * header + cells)))
        return read(path, wanted, missing=[])

    assert list(zip(*numbers().values(), strict=True)) == rows
    cells[where // 3 % len(rows)][where % 3] = junk
    with pytest.raises(ConfigError):
        numbers()


def test_missing_values_can_be_kept_with_their_lines(saved):
    found = files.read_table(saved("v,w\n1,1\n\nNA,2\n")).numbers({"v": "v"}, gaps="keep")
    np.testing.assert_array_equal(found["v"], [1, np.nan])
    assert found.where(1).endswith("data.txt, line 4")


def test_a_sheet_is_chosen_after_the_path(saved):
    path = saved(xlsx(a=[[1, 2]], b=SHEET), "book.xlsx")
    assert read(f"{path}#b", BY_NAME) == EXPECTED
    with pytest.raises(ConfigError, match="no sheet 'c'"):
        read(f"{path}#c", BY_NAME)


def test_the_size_limit(saved, monkeypatch):
    path = saved(CLEAN)
    with path.open("ab") as file:
        file.truncate(257 * 2**20)  # Sparse, so it takes no room.
    with pytest.raises(ConfigError, match="larger than the 256 MiB"):
        read(path, BY_NAME)
    monkeypatch.setattr(source, "MOST_MIB", 1)
    with pytest.raises(ConfigError, match="larger than the 1 MiB"):
        read(saved(gzip.compress(b"1,2\n" * 2**19)), BY_POSITION)
    monkeypatch.setattr(workbook, "MOST_MIB", 0)
    with pytest.raises(ConfigError, match="unpacks to more"):
        read(saved(SAVED["xlsx"]), BY_NAME)
    monkeypatch.setattr(source, "MOST_MIB", 0)
    with pytest.raises(ConfigError, match="has 2 values, more than"):
        files.read_grid(xr.DataArray([1, 2]))


def test_tables_in_memory():
    frame = pd.DataFrame(EXPECTED)
    for data in EXPECTED, frame, frame.set_index("k").to_xarray(), frame.to_records(index=False):
        assert read(data, BY_NAME) == EXPECTED
    assert read(frame.values, BY_POSITION) == read(frame.values.tolist(), BY_POSITION) == EXPECTED
    for column in [1, None], [1, np.inf], [1, True], np.ma.array([1, 2], mask=[0, 1]):
        with pytest.raises(ConfigError, match="the data, row 2, column k"):
            read({"k": column}, {"k": "k"})
    with pytest.raises(ConfigError, match="equally long"):
        read({"k": [1], "s": [1, 2]}, BY_NAME)


ESRI = (
    "ncols 3\nnrows 2\nxllcorner 10\nyllcorner 20\ncellsize 2\nNODATA_value -1\n1 2 3\n4 -1 6.5\n"
)
GRID = xr.DataArray([[4, np.nan, 6.5], [1, 2, 3]], {"y": [21.0, 23], "x": [11.0, 13, 15]})


@pytest.mark.parametrize(
    "content",
    [
        ESRI,
        ESRI.upper().replace("\n", "\r\n").encode("utf-16"),
        ESRI.replace("llcorner 10", "llcenter 11").replace("3\n4 -1 6.5", "3 4\n-1\n6,5"),
        gzip.compress(ESRI.encode()),
        ESRI + ";\n# The end\n",
    ],
    ids=["clean", "UTF-16", "centres and wrapped rows", "gzip", "trailing lines"],
)
def test_an_esri_grid_has_north_at_the_top(saved, content):
    assert files.is_gridded(saved(content))
    xr.testing.assert_equal(files.read_grid(saved(content)), GRID)


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf", "zarr"])
def test_netcdf_and_zarr(tmp_path, engine):
    pytest.importorskip(engine)
    turned = GRID.rename(x="X").T.isel(y=[1, 0])
    dataset, path = xr.Dataset({"Head": turned, "other": turned}), tmp_path / "grid"
    if engine == "zarr":
        dataset.to_zarr(path, consolidated=False)
    else:
        dataset.to_netcdf(path, engine=engine)
    xr.testing.assert_equal(files.read_grid(path, variable="head"), GRID)
    with pytest.raises(ConfigError, match=r"grid: has the variables .* `variable`"):
        files.read_grid(path)
    if engine != "zarr":
        path.write_bytes(path.read_bytes()[:-20])
        with pytest.raises(ConfigError, match="grid: "):
            files.read_grid(path, variable="other")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (ESRI[:-5], "5 values, and its header promises 2 rows of 3. Line 8"),
        (ESRI.replace("6.5", "six"), "line 8: 'six'"),
        (ESRI.replace("cellsize 2\n", ""), "positive cellsize"),
        (CLEAN, "not NetCDF, Zarr, GeoTIFF"),
    ],
)
def test_a_bad_grid_is_refused(saved, text, message):
    with pytest.raises(ConfigError, match=f"data.txt.*{message}"):
        files.read_grid(saved(text))


def test_spacing_must_be_even():
    assert files.spacing_of(GRID, "x") == 2
    with pytest.raises(ConfigError, match="steps of x run from 2 to 3"):
        files.spacing_of(GRID.assign_coords(x=[0, 2, 5]), "x")


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ('"v"|"x"|"y"\n"1"|"4.5"|"6.5"\n"6"|"3.5"|"2.5"\n"2"|"8.5"|"7.5"\n', [1, 6, 2]),
        (
            "Wells, March 2024\nWells, March 2024\nx, v, y\n9, 30.5, 1.2\n2, 54.8, 1.0\n",
            [30.5, 54.8],
        ),
        ("v\n1\nNA\n2\n", [1, 2]),
    ],
    ids=["a first row that counts the next", "as many titles as rows", "a gap below a 1"],
)
def test_a_table_is_not_taken_for_another_layout(saved, text, values):
    found = files.read_table(saved(text)).numbers({"v": "v"}, gaps="drop")
    assert found["v"].tolist() == values


def test_a_pipe_is_read_once(tmp_path):
    os.mkfifo(path := tmp_path / "pipe")
    threading.Thread(target=path.write_text, args=[CLEAN], daemon=True).start()
    assert read(path, BY_NAME) == EXPECTED
