"""Observations that are only bounded, against rejection sampling."""

import math
import re
from functools import cache

import numpy as np
import pytest
from scipy import stats

import fieldmill
from fieldmill.building import simulations
from fieldmill_engine.numerics import streams
from fieldmill_engine.steps.conditioning import normal_tails, solution, truncated
from fieldmill_engine.steps.conditioning.observations import Intervals
from kriged import FIELD, NODES, exponential, kriging, observed
from support import config, sample

NAN, INF = math.nan, math.inf
WELLS = np.array([[2, 3], [3, 3], [3.5, 4.2], [8, 5], [9.3, 5.5], [6, 1]])
VALUES = np.array([NAN, NAN, NAN, NAN, 0.4, -0.5])
LOWER, UPPER = np.array([0.5, NAN, -0.5, NAN, 9, NAN]), np.array([NAN, 1, 1.5, -0.2, NAN, -9])


def bounded(values=VALUES, lower=LOWER, upper=UPPER, places=WELLS, **keys):
    return observed(places, values, columns={"a": lower, "b": upper}, lower="a", upper="b", **keys)


def worst_miss(ours, theirs):
    """Of the means and mean squares of two samples, in standard errors."""
    found = []
    for a, b in ((ours, theirs), ((ours - theirs.mean(0)) ** 2, (theirs - theirs.mean(0)) ** 2)):
        error = np.sqrt(a.var(axis=0) / len(a) + b.var(axis=0) / len(b)) + 1e-6
        found.append((np.abs(a.mean(axis=0) - b.mean(axis=0)) / error).max())
    return max(found)


@pytest.mark.parametrize(
    ("low", "high"), [(-INF, INF), (-1, 0.5), (6, INF), (-INF, -40), (50, 50.1), (1, 1 + 1e-6)]
)
def test_quantiles_keep_their_digits_in_the_tails(low, high):
    for share in (1e-6, 0.3, 0.999):
        found = normal_tails.quantile(share, float(low), float(high))[0]
        assert found == pytest.approx(stats.truncnorm.ppf(share, low, high), abs=1e-9)


@cache
def a_hard_box():
    """Ten values that are correlated by 0.9 with their neighbours, and a sample by rejection."""
    covariance = 0.9 ** np.abs(np.subtract.outer(*[np.arange(10)] * 2))
    lower = np.array([0.5, 0.5, -INF, -INF, -INF, -1, -INF, -INF, 0, -INF])
    upper = np.array([INF, INF, INF, 3, 0.3, 0.5, 2, INF, INF, 4])
    tried = np.random.default_rng(0).multivariate_normal(np.full(10, 0.1), covariance, 600_000)
    kept = tried[((lower < tried) & (tried < upper)).all(axis=1)]
    return (np.full(10, 0.1), np.linalg.inv(covariance), lower, upper), kept


def draws(sampler, count=3000):
    return np.array([sampler.draw(streams.stream(0, "f"), i) for i in range(count)])


def test_tilted_draws_are_those_of_rejection_sampling():
    given, kept = a_hard_box()
    sampler = truncated.sampler(*given, 1e-3)
    assert sampler.sweeps == 0
    assert worst_miss(draws(sampler), kept) < 4
    sampler._highest = -INF  # Then every proposal is accepted.
    assert worst_miss(draws(sampler), kept) > 4


def test_a_chain_converges_to_rejection_sampling():
    given, kept = a_hard_box()
    chain = truncated.Gibbs(*given, 1e-3)
    assert worst_miss(draws(chain, 2000), kept) < 4
    first = np.tile(chain._start, (2000, 1))  # One sweep is too few.
    for state, shares in zip(first, np.random.default_rng(0).random((2000, 1, 10)), strict=True):
        normal_tails.sweep(state, shares, chain._slopes, chain._sizes, *chain._bounds)
    assert worst_miss(first + 0.1, kept) > 4


@pytest.mark.parametrize(
    ("keys", "chained"), [({}, False), ({"kriging": "ordinary", "error_variance": 0.1}, True)]
)
def test_fields_are_those_that_rejection_keeps(keys, chained, monkeypatch):
    monkeypatch.setattr(solution, "_cache", {})
    monkeypatch.setattr(truncated, "_MOST_TILTED", 600 * (not chained))
    spec, error = bounded(size=2000, **keys), keys.get("error_variance", 0)
    assert bool(fieldmill.plan(spec).fields["f"].gibbs_sweeps) == chained
    ours = sample(spec)["f"].reshape(2000, -1)[:, ::3]

    terms = (lambda p: np.ones((len(p), 1))) if "kriging" in keys else None
    where, random = np.r_[WELLS[:4], NODES[::3]], np.random.default_rng(0)
    law = kriging(exponential, WELLS[4:], VALUES[4:], where, error, terms)
    tried = random.multivariate_normal(*law, 100_000, method="eigh")
    seen = tried[:, :4] + error**0.5 * random.standard_normal((len(tried), 4))
    kept = ~((seen < LOWER[:4]) | (seen > UPPER[:4])).any(axis=1)
    assert worst_miss(ours, tried[kept, 4:]) < 4.5  # At the worst of 72.
    assert worst_miss(ours, tried[:, 4:]) > 10


@pytest.mark.parametrize(
    ("field", "log"),
    [({"transform": "exp"}, False), ({"marginal": "lognormal", "mean": 1}, False), ({}, True)],
)
def test_detection_limits_are_given_as_the_values_are(field, log):
    spec = bounded([NAN, 2], [0, NAN], [0.3, 0.3], WELLS[:2], field=FIELD | field, log=log, size=50)
    f = np.exp(sample(spec)["f"]) if log else sample(spec)["f"]
    np.testing.assert_allclose(f[:, 3, 3], 2, rtol=1e-6)
    assert 0.25 < f[:, 3, 2].max() <= 0.3 + 1e-7
    assert len(set(f[:, 3, 2])) == 50


def test_a_file_may_hold_bounds_alone_and_mark_the_open_ones(tmp_path):
    (path := tmp_path / "wells.csv").write_text("x,y,top\n2,3,4\n2,3,5\n5,5,-999\n7,1,\n")
    keys = {"file": str(path), "lower": "top", "missing": -999}
    plan = fieldmill.plan(config(FIELD | {"observations": keys}))
    assert "1 of them only bounded; 1 more repeat them" in repr(plan)
    assert 5 < plan.realize(0)["f"][3, 2] < 6.5


def test_intervals_of_scores_bound_tied_fields_at_the_same_places(monkeypatch):
    def intervals(_, name):
        lower, upper = ([1, -INF], [INF, INF]) if name == "f" else ([-INF, 0], [-0.5, 0.1])
        columns = {"x": [2, 7], "y": [3, 3], "lower": lower, "upper": upper}
        return [Intervals("fields.rock.observations", {k: np.array(v) for k, v in columns.items()})]

    monkeypatch.setattr(simulations, "intervals_of", intervals)
    spec = config(size=40, seed=17) | {"coherence": [{"between": ["f", "g"], "value": 0.5}]}
    spec["fields"]["g"] = FIELD | {"variance": 4, "mean": 10}
    made = sample(spec)
    assert (made["f"][:, 3, 2] >= 1).all()
    assert (made["g"][:, 3, 2] <= 9).all()
    assert ((made["g"][:, 3, 7] >= 10) & (made["g"][:, 3, 7] <= 10.2)).all()


TWICE = [[1, 1], [1, 1]]


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        (bounded([1, NAN], [0, 2], [2, 1], WELLS[:2]), "row 2: lower = 2 is above its upper bound"),
        (
            bounded([1, NAN], [0, 2], [2, 3], TWICE),
            "row 2 of the data, at x = 1, y = 1, contradicts",
        ),
        (bounded([NAN] * 2, [0, 2], [1, 3], TWICE), "contradicts row 1 at the same place"),
        (bounded([NAN] * 2, [0, 2], [1, 3], WELLS[:2], kriging="ordinary"), "none of them has a"),
        (
            bounded([1, NAN], [0, -2], [2, 0], WELLS[:2], field=FIELD | {"transform": "exp"}),
            "row 2 of the data, at x = 3, y = 3, has bounds that leave out every value",
        ),
    ],
)
def test_bounds_that_no_field_meets_are_refused_by_row(spec, message):
    with pytest.raises(fieldmill.ConfigError, match=re.escape(message)):
        fieldmill.plan(spec)


def test_a_chain_that_does_not_mix_is_refused(monkeypatch):
    monkeypatch.setattr(truncated, "_MOST_TILTED", 0)
    close, smooth = [[3, 3], [3.01, 3]], FIELD | {"model": "gaussian"}
    with pytest.raises(fieldmill.ConfigError, match="sweeps of a chain do not draw it"):
        fieldmill.plan(bounded([NAN] * 2, [0, 0], [9, 9], close, field=smooth))
    mended = bounded([NAN] * 2, [0, 0], [9, 9], close, field=smooth | {"nugget": 0.05})
    assert "Gibbs sweeps" in repr(fieldmill.plan(mended))
