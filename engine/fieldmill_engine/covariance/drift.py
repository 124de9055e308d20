"""A pattern that drifts without changing, seen at one instant."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from fieldmill_engine.covariance.target import Entry, Multivariate, Target
from fieldmill_engine.domains.grid import Grid
from fieldmill_engine.numerics.arrays import Array, Shape
from fieldmill_engine.numerics.wave_sums import Waves

MOST_POINTS = 2**22
"""Of a grid whose cells are subdivided."""


def cells_per_step(system: Multivariate) -> Array:
    """The cells by which the pattern moves in one step, along each spatial axis."""
    grid, model = system.grid, system.models[0]
    speeds = [model.frequency(list(way[:, None])).item() for way in np.eye(grid.ndim - 1)]
    return -np.array(speeds) * grid.spacing[0] / grid.spacing[1:]


def subdivisions(system: Multivariate) -> Iterator[Shape]:
    """Ever finer. An axis needs no more than makes the drift in one step a whole number."""
    drift, size, seen = cells_per_step(system), at_rest(system).grid.size, set[Shape]()
    for most in 2, 4, 8, 16, 32, 64:
        parts = [
            next((n for n in range(1, most) if abs(n * cells - round(n * cells)) < 1e-9), most)
            for cells in drift
        ]
        if math.prod(parts) > 64 or math.prod(parts) * size > MOST_POINTS:
            return
        if max(parts) > 1 and (found := (1, *parts)) not in seen:
            seen.add(found)
            yield found


def at_rest(system: Multivariate, parts: Shape | None = None) -> Multivariate:
    """One instant of the fields, on a grid wide enough to hold all that will drift into view.

    A coherence is left out, and its shift is made room for.
    """
    grid, (later, *reach) = system.grid, system.reach or (0,) * system.grid.ndim
    shape, spacing = [], []
    for axis, cells in enumerate(cells_per_step(system), start=1):
        n, part = grid.shape[axis], parts[axis] if parts else 1
        if not grid.periodic[axis]:
            n += math.ceil(abs(cells) * (grid.shape[0] - 1 + later) - 1e-9) + reach[axis - 1]
        shape.append(n * part)
        spacing.append(grid.spacing[axis] / part)
    space = Grid(grid.axes[1:], tuple(shape), tuple(spacing), grid.periodic[1:], complex=True)

    def still(target: Target) -> Target:
        return Target(space, tuple((m.at_rest(space), factor) for m, factor in target.terms))

    crosses = tuple(
        (pair, still(each)) for pair, each in system.crosses if isinstance(each, Target)
    )
    return Multivariate(tuple(map(still, system.targets)), crosses)


def counterparts(system: Multivariate, rest: Multivariate) -> dict[int, Entry]:
    """Each entry at rest, by the `id` of the moving one."""
    return {id(system.entries[pair]): entry for pair, entry in rest.entries.items()}


def set_moving(
    waves: Waves, system: Multivariate, parts: Shape | None, frequencies: Sequence[float] = (0.0,)
) -> Waves:
    """The waves of the grid at rest, at each of the `frequencies` in the moving frame."""
    scales, shear = (
        np.array(parts[1:] if parts else [1] * len(waves.nodes)),
        np.eye(system.grid.ndim),
    )
    shear[1:, 1:] = scales[:, None] * waves.shear / scales
    shear[0, 1:] = -cells_per_step(system) @ shear[1:, 1:]
    nodes = (q * scale for q, scale in zip(waves.nodes, scales, strict=True))
    return Waves((np.array(frequencies), *nodes), shear, not system.grid.complex)
