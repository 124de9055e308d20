"""Wrapping a function of integer lags or modes onto a periodic lattice, a block at a time.

A mirrored function, which reversing any one axis leaves as it is, is held on the lattice's `corner`
alone: the indices from 0 to half the size. In 3D that is an eighth of the work and the memory.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft

from fieldmill_engine.domains.grid import Grid
from fieldmill_engine.numerics.arrays import (
    Array,
    Box,
    Shape,
    block_shape,
    boxes,
    negated,
    outer,
    real_planes,
    shape_of,
    signed_modes,
    whole,
)

Function = Callable[[Sequence[Array]], Array]

_PIECE_POINTS = 2**16  # Functions are evaluated in pieces whose temporaries stay cached.
_LARGE_POINTS = 2**26  # From here on, faster cosine transforms repay the loading of Numba.


@dataclass(frozen=True)
class Symmetry:
    """What may be skipped. `even`: f(−j) = conj f(j). `mirrored`: f depends on each |j| alone."""

    even: bool = False
    mirrored: bool = False

    @property
    def halved(self) -> bool:
        """Whether negative last indices are left out."""
        return self.even and not self.mirrored


def corner(lattice: Shape) -> Shape:
    return tuple(m // 2 + 1 for m in lattice)


def held_shape(grid: Grid, lattice: Shape, mirrored: bool) -> Shape:
    return corner(lattice) if mirrored else grid.mode_shape(lattice)


def unfold(values: Array, shape: Shape, box: Box | None = None) -> Array:
    """A box of the array of `shape` that `values` stands for: by its corner, on shorter axes."""
    box = box or whole(shape)
    short = [held != m for held, m in zip(values.shape, shape, strict=True)]
    picks = [np.abs(signed_modes(m)[part]) for m, part in zip(shape, box, strict=True)]
    spans = (slice(pick.min(), pick.max() + 1) for pick in picks)
    values = values[tuple(s if cut else p for s, cut, p in zip(spans, short, box, strict=True))]
    for axis in np.flatnonzero(short)[::-1]:
        values = values.take(picks[axis] - picks[axis].min(), axis)
    return values


def cosine(values: Array, lattice: Shape, axes: Iterable[int], fast: bool = False) -> Array:
    """The unscaled DFT of a mirrored array, from its corner to its corner.

    The `axes` are the last, all the others, or both. To be `fast` is to round otherwise, which
    would change some tied fields: see `Multivariate.hangs_on_rounding`.
    """
    axes, last = [*axes], len(lattice) - 1
    if fast and last and math.prod(lattice) >= _LARGE_POINTS:
        from fieldmill_engine.numerics.fourier import cosine, lines  # They need Numba.

        if all(map(lines.takes, lattice)):
            values = cosine.along_rows(values, lattice[-1]) if last in axes else values
            return cosine.along_columns(values, lattice) if 0 in axes else values
    for axis in axes:
        if lattice[axis] % 2:
            full = fft.irfft(values, lattice[axis], axis, norm="forward")
            values = full.take(range(values.shape[axis]), axis)
        else:
            values = fft.dct(values, 1, axis=axis, overwrite_x=True)
    return values


def nearest(size: int) -> Array:
    """The window that takes the nearer of two indices, and half of each where they tie."""
    window = np.ones(size // 2 + 1)
    window[-1] = 1 if size % 2 else 0.5
    return window


def multiplicity(size: int) -> Array:
    """For how many modes of an axis each of those from 0 to half its size stands."""
    return np.r_[1, 2 * nearest(size)[1:]]


def fold(
    function: Function,
    grid: Grid,
    lattice: Shape,
    windows: list[Array],
    symmetry: Symmetry,
    box: Box,
) -> Array:
    """A box of the windowed function, wrapped on the lattice. Windows cover indices from zero up.

    If the symmetry is `halved`, this gives A such that A(j) + conj A(−j) is the result.
    """
    if symmetry.halved:
        windows = [*windows[:-1], np.r_[windows[-1][0] / 2, windows[-1][1:]]]
    total = np.zeros(shape_of(box))
    counts = [len(window) for window in windows]
    for place, indices in pieces(grid, lattice, counts, symmetry, box):
        values = function(indices)
        total = total.astype(np.result_type(total, values), copy=False)
        factors = outer([window[np.abs(j)] for window, j in zip(windows, indices, strict=True)])
        factors = [factor for factor in factors if (factor != 1).any()]
        total[place] += values * math.prod(factors) if factors else values
    return total


def at_modes(spectrum: Function, grid: Grid, lattice: Shape, symmetry: Symmetry) -> Array:
    """A spectrum at the lattice's modes, averaged over both signs at a Nyquist wavenumber.

    An even spectrum gives the half lattice of a real transform, and a mirrored one the corner.
    """
    held = corner(lattice) if symmetry.even or symmetry.mirrored else lattice
    return at_columns(spectrum, grid, lattice, symmetry, slice(0, held[-1]))


def at_columns(
    spectrum: Function, grid: Grid, lattice: Shape, symmetry: Symmetry, columns: slice
) -> Array:
    """As `at_modes` for a range of the last axis."""
    steps = grid.wavenumber_steps(lattice)

    def by_index(modes: Sequence[Array]) -> Array:
        return spectrum([m * step for m, step in zip(modes, steps, strict=True)])

    box = (*whole(corner(lattice) if symmetry.mirrored else lattice)[:-1], columns)
    values = fold(by_index, grid, lattice, [nearest(m) for m in lattice], symmetry, box)
    for plane in real_planes(lattice[-1]) if symmetry.halved else ():
        if 0 <= (at := plane - columns.start) < values.shape[-1]:
            values[..., at] += negated(values[..., at]).conj()
    return values


def near_axes(spectrum: Function, grid: Grid, symmetry: Symmetry) -> Array:
    """Re R at 0, 1 and 2 steps along each axis, as sums over the grid's modes, in little memory."""
    steps = grid.wavenumber_steps(grid.shape)
    # A mode that the symmetry leaves out is counted with the one that stands for it.
    doubled = [symmetry.mirrored] * (grid.ndim - 1) + [symmetry.mirrored or symmetry.even]
    windows = [
        multiplicity(n) if both else nearest(n) for n, both in zip(grid.shape, doubled, strict=True)
    ]
    counts, total, variance = corner(grid.shape), np.zeros((grid.ndim, 3)), 0.0
    lattice = tuple(2 * count for count in counts)  # Wide enough to keep the two signs apart.
    box = whole([n if both else 2 * n for n, both in zip(counts, doubled, strict=True)])
    for _, modes in pieces(grid, lattice, counts, symmetry, box):
        values = spectrum([m * step for m, step in zip(modes, steps, strict=True)]).real
        factors = outer([window[np.abs(m)] for window, m in zip(windows, modes, strict=True)])
        values = values * math.prod(factors)
        variance += float(values.sum())
        rows = values.sum(-1)
        powers = [rows.sum(tuple({*range(rows.ndim)} - {axis})) for axis in range(rows.ndim)]
        powers.append(values.reshape(-1, values.shape[-1]).sum(0))
        total += [near_axis(*each) for each in zip(powers, modes, grid.shape, strict=True)]
    return (total - total[:, :1] + variance) * math.prod(steps)


def near_axis(power: Array, modes: Array, size: int) -> Array:
    """Its share of Re R at 0, 1 and 2 steps, from the power at some modes of an axis."""
    waves = np.cos(2 * math.pi / size * np.outer(range(3), modes))
    return np.asarray(np.einsum("...m,hm->...h", power, waves))


def pieces(
    grid: Grid, lattice: Shape, counts: Sequence[int], symmetry: Symmetry, box: Box, points: int = 0
) -> Iterator[tuple[Box, list[Array]]]:
    """The indices j with |j| < counts that fall in a box of the lattice, a few `points` at a time.

    Yields where each piece lies in the box, and its signed indices on each axis.
    """
    sides = []
    for axis, (m, count, part) in enumerate(zip(lattice, counts, box, strict=True)):
        both = [(slice(part.start, min(part.stop, count)), 0)]
        if not symmetry.halved or axis < grid.ndim - 1:
            both.append((slice(max(part.start, m - count + 1, 1), part.stop), m))
        sides.append([(span, period) for span, period in both if span.start < span.stop])

    for orthant in itertools.product(*sides):
        spans, periods = zip(*orthant, strict=True)
        for piece in _cut(grid, spans, points or _PIECE_POINTS):
            pairs = zip(piece, box, strict=True)
            yield (
                tuple(slice(s.start - part.start, s.stop - part.start) for s, part in pairs),
                [np.arange(s.start - m, s.stop - m) for s, m in zip(piece, periods, strict=True)],
            )


def parts(grid: Grid, indices: Sequence[Array]) -> Iterator[list[Array]]:
    """A large piece, cut into usual ones."""
    for box in _cut(grid, whole([len(each) for each in indices]), _PIECE_POINTS):
        yield [each[part] for each, part in zip(indices, box, strict=True)]


def _cut(grid: Grid, box: Box, points: int) -> Iterator[Box]:
    """Pieces run along the last axes, but along time first: some models give all times at once."""
    turn, sizes = int(grid.axes[0] == "time"), shape_of(box)
    steps = block_shape(sizes[turn:] + sizes[:turn], points)
    return boxes(box, steps[-turn:] + steps[:-turn])
