"""The summaries against a full sort, for laws, orders and merges that are hard for them."""

import functools
import pickle

import numpy as np
import pytest

from fieldmill_engine.estimators.base import DataError
from fieldmill_engine.estimators.quantiles import Quantiles
from fieldmill_engine.estimators.ranks import doublings, summary_width

LEVELS = (0.0, 0.001, *np.arange(1, 20) / 20, 0.999, 1.0)
LARGE_GRID = 2**30  # So that no ensemble is held whole.


def hard_cases(count):
    """A column for each."""
    rng = np.random.default_rng(0)
    z, ramp = rng.standard_normal(count), np.arange(count, dtype=float)
    return np.stack(
        [
            z,
            np.exp(8 * z),
            rng.standard_cauchy(count) ** 3,
            1e-20 * np.exp(2 * z),
            1e6 + 1e-3 * z,
            np.sign(z) * 10 ** rng.uniform(-200, 200, count),
            np.maximum(z, 0),
            rng.choice([0.1, 7, 1e9], count, p=[0.12, 0.6, 0.28]),
            np.full(count, -3.0),
            ramp,
            -ramp,
            ramp * (-1) ** ramp,
            ramp % 64,
            np.where(rng.random(count) < 0.6, np.nan, z),
            np.where(ramp < 0.97 * count, np.nan, ramp),
            np.where(ramp % 500, np.nan, z),
        ],
        axis=1,
    )


def leaves(values, width, length):
    for start in range(0, len(values), length):
        leaf = Quantiles(values.shape[1:], LEVELS, width)
        for batch in np.array_split(values[start : start + length], 3):
            leaf.update(batch)
        leaf.flush()
        yield leaf


def in_a_tree(parts):
    while len(parts) > 1:
        pairs, odd = zip(parts[::2], parts[1::2], strict=False), parts[len(parts) // 2 * 2 :]
        parts = [a.merge(b) for a, b in pairs] + odd
    return parts[0]


def in_a_row(parts):
    return functools.reduce(Quantiles.merge, parts)


def assert_within(found, values, rank_error):
    exact = np.nanquantile(values, LEVELS, axis=0)
    low, high = (
        np.nanquantile(values, np.clip(np.add(LEVELS, shift), 0, 1), axis=0)
        for shift in (-rank_error, rank_error)
    )
    rounding = 1e-12 * abs(exact)
    assert (low - rounding <= found["quantile"]).all()
    assert (found["quantile"] <= high + rounding).all()
    assert (abs(found["quantile"] - exact) <= found["quantile_error"] + rounding).all()
    np.testing.assert_array_equal(found["quantile"][[0, -1]], exact[[0, -1]])


@pytest.mark.parametrize("merged", [in_a_tree, in_a_row])
@pytest.mark.parametrize(
    ("count", "length", "bins"),
    [(129, 8, 64), (1000, 62, 64), (5000, 5000, 64), (20_011, 1250, 64), (3000, 7, 16)],
)
def test_the_error_in_rank_is_bounded_for_any_law_order_and_merge(count, length, bins, merged):
    values, width = hard_cases(count), summary_width(count, LARGE_GRID, bins)
    total = merged(list(leaves(values, width, length)))
    assert width < count
    assert (total.errors.sum(0) <= total.counts.sum(0) / bins * (1 + 1e-9)).all()
    assert_within(total.result(), values, 1 / bins)
    summaries = 1 if merged is in_a_tree else doublings(count, width) + 1
    assert total.values.shape[1] <= summaries * width


@pytest.mark.parametrize("count", [1, 2, 63, 64])
def test_an_ensemble_that_fits_is_exact(count):
    values = hard_cases(count)[:, :13]
    found = in_a_tree(list(leaves(values, summary_width(count, LARGE_GRID, 64), 5))).result()
    np.testing.assert_allclose(found["quantile"], np.quantile(values, LEVELS, axis=0), rtol=1e-12)
    assert not found["quantile_error"].any()


def test_halving_again_and_again_leaves_no_bias():
    values = np.random.default_rng(1).random((2**12, 400))
    found = in_a_tree(list(leaves(values, 64, 64))).result()["quantile"]
    # To round the same way at each of 6 doublings would move the ranks by 6/256 on average.
    assert abs((found - np.quantile(values, LEVELS, axis=0))[2:-2].mean()) < 1 / 256


def test_the_summary_of_a_smaller_ensemble_can_be_continued():
    values = hard_cases(6000)
    first = in_a_tree(list(leaves(values[:1000], summary_width(1000, LARGE_GRID, 64), 62)))
    rest = leaves(values[1000:], summary_width(6000, LARGE_GRID, 64), 375)
    assert_within(in_a_row([first, *rest]).result(), values, 1 / 64)


def test_a_merge_changes_neither_side_and_the_state_is_plain():
    a, b = (Quantiles((16,), LEVELS, 64) for _ in range(2))
    a.update(hard_cases(200))
    b.update(hard_cases(70))
    before = pickle.dumps((a, b))
    merged = a.merge(b)
    assert pickle.dumps((a, b)) == before
    state = {k: v for k, v in vars(merged).items() if k not in ("shape", "levels")}
    assert all(isinstance(each, np.ndarray | int) for each in state.values())


def test_a_point_with_no_values_is_nan_and_an_infinite_value_is_refused():
    estimator = Quantiles((2,), (0.5,), 4)
    estimator.update(np.array([[np.nan, 2.0]] * 9))
    np.testing.assert_array_equal(estimator.result()["quantile"], [[np.nan, 2]])
    with pytest.raises(DataError, match="infinite"):
        estimator.update(np.array([[1, -np.inf]]))
