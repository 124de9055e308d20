"""Running the steps of a transform in slabs in this process, or only counting them."""

import math
import tempfile
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from fieldmill import machine
from fieldmill.errors import ConfigError
from fieldmill.planning.scratch import InFile
from fieldmill.wording import format_bytes
from fieldmill_engine.numerics.out_of_core import Cuts, Scratch, Side


@dataclass(frozen=True)
class LocalExecutor:
    """This process, with temporary files that have no name, so that a kill leaves none behind."""

    room: int
    threads: int = 1

    @contextmanager
    def scratch(self, cuts: Cuts, dtype: Any, by: Side) -> Iterator[Scratch]:
        _require_temporary(math.prod(cuts.shape) * np.dtype(dtype).itemsize)
        with tempfile.TemporaryFile(prefix="fieldmill-") as file:
            yield InFile.of(cuts, np.dtype(dtype), file)

    def map(self, step: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        pool = ThreadPoolExecutor(self.threads)
        try:
            return list(pool.map(step, items))
        finally:
            pool.shutdown(cancel_futures=True)


@dataclass
class DryRun:
    """Runs nothing, and counts the steps, their memory and the most scratch space."""

    room: int
    steps: int = 0
    step_bytes: int = 0
    scratch_bytes: int = 0
    _held: int = 0

    @contextmanager
    def scratch(self, cuts: Cuts, dtype: Any, by: Side) -> Iterator[Any]:
        size = math.prod(cuts.counts) * math.prod(cuts.tile) * np.dtype(dtype).itemsize
        self._held += size
        self.step_bytes = max(self.step_bytes, cuts.step_bytes)
        self.scratch_bytes = max(self.scratch_bytes, self._held)
        yield None
        self._held -= size

    def map(self, step: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        self.steps += len(items)
        return [None] * len(items)


def _require_temporary(size: int) -> None:
    if size > (free := machine.free_temporary()):
        raise ConfigError(
            f"grid.shape: working in slabs needs {format_bytes(size)} of temporary files, "
            f"and {tempfile.gettempdir()} has room for {format_bytes(free)}. Reduce "
            "grid.shape, or set TMPDIR to a larger disk."
        )
