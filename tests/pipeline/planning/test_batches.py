"""A batch or a selection holds the same realizations, and makes no others."""

import numpy as np
import pytest

import fieldmill
from fieldmill_engine.assembly.simulation import Realizer
from support import config

FIELD = {"model": "exponential", "length": 3}
SPEC = config(chunks={"realization": 4}) | {
    "fields": dict.fromkeys("gfh", FIELD),
    "coherence": [{"between": ["f", "g"], "value": 0.5}],
    "ensemble": {"size": 11, "antithetic": True},
}


@pytest.fixture(scope="module")
def plan():
    return fieldmill.plan(SPEC)


@pytest.fixture(scope="module")
def one_by_one(plan):
    return {name: np.array([plan.realize(i)[name] for i in range(11)]) for name in "gfh"}


@pytest.mark.parametrize("numbers", [range(1, 11), [7, 7, 2, 3], np.arange(9, 0, -2), []], ids=str)
def test_a_batch_is_its_realizations(plan, one_by_one, numbers):
    batch = plan.realize(numbers)
    assert list(batch) == ["g", "f", "h"]
    for name, values in batch.items():
        np.testing.assert_array_equal(values, one_by_one[name][list(numbers)], strict=True)


@pytest.mark.parametrize("wrong", [1.5, "3", slice(4), [[1]], None])
def test_what_is_no_number_is_refused_with_advice(plan, wrong):
    with pytest.raises(TypeError, match="or a range or list of numbers"):
        plan.realize(wrong)


def test_a_batch_beyond_memory_is_refused_at_once(plan):
    with pytest.raises(fieldmill.ConfigError, match="Ask for fewer at a time"):
        plan.realize(range(10**15))


@pytest.mark.parametrize(
    "key",
    [
        5,
        -1,
        np.s_[3:9],
        np.s_[::-3],
        np.s_[2:2],
        [9, 1, 1],
        np.s_[6, 2:, 3],
        np.s_[1::5, [0, 4]],
        np.s_[-2, ::-1],
    ],
    ids=str,
)
def test_a_selection_of_a_lazy_dataset_is_its_realizations(one_by_one, key):
    for name, lazy in fieldmill.generate(SPEC).items():
        np.testing.assert_array_equal(lazy[key].values, one_by_one[name][key], strict=True)


def test_a_selection_makes_only_what_is_selected(monkeypatch):
    asked, realize = [], Realizer.realize
    monkeypatch.setattr(Realizer, "realize", lambda self, n: asked.append(n) or realize(self, n))
    lazy = fieldmill.generate(config(size=5000))
    lazy["f"][1500].compute()
    lazy.isel(realization=slice(40, 48)).compute()
    assert asked == [range(1500, 1501), range(40, 48)]
