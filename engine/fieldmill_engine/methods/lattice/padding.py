"""The search for the smallest lattice whose covariance meets a tolerance.

What it finds depends on the target, method and tolerance alone. The machine's memory can make it
stop and fail, but never makes it choose differently.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from fieldmill_engine.covariance import folding
from fieldmill_engine.covariance.target import Multivariate
from fieldmill_engine.methods.base import Certified, Obstacle, Problem, Recipe
from fieldmill_engine.numerics.arrays import Array, Shape, lattice_size

_GROWTH = 1.25
_ROUNDING = 1e-13


def least_lattice(system: Multivariate, tolerance: float) -> Shape:
    """The fast sizes below which two lags that share a lattice point differ by too much."""
    grid, sizes = system.grid, []
    for axis, (n, wraps) in enumerate(zip(grid.shape, grid.periodic, strict=True)):
        reach = system.reach[axis] if system.reach else 0
        reach += n * any(model.long_memory for model in system.models)
        size = n if wraps else lattice_size(min(n + reach, 2 * n - 1))
        while not wraps and size < 2 * n - 1:
            if _change(system, axis, n - 1, n - 1 - size, grid.shape) <= tolerance:
                break
            size = lattice_size(size + 1)
        sizes.append(size)
    return tuple(sizes)


def search(
    problem: Problem,
    tolerance: float,
    start: Shape,
    insist: bool,
    room: float,
    *,
    trial: Callable[[Shape], Certified],
    certify: Callable[[Recipe], Certified],
    grow: Callable[[Multivariate, Sequence[Certified]], Shape],
) -> Certified:
    """Pad from `start` until the tolerance is met, on at most `room` lattice points.

    If it cannot be met and the caller does not `insist`, the search ends sooner, with the least
    padding that comes within the tolerance of the best error.
    """
    system, budget = problem.system, problem.budget
    points = system.grid.size
    limit = max(2**22, 4**system.grid.ndim * points)
    if insist and tolerance > _ROUNDING:
        limit = max(2**27, 256 * points)
    tried: list[Certified] = []
    lattice = start
    obstacle: Obstacle | None = None
    while obstacle is None:
        found = trial(lattice)
        if found.error <= tolerance:
            enforced = problem.options.aim if insist and not budget.judged_later else math.inf
            return _trim(found, start, tolerance, enforced, budget.trimming, certify)
        tried.append(found)
        budget.work -= _work(system, lattice)
        longer = grow(system, tried)
        if found.error < _ROUNDING:
            obstacle = "rounding"
        elif longer == lattice or (insist and _uncertainty(system) > tolerance):
            obstacle = "model"
        elif math.prod(longer) > min(limit, budget.largest) or _work(system, longer) > budget.work:
            obstacle = "size"
        elif math.prod(longer) > room:
            obstacle = "memory"
        lattice = longer
    good_enough = min(found.error for found in tried) + (0 if insist else tolerance)
    return replace(next(f for f in tried if f.error <= good_enough), obstacle=obstacle)


def _work(system: Multivariate, lattice: Shape) -> int:
    return math.prod(folding.corner(lattice) if system.mirrored else lattice) * len(system.entries)


def _uncertainty(system: Multivariate) -> float:
    """The part of the error that no padding removes."""
    return max(entry.uncertainty / system.scale(*pair) for pair, entry in system.entries.items())


def grown(system: Multivariate, lattice: Shape, error: float) -> Shape:
    """Lengthen the open axes on which the covariance is still changing most at the seam."""
    grid, counts = system.grid, [m // 2 + 1 for m in lattice]
    changes, short = [0.0] * grid.ndim, [False] * grid.ndim
    for axis, (m, n) in enumerate(zip(lattice, grid.shape, strict=True)):
        if not grid.periodic[axis]:
            changes[axis] = _change(system, axis, m // 2, (m - 1) // 3, counts)
            if m < 2 * n - 1:  # Then it can alias lags that the seam does not show.
                changes[axis] = max(changes[axis], _change(system, axis, n - 1, n - 1 - m, counts))
            reach = system.reach[axis] if system.reach else 0
            short[axis] = m < 2 * n - 1 + 3 * reach
    threshold = max(max(changes) / 5, error / 1000)
    changing = [change >= threshold for change in changes]
    # A shifted or oscillating covariance may be flat at the seam, and alias elsewhere.
    if not any(changing) and not any(short):
        for axis, m in enumerate(lattice):
            if not grid.periodic[axis]:
                beside = (_change(system, axis, m // 2, m // 2 - j, counts) for j in (1, 2))
                short[axis] = max(beside) >= threshold
    return lengthened(lattice, changing if any(changing) else short)


def lengthened(lattice: Shape, which: Sequence[bool]) -> Shape:
    pairs = zip(lattice, which, strict=True)
    return tuple(lattice_size(math.ceil(m * _GROWTH)) if chosen else m for m, chosen in pairs)


def _trim(
    found: Certified,
    start: Shape,
    tolerance: float,
    enforced: float,
    budget: float,
    certify: Callable[[Recipe], Certified],
) -> Certified:
    """Shorten each axis in turn, by bisection over the fast sizes.

    If the increments then miss the `enforced` tolerance, the last lattice that met it counts.
    """
    if found.excess(enforced) > 2:  # Less padding does not mend them.
        return found
    kept = [found]
    for axis, least in enumerate(start):
        sizes, size = [], least
        while size < found.recipe.lattice[axis]:
            sizes.append(size)
            size = lattice_size(size + 1)
        while sizes and (budget := budget - math.prod(found.recipe.lattice)) > 0:
            middle, lattice = len(sizes) // 2, list(found.recipe.lattice)
            lattice[axis] = sizes[middle]
            trial = certify(replace(found.recipe, lattice=tuple(lattice)))
            if trial.error <= tolerance:
                found, sizes = trial, sizes[:middle]
                kept.append(found)
            else:
                sizes = sizes[middle + 1 :]
    return next((each for each in kept[::-1] if each.excess(enforced) <= 1), found)


def _change(system: Multivariate, axis: int, a: int, b: int, counts: Sequence[int]) -> float:
    """How far the correlation differs between lags a and b of one axis."""
    return float(
        np.abs(np.diff(correlations_at(system, axis, [a, b], counts), axis=axis + 1)).max()
    )


def correlations_at(system: Multivariate, axis: int, at: list[int], counts: Sequence[int]) -> Array:
    """The correlations at some lags of one axis, over `counts` lags each way on the others."""
    grid, faces = system.grid, []
    mirrored = system.mirrored
    lags: list[Array] = []
    for count, spanned, wraps in zip(counts, grid.lags_spanned, grid.periodic, strict=True):
        count = min(count, spanned) if wraps else count
        lags.append(np.arange(0 if mirrored else 1 - count, count))
    lags[axis] = np.array(at)
    for (j, k), entry in system.entries.items():
        for sign in (1,) if j == k else (1, -1):
            faces.append(entry.covariance([sign * lag for lag in lags]) / system.scale(j, k))
    return np.stack(faces)
