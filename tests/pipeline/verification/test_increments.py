"""`verify` holds increments to the model, and stores keep recipes that miss them."""

import json
import shutil
import zipfile
from dataclasses import replace
from functools import partial

import numpy as np
import pytest

import fieldmill
from fieldmill_engine.methods.circulant_embedding import CirculantEmbedding
from support import ROOT, config

LONG = {"model": "matern", "nu": 0.8333, "length": 20000}
GRID = {"shape": {"x": 24, "y": 20}}
WRAPPED = config(LONG, grid=GRID, size=6, dtype="float64")
"""Its store in `wrapped.zip` was written by the first release, whose edges wrap round."""


def statuses(verdict, name):
    return {check.status for check in verdict.checks if check.name == name}


@pytest.mark.parametrize(
    ("field", "grid"),
    [
        (LONG, GRID),
        (LONG | {"length": 300, "marginal": "lognormal", "mean": 1}, GRID),
        (
            LONG | {"length": 300, "observations": {"file": {"x": [3], "y": [2], "value": [1]}}},
            GRID,
        ),
        ({"model": "exponential", "length": 30}, GRID | {"periodic": True}),
        ({"model": "matern", "length": 60}, GRID | {"spacing": {"x": 1, "y": 0.01}}),
        ({"model": "fractional_brownian", "hurst": 0.8, "trend": {"x": 0.1}}, GRID),
        ({"model": "gneiting", "length": 300}, {"shape": {"x": 20, "time": 12}}),
    ],
    ids=["long", "marginal", "observed", "images", "layers", "motion", "graded"],
)
def test_a_store_of_long_scales_verifies_and_has_figures(field, grid, run, tmp_path):
    given = config(field, grid=grid, size=40, dtype="float64") | {"statistics": {}}
    stored = run(given, tmp_path / "s")
    np.testing.assert_array_equal(stored.f[7], fieldmill.plan(given).realize(7)["f"])
    verdict = fieldmill.verify(tmp_path / "s")
    assert verdict, verdict
    assert statuses(verdict, "increments") == {"passed"}
    fieldmill.export(tmp_path / "s", tmp_path / "s.nc")
    stored.to_netcdf(tmp_path / "plain.nc")
    if not field.keys() & {"marginal", "observations"}:
        figures = fieldmill.figures(tmp_path / "s")
        assert ("f/covariance" in figures) == (field["model"] != "fractional_brownian")


def test_wrapped_edges_fail_though_the_weights_agree_with_them(run, tmp_path, monkeypatch):
    certify = CirculantEmbedding.certify

    def blind(*arguments):
        return replace(certify(*arguments), increment_error=0.0)

    monkeypatch.setattr(CirculantEmbedding, "certify", blind)
    run(config(LONG, grid=GRID, size=100, dtype="float64"), tmp_path / "s")
    (failure,) = fieldmill.verify(tmp_path / "s").failures
    assert failure.name == "increments"


def test_a_released_store_keeps_its_recipe_and_is_warned_of(run, tmp_path):
    with zipfile.ZipFile(ROOT / "tests/data/wrapped.zip") as archive:
        archive.extractall(store := tmp_path / "s")
    before, warning = fieldmill.open(store).load(), r"increment_error is \d.*--overwrite"
    with pytest.warns(UserWarning, match=warning):
        assert fieldmill.verify(store)
    with pytest.warns(UserWarning, match=warning):
        run(WRAPPED, store)
    with pytest.warns(UserWarning, match=warning):
        longer = run(WRAPPED | {"ensemble": {"size": 8, "seed": 0}}, store).load()
    # A chunk that was not full is made again, and another processor rounds otherwise.
    np.testing.assert_allclose(longer.f[:6], before.f, rtol=0, atol=1e-9)
    assert longer.attrs["certificates"] == before.attrs["certificates"]

    mended = run(WRAPPED, store, overwrite=True)
    across = [
        np.mean(np.square(each.f.values[..., -1] - each.f.values[..., 0]))
        for each in (longer, mended)
    ]
    assert across[1] > 5 * across[0]


def test_a_catalog_keeps_such_a_version_until_it_is_deleted(client, tmp_path):
    (tmp_path / "f.json").write_text(json.dumps(WRAPPED))
    (catalog := tmp_path / "catalog.toml").write_text(
        'store = "out"\n[datasets.d]\nconfig = "f.json"'
    )
    rebuild = partial(fieldmill.rebuild, catalog, client=client, progress=False)
    rebuild()
    (version,) = (tmp_path / "out").rglob("*.zarr")
    shutil.rmtree(version)
    with zipfile.ZipFile(ROOT / "tests/data/wrapped.zip") as archive:
        archive.extractall(version)
    with pytest.warns(UserWarning, match="increment_error is .* delete its version"):
        rebuild()
    assert fieldmill.open(tmp_path / "out/d").f.attrs["weights"] == "embedding"
    shutil.rmtree(version)
    rebuild()
    assert fieldmill.open(tmp_path / "out/d").f.attrs["weights"] == "two-scale"
