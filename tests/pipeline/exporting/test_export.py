"""What holds for every format: sources, names, refusals, failures and memory."""

import errno
import json
import os
import shutil
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import fieldmill
import support
from fieldmill import ConfigError, RunError, StoreError
from fieldmill.cli.export import _numbers
from fieldmill.exporting import formats, sources
from fieldmill.store import state
from landmarks import config, generated, scattered

SPEC = config("x y", "k poro", size=5)
OF_WIND = (formats.wind.TURBSIM, formats.wind.HAWC2)  # They need their own axes.
SUFFIXES = [each.suffixes[0] for each in formats.FORMATS if each not in OF_WIND]


@pytest.fixture(scope="module")
def built(tmp_path_factory, client):
    path = tmp_path_factory.mktemp("built") / "f.zarr"
    fieldmill.run(SPEC, path, client=client, progress=False)
    return path


@pytest.fixture
def store(built, tmp_path):
    return shutil.copytree(built, tmp_path / "f.zarr")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    (tmp_path / "out").mkdir()
    monkeypatch.chdir(tmp_path / "out")
    return tmp_path / "out"


def held(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_store_and_its_config_give_the_same_files(built, suffix):
    name = "{field}{realization}" + suffix
    stored = fieldmill.export(built, f"a/{name}", realizations=[4, 1])
    made = fieldmill.export(SPEC, f"b/{name}", realizations=[4, 1])
    assert [path.stem for path in stored] == ["k4", "poro4", "k1", "poro1"]
    for a, b in zip(stored, made, strict=True):
        if suffix == ".nc":
            xr.testing.assert_identical(xr.load_dataset(a), xr.load_dataset(b))
        else:
            assert a.read_bytes() == b.read_bytes()


@pytest.mark.parametrize(
    "spec",
    [
        scattered(),
        config("x y z", size=5)
        | {"output": {"chunks": {"realization": 2, "x": 2}, "shards": {"realization": 4}}},
        config("time", units="days since 2024-01-01") | {"output": {"compression": "zstd"}},
    ],
    ids=["points", "shards", "dates"],
)
def test_a_store_of_any_layout_is_exported(spec, run, tmp_path):
    stored = run(spec | {"statistics": {"compute": []}}, tmp_path / "s").compute()
    xr.testing.assert_equal(xr.load_dataset(*fieldmill.export(tmp_path / "s", "f.nc")), stored)


@pytest.mark.parametrize("chosen", [[3, 0, 1], range(1, 4), slice(-2, None), np.array([4, 3])])
def test_realizations_come_in_the_order_asked_for(chosen):
    spec = config(size=6) | {"ensemble": {"size": 6, "antithetic": True}}
    found = np.load(*fieldmill.export(spec, "f.npy", realizations=chosen))
    assert_array_equal(found, generated(spec).k.values[chosen])


def test_names_count_instants_from_0_and_layers_from_1_at_the_top(folder):
    spec = config("x y z time")
    paths = fieldmill.export(spec, "r{realization:03d}/{field}_t{time}_l{layer}.npy")
    assert sorted(paths) == sorted(folder.rglob("*.*"))
    assert len(paths) == 3 * 2 * 3
    assert_array_equal(np.load("r002/k_t1_l1.npy"), generated(spec).k[2].sel(time=7, z=-6))


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_the_name_that_a_refusal_advises_works(suffix, folder):
    spec = config("x y z time", "k poro", size=2)
    if suffix in (".nc", ".tif", ".gslib", ".csv"):
        assert fieldmill.export(spec, f"f{suffix}") == [folder / f"f{suffix}"]
        return
    with pytest.raises(ConfigError, match="cannot hold") as refusal:
        fieldmill.export(spec, f"f{suffix}")
    assert not held(folder)
    assert len(fieldmill.export(spec, str(refusal.value).split()[-1])) > 1


@pytest.mark.parametrize(
    ("source", "out", "realizations", "message"),
    [
        (SPEC, "f.tff", None, "Did you mean '.tiff'"),
        (SPEC, "f", None, "has no suffix"),
        (SPEC, None, None, "must be the name of a file"),
        (SPEC, "f{member}.nc", None, r"\{member\} is not understood"),
        (SPEC, "f{realization.nc", None, r"\{ is not understood"),
        (SPEC, "memory://f.nc", None, "is a URL"),
        (SPEC, "f.nc", [5], "no number 5. Choose from 0 to 4"),
        (SPEC, "f.nc", [-1], "no number -1"),
        (SPEC, "f.nc", range(10**15), "no number 5"),
        (SPEC, "f.nc", [1, 1], "given twice"),
        (SPEC, "f.nc", [], "none is selected"),
        (SPEC, "f.nc", [1.5], "not a whole number"),
        (SPEC, "f.nc", [True], "not a whole number"),
        (SPEC, "f.nc", 3, r"as in \[3\] or range\(3\)"),
        (xr.Dataset(), "f.nc", None, "the source is a Dataset"),
        (scattered(), "f.tif", None, "these are scattered points"),
        (scattered(), "f.vti", None, "these are scattered points"),
        (config("x z"), "f.tif", None, "needs x and y, and the grid has z, x"),
        (config("time"), "f.vtu", None, "needs x, y or z"),
        (config(size=70_000), "f.tif", None, "at most 65,535 bands"),
        (
            config("time", size=12, dtype="float64", shape={"time": 12}),
            "{realization}{time}.npy",
            None,
            "2 files would be",
        ),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(
    source, out, realizations, message, folder
):
    with pytest.raises(ConfigError, match=message):
        fieldmill.export(source, out, realizations=realizations)
    assert not held(folder)


def test_a_missing_library_is_named_with_its_extra(monkeypatch):
    monkeypatch.setattr("fieldmill.exporting.formats.base.find_spec", lambda _: None)
    with pytest.raises(ConfigError, match=r"needs rasterio: pip install .*\[geotiff\]"):
        fieldmill.export(SPEC, "f.tif")


def test_neither_a_store_nor_an_input_nor_a_folder_is_written_over(store, folder):
    (folder / "wells.csv").write_text("x,y,value\n1,2,0.5\n")
    field = {"model": "exponential", "length": 3, "observations": {"file": "wells.csv"}}
    (folder / "job.json").write_text(json.dumps(support.config(field)))
    before = held(folder), support.contents(store)
    (store.parent / "taken.nc").mkdir()
    for source, out, message in [
        ("job.json", "wells.csv", "is an input of the config"),
        ("job.json", "wells.csv/f.nc", "is a file, so it cannot hold"),
        ("wells.csv", "f.nc", "is neither a store nor a config"),
        (store, store / "k/f.nc", "lies in the store"),
        (store, store.parent / "taken.nc", "exists and is not a file"),
    ]:
        with pytest.raises(ConfigError, match=message):
            fieldmill.export(source, out)
    assert (held(folder), support.contents(store)) == before


def test_a_store_without_all_its_fields_is_refused(store, run, tmp_path, folder):
    (store / "k/c/1/0/0").unlink()
    with pytest.raises(StoreError, match="incomplete: 3 of 5"):
        fieldmill.export(store, "f.nc")
    run(config() | {"statistics": {"store_fields": False}}, tmp_path / "bare")
    with pytest.raises(StoreError, match=r"no fields\. Export its config"):
        fieldmill.export(tmp_path / "bare", "f.nc")
    with pytest.raises(StoreError, match="there is no store"):
        fieldmill.export(tmp_path / "absent.zarr", "f.nc")
    assert not held(folder)


@pytest.mark.parametrize("suffix", [".nc", ".tif", ".vti", ".csv", ".npy"])
def test_damage_met_halfway_leaves_the_file_that_was_there(store, suffix, folder):
    fieldmill.export(store, "{field}" + suffix)
    before, chunk = held(folder), store / "k/c/2/0/0"
    chunk.write_bytes(b"\1" + chunk.read_bytes()[:-1])
    with pytest.raises(StoreError, match=r"damaged chunk.*--repair"):
        fieldmill.export(store, "{field}" + suffix)
    assert held(folder) == before


def test_a_chunk_that_goes_during_the_export_is_not_written_as_nan(store):
    ensemble = sources.of_store(state.existing(store))
    (store / "k/c/1/0/0").unlink()
    with pytest.raises(StoreError, match="has lost values"):
        list(ensemble.blocks())


def test_a_file_has_its_name_only_when_it_is_whole(monkeypatch, folder):
    def interrupted(ensemble, path):
        formats.npy.write(ensemble, path)
        assert not (folder / f"{ensemble.numbers[0]}.npy").exists()
        if ensemble.numbers == [2]:
            raise KeyboardInterrupt

    monkeypatch.setattr(formats, "FORMATS", [replace(formats.npy.NPY, write=interrupted)])
    with pytest.raises(KeyboardInterrupt):
        fieldmill.export(config(), "{realization}.npy")
    assert sorted(held(folder)) == ["0.npy", "1.npy"]
    assert_array_equal(np.load("1.npy"), generated(config()).k[1])


def test_a_failure_to_reach_the_disk_is_reported(monkeypatch, folder):
    def fail(_):
        raise OSError(errno.EIO, "")

    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(RunError, match=r"cannot write .*f\.npy: Input/output error"):
        fieldmill.export(config(), "f.npy")
    assert not held(folder)


@pytest.mark.parametrize("name", ["f.nc", "f.tif", "f.vti", "f.npy", "{realization}.npy"])
def test_memory_does_not_grow_with_the_ensemble(name, peak, folder):
    grid = {"shape": {"x": 128, "y": 96}, "periodic": True}
    spec = support.config(size=160, grid=grid, chunks={"realization": 2})

    def export(count):
        return lambda: fieldmill.export(spec, folder / name, realizations=range(count))

    growth = peak(export(160), export(4)) - peak(export(16), export(4))
    assert growth < 0.1 * 144 * 128 * 96 * 4


@pytest.mark.parametrize("numbers", ["3-1", "1;2", "", "-1"])
def test_the_command_refuses_numbers_that_it_cannot_read(numbers):
    with pytest.raises(ConfigError, match="as in 0-9,15"):
        _numbers(numbers)
