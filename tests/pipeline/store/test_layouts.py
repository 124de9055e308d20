"""What a store holds and how it is cut: shards, compression, inputs, and chosen statistics."""

import json
import shutil
import warnings

import numpy as np
import pytest
import xarray as xr
import zarr

import fieldmill
from fieldmill import ConfigError, StoreError, storage
from fieldmill.estimation.ensemble import Partial
from fieldmill.planning.schedules import whole
from fieldmill.store import state, writing
from support import ROOT, arrays_of, config, contents, job_of, stamps

SHARDED = {"chunks": {"realization": 4, "y": 2, "x": 5}, "shards": {"realization": 8, "y": 4}}
LAYOUTS = {
    "plain": {"chunks": {"realization": 4, "y": 3}},
    "shards": SHARDED,
    "zstd": {"chunks": {"realization": 4}, "compression": "zstd"},
    "blosc in shards": SHARDED | {"compression": "blosc"},
}


@pytest.mark.parametrize("output", LAYOUTS.values(), ids=LAYOUTS)
def test_every_layout_holds_the_same_values_extends_and_mends(run, tmp_path, output):
    run(config(size=5, **output), tmp_path / "grown")
    run(config(size=19, **output), tmp_path / "grown")
    run(config(size=19, **output), tmp_path / "at once")
    expected = contents(tmp_path / "at once")
    assert contents(tmp_path / "grown") == expected
    with warnings.catch_warnings(action="error"):
        found = xr.open_zarr(tmp_path / "grown").f.values
    np.testing.assert_array_equal(found, fieldmill.generate(config(size=19)).f)

    file = tmp_path / "grown/f/c/1/0/0"
    data = file.read_bytes()
    for damaged in (data[:9] + bytes([data[9] ^ 1]) + data[10:], data[:-5], data[:3]):
        file.write_bytes(damaged)
        with pytest.raises(ValueError, match=r"checksum|damaged|corrupt"):
            state.existing(tmp_path / "grown").stored("f")[...]
    zarr.open_group(tmp_path / "grown").attrs["status"] = "incomplete"
    run(config(size=19, **output), tmp_path / "grown")
    assert contents(tmp_path / "grown") == expected


def test_shards_group_chunks_into_few_files_of_the_planned_size(run, tmp_path):
    spec = config(size=16, chunks={"realization": 8, "y": 3, "x": 3}, shards={"realization": 8})
    run(spec, tmp_path)
    array = zarr.open_array(tmp_path / "f")
    assert (array.chunks, array.shards) == ((8, 3, 3), (8, 9, 12))
    assert sorted(contents(tmp_path / "f/c")) == ["0/0/0", "1/0/0"]
    data = sum(size for key, size in storage.resolve(tmp_path).files() if "zarr.json" not in key)
    assert fieldmill.plan(spec).store_bytes == pytest.approx(data, rel=0.01)


def test_a_chunk_that_is_not_given_divides_the_shard():
    assert fieldmill.plan(config(shards={"realization": 1500, "x": 5})).chunks == {
        "realization": 750,
        "y": 9,
        "x": 5,
    }


def test_compression_makes_smaller_files(run, tmp_path):
    sizes = {}
    for codec in ("none", "zstd", "blosc"):
        run(config(size=64, chunks={"realization": 64}, compression=codec), tmp_path / codec)
        sizes[codec] = storage.resolve(tmp_path / codec / "f/c").size()
    assert sizes["blosc"] < sizes["zstd"] < sizes["none"]


@pytest.mark.parametrize(
    ("output", "message"),
    [
        ({"chunks": {"x": 5}, "shards": {"x": 12}}, r"output\.shards\.x.*multiple.*such as 15"),
        ({"shards": {"z": 2}}, r"output\.shards\.z.*unknown axis"),
        ({"compression": "zip"}, r"output\.compression.*zstd"),
        ({"compression": "blosc", "chunks": {"realization": 2**23, "x": 12, "y": 9}}, "2 GiB"),
    ],
)
def test_an_impossible_layout_is_refused(output, message):
    with pytest.raises(ConfigError, match=message):
        fieldmill.plan(config(**output))


def test_a_store_keeps_its_own_layout(run, tmp_path):
    run(config(**LAYOUTS["blosc in shards"]), tmp_path)
    for output in ({"compression": "none"}, {"shards": {"realization": 16}}):
        with pytest.raises(StoreError, match=rf"output\.{next(iter(output))}.* in the store"):
            run(config(**output), tmp_path)
    np.testing.assert_array_equal(
        run(config(size=20), tmp_path).f, fieldmill.generate(config(size=20)).f
    )


@pytest.mark.parametrize("output", [LAYOUTS["plain"], SHARDED], ids=["chunks", "shards"])
def test_one_object_is_rewritten_alone(run, tmp_path, output):
    values = run(config(**output), tmp_path).f.values
    found, expected, before = state.existing(tmp_path), contents(tmp_path), stamps(tmp_path)
    *_, (key, region) = found.objects("f")
    (tmp_path / key).write_bytes(b"damaged")
    found.stored("f")[region] = values[region]
    assert contents(tmp_path) == expected
    assert {file for file, _ in stamps(tmp_path).items() - before.items()} == {tmp_path / key}
    with pytest.raises(ValueError, match="only a part"):
        found.stored("f")[0:1] = values[:1]


def test_a_store_gives_back_its_spec_with_no_file(run, tmp_path):
    (tmp_path / "points.csv").write_text("x,y\n0,1\n2.5,3\n4,-1\n")
    source = config(size=3, method={"weights": "waves", "waves": 64})
    spec = fieldmill.load(source | {"grid": {"points": str(tmp_path / "points.csv")}})
    (tmp_path / "points.csv").unlink()
    ds = run(spec, tmp_path)
    with warnings.catch_warnings(action="error"):
        assert set(xr.open_zarr(tmp_path, consolidated=False).data_vars) == {"f"}
        xr.open_datatree(tmp_path, engine="zarr").load()
    assert state.existing(tmp_path).spec() == spec
    np.testing.assert_array_equal(
        fieldmill.plan(state.existing(tmp_path).spec()).realize(2)["f"], ds.f[2]
    )

    shutil.rmtree(tmp_path / "inputs")
    assert state.existing(tmp_path).spec() == spec
    (tmp_path / "x/c/0").write_bytes(b"damaged")
    assert state.existing(tmp_path).spec() is None


def test_the_first_format_gives_back_its_spec():
    found = state.existing(ROOT / "tests/data/format-1")
    assert found.spec() == fieldmill.load(found.attrs["config"])


def test_a_root_that_names_arrays_elsewhere_is_refused(run, tmp_path):
    run(config(), tmp_path)
    root = json.loads((tmp_path / "zarr.json").read_text())
    nodes = root["consolidated_metadata"]["metadata"]
    nodes["../f"] = nodes["f"]
    (tmp_path / "zarr.json").write_text(json.dumps(root))
    with pytest.raises(StoreError, match="outside itself"):
        fieldmill.open(tmp_path)


def test_statistics_change_without_a_field_being_written_again(run, tmp_path):
    plain = config(chunks={"realization": 4})
    run(plain | {"statistics": {"compute": []}}, tmp_path / "changed")
    with pytest.raises(StoreError, match="no statistics"):
        fieldmill.open(tmp_path / "changed", group="stats")
    before = stamps(tmp_path / "changed/f/c")
    for n, spec in enumerate([plain | {"statistics": {"compute": ["covariance"]}}, plain]):
        run(spec, tmp_path / "changed")
        run(spec, tmp_path / str(n))
        assert contents(tmp_path / "changed") == contents(tmp_path / str(n))
    assert stamps(tmp_path / "changed/f/c") == before


def test_statistics_without_fields_and_fields_added_later(run, tmp_path):
    bare = config() | {"statistics": {"store_fields": False}}
    assert not run(bare, tmp_path / "bare").data_vars
    assert state.existing(tmp_path / "bare").report()["done"] == 10
    run(config(), tmp_path / "full")
    assert contents(tmp_path / "bare/stats") == contents(tmp_path / "full/stats")
    with pytest.raises(StoreError, match="store_fields is true in the store"):
        run(bare, tmp_path / "full")
    run(config(), tmp_path / "bare")
    assert contents(tmp_path / "bare") == contents(tmp_path / "full")


def test_estimators_see_all_fields_at_once_and_whole_pairs(tmp_path, monkeypatch):
    spec = config(chunks={"realization": 3}) | {"ensemble": {"size": 100, "antithetic": True}}
    spec["fields"]["g"] = {"model": "white"}
    job, place, seen = job_of(spec), storage.resolve(tmp_path), []
    writing.prepare(place, job, None)
    monkeypatch.setattr(Partial, "update", lambda _, values: seen.append(values))
    for span in job.layout.spans():
        whole.fill_span(job, arrays_of(job, place), False, span)
    assert all(len(each["f"]) == len(each["g"]) and len(each["f"]) % 2 == 0 for each in seen)
    assert sum(len(each["f"]) for each in seen) == 100


def test_what_a_user_adds_survives_an_extension(run, tmp_path):
    run(config(), tmp_path)
    root = zarr.open_group(tmp_path, use_consolidated=False)
    root.attrs["note"] = root["f"].attrs["note"] = "mine"
    root.create_array("mask", shape=(12,), dtype="i1", dimension_names=["x"])
    with warnings.catch_warnings(action="ignore"):
        zarr.consolidate_metadata(tmp_path)
    ds = run(config(size=12), tmp_path)
    assert (ds.note, ds.f.note, ds["mask"].dims) == ("mine", "mine", ("x",))
