"""Statistics that vary: maps beside a stationary field and gstlearn's SPDE, and drawn lengths."""

import argparse
import tempfile
import time
from collections.abc import Callable
from functools import partial

import gstlearn as gl
import numpy as np
import xarray as xr
from scipy import special

import fieldmill

SHORTEST, RATIO = 8, 2  # The length in cells, and how many times that across it is shorter.

Maker = Callable[[int], np.ndarray]


def maps(side: int) -> tuple[np.ndarray, np.ndarray]:
    """Lengths over a factor of 4, and every angle, in all combinations."""
    y, x = np.indices((side, side)) / (side - 1)
    return SHORTEST * 4**y, 180 * x


def matern(side: int, length: object, across: object, angle: object) -> dict:
    field = {"model": "matern", "nu": 1, "length": {"x": length, "y": across}, "angle": angle}
    grid = {"shape": {"x": side, "y": side}}
    return {"grid": grid, "fields": {"f": field}, "ensemble": {"size": 1000}}


def ours(config: dict) -> Maker:
    plan = fieldmill.plan(config)
    print(f"  errors {plan.covariance_error:.1e} and {plan.increment_error:.1e}")
    return lambda count: plan.realize(range(count), threads=1)["f"]


def spde(side: int, fine: bool) -> Maker:
    """On its own mesh, or on the grid with a border. Its scale is our length over √(2ν)."""
    lengths, angles = maps(side)
    grid = gl.DbGrid.create([side, side])
    grid["a"], grid["b"] = lengths.ravel() / 2**0.5, lengths.ravel() / RATIO / 2**0.5
    grid["angle"] = angles.ravel()
    scales = np.array([2, 2 / RATIO]) * SHORTEST / 2**0.5
    model = gl.Model.createFromParam(gl.ECov.MATERN, param=1, ranges=scales, flagRange=False)
    own = model.getCovAniso(0)
    own.attachNoStatDb(grid)
    own.makeScaleNoStatDb("a", 0)
    own.makeScaleNoStatDb("b", 1)
    own.makeAngleNoStatDb("angle", 0)
    mesh = gl.MeshETurbo([side + 64] * 2, [1.0, 1.0], [-32.0, -32.0])

    def make(count: int) -> np.ndarray:
        meshes = dict.fromkeys(("meshesK", "meshesS") * fine, gl.VectorMeshes([mesh]))
        if gl.simulateSPDE(None, grid, model, count, **meshes):
            raise SystemExit("simulateSPDE failed")
        return np.reshape([grid[name] for name in grid.getAllNames()[-count:]], (-1, side, side))

    return make


def seconds(work: Callable[[], object]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def roughness(side: int, fields: np.ndarray) -> float:
    """The mean square difference along x, over that of the stationary model of each place."""
    lengths, angles = maps(side)
    turn = np.radians(angles)
    s = 2**0.5 * np.hypot(np.cos(turn), RATIO * np.sin(turn)) / lengths
    return float(np.square(np.diff(fields)).mean() / (2 - 2 * s * special.k1(s)).mean())


def with_maps(side: int, count: int) -> None:
    lengths, angles = maps(side)
    files = (
        {"file": xr.DataArray(each, dims=("y", "x"))} for each in (lengths, lengths / RATIO, angles)
    )
    ways = {
        "stationary": partial(ours, matern(side, 2 * SHORTEST, 2 * SHORTEST / RATIO, 30)),
        "maps": partial(ours, matern(side, *files)),
        "SPDE, its mesh": partial(spde, side, False),
        "SPDE, the grid": partial(spde, side, True),
    }
    ours(matern(32, 4, 2, 30))(1)
    print(f"Matérn fields of {side}², on one thread")
    for name, prepare in ways.items():
        started = time.perf_counter()
        (make := prepare())(1)
        first, one = time.perf_counter() - started, seconds(partial(make, 1))
        started = time.perf_counter()
        fields = make(count + 1)
        further = (time.perf_counter() - started - one) / count
        off = "" if name == "stationary" else f", increments {roughness(side, fields) - 1:+.1%}"
        print(f"{name:15} the first {first:6.2f} s, each further {1e3 * further:6.1f} ms{off}")


def with_draws(size: int) -> None:
    print(f"{size:,} exponential fields of 64², from the config to the store")
    jobs = [
        {
            "grid": {"shape": {"x": 64, "y": 64}},
            "fields": {"f": {"model": "exponential", "length": length}},
            "ensemble": {"size": size},
        }
        for length in (4, {"loguniform": [2, 8]})
    ]

    def stored(job: dict) -> None:
        with tempfile.TemporaryDirectory() as folder:
            fieldmill.run(job, f"{folder}/store")

    one, drawn = (seconds(partial(stored, job)) for job in jobs)
    print(f"one length {one:.2f} s, drawn {drawn:.2f} s: {drawn / one:.1f} times")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=512, help="of the maps; 0 leaves them out")
    parser.add_argument("--size", type=int, default=10_000, help="the draws; 0 leaves them out")
    parser.add_argument("--count", type=int, default=100, help="the further fields with maps")
    options = parser.parse_args()
    if options.side:
        with_maps(options.side, options.count)
    if options.size:
        with_draws(options.size)


if __name__ == "__main__":
    main()
