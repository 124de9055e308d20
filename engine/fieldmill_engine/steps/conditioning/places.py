"""Where points lie among the nodes of any domain. Places have a row each, in steps on a grid."""

import math
from collections.abc import Sequence

import numpy as np

from fieldmill_engine.domains.base import Domain
from fieldmill_engine.domains.grid import as_grid
from fieldmill_engine.numerics.arrays import Array

_ON_NODE = 1e-6  # Of the distance between nodes.
_WITHIN_CELL, _ACROSS_BOX = 4, 6  # Points along each axis of a box that is not made of cells.


def of_nodes(domain: Domain, nodes: Array) -> Array:
    if domain.regular:
        return np.stack(np.unravel_index(nodes, domain.shape), axis=1)
    return domain.places(nodes).T


def of_coordinates(domain: Domain, coordinates: Array) -> Array:
    if not domain.regular:
        return coordinates
    return np.asarray((coordinates - domain.bounds[:, 0]) / domain.spacing)


def coordinates(domain: Domain, places: Array) -> dict[str, Array]:
    found = domain.bounds[:, 0] + places * domain.spacing if domain.regular else places
    return dict(zip(domain.axes, found.T, strict=True))


def lags(domain: Domain, first: Sequence[Array], second: Sequence[Array]) -> list[Array]:
    """As `Domain.lags`, for places."""
    if domain.regular:
        return [a - b for a, b in zip(first, second, strict=True)]
    return domain.lags(first, second)


def snapped(domain: Domain, places: Array) -> tuple[Array, Array]:
    """The places, moved onto any node that they all but touch; and that node, or −1."""
    if not domain.regular:
        return _snapped_by_search(domain, places)
    places = np.where(np.abs(places - np.rint(places)) <= _ON_NODE, np.rint(places), places)
    places = np.where(domain.periodic, places % domain.shape, places + 0.0)
    kept = ((places == np.rint(places)) & (places >= 0) & (places < domain.shape)).all(axis=1)
    nodes = np.full(len(places), -1)
    nodes[kept] = np.ravel_multi_index(tuple(places[kept].astype(np.intp).T), domain.shape)
    return places, nodes


def _snapped_by_search(domain: Domain, places: Array) -> tuple[Array, Array]:
    from scipy.spatial import KDTree  # Slow to import, and seldom needed.

    everywhere = domain.places(np.arange(domain.size))
    known, given = domain.embedded(everywhere).T, domain.embedded(places.T).T
    spans = np.ptp(known, axis=0)
    spans = np.where(spans > 1e-12 * spans.max(), spans, spans.max() or 1)
    gaps, nearest = KDTree(known / spans, balanced_tree=False).query(given / spans, 2)
    on = gaps[:, 0] <= np.maximum(_ON_NODE * np.minimum(gaps[:, 1], 1), 1e-14)
    nodes = np.where(on, nearest[:, 0], -1)
    return np.where(on[:, None], everywhere[:, nodes].T, places), nodes


def outside(domain: Domain, places: Array) -> Array:
    """For each place and axis, whether it is beyond the cells of a grid."""
    if not domain.regular:
        return np.zeros(places.shape, bool)
    beyond = (places < -0.5 - _ON_NODE) | (places > np.subtract(domain.shape, 0.5) + _ON_NODE)
    return np.asarray(beyond & ~np.array(as_grid(domain).periodic))


def box(domain: Domain, centre: Array, sizes: Array) -> tuple[Array, Array]:
    """The points and weights of the mean over a box, whose `sizes` are in coordinates."""
    widths = sizes / domain.spacing if domain.regular else sizes
    rules = [_across(at, width, domain.regular) for at, width in zip(centre, widths, strict=True)]
    points, shares = (np.meshgrid(*each, indexing="ij") for each in zip(*rules, strict=True))
    return np.stack(points, -1).reshape(-1, len(centre)), np.ravel(math.prod(shares))


def _across(centre: float, width: float, cells: bool) -> tuple[Array, Array]:
    """On a grid, each node stands for its cell, and counts by the share of the box in that."""
    if cells and width >= 1 - _ON_NODE:
        low, high = centre - width / 2, centre + width / 2
        nodes = np.arange(math.floor(low), math.ceil(high) + 1.0)
        covered = np.minimum(nodes + 0.5, high) - np.maximum(nodes - 0.5, low)
        kept = covered > _ON_NODE
        return nodes[kept], covered[kept] / covered[kept].sum()
    count = 1 if not width else _WITHIN_CELL if cells else _ACROSS_BOX
    return centre + width * ((np.arange(count) + 0.5) / count - 0.5), np.full(count, 1 / count)
