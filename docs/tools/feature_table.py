"""Which features go together, found by planning a small config with each pair of them."""

import itertools
import re
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import xarray as xr

import fieldmill
from fieldmill.planning import planner
from reference_pages import table


class Feature(NamedTuple):
    page: str
    keys: dict[str, Any]
    """What it adds to a config."""
    kinds: str = ""
    """Between spaces. A config has one feature of each kind."""


def f(**keys: Any) -> dict[str, Any]:
    return {"fields": {"f": keys}}


def domain(page: str, **grid: Any) -> Feature:
    return Feature(page, {"grid": grid}, "domain")


def model(page: str, name: str, also: Any = None, **keys: Any) -> Feature:
    return Feature(page, f(model=name, **keys) | (also or {}), "model")


def transform(name: str, **keys: Any) -> Feature:
    return Feature("values", f(transform={"name": name, **keys}), "transform")


def observed(**keys: Any) -> Feature:
    return Feature("conditioning", f(observations={"file": WELLS} | keys), "data")


SHAPE, PLACES = {"x": 12, "y": 10}, {"x": [2.0, 5.0], "y": [3.0, 4.0]}
DEFAULTS = {"domain": {"grid": {"shape": SHAPE}}, "model": f(model="exponential", length=2)}
WELLS = PLACES | {"time": [1, 2], "value": [0.8, 1.3]}
TABLE = {"k": [0, 1, 2, 3, 5], "S": [0.1, 0.05, 0.02, 0.01, 0.004]}
PAIR = {"fields": {"f": {"model": "coupled"}, "g": {"model": "coupled"}}}
FLOW = {"between": ["f", "g"], "divergence_free": {"model": "gaussian", "length": 1.5}}
COHERENCE = {"coherence": [{"between": ["f", "g"], "value": 0.5}]}
TIME = {"grid": {"shape": {"time": 6}}}
IN_PIECES = {"output": {"chunks": {"realization": 1}}, "statistics": {"compute": ["moments"]}}
ROCK = {
    "model": "plurigaussian",
    "of": ["f"],
    "rule": ["a", "b"],
    "proportions": {"a": 0.4, "b": 0.6},
}
RAMP = xr.DataArray([1.0, 3.0], {"x": [-20.0, 380.0]})
SLABS = "Larger than a worker"

FEATURES = {
    "Periodic grid": domain("scales", shape=SHAPE, periodic={"x": True, "y": True}),
    "Turned grid": domain("domains", shape=SHAPE, rotation=20),
    "Uneven axes": domain("domains", shape={"x": 12}, coordinates={"y": [0, 1, 3, 4, 8]}),
    "Points and meshes": domain("domains", points=PLACES),
    "Sphere": domain("sphere", shape={"lat": 8, "lon": 16}, radius=4),
    "Spectrum from a table": model("tables", "table", file=TABLE, convention="two-sided-angular"),
    "Lengths beyond the grid": model("scales", "exponential", length=300),
    "Fractional Brownian motion": model("scales", "fractional_brownian", hurst=0.4),
    "Frozen drift in time": model("space-time", "gaussian", TIME, length=1.5, velocity={"x": 1}),
    "Divergence-free flow": Feature("turbulence", PAIR | {"cross_spectrum": FLOW}, "model pair"),
    "Cross-correlated fields": Feature("coupled", COHERENCE, "pair"),
    "A map of the length": model("varying", "exponential", length={"file": 1.5 * RAMP}),
    "A map of the variance": Feature("varying", f(variance={"file": RAMP})),
    "Drawn lengths": model("varying", "exponential", length={"uniform": [1.5, 2]}),
    "Complex values": Feature("coupled", {"output": {"dtype": "complex64"}}),
    "Fixed amplitudes": Feature("method", {"method": {"amplitudes": "fixed"}}),
    "Marginal": Feature("values", f(marginal="lognormal", mean=2)),
    "`exp`, `exp10`": transform("exp"),
    "`facies`": transform("facies", proportions=[0.5, 0.5], values=[0.8, 1.3]),
    "`zinn_harvey`": transform("zinn_harvey"),
    "Under a plurigaussian rule": Feature("facies", {"fields": {"rock": ROCK}}),
    "Trend": Feature("values", f(trend={"x": 0.001})),
    "Observations": observed(),
    "Ordinary kriging": observed(kriging="ordinary"),
    "Bounds": observed(file=PLACES | {"time": [1, 2], "low": [0.8, 1.3]}, lower="low"),
    "Block means": observed(support={"x": 2.0}),
    "Antithetic pairs": Feature("values", {"ensemble": {"antithetic": True}}),
    SLABS: Feature("large-fields", IN_PIECES),
}


def merged(first: Any, second: Any) -> Any:
    if not (isinstance(first, dict) and isinstance(second, dict)):
        return second
    return first | {key: merged(first.get(key), each) for key, each in second.items()}


def config_of(*names: str) -> dict[str, Any]:
    chosen = [FEATURES[name] for name in names]
    config: dict[str, Any] = {"ensemble": {"size": 4}}
    for kind, keys in DEFAULTS.items():
        config = (
            config if any(kind in each.kinds.split() for each in chosen) else merged(config, keys)
        )
    for each in chosen:
        config = merged(config, each.keys)
    if "coherence" in config:
        config["fields"] = {"g": config["fields"]["f"]} | config["fields"]
    return config


def outcome(*names: str) -> tuple[str, str]:
    """One of yes, warns and no, with what the user is told."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            schedule = planner.schedule_of(fieldmill.load(config_of(*names)), progress=False)
        except fieldmill.ConfigError as error:
            return "no", str(error).partition("\n")[0]
    if SLABS in names and (why := planner.smaller(schedule.job, 2**33).partition(". ")[2]):
        return "no", why
    said = [str(each.message) for each in caught if issubclass(each.category, UserWarning)]
    return ("warns", said[0]) if said else ("yes", "")


def page() -> Iterator[str]:
    for name in FEATURES:
        assert (alone := outcome(name))[0] == "yes", f"{name} fails by itself: {alone}"
    cells, notes = {}, dict[str, list[str]]()
    for pair in itertools.combinations(FEATURES, 2):
        if set.intersection(*(set(FEATURES[name].kinds.split()) for name in pair)):
            continue
        verdict, text = outcome(*pair)
        cells[pair] = cells[pair[::-1]] = {"yes": "✓", "warns": "!", "no": "**✗**"}[verdict]
        if text:
            # Measured figures are those of this one small config, and vary by machine.
            text = re.sub(r"\d+\.\d+(e-\d+)?|\d+e-\d+", "…", text.partition(": ")[2] or text)
            notes.setdefault(text, []).append(" + ".join(pair))

    yield "# What goes together"
    yield (
        "Each cell is the result of planning a small config with both features. ✓ works, ! works "
        "with a warning, and ✗ is refused. An empty cell is two choices for one key. A larger or "
        "more skewed case can still miss its tolerance, and its plan then says so."
    )
    rows = (
        [f"{n}. [{name}](../{each.page}.md)", *(cells.get((name, other), "") for other in FEATURES)]
        for n, (name, each) in enumerate(FEATURES.items(), start=1)
    )
    yield table(["Feature", *(str(n + 1) for n in range(len(FEATURES)))], rows)
    yield "## Why not, and the way out"
    yield table(("Features", "The message"), (("; ".join(p), text) for text, p in notes.items()))
