"""The split and the lattice that make a realization cheapest, at each level of detail."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from fieldmill_engine.covariance.profiles import Parts, Profile
from fieldmill_engine.covariance.two_scale.split import Split
from fieldmill_engine.domains.grid import Grid
from fieldmill_engine.numerics import grading, log_transform, wave_sums
from fieldmill_engine.numerics.arrays import Array, Shape, lattice_size

# Beside one point of a lattice, as measured. They steer the choice, and no value depends on them
# once it is made.
_WAVE_COST, _PRODUCT_COST, _LAYER_COST = 3.0, 0.01, 0.12
_MOST_NODES = 2**14  # On one axis.


class Choice(NamedTuple):
    split: Split
    lattice: Shape
    cost: float
    """In points of a lattice."""


def cheapest(
    grid: Grid, entries: Sequence[Parts], reach: Shape, detail: float, thin: int | None = None
) -> Choice:
    """Each `detail` from 0 gains about a digit.

    `reach` is the longest shift between two fields on each axis. A `thin` axis is not padded.
    """
    profiles = [profile for parts in entries for profile, _ in parts.terms]
    gram, shifts = _guide(grid, profiles), np.array(reach or (0,) * grid.ndim)
    diameter = float(np.sqrt(gram.diagonal()) @ (grid.shape + shifts))
    # Where the correlation falls within the grid, errors count against the whole variance.
    detail += any(p.range(0.5) < diameter * p.stretch(gram)[0] for p in profiles)
    nugget, margin = any(parts.nugget for parts in entries), float((shifts / grid.shape).max())

    choices = []
    for split in _splits(profiles, gram, diameter, detail, nugget, margin):
        pads = _spans(gram, (2 + 1.2 * detail) * split.width, grid, thin) + shifts
        lattice = _padded(grid, pads, thin)
        nodes, mixing = split.counts(grid), 0 if thin is None else _LAYER_COST * grid.shape[thin]
        waves = cost_of_waves(nodes, grid.shape)
        choices.append(Choice(split, lattice, math.prod(lattice) * (1 + mixing) + waves))
        if waves > min(choice.cost for choice in choices):  # They only grow from here.
            break
    return min(choices, key=lambda choice: choice.cost)


def unsplit(grid: Grid, parts: Parts, thin: int) -> tuple[Shape, float]:
    """The lattice of layers that holds all of a short covariance, and its cost."""
    spans = np.max([_spans(p.gram, p.range(1e-14), grid, thin) for p, _ in parts.terms], axis=0)
    lattice = _padded(grid, spans, thin)
    return lattice, math.prod(lattice) * (1 + _LAYER_COST * grid.shape[thin])


def _padded(grid: Grid, pads: Array, thin: int | None) -> Shape:
    return tuple(
        n if wraps or axis == thin else lattice_size(n + math.ceil(min(pad, 2**30)))
        for axis, (n, pad, wraps) in enumerate(zip(grid.shape, pads, grid.periodic, strict=True))
    )


def cost_of_waves(nodes: Shape, shape: Shape) -> float:
    return _WAVE_COST * math.prod(nodes) + _PRODUCT_COST * wave_sums.products(nodes, shape)


def _guide(grid: Grid, profiles: Sequence[Profile]) -> Array:
    """The metric of the profile that reaches furthest beyond the grid."""

    def reach(profile: Profile) -> float:
        spans = _spans(profile.gram, profile.range(3e-4), grid, None) / grid.shape
        return float(spans[~np.array(grid.periodic)].max())

    return max(profiles, key=reach).gram


def _spans(gram: Array, radius: float, grid: Grid, thin: int | None) -> Array:
    """How many steps an ellipsoid reaches along each axis, within the layers of a `thin` one."""
    spans = radius * np.sqrt(np.linalg.inv(gram).diagonal())
    if thin is not None:
        plane = np.delete(np.arange(grid.ndim), thin)
        inverse = np.linalg.inv(gram[np.ix_(plane, plane)])
        moved = np.abs(inverse @ gram[plane, thin]) * (grid.shape[thin] - 1)
        spans[plane] = np.minimum(spans[plane], radius * np.sqrt(inverse.diagonal()) + moved)
    return np.asarray(spans)


def _splits(
    profiles: Sequence[Profile],
    gram: Array,
    diameter: float,
    detail: float,
    nugget: bool,
    margin: float,
) -> Iterator[Split]:
    """With ever narrower windows. The figures are the loosest that reach the default tolerance."""
    small, pairs = 3e-4 * 0.1**detail, [(profile, profile.stretch(gram)) for profile in profiles]
    longest = max(profile.range(small) / stretch[0] for profile, stretch in pairs)
    finest = 2 * math.pi / (1.5 * longest + diameter)
    ripple = min((log_transform.RIPPLE * s[0] for p, s in pairs if p.kinked), default=0)
    band = math.inf if nugget else max(p.band(1e-3 * small) * s[-1] for p, s in pairs)
    growth = (0.75 if band < 100 * finest else 1.25) / (1 + detail / 2)
    rule = finest, ripple + (1 + detail) * finest, growth, margin + 0.1 + 0.4 * detail
    for width in diameter * 2 ** np.arange(3, -16, -0.25):
        top = min((3.6 + 0.8 * detail) / width, band)
        # Between these, the lattice would wrap a kink round.
        if detail < 1.2 or 2 * width >= longest or top >= ripple:
            numbers = map(grading.rounded, (width, top, *rule))
            yield Split(tuple(gram.ravel().tolist()), *numbers)
            if top * diameter > _MOST_NODES:
                return
