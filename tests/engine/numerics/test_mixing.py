"""The mixing kernel against NumPy's product of a matrix at each mode."""

import numpy as np
import pytest

from fieldmill_engine.covariance.target import lower_triangle
from fieldmill_engine.numerics.mixing import Mixing


def mixed(matrices, modes):
    factor = {pair: matrices[pair] for pair in lower_triangle(len(matrices))}
    modes = modes.copy()
    Mixing(factor, modes.shape[2:], modes.real.dtype).apply(modes)
    return modes


@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
@pytest.mark.parametrize("imaginary", [0, 1j])
@pytest.mark.parametrize("count", [1, 2, 4])
def test_it_is_the_product_and_a_mode_has_the_same_bits_anywhere(count, imaginary, dtype):
    random = np.random.default_rng(0)
    a, b = random.normal(size=(2, 7, 85, count, count))
    matrices = np.moveaxis(np.tril(a) + imaginary * np.tril(b, -1), (2, 3), (0, 1))
    modes = (random.normal(size=(count, 2, 7, 86, 2)) @ [1, 1j]).astype(dtype)
    found = mixed(matrices, modes)
    wanted = np.einsum("jkyx,kryx->jryx", matrices, modes[..., :85])
    np.testing.assert_allclose(found[..., :85], wanted, atol=30 * np.finfo(dtype).eps)
    assert not found[..., 85].any()
    assert np.array_equal(mixed(matrices[..., 5:8], modes[..., 5:8]), found[..., 5:8])
