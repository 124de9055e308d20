"""All the statistical tests, fed a batch at a time and judged together. Arrays in, checks out."""

import itertools
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

from fieldmill.verification.bands import Bands
from fieldmill.verification.checks import Check, Skipped
from fieldmill.verification.contrasts import Contrasts
from fieldmill.verification.hypothesis import Hypothesis
from fieldmill.verification.increments import Increments
from fieldmill.verification.independence import Independence
from fieldmill.verification.mean_and_variance import MeanAndVariance
from fieldmill.verification.significance import Finding
from fieldmill.wording import counted
from fieldmill_engine.numerics.arrays import Array

FALSE_ALARMS = 1e-3
"""The most probability that a correct ensemble fails any test."""

OF_ONE_FIELD = ("mean", "variance", "covariance", "increments", "spectrum", "independence")
CROSS, DISTRIBUTION = "cross terms", "distribution"
ANCHORED = "only the increments of this field are stationary"
_TESTED = {"spectrum": "band", "increments": "difference", DISTRIBUTION: "level"}

Key = tuple[str, tuple[str, ...]]
"""A check's name, and the fields that it is about."""
Found = dict[Key, list[Finding] | str]
"""For each check, what it found or why it is skipped."""


class HypothesisTests:
    def __init__(self, hypothesis: Hypothesis) -> None:
        stationary = [name for name, law in hypothesis.laws.items() if not law.anchored]
        self._levels = {name: MeanAndVariance(hypothesis, name) for name in stationary}
        self._independence = {name: Independence(hypothesis, name) for name in stationary}
        self._others: dict[Key, Bands | Contrasts | Increments] = {}
        self._skipped: dict[Key, str] = {}
        for name, law in hypothesis.laws.items():
            self._add(("covariance", (name,)), partial(Contrasts, hypothesis, name, name))
            self._add(("increments", (name,)), partial(Increments, hypothesis, name))
            if law.anchored:
                kinds = ("mean", "variance", "spectrum", "independence")
                self._skipped |= {(kind, (name,)): ANCHORED for kind in kinds}
            else:
                self._add(("spectrum", (name,)), partial(Bands, hypothesis, name))
        for pair in itertools.combinations(hypothesis.laws, 2):
            if set(pair) <= set(stationary):
                self._add((CROSS, pair), partial(Contrasts, hypothesis, *pair))
            else:
                self._skipped[CROSS, pair] = ANCHORED

    def update(self, numbers: range, values: Mapping[str, Array]) -> None:
        """Take in the same independent realizations of every field, in double precision."""
        for name, levels in self._levels.items():
            levels.update(values[name])
            self._independence[name].update(numbers, values[name])
        for (_, names), test in self._others.items():
            if isinstance(test, Bands | Increments):
                test.update(values[names[0]])
            else:
                test.update(values[names[0]], values[names[-1]])

    def findings(self, rounding: Mapping[str, float]) -> Found:
        """`rounding` is the root mean square by which each field's values may be off."""
        tests: dict[Key, Callable[[float], Iterable[Finding]]] = {}
        for name, levels in self._levels.items():
            tests["mean", (name,)] = levels.mean
            tests["variance", (name,)] = levels.variance
            tests["independence", (name,)] = self._independence[name].findings
        tests |= {key: test.findings for key, test in self._others.items()}
        found: Found = dict(self._skipped)
        for key, test in tests.items():
            try:
                found[key] = list(test(max(rounding[name] for name in key[1])))
            except Skipped as reason:
                found[key] = str(reason)
        return found

    def _add(self, key: Key, make: Callable[[], Any]) -> None:
        try:
            self._others[key] = make()
        except Skipped as reason:
            self._skipped[key] = str(reason)


def judge(found: Found) -> list[Check]:
    """Bonferroni's rule: each kind of check has an equal risk, which its tests share."""
    checks, kinds = [], (*OF_ONE_FIELD, CROSS, DISTRIBUTION)
    for kind in kinds:
        members = {names: each for (name, names), each in found.items() if name == kind}
        tests = sum(len(each) for each in members.values() if not isinstance(each, str))
        level = FALSE_ALARMS / len(kinds) / max(tests, 1)
        for names, findings in members.items():
            subject = " and ".join(names)
            if isinstance(findings, str):
                checks.append(Check(kind, subject, "skipped", findings))
            # Written so that a p-value of NaN fails.
            elif failed := [each for each in findings if not each.p >= level]:
                worst = min(failed, key=lambda each: each.p)
                p = f"p = {worst.p:.1g}" if worst.p else "p < 1e-300"
                more = f"; {len(failed)} of {len(findings)} tests fail" * (len(failed) > 1)
                checks.append(Check(kind, subject, "failed", f"{worst.text} ({p}){more}"))
            elif kind in ("mean", "variance", "independence"):
                checks.append(Check(kind, subject, "passed", findings[0].text))
            else:
                least = min(each.p for each in findings)
                what = counted(len(findings), _TESTED.get(kind, "lag"))
                detail = f"{what}; the least p is {least:.1g}, and {level:.1g} would fail"
                checks.append(Check(kind, subject, "passed", detail))
    return checks
