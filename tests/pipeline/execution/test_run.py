"""Building, resuming, extending and refusing stores, on a cluster inside the test process."""

import json
import math
import re
import shutil
import warnings
from contextlib import nullcontext

import numpy as np
import pytest
import xarray as xr
import zarr
from scipy import stats

import fieldmill
from fieldmill import ConfigError, RunError, StoreError, machine, storage
from fieldmill.planning.schedules import whole
from fieldmill.storage.local import LocalPath
from fieldmill.store import opening, state, writing
from fieldmill_engine.assembly.simulation import Realizer
from support import ROOT, arrays_of, config, contents, job_of, stamps, wait_for

CHUNKS = {"realization": 4, "y": 5}


def small(size=10, **more):
    return config(size=size, chunks=CHUNKS, **more)


def test_plain_xarray_opens_a_labelled_store_without_a_warning(run, tmp_path):
    grid = {
        "shape": {"x": 5, "time": 4},
        "spacing": {"x": 0.5, "time": 2},
        "origin": {"x": -1},
        "units": {"x": "µm", "time": "days since 2020-01-01"},
    }
    spec = config(grid=grid) | {"fields": {"débit": {"model": "gaussian", "units": "m³/s"}}}
    run(spec, tmp_path)
    with warnings.catch_warnings(action="error"):
        ds, found = xr.open_zarr(tmp_path).load(), xr.open_zarr(tmp_path, group="stats").load()
        assert set(xr.open_datatree(tmp_path, engine="zarr").children) == {"stats"}

    assert ds["débit"].dims == ("realization", "time", "x")
    assert ds["débit"].dtype == np.float32
    assert ds["débit"].attrs["covariance_error"] == fieldmill.plan(spec).covariance_error
    assert ds.x.values.tolist() == [-1, -0.5, 0, 0.5, 1]
    assert ds.time[1] == np.datetime64("2020-01-03")
    assert ds.attrs["status"] == "complete"
    assert fieldmill.load(json.loads(ds.attrs["config"])) == fieldmill.load(spec)
    xr.testing.assert_identical(fieldmill.generate(spec)["débit"], ds["débit"])

    assert found["débit_spectrum"].dims == ("omega", "kx")
    assert found["débit_spectrum"].units == "(m³/s)^2 days µm"
    assert (found.omega.units, found["débit_variance"].units) == ("rad days^-1", "(m³/s)^2")
    np.testing.assert_allclose(found.omega, np.fft.fftshift(np.fft.fftfreq(4, 2)) * 2 * np.pi)


@pytest.mark.parametrize(("dtype", "mean", "rtol"), [("float32", 3, 1e-6), ("float64", 1e6, 1e-8)])
def test_statistics_equal_those_of_the_stored_values(run, tmp_path, dtype, mean, rtol):
    field = {"model": "exponential", "length": 3, "mean": mean}
    spec = config(field, size=75, grid={"spacing": {"x": 0.5, "y": 2}}, dtype=dtype, chunks=CHUNKS)
    values = run(spec, tmp_path).f.values.astype(float) - mean
    found = fieldmill.open(tmp_path, group="stats")
    np.testing.assert_allclose(found.f_mean - mean, values.mean(axis=0), atol=1e-8)
    np.testing.assert_allclose(found.f_variance, values.var(axis=0, ddof=1), rtol=1e-8)
    np.testing.assert_allclose(found.f_skewness, stats.skew(values), atol=1e-7)
    np.testing.assert_allclose(found.f_kurtosis, stats.kurtosis(values), atol=1e-7)
    cell = math.prod(float(found[k][1] - found[k][0]) for k in ("kx", "ky"))
    power = np.fft.fftshift((np.abs(np.fft.fft2(values, norm="forward")) ** 2).mean(axis=0))
    np.testing.assert_allclose(found.f_spectrum * cell, power, rtol=rtol)
    assert float(found.f_spectrum.sum()) * cell == pytest.approx((values**2).mean(), rel=rtol)


def test_a_realization_is_the_same_however_it_is_made(run, tmp_path):
    expected = np.stack([fieldmill.plan(config()).realize(i)["f"] for i in range(7)])
    for n, spec in enumerate(
        [config(size=7), small(30), config(chunks={"realization": 1, "x": 7})]
    ):
        np.testing.assert_array_equal(run(spec, tmp_path / str(n)).f[:7], expected)
        np.testing.assert_array_equal(fieldmill.generate(spec).f[:7], expected)


@pytest.mark.parametrize("shape", [{"x": 1}, {"time": 13}, {"time": 2, "z": 3, "y": 1, "x": 4}])
def test_one_realization_of_any_shape(run, tmp_path, shape):
    ds = run(config(size=1, grid={"shape": shape}), tmp_path)
    np.testing.assert_array_equal(fieldmill.open(tmp_path, group="stats").f_mean, ds.f[0])


def test_the_plan_knows_the_size_of_the_store(run, tmp_path):
    run(small(), tmp_path)
    data = sum(size for key, size in storage.resolve(tmp_path).files() if "zarr.json" not in key)
    assert fieldmill.plan(small()).store_bytes == pytest.approx(data, rel=0.01)


def test_a_finished_store_is_left_alone(run, tmp_path):
    run(small(), tmp_path)
    before = stamps(tmp_path)
    run(config(), tmp_path)
    assert stamps(tmp_path) == before


@pytest.mark.parametrize("sizes", [(10, 11), (8, 21), (1, 2, 70)])
def test_an_extended_store_equals_one_built_at_once(run, tmp_path, sizes):
    for size in sizes:
        before = stamps(tmp_path / "grown")
        run(small(size), tmp_path / "grown")
    run(small(sizes[-1]), tmp_path / "at once")
    assert contents(tmp_path / "grown") == contents(tmp_path / "at once")
    first = tmp_path / "grown/f/c/0/0/0"
    assert (stamps(tmp_path / "grown")[first] == before[first]) == (sizes[0] >= 4)


@pytest.mark.parametrize("job", ["create", "extend", "overwrite"])
def test_a_run_stopped_before_any_write_of_the_driver_is_finished_by_the_next(
    run, tmp_path, monkeypatch, job
):
    def tiny(size, seed=0):
        return config(size=size, seed=seed, grid={"shape": {"x": 6}}, chunks={"realization": 2})

    run(tiny(5), tmp_path / "expected")
    expected = contents(tmp_path / "expected")
    (tmp_path / "start").mkdir()
    if job != "create":
        run(tiny(3, seed=int(job == "overwrite")), tmp_path / "start")

    write = LocalPath.write
    for survived in range(100):
        path = shutil.copytree(tmp_path / "start", tmp_path / f"try{survived}")
        lives = iter(range(survived))

        def mortal(self, *parts, lives=lives):
            if not re.search(r"/(f/c|stats/f_|\.lease)", str(self)) and next(lives, None) is None:
                raise OSError("stopped")
            write(self, *parts)

        with monkeypatch.context() as patch:
            patch.setattr(LocalPath, "write", mortal)
            try:
                run(tiny(5), path, overwrite=job == "overwrite")
                break
            except RunError:
                pass
        if survived:
            with pytest.raises(StoreError, match=r"incomplete|no store"):
                fieldmill.open(path)
        run(tiny(5), path, overwrite=job == "overwrite" and not survived)
        assert contents(path) == expected
    assert 10 < survived < 99


@pytest.mark.parametrize("chunk", ["f/c/1/1/0", "f/c/2/0/0"])
@pytest.mark.parametrize("damage", ["flip", "truncate", "empty", "delete"])
def test_damage_never_reads_as_numbers_and_a_resumed_run_mends_it(run, tmp_path, chunk, damage):
    run(small(), tmp_path)
    expected, file = contents(tmp_path), tmp_path / chunk
    data = file.read_bytes()
    if damage == "delete":
        file.unlink()
        assert np.isnan(xr.open_zarr(tmp_path).f).any()
    else:
        changed = {"flip": bytes([data[0] ^ 1]) + data[1:], "truncate": data[:-8], "empty": b""}
        file.write_bytes(changed[damage])
        with pytest.raises(ValueError, match="checksum"):
            xr.open_zarr(tmp_path).load()
        zarr.open_group(tmp_path).attrs["status"] = "incomplete"
    (tmp_path / f"f/c/0/0/0.{'a' * 32}.partial").write_bytes(b"left by a killed worker")
    run(small(), tmp_path)
    assert contents(tmp_path) == expected


def test_a_failing_task_ends_the_run_and_status_counts_what_is_there(
    run, client, tmp_path, monkeypatch
):
    run(small(6), tmp_path)

    def full_disk(*_):
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(Realizer, "realize", full_disk)
        with pytest.raises(RunError, match=r"No space left.*same command"):
            run(small(20), tmp_path)
        workers = client.cluster.workers.values()
        wait_for(lambda: not any(worker.state.tasks for worker in workers), "the tasks to go")
    report = state.existing(tmp_path).report()
    assert (report["status"], report["done"], report["size"]) == ("incomplete", 6, 20)
    with pytest.raises(StoreError, match="incomplete: 6 of 20"):
        fieldmill.open(tmp_path)
    values = xr.open_zarr(tmp_path).f.values
    assert np.isfinite(values[:6]).all()
    assert np.isnan(values[6:]).all()

    with pytest.raises(StoreError, match="holds 6 realizations"):
        run(small(5), tmp_path)
    np.testing.assert_array_equal(run(small(6), tmp_path).f, values[:6])  # Taken back.
    assert fieldmill.open(tmp_path, group="stats").f_variance.notnull().all()


@pytest.mark.parametrize(
    "lost",
    ["f/c/1/0/0", "f/zarr.json", "x/c/0", "realization/c/0", "stats/kx/c/0", "stats/zarr.json"],
)
def test_a_store_that_has_lost_a_file_is_not_opened_and_is_mended(run, tmp_path, lost):
    run(small(), tmp_path)
    expected, before = contents(tmp_path), stamps(tmp_path)
    (tmp_path / lost).unlink()
    with pytest.raises(StoreError, match="incomplete"):
        fieldmill.open(tmp_path)
    run(small(), tmp_path)
    assert contents(tmp_path) == expected
    assert stamps(tmp_path)[tmp_path / "f/c/0/0/0"] == before[tmp_path / "f/c/0/0/0"]


def test_a_dataset_can_be_saved_as_netcdf(run, tmp_path):
    for ds in run(small(), tmp_path / "a::b"), fieldmill.generate(small()):
        ds.to_netcdf(tmp_path / "out.nc", engine="scipy")
        np.testing.assert_array_equal(xr.load_dataset(tmp_path / "out.nc", engine="scipy").f, ds.f)


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (small(seed=1), "ensemble.seed is 0 in the store and 1 in the config"),
        (small(dtype="float64"), "output.dtype is float32"),
        (config({"model": "exponential", "length": 4}), "fields.f.length.y is 3.0"),
        (config(chunks={"realization": 5}), "output.chunks.realization is 4"),
        (small(9), "holds 10 realizations"),
    ],
)
def test_another_definition_is_refused_unless_it_overwrites(run, tmp_path, other, message):
    run(small(), tmp_path / "old")
    before = stamps(tmp_path / "old")
    with pytest.raises(StoreError, match=f"{message}.*--overwrite"):
        run(other, tmp_path / "old")
    assert stamps(tmp_path / "old") == before
    run(other, tmp_path / "old", overwrite=True)
    run(other, tmp_path / "new")
    assert contents(tmp_path / "old") == contents(tmp_path / "new")


def test_overwrite_with_an_impossible_plan_keeps_the_store(run, tmp_path):
    run(small(), tmp_path)
    before = stamps(tmp_path)
    with pytest.raises(ConfigError):
        run(config(method={"tolerance": 1e-30}), tmp_path, overwrite=True)
    assert stamps(tmp_path) == before


@pytest.mark.parametrize("overwrite", [False, True])
@pytest.mark.parametrize("kind", ["folder", "file", "zarr"])
def test_what_is_not_a_fieldmill_store_is_never_touched(run, tmp_path, kind, overwrite):
    (tmp_path / "folder").mkdir()
    (tmp_path / "folder/thesis.tex").write_text("years of work")
    (tmp_path / "file").write_text("more")
    zarr.create_group(tmp_path / "zarr")
    before = stamps(tmp_path)
    with pytest.raises(StoreError, match="not a fieldmill store"):
        run(config(), tmp_path / kind, overwrite=overwrite)
    assert stamps(tmp_path) == before


def test_a_newer_format_is_refused(run, tmp_path):
    run(small(), tmp_path)
    zarr.open_group(tmp_path).attrs["fieldmill_format"] = 2
    with pytest.raises(StoreError, match=r"format 2.*Upgrade"):
        fieldmill.open(tmp_path)


def test_a_second_writer_is_refused(run, tmp_path):
    with storage.resolve(tmp_path).lock(), pytest.raises(StoreError, match="another run"):
        run(config(), tmp_path)
    assert not contents(tmp_path)


def test_a_worker_that_does_not_see_the_store_writes_nothing(tmp_path):
    with pytest.raises(RunError, match="does not see the store"):
        whole.fill_span(
            job := job_of(config()),
            arrays_of(job, storage.resolve(tmp_path / "elsewhere")),
            False,
            range(3),
        )
    assert not (tmp_path / "elsewhere").exists()


@pytest.mark.parametrize(("later", "overwrite"), [(small(12), False), (small(seed=1), True)])
def test_a_task_that_outlives_its_run_cannot_spoil_the_next(run, tmp_path, later, overwrite):
    plan, place = fieldmill.plan(small()), storage.resolve(tmp_path)
    with place.lock() as fenced:
        prepared = writing.prepare(fenced, job := job_of(small()), None)
        stale = opening.open_arrays(fenced, job, ["f"])["f"]
    run(later, tmp_path, overwrite=overwrite)
    before = contents(tmp_path)
    with pytest.raises(RunError, match="lost its lease"):
        stale[8:10] = np.stack([plan.realize(number)["f"] for number in (8, 9)])
    with pytest.raises(RunError, match="does not see"):
        whole.fill_span(job, arrays_of(job, place), False, range(8, 10))
    with pytest.raises(RunError, match="lost its lease"):
        writing.finish(fenced, prepared)
    assert contents(tmp_path) == before


def test_too_little_disk_or_memory_is_refused_before_anything_is_written(tmp_path, monkeypatch):
    with pytest.raises(ConfigError, match=r"ensemble\.size.*the disk"):
        fieldmill.run(config(size=10**15), tmp_path / "out")
    each = fieldmill.plan(config()).memory_bytes
    monkeypatch.setattr(machine, "available_memory", lambda: 3 * each - 1)
    with pytest.raises(ConfigError, match="--workers 2 or fewer"):
        fieldmill.run(config(), tmp_path / "out", workers=8)
    assert not (tmp_path / "out").exists()


def test_where_the_store_goes(run, tmp_path):
    (tmp_path / "c.json").write_text(json.dumps(config()))
    run(tmp_path / "c.json", None)
    run(config(store=str(tmp_path / "named")), None)
    run(config(), (tmp_path / "a url").as_uri())
    assert (
        contents(tmp_path / "c.zarr")
        == contents(tmp_path / "named")
        == contents(tmp_path / "a url")
    )
    with pytest.raises(ConfigError, match=r"output\.store: missing"):
        run(config(), None)
    (tmp_path / "loop").symlink_to("loop")
    for odd in ("file://[x", tmp_path / "loop"):
        with pytest.raises(StoreError, match="cannot"):
            run(config(), odd)
    with pytest.raises(StoreError, match="not supported"):
        run(config(), "ftp://127.0.0.1/out.zarr")


def test_a_store_of_format_1_opens_and_extends(run, tmp_path):
    """The fixture was written by the first release. It is never made again."""
    path = shutil.copytree(ROOT / "tests/data/format-1", tmp_path / "store")
    old = fieldmill.open(path).load()
    spec = json.loads(old.attrs["config"])
    assert state.existing(path).report()["status"] == "complete"
    assert fieldmill.generate(spec).attrs["fingerprint"] == old.attrs["fingerprint"]
    xr.testing.assert_allclose(fieldmill.generate(spec), old, atol=1e-7)
    xr.testing.assert_allclose(
        fieldmill.open(path, group="stats").a_mean, old.a.mean("realization")
    )

    spec["ensemble"]["size"] = 7
    xr.testing.assert_allclose(run(spec, path).isel(realization=slice(3)), old, atol=1e-7)


def test_a_store_is_continued_on_its_own_lattice(run, tmp_path, monkeypatch):
    run(small(), tmp_path / "old")
    run(small(20), tmp_path / "expected")
    monkeypatch.setattr(
        "fieldmill_engine.methods.lattice.padding.least_lattice", lambda *_: (50, 50)
    )
    assert fieldmill.plan(small()).lattice == {"y": 50, "x": 50}
    run(small(20), tmp_path / "old")
    assert contents(tmp_path / "old") == contents(tmp_path / "expected")


@pytest.mark.parametrize(
    ("size", "workers", "expected"), [(1, None, 8), (2, None, 4), (1, 1, 1)], ids=str
)
def test_spare_cores_go_to_the_transforms(client, tmp_path, monkeypatch, size, workers, expected):
    counts = []
    monkeypatch.setattr(machine, "available_cores", lambda: 8)
    monkeypatch.setattr("fieldmill.execution.cluster.started", lambda table: nullcontext(client))
    monkeypatch.setattr(
        "fieldmill.planning.schedules.whole.using", lambda n: nullcontext(counts.append(n))
    )
    spec = config(size=size, chunks={"realization": 1})
    fieldmill.run(spec, tmp_path / "f.zarr", workers=workers, progress=False)
    assert counts == [expected] * size
