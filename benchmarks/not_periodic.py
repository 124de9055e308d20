"""Fields that do not wrap around, beside gaussianfft and parafields; and the cost of a plan."""

import math

import fieldmill
import peers
from realize import medians, name_of

LENGTH = 10


def against_peers() -> None:
    print(f"\nExponential, length {LENGTH}, not periodic: median ns per point, one thread\n")
    print(
        "| Grid | covariance_error | fieldmill | gaussianfft | parafields | Ratio (≥ 16 at 128³) |"
    )
    print("|---" * 6 + "|")
    for shape in (1024, 1024), (128, 128, 128):
        tools = (peers.with_fieldmill, peers.with_gaussianfft, peers.with_parafields)
        # Two at a time, because parafields gets two fields from each transform.
        calls = [
            lambda i, make=tool(shape, LENGTH): (make(2 * i), make(2 * i + 1))  # noqa: B008
            for tool in tools
        ]
        ours, *theirs = (each * 1e9 / 2 / math.prod(shape) for each in medians(calls, 7))
        error = fieldmill.plan(peers.config(shape, LENGTH)).covariance_error
        print(
            f"| {name_of(shape)} | {error:.1e} | {ours:.1f} | {theirs[0]:.0f} | {theirs[1]:.0f} "
            f"| {min(theirs) / ours:.1f} |",
            flush=True,
        )


def planning() -> None:
    print("\n| `plan` for 256³, exponential | Lattice | Seconds | In realizations (≤ 10) |")
    print("|---" * 4 + "|")
    for label, length, field in [
        (f"Length {LENGTH}", LENGTH, {}),
        ("Lengths 20, 10 and 5, turned 30°", {"x": 20, "y": 10, "z": 5}, {"angle": 30}),
    ]:
        config = peers.config((256,) * 3, length, **field)
        plan = fieldmill.plan(config)
        planned, made = medians([lambda _, c=config: fieldmill.plan(c), plan.realize], 3)
        lattice = " × ".join(map(str, plan.lattice.values()))
        print(f"| {label} | {lattice} | {planned:.2f} | {planned / made:.1f} |", flush=True)


if __name__ == "__main__":
    against_peers()
    planning()
