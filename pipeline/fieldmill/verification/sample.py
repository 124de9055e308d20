"""Reading a bounded sample of an ensemble's independent realizations."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from fieldmill.planning.job import Job
from fieldmill.verification.geometry import Geometry, Patch
from fieldmill_engine.numerics.arrays import Array

MOST_VALUES = 2**26

_MOST_REALIZATIONS = 2**14
_FEWEST_REALIZATIONS = 32
_READ_VALUES = 2**22
_BATCH_VALUES = 2**16


def batches(
    job: Job, arrays: Mapping[str, Any], geometry: Geometry, most_values: int = MOST_VALUES
) -> Iterator[tuple[range, dict[str, Array]]]:
    """Realizations' numbers, and each field's values on the window. Arrays are NumPy's or Zarr's.

    Of each antithetic pair, only the first is taken.
    """
    points, step = math.prod(geometry.shape), 2 if job.spec.ensemble.antithetic else 1
    chunk, length = job.chunks["realization"], max(_BATCH_VALUES // points, 1)
    for span in _spans(job.spec.ensemble.size, points * len(arrays), chunk, step * most_values):
        if numbers := span[span.start % step :: step]:
            where = _where(numbers, geometry)
            read = {name: np.asarray(array[where]) for name, array in arrays.items()}
            for first in range(0, len(numbers), length):
                rows = slice(first, first + length)
                yield numbers[rows], {name: block[rows] for name, block in read.items()}


def _where(numbers: range, geometry: Geometry) -> tuple[Any, ...]:
    """NumPy and Zarr agree on slices with at most one list of indices, and on lists alone."""
    if isinstance(geometry, Patch) or len(geometry.shape) == 1:
        return slice(numbers.start, numbers.stop, numbers.step), *geometry.window
    return np.ix_(np.array(numbers), *geometry.indices)


def _spans(size: int, values_each: int, chunk: int, most_values: int) -> list[range]:
    """All realizations if they are few enough, and else runs of them spread over the ensemble."""
    length = max(min(_READ_VALUES // values_each, 1024), 1)
    length = length // chunk * chunk or length
    most = max(min(most_values // values_each, _MOST_REALIZATIONS), _FEWEST_REALIZATIONS)
    runs, wanted = -(-size // length), -(-most // length)
    picked = np.unique(np.linspace(0, runs - 1, min(runs, wanted)).round().astype(int))
    return [range(run * length, min((run + 1) * length, size)) for run in map(int, picked)]
