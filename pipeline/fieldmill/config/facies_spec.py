"""The keys of a `plurigaussian` field, and the classes of any field that has some."""

import math
import re
from collections.abc import Collection, Mapping
from typing import Annotated, Any

from pydantic import BaseModel, PlainValidator, ValidationInfo

from fieldmill.config.maps import MapSpec
from fieldmill.config.observation_spec import ObservationSpec
from fieldmill.config.schema import Problem, refuse_unknown
from fieldmill.text import folded
from fieldmill.wording import nearest
from fieldmill_engine.covariance import truncation

PLURIGAUSSIAN = "plurigaussian"
MOST_CLASSES = 64

_OWN = ("of", "rule", "proportions")
_OF_NUMBERS = ("error_variance", "log", "lower", "upper", "support", "kriging", "drift")
_NAME = re.compile(r"[^\W\d][\w+-]{0,39}")
_EXAMPLE = 'as in ["sand", ["silt", "shale"]]'


def _share(given: Any, info: ValidationInfo) -> float | MapSpec:
    if isinstance(given, Mapping):
        return MapSpec.model_validate(given, context=info.context)
    if not isinstance(given, int | float) or isinstance(given, bool) or not 0 <= given <= 1:
        raise ValueError('must be a number from 0 to 1, or a map such as { file = "sand.nc" }')
    return float(given)


class _Proportions(BaseModel):
    proportions: dict[str, Annotated[Any, PlainValidator(_share)]]


class _Observations(BaseModel):
    """Reads that key alone, so that a refusal has the same path as in a field."""

    observations: ObservationSpec


def refuse_keys_of_numbers(observations: Any, path: tuple[str, ...] = ()) -> None:
    for key in _OF_NUMBERS if isinstance(observations, Mapping) else ():
        if observations.get(key) not in (None, 0, "simple"):
            raise Problem((*path, key), "is for numbers, and these values are classes. Remove it")


def checked(data: Mapping[str, Any], info: ValidationInfo) -> dict[str, Any]:
    """A plurigaussian field's table. A resolved config gives every field a mean and a nugget."""
    data = {k: v for k, v in data.items() if not (k in ("mean", "nugget") and v == 0)}
    refuse_unknown(data, ["model", *_OWN, "observations", "units"])
    of = data.get("of")
    if not isinstance(of, list | tuple) or len(of) not in (1, 2) or {*map(type, of)} != {str}:
        raise Problem("of", 'must name one or two Gaussian fields, as in ["g1", "g2"]')
    if len(set(of)) < len(of):
        raise Problem("of", "names a field twice. Give two fields, or one")
    rule = _rule(data.get("rule"), ("rule",))
    names = truncation.classes(rule)
    if isinstance(rule, str) or not 2 <= len(names) <= MOST_CLASSES:
        raise Problem("rule", f"must list 2 to {MOST_CLASSES} classes, {_EXAMPLE}")
    if len(set(map(folded, names))) < len(names):
        twice = next(name for name in names if [*map(folded, names)].count(folded(name)) > 1)
        raise Problem("rule", f"has {twice} twice. A class is one rectangle: rename one")
    if len(of) == 1 and names != rule:
        raise Problem("rule", "a nested list is cut along a second field. Add one to `of`")
    given = data.get("proportions")
    if not isinstance(given, Mapping):
        raise Problem(
            "proportions", f"must give each class its share, as in {{ {names[0]} = 0.3 }}"
        )
    for name in (name for name in given if name not in names):
        cause = f"the rule has no such class. {nearest(name, names, 'classes')}"
        raise Problem(("proportions", str(name)), cause)
    for name in (name for name in names if name not in given):
        raise Problem(("proportions", name), "missing. Give every class of the rule its share")
    ordered = {"proportions": {name: given[name] for name in names}}
    shares = _Proportions.model_validate(ordered, context=info.context).proportions
    numbers = [each for each in shares.values() if isinstance(each, float)]
    if len(numbers) == len(shares) and abs(math.fsum(numbers) - 1) > 1e-6:
        raise Problem("proportions", f"add up to {math.fsum(numbers):.7g}. Make them add up to 1")
    if data.get("observations") is not None:
        refuse_keys_of_numbers(data["observations"], ("observations",))
        context = {**(info.context or {}), "classes": tuple(names)}
        read = _Observations.model_validate(data, context=context).observations
        data["observations"] = {"file": read.file}
    return {**data, "of": list(of), "rule": rule, "proportions": shares}


def _rule(given: Any, path: tuple[str | int, ...]) -> truncation.Rule:
    if isinstance(given, str) and _NAME.fullmatch(given):
        return given
    if isinstance(given, str):
        fix = "a class's name starts with a letter, and has up to 40 letters, digits, _, + or -"
        raise Problem(path, fix)
    if not isinstance(given, list | tuple) or not given or len(path) > MOST_CLASSES:
        raise Problem(path, f"must be a list of names, and of such lists, {_EXAMPLE}")
    return [_rule(part, (*path, index)) for index, part in enumerate(given)]


def check_fields(fields: Mapping[str, Any], tied: Collection[str]) -> None:
    """Refuse rules that are not cut from plain Gaussian fields."""
    for name, field in fields.items():
        if field.observations and {"facies", "zinn_harvey"} <= field.steps.keys():
            cause = "after zinn_harvey a class is not one interval of the Gaussian field"
            raise Problem(("fields", name, "observations"), f"{cause}. Remove `observations`")
        if field.model != PLURIGAUSSIAN:
            continue
        if name in tied:
            raise Problem(("fields", name), "classes cannot be tied. Tie the fields in `of`")
        for under in field.parameters["of"]:
            key = ("fields", name, "of")
            if under not in fields:
                raise Problem(key, f"no field {under!r}. {nearest(under, fields, 'fields')}")
            if fields[under].model == PLURIGAUSSIAN:
                raise Problem(key, f"{under} holds classes. Name a Gaussian field")
            for step in ("marginal", "transform", "trend"):
                if getattr(fields[under], step):
                    fix = "Remove it" + ", and give the proportions as maps" * (step == "trend")
                    raise Problem(key, f"the `{step}` of {under} would move the shares. {fix}")


def classes(field: Any) -> dict[str, float]:
    """The value of each of a field's classes, by its name. Most fields have none."""
    if field.model == PLURIGAUSSIAN:
        return {name: float(k) for k, name in enumerate(field.parameters["proportions"])}
    values = field.steps["facies"].values if "facies" in field.steps else ()
    return {f"class_{value + 0.0!r}".removesuffix(".0"): value for value in values}
