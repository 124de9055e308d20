import signal

import pytest
from distributed import Client, LocalCluster
from hypothesis import settings

import fieldmill
from tracing import tracer

settings.register_profile("fixed", deadline=None, derandomize=True, database=None)
settings.load_profile("fixed")

# A shell's background job ignores Ctrl-C, and so would the commands that tests interrupt.
if signal.getsignal(signal.SIGINT) is signal.SIG_IGN:
    signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(scope="session")
def client():
    """Two workers inside the test process, which start at once."""
    cluster = LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        processes=False,
        protocol="tcp://",
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
        memory_limit=0,
    )
    with cluster, Client(cluster, set_as_default=False) as client:
        yield client


@pytest.fixture
def run(client):
    def run(spec, store, **options):
        return fieldmill.run(spec, store, client=client, progress=False, **options)

    return run


@pytest.fixture(scope="session")
def peak():
    with tracer() as peak:
        yield peak
