"""The spectral matrix of several fields (Shinozuka and Harada, Eqs. 7.12 and 7.22)."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import fft

from fieldmill_engine.domains.grid import Grid
from fieldmill_engine.estimators.base import Additive, Centre, DataError, centred, ratio, widened
from fieldmill_engine.estimators.classes import RadialBins
from fieldmill_engine.estimators.periodogram import Periodogram
from fieldmill_engine.numerics.arrays import Array, negated, outer

_GAPS = (
    "has gaps (NaN) or infinite values, and a spectrum needs every value. Fill them, or leave the "
    "spectra out of `compute`: moments, covariances and variograms allow gaps"
)


@dataclass
class Spectra(Additive):
    """S_jk = E[F_j conj F_k], of the fields less their `centres`."""

    grid: Grid
    centres: tuple[Centre, ...]
    window: str | None = None
    detrend: str | None = None
    radial: bool = False
    own: Sequence[Periodogram] = ()

    def __post_init__(self) -> None:
        self.own = self.own or [Periodogram.empty(self.grid, 0.0) for _ in self.centres]

    def update(self, *batches: Array) -> None:
        modes = []
        for j, (batch, centre) in enumerate(zip(batches, self.centres, strict=True)):
            with np.errstate(invalid="ignore"):
                values = centred(batch, centre.value, self.detrend)
                if self._floating:
                    self.add(j, values.sum(0, np.result_type(values, float)))
                if self._pairs:
                    self.own[j].add(found := self.own[j].transform(self._tapered(values)))
                    modes.append(widened(found))
                else:
                    self.own[j].update(self._tapered(values))
            if not np.isfinite(self.own[j].power.flat[0]):
                raise DataError(_GAPS)
        for j, k in self._pairs:
            self.add((j, k), np.einsum("i...,i...->...", modes[j], modes[k].conj()))

    def merge(self, other: Self) -> Self:
        own = [a.merge(b) for a, b in zip(self.own, other.own, strict=True)]
        return replace(super().merge(other), own=own)

    def result(self) -> dict[tuple[Any, ...], Array]:
        """Each key is a statistic, and then the number of its field or of its two."""
        count = self.own[0].count
        own = [each.result()["spectrum"] for each in self.own]
        cross = {pair: self._density(self.sums[pair] / count) for pair in self._pairs}
        if self._floating:
            # Moving every realization by a constant changes only the part that their mean has.
            means = np.array([self.sums[j] / count for j in range(len(own))])
            old, new = (
                self.own[0].transform(self._tapered(centred(means, 0.0, detrend)))
                for detrend in (None, "mean")
            )
            # A known centre stays, but its field's mean still enters the cross terms.
            for j, centre in enumerate(self.centres):
                if not centre.floating:
                    new[j] = old[j]

            def change(j: int, k: int) -> Array:
                return self._density(new[j] * new[k].conj() - old[j] * old[k].conj())

            own = [np.maximum(each + change(j, j).real, 0) for j, each in enumerate(own)]
            cross = {pair: each + change(*pair) for pair, each in cross.items()}
        found: dict[tuple[Any, ...], Array] = {}
        shells = RadialBins(self.grid)
        for j, each in enumerate(own):
            found["spectrum", j] = each
            if self.radial:
                found["radial_spectrum", j] = shells.density(each)
                found["shell_spectrum", j] = shells.mean(each)
        for (j, k), each in cross.items():
            found["cross_spectrum", j, k] = each
            sizes = np.sqrt(own[j]) * np.sqrt(own[k])
            found["coherence", j, k] = np.minimum(ratio(abs(each), sizes), 1)
            found["phase", j, k] = np.angle(each)
        return found

    @property
    def _floating(self) -> bool:
        return any(centre.floating for centre in self.centres)

    @property
    def _pairs(self) -> list[tuple[int, int]]:
        return list(itertools.combinations(range(len(self.centres)), 2))

    def _tapered(self, values: Array) -> Array:
        if self.window:
            for taper in outer([unit_window(self.window, n) for n in self.grid.shape]):
                values = values * taper.astype(values.real.dtype)
        return values

    def _density(self, products: Array) -> Array:
        grid, kept = self.grid, products.shape[-1]
        full = np.zeros(grid.shape, complex)
        full[..., :kept] = products
        full[..., kept:] = negated(full)[..., kept:].conj()
        cell = math.prod(grid.wavenumber_steps(grid.shape))
        return np.asarray(fft.fftshift(full) / (grid.size**2 * cell))


def unit_window(name: str, size: int) -> Array:
    """Scaled to a mean square of 1, so that it keeps the expected power."""
    from scipy.signal import get_window  # Slow to import.

    window = get_window(("tukey", 0.5) if name == "tukey" else name, size)
    return np.asarray(window / np.sqrt(np.square(window).mean()))
