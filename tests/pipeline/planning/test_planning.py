import json
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fieldmill
from fieldmill import ConfigError, machine
from fieldmill.planning import layout
from support import config

LONG = {"model": "rational_quadratic", "length": 30}  # Its periodic images do not converge.


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        (config(LONG, grid={"periodic": True}), "tolerance = 0.001 is out of reach.*grid.periodic"),
        (config(method={"tolerance": 1e-20}), "out of reach.*rounding"),
        (config(method={"weights": "sampled", "tolerance": 1e-3}), "out of reach.*Nyquist"),
        (
            config(
                {"model": "spherical", "length": 6},
                grid={"shape": dict.fromkeys(["x", "y", "z", "time"], 8)},
            ),
            "no valid covariance on 4 axes",
        ),
        (config({"model": "power_law", "exponent": -3}), "fields.f: .*infinite variance"),
        (config({"model": "white", "mean": 1e8}), 'mean = 1e.08: .*dtype = "float64"'),
        (config({"model": "white", "variance": 1e-80}), "variance = 1e-80: beyond float32"),
    ],
)
def test_the_impossible_is_refused(spec, message):
    with pytest.raises(ConfigError, match=message):
        fieldmill.plan(spec)


@pytest.mark.filterwarnings("ignore:.*increment_error")
def test_the_tolerance_that_a_refusal_offers_is_accepted():
    with pytest.raises(ConfigError) as caught:
        fieldmill.plan(config(LONG, grid={"periodic": True}))
    offered = float(str(caught.value).split()[-1].rstrip("."))
    plan = fieldmill.plan(config(LONG, grid={"periodic": True}, method={"tolerance": offered}))
    assert offered / 1.2 < plan.covariance_error <= offered


@pytest.mark.parametrize(
    "shape", [{"x": 10**15}, dict.fromkeys("xyz", 10**6), {"x": 2**62, "y": 2**62}]
)
def test_an_absurd_grid_is_refused_without_allocating_it(shape, peak):
    def refuse():
        with pytest.raises(ConfigError, match=r"grid\.shape.*of memory"):
            fieldmill.plan(config(grid={"shape": shape}))

    assert peak(refuse, warm_up=lambda: fieldmill.plan(config())) < 2**20


@pytest.mark.parametrize("method", [{}, {"weights": "embedding"}])
def test_little_memory_refuses_a_plan_and_never_changes_it(monkeypatch, method):
    monkeypatch.setattr(machine, "available_memory", lambda: 100_000)
    with pytest.raises(ConfigError, match=r"best covariance_error is .*does not fit in memory"):
        fieldmill.plan(config(LONG, method=method))


def test_a_named_method_reports_its_error_without_enforcing_it():
    plan = fieldmill.plan(config(method={"weights": "sampled"}))
    assert plan.fields["f"].weights == "sampled"
    assert plan.covariance_error > 0.05


def test_a_spectrum_on_a_periodic_box_is_sampled_exactly():
    field = {"model": "power_law", "exponent": -1, "scale": 3}
    plan = fieldmill.plan(config(field, grid={"shape": {"x": 5}, "periodic": True}))
    found = json.loads(json.dumps(plan.to_dict(), allow_nan=False))["fields"]["f"]
    assert found["weights"] == "sampled"
    assert found["covariance_error"] < 1e-14
    assert found["variance"] == pytest.approx(3 * 2 * (1 + 1 / 2))
    assert found["variance_beyond_nyquist"] == "inf"
    assert plan.realize(0)["f"].mean() == pytest.approx(0, abs=1e-6)


def test_a_huge_ensemble_is_planned_by_arithmetic():
    plan = fieldmill.plan(config(size=10**15))
    assert plan.store_bytes > 10**15 * 12 * 9 * 4
    assert plan.memory_bytes < 2**30


def test_a_used_plan_pickles_small_and_gives_the_same_realization():
    plan = fieldmill.plan(config(grid={"shape": {"x": 300, "y": 300}}))
    first = plan.realize(3)["f"]
    data = pickle.dumps(plan)
    assert len(data) < 5000
    np.testing.assert_array_equal(pickle.loads(data).realize(np.int64(3))["f"], first)
    with pytest.raises(IndexError, match="numbered from 0"):
        plan.realize(-1)


@given(
    shape=st.lists(st.integers(1, 3000), min_size=1, max_size=4),
    size=st.integers(1, 20_000),
    itemsize=st.sampled_from([4, 8]),
)
def test_tasks_own_whole_chunks_and_cover_the_ensemble_once(shape, size, itemsize):
    chosen = layout.choose((size, *shape), itemsize, {})
    spans = list(chosen.spans())
    assert len(spans) == chosen.tasks
    assert [i for span in spans for i in span] == list(range(size))
    assert all(span.start % chosen.chunks[0] == 0 for span in spans)
    assert chosen.chunk_bytes < 2**27
    assert chosen.chunks == layout.choose((1, *shape), itemsize, {}).chunks


def test_nested_control_groups_limit_the_memory(tmp_path):
    (tmp_path / "cgroup").write_text("0::/job/step\n4:memory:/old\n3:cpu:/job\n")
    files = {
        "job/memory.max": 5000,
        "job/step/memory.max": "max",
        "memory/old/memory.limit_in_bytes": 70,
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert machine._cgroup_limits(tmp_path / "cgroup", tmp_path) == [5000, 70]


def test_threads_make_the_same_realization():
    plan = fieldmill.plan(config(grid={"shape": {"x": 2000, "y": 1500}}))
    np.testing.assert_array_equal(plan.realize(1, threads=2)["f"], plan.realize(1)["f"])
    with pytest.raises(ValueError, match="threads must be at least 1"):
        plan.realize(1, threads=0)
