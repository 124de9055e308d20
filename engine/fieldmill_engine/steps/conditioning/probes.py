"""The nodes at which conditioned fields are compared with dense kriging."""

from collections.abc import Iterator

import numpy as np

from fieldmill_engine.numerics.arrays import Array
from fieldmill_engine.steps.conditioning import places
from fieldmill_engine.steps.conditioning.data import Data
from fieldmill_engine.steps.conditioning.model import ModelCovariance

_PATCHES, _PATCH = 3, 400
_FEW = 96  # On other domains each costs two realizations.


def of(model: ModelCovariance, data: Data, in_patches: bool) -> Iterator[tuple[Array, Data]]:
    """Some observations, and the nodes to compare at."""
    if not in_patches:
        yield np.arange(len(data)), nodes(model, data, int(np.clip(2**20 // len(data), 256, 1024)))
        return
    where = model.scaled(data.places)
    for centre in where[(2 * np.arange(_PATCHES) + 1) * len(data) // (2 * _PATCHES)]:
        rows = np.sort(np.argsort(((where - centre) ** 2).sum(axis=1), kind="stable")[:_PATCH])
        yield rows, nodes(model, data[rows], 512)


def nodes(model: ModelCovariance, data: Data, most: int) -> Data:
    """Every node of a small domain. Otherwise its corners, nodes near the data, and others."""
    domain, count = model.domain, max(most // model.count, 2)
    if not domain.regular:
        count = min(count, max(_FEW, 2**19 // domain.size))
    random = np.random.RandomState(0)  # Its stream is frozen.
    near = data.places[np.linspace(0, len(data.places) - 1, count // 2).astype(int)]
    if domain.size <= count:
        flat = np.arange(domain.size)
    elif domain.regular:
        last, size = np.subtract(domain.shape, 1), (count // 2, domain.ndim)
        corners = np.indices((2,) * domain.ndim).reshape(domain.ndim, -1).T * last
        near = near + random.uniform(-1, 1, size) * random.uniform(0, 6, (size[0], 1))
        found = np.clip(np.rint(np.r_[corners, near, random.uniform(0, 1, size) * last]), 0, last)
        flat = np.unique(np.ravel_multi_index(tuple(found.astype(np.int64).T), domain.shape))
    else:
        from scipy.spatial import KDTree  # Slow to import, and seldom needed.

        known = model.scaled(places.of_nodes(domain, np.arange(domain.size)))
        nearest = KDTree(known, balanced_tree=False).query(model.scaled(near), 32)[1]
        ranks = (32 ** random.uniform(0, 1, len(near))).astype(int) - 1
        others = random.randint(0, domain.size, len(near))
        flat = np.unique(np.r_[nearest[np.arange(len(near)), ranks], others])
    fields = np.repeat(np.arange(model.count), len(flat))
    return Data.at_nodes(domain, np.tile(flat, model.count), fields)
