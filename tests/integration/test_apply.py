"""`fieldmill apply`, with real processes that die."""

import json
import os
import signal

import numpy as np
import pytest
import xarray as xr

import fieldmill
from jobs import ends, started
from support import command, config, wait_for

SPEC = config(size=40)
MODEL = """
import os, pathlib, time

def peak(ds):
    number = int(ds.realization)
    with open(f"calls/{number}", "a") as file:
        file.write("x")
    if pathlib.Path("faulty").exists():
        if number == 7:
            raise ValueError("no convergence")
        if number == 23:
            os._exit(1)
    while number >= 30 and pathlib.Path("slow").exists():
        time.sleep(0.05)
    return ds.f.max()

def busy(ds):
    start = time.monotonic()
    sum(range(10**6))
    sum(range(int(9e6 / (time.monotonic() - start))))  # Some nine seconds, all with the GIL.
    return 1
"""
APPLY = ("apply", "job.json", "--function", "model:peak", "--out")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "job.json").write_text(json.dumps(SPEC))
    (tmp_path / "model.py").write_text(MODEL)
    (tmp_path / "calls").mkdir()
    return tmp_path


def calls(folder):
    return {int(file.name): len(file.read_text()) for file in (folder / "calls").iterdir()}


def peaks():
    return fieldmill.generate(SPEC).f.values.max(axis=(1, 2))


def test_calls_that_raise_or_kill_their_worker_stop_no_others(folder):
    (folder / "faulty").touch()
    done = command(*APPLY, "out.zarr", "--workers", 2)
    assert done.returncode == 1, done.stderr
    assert "failed for 2 of 40" in done.stderr
    found, expected = xr.open_zarr("out.zarr"), peaks()
    expected[[7, 23]] = np.nan
    np.testing.assert_array_equal(found.result, expected)
    assert "no convergence (in peak, line" in found.call_error.values[7]
    assert "worker died" in found.call_error.values[23]
    assert (before := calls(folder))[23] == 2

    (folder / "faulty").unlink()
    assert command(*APPLY, "out.zarr").returncode == 0
    assert calls(folder) == before | {7: before[7] + 1, 23: 3}
    np.testing.assert_array_equal(xr.open_zarr("out.zarr").result, peaks())


def test_a_call_that_kills_a_worker_with_several_threads_is_told_from_its_neighbours(folder, dask):
    (folder / "faulty").touch()
    dask.scheduler()
    for _ in range(3):
        dask.worker("--nthreads", 3)
    assert command(*APPLY, "out.zarr", "--scheduler", dask.address).returncode == 1
    assert np.flatnonzero(xr.open_zarr("out.zarr").result.isnull()).tolist() == [7, 23]


def test_a_killed_apply_resumes(folder, s3):
    (folder / "slow").touch()
    with started(*APPLY, s3, "--workers", 1) as process:
        wait_for(lambda: 30 in calls(folder), "the slow call")
        os.killpg(process.pid, signal.SIGKILL)
    (folder / "slow").unlink()
    with started(*APPLY, s3, "--workers", 1) as process:
        ends(process, 0)
    assert calls(folder)[0] == 1
    np.testing.assert_array_equal(xr.open_zarr(s3).result, peaks())


def test_a_call_that_holds_the_gil_is_not_taken_for_frozen():
    settings = ("--set", "ensemble.size=1", "--set", "cluster.timeout=5")
    done = command("apply", "job.json", "--function", "model:busy", "--out", "out.zarr", *settings)
    assert done.returncode == 0, done.stderr
    assert "silent" not in done.stderr
