"""`verify` passes every kind of conditioning, and fails a store that is conditioned wrongly."""

import numpy as np
import pytest
import xarray as xr

import fieldmill
from fieldmill.store import state
from fieldmill.verification import statistical, subject
from fieldmill_engine.steps.conditioning import iterative, solution
from kriged import FIELD, PLACES, VALUES, observed
from support import sample

SIZE = 600
TIED = {"coherence": [{"between": ["f", "g"], "value": 0.8}]}
POINTS = dict(zip("xy", np.random.default_rng(0).uniform(0, 10, (2, 50)).tolist(), strict=True))
CORNER = {"places": PLACES[:4] / 3, "values": VALUES[:4]}


def tied(spec):
    return spec | TIED | {"fields": spec["fields"] | {"g": FIELD | {"transform": "exp"}}}


def bounded(limit):
    columns, values = {"top": [limit] * 6}, np.r_[np.nan, VALUES[1:4], np.nan, np.nan]
    field = FIELD | {"marginal": "uniform", "variance": 4}
    return observed(values=values, field=field, columns=columns, upper="top", size=SIZE)


CASES = {
    "universal": observed(**CORNER, kriging="universal", size=SIZE),
    "tied": tied(observed(kriging="ordinary", size=SIZE)),
    "bounds": bounded(-0.5),
    "boxes": observed(PLACES[[0, 2, 5]], VALUES[:3], support={"x": 3, "y": 2}, size=SIZE),
    "points": observed(kriging="ordinary", size=SIZE) | {"grid": {"points": POINTS}},
}
WRONG = {
    "universal": observed(CORNER["places"], VALUES[3::-1], kriging="universal", size=SIZE),
    "tied": tied(observed(kriging="ordinary", size=SIZE)) | {"coherence": []},
    "bounds": bounded(3),
    "boxes": observed(PLACES[[0, 2, 5]], VALUES[:3], size=SIZE),
    "points": observed(size=SIZE) | {"grid": {"points": POINTS}},
}


@pytest.mark.parametrize("name", CASES)
def test_a_store_passes_and_its_tests_fail_another_conditioning(name, run, tmp_path):
    run(CASES[name], store := tmp_path / "f.zarr")
    verdict = fieldmill.verify(store)
    assert verdict, verdict
    passed = {each.name for each in verdict.checks if each.status == "passed"}
    assert passed >= {"mean", "variance", "covariance", "certificate", "reproduction"}
    assert ("observations" in passed) == (name in ("tied", "bounds", "boxes"))

    others = {key: each.astype("f4") for key, each in sample(WRONG[name]).items()}
    checks = statistical.of_realizations(subject.of(subject.opened(store), None), others)
    assert any(each.status == "failed" for each in checks)


def test_with_too_many_observations_the_statistical_tests_say_so(run, tmp_path, monkeypatch):
    monkeypatch.setattr(solution, "_cache", {})
    monkeypatch.setattr(iterative, "MOST_DIRECT", 5)
    monkeypatch.setattr("fieldmill.verification.underlying.MOST_DIRECT", 5)
    run(observed(), store := tmp_path / "f.zarr")
    checks = {each.name: each for each in fieldmill.verify(store).checks}
    assert checks["observations"].status == checks["reproduction"].status == "passed"
    assert checks["variance"].status == "skipped"
    assert "dense kriging is not done" in checks["variance"].detail


def test_a_store_keeps_its_drift_bounds_and_boxes_and_extends(run, tmp_path):
    drift = {"file": xr.DataArray(np.arange(9.0) ** 2, dims="y")}
    columns = {"top": [0] * 3, "w": [0, 3, 0]}
    keys = {"upper": "top", "support": {"x": "w"}, "drift": [drift], "columns": columns}
    spec = observed(PLACES[[0, 2, 4]], [1, 2, np.nan], size=2, **keys)
    run(spec, store := tmp_path / "f.zarr")
    assert state.existing(store).spec() == fieldmill.load(spec)
    spec["ensemble"]["size"] = 3
    np.testing.assert_array_equal(run(spec, store).f[2], fieldmill.plan(spec).realize(2)["f"])
