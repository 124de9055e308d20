"""Sums of waves by matrix products and by FINUFFT, against one exponential for each term."""

import numpy as np
import pytest

from fieldmill_engine.numerics import nufft, wave_sums
from fieldmill_engine.numerics.arrays import shape_of
from fieldmill_engine.numerics.real_wave_sums import RealWaveSum
from fieldmill_engine.numerics.wave_sums import Waves, WaveSum

K = np.array([0.01, 0.2, 0.7])
NODES = {
    "mirrored": np.r_[K, -K[::-1]],
    "repeated": np.r_[K, -K],
    "with zero": np.r_[0, K, -K[::-1]],
    "with zero and Nyquist": np.r_[0, K, np.pi, -K[::-1]],
    "unpaired": np.r_[K, -1.1 * K],
    "positive": K,
}
BOXES = [
    (slice(3, 104),),
    (slice(0, 90), slice(5, 12)),
    (slice(2, 5), slice(-7, 26), slice(0, 85)),
    (slice(0, 33), slice(1, 2), slice(0, 34), slice(4, 5)),
]


def direct(vectors, amplitudes, box):
    places = np.indices(shape_of(box)).reshape(len(box), -1).T + [part.start for part in box]
    return (np.exp(1j * places @ vectors.T) @ amplitudes).reshape(shape_of(box))


@pytest.mark.parametrize("box", BOXES, ids=len)
@pytest.mark.parametrize("nodes", NODES)
def test_a_sum_is_the_direct_one_whole_or_in_blocks(nodes, box, monkeypatch):
    monkeypatch.setattr(wave_sums, "_LONGEST_TABLE", 40)
    monkeypatch.setattr(wave_sums, "_PIECE_POINTS", 64)
    random, ndim = np.random.default_rng(0), len(box)
    shear = np.eye(ndim) + np.triu(random.normal(size=(ndim, ndim)), 1)
    waves = Waves((*[NODES[nodes]] * (ndim - 1), K), shear, real=True)
    amplitudes = random.normal(size=(*waves.shape, 2)) @ [1, 1j]
    vectors = np.stack(np.broadcast_arrays(*waves.wavenumbers()), -1).reshape(-1, ndim)
    wanted = direct(vectors, amplitudes.ravel(), box)

    found = np.zeros(wanted.shape, complex)
    WaveSum(Waves(waves.nodes, shear, real=False), box, found.dtype).add(amplitudes, found)
    np.testing.assert_allclose(found, wanted, atol=1e-11)
    for each in WaveSum(waves, box, found.dtype), RealWaveSum(waves, box):
        for dtype, rounding in (float, 1e-12), (np.float32, 2**-24):
            field = np.ones(wanted.shape, dtype)
            each.add(lambda n, blocks=each.blocks: amplitudes[blocks[n]], field)
            np.testing.assert_allclose(field, 1 + wanted.real, rounding, 1e-11)


@pytest.mark.parametrize("shape", [(3, 70, 64), (64, 70, 2), (4, 4096), (2, 5, 6, 7)])
def test_layers_that_are_transformed_apart_have_the_direct_sum(shape):
    pytest.importorskip("finufft")
    random, first = np.random.default_rng(0), np.arange(len(shape)) - 1
    turns, amplitudes = random.normal(0, 3, (20, len(shape))), random.normal(size=(20, 2)) @ [1, 1j]
    thin = nufft.thin_axis(shape)
    assert thin == (None if len(shape) == 4 else np.argmin(shape))
    found = nufft.on_grid(turns, amplitudes, shape, first, 1e-9, thin)
    box = [slice(start, start + n) for start, n in zip(first, shape, strict=True)]
    np.testing.assert_allclose(found, direct(turns, amplitudes, box), atol=1e-7)
