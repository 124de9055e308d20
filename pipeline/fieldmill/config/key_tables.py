"""The config's keys as data, read off the classes that check them, and as a JSON Schema.

The schema is for editors. It knows each key and its type, and `load` alone what goes together.
"""

import tomllib
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from typing import Annotated, Any, get_args, get_origin

from pydantic import BaseModel, TypeAdapter
from pydantic.fields import FieldInfo

from fieldmill.config import parameters
from fieldmill.config.facies_spec import PLURIGAUSSIAN
from fieldmill.config.field_spec import COUPLED, SUM, Component
from fieldmill.config.schema import AXIS_NAMES
from fieldmill.config.spec import Spec
from fieldmill.config.statistics_spec import ESTIMATORS
from fieldmill.config.value_spec import TransformSpec
from fieldmill.text import toml_value
from fieldmill_engine.covariance.models import MODELS
from fieldmill_engine.covariance.models.base import Parametrized
from fieldmill_engine.methods import registry
from fieldmill_engine.steps.transforms import TRANSFORMS

Schema = dict[str, Any]

_TEXT, _NUMBER = {"type": "string"}, {"type": "number"}
_COUNT = {"type": "integer", "minimum": 1}
_BY_AXIS = {"type": "object", "propertyNames": {"enum": AXIS_NAMES}}
_TRANSFORM = [{"enum": list(TRANSFORMS)}, {"$ref": "#/definitions/TransformSpec"}]
_TYPES: dict[str, list[Schema]] = {
    "text": [_TEXT],
    "number": [_NUMBER],
    "count": [_COUNT],
    "flag": [{"type": "boolean"}],
    "column": [_TEXT, _COUNT],
    "numbers": [{"type": "array", "items": _NUMBER}],
    "marks": [_NUMBER, _TEXT, {"type": "array"}],
    "any list": [{"type": "array"}],
    "any table": [{"type": "object"}],
    "sizes": [_BY_AXIS | {"additionalProperties": _COUNT}],
    "texts by axis": [_BY_AXIS | {"additionalProperties": _TEXT}],
    "model": [{"enum": [*MODELS, SUM, COUPLED, PLURIGAUSSIAN]}, _TEXT | {"pattern": ":"}],
    "weights": [{"enum": ["auto", *sorted(registry.by_weights())]}],
    "estimators": [{"type": "array", "items": {"enum": list(ESTIMATORS)}}],
    "transforms": [*_TRANSFORM, {"type": "array", "items": {"anyOf": _TRANSFORM}}],
}


@dataclass(frozen=True)
class Key:
    name: str
    meaning: str
    schema: Schema
    default: str = ""
    """In Markdown."""
    required: bool = False
    table: type[BaseModel] | None = None
    """The class of the table, or of each table, that it holds."""


@cache
def keys_of(table: type[BaseModel]) -> list[Key]:
    """In the order of keys.toml. A key that it lacks comes last, with no meaning."""
    notes = next((_notes()[c.__name__] for c in table.__mro__ if c.__name__ in _notes()), {})
    names = dict.fromkeys([*notes, *table.model_fields])
    return [_key(name, table.model_fields.get(name), notes.get(name, "")) for name in names]


@cache
def parameters_of(owner: type[Parametrized]) -> list[Key]:
    """The keys of a model or a transform."""
    found, checked = [], parameters.table_of(owner).model_fields
    for name, parameter in owner.parameters().items():
        note = {"meaning": parameter.meaning}
        if parameter.kind in ("function", "data", "reading"):
            note["type"] = "text|any table" if parameter.kind != "reading" else "marks"
        found.append(_key(name, checked[name], note))
    return found


def tables(table: type[BaseModel] = Spec) -> Iterator[type[BaseModel]]:
    yield table
    for key in keys_of(table):
        yield from tables(key.table) if key.table else ()


def json_schema() -> Schema:
    definitions = {each.__name__: _table(each) for each in tables()}
    kinds = [each for each in tables() if issubclass(each, Component)]
    common = sorted({key.name for each in kinds for key in keys_of(each)})
    definitions["common"] = {"enum": common}
    definitions["models"] = {"allOf": [_own_keys("model", *each) for each in MODELS.items()]}
    for each in kinds:
        known = definitions[each.__name__]
        offered: Schema = {
            key.name: {} for model in MODELS.values() for key in parameters_of(model)
        }
        known["properties"] |= {k: v for k, v in offered.items() if k not in known["properties"]}
        known |= {"additionalProperties": False, "allOf": [{"$ref": "#/definitions/models"}]}
    definitions[TransformSpec.__name__] = {
        "type": "object",
        "properties": {"name": {"enum": list(TRANSFORMS)}},
        "required": ["name"],
        "allOf": [_own_keys("name", *each) for each in TRANSFORMS.items()],
    }
    head = {"$schema": "http://json-schema.org/draft-07/schema#", "title": "fieldmill config"}
    return head | definitions.pop(Spec.__name__) | {"definitions": definitions}


@cache
def _notes() -> dict[str, dict[str, Any]]:
    return tomllib.loads(files("fieldmill.config").joinpath("keys.toml").read_text("utf-8"))


def _key(name: str, field: FieldInfo | None, given: Any) -> Key:
    note = {"meaning": given} if isinstance(given, str) else given
    inner, schema = _nested(field.annotation) if field else (None, {})
    if "type" in note:
        kinds = _TYPES | {"table": [schema]}
        choices = [each for kind in note["type"].split("|") for each in kinds[kind]]
        schema = {"anyOf": choices} if len(choices) > 1 else choices[0]
    elif field and not inner:
        schema = _plain(field)
    required = bool(field and field.is_required() and note.get("required", True))
    default = ""
    if field and not (field.is_required() or field.default_factory):
        default = "" if field.default in (None, {}, []) else f"`{toml_value(field.default)}`"
    return Key(name, note["meaning"], schema, note.get("default", default), required, inner)


def _nested(kind: Any) -> tuple[type[BaseModel] | None, Schema]:
    """The table in an annotation, and the schema of what holds it."""
    if get_origin(kind) is None and isinstance(kind, type) and issubclass(kind, BaseModel):
        return kind, {"$ref": f"#/definitions/{kind.__name__}"}
    for inner, schema in map(_nested, get_args(kind)):
        if inner and get_origin(kind) is list:
            return inner, {"type": "array", "items": schema}
        if inner and get_origin(kind) is dict:
            return inner, {"type": "object", "additionalProperties": schema}
        if inner:
            return inner, schema
    return None, {}


def _plain(field: FieldInfo) -> Schema:
    kind: Any = Annotated[field.annotation, None, *field.metadata]
    return dict(_tidy(TypeAdapter(kind).json_schema()))


_LIMITS = {"ge": "minimum", "gt": "exclusiveMinimum", "le": "maximum", "lt": "exclusiveMaximum"}


def _tidy(schema: Any) -> Any:
    """No null, which TOML lacks. Beside a validator, pydantic keeps its own names of limits."""
    if isinstance(schema, list):
        return [_tidy(each) for each in schema]
    if not isinstance(schema, dict):
        return schema
    found = {_LIMITS.get(key, key): _tidy(each) for key, each in schema.items()}
    choices = [each for each in found.pop("anyOf", ()) if each != {"type": "null"}]
    return found | ({"anyOf": choices} if len(choices) > 1 else choices[0] if choices else {})


def _described(keys: list[Key]) -> Schema:
    def described(key: Key) -> Schema:
        text = key.meaning.removesuffix(".") + "." + f" Default: {key.default}." * bool(key.default)
        # In draft 7, nothing beside a reference counts.
        return {"description": text} | (
            {"allOf": [key.schema]} if "$ref" in key.schema else key.schema
        )

    return {
        "properties": {key.name: described(key) for key in keys},
        "required": [key.name for key in keys if key.required],
    }


def _table(table: type[BaseModel]) -> Schema:
    is_open = table.model_config.get("extra") == "allow"
    return {"type": "object", **_described(keys_of(table)), "additionalProperties": is_open}


def _own_keys(key: str, name: str, owner: type[Parametrized]) -> Schema:
    """What holds in a table where `key` has this `name`."""
    names = {"enum": [key, *owner.parameters()]}
    allowed = {"anyOf": [names, {"$ref": "#/definitions/common"}]} if key == "model" else names
    return {
        "if": {"properties": {key: {"const": name}}, "required": [key]},
        "then": _described(parameters_of(owner)) | {"propertyNames": allowed},
    }
