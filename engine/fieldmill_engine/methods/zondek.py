"""Zondek's method: weights that are the spectrum's integral over each mode's cell, and its bounds.

B. Zondek, Numerical Simulation of Stochastic Processes, NWL TR-2614 (1971).
"""

import math
from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from fieldmill_engine.covariance import folding
from fieldmill_engine.covariance.target import Entry, Multivariate, Target
from fieldmill_engine.domains.grid import Grid
from fieldmill_engine.features import Feature
from fieldmill_engine.methods.base import Certified, Method, Outline, Problem, Recipe
from fieldmill_engine.methods.lattice import memory, padding, weights
from fieldmill_engine.methods.spectral_representation import SampledSpectrum
from fieldmill_engine.numerics import bessel
from fieldmill_engine.numerics.arrays import Array, Shape, half_shape, outer, whole
from fieldmill_engine.numerics.memory_budget import Footprint

_NODES = 2**23  # In all, unless that would leave a cell with under two on each axis.


class IntegratedSpectrum(SampledSpectrum):
    name = "integrated"
    lacks: ClassVar = {**SampledSpectrum.lacks, Feature.SLABS: Method.lacks[Feature.SLABS]}

    def applies(self, problem: Problem) -> bool:
        return problem.options.weights == self.name

    def weights(self, recipe: Recipe, entry: Entry, own: bool) -> Array:
        shape = folding.held_shape(entry.grid, recipe.lattice, entry.mirrored)
        return weights.finite(cell_integrals(entry, recipe.lattice)[whole(shape)])

    def grown(self, system: Multivariate, tried: Sequence[Certified]) -> Shape:
        """Its error falls with the cell's size, long after the covariance has died out."""
        if len(tried) < 3 or tried[-1].error < 0.9 * tried[-3].error:
            open_axes = [not wraps for wraps in system.grid.periodic]
            return padding.lengthened(tried[-1].recipe.lattice, open_axes)
        return super().grown(system, tried)

    def footprint(self, outline: Outline, recipe: Recipe) -> Footprint:
        cells = (16 if outline.fields > 1 else 8) * math.prod(recipe.lattice)
        return memory.footprint(outline, recipe, cells)

    def facts(self, target: Target, recipe: Recipe) -> dict[str, float]:
        return {
            "discretization_bound": discretization_bound(target.grid, recipe.lattice),
            "truncated_power": truncated_power(target, recipe.lattice),
        }


def cell_integrals(entry: Entry, lattice: Shape) -> Array:
    """∫S over each mode's cell, out to the Nyquist wavenumber."""
    grid = entry.grid
    order = int(min(max((_NODES / math.prod(lattice)) ** (1 / grid.ndim), 2), 64))
    rules = [_cell_rule(m, order, 30 // grid.ndim) for m in lattice]
    nodes = [
        x * step for (x, _, _), step in zip(rules, grid.wavenumber_steps(lattice), strict=True)
    ]
    total = np.zeros(lattice)
    rows = max(2**18 // math.prod(map(len, nodes[1:])), 1)
    for start in range(0, len(nodes[0]), rows):
        part = [slice(start, start + rows), *[slice(None)] * (grid.ndim - 1)]
        values = entry.spectrum([x[p] for x, p in zip(nodes, part, strict=True)])
        values = values * math.prod(outer([w[p] for (_, w, _), p in zip(rules, part, strict=True)]))
        owners = []
        for axis, ((_, _, cells), p) in enumerate(zip(rules, part, strict=True)):
            firsts = np.flatnonzero(np.diff(cells[p], prepend=-1))
            values = np.add.reduceat(values, firsts, axis)
            owners.append(cells[p][firsts])
        total = total.astype(np.result_type(total, values), copy=False)
        total[np.ix_(*owners)] += values
    origin = [np.zeros(1)] * grid.ndim
    if entry.spectral and all(grid.periodic) and entry.spectrum(origin).item() == 0:
        total.flat[0] = 0  # A box's mean mode stays empty where the model says so.
    total *= math.prod(grid.wavenumber_steps(lattice))
    return total if grid.complex else total[..., : half_shape(lattice)[-1]]


def _cell_rule(size: int, order: int, halvings: int) -> tuple[Array, Array, Array]:
    """Nodes in units of Δκ, their weights, and their cells in ascending FFT order.

    The cell of κ = 0 is cut ever finer toward its middle, where spectra peak or diverge.
    """
    middle = 0.5 ** np.arange(halvings, 1, -1)
    edges = np.unique(np.r_[0, middle, np.arange(0.5, size / 2, 1), size / 2])
    x, w = bessel.panels(np.r_[-edges[:0:-1], edges], order)
    cells = np.rint(x).astype(int) % size
    by_cell = np.argsort(cells, kind="stable")
    return x[by_cell], w[by_cell], cells[by_cell]


def discretization_bound(grid: Grid, lattice: Shape) -> float:
    """Eq. 19, ½·Δκ·|lag| as a share of the variance, summed over the axes at their longest lags."""
    return sum(math.pi * (n - 1) / m for n, m in zip(grid.lags_spanned, lattice, strict=True))


def truncated_power(target: Target, lattice: Shape) -> float:
    """Eq. 21, the power beyond the last mode's cell, as a share of the target's variance."""
    power = cell_integrals(target, lattice).real
    if not target.grid.complex:  # Each mode off the real planes stands for its partner too.
        power[..., 1 : (lattice[-1] + 1) // 2] *= 2
    return max(1 - float(power.sum()) / target.variance, 0)


class InfinitePower(ValueError):
    pass


def series_terms(spectrum: bessel.Radial, precision: float, max_lag: float) -> tuple[float, int]:
    """The frequency step and least N for which Eqs. 19 and 21 add up to `precision`.

    Terms |n| < N reach the frequency K = (N − ½)·step. The power beyond K uses up a part of the
    precision and the rest sets the step, so N is a function of K, which is minimized.
    """
    from scipy import optimize  # Slow to import, and seldom needed.

    edges, shares = bessel.cumulative(spectrum, 1, per_e_fold=400)
    inner = shares[-400] - shares[400]  # Without the first and the last e-fold.
    if not inner > shares[-1] * (1 - precision / 100) > 0:
        raise InfinitePower
    beyond = 1 - shares / shares[-1]

    def step(reach: float) -> float:
        return 2 * (precision - float(np.interp(reach, edges, beyond))) / max_lag

    usable = np.flatnonzero(beyond < precision)
    best = usable[np.argmin(edges[usable] / (precision - beyond[usable]))]
    bounds = edges[max(best - 1, usable[0])], edges[min(best + 1, len(edges) - 1)]
    options = {"xatol": 1e-9 * edges[best]}
    reach = optimize.minimize_scalar(lambda k: k / step(k), bounds=bounds, options=options).x
    return step(reach), math.ceil(reach / step(reach) + 0.5)
