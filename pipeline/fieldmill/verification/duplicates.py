"""Finding realizations that are copies of each other, by a hash of some values of each."""

import numpy as np

from fieldmill.verification.checks import Check, judged
from fieldmill.wording import counted, listed
from fieldmill_engine.numerics.arrays import Array

NAME = "duplicates"
_VALUES = 64
_FEWEST_DIFFERENT = 8
_MULTIPLIERS = np.random.PCG64(0).random_raw(2 * _VALUES + 1) | np.uint64(1)


def marks(block: Array) -> Array:
    """For each realization of a block: its hash, and whether it has many different values."""
    rows = block.reshape(len(block), -1)
    spread = np.linspace(0, rows.shape[1] - 1, min(rows.shape[1], _VALUES)).astype(int)
    some = np.ascontiguousarray(rows.real[:, spread])
    words = some.view(np.uint32)
    hashes = words @ _MULTIPLIERS[: words.shape[1]]
    # A realization with few different values, or barely different ones, can recur by chance.
    some.sort()
    steps = np.diff(some) > 16 * np.spacing(np.abs(some[:, 1:]))
    return np.stack([hashes, steps.sum(axis=1) >= _FEWEST_DIFFERENT - 1], axis=1)


class Duplicates:
    def __init__(self, size: int) -> None:
        self._hashes = np.zeros(size, np.uint64)
        self._rich = np.zeros(size, bool)

    def update(self, tile: Array) -> None:
        """Take in the `marks` of every realization on one more tile of the grid."""
        self._hashes *= _MULTIPLIERS[-1]
        self._hashes += tile[:, 0]
        self._rich |= tile[:, 1] > 0

    def check(self, name: str, may_recur: bool) -> Check:
        numbers = np.flatnonzero(self._rich)
        if len(self._rich) < 2:
            return Check(NAME, name, "skipped", "needs two realizations")
        if len(numbers) < 2 or may_recur:
            reason = "realizations have so few different values that they may recur by chance"
            return Check(NAME, name, "skipped", reason)
        numbers = numbers[np.argsort(self._hashes[numbers], kind="stable")]
        same = np.flatnonzero(np.diff(self._hashes[numbers]) == 0)
        same = same[np.argsort(numbers[same + 1])]
        pairs = [f"{numbers[i + 1]} repeats {numbers[i]}" for i in same[:4]]
        fault = f"{counted(len(same), 'realization')} repeated: {listed(pairs)}" if pairs else None
        return judged(NAME, name, fault, f"{len(numbers):,} realizations all differ")
