"""Saved statistics: a later run sums only what is new, and ends with the bytes of one run."""

import shutil

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fieldmill
from fieldmill import RunError, storage
from fieldmill.config.statistics_spec import ESTIMATORS
from fieldmill.estimation import ensemble
from fieldmill.execution import reduction
from fieldmill.planning.schedules import tree, whole
from fieldmill.planning.schedules.tree import Tree
from fieldmill.store.sums import FOLDER, Sums
from fieldmill_engine.assembly.simulation import Realizer
from support import config, contents, job_of, wait_for

LEAF = 32


def large(size, **statistics):
    """From 512 realizations on, its sums outlast the run."""
    spec = config(size=size, grid={"shape": {"x": 6}}, chunks={"realization": 16})
    return spec | ({"statistics": statistics} if statistics else {})


@pytest.fixture
def touched(monkeypatch):
    """The realizations that have been made or read since the set was cleared."""
    numbers, realize, read = set(), Realizer.realize, whole._read_whole
    monkeypatch.setattr(tree, "_LEAF_VALUES", 1)
    monkeypatch.setattr(Realizer, "realize", lambda s, r: numbers.update(r) or realize(s, r))
    monkeypatch.setattr(
        whole, "_read_whole", lambda a, w: numbers.update(range(w.start, w.stop)) or read(a, w)
    )
    return numbers


def bracket(first, second):
    return f"({first} {second})"


@given(st.integers(1, 200), st.integers(1, 3), st.integers(0, 4), st.integers(0, 200))
def test_the_order_of_merges_depends_on_neither_the_tasks_nor_what_was_saved(size, leaf, k, was):
    def halved(starts):
        cut = 1 << (len(starts) - 1).bit_length() >> 1
        return bracket(halved(starts[:cut]), halved(starts[cut:])) if cut else str(starts[0])

    made = Tree(size, leaf, leaf << k)
    saved = [span for span in Tree(was, leaf, leaf << 8).cover() if made.is_subtree(span)]
    parts = [(span, halved(span[::leaf])) for span in made.cover(saved)]
    assert made.total(parts, bracket) == halved(range(0, size, leaf))
    assert made.tasks == len(list(made.cover()))


@pytest.mark.parametrize("statistics", [{}, {"store_fields": False}], ids=["fields", "none"])
def test_an_extension_touches_only_the_last_leaf_and_what_is_new(
    run, tmp_path, touched, statistics
):
    run(large(1000, **statistics), tmp_path / "grown")
    touched.clear()
    run(large(1100, **statistics), tmp_path / "grown")  # Its tasks are twice as long.
    assert touched == set(range(1000 // LEAF * LEAF, 1100))
    run(large(1100, **statistics), tmp_path / "at once")
    assert contents(tmp_path / "grown") == contents(tmp_path / "at once")
    values = fieldmill.generate(large(1100)).f.compute(scheduler="synchronous").astype(float)
    found = fieldmill.open(tmp_path / "grown", group="stats")
    np.testing.assert_allclose(found.f_variance, values.var("realization", ddof=1), rtol=1e-12)


def test_what_is_lost_or_damaged_or_of_other_statistics_is_summed_again(run, tmp_path, touched):
    store, spec = tmp_path / "store", large(512 + 128 + 64)
    run(spec, store)
    first, second, _ = sorted((store / FOLDER).iterdir(), key=lambda f: int(f.name.split("-")[2]))
    second.write_bytes(first.read_bytes())
    (store / "f/c/41/0").unlink()
    touched.clear()
    run(large(720), store)
    assert touched == set(range(512, 720))

    data = bytearray(first.read_bytes())
    data[len(data) // 2] ^= 1
    first.write_bytes(data)
    run(large(730), store)
    run(large(730), tmp_path / "at once")
    assert contents(store) == contents(tmp_path / "at once")

    shutil.rmtree(tmp_path / "at once")
    for place in (store, tmp_path / "at once"):
        run(large(740, compute=["extremes"]), place)
    assert contents(store) == contents(tmp_path / "at once")


def test_a_run_that_stores_no_fields_resumes(run, tmp_path, touched, monkeypatch):
    spec, realize = large(400, store_fields=False), Realizer.realize
    monkeypatch.setattr(reduction, "SAVE_SECONDS", 0)

    def failing(self, rows):
        if rows.stop == 400:
            wait_for(lambda: list((tmp_path / "stopped" / FOLDER).glob("*-0-*")), "a save")
            raise OSError("stopped")
        return realize(self, rows)

    with monkeypatch.context() as patch, pytest.raises(RunError, match="stopped"):  # noqa: PT012
        patch.setattr(Realizer, "realize", failing)
        run(spec, tmp_path / "stopped")
    touched.clear()
    run(spec, tmp_path / "stopped")
    assert 399 in touched
    assert 0 not in touched
    run(spec, tmp_path / "at once")
    assert contents(tmp_path / "stopped") == contents(tmp_path / "at once")
    assert not (tmp_path / "stopped" / FOLDER).exists()


@pytest.mark.parametrize("domain", ["grid", "points"])
def test_every_estimator_merges_the_same_after_it_is_saved(tmp_path, domain):
    left_out = (
        ("spectrum", "covariance", "coherency") if domain == "points" else ("angular_spectrum",)
    )
    compute = [n for n in ESTIMATORS if n == "station_covariance" or not n.endswith(left_out)]
    spec = config(size=12, grid={"shape": {"time": 8, "x": 5}})
    if domain == "points":
        spec["grid"] = {"points": {"x": [0, 1, 2.5, 7]}}
    spec["fields"]["g"] = spec["fields"]["f"] | {
        "transform": {"name": "facies", "proportions": [0.5] * 2}
    }
    spec["statistics"] = {"compute": compute, "thresholds": [0.5]}
    spec["ensemble"]["antithetic"] = True
    job = job_of(spec)
    sums, random = Sums.of(storage.resolve(tmp_path), job), np.random.default_rng(0)
    parts = [ensemble.empty(job.spec) for _ in range(2)]
    for index, part in enumerate(parts):
        part.update({n: random.normal(size=(6, *job.layout.shape[1:])).astype("f4") for n in "fg"})
        part.flush()
        sums.save(range(index, index + 1), part)
    loaded = [sums.load(span) for span in sorted(sums.spans(), key=min)]
    found, expected = (dict(ensemble.merge(*each).results()) for each in (loaded, parts))
    assert len(expected) > 20
    np.testing.assert_equal(found, expected)
