"""A method or a step is one module and one registration, with no other edit."""

import importlib

import numpy as np
import pytest

import fieldmill
from fieldmill_engine.methods.registry import METHODS
from fieldmill_engine.steps.transforms import TRANSFORMS
from support import config

FIELD = {"model": "exponential", "length": 3}


@pytest.fixture
def toy_method():
    METHODS.append(method := importlib.import_module("toy_method").DenseCholesky())
    yield method
    METHODS.remove(method)


@pytest.fixture
def toy_step():
    TRANSFORMS["sinh"] = step = importlib.import_module("toy_step").Sinh
    yield step
    del TRANSFORMS["sinh"]


def statuses(store):
    return {check.name: check.status for check in fieldmill.verify(store).checks}


def test_a_new_method_is_planned_run_and_verified(toy_method, run, tmp_path, monkeypatch):
    spec = config(FIELD | {"transform": "exp"}, size=200, method={"weights": "cholesky"})
    plan = fieldmill.plan(spec)
    assert plan.covariance_error < 1e-12
    assert "cholesky" in repr(plan)
    stored = run(spec, tmp_path / "right")
    np.testing.assert_array_equal(stored.f[7], plan.realize(7)["f"])
    assert set(statuses(tmp_path / "right").values()) == {"passed"}
    assert "f/covariance" in fieldmill.figures(tmp_path / "right")

    # Its matrix, of 8 bytes for each pair of points, is in the projection.
    large = config(FIELD, grid={"shape": {"x": 40, "y": 30}}, method={"weights": "cholesky"})
    more = fieldmill.plan(large).memory_bytes - fieldmill.plan(large | {"method": {}}).memory_bytes
    assert more > 8 * 1200**2

    with pytest.raises(fieldmill.ConfigError, match=r"marginal: needs a lattice, which cholesky"):
        fieldmill.plan(config(FIELD | {"marginal": "uniform"}, method={"weights": "cholesky"}))

    sampler = importlib.import_module("toy_method").Sampler
    realize = sampler.realize
    monkeypatch.setattr(sampler, "realize", lambda *given: [1.2 * realize(*given)[0]])
    run(spec, tmp_path / "wrong")
    assert statuses(tmp_path / "wrong")["variance"] == "failed"


def test_a_new_step_is_planned_run_and_verified(toy_step, run, tmp_path, monkeypatch):
    data = {"file": {"x": [2], "y": [3], "value": [4.0]}}
    keys = {"mean": 1, "transform": {"name": "sinh", "scale": 2}}
    spec = config(FIELD | keys, size=200)
    plan, plain = fieldmill.plan(spec), fieldmill.plan(config(FIELD | {"mean": 1}, size=200))
    assert "sinh" in repr(plan)
    assert plan.memory_bytes > plain.memory_bytes + 2**25
    stored = run(spec, tmp_path / "right")
    np.testing.assert_allclose(stored.f[7], np.sinh(plain.realize(7)["f"] / 2), rtol=1e-6)
    assert set(statuses(tmp_path / "right").values()) == {"passed"}

    observed = run(config(FIELD | keys | {"observations": data}, size=200), tmp_path / "observed")
    assert (observed.f[:, 3, 2] == 4).all()
    assert set(statuses(tmp_path / "observed").values()) == {"passed"}

    with pytest.raises(fieldmill.ConfigError, match="scale = 0: must be greater than 0"):
        fieldmill.load(config(FIELD | {"transform": [{"name": "sinh", "scale": 0}]}))
    with pytest.raises(fieldmill.ConfigError, match="needs real values"):
        fieldmill.plan(config(FIELD | keys, dtype="complex64"))

    monkeypatch.setattr(toy_step, "apply", lambda _, block, batch: np.sinh(block, out=block))
    run(spec, tmp_path / "wrong")
    assert statuses(tmp_path / "wrong")["variance"] == "failed"
