"""An entry of a covariance matrix as two parts: one known by mode, and one by lag."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from fieldmill_engine.covariance import folding
from fieldmill_engine.covariance.cross_spectra import Coherent
from fieldmill_engine.covariance.folding import Function
from fieldmill_engine.covariance.models import Model
from fieldmill_engine.covariance.profiles import Parts
from fieldmill_engine.covariance.tabulation import LatticeCovariance
from fieldmill_engine.covariance.target import Entry, Multivariate, Target, terms_of
from fieldmill_engine.covariance.translation import Underlying
from fieldmill_engine.numerics.arrays import Array, Box, Shape


@dataclass(frozen=True, kw_only=True)
class Restated(Model, listed=False):
    """An entry with the symmetry of its whole system, by which scratch is laid out."""

    entry: Entry
    symmetric: bool
    function: Function | None = None
    """In place of its covariance."""

    def covariance(self, lags: Sequence[Array]) -> Array:
        return (self.function or self.entry.covariance)(lags)

    def spectrum(self, wavenumbers: Sequence[Array]) -> Array:
        return self.entry.spectrum(wavenumbers)

    @property
    def mirrored(self) -> bool:
        return self.symmetric

    @property
    def parts(self) -> Parts | None:
        return self.entry.parts


def is_joined(entry: Entry) -> bool:
    """Whether its weights follow from those of its two fields, as they do on a periodic grid."""
    return isinstance(entry, Coherent) and entry.tabulated


def split(entry: Entry) -> tuple[Entry | None, Entry | None]:
    """Its part among the modes, and the rest."""
    if isinstance(entry, Coherent):
        return (entry, None) if entry.tabulated else (None, entry)
    parts = (tuple(t for t in terms_of(entry) if t[0].boxed == boxed) for boxed in (True, False))
    modal, rest = (Target(entry.domain, terms) if terms else None for terms in parts)
    return modal, rest


def underlying(entry: Entry) -> Underlying | None:
    """If the entry is solved for, from that of the values delivered."""
    first = entry if isinstance(entry, Coherent) else terms_of(entry)[0][0]
    return first if isinstance(first, Underlying) else None


def stated(system: Multivariate) -> Multivariate:
    """The system that the config states, from that of the Gaussian fields."""

    def own(entry: Entry) -> Entry:
        return found.entry if (found := underlying(entry)) else entry

    targets = tuple(Target(each.domain, terms_of(own(each))) for each in system.targets)
    return replace(system, targets=targets, crosses=tuple((p, own(e)) for p, e in system.crosses))


def to_lags(weights: Array, lattice: Shape, mirrored: bool) -> Array:
    """The first pass from weights to their covariance, on some columns, which it may overwrite."""
    leading = range(len(lattice) - 1)
    if mirrored:
        return folding.cosine(weights.real, lattice, leading, fast=True)
    return np.asarray(fft.ifftn(weights, axes=leading, norm="forward", overwrite_x=True))


def on_rows(
    half_done: Array, rows: Box | None, lattice: Shape, mirrored: bool
) -> LatticeCovariance:
    """The second pass, from rows of what `to_lags` gave. Without a box they are the first ones."""
    if mirrored:
        values = folding.cosine(half_done, lattice, [len(lattice) - 1], fast=True)
    else:
        values = fft.irfft(half_done, lattice[-1], norm="forward")
    starts = (*(part.start for part in rows), 0) if rows else ()
    return LatticeCovariance(lattice, values, mirrored, starts)
