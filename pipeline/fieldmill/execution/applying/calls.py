"""The task: call the function on some realizations, one after another."""

import itertools
import time
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import xarray as xr

from fieldmill.execution.applying import parts
from fieldmill.execution.applying.ensembles import Ensemble
from fieldmill.execution.applying.journal import Journal
from fieldmill.execution.applying.parts import Part, Result

_MOST_SECONDS = 5.0
_MOST_BYTES = 2**25
_MOST_CHARACTERS = 500


@dataclass(frozen=True)
class Report:
    called: range
    """The first of the task's realizations. It ends early if they turn out slow or large."""
    seconds: float
    parts: list[Part]
    errors: dict[int, str]


def call(
    ensemble: Ensemble,
    function: Callable[[xr.Dataset], Any],
    journal: Journal | None,
    span: range,
) -> Report:
    started, held, forms = time.monotonic(), 0, set[str]()
    results, errors = list[tuple[int, str, Result]](), dict[int, str]()
    for number, realization in zip(span, ensemble.realizations(span), strict=True):
        try:
            result = Result.of(function(realization))
            if (form := result.form()) not in forms:
                result.require_consistent()
                forms.add(form)
        except (Exception, SystemExit) as error:
            errors[number] = _worded(error)
        else:
            results.append((number, form, result))
            held += sum(each.values.nbytes for each in result.data.values())
        if time.monotonic() - started > _MOST_SECONDS or held > _MOST_BYTES:
            break
    made = []
    for (_, form), run in itertools.groupby(
        enumerate(results), lambda e: (e[1][0] - e[0], e[1][1])
    ):
        numbers, _, stacked = zip(*(each for _, each in run), strict=True)
        part = Part(range(numbers[0], numbers[-1] + 1), form, parts.stack(stacked))
        made.append(journal.add(part) if journal else part)
    return Report(range(span.start, number + 1), time.monotonic() - started, made, errors)


def _worded(error: BaseException) -> str:
    text = " ".join(f"{type(error).__name__}: {error}".split()).removesuffix(":")
    last = traceback.extract_tb(error.__traceback__)[-1]
    own = Path(last.filename).parent == Path(__file__).parent
    where = "" if own else f" (in {last.name}, line {last.lineno})"
    return text[:_MOST_CHARACTERS].encode(errors="backslashreplace").decode() + where
