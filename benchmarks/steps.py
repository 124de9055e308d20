"""What a marginal and observations add to one realization, side by side with the plain field."""

import fieldmill
from conditioning import config, scattered
from realize import medians

SHAPE, LENGTH, OBSERVATIONS, ROUNDS = (128, 128, 128), 8, 2000, 31


def with_keys(**keys: object) -> dict:
    plain = config(SHAPE, LENGTH)
    return plain | {"fields": {"f": plain["fields"]["f"] | keys}}


def main() -> None:
    cases = {
        "Plain": with_keys(),
        "Lognormal marginal (≤ 1.3)": with_keys(marginal="lognormal", mean=1),
        "Transform exp (≤ 1.3)": with_keys(transform="exp"),
        "Gamma marginal": with_keys(marginal={"name": "gamma", "a": 2}, mean=2),
    }
    for where, between in ("on grid points", False), ("between grid points", True):
        places = scattered(SHAPE, OBSERVATIONS, between)
        cases[f"{OBSERVATIONS:,} observations {where} (≤ 2)"] = config(SHAPE, LENGTH, places)
    plans = [fieldmill.plan(each) for each in cases.values()]
    seconds = medians([plan.realize for plan in plans], ROUNDS)
    print(f"\n128³, exponential of length {LENGTH}, float32: medians of {ROUNDS}\n")
    print("| Field | Lattice | ms | ÷ plain |\n" + "|---" * 4 + "|")
    for name, plan, each in zip(cases, plans, seconds, strict=True):
        lattice = " × ".join(map(str, plan.lattice.values()))
        print(f"| {name} | {lattice} | {each * 1e3:.1f} | {each / seconds[0]:.2f} |")


if __name__ == "__main__":
    main()
