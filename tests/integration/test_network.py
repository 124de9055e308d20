"""A cluster across network namespaces, each a machine of its own but for the file system."""

import pytest

from jobs import await_rows, ends, started
from servers import Dask
from support import contents


@pytest.fixture
def hub(network):
    return network.machine()


@pytest.fixture
def spread(hub, tmp_path_factory):
    processes = Dask(tmp_path_factory.mktemp("dask"), host=hub["host"])
    yield processes
    processes.stop()


def test_a_workers_link_is_cut_in_the_middle_of_a_run(
    network, hub, spread, job, job_store, undisturbed
):
    first, second = network.machine(), network.machine()
    spread.scheduler(**hub)
    for machine in (first, second):
        spread.worker(**machine)
    options = ("--scheduler", spread.address, "--set", "cluster.timeout=10")
    with started("run", job, *options, within=hub["within"]) as process:
        await_rows(process, job_store, 60)
        network.plug(first, False)
        assert f"the worker tcp://{first['host']}" in ends(process, 0)
    network.plug(first, True)
    assert contents(job_store) == undisturbed
