"""Every ordinary model at every scale: the time and memory of its plan, and the cost of a field.

    python benchmarks/scales.py [SHARE] [WORD ...]

The sweep is every model with a length in space, on each grid, at each length, plain and stretched
20:1 at an angle. A SHARE below 1 takes a fixed sample of it, and words keep the cases that have
them. The cost is in periodic fields of the same grid, timed in turn with it. One thread.
"""

import itertools
import random
import resource
import sys
import time
import warnings

import numpy as np
from threadpoolctl import threadpool_limits

import fieldmill

GRIDS = {
    "1e4": {"shape": {"x": 10_000}},
    "1e6": {"shape": {"x": 1_000_000}},
    "200²": {"shape": {"x": 200, "y": 200}},
    "1000²": {"shape": {"x": 1000, "y": 1000}},
    "48³": {"shape": {"x": 48, "y": 48, "z": 48}},
    "100³": {"shape": {"x": 100, "y": 100, "z": 100}},
    "60×50×20": {"shape": {"x": 60, "y": 50, "z": 20}, "spacing": {"x": 1, "y": 1, "z": 0.1}},
    "300²×10": {"shape": {"x": 300, "y": 300, "z": 10}, "spacing": {"x": 1, "y": 1, "z": 0.1}},
    "500²×4": {"shape": {"x": 500, "y": 500, "z": 4}},
}
MODELS = [
    "exponential",
    "gaussian",
    "matern",
    "stable",
    "spherical",
    "cubic",
    "rational_quadratic",
    "ricker",
    "ring",
    "gneiting",
    "fractional_brownian",
]
LENGTHS = (0, 0.1, 0.3, 1, 10, 1000)  # Times the grid; 0 stands for two cells.


def cases():
    angles = random.Random(0)
    for (name, grid), model, share in itertools.product(GRIDS.items(), MODELS, LENGTHS):
        field, length = {"model": model}, share * grid["shape"]["x"] or 2
        if model == "ring":
            field["wavenumber"] = 1
        if model == "fractional_brownian":  # It has no scale, so the sweep is over its roughness.
            field["hurst"] = 0.05 + 0.18 * LENGTHS.index(share)
        if model == "gneiting":  # Its last axis is time.
            if (last := list(grid["shape"])[-1]) == "x":
                continue
            grid = {
                key: {a.replace(last, "time"): n for a, n in by.items()} for key, by in grid.items()
            }
        yield f"{name} {model} {length:g} plain", grid, field | {"length": length}
        if space := len([axis for axis in grid["shape"] if axis not in ("x", "time")]):
            turns = {key: angles.randrange(180) for key in ("angle", "dip")[:space]}
            lengths = dict.fromkeys(grid["shape"], max(length / 20, 2)) | {"x": max(length, 40)}
            label = f"{name} {model} {lengths['x']:g} turned {list(turns.values())}"
            yield label, grid, field | {"length": lengths, **turns}


def planned(grid, field):
    return fieldmill.plan({"grid": grid, "fields": {"f": field}, "ensemble": {"size": 1}})


def cost(plan, periodic):
    times = np.empty((4, 2))
    for i, j in np.ndindex(times.shape):
        start = time.process_time()
        (plan, periodic)[j].realize(i)
        times[i, j] = time.process_time() - start
    ours, base = times[1:].min(axis=0)
    return ours / base


def main(share, words):
    chosen = random.Random(1)
    sample = [c for c in cases() if chosen.random() < share and set(words) <= set(c[0].split())]
    seconds, costs, faults = {}, {}, []
    planned(GRIDS["1e4"], {"model": "stable", "length": 1e6}).realize(0)  # Imports and kernels.
    for label, grid, field in sample:
        start = time.process_time()
        try:
            plan = planned(grid, field)
        except fieldmill.ConfigError as error:
            faults.append(label)
            print(
                f"{label:56} REFUSED after {time.process_time() - start:.1f} s: {error}", flush=True
            )
            continue
        seconds[label], found = time.process_time() - start, plan.fields["f"]
        costs[label] = cost(plan, planned(grid | {"periodic": True}, {"model": "white"}))
        if plan.increment_error > 1e-2:
            faults.append(label)
        print(
            f"{label:56} {found.form or found.weights:10} "
            f"{'×'.join(map(str, plan.lattice.values())):14} "
            f"errors {plan.covariance_error:.0e} {plan.increment_error:.0e}  "
            f"plan {seconds[label]:5.2f} s  cost {costs[label]:6.1f}",
            flush=True,
        )
        del plan  # Its weights would count toward the next one's memory.
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    slow, dear = max(seconds, key=seconds.get), max(costs, key=costs.get)
    print(f"{len(sample)} cases, of which {len(faults)} miss a certificate (0): {faults}")
    late = sum(each >= 3 for each in seconds.values())
    print(f"slowest plan {seconds[slow]:.1f} s (< 3): {slow}; {late} take 3 s or more")
    print(f"peak memory of the whole sweep {peak:.2f} GiB (< 1)")
    print(f"median cost {np.median(list(costs.values())):.2f} (≤ 3)")
    print(f"worst cost {costs[dear]:.0f} (≤ 50): {dear}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)  # Of float32's rounding.
    with threadpool_limits(1):
        main(float(sys.argv[1]) if sys.argv[1:] else 1, sys.argv[2:])
