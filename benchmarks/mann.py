"""The first Mann box of a new process, beside hipersim."""

import compileall
import random
import statistics
import sys

import fieldmill
import fieldmill_engine
from whole_job import measure

ROUNDS = 5
CONFIG = {
    "grid": {
        "shape": {"x": 8192, "y": 32, "z": 32},
        "spacing": {"x": 1.0, "y": 4.0, "z": 4.0},
        "periodic": True,
    },
    "fields": {name: {"model": "coupled"} for name in "uvw"},
    "cross_spectrum": {
        "between": ["u", "v", "w"],
        "mann": {"length": 33.6, "gamma": 3.9, "alpha_epsilon": 0.1},
    },
    "ensemble": {"size": 1},
}
HIPERSIM = """
from hipersim import MannTurbulenceField
MannTurbulenceField.generate(0.1, 33.6, 3.9, (8192, 32, 32), (1, 4, 4), double_xyz={})
"""
PROGRAMS = {
    "fieldmill": f"import fieldmill; fieldmill.plan({CONFIG}).realize(0)",
    "hipersim, the same periodic box": HIPERSIM.format((False, False, False)),
    "hipersim, doubled in y and z as by default": HIPERSIM.format((False, True, True)),
}


def main() -> None:
    for package in (fieldmill, fieldmill_engine):  # As pip has for the peer.
        compileall.compile_dir(package.__path__[0], quiet=1)
    runs = {name: [] for name in PROGRAMS}
    for turn in range(ROUNDS + 1):  # The first fills Numba's cache.
        for name in random.Random(turn).sample([*PROGRAMS], len(PROGRAMS)):
            runs[name].append(measure([sys.executable, "-c", PROGRAMS[name]]))
    print(f"\n8192 × 32 × 32, whole process: medians of {ROUNDS}\n")
    print("| Program | Seconds | Range | Peak MiB | ÷ fieldmill (≥ 1.5) |\n" + "|---" * 5 + "|")
    ours = statistics.median(seconds for seconds, _ in runs["fieldmill"][1:])
    for name, (_, *timed) in runs.items():
        seconds, peaks = zip(*timed, strict=True)
        middle, spread = statistics.median(seconds), f"{min(seconds):.1f}–{max(seconds):.1f}"
        peak = statistics.median(peaks) / 2**20
        print(f"| {name} | {middle:.2f} | {spread} | {peak:.0f} | {middle / ours:.2f} |")


if __name__ == "__main__":
    main()
