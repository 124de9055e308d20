"""From a Spec to the fields that are classes, and to which fields are realized together."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from fieldmill.building import covariances
from fieldmill.building.covariances import Group
from fieldmill.config.facies_spec import PLURIGAUSSIAN
from fieldmill.config.spec import Spec
from fieldmill_engine.covariance import truncation
from fieldmill_engine.covariance.truncation import Partition
from fieldmill_engine.errors import Refusal
from fieldmill_engine.numerics.arrays import Array
from fieldmill_engine.steps.base import Field
from fieldmill_engine.steps.chain import Chain
from fieldmill_engine.steps.conditioning.observations import Intervals
from fieldmill_engine.steps.observed_classes import ObservedClasses, Places
from fieldmill_engine.steps.plurigaussian import (
    ClassChain,
    ClassRealizer,
    Plurigaussian,
    Realizes,
)
from fieldmill_engine.steps.trend import Trend


def cut_fields(spec: Spec) -> dict[str, list[str]]:
    """Each plurigaussian field, with the fields that it is cut from."""
    return {n: f.parameters["of"] for n, f in spec.fields.items() if f.model == PLURIGAUSSIAN}


def together(spec: Spec) -> list[Group]:
    """The fields that one call realizes: those that are tied, with the classes cut from them."""
    found = {name: {*group} for group in covariances.groups(spec) for name in group}
    for name, of in cut_fields(spec).items():
        joined = {name}.union(*(found[each] for each in of))
        found |= dict.fromkeys(joined, joined)
    return list(dict.fromkeys(tuple(sorted(members)) for members in found.values()))


def together_with(spec: Spec, name: str) -> Group:
    return next(names for names in together(spec) if name in names)


def joined(spec: Spec, realizers: Mapping[Group, Realizes]) -> dict[Group, Realizes]:
    """From a realizer for each group of tied fields, to one for each that is made `together`."""
    made = {}
    for names in together(spec):
        parts = [each for group, each in realizers.items() if group[0] in names]
        chains = [chain(spec, name) for name in cut_fields(spec) if name in names]
        made[names] = ClassRealizer(parts, chains) if chains else parts[0]
    return made


def chain(spec: Spec, name: str) -> ClassChain:
    """Of a plurigaussian field."""
    keys, domain = spec.fields[name].parameters, covariances.domain_of(spec)
    field = Field(name, domain, np.dtype(spec.output.dtype), lambda: step.moments[1])
    proportions = {
        label: share
        if isinstance(share, float)
        else Trend(f"fields.{name}.proportions.{label}", domain, {}, share.file.arrays)
        for label, share in keys["proportions"].items()
    }
    step = Plurigaussian(
        field=field,
        of=keys["of"],
        rule=keys["rule"],
        proportions=proportions,
        find_correlation=partial(_correlation, spec, keys["of"]),
        find_scales=partial(_scales, spec, name),
    )
    names = list(proportions)
    observed = _observed(spec, field, range(len(names)), names, step.partition_at)
    bearing = (spec.fields[each] for each in together_with(spec, name))
    return ClassChain(field, [step, *observed], any(each.observations for each in bearing))


def with_observed(spec: Spec, made: Chain) -> Chain:
    """A Gaussian field's chain, with any observations of its `facies` transform."""
    observed = _of_transform(spec, made.field)
    return replace(made, steps=[*made.steps, *observed]) if observed else made


def intervals(spec: Spec, name: str) -> list[Intervals]:
    """What observations of classes say of a Gaussian field."""
    found: list[Intervals] = []
    if spec.fields[name].observations:
        field = Field(name, covariances.domain_of(spec), np.dtype(float), lambda: 1.0)
        found += [each for step in _of_transform(spec, field) for each in step.intervals(0)]
    for cut, of in sorted(cut_fields(spec).items()):
        if name in of and spec.fields[cut].observations:
            step = chain(spec, cut).steps[-1]
            assert isinstance(step, ObservedClasses)
            found += step.intervals(of.index(name))
    return found


def _of_transform(spec: Spec, field: Field) -> list[ObservedClasses]:
    if not (given := spec.fields[field.name].steps.get("facies")):
        return []
    values, shares = given.values or [], np.array(given.proportions)
    names = [f"{value:.10g}" for value in values]
    return _observed(spec, field, values, names, partial(_everywhere, names, shares / shares.sum()))


def _everywhere(names: list[str], shares: Array, _: Places) -> Partition:
    return truncation.partition(names, list(shares))


def _observed(
    spec: Spec,
    field: Field,
    values: Sequence[float],
    names: Sequence[str],
    partition_at: Callable[[Places], Partition],
) -> list[ObservedClasses]:
    if not (given := spec.fields[field.name].observations):
        return []
    keys: Any = {"values": values, "names": names, "partition_at": partition_at}
    return [ObservedClasses(field=field, columns=given.file.arrays, **keys)]


def _scales(spec: Spec, name: str) -> tuple[list[float], list[float]]:
    of, deviations = spec.fields[name].parameters["of"], []
    for under in of:
        if cause := _obstacle(spec, under):
            raise Refusal(f"fields.{name}.of: {cause}.")
        names = covariances.group_of(spec, under)
        variance = covariances.system_of(spec, names).variances[names.index(under)]
        deviations.append(math.sqrt(variance))
    return [spec.fields[each].mean for each in of], deviations


def _correlation(spec: Spec, of: Sequence[str]) -> float:
    if len(of) == 1 or of[1] not in (names := covariances.group_of(spec, of[0])):
        return 0.0
    system, (j, k) = covariances.system_of(spec, names), sorted(map(names.index, of), reverse=True)
    if (entry := system.entries.get((j, k))) is None:
        return 0.0
    here = [np.zeros(1, int)] * system.domain.ndim
    found = entry.covariance(here) if system.domain.regular else system.covariance_at(j, k, here)
    return float(found.real.item()) / system.scale(j, k)


def _obstacle(spec: Spec, under: str) -> str | None:
    if spec.output.dtype.startswith("complex"):
        return 'classes are cut from real values. Set output.dtype = "float32"'
    if spec.method.amplitudes == "fixed":
        return 'needs Gaussian fields, which fixed amplitudes do not give. Set them to "gaussian"'
    if covariances.is_intrinsic(spec, under):
        return f"needs one variance at every point, and that of {under} grows. Use the matern model"
    return None
