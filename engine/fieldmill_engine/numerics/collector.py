"""Keeping the garbage collector out of the loading of libraries."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def paused() -> Iterator[None]:
    """It would search their new objects again and again, and free none."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collecting:
            if not gc.get_freeze_count():  # They go to the oldest generation, unsearched.
                gc.freeze()
                gc.unfreeze()
            gc.enable()
