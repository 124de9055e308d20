"""The certificate of a group of fields: how it is made, and how far that is from its model."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

from fieldmill import machine
from fieldmill.config.spec import DEFAULT_TOLERANCE, Spec
from fieldmill.errors import ConfigError
from fieldmill.planning import memory, search
from fieldmill.realizing import conditioning, fields, observations, trends, value_checks, values
from fieldmill.realizing.fields import Group
from fieldmill.wording import by_axis, format_bytes
from fieldmill_engine.covariance.laws import Lognormal
from fieldmill_engine.covariance.target import Multivariate, Target
from fieldmill_engine.errors import ModelError
from fieldmill_engine.methods import zondek
from fieldmill_engine.methods.lattice import weights
from fieldmill_engine.methods.lattice.padding import Certified
from fieldmill_engine.methods.lattice.weights import Form, Method, Recipe, Seam
from fieldmill_engine.numerics import memory_budget, nufft
from fieldmill_engine.steps.conditioning.dense_kriging import SYSTEM, Unresolved

KRIGING_ALLOWANCE = 10
"""How many times the tolerance `kriging_error` may be. Many observations add up their errors."""


@dataclass(frozen=True)
class Certificate:
    """Of one field. Where fields are tied, the error is the largest of all their pairs."""

    weights: Method
    lattice: dict[str, int]
    seam: Seam | None
    form: Form | None
    waves: int | None
    covariance_error: float
    variance: float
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


def recipe_of(record: Mapping[str, Any], dims: Mapping[str, int]) -> Recipe:
    """From the attributes of a Certificate, or from what a store recorded of them."""
    lattice = tuple(record["lattice"][dim] for dim in dims)
    return Recipe(
        record["weights"], lattice, record.get("seam"), record.get("form"), record.get("waves")
    )


def to_json(certificate: Certificate) -> dict[str, Any]:
    """JSON has no infinity, so it is written as text."""
    items = vars(certificate).items()
    return {key: "inf" if value == math.inf else value for key, value in items if value is not None}


def rows(spec: Spec, name: str, found: Certificate) -> list[tuple[str, str]]:
    """What a printed plan says of one field."""
    lines = [
        (f"field {name}", f"{spec.fields[name].model}, variance {found.variance:.6g}"),
        ("  weights", _method(found)),
        ("  covariance_error", f"{found.covariance_error:.2e}"),
    ]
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
    return lines + _value_rows(spec, name, found)


def _value_rows(spec: Spec, name: str, found: Certificate) -> list[tuple[str, str]]:
    field, stages, lines = spec.fields[name], values.of(spec, name, found.variance), []
    if field.marginal and (law := stages.law):
        shapes = "".join(f", {key} {value:g}" for key, value in field.marginal.shapes.items())
        if isinstance(law, Lognormal):
            shapes = f", log-mean {law.log_mean:.7g}, log-variance {law.log_variance:.6g}"
        span = "values from {:.6g} to {:.6g}".format(*law.bounds)
        lines.append(("  marginal", f"{field.marginal.name}{shapes}; mean {law.mean:.6g}, {span}"))
    if field.trend:
        low, high = (field.mean + end for end in trends.extremes(spec, name))
        lines.append(("  mean with trend", f"from {low:.6g} to {high:.6g}"))
    if field.transform:
        text = " then ".join(field.steps)
        if not field.trend:
            text += ", giving mean {:.6g} and variance {:.6g}".format(*stages.moments(field.mean))
        lines.append(("  transform", f"{text}; variance and error above are of the Gaussian field"))
    if field.observations:
        given = observations.of(spec, name, found.variance)
        count, on_nodes = len(given.delivered), given.data.on_nodes.sum()
        text = f"{count:,}: {on_nodes:,} on grid points, {count - on_nodes:,} between"
        text += f"; {given.repeated:,} more repeat them" if given.repeated else ""
        lines += [("  observations", text), ("  kriging_error", f"{found.kriging_error:.2e}")]
    return lines


def _method(found: Certificate) -> str:
    if found.waves:
        slow = "" if nufft.available() else f", summed directly. {nufft.INSTALL} for speed"
        return f"{found.waves:,} waves{slow}"
    form = f" ({found.form})" if found.form else ""
    return f"{found.weights} on a lattice of {by_axis(found.lattice)}{form}"


def certify(
    spec: Spec, names: Group, recipe: Recipe | None = None
) -> tuple[dict[str, Certificate], memory.Footprint]:
    """Certify a store's own `recipe`, or the cheapest that meets the spec's method.

    Also gives the memory that making these fields takes, some of which only shows on the way.
    """
    with refusals(names) as claimed:
        system = fields.system_of(spec, names)
        for_variances = replace(claimed)
        value_checks.require_supported(spec, names, system)
        found = (
            search.evaluate(spec, names, system, recipe)
            if recipe
            else search.cheapest(spec, names, system)
        )
        facts, kriging = {}, None
        if spec.fields[names[0]].observations:
            found, facts["kriging_error"] = _conditioned(spec, names, system, found, bool(recipe))
            kriging = conditioning.solved(spec, names[0], system, found.recipe).claimed
        chosen = found.recipe
        if translated := values.translation(spec, names, system):
            facts["gaussian_error"] = weights.covariance_error(
                translated.gaussian, chosen.lattice, translated.factorize(chosen)
            )
        certificates = {
            name: Certificate(
                weights=chosen.weights,
                lattice=dict(zip(spec.grid.shape, chosen.lattice, strict=True)),
                seam=chosen.seam,
                form=chosen.form,
                waves=chosen.waves,
                covariance_error=found.error,
                variance=target.variance,
                **_spectral_facts(target, chosen),
                **facts,
            )
            for name, target in zip(names, system.targets, strict=True)
        }
    # Only an embedding makes a worker tabulate all that the certificate did.
    tables = claimed if chosen.weights == "embedding" else for_variances
    return certificates, memory.footprint(spec, names, chosen, system.mirrored, tables, kriging)


@contextmanager
def refusals(names: Group) -> Iterator[memory_budget.MemoryBudget]:
    """Hold the engine to this machine's memory, and word what it raises as a `ConfigError`."""
    try:
        with memory_budget.opened(machine.available_memory()) as claimed:
            yield claimed
    except ModelError as error:
        raise ConfigError(f"{search.label(names)}: {error}.") from None
    except memory_budget.OverBudget as error:
        fix = "thin the observations" if error.what == SYSTEM else "set grid.periodic = true"
        raise ConfigError(
            f"{search.label(names)}: {error.what} needs {format_bytes(error.need)} of memory, and "
            f"{format_bytes(error.room)} is available. Reduce grid.shape, or {fix}."
        ) from None


def _conditioned(
    spec: Spec, names: Group, system: Multivariate, found: Certified, fixed: bool
) -> tuple[Certified, float]:
    """Kriging can magnify a lattice's error, so pad further until its own is small."""
    (name,), tolerance = names, spec.method.tolerance or DEFAULT_TOLERANCE
    best, error, cause = found, math.inf, ""
    for share in (1, 1e-2, 1e-5, 1e-9)[: 1 if fixed else None]:
        if share < 1:
            closer = search.closer(spec, names, system, found, share * tolerance)
            if closer.obstacle == "memory":
                break
            if closer.recipe == found.recipe or closer.error > max(found.error, tolerance):
                continue
            found = closer
        try:
            gap = conditioning.solved(spec, name, system, found.recipe).error()
        except Unresolved as problem:
            cause = str(problem)
            continue
        if gap > error / 2:  # What is left is not the lattice's doing.
            break
        best, error = found, gap
        if error <= KRIGING_ALLOWANCE * tolerance:
            break
    if math.isinf(error):
        raise ConfigError(
            f"fields.{name}.observations: too close together for so smooth a model: {cause}. "
            "Give the observations an `error_variance`, or the field a `nugget`."
        )
    if error > KRIGING_ALLOWANCE * tolerance and spec.method.tolerance and not fixed:
        enough = search.round_up(error / KRIGING_ALLOWANCE)
        raise ConfigError(
            f"fields.{name}.observations: the best kriging_error is {error:.3g}, and may be "
            f"{KRIGING_ALLOWANCE} times method.tolerance = {tolerance:g}. Move them onto "
            f"grid points, give them an `error_variance`, or raise method.tolerance to {enough}."
        )
    return best, error


def _spectral_facts(target: Target, recipe: Recipe) -> dict[str, float]:
    facts, beyond = dict(target.table_facts()), target.variance_beyond_nyquist()
    if target.spectral and not math.isnan(beyond):
        facts["variance_beyond_nyquist"] = beyond
    if recipe.weights == "integrated":
        facts["discretization_bound"] = zondek.discretization_bound(target.grid, recipe.lattice)
        facts["truncated_power"] = zondek.truncated_power(target, recipe.lattice)
    return facts
