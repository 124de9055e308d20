"""The [cluster] table, the choice of cluster, and the reduction's bounds, inside this process."""

import operator
import signal
import time
from dataclasses import dataclass
from functools import partial
from importlib.util import find_spec
from types import SimpleNamespace

import cloudpickle
import numpy as np
import pytest
from distributed import KilledWorker, SchedulerPlugin, Status

import fieldmill
from fieldmill import ConfigError, RunError, StoreError, storage
from fieldmill.config.record import recorded
from fieldmill.execution import cluster, reduction
from fieldmill.execution.cluster import WorkerPool, sharing, slurm
from fieldmill.planning.memory import PROCESS_BYTES
from fieldmill.planning.schedules.tree import Tree
from fieldmill.storage import StoragePath
from support import config

HERE, THERE = "tcp://127.0.0.1:1", "tcp://127.0.0.1:2"
SLURM = {"workers": {"max": 9}, "memory": "2GiB", "slurm": {}}


def table(**keys):
    return fieldmill.load(config() | {"cluster": keys}).cluster


def test_the_table_takes_units_and_is_not_recorded():
    spec = fieldmill.load(config() | {"cluster": SLURM | {"timeout": "90min"}})
    assert (spec.cluster.memory, spec.cluster.patience) == (2**31, 5400)
    assert table(**SLURM | {"slurm": {"walltime": "1-02:03:04"}}).slurm.walltime_seconds == 93784
    assert fieldmill.load(spec.to_dict()) == spec
    assert recorded(spec) == recorded(fieldmill.load(config()))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"workers": 0}, "cluster.workers = 0: must be at least 1"),
        ({"workers": "many"}, "cluster.workers = 'many'"),
        ({"workers": {"max": 4}}, "cluster.workers: only .* scales"),
        ({"memory": 4}, "cluster.memory = 4: must be a size with its unit"),
        ({"memory": "lots"}, "cluster.memory = 'lots'"),
        ({"timeout": "soon"}, "cluster.timeout = 'soon'"),
        ({"timeout": ""}, "cluster.timeout = ''"),
        ({"scheduler": HERE, "workers": 2}, "cluster.workers = 2: .* Remove one"),
        ({"tls": {"ca": "a", "cert": "b"}, "workers": 2, "slurm": {}}, "cluster.memory: missing"),
        (SLURM | {"workers": {"min": 3, "max": 2}}, "cluster.workers.min = 3"),
        (SLURM | {"slurm": {"walltime": "1h"}}, "cluster.slurm.walltime = '1h': write"),
        (SLURM | {"slurm": {"lifetime": "2h"}}, "cluster.slurm.lifetime = '2h'.* walltime"),
        (SLURM | {"slurm": {"queue": "a\nb"}}, "cluster.slurm.queue.* one line"),
        (SLURM | {"slurm": {"partition": "a"}}, "unknown key"),
    ],
)
def test_a_bad_table_is_refused(keys, message):
    with pytest.raises(ConfigError, match=message):
        table(**keys)


def test_arguments_come_before_the_config_and_that_before_the_environment(monkeypatch):
    monkeypatch.setenv("DASK_SCHEDULER_ADDRESS", THERE)
    assert cluster.choose(None, None, None).scheduler == THERE
    assert cluster.choose(None, None, 2).is_local
    assert cluster.choose(table(scheduler=HERE), None, None).scheduler == HERE
    assert cluster.choose(table(**SLURM), None, None).scheduler is None
    assert cluster.choose(table(**SLURM), None, 3).workers.max == 3
    assert cluster.choose(table(**SLURM), HERE, None).slurm is None


def test_certificates_are_checked_before_any_connection(tmp_path):
    (tmp_path / "ca.pem").write_text("not a certificate")
    tls = {"ca": str(tmp_path / "ca.pem"), "cert": str(tmp_path / "absent.pem")}
    for address, message in [(HERE, "not encrypted"), ("tls://127.0.0.1:1", "cannot load")]:
        with pytest.raises(ConfigError, match=message):
            fieldmill.run(
                config() | {"cluster": {"scheduler": address, "tls": tls}}, tmp_path / "o"
            )
    assert not (tmp_path / "o").exists()


def test_a_scheduler_that_is_not_there_is_given_up(tmp_path):
    with pytest.raises(RunError, match="cannot reach the scheduler"):
        fieldmill.run(config() | {"cluster": {"scheduler": HERE, "timeout": 0.1}}, tmp_path / "o")


@pytest.mark.skipif(not find_spec("dask_jobqueue"), reason="dask-jobqueue is not installed")
def test_dask_jobqueue_is_kept_from_taking_ctrl_c():

    before = signal.getsignal(signal.SIGINT)
    slurm._cluster_class()
    assert signal.getsignal(signal.SIGINT) is before


def test_threads_share_a_workers_memory():
    assert cluster.thread_memory(PROCESS_BYTES + 800, 4) == PROCESS_BYTES + 200
    assert cluster.thread_memory(0, 4) is None


@pytest.mark.parametrize("url", ["s3://key:se/cret@bucket/out", "s3://bucket/out?token=cret"])
def test_a_url_with_credentials_is_refused_without_being_repeated(url):
    with pytest.raises(StoreError, match="environment") as refusal:
        storage.resolve(url)
    assert "cret" not in str(refusal.value)


def bracket(first, second):
    return f"({first} {second})"


@dataclass(frozen=True)
class Texts:
    """Saves for a reduction of text."""

    folder: StoragePath

    def save(self, span, text):
        (self.folder / f"{span.start}-{span.stop}").write(str(text).encode())

    def load(self, span):
        return (self.folder / f"{span.start}-{span.stop}").read().decode()

    def discard(self, span):
        (self.folder / f"{span.start}-{span.stop}").delete()

    def keep_only(self, spans):
        pass


def reduce(client, folder, count, leaf=operator.attrgetter("start"), watch=lambda: None):
    """The tree as text, and the progress that was reported."""
    place, told = storage.resolve(folder), []

    def advance(count):
        told.append(count)
        watch()

    def finish(total):
        (place / "total").write(total.encode())

    work = reduction.Work(leaf, bracket, finish, Texts(place / "scratch"))
    reduction.reduce_spans(WorkerPool(client, 60), Tree(count, 1, 1), work, (), advance)
    return (place / "total").read().decode(), sum(told)


def test_saving_bounds_the_graph_and_leaves_the_tree_as_it_is(client, tmp_path, monkeypatch):
    assert reduce(client, tmp_path, 7) == ("(((0 1) (2 3)) ((4 5) 6))", 7)
    outcomes, peaks = [], []
    for seconds in (1e9, 0):
        monkeypatch.setattr(reduction, "SAVE_SECONDS", seconds)
        sizes, tasks = [], client.cluster.scheduler.tasks
        watch = partial(lambda sizes, tasks: sizes.append(len(tasks)), sizes, tasks)
        outcomes.append(reduce(client, tmp_path, 128, watch=watch))
        peaks.append(max(sizes[len(sizes) // 2 :]))
    assert outcomes[0] == outcomes[1]
    assert peaks[1] < 160 < peaks[0]
    assert len(list(storage.resolve(tmp_path / "scratch").files())) < 30


def test_work_that_dask_gives_up_on_is_taken_up_from_the_last_save(client, tmp_path, monkeypatch):
    expected = reduce(client, tmp_path, 60)
    monkeypatch.setattr(reduction, "SAVE_SECONDS", 0)

    def leaf(span, fatal):
        with (tmp_path / str(span.start)).open("a") as runs:
            runs.write("x")
        if span.start == 50 and len((tmp_path / "50").read_text()) <= fatal:
            raise KilledWorker("fill", SimpleNamespace(address=HERE), 3)
        return span.start

    assert reduce(client, tmp_path, 60, partial(leaf, fatal=2)) == expected
    assert (tmp_path / "0").read_text() == "x"
    with pytest.raises(RunError, match="keep dying"):
        reduce(client, tmp_path, 60, partial(leaf, fatal=10**6))


def test_large_inputs_are_not_sent_with_each_task(client, run, tmp_path, monkeypatch):
    points = np.random.default_rng(0).uniform(0, 50, (2, 20_000))
    spec = config(size=32, method={"waves": 16}, chunks={"realization": 1})
    spec["grid"] = {"points": dict(zip("xy", points, strict=True))}
    sent, fetched, scheduler = [], [], client.cluster.scheduler
    fetch = sharing._StandIn._fetch
    monkeypatch.setattr(sharing._StandIn, "_fetch", lambda self: fetched.append(1) or fetch(self))

    class Sizes(SchedulerPlugin):
        def transition(self, key, start, finish, **_):
            if finish == "processing":
                sent.append(len(cloudpickle.dumps(scheduler.tasks[key].run_spec)))

    scheduler.add_plugin(Sizes(), name="sizes")
    try:
        made = run(spec, tmp_path / "f.zarr")
    finally:
        scheduler.remove_plugin("sizes")
    np.testing.assert_array_equal(made.f[31], fieldmill.plan(spec).realize(31)["f"])
    assert len(sent) > 16
    assert sum(sent) < points.nbytes
    assert fetched == [1]  # The two workers share this process.
    assert not scheduler.task_metadata[sharing._SHELF]

    lazy = fieldmill.generate(spec).f
    tasks = dict(lazy.data.dask).values()
    assert sum(len(cloudpickle.dumps(task)) > points.nbytes for task in tasks) == 1
    np.testing.assert_array_equal(lazy.compute(scheduler=client), made.f)


def test_a_scheduler_with_another_python_is_sent_nothing(client, run, tmp_path, monkeypatch):
    scheduler = client.cluster.scheduler
    monkeypatch.setitem(scheduler.handlers, "versions", lambda: {"host": {"python": "3.9.1.final"}})
    monkeypatch.setitem(scheduler.handlers, "run_function", None)
    with pytest.raises(ConfigError, match=r"the scheduler runs Python 3\.9, and this process 3"):
        run(config(), tmp_path / "f.zarr")
    assert not (tmp_path / "f.zarr").exists()


def test_a_result_may_take_longer_to_arrive_than_a_look_at_the_workers(client, monkeypatch):
    deadline = time.monotonic() + 30

    def look(pool):
        assert time.monotonic() < deadline, "the result never arrived"

    monkeypatch.setattr(WorkerPool, "_recount", look)
    for count in range(1, 100):  # Some of these waits end just as the fetch begins.
        monkeypatch.setattr(cluster.worker_pool, "_RECOUNT_SECONDS", count * 1e-5)
        assert WorkerPool(client, 60).result(client.submit(operator.neg, count)) == -count


def test_a_tasks_own_time_out_is_raised(client):
    def give_up():
        raise TimeoutError("of the task")

    with pytest.raises(TimeoutError, match="of the task"):
        WorkerPool(client, 60).result(client.submit(give_up))


def test_a_run_does_not_wait_without_end_for_paused_workers(client, run, tmp_path):
    def become(status, dask_worker):
        dask_worker.status = status

    spec = config() | {"cluster": {"timeout": 1}}
    client.run(become, Status.paused)
    try:
        with pytest.raises(RunError, match="paused every worker"):
            run(spec, tmp_path / "f.zarr")
    finally:
        client.run(become, Status.running)
    assert run(spec, tmp_path / "f.zarr")["f"].notnull().all()
