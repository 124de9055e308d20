import numpy as np
import pytest

from fieldmill_engine.covariance import folding
from fieldmill_engine.covariance.tabulation import Tabulation
from fieldmill_engine.numerics import memory_budget
from fieldmill_engine.numerics.arrays import half_shape, outer
from support import make_grid

LENGTHS = (3.0, 4.0)


def gaussian(mirrored):
    """S·Δκ of the covariance exp(−Σ(h/L)²), which is negligible at the Nyquist wavenumber."""

    def weights(lattice):
        shape = folding.corner(lattice) if mirrored else half_shape(lattice)
        factors = [
            length * np.sqrt(np.pi) / m * np.exp(-((np.pi * np.fft.fftfreq(m)[:n] * length) ** 2))
            for length, m, n in zip(LENGTHS, lattice, shape, strict=True)
        ]
        return np.multiply(*outer(factors))

    return weights


@pytest.mark.parametrize("mirrored", [False, True])
@pytest.mark.parametrize(("shape", "periodic"), [((9, 12), False), ((41, 12), (True, False))])
def test_the_table_is_the_closed_form(mirrored, shape, periodic):
    table = Tabulation(make_grid(shape, periodic=periodic), gaussian(mirrored), mirrored=mirrored)
    y, x = np.arange(-8, 9), np.arange(-11, 12)
    expected = np.exp(-np.add.outer((y / LENGTHS[0]) ** 2, (x / LENGTHS[1]) ** 2))
    np.testing.assert_allclose(table([y, x]), expected, rtol=0, atol=1e-8)


def test_a_table_that_would_not_fit_is_never_begun():
    with memory_budget.opened(10**6), pytest.raises(memory_budget.OverBudget):
        Tabulation(make_grid((1000, 1000)), lambda lattice: pytest.fail("it was begun"))
