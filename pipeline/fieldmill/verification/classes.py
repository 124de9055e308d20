"""Checks of classes: that they are those observed, and that a rule gives them their proportions."""

from collections.abc import Iterable

import numpy as np

from fieldmill.verification.checks import Check, Skipped
from fieldmill.verification.distribution import Distribution
from fieldmill.verification.hypothesis import Hypothesis
from fieldmill.verification.subject import Subject
from fieldmill_engine.numerics.arrays import Array
from fieldmill_engine.steps.observed_classes import ObservedClasses
from fieldmill_engine.steps.plurigaussian import ClassChain

CUT = "its classes are cut from other fields, which are tested"

_MODEL_VALUES = 2**20


def observed(step: ObservedClasses, realizations: Iterable[tuple[int, Array]]) -> Check:
    name, (index, given) = step.field.name, step.exact
    if not len(given):
        raise Skipped("none is on a grid point")
    for number, stored in realizations:
        if missed := np.count_nonzero(stored[index] != given.astype(stored.dtype)):
            fault = f"realization {number} misses {missed:,} of {len(given):,}"
            return Check("observations", name, "failed", fault)
    detail = f"{len(given):,} classes on grid points, met in each realization sampled"
    return Check("observations", name, "passed", detail)


def proportions(subject: Subject, hypothesis: Hypothesis, name: str) -> Distribution:
    """It is held to the config's shares, and knows nothing of the thresholds."""
    chain, geometry = subject.job.chain(name), hypothesis.geometry
    assert isinstance(chain, ClassChain)
    step = chain.cutting
    if {name, *step.of} & set(subject.conditioned):
        raise Skipped("observations move the classes off their proportions")
    subject.require_models()
    shares = [each.mean() for each in step.shares(lambda each: each.on_window(geometry.window))]
    counts = np.rint(np.multiply(shares, _MODEL_VALUES)).astype(int)
    model = np.repeat(np.arange(len(shares), dtype=chain.field.dtype), counts)
    # No function of independent fields is more correlated than the most correlated of them.
    laws = [hypothesis.laws[each] for each in step.of]
    correlation = 1.0
    tied = len(laws) > 1 and hypothesis.covariance(*step.of) is not None
    if not (tied or step.maps or any(law.waves for law in laws)):
        most = np.max([np.abs(law.covariance) + law.error for law in laws], axis=0)  # type: ignore[arg-type]
        correlation = min(geometry.average(most), 1)
    return Distribution(model, correlation, 2 * subject.job.fields[name].covariance_error)
