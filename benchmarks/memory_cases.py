"""The configs of `memory.py`, by family. Each is large enough for its arrays to show."""

import numpy as np

RANDOM = np.random.default_rng(0)
K = np.geomspace(1e-3, 3, 200)

PLAIN = {"model": "exponential", "length": 8}
TURNED = {"model": "matern", "nu": 1.5, "length": {"x": 12, "y": 6, "z": 4}, "angle": 30}
POWER_LAW = {"model": "power_law", "exponent": -2}
TABULATED = {
    "model": "table",
    "file": {"k": K, "S": (0.01 + K**2) ** -1.5},
    "convention": "two-sided-angular",
}
COSMOLOGY = TABULATED | {"marginal": "lognormal", "mean": 1, "variance": 0.3}
SUM = {"model": "sum", "components": [PLAIN, {"model": "gaussian", "length": 3}], "nugget": 0.1}
DRIFTING = {"model": "gaussian", "length": {"x": 8, "y": 8}, "velocity": {"x": 1}}
SEA = {"model": "jonswap", "hs": 3, "peak_period": 9, "direction": 20}
WIND = {"model": "kaimal", "speed": 12, "integral_length": 340, "sigma": 2}
COUPLED = {"model": "coupled"}
MANN = {"between": list("uvw"), "mann": {"length": 8, "gamma": 3.9, "alpha_epsilon": 0.1}}
EDDIES = {"between": list("uv"), "divergence_free": {"model": "gaussian", "length": 12}}


def grid(n, axes="xy", time=None, **more):
    return {"shape": dict.fromkeys(axes, n) | ({"time": time} if time else {}), **more}


def scattered(count, axes="xy"):
    return {"points": {axis: RANDOM.uniform(0, 1000, count) for axis in axes}}


def observed(count, n, axes, on_grid=True):
    places = RANDOM.uniform(0, n - 1, (len(axes), count))
    columns = dict(zip(axes, places.round() if on_grid else places, strict=True))
    data = {"file": columns | {"v": RANDOM.normal(size=count)}, "value": "v"}
    return PLAIN | {"observations": data | {"error_variance": 0.01}}


def tied(names):
    pairs = [[a, b] for index, a in enumerate(names) for b in names[index + 1 :]]
    return [{"between": pair, "value": 0.3, "shift": {"x": 2}} for pair in pairs[: len(names) - 1]]


def case(grid, field=PLAIN, compute=(), *, size=3, names="f", dtype="float32", **tables):
    """With no statistics unless they are asked for: their sums would hide all else."""
    config = {
        "grid": grid,
        "fields": dict.fromkeys(names, field),
        "ensemble": {"size": size},
        "output": {"dtype": dtype},
        "statistics": {"compute": list(compute)},
    }
    return config | {k: config[k] | v if k in config else v for k, v in tables.items()}


def slabs(grid, field=PLAIN, compute=(), memory="1GiB", **more):
    return case(grid, field, compute, **{"size": 1, "cluster": {"memory": memory}} | more)


PLANE, LARGE, BOX = grid(2048), grid(4096), grid(256, "xyz")
USUAL = ("moments", "spectrum")
SEA_GRID = grid(256, time=128, spacing={"x": 8, "y": 8, "time": 0.5})

FAMILIES = {
    "Grids and dtypes": {
        "64², many": case(grid(64), compute=USUAL, size=5000),
        "2048²": case(PLANE),
        "4096²": case(LARGE),
        "4096², float64": case(LARGE, dtype="float64"),
        "4096², complex64": case(LARGE, dtype="complex64"),
        "2048², complex128": case(PLANE, dtype="complex128"),
        "4095², periodic": case(grid(4095, periodic=True)),
        "2²³ in a row": case(grid(2**23, "x")),
        "A prime number in a ring": case(grid(2_000_003, "x", periodic=True)),
        "256³": case(BOX),
        "384³, turned, float64": case(grid(384, "xyz"), TURNED, dtype="float64"),
        "4 layers of 2048²": case({"shape": {"x": 2048, "y": 2048, "z": 4}}),
        "64³ × 64 steps": case(grid(64, "xyz", 64), PLAIN | {"length": 3}),
        "4096², FFTW": case(LARGE, method={"fft": "fftw"}),
    },
    "Models": {
        "Turned Matérn": case(BOX, TURNED),
        "Long gaussian": case(PLANE, {"model": "gaussian", "length": 600}),
        "Sum with a nugget": case(LARGE, SUM),
        "Power law": case(BOX | {"periodic": True}, POWER_LAW),
        "Tabulated spectrum, 2D": case(LARGE, TABULATED),
        "Tabulated spectrum, 3D": case(grid(192, "xyz"), TABULATED),
        "Sampled weights": case(LARGE, method={"weights": "sampled"}),
        "Integrated weights": case(
            PLANE, {"model": "gaussian", "length": 8}, method={"weights": "integrated"}
        ),
        "Ring, by waves": case(PLANE, {"model": "ring", "length": 8, "wavenumber": 2}),
        "A million scattered points": case(scattered(10**6)),
        "Scattered in 3D": case(scattered(300_000, "xyz"), {"model": "gaussian", "length": 50}),
    },
    "Space and time": {
        "Frozen drift": case(grid(256, time=128), DRIFTING),
        "Drift with decay": case(grid(256, time=128), DRIFTING | {"decay": 10}),
        "Sea, periodic": case(SEA_GRID | {"periodic": {"x": True, "y": True}}, SEA),
        "Sea, open": case(SEA_GRID | grid(128, time=64), SEA),
        "Long wind record": case({"shape": {"time": 2**21}}, WIND),
        "Wind at 100 stations": case(
            {"shape": {"y": 10, "z": 10, "time": 4096}, "periodic": {"time": True}},
            WIND | {"coherency": "davenport", "coherency_decay": 10},
        ),
    },
    "Several fields": {
        "Four independent": case(PLANE, names="abcd"),
        "Three coherent": case(PLANE, names="abc", coherence=tied("abc")),
        "Six coherent, float64": case(
            PLANE, names="abcdef", dtype="float64", coherence=tied("abcdef")
        ),
        "Divergence-free": case(PLANE, COUPLED, names="uv", cross_spectrum=EDDIES),
        "Mann box": case(
            grid(160, "xyz", periodic=True), COUPLED, names="uvw", cross_spectrum=MANN
        ),
    },
    "Values and observations": {
        "Lognormal": case(LARGE, PLAIN | {"marginal": "lognormal", "mean": 2}),
        "Gamma": case(PLANE, PLAIN | {"marginal": {"name": "gamma", "a": 2}}),
        "Transforms and a trend": case(
            LARGE, PLAIN | {"trend": {"x": 1e-4, "y": 1e-4}, "transform": ["zinn_harvey", "exp"]}
        ),
        "Antithetic": case(LARGE, size=4, ensemble={"antithetic": True}),
        "500 on grid points": case(grid(192, "xyz"), observed(500, 192, "xyz")),
        "5,000 between them": case(grid(1024), observed(5000, 1024, "xy", on_grid=False)),
    },
    "Statistics": {
        "Default, 16 tasks": case(PLANE, compute=USUAL, size=32),
        "Default, complex": case(PLANE, compute=USUAL, dtype="complex64"),
        "Default, 3D": case(grid(192, "xyz"), compute=USUAL),
        "Not stored": case(PLANE, compute=USUAL, statistics={"store_fields": False}),
        "Errors": case(grid(1024), compute=["moments", "errors"], size=8),
        "Extremes": case(LARGE, compute=["extremes"]),
        "Exceedance and histogram": case(
            PLANE, compute=["histogram"], statistics={"thresholds": [0, 1, 2]}
        ),
        "Quantiles": case(PLANE, compute=["quantiles"], statistics={"quantile_bins": 16}),
        "Covariance and variogram": case(PLANE, compute=["covariance", "variogram"]),
        "Windowed radial spectrum": case(
            PLANE, compute=["radial_spectrum"], statistics={"window": "hann", "detrend": "linear"}
        ),
        "Cross statistics": case(
            grid(1024), compute=["cross_spectrum", "cross_covariance"], names="abc"
        ),
    },
    "Stores": {
        "Shards of 32, zstd": case(
            grid(1024), size=64, output={"shards": {"realization": 32}, "compression": "zstd"}
        ),
        "One shard a field": case(LARGE, output={"shards": {"realization": 1}}),
        "Chunks of 32, blosc": case(
            grid(1024),
            size=64,
            output={"chunks": {"realization": 32, "y": 1024}, "compression": "blosc"},
        ),
        "Long thin chunks": case(grid(1024), size=128, output={"chunks": {"realization": 64}}),
        "Long tasks": case(LARGE, size=48),
    },
    "Long scales": {
        "Two scales, 4096²": case(LARGE, PLAIN | {"length": 1e5}),
        "Two scales, 192³, turned": case(
            grid(192, "xyz"), TURNED | {"length": {"x": 9e3, "y": 2e3, "z": 1e3}}
        ),
        "Layers": case(
            {"shape": {"x": 512, "y": 512, "z": 10}, "spacing": {"x": 1, "y": 1, "z": 0.02}},
            PLAIN | {"length": 900},
        ),
        "Graded waves": case(
            grid(160, time=64), {"model": "gneiting", "length": 900, "alpha": 0.5}
        ),
        "Sections": case(
            grid(160, time=64),
            {"model": "matern", "length": 900, "decay": 90, "velocity": {"x": 1}},
        ),
        "Periodic images": case(LARGE | {"periodic": True}, PLAIN | {"length": 9000}),
        "Two scales in slabs": slabs(
            grid(384, "xyz"),
            PLAIN | {"length": 1e5},
            memory="600MiB",
            method={"weights": "two-scale"},
        ),
    },
    "Slabs": {
        "384³": slabs(grid(384, "xyz"), compute=USUAL),
        "448³, turned": slabs(grid(448, "xyz"), TURNED),
        "384³, float64, two": slabs(grid(384, "xyz"), dtype="float64", size=2),
        "512³, power law": slabs(grid(512, "xyz", periodic=True), POWER_LAW),
        "8191², periodic": slabs(grid(8191, periodic=True), compute=USUAL),
        "512² × 256 steps": slabs(grid(512, time=256), DRIFTING | {"decay": 10}),
        "384³, lognormal": slabs(
            grid(384, "xyz", periodic=True), COSMOLOGY, method={"tolerance": 0.01}
        ),
        "384³, Mann": slabs(
            grid(384, "xyz", periodic=True), COUPLED, names="uvw", cross_spectrum=MANN
        ),
        "320³, coherent": slabs(grid(320, "xyz"), names="ab", coherence=tied("ab")),
        "256³ in 600 MiB": slabs(BOX, memory="600MiB"),
    },
}
