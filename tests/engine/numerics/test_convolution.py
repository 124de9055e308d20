"""The blocked convolution and the covariance of weighted sums, against whole-lattice arithmetic."""

import math

import numpy as np
import pytest

from fieldmill_engine.numerics import convolution
from fieldmill_engine.steps.conditioning.sums import LagTable, Stencils, nodes_of

SIZES = [
    ((9,), (15,)),
    ((5, 30), (8, 60)),
    ((4, 6, 27), (7, 9, 27)),
    ((3, 2, 4, 5), (4, 3, 6, 8)),
]


def lattice_covariance(lattice, random):
    """Weights of a half lattice with no symmetry but evenness, and their covariance."""
    power = np.abs(np.fft.rfftn(random.normal(size=lattice))) ** 2 / math.prod(lattice) ** 2
    return power, np.fft.irfftn(power, lattice, range(len(lattice)), norm="forward")


@pytest.mark.parametrize("block_bytes", [2**8, 2**19])
@pytest.mark.parametrize(("shape", "lattice"), SIZES)
def test_the_convolution_is_the_direct_sum(shape, lattice, block_bytes, monkeypatch):
    monkeypatch.setattr(convolution, "_BLOCK_BYTES", block_bytes)
    random, places = np.random.default_rng(0), nodes_of(shape)
    power, covariance = lattice_covariance(lattice, random)
    nodes, sources = np.sort(random.choice(len(places), 4, replace=False)), random.normal(size=4)
    made, field = convolution.Convolution(shape, lattice, power, nodes), np.zeros(shape)
    made.add(sources, field)
    made.add(sources, field)
    wanted = sources @ covariance[*(places[:, None] - places[nodes]).T]
    np.testing.assert_allclose(field.ravel(), 2 * wanted, atol=1e-12)


@pytest.mark.parametrize("lattice", [lattice for _, lattice in SIZES])
def test_the_covariance_of_sums_is_the_double_sum(lattice):
    random, box = np.random.default_rng(0), (2, 3, 1, 2)[: len(lattice)]
    power, covariance = lattice_covariance(lattice, random)
    corners = random.integers(-1, 3, (40, len(box)))
    sums = Stencils(corners, box, random.normal(size=(40, math.prod(box))))
    nodes = corners[:, None] + nodes_of(box)
    lags = np.moveaxis((nodes[:, :, None, None] - nodes) % lattice, -1, 0)
    wanted = np.einsum("pa,paqb,qb->pq", sums.weights, covariance[*lags], sums.weights)
    found = LagTable.of_weights(power, lattice, box).fill(np.empty((40, 40)), sums, sums)
    np.testing.assert_allclose(found, wanted, atol=1e-12)
