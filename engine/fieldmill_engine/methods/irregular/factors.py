"""The cross-spectral matrix of all sites and fields at each mode, and its Cholesky factor."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import fft

from fieldmill_engine.covariance.models.records import Record
from fieldmill_engine.covariance.models.white import White
from fieldmill_engine.covariance.target import Multivariate, Target
from fieldmill_engine.methods.irregular.pairs import Pairs
from fieldmill_engine.methods.irregular.sites import Sites
from fieldmill_engine.numerics import threads
from fieldmill_engine.numerics.arrays import (
    Array,
    Shape,
    boxes,
    half_shape,
    outer,
    signed_modes,
    whole,
)

MOST_BYTES = 3 * 2**28
"""Of matrices that wait to be factored. More than that takes several passes over the model."""

_PIECE = 2**16
_BATCH = 2**18  # Entries that are factored together. Stored values depend on it.
_FFT_ROUNDING = 2e-15


@dataclass(frozen=True, eq=False)
class Factors:
    """A variable is one field at one site, and is numbered site × fields + field."""

    system: Multivariate
    sites: Sites
    lattice: Shape
    """On the axes along which the sites repeat."""
    digits: int

    @property
    def fields(self) -> int:
        return len(self.system.targets)

    @property
    def order(self) -> int:
        return len(self.sites) * self.fields

    @cached_property
    def real(self) -> bool:
        """If so, modes that differ only in their signs share a matrix."""
        return self.system.mirrored or not self.lattice or self.passage is not None

    @property
    def held(self) -> Shape:
        """The modes that have a matrix of their own."""
        return tuple(m // 2 + 1 for m in self.lattice) if self.real else half_shape(self.lattice)

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(float if self.real else complex)

    @property
    def entries(self) -> int:
        """The real numbers in the lower halves of all matrices."""
        pairs = len(self.sites) * (len(self.sites) + 1) // 2
        return math.prod(self.held) * pairs * self.fields**2 * (2 - self.real)

    @property
    def passes(self) -> int:
        return -(-8 * self.entries // MOST_BYTES)

    @cached_property
    def in_time(self) -> bool:
        """Whether a model gives its spectra, so that a pass costs only its own modes."""
        return self.sites.along == ("time",) and any(m.spectral for m in self.system.models)

    @cached_property
    def passage(self) -> Array | None:
        """Each variable's phase at each frequency, where all waves pass at one velocity.

        It is left out of the matrices, which are then real.
        """
        models = [model for model, _ in self.system.terms if not isinstance(model, White)]
        records = [model for model in models if isinstance(model, Record)]
        if self.system.mirrored or not self.in_time or len(records) < len(models):
            return None
        if any(each.velocity != records[0].velocity for each in records):
            return None
        lags = self.sites.lags(np.arange(len(self.sites)), np.zeros(1, int), [np.zeros(1)])
        delays = np.repeat(records[0].delays(lags[1:]), self.fields)
        return np.asarray(np.exp(-1j * records[0].power(self.lattice[0])[0][:, None] * delays))

    def __iter__(self) -> Iterator[tuple[slice, Array]]:
        """A few modes at a time, with their lower factors. What is negligible in them is zero."""
        count, batch = math.prod(self.held), max(_BATCH // self.order**2, 1)
        rows, columns = np.tril_indices(len(self.sites))
        passes = self.passes * (8 if self.in_time else 1)
        for (modes,) in boxes(whole([count]), [-(-count // (passes * batch)) * batch]):
            packed = self._spectra(rows, columns, modes)
            for (part,) in boxes(whole(packed.shape[:1]), [batch]):
                shape = (part.stop - part.start, *(len(self.sites), self.fields) * 2)
                matrices = np.zeros(shape, self.dtype)
                for j, k in np.ndindex(self.fields, self.fields):
                    matrices[:, :, j, :, k][:, rows, columns] = packed[part, j, k]
                lower = self._factored(matrices.reshape(-1, self.order, self.order))
                yield slice(modes.start + part.start, modes.start + part.stop), lower
            del packed

    def _spectra(self, rows: Array, columns: Array, modes: slice) -> Array:
        out = np.empty((modes.stop - modes.start, self.fields, self.fields, len(rows)), self.dtype)
        sizes = zip(self.lattice, self.held, strict=True)
        steps = outer([np.arange(n) if self.real else signed_modes(m) for m, n in sizes])
        spread = (..., *[None] * len(steps))
        for (part,) in boxes(whole(rows.shape), [max(_PIECE // math.prod(self.held), 8)]):
            lags = self.sites.lags(rows[part][spread], columns[part][spread], steps)
            for j, k in np.ndindex(self.fields, self.fields):
                out[:, j, k, part] = self._weights(j, k, lags, modes).T
        return out

    def _weights(self, j: int, k: int, lags: list[Array], modes: slice) -> Array:
        entry = self.system.entries.get((max(j, k), min(j, k)))
        if not (self.in_time and isinstance(entry, Target)):
            return self._transformed(self.system.covariance_at(j, k, lags), modes)
        lags, total = lags if j >= k else [-lag for lag in lags], np.zeros(())
        space = [lag[..., 0] if lag.ndim else lag for lag in lags[1:]]
        for model, factor in entry.terms:
            if not isinstance(model, Record):
                total = total + factor * self._transformed(model.covariance_at(lags), modes)
                continue
            model = model if self.passage is None else replace(model, velocity=None)
            total = total + factor * model.spectra_in_time(space, self.lattice[0], modes)
        return total

    def _transformed(self, covariance: Array, modes: slice) -> Array:
        if not self.real:
            covariance = fft.rfftn(covariance, axes=range(1, covariance.ndim), norm="forward")
        for axis, size in enumerate(self.lattice if self.real else (), start=1):
            if size % 2:
                unfolded = covariance.take(np.abs(signed_modes(size)), axis)
                covariance = fft.rfft(unfolded, axis=axis, norm="forward").real
            else:
                covariance = fft.dct(covariance, 1, axis=axis, norm="forward")
        return covariance.reshape(len(covariance), -1)[:, modes]

    def _factored(self, matrices: Array) -> Array:
        """A little is added to the diagonal for rounding. Beyond that, eigenvalues are clipped."""
        deviations = np.tile(np.sqrt(self.system.variances), len(self.sites))
        matrices /= deviations * deviations[:, None]
        diagonal = np.einsum("mii->mi", matrices)
        noise = _FFT_ROUNDING * math.sqrt(self.order / math.prod(self.lattice))
        power = np.maximum(diagonal.real, 0)
        if not (live := power > noise).all():  # As at a pole, which has no order but 0.
            matrices *= live[:, :, None] & live[:, None]
        jitter, cut = noise + max(10.0 ** (-2 * self.digits), 1e-14) * power, 10.0**-self.digits
        with threads.one_blas_thread():
            lower = _cholesky(matrices, power, jitter)
        least = np.where(live, cut * np.sqrt(power), np.inf)
        lower *= (np.abs(lower) > least[:, :, None]) * deviations[:, None]
        return lower

    def pairs(self, probes: Array) -> tuple[list[Pairs], int]:
        """Of some sites with all, at every lag; and how many real numbers the factors have."""
        fields, count = self.fields, math.prod(self.held)
        rows = (probes[:, None] * fields + np.arange(fields)).ravel()
        spectra, power = (
            np.empty((len(rows), self.order, count), self.dtype),
            np.empty((self.order, count)),
        )
        entries = 0
        for modes, lower in self:
            spectra[..., modes] = np.moveaxis(lower[:, rows] @ lower.conj().swapaxes(1, 2), 0, -1)
            power[:, modes] = np.einsum("mij,mij->im", lower, lower.conj()).real
            entries += int(column_lengths(lower).sum()) * (2 - self.real)
        if self.passage is not None:
            spectra = spectra * self.passage.T[rows, None] * self.passage.T.conj()
        variances = self._covariance(power, [np.zeros(1, int)] * len(self.lattice))
        sizes = zip(self.sites.counts, self.lattice, strict=True)
        steps = [np.arange(0 if self.system.mirrored else 1 - n, n) for n, _ in sizes]
        spread, everyone, found = (..., *[None] * len(steps)), np.arange(len(self.sites)), []
        lags = self.sites.lags(probes[:, None][spread], everyone[spread], outer(steps))
        for j, k in np.ndindex(fields, fields):
            own = spectra[j::fields, k::fields]
            ends = variances[rows[j::fields], None], variances[k::fields]
            found.append(Pairs((j, k), lags, self._covariance(own, steps), ends))
            if j == k:
                found += self._bends(j, probes, own[np.arange(len(probes)), probes], ends[0])
        return found, entries

    def _bends(self, j: int, probes: Array, spectra: Array, variances: Array) -> Iterator[Pairs]:
        for axis in (axis for axis, n in enumerate(self.sites.counts) if n > 2):
            ways = np.eye(len(self.lattice), dtype=int)[axis]
            steps = [np.array([1, 2]) if way else np.zeros(1, int) for way in ways]
            made = self._covariance(spectra, steps).reshape(-1, 2)
            lags = self.sites.lags(probes[:, None], probes[:, None], steps)
            yield Pairs((j, j), lags, made, (variances.reshape(-1, 1),) * 2, bends=True)

    def _covariance(self, spectra: Array, steps: list[Array]) -> Array:
        """From the held modes, which are the last axis."""
        values = spectra.reshape(*spectra.shape[:-1], *self.held)
        for axis, (size, lags) in enumerate(zip(self.lattice, steps, strict=True), -len(steps)):
            inverse = fft.irfft if self.real or axis == -1 else fft.ifft
            values = inverse(values, size, axis, "forward").take(lags % size, axis)
        return values.real


def _cholesky(matrices: Array, power: Array, jitter: Array) -> Array:
    diagonal = np.einsum("mii->mi", matrices)
    for more in 1, 30, 1000:
        diagonal[...] = power + more * jitter
        with suppress(np.linalg.LinAlgError):
            return np.linalg.cholesky(matrices)
    diagonal[...] = power
    values, vectors = np.linalg.eigh(matrices)
    values = np.maximum(values, 0) + 1e-14 * values[:, -1:].clip(0) + jitter.min(1, keepdims=True)
    return np.linalg.cholesky(vectors * values[:, None] @ vectors.conj().swapaxes(1, 2))


def column_lengths(lower: Array) -> Array:
    """From the diagonal down to the last entry that is not zero."""
    kept, order = lower[:, ::-1] != 0, lower.shape[-1]
    return np.where(kept.any(axis=1), order - kept.argmax(axis=1) - np.arange(order), 0)
