"""Processes that are suspended and wake later, or never do."""

import contextlib
import json
import os
import signal

import numpy as np
import pytest
import xarray as xr

import fieldmill
from fieldmill.storage import lease
from jobs import SPEC, await_rows, ends, started, workers_of
from support import contents, wait_for

IMPATIENT = ("--set", "cluster.timeout=10")


@contextlib.contextmanager
def frozen(process):
    """The whole process group, which `started` began."""
    os.killpg(process.pid, signal.SIGSTOP)
    try:
        yield
    finally:
        os.killpg(process.pid, signal.SIGCONT)


@pytest.mark.parametrize("size", [40, 2], ids=["same keys", "fewer keys"])
def test_a_run_that_wakes_after_a_takeover_changes_nothing_and_says_why(
    job, s3, run, tmp_path, monkeypatch, size
):
    monkeypatch.setattr(lease, "EXPIRY_SECONDS", 3)
    other = SPEC | {"ensemble": {"size": size, "seed": 1}}
    with started("run", job, "--store", s3, "--workers", 2) as process:
        await_rows(process, s3, 4)
        with frozen(process):
            run(other, s3, overwrite=True)
        said = ends(process, 1)
    assert "lost its lease" in said
    assert "file system" not in said
    run(other, tmp_path / "expected")
    assert contents(s3) == contents(tmp_path / "expected")


def test_a_worker_that_outlives_its_driver_cannot_write_to_a_folder(
    dask, job, job_store, run, tmp_path
):
    other = SPEC | {"ensemble": {"size": 40, "seed": 1}}
    dask.scheduler()
    worker = dask.worker()
    with started("run", job, "--scheduler", dask.address) as process:
        await_rows(process, job_store, 2)
        worker.suspend()
    run(other, job_store, overwrite=True)
    worker.resume()
    wait_for(lambda: worker.cpu_percent(0.5) < 10, "the worker to be idle")
    run(other, tmp_path / "expected")
    assert contents(job_store) == contents(tmp_path / "expected")


def test_the_only_local_worker_freezes_and_is_replaced(job, job_store, undisturbed):
    with started("run", job, "--workers", 1, *IMPATIENT) as process:
        await_rows(process, job_store, 6)
        (worker,) = workers_of(process)
        worker.suspend()
        assert "has been silent" in ends(process, 0)
    assert contents(job_store) == undisturbed


def test_the_work_of_a_frozen_worker_on_any_scheduler_goes_to_another(
    dask, job, job_store, undisturbed
):
    dask.scheduler()
    first, _ = dask.worker(), dask.worker()
    with started("run", job, "--scheduler", dask.address, *IMPATIENT) as process:
        await_rows(process, job_store, 60)
        first.suspend()
        assert "has been silent" in ends(process, 0)
    assert contents(job_store) == undisturbed

    (job_store / "f/c/7/0/0").unlink()
    with started("verify", job_store, "--repair", "--scheduler", dask.address) as process:
        ends(process, 0)
    first.resume()
    assert contents(job_store) == undisturbed


def test_large_inputs_outlive_the_worker_that_had_them(job, job_store, run, tmp_path):
    points = np.random.default_rng(0).uniform(0, 50, (2, 5000)).round(3).tolist()
    (tmp_path / "points.csv").write_text("x,y\n" + "".join(map("{},{}\n".format, *points)))
    spec = SPEC | {"grid": {"points": str(tmp_path / "points.csv")}, "method": {"waves": 16}}
    job.write_text(json.dumps(spec))
    with started("run", job, "--workers", 1) as process:
        await_rows(process, job_store, 2)
        workers_of(process)[0].kill()
        ends(process, 0)
    xr.testing.assert_allclose(fieldmill.open(job_store), run(spec, tmp_path / "expected"))


def test_a_worker_that_froze_before_the_run_does_not_hold_up_its_checks(dask, job, job_store):
    dask.scheduler()
    dask.worker()
    dask.worker().suspend()
    few = ("--set", "ensemble.size=8")
    with started("run", job, "--scheduler", dask.address, *IMPATIENT, *few) as process:
        assert "has been silent" in ends(process, 0)
    assert fieldmill.open(job_store).sizes["realization"] == 8
