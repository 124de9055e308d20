"""How a run scales: two workers against one, the scheduler's cost per task, and a million fields.

Stores go to the system's temporary folder (set TMPDIR to move it), which needs 9 GiB.
"""

import contextlib
import json
import operator
import os
import statistics
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import psutil
from distributed import Client

import fieldmill
from fieldmill import storage
from fieldmill.execution import cluster, reduction
from fieldmill.planning.schedules.tree import Tree
from whole_job import CONFIG, FIELDMILL

SIZE, ROUNDS, EMPTY_TASKS, MANY = 2048, 3, 6000, 1_000_000
SMALL, WORKERS, HUGE = 2, 1000, 10_000_000


def build(client: Client, size: int, stored: bool) -> float:
    """Seconds on workers that are already running."""
    spec = CONFIG | {"ensemble": {"size": size}, "statistics": {"store_fields": stored}}
    with tempfile.TemporaryDirectory() as folder:
        started = time.perf_counter()
        fieldmill.run(spec, folder, client=client, progress=False)
        return time.perf_counter() - started


def rate(client: Client, stored: bool) -> float:
    """A small run's time is taken off, for setting up the store and finishing it."""
    return (SIZE - SMALL) / (build(client, SIZE, stored) - build(client, SMALL, stored))


def pin(client: Client) -> None:
    """Give each worker one core. Alone, a worker would write on the core that is to be added."""
    cores = psutil.Process().cpu_affinity()
    for core, pid in zip(cores, client.run(os.getpid).values(), strict=False):
        for thread in psutil.Process(pid).threads():
            os.sched_setaffinity(thread.id, {core})


def rates() -> dict[bool, list[float]]:
    """Realizations a second on one worker and on two, which take turns: stored, and not."""
    found = {}
    with cluster.local(1) as one, cluster.local(2) as two:
        for client in (one, two):
            if sys.platform == "linux":
                pin(client)
            build(client, SMALL, stored=True)
        for stored in (True, False):
            rounds = [[rate(each, stored) for each in (one, two)] for _ in range(ROUNDS)]
            found[stored] = [statistics.median(each) for each in zip(*rounds, strict=True)]
    return found


def disk_rate() -> float:
    """Bytes a second that two threads write as durable chunks, with nothing to compute."""
    chunk, count = os.urandom(4 * 2**20), 256
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(2) as pool:
        place, started = storage.resolve(folder), time.perf_counter()
        list(pool.map(lambda n: (place / f"{n}/0/0").write(chunk), range(count)))
        return count * len(chunk) / (time.perf_counter() - started)


def task_cost() -> float:
    """Processor seconds that driver and scheduler, both in this process, spend on a task.

    Each task carries a real plan and has its merge, but does no work. As many are in flight as
    a large cluster would have.
    """
    plan = fieldmill.plan(CONFIG | {"ensemble": {"size": SIZE}})
    leaf = partial(lambda plan, span: len(span), plan)
    saves = SimpleNamespace(save=slice, load=len, discard=len, keep_only=len)  # They keep nothing.
    with cluster.local(2) as client:
        pool, work = cluster.WorkerPool(client, 60), reduction.Work(leaf, operator.add, str, saves)
        pool.threads = lambda: WORKERS
        for count in (20, EMPTY_TASKS):  # The first lets the workers import.
            started = time.process_time()
            reduction.reduce_spans(pool, Tree(count, 1, 1), work, (), lambda _: None)
        return (time.process_time() - started) / EMPTY_TASKS


def heartbeat_cost() -> float:
    """Processor seconds that the scheduler spends on one heartbeat of an idle worker."""

    async def beat(dask_worker) -> None:
        for _ in range(EMPTY_TASKS):
            await dask_worker.heartbeat()

    with cluster.local(1) as client:
        started = time.process_time()
        client.run(beat)
        return (time.process_time() - started) / EMPTY_TASKS


def many(size: int) -> tuple[float, int, int]:
    """Seconds, the peak resident bytes of the driver with its scheduler, and files."""
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile("w+") as log:
        config, grid = Path(folder, "job.json"), {"shape": {"x": 32, "y": 32}, "periodic": True}
        fields = {"f": {"model": "exponential", "length": 3}}
        config.write_text(json.dumps({"grid": grid, "fields": fields, "ensemble": {"size": size}}))
        started, peak = time.perf_counter(), 0
        driver = psutil.Popen([*FIELDMILL, "run", config, "--workers", "2"], stdout=log, stderr=log)
        while driver.poll() is None:
            with contextlib.suppress(psutil.Error):
                peak = max(peak, driver.memory_info().rss)
            time.sleep(0.05)
        seconds = time.perf_counter() - started
        assert fieldmill.open(config.with_suffix(".zarr")).f[-1].notnull().all()
        return seconds, peak, len(list(storage.resolve(config.with_suffix(".zarr")).files()))


def scale() -> None:
    found = rates()
    print(f"1024² float32 with statistics, a core each, start-up aside: medians of {ROUNDS}\n")
    print("| Fields | One worker, a second | Two | Ratio (≥ 1.7) |\n" + "|---" * 4 + "|")
    for stored, (one, two) in found.items():
        print(
            f"| {'stored' if stored else 'not stored'} | {one:.0f} | {two:.0f} | {two / one:.2f} |"
        )
    print(f"\nThe disk alone takes {disk_rate() / 2**20:.0f} MiB/s.")

    single = found[True][0]
    plan = fieldmill.plan(CONFIG | {"ensemble": {"size": HUGE}})
    task, cost, beat = HUGE / plan.tasks / single, task_cost(), heartbeat_cost()
    written = single * plan.store_bytes / HUGE
    print(
        f"A worker writes {written / 2**20:.0f} MiB/s, and of {HUGE:,} a task lasts {task:.2f} s."
    )
    print(f"Driver and scheduler spend {cost * 1e3:.2f} ms on a task with its merge,")
    print(f"and {beat * 1e3:.2f} ms on a heartbeat.")
    # Beyond 200 workers, Dask spaces heartbeats so that about 200 arrive each second.
    load = WORKERS * cost / task + 200 * beat
    print(f"Projection: {WORKERS:,} workers would keep that process {load:.0%} busy, and write")
    print(f"{WORKERS * written / 2**30:.0f} GiB/s. It is fully busy at", end=" ")
    print(f"{(1 - 200 * beat) * task / cost:,.0f} workers.")


def bound() -> None:
    print("\n| Realizations of 32² | Seconds | Driver's peak MiB | Files |\n" + "|---" * 4 + "|")
    for size in (MANY // 10, MANY):
        seconds, peak, files = many(size)
        print(f"| {size:,} | {seconds:.1f} | {peak / 2**20:.0f} | {files:,} |")


if __name__ == "__main__":
    scale()
    bound()
