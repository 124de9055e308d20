"""`verify` on stores: what it passes, the damage that it finds, and what `repair` writes."""

import json
import shutil
import sys
import threading
from functools import partial
from unittest import mock

import numpy as np
import pytest
import zarr
from typer.testing import CliRunner

import fieldmill
from fieldmill import StoreError, storage
from fieldmill.cli import app
from fieldmill.execution.tasks import InProcess
from fieldmill.planning import memory
from fieldmill.verification import provenance, reading
from support import ROOT, config, contents, stamps

CHUNKS = {"realization": 4, "y": 5}
SHARDED = {"chunks": {"realization": 2, "y": 3}, "shards": {"realization": 4, "y": 6}}


def statuses(verdict, subject="f"):
    return {check.name: check.status for check in verdict.checks if check.subject == subject}


def failed(verdict):
    return {check.name for check in verdict.failures}


@pytest.fixture(scope="module")
def originals(tmp_path_factory, client):
    folder = tmp_path_factory.mktemp("originals")
    for name, output in {"plain": {"chunks": CHUNKS}, "sharded": SHARDED}.items():
        output = output | {"compression": "zstd"} if name == "sharded" else output
        fieldmill.run(config(size=42, **output), folder / name, client=client, progress=False)
    return folder


@pytest.fixture
def store(originals, tmp_path, request):
    return shutil.copytree(originals / getattr(request, "param", "plain"), tmp_path / "f.zarr")


def test_a_good_store_passes_and_is_not_touched(store):
    before = stamps(store)
    verdict = fieldmill.verify(store, repair=True)
    assert verdict
    assert {check.status for check in verdict.checks} == {"passed"}
    assert (verdict.damaged, verdict.repaired) == ((), ())
    assert stamps(store) == before


def test_the_first_format_passes_and_can_be_mended(tmp_path):
    store = shutil.copytree(ROOT / "tests/data/format-1", tmp_path / "a.zarr")
    assert fieldmill.verify(store)
    lost = ("a/c/1/0/0", "stats/a_mean/c/0/0")
    for key in lost:
        (store / key).unlink()
    verdict = fieldmill.verify(store, repair=True)
    assert (verdict.passed, verdict.repaired) == (True, lost)


def flip(path, at):
    data = bytearray(path.read_bytes())
    data[at] ^= 4
    path.write_bytes(data)


DAMAGE = {
    "truncated": lambda path: path.write_bytes(path.read_bytes()[:-9]),
    "emptied": lambda path: path.write_bytes(b""),
    "flipped": lambda path: flip(path, 5),
    "flipped at the end": lambda path: flip(path, -6),
    "deleted": lambda path: path.unlink(),
}


def assert_mended(store, key, damage, **options):
    good = contents(store)
    damage(store / key)
    before = stamps(store)
    verdict = fieldmill.verify(store, **options)
    assert verdict.damaged == (key,)
    assert any(key in check.detail for check in verdict.failures)
    assert stamps(store) == before

    verdict = fieldmill.verify(store, repair=True, **options)
    assert (verdict.passed, verdict.repaired, verdict.damaged) == (True, (key,), ())
    assert contents(store) == good
    assert {path for path, _ in stamps(store).items() - before.items()} == {store / key}


@pytest.mark.parametrize("store", ["plain", "sharded"], indirect=True)
@pytest.mark.parametrize("damage", DAMAGE.values(), ids=DAMAGE)
def test_a_damaged_chunk_is_found_and_only_it_is_made_again(store, damage):
    assert_mended(store, "f/c/10/1/0", damage)  # At the edge on two axes.


@pytest.mark.parametrize(
    "key",
    [
        "stats/f_kurtosis/c/1/0",
        "stats/kx/c/0",
        "x/c/0",
        "realization/c/0",
        "f/zarr.json",
        "stats/zarr.json",
    ],
)
def test_so_is_any_other_object(store, key):
    assert_mended(store, key, DAMAGE["deleted"])


def test_an_empty_chunk_of_statistics_is_not_taken_for_nan(store):
    assert_mended(store, "stats/f_skewness/c/0/0", DAMAGE["emptied"])


def test_damage_leaves_the_statistical_checks_skipped(store):
    DAMAGE["flipped"](store / "f/c/3/0/0")
    found = statuses(fieldmill.verify(store))
    assert found["chunks"] == "failed"
    assert {found[name] for name in ("variance", "duplicates", "stored statistics")} == {"skipped"}


def test_a_chunk_in_the_wrong_place_has_a_right_checksum_and_is_still_found(store):
    good, keys = contents(store), ("f/c/5/0/0", "f/c/5/1/0")
    for tile in "01":
        shutil.copy(store / f"f/c/1/{tile}/0", store / f"f/c/5/{tile}/0")
    verdict = fieldmill.verify(store)
    assert failed(verdict) == {"chunks", "duplicates", "stored statistics"}
    assert "20 repeats 4" in str(verdict)
    assert verdict.damaged == keys
    assert fieldmill.verify(store, repair=True).repaired == keys
    assert contents(store) == good


@pytest.fixture(scope="module")
def stranger(tmp_path_factory, client):
    """As the plain store, with another seed."""
    folder = tmp_path_factory.mktemp("stranger")
    fieldmill.run(config(size=42, seed=1, chunks=CHUNKS), folder, client=client, progress=False)
    return folder


@pytest.mark.parametrize("key", ["f/c/6/1/0", "stats/f_spectrum/c/1/0", "stats/f_skewness/c/0/0"])
def test_a_chunk_of_another_store_is_found_and_mended(store, stranger, monkeypatch, key):
    monkeypatch.setattr(provenance, "_CHEAP_ROWS", 0)
    assert_mended(store, key, partial(shutil.copy, stranger / key))


def test_so_are_statistics_that_were_summed_with_it(store, stranger, run, tmp_path):
    shutil.copy(stranger / "f/c/6/1/0", store / "f/c/6/1/0")
    for place in (store, tmp_path / "clean"):
        run(config(size=44, chunks=CHUNKS), place)
    assert fieldmill.verify(store).damaged == ("f/c/6/1/0",)
    assert fieldmill.verify(store, repair=True)
    assert contents(store) == contents(tmp_path / "clean")


def test_a_cluster_finds_and_mends_the_same_and_the_driver_reads_no_field(
    store, stranger, client, monkeypatch
):
    monkeypatch.setattr(reading, "_FEWEST_OBJECTS", 3)
    good, alone = contents(store), fieldmill.verify(store)
    drivers, get = [], zarr.Array.__getitem__

    def watched(array, selection):
        if array.path == "f":
            drivers.append(threading.current_thread() is threading.main_thread())
        return get(array, selection)

    monkeypatch.setattr(zarr.Array, "__getitem__", watched)
    monkeypatch.setattr(InProcess, "fold", None)
    assert fieldmill.verify(store, client=client) == alone
    shutil.copy(stranger / "f/c/6/1/0", store / "f/c/6/1/0")
    for key in ("f/c/9/0/0", "stats/f_kurtosis/c/1/0"):
        DAMAGE["flipped"](store / key)
    verdict = fieldmill.verify(store, client=client, repair=True)
    assert (verdict.passed, len(verdict.repaired)) == (True, 3)
    assert contents(store) == good
    assert set(drivers) == {False}


def test_another_seed_is_found_by_reproduction_and_blocks_a_repair(store, run, tmp_path):
    run(config(size=42, seed=1, chunks=CHUNKS), tmp_path / "other")
    for name in ("f", "stats"):
        shutil.copytree(tmp_path / "other" / name, store / name, dirs_exist_ok=True)
    assert failed(fieldmill.verify(store)) == {"reproduction"}
    (store / "f/c/4/0/0").unlink()
    verdict = fieldmill.verify(store, repair=True)
    assert ("repair" in failed(verdict), verdict.repaired) == (True, ())


def test_rounding_is_no_failure(store):
    array = zarr.open_array(store / "f", mode="r+")
    array[41] = np.nextafter(array[41], np.float32(9))
    verdict = fieldmill.verify(store)
    assert verdict
    assert "the same to rounding" in str(verdict)


def edit_root(store, key, old, new):
    root = json.loads((store / "zarr.json").read_text())
    assert old in root["attributes"][key]
    root["attributes"][key] = root["attributes"][key].replace(old, new)
    (store / "zarr.json").write_text(json.dumps(root))


@pytest.mark.parametrize(
    ("edit", "check"),
    [
        (("config", '"seed": 0', '"seed": 7'), "metadata"),
        (("certificates", '"variance": 1.0', '"variance": 1.01'), "certificate"),
        (("status", "complete", "incomplete"), "status"),
    ],
)
def test_an_altered_root_fails(store, edit, check):
    edit_root(store, *edit)
    assert failed(fieldmill.verify(store)) == {check}


def test_a_damaged_root_is_not_copied_over_good_metadata(store):
    root = json.loads((store / "zarr.json").read_text())
    node = root["consolidated_metadata"]["metadata"]["f"]
    node["chunk_grid"]["configuration"]["chunk_shape"][0] = 5
    (store / "zarr.json").write_text(json.dumps(root))
    before = stamps(store)
    assert "may be the wrong one" in fieldmill.verify(store, repair=True).failures[0].detail
    assert stamps(store) == before

    node["data_type"] = "float33"
    (store / "zarr.json").write_text(json.dumps(root))
    with pytest.raises(StoreError, match=r"zarr\.json is damaged"):
        fieldmill.verify(store)


def test_wrong_coordinates_are_damage(store):
    zarr.open_array(store / "x", mode="r+")[3] = 99
    assert fieldmill.verify(store).damaged == ("x/c/0",)


def test_a_repair_waits_for_no_other_writer(store):
    (store / "f/c/0/0/0").unlink()
    with storage.resolve(store).lock(), pytest.raises(StoreError, match="another run"):
        fieldmill.verify(store, repair=True)


def test_user_code_is_imported_only_from_a_config_that_is_given(run, tmp_path, monkeypatch):
    code = "import numpy as np\n\ndef covariance(r):\n    return np.exp(-r / 3)\n"
    (tmp_path / "verified_model.py").write_text(code)
    monkeypatch.syspath_prepend(tmp_path)
    spec = config(
        {"model": "custom", "covariance_function": "verified_model:covariance", "mean": 4}, size=60
    )
    store = tmp_path / "f.zarr"
    run(spec, store)
    del sys.modules["verified_model"]

    found = statuses(fieldmill.verify(store))
    assert {found[name] for name in ("chunks", "mean", "variance", "independence")} == {"passed"}
    assert {found[name] for name in ("reproduction", "covariance", "spectrum")} == {"skipped"}
    assert "f/spectrum" in fieldmill.figures(store)
    chunk = (store / "f/c/0/0/0").rename(tmp_path / "chunk")
    assert "--config" in fieldmill.verify(store, repair=True).failures[0].detail
    assert "verified_model" not in sys.modules

    chunk.rename(store / "f/c/0/0/0")
    assert_mended(store, "f/c/0/0/0", DAMAGE["deleted"], spec=spec)
    assert set(statuses(fieldmill.verify(store, spec=spec)).values()) == {"passed"}


def test_the_config_of_another_store_is_refused(store):
    with pytest.raises(StoreError, match=r"ensemble\.seed is 0 .* Give the config that built it"):
        fieldmill.verify(store, spec=config(seed=5))


def test_a_store_without_fields_is_judged_by_its_moments(run, tmp_path):
    store = tmp_path / "f.zarr"
    run(config(size=200) | {"statistics": {"store_fields": False}}, store)
    found = statuses(fieldmill.verify(store))
    assert {found[name] for name in ("mean", "variance", "reproduction")} == {"passed"}
    assert {found[name] for name in ("chunks", "covariance", "independence")} == {"skipped"}
    assert_mended(store, "stats/f_variance/c/0/0", DAMAGE["flipped"])
    variance = zarr.open_array(store / "stats/f_variance", mode="r+")
    variance[...] = 1.3 * variance[...]
    assert failed(fieldmill.verify(store)) == {"variance", "reproduction"}


def test_observations_and_inputs(run, tmp_path):
    wells = {"file": {"x": [2, 7.5], "y": [3, 4], "h": [1.5, -1]}, "value": "h"}
    spec = config({"model": "exponential", "length": 3, "observations": wells}, size=20)
    store = tmp_path / "f.zarr"
    run(spec, store)
    assert statuses(fieldmill.verify(store))["observations"] == "passed"
    key = str(next(store.glob("inputs/*/value/c/0")).relative_to(store))
    assert_mended(store, key, DAMAGE["flipped"], spec=spec)
    zarr.open_array(store / "f", mode="r+")[0, 3, 2] = 1.50001
    assert "observations" in failed(fieldmill.verify(store))


ODD = {
    "one realization": config(size=1),
    "one point": config(size=300, grid={"shape": {"x": 1}}),
    "two values": config(
        {"model": "white"},
        size=60,
        grid={"shape": {"x": 2}, "periodic": True},
        method={"amplitudes": "fixed"},
    ),
    "no statistics": config() | {"statistics": {"compute": []}},
    "pooled statistics": config() | {"statistics": {"compute": ["pooled"]}},
    "complex pairs": config(dtype="complex128") | {"ensemble": {"size": 21, "antithetic": True}},
    "a large mean": config({"model": "gaussian", "length": 30, "mean": 1e5}, size=500),
    "points": config() | {"grid": {"points": {"x": [0, 1, 1, 5.5]}}},
}


@pytest.mark.parametrize("spec", ODD.values(), ids=ODD)
def test_odd_stores_pass(spec, run, tmp_path):
    run(spec, tmp_path / "f.zarr")
    verdict = fieldmill.verify(tmp_path / "f.zarr")
    assert verdict, verdict


def test_memory_does_not_grow_with_the_ensemble(run, tmp_path, peak):
    def verify(size):
        with (
            mock.patch("fieldmill.verification.sample._READ_VALUES", 2**16),
            mock.patch("fieldmill.verification.independence._MOST_REALIZATIONS", 64),
        ):
            assert fieldmill.verify(tmp_path / f"{size}.zarr")

    peaks = []
    for size in (64, 320):
        spec = config(size=size, grid={"shape": {"x": 128, "y": 64}}, chunks={"realization": 8})
        run(spec, tmp_path / f"{size}.zarr")
        peaks.append(peak(partial(verify, size), warm_up=partial(verify, 64)))
    assert peaks[1] - peaks[0] < 2 * 2**20  # The fields grow by 8 MiB.


def test_a_field_larger_than_memory_is_checked_and_mended_in_slabs(run, tmp_path, monkeypatch):
    field = {"model": "power_law", "exponent": -3}
    limit, store = memory.PROCESS_BYTES + 300_000, tmp_path / "f.zarr"
    monkeypatch.setattr("fieldmill.planning.slab_limits._BEFORE_PAUSING", 1)
    monkeypatch.setattr("fieldmill.verification.subject._MOST_BYTES", limit)
    monkeypatch.setattr("fieldmill.verification.certified._LARGEST_LATTICE", 1000)
    monkeypatch.setattr("fieldmill.building.simulations.realizers", None)  # Nothing is made whole.
    grid = {"shape": {"x": 48, "y": 32, "z": 24}, "periodic": True}
    spec = config(field, size=1, grid=grid, chunks={"realization": 1, "z": 3, "x": 24})
    spec["statistics"] = {"compute": ["moments"]}
    run(spec | {"cluster": {"memory": limit}}, store)
    found = statuses(fieldmill.verify(store))
    assert {found[name] for name in ("reproduction", "variance", "covariance")} == {"passed"}
    assert_mended(store, "f/c/0/5/0/1", DAMAGE["flipped"])
    DAMAGE["flipped"](store / "stats/f_mean/c/0/0/0")
    assert "delete stats/f_mean/c/0/0/0, and `run`" in str(fieldmill.verify(store, repair=True))


def test_the_command(store):
    def command(*options):
        return CliRunner().invoke(app, ["verify", str(store), *options])

    assert command().exit_code == 0
    DAMAGE["truncated"](store / "f/c/2/0/0")
    result = command()
    assert result.exit_code == 1
    assert "f/c/2/0/0 fails its checksum" in result.stdout
    assert "--repair" in result.stdout
    result = command("--repair", "--json")
    assert (result.exit_code, json.loads(result.stdout)["repaired"]) == (0, ["f/c/2/0/0"])
