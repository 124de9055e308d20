"""The cost per point of `run`'s tasks, for small fields in bulk and for large ones.

One task runs in this process: it makes the fields, writes them to the system's temporary folder,
and takes their statistics.
"""

import math
import statistics
import tempfile
import time
from functools import partial

import fieldmill
from fieldmill import storage
from fieldmill.planning.planner import schedule_of
from fieldmill.planning.schedules import whole
from fieldmill.store import opening, writing

POINTS, ROUNDS = 2**25, 5
SHAPES = {"1024²": {"x": 1024, "y": 1024}, "32²": {"x": 32, "y": 32}, "1,024": {"time": 1024}}


def cost(shape: dict[str, int]) -> float:
    size = POINTS // math.prod(shape.values())
    spec = fieldmill.load(
        {
            "grid": {"shape": shape, "periodic": True},
            "fields": {"f": {"model": "exponential", "length": 3}},
            "ensemble": {"size": size},
        }
    )
    job = schedule_of(spec).job
    with tempfile.TemporaryDirectory() as folder:
        place = storage.resolve(folder)
        writing.prepare(place, job, None)
        started = time.perf_counter()
        whole.fill_span(job, partial(opening.open_arrays, place, job), False, range(size))
        return (time.perf_counter() - started) / POINTS * 1e9


def main() -> None:
    # The first round computes the weights, and loads the kernels.
    rounds = [[cost(shape) for shape in SHAPES.values()] for _ in range(ROUNDS + 1)][1:]
    costs = [statistics.median(each) for each in zip(*rounds, strict=True)]
    print(f"Periodic float32, stored with statistics, in one task: medians of {ROUNDS}\n")
    print("| Grid | ns per point | Over 1024² (≤ 2) |\n" + "|---" * 3 + "|")
    for name, found in zip(SHAPES, costs, strict=True):
        print(f"| {name} | {found:.1f} | {found / costs[0]:.2f} |")


if __name__ == "__main__":
    main()
