"""Covariances and variograms on a grid, without wrap-around (Shinozuka and Harada, Eq. 7.17)."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from fieldmill_engine.domains.grid import Grid
from fieldmill_engine.estimators.base import (
    Additive,
    Centre,
    centred,
    filled,
    ratio,
    refuse_infinite,
    widened,
)
from fieldmill_engine.estimators.classes import LagClasses
from fieldmill_engine.numerics.arrays import Array, Shape, fast_size


@dataclass
class Covariance(Additive):
    """E[f(x + ξ) conj g(x)] at lags of up to `reach` steps either way. With one centre, g is f."""

    grid: Grid
    reach: Shape
    centres: tuple[Centre, ...] = (Centre(),)
    detrend: str | None = None
    classes: LagClasses | None = None

    def update(self, *batches: Array) -> None:
        for batch in batches:
            refuse_infinite(batch)
        fields = [
            centred(widened(batch), centre.value, self.detrend)
            for batch, centre in zip(batches, self.centres, strict=True)
        ]
        if all(np.isfinite(field).all() for field in fields):
            # Whole realizations have one mask, so their margins can be found once, from sums.
            self.add("whole", len(fields[0]))
            self.add("totals", np.array([f.sum(0) for f in (*fields, abs(fields[0]) ** 2)]))
            counts = [field.size for field in fields]
        else:
            fields, masks = map(list, zip(*map(filled, fields), strict=True))
            self.add("margins", self._margins([*fields, abs(fields[0]) ** 2], masks, 1))
            counts = [int(mask.sum()) for mask in masks]
        modes = [self._transform(field) for field in fields]
        self.add("products", _products(modes[0], modes[-1]))
        self.add("sums", np.array([field.sum() for field in fields]))
        self.add("counts", np.array(counts))

    def result(self) -> dict[str, Array]:
        """Lag 0 is in the middle. `covariance` is divided by the `pairs` at each lag."""
        margins = self.sums.get("margins", 0)
        if "whole" in self.sums:
            totals, ones = list(self.sums["totals"][:, None]), np.ones((1, *self.grid.shape))
            margins = margins + self._margins(totals, [ones], self.sums["whole"])
        ahead, behind, squares, pairs = margins
        products, pairs = self._at_lags(self.sums["products"]), np.rint(pairs.real)
        found = {"pairs": pairs.astype(np.int64)}
        if len(self.centres) == 1:
            halves = np.maximum((squares + np.flip(squares)).real / 2 - products.real, 0)
            halves[self.reach] = 0
            found["variogram"] = ratio(halves, pairs)
            if self.classes:
                found |= self._directional(self.classes, halves, pairs)
        if any(floating := [centre.floating for centre in self.centres]):
            means = ratio(self.sums["sums"], self.sums["counts"]) * floating
            f, g = means[0], means[-1].conj()
            products = products - f * behind - ahead * g + f * g * pairs
        found["covariance"] = ratio(products, pairs)
        found["covariance_biased"] = ratio(products, pairs[self.reach])
        return found

    def _directional(self, classes: LagClasses, halves: Array, pairs: Array) -> dict[str, Array]:
        """From the lags in space at one instant. Each pair is there twice, at ξ and at −ξ."""
        lags = [
            np.arange(-r, r + 1) * dx for r, dx in zip(self.reach, self.grid.spacing, strict=True)
        ]
        if self.grid.ndim > 1 and self.grid.axes[0] == "time":
            lags, halves, pairs = lags[1:], halves[self.reach[0]], pairs[self.reach[0]]
        rows = np.reshape(np.meshgrid(*lags, indexing="ij"), (len(lags), -1))
        return classes.variogram(classes.sums(rows, halves.ravel() / 2, pairs.ravel() / 2))

    def _margins(self, values: list[Array], masks: list[Array], repeats: int) -> Array:
        """Over the pairs at each lag, the sums of f, conj g, |f|² and 1."""
        *fields, squares = map(self._transform, values)
        known = [self._transform(mask) for mask in masks]
        factors = [
            (fields[0], known[-1]),
            (known[0], fields[-1]),
            (squares, known[-1]),
            (known[0] * repeats, known[-1]),
        ]
        return np.array([self._at_lags(_products(a, b)) for a, b in factors])

    @property
    def _lattice(self) -> Shape:
        return tuple(fast_size(n + r) for n, r in zip(self.grid.shape, self.reach, strict=True))

    @property
    def _axes(self) -> range:
        return range(-self.grid.ndim, 0)

    def _transform(self, values: Array) -> Array:
        return np.asarray(
            (fft.fftn if self.grid.complex else fft.rfftn)(values, self._lattice, self._axes)
        )

    def _at_lags(self, products: Array) -> Array:
        sums = (fft.ifftn if self.grid.complex else fft.irfftn)(products, self._lattice)
        return np.asarray(sums[np.ix_(*(np.arange(-r, r + 1) for r in self.reach))])


def _products(a: Array, b: Array) -> Array:
    return np.asarray(np.einsum("i...,i...->...", a, b.conj()))
