"""Estimators for irregular points: variograms of samples, and the records of stations."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from fieldmill_engine.estimators.base import (
    Additive,
    Centre,
    DataError,
    filled,
    ratio,
    refuse_infinite,
    widened,
)
from fieldmill_engine.estimators.classes import LagClasses
from fieldmill_engine.estimators.spectra import unit_window
from fieldmill_engine.numerics.arrays import Array

_BLOCK = 2**20  # Values handled at once.


@dataclass
class PairVariogram(Additive):
    """`points` has a row for each axis. Each instant of each realization is one sample."""

    points: Array
    classes: LagClasses

    def update(self, batch: Array) -> None:
        count = self.points.shape[1]
        values, known = _rows(batch, count)
        values = (values - values.sum(1, keepdims=True) / known.sum(1)[:, None].clip(1)) * known
        squares, step = abs(values) ** 2, max(_BLOCK // count, 1)
        for start in range(0, count, step):
            a, b = slice(start, start + step), slice(start, None)
            halves = (squares[:, a].T @ known[:, b] + known[:, a].T @ squares[:, b]) / 2
            halves -= (values[:, a].T @ values[:, b].conj()).real
            pairs = np.triu(known[:, a].T @ known[:, b], 1)
            lags = (self.points[:, a, None] - self.points[:, None, b]).reshape(-1, pairs.size)
            self.add("sums", self.classes.sums(lags, halves.ravel().clip(0), pairs.ravel()))

    def result(self) -> dict[str, Array]:
        return self.classes.variogram(self.sums["sums"])


@dataclass
class StationCovariance(Additive):
    """E[f_j conj f_k] over the instants that both stations have (Shinozuka and Harada, Eq. 5.13a).

    With a floating centre, each station is taken about its own mean over those instants.
    """

    stations: int
    centre: Centre
    origins: Array | float = np.nan
    """With a floating centre, each station's first value: stations may differ in mean and scale."""

    def update(self, batch: Array) -> None:
        rows = widened(batch).reshape(-1, self.stations)
        refuse_infinite(rows)
        if self.centre.floating and len(rows):
            firsts = rows[np.argmax(rows == rows, 0), np.arange(self.stations)]
            self.origins = np.where(np.isnan(self.origins), firsts, self.origins)
        values, known = filled(rows - (self.origins if self.centre.floating else self.centre.value))
        self.add("products", values.T @ values.conj())
        self.add("sums", values.T @ known)
        self.add("pairs", known.T @ known)

    def merge(self, other: Self) -> Self:
        origins = np.where(np.isnan(self.origins), other.origins, self.origins)
        if self.centre.floating and other.sums:
            products, sums, pairs = (other.sums[key] for key in ("products", "sums", "pairs"))
            shifts = np.nan_to_num(other.origins - origins)[:, None]
            moved = sums + shifts * pairs
            products = products + moved * shifts.T.conj() + shifts * sums.T.conj()
            other = replace(other, sums={"products": products, "sums": moved, "pairs": pairs})
        return replace(super().merge(other), origins=origins)

    def result(self) -> dict[str, Array]:
        products, sums, pairs = (self.sums[key] for key in ("products", "sums", "pairs"))
        if self.centre.floating:
            products = products - sums * sums.T.conj() / pairs.clip(1)
        return {
            "station_covariance": ratio(products, (pairs - self.centre.floating).clip(0)),
            "station_pairs": np.rint(pairs).astype(np.int64),
        }


@dataclass
class Coherency(Additive):
    """Welch's estimate from records on (realization, time, station).

    Segments overlap by half, and each loses its mean. One with a gap at a station is left out for
    every pair with that station. Real records keep ω ≥ 0 of the two-sided density.
    """

    segment: int
    step: float
    window: str = "hann"

    def update(self, batch: Array) -> None:
        refuse_infinite(batch)
        batch = batch.reshape(*batch.shape[:2], math.prod(batch.shape[2:]))
        stations, taper = batch.shape[-1], unit_window(self.window, self.segment)
        views = sliding_window_view(batch, self.segment, axis=1)[:, :: -(-self.segment // 2)]
        total, step = math.prod(views.shape[:2]), max(_BLOCK // (stations * self.segment), 1)
        for start in range(0, total, step):
            numbers = np.arange(start, min(start + step, total))
            pieces = widened(views[np.divmod(numbers, views.shape[1])])
            pieces, known = filled(pieces - pieces.mean(-1, keepdims=True))
            if np.iscomplexobj(pieces):
                modes = fft.fftshift(fft.fft(pieces * taper), -1).T
            else:
                modes = fft.rfft(pieces * taper).T
            known = known[..., 0]
            self.add("products", modes @ modes.conj().swapaxes(1, 2))
            self.add("power", abs(modes) ** 2 @ known)
            self.add("segments", known.T @ known)

    def result(self) -> dict[str, Array]:
        products, power, segments = (self.sums[key] for key in ("products", "power", "segments"))
        if not segments.any():
            raise DataError(f"has no {self.segment} values in a row without a gap. Lower `segment`")
        sizes = np.sqrt(power)
        return {
            "station_spectrum": ratio(products * self.step, 2 * math.pi * self.segment * segments),
            "coherency": ratio(products, sizes * sizes.swapaxes(1, 2)),
            "station_segments": np.rint(segments).astype(np.int64),
        }


def _rows(batch: Array, places: int) -> tuple[Array, Array]:
    refuse_infinite(batch)
    return filled(widened(batch).reshape(-1, places))
