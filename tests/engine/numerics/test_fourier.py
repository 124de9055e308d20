"""The transforms of lines, against the sums that define them."""

import numpy as np
import pytest

from fieldmill_engine.numerics.fourier import stages
from fieldmill_engine.numerics.fourier.lines import Lines, Weights, modes_of

# Every radix, first and last; blocks beyond the cache; and sizes that the library takes.
SIZES = [1, 2, 3, 4, 5, 6, 7, 8, 9, 25, 49, 48, 64, 210, 750, 2048, 11, 26]
PRECISIONS = pytest.mark.parametrize("kind", [np.complex64, np.complex128])


def random(shape, kind):
    parts = np.random.default_rng(0).normal(size=(2, *shape))
    return (parts[0] + 1j * parts[1] if np.dtype(kind).kind == "c" else parts[0]).astype(kind)


def waves(size, rows, columns, sign):
    return np.exp(sign * 2j * np.pi / size * (np.outer(range(rows), range(columns)) % size))


def summed(values, axis, size, kept, sign):
    matrix = waves(size, values.shape[axis], kept, sign)
    return np.moveaxis(np.tensordot(values, matrix, (axis, 0)), -1, axis)


def guarded(shape, kind):
    """A target with gaps around it, and a check that those stay as they are."""
    whole = np.full((*shape[:-1], shape[-1] + 2), 7, kind)
    return whole[..., 1:-1], lambda: (whole[..., [0, -1]] == 7).all()


def assert_near(found, expected):
    rounding = 8 * np.finfo(found.dtype).eps * np.abs(expected).max()
    np.testing.assert_allclose(found, expected, rtol=0, atol=rounding)


@PRECISIONS
@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("lines", [1, 3, 8, 147])
def test_complex_lines_are_padded_transformed_and_cropped(kind, size, lines):
    given, kept = size - size // 3, size - size // 4
    for sign, transform in (-1, Lines().forward), (1, Lines().inverse):
        for axis, source, target in [
            (1, (2, given, lines), (2, kept, lines)),
            (1, (lines, given), (lines, kept)),
        ]:
            values, (out, untouched) = random(source, kind), guarded(target, kind)
            transform(values, out, axis, (size,))
            assert_near(out, summed(values, axis, size, kept, sign))
            assert untouched()


@PRECISIONS
@pytest.mark.parametrize("size", [2 * size for size in SIZES[:-3]] + [1, 15, 22])
@pytest.mark.parametrize("lines", [1, 3, 19])
@pytest.mark.parametrize("library", ["scipy", "fftw"])
def test_real_lines(kind, size, lines, library):
    real, half, fft = np.finfo(kind).dtype, size // 2 + 1, Lines(library)
    for count in {size, max(size - 3, 1)}:
        values, (modes, untouched) = random((lines, count), real), guarded((lines, half), kind)
        assert_near(fft.forward(values, modes, 1, (size,)), summed(values, 1, size, half, -1))
        assert untouched()

        modes, (out, untouched) = random((lines, half), kind), guarded((lines, count), real)
        counts = np.where(2 * np.arange(half) % size, 2, 1)
        expected = summed(modes * counts, 1, size, count, 1).real
        assert_near(fft.inverse(modes, out, 1, (size,)), expected)
        fft.add_inverse(modes, out, 1, (size,))
        assert_near(out, 2 * expected)
        assert untouched()


@PRECISIONS
@pytest.mark.parametrize("size", [1, 2, 15, 48, 26])
@pytest.mark.parametrize("columns", [1, 5, 301])
@pytest.mark.parametrize("even", [False, True])
def test_convolving_equals_weighing_the_modes(kind, size, columns, even):
    values, weights = random((size - size // 3, columns), kind), random((size, columns), "f8")
    weights = (weights + even * np.roll(weights[::-1], 1, 0)).astype(np.finfo(kind).dtype)
    expected = summed(summed(values, 0, size, size, -1) * weights, 0, size, len(values), 1)
    Lines().convolve(values, Weights(weights))
    assert_near(values, expected)


@pytest.mark.parametrize("dtype", ["f4", "f8", "c8", "i4", ">f4"])
def test_all_axes_at_once(dtype):
    values = (5 * random((2, 6, 11, 10), "c16" if dtype == "c8" else "f8")).astype(dtype)[::-1]
    transform = np.fft.fftn if dtype == "c8" else np.fft.rfftn
    assert_near(modes_of(values, 1), transform(values + np.float64(0), axes=(1, 2, 3)))


def test_a_line_has_the_same_bits_beside_any_others():
    values = random((120, 37), np.complex64)
    together = Lines().inverse(values, np.empty_like(values), 0, (120,))
    values[:, 13] = np.nan
    apart = Lines().inverse(values[:, 5:14], np.empty((120, 9), np.complex64), 0, (120,))
    np.testing.assert_array_equal(apart[:, :8], together[:, 5:13])


def test_the_sizes_that_are_tested_use_every_radix_first_and_last():
    found = [each for size in SIZES if (each := stages.radices(size))]
    assert {each[0] for each in found} == {each[-1] for each in found} == set(stages.RADICES)


@pytest.mark.parametrize(
    ("source", "target"),
    [
        (np.zeros((9, 4), "c8"), np.zeros((8, 4), "c8")),
        (np.zeros((8, 4), "c8"), np.zeros((9, 4), "c8")),
        (np.zeros((8, 4), "c8"), np.zeros((8, 3), "c8")),
        (np.zeros((8, 4), "c8"), np.zeros((8, 4), "c16")),
        (np.zeros((8, 4), "c8"), np.zeros((8, 4), "f4")),
        (np.zeros((8, 2, 3), "c8"), np.zeros((8, 2, 5), "c8")[..., :3]),
    ],
)
def test_arrays_that_do_not_fit_never_reach_the_kernel(source, target):
    with pytest.raises(ValueError, match=r"no transform of 8|has gaps"):
        Lines().inverse(source, target, 0, (8,))
