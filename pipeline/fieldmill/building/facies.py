"""From a Spec to the fields that are classes, and to which fields are realized together."""

import math
from collections.abc import Mapping
from functools import partial

import numpy as np

from fieldmill.building import covariances
from fieldmill.building.covariances import Group
from fieldmill.config.facies_spec import PLURIGAUSSIAN
from fieldmill.config.spec import Spec
from fieldmill_engine.errors import Refusal
from fieldmill_engine.steps.base import Field
from fieldmill_engine.steps.plurigaussian import (
    ClassChain,
    ClassRealizer,
    Gaussians,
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
        find_gaussians=partial(_gaussians, spec, name),
    )
    return ClassChain(field, [step])


def _gaussians(spec: Spec, name: str) -> Gaussians:
    of, deviations, correlation = spec.fields[name].parameters["of"], [], 0.0
    groups = [covariances.group_of(spec, each) for each in of]
    systems = {names: covariances.system_of(spec, names) for names in set(groups)}
    for under, names in zip(of, groups, strict=True):
        if cause := _obstacle(spec, under):
            raise Refusal(f"fields.{name}.of: {cause}.")
        deviations.append(math.sqrt(systems[names].variances[names.index(under)]))
    if len(systems) < len(of):
        j, k = sorted(map(groups[0].index, of), reverse=True)
        if entry := systems[groups[0]].entries.get((j, k)):
            here = [np.zeros(1, int)] * covariances.domain_of(spec).ndim
            correlation = float(entry.covariance(here).real.item()) / math.prod(deviations)
    return Gaussians([spec.fields[each].mean for each in of], deviations, correlation)


def _obstacle(spec: Spec, under: str) -> str | None:
    if spec.output.dtype.startswith("complex"):
        return 'classes are cut from real values. Set output.dtype = "float32"'
    if spec.method.amplitudes == "fixed":
        return 'needs Gaussian fields, which fixed amplitudes do not give. Set them to "gaussian"'
    if covariances.is_intrinsic(spec, under):
        return f"needs one variance at every point, and that of {under} grows. Use the matern model"
    return None
