"""How often the statistical tests of `verify` fail correct ensembles, and catch wrong ones.

    python benchmarks/verify_power.py false-alarms [FIRST_SEED COUNT]
    python benchmarks/verify_power.py power [FIRST_SEED COUNT]

Nothing is stored, hashed or made again: only the statistical tests see the ensembles.
"""

import sys
from collections import Counter

import numpy as np
from scipy import fft

import fieldmill
from fieldmill.planning.planner import schedule_of
from fieldmill.planning.schedules.base import Schedule
from fieldmill.verification import statistical
from fieldmill.verification.subject import Subject

SIZE, SIDE, LENGTH = 200, 128, 8.0
KINDS = ["open", "open", "periodic", "power law", "tied", "drifting", "waves", "points"]
KINDS += ["marginal", "transform", "observed"]


def made(config: dict) -> dict[str, np.ndarray]:
    ensemble = fieldmill.generate(config).compute(scheduler="synchronous")
    return {name: values.values for name, values in ensemble.items()}


def failures(plan: Schedule, arrays: dict[str, np.ndarray]) -> list:
    conditioned = tuple(name for name, field in plan.job.spec.fields.items() if field.observations)
    checks = statistical.of_realizations(Subject(plan, conditioned=conditioned), arrays)
    return [check for check in checks if check.status == "failed"]


def varied(seed: int) -> dict:
    """A config drawn at random, from tiny and awkward to ordinary."""
    rng = np.random.default_rng(seed)

    def one_of(*options):
        return options[rng.integers(len(options))]

    axes = "xyz"[: one_of(1, 2, 2, 3)]
    side = {1: (2, 7, 64, 500), 2: (3, 16, 33, 64), 3: (4, 9, 16)}[len(axes)]
    shape = {axis: one_of(*side) for axis in axes}
    length = {axis: n * one_of(0.03, 0.1, 0.3) for axis, n in shape.items()}
    model = one_of("exponential", "gaussian", "matern", "spherical", "cubic", "stable")
    field = {"model": model, "length": length, "mean": one_of(0, 0, 300), "variance": one_of(1, 7)}
    field |= {"angle": one_of(0, 30)} if len(axes) > 1 else {}
    field |= {"alpha": 1.5} if model == "stable" else {}
    config = {
        "grid": {"shape": shape},
        "fields": {"f": field},
        "ensemble": {"size": one_of(1, 2, 5, 10, 30, 100, 400), "seed": seed},
        "method": {"amplitudes": one_of("gaussian", "gaussian", "gaussian", "fixed")},
        "output": {"dtype": one_of("float32", "float32", "float64", "complex64")},
    }
    config["ensemble"]["antithetic"] = one_of(False, False, False, True)
    kind = one_of(*KINDS)
    if kind in ("marginal", "transform", "observed"):
        config["output"]["dtype"] = one_of("float32", "float64")
    if kind == "periodic":
        config["grid"]["periodic"] = True
        config["method"]["weights"] = "embedding"
    elif kind == "power law":
        config["grid"]["periodic"] = True
        config["fields"]["f"] = {"model": "power_law", "exponent": one_of(-1, -2, -4)}
    elif kind == "tied":
        config["fields"]["g"] = field
        config["coherence"] = [{"between": ["f", "g"], "value": one_of(-0.5, 0.9, 1)}]
        config["coherence"][0]["shift"] = {"x": one_of(0, 2)}
    elif kind == "drifting":
        config["grid"]["shape"] = shape | {"time": 6}
        field |= {"velocity": {"x": 1}}
    elif kind == "marginal":
        laws = ("lognormal", "uniform", {"name": "gamma", "a": 0.7}, {"name": "t", "df": 6})
        field |= {"marginal": one_of(*laws), "mean": 4, "trend": {"x": one_of(0, 0.1)}}
    elif kind == "transform":
        facies = {"name": "facies", "proportions": [0.1, 0.5, 0.4]}
        field |= {"transform": one_of("exp", "zinn_harvey", facies), "mean": 0}
    elif kind == "observed":
        wells = {a: rng.uniform(0, n - 1, 3).round(one_of(0, 2)) for a, n in shape.items()}
        wells["value"] = field["mean"] + rng.normal(size=3)
        field["observations"] = {"file": wells, "value": "value", "error_variance": one_of(0, 0.2)}
    elif kind in ("waves", "points"):
        field.pop("alpha", None)
        field["model"] = one_of("exponential", "gaussian", "matern")
        config["method"] |= {"weights": "waves", "waves": one_of(4, 64, 512)}
        config["ensemble"]["size"] = min(config["ensemble"]["size"], 100)
        if kind == "points":
            count = one_of(1, 6, 80)
            config["grid"] = {"points": {a: rng.uniform(0, n, count) for a, n in shape.items()}}
    return config


def false_alarms(seeds: range) -> None:
    alarms = refused = 0
    for seed in seeds:
        try:
            plan = schedule_of(fieldmill.load(varied(seed)))
        except fieldmill.ConfigError:
            refused += 1
            continue
        if found := failures(plan, made(plan.job.spec)):
            alarms += 1
            print(f"seed {seed}:", *found, sep="\n  ", flush=True)
    print(f"{alarms} false alarms in {len(seeds) - refused} correct ensembles")


def config(model: str, seed: int, x: float = LENGTH, y: float = LENGTH) -> dict:
    return {
        "grid": {"shape": {"x": SIDE, "y": SIDE}},
        "fields": {"f": {"model": model, "length": {"x": x, "y": y}}},
        "ensemble": {"size": SIZE, "seed": seed},
    }


def one_quadrant(model: str, seed: int) -> np.ndarray:
    """The cosine series with wavenumbers of one sign only, at the right variance."""
    wider = config(model, seed) | {"grid": {"shape": {"x": 192, "y": 192}, "periodic": True}}
    sign = np.sign(np.outer(fft.fftfreq(192), fft.rfftfreq(192)))
    modes = fft.rfft2(made(wider)["f"]) * np.sqrt(1 + sign).astype("f4")
    return fft.irfft2(modes)[:, :SIDE, :SIDE]


def power(seeds: range) -> None:
    for model in ("exponential", "gaussian"):
        caught: Counter[str] = Counter()
        plan, stretched = (
            schedule_of(fieldmill.load(config(model, 0, y=y))) for y in (LENGTH, LENGTH * 0.75)
        )
        for seed in seeds:
            right = made(config(model, seed))["f"]
            cases = {
                "none": (plan, right),
                "variance 5% high": (plan, right * 1.05**0.5),
                "variance 5% low": (plan, right * 0.95**0.5),
                "variance 1% high": (plan, right * 1.01**0.5),
                "length 10% long": (plan, made(config(model, seed, 8.8, 8.8))["f"]),
                "length 10% short": (plan, made(config(model, seed, 7.2, 7.2))["f"]),
                "axes swapped": (stretched, made(config(model, seed, y=6))["f"].swapaxes(1, 2)),
                "one quadrant": (plan, one_quadrant(model, seed)),
                "half duplicated": (plan, right[np.arange(SIZE) % (SIZE // 2)]),
                "one duplicated": (plan, right[np.arange(SIZE) % (SIZE - 1)]),
            }
            caught.update({k: int(bool(failures(p, {"f": v}))) for k, (p, v) in cases.items()})
        for fault, count in caught.items():
            print(f"{model:12} {fault:17} failed in {count} of {len(seeds)}", flush=True)


if __name__ == "__main__":
    study, count = {"false-alarms": (false_alarms, 2000), "power": (power, 20)}[sys.argv[1]]
    first, count = map(int, sys.argv[2:] or (0, count))
    study(range(first, first + count))
