"""One 1024³ field on two workers of 1.5 GiB, beside as many points made in memory."""

import os
import random
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil

from whole_job import disk

CONFIG = """
grid = {{ shape = {{ x = {n}, y = {n}, z = {n} }}, periodic = {periodic} }}
fields.f = {{ model = "exponential", length = 10 }}
ensemble.size = {size}
cluster = {{ workers = 2, memory = "1.5GiB" }}
statistics.compute = {compute}
"""
N = int(sys.argv[1]) if len(sys.argv) > 1 else 1024


def run(n: int, periodic: bool, compute: list[str]) -> tuple[float, float]:
    """Seconds for the whole process, and the MiB of the largest of its processes."""
    with tempfile.TemporaryDirectory() as folder:
        config, size = Path(folder, "field.toml"), (N // n) ** 3
        config.write_text(
            CONFIG.format(n=n, periodic=str(periodic).lower(), size=size, compute=compute)
        )
        os.sync()
        started, peak = time.perf_counter(), 0
        command = [sys.executable, "-m", "fieldmill", "run", str(config)]
        process = psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE)
        while process.poll() is None:
            try:
                family = (process, *process.children(recursive=True))
                peak = max(peak, *(each.memory_info().rss for each in family))
            except psutil.NoSuchProcess:
                pass
            time.sleep(0.1)
        if process.returncode:
            sys.exit(process.stderr.read().decode())
        return time.perf_counter() - started, peak / 2**20


def main() -> None:
    print(f"\n| {N}³, float32 | Seconds | Largest process, MiB | 64 × {N // 4}³ in memory ", end="")
    print("| Ratio (≤ 2.5) |\n" + "|---" * 5 + "|")
    for turn, (label, periodic) in enumerate([("Periodic", True), ("Not periodic", False)]):
        found = {n: run(n, periodic, []) for n in random.Random(turn).sample([N, N // 4], 2)}
        (seconds, peak), (whole, _) = found[N], found[N // 4]
        print(f"| {label} | {seconds:.0f} | {peak:.0f} | {whole:.1f} | {seconds / whole:.1f} |")
    print(f"| The disk alone, to write one field | {disk(N**3 // 2**20):.1f} | | | |", flush=True)
    seconds, peak = run(N, True, ["moments", "spectrum"])
    print(f"| Periodic, with moments and spectrum | {seconds:.0f} | {peak:.0f} | | |")


if __name__ == "__main__":
    main()
