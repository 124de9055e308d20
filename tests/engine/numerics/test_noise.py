import numpy as np
import pytest
from scipy import stats

import reference
from fieldmill_engine.numerics import noise, streams
from fieldmill_engine.numerics.arrays import half_shape
from fieldmill_engine.numerics.jit import kernel
from fieldmill_engine.numerics.noise import _radius, _reduced, direction

LATTICES = [(1,), (2,), (7,), (2100,), (1, 5), (5, 1), (6, 8), (7, 9), (4, 5, 6), (4, 2, 3, 4)]


def draw(lattice, seed=0, name="f", realization=0, dtype="float64", fixed=False):
    half = half_shape(lattice)
    source = noise.Noise(lattice, None, np.dtype(dtype), fixed)
    out = np.empty((1, *source.shape), np.result_type(dtype, np.complex64))
    source.draw(streams.stream(seed, name), realization, out)
    return out[0, ..., : half[-1]]


@pytest.mark.parametrize(
    ("counter", "key", "expected"),
    [
        ([0] * 4, [0] * 2, [0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8]),
        ([0xFFFFFFFF] * 4, [0xFFFFFFFF] * 2, [0x408F276D, 0x41C83B0E, 0xA20BC7C6, 0x6D5451FD]),
        (
            [0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344],
            [0xA4093822, 0x299F31D0],
            [0xD16CFE09, 0x94FDCCEB, 0x5001E420, 0x24126EA1],
        ),
    ],
)
def test_philox_gives_the_published_answers_of_random123(counter, key, expected):
    assert list(noise._philox(*map(np.uint64, counter + key))) == expected
    assert list(reference.philox(counter, key)) == expected


@pytest.mark.parametrize("lattice", LATTICES)
@pytest.mark.parametrize(("dtype", "rounding"), [("float32", 1e-6), ("float64", 1e-12)])
@pytest.mark.parametrize("fixed", [False, True])
def test_kernel_equals_plain_numpy(lattice, dtype, rounding, fixed):
    expected = reference.draws(3, "é", 2**40 + 5, lattice, fixed)[..., : lattice[-1] // 2 + 1]
    found = draw(lattice, 3, "é", 2**40 + 5, dtype, fixed)
    np.testing.assert_allclose(found, expected, rtol=0, atol=rounding)


@pytest.mark.parametrize("lattice", [(1,), (2,), (9,), (4, 6), (3, 5)])
def test_complex_modes_and_waves_equal_plain_numpy(lattice):
    out = np.empty((1, *lattice), complex)
    noise.Noise(lattice, None, out.dtype, False).draw(streams.stream(3, "f"), 5, out)
    np.testing.assert_allclose(
        out[0], reference.draws(3, "f", 5, lattice, paired=False), atol=1e-12
    )
    bits = reference.philox((2**32 - 16 + np.arange(3), np.c_[:4], 0, 0), reference.key(3, "f", 5))
    expected = (np.stack(bits, axis=-1).reshape(4, 12)[:, :9] + 0.5) / 2**32
    np.testing.assert_array_equal(noise.uniform(streams.stream(3, "f"), 5, 4, 9), expected)


def test_stream_is_pinned():
    """Stores hold this stream. A change here needs a new noise version, not new numbers."""
    found = draw((4, 4, 4, 6), seed=42, name="head", realization=7)
    expected = {
        (0, 0, 0, 0): (1.46995270881866 + 0j),
        (0, 0, 0, 1): (0.97222933724265 - 0.53117052946487j),
        (0, 0, 3, 0): (-0.85030484717143 - 0.74028590214391j),
        (1, 3, 2, 2): (-0.27986803280104 + 0.72897182629399j),
        (3, 0, 1, 3): (0.38987461724659 - 1.07412534161531j),
        (2, 2, 2, 3): (0.52352640747716 + 0j),
    }
    np.testing.assert_allclose([found[i] for i in expected], list(expected.values()), rtol=1e-12)


@kernel
def box_muller(bits, out, series):
    for j in range(len(bits)):
        n, s = _reduced(bits[j], out.dtype.type)
        out[0, j] = _radius(n, s, out.dtype.type, series[0])
        out[1, j], out[2, j] = direction(bits[j], out.dtype.type, series[1], series[2])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_box_muller_is_right_at_the_edges_of_every_range(dtype):
    edges = [2**n for n in range(33)] + [int(2 ** (n + 0.5)) for n in range(32)]
    edges += [n * 2**29 for n in range(8)]
    bits = (np.add.outer(edges, np.arange(-300, 300)) % 2**32).astype(np.uint32).ravel()
    out = np.empty((3, len(bits)), dtype)
    box_muller(bits, out, noise.series(np.dtype(dtype)))
    u, eps = (bits + 0.5) / 2**32, np.finfo(dtype).eps
    np.testing.assert_allclose(out[0], np.sqrt(-np.log(u)), rtol=4 * eps)
    np.testing.assert_allclose(out[1] + 1j * out[2], np.exp(2j * np.pi * u), rtol=0, atol=8 * eps)


def test_draws_are_normal():
    z = draw((512, 512))[:, 1:-1].ravel() * np.sqrt(2)
    assert stats.kstest(z.view(float), "norm").pvalue > 1e-4
    assert stats.kstest(z.view(float) * 1.03, "norm").pvalue < 1e-4


@pytest.mark.parametrize(
    "other", [{"seed": 1}, {"realization": 1}, {"name": "g"}, {"seed": 1, "realization": 2**32}]
)
def test_neighbouring_streams_share_nothing(other):
    a, b = draw((256, 256))[:, 1:-1].ravel(), draw((256, 256), **other)[:, 1:-1].ravel()
    assert abs(np.mean(a * b.conj())) < 4 / np.sqrt(a.size)
    assert not np.intersect1d(a, b).size


def test_a_name_is_the_same_however_its_accents_are_composed():
    np.testing.assert_array_equal(draw((8,), name="\u00e9"), draw((8,), name="e\u0301"))


def test_kernel_releases_the_gil_and_is_cached():
    draw((4,))
    assert noise._draw.targetoptions["nogil"]
    assert noise._draw.stats.cache_path is not None
