"""How worker processes are launched. This module is light, so that it can be used first."""

import gc
import os
import signal
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from multiprocessing import resource_tracker

import psutil

from fieldmill_engine.numerics import collector

WORKER_ENVIRONMENT = {
    # Dask tells glibc to return freed memory at once, which costs a page fault for every 4 KiB of
    # every chunk.
    "MALLOC_MMAP_THRESHOLD_": str(24 * 2**20),
    "MALLOC_TRIM_THRESHOLD_": str(64 * 2**20),
    # Each of Zarr's threads would otherwise keep that much in a heap of its own.
    "MALLOC_ARENA_MAX": "1",
    **dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1"),
}

METHOD = "DASK_DISTRIBUTED__WORKER__MULTIPROCESSING_METHOD"


@contextmanager
def head_start() -> Iterator[None]:
    """Load the workers' libraries once, while this process loads its own, and fork them from that.

    It is for a command's own process, before Dask is imported: Python has one fork server, which
    keeps the environment that it began with.
    """
    if sys.platform != "linux" or "dask" in sys.modules or METHOD in os.environ:
        yield
        return
    from multiprocessing import forkserver

    forkserver.set_forkserver_preload(["fieldmill.execution.preload"])
    settings = {name: os.environ.get(name, value) for name, value in WORKER_ENVIRONMENT.items()}
    with interrupts_not_inherited(), environment(settings | {"PYTHONSAFEPATH": "1"}):
        others = psutil.Process().children()
        forkserver.ensure_running()
        servers = set(psutil.Process().children()) - set(others)
    try:
        with environment({METHOD: "forkserver"}):
            yield
    finally:
        for server in servers:  # It may still be importing, if the command had nothing to do.
            with suppress(psutil.Error):
                server.kill()


@contextmanager
def importing() -> Iterator[None]:
    """Spare the collector the libraries' objects, which live as long as the process.

    OpenBLAS's new threads would also spin for a tenth of a second, on cores that are loading too.
    """
    name = "OPENBLAS_THREAD_TIMEOUT"  # As the logarithm of a number of cycles.
    with collector.paused(), environment({name: os.environ.get(name, "20")}):
        try:
            yield
        finally:
            gc.freeze()


@contextmanager
def interrupts_not_inherited() -> Iterator[None]:
    """Leave Ctrl-C to this process, which stops its workers in order.

    A terminal signals them too. Threads and processes started here keep this signal mask for life.
    """
    if sys.platform == "win32":
        yield
        return
    # It frees the lock that Blosc leaves in a stopped worker, and need not say so.
    with environment({"PYTHONWARNINGS": "ignore:resource_tracker"}):
        resource_tracker.ensure_running()  # Starting it later would clear the mask.
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)


@contextmanager
def environment(settings: Mapping[str, str | None]) -> Iterator[None]:
    """Set or unset some variables for a while."""

    def apply(values: Mapping[str, str | None]) -> None:
        for name, value in values.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value

    before = {name: os.environ.get(name) for name in settings}
    apply(settings)
    try:
        yield
    finally:
        apply(before)
