"""Small configs, and ways to look at stores and run the command."""

import hashlib
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import numpy as np

import fieldmill
from fieldmill import storage
from fieldmill.planning.planner import schedule_of
from fieldmill.store import opening
from fieldmill_engine.covariance.models import MODELS
from fieldmill_engine.covariance.target import Multivariate, Target
from fieldmill_engine.domains.base import AXES
from fieldmill_engine.domains.grid import Grid
from fieldmill_engine.methods.base import Options, Problem
from fieldmill_engine.methods.registry import method_of

ROOT = Path(__file__).parent.parent
FIELDMILL = [sys.executable, "-m", "fieldmill"]


def config(field=None, *, size=10, seed=0, grid=None, method=None, **output):
    return {
        "grid": {"shape": {"x": 12, "y": 9}} | (grid or {}),
        "fields": {"f": field or {"model": "exponential", "length": 3}},
        "ensemble": {"size": size, "seed": seed},
        "method": method or {},
        "output": output,
    }


def make_grid(shape, spacing=1.0, periodic=False):
    def each(value):
        return value if isinstance(value, tuple) else (value,) * len(shape)

    return Grid(AXES[-len(shape) :], shape, each(spacing), each(periodic))


def make_model(name, grid, length=None, **parameters):
    if length is not None:
        lengths = length if isinstance(length, tuple) else (length,) * grid.ndim
        parameters["length"] = dict(zip(grid.axes, lengths, strict=True))
    return MODELS[name](domain=grid, **parameters)


def make_target(name, grid, length=None, **parameters):
    return Target.scaled(grid, [(make_model(name, grid, length, **parameters), 1.0)])


def make_system(*arguments, **parameters):
    return Multivariate((make_target(*arguments, **parameters),))


def make_problem(system, dtype="float64", **options):
    system = Multivariate((system,)) if isinstance(system, Target) else system
    return Problem(system, Options(np.dtype(dtype), **options))


def certify(system, recipe):
    return method_of(recipe).certify(make_problem(system), recipe)


def mode_variances(target, recipe):
    return method_of(recipe).mode_variances(make_problem(target), recipe)


def job_of(spec):
    return schedule_of(fieldmill.load(spec)).job


def arrays_of(job, place):
    return partial(opening.open_arrays, place, job)


def sample(spec):
    """Each field's realizations, in double precision."""
    ds = fieldmill.generate(spec).compute(scheduler="synchronous")
    return {
        name: values.values.astype(np.result_type(values, float)) for name, values in ds.items()
    }


def products(f, g, lag):
    """For each realization, the mean over the grid of f(x + lag) · conj g(x), with no wrapping."""
    pairs = list(zip(lag, f.shape[1:], strict=True))
    ahead = (slice(max(j, 0), n + min(j, 0)) for j, n in pairs)
    behind = (slice(max(-j, 0), n - max(j, 0)) for j, n in pairs)
    return (f[:, *ahead] * g[:, *behind].conj()).reshape(len(f), -1).mean(axis=1)


def miss(samples, expected, allowed=1e-3):
    """How far a mean is from what is expected, beyond what is allowed, in standard errors."""
    error = samples.std(ddof=1) / np.sqrt(len(samples))
    return (abs(samples.mean() - expected) - allowed) / (error + 1e-6)


def worst_lag(f, g, covariance, lags, allowed=1e-3):
    return max(miss(products(f, g, lag), covariance(*lag), allowed) for lag in lags)


def contents(store):
    """A hash of every file, by its path inside the folder or the object store's prefix."""
    place = storage.resolve(store)
    return {
        key: hashlib.sha256((place / key).read() or b"").hexdigest() for key, _ in place.files()
    }


def stamps(folder):
    """Changes whenever a file is written, even with the same bytes."""
    stats = {file: file.stat() for file in folder.rglob("*") if file.is_file()}
    return {file: (stat.st_ino, stat.st_mtime_ns) for file, stat in stats.items()}


def wait_for(condition, what):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.01)


def command(*arguments, **options):
    return subprocess.run(
        [*FIELDMILL, *map(str, arguments)], capture_output=True, text=True, timeout=120, **options
    )
