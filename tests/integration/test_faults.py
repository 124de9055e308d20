"""Faults in real processes. Each test ends with the very files of an undisturbed run, whose
statistics count each realization once.
"""

import contextlib
import json
import os
import signal
import time

import numpy as np
import psutil
import pytest
import xarray as xr

import fieldmill
from fieldmill import StoreError, storage
from fieldmill.execution import cluster
from fieldmill.planning.schedules import whole
from fieldmill.storage.local import LocalPath
from fieldmill.store import state, writing
from jobs import SIZE, SPEC, await_rows, ends, gone, rows, started, workers_of
from support import arrays_of, command, contents, job_of, stamps, wait_for


@pytest.fixture
def running(job, job_store):
    """A run on two workers that has written some chunks, and its descendants."""
    with started("run", job, "--workers", 2) as process:
        await_rows(process, job_store, 6)
        yield process, process.children(recursive=True)


def test_an_undisturbed_run_counts_each_realization_once(running, job_store, undisturbed):
    ends(running[0], 0)
    assert contents(job_store) == undisturbed
    values = xr.open_zarr(job_store).f.values.astype(float)
    found = xr.open_zarr(job_store, group="stats")
    np.testing.assert_allclose(found.f_mean, values.mean(axis=0), atol=1e-12)
    np.testing.assert_allclose(found.f_variance, values.var(axis=0, ddof=1), rtol=1e-12)


def test_a_worker_is_killed_again_and_again(job, job_store, undisturbed):
    """Each dies at work on the same task, which is more than Dask itself puts up with."""
    with started("run", job, "--workers", 1) as process:
        for _ in range(7):
            await_rows(process, job_store, 1)
            before = (job_store / "f/c/0/0").stat().st_mtime_ns
            (worker,) = workers_of(process)
            worker.kill()
            wait_for(lambda dead=worker: set(workers_of(process)) - {dead}, "another worker")
            wait_for(lambda then=before: (job_store / "f/c/0/0").stat().st_mtime_ns > then, "work")
        ends(process, 0)
    assert contents(job_store) == undisturbed


def test_the_scheduler_is_killed(dask, job, job_store, undisturbed):
    scheduler = dask.scheduler()
    dask.worker()
    with started("run", job, "--scheduler", dask.address, "--set", "cluster.timeout=5") as process:
        await_rows(process, job_store, 6)
        scheduler.kill()
        said = ends(process, 1)
    assert "scheduler has gone away" in said
    assert "to resume" in said
    assert command("run", job).returncode == 0
    assert contents(job_store) == undisturbed


def test_a_killed_driver_takes_its_workers_along_and_loses_no_finished_chunk(
    running, job, job_store, undisturbed
):
    process, children = running
    process.kill()
    wait_for(lambda: gone(children), "the workers to follow their driver")
    report = json.loads(command("status", job_store, "--json").stdout)
    assert report["status"] == "incomplete"
    assert 0 < report["done"] < SIZE

    kept = {file: stamp for file, stamp in stamps(job_store / "f/c").items() if file.name == "0"}
    resumed = command("run", job, "--workers", 1)
    assert resumed.returncode == 0, resumed.stderr
    assert "Resuming" in resumed.stderr
    assert contents(job_store) == undisturbed
    assert kept.items() <= stamps(job_store).items()


def test_the_driver_is_killed_at_random_moments(job, job_store, undisturbed):
    """Soon after the first write of creation, of filling, of extension and of finalization."""

    def root_size():
        found = state.inspect(storage.resolve(job_store))
        return found and found.layout.size

    delays = np.random.default_rng(5)
    moments = [
        (301, job_store.exists, 0),
        (301, root_size, 0.01),
        (301, lambda: rows(job_store), 0.1),
        (301, None, None),
        (SIZE, lambda: root_size() == SIZE, 0.01),
        (SIZE, lambda: rows(job_store) > 160, 0.05),
        (SIZE, (job_store / "stats/f_mean/c").exists, 0),
    ]
    for size, begun, longest in moments:
        with started("run", job, "--set", f"ensemble.size={size}") as process:
            if begun is None:
                ends(process, 0)
                continue
            wait_for(begun, "the moment")
            time.sleep(delays.uniform(0, longest))
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
        with contextlib.suppress(StoreError):  # If it opens, the kill came after the last write.
            assert fieldmill.open(job_store).f.notnull().all()
    assert command("run", job).returncode == 0
    assert contents(job_store) == undisturbed


@pytest.mark.parametrize("how", ["Ctrl-C", "SIGTERM"])
def test_an_interrupted_run_says_how_to_resume_and_leaves_no_process(
    running, run, job_store, undisturbed, how
):
    process, children = running
    if how == "Ctrl-C":  # A terminal signals the whole group, which this test began.
        os.killpg(process.pid, signal.SIGINT)
    else:
        process.terminate()
    assert "to resume" in ends(process, 130)
    wait_for(lambda: gone(children), "the workers to end")
    run(SPEC, job_store)
    assert contents(job_store) == undisturbed


def test_an_interrupt_during_start_up_is_as_clean(job):
    with started("run", job) as process:
        wait_for(lambda: len(process.children()) > 1, "the fork server")
        children = process.children(recursive=True)
        os.killpg(process.pid, signal.SIGINT)
        assert "to resume" in ends(process, 130)
    wait_for(lambda: gone(children), "the children to end")


def test_every_task_runs_twice_at_once(job_store, undisturbed):
    job, place = job_of(SPEC), storage.resolve(job_store)
    writing.prepare(place, job, None)
    with cluster.local(2) as client:
        for span in job.layout.spans():
            both = [
                client.submit(
                    whole.fill_span,
                    job,
                    arrays_of(job, place),
                    False,
                    span,
                    pure=False,
                    workers=[worker],
                )
                for worker in client.nthreads()
            ]
            first, second = (dict(each.results()) for each in client.gather(both))
            np.testing.assert_equal(first, second)
        before = stamps(job_store / "f/c")
        fieldmill.run(SPEC, job_store, client=client, progress=False)
    assert stamps(job_store / "f/c") == before
    assert contents(job_store) == undisturbed


def test_a_second_run_is_refused_and_the_first_goes_on(running, job, job_store, undisturbed):
    first, _ = running
    first.suspend()
    second = command("run", job, "--overwrite")
    first.resume()
    assert second.returncode == 2
    assert "being written by another run" in second.stderr
    ends(first, 0)
    assert contents(job_store) == undisturbed


def test_the_disk_fills_up(private_disk, job, undisturbed):
    arguments = ("run", job, "--store", private_disk.path / "job.zarr")
    seen = LocalPath(str(private_disk.view / "job.zarr"))
    with started(*arguments, within=private_disk.within) as process:
        wait_for(seen.exists, "the store")
        (private_disk.view / "ballast").write_bytes(bytes(50 * 2**20))
        said = ends(process, 1)
    assert "No space left on device" in said
    assert "to resume" in said
    assert 0 < state.existing(seen).report()["done"] < SIZE

    (private_disk.view / "ballast").unlink()
    with started(*arguments, within=private_disk.within) as process:
        ends(process, 0)
    assert contents(seen) == undisturbed


def test_the_object_store_goes_away_and_comes_back(seaweed, s3, job, undisturbed):
    with started("run", job, "--store", s3) as process:
        await_rows(process, s3, 6)
        seaweed.stop()
        try:
            with pytest.raises(psutil.TimeoutExpired):
                psutil.Process(process.pid).wait(3)
        finally:
            seaweed.start()
        ends(process, 0)
    assert contents(s3) == undisturbed


def test_the_object_store_stays_away_too_long(seaweed, s3, job, undisturbed):
    """The run cannot give up its lease either, so the next must outlast a dead owner."""
    with started("run", job, "--store", s3, "--set", "cluster.timeout=1") as process:
        await_rows(process, s3, 6)
        process.suspend()
        seaweed.stop()
        process.resume()
        try:
            said = ends(process, 1)
        finally:
            seaweed.start()
    assert "to resume" in said
    assert seaweed.SECRET not in said
    assert (storage.resolve(s3) / ".lease").exists()
    assert command("run", job, "--store", s3).returncode == 0
    assert contents(s3) == undisturbed
