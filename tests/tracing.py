"""Peaks of memory, traced in a process that does nothing else.

`tracemalloc` counts every thread, and the cluster inside the test process allocates hundreds of
kilobytes at a time even when it is idle.
"""

import multiprocessing
import tracemalloc
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager

import cloudpickle


@contextmanager
def tracer():
    """Yields a function that gives the peak of `work()` in bytes. Patches belong inside `work`."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:

        def peak(work, warm_up=None):
            """The warm-up loads modules and kernels. What it leaves in a cache is not counted."""
            return process.submit(_peak, cloudpickle.dumps((warm_up or work, work))).result()

        yield peak


def _peak(pickled):
    warm_up, work = cloudpickle.loads(pickled)
    warm_up()
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
