"""One realization: fieldmill beside powerbox and a bare inverse FFT, and on two threads."""

import math
import os
import random
import statistics
import time
from collections.abc import Callable
from functools import partial

import numpy as np
import powerbox
from scipy import fft

import fieldmill

SHAPES = [(1024, 1024), (128, 128, 128), (256, 256, 256)]
ROUNDS = 41


def medians(calls: list[Callable[[int], object]], rounds: int) -> list[float]:
    """Median seconds after a warm-up. The calls take turns, so that all meet the same machine.

    Their order is shuffled, because each inherits the heap and the caches of the one before.
    """
    times: list[list[float]] = [[] for _ in calls]
    for i in range(rounds + 1):
        for call, taken in random.Random(i).sample([*zip(calls, times, strict=True)], len(calls)):
            started = time.perf_counter()
            call(i)
            taken.append(time.perf_counter() - started)
    return [statistics.median(taken[1:]) for taken in times]


def name_of(shape: tuple[int, ...]) -> str:
    return f"{shape[0]}{'²³'[len(shape) - 2]}"


def with_jax(shape: tuple[int, ...]) -> Callable[[int], object]:
    """powerbox, compiled, in float32. JAX's threads keep the one core that they start on."""
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cores)})
    import jax
    from powerbox.jax import PowerBox

    box = PowerBox(shape=shape, size=tuple(map(float, shape)), pk=lambda k: k**-2.0, usejit=True)
    keys = [jax.random.key(i) for i in range(ROUNDS + 1)]
    assert box.delta_x(keys[0]).block_until_ready().dtype == np.float32
    os.sched_setaffinity(0, cores)
    return lambda i: box.delta_x(keys[i]).block_until_ready()


def plan(shape: tuple[int, ...], dtype: str) -> fieldmill.Plan:
    return fieldmill.plan(
        {
            "grid": {"shape": dict(zip("xyz", shape, strict=False)), "periodic": True},
            "fields": {"f": {"model": "power_law", "exponent": -2}},
            "ensemble": {"size": ROUNDS},
            "output": {"dtype": dtype},
        }
    )


def contenders(shape: tuple[int, ...]) -> dict[str, Callable[[int], object]]:
    """Each makes a periodic field with the spectrum |κ|^−2, and has done its set-up."""
    single, double = plan(shape, "float32"), plan(shape, "float64")
    modes = fft.rfftn(np.random.default_rng(0).standard_normal(shape, np.float32))
    box = powerbox.PowerBox(
        shape=shape, size=tuple(map(float, shape)), pk=lambda k: k**-2.0, seed=0, nthreads=1
    )
    return {
        "float32": single.realize,
        "float64": double.realize,
        "threads": lambda i: single.realize(i, threads=2),
        "copy": lambda _: modes.copy(),
        "irfftn": lambda _: fft.irfftn(modes, shape),
        "powerbox": lambda _: box.delta_x(),
        "jax": with_jax(shape),
    }


def threads_alone() -> None:
    """With no peer between them, the caches stay as warm as in a loop over realizations."""
    print("\n| Grid | One thread, ms | Two | Ratio (≥ 1.5) |\n" + "|---" * 4 + "|")
    for shape in SHAPES:
        realize = plan(shape, "float32").realize
        one, two = medians([realize, partial(realize, threads=2)], 5 * ROUNDS)
        print(f"| {name_of(shape)} | {one * 1e3:.2f} | {two * 1e3:.2f} | {one / two:.2f} |")


def main() -> None:
    print("Plan.realize: median ns per point, periodic, on one thread but for one column\n")
    print(
        "| Grid | float32 | float64 | Two threads | A copy | irfftn | powerbox | With JAX "
        "| powerbox ÷ float32 (≥ 12) | ÷ float64 (≥ 4) | JAX ÷ float32 | One thread ÷ two (≥ 1.5) |"
    )
    print("|---" * 12 + "|")
    for shape in SHAPES:
        seconds = medians(list(contenders(shape).values()), ROUNDS)
        costs = [each * 1e9 / math.prod(shape) for each in seconds]
        single, double, shared, _, _, peer, rival = costs
        cells = [f"{each:.1f}" for each in (*costs, peer / single, peer / double, rival / single)]
        cells.append(f"{single / shared:.2f}")
        print(f"| {name_of(shape)} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
    threads_alone()
