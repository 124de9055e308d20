"""Estimators of records whose statistics change with time, on (realization, time, …)."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from fieldmill_engine.estimators.base import Additive, DataError, widened
from fieldmill_engine.estimators.spectra import unit_window
from fieldmill_engine.numerics import oscillators
from fieldmill_engine.numerics.arrays import Array

_VALUES = 2**18


@dataclass
class ResponseSpectrum(Additive):
    """The mean over realizations of the pseudo-spectral acceleration at each place."""

    step: float
    periods: tuple[float, ...]
    damping: float

    def update(self, batch: Array) -> None:
        rows = np.moveaxis(widened(_whole(batch)), 1, -1).reshape(-1, batch.shape[1])
        pieces = np.array_split(rows, min(rows.size // _VALUES + 1, len(rows)))
        found = [
            oscillators.response_spectrum(p, self.step, self.periods, self.damping) for p in pieces
        ]
        self.add("sums", np.hstack(found).reshape(-1, len(batch), *batch.shape[2:]).sum(axis=1))
        self.add("count", len(batch))

    def result(self) -> dict[str, Array]:
        return {"response_spectrum": self.sums["sums"] / self.sums["count"]}


@dataclass
class EvolutionarySpectrum(Additive):
    """The mean spectrogram at each place: the two-sided density for ω ≥ 0, in half-overlapping
    segments, each less its own mean.
    """

    segment: int
    step: float
    window: str = "hann"

    def update(self, batch: Array) -> None:
        taper = unit_window(self.window, self.segment)
        for record in _whole(batch):
            pieces = widened(sliding_window_view(record, self.segment, 0)[:: hop(self.segment)])
            modes = fft.rfft((pieces - pieces.mean(-1, keepdims=True)) * taper)
            self.add("power", np.moveaxis(modes.real**2 + modes.imag**2, -1, 1))
            self.add("count", 1)

    def result(self) -> dict[str, Array]:
        scale = self.step / (2 * math.pi * self.segment * self.sums["count"])
        return {"evolutionary_spectrum": self.sums["power"] * scale}


def hop(segment: int) -> int:
    return -(-segment // 2)


def centres(instants: int, segment: int) -> Array:
    """Of the segments, in steps."""
    return np.arange(0, instants - segment + 1, hop(segment)) + segment / 2


def _whole(batch: Array) -> Array:
    if not np.isfinite(batch).all():
        raise DataError("has gaps or infinite values, and a record's spectra need all. Fill them")
    return batch
