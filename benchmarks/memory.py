"""The plan's `memory_bytes` against the peak resident size of the one worker that runs it.

Arguments choose the cases whose family or name holds one of them.
"""

import re
import sys
import tempfile
from pathlib import Path

import fieldmill
from fieldmill.execution import cluster
from memory_cases import FAMILIES

EXTENDED = "Stores"  # These are then made one longer, which reads back what is there.


def peak_bytes() -> int:
    return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def measured(configs: list[dict]) -> int:
    with tempfile.TemporaryDirectory() as folder, cluster.local(1) as client:
        for config in configs:
            fieldmill.run(config, Path(folder, "f.zarr"), client=client, progress=False)
        (peak,) = client.run(peak_bytes).values()
    return peak


def main() -> None:
    found: dict[str, list[tuple[float, float]]] = {}
    print("\n| Family | Case | Projected MiB | Measured MiB | Ratio |\n" + "|---" * 5 + "|")
    for family, cases in FAMILIES.items():
        for label, config in cases.items():
            if not any(word in f"{family} {label}" for word in sys.argv[1:] or [""]):
                continue
            longer = config | {"ensemble": {"size": config["ensemble"]["size"] + 1}}
            configs = [config, longer] if family == EXTENDED else [config]
            projected, peak = fieldmill.plan(configs[-1]).memory_bytes, measured(configs)
            found.setdefault(family, []).append((peak / 2**20, projected / peak))
            sizes = f"{projected / 2**20:.0f} | {peak / 2**20:.0f} | {projected / peak:.2f}"
            print(f"| {family} | {label} | {sizes} |", flush=True)

    print(
        "\n| Family | Cases | Measured MiB | Projected ÷ measured (1 to 2) |\n" + "|---" * 4 + "|"
    )
    for family, results in found.items():
        peaks, ratios = zip(*results, strict=True)
        spans = f"{min(peaks):.0f}–{max(peaks):.0f} | {min(ratios):.2f}–{max(ratios):.2f}"
        print(f"| {family} | {len(results)} | {spans} |")


if __name__ == "__main__":
    main()
