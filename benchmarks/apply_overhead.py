"""What `apply` costs for each small realization, with a function that does nothing.

The time includes making or reading the field. Processor time is that of every process together.
"""

import tempfile
import time
from pathlib import Path

import psutil

import fieldmill
from fieldmill.execution import cluster

SIZE = 20_000


def config(size: int) -> dict:
    return {
        "grid": {"shape": {"x": 16, "y": 16}},
        "fields": {"f": {"model": "exponential", "length": 2}},
        "ensemble": {"size": size},
    }


def nothing(realization) -> float:
    return 0.0


def processor_seconds() -> float:
    family = [psutil.Process(), *psutil.Process().children(recursive=True)]
    return sum(sum(each.cpu_times()[:2]) for each in family)


def main() -> None:
    print(f"{SIZE:,} realizations of 16², on one worker that is already running")
    with cluster.local(1) as client, tempfile.TemporaryDirectory() as folder:
        fields = Path(folder, "fields")
        fieldmill.run(config(SIZE), fields, client=client, progress=False)
        fieldmill.apply(config(10), nothing, store=Path(folder, "warm"), client=client)
        for name, source, store in [
            ("config to memory", config(SIZE), None),
            ("config to a store", config(SIZE), Path(folder, "a")),
            ("store to a store", fields, Path(folder, "b")),
        ]:
            started, used = time.perf_counter(), processor_seconds()
            fieldmill.apply(source, nothing, store=store, client=client)
            wall, used = time.perf_counter() - started, processor_seconds() - used
            print(
                f"{name:18} {1e3 * wall / SIZE:.2f} ms each, {1e3 * used / SIZE:.2f} of processor"
            )


if __name__ == "__main__":
    main()
