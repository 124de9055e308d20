from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import reference
from fieldmill_engine.methods.base import Options, Recipe
from fieldmill_engine.methods.lattice import synthesis
from fieldmill_engine.methods.lattice.synthesis import LatticeSampler
from fieldmill_engine.numerics import streams, threads
from support import make_grid, make_target, mode_variances


def synthesizer(shape, lattice, dtype="float64", fixed=False, library="scipy"):
    grid = make_grid(shape, (0.7, 1.0, 1.5, 0.4)[: len(shape)])
    target = make_target(
        "exponential", grid, (2, 1, 3, 4)[: len(shape)], angle=25 * (grid.ndim > 1)
    )
    weights = mode_variances(target, Recipe("embedding", lattice, "blend"))
    stream = streams.stream(9, "f")
    factor = {(0, 0): np.sqrt(weights)}
    made = LatticeSampler(
        shape, lattice, factor, [stream], Options(np.dtype(dtype), fixed=fixed, library=library)
    )
    return made, weights


@pytest.mark.parametrize(
    ("shape", "lattice"),
    [
        ((1,), (1,)),
        ((13,), (13,)),
        ((10,), (16,)),
        ((6, 8), (6, 8)),
        ((4, 30), (6, 32)),
        ((5, 7), (9, 12)),
        ((3, 52), (4, 52)),
        ((4, 3, 30), (5, 4, 50)),
        ((7, 1), (10, 1)),
        ((1, 6), (1, 9)),
        ((3, 4, 5), (4, 6, 8)),
        ((2, 3, 2, 5), (4, 3, 4, 7)),
    ],
)
@pytest.mark.parametrize(("dtype", "rounding"), [("float32", 3e-6), ("float64", 1e-12)])
@pytest.mark.parametrize(("fixed", "library"), [(False, "scipy"), (True, "scipy"), (False, "fftw")])
@pytest.mark.parametrize("blocks", [False, True])
def test_fft_equals_the_literal_cosine_sum(
    monkeypatch, shape, lattice, dtype, rounding, fixed, library, blocks
):
    if blocks:
        monkeypatch.setattr(synthesis, "_BATCH_POINTS", 1)
        monkeypatch.setattr(synthesis, "_BLOCK_BYTES", 200)
    made, weights = synthesizer(shape, lattice, dtype, fixed, library)
    z = reference.draws(9, "f", 5, lattice, fixed).ravel()
    amplitudes = np.sqrt(reference.full_weights(weights, lattice)).ravel() * np.abs(z)
    expected = np.cos(reference.phases(shape, lattice) + np.angle(z)) @ amplitudes
    (found,) = made.realize(5, 6)[0]
    assert found.dtype == dtype
    np.testing.assert_allclose(found, expected.reshape(shape), rtol=0, atol=rounding)


@pytest.mark.parametrize("shape", [(1000,), (40, 50), (200, 190), (201, 188), (33, 35, 36)])
@pytest.mark.parametrize("library", ["scipy", "fftw"])
def test_bits_do_not_depend_on_the_batch_or_thread(shape, library):
    made, _ = synthesizer(shape, shape, "float32", library=library)
    together = made.realize(3, 40)[0]
    with ThreadPoolExecutor(4) as pool:
        alone = list(pool.map(lambda i: made.realize(i, i + 1)[0], range(3, 40)))
    np.testing.assert_array_equal(together, np.concatenate(alone))


@pytest.mark.parametrize(
    ("shape", "lattice"), [((300, 900), (320, 900)), ((50, 31, 40), (54, 36, 45))]
)
@pytest.mark.parametrize("library", ["scipy", "fftw"])
def test_bits_do_not_depend_on_the_threads_inside_a_transform(monkeypatch, shape, lattice, library):
    monkeypatch.setattr(synthesis, "_BLOCK_BYTES", 2**13)
    made, _ = synthesizer(shape, lattice, "float32", library=library)
    with threads.using(4):
        shared = made.realize(2, 5)
    np.testing.assert_array_equal(shared, made.realize(2, 5))
