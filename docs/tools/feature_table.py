"""Which features go together, found by planning a small config with each pair of them."""

import itertools
import re
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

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


PLAIN = {"model": "exponential", "length": 2}
DEFAULTS = {"domain": {"grid": {"shape": {"x": 12, "y": 10}}}, "model": f(**PLAIN)}
PLACES = {"x": [2.0, 5.0], "y": [3.0, 4.0]}
WELLS = PLACES | {"z": [0, 1], "time": [1, 2], "value": [0.8, 1.3]}
TABLE = {"k": [0, 0.5, 1, 1.5, 2], "S": [1, 0.6, 0.2, 0.02, 0]}
PAIR = {"fields": {"f": {"model": "coupled"}, "g": {"model": "coupled"}}}
FLOW = {"between": ["f", "g"], "divergence_free": {"model": "gaussian", "length": 1.5}}
TIME = {"grid": {"shape": {"time": 6}}}
SLABS = "Larger than a worker"

FEATURES = {
    "Periodic grid": Feature(
        "scales", {"grid": {"shape": {"x": 12, "y": 10}, "periodic": True}}, "domain"
    ),
    "Scattered points": Feature("config", {"grid": {"points": PLACES}}, "domain"),
    "Spectrum from a table": Feature(
        "tables", f(model="table", file=TABLE, convention="two-sided-angular"), "model"
    ),
    "Lengths far beyond the grid": Feature("scales", f(model="exponential", length=300), "model"),
    "Fractional Brownian motion": Feature(
        "scales", f(model="fractional_brownian", hurst=0.4), "model"
    ),
    "Frozen drift in time": Feature(
        "space-time", TIME | f(model="gaussian", length=1.5, velocity={"x": 1}), "model"
    ),
    "Flow without divergence": Feature(
        "turbulence", PAIR | {"cross_spectrum": FLOW}, "model coupling"
    ),
    "Cross-correlated fields": Feature(
        "coupled", {"coherence": [{"between": ["f", "g"], "value": 0.5}]}, "coupling"
    ),
    "Complex values": Feature("coupled", {"output": {"dtype": "complex64"}}),
    "Fixed amplitudes": Feature("method", {"method": {"amplitudes": "fixed"}}),
    "Marginal": Feature("values", f(marginal="lognormal", mean=2)),
    "`exp` transform": Feature("values", f(transform="exp"), "transform"),
    "`facies` transform": Feature(
        "values",
        f(transform={"name": "facies", "proportions": [0.5, 0.5], "values": [0.8, 1.3]}),
        "transform",
    ),
    "`zinn_harvey` transform": Feature("values", f(transform="zinn_harvey"), "transform"),
    "Trend": Feature("values", f(trend={"x": 0.01})),
    "Observations": Feature("conditioning", f(observations={"file": WELLS})),
    "Antithetic pairs": Feature("values", {"ensemble": {"antithetic": True}}),
    SLABS: Feature(
        "large-fields",
        {"output": {"chunks": {"realization": 1}}, "statistics": {"compute": ["moments"]}},
    ),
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
    """ "yes", "warns" or "no", with what the user is told."""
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
