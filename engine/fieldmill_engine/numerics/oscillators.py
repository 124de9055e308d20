"""The response spectrum of ground accelerations."""

import math
from collections.abc import Sequence

import numpy as np

from fieldmill_engine.numerics.arrays import Array

_STEPS_PER_PERIOD, _MOST_PARTS = 16, 16


def response_spectrum(
    records: Array, step: float, periods: Sequence[float] | Array, damping: float
) -> Array:
    """ω² times an oscillator's largest displacement, for each period and then each record.

    Time is the last axis, and the records are straight between their samples, for which the
    recursion is exact (Nigam and Jennings, Bull. Seismol. Soc. Am. 59, 1969).
    """
    from scipy import signal  # Slow to import.

    found, finer = [], {1: records}
    for period in periods:
        parts = min(
            2 ** max(math.ceil(math.log2(_STEPS_PER_PERIOD * step / period)), 0), _MOST_PARTS
        )
        if parts not in finer:
            between = records[..., :-1, None] + np.diff(records)[..., None] * (
                np.arange(parts) / parts
            )
            finer = {
                1: records,
                parts: np.concatenate(
                    [between.reshape(*records.shape[:-1], -1), records[..., -1:]], -1
                ),
            }
        turn = 2 * math.pi * step / parts / period
        above, below, _ = signal.cont2discrete(([1.0], [1.0, 2 * damping, 1.0]), turn, "foh")
        found.append(np.abs(signal.lfilter(above[0], below, finer[parts])).max(axis=-1))
    return np.array(found)
