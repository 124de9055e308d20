"""Kriging with more observations than a matrix can hold.

K is applied by the method's own convolution, and a sparse approximation of K⁻¹ steers the solution.
The kriging mean is found once, by conjugate gradients. A realization then needs only a few fixed
passes, Chebyshev's: they keep it linear in its noise, and what they leave of the misfit enters the
covariance squared.
"""

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import aslinearoperator

from fieldmill_engine.errors import Refusal
from fieldmill_engine.numerics import memory_budget
from fieldmill_engine.numerics.arrays import Array
from fieldmill_engine.steps.conditioning import functionals, stencils, vecchia
from fieldmill_engine.steps.conditioning.data import MOST_DIRECT, SYSTEM, Data
from fieldmill_engine.steps.conditioning.dense_kriging import JITTER, Unresolved, cholesky
from fieldmill_engine.steps.conditioning.functionals import Sums
from fieldmill_engine.steps.conditioning.model import ModelCovariance
from fieldmill_engine.steps.conditioning.priors import Prior
from fieldmill_engine.steps.conditioning.solvers import Schedule

WIDEST = 128
"""Nodes in the box of an observation, for each realization."""

_NEIGHBOURS = 100
_OWN_IN_A_PLANE, _OWN_IN_SPACE = 16, 8  # Neighbours. In space the boxes' own error is the larger.
_STEADYING = 1e-5  # Of the variance, on the diagonal of the approximation alone.
_MOST_PASSES, _MOST_ITERATIONS = 64, 400
_MOST_WIDE = 2000
_COLUMNS = 32
_MARGIN = 1.02  # On the ends of the spectrum, which Lanczos's method finds from within.


class Iterative:
    def __init__(
        self,
        model: ModelCovariance,
        prior: Prior,
        data: Data,
        sums: Sums,
        explained: Callable[[Array], Array],
        factor: vecchia.Factor,
        aim: float,
    ) -> None:
        """`explained` applies HCHᵀ."""
        self._model, self._prior, self._data, self._sums = model, prior, data, sums
        self._explained, self._aim = explained, aim
        self.root, self._factor = self._rest(), factor

    @cached_property
    def schedule(self) -> Schedule:
        normals = np.random.RandomState(0).standard_normal(len(self._data))  # Its stream is frozen.
        low, high = self._conjugate_gradients(self._factor.root() @ normals, 1e-5)[1]
        return Schedule(*_chebyshev(low / _MARGIN, high * _MARGIN, self._aim))

    def approximate(self, right: Array) -> Array:
        return self._factor.inverse(right)

    def solve(self, right: Array) -> Array:
        """So closely that no value of the kriging is off by more than `aim` times σ."""
        size = math.sqrt(right @ self.approximate(right))
        return self._conjugate_gradients(right, self._aim / size / 2)[0] if size else right

    def whitening(self, rows: Array) -> Callable[[Array], Array]:
        data, matrix = self._data[rows], self._sums[rows].covariance(self._prior)
        for start in range(0, len(rows), _COLUMNS) if self.root is not None else ():
            some = rows[start : start + _COLUMNS]
            units = np.zeros((len(self._data), len(some)))
            units[some, np.arange(len(some))] = 1
            matrix[:, start : start + _COLUMNS] += (self.root @ (self.root.T @ units))[rows]
        lower = cholesky(matrix, JITTER * self._model.variances[data.fields], data)
        return partial(linalg.solve_triangular, lower, lower=True)

    def _conjugate_gradients(self, right: Array, share: float) -> tuple[Array, Array]:
        """The solution, and the least and greatest eigenvalue seen of K times its approximation."""
        out, direction = np.zeros(len(right)), self.approximate(right)
        first = energy = right @ direction
        steps, turns = list[float](), list[float]()
        while energy > share**2 * first:
            image = self._explained(direction)
            if self.root is not None:
                image += self.root @ (self.root.T @ direction)
            if len(steps) == _MOST_ITERATIONS or not direction @ image > 0:
                row = self._data.label(np.abs(direction).argmax())
                raise Unresolved("their kriging system does not converge", row)
            steps.append(energy / (direction @ image))
            out, right = out + steps[-1] * direction, right - steps[-1] * image
            steered = self.approximate(right)
            turns.append(right @ steered / energy)
            direction, energy = steered + turns[-1] * direction, energy * turns[-1]
        if not steps:
            return out, np.ones(2)
        inverse, turned = 1 / np.array(steps), np.array(turns[:-1])
        diagonal = inverse + np.r_[0, turned * inverse[:-1]]
        return out, linalg.eigvalsh_tridiagonal(diagonal, np.sqrt(turned) * inverse[:-1])[[0, -1]]

    def _rest(self) -> Any:
        """R. The own parts of points in boxes are drawn in turn, each given its neighbours."""
        model, data, sums = self._model, self._data, self._sums
        (regressed,) = np.nonzero(~data.on_nodes & ~sums.boxed)
        root = sparse.diags_array(np.sqrt(data.error_variances) * data.on_nodes, format="csr")
        if len(regressed):
            explained = sums[regressed].covariance(self._prior)
            rest = functionals.left_open(model, data[regressed], explained)
            root = root + functionals.placed(rest, regressed, len(data))
        if not sums.boxes:
            return root if root.count_nonzero() else None
        boxed, target = data[sums.boxed], model.system.targets[0]
        own = stencils.own_covariance(target, boxed.places, sums.boxes)

        def covariance(first: Array, second: Array) -> Array:
            return own(first, second) + np.where(first == second, boxed.error_variances[first], 0)

        where = model.scaled(boxed.places)
        count = _OWN_IN_A_PLANE if model.domain.ndim <= 2 else _OWN_IN_SPACE
        memory_budget.reserve(SYSTEM, 55 * (count + 1) ** 2 * len(boxed), 16 * count * len(boxed))
        factor = vecchia.Factor.of(where, count, covariance, definite=False)
        picks = aslinearoperator(sparse.eye_array(len(data), format="csr")[sums.boxed])
        return aslinearoperator(root) + picks.T @ factor.root() @ picks


def steering(model: ModelCovariance, data: Data) -> vecchia.Factor:
    """An approximate factor of the model's covariance of the data."""
    memory_budget.reserve(SYSTEM, 2**26 + 4000 * len(data), 1300 * len(data))
    diagonal = data.error_variances + _STEADYING * model.variances[data.fields]

    def covariance(first: Array, second: Array) -> Array:
        out = np.where(first == second, diagonal[first], 0)
        for j, k in np.ndindex(model.count, model.count):
            pairs: Any = (data.fields[first] == j) & (data.fields[second] == k)
            pairs = pairs if model.count > 1 else ...
            here, there = ([x[each[pairs]] for x in data.places.T] for each in (first, second))
            out[pairs] += model.at(j, here, k, there)
        return out

    return vecchia.Factor.of(model.scaled(data.places), _NEIGHBOURS, covariance)


def is_wanted(model: ModelCovariance, data: Data) -> bool:
    """Also where a matrix would leave the boxes too narrow, as it does in three dimensions.

    The first release made simple kriging by the matrix, and its values are kept.
    """
    if len(data) > MOST_DIRECT:
        _require_simple(model, data)
        return True
    narrow = model.domain.ndim > 2 and functionals.in_boxes(model, data).sum() > _MOST_WIDE
    return bool(narrow and data.drift.size and data.are_points and not data.bounded.any())


def _require_simple(model: ModelCovariance, data: Data) -> None:
    """Refuse what needs the whole matrix."""
    key, most = data.keys[0], f"among more than {MOST_DIRECT:,} observations"
    if data.bounded.any() or not data.are_points:
        what = "bounds" if data.bounded.any() else "means over boxes"
        raise Refusal(f"{key}: there can be no {what} {most}. Thin them, or leave those out.")
    between = ~data.on_nodes & ~functionals.in_boxes(model, data)
    if between.sum() > MOST_DIRECT:
        raise Refusal(
            f"{key}: {between.sum():,} are off the nodes. More than {MOST_DIRECT:,} can be only "
            "within a regular grid, for one field whose model is given by its covariance. Move "
            "them onto nodes, or thin them."
        )


def _chebyshev(low: float, high: float, aim: float) -> tuple[list[tuple[float, float]], float]:
    """The fewest passes that leave no more than `aim` of a misfit's variance, and what they do."""
    centre, half = (high + low) / 2, (high - low) / 2
    passes, ratio = [(0.0, 1 / centre)], half / centre
    left = ratio
    while left**2 > aim and len(passes) < _MOST_PASSES:
        ratio, earlier = 1 / (2 * centre / half - ratio), ratio
        passes.append((ratio * earlier, 2 * ratio / half))
        left *= ratio
    return passes, float(left**2)
