"""The job that the tests with real processes disturb, and ways to start and watch it."""

import contextlib
import subprocess

import psutil

from fieldmill import storage
from servers import kill_family
from support import FIELDMILL, config, wait_for

SIZE = 600
SPEC = config(size=SIZE, grid={"shape": {"x": 200, "y": 150}}, chunks={"realization": 2})


def gone(processes):
    def alive(process):
        with contextlib.suppress(psutil.NoSuchProcess):
            return process.status() != psutil.STATUS_ZOMBIE

    return not any(map(alive, processes))


@contextlib.contextmanager
def started(*arguments, within=(), **options):
    """A `fieldmill` command, in a process group of its own."""
    command = [*map(str, (*within, *FIELDMILL, *arguments))]
    streams = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE, "text": True}
    with psutil.Popen(command, start_new_session=True, **streams, **options) as process:
        try:
            yield process
        finally:
            if process.poll() is None:
                kill_family(process)


def ends(process, code):
    """Wait for the command, check its exit code, and return what it said."""
    _, said = process.communicate(timeout=150)
    assert process.returncode == code, said
    assert "Traceback" not in said, said
    return said


def rows(store):
    """How many rows of chunks have been begun."""
    return len((storage.resolve(store) / "f/c").children())


def await_rows(process, store, count):
    def reached():
        assert process.poll() is None, f"the run ended too soon: {process.stderr.read()}"
        return rows(store) >= count

    wait_for(reached, f"{count} rows of chunks")


def workers_of(process):
    """They are forked by a child of the command."""
    return [worker for child in process.children() for worker in child.children()]
