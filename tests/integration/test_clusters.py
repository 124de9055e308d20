"""Existing schedulers, with and without TLS, and Slurm: real processes on loopback."""

import json
import os
import shutil
import signal
import subprocess
from pathlib import Path

import pytest
import xarray as xr
from distributed import Client

import fieldmill
from fieldmill.execution.cluster import slurm as cluster_slurm
from jobs import SPEC, await_rows, ends, started
from servers import certificates
from support import command, contents, wait_for


def configure(job, **table):
    job.write_text(json.dumps(SPEC | {"cluster": table}))


def refused(job, *arguments, code=2):
    """What the command says as it leaves without a store."""
    result = command("run", job, *arguments)
    assert result.returncode == code, result.stderr
    assert "Traceback" not in result.stderr
    assert not job.with_suffix(".zarr").exists()
    return result.stderr


def test_the_runner_of_a_dask_job_finds_its_scheduler_and_leaves_it_clean(
    dask, job, s3, undisturbed
):
    """As under the operator, the runner is up first, and the store is in a bucket."""
    environment = os.environ | {"DASK_SCHEDULER_ADDRESS": dask.address}
    with started("run", job, "--store", s3, env=environment) as process:
        dask.scheduler()
        dask.worker()
        ends(process, 0)
    assert contents(s3) == undisturbed
    with Client(dask.address, set_as_default=False) as client:
        work, left_behind = client.run_on_scheduler(
            lambda dask_scheduler: (set(dask_scheduler.task_prefixes), len(dask_scheduler.tasks))
        )
    assert {"fill", "merge"} <= work
    assert left_behind == 0


def test_tls_admits_only_its_own_certificate(dask_with_tls, tls, job, job_store, undisturbed):
    dask_with_tls.scheduler()
    dask_with_tls.worker()
    stranger = certificates(job.parent / "stranger")
    configure(job, scheduler=dask_with_tls.address, tls=stranger, timeout=3)
    assert "trusts your certificate" in refused(job, code=1)

    relative = {name: os.path.relpath(path, job.parent) for name, path in tls.items()}
    configure(job, scheduler=dask_with_tls.address, tls=relative)
    assert command("run", job).returncode == 0
    assert contents(job_store) == undisturbed


def test_waiting_for_workers_ends_and_a_small_worker_is_refused(dask, job):
    dask.scheduler()
    configure(job, scheduler=dask.address, timeout=1)
    assert "no worker for 1 s" in refused(job, code=1)
    dask.worker("--memory-limit", "280MiB")
    assert "memory" in refused(job)


def test_a_worker_with_another_fieldmill_is_refused(dask, job, tmp_path):
    other = shutil.copytree(Path(fieldmill.__file__).parent, tmp_path / "other/fieldmill")
    with (other / "execution/runner.py").open("a") as file:
        file.write("# Another commit.\n")
    path = os.pathsep.join([str(other.parent), *filter(None, [os.getenv("PYTHONPATH")])])
    dask.scheduler()
    dask.worker(env=os.environ | {"PYTHONPATH": path})
    assert "Install the same everywhere" in refused(job, "--scheduler", dask.address)


def test_a_path_that_each_machine_has_to_itself_is_refused(dask, private_disk, job):
    """Even where the worker's machine holds a copy of the store, and if it joins late."""
    store = private_disk.path / "job.zarr"
    arguments = ("--scheduler", dask.address, "--store", store)
    dask.scheduler()
    first = dask.worker()
    with started("run", job, *arguments) as process:
        await_rows(process, store, 1)
        first.kill()
        first.wait()
        shutil.copytree(store, private_disk.view / "job.zarr", ignore=shutil.ignore_patterns(".*"))
        before = contents(store)
        dask.worker(within=private_disk.within)
        assert "does not see this run's store" in ends(process, 1)
    assert "does not see this run's store" in refused(job, *arguments)
    assert contents(store).items() <= before.items()


def slurm_job(job, workers, **options):
    configure(job, workers=workers, memory="1GiB", slurm={"interface": "lo"} | options)


def test_slurm_grows_from_nothing_and_replaces_a_job_that_ends(slurm, job, job_store, undisturbed):
    slurm_job(job, {"max": 1}, walltime="00:10:00", lifetime="5min", directives=["--comment=mine"])
    with started("run", job) as process:
        await_rows(process, job_store, 1)
        (first,) = slurm.jobs()
        process.suspend()  # Or the run might end first.
        script = " ".join(slurm.ask("scontrol", "write", "batch_script", first, "-"))
        slurm.ask("scancel", first)
        wait_for(lambda: not slurm.jobs(), "the job to end")
        process.resume()
        ends(process, 0)
    assert all(part in script for part in ("--comment=mine", "--lifetime 300s", "tls://127.0.0.1"))
    assert len(list((job.parent / "slurm-logs").glob("*.err"))) > 1
    assert contents(job_store) == undisturbed
    wait_for(lambda: not slurm.jobs(), "the jobs to end")
    assert not list((job.parent / "slurm-logs").glob(".*")), "a key was left behind"


def test_slurm_takes_an_account_as_one_text(slurm):
    account = 'a b"#c\\ --hold'
    script = f"#!/bin/sh\n#SBATCH --hold\n#SBATCH -A {cluster_slurm._quoted(account)}\ntrue\n"
    subprocess.run(["sbatch"], input=script, text=True, check=True, capture_output=True)
    assert slurm.ask("squeue", "--noheader", "--format=%a") == account.split()
    slurm.ask("scancel", *slurm.jobs())
    wait_for(lambda: not slurm.jobs(), "the job to end")


def test_slurm_grows_for_apply(slurm, job, tmp_path):
    slurm_job(job, {"max": 2})
    model = "def job(ds):\n    time.sleep(0.2)\n    return int(os.environ['SLURM_JOB_ID'])\n"
    (tmp_path / "model.py").write_text(f"import os, time\n{model}")
    options = ("--function", "model:job", "--out", tmp_path / "out", "--set", "ensemble.size=100")
    with started("apply", job, *options) as process:
        ends(process, 0)
    assert len(set(xr.open_zarr(tmp_path / "out").result.values)) == 2
    wait_for(lambda: not slurm.jobs(), "the jobs to end")


def test_slurm_workers_retire_in_turn_until_the_run_is_interrupted(slurm, job):
    """Nothing is stored, so the run can be far too long to end by itself."""
    slurm_job(job, {"min": 1, "max": 2}, lifetime="4s")
    endless = ("--set", "ensemble.size=1e6", "--set", "statistics.store_fields=false")
    logs = job.parent / "slurm-logs"
    with started("run", job, *endless) as process:
        wait_for(lambda: len(slurm.jobs("running")) == 2, "the cluster to grow")
        wait_for(lambda: len(list(logs.glob("*.err"))) > 2, "a successor")
        os.killpg(process.pid, signal.SIGINT)
        assert "to resume" in ends(process, 130)
    assert any("lifetime" in log.read_text() for log in logs.glob("*.err"))
    wait_for(lambda: not slurm.jobs(), "the jobs to end")


@pytest.mark.parametrize(
    ("options", "code", "message"),
    [
        ({"queue": "absent"}, 2, "Slurm refuses the job"),
        ({"queue": "main --hold"}, 2, "invalid partition specified: main --hold"),
        ({"prologue": ["exit 1"]}, 1, "ended before any worker joined"),
        ({"directives": ["--hold"]}, 1, "no Slurm job has started a worker in 7 s"),
    ],
)
def test_slurm_jobs_that_cannot_work_are_reported(slurm, job, options, code, message):
    slurm_job(job, 1, **options)
    assert message in refused(job, "--set", "cluster.timeout=7", code=code)
    wait_for(lambda: not slurm.jobs(), "the jobs to end")
