"""Today's plans, values and statistics against those of the first release, and its stores.

Values must agree to the bit on a machine like the one that recorded them, and else to rounding.
"""

import json
import zipfile

import numpy as np
import pytest

import fieldmill
import released
from fieldmill.building import simulations
from fieldmill.planning import slab_limits
from fieldmill_engine.covariance.mann import Mann
from fieldmill_engine.methods.lattice.method import LatticeMethod
from fieldmill_engine.numerics import streams
from fieldmill_engine.steps.conditioning import solution
from fieldmill_engine.steps.transforms import Exp

with zipfile.ZipFile(released.ARCHIVE) as archive:
    PLANS = json.loads(archive.read("plans.json"))
    SAME_MACHINE = json.loads(archive.read("machine.json")) == released.machine()

RECIPE = ("weights", "lattice", "seam", "form", "waves")


@pytest.fixture
def store_of(tmp_path, monkeypatch):
    monkeypatch.setattr(slab_limits, "_BEFORE_PAUSING", 1)

    def unpack(name):
        with zipfile.ZipFile(released.ARCHIVE) as archive:
            members = [each for each in archive.namelist() if each.startswith(f"{name}/")]
            archive.extractall(tmp_path, members)
        return tmp_path / name

    return unpack


def assert_same(found, expected, rounding=1e-5, exact=SAME_MACHINE):
    for name, array in expected.variables.items():
        assert (found[name].dims, found[name].dtype) == (array.dims, array.dtype), name
        if exact:
            np.testing.assert_array_equal(found[name], array, name)
        elif not name.endswith(("skewness", "kurtosis", "error")):  # Ill-conditioned for 3 values.
            size = np.nanmax(np.abs(array.values), initial=0)
            np.testing.assert_allclose(found[name], array, 0, rounding * size, err_msg=name)


def test_every_case_was_recorded():
    assert PLANS.keys() == released.CASES.keys()
    records = [each for plan in PLANS.values() for each in plan["fields"].values()]
    assert {(each["weights"], each.get("seam"), each.get("form")) for each in records} == {
        ("embedding", "blend", None),
        ("embedding", "sum", None),
        ("sampled", None, None),
        ("integrated", None, None),
        ("waves", None, None),
        ("embedding", "blend", "evolving"),
        ("sampled", None, "evolving"),
        ("sampled", None, "stations"),
    }
    assert PLANS["slabs"]["scratch_bytes"]


@pytest.mark.parametrize("name", released.CASES)
def test_a_config_gives_what_it_gave(name, store_of, run, tmp_path):
    config, old = released.config_of(name), store_of(name)
    run(config, tmp_path / "new")
    found, expected = (fieldmill.open(each) for each in (tmp_path / "new", old))
    for key in ("fingerprint", "config", "chunks", "noise_version", "fieldmill_format"):
        assert found.attrs[key] == expected.attrs[key]
    records = json.loads(found.attrs["certificates"])
    for field, record in PLANS[name]["fields"].items():
        assert [records[field].get(key) for key in RECIPE] == [record.get(key) for key in RECIPE]
        for key in record.keys() - RECIPE:
            assert float(records[field][key]) == pytest.approx(float(record[key]), 1e-5, 1e-7), key
    assert_same(found, expected)
    stats, pinned = (fieldmill.open(each, group="stats") for each in (tmp_path / "new", old))
    if "level" in pinned.dims:  # A corrected result: those pinned came from bins of equal width.
        exact = np.quantile(expected.f.values.astype(float), pinned.level, axis=0)
        np.testing.assert_allclose(stats.f_quantile, exact, 0, 1e-5)
        assert not stats.f_quantile_error.any()
        pinned = pinned.drop_vars(["f_quantile", "f_quantile_error"])
    assert_same(stats, pinned)


@pytest.mark.parametrize("name", released.CASES)
def test_a_store_opens_verifies_and_extends(name, store_of, run):
    config, store = released.config_of(name), store_of(name)
    before = fieldmill.open(store).load()
    verdict = fieldmill.verify(store, spec=config)
    assert verdict, verdict
    repeated = [each for each in verdict.checks if each.name in ("certificate", "reproduction")]
    assert {each.status for each in repeated} == {"passed"}
    if SAME_MACHINE and name != "slabs":  # Which are checked here in memory.
        assert not any("to rounding" in each.detail for each in repeated)

    longer = run(config | {"ensemble": config["ensemble"] | {"size": released.SIZE + 1}}, store)
    assert longer.sizes["realization"] == released.SIZE + 1
    assert longer.attrs["certificates"] == before.attrs["certificates"]
    assert_same(longer.isel(realization=slice(released.SIZE)), before)
    assert all(np.isfinite(each).all() for each in longer.values())


def test_the_quantiles_of_a_store_are_corrected_by_naming_their_bins(store_of, run):
    config, store = released.config_of("statistics"), store_of("statistics")
    assert fieldmill.open(store, group="stats").f_quantile_error.any()
    values = run(config | {"statistics": config["statistics"] | {"quantile_bins": 64}}, store).f
    exact = np.quantile(values.values.astype(float), [0.1, 0.5], axis=0)
    np.testing.assert_allclose(fieldmill.open(store, group="stats").f_quantile, exact, 0, 1e-12)


def another_stream(patch):
    stream = streams.stream
    patch.setattr(streams, "stream", lambda seed, name: stream(seed, name.upper()))


def another_stream_of_errors(patch):
    stream = streams.stream
    patch.setattr(streams, "stream", lambda seed, name: stream(seed, name.replace("/", ":")))


def one_weight_off(patch):
    original = LatticeMethod.factor

    def changed(*arguments):
        factor = original(*arguments)
        factor[0, 0].flat[1] *= 1.005
        return factor

    patch.setattr(LatticeMethod, "factor", changed)


def one_entry_off(patch):
    original = Mann.matrix

    def changed(*arguments):
        values = original(*arguments)
        values[0].flat[1] *= 1.01
        return values

    patch.setattr(Mann, "matrix", changed)


def exp_before_the_trend(patch):
    patch.setattr(Exp, "centred", True)


@pytest.mark.parametrize(
    ("change", "name"),
    [
        *((another_stream, name) for name in ("sum", "waves-points", "evolving-sea", "stations")),
        (another_stream_of_errors, "observed-between"),
        *((one_weight_off, name) for name in ("embedding-given-lattice", "integrated")),
        (one_entry_off, "mann"),
        (exp_before_the_trend, "zinn-harvey-trend-exp"),
    ],
)
def test_the_known_answers_notice_a_change_on_any_machine(change, name, store_of, monkeypatch):
    config = released.config_of(name)
    expected = fieldmill.open(store_of(name))

    def made():
        monkeypatch.setattr(simulations, "_cache", {})
        monkeypatch.setattr(solution, "_cache", {})
        return fieldmill.generate(config).compute(scheduler="synchronous")

    assert_same(made(), expected, exact=False)
    change(monkeypatch)
    with pytest.raises(AssertionError, match="Not equal to tolerance"):
        assert_same(made(), expected, exact=False)
