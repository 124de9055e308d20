"""Slabs go on from saved sums: they touch only what is new, and end with the bytes of one run."""

import shutil

import numpy as np
import pytest

import fieldmill
from fieldmill import RunError, storage
from fieldmill.errors import LeaseLost
from fieldmill.planning import memory, slab_limits
from fieldmill.planning.schedules import slabs
from fieldmill.storage.arrays import StoredArray
from fieldmill.store.sums import FOLDER, Sums
from fieldmill_engine.assembly import simulation
from support import contents, job_of

STORED = pytest.mark.parametrize("stored", [True, False], ids=["fields", "none"])


def config(size, stored=True, room=60_000, fields="f"):
    return {
        "grid": {"shape": {"y": 40, "x": 30}, "periodic": True},
        "fields": {name: {"model": "exponential", "length": 2, "mean": 5} for name in fields},
        "ensemble": {"size": size},
        "output": {"chunks": {"realization": 1, "y": 24, "x": 16}},
        "statistics": {"store_fields": stored},
        "cluster": {"memory": memory.PROCESS_BYTES + room},
    }


@pytest.fixture(autouse=True)
def short_rounds(monkeypatch):
    monkeypatch.setattr(slab_limits, "_BEFORE_PAUSING", 1)
    for name in ("_ROUND", "_ROUND_IN_SCRATCH", "_FEWEST_SAVED"):
        monkeypatch.setattr(slabs, name, 2)


@pytest.fixture
def touched(monkeypatch):
    """The realizations of which a chunk has been read, or rows made, since the set was cleared."""
    numbers, read, deliver = set(), StoredArray.__getitem__, simulation.apply_together

    def reading(self, selection):
        if self.name in "fg":
            numbers.add(selection[0].start)
        return read(self, selection)

    def making(chains, blocks, batch):
        numbers.update(batch.draws)
        return deliver(chains, blocks, batch)

    monkeypatch.setattr(StoredArray, "__getitem__", reading)
    monkeypatch.setattr(simulation, "apply_together", making)
    return numbers


@STORED
def test_an_extension_touches_only_what_is_new(run, tmp_path, touched, stored):
    assert fieldmill.plan(config(3, stored)).scratch_bytes
    run(config(3, stored), tmp_path / "grown")
    touched.clear()
    run(config(4, stored), tmp_path / "grown")
    assert touched == {3}
    run(config(4, stored), tmp_path / "at once")
    assert contents(tmp_path / "grown") == contents(tmp_path / "at once")

    plan, found = fieldmill.plan(config(4) | {"cluster": {}}), tmp_path / "grown"
    values = np.array([plan.realize(i)["f"] for i in range(4)], float)
    stats = fieldmill.open(found, group="stats")
    np.testing.assert_allclose(stats.f_variance, values.var(0, ddof=1), atol=1e-5)
    power = np.mean(abs(np.fft.fft2(values - 5)) ** 2, 0) / (1200 * (2 * np.pi) ** 2)
    np.testing.assert_allclose(stats.f_spectrum, np.fft.fftshift(power), 1e-3)


@STORED
def test_a_stopped_run_resumes_from_its_last_round(run, tmp_path, touched, monkeypatch, stored):
    spec, making = config(3, stored, fields="fg"), simulation.apply_together

    def failing(chains, blocks, batch):
        if chains[0].field.name == "g" and 2 in batch.draws:
            raise OSError("stopped")
        return making(chains, blocks, batch)

    with monkeypatch.context() as patch, pytest.raises(RunError, match="stopped"):  # noqa: PT012
        patch.setattr(simulation, "apply_together", failing)
        run(spec, tmp_path / "stopped")
    touched.clear()
    run(spec, tmp_path / "stopped")
    assert touched == {2}
    run(spec, tmp_path / "at once")
    assert contents(tmp_path / "stopped") == contents(tmp_path / "at once")


def test_a_lost_chunk_is_made_alone_and_damaged_sums_are_summed_again(run, tmp_path, touched):
    store = tmp_path / "store"
    run(config(2), store)
    (store / "f/c/1/1/0").unlink()
    touched.clear()
    run(config(3, room=45_000), store)  # Smaller workers cut their slabs otherwise.
    assert touched == {1, 2}

    (sums,) = (store / FOLDER).iterdir()
    shutil.copy(sums / "variance-0-0", sums / "mean-0-0")
    touched.clear()
    longer = run(config(4), store)
    assert touched == {0, 1, 2, 3}
    mean = fieldmill.open(store, group="stats").f_mean
    np.testing.assert_allclose(mean, longer.f.astype(float).mean("realization", skipna=False))


def test_an_extension_without_statistics_reads_nothing_either(run, tmp_path, touched):
    for size in (2, 3):
        touched.clear()
        run(config(size) | {"statistics": {"compute": []}}, tmp_path / "store")
    assert touched == {2}


def test_sums_cannot_be_written_once_the_lease_is_gone(tmp_path):
    with storage.resolve(tmp_path).lock() as place:
        pieces = Sums.of(place, job_of(config(2))).running("f", 2)
        pieces.save("mean", np.ones(3))
    with pytest.raises(LeaseLost):
        pieces.save("mean", np.zeros(3))
    np.testing.assert_array_equal(pieces.load("mean"), 1)


@STORED
def test_tied_fields_resume_where_one_is_summed_further_than_the_other(
    run, tmp_path, monkeypatch, stored
):
    def tied(room):
        given = config(3, stored, room, "fg") | {"coherence": [{"between": [*"fg"], "value": 0.5}]}
        given["fields"]["g"]["marginal"], given["output"]["dtype"] = "lognormal", "float64"
        return given

    def failing(self, executor, some, results):
        if self.name == "g" and not isinstance(executor, slabs.DryRun):
            raise OSError("stopped")
        return adding(self, executor, some, results)

    adding = slabs.SlabStatistics.add
    assert fieldmill.plan(tied(160_000)).scratch_bytes
    with monkeypatch.context() as patch, pytest.raises(RunError, match="stopped"):  # noqa: PT012
        patch.setattr(slabs.SlabStatistics, "add", failing)
        run(tied(160_000), tmp_path / "stopped")
    run(tied(220_000), tmp_path / "stopped")  # Larger workers cut their slabs otherwise.
    run(tied(160_000), tmp_path / "at once")
    for group in None, "stats":
        found, expected = (
            fieldmill.open(tmp_path / n, group=group) for n in ("stopped", "at once")
        )
        assert found.equals(expected)
