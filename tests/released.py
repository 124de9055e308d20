"""Small stores that the first release wrote: one for each method, step, dtype and schedule.

They are the known answers. `tests/data/released.zip` is never made again: a later release adds an
archive of its own. It was written by running this file with that release on the path.
"""

import contextlib
import hashlib
import json
import platform
import sys
import tempfile
import zipfile
from importlib.metadata import version
from pathlib import Path
from unittest import mock

import numpy as np
import xarray as xr

import fieldmill

ARCHIVE = Path(__file__).parent / "data/released.zip"
SIZE = 3

PLANE = {"shape": {"x": 10, "y": 7}, "spacing": {"x": 1.0, "y": 1.5}, "origin": {"x": 20.0}}
BOX = {"shape": {"x": 8, "y": 6, "z": 5}, "periodic": True}
MOVIE = {"shape": {"x": 12, "time": 5}}
POINTS = {"points": {"x": [0.0, 1.3, 4.1, 2.2, 7.5], "y": [0.0, 0.4, 2.8, 6.1, 5.0]}}
SEA_GRID = {"shape": {"x": 8, "y": 6, "time": 4}, "spacing": {"x": 12, "y": 12, "time": 0.5}}

PLAIN = {"model": "exponential", "length": 2}
TURNED = {"model": "matern", "nu": 1.3, "length": {"x": 3, "y": 1.5}, "angle": 30}
SMOOTH = {"model": "gaussian", "length": 4}
COUPLED = {"model": "coupled"}
SEA = {"model": "jonswap", "hs": 3, "peak_period": 9, "direction": 20}
SPECTRUM = {"k": [0.1, 0.5, 1, 3], "S": [9, 4, 1, 0.1]}
LOGNORMAL = {"marginal": "lognormal", "mean": 2, "variance": 0.5}
FACIES = {"name": "facies", "proportions": [0.2, 0.5, 0.3], "values": [7, 1, 4]}
ON_NODES = {"x": [21, 25, 28], "y": [0, 3, 7.5], "value": [2.5, 1.2, 3.1]}
BETWEEN = {"x": [21, 24.4, 27.7], "y": [0, 3.3, 6.2], "value": [2.5, 1.2, 3.1]}
COHERENT = [{"between": ["f", "g"], "value": 0.6, "shift": {"x": 1}}]


def field_and_slope(kx):
    s = np.exp(-(kx**2))
    return [[s, -1j * kx * s], [1j * kx * s, kx**2 * s]]


def cauchy(h):
    return 1 / (1 + h * h) ** 2


def case(field=PLAIN, grid=PLANE, dtype="float32", **tables):
    config = {
        "grid": grid,
        "fields": {"f": field},
        "ensemble": {"size": SIZE, "seed": 11},
        "output": {"dtype": dtype, "chunks": {"realization": 2}},
    }
    merged = ("ensemble", "output")
    return config | {key: config[key] | v if key in merged else v for key, v in tables.items()}


def from_gstools():
    import gstools

    return case({"model": gstools.Circular(dim=2, len_scale=5)})


CASES = {
    # Methods and forms.
    "embedding-blend": case(TURNED | {"mean": 5, "units": "m"}),
    "embedding-sum": case(SMOOTH | {"length": 8}, dtype="float64"),
    "embedding-periodic": case(PLAIN | {"length": 0.7}, BOX | {"periodic": {"z": True}}),
    "embedding-given-lattice": case(method={"weights": "embedding", "lattice": 15}),
    "embedding-large": case(grid={"shape": {"x": 40, "y": 3}}, method={"lattice": 400}),
    "embedding-fftw": case(method={"fft": "fftw"}),
    "embedding-table": case(
        {"model": "table", "file": SPECTRUM, "convention": "one-sided-angular"},
        {"shape": {"time": 24}},
    ),
    "sampled-box": case({"model": "power_law", "exponent": -2}, BOX),
    "sampled-open": case(SMOOTH, method={"weights": "sampled"}),
    "integrated": case(SMOOTH, {"shape": {"x": 12}}, method={"weights": "integrated"}),
    "fixed-amplitudes": case(method={"amplitudes": "fixed"}),
    "waves-grid": case(TURNED, method={"weights": "waves", "waves": 64}),
    "waves-ring": case({"model": "ring", "wavenumber": 1}, method={"waves": 64}),
    "waves-points": case(PLAIN | {"nugget": 0.1}, POINTS, "float64", method={"waves": 64}),
    "waves-sea": case(SEA, SEA_GRID, method={"waves": 64}),
    "evolving-drift": case(SMOOTH | {"velocity": {"x": 0.7}}, MOVIE),
    "evolving-sea": case(SEA, SEA_GRID | {"periodic": {"x": True, "y": True}}),
    "stations": case(
        {
            "model": "kanai_tajimi",
            "omega_g": 15,
            "zeta_g": 0.6,
            "coherency": "luco_wong",
            "coherency_decay": 2.5e-4,
            "velocity": {"x": 1000},
        },
        {"shape": {"x": 3, "time": 24}, "spacing": {"x": 50, "time": 0.02}},
    ),
    # Models that are put together, or come from outside.
    "sum": case({"model": "sum", "components": [PLAIN, TURNED], "nugget": 0.2}),
    "decay": case(PLAIN | {"velocity": {"x": 0.7}, "decay": 3}, MOVIE),
    "function": case({"model": "released:cauchy", "length": 2}),
    "gstools": from_gstools,
    # Dtypes.
    "complex64": case(TURNED, dtype="complex64"),
    "complex128": case(dtype="complex128", fields={"f": PLAIN, "g": PLAIN}, coherence=COHERENT),
    # Cross-correlated fields.
    "coherence": case(
        fields={"g": PLAIN, "f": TURNED, "alone": PLAIN}, coherence=[COHERENT[0] | {"decay": 1}]
    ),
    "coregionalization": case(
        fields={"f": COUPLED | {"nugget": 0.1}, "g": COUPLED | {"mean": 5}},
        coregionalization=[PLAIN | {"between": ["f", "g"], "matrix": [[1, -0.5], [-0.5, 2]]}],
    ),
    "cross-spectrum": case(
        grid={"shape": {"x": 24}, "spacing": 0.5},
        fields={"f": COUPLED, "slope": COUPLED},
        cross_spectrum={"between": ["f", "slope"], "function": "released:field_and_slope"},
    ),
    "divergence-free": case(
        grid=PLANE | {"periodic": True},
        fields={"u": COUPLED, "v": COUPLED},
        cross_spectrum={"between": ["u", "v"], "divergence_free": SMOOTH | {"length": 2}},
    ),
    "mann": case(
        grid=BOX,
        fields=dict.fromkeys("uvw", COUPLED),
        cross_spectrum={"between": ["u", "v", "w"], "mann": {"length": 2, "variance": 1}},
    ),
    # Steps, alone and in each order that they can have.
    "lognormal": case(PLAIN | LOGNORMAL | {"trend": {"x": 0.1}}, ensemble={"antithetic": True}),
    "gamma": case(PLAIN | {"marginal": {"name": "gamma", "a": 4}}, dtype="float64"),
    "empirical": case(PLAIN | {"marginal": {"file": [1, 2, 2.5, 4, 4.2, 5, 7]}}),
    "coherent-marginal": case(fields={"f": PLAIN | LOGNORMAL, "g": PLAIN}, coherence=COHERENT),
    "zinn-harvey-trend-exp": case(
        PLAIN | {"mean": -3, "trend": {"y": 0.2}, "transform": ["zinn_harvey", "exp"]}
    ),
    "zinn-harvey-facies": case(
        PLAIN | {"mean": 3, "transform": [{"name": "zinn_harvey", "connect": "low"}, FACIES]}
    ),
    "gridded-trend": case(
        PLAIN | {"trend": {"file": xr.DataArray([0.0, 2, 1], {"x": [20, 24, 29]})}}
    ),
    "points-trend-exp": case(
        PLAIN | {"trend": {"x": 0.1}, "transform": "exp"},
        POINTS,
        method={"waves": 64},
        ensemble={"antithetic": True},
    ),
    "observed-exp": case(PLAIN | {"transform": "exp", "observations": {"file": ON_NODES}}),
    "observed-between": case(
        TURNED | {"trend": {"x": 0.1}, "observations": {"file": BETWEEN, "error_variance": 0.05}},
        dtype="float64",
        ensemble={"antithetic": True},
    ),
    "observed-lognormal": case(PLAIN | LOGNORMAL | {"observations": {"file": ON_NODES}}),
    # Stores and schedules.
    "statistics": case(
        statistics={
            "compute": ["moments", "errors", "pooled", "extremes", "histogram", "variogram"],
            "thresholds": [0.5],
            "quantiles": [0.1, 0.5],
        },
        output={"shards": {"realization": 4}, "compression": "zstd"},
    ),
    "statistics-alone": case(statistics={"store_fields": False}),
    "slabs": case(
        PLAIN | {"length": {"x": 2, "y": 1, "z": 1.5}, "angle": 30, "transform": "exp"},
        {"shape": {"z": 4, "y": 6, "x": 20}},
        ensemble={"antithetic": True},
        output={"chunks": {"realization": 1, "z": 2}},
        cluster={"memory": 280 * 2**20 + 30_000},
    ),
}


def config_of(name):
    return CASES[name]() if callable(CASES[name]) else CASES[name]


def machine():
    """What the last bit of a value depends on."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    processor = sorted({line for line in lines if line.startswith(("cpu family", "flags"))})
    libraries = {name: version(name) for name in ("numpy", "scipy", "numba", "finufft", "pyfftw")}
    digest = hashlib.sha256(f"{platform.platform()} {processor}".encode()).hexdigest()[:16]
    return libraries | {"processor": digest}


def record():
    from distributed import Client

    printed = {}
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        loopback = {"protocol": "tcp://", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
        client = stack.enter_context(Client(processes=False, memory_limit=0, **loopback))
        # Lets slabs use all of a tiny worker's memory. The name is that of the first release.
        stack.enter_context(mock.patch("fieldmill.slabs.limits._BEFORE_PAUSING", 1))
        archive = stack.enter_context(zipfile.ZipFile(sys.argv[1], "x", zipfile.ZIP_DEFLATED))
        for name in CASES:
            printed[name] = fieldmill.plan(config_of(name)).to_dict()
            fieldmill.run(config_of(name), folder / name, client=client, progress=False)
        for file in sorted(each for each in folder.rglob("*") if each.is_file()):
            archive.write(file, file.relative_to(folder))
        archive.writestr("plans.json", json.dumps(printed, indent=1))
        archive.writestr("machine.json", json.dumps(machine()))


if __name__ == "__main__":
    record()
