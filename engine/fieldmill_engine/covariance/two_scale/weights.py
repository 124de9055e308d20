"""The weights of both scales: of the waves, and of the modes of the lattice."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft

from fieldmill_engine.covariance import folding
from fieldmill_engine.covariance.folding import Symmetry
from fieldmill_engine.covariance.profiles import Parts, Profile
from fieldmill_engine.covariance.two_scale import window
from fieldmill_engine.covariance.two_scale.aliases import Aliases
from fieldmill_engine.covariance.two_scale.split import Split
from fieldmill_engine.domains.grid import Grid
from fieldmill_engine.numerics.arrays import (
    Array,
    Box,
    Shape,
    block_shape,
    boxes,
    outer,
    shape_of,
    whole,
)

_BLOCK_POINTS = 2**20


@dataclass(frozen=True)
class Scales:
    """Without a `split`, all is on the lattice, whose covariance is then the sum of all images."""

    grid: Grid
    parts: Parts
    split: Split | None
    mirrored: bool
    """Whether the weights of the lattice are held on its corner."""

    def long(self) -> Array:
        """The weight of each wave."""
        assert self.split
        waves, volumes = self.split.quadrature(self.grid)
        k = waves.wavenumbers()
        total = self.split.takes(None) * self._white + sum(
            factor * profile.spectrum(k)
            for profile, factor in self.parts.terms
            if self.split.takes(profile)
        )
        return np.asarray(total * window.inside(self.split.scaled(k)) * volumes * self._phase(k))

    def short(self, lattice: Shape) -> Array:
        """The weights of the lattice."""
        shape = folding.held_shape(self.grid, lattice, self.mirrored)
        held = np.empty(shape, float if self.mirrored else complex)
        for rows in boxes(whole(shape[:-1]), block_shape(shape[:-1], _BLOCK_POINTS // shape[-1])):
            held[rows] = self.along_rows(lattice, rows)
        return self.along_columns(lattice, held, slice(0, shape[-1]))

    def along_rows(self, lattice: Shape, rows: Box) -> Array:
        """The aliases' covariance, wrapped on some rows of the lattice and transformed on them."""
        box = (*rows, slice(0, lattice[-1] // 2 + 1 if self.mirrored else lattice[-1]))
        values = np.zeros(shape_of(box))
        for aliases, factor in self._aliases:
            values += factor * aliases.wrap(lattice, box, self.parts.shift)
        if self.mirrored:
            return folding.cosine(values, lattice, [self.grid.ndim - 1])
        return (fft.fft if self.grid.complex else fft.rfft)(values)

    def along_columns(self, lattice: Shape, values: Array, columns: slice) -> Array:
        """From `columns` of what `along_rows` gave, which it may overwrite."""
        leading = range(len(lattice) - 1)
        if self.mirrored:
            values = folding.cosine(values, lattice, leading)
        else:
            values = fft.fftn(values, axes=leading, overwrite_x=True)
        symmetry = Symmetry(not self.grid.complex, self.mirrored)
        sampled = folding.at_columns(self._sampled, self.grid, lattice, symmetry, columns)
        values += sampled * (2 * math.pi) ** len(lattice)
        values /= math.prod(lattice)
        return values

    def _sampled(self, wavenumbers: Sequence[Array]) -> Array:
        k = outer([each * dx for each, dx in zip(wavenumbers, self.grid.spacing, strict=True)])
        share = window.outside(self.split.scaled(k)) if self.split else np.ones(())
        total = np.zeros([len(each) for each in wavenumbers])
        total += self._white * (share if self._taken(None) else 1)
        for profile, factor in self.parts.terms:
            values = factor * profile.spectrum(k)  # It may be infinite at k = 0.
            total += np.where(share > 0, values, 0) * share if self._taken(profile) else values
        for aliases, factor in self._aliases:
            total -= factor * aliases.spectrum(k)
        return np.asarray(total * self._phase(k))

    def _taken(self, profile: Profile | None) -> bool:
        return bool(self.split and self.split.takes(profile))

    @property
    def _white(self) -> float:
        """The nugget's density. Moved by part of a step, it meets no lag of the grid."""
        whole_steps = all(step == round(step) for step in self.parts.shift)
        return whole_steps * self.parts.nugget / (2 * math.pi) ** self.grid.ndim

    def _phase(self, k: Sequence[Array]) -> Array | int:
        steps = zip(k, self.parts.shift, strict=False)
        return math.prod(np.exp(1j * each * step) for each, step in steps if step)

    @cached_property
    def _aliases(self) -> list[tuple[Aliases, float]]:
        found = []
        for profile, factor in self.parts.terms:
            ratio = self.split and profile.ratio(self.split.matrix)
            width = ratio * self.split.width if self.split and ratio else math.inf
            if aliases := Aliases.of(profile, width):
                found.append((aliases, factor))
        return found
