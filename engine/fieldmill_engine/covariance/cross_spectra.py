"""Cross-covariances, from coherence or from a whole matrix of spectra, and their validity."""

import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import astuple, dataclass, replace
from functools import cache, cached_property
from typing import Any

import numpy as np

from fieldmill_engine.covariance import circulant, coherence_in_space, folding
from fieldmill_engine.covariance.folding import Symmetry
from fieldmill_engine.covariance.models.spectral import Spectral
from fieldmill_engine.covariance.profiles import Parts
from fieldmill_engine.covariance.tabulation import Tabulation
from fieldmill_engine.covariance.target import Entry, Multivariate, Pair, Target
from fieldmill_engine.domains.base import WAVENUMBER_NAMES, Domain
from fieldmill_engine.domains.grid import Grid
from fieldmill_engine.errors import ModelError
from fieldmill_engine.numerics.arrays import Array, Shape, outer, whole

Matrix = Callable[[Sequence[Array]], Array]
"""From one vector of wavenumbers per axis to an array that ends in two axes of variables."""

_ROUNDING = 1e-9


@dataclass(frozen=True)
class Coherence:
    """S_fg = value · exp(−|κ∘decay|) · e^(iκ·shift) · √(S_ff S_gg). Tuples are by axis."""

    value: float
    shift: tuple[float, ...]
    decay: tuple[float, ...]

    def __call__(self, wavenumbers: Sequence[Array]) -> Array:
        return self.at(outer(wavenumbers))

    def at(self, wavenumbers: Sequence[Array]) -> Array:
        """From one array per axis, which broadcast together."""
        parts = list(zip(wavenumbers, self.shift, self.decay, strict=True))
        phase = math.prod(np.exp(1j * k * shift) for k, shift, _ in parts)
        return self.value * phase * np.exp(-np.sqrt(sum((k * d) ** 2 for k, _, d in parts if d)))


@dataclass(frozen=True)
class Coherent:
    """The cross-covariance of two fields with a given coherence."""

    first: Target
    second: Target
    coherence: Coherence
    given: folding.Function | None = None
    """Stands in for the table, where a method computes the same from modes that suit it better."""

    @property
    def domain(self) -> Domain:
        return self.first.domain

    @property
    def grid(self) -> Grid:
        return self.first.grid

    @property
    def mirrored(self) -> bool:
        return self.first.mirrored and self.second.mirrored and not any(self.coherence.shift)

    @property
    def spectral(self) -> bool:
        return self.first.spectral or self.second.spectral

    @property
    def uncertainty(self) -> float:
        exact = self._ratio or self.given or all(self.domain.periodic)
        return 0.0 if exact else self._table.uncertainty

    @property
    def tabulated(self) -> bool:
        return not self._ratio

    def periodized(self) -> "Coherent":
        return Coherent(self.first.periodized(), self.second.periodized(), self.coherence)

    @property
    def parts(self) -> Parts | None:
        if not (self._ratio and (own := self.first.parts)):
            return None
        moved = replace(own, shift=tuple(self._steps.tolist()))
        return moved.scaled(self.coherence.value * math.sqrt(self._ratio))

    def covariance(self, lags: Sequence[Array]) -> Array:
        if not self._ratio:
            return (self.given or self._table)(lags)
        moved = [lag + step for lag, step in zip(lags, self._steps, strict=True)]
        return self.coherence.value * math.sqrt(self._ratio) * self.first.covariance(moved)

    def covariance_at(self, lags: Sequence[Array]) -> Array:
        if not self._ratio:
            raise ModelError("this coherence has no covariance between grid points")
        moved = [lag + step for lag, step in zip(lags, self._steps, strict=True)]
        return self.coherence.value * math.sqrt(self._ratio) * self.first.covariance_at(moved)

    @property
    def _steps(self) -> Array:
        return np.round(np.divide(self.coherence.shift, self.grid.spacing), 9)

    def spectrum(self, wavenumbers: Sequence[Array]) -> Array:
        product = self.first.spectrum(wavenumbers) * self.second.spectrum(wavenumbers)
        return self.coherence(wavenumbers) * np.sqrt(np.maximum(product, 0))

    def at(self, wavenumbers: Sequence[Array], weights: Callable[[Target], Array]) -> Array:
        """The cross weights of any waves, from each field's own."""
        first, second = (np.maximum(weights(each).real, 0) for each in (self.first, self.second))
        return self.coherence.at(wavenumbers) * np.sqrt(first * second)

    def joined(self, lattice: Shape, weights: Callable[[Target], Array]) -> Array:
        """The cross weights of a lattice, from each field's own."""
        shape, own = self.grid.mode_shape(lattice), map(weights, (self.first, self.second))
        product = math.prod(folding.unfold(np.maximum(w.real, 0), shape) for w in own)
        symmetry = Symmetry(even=not self.grid.complex)
        return folding.at_modes(self.coherence, self.grid, lattice, symmetry) * np.sqrt(product)

    @cached_property
    def _ratio(self) -> float | None:
        """S_gg/S_ff, where it is a constant and R_fg is therefore R_ff scaled and moved."""
        a, b = self.first.terms, self.second.terms
        if self.spectral or any(self.coherence.decay) or [m for m, _ in a] != [m for m, _ in b]:
            return None
        ratio = self.second.variance / self.first.variance
        alike = all(math.isclose(f * ratio, g) for (_, f), (_, g) in zip(a, b, strict=True))
        return ratio if alike else None

    @cached_property
    def _table(self) -> Tabulation:
        """Otherwise the coherence joins the two spectra as the grid has them, aliasing included."""

        def cross_weights(lattice: Shape) -> Array:
            return self.joined(
                lattice, lambda own: circulant.eigenvalues(own, lattice, "blend", True)
            )

        scale = math.sqrt(self.first.variance * self.second.variance)
        return Tabulation(self.grid, cross_weights, scale)


def from_coherence(
    names: Sequence[str], targets: Sequence[Target], pairs: Mapping[Pair, Coherence]
) -> Multivariate:
    """`pairs` gives the coherence of (j, k) for j > k."""
    domain, n = targets[0].domain, len(targets)
    if not domain.regular:
        return _in_space(names, targets, pairs)
    grid = targets[0].grid

    def matrix(wavenumbers: Sequence[Array]) -> Array:
        values = np.zeros((*map(len, wavenumbers), n, n), complex) + np.eye(n)
        for (j, k), coherence in pairs.items():
            values[..., j, k] = coherence(wavenumbers)
            values[..., k, j] = values[..., j, k].conj()
        return values

    if n > 2:  # Two fields are valid with any coherence up to 1.
        varies = any(any(each.shift) or any(each.decay) for each in pairs.values())
        require_valid(matrix, grid if varies else replace(grid, shape=(1,) * grid.ndim), names)
    shifts = np.abs([coherence.shift for coherence in pairs.values()]).max(axis=0)
    crosses = {(j, k): Coherent(targets[j], targets[k], c) for (j, k), c in pairs.items()}
    return Multivariate(
        tuple(targets),
        tuple(crosses.items()),
        tuple(math.ceil(shift / dx) for shift, dx in zip(shifts, grid.spacing, strict=True)),
        tabulated=any(each.tabulated for each in crosses.values()),
    )


def _in_space(
    names: Sequence[str], targets: Sequence[Target], pairs: Mapping[Pair, Coherence]
) -> Multivariate:
    """Shifts that do not agree with each other are left for the certificate to find."""
    matrix = np.eye(len(names))
    for (j, k), each in pairs.items():
        matrix[j, k] = matrix[k, j] = each.value
    if np.linalg.eigvalsh(matrix)[0] < -_ROUNDING:
        raise ModelError(f"the matrix of the coherences {indefinite(matrix, names)}")
    cross = coherence_in_space.cross_covariance
    crosses = (((j, k), cross(targets[j], targets[k], *astuple(c))) for (j, k), c in pairs.items())
    return Multivariate(tuple(targets), tuple(crosses))


def with_tables(
    system: Multivariate, compute: Callable[[], Iterable[tuple[Pair, folding.Function]]]
) -> Multivariate:
    """With covariances, computed when first needed, in place of the tables of `Coherent`."""
    found = cache(lambda: dict(compute()))

    def restated(pair: Pair, entry: Entry) -> Entry:
        if isinstance(entry, Coherent) and entry.tabulated:
            return replace(entry, given=lambda lags: found()[pair](lags))
        return entry

    return replace(system, crosses=tuple((p, restated(p, entry)) for p, entry in system.crosses))


@dataclass(frozen=True, kw_only=True)
class _MatrixEntry(Spectral, listed=False):
    name = "cross_spectrum"

    matrix: Matrix
    pair: Pair
    mirrored = False

    def spectrum(self, wavenumbers: Sequence[Array]) -> Array:
        values = self.matrix(wavenumbers)[..., self.pair[0], self.pair[1]]
        return values.real if self.pair[0] == self.pair[1] else values

    def variance_beyond_nyquist(self) -> float:
        return math.nan  # The matrix is never asked for its values there.


def from_matrix(names: Sequence[str], grid: Grid, matrix: Matrix) -> Multivariate:
    require_valid(matrix, grid, names)
    own = [_MatrixEntry(domain=grid, matrix=matrix, pair=(j, j)) for j in range(len(names))]
    for name, entry in zip(names, own, strict=True):
        if not entry.variance > 0:
            raise ModelError(f"the matrix gives {name} no power on this grid. Remove that field")
    crosses = []
    for k, j in itertools.combinations(range(len(names)), 2):
        scale = math.sqrt(own[j].variance * own[k].variance)
        cross = _MatrixEntry(domain=grid, matrix=matrix, pair=(j, k), error_scale=scale)
        crosses.append(((j, k), cross))
    return Multivariate(tuple(Target(grid, ((entry, 1.0),)) for entry in own), tuple(crosses))


def evaluate_matrix(
    function: Callable[..., Any], axes: Sequence[str], size: int, wavenumbers: Sequence[Array]
) -> Array:
    """Call a user's function with `kx`, `ky`, `kz` and `omega`, all of one shape."""
    full = np.meshgrid(*wavenumbers, indexing="ij")
    values = function(**{WAVENUMBER_NAMES[a]: k for a, k in zip(axes, full, strict=True)})
    shape = (*full[0].shape, size, size)
    try:
        if isinstance(values, list | tuple):
            cells = [np.broadcast_to(cell, shape[:-2]) for row in values for cell in row]
            values = np.stack(cells, axis=-1).reshape(shape)
        if np.shape(values)[-2:] != (size, size):
            raise ValueError
        return np.broadcast_to(np.asarray(values, complex), shape)
    except (ValueError, TypeError):
        raise ModelError(
            f"the function must return {size} lists of {size} arrays, or one array whose last two "
            f"axes are {size} × {size}"
        ) from None


def require_valid(matrix: Matrix, grid: Grid, names: Sequence[str]) -> None:
    """Refuse a matrix that is not a cross-spectrum at one of the grid's wavenumbers."""
    steps = grid.wavenumber_steps(grid.shape)

    def check(modes: Sequence[Array]) -> None:
        wavenumbers = [m * step for m, step in zip(modes, steps, strict=True)]
        values = matrix(wavenumbers)

        def refuse(where: Array, problem: Callable[[tuple[Any, ...]], str]) -> None:
            if where.any():
                index = tuple(np.argwhere(where)[0])
                parts = zip(grid.axes, wavenumbers, index, strict=False)
                at = ", ".join(f"{WAVENUMBER_NAMES[a]} = {k[i] + 0:.4g}" for a, k, i in parts)
                raise ModelError(f"at {at}, the cross-spectral matrix {problem(index)}")

        def pair(index: tuple[Any, ...]) -> str:
            return f"for {names[index[-2]]} and {names[index[-1]]}"

        refuse(~np.isfinite(values), lambda i: f"is not finite {pair(i)}. Give it a value there")
        size = np.sqrt(np.abs(np.einsum("...jj->...j", values)))
        size = np.maximum(size, 1e-100 + 1e-12 * size.max(axis=-1, keepdims=True))
        size = size[..., None] * size[..., None, :]
        unit = values / size
        refuse(
            np.abs(unit - np.swapaxes(unit, -1, -2).conj()) > _ROUNDING,
            lambda i: f"is not Hermitian {pair(i)}. Make S_gf the conjugate of S_fg",
        )
        if not grid.complex:
            refuse(
                np.abs(matrix([-k for k in wavenumbers]).conj() / size - unit) > _ROUNDING,
                lambda i: (
                    f"is not the conjugate of that at −κ {pair(i)}, as real fields need. "
                    'Correct it, or set output.dtype = "complex64"'
                ),
            )
        try:  # Far faster than eigenvalues.
            np.linalg.cholesky(unit + _ROUNDING * np.eye(len(names)))
        except np.linalg.LinAlgError:
            least = np.linalg.eigvalsh(unit)[..., 0]
            refuse(least < -_ROUNDING / 2, lambda i: indefinite(unit[i], names))

    counts, symmetry = folding.corner(grid.shape), Symmetry(even=not grid.complex)
    for _, modes in folding.pieces(grid, grid.shape, counts, symmetry, whole(grid.shape)):
        check(modes)


def indefinite(matrix: Array, names: Sequence[str]) -> str:
    """The end of a refusal, naming the variables of the most negative eigenvector."""
    values, vectors = np.linalg.eigh(matrix)
    involved = [name for name, part in zip(names, vectors[:, 0], strict=True) if abs(part) > 1e-3]
    return (
        f"of {', '.join(involved)} is not non-negative definite (eigenvalue {values[0]:.3g}), so "
        "no fields have it. Weaken the terms between them, or make them agree"
    )
