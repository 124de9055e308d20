"""What it costs to add 1% to a store of 20,000 chunks, as a share of building it."""

import sys
import tempfile
import time
from pathlib import Path

import fieldmill
from fieldmill.execution import cluster

CHUNKS = int(sys.argv[1]) if len(sys.argv) > 1 else 20_000
CASES = {
    "32², 1 to a chunk": (32, 1, {}),
    "128², 4 to a chunk": (128, 4, {}),
    "128², statistics only": (128, 4, {"store_fields": False}),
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


def main() -> None:
    print("On two workers that are already running. Each time includes opening the store.")
    with cluster.local(2) as client:
        for name, (side, length, statistics) in CASES.items():
            with tempfile.TemporaryDirectory() as folder:
                seconds(config(side, length, 64, statistics), Path(folder, "warm"), client)
                built, extended = (
                    seconds(config(side, length, size, statistics), Path(folder, "f"), client)
                    for size in (CHUNKS * length, CHUNKS * length * 101 // 100)
                )
            print(
                f"{name:24} build {built:6.1f} s, extend {extended:5.2f} s: {extended / built:.1%}"
            )


if __name__ == "__main__":
    main()
