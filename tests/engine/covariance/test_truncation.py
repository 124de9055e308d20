"""A rule's rectangles have their classes' shares, by SciPy's own bivariate normal law."""

import numpy as np
import pytest
from scipy import stats

from fieldmill_engine.covariance import truncation

RULE = ["a", ["b", ["c", "d"], "e"], "f"]


@pytest.mark.parametrize("rho", [0, 0.6, -0.95])
def test_each_rectangle_has_its_share(rho):
    shares = np.random.default_rng(0).dirichlet(np.ones(6), 5)
    shares[3], shares[4] = [0, 0.5, 0, 0, 0.5, 0], [0.5, 0, 0, 0, 0, 0.5]
    law = stats.multivariate_normal(cov=[[1, rho], [rho, 1]])
    rectangles = truncation.partition(RULE, list(shares.T), rho).rectangles()
    for wanted, rectangle in zip(shares.T, rectangles, strict=True):
        limits = np.clip([[np.broadcast_to(end, 5) for end in side] for side in rectangle], -9, 9)
        for place, share in enumerate(wanted):
            low, high = limits[..., place].T
            assert (low < high).all() == (share > 0)
            if share:
                assert law.cdf(high, lower_limit=low) == pytest.approx(share, abs=1e-5)


def test_a_pair_of_values_gets_the_class_whose_rectangle_holds_it():
    made = truncation.partition(RULE, [0.1, 0.2, 0.1, 0.3, 0.1, 0.2], 0.3)
    u, v = np.random.default_rng(0).normal(size=(2, 2000))
    found = made.scaled([5, -1], [2, 3], float).numbers([5 + 2 * u, 3 * v - 1])
    for number, ((a, b), (c, d)) in enumerate(made.rectangles()):
        np.testing.assert_array_equal(found == number, (a < u) & (u <= b) & (c < v) & (v <= d))
