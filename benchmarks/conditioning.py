"""Conditional simulation: what data add, ordinary kriging beside peers, and a drilling campaign.

Each of fieldmill's cases runs in a process of its own, for its memory. All use one thread.
"""

import argparse
import itertools
import multiprocessing
import os
import resource
import statistics
import sys
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from importlib.util import find_spec

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ[variable] = "1"

import numpy as np  # noqa: E402

import fieldmill  # noqa: E402

NEIGHBOURS = 24  # For geone's sequential simulation.
BANDS = 100  # gstlearn's default.


def config(shape: tuple, length: object, places: np.ndarray | None = None, **keys: object) -> dict:
    """The values are those of another realization of the same model, as real data would be."""
    field = {"model": "exponential", "length": length}
    spec = {"grid": {"shape": dict(zip("xyz", shape, strict=False))}, "ensemble": {"size": 1}}
    if places is not None:
        random, lengths = np.random.default_rng(1), length
        lengths = [*length.values()] if isinstance(length, dict) else length
        # Waves whose wavenumbers are Cauchy's have an exponential covariance.
        waves = random.normal(size=(500, len(shape))) / np.abs(random.normal(size=(500, 1)))
        phases = random.uniform(0, 2 * np.pi, 500)
        values = sum(np.cos(places / lengths @ k + p) for k, p in zip(waves, phases, strict=True))
        columns = dict(zip("xyz", places.T, strict=False)) | {"value": values / 250**0.5}
        field["observations"] = {"file": columns, **keys}
    return spec | {"fields": {"f": field}}


def scattered(shape: tuple, count: int, between: bool) -> np.ndarray:
    random, cells = np.random.default_rng(0), np.subtract(shape, 1)
    nodes = np.transpose(np.unravel_index(random.choice(cells.prod(), count, False), cells))
    return nodes + random.random(nodes.shape) * between


def drill_holes(shape: tuple, count: int) -> np.ndarray:
    """Slanting holes from the top to the bottom, with a sample to each layer."""
    random, depths = np.random.default_rng(0), np.arange(shape[2]) * (1 - 1 / shape[2]) + 0.4
    holes = -(-count // shape[2])
    tops = random.uniform(0.03, 0.97, (holes, 1, 2)) * np.subtract(shape[:2], 1)
    across = (
        tops + random.uniform(-0.03, 0.03, (holes, 1, 2)) * shape[0] * depths[:, None] / shape[2]
    )
    return np.c_[across.reshape(-1, 2), np.tile(depths, holes)][:count]


def whole_process(spec: dict, rounds: int) -> dict:
    started = time.perf_counter()
    plan = fieldmill.plan(spec)
    planned = time.perf_counter()
    plan.realize(0)
    first, seconds = time.perf_counter(), []
    for i in range(rounds):
        seconds.append(timed(partial(plan.realize, i)))
    unit = 1 if sys.platform == "darwin" else 1024
    return {
        "plan": planned - started,
        "first": first - started,
        "each": statistics.median(seconds),
        "peak": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 2**20,
        "error": plan.fields["f"].kriging_error,
    }


def timed(work) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def measured(spec: dict, rounds: int) -> dict:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
        return fresh.submit(whole_process, spec, rounds).result()


def beside_none(title: str, cases: dict, rounds: int) -> None:
    print(f"\n{title}, float32\n")
    print("| Observations | ms per realization | ÷ none | s to plan | s to the first ", end="")
    print("| Peak MiB | ÷ none | `kriging_error` |\n" + "|---" * 8 + "|")
    none = None
    for case, spec in cases.items():
        found = measured(spec, rounds)
        none, error = none or found, f"{found['error']:.1e}" if found["error"] else ""
        print(
            f"| {case} | {found['each'] * 1e3:.1f} | {found['each'] / none['each']:.2f} "
            f"| {found['plan']:.1f} | {found['first']:.1f} | {found['peak']:.0f} "
            f"| {found['peak'] / none['peak']:.2f} | {error} |",
            flush=True,
        )


def cost(scale: float) -> None:
    shape, count = (side := round(128 * scale),) * 3, round(2000 * scale**3)
    cases = {"none": config(shape, side / 16)}
    for case, between in (("on grid points", False), ("between grid points", True)):
        cases[case] = config(shape, side / 16, scattered(shape, count, between))
    beside_none(f"{count:,} observations on {side}³", cases, 15)


def drilling(scale: float) -> None:
    shape, count = (round(256 * scale), round(256 * scale), 64), round(100_000 * scale**2)
    length = {"x": 24.0, "y": 24.0, "z": 8.0}
    data = config(shape, length, drill_holes(shape, count), kriging="ordinary")
    title = f"{count:,} samples in drill holes on {' × '.join(map(str, shape))}"
    beside_none(title, {"none": config(shape, length), "ordinary kriging": data}, 5)


def geone_times(side: int, length: float, places: np.ndarray, values: np.ndarray) -> Iterator:
    """For each method: its name, the seconds to the first realization, and for each further one."""
    from geone import covModel, geosclassicinterface, grf

    model = covModel.CovModel2D([("exponential", {"w": 1.0, "r": [3 * length] * 2})])
    given = (model, (side, side), (1.0, 1.0), (-0.5, -0.5))
    keys = {"x": places, "v": values, "verbose": 0}
    first, many = (timed(partial(grf.grf2D, *given, mean=0, nreal=n, **keys)) for n in (1, 31))
    yield "geone, FFT with a known mean", first, (many - first) / 30
    keys |= {"method": "ordinary_kriging", "nneighborMax": NEIGHBOURS}
    one = timed(
        partial(geosclassicinterface.simulate, *given, nproc=1, nthreads_per_proc=1, **keys)
    )
    yield "geone, sequential", one, one  # Its realizations share no work.


def gstlearn_times(side: int, length: float, places: np.ndarray, values: np.ndarray) -> Iterator:
    """Realizations share its kriging, so a further one is charged its turning bands alone."""
    import gstlearn as gl

    data = gl.Db()
    data["x"], data["y"], data["v"] = *places.T, values
    data.setLocators(["x", "y"], gl.ELoc.X)
    data.setLocator("v", gl.ELoc.Z)
    model = gl.Model.createFromParam(gl.ECov.EXPONENTIAL, length, flagRange=False)

    def simulate(given: object, neighbours: object, count: int) -> None:
        grid = gl.DbGrid.create([side, side])
        assert not gl.simtub(given, grid, model, neighbours, nbsimu=count, nbtuba=BANDS)

    each = timed(partial(simulate, None, None, 10)) / 10
    model.setDriftIRF(0)
    yield "gstlearn, turning bands", timed(partial(simulate, data, gl.NeighUnique(), 1)), each


def ordinary(scale: float) -> None:
    shape, count = (side := round(512 * scale),) * 2, round(500 * scale)
    spec = config(shape, side / 16, places := scattered(shape, count, True), kriging="ordinary")
    ours, values = measured(spec, 31), spec["fields"]["f"]["observations"]["file"]["value"]
    print(f"\nOrdinary kriging of {count} observations on {side}²\n")
    print("| Program | s to the first | ms for each further one | ÷ fieldmill |")
    print("|---" * 4 + "|")
    rows = [[("fieldmill", ours["first"], ours["each"])]]
    for peer, times in (("geone", geone_times), ("gstlearn", gstlearn_times)):
        rows += [times(side, side / 16, places, values)] if find_spec(peer) else []
    for name, first, each in itertools.chain(*rows):
        ratio = each / ours["each"]
        print(f"| {name} | {first:.1f} | {each * 1e3:.1f} | {ratio:.1f} |", flush=True)


def main() -> None:
    parts = {"cost": cost, "ordinary": ordinary, "drilling": drilling}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=parts, help=", ".join(parts))
    parser.add_argument("--scale", type=float, default=1, help="of the grids' sides")
    options = parser.parse_args()
    # Numba's compiler takes time and memory, once for each installation.
    measured(config((40,) * 3, 3.0, scattered((40,) * 3, 8, True)), 1)
    for part in options.parts:
        parts[part](options.scale)


if __name__ == "__main__":
    main()
