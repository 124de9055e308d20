"""The certificate of a group of fields: how it is made, and how far that is from its model."""

import json
import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

from fieldmill.building import simulations, variations
from fieldmill.building.covariances import Group
from fieldmill.config import varying
from fieldmill.config.spec import Spec
from fieldmill.planning.ticker import Ticker
from fieldmill.planning.workspace import Machine
from fieldmill.wording import by_axis
from fieldmill_engine.assembly.simulation import label
from fieldmill_engine.covariance.graded import Grading
from fieldmill_engine.covariance.two_scale.split import Split
from fieldmill_engine.methods import registry
from fieldmill_engine.methods.base import Factoring, Neighbourhood, Recipe, Terms
from fieldmill_engine.numerics.memory_budget import Footprint

_RULES = {
    "split": Split,
    "grading": Grading,
    "factoring": Factoring,
    "neighbourhood": Neighbourhood,
    "terms": Terms,
}


@dataclass(frozen=True)
class Certificate:
    """Of one field. Cross-correlated fields have the largest error of all their pairs."""

    weights: str
    lattice: dict[str, int]
    seam: str | None
    form: str | None
    waves: int | None
    """How it is made: the method, its FFT size by axis, and its variant or number of waves."""
    covariance_error: float
    variance: float
    """The largest gap to the model's covariance, as a share of the variance; and that variance."""
    variance_beyond_nyquist: float | None = None
    """Only for a model that is defined by its spectrum. It may be infinite."""
    discretization_bound: float | None = None
    truncated_power: float | None = None
    """Zondek's Eqs. 19 and 21 as shares of the variance, only for integrated weights."""
    table_variance: float | None = None
    resolved_variance: float | None = None
    sigma_8: float | None = None
    """Only for a table, on its own scale: what it holds, what the grid resolves, and its σ₈."""
    gaussian_error: float | None = None
    """Only under a marginal: the covariance error of the Gaussian field underneath."""
    kriging_error: float | None = None
    """Only with observations: the gap to dense kriging, in mean over σ and covariance over σ²."""
    gibbs_sweeps: int | None = None
    """Only where bounded observations cannot be drawn exactly: the length of each chain."""
    kriging_passes: int | None = None
    """Only where observations are too many to factor: the convolutions that a realization takes."""
    increment_error: float | None = None
    """The largest relative error in the variance of an increment. Early stores do not record it."""
    rounding_error: float | None = None
    """Only where it counts: about the share that the dtype's rounding adds to such a variance."""
    split: dict[str, Any] | None = None
    grading: dict[str, Any] | None = None
    """Only for two scales, and for graded waves: the quadrature of the waves."""
    subdivisions: list[int] | None = None
    """Only for a frozen drift: the points of the lattice in one step of the grid."""
    images: bool | None = None
    distance_from_model: float | None = None
    """Only for a sum over periodic images: its largest gap to the model, over the variance."""
    factoring: dict[str, Any] | None = None
    neighbourhood: dict[str, Any] | None = None
    terms: dict[str, Any] | None = None
    inner: list[dict[str, Any]] | None = None
    """Only off a regular grid, or with maps: the method's rule, and the recipes it builds on."""
    varies: bool | None = None
    """Only with maps or draws. `variance` is then that of a usual place or draw."""


def recipe_of(record: Mapping[str, Any], dims: Mapping[str, int]) -> Recipe:
    """From the attributes of a Certificate, or from what a store recorded of them."""
    return _recipe(_frozen({**record, "lattice": [record["lattice"][dim] for dim in dims]}))


def _recipe(record: Mapping[str, Any]) -> Recipe:
    keys: dict[str, Any] = {key: record.get(key) for key in Recipe.__annotations__}
    rules = {key: kind(**keys[key]) for key, kind in _RULES.items() if keys[key]}
    keys["inner"] = keys["inner"] and tuple(map(_recipe, keys["inner"]))
    return Recipe(**keys | rules)


def _frozen(value: Any) -> Any:
    """With tuples for JSON's lists."""
    if isinstance(value, Mapping):
        return {key: _frozen(each) for key, each in value.items()}
    return tuple(map(_frozen, value)) if isinstance(value, list) else value


def from_json(record: Mapping[str, Any]) -> Certificate:
    members: dict[str, Any] = {key: record.get(key) for key in Certificate.__annotations__}
    members |= {key: math.inf for key in members if members[key] == "inf"}
    return Certificate(**members)


def to_json(certificate: Certificate) -> dict[str, Any]:
    """JSON has no infinity, so it is written as text."""
    items = vars(certificate).items()
    return {key: "inf" if value == math.inf else value for key, value in items if value is not None}


def rows(spec: Spec, name: str, found: Certificate) -> list[tuple[str, str]]:
    """What a printed plan says of one field."""
    recipe = recipe_of(vars(found), spec.grid.shape)
    lines = [
        (f"field {name}", f"{spec.fields[name].model}, variance {found.variance:.6g}"),
        ("  weights", registry.method_of(recipe).describe(recipe, by_axis(found.lattice))),
        ("  covariance_error", f"{found.covariance_error:.2e}"),
        ("  increment_error", f"{found.increment_error:.2e}"),
    ]
    if found.rounding_error:
        text = f"{spec.output.dtype} adds about {found.rounding_error:.1e} to that"
        lines.append(("  rounding", text))
    if found.images:
        text = (
            f"summed, which is up to {found.distance_from_model:.2e} of the variance from the model"
        )
        lines.append(("  periodic images", text))
    if (held := found.table_variance) and (resolved := found.resolved_variance) is not None:
        text = f"holds variance {held:.6g}, of which the grid resolves {resolved:.6g}"
        lines.append(("  table", f"{text} ({resolved / held:.1%})"))
    if found.sigma_8 is not None:
        lines.append(("  sigma_8", f"{found.sigma_8:.4g}, from the whole table"))
    if found.discretization_bound is not None:
        lines.append(("  discretization bound", f"{found.discretization_bound:.2e}"))
        lines.append(("  truncated power", f"{found.truncated_power:.2e}"))
    if found.variance_beyond_nyquist is not None:
        lines.append(("  beyond Nyquist", f"variance {found.variance_beyond_nyquist:.6g}"))
    steps = [(each.key, variations.describe(each)) for each in varying.each_in(spec, [name])]
    steps += simulations.chain(spec, name, found.variance).describe()
    if found.gibbs_sweeps:
        steps.append(
            ("bounds", f"drawn by {found.gibbs_sweeps:,} Gibbs sweeps in each realization")
        )
    if found.kriging_passes:
        steps.append(("kriging passes", f"{found.kriging_passes} in each realization"))
    if found.kriging_error is not None:
        steps.append(("kriging_error", f"{found.kriging_error:.2e}"))
    return lines + [(f"  {label}", text) for label, text in steps]


def certify(
    spec: Spec, names: Group, recipe: Recipe | None = None, progress: bool = True
) -> tuple[dict[str, Certificate], Footprint, list[str]]:
    """Certify a store's own `recipe`, or the cheapest that meets the spec's method.

    Also gives the memory that making these fields takes, and what the user is to be warned of.
    """
    with simulations.refusals(names), Ticker(label(names), progress and not recipe) as ticker:
        simulation, machine = simulations.simulation(spec, names), Machine(spec, ticker)
        whole = simulations.over_draws(spec, names) or simulation
        found, facts, footprint, cautions = whole.certify(machine, recipe)
    shared: dict[str, Any] = json.loads(json.dumps(asdict(found.recipe)))
    shared |= {"covariance_error": found.error, "increment_error": found.increment_error}
    shared["varies"] = variations.any_varies(spec, names) or None
    shared["lattice"] = dict(zip(spec.grid.shape, found.recipe.lattice, strict=True))
    rows: Any = zip(names, simulation.system.variances, facts, strict=True)
    made = {name: Certificate(**shared, **own, variance=variance) for name, variance, own in rows}
    return made, footprint, cautions
