"""What it costs to add 1% to a store of 20,000 chunks, as a share of building it."""

import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import fieldmill
from fieldmill.execution import cluster

CHUNKS = int(sys.argv[1]) if len(sys.argv) > 1 else 20_000
CASES = {
    "32², 1 to a chunk": (32, 1, {}),
    "128², 4 to a chunk": (128, 4, {}),
    "128², statistics only": (128, 4, {"store_fields": False}),
}
SLABS = {
    "128³, in slabs": {},
    "128³, in slabs, statistics only": {"store_fields": False},
}
SLAB_SHAPE, SLAB_CHUNKS = dict.fromkeys("zyx", 128), 64


def in_slabs(size: int, statistics: dict) -> dict:
    return {
        "grid": {"shape": SLAB_SHAPE, "periodic": True},
        "fields": {"f": {"model": "exponential", "length": 4}},
        "ensemble": {"size": size},
        "output": {"chunks": {"realization": 1, "z": SLAB_SHAPE["z"] // SLAB_CHUNKS}},
        "statistics": statistics,
        "cluster": {"memory": "420MiB"},
    }


def config(side: int, length: int, size: int, statistics: dict) -> dict:
    return {
        "grid": {"shape": {"x": side, "y": side}},
        "fields": {"f": {"model": "exponential", "length": 4}},
        "ensemble": {"size": size},
        "output": {"chunks": {"realization": length}},
        "statistics": statistics,
    }


def seconds(spec: dict, store: Path, client) -> float:
    started = time.perf_counter()
    fieldmill.run(spec, store, client=client, progress=False)
    return time.perf_counter() - started


def compare(name: str, sized: Callable[[int], dict], size: int, warm: int, client) -> None:
    with tempfile.TemporaryDirectory() as folder:
        seconds(sized(warm), Path(folder, "warm"), client)
        built, extended = (
            seconds(sized(each), Path(folder, "f"), client)
            for each in (size, -(-size * 101 // 100))
        )
    print(f"{name:38} build {built:6.1f} s, extend {extended:5.2f} s: {extended / built:.1%}")


def main() -> None:
    print("On two workers that are already running. Each time includes opening the store.")
    with cluster.local(2) as client:
        for name, (side, length, statistics) in CASES.items():
            sized = partial(config, side, length, statistics=statistics)
            compare(name, sized, CHUNKS * length, 64, client)
        for name, statistics in SLABS.items():
            sized = partial(in_slabs, statistics=statistics)
            if not fieldmill.plan(sized(1)).scratch_bytes:
                raise SystemExit(f"{name}: the plan does without slabs")
            compare(name, sized, max(CHUNKS // SLAB_CHUNKS, 8), 1, client)


if __name__ == "__main__":
    main()
