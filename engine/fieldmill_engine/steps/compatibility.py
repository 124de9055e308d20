"""The one place where two features are found not to go together."""

from collections.abc import Mapping, Sequence

from fieldmill_engine.covariance.target import Multivariate
from fieldmill_engine.features import EVERYTHING, Feature
from fieldmill_engine.methods import registry
from fieldmill_engine.methods.base import Options, Problem
from fieldmill_engine.steps.base import Step


def lacking(system: Multivariate, options: Options) -> dict[Feature, str]:
    """What the Gaussian fields lack, each with the refusal of a step that needs it."""
    found, named = {}, registry.by_weights().get(options.weights)
    if system.domain.complex:
        found[Feature.REAL] = 'needs real values. Set output.dtype = "float32"'
    if options.fixed:
        cause = "needs a Gaussian field, which fixed amplitudes do not give"
        found[Feature.GAUSSIAN] = f'{cause}. Set them to "gaussian"'
    if system.constrained:
        cause = "would give a divergence-free field divergence"
        found[Feature.UNCONSTRAINED] = f"{cause}. Remove the constraint"
    if system.intrinsic:
        cause = "needs one variance at every point, and that of fractional_brownian grows"
        found[Feature.STATIONARY] = f"{cause}. Use the matern model with a long `length`"
    if system.singular and system.domain.regular:
        found[Feature.LATTICE] = (
            "needs a lattice in every axis, which cannot follow a ring, the sea or a frozen drift. "
            "Change `model`, give a drift a `decay`"
        )
        methods = registry.candidates(Problem(system, options), [Feature.LINEAR])
        if not any(method.special for method in methods):
            cause = "cannot be met by the randomly drawn waves that this model needs on this grid"
            found[Feature.LINEAR] = f"{cause}. Change `model`, give a drift a `decay`"
    if named:
        found |= {each: why.format(name=named.name) for each, why in named.lacks.items()}
    return found


def conflict(
    steps: Sequence[Step | type[Step]], lacks: Mapping[Feature, str]
) -> tuple[str, str] | None:
    """The key of the first step that needs what is not there or breaks a promise, and why."""
    lacks, promised = dict(lacks), dict[Feature, str]()
    for step in steps:
        for feature, way_out in step.needs.items():
            if feature in lacks:
                return step.key, lacks[feature] + way_out
        for feature in promised.keys() - step.keeps:
            return step.key, promised[feature].format(name=step.name)
        promised |= step.promises
        for feature in EVERYTHING - step.keeps:
            lacks[feature] = step.losses.get(feature, f"cannot follow {step.name}. Remove that")
    return None


def cautions(steps: Sequence[Step], system: Multivariate) -> list[str]:
    """What the model promises and a step undoes, where that may be meant."""
    return [
        f"fields.{step.field.name}.{step.key}: {step.name} does not keep the flow free of "
        f"divergence. Remove `{step.key}` if the values must be."
        for step in steps
        if system.constrained and Feature.NO_DIVERGENCE not in step.keeps
    ]
