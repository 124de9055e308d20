"""`apply`, on a cluster inside the test process."""

import sys
import warnings
from functools import partial
from types import ModuleType

import numpy as np
import pytest
import xarray as xr

import fieldmill
from fieldmill import ConfigError, RunError, StoreError
from fieldmill.errors import Caution
from fieldmill.execution.applying import calls, results
from support import config, contents, stamps

SIZE = 20


def spec(size=SIZE, **more):
    grid = {"shape": {"time": 3, "x": 7}, "units": {"time": "days since 2020-01-01"}}
    return config(size=size, grid=grid, chunks={"realization": 6}, **more)


def fields(size=SIZE):
    return fieldmill.generate(spec(size)).f.compute(scheduler="synchronous")


@pytest.fixture
def apply(client):
    return partial(fieldmill.apply, client=client)


@pytest.fixture
def log(monkeypatch):
    """What `peak` was called for, and fails for. As a module, it is not copied with a function."""
    module = ModuleType("apply_log")
    module.called, module.failing = [], ()
    monkeypatch.setitem(sys.modules, "apply_log", module)
    return module


def peak(ds):
    log, number = sys.modules["apply_log"], int(ds.realization)
    log.called.append(number)
    if number in log.failing:
        raise ValueError(f"no convergence in {number}")
    return ds.f.max()


def several(ds):
    return {"mean": float(ds.f.mean()), "wet": bool(ds.f[0, 0] > 0), "record": ds.f.isel(x=2)}


@pytest.mark.parametrize("source", ["config", "store"])
@pytest.mark.parametrize("kept", [False, True], ids=["in memory", "in a store"])
def test_results_lie_along_realization(apply, run, tmp_path, source, kept):
    if source == "store":
        run(spec(), tmp_path / "f.zarr")
    given = tmp_path / "f.zarr" if source == "store" else spec()
    found, f = apply(given, several, store=tmp_path / "out" if kept else None), fields()
    with warnings.catch_warnings(action="error"):
        for each in (found, xr.open_zarr(tmp_path / "out")) if kept else (found,):
            assert set(each.data_vars) == {"mean", "wet", "record"}
            np.testing.assert_allclose(each["mean"], f.values.mean(axis=(1, 2)), atol=1e-6)
            np.testing.assert_array_equal(each.wet, f.values[:, 0, 0] > 0)
            xr.testing.assert_equal(each.record.drop_vars("call_error"), f.isel(x=2, drop=True))
            assert set(each.call_error.values) == {""}


def test_it_resumes_and_extends_and_calls_only_for_what_is_missing(
    apply, tmp_path, log, monkeypatch
):
    monkeypatch.setattr(results, "_MOST_PER_CHUNK", 8)
    log.failing = (3, 4, 19)
    with pytest.warns(Caution, match="3 of 20.* 3: ValueError: no convergence in 3 .in peak"):
        found = apply(spec(), peak, store=tmp_path / "out")
    assert sorted(log.called) == list(range(SIZE))
    assert np.flatnonzero(found.result.isnull()).tolist() == [3, 4, 19]
    assert np.flatnonzero(found.call_error != "").tolist() == [3, 4, 19]

    log.called, log.failing = [], ()
    found = apply(spec(27), peak, store=tmp_path / "out")
    assert sorted(log.called) == [3, 4, *range(19, 27)]
    np.testing.assert_array_equal(found.result, fields(27).values.max(axis=(1, 2)))

    log.called, before = [], stamps(tmp_path)
    xr.testing.assert_identical(apply(spec(27), peak, store=tmp_path / "out"), found)
    assert (log.called, stamps(tmp_path)) == ([], before)

    good = contents(tmp_path)
    (tmp_path / "out/result/c/1").unlink()
    apply(spec(27), peak, store=tmp_path / "out")
    assert (sorted(log.called), contents(tmp_path)) == (list(range(8, 16)), good)


def test_results_are_safe_before_they_are_gathered(apply, tmp_path, log, monkeypatch):
    monkeypatch.setattr(calls, "_MOST_SECONDS", 0)  # Every task hands back all but one.
    with monkeypatch.context() as patch:
        patch.setattr(results.table, "overlay", None)
        with pytest.raises(RunError, match="Finished results are kept"):
            apply(spec(), peak, store=tmp_path)
    found = apply(spec(), peak, store=tmp_path)
    assert sorted(log.called) == list(range(SIZE))
    np.testing.assert_array_equal(found.result, fields().values.max(axis=(1, 2)))
    assert not (tmp_path / ".parts").exists()


def test_a_store_in_which_every_call_failed_is_filled_later(apply, tmp_path, log):
    log.failing = range(3)
    with pytest.warns(Caution, match="3 of 3"):
        assert not apply(spec(3), peak, store=tmp_path).data_vars
    log.failing = ()
    assert apply(spec(3), peak, store=tmp_path).result.notnull().all()


def test_what_cannot_be_stacked_is_an_error_and_no_number(apply):
    def odd(ds):
        row = ds.f.isel(time=0)
        cases = [None, "text", row[1:], row.assign_coords(x=row.x + 1), {"realization": 1}, {}]
        if ds.realization == len(cases):
            sys.exit(3)
        return dict(enumerate(cases)).get(int(ds.realization), row)

    with pytest.warns(Caution, match="7 of 20"):
        found = apply(spec(), odd)
    words = [
        "NoneType",
        "str",
        "other names",
        "other names",
        "is taken",
        "nothing",
        "SystemExit: 3",
    ]
    assert all(word in error for word, error in zip(words, found.call_error.values, strict=False))
    assert found.result[:7].isnull().all()
    np.testing.assert_array_equal(found.result[7:], fields()[7:, 0])


def scaled(ds, by):
    return by * ds.f.mean()


def test_results_of_another_ensemble_or_function_are_never_mixed_in(apply, run, tmp_path):
    out, double = tmp_path / "out", partial(scaled, by=2)
    apply(spec(3), double, store=out)
    run(spec(3), tmp_path / "f.zarr")
    before = stamps(tmp_path)
    for source, function, store, message in [
        (spec(3, seed=1), double, out, "another ensemble"),
        (spec(3), partial(scaled, by=3), out, "holds the results of"),
        (spec(2), double, out, "never shrinks"),
        (spec(3), double, tmp_path / "f.zarr", "did not write it"),
        (tmp_path / "f.zarr", double, tmp_path / "f.zarr/out", "within the source"),
    ]:
        with pytest.raises(StoreError, match=message):
            apply(source, function, store=store)
    with pytest.raises(ConfigError, match="must be a function"):
        apply(spec(), "model:peak")
    assert stamps(tmp_path) == before


def test_a_function_that_has_changed_is_pointed_out(apply, tmp_path):
    def model(by):
        def call(ds):
            return by

        return call

    apply(spec(2), model(1), store=tmp_path)
    with pytest.warns(Caution, match="has changed"):
        assert apply(spec(3), model(2), store=tmp_path).result.values.tolist() == [1, 1, 2]


def test_a_damaged_source_stops_the_run(apply, run, tmp_path):
    run(spec(), tmp_path)
    (tmp_path / "f/c/1/0/0").write_bytes(b"damaged")
    with pytest.raises(RunError, match="verify --repair"):
        apply(tmp_path, several)
