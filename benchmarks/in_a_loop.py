"""The cost of one small field in a loop, as in training, by each way to get it. One thread."""

import statistics
import time

import dask

import fieldmill

CONFIG = {
    "grid": {"shape": {"x": 64, "y": 64}},
    "fields": {"f": {"model": "matern", "length": 5}},
    "ensemble": {"size": 100_000},
}
ROUNDS = 201


def main() -> None:
    plan, lazy = fieldmill.plan(CONFIG), fieldmill.generate(CONFIG)["f"]
    ways = {
        "`realize(range(i, i + 32))`": (32, lambda i: plan.realize(range(i, i + 32))),
        "`realize(i)`": (1, plan.realize),
        "`lazy[i : i + 32].values`": (32, lambda i: lazy[i : i + 32].values),
        "`lazy[i].values`": (1, lambda i: lazy[i].values),
    }
    print(f"Matérn fields of 64², medians of {ROUNDS}\n\n| Way | ms a field |\n|---|---|")
    for name, (count, get) in ways.items():
        times = []
        for i in range(0, 416 * ROUNDS, 416):
            started = time.perf_counter()
            get(i)
            times.append(time.perf_counter() - started)
        print(f"| {name} | {statistics.median(times) / count * 1e3:.2g} |")


if __name__ == "__main__":
    with dask.config.set(scheduler="synchronous"):
        main()
