"""Whole processes: fields stored with statistics, ten times as many, and `fieldmill --help`.

Stores go to the system's temporary folder (set TMPDIR to move it), which needs 21 GiB.
"""

import compileall
import contextlib
import itertools
import json
import mmap
import os
import random
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psutil

import fieldmill
import fieldmill_engine

SIZE, ROUNDS = 512, 5
FIELDMILL = [sys.executable, "-m", "fieldmill"]
CONFIG = {
    "grid": {"shape": {"x": 1024, "y": 1024}, "periodic": True},
    "fields": {"f": {"model": "exponential", "length": 10}},
}


def peak_memory(process: psutil.Process, ended: threading.Event) -> int:
    """Children are looked for less often, since that takes from the cores being measured."""
    peak, family = 0, [process]
    for turn in itertools.count(1):
        with contextlib.suppress(psutil.Error):
            family = family if turn % 10 else [process, *process.children(recursive=True)]
            peak = max(peak, sum(each.memory_info().rss for each in family))
        if ended.wait(0.05):
            break
    return peak


def measure(command: list[str]) -> tuple[float, int]:
    """Wall time, and the peak resident memory of the process and its children together."""
    os.sync()  # So that one run does not pay for the unwritten pages of the last.
    started, ended = time.perf_counter(), threading.Event()
    with tempfile.TemporaryFile("w+") as log, ThreadPoolExecutor(1) as watcher:
        process = subprocess.Popen(command, stdout=log, stderr=log)
        peak = watcher.submit(peak_memory, psutil.Process(process.pid), ended)
        try:
            process.wait()
        finally:
            ended.set()
        seconds = time.perf_counter() - started
        if process.returncode:
            log.seek(0)
            raise SystemExit(f"{command} failed:\n{log.read()}")
    return seconds, peak.result()


def job(tool: str, size: int) -> tuple[float, int]:
    with tempfile.TemporaryDirectory() as folder:
        if tool == "by hand":
            script = str(Path(__file__).with_name("by_hand.py"))
            return measure([sys.executable, script, f"{folder}/job.zarr", str(size)])
        config = Path(folder, "job.json")
        stored = {"store_fields": tool == "fieldmill"}
        config.write_text(json.dumps({**CONFIG, "ensemble": {"size": size}, "statistics": stored}))
        return measure([*FIELDMILL, "run", str(config), "--workers", "2"])


def disk(size: int) -> float:
    """The seconds that two threads take to write and sync as many files, computing nothing."""
    chunk = mmap.mmap(-1, 2**22)  # It is aligned, as writing past the page cache needs.
    chunk.write(os.urandom(2**22))

    def write(path: Path) -> None:
        file = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_DIRECT)
        os.write(file, chunk)
        os.fsync(file)
        os.close(file)

    os.sync()
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(2) as writers:
        started = time.perf_counter()
        list(writers.map(write, (Path(folder, str(number)) for number in range(size))))
        return time.perf_counter() - started


def main() -> None:
    for package in (fieldmill, fieldmill_engine):  # As pip has for the peer's libraries.
        compileall.compile_dir(package.__path__[0], quiet=1)
    job("fieldmill", 32)  # Fills Numba's cache, as any first run does.
    jobs = [("by hand", SIZE), ("fieldmill", SIZE), ("fieldmill", 10 * SIZE)]
    jobs += [("fieldmill, statistics alone", SIZE), ("fieldmill", 2)]
    rounds, writes = [], []
    for turn in range(ROUNDS):
        found = {each: job(*each) for each in random.Random(turn).sample(jobs, len(jobs))}
        rounds.append([found[each] for each in jobs])
        writes.append(disk(SIZE))
    print(f"1024² float32 stored with statistics, 2 workers: medians of {ROUNDS}\n")
    print("| Tool | Realizations | Seconds | Range | Peak MiB |\n" + "|---" * 5 + "|")
    times, peaks = [], []
    for (tool, size), runs in zip(jobs, zip(*rounds, strict=True), strict=True):
        seconds, memory = zip(*runs, strict=True)
        times.append(statistics.median(seconds))
        peaks.append(statistics.median(memory))
        spread = f"{min(seconds):.1f}–{max(seconds):.1f}"
        print(f"| {tool} | {size} | {times[-1]:.1f} | {spread} | {peaks[-1] / 2**20:.0f} |")
    spread = f"{min(writes):.1f}–{max(writes):.1f}"
    print(f"| The disk alone | {SIZE} | {statistics.median(writes):.1f} | {spread} | |")
    print(f"\nSpeed over the hand-written script (≥ 5.5): {times[0] / times[1]:.2f}")
    print(f"Ten times the realizations, time (≤ 10.5): {times[2] / times[1]:.2f}")
    print(f"Ten times the realizations, peak memory (≤ 1.2): {peaks[2] / peaks[1]:.2f}")

    command = [sys.executable, "-X", "importtime", *FIELDMILL[1:], "--help"]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stderr.splitlines()
    heavy = {line.split("|")[-1].strip() for line in lines} & {"numba", "dask", "xarray"}
    took = statistics.median(measure([*FIELDMILL, "--help"])[0] for _ in range(5))
    print(f"fieldmill --help: {took:.2f} s; of Numba, Dask and xarray it imports {heavy or 'none'}")


if __name__ == "__main__":
    main()
