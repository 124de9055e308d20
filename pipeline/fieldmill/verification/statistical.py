"""The statistical checks of an ensemble, from its realizations or else from its stored moments."""

import itertools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from fieldmill.building import facies
from fieldmill.verification import certified, classes, sample, varying
from fieldmill.verification.checks import Check, Skipped
from fieldmill.verification.distribution import Distribution
from fieldmill.verification.hypothesis import Hypothesis
from fieldmill.verification.hypothesis_tests import (
    CROSS,
    DISTRIBUTION,
    OF_ONE_FIELD,
    Found,
    HypothesisTests,
    judge,
)
from fieldmill.verification.mean_and_variance import MeanAndVariance
from fieldmill.verification.subject import Subject
from fieldmill.verification.underlying import Underlying, stationary

NO_FIELDS = "the store holds no realizations"

_COARSE = 0.05  # Beyond this rounding, in σ, the tests could hardly fail.


def of_realizations(subject: Subject, arrays: Mapping[str, Any]) -> list[Check]:
    job, geometry = subject.job, certified.geometry_of(subject.job.spec)
    hypothesis = certified.hypothesis_of(subject, geometry)
    cut = facies.cut_fields(job.spec)
    under = {name: Underlying(subject, name, geometry) for name in job.fields if name not in cut}
    reasons = {name: each.obstacle for name, each in under.items() if each.obstacle}
    reasons |= dict.fromkeys(cut, classes.CUT)
    laws = {name: law for name, law in hypothesis.laws.items() if name not in reasons}
    tests = HypothesisTests(replace(hypothesis, laws=laws))
    shares = {
        name: Distribution(
            each.model_values().astype(job.spec.output.dtype),
            1.0 if name in subject.conditioned else _correlation(hypothesis, name),
            job.fields[name].covariance_error,
        )
        for name, each in under.items()
        if (each.chain.law or each.chain.obstacle) and not each.blind
    }
    untested: Found = {}
    for name in cut:
        try:
            shares[name] = classes.proportions(subject, hypothesis, name)
        except Skipped as reason:
            untested[DISTRIBUTION, (name,)] = str(reason)
    for names in (names for names in job.recipes if subject.varies(names[0])):
        untested |= varying.findings(subject, names, arrays)
    for numbers, blocks in sample.batches(job, arrays, geometry):
        tests.update(numbers, stationary(under, blocks, numbers))
        for name, test in shares.items():
            test.update(blocks[name])

    found = tests.findings({name: under[name].rounding for name in laws})
    coarse = f"{job.spec.output.dtype} keeps too little of the Gaussian field under this law"
    reasons |= {name: coarse for name in laws if under[name].rounding > _COARSE}
    found |= skipped(list(job.fields), reasons)
    for kind, names in untested:  # Tied fields are tested together.
        found = {
            key: each for key, each in found.items() if key[0] != kind or key[1][0] not in names
        }
    found |= untested
    for name, test in shares.items():
        try:
            found[DISTRIBUTION, (name,)] = test.findings()
        except Skipped as reason:
            found[DISTRIBUTION, (name,)] = str(reason)
    return judge(found)


def of_moments(subject: Subject, maps: Mapping[str, tuple[Any, Any]]) -> list[Check]:
    """For a store without fields, from the `maps` of mean and variance that it has."""
    spec, geometry = subject.job.spec, certified.geometry_of(subject.job.spec)
    found = skipped(list(spec.fields), dict.fromkeys(spec.fields, NO_FIELDS))
    hypothesis, size = certified.hypothesis_of(subject, geometry), spec.ensemble.size
    for name, (means, variances) in maps.items():
        chain = subject.job.chain(name)
        changed = chain.law or chain.transforms or chain.obstacle or chain.scaling
        if changed or chain.anchored or name in subject.conditioned or subject.varies(name):
            continue
        under, levels = Underlying(subject, name, geometry), MeanAndVariance(hypothesis, name)
        mean = under.restore(means[geometry.window].astype(spec.output.dtype)[None])[0]
        spread = variances[geometry.window] * (1 - 1 / size) if size > 1 else 0
        count = max(size // 2, 1) if spec.ensemble.antithetic else size
        levels.add_sums(count, count * mean, count * (spread / under.deviation**2 + abs(mean) ** 2))
        found["mean", (name,)] = levels.mean(under.rounding)
        found["variance", (name,)] = levels.variance(under.rounding)
    return judge(found)


def skipped(names: list[str], reasons: Mapping[str, str]) -> Found:
    """Every check that involves a field which has a reason."""
    found: Found = {(kind, (n,)): why for n, why in reasons.items() for kind in OF_ONE_FIELD}
    for a, b in itertools.combinations(names, 2):
        if why := reasons.get(a) or reasons.get(b):
            found[CROSS, (a, b)] = why
    return found


def _correlation(hypothesis: Hypothesis, name: str) -> float:
    law = hypothesis.laws[name]
    if law.covariance is None:
        return 1.0
    drawn = law.waves**-0.5 if law.waves else 0  # How far one realization's own ρ may stray.
    return min(hypothesis.geometry.average(np.abs(law.covariance)) + law.error + drawn, 1)
