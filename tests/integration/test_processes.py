"""The local cluster, in real processes: its sockets, its size, and scripts that start it."""

import subprocess
import sys

import psutil
import pytest

import fieldmill
from fieldmill import machine
from fieldmill.execution import cluster
from jobs import SPEC, await_rows, ends, started
from support import config


def test_the_local_cluster_listens_on_loopback_only(job, job_store):
    with started("run", job, "--set", "cluster.workers=2") as process:
        await_rows(process, job_store, 1)
        family = (process, *process.children(recursive=True))
        sockets = [each for member in family for each in member.net_connections()]
        assert "on 2 workers" in ends(process, 0)
    assert {each.laddr.ip for each in sockets if each.status == psutil.CONN_LISTEN} == {"127.0.0.1"}


@pytest.mark.parametrize(
    "call",
    ["work()", "async def cell(): work()\nasyncio.run(cell())"],
    ids=["script without a guard", "inside an event loop, as in a notebook"],
)
def test_run_from_python_starts_its_own_cluster(tmp_path, call):
    (tmp_path / "script.py").write_text(
        "import asyncio, os, fieldmill\n"
        "print('started')\n"
        "def work():\n"
        "    before = os.getenv('OMP_NUM_THREADS')\n"
        f"    ds = fieldmill.run({config()!r}, 'out.zarr', workers=2)\n"
        "    print(int(ds.f.count()), before == os.getenv('OMP_NUM_THREADS'))\n" + call
    )
    arguments = [sys.executable, "script.py"]
    result = subprocess.run(arguments, cwd=tmp_path, capture_output=True, text=True, timeout=120)
    assert result.stdout.split() == ["started", "1080", "True"], result.stderr


@pytest.mark.parametrize(
    ("cores", "memory", "expected"), [(8, 100, 8), (8, 3.5, 3), (64, 100, None)]
)
def test_the_local_cluster_fits_the_cores_memory_and_tasks(monkeypatch, cores, memory, expected):
    plan = fieldmill.plan(SPEC)
    free = int(memory * plan.memory_bytes)
    monkeypatch.setattr(machine, "available_cores", lambda: cores)
    monkeypatch.setattr(machine, "available_memory", lambda: free)
    assert cluster.size_local(plan, None) == (expected or plan.tasks)
